//! Sparse matrices that a file keeps as parallel arrays, as HDF5 and `.npz` files do.

use std::ops::Range;
use std::path::Path;

use super::limits;
use super::sink::{Header, Order, Sink, Values};
use crate::config::Samples;
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::Dtype;

/// The number of entries, or of offsets, that are read at a time.
pub const BATCH: usize = 1 << 17;

/// An owned buffer of numbers of one type, aligned for that type.
pub struct Elements {
    dtype: Dtype,
    count: usize,
    words: Vec<u64>,
}

impl Elements {
    pub fn zeroed(dtype: Dtype, count: usize) -> Self {
        Self { dtype, count, words: vec![0; (count * dtype.size()).div_ceil(8)] }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.words)[..self.count * self.dtype.size()]
    }

    pub fn values(&self) -> Values<'_> {
        Values {
            dtype: self.dtype,
            bytes: &bytemuck::cast_slice(&self.words)[..self.count * self.dtype.size()],
        }
    }

    /// The elements as nonnegative indices. `path` and `array` name their source in an error.
    pub fn indices(&self, path: &Path, array: &str) -> Result<Vec<u64>> {
        self.values().indices().map_err(|why| damaged(path, &format!("`{array}` {why}")))
    }
}

pub fn damaged(path: &Path, finding: &str) -> Error {
    Error::data(format!("{} is damaged: {finding}.\nSave or copy the file again.", path.display()))
}

/// The arrays `indptr`, `indices` and `data` of a CSR or CSC matrix, read in order a batch at a time. "Offsets" are the
/// elements of `indptr`.
pub trait CompressedArrays {
    /// The lengths of `indptr`, `indices` and `data`.
    fn lengths(&self) -> [u64; 3];
    fn dtype(&self) -> Dtype;
    fn next_offsets(&mut self, count: usize) -> Result<Elements>;
    fn rewind_offsets(&mut self) -> Result<()>;
    /// Reads the next `count` elements of `indices` and of `data`.
    fn next_entries(&mut self, count: usize) -> Result<(Elements, Elements)>;
    /// Moves the next read of `indices` and `data` to the start of `entries`. The caller promises to read no entries
    /// outside that range. Returns false if the arrays cannot seek.
    fn narrow(&mut self, _entries: Range<usize>) -> bool {
        false
    }
}

/// A one-dimensional array of numbers, any range of which can be read.
pub trait Numbers {
    fn len(&self) -> usize;
    fn numbers(&mut self, rows: Range<usize>) -> Result<Elements>;
    /// Tells the array that only these rows will be read, so that it can avoid fetching the others.
    fn narrow(&mut self, _rows: Range<usize>) {}
}

/// A CSR or CSC matrix stored as three [`Numbers`] arrays.
pub struct Group<A> {
    dtype: Dtype,
    /// The arrays `indptr`, `indices` and `data`, in that order.
    arrays: [A; 3],
    offsets_read: usize,
    entries_read: usize,
}

impl<A> Group<A> {
    pub fn new(dtype: Dtype, arrays: [A; 3]) -> Self {
        Self { dtype, arrays, offsets_read: 0, entries_read: 0 }
    }
}

impl<A: Numbers> CompressedArrays for Group<A> {
    fn lengths(&self) -> [u64; 3] {
        self.arrays.each_ref().map(|array| array.len() as u64)
    }

    fn dtype(&self) -> Dtype {
        self.dtype
    }

    fn next_offsets(&mut self, count: usize) -> Result<Elements> {
        self.offsets_read += count;
        self.arrays[0].numbers(self.offsets_read - count..self.offsets_read)
    }

    fn rewind_offsets(&mut self) -> Result<()> {
        self.offsets_read = 0;
        Ok(())
    }

    fn next_entries(&mut self, count: usize) -> Result<(Elements, Elements)> {
        let entries = self.entries_read..self.entries_read + count;
        self.entries_read = entries.end;
        Ok((self.arrays[1].numbers(entries.clone())?, self.arrays[2].numbers(entries)?))
    }

    fn narrow(&mut self, entries: Range<usize>) -> bool {
        self.arrays[1..].iter_mut().for_each(|array| array.narrow(entries.clone()));
        self.entries_read = entries.start;
        true
    }
}

/// A CSR or CSC matrix whose offsets have been checked. A line is a row of a CSR matrix, or a column of a CSC matrix.
pub struct Compressed<'a, A> {
    path: &'a Path,
    arrays: A,
    shape: (usize, usize),
    by_rows: bool,
    entries: u64,
    /// Whether lines are sent to the sink whole. If some line is too long for that, the entries are sent with their
    /// own coordinates.
    whole_lines: bool,
}

