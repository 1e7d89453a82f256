//! V as the engine reads it: one sample after another, dense or sparse.

use std::ops::Range;

use super::dtype::Dtype;
use super::region::Region;
use super::values::ValueBuffer;
use crate::error::{Error, Result};
use crate::runtime::Context;

/// Prepared, validated values: finite and nonnegative, or NaN where a value is masked.
#[derive(Clone)]
pub struct Matrix<'a> {
    pub samples: usize,
    pub features: usize,
    pub dtype: Dtype,
    /// Every value of each sample in turn, or the entries that `sparse` places.
    pub values: Region<'a>,
    pub sparse: Option<SparseIndex<'a>>,
}

/// Compressed sparse rows.
#[derive(Clone)]
pub struct SparseIndex<'a> {
    /// `samples + 1` positions in `features` and the values, as `u64`.
    pub offsets: Region<'a>,
    /// The feature of each entry, as `u32`, rising strictly within a sample.
    pub features: Region<'a>,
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
}

impl<'a> Matrix<'a> {
    pub fn regions(&self) -> impl Iterator<Item = &Region<'a>> {
        let index = self.sparse.iter().flat_map(|index| [&index.offsets, &index.features]);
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
        self.values.len() / self.dtype.size()
    }

    /// The number of values stored before `sample`.
    pub fn offset(&self, sample: usize) -> Result<usize> {
        let Some(index) = &self.sparse else { return Ok(sample * self.features) };
        let mut buffer = ValueBuffer::default();
        let bytes = index.offsets.read(sample * 8..sample * 8 + 8, &mut buffer)?;
        Ok(bytemuck::pod_read_unaligned::<u64>(bytes) as usize)
    }

    pub fn block<'b>(&'b self, samples: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<Block<'b>> {
        let (entries, sparse) = match &self.sparse {
            None => (samples.start * self.features..samples.end * self.features, None),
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
                let features = index.features.read_steady(scaled(&entries, 4), &mut buffer.features)?;
                (entries, Some((offsets, bytemuck::cast_slice(features))))
            }
        };
        let values = self.values.read(scaled(&entries, self.dtype.size()), &mut buffer.values)?;
        Ok(Block { values, sparse })
    }

    /// Asks the system to start reading the stored values in `entries`.
    pub fn read_ahead(&self, entries: Range<usize>) {
        self.values.read_ahead(scaled(&entries, self.dtype.size()));
        if let Some(index) = &self.sparse {
            index.features.read_ahead(scaled(&entries, 4));
        }
    }

    /// Moves what is in RAM of our own to scratch.
    pub fn spill(&mut self, context: &Context) -> Result<()> {
        let index = self.sparse.iter_mut().flat_map(|index| [&mut index.offsets, &mut index.features]);
        index.chain([&mut self.values]).try_for_each(|region| region.spill(context))
    }

    /// Fails if a file behind the matrix has changed.
    pub fn check(&self) -> Result<()> {
        self.regions().try_for_each(Region::check)
    }
}

pub fn damaged() -> Error {
    Error::data(
        "the sparse index of the input changed while it was being read.\nRun again once nothing writes to it.",
    )
}

fn scaled(range: &Range<usize>, size: usize) -> Range<usize> {
    range.start * size..range.end * size
}
