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
    /// The number of whole rows or columns that have arrived or been skipped.
    pub lines: usize,
    /// Whether `join` matches the parts by feature name. Each part then adds samples, whether they are its rows or
    /// its columns.
    is_joined: bool,
    /// The numbers of rows and of columns needed to hold the entries so far.
    reach: (usize, usize),
    /// The number of values that have arrived in blocks.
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

    /// Converts (row, column) to (sample, feature). The same call converts back.
    pub fn orient<T>(&self, (first, second): (T, T)) -> (T, T) {
        if self.samples_are == Samples::Rows { (first, second) } else { (second, first) }
    }

    /// Converts (line, position in the line) to (row, column). The same call converts back.
    pub fn along<T>(&self, (first, second): (T, T)) -> (T, T) {
        if self.header.order == Order::Columns { (second, first) } else { (first, second) }
    }

    pub fn lines_are_samples(&self) -> bool {
        self.header.order != Order::Any && self.orient(self.along((true, false))).0
    }

    /// Whether each part adds features instead of samples. Parts are stacked by rows, so they add features if the
    /// `samples` setting makes the columns the samples. There are two exceptions, in which they add samples: the format
    /// keeps its samples in columns by default, or `join` matches the parts.
    pub fn parts_add_features(&self) -> bool {
        self.samples_are == Samples::Columns && self.header.samples == Samples::Rows && !self.is_joined
    }

    /// The numbers of samples and of features that the header declares, where it does.
    pub fn declared(&self) -> (Option<usize>, Option<usize>) {
        self.orient((self.header.rows, self.header.columns))
    }

    /// The numbers of samples and of features. They are final only when the whole part has been read.
    pub fn shape(&self) -> (usize, usize) {
        let reach = if self.header.order == Order::Any { self.reach } else { self.along((self.lines, 0)) };
        self.orient((self.header.rows.unwrap_or(reach.0), self.header.columns.unwrap_or(reach.1)))
    }

    /// The number of values in one whole row or column, whichever the file sends.
    pub fn line_length(&self) -> usize {
        self.along((self.header.rows, self.header.columns)).1.unwrap_or(0)
    }

    /// Records that `count` more lines have arrived, and returns their numbers. It fails if they exceed the declared
    /// shape.
    pub fn take_lines(&mut self, count: usize) -> Result<Range<usize>> {
        self.lines += count;
        match self.along((self.header.rows, self.header.columns)).0 {
            Some(declared) if self.lines > declared => {
                Err(self.damaged("it holds more than its shape declares"))
            }
            _ => Ok(self.lines - count..self.lines),
        }
    }

    /// Records that `values` dense values have arrived, and returns the numbers of the rows or columns that they make
    /// up. It fails if they do not make whole ones, or if they exceed the declared shape.
    pub fn take_dense(&mut self, values: usize) -> Result<Range<usize>> {
        if !values.is_multiple_of(self.line_length()) {
            return Err(self.damaged("its values do not make whole rows"));
        }
        self.take_lines(values.checked_div(self.line_length()).unwrap_or(0))
    }

    /// Records that a rectangular block of `values` values has arrived. A block may hold only a piece of each
    /// line, so the count of lines becomes the number of whole lines that all the blocks so far would fill.
    pub fn take_block(&mut self, values: usize) -> Result<()> {
        self.in_blocks += values;
        self.take_lines(self.in_blocks / self.line_length() - self.lines).map(drop)
    }

    /// Whether the header declares so many features that the matrix should be stored transposed.
    pub fn is_wide(&self) -> bool {
        matches!(self.declared(), (Some(samples @ 1..), Some(features)) if is_wide(samples, features))
    }

    /// Checks the offsets and indices of sparse lines, records their arrival, and returns the lines' numbers.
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
        let first = offsets[0] as usize;
        let length = self.line_length() as u64;
        let used = &indices[first..offsets[lines.len()] as usize];
        let Some(entry) = used.iter().position(|&index| index >= length) else { return Ok(lines) };
        let line = lines.start + offsets.partition_point(|&at| at <= (first + entry) as u64) - 1;
        Err(self.outside(self.along((line as u64, used[entry]))))
    }

    /// Checks that entries lie within the declared shape, and records how far they reach.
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

    /// Fails if the `samples` setting makes the columns the samples, which makes no sense for documents.
    pub fn require_documents_in_rows(&self) -> Result<()> {
        if self.samples_are == Samples::Rows {
            return Ok(());
        }
        Err(Error::settings("each document is a sample, so `samples` cannot be \"columns\".\nLeave it out."))
    }

    /// The error for an input of which only some parts hold documents.
    pub fn mixes_documents(&self) -> Error {
        Error::data(format!(
            "{} and the parts before it differ: some hold documents, and some numbers.\nSay which to read with `text_column` or `columns`.",
            self.path.display()
        ))
    }

    pub fn damaged(&self, why: &str) -> Error {
        Error::data(format!("{} is damaged: {why}.\nWrite the file again.", self.path.display()))
    }
}

/// The part that a sink's `begin` opened. It fails if no part is open.
pub fn current(part: &mut Option<Position>) -> Result<&mut Position> {
    part.as_mut().ok_or_else(|| Error::data("the input has values before its header."))
}

/// The error for an input that has no rows, if `no_rows` is true, or otherwise no columns.
pub fn no_values(path: &Path, no_rows: bool) -> Error {
    Error::data(format!(
        "{} has no {}, so there is nothing to factorise.",
        path.display(),
        if no_rows { "rows" } else { "columns" }
    ))
}
