//! Apache Parquet: a column for each feature, one vector column, or a long table.

mod file;
mod stream;
mod wide;

use std::path::Path;

use arrow::array::new_empty_array;

pub use file::ParquetFile;

use super::roles::Roles;
use super::sink::Sink;
use super::table::Table;
use super::vectors;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::store::context::Context;

pub fn read(path: &Path, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let file = ParquetFile::open(path, context)?;
    let table = Table::new(path, file.schema(), settings, sink.known_columns())?;
    let width =
        if let Roles::Vector { column, .. } = table.roles { width(&file, &table, column)? } else { None };
    table.begin(Some(file.rows()), width, sink)?;
    let runs = file.runs(sink.wanted_lines().unwrap_or(0..file.rows()));
    match table.roles {
        Roles::Wide { .. } => wide::read(&file, &table, &runs, context, sink),
        _ => stream::read(&file, &table, &runs, width.unwrap_or(0), context, sink),
    }
}

/// The length of the vectors, unless there are no rows to tell it from.
fn width(file: &ParquetFile<'_>, table: &Table<'_>, column: usize) -> Result<Option<usize>> {
    let declared = vectors::width(&new_empty_array(table.schema.field(column).data_type()));
    if declared.is_some() || file.rows() == 0 {
        return Ok(declared);
    }
    for run in file.runs(0..file.rows()) {
        for batch in file.batches(&run, &[column], 1)? {
            if let Some(width) = vectors::width(batch?.column(0)) {
                return Ok(Some(width));
            }
        }
    }
    Err(Error::data(format!(
        "every vector in column \"{}\" of {} is missing.\nName other features with `columns`.",
        table.name(column),
        table.path.display()
    )))
}
