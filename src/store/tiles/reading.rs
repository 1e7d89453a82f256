//! Finds and reads the tiles of a tiled matrix.

use std::ops::Range;

use super::buffers::{Held, TileBuffers};
use super::decode::ColumnBlock;
use super::index::TILE_ROWS;
use super::shape::{TileShape, most_entries};
use crate::error::Result;
use crate::store::matrix::{Block, Matrix, SparseIndex, damaged, scaled};
use crate::store::values::ValueBuffer;

impl Matrix<'_> {
    fn tile_index(&self) -> &SparseIndex<'_> {
        self.sparse.as_ref().expect("a tiled matrix is sparse")
    }

    /// The rows of the stored tile that contains `row`. All the rows of a tile have the same record offset in the
    /// index, which is how they are found.
    pub fn tile_around(&self, row: usize) -> Result<Range<usize>> {
        let near = (row + 1).saturating_sub(TILE_ROWS)..self.rows.min(row + TILE_ROWS);
        let buffer = &mut ValueBuffer::default();
        let starts: &[u64] = bytemuck::cast_slice(self.tile_index().columns.read(scaled(&near, 8), buffer)?);
        let (before, after) = starts.split_at(row - near.start);
        let is_same = |start: &&u64| **start == after[0];
        let rows = row - before.iter().rev().take_while(is_same).count()
            ..row + after.iter().take_while(is_same).count();
        if rows.len() > TILE_ROWS { Err(damaged()) } else { Ok(rows) }
    }

    /// Reads the record of the stored tile that has these `rows`. It is copied out of any mapped file, so that it
    /// cannot change once it is checked.
    fn record<'b>(
        &'b self,
        rows: Range<usize>,
        buffer: &'b mut ValueBuffer,
    ) -> Result<(&'b [u8], TileShape)> {
        let [bytes, _] = self.extents(rows.clone())?;
        let entries = self.offset(rows.end)?.wrapping_sub(self.offset(rows.start)?);
        if entries > most_entries(self.columns) || bytes.start > bytes.end || bytes.end > self.values.len() {
            return Err(damaged());
        }
        let shape = TileShape { rows: rows.len(), columns: self.columns, entries, dtype: self.dtype };
        Ok((self.values.read_steady(bytes, buffer)?, shape))
    }

    /// Reads the stored tile whose rows are exactly `rows`, with its entries grouped by column.
    pub fn column_block<'b>(
        &'b self,
        rows: Range<usize>,
        buffers: &'b mut TileBuffers,
    ) -> Result<ColumnBlock<'b>> {
        let (record, shape) = self.record(rows, &mut buffers.record)?;
        buffers.by_column.read(record, shape).ok_or_else(damaged)
    }

    /// Decodes the tile that contains `row` into `buffers.by_row`, unless it is there already. Returns the tile's range
    /// of rows and its range of entries in the whole matrix.
    fn hold(&self, row: usize, buffers: &mut TileBuffers) -> Result<(Range<usize>, Range<usize>)> {
        let region = self.values.identity();
        if let Some(held) =
            buffers.held.as_ref().filter(|held| held.region == region && held.rows.contains(&row))
        {
            return Ok((held.rows.clone(), held.entries.clone()));
        }
        buffers.held = None;
        let rows = self.tile_around(row)?;
        let (record, shape) = self.record(rows.clone(), &mut buffers.record)?;
        let offsets = self
            .tile_index()
            .offsets
            .read_steady(scaled(&(rows.start..rows.end + 1), 8), &mut buffers.words)?;
        let offsets: &[u64] = bytemuck::cast_slice(offsets);
        let block = buffers.by_column.read(record, shape).filter(|_| offsets.is_sorted());
        block.and_then(|block| buffers.by_row.fill(block, shape, offsets)).ok_or_else(damaged)?;
        let entries = offsets[0] as usize..offsets[rows.len()] as usize;
        buffers.held = Some(Held { region, rows: rows.clone(), entries: entries.clone() });
        Ok((rows, entries))
    }

    /// Reads any range of rows of a tiled matrix. `offsets` has the index of each row's first entry, followed by the
    /// end of the last row. The caller must have checked that the offsets never decrease.
    pub(in crate::store) fn rows_of_tiles<'b>(
        &self,
        rows: Range<usize>,
        offsets: &'b [u64],
        buffers: &'b mut TileBuffers,
    ) -> Result<Block<'b>> {
        let wanted = offsets[0] as usize..offsets[rows.len()] as usize;
        let size = self.dtype.size();
        buffers.joined.0.clear();
        let mut next = rows.start;
        while next < rows.end {
            let (tile, entries) = self.hold(next, buffers)?;
            let end = wanted.end.min(entries.end);
            let start = (offsets[next - rows.start] as usize).clamp(entries.start, entries.end).min(end);
            let within = start.checked_sub(entries.start).ok_or_else(damaged)?..end - entries.start;
            if within.len() == wanted.len() {
                let (columns, values) = buffers.by_row.entries(within, self.dtype);
                return Ok(Block { values, sparse: Some((offsets, columns)) });
            }
            let (columns, values) = buffers.by_row.entries(within, self.dtype);
            let (all_columns, all_values) = &mut buffers.joined;
            let place = all_columns.len() * size..(all_columns.len() + columns.len()) * size;
            all_values.bytes(wanted.len() * size).get_mut(place).ok_or_else(damaged)?.copy_from_slice(values);
            all_columns.extend_from_slice(columns);
            next = tile.end;
        }
        let (columns, values) = &mut buffers.joined;
        let block = Block { values: values.bytes(wanted.len() * size), sparse: Some((offsets, columns)) };
        if columns.len() == wanted.len() { Ok(block) } else { Err(damaged()) }
    }
}
