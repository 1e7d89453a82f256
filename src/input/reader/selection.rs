//! A sink that passes on the values of only some rows, or of only some columns.

use std::ops::Range;
use std::path::Path;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::arrays::{Elements, damaged};
use super::sink::{Axis, Header, Order, Sink, Values};
use crate::error::{Error, Result};
use crate::store::Subset;

/// A sink that forwards only the kept rows or columns to an inner sink. It accepts values alone: the caller
/// sends the header from [`Selection::narrow`], and the labels, straight to the inner sink.
pub struct Selection<'s> {
    /// A description of the input, for messages.
    place: String,
    whole: Header,
    axis: Axis,
    kept: &'s Subset,
    /// The number of whole rows or columns that have arrived.
    lines: usize,
    inner: &'s mut dyn Sink,
}

impl<'s> Selection<'s> {
    pub fn new(place: String, whole: Header, axis: Axis, kept: &'s Subset, inner: &'s mut dyn Sink) -> Self {
        Self { place, whole, axis, kept, lines: 0, inner }
    }

    /// The header with only the kept rows or columns, which the inner sink must be given. Its count of
    /// entries still includes the dropped ones, so it is only an upper bound.
    pub fn narrow(mut header: Header, axis: Axis, kept: &Subset) -> Header {
        match axis {
            Axis::Rows => header.rows = Some(kept.count()),
            Axis::Columns => header.columns = Some(kept.count()),
        }
        header
    }

    /// Whether whole lines are kept or dropped: the file sends whole rows and rows are selected, or it sends whole
    /// columns and columns are selected. Otherwise values are picked out of each line.
    fn drops_lines(&self) -> bool {
        (self.whole.order == Order::Rows) == (self.axis == Axis::Rows)
    }

    /// The position of row or column `index` among the kept ones, or `None` if it is not kept. It fails if `index` is
    /// outside the whole matrix.
    fn place_of(&self, index: u64) -> Result<Option<u64>> {
        if index >= self.kept.among as u64 {
            let finding = format!("it has the index {index} among {} {}", self.kept.among, self.axis);
            return Err(damaged(Path::new(&self.place), &finding));
        }
        Ok(self.kept.has(index as usize).then(|| self.kept.below(index as usize) as u64))
    }

    fn keeps_next_line(&mut self) -> Result<bool> {
        self.lines += 1;
        Ok(self.place_of(self.lines as u64 - 1)?.is_some())
    }
}

/// A copy of the values at `positions`, in the same number type.
fn picked(values: Values<'_>, positions: &[usize]) -> Elements {
    let size = values.dtype.size();
    let mut picked = Elements::zeroed(values.dtype, positions.len());
    for (out, position) in picked.bytes_mut().chunks_exact_mut(size).zip(positions) {
        out.copy_from_slice(&values.bytes[position * size..][..size]);
    }
    picked
}

fn not_values() -> Error {
    Error::system("a selection of features takes only values.")
}

impl Sink for Selection<'_> {
    fn begin(&mut self, _: &Path, _: Header) -> Result<()> {
        Err(not_values())
    }

    fn kept_lines(&self) -> Option<Range<usize>> {
        if self.drops_lines() { None } else { self.inner.kept_lines() }
    }

    fn skip_lines(&mut self, count: usize) -> Result<()> {
        self.inner.skip_lines(count)
    }

    fn dense(&mut self, values: Values<'_>) -> Result<()> {
        let length = if self.whole.order == Order::Rows { self.whole.columns } else { self.whole.rows };
        let length = length.unwrap_or(0).max(1);
        let mut positions = Vec::new();
        for start in (0..values.count()).step_by(length) {
            if !self.drops_lines() {
                positions.extend(self.kept.members().map(|place| start + place));
            } else if self.keeps_next_line()? {
                positions.extend(start..start + length);
            }
        }
        if positions.is_empty() { Ok(()) } else { self.inner.dense(picked(values, &positions).values()) }
    }

    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()> {
        let mut kept_offsets = vec![0];
        let mut kept_indices = Vec::new();
        let mut positions = Vec::new();
        for ends in offsets.windows(2) {
            if self.drops_lines() && !self.keeps_next_line()? {
                continue;
            }
            let entries = ends[0] as usize..ends[1] as usize;
            if entries.start > entries.end || entries.end > indices.len().min(values.count()) {
                return Err(damaged(
                    Path::new(&self.place),
                    "its sparse offsets do not rise, or pass its values",
                ));
            }
            for (position, &index) in entries.clone().zip(&indices[entries]) {
                if let Some(index) = if self.drops_lines() { Some(index) } else { self.place_of(index)? } {
                    kept_indices.push(index);
                    positions.push(position);
                }
            }
            kept_offsets.push(positions.len() as u64);
        }
        self.inner.compressed(&kept_offsets, &kept_indices, picked(values, &positions).values())
    }

    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()> {
        let (selected, others) = if self.axis == Axis::Rows { (rows, columns) } else { (columns, rows) };
        let mut places = Vec::new();
        let mut positions = Vec::new();
        for (position, &index) in selected.iter().enumerate() {
            if let Some(place) = self.place_of(index)? {
                places.push(place);
                positions.push(position);
            }
        }
        let others: Vec<u64> = positions.iter().map(|&position| others[position]).collect();
        let (rows, columns) = if self.axis == Axis::Rows { (&places, &others) } else { (&others, &places) };
        self.inner.entries(rows, columns, picked(values, &positions).values())
    }

    fn labels(&mut self, _: Axis, _: RecordBatch) -> Result<()> {
        Err(not_values())
    }

    fn column_names(&mut self, _: StringArray, _: Vec<(String, ArrayRef)>) -> Result<()> {
        Err(not_values())
    }

    fn remark(&mut self, words: String) {
        self.inner.remark(words);
    }
}
