//! Parses a chunk of a table's rows into values and labels.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Builder, StringBuilder};

use super::cells::{Cell, Delimiter, Row};
use super::columns::integer_key;
use super::dialect::Dialect;
use super::number::{self, Content};
use crate::error::{Error, Fault, Result};
use crate::input::reader::identifiers::is_counter;
use crate::input::reader::{Chunk, Roles, error_at, excerpt, line_bounds};

/// Where the parser puts the cells of one column. The numbers are positions among the values or among the labels.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    Value(usize),
    Label(usize),
    Nowhere,
    /// The column has no name and is empty at the top of the file, so a value in it further down is an error.
    Blank,
}

pub struct Parser<'a> {
    path: &'a Path,
    dialect: &'a Dialect,
    targets: Vec<Target>,
    /// The number of cells that a row of data must have. Further cells are allowed if they are empty.
    width: usize,
}

#[derive(Default)]
pub struct Batch {
    /// The values of the chunk's rows, one row after another.
    pub values: Vec<f64>,
    pub labels: Vec<ArrayRef>,
    /// The line number, in the file, of the chunk's first row that has delimiters and only empty cells.
    pub bare_row: Option<u64>,
    /// Whether a row of data in this chunk comes after a row that has delimiters and only empty cells.
    pub data_below_bare_row: bool,
    pub is_utf8: bool,
    pub has_counters: bool,
    /// If this chunk has the line that closes a GEO table, the number of values in the chunk before that line.
    pub closed_after: Option<usize>,
}

enum LabelColumn {
    Text(StringBuilder),
    Integers(Int64Builder),
}

impl<'a> Parser<'a> {
    pub fn new(path: &'a Path, dialect: &'a Dialect) -> Self {
        let unused = dialect.blank.iter().map(|&blank| if blank { Target::Blank } else { Target::Nowhere });
        let mut targets: Vec<Target> = unused.collect();
        for (place, &column) in dialect.value_columns().iter().enumerate() {
            targets[column] = Target::Value(place);
        }
        for (place, &column) in dialect.label_columns().iter().enumerate() {
            targets[column] = Target::Label(place);
        }
        let width = targets.iter().rposition(|&target| target != Target::Blank).map_or(0, |last| last + 1);
        targets.truncate(width);
        Self { path, dialect, targets, width }
    }

    pub fn parse(&self, chunk: &Chunk) -> Result<Batch> {
        let text = chunk.text.as_slice();
        let mut batch = Batch { is_utf8: str::from_utf8(text).is_ok(), ..Batch::default() };
        let mut labels: Vec<LabelColumn> =
            self.dialect.label_columns().iter().map(|&at| self.labels_for(at)).collect();
        let mut start = 0;
        let per_row = self.dialect.value_columns().len();
        let has_row_names =
            matches!(&self.dialect.roles, Roles::Wide { features, .. } if !features.contains(&0));
        let mut follows_counter = false;
        while start < text.len() {
            if self.dialect.convention.has_closing_line && matches!(text[start], b'!' | b'^') {
                batch.closed_after.get_or_insert(batch.values.len());
                start = line_bounds(text, start).1;
                continue;
            }
            follows_counter = has_row_names && self.is_counter(text, start, follows_counter);
            if follows_counter {
                batch.has_counters = true;
                start = line_bounds(text, start).1;
                continue;
            }
            if let Some(next) = self.skip_filler(text, start) {
                if batch.bare_row.is_none()
                    && text[start] != b'#'
                    && !text[start..next].trim_ascii().is_empty()
                {
                    batch.bare_row = Some(chunk.line_at(start));
                }
                start = next;
                continue;
            }
            batch.data_below_bare_row = batch.bare_row.is_some();
            let filled = batch.values.len();
            batch.values.resize(filled + per_row, 0.0);
            let mut row = self.dialect.delimiter.row(text, start);
            if let Err(finding) = self.parse_row(&mut row, &mut batch.values[filled..], &mut labels) {
                // If the row has the wrong number of cells or an unclosed quote, the error says that instead of
                // `finding`, which it probably caused.
                let error =
                    self.wrong_length(self.dialect.delimiter.row(text, start)).map_or(finding, Error::data);
                return Err(error_at(self.path, chunk.line_at(start), &error).with_fault(error.fault()));
            }
            start = row.at;
        }
        batch.labels = labels.into_iter().map(LabelColumn::finish).collect();
        Ok(batch)
    }

    /// Whether the row at `start` is one of htseq-count's or STAR's totals of unassigned reads. `follows_counter` says
    /// whether the row above was one.
    #[inline]
    fn is_counter(&self, text: &[u8], start: usize, follows_counter: bool) -> bool {
        let name =
            |start: usize| self.dialect.delimiter.row(text, start).next().map_or(&[][..], |cell| cell.bytes);
        if !matches!(text[start], b'_' | b'N' | b'n' | b't' | b'a' | b'"') {
            return false;
        }
        match name(start) {
            // Early versions of htseq-count wrote `ambiguous` without leading underscores. It is also an
            // ordinary word, so the row is taken for a total only if it is next to another of htseq-count's
            // totals.
            b"ambiguous" => follows_counter || name(line_bounds(text, start).1) == b"too_low_aQual",
            other => is_counter(other),
        }
    }

