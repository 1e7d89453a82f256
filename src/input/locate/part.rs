//! One part of an input, open for reading.

use std::path::Path;

use super::bytes::ByteSource;
use super::location::{Location, Partitions, TableColumns, TableReading};
use super::{tenx, zarr};
use crate::error::Result;
use crate::runtime::Files;

/// Everything that a reader is given about one part of the input.
pub struct Part {
    /// The part's bytes. For a Zarr store they are its metadata file, under the name of the store.
    pub bytes: ByteSource,
    /// The feature and barcode files that lie beside a single-cell matrix, or the error from finding or opening them. A
    /// part of any other kind normally has the error here, and its reader ignores it.
    pub lists: Result<tenx::Lists<ByteSource>>,
    pub partitions: Partitions,
    pub table_columns: TableColumns,
    pub reading: TableReading,
}

impl Part {
    pub fn open(
        Location { path, partitions, table_columns, reading }: &Location,
        files: &Files,
    ) -> Result<Self> {
        let open = |path: &Path| ByteSource::open(path, files);
        let bytes = match files.is_dir(path) {
            true if let Some(metadata) = zarr::metadata(path, files) => open(&metadata)?.called(path),
            true => open(&tenx::only_matrix(path, files)?)?,
            false => open(path)?,
        };
        let lists = tenx::Lists::open(bytes.name(), files);
        Ok(Self {
            bytes,
            lists,
            partitions: partitions.clone(),
            table_columns: table_columns.clone(),
            reading: reading.clone(),
        })
    }

    /// The path to name in messages.
    pub fn name(&self) -> &Path {
        self.bytes.name()
    }
}
