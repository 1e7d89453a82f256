//! Finds which of a table's first rows is the header, and where the data begin.

use super::columns::{self, ColumnTally};
use super::number::{Content, Decimal};
use super::preview::{Outline, Preview};
use crate::error::{Error, Fault};
use crate::input::reader::{excerpt, names_an_index, text};

/// Words that often name a column of labels, and that are hardly ever a label themselves.
const LABEL_TITLES: [&str; 12] = [
    "name",
    "sample",
    "samples",
    "sample_id",
    "gene",
    "gene_id",
    "feature",
    "label",
    "index",
    "date",
    "country",
    "barcode",
];

/// The fewest numbers, other than years, that a row must have in strictly rising or falling order to look like column
/// headings, such as wavelengths.
const AXIS_LENGTH: usize = 8;

pub struct Top {
    pub header: Option<Outline>,
    /// The index, among the preview's rows, of the row after the header, or of the first row of data if there is no
    /// header. Further header rows may still begin there.
    pub first_data: usize,
}

/// The byte offset of a row that may be the header but cannot be accepted as one, and the error that says why. The row
/// could also be data, or it has the wrong number of cells. The error lacks the file and the line.
pub type Doubt = (usize, Error);

/// Finds the header and the first row of data. `stated` is whether the table has a header according to the
/// settings, or `None` if that must be guessed.
pub fn find(preview: &Preview, stated: Option<bool>) -> Result<Top, Doubt> {
    let rows = preview.rows.as_slice();
    let with_values = rows.iter().position(|row| preview.has_values(row));
    let first = with_values.unwrap_or(rows.len());
    if stated == Some(false) {
        let is_data = |row: &Outline| row.cells == preview.width && !preview.is_comment(row);
        return Ok(Top { header: None, first_data: rows[..first].iter().position(is_data).unwrap_or(first) });
    }
    let tallies = columns::tally(preview, &rows[first..]);
    let titles = || rows[..first].iter().enumerate().filter(|(_, row)| !preview.is_comment(row));
    // Several rows above the first values may be able to name the columns. The header is the one with the most text
    // cells. A tie goes to the earliest row, so that a row of units is not taken for the names.
    let fullest = titles().filter(|(_, row)| names_the_columns(preview, row, &tallies)).rev();
    if let Some((at, row)) = fullest.max_by_key(|(_, row)| row.texts) {
        return Ok(Top { header: Some(*row), first_data: at + 1 });
    }
    if let Some(row) = with_values.map(|at| &rows[at])
        && (stated == Some(true) || is_numeric_header(preview, row, &rows[first + 1..])?)
    {
        let commented =
            if stated.is_some() { commented_header(preview, &rows[..first], &tallies) } else { None };
        return Ok(Top {
            header: commented.or(Some(*row)),
            first_data: first + usize::from(commented.is_none()),
        });
    }
    if let Some((_, row)) =
        titles().next_back().filter(|(_, row)| row.texts > 1 && preview.delimiter.0 != b' ')
    {
        let message = format!(
            "this looks like a header of {} cells, and the rows below have {}.\n\
             Mend it, or set `skip_lines` to pass over it.",
            row.cells, preview.width
        );
        return Err((row.start, Error::data(message)));
    }
    Ok(Top { header: commented_header(preview, &rows[..first], &tallies), first_data: first })
}

/// Whether a row could be the header. It must have about the table's width, and at least half as many filled cells as
/// the table has numeric columns. Above numeric columns, a row of several cells with only the first filled is a title
/// instead.
fn names_the_columns(preview: &Preview, row: &Outline, tallies: &[ColumnTally]) -> bool {
    let fits = row.used <= preview.width && row.cells + 1 >= preview.width;
    let numeric = tallies.iter().filter(|tally| tally.numbers > 0 && tally.is_numeric()).count();
    let is_lone_title = row.used == 1 && row.cells > 1 && numeric > 0;
    fits && !is_lone_title && 2 * (row.texts + row.missing + row.numbers) >= numeric.max(1)
}

/// The header, if it is written as a comment, as NumPy and BIOM write it. `above` is the rows above the data, and only
/// the last of them is considered.
fn commented_header(preview: &Preview, above: &[Outline], tallies: &[ColumnTally]) -> Option<Outline> {
    let comment = above.last().filter(|row| preview.is_comment(row))?;
    let row = Outline::of(&preview.text[..comment.end], comment.start + 1, preview.delimiter);
    let is_whole = row.cells == preview.width && row.used == row.cells && row.texts > row.numbers;
    (is_whole && names_the_columns(preview, &row, tallies)).then_some(row)
}

