//! Tells which format an input has.

use std::io::Read;
use std::path::Path;

use super::table::{FORMATS, by_extension};
use super::{documents, hdf5, jsonl, tiff};
use crate::config::{InputFormat, InputSettings, is_url};
use crate::error::{Error, IoContext, Result};
use crate::input::locate::location::name_of;
use crate::input::locate::{self, ByteSource, Location};
use crate::input::reader::foreign;
use crate::input::reader::text::Compression;
use crate::runtime::Files;

/// The number of bytes at the start of a file that are examined to detect its format.
const OPENING: usize = 4096;
/// The most files that are examined to tell whether a folder holds prose.
const PROSE_FILES: usize = 9;

/// Detects the format of an input's parts. Fails if they are found to differ in format.
pub fn of_parts(parts: &[Location], settings: &InputSettings, files: &Files) -> Result<InputFormat> {
    let first = &parts[0].path;
    if settings.format.is_none() && settings.text_column.is_none() && hold_prose(parts, files)? {
        return of_prose(parts, settings);
    }
    let format = of_part(first, settings, files)?;
    let may_be_pictures =
        settings.format.is_none() && matches!(format, InputFormat::Tiff | InputFormat::Images);
    if may_be_pictures
        && parts.len() > 1
        && (format == InputFormat::Images || tiff::is_one_picture(first, files)?)
    {
        // The other parts are not checked here. The reader of pictures detects PNG, JPEG or TIFF for each file, and
        // refuses any other file.
        return Ok(InputFormat::Images);
    }
    // Detecting the format of a remote object costs a request. So a remote object with the same extension as the
    // first part is assumed to have the same format, and any mismatch is left to the reader.
    let is_named_alike =
        |path: &Path| is_url(path) && path.extension() == first.extension() && files.is_file(path);
    for Location { path, .. } in parts[1..].iter().filter(|part| !is_named_alike(&part.path)) {
        let other = of_part(path, settings, files)?;
        if other != format {
            return Err(Error::data(format!(
                "{} is {other}, but {} is {format}.\nThe parts of an input share one format: choose them with a glob.",
                path.display(),
                first.display()
            )));
        }
    }
    Ok(format)
}

/// Whether the parts hold prose, judged by a majority of a few evenly spaced ones. Empty files do not count. Returns
/// false if one of those parts is not a file, or has the extension of a known format other than `.txt`.
fn hold_prose(parts: &[Location], files: &Files) -> Result<bool> {
    let mut lead = 0;
    for Location { path, .. } in parts.iter().step_by(parts.len().div_ceil(PROSE_FILES)) {
        let extension = extension_of(path);
        if (extension != "txt" && by_extension(&extension).is_some()) || !files.is_file(path) {
            return Ok(false);
        }
        let (opening, _) = opening(&ByteSource::open(path, files)?)?;
        let is_table = opening.starts_with(b"#") && extension != "md"
            || opening.starts_with(b"!")
            || jsonl::opens_an_object(&opening);
        lead += if opening.is_empty() {
            0
        } else if !is_table && documents::is_prose(&opening) {
            1
        } else {
            -1
        };
    }
    Ok(lead > 0)
}

fn of_prose(parts: &[Location], settings: &InputSettings) -> Result<InputFormat> {
    let is_one_file = parts.len() == 1 && settings.path == [&*parts[0].path];
    let is_read_as_table =
        settings.delimiter.is_some() || settings.header.is_some() || settings.skip_lines.is_some();
    let is_model_of_files =
        settings.expected.tokenisation.as_ref().is_some_and(|rules| rules.column.is_none());
    if is_read_as_table || (is_one_file && !(settings.looks_for_documents && is_model_of_files)) {
        return Ok(InputFormat::Csv);
    }
    if settings.looks_for_documents {
        return Ok(InputFormat::Documents);
    }
    Err(Error::settings(format!(
        "{} and the files beside it hold prose, and not tables.\nTo read each file as a document, use the recipe `text`, or set `format = \"documents\"` (--input-format documents). To read tables, set it to \"csv\".",
        parts[0].path.display()
    )))
}

/// A file's extension in lower case, ignoring a compression suffix. For `a.CSV.gz` it is `csv`.
fn extension_of(path: &Path) -> String {
    let name = name_of(path).to_lowercase();
    Compression::plain_name(&name).rsplit_once('.').map_or("", |(_, extension)| extension).into()
}

