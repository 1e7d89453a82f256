//! Takes the measure of the first rows of a table, and finds their delimiter.

use std::collections::BTreeMap;

use super::cells::{Delimiter, Row};
use super::number::Content;
use crate::input::reader::identifiers::is_counter;
use crate::input::reader::line_bounds;

const MOST_ROWS: usize = 2000;

/// In order of precedence: a cell is more likely to contain the later ones.
const DELIMITERS: [u8; 5] = *b"\t;,| ";

/// The rows at the top of a file that are not blank, as one delimiter splits them.
pub struct Preview<'t> {
    pub text: &'t [u8],
    pub delimiter: Delimiter,
    pub rows: Vec<Outline>,
    /// The commonest number of cells, among rows with numbers where there are any.
    pub width: usize,
    /// The commonest count of numbers in those rows.
    numbers: usize,
}

/// Where a row is, and how many cells of each kind it has.
#[derive(Clone, Copy, Default)]
pub struct Outline {
    pub start: usize,
    pub end: usize,
    pub cells: usize,
    /// The cells up to the last that is not empty.
    pub used: usize,
    pub numbers: usize,
    pub texts: usize,
    pub missing: usize,
    /// Cells such as `5;2`, which suggest the wrong delimiter.
    fused: usize,
    pub starts_with_hash: bool,
}

impl<'t> Preview<'t> {
    /// With the delimiter that yields the most numbers; `usual` if none splits the rows.
    pub fn detect(text: &'t [u8], usual: Delimiter) -> Self {
        let mut best: Option<Self> = None;
        for delimiter in DELIMITERS.map(Delimiter) {
            let occurs = |byte| memchr::memchr(byte, text).is_some();
            // Labels such as "Sample 1" would give spaces an unfair share of numbers.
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
        let (mut rows, mut start) = (Vec::new(), 0);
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
        let (width, numbers) = (commonest(|row| row.cells), commonest(|row| row.numbers));
        Self { text, delimiter, width, numbers, rows }
    }

    pub fn cells(&self, row: &Outline) -> Row<'t> {
        self.delimiter.row(&self.text[..row.end], row.start)
    }

    /// A label may start with # too, so a row that is otherwise like the rest is no comment.
    pub fn is_comment(&self, row: &Outline) -> bool {
        let is_wordy = if self.text[row.start..].starts_with(b"# ") {
            self.delimiter == Delimiter::SPACES || row.numbers < row.texts
        } else {
            row.numbers < row.texts.min(self.numbers.max(1))
        };
        row.starts_with_hash && (is_wordy || row.cells != self.width)
    }

    pub fn is_counter(&self, row: &Outline) -> bool {
        self.cells(row).next().is_some_and(|cell| is_counter(cell.bytes))
    }

    /// Whether a row could be data, even ragged data, and so must not be skipped as a title.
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
        // A quote in a comment opens nothing.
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
            // It counts as data, so that the reader reaches it and reports it.
            (outline.numbers, outline.used) = (outline.texts + 1, outline.used.max(1));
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