/// Whether `row`, the first row that looks like data, is nevertheless a header, such as pandas' column names 0, 1, 2.
/// Returns a [`Doubt`] if it could be either.
fn is_numeric_header(preview: &Preview, row: &Outline, below: &[Outline]) -> Result<bool, Doubt> {
    if below.is_empty() {
        return Ok(false);
    }
    let Some(corner) = preview.cells(row).next() else { return Ok(false) };
    let tallies = columns::tally(preview, below);
    let has_row_names = tallies.first().is_some_and(|tally| !tally.is_numeric());
    if row.cells != preview.width {
        return Ok(row.cells + 1 == preview.width
            && has_row_names
            && Content::of(corner.bytes) == Content::Number);
    }
    let over_numbers =
        || preview.cells(row).zip(&tallies).filter(|(_, tally)| tally.numbers > 0 && tally.is_numeric());
    let words = || over_numbers().filter(|(cell, _)| Content::of(cell.bytes) == Content::Text);
    let doubt = |finding: String| {
        Err((
            row.start,
            Error::data(format!(
                "this may be a header or data, since {finding}.\nSet `header` to true or false."
            ))
            .with_fault(Fault::UnclearHeader),
        ))
    };

    let title = corner.text().to_lowercase();
    if title.is_empty() && tallies[0].filled > 0 && row.numbers + row.texts + 1 >= row.used {
        let is_index =
            has_row_names || tallies[0].integers == tallies[0].filled && is_count(&axis(preview, row));
        return if is_index { Ok(true) } else { doubt("its first cell is empty".into()) };
    }
    let is_title =
        !title.is_empty() && (names_an_index(0, &corner.text()) || LABEL_TITLES.contains(&&*title));
    let alone_in_quotes =
        row.numbers > 0 && over_numbers().all(|(cell, tally)| cell.quoted && tally.quoted == 0);
    if is_title || alone_in_quotes || words().count() >= row.numbers.max(2) {
        return Ok(true);
    }
    if let Some((word, _)) = words().next() {
        return doubt(format!("it has {} among numbers", excerpt(word.bytes)));
    }
    if row.starts_with_hash && !below[0].starts_with_hash && row.texts > 0 {
        return doubt("it alone starts with #".into());
    }

    let values = axis(preview, row);
    let next = axis(preview, &below[0]);
    let is_plain = over_numbers().all(|(cell, _)| text::parse_digits(cell.bytes).is_some());
    if is_plain && values.len() > 1 && values[0] == 0.0 && is_count(&values) {
        if over_numbers().all(|(_, tally)| tally.integers == 0) {
            return Ok(true);
        } else if values.len() > 2 {
            return doubt("it counts 0, 1, 2 as pandas names columns".into());
        }
    }
    if is_axis(&values) && !is_axis(&next) {
        return doubt("its numbers are in order, as years or wavelengths are".into());
    }
    Ok(false)
}

/// The numbers in a row, for testing whether they look like column headings, such as years or wavelengths. A number
/// whose decimal mark is ambiguous is read with a decimal point.
pub fn axis(preview: &Preview, row: &Outline) -> Vec<f64> {
    let read = |cell| Decimal::Unknown.parse(cell).or_else(|| Decimal::Point.parse(cell));
    preview.cells(row).filter_map(|cell| read(cell.bytes)).filter(|value| !value.is_nan()).collect()
}

fn is_count(values: &[f64]) -> bool {
    values.first().is_some_and(|&first| first == 0.0)
        && values.windows(2).all(|pair| pair[1] == pair[0] + 1.0)
}

/// Whether a row's numbers look like column headings, such as years or wavelengths. They must strictly rise
/// or fall. There must be at least two if they are years, and otherwise at least [`AXIS_LENGTH`].
pub fn is_axis(values: &[f64]) -> bool {
    let are_years = values.iter().all(|value| value.fract() == 0.0 && (1900.0..2100.0).contains(value));
    let in_order = values.is_sorted_by(|a, b| a < b) || values.is_sorted_by(|a, b| a > b);
    in_order && values.len() >= if are_years { 2 } else { AXIS_LENGTH }
}
