//! Reads the labels back from a file of H. They are the columns that come before the weights.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::errors::ParquetError;

use super::writer::undefused;
use crate::error::{IoContext, Result};
use crate::input::locate::guarded;

/// Reads all but the last `numbers` columns of a Parquet file.
pub fn of_parquet(path: &Path, numbers: usize) -> Result<Vec<RecordBatch>> {
    let file = File::open(path).during("open", path)?;
    guarded(path, "Parquet", || {
        let builder = ParquetRecordBatchReaderBuilder::try_new(file)?;
        let wanted = ProjectionMask::roots(
            builder.parquet_schema(),
            0..builder.schema().fields().len().saturating_sub(numbers),
        );
        builder.with_projection(wanted).build()?.map(|batch| Ok(batch?)).collect::<Result<_, ParquetError>>()
    })
}

/// Reads all but the last `numbers` columns of a CSV file, as text.
pub fn of_csv(path: &Path, numbers: usize) -> Result<Vec<RecordBatch>> {
    guarded(path, "CSV", || -> Result<_, Box<dyn std::error::Error>> {
        let mut reader = csv::Reader::from_path(path)?;
        let titles = reader.headers()?.clone();
        let mut columns = vec![Vec::new(); titles.len().saturating_sub(numbers)];
        for record in reader.records() {
            columns
                .iter_mut()
                .zip(&record?)
                .for_each(|(column, cell)| column.push(undefused(cell).to_owned()));
        }
        let columns = columns.into_iter().map(|column| Arc::new(StringArray::from(column)) as ArrayRef);
        Ok(vec![RecordBatch::try_from_iter(titles.iter().map(undefused).zip(columns))?])
    })
}
