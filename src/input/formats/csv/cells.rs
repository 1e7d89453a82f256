//! Splits a text table into rows and cells.
//!
//! The `csv` crate is not used, because it cannot split at runs of spaces, allow a space before a quote, or find a row
//! boundary at which to divide a file among threads.

use std::borrow::Cow;

use crate::input::reader::{line_bounds, text};

/// The byte that separates cells. A space stands for any run of spaces and tabs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(pub u8);

/// The content of one cell, without its surrounding spaces. If `quoted` is true, the enclosing quotes are removed too.
#[derive(Clone, Copy)]
pub struct Cell<'t> {
    pub bytes: &'t [u8],
    pub quoted: bool,
}

/// An iterator over the cells of one row.
pub struct Row<'t> {
    text: &'t [u8],
    delimiter: Delimiter,
    /// The offset in `text` of the next cell, or of the next row once this row has ended.
    pub at: usize,
    pub ended: bool,
    /// Whether the row was cut short at a stray opening quote. Such a quote is never closed, or is closed on a later
    /// line with more text after it in the cell.
    pub open_quote: bool,
}

impl<'t> Cell<'t> {
    pub fn text(self) -> Cow<'t, str> {
        let text = text::decode(self.bytes);
        if self.quoted && text.contains('"') { text.replace("\"\"", "\"").into() } else { text }
    }
}

impl Delimiter {
    pub const SPACES: Self = Self(b' ');

    pub fn row(self, text: &[u8], start: usize) -> Row<'_> {
        Row { text, delimiter: self, at: start, ended: false, open_quote: false }
    }

    #[inline]
    fn separates(self, byte: u8) -> bool {
        byte == self.0 || (self == Self::SPACES && byte == b'\t')
    }

    #[inline]
    fn pads(self, byte: u8) -> bool {
        byte == b' ' || (byte == b'\t' && self.0 != b'\t')
    }

    /// The offset just past the last complete row in `text`, or `None` if no row is complete. A line break inside
    /// quotes does not end a row.
    pub fn last_row_end(self, text: &[u8]) -> Option<usize> {
        let text = &text[..text::last_line_end(text)?];
        let mut whole_rows = None;
        let mut at = 0;
        while let Some(quote) = memchr::memchr(b'"', &text[at..]).map(|distance| at + distance) {
            whole_rows =
                memchr::memrchr2(b'\n', b'\r', &text[at..quote]).map(|end| at + end + 1).or(whole_rows);
            let before = text[..quote].iter().rfind(|&&byte| self.separates(byte) || !self.pads(byte));
            at = quote + 1;
            if before.is_none_or(|&byte| self.separates(byte) || matches!(byte, b'\n' | b'\r')) {
                let Some(closing) = closing_quote(text, at) else { return whole_rows };
                at = closing + 1;
            }
        }
        Some(text.len())
    }
}

fn closing_quote(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr(b'"', &text[at..])?;
        if text.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}

impl<'t> Row<'t> {
    /// The fast path for numbers. Takes the next cell if `parse` reads it from its first byte right up to a delimiter
    /// or a line break. Otherwise returns `None` and does not advance. `parse` reads a number from the start of some
    /// text, and returns its value and length.
    #[inline]
    pub fn number(&mut self, parse: impl Fn(&[u8]) -> Option<(f64, usize)>) -> Option<f64> {
        let (value, length) = parse(&self.text[self.at..])?;
        let end = self.at + length;
        let next = *self.text.get(end)?;
        (self.delimiter.separates(next) || matches!(next, b'\n' | b'\r')).then(|| {
            self.step_past(end);
            value
        })
    }

    #[inline]
    fn after_padding(&self, at: usize) -> usize {
        at + self.text[at..].iter().take_while(|&&byte| self.delimiter.pads(byte)).count()
    }

    fn cell_end(&self, at: usize) -> usize {
        let is_inside = |&&byte: &&u8| !self.delimiter.separates(byte) && !matches!(byte, b'\n' | b'\r');
        at + self.text[at..].iter().take_while(is_inside).count()
    }

    /// Moves past the delimiter or the line break that is at offset `end`.
    #[inline(always)]
    fn step_past(&mut self, end: usize) {
        let spaced = self.delimiter == Delimiter::SPACES;
        let end = if spaced { self.after_padding(end) } else { end };
        match self.text.get(end) {
            None | Some(b'\n' | b'\r') => {
                self.at = line_bounds(self.text, end).1;
                self.ended = true;
            }
            Some(_) => self.at = end + usize::from(!spaced),
        }
    }
}

impl<'t> Iterator for Row<'t> {
    type Item = Cell<'t>;

    fn next(&mut self) -> Option<Cell<'t>> {
        if self.ended {
            return None;
        }
        let text = self.text;
        let start = self.after_padding(self.at);
        let mut unquoted_from = start;
        if text.get(start) == Some(&b'"') {
            let closing = closing_quote(text, start + 1);
            let inside = &text[start + 1..closing.unwrap_or(text.len())];
            unquoted_from = closing.map_or(text.len(), |closing| closing + 1);
            let end = self.cell_end(unquoted_from);
            if closing.is_some() && text[unquoted_from..end].trim_ascii().is_empty() {
                self.step_past(end);
                return Some(Cell { bytes: inside.trim_ascii(), quoted: true });
            }
            // A cell such as `"big" data`, with text after its closing quote, is read as plain text. But if
            // the quote is never closed, or such a cell has a line break between its quotes, the opening
            // quote is probably a stray one. The row is then marked as faulty.
            if closing.is_none() || memchr::memchr2(b'\n', b'\r', inside).is_some() {
                self.at = line_bounds(text, start).1;
                self.ended = true;
                self.open_quote = true;
                return None;
            }
        }
        let end = self.cell_end(unquoted_from);
        self.step_past(end);
        Some(Cell { bytes: text[start..end].trim_ascii(), quoted: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cells(delimiter: u8, text: &str) -> Vec<String> {
        Delimiter(delimiter).row(text.as_bytes(), 0).map(|cell| cell.text().into()).collect()
    }

    #[test]
    fn quotes_hide_delimiters_and_line_breaks() {
        assert_eq!(cells(b',', "a, \"b,\n\"\"c\" ,5\" disk,\r\nnext"), ["a", "b,\n\"c", "5\" disk", ""]);
        assert_eq!(cells(b'\t', "\"big\" data\t\t1"), ["\"big\" data", "", "1"]);
        assert_eq!(cells(b' ', "  1 \t \"a b\"  2  \n3"), ["1", "a b", "2"]);
    }

    #[test]
    fn a_chunk_never_ends_inside_quotes() {
        let comma = Delimiter(b',');
        assert_eq!(comma.last_row_end(b"a,1\n\"b\nc\nd"), Some(4));
        assert_eq!(comma.last_row_end(b"5\" disk,1\nb,2\nc"), Some(14));
        assert_eq!(comma.last_row_end(b"\"a\nb\nc"), None);
    }
}
