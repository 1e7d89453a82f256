//! Finds the files of an input, and their format.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use super::npy_header;
use crate::config::{InputFormat, InputSettings};
use crate::error::{Error, IoContext, Result};

/// Deeper than any partitioning, so only a loop of links gets here.
const DEEPEST_FOLDER: usize = 32;

/// The parts of an input, in reading order. A 10x folder is one part.
pub struct Parts {
    pub paths: Vec<PathBuf>,
    pub format: InputFormat,
}

pub fn find_parts(settings: &InputSettings) -> Result<Parts> {
    let mut paths = Vec::new();
    for path in &settings.path {
        for found in matches(path)? {
            let before = paths.len();
            collect(&found, settings, 0, &mut paths)?;
            if paths.len() == before {
                return Err(Error::data(format!("the folder {} holds no data files.", found.display())));
            }
        }
    }
    let Some(first) = paths.first() else {
        return Err(Error::settings("no input is given.\nName a file, or set `path` under [input]."));
    };
    let format = detect(first, settings)?;
    for path in &paths[1..] {
        let other = detect(path, settings)?;
        if other != format {
            return Err(Error::data(format!(
                "{} is {other}, but {} is {format}.\nThe parts of an input share one format: choose them with a glob.",
                path.display(),
                first.display()
            )));
        }
    }
    Ok(Parts { paths, format })
}

fn matches(path: &Path) -> Result<Vec<PathBuf>> {
    if path.try_exists().during("examine", path)? {
        return Ok(vec![path.into()]);
    }
    let Some(pattern) = path.to_str().filter(|text| text.contains(['*', '?', '['])) else {
        return Err(Error::data(format!("the input {} does not exist.", path.display())));
    };
    let found =
        glob::glob(pattern).map_err(|why| Error::settings(format!("{pattern} is a bad glob: {why}")))?;
    let found = found.map(|entry| entry.map_err(|why| Error::io("list", why.path(), why.error())));
    let mut found = found.collect::<Result<Vec<_>>>()?;
    found.retain(|part| !is_bookkeeping(part) && !strays_into_bookkeeping(part, path));
    // A folder is read whole, so what the glob also finds inside it would be read twice.
    let all: HashSet<PathBuf> = found.iter().cloned().collect();
    found.retain(|part| !part.ancestors().skip(1).any(|folder| all.contains(folder)));
    if found.is_empty() {
        return Err(Error::data(format!("no file matches {pattern}.")));
    }
    found.sort_by(|a, b| natural_order(a, b));
    Ok(found)
}

fn collect(path: &Path, settings: &InputSettings, depth: usize, paths: &mut Vec<PathBuf>) -> Result<()> {
    if !path.is_dir() || settings.format == Some(InputFormat::TenX) || is_tenx_folder(path) {
        paths.push(path.into());
        return Ok(());
    }
    if depth > DEEPEST_FOLDER {
        return Err(Error::data(format!("the folders at {} link to one another in a loop.", path.display())));
    }
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.during("list", path)?;
    entries.retain(|entry| !is_bookkeeping(entry));
    entries.sort_by(|a, b| natural_order(a, b));
    entries.iter().try_for_each(|entry| collect(entry, settings, depth + 1, paths))
}

/// `_SUCCESS`, `.part-0.crc` and the like, which writers leave beside the data.
fn is_bookkeeping(path: &Path) -> bool {
    let name = lowercase_name(path);
    let hidden = name.starts_with(['_', '.']) && !(name.contains('=') && path.is_dir());
    hidden || name.ends_with(".crc") || name.ends_with("$folder$") || name.starts_with("readme")
}

/// Whether a wildcard alone led into a folder such as `_temporary`.
fn strays_into_bookkeeping(part: &Path, pattern: &Path) -> bool {
    let is_named = |folder: &Path| {
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let mut steps = pattern.iter().filter_map(|step| step.to_str()).filter(|step| !step.starts_with('*'));
        steps.any(|step| glob::Pattern::new(step).is_ok_and(|step| step.matches(&name)))
    };
    part.ancestors().skip(1).any(|folder| is_bookkeeping(folder) && !is_named(folder))
}

fn is_tenx_folder(path: &Path) -> bool {
    let names = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| lowercase_name(&entry.path()));
    let names: Vec<_> = names.collect();
    let has = |ending: &str| names.iter().any(|name| name.trim_end_matches(".gz").ends_with(ending));
    has("matrix.mtx") && (has("barcodes.tsv") || has("features.tsv") || has("genes.tsv"))
}