/// The format of one part. The `format` setting decides if it is given. Otherwise a folder is Zarr or 10x. A file is
/// judged, in this order, by its magic bytes, the `shape` and `dtype` settings, an ENVI header beside it, an HDF5
/// superblock further in, a JSON object at its start, and its extension. Text with no known extension is taken for CSV.
fn of_part(path: &Path, settings: &InputSettings, files: &Files) -> Result<InputFormat> {
    let is_folder = files.is_dir(path);
    if !is_folder && !files.is_file(path) {
        return Err(Error::data(format!(
            "{} is not a regular file.\nThe input is read more than once, so save it to a file first, or send it to stdin and name `-`.",
            path.display()
        )));
    }
    let of_folder =
        || if locate::zarr::metadata(path, files).is_some() { InputFormat::Zarr } else { InputFormat::TenX };
    if let Some(format) = settings.format.or(is_folder.then(of_folder)) {
        return Ok(format);
    }
    let name = name_of(path).to_lowercase();
    let named = by_extension(&extension_of(path));
    let bytes = ByteSource::open(path, files)?;
    let (opening, compression) = opening(&bytes)?;
    if opening.is_empty() && named != Some(InputFormat::Jsonl) {
        return Err(Error::data(format!("{} is empty: it has no rows.", path.display())));
    }
    let signed =
        FORMATS.iter().filter(|(_, format)| format.signatures.iter().any(|magic| opening.starts_with(magic)));
    let signed = signed.map(|&(format, _)| format).min_by_key(|&format| Some(format) != named);
    let described = (!settings.shape.is_empty() && settings.dtype.is_some()).then_some(InputFormat::Raw);
    let is_text =
        opening.starts_with(b"\xff\xfe") || opening.starts_with(b"\xfe\xff") || !opening.contains(&0);
    if let Some(format) =
        signed.filter(|&format| compression != Compression::None && format != InputFormat::Mtx)
    {
        let (kind, tool) = if compression == Compression::Gzip {
            ("gzipped", "gunzip")
        } else {
            ("zstd-compressed", "unzstd")
        };
        return Err(Error::data(format!(
            "{} is a {kind} {format} file.\nUnpack it with `{tool}`.",
            path.display()
        )));
    }
    if let Some(format) = signed.or(described) {
        return Ok(format);
    }
    if locate::envi::header_of(path, files).is_some() {
        return Ok(InputFormat::Envi);
    }
    if hdf5::superblock(&bytes)?.is_some() {
        return Ok(InputFormat::H5);
    }
    foreign::refuse_binary(path, &opening)?;
    if settings.skip_lines.is_none() {
        foreign::refuse_text(path, &opening)?;
    }
    if jsonl::opens_an_object(&opening) {
        return Ok(InputFormat::Jsonl);
    }
    let is_binary = |format: &InputFormat| {
        *format != InputFormat::Mtx && !FORMATS[*format as usize].1.signatures.is_empty()
    };
    if let Some(format) = named.filter(|format| {
        is_binary(format)
            && is_text
            && opening.contains(&b'\n')
            && str::from_utf8(&opening[..opening.len().min(8)]).is_ok()
    }) {
        return Err(Error::data(format!(
            "{} is named as {format}, and holds text.\nRename it, or set `--input-format csv`.",
            path.display()
        )));
    }
    if name.ends_with(".mat") && !is_text {
        return Err(Error::data(format!(
            "{} is not a MATLAB file of version 5 or later.\nSave it again with `save -v7`.",
            path.display()
        )));
    }
    named.or(is_text.then_some(InputFormat::Csv)).ok_or_else(|| {
        Error::data(format!(
            "cannot tell the format of {}.\nSet `--input-format` to one of {}. Headerless binary needs `shape` and `dtype`.",
            path.display(),
            InputFormat::NAMES.join(", ")
        ))
    })
}

/// A file's first bytes, decompressed if the file is compressed, and its compression.
fn opening(source: &ByteSource) -> Result<(Vec<u8>, Compression)> {
    let bytes = source.piece(0, OPENING)?;
    let compression = Compression::of(&bytes);
    if compression == Compression::None {
        return Ok((bytes, compression));
    }
    let mut inner = Vec::new();
    let stream =
        compression.undo(Box::new(source.starting_at(0)), usize::MAX).during("read", source.name())?;
    // Damage to the compressed stream is not reported here. The format's reader reports it later.
    let is_damaged = stream.take(OPENING as u64).read_to_end(&mut inner).is_err();
    Ok(if is_damaged && inner.is_empty() { (bytes, Compression::None) } else { (inner, compression) })
}
