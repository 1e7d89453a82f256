//! CSV and TSV files, in the many dialects that people and programs write.

mod cells;
mod columns;
mod conventions;
mod dialect;
mod documents;
mod header;
mod number;
mod preview;
mod rows;
mod subheader;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, StringArray};

use self::dialect::Dialect;
use self::rows::{Batch, Parser};
use crate::config::{InputSettings, Missing};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::identifiers::COUNTERS_LEFT_OUT;
use crate::input::reader::table::follow;
use crate::input::reader::{Axis, Format, Header, Kind, Order, Roles, Sink, TextFile, text};
use crate::runtime::Context;

pub const CSV: Format = Format { read, signatures: &[], extensions: &["csv", "txt"], has_columns: true };
pub const TSV: Format = Format { extensions: &["tsv", "tab"], ..CSV };

pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let wants_documents =
        settings.looks_for_documents || settings.text_column.is_some() || sink.known_text_column().is_some();
    // A table of numbers with a preamble may look like documents. So unless documents are wanted, an error from their
    // reader is kept as `advice`. It is reported only if no table of numbers is recognised either.
    let advice = match documents::read(part, settings, context, sink) {
        Ok(true) => return Ok(()),
        Err(error) if wants_documents => return Err(error),
        other => other.err(),
    };
    let path = part.name();
    let mut source = TextFile::open(&part.bytes, settings, context)?;
    let mut dialect =
        Dialect::read(&mut source, part, settings, context, sink).map_err(|error| advice.unwrap_or(error))?;
    if let (Some(kind), None) = (dialect.convention.name, settings.samples) {
        context.warn(format!("each row of a {kind} table is read as a sample. Its samples are usually its columns: set --samples columns, or rows."));
    }
    if let (Roles::Wide { features, .. }, Some(known)) = (&mut dialect.roles, sink.known_columns()) {
        if !dialect.has_header && settings.columns.is_empty() {
            return Err(Error::data(format!(
                "{} has no header, and the parts before it have one.\nGive every part the same header.",
                path.display()
            )));
        }
        let columns: Vec<_> = dialect.names.iter().map(|name| (name.as_str(), Kind::Number)).collect();
        *features = follow(&known, features, &columns, path)?;
    }
    let is_long = matches!(dialect.roles, Roles::Long { .. });
    let features = dialect.value_columns().iter().map(|&column| dialect.names[column].as_str());
    let columns = if is_long { None } else { Some(features.len()) };
    let order = if is_long { Order::Any } else { Order::Rows };
    sink.begin(path, Header { columns, ..Header::unsized_text(order) })?;
    if !is_long && (dialect.has_header || !settings.columns.is_empty()) {
        let row = |cells: &[String]| {
            Arc::new(StringArray::from_iter_values(dialect.value_columns().iter().map(|&at| &cells[at])))
        };
        let more = dialect.subheaders.iter().map(|(title, cells)| (title.clone(), row(cells) as ArrayRef));
        sink.column_names(StringArray::from_iter_values(features.clone()), more.collect())?;
    }

    let mut titles: Vec<String> =
        dialect.label_columns().iter().map(|&at| label_title(&dialect, at)).collect();
    // A long table has one row for each entry. The sink expects its key columns, then its value column, then its
    // labels.
    let keys = dialect.key_columns().len();
    if is_long {
        titles.splice(keys..keys, features.map(String::from));
    }
    let table = |columns: Vec<ArrayRef>| {
        let fields = titles.iter().zip(columns).map(|(title, column)| (title, column, true));
        RecordBatch::try_from_iter_with_nullable(fields).map_err(Error::data)
    };
    let parser = Parser::new(path, &dialect);
    let mut oddities = Oddities { is_guessed_encoding: !dialect.is_utf8, ..Oddities::default() };
    let consume = |batch: Batch| {
        oddities.observe(&batch);
        if batch.has_counters {
            sink.remark(COUNTERS_LEFT_OUT.into());
        }
        let Batch { mut values, mut labels, .. } = batch;
        if let Some(code) = dialect.convention.missing_code {
            values.iter_mut().filter(|value| **value == code).for_each(|value| *value = f64::NAN);
        }
        if values.is_empty() {
            return Ok(());
        } else if is_long {
            labels.insert(keys, Arc::new(Float64Array::from(values)));
            return sink.triples(&table(labels)?);
        } else if !labels.is_empty() {
            sink.labels(Axis::Rows, table(labels)?)?;
        }
        sink.dense(values.as_slice().into())
    };
    let cut = |text: &[u8]| dialect.delimiter.last_row_end(text);
    text::parse_in_order(&mut source, context, cut, |chunk| parser.parse(chunk), consume)?;
    oddities.require_whole(path, &dialect)?;
    oddities.data_below_bare_row |= settings.missing != Missing::Error && dialect.label_columns().is_empty();
    oddities.warn(path, &dialect, context);
    Ok(())
}

