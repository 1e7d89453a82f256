//! V as the engine reads it: one sample after another, dense or sparse.

use std::ops::Range;

use super::dtype::Dtype;
use super::packing::{Word, unpack, with_word};
use super::region::Region;
use super::values::ValueBuffer;
use crate::error::{Error, Result};
use crate::runtime::Context;

/// With no more features than this, what grows with them may as well be resident.
pub const MANY_FEATURES: usize = 1 << 16;

/// Whether a matrix of this shape is better transposed.
pub fn is_wide(samples: usize, features: usize) -> bool {
    features > MANY_FEATURES.max(samples.saturating_mul(2))
}

/// Prepared, validated values: finite and nonnegative, or NaN where a value is masked.
#[derive(Clone)]
pub struct Matrix<'a> {
    pub rows: usize,
    pub columns: usize,
    pub dtype: Dtype,
    /// Every value of each row in turn, or the entries that `sparse` places, or their packed records.
    pub values: Region<'a>,
    pub sparse: Option<SparseIndex<'a>>,
    /// The rows are the input's features, so that a pass streams the long side. Otherwise they are its samples.
    pub is_transposed: bool,
}

/// Compressed sparse rows.
#[derive(Clone)]
pub struct SparseIndex<'a> {
    /// `rows + 1` positions in `columns` and the values, as `u64`.
    pub offsets: Region<'a>,
    /// The column of each entry, as `u32`, rising strictly within a row. If the rows are packed, `rows + 1`
    /// positions of their records among the values instead, as `u64`.
    pub columns: Region<'a>,
    /// The number of entries, if the rows are packed.
    pub packed: Option<usize>,
    /// Only the entries exist, zeros among them. The rest of the matrix is missing.
    pub lists: bool,
}

/// A run of samples as it is stored.
pub struct Block<'a> {
    pub values: &'a [u8],
    /// Offsets, which count from the matrix's first entry, and features.
    pub sparse: Option<(&'a [u64], &'a [u32])>,
}

/// Buffers for one block.
#[derive(Default)]
pub struct BlockBuffer {
    values: ValueBuffer,
    offsets: ValueBuffer,
    features: ValueBuffer,
    records: ValueBuffer,
    starts: ValueBuffer,
}

impl<'a> Matrix<'a> {
    /// The input's samples and features, however it is held.
    pub fn shape(&self) -> (usize, usize) {
        if self.is_transposed { (self.columns, self.rows) } else { (self.rows, self.columns) }
    }

