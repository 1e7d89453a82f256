//! Counts the cells in the first rows of a table, and finds the delimiter from those counts.

use std::collections::BTreeMap;

use super::cells::{Delimiter, Row};
use super::number::Content;
use crate::input::reader::identifiers::is_counter;
use crate::input::reader::line_bounds;

const MOST_ROWS: usize = 2000;

/// The delimiters that are tried. A tie goes to the earlier one, because the later ones are more likely to occur inside
/// a cell.
const DELIMITERS: [u8; 5] = *b"\t;,| ";

/// The non-blank rows at the top of a file, split with one candidate delimiter.
pub struct Preview<'t> {
    pub text: &'t [u8],
    pub delimiter: Delimiter,
    pub rows: Vec<Outline>,
    /// The commonest number of cells in a row. The rows that count are those that hold numbers and do not start with
    /// `#`. If there are none, all rows with numbers count, and failing that, all rows.
    pub width: usize,
    /// The commonest number of numeric cells in a row, among the same rows that decide `width`.
    numbers: usize,
}

/// A row's byte range in the text, and how many cells of each kind the row has.
#[derive(Clone, Copy, Default)]
pub struct Outline {
    pub start: usize,
    pub end: usize,
    pub cells: usize,
    /// The number of cells up to and including the last one that is not empty.
    pub used: usize,
    pub numbers: usize,
    pub texts: usize,
    pub missing: usize,
    /// The number of cells such as `5;2`, which hold several numbers and so suggest that the delimiter is wrong.
    fused: usize,
    pub starts_with_hash: bool,
}

impl<'t> Preview<'t> {
    /// Previews `text` with the delimiter that scores best, or with `usual` if no delimiter splits the rows. A numeric
    /// cell raises the score, and a cell such as `5;2`, which looks like several numbers, lowers it.
    pub fn detect(text: &'t [u8], usual: Delimiter) -> Self {
        let mut best: Option<Self> = None;
        for delimiter in DELIMITERS.map(Delimiter) {
            let occurs = |byte| memchr::memchr(byte, text).is_some();
            // The space is not tried as a delimiter once another delimiter fits well. It would split a label such as
            // "Sample 1" into a word and a number, and those extra numbers could give it the best score.
            let is_decided = delimiter == Delimiter::SPACES && best.as_ref().is_some_and(Self::is_clean);
            if is_decided || !occurs(delimiter.0) {
                continue;
            }
            let preview = Self::new(text, delimiter);
            if preview.width > 1 && best.as_ref().is_none_or(|best| preview.score() > best.score()) {
                best = Some(preview);
            }
        }
        best.unwrap_or_else(|| Self::new(text, usual))
    }

    pub fn new(text: &'t [u8], delimiter: Delimiter) -> Self {
        let mut rows = Vec::new();
        let mut start = 0;
        while start < text.len() && rows.len() < MOST_ROWS {
            let outline = Outline::of(text, start, delimiter);
            rows.extend((outline.used > 0).then_some(outline));
            start = outline.end;
        }
        let commonest = |measure: fn(&Outline) -> usize| {
            let voters: [fn(&Outline) -> bool; 3] =
                [|row| row.numbers > 0 && !row.starts_with_hash, |row| row.numbers > 0, |_| true];
            let winner = voters.into_iter().find_map(|counts| {
                let mut votes = BTreeMap::<usize, usize>::new();
                rows.iter()
                    .filter(|row| counts(row))
                    .for_each(|row| *votes.entry(measure(row)).or_default() += 1);
                votes.into_iter().max_by_key(|&(_, count)| count)
            });
            winner.map_or(0, |(value, _)| value)
        };
        let width = commonest(|row| row.cells);
        let numbers = commonest(|row| row.numbers);
        Self { text, delimiter, width, numbers, rows }
    }

    pub fn cells(&self, row: &Outline) -> Row<'t> {
        self.delimiter.row(&self.text[..row.end], row.start)
    }

    /// Whether a row is a comment, which must start with `#`. A label may start with `#` too, so such a row is data if
    /// it has the table's width and enough numbers among its words. In a table delimited by spaces, a row that starts
    /// with `#` and a space is always a comment.
    pub fn is_comment(&self, row: &Outline) -> bool {
        let is_wordy = if self.text[row.start..].starts_with(b"# ") {
            self.delimiter == Delimiter::SPACES || row.numbers < row.texts
        } else {
            row.numbers < row.texts.min(self.numbers.max(1))
        };
        row.starts_with_hash && (is_wordy || row.cells != self.width)
    }

    /// Whether a row is one of htseq-count's or STAR's totals of unassigned reads.
    pub fn is_counter(&self, row: &Outline) -> bool {
        self.cells(row).next().is_some_and(|cell| is_counter(cell.bytes))
    }

    /// Whether a row could be data, even if it has the wrong number of cells. Such a row must not be skipped
    /// as if it were a title above the table.
    pub fn has_values(&self, row: &Outline) -> bool {
        let is_like_the_rest = row.cells == self.width && row.numbers > 0;
        !self.is_comment(row) && (is_like_the_rest || row.numbers + row.missing > row.texts)
    }

    fn counted(&self) -> impl Iterator<Item = &Outline> {
        self.rows.iter().filter(|row| row.cells > 1 && !self.is_comment(row))
    }

    fn score(&self) -> isize {
        self.counted().map(|row| row.numbers as isize - row.fused as isize).sum()
    }

    fn is_clean(&self) -> bool {
        let split = self.counted().filter(|row| row.numbers > 0 && row.fused == 0).count();
        2 * split >= self.rows.iter().filter(|row| !row.starts_with_hash).count()
    }
}

impl Outline {
    pub fn of(text: &[u8], start: usize, delimiter: Delimiter) -> Self {
        let starts_with_hash = text.get(start) == Some(&b'#');
        // A row that starts with `#` is cut at its line break, so that a quote in a comment cannot swallow the next
        // lines.
        let text = if starts_with_hash { &text[..line_bounds(text, start).1] } else { text };
        let mut outline = Self { start, starts_with_hash, ..Self::default() };
        let mut row = delimiter.row(text, start);
        for cell in row.by_ref() {
            outline.cells += 1;
            match Content::of(cell.bytes) {
                Content::Empty => continue,
                Content::Missing => outline.missing += 1,
                Content::Number => outline.numbers += 1,
                Content::Text => {
                    outline.texts += 1;
                    outline.fused += usize::from(!cell.quoted && is_fused(cell.bytes));
                }
            }
            outline.used = outline.cells;
        }
        if row.open_quote {
            // A row with an unclosed quote is counted as having more numbers than texts, so that it looks like data.
            // The parser then reaches it and reports the quote.
            outline.numbers = outline.texts + 1;
            outline.used = outline.used.max(1);
            outline.cells = outline.cells.max(1);
        }
        Self { end: row.at, ..outline }
    }
}

fn is_fused(cell: &[u8]) -> bool {
    let in_number = |byte: &u8| byte.is_ascii_digit() || b".eE+-".contains(byte);
    cell.iter().any(|byte| DELIMITERS.contains(byte))
        && cell.iter().all(|byte| in_number(byte) || DELIMITERS.contains(byte))
}
