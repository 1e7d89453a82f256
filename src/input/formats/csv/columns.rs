//! Counts the kinds of cell in each column of a table's first rows, in order to guess the column's role.

use super::number::{self, Content, Decimal};
use super::preview::{Outline, Preview};
use crate::input::reader::parse_digits;

#[derive(Clone, Copy, Default)]
pub struct ColumnTally {
    pub numbers: u32,
    pub texts: u32,
    /// The number of cells that are not empty.
    pub filled: u32,
    /// The number of cells that [`integer_key`] accepts as integers, so 7 counts and 007 does not.
    pub integers: u32,
    /// The number of cells that consist of sixteen or more digits.
    pub long_integers: u32,
    pub quoted: u32,
    /// The number of text cells that are a number with a unit, such as `12 kg`.
    measures: u32,
    /// The checksums of the first two different texts in the column. Numbers, empty cells and marks of missing values,
    /// such as NA, are not texts.
    words: [Option<u32>; 2],
    has_more_words: bool,
}

impl ColumnTally {
    /// Whether the column is taken to hold numbers. It is if it has at least as many numbers as text cells, or has some
    /// number and at most two different words, such as "ND". A stray word then causes an error, instead of silently
    /// making the column a label.
    pub fn is_numeric(&self) -> bool {
        self.numbers >= self.texts || (self.numbers > 0 && !self.has_more_words)
    }

    /// Whether a text column has so many numbers, with or without units, that the user may have meant it as a feature.
    pub fn is_mixed(&self) -> bool {
        !self.is_numeric() && 4 * (self.numbers + self.measures) > self.texts
    }

    fn add_word(&mut self, word: &[u8]) {
        self.texts += 1;
        self.measures += u32::from(number::has_unit(word));
        let checksum = Some(crc32fast::hash(word));
        match self.words.iter_mut().find(|known| known.is_none() || **known == checksum) {
            Some(known) => *known = checksum,
            None => self.has_more_words = true,
        }
    }
}

/// Tallies each column over `rows`. Comments are left out, and so are rows of the wrong length, whose cells may be in
/// the wrong columns.
pub fn tally(preview: &Preview, rows: &[Outline]) -> Vec<ColumnTally> {
    let mut tallies = vec![ColumnTally::default(); preview.width];
    for row in rows.iter().filter(|row| row.cells == preview.width && !preview.is_comment(row)) {
        for (tally, cell) in tallies.iter_mut().zip(preview.cells(row)) {
            tally.filled += u32::from(!cell.bytes.is_empty());
            tally.integers += u32::from(integer_key(cell.bytes).is_some());
            tally.long_integers +=
                u32::from(cell.bytes.len() >= 16 && cell.bytes.iter().all(u8::is_ascii_digit));
            tally.quoted += u32::from(cell.quoted);
            match Content::of(cell.bytes) {
                Content::Text if !number::is_decorated(cell.bytes) => tally.add_word(cell.bytes),
                Content::Text | Content::Number => tally.numbers += 1,
                Content::Empty | Content::Missing => {}
            }
        }
    }
    tallies
}

/// Guesses the table's decimal mark from the cells in `rows`, using only the columns for which `wanted` is true.
pub fn decimal_mark(preview: &Preview, rows: &[Outline], wanted: impl Fn(usize) -> bool) -> Decimal {
    let mut points = 0;
    let mut commas = 0;
    let mut largest_integer = 0;
    let mut has_doubtful_point = false;
    let mut has_doubtful_comma = false;
    let cells =
        rows.iter().filter(|row| !preview.is_comment(row)).flat_map(|row| preview.cells(row).enumerate());
    for (_, cell) in cells.filter(|(column, _)| wanted(*column)) {
        if let Some(integer) = parse_digits(cell.bytes) {
            largest_integer = largest_integer.max(integer);
            continue;
        }
        match Decimal::shown_by(cell.bytes) {
            Decimal::Point => points += 1,
            Decimal::Comma => commas += 1,
            _ if cell.bytes.contains(&b',') => has_doubtful_comma = true,
            _ => has_doubtful_point |= cell.bytes.contains(&b'.'),
        }
    }
    // The point in a cell such as 1.234 may separate thousands. Two things suggest so: a semicolon as the
    // delimiter, which is usual where the decimal mark is a comma; or plain integers that reach the hundreds
    // but never 1000, as if every larger one had been written with a point.
    let may_be_grouped = has_doubtful_point && (100..1000).contains(&largest_integer);
    let is_doubtful = has_doubtful_comma || preview.delimiter.0 == b';' || may_be_grouped;
    match (points, commas) {
        (0, 0) if is_doubtful => Decimal::Unknown,
        (0, 0) => Decimal::LikelyPoint,
        _ if commas > points => Decimal::Comma,
        _ => Decimal::Point,
    }
}

/// Parses a cell that is digits with an optional minus sign. Returns `None` for any other cell, for too many digits,
/// and for a form such as 007 or -0 that would change if the integer were written back.
pub fn integer_key(cell: &[u8]) -> Option<i64> {
    let (sign, digits) = cell.strip_prefix(b"-").map_or((1, cell), |digits| (-1, digits));
    let key = parse_digits(digits)?;
    let has_leading_zero = digits[0] == b'0' && cell != b"0";
    (!has_leading_zero).then(|| sign * key as i64)
}
