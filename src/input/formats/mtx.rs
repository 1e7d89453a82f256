//! Reads Matrix Market files. They may have the coordinate or the array layout, and real, integer or pattern values. A
//! symmetric, skew-symmetric or Hermitian file stores one triangle, and the other is filled in.

use std::path::Path;

use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::{Chunk, Format, Header, Order, Sink, TextFile, error_at, excerpt, limits, text};
use crate::runtime::Context;

pub const FORMAT: Format =
    Format { read, signatures: &[b"%%MatrixMarket"], extensions: &["mtx", "mm"], has_columns: false };

pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let file = MatrixMarket::open(part, settings, context)?;
    if settings.samples.is_none() && part.lists.is_ok() {
        context.warn(format!(
            "{} is read with its rows as samples, and without the lists beside it. To read it as 10x data, with named cells as samples, set `--input-format 10x`.",
            path.display()
        ));
    }
    sink.begin(path, file.header(Samples::Rows))?;
    file.stream(context, sink)
}

/// A Matrix Market file whose banner and size line have been read, and whose entries have not.
pub struct MatrixMarket<'a> {
    source: TextFile,
    body: Body<'a>,
}

/// What the banner and the size line declare about the entries that follow them.
struct Body<'a> {
    path: &'a Path,
    kind: Kind,
    rows: usize,
    columns: usize,
    entries: u64,
}

#[derive(Clone, Copy)]
struct Kind {
    has_indices: bool,
    has_values: bool,
    /// If only one triangle is stored, the number that an entry is multiplied by to give its mirror image
    /// across the diagonal: 1 if symmetric, and -1 if skew-symmetric.
    mirror: Option<f64>,
}

#[derive(Default)]
struct Entries {
    rows: Vec<u64>,
    columns: Vec<u64>,
    values: Vec<f64>,
}

impl<'a> MatrixMarket<'a> {
    pub fn open(part: &'a Part, settings: &InputSettings, context: &Context) -> Result<Self> {
        let path = part.name();
        let mut source = TextFile::open(&part.bytes, settings, context)?;
        let ends_early = |what| Error::data(format!("{} ends before its {what}.", path.display()));

        source.skip_lines(context, |line| line.trim_ascii().is_empty())?;
        let (banner, line) = source.next_line()?.ok_or_else(|| ends_early("%%MatrixMarket banner"))?;
        let kind = Kind::parse(&banner).map_err(|message| error_at(path, line, message))?;

        source.skip_lines(context, |line| matches!(line.trim_ascii().first(), None | Some(b'%')))?;
        let (sizes, line) = source.next_line()?.ok_or_else(|| ends_early("size line"))?;
        let (rows, columns, entries) = kind.sizes(&sizes).map_err(|message| error_at(path, line, message))?;
        // Each number takes at least two bytes, a digit and a separator, which bounds how many entries the file can
        // hold.
        if entries.saturating_mul(2 * kind.tokens() as u64) > source.most_bytes() {
            let message = format!(
                "{entries} entries are declared, more than the file has room for.\n\
                 It is truncated, or this line is wrong."
            );
            return Err(error_at(path, line, message));
        }
        let (rows, columns) = limits::sparse_shape(path, rows, columns, entries)?;
        Ok(Self { source, body: Body { path, kind, rows, columns, entries } })
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.body.rows, self.body.columns)
    }

    pub fn header(&self, samples: Samples) -> Header {
        let Body { kind, rows, columns, entries, .. } = self.body;
        let entries = Some(if kind.mirror.is_some() { entries.saturating_mul(2) } else { entries });
        Header { entries, samples, ..Header::of_shape((rows, columns), None, Order::Any) }
    }

    pub fn stream(self, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let Self { mut source, body } = self;
        let mut found = 0;
        let mut next_cell = (body.kind.first_stored_row(0), 0);
        let mut sides_used = [false; 2];
        let consume = |mut entries: Entries| {
            found += entries.values.len() as u64;
            if found > body.entries {
                return Err(body.wrong_count("holds more"));
            }
            if !body.kind.has_indices {
                body.place_array_values(&mut entries, &mut next_cell);
            }
            if let Some(factor) = body.kind.mirror {
                body.check_one_triangle(&entries, &mut sides_used)?;
                entries.add_mirror_images(factor);
            }
            sink.entries(&entries.rows, &entries.columns, entries.values.as_slice().into())
        };
        text::parse_in_order(&mut source, context, text::last_line_end, |chunk| body.parse(chunk), consume)?;
        if found < body.entries {
            return Err(body.wrong_count(&format!("ends after {found}")));
        }
        Ok(())
    }
}

