//! Finds further header rows below the first, such as units, wavelengths, or the levels of pandas' multi-level columns.

use std::collections::HashSet;

use super::columns;
use super::header::{axis, is_axis};
use super::number::Content;
use super::preview::{Outline, Preview};
use crate::input::reader::identifiers::names_an_identifier;
use crate::input::reader::roles::names_an_index;

/// Words that suggest that a row is a further header, if one of them is the first word of the row's first cell.
const TITLES: [&str; 18] = [
    "unit",
    "units",
    "wavelength",
    "wavelengths",
    "wavenumber",
    "wavenumbers",
    "nm",
    "cm-1",
    "m/z",
    "mz",
    "ppm",
    "frequency",
    "class",
    "label",
    "group",
    "condition",
    "type",
    "composite",
];

/// Words that stand in for a failed measurement. They do not count as evidence that their row is a header.
const FAULTS: [&str; 11] = ["nd", "n.d.", "n.d", "bdl", "lod", "loq", "-", "--", "?", "err", "error"];

#[derive(Default)]
pub struct Subheaders {
    /// The number of further header rows.
    pub count: usize,
    /// Whether the further header rows are followed by the row in which pandas writes only the names of the
    /// index columns.
    pub has_index_row: bool,
    /// Whether the first row that is read as data might be one more header row.
    pub is_doubtful: bool,
}

enum Verdict {
    Header,
    /// The row may be a level of pandas' multi-level columns. It is a header only if pandas' row of index names
    /// follows.
    Level {
        is_doubtful: bool,
    },
    IndexRow,
    Data,
}

pub fn find(preview: &Preview, header: &Outline, rows: &[Outline]) -> Subheaders {
    let mut found = Subheaders::default();
    for (at, row) in rows.iter().enumerate().take(rows.len().saturating_sub(1).min(6)) {
        match judge(preview, header, row, &rows[at + 1..]) {
            Verdict::Header if found.count == at => found.count += 1,
            Verdict::Level { is_doubtful } if found.count == at => found.is_doubtful = is_doubtful,
            Verdict::IndexRow if at > 0 => {
                return Subheaders { count: at, has_index_row: true, is_doubtful: false };
            }
            Verdict::Header | Verdict::Level { .. } => {}
            Verdict::IndexRow | Verdict::Data => break,
        }
    }
    found
}

fn judge(preview: &Preview, header: &Outline, row: &Outline, below: &[Outline]) -> Verdict {
    let cells: Vec<_> = preview.cells(row).collect();
    let corner = match cells.first() {
        Some(cell) if row.cells == preview.width => cell.text().to_lowercase(),
        _ => return Verdict::Data,
    };
    let is_titled = TITLES.contains(&corner.split([' ', '_']).next().unwrap_or_default())
        || corner.starts_with(['[', '(']);
    let values = axis(preview, row);
    let stands_out = is_axis(&values) && !is_axis(&axis(preview, &below[0]));
    if row.numbers > 0 && !corner.is_empty() && !is_titled && !stands_out {
        // pandas writes multi-level column names as one row for each level, and the top row repeats its
        // names. So if the header has repeats, this row may be a lower level.
        let mut names = HashSet::new();
        let repeats = !preview.cells(header).all(|cell| names.insert(cell.bytes));
        return if repeats { Verdict::Level { is_doubtful: false } } else { Verdict::Data };
    }
    // The rows directly below may be headers too, so the tally starts at the first row below that has numbers, if there
    // is one.
    let plain = below.iter().position(|row| row.numbers > 0).unwrap_or(0);
    let tallies = columns::tally(preview, &below[plain..]);
    let title = preview.cells(header).next().map(|cell| cell.text()).unwrap_or_default();
    let has_names = !tallies[0].is_numeric()
        || header.cells < preview.width
        || names_an_index(0, &title)
        || names_an_identifier(0, &title);
    let is_named_below = has_names
        && below
            .iter()
            .rev()
            .take(3)
            .all(|row| preview.cells(row).next().is_some_and(|cell| !cell.bytes.is_empty()));
    let over_numbers = cells
        .iter()
        .zip(&tallies)
        .skip(usize::from(has_names))
        .filter(|(_, tally)| tally.numbers > 0 && tally.is_numeric());
    let contents: Vec<_> = over_numbers.map(|(cell, _)| (Content::of(cell.bytes), cell)).collect();
    let is_fault = |text: &str| FAULTS.contains(&text) || text.starts_with(['<', '>', '#']);
    let words = contents
        .iter()
        .filter(|(content, cell)| {
            *content == Content::Text
                && !is_fault(&cell.text().to_lowercase())
                && !super::number::is_decorated(cell.bytes)
        })
        .count();
    let is_marked = is_named_below && (corner.is_empty() || is_titled);
    let in_order =
        values.len() > 2 && (values.is_sorted_by(|a, b| a < b) || values.is_sorted_by(|a, b| a > b));
    if contents.iter().all(|(content, _)| *content == Content::Empty) {
        if has_names && !contents.is_empty() && row.numbers == 0 { Verdict::IndexRow } else { Verdict::Data }
    } else if row.numbers == 0 && words > 0 {
        let is_header = is_marked || (!has_names && 2 * words >= contents.len());
        if is_header { Verdict::Header } else { Verdict::Level { is_doubtful: false } }
    } else if is_marked && in_order && values.len() == contents.len() {
        Verdict::Header
    } else if row.numbers > 0 && (is_marked || stands_out) {
        Verdict::Level { is_doubtful: true }
    } else {
        Verdict::Data
    }
}
