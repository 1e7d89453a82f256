//! One part of an input, open for reading.

use std::path::Path;

use super::bytes::ByteSource;
use super::location::{Location, Partitions, TableColumns};
use super::tenx;
use crate::error::Result;

/// All that a reader may know of a file.
pub struct Part {
    pub bytes: ByteSource,
    /// The features and the barcodes that lie beside a 10x matrix, or why there are none.
    pub lists: Result<[ByteSource; 2]>,
    pub partitions: Partitions,
    pub table_columns: TableColumns,
}

impl Part {
    pub fn open(Location { path, partitions, table_columns }: &Location) -> Result<Self> {
        let file = if path.is_dir() { tenx::only_matrix(path)? } else { path.to_owned() };
        let lists = tenx::lists(&file);
        let lists =
            lists.and_then(|[genes, cells]| Ok([ByteSource::open(&genes)?, ByteSource::open(&cells)?]));
        Ok(Self {
            bytes: ByteSource::open(&file)?,
            lists,
            partitions: partitions.clone(),
            table_columns: table_columns.clone(),
        })
    }

    /// For messages.
    pub fn name(&self) -> &Path {
        self.bytes.name()
    }
}