/// The name under which a label column is written to H, which is its name in the header if it has one. An unnamed
/// column is called `sample` if it is the first label column and that name is free, and otherwise `column_N`, with N
/// counted from 1.
fn label_title(dialect: &Dialect, column: usize) -> String {
    match dialect.names[column].as_str() {
        "" if dialect.label_columns()[0] == column && !dialect.names.iter().any(|name| name == "sample") => {
            "sample".into()
        }
        "" => format!("column_{}", column + 1),
        name => name.into(),
    }
}

/// Observations about a table, collected while it is parsed, which lead to a warning or an error at its end.
#[derive(Default)]
struct Oddities {
    is_guessed_encoding: bool,
    /// The line number of the first row that has only delimiters.
    bare_row: Option<u64>,
    data_below_bare_row: bool,
    ends_with_total: bool,
    values: usize,
    /// The number of values that came before the line that closes a GEO table, once that line has been seen.
    closed_after: Option<usize>,
}

impl Oddities {
    fn observe(&mut self, batch: &Batch) {
        self.is_guessed_encoding |= !batch.is_utf8;
        self.closed_after = self.closed_after.or(batch.closed_after.map(|values| self.values + values));
        self.values += batch.values.len();
        if !batch.values.is_empty() {
            self.data_below_bare_row |= self.bare_row.is_some() || batch.data_below_bare_row;
            let mut labels = batch.labels.iter().filter_map(|labels| labels.as_string_opt::<i32>());
            self.ends_with_total =
                labels.any(|labels| labels.iter().next_back().flatten().is_some_and(is_total));
        }
        self.bare_row = self.bare_row.or(batch.bare_row);
    }

    fn require_whole(&self, path: &Path, dialect: &Dialect) -> Result<()> {
        let finding = match self.closed_after {
            None if dialect.convention.has_closing_line => "ends before its table does.\nDownload it again.",
            Some(values) if values < self.values => {
                "holds several tables.\nGive the series matrix, which joins them."
            }
            _ => return Ok(()),
        };
        Err(Error::data(format!("the GEO file {} {finding}", path.display())))
    }

    fn warn(self, path: &Path, dialect: &Dialect, context: &Context) {
        let warn = |finding: &str| context.warn(format!("{}: {finding}", path.display()));
        let rows = (self.values / dialect.value_columns().len()) as u64;
        if let Some(declared) = dialect.convention.declared_rows.filter(|&declared| declared != rows) {
            warn(&format!(
                "it declares {declared} rows and has {rows}. If you did not cut it, copy it again."
            ));
        }
        let columns = dialect.names.len().saturating_sub(dialect.convention.described_by) as u64;
        if let Some(declared) = dialect.convention.declared_columns.filter(|&declared| declared > columns) {
            warn(&format!(
                "it declares {declared} columns and has {columns}. If you did not cut it, copy it again."
            ));
        }
        if self.is_guessed_encoding {
            warn(
                "the text is not UTF-8, so it is read as Windows-1252. If names look wrong, set `encoding`.",
            );
        }
        if let Some(line) = self.bare_row
            && self.data_below_bare_row
        {
            warn(&format!("rows with nothing but delimiters are skipped, the first at line {line}."));
        }
        if let Roles::Wide { features, .. } = &dialect.roles {
            if self.ends_with_total {
                warn("the last row is called a total, and is read as data. Delete it if it sums the others.");
            }
            if features.last().is_some_and(|&column| is_total(&dialect.names[column])) {
                warn("the last column is called a total, and is read as data. `id_columns` leaves it out.");
            }
        }
    }
}

fn is_total(label: &str) -> bool {
    ["total", "totals", "grand total", "sum"].iter().any(|word| label.eq_ignore_ascii_case(word))
}