impl Kind {
    fn parse(banner: &[u8]) -> Result<Self, String> {
        let lowered = text::decode(banner).to_ascii_lowercase();
        let words: Vec<&str> =
            lowered.trim_start().trim_start_matches('%').split_whitespace().take(6).collect();
        let ["matrixmarket", object, layout, field, symmetry] = words[..] else {
            return Err(format!(
                "{} is not a Matrix Market banner.\n\
                 The file should start like \"%%MatrixMarket matrix coordinate real general\".",
                excerpt(banner)
            ));
        };
        let unknown =
            |word: &str, known| format!("the banner has {} where {known} belongs.", excerpt(word.as_bytes()));
        if object != "matrix" {
            return Err(unknown(object, "\"matrix\""));
        }
        let has_indices = match layout {
            "coordinate" => true,
            "array" => false,
            _ => return Err(unknown(layout, "\"coordinate\" or \"array\"")),
        };
        let has_values = match field {
            "real" | "double" | "integer" | "unsigned-integer" => true,
            "pattern" if has_indices => false,
            "complex" => {
                return Err("the values are complex, and NMF needs real ones.\nSave their magnitudes.".into());
            }
            _ => return Err(unknown(field, "\"real\", \"integer\" or, with coordinates, \"pattern\"")),
        };
        let mirror = match symmetry {
            "general" => None,
            "symmetric" | "hermitian" => Some(1.0),
            "skew-symmetric" => Some(-1.0),
            _ => return Err(unknown(symmetry, "\"general\", \"symmetric\" or \"skew-symmetric\"")),
        };
        Ok(Self { has_indices, has_values, mirror })
    }

    /// Parses the size line into the numbers of rows, columns and stored entries.
    fn sizes(self, line: &[u8]) -> Result<(u64, u64, u64), String> {
        let tokens = line.split(u8::is_ascii_whitespace).filter(|token| !token.is_empty());
        let numbers: Option<Vec<u64>> = tokens.take(4).map(whole_number).collect();
        let (rows, columns, entries) = match (numbers.as_deref(), self.has_indices) {
            (Some(&[rows, columns, entries]), true) => (rows, columns, entries),
            (Some(&[rows, columns]), false) if self.mirror.is_none() => {
                (rows, columns, rows.saturating_mul(columns))
            }
            (Some(&[rows, columns]), false) => {
                let side = rows.saturating_sub(self.first_stored_row(0));
                (rows, columns, side.saturating_mul(side + 1) / 2)
            }
            (_, true) => return Err(format!("expected \"rows columns entries\", found {}.", excerpt(line))),
            (_, false) => return Err(format!("expected \"rows columns\", found {}.", excerpt(line))),
        };
        if self.mirror.is_some() && rows != columns {
            return Err(format!("a symmetric matrix must be square, and this is {rows} × {columns}."));
        }
        Ok((rows, columns, entries))
    }

    fn tokens(self) -> usize {
        2 * usize::from(self.has_indices) + usize::from(self.has_values)
    }

    /// The first row that the array layout stores for `column`. A symmetric matrix stores only its lower triangle, and
    /// a skew-symmetric one also leaves out the diagonal.
    fn first_stored_row(self, column: u64) -> u64 {
        self.mirror.map_or(0, |factor| column + u64::from(factor < 0.0))
    }
}

