//! `batches.parquet` and `batch_reference.parquet`, which record the correction of batch effects. The first has a row
//! for each feature of W in each batch, and the second for each feature of W in each cluster of samples.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, StringArray};
use arrow::datatypes::{DataType, Field, Float64Type, Schema};

use super::features::batches as record_batches;
use super::writer::{ParquetFile, distinct_titles};
use crate::error::{Error, Result};
use crate::output::folder::seal::damaged;
use crate::prepare::batches::{Batches, Outline};
use crate::prepare::learned::Learned;
use crate::runtime::{Context, Seal};
use crate::store::{Sheet, steps};

/// The key in the metadata of `batch_reference.parquet` that holds the [`Outline`].
const KEY: &str = "nmfstream";

/// The column titles and the metadata of a table that `write_long` writes.
struct Titles<'a> {
    /// The titles of the columns that identify a batch or a cluster.
    keys: &'a [String],
    value: &'a str,
    metadata: HashMap<String, String>,
}

/// Writes `sheet` to Parquet with one row for each of its values. A row holds the texts that `keys_of` gives for the
/// value's row in the sheet, then the entry of `features` for the value's column, and then the value.
fn write_long(
    path: &Path,
    titles: Titles<'_>,
    sheet: &Sheet,
    keys_of: &dyn Fn(usize) -> Vec<String>,
    features: &ArrayRef,
) -> Result<Seal> {
    let fixed = ["feature".to_owned(), titles.value.to_owned()];
    let keys = distinct_titles(titles.keys, &fixed, "batch_")
        .into_iter()
        .map(|title| Field::new(title, DataType::Utf8, false));
    let rest = [
        Field::new("feature", features.data_type().clone(), false),
        Field::new(titles.value, DataType::Float64, false),
    ];
    let schema = Schema::new_with_metadata(keys.chain(rest).collect::<Vec<_>>(), titles.metadata);
    let mut file =
        ParquetFile::create(path, schema, (1 << 15).max(20 * (sheet.rows * sheet.columns).isqrt()))?;
    for row in 0..sheet.rows {
        let keys = keys_of(row);
        let values = sheet.read(row..row + 1)?;
        for piece in steps(0..sheet.columns, 1 << 10) {
            let repeated = |key: &String| {
                Arc::new(StringArray::from_iter_values(piece.clone().map(|_| key))) as ArrayRef
            };
            let values = Arc::new(Float64Array::from(values[piece.clone()].to_vec()));
            file.push(
                keys.iter().map(repeated).chain([features.slice(piece.start, piece.len()), values]).collect(),
            )?;
        }
    }
    file.finish()
}

/// Writes the batches' correction factors to the first of the `paths`, and the clusters' rates to the second.
pub fn write(
    paths: [&Path; 2],
    learned: &Learned,
    batches: &Batches,
    context: &Context,
) -> Result<[Seal; 2]> {
    let features: ArrayRef = match learned.kept_names(context)? {
        Some(names) => Arc::new(names.all()?),
        None => Arc::new(Int64Array::from_iter_values(learned.kept.members().map(|feature| feature as i64))),
    };
    let outline = &batches.outline;
    let titles = Titles { keys: &outline.labels, value: "factor", metadata: HashMap::new() };
    let factors =
        write_long(paths[0], titles, &batches.factors, &|batch| outline.names[batch].clone(), &features)?;
    let metadata =
        HashMap::from([(KEY.to_owned(), serde_json::to_string(&**outline).map_err(Error::system)?)]);
    let titles = Titles { keys: &["cluster".into()], value: "rate", metadata };
    let name = |row: usize| vec![(row + 1).to_string()];
    Ok([factors, write_long(paths[1], titles, &batches.reference, &name, &features)?])
}

/// Reads the last column of a Parquet file that [`write_long`] wrote, and returns it as a sheet of this shape.
fn read_long(path: &Path, (rows, columns): (usize, usize), context: &Context) -> Result<Sheet> {
    let mut sheet = Sheet::new(rows * columns, 1, context)?;
    let mut done = 0;
    for table in record_batches(path, &context.files)? {
        let table = table?;
        let values = table.columns().last().and_then(|column| column.as_primitive_opt::<Float64Type>());
        let values = values.filter(|values| done + values.len() <= sheet.rows);
        sheet.write(done, values.ok_or_else(|| damaged(path, "it has other rows or columns"))?.values())?;
        done += table.num_rows();
    }
    if done < sheet.rows {
        return Err(damaged(path, "it is cut short"));
    }
    sheet.rows = rows;
    sheet.columns = columns;
    Ok(sheet)
}

/// Reads a model's batch correction back from the two files that [`write`] wrote.
pub fn read([factors, reference]: [&Path; 2], context: &Context) -> Result<Batches> {
    let first = record_batches(reference, &context.files)?.next().transpose()?;
    let outline =
        first.and_then(|table| serde_json::from_str::<Outline>(table.schema_ref().metadata().get(KEY)?).ok());
    let outline = outline.ok_or_else(|| damaged(reference, "it does not describe its batches"))?;
    Ok(Batches {
        factors: read_long(factors, (outline.names.len(), outline.features), context)?,
        reference: read_long(reference, (outline.clusters, outline.features), context)?,
        outline: outline.into(),
    })
}
