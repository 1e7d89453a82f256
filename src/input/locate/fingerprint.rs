//! Tells quickly, from names, sizes and times, whether an input and the way it is read are what they were.

use std::fs;
use std::path::{Path, PathBuf};

use super::location::{Location, entries};
use super::tenx;
use crate::config::{InputSettings, Settings, absolute};
use crate::error::{Error, IoContext, Result};
use crate::runtime::Share;

/// Of the parts' own files. Results and checkpoints hold it, so it never changes.
pub fn of_files(parts: &[Location]) -> Result<String> {
    let (mut hasher, mut bytes) = (crc32fast::Hasher::new(), 0);
    for part in parts {
        for file in files_of(&part.path)? {
            bytes += add_file(&mut hasher, &file)?;
        }
    }
    Ok(format!("{}:{bytes}:{:08x}", parts.len(), hasher.finalize()))
}

fn add_file(hasher: &mut crc32fast::Hasher, file: &Path) -> Result<u64> {
    let metadata = fs::metadata(file).during("examine", file)?;
    let changed = metadata.modified().ok().and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
    hasher.update(file.file_name().unwrap_or_default().as_encoded_bytes());
    hasher.update(&metadata.len().to_le_bytes());
    hasher.update(&changed.unwrap_or_default().as_nanos().to_le_bytes());
    Ok(metadata.len())
}

/// Of all else that bears on what is read: where the parts lie, and the lists of names.
pub fn of_surroundings(parts: &[Location], settings: &InputSettings) -> Result<u32> {
    let mut hasher = crc32fast::Hasher::new();
    for Location { path, partitions, table_columns } in parts {
        hasher.update(
            format!("{} {partitions:?} {}", absolute(path).display(), table_columns.len()).as_bytes(),
        );
        tenx::lists(path)
            .into_iter()
            .flatten()
            .try_for_each(|list| add_file(&mut hasher, &list).map(drop))?;
    }
    let chosen = settings
        .keep_features
        .iter()
        .chain(&settings.drop_features)
        .filter_map(|pattern| pattern.strip_prefix('@'));
    let named = settings.feature_names.iter().chain(&settings.sample_names).map(PathBuf::as_path);
    for list in named.chain(chosen.map(Path::new)).filter(|list| list.exists()) {
        add_file(&mut hasher, list)?;
    }
    Ok(hasher.finalize())
}

pub fn require_unchanged(parts: &[Location], fingerprint: &str) -> Result<()> {
    if of_files(parts)? == fingerprint { Ok(()) } else { Err(changed()) }
}

pub fn changed() -> Error {
    Error::data("the input changed while it was being read.\nLet whatever writes it finish, then run again.")
}

pub fn size_of_part(part: &Location) -> Result<u64> {
    files_of(&part.path)?.iter().map(|file| Ok(fs::metadata(file).during("examine", file)?.len())).sum()
}

/// A part that is a folder is a 10x matrix and its lists. Other things may come and go beside them.
fn files_of(part: &Path) -> Result<Vec<PathBuf>> {
    if !part.is_dir() {
        return Ok(vec![part.into()]);
    }
    let mut files = entries(part)?;
    let is_data =
        |name: &str| [".mtx", ".tsv"].iter().any(|ending| name.trim_end_matches(".gz").ends_with(ending));
    files.retain(|file| file.is_file() && is_data(&file.to_string_lossy()));
    files.sort();
    Ok(files)
}

/// Identifies a decoded store: the input, the settings that shape its values, and the share.
pub fn decoding_key(fingerprint: &str, surroundings: u32, settings: &Settings, share: Share) -> String {
    let reading = InputSettings { path: Vec::new(), image_shape: Vec::new(), ..settings.input.clone() };
    let others = (settings.precision, settings.markers, &settings.output.group_by);
    let checksum = crc32fast::hash(format!("{reading:?} {others:?} {surroundings}").as_bytes());
    format!("{fingerprint} {checksum:08x} {}/{}", share.index, share.count)
}