fn lowercase_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn natural_order(a: &Path, b: &Path) -> Ordering {
    let [a_runs, b_runs] = [a, b].map(|path| natural_runs(path.as_os_str().as_encoded_bytes()));
    a_runs.cmp(b_runs).then_with(|| a.cmp(b))
}

/// A sort key that orders runs of digits by their value, so that `part-2` comes before `part-10`.
pub fn natural_runs(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    text.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(|run| {
        let digits = &run[run.iter().take_while(|&&byte| byte == b'0').count()..];
        if run[0].is_ascii_digit() { (digits.len(), digits) } else { (usize::MAX, run) }
    })
}

/// The format of one part: from the setting, else the content, else the extension.
pub fn detect(path: &Path, settings: &InputSettings) -> Result<InputFormat> {
    if !path.is_dir() && !path.is_file() {
        return Err(Error::data(format!(
            "{} is not a regular file.\nThe input is read more than once, so save it to a file first.",
            path.display()
        )));
    }
    if let Some(format) = settings.format {
        return Ok(format);
    }
    if path.is_dir() {
        return Ok(InputFormat::TenX);
    }
    let name = lowercase_name(path);
    let extension = name.trim_end_matches(".gz").rsplit_once('.').map_or("", |(_, extension)| extension);
    let opening = opening(path)?;
    if opening.is_empty() {
        return Err(Error::data(format!("{} is empty: it has no rows.", path.display())));
    }
    let described = !settings.shape.is_empty() && settings.dtype.is_some();
    let found = by_content(&opening, extension).or(described.then_some(InputFormat::Raw));
    let is_text =
        opening.starts_with(b"\xff\xfe") || opening.starts_with(b"\xfe\xff") || !opening.contains(&0);
    found.or_else(|| by_extension(extension)).or(is_text.then_some(InputFormat::Csv)).ok_or_else(|| {
        Error::data(format!(
            "cannot tell the format of {}.\nSet `--input-format` to one of {}. Headerless binary needs `shape` and `dtype`.",
            path.display(),
            InputFormat::NAMES.join(", ")
        ))
    })
}

/// The first bytes of a file, or of what it holds if it is gzipped text.
fn opening(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(4096).read_to_end(&mut bytes)).during("read", path)?;
    if bytes.starts_with(b"\x1f\x8b\x08") {
        let mut inner = Vec::new();
        // Only the start of the stream is here, so running out of it is expected.
        let _ = flate2::read::GzDecoder::new(&bytes[..]).take(512).read_to_end(&mut inner);
        if !inner.is_empty() {
            return Ok(inner);
        }
    }
    Ok(bytes)
}

fn by_content(opening: &[u8], extension: &str) -> Option<InputFormat> {
    let hdf5 = if extension == "h5ad" { InputFormat::H5ad } else { InputFormat::H5 };
    let signatures: [(&[u8], _); 8] = [
        (b"PAR1\x15", InputFormat::Parquet),
        (b"ARROW1", InputFormat::Arrow),
        (b"FEA1\0", InputFormat::Arrow),
        (npy_header::MAGIC, InputFormat::Npy),
        (b"PK\x03\x04", InputFormat::Npz),
        (b"\x89HDF\r\n\x1a\n", hdf5),
        (b"%%MatrixMarket", InputFormat::Mtx),
        (crate::store::file::MAGIC, InputFormat::Store),
    ];
    signatures.into_iter().find(|(magic, _)| opening.starts_with(magic)).map(|(_, format)| format)
}

pub fn by_extension(extension: &str) -> Option<InputFormat> {
    Some(match extension {
        "parquet" | "parq" | "pq" => InputFormat::Parquet,
        "arrow" | "arrows" | "feather" | "ipc" => InputFormat::Arrow,
        "npy" => InputFormat::Npy,
        "npz" => InputFormat::Npz,
        "bin" | "raw" | "f32" | "f64" => InputFormat::Raw,
        "csv" | "txt" => InputFormat::Csv,
        "tsv" | "tab" => InputFormat::Tsv,
        "mtx" | "mm" => InputFormat::Mtx,
        "h5" | "hdf5" => InputFormat::H5,
        "h5ad" => InputFormat::H5ad,
        "tns" => InputFormat::Tns,
        "nmfstore" | "store" => InputFormat::Store,
        _ => return None,
    })
}
