//! One part of an input, open for reading.

use std::path::Path;

use super::bytes::ByteSource;
use super::location::{Location, Partitions, TableColumns, TableReading};
use super::{tenx, zarr};
use crate::error::Result;
use crate::runtime::Files;

/// All that a reader may know of a file.
pub struct Part {
    /// Of a Zarr store, its metadata, under the name of the store.
    pub bytes: ByteSource,
    /// The features and the barcodes that lie beside a matrix of single cells, or why there are none.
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

    /// For messages.
    pub fn name(&self) -> &Path {
        self.bytes.name()
    }
}