    fn labels_for(&self, column: usize) -> LabelColumn {
        let tally = &self.dialect.tallies[column];
        if self.dialect.key_columns().contains(&column) && tally.integers == tally.filled {
            LabelColumn::Integers(Int64Builder::with_capacity(0))
        } else {
            LabelColumn::Text(StringBuilder::with_capacity(0, 0))
        }
    }

    /// If the line at offset `start` is a comment or has only empty cells, returns the offset of the next line.
    #[inline]
    fn skip_filler(&self, text: &[u8], start: usize) -> Option<usize> {
        if text[start].is_ascii_alphanumeric() {
            return None;
        }
        let delimiter = self.dialect.delimiter;
        let (end, next) = line_bounds(text, start);
        let line = &text[start..end];
        let mut row = delimiter.row(line, 0);
        let is_filler = if line.starts_with(b"#") {
            let cells = row.count();
            let stands_alone = line.starts_with(b"# ");
            let is_unlike_a_row = cells != self.width && cells != self.dialect.names.len();
            (is_unlike_a_row && (stands_alone || cells == 1))
                || (stands_alone && delimiter == Delimiter::SPACES)
        } else {
            row.all(|cell| cell.bytes.is_empty()) && !row.open_quote
        };
        is_filler.then_some(next)
    }

    /// Parses one row into `values`, and appends its labels to `labels`. An error lacks the file and the line. Its
    /// message is empty if the row has the wrong number of cells or an unclosed quote, which [`Self::wrong_length`]
    /// describes.
    fn parse_row(&self, row: &mut Row, values: &mut [f64], labels: &mut [LabelColumn]) -> Result<()> {
        let decimal = self.dialect.decimal;
        for (column, &target) in self.targets.iter().enumerate() {
            if let Target::Value(place) = target
                && !row.ended
                && let Some(value) = row.number(|text| decimal.parse_start(text))
            {
                values[place] = value;
                continue;
            }
            let cell = row.next().ok_or_else(|| Error::data(""))?;
            match target {
                Target::Value(place) => {
                    values[place] =
                        decimal.parse(cell.bytes).ok_or_else(|| self.not_a_number(column, cell))?;
                }
                Target::Label(place) => {
                    labels[place].push(cell).ok_or_else(|| self.not_an_integer(column, cell))?
                }
                Target::Blank if !cell.bytes.is_empty() => {
                    return Err(Error::data(format!(
                        "{} is in column {}, which has no name and is empty above.\nGive the column a name.",
                        excerpt(cell.bytes),
                        column + 1
                    )));
                }
                Target::Blank | Target::Nowhere => {}
            }
        }
        if row.all(|cell| cell.bytes.is_empty()) && !row.open_quote { Ok(()) } else { Err(Error::data("")) }
    }

    fn wrong_length(&self, mut row: Row) -> Option<String> {
        let mut cells = 0;
        let mut used = 0;
        for cell in row.by_ref() {
            cells += 1;
            used = if cell.bytes.is_empty() { used } else { cells };
        }
        if row.open_quote {
            return Some(format!(
                "the quote that opens cell {} is not closed.\nClose it, and double any quote inside it.",
                cells + 1
            ));
        }
        (cells < self.width || used > self.width).then(|| {
            format!(
                "the table is ragged: this row has {cells} cells, and others have {}.\n\
                 Mend the row, or pass over a title with `skip_lines`, or set `delimiter` if it is not {:?}.",
                self.width,
                char::from(self.dialect.delimiter.0)
            )
        })
    }

    fn not_a_number(&self, column: usize, cell: Cell) -> Error {
        let place =
            format!("{} in column {} ({:?})", excerpt(cell.bytes), column + 1, self.dialect.names[column]);
        if number::is_ambiguous(cell.bytes) {
            Error::data(format!(
                "{place} may have a decimal mark or a thousands separator.\nSet `decimal` to \".\" or \",\"."
            ))
            .with_fault(Fault::UnclearDecimal)
        } else if Content::of(cell.bytes) == Content::Number {
            Error::data(format!(
                "{place} has another decimal mark than was expected.\nMend it, or set `decimal`."
            ))
        } else {
            Error::data(format!(
                "{place} is not a number.\nMend it, or leave the cell empty if it is missing. \
                 `id_columns` makes a column a label, `skip_lines` passes over a title, and `header_rows` takes in a further header."
            ))
        }
    }

    fn not_an_integer(&self, column: usize, cell: Cell) -> Error {
        Error::data(format!(
            "the key {} in column {:?} is text, and the keys above it are integers.\n\
             Mend it, or move this row to the top so that all the keys are read as text.",
            excerpt(cell.bytes),
            self.dialect.names[column]
        ))
    }
}

impl LabelColumn {
    fn push(&mut self, cell: Cell) -> Option<()> {
        match self {
            Self::Text(labels) if cell.bytes.is_empty() => labels.append_null(),
            Self::Integers(labels) if cell.bytes.is_empty() => labels.append_null(),
            Self::Text(labels) => labels.append_value(cell.text()),
            Self::Integers(labels) => labels.append_value(integer_key(cell.bytes)?),
        }
        Some(())
    }

    fn finish(self) -> ArrayRef {
        match self {
            Self::Text(mut labels) => Arc::new(labels.finish()),
            Self::Integers(mut labels) => Arc::new(labels.finish()),
        }
    }
}
