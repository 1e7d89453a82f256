//! `features.parquet`: what preparation learned of each feature.

use std::path::Path;

use arrow::datatypes::Schema;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::errors::ParquetError;

use super::writer::ParquetFile;
use crate::error::Result;
use crate::input::locate::{ByteSource, guarded};
use crate::prepare::learned::Learned;
use crate::runtime::durable::Seal;
use crate::store::steps;

pub fn write(path: &Path, Learned { table, .. }: &Learned) -> Result<Seal> {
    let mut file = ParquetFile::create(path, Schema::clone(table.schema_ref()), 1 << 15)?;
    steps(0..table.num_rows(), 1 << 12)
        .try_for_each(|rows| file.push(table.slice(rows.start, rows.len()).columns().to_vec()))?;
    file.finish()
}

pub fn read(path: &Path) -> Result<Learned> {
    let bytes = ByteSource::open(path)?;
    Learned::of_table(guarded(path, "Parquet", || {
        let builder = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
        let (schema, rows) = (builder.schema().clone(), builder.metadata().file_metadata().num_rows());
        let table = builder.with_batch_size(rows as usize).build()?.next();
        Ok::<_, ParquetError>(
            table.ok_or(ParquetError::General("it has no rows".into()))??.with_schema(schema)?,
        )
    })?)
}
