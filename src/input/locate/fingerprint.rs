//! Tells whether an input, and the way it is read, are what they were.

use std::fs;
use std::path::{Path, PathBuf};

use crate::config::{InputSettings, Settings};
use crate::error::{Error, IoContext, Result};
use crate::runtime::Share;

/// From the files' names, sizes and times of change, so nothing is read and a folder may be moved.
pub fn of_files(parts: &[PathBuf]) -> Result<String> {
    let (mut hasher, mut bytes) = (crc32fast::Hasher::new(), 0);
    for part in parts {
        for file in files_of(part)? {
            let metadata = fs::metadata(&file).during("examine", &file)?;
            let changed =
                metadata.modified().ok().and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
            hasher.update(file.file_name().unwrap_or_default().as_encoded_bytes());
            hasher.update(&metadata.len().to_le_bytes());
            hasher.update(&changed.unwrap_or_default().as_nanos().to_le_bytes());
            bytes += metadata.len();
        }
    }
    Ok(format!("{}:{bytes}:{:08x}", parts.len(), hasher.finalize()))
}

pub fn require_unchanged(parts: &[PathBuf], fingerprint: &str) -> Result<()> {
    if of_files(parts)? == fingerprint { Ok(()) } else { Err(changed()) }
}

pub fn changed() -> Error {
    Error::data("the input changed while it was being read.\nLet whatever writes it finish, then run again.")
}

pub fn size_of_part(part: &Path) -> Result<u64> {
    files_of(part)?.iter().map(|file| Ok(fs::metadata(file).during("examine", file)?.len())).sum()
}

/// A part that is a folder is a 10x matrix and its lists. Other things may come and go beside them.
fn files_of(part: &Path) -> Result<Vec<PathBuf>> {
    if !part.is_dir() {
        return Ok(vec![part.into()]);
    }
    let entries = fs::read_dir(part).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.during("list", part)?;
    let is_data =
        |name: &str| [".mtx", ".tsv"].iter().any(|ending| name.trim_end_matches(".gz").ends_with(ending));
    files.retain(|file| file.is_file() && is_data(&file.to_string_lossy()));
    files.sort();
    Ok(files)
}

/// Identifies a decoded store: the input, the settings that shape its values, and the share.
pub fn decoding_key(fingerprint: &str, settings: &Settings, share: Share) -> String {
    let reading = InputSettings { path: Vec::new(), image_shape: Vec::new(), ..settings.input.clone() };
    let checksum = crc32fast::hash(format!("{reading:?} {}", settings.precision).as_bytes());
    format!("{fingerprint} {checksum:08x} {}/{}", share.index, share.count)
}
