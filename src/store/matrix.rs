//! V as the engine reads it: one row after another, dense or sparse.

use std::ops::Range;

use super::dtype::Dtype;
use super::packing::{Word, unpack, with_word};
use super::region::Region;
use super::tiles::{self, TileBuffers};
use super::values::ValueBuffer;
use crate::error::{Error, Result};
use crate::runtime::Context;

/// A matrix is transposed, or has its empty features dropped, only if it has more features than this. With fewer, a
/// factor with a row for each feature is small enough to keep in RAM.
pub const MANY_FEATURES: usize = 1 << 16;

/// Whether a matrix has so many more features than samples that it is better stored transposed.
pub fn is_wide(samples: usize, features: usize) -> bool {
    features > MANY_FEATURES.max(samples.saturating_mul(2))
}

/// A matrix of prepared and validated values, which are finite and nonnegative, or NaN if masked.
#[derive(Clone)]
pub struct Matrix<'a> {
    pub rows: usize,
    pub columns: usize,
    pub dtype: Dtype,
    /// The stored values, row by row: every value if the matrix is dense, and the listed entries if it is sparse. If it
    /// is packed or tiled, these are the encoded rows or tiles, which hold the columns too.
    pub values: Region<'a>,
    pub sparse: Option<SparseIndex<'a>>,
    /// Whether the stored rows are the input's features. Otherwise they are its samples.
    pub is_transposed: bool,
}

/// The index of a sparse matrix, in compressed sparse row (CSR) form.
#[derive(Clone)]
pub struct SparseIndex<'a> {
    /// The index of each row's first entry, followed by the number of entries, as `u64`.
    pub offsets: Region<'a>,
    /// The column of each entry, as `u32`, rising strictly within a row.
    ///
    /// If the rows are packed or tiled, this region holds `u64` byte offsets into the matrix's `values` instead. For
    /// each row it says where the encoded row, or the row's tile, begins. The length of `values` comes last.
    pub columns: Region<'a>,
    pub form: RowForm,
    /// Whether the entries that are not listed are missing, and not zero. The listed entries may then include
    /// zeros.
    pub lists: bool,
}

/// How the rows of a sparse matrix are stored.
#[derive(Clone, Copy)]
pub enum RowForm {
    Plain,
    /// Each row is a short record, which `packing.rs` reads.
    Packed {
        entries: usize,
    },
    /// Each tile of rows is a record, which `tiles/` reads.
    Tiled {
        entries: usize,
        /// The CRC-32 of the entries' column indices, as [`RowForm::Plain`] would store them.
        columns_checksum: u32,
    },
}

/// A range of rows, with the values in their stored type.
pub struct Block<'a> {
    pub values: &'a [u8],
    /// For sparse rows: their offsets, which count from the matrix's first entry, and the column of each entry.
    pub sparse: Option<(&'a [u64], &'a [u32])>,
}

/// Reusable buffers for reading one [`Block`] at a time.
#[derive(Default)]
pub struct BlockBuffer {
    values: ValueBuffer,
    offsets: ValueBuffer,
    columns: ValueBuffer,
    records: ValueBuffer,
    starts: ValueBuffer,
    pub tiles: TileBuffers,
}

impl<'a> Matrix<'a> {
    /// The input's numbers of samples and features, whether or not the matrix is transposed.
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

    /// The bytes that the matrix holds in RAM and could move to scratch. A borrowed array does not count.
    pub fn resident(&self) -> usize {
        self.regions().map(Region::resident).sum()
    }

    /// The number of the matrix's bytes that are in files, and not in RAM.
    pub fn on_disk(&self) -> usize {
        self.regions().map(Region::on_disk).sum()
    }

    /// The number of stored values.
    pub fn entries(&self) -> usize {
        self.records().map_or(self.values.len() / self.dtype.size(), |(entries, _)| entries)
    }

    /// The number of entries, and the region that says where each row's encoded bytes begin in `values`. It is `None`
    /// unless the rows are packed or tiled.
    fn records(&self) -> Option<(usize, &Region<'a>)> {
        let index = self.sparse.as_ref()?;
        match index.form {
            RowForm::Plain => None,
            RowForm::Packed { entries } | RowForm::Tiled { entries, .. } => Some((entries, &index.columns)),
        }
    }

    /// Whether the rows are packed or tiled.
    pub fn is_compact(&self) -> bool {
        self.records().is_some()
    }

    pub fn is_tiled(&self) -> bool {
        self.sparse.as_ref().is_some_and(|index| matches!(index.form, RowForm::Tiled { .. }))
    }

    /// The extra bytes of buffers that a thread needs to decode tiles into rows. It is 0 if the matrix is not tiled.
    pub fn reading_bytes(&self) -> usize {
        if self.is_tiled() { tiles::reading_bytes(self.columns, self.dtype.size()) } else { 0 }
    }

    /// Whether this is a sparse matrix whose unlisted entries are missing values, and not zeros. See
    /// [`SparseIndex::lists`].
    pub fn lists(&self) -> bool {
        self.sparse.as_ref().is_some_and(|index| index.lists)
    }