    pub fn regions(&self) -> impl Iterator<Item = &Region<'a>> {
        let index = self.sparse.iter().flat_map(|index| [&index.offsets, &index.columns]);
        index.chain([&self.values])
    }

    pub fn bytes(&self) -> usize {
        self.regions().map(Region::len).sum()
    }

    /// The bytes that are in RAM of our own, and could be moved to scratch.
    pub fn resident(&self) -> usize {
        self.regions().map(Region::resident).sum()
    }

    /// The bytes that are in files.
    pub fn on_disk(&self) -> usize {
        self.regions().map(Region::on_disk).sum()
    }

    /// The number of stored values.
    pub fn entries(&self) -> usize {
        self.packed().map_or(self.values.len() / self.dtype.size(), |(entries, _)| entries)
    }

    /// The number of entries and the records' positions, if the rows are packed.
    fn packed(&self) -> Option<(usize, &Region<'a>)> {
        self.sparse.as_ref().and_then(|index| Some((index.packed?, &index.columns)))
    }

    pub fn is_packed(&self) -> bool {
        self.packed().is_some()
    }

    /// See [`SparseIndex::lists`].
    pub fn lists(&self) -> bool {
        self.sparse.as_ref().is_some_and(|index| index.lists)
    }

    /// The bytes that some samples take in the values, and in a sparse index's `features`.
    pub fn extents(&self, samples: Range<usize>) -> Result<[Range<usize>; 2]> {
        if let Some((_, starts)) = self.packed() {
            return Ok([
                word(starts, samples.start)?..word(starts, samples.end)?,
                scaled(&(samples.start..samples.end + 1), 8),
            ]);
        }
        let entries = self.offset(samples.start)?..self.offset(samples.end)?;
        Ok([scaled(&entries, self.dtype.size()), scaled(&entries, 4)])
    }

    /// Some of the stored values, whichever samples they are in.
    pub fn values_at<'b>(&'b self, entries: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<&'b [u8]> {
        if !self.is_packed() {
            return self.values.read(scaled(&entries, self.dtype.size()), &mut buffer.values);
        }
        let samples = self.sample_of(entries.start)?..self.sample_of(entries.end - 1)? + 1;
        let first = self.offset(samples.start)?;
        let within = entries.start.wrapping_sub(first)..entries.end.wrapping_sub(first);
        self.block(samples, buffer)?.values.get(scaled(&within, self.dtype.size())).ok_or_else(damaged)
    }

    /// The sample that holds a stored value.
    pub fn sample_of(&self, entry: usize) -> Result<usize> {
        let (mut low, mut high) = (0, self.rows);
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if self.offset(middle)? <= entry { &mut low } else { &mut high }) = middle;
        }
        Ok(low)
    }

    /// The number of values stored before `sample`.
    pub fn offset(&self, sample: usize) -> Result<usize> {
        let Some(index) = &self.sparse else { return Ok(sample * self.columns) };
        word(&index.offsets, sample)
    }

    pub fn block<'b>(&'b self, samples: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<Block<'b>> {
        let (entries, sparse) = match &self.sparse {
            None => (samples.start * self.columns..samples.end * self.columns, None),
            Some(index) => {
                // The kernels trust an index once it is checked, so it must not be a file's live pages.
                let offsets = index
                    .offsets
                    .read_steady(scaled(&(samples.start..samples.end + 1), 8), &mut buffer.offsets)?;
                let offsets: &[u64] = bytemuck::cast_slice(offsets);
                let entries = offsets[0] as usize..offsets[samples.len()] as usize;
                if !offsets.is_sorted() || entries.end > self.entries() {
                    return Err(damaged());
                }
                if index.packed.is_some() {
                    let starts = index
                        .columns
                        .read_steady(scaled(&(samples.start..samples.end + 1), 8), &mut buffer.starts)?;
                    let starts: &[u64] = bytemuck::cast_slice(starts);
                    let bytes = starts[0] as usize..starts[samples.len()] as usize;
                    if !starts.is_sorted() || bytes.end > self.values.len() || entries.len() > bytes.len() {
                        return Err(damaged());
                    }
                    let records = self.values.read(bytes, &mut buffer.records)?;
                    let features = bytemuck::cast_slice_mut(buffer.features.bytes(4 * entries.len()));
                    let values = buffer.values.bytes(entries.len() * self.dtype.size());
                    with_word!(self.dtype.size(), W => unpack_all::<W>(records, starts, offsets, features, bytemuck::cast_slice_mut(values)))
                        .ok_or_else(damaged)?;
                    return Ok(Block { values, sparse: Some((offsets, features)) });
                }
                let features = index.columns.read_steady(scaled(&entries, 4), &mut buffer.features)?;
                (entries, Some((offsets, bytemuck::cast_slice(features))))
            }
        };
        let values = self.values.read(scaled(&entries, self.dtype.size()), &mut buffer.values)?;
        Ok(Block { values, sparse })
    }

    /// Asks the system to start reading some samples, or at least their first `most` bytes.
    pub fn read_ahead(&self, samples: Range<usize>, most: usize) {
        let regions = [&self.values].into_iter().chain(self.sparse.iter().map(|index| &index.columns));
        for (region, bytes) in regions.zip(self.extents(samples).unwrap_or_default()) {
            region.read_ahead(bytes.start..bytes.end.min(bytes.start + most));
        }
    }

    /// Moves what is in RAM of our own to scratch.
    pub fn spill(&mut self, context: &Context) -> Result<()> {
        let index = self.sparse.iter_mut().flat_map(|index| [&mut index.offsets, &mut index.columns]);
        index.chain([&mut self.values]).try_for_each(|region| region.spill(context))
    }

    /// Fails if a file behind the matrix has changed.
    pub fn check(&self) -> Result<()> {
        self.regions().try_for_each(Region::check)
    }
}

fn word(region: &Region<'_>, at: usize) -> Result<usize> {
    Ok(bytemuck::pod_read_unaligned::<u64>(region.read(at * 8..at * 8 + 8, &mut ValueBuffer::default())?)
        as usize)
}

fn unpack_all<W: Word>(
    mut records: &[u8],
    starts: &[u64],
    offsets: &[u64],
    mut features: &mut [u32],
    mut values: &mut [W],
) -> Option<()> {
    let mut dictionary = [W::zeroed(); 256];
    starts.windows(2).zip(offsets.windows(2)).try_for_each(|(bytes, entries)| {
        let [bytes, entries] = [bytes, entries].map(|ends| ..(ends[1] - ends[0]) as usize);
        unpack(
            records.split_off(bytes)?,
            features.split_off_mut(entries)?,
            values.split_off_mut(entries)?,
            &mut dictionary,
        )
    })
}

pub fn damaged() -> Error {
    Error::data(
        "the sparse index of the input changed while it was being read.\nRun again once nothing writes to it.",
    )
}

fn scaled(range: &Range<usize>, size: usize) -> Range<usize> {
    range.start.saturating_mul(size)..range.end.saturating_mul(size)
}
