//! Recognises unsupported kinds of file by their first bytes, and tells the user how to convert each.

use std::path::Path;

use crate::error::{Error, Result};

const UNPACK: &str = "Unpack it first. Text may stay compressed with gzip or zstd.";
const SHEET: &str = "Save the sheet as CSV.";
const TABLE: &str = "Load it with pandas or DuckDB, and save it as Parquet.";
pub const LINES: &str = "Save it as JSON Lines, with an object on each line, or as Parquet.";
const ARRAY: &str = "Save its values with `numpy.save`, a row to a sample.";
const PICTURE: &str = "Save it as PNG or TIFF.";
const FRAMES: &str = "Save its frames as PNG, with `ffmpeg -i FILE frames/%d.png`.";
const R: &str = "In R, save the matrix with `arrow::write_parquet` or `Matrix::writeMM`.";
const COUNT: &str = "Count or export it as a table of samples and features first.";
const UTF8: &str = "Save it as UTF-8 text.";
const WRONG: &str = "If it should be data, download it again.";

/// A kind of file: the offset of its signature, the signature's bytes, a description of the kind, and advice for the
/// user.
type Kind = (usize, &'static [u8], &'static str, &'static str);

#[rustfmt::skip]
const BINARY: &[Kind] = &[
    (0, b"PK\x03\x04", "a zip archive or a spreadsheet", "Unzip it, or save the sheet as CSV."),
    (0, b"\xd0\xcf\x11\xe0", "an Excel workbook", SHEET),
    (0, b"\xfd7zXZ\0", "compressed with xz", UNPACK),
    (4, b"1AY&SY", "compressed with bzip2", UNPACK),
    (0, b"\x04\x22\x4d\x18", "compressed with LZ4", UNPACK),
    (0, b"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
    (0, b"Rar!\x1a", "a RAR archive", UNPACK),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"\xff\xfe\0\0", "in UTF-32", UTF8),
    (0, b"\0\0\xfe\xff", "in UTF-32", UTF8),
    (0, b"X\n\0\0\0", "an R object (.rds)", R),
    (0, b"RDX", "an R workspace (.RData)", R),
    (0, b"\x80\x02", "a Python pickle", ARRAY),
    (0, b"\x80\x03", "a Python pickle", ARRAY),
    (0, b"\x80\x04", "a Python pickle", ARRAY),
    (0, b"\x80\x05", "a Python pickle", ARRAY),
    (4, b"\0\0\0\0{\"", "a safetensors file", ARRAY),
    (0, b"PARE", "an encrypted Parquet file", "Save it without encryption."),
    (0, b"ORC", "an Apache ORC file", TABLE),
    (0, b"Obj\x01", "an Apache Avro file", TABLE),
    (0, b"SQLite format 3", "an SQLite database", TABLE),
    (8, b"DUCK", "a DuckDB database", "Export the table with `COPY … TO 'v.parquet'`."),
    (0, b"<stata_dta>", "a Stata file", TABLE),
    (0, b"$FL", "an SPSS file", TABLE),
    (12, b"\xc2\xea\x81\x60", "a SAS file", TABLE),
    (0, b"CDF\x01", "a classic netCDF file", "Convert it with `nccopy -k nc4`."),
    (0, b"CDF\x02", "a classic netCDF file", "Convert it with `nccopy -k nc4`."),
    (0, b"CDF\x05", "a classic netCDF file", "Convert it with `nccopy -k nc4`."),
    (0, b"\x0e\x03\x13\x01", "an HDF4 file", "Convert it with `h4toh5`."),
    (0, b"GRIB", "a GRIB file", "Convert it to netCDF-4, with `cdo -f nc4 copy`."),
    (0, b"GIF8", "a GIF picture", PICTURE),
    (8, b"WEBP", "a WebP picture", PICTURE),
    (4, b"ftyp", "a video or a HEIF picture", FRAMES),
    (8, b"AVI ", "a video", FRAMES),
    (128, b"DICM", "a DICOM picture", PICTURE),
    (344, b"n+1\0", "a NIfTI volume", ARRAY),
    (0, b"\0\0\x08\x03", "an IDX file, as of MNIST", "Drop its first 16 bytes, and give `shape` and `dtype = \"u8\"`."),
    (8, b"WAVE", "a WAV recording", "Save the magnitudes of its spectrogram with `numpy.save`."),
    (0, b"BAM\x01", "a BAM file of reads", COUNT),
    (0, b"BCF\x02", "a BCF file of variants", COUNT),
    (0, b"\x6c\x1b\x01", "a PLINK .bed file", "Export the dosages with `plink2 --export A`."),
];

#[rustfmt::skip]
const TEXT: &[Kind] = &[
    (0, b"version https://git-lfs", "a Git LFS pointer to a file", "Fetch the file with `git lfs pull`."),
    (0, b"<!DOCTYPE html", "a web page", WRONG),
    (0, b"<!doctype html", "a web page", WRONG),
    (0, b"<html", "a web page", WRONG),
    (0, b"<?xml", "an XML document", TABLE),
    (0, b"{\"id\": \"None\",\"format\": \"Biological", "a BIOM table in JSON", "Convert it with `biom convert --to-hdf5`."),
    (0, b"{\n", "a JSON document", LINES),
    (0, b"{\r", "a JSON document", LINES),
    (0, b"[{", "a JSON document", LINES),
    (0, b"[[", "a JSON document", TABLE),
    (0, b"[\n", "a JSON document", LINES),
    (0, b"##fileformat=VCF", "a VCF file of variants", "Export the dosages with `plink2 --export A`."),
    (0, b"##TITLE=", "a JCAMP-DX spectrum", "Gather the spectra in one table, a row to a spectrum."),
    (0, b"SIMPLE  =", "a FITS file", ARRAY),
    (0, b"FCS3.", "an FCS file of cytometry", "Export its events as CSV or Parquet."),
    (0, b"%PDF-", "a PDF document", WRONG),
];

/// Fails if a file is of an unsupported binary kind. `opening` is the start of the file, after any compression is
/// undone.
pub fn refuse_binary(path: &Path, opening: &[u8]) -> Result<()> {
    // A text table could begin with the same letters as a short printable signature, such as `ORC`. So such a
    // signature counts only if the file's start also has a zero byte, which ordinary text does not.
    let is_meant =
        |kind: &&Kind| opening.contains(&0) || kind.1.len() > 5 || !kind.1.iter().all(u8::is_ascii_graphic);
    refuse(path, BINARY.iter().filter(is_meant).find(|kind| marks(kind, opening)))
}

/// Fails if `opening`, the start of a file, shows a kind of text that is not a table, such as JSON or HTML.
pub fn refuse_text(path: &Path, opening: &[u8]) -> Result<()> {
    const SVMLIGHT: Kind = (
        0,
        b"",
        "in the svmlight format",
        "Load it with scikit-learn's `load_svmlight_file`, and save it with `scipy.sparse.save_npz`.",
    );
    let line = opening.split(|&byte| byte == b'\n').find(|line| !line.starts_with(b"#")).unwrap_or_default();
    let line = String::from_utf8_lossy(line);
    let is_pair = |word: &str| {
        word.split_once(':')
            .is_some_and(|(at, value)| at.parse::<u64>().is_ok() && value.parse::<f64>().is_ok())
    };
    let words: Vec<_> = line.split(' ').take(3).collect();
    let is_svmlight =
        words.len() > 1 && words[0].parse::<f64>().is_ok() && words[1..].iter().all(|word| is_pair(word));
    refuse(path, TEXT.iter().find(|kind| marks(kind, opening)).or(is_svmlight.then_some(&SVMLIGHT)))
}

fn marks((at, signature, ..): &Kind, opening: &[u8]) -> bool {
    opening.get(*at..).is_some_and(|rest| rest.starts_with(signature))
}

fn refuse(path: &Path, kind: Option<&Kind>) -> Result<()> {
    kind.map_or(Ok(()), |(.., kind, remedy)| {
        Err(Error::data(format!("{} is {kind}, which is not read.\n{remedy}", path.display())))
    })
}
