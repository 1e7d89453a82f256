//! Copies a sparse matrix into the tiled form.

use std::ops::Range;
use std::path::Path;

use rayon::prelude::*;

use super::writer::Written;
use crate::error::Result;
use crate::runtime::{Context, Use};
use crate::store::dtype::Dtype;
use crate::store::matrix::{BlockBuffer, Matrix, RowForm, SparseIndex};
use crate::store::spool::Spool;
use crate::store::tiles::{Encoder, TILE_ENTRIES, TILE_ROWS, TileShape, most_entries, suits_tiles};

/// How a matrix is to be tiled.
#[derive(Clone, Copy, Default)]
pub struct Tiling<'a> {
    /// The most bytes that the copy may take in RAM. A larger copy goes to disk.
    pub ram_limit: usize,
    /// The most bytes that the threads may hold while they work. One thread works however small this is.
    pub buffer_limit: usize,
    /// The block store that the tiles are written to if they go to disk. See [`Spool::with_home`].
    pub home: Option<&'a Path>,
    /// If given, the matrix must hold `U8` or `U16` counts, and the copy holds each count times its column's weight.
    /// The pair has the weights, and the float type of the products.
    pub weights: Option<(&'a [f64], Dtype)>,
}

impl Tiling<'_> {
    /// The default tiling, with the fractions of the memory budget that apply while an input is loaded.
    pub fn while_loading(context: &Context) -> Self {
        let budget = context.budget;
        Self {
            ram_limit: budget.share(Use::Matrix),
            buffer_limit: budget.share(Use::Transposing),
            ..Self::default()
        }
    }
}

#[derive(Default)]
struct Worker {
    block: BlockBuffer,
    encoder: Encoder,
}

/// A finished tile.
struct Encoded {
    rows: usize,
    record: Vec<u8>,
    /// The checksum of the tile's column indices, in the order of its rows.
    columns: crc32fast::Hasher,
}

impl Matrix<'_> {
    /// Whether this matrix is not tiled yet, and passes over it would be faster if it were.
    pub fn wants_tiles(&self) -> bool {
        self.sparse.is_some() && !self.is_tiled() && suits_tiles(self.entries(), self.rows, self.columns)
    }

    /// A tiled copy of this sparse matrix. Where the tiles are cut depends on the matrix alone.
    pub fn tiled(&self, tiling: Tiling<'_>, context: &Context) -> Result<Written> {
        let dtype = tiling.weights.map_or(self.dtype, |(_, float)| float);
        let entries = most_entries(self.columns);
        let each = Encoder::bytes(entries, self.columns, dtype.size()) + entries * (10 + dtype.size());
        let at_once = (tiling.buffer_limit / each).clamp(1, 2 * rayon::current_num_threads());
        let mut workers: Vec<Worker> = (0..at_once).map(|_| Worker::default()).collect();
        let index_bytes = 8 * (self.rows + 1);
        let mut records =
            Spool::new(tiling.ram_limit.saturating_sub(2 * index_bytes), context).with_home(tiling.home);
        let mut starts = Spool::new(tiling.ram_limit / 2, context);
        let mut columns = crc32fast::Hasher::new();
        let mut next = 0;
        while next < self.rows {
            context.advance("tiling", next as u64, self.rows as u64)?;
            let mut tiles = Vec::new();
            while tiles.len() < at_once && next < self.rows {
                tiles.push(self.tile_to_cut(next)?);
                next = tiles[tiles.len() - 1].end;
            }
            let encode = |(rows, worker): (Range<usize>, &mut Worker)| {
                let lines = self.lines(rows, &mut worker.block)?;
                let shape = TileShape {
                    rows: lines.count,
                    columns: self.columns,
                    entries: lines.values.count(),
                    dtype,
                };
                let mut columns = crc32fast::Hasher::new();
                columns.update(bytemuck::cast_slice(lines.index.unwrap_or_default().1));
                let record = worker.encoder.encode(lines, shape, tiling.weights.map(|(weights, _)| weights));
                Ok(Encoded { rows: lines.count, record, columns })
            };
            for tile in tiles.into_par_iter().zip(&mut workers).map(encode).collect::<Result<Vec<_>>>()? {
                starts.append(bytemuck::cast_slice(&vec![records.len() as u64; tile.rows]))?;
                records.append(&tile.record)?;
                columns.combine(&tile.columns);
            }
        }
        self.check()?;
        starts.append(&(records.len() as u64).to_ne_bytes())?;
        let mut offsets = Spool::new(tiling.ram_limit / 2, context);
        self.sparse
            .iter()
            .try_for_each(|index| index.offsets.for_each_piece(|bytes| offsets.append(bytes)))?;
        let form = RowForm::Tiled { entries: self.entries(), columns_checksum: columns.finalize() };
        let index =
            SparseIndex { offsets: offsets.finish()?, columns: starts.finish()?, form, lists: self.lists() };
        let (values, checksums) = records.finish_at_home()?;
        let Self { rows, columns, is_transposed, .. } = *self;
        Ok(Written {
            matrix: Matrix { rows, columns, dtype, values, sparse: Some(index), is_transposed },
            checksums,
        })
    }

    /// The rows of a new tile that begins at `first`. It takes as many rows as `TILE_ROWS` and `TILE_ENTRIES` allow,
    /// and at least one.
    fn tile_to_cut(&self, first: usize) -> Result<Range<usize>> {
        let limit = self.offset(first)? + TILE_ENTRIES;
        let end = self.rows.min(first + TILE_ROWS);
        Ok(first..if self.offset(end)? <= limit { end } else { self.row_of(limit)?.max(first + 1) })
    }
}