impl<'a, A: CompressedArrays> Compressed<'a, A> {
    pub fn open(
        path: &'a Path,
        mut arrays: A,
        shape: [u64; 2],
        by_rows: bool,
        context: &Context,
    ) -> Result<Self> {
        let [offsets, indices, values] = arrays.lengths();
        let (lines, axis) = if by_rows { (shape[0], "rows") } else { (shape[1], "columns") };
        if offsets.checked_sub(1) != Some(lines) {
            return Err(damaged(path, &format!("`indptr` has {offsets} elements for {lines} {axis}")));
        }
        if indices != values {
            return Err(damaged(path, &format!("`indices` has {indices} elements and `data` has {values}")));
        }
        let shape = limits::sparse_shape(path, shape[0], shape[1], values)?;

        if arrays.next_offsets(1)?.indices(path, "indptr")? != [0] {
            return Err(damaged(path, "`indptr` does not start at 0"));
        }
        let mut end = 0;
        let mut longest = 0;
        for count in batches(lines) {
            for offset in arrays.next_offsets(count)?.indices(path, "indptr")? {
                let falls = || damaged(path, &format!("`indptr` falls from {end} to {offset}"));
                longest = longest.max(offset.checked_sub(end).ok_or_else(falls)?);
                end = offset;
            }
            context.check_cancelled()?;
        }
        if end != values {
            return Err(damaged(path, &format!("`indptr` ends at {end} and `data` has {values} elements")));
        }
        arrays.rewind_offsets()?;
        // An entry being sent takes up to 24 bytes: its index as stored, its index widened, and its value.
        let whole_lines = longest <= (limits::largest_buffer(context) / 24) as u64;
        Ok(Self { path, arrays, shape, by_rows, entries: values, whole_lines })
    }

    pub fn header(&self, samples: Samples) -> Header {
        let order = match (self.whole_lines, self.by_rows) {
            (false, _) => Order::Any,
            (true, true) => Order::Rows,
            (true, false) => Order::Columns,
        };
        Header {
            samples,
            ..Header::of_shape(self.shape, Some(self.arrays.dtype()), order).with_entries(self.entries)
        }
    }

    pub fn stream(mut self, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let lines = if self.by_rows { self.shape.0 } else { self.shape.1 };
        let kept = sink.kept_lines().filter(|kept| kept.len() < lines && self.whole_lines);
        let narrowed = kept
            .map(|kept| Ok::<_, Error>((self.offset_of(kept.start)?..self.offset_of(kept.end)?, kept)))
            .transpose()?;
        let kept = narrowed
            .filter(|(entries, _)| self.arrays.narrow(entries.start as usize..entries.end as usize))
            .map_or(0..lines, |(_, kept)| kept);
        sink.skip_lines(kept.start)?;
        let mut line = kept.start as u64;
        let mut start = self.offset_of(kept.start)?;
        for count in batches(kept.len() as u64) {
            let ends = self.arrays.next_offsets(count)?.indices(self.path, "indptr")?;
            let mut ends = ends.as_slice();
            while !ends.is_empty() {
                let fitting = ends.partition_point(|&end| end - start <= BATCH as u64).max(1);
                let offsets: Vec<u64> =
                    [start].iter().chain(&ends[..fitting]).map(|end| end - start).collect();
                self.send(line, &offsets, sink)?;
                line += fitting as u64;
                start = ends[fitting - 1];
                ends = &ends[fitting..];
                report_progress(context, self.arrays.dtype(), start, self.entries)?;
            }
        }
        Ok(())
    }

    /// Reads `indptr[line]`, the position of that line's first entry. The next offset to be read is then
    /// `indptr[line + 1]`.
    fn offset_of(&mut self, line: usize) -> Result<u64> {
        self.arrays.rewind_offsets()?;
        batches(line as u64).try_for_each(|count| self.arrays.next_offsets(count).map(drop))?;
        Ok(self.arrays.next_offsets(1)?.indices(self.path, "indptr")?[0])
    }

    /// Reads the entries of the next lines and sends them to the sink. The first line has the number `first_line`.
    /// `offsets` starts at 0, and then gives the position at which each line's entries end.
    fn send(&mut self, first_line: u64, offsets: &[u64], sink: &mut dyn Sink) -> Result<()> {
        let total = offsets[offsets.len() - 1];
        if self.whole_lines {
            let (indices, values) = self.arrays.next_entries(total as usize)?;
            return sink.compressed(offsets, &indices.indices(self.path, "indices")?, values.values());
        }
        let mut lines = (first_line..)
            .zip(offsets.windows(2))
            .flat_map(|(line, bounds)| (bounds[0]..bounds[1]).map(move |_| line));
        for count in batches(total) {
            let (indices, values) = self.arrays.next_entries(count)?;
            let major: Vec<u64> = lines.by_ref().take(count).collect();
            let minor = indices.indices(self.path, "indices")?;
            let (rows, columns) = if self.by_rows { (&major, &minor) } else { (&minor, &major) };
            sink.entries(rows, columns, values.values())?;
        }
        Ok(())
    }
}

/// The sizes of the batches that `total` elements are read in.
pub fn batches(total: u64) -> impl Iterator<Item = usize> {
    (0..total).step_by(BATCH).map(move |start| (total - start).min(BATCH as u64) as usize)
}

pub fn report_progress(context: &Context, dtype: Dtype, done: u64, total: u64) -> Result<()> {
    let size = dtype.size() as u64;
    context.advance("decoding", done.saturating_mul(size), total.saturating_mul(size))
}
