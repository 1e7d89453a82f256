//! Fingerprints that tell quickly, from names, sizes and times, whether an input or the way it is read has changed.

use std::path::{Path, PathBuf};

use super::location::{Location, entries};
use super::parts::find_parts;
use super::{envi, hdf5, tenx, zarr};
use crate::config::{InputSettings, Settings, absolute};
use crate::error::{Error, Result};
use crate::runtime::{Files, Share};

/// The fingerprint of the parts' own files, the files that they link to, and their Delta deletion vectors. Results and
/// checkpoints store it, so the way it is computed must never change.
pub fn of_files(parts: &[Location], files: &Files) -> Result<String> {
    let mut hasher = crc32fast::Hasher::new();
    let mut bytes = 0;
    for part in parts {
        for_each_file(&part.path, files, &mut |file| {
            add_file(&mut hasher, file, files).map(|size| bytes += size)
        })?;
        for file in hdf5::linked_files(&part.path, files)? {
            bytes += add_file(&mut hasher, &file, files)?;
        }
        if let Some(deletions) = &part.reading.deletions {
            hasher.update(deletions.identity().as_bytes());
        }
    }
    Ok(format!("{}:{bytes}:{:08x}", parts.len(), hasher.finalize()))
}

fn add_file(hasher: &mut crc32fast::Hasher, file: &Path, files: &Files) -> Result<u64> {
    let stat = files.stat_of(file)?;
    hasher.update(file.file_name().unwrap_or_default().as_encoded_bytes());
    hasher.update(&stat.size.to_le_bytes());
    hasher.update(&stat.stamp);
    Ok(stat.size)
}

/// A checksum of what affects the loaded data but is left out of [`of_files`]. It covers the parts' paths, partition
/// values and Delta column mappings, and the feature and barcode files or the ENVI header beside a matrix. It also
/// covers the files that the settings give for uncertainties, or to name or choose features and samples.
pub fn of_surroundings(parts: &[Location], settings: &InputSettings, files: &Files) -> Result<u32> {
    let mut hasher = crc32fast::Hasher::new();
    for Location { path, partitions, table_columns, reading } in parts {
        // Include Delta's column mapping, since it lets a column be renamed or replaced with no change to any
        // data file.
        for (stored, (name, _)) in reading.mapping.iter().zip(table_columns.iter()) {
            hasher.update(format!("{stored:?} {name:?}").as_bytes());
        }
        hasher.update(
            format!("{} {partitions:?} {}", absolute(path).display(), table_columns.len()).as_bytes(),
        );
        tenx::lists_to_watch(path, settings, files)
            .into_iter()
            .chain(envi::header_of(path, files).filter(|_| settings.dtype.is_none()))
            .try_for_each(|list| add_file(&mut hasher, &list, files).map(drop))?;
    }
    let chosen = settings
        .keep_features
        .iter()
        .chain(&settings.drop_features)
        .filter_map(|pattern| pattern.strip_prefix('@'));
    let named = settings.feature_names.iter().chain(&settings.sample_names).map(PathBuf::as_path);
    for list in named.chain(chosen.map(Path::new)).filter(|list| files.exists(list)) {
        add_file(&mut hasher, list, files)?;
    }
    if let Some(path) = &settings.uncertainty {
        // `uncertainty` may name a column instead of a path. Then no files are found, and that error is ignored.
        let own = find_parts(&InputSettings { path: vec![path.clone()], ..InputSettings::default() }, files);
        own.iter().try_for_each(|parts| of_files(parts, files).map(|text| hasher.update(text.as_bytes())))?;
    }
    Ok(hasher.finalize())
}

pub fn require_unchanged(parts: &[Location], fingerprint: &str, files: &Files) -> Result<()> {
    if of_files(parts, files)? == fingerprint { Ok(()) } else { Err(changed()) }
}

pub fn changed() -> Error {
    Error::data("the input changed while it was being read.\nLet whatever writes it finish, then run again.")
}

pub fn size_of_part(part: &Location, files: &Files) -> Result<u64> {
    let mut size = 0;
    for_each_file(&part.path, files, &mut |file| files.stat_of(file).map(|stat| size += stat.size))?;
    Ok(size)
}

/// Calls `see` with each file of a part. A part that is a folder is a Zarr store or a 10x folder. In a 10x folder only
/// the `.mtx` and `.tsv` files count, gzipped or not, so other files may come and go.
fn for_each_file(part: &Path, files: &Files, see: &mut dyn FnMut(&Path) -> Result<()>) -> Result<()> {
    if !files.is_dir(part) {
        return see(part);
    }
    if zarr::metadata(part, files).is_some() {
        return zarr::for_each_file(part, files, see);
    }
    let mut own = entries(part, files)?;
    let is_data =
        |name: &str| [".mtx", ".tsv"].iter().any(|ending| name.trim_end_matches(".gz").ends_with(ending));
    own.retain(|file| files.is_file(file) && is_data(&file.to_string_lossy()));
    own.sort();
    own.iter().try_for_each(|file| see(file))
}

/// The key that says what a block store was decoded from, so that one is reused only for the same data. It
/// covers the input, the settings that affect its values, and this process's shard.
pub fn decoding_key(fingerprint: &str, surroundings: u32, settings: &Settings, share: Share) -> String {
    let reading = InputSettings { path: Vec::new(), image_shape: Vec::new(), ..settings.input.clone() };
    let others = (settings.precision, settings.markers, &settings.output.group_by);
    let checksum = crc32fast::hash(format!("{reading:?} {others:?} {surroundings}").as_bytes());
    format!("{fingerprint} {checksum:08x} {}/{}", share.index, share.count)
}