impl Body<'_> {
    fn parse(&self, chunk: &Chunk) -> Result<Entries> {
        let text = chunk.text.as_slice();
        let mut entries = Entries::with_capacity(text.len() / 10);
        let mut start = 0;
        while start < text.len() {
            start = match self.parse_plain_line(text, start, &mut entries) {
                Some(next) => next,
                None => {
                    let (end, next) = text::line_bounds(text, start);
                    self.parse_line(&text[start..end], &mut entries)
                        .map_err(|message| error_at(self.path, chunk.line_at(start), message))?;
                    next
                }
            };
        }
        Ok(entries)
    }

    /// The fast path, which parses a valid "row column value" line that has single spaces. Returns the offset of the
    /// next line, or `None` if the line needs the general parser.
    #[inline]
    fn parse_plain_line(&self, text: &[u8], start: usize, entries: &mut Entries) -> Option<usize> {
        if self.kind.tokens() != 3 {
            return None;
        }
        let (row, at) = digits_before(b' ', text, start)?;
        let (column, at) = digits_before(b' ', text, at)?;
        let (value, next) = match digits_before(b'\n', text, at) {
            Some((count, next)) => (count as i64 as f64, next),
            None => {
                let (value, length) = fast_float2::parse_partial(&text[at..]).ok()?;
                matches!(text.get(at + length)?, b'\n' | b'\r').then_some((value, at + length + 1))?
            }
        };
        let row = row.wrapping_sub(1);
        let column = column.wrapping_sub(1);
        (row < self.rows as u64 && column < self.columns as u64).then(|| {
            entries.push(row, column, value);
            next
        })
    }

    fn parse_line(&self, line: &[u8], entries: &mut Entries) -> Result<(), String> {
        if matches!(line.trim_ascii_start().first(), None | Some(b'%')) {
            return Ok(());
        }
        let wrong_form = || {
            let form = ["value", "row column", "row column value"][self.kind.tokens() - 1];
            format!("expected \"{form}\", as the banner says, and found {}.", excerpt(line))
        };
        let mut tokens = line.split(u8::is_ascii_whitespace).filter(|token| !token.is_empty());
        let mut next = || tokens.next().ok_or_else(wrong_form);
        let mut row = 0;
        let mut column = 0;
        let mut value = 1.0;
        if self.kind.has_indices {
            row = index(next()?, "row", self.rows)?;
            column = index(next()?, "column", self.columns)?;
        }
        if self.kind.has_values {
            let token = next()?;
            value = number(token).ok_or_else(|| format!("the value {} is not a number.", excerpt(token)))?;
        }
        if tokens.next().is_some() {
            return Err(wrong_form());
        }
        entries.push(row, column, value);
        Ok(())
    }

    /// Fills in the row and column of each of `entries`. Matrix Market's array layout stores only values, down each
    /// column in turn. `(row, column)` is the position of the next value, and is advanced.
    fn place_array_values(&self, entries: &mut Entries, (row, column): &mut (u64, u64)) {
        for position in entries.rows.iter_mut().zip(&mut entries.columns) {
            *position.0 = *row;
            *position.1 = *column;
            *row += 1;
            if *row == self.rows as u64 {
                *column += 1;
                *row = self.kind.first_stored_row(*column);
            }
        }
    }

    /// Fails if a symmetric file has entries on both sides of the diagonal, since mirroring could then count an entry
    /// twice. `sides_used` records the sides seen so far.
    fn check_one_triangle(&self, entries: &Entries, sides_used: &mut [bool; 2]) -> Result<()> {
        for (row, column) in entries.rows.iter().zip(&entries.columns) {
            sides_used[usize::from(row < column)] |= row != column;
        }
        if *sides_used != [true; 2] {
            return Ok(());
        }
        Err(Error::data(format!(
            "{} is declared symmetric, and has entries on both sides of the diagonal.\n\
             Keep one triangle, or write \"general\" in the banner.",
            self.path.display()
        )))
    }

    fn wrong_count(&self, finding: &str) -> Error {
        Error::data(format!(
            "{} declares {} entries and {finding}.\nThe file is damaged, or its size line is wrong.",
            self.path.display(),
            self.entries
        ))
    }
}

impl Entries {
    fn with_capacity(count: usize) -> Self {
        Self {
            rows: Vec::with_capacity(count),
            columns: Vec::with_capacity(count),
            values: Vec::with_capacity(count),
        }
    }

    #[inline]
    fn push(&mut self, row: u64, column: u64, value: f64) {
        self.rows.push(row);
        self.columns.push(column);
        self.values.push(value);
    }

    fn add_mirror_images(&mut self, factor: f64) {
        for entry in 0..self.values.len() {
            if self.rows[entry] != self.columns[entry] {
                self.push(self.columns[entry], self.rows[entry], factor * self.values[entry]);
            }
        }
    }
}

