//! One part of an input as it is being read: its layout, and how far the reader has come.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::config::{InputSettings, Join, Samples};
use crate::error::{Error, Result};
use crate::input::reader::{Header, Order};
use crate::store::is_wide;

pub struct Position {
    pub path: PathBuf,
    pub header: Header,
    pub samples_are: Samples,
    /// The whole rows or columns that have come, or were skipped.
    pub lines: usize,
    /// Parts are matched by their features' names, so each adds samples whichever way they lie.
    is_joined: bool,
    /// The rows and the columns that entries have reached.
    reach: (usize, usize),
    /// The values that have come in blocks.
    in_blocks: usize,
}

impl Position {
    pub fn new(path: &Path, header: Header, settings: &InputSettings) -> Self {
        let samples_are = settings.samples.unwrap_or(header.samples);
        Self {
            path: path.into(),
            header,
            samples_are,
            lines: 0,
            is_joined: settings.join != Join::Same,
            reach: (0, 0),
            in_blocks: 0,
        }
    }

    /// Turns a row and a column into a sample and a feature, or back.
    pub fn orient<T>(&self, (first, second): (T, T)) -> (T, T) {
        if self.samples_are == Samples::Rows { (first, second) } else { (second, first) }
    }

    /// Turns a line and a place in it into a row and a column, or back.
    pub fn along<T>(&self, (first, second): (T, T)) -> (T, T) {
        if self.header.order == Order::Columns { (second, first) } else { (first, second) }
    }

    pub fn lines_are_samples(&self) -> bool {
        self.header.order != Order::Any && self.orient(self.along((true, false))).0
    }

    /// Parts add rows. Those are features unless the format itself keeps its samples in columns.
    pub fn parts_add_features(&self) -> bool {
        self.samples_are == Samples::Columns && self.header.samples == Samples::Rows && !self.is_joined
    }

    /// The samples and the features that the header declares.
    pub fn declared(&self) -> (Option<usize>, Option<usize>) {
        self.orient((self.header.rows, self.header.columns))
    }

    /// The samples and the features, once all is read.
    pub fn shape(&self) -> (usize, usize) {
        let reach = if self.header.order == Order::Any { self.reach } else { self.along((self.lines, 0)) };
        self.orient((self.header.rows.unwrap_or(reach.0), self.header.columns.unwrap_or(reach.1)))
    }

    /// The length of a whole line.
    pub fn line_length(&self) -> usize {
        self.along((self.header.rows, self.header.columns)).1.unwrap_or(0)
    }

    /// Counts `count` more lines, and gives their numbers.
    pub fn take_lines(&mut self, count: usize) -> Result<Range<usize>> {
        self.lines += count;
        match self.along((self.header.rows, self.header.columns)).0 {
            Some(declared) if self.lines > declared => {
                Err(self.damaged("it holds more than its shape declares"))
            }
            _ => Ok(self.lines - count..self.lines),
        }
    }

    /// Counts the lines in `values` dense values.
    pub fn take_dense(&mut self, values: usize) -> Result<Range<usize>> {
        if !values.is_multiple_of(self.line_length()) {
            return Err(self.damaged("its values do not make whole rows"));
        }
        self.take_lines(values.checked_div(self.line_length()).unwrap_or(0))
    }

    /// Counts the lines that a block of `values` completes.
    pub fn take_block(&mut self, values: usize) -> Result<()> {
        self.in_blocks += values;
        self.take_lines(self.in_blocks / self.line_length() - self.lines).map(drop)
    }

    /// Whether it declares a shape that is better transposed.
    pub fn is_wide(&self) -> bool {
        matches!(self.declared(), (Some(samples @ 1..), Some(features)) if is_wide(samples, features))
    }

    /// Checks the index of compressed lines, and counts them.
    pub fn take_compressed(
        &mut self,
        offsets: &[u64],
        indices: &[u64],
        values: usize,
    ) -> Result<Range<usize>> {
        if !offsets.is_sorted() || offsets.last().is_none_or(|&end| end > values.min(indices.len()) as u64) {
            return Err(self.damaged("its sparse offsets do not rise, or pass the number of values"));
        }
        let lines = self.take_lines(offsets.len() - 1)?;
        let (first, length) = (offsets[0] as usize, self.line_length() as u64);
        let used = &indices[first..offsets[lines.len()] as usize];
        let Some(entry) = used.iter().position(|&index| index >= length) else { return Ok(lines) };
        let line = lines.start + offsets.partition_point(|&at| at <= (first + entry) as u64) - 1;
        Err(self.outside(self.along((line as u64, used[entry]))))
    }

    /// Checks the positions of entries.
    pub fn take_entries(&mut self, rows: &[u64], columns: &[u64], values: usize) -> Result<()> {
        if rows.len() != values || columns.len() != values {
            return Err(self.damaged("it has more indices than values, or fewer"));
        }
        let reach =
            |indices: &[u64]| indices.iter().max().map_or(0, |&last| (last as usize).saturating_add(1));
        self.reach = (self.reach.0.max(reach(rows)), self.reach.1.max(reach(columns)));
        let [height, width] =
            [self.header.rows, self.header.columns].map(|side| side.unwrap_or(usize::MAX) as u64);
        let outside = rows.iter().zip(columns).find(|&(&row, &column)| row >= height || column >= width);
        outside.map_or(Ok(()), |(&row, &column)| Err(self.outside((row, column))))
    }

    fn outside(&self, (row, column): (u64, u64)) -> Error {
        let (rows, columns) = self.orient(self.shape());
        self.damaged(&format!(
            "it has an entry at row {row}, column {column}, outside its {rows} × {columns} shape"
        ))
    }

    pub fn damaged(&self, why: &str) -> Error {
        Error::data(format!("{} is damaged: {why}.\nWrite the file again.", self.path.display()))
    }
}

/// Where a sink keeps the part that `begin` opened.
pub fn current(part: &mut Option<Position>) -> Result<&mut Position> {
    part.as_mut().ok_or_else(|| Error::data("the input has values before its header."))
}

/// The error for an input that has no rows, or else no columns.
pub fn no_values(path: &Path, no_rows: bool) -> Error {
    Error::data(format!(
        "{} has no {}, so there is nothing to factorise.",
        path.display(),
        if no_rows { "rows" } else { "columns" }
    ))
}
