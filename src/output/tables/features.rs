//! Tables that are not factors. This writes and reads `features.parquet`, and reads the numbers in `markers.parquet`
//! and `samples.parquet`.

use std::path::Path;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type, Schema};
use ndarray::Array2;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};

use super::writer::ParquetFile;
use crate::dataset::text::cast_exactly;
use crate::error::{Error, Result};
use crate::input::locate::{ByteSource, guarded};
use crate::output::folder::seal::damaged;
use crate::prepare::learned::{BATCH, Learned};
use crate::runtime::durable::Seal;
use crate::runtime::{Context, Files};

pub fn write(path: &Path, learned: &Learned) -> Result<Seal> {
    let mut batches = learned.tables()?;
    let first = batches.next().unwrap_or_else(|| Err(Error::system("the table of features is empty.")))?;
    let mut file = ParquetFile::create(
        path,
        Schema::clone(first.schema_ref()),
        (1 << 15).max(20 * learned.kept.among.isqrt()),
    )?;
    [Ok(first)].into_iter().chain(batches).try_for_each(|batch| file.push(batch?.columns().to_vec()))?;
    file.finish()
}

pub fn read(path: &Path, context: &Context) -> Result<Learned> {
    Learned::of_tables(&mut batches(path, &context.files)?, context)
}

/// Reads the last `count` columns of a Parquet file. Unlike a factor's, their values may be negative.
pub fn read_figures(path: &Path, count: usize, files: &Files) -> Result<Array2<f64>> {
    let mut values = Vec::new();
    let mut rank = 0;
    for batch in batches(path, files)? {
        let batch = batch?;
        let columns = batch.columns()[batch.num_columns().saturating_sub(count)..]
            .iter()
            .map(|column| cast_exactly(column, &DataType::Float64));
        let columns: Vec<_> = columns.collect::<Result<_, _>>().map_err(|cause| damaged(path, cause))?;
        rank = columns.len();
        for row in 0..batch.num_rows() {
            values.extend(columns.iter().map(|column| column.as_primitive::<Float64Type>().value(row)));
        }
    }
    if values.is_empty() {
        return Err(damaged(path, "it has no rows"));
    }
    Array2::from_shape_vec((values.len() / rank, rank), values).map_err(|cause| damaged(path, cause))
}

/// Reads a Parquet file in batches whose schema keeps the file's metadata. No batch spans two row groups. The
/// writer ends a row group early when its feature names are long, so this bounds the bytes in a batch.
pub(super) fn batches<'p>(
    path: &'p Path,
    files: &Files,
) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<'p>> {
    let bytes = ByteSource::open(path, files)?;
    let metadata = guarded(path, "Parquet", || ArrowReaderMetadata::load(&bytes, Default::default()))?;
    let schema = metadata.schema().clone();
    let mut batches = (0..metadata.metadata().num_row_groups()).flat_map(move |group| {
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes.clone(), metadata.clone());
        let reader = builder.with_row_groups(vec![group]).with_batch_size(BATCH).build();
        let batches: Box<dyn Iterator<Item = _>> = match reader {
            Ok(reader) => Box::new(reader),
            Err(cause) => Box::new(std::iter::once(Err(cause.into()))),
        };
        batches
    });
    Ok(std::iter::from_fn(move || {
        guarded(path, "Parquet", || {
            batches.next().map(|batch| batch?.with_schema(schema.clone())).transpose()
        })
        .transpose()
    }))
}
