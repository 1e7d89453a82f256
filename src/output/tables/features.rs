//! The tables with a row for each feature that are no factors: `features.parquet` and `markers.parquet`.

use std::path::Path;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type, Schema};
use ndarray::Array2;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::errors::ParquetError;

use super::writer::ParquetFile;
use crate::dataset::text::cast_exactly;
use crate::error::Result;
use crate::input::locate::{ByteSource, guarded};
use crate::output::folder::seal::damaged;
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
    Learned::of_table(whole_table(path)?)
}

/// Markers may be negative, so they cannot be read as a factor is.
pub fn read_markers(path: &Path) -> Result<Array2<f64>> {
    let table = whole_table(path)?;
    let columns = table.columns()[1..].iter().map(|column| cast_exactly(column, &DataType::Float64));
    let columns: Vec<_> = columns.collect::<Result<_, _>>().map_err(|cause| damaged(path, cause))?;
    Ok(Array2::from_shape_fn((table.num_rows(), columns.len()), |(row, k)| {
        columns[k].as_primitive::<Float64Type>().value(row)
    }))
}

fn whole_table(path: &Path) -> Result<RecordBatch> {
    let bytes = ByteSource::open(path)?;
    guarded(path, "Parquet", || {
        let builder = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
        let (schema, rows) = (builder.schema().clone(), builder.metadata().file_metadata().num_rows());
        let table = builder.with_batch_size(rows as usize).build()?.next();
        Ok::<_, ParquetError>(
            table.ok_or(ParquetError::General("it has no rows".into()))??.with_schema(schema)?,
        )
    })
}
