//! Reads Apache Parquet files in three layouts: a column for each feature, one column that holds each sample as a
//! vector, or a long table with a row for each entry.

mod chunk;
mod file;
mod footer;
mod groups;
mod stream;
#[cfg(test)]
mod tests;
mod thrift;
mod view;
mod wide;

use arrow::array::new_empty_array;

use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::table::Outline;
use crate::input::reader::{Format, Roles, Sink, Table, vectors};
use crate::runtime::Context;

pub use file::ParquetFile;

pub const FORMAT: Format =
    Format { read, signatures: &[b"PAR1\x15"], extensions: &["parquet", "parq", "pq"], has_columns: true };

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let file = ParquetFile::open(part, context)?;
    let outline =
        Outline { schema: file.schema(), rows: file.rows(), top: &|column| file.top(column, context) };
    let table = Table::new(part.into(), outline, settings, context, sink)?;
    let width =
        if let Roles::Vector { column, .. } = table.roles { width(&file, &table, column)? } else { None };
    table.begin(Some(file.rows()), width, sink)?;
    let runs = file.runs(sink.wanted_lines().unwrap_or(0..file.rows()));
    file.announce(&runs, &table.projection(table.data().iter().chain(table.labels())))?;
    match table.roles {
        Roles::Wide { .. } => wide::read(&file, &table, &runs, context, sink),
        _ => stream::read(&file, &table, &runs, width.unwrap_or(0), context, sink),
    }
}

/// The length of the vectors in `column`: the one that its type declares, or else that of the first vector that is not
/// missing. Returns `None` if the type declares none and the file has no rows. Fails if the type declares none and
/// every vector is missing.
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