    /// The byte ranges that `rows` take in `values` and in the sparse index's `columns`.
    pub fn extents(&self, rows: Range<usize>) -> Result<[Range<usize>; 2]> {
        if let Some((_, starts)) = self.records() {
            let end = if self.is_tiled() && !rows.is_empty() {
                self.tile_around(rows.end - 1)?.end
            } else {
                rows.end
            };
            return Ok([
                word(starts, rows.start)?..word(starts, end)?,
                scaled(&(rows.start..rows.end + 1), 8),
            ]);
        }
        let entries = self.offset(rows.start)?..self.offset(rows.end)?;
        Ok([scaled(&entries, self.dtype.size()), scaled(&entries, 4)])
    }

    /// The bytes of a range of the stored values. The range need not start or end at the edge of a row.
    pub fn values_at<'b>(&'b self, entries: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<&'b [u8]> {
        if !self.is_compact() {
            return self.values.read(scaled(&entries, self.dtype.size()), &mut buffer.values);
        }
        let rows = self.row_of(entries.start)?..self.row_of(entries.end - 1)? + 1;
        let first = self.offset(rows.start)?;
        let within = entries.start.wrapping_sub(first)..entries.end.wrapping_sub(first);
        self.block(rows, buffer)?.values.get(scaled(&within, self.dtype.size())).ok_or_else(damaged)
    }

    /// The row that holds the stored value at index `entry`.
    pub fn row_of(&self, entry: usize) -> Result<usize> {
        let mut low = 0;
        let mut high = self.rows;
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if self.offset(middle)? <= entry { &mut low } else { &mut high }) = middle;
        }
        Ok(low)
    }

    /// The number of values stored before `row`.
    pub fn offset(&self, row: usize) -> Result<usize> {
        let Some(index) = &self.sparse else { return Ok(row * self.columns) };
        word(&index.offsets, row)
    }

    pub fn block<'b>(&'b self, rows: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<Block<'b>> {
        let (entries, sparse) = match &self.sparse {
            None => (rows.start * self.columns..rows.end * self.columns, None),
            Some(index) => {
                // The kernels trust an index once it is checked, so it is copied out of any mapped file, which
                // could still change.
                let offsets =
                    index.offsets.read_steady(scaled(&(rows.start..rows.end + 1), 8), &mut buffer.offsets)?;
                let offsets: &[u64] = bytemuck::cast_slice(offsets);
                let entries = offsets[0] as usize..offsets[rows.len()] as usize;
                if !offsets.is_sorted() || entries.end > self.entries() {
                    return Err(damaged());
                }
                if self.is_tiled() {
                    return self.rows_of_tiles(rows, offsets, &mut buffer.tiles);
                }
                if self.is_compact() {
                    let starts = index
                        .columns
                        .read_steady(scaled(&(rows.start..rows.end + 1), 8), &mut buffer.starts)?;
                    let starts: &[u64] = bytemuck::cast_slice(starts);
                    let bytes = starts[0] as usize..starts[rows.len()] as usize;
                    if !starts.is_sorted() || bytes.end > self.values.len() || entries.len() > bytes.len() {
                        return Err(damaged());
                    }
                    let records = self.values.read(bytes, &mut buffer.records)?;
                    let columns = bytemuck::cast_slice_mut(buffer.columns.bytes(4 * entries.len()));
                    let values = buffer.values.bytes(entries.len() * self.dtype.size());
                    with_word!(self.dtype.size(), W => unpack_all::<W>(records, starts, offsets, columns, bytemuck::cast_slice_mut(values)))
                        .ok_or_else(damaged)?;
                    return Ok(Block { values, sparse: Some((offsets, columns)) });
                }
                let columns = index.columns.read_steady(scaled(&entries, 4), &mut buffer.columns)?;
                (entries, Some((offsets, bytemuck::cast_slice(columns))))
            }
        };
        let values = self.values.read(scaled(&entries, self.dtype.size()), &mut buffer.values)?;
        Ok(Block { values, sparse })
    }

    /// Asks the system to start reading `rows` from disk, up to `most` bytes of each region.
    pub fn read_ahead(&self, rows: Range<usize>, most: usize) {
        let regions = [&self.values].into_iter().chain(self.sparse.iter().map(|index| &index.columns));
        for (region, bytes) in regions.zip(self.extents(rows).unwrap_or_default()) {
            region.read_ahead(bytes.start..bytes.end.min(bytes.start + most));
        }
    }

    /// Moves the regions that are held in RAM to scratch. A borrowed array stays where it is.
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
    mut columns: &mut [u32],
    mut values: &mut [W],
) -> Option<()> {
    let mut dictionary = [W::zeroed(); 256];
    starts.windows(2).zip(offsets.windows(2)).try_for_each(|(bytes, entries)| {
        let [bytes, entries] = [bytes, entries].map(|ends| ..(ends[1] - ends[0]) as usize);
        unpack(
            records.split_off(bytes)?,
            columns.split_off_mut(entries)?,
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

pub(super) fn scaled(range: &Range<usize>, size: usize) -> Range<usize> {
    range.start.saturating_mul(size)..range.end.saturating_mul(size)
}
