//! Finds the files of a Zarr store.

use std::path::{Path, PathBuf};

use super::bytes::ByteSource;
use super::location::entries;
use crate::error::Result;
use crate::runtime::Files;

/// The metadata file of a Zarr array or group, or `None` if `folder` is neither.
pub fn metadata(folder: &Path, files: &Files) -> Option<PathBuf> {
    ["zarr.json", ".zarray", ".zgroup"]
        .into_iter()
        .map(|name| folder.join(name))
        .find(|file| files.is_file(file))
}

/// Opens a file of a Zarr store. Returns `None` if it does not exist, as with a chunk that was never written.
pub fn member(path: &Path, files: &Files) -> Result<Option<ByteSource>> {
    files.stat(path)?.filter(|stat| !stat.is_folder).map(|_| ByteSource::open(path, files)).transpose()
}

/// Calls `see` with each file of a Zarr store, always in the same order.
pub fn for_each_file(folder: &Path, files: &Files, see: &mut dyn FnMut(&Path) -> Result<()>) -> Result<()> {
    files.survey(folder)?;
    entries(folder, files)?
        .iter()
        .try_for_each(|entry| if files.is_dir(entry) { for_each_file(entry, files, see) } else { see(entry) })
}