/// Parses up to 18 digits at offset `start` that are followed by the byte `stop`. Returns their value and the offset
/// after `stop`.
#[inline]
fn digits_before(stop: u8, text: &[u8], start: usize) -> Option<(u64, usize)> {
    let mut sum = 0_u64;
    let mut at = start;
    while let digit @ 0..=9 = text.get(at)?.wrapping_sub(b'0') {
        sum = sum.wrapping_mul(10).wrapping_add(digit.into());
        at += 1;
    }
    (text[at] == stop && (1..=18).contains(&(at - start))).then_some((sum, at + 1))
}

/// Parses a value, and accepts the D that Fortran writes in place of E in an exponent.
fn number(token: &[u8]) -> Option<f64> {
    text::parse_number(token).or_else(|| text::decode(token).replace(['D', 'd'], "e").parse().ok())
}

/// Parses an index or a size, and accepts an exponent, because R writes 100000 as 1e+05.
fn whole_number(token: &[u8]) -> Option<u64> {
    text::parse_digits(token).or_else(|| {
        let value = text::parse_number(token)?;
        (value.fract() == 0.0 && (0.0..1e19).contains(&value)).then_some(value as u64)
    })
}

fn index(token: &[u8], axis: &str, size: usize) -> Result<u64, String> {
    match whole_number(token) {
        Some(0) => Err(format!("the {axis} is 0, and Matrix Market counts from 1.\nAdd 1 to every index.")),
        Some(index) if index <= size as u64 => Ok(index - 1),
        Some(index) => Err(format!("{axis} {index} is beyond the {size} that the size line declares.")),
        None => Err(format!("the {axis} {} is not a positive whole number.", excerpt(token))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::tests::recorder::Recorder;

    fn parse(banner: &str, body: &str) -> Result<Vec<Vec<f64>>> {
        let text = format!("%%MatrixMarket matrix {banner}\n% a comment\n\n{body}");
        Ok(Recorder::of_bytes(read, text, &InputSettings::default())?.rows())
    }

    #[test]
    fn each_kind_of_header_is_expanded() {
        let cases = [
            ("coordinate real general", "2 2 3\n2 1 1.5\r\n 1  2\t2D0\n\n2 1 1", [[0.0, 2.0], [2.5, 0.0]]),
            ("Coordinate INTEGER symmetric", "2 2 2\n1 1 4\n2 1 3\n", [[4.0, 3.0], [3.0, 0.0]]),
            ("coordinate pattern general", "2 2 1\n1e+00 2\n", [[0.0, 1.0], [0.0, 0.0]]),
            ("coordinate real skew-symmetric", "2 2 1\n2 1 3\n", [[0.0, -3.0], [3.0, 0.0]]),
            ("array real general", "2 2\n1\n2\n3\n4\n", [[1.0, 3.0], [2.0, 4.0]]),
            ("array real symmetric", "2 2\n1\n2\n3\n", [[1.0, 2.0], [2.0, 3.0]]),
            ("array real skew-symmetric", "2 2\n5\n", [[0.0, -5.0], [5.0, 0.0]]),
        ];
        for (banner, body, expected) in cases {
            assert_eq!(parse(banner, body).unwrap(), expected, "{banner}");
        }
    }

    #[test]
    fn faults_are_named() {
        let general = "coordinate real general";
        let cases = [
            ("coordinate complex general", "1 1 1\n1 1 1 0\n", "complex"),
            ("coordinate real symmetric", "2 3 1\n1 1 1\n", "must be square"),
            ("coordinate real symmetric", "2 2 2\n2 1 1\n1 2 1\n", "both sides of the diagonal"),
            (general, "2 2 1\n0 1 1\n", "line 5: the row is 0"),
            (general, "2 2 1\n1 3 1\n", "line 5: column 3 is beyond"),
            (general, "2 2 1\n1 1 1,5\n", "\"1,5\" is not a number"),
            (general, "2 2 1\n1 1 1 1\n", "expected \"row column value\""),
            (general, "2 2 2\n1 1 1\n", "declares 2 entries and ends after 1"),
            (general, "2 2 1\n1 1 1\n2 2 1\n", "holds more"),
            (general, "2 2 99999999999\n1 1 1\n", "more than the file has room for"),
            (general, "99999999999 2 1\n1 1 1\n", "the limit is"),
        ];
        for (banner, body, words) in cases {
            let message = parse(banner, body).unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }
}
