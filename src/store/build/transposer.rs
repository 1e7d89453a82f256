//! Transposes dense columns into rows, using scratch files if they exceed RAM.
//!
//! Columns arrive as rectangular pieces, each a [`Tile`], in any order and from any thread. A piece is
//! converted to the narrowest type that holds it, and is transposed at once. A range of rows can then be
//! assembled with one read from each piece that it crosses.

use std::ops::Range;
use std::sync::Mutex;

use bytemuck::Pod;
use fearless_simd::prelude::*;
use fearless_simd::{Level, Simd, dispatch, u8x16};
use rayon::prelude::*;

use crate::error::Result;
use crate::runtime::{Context, Use, locked, unpoisoned};
use crate::store::dtype::{Dtype, with_element};
use crate::store::matrix::Matrix;
use crate::store::region::Region;
use crate::store::spool::Spool;
use crate::store::tally::Tally;
use crate::store::values::{HUGE_PAGE, Lines, ValueBuffer, Values, steps};

struct Tile {
    rows: Range<usize>,
    columns: Range<usize>,
    dtype: Dtype,
    slab: usize,
    start: usize,
}

pub struct Transposer<'c> {
    context: &'c Context<'c>,
    /// The rectangular pieces of the matrix that have arrived, in groups by their first row. Each group
    /// covers `slab_rows` rows and is freed once it has been read, so that the finished rows can reuse its
    /// memory.
    slabs: Vec<Mutex<(Spool<'c>, Vec<Tile>)>>,
    slab_rows: usize,
}

/// Buffers in which one thread converts and transposes a piece of the matrix.
#[derive(Default)]
pub struct TileBuffer {
    narrowed: ValueBuffer,
    transposed: ValueBuffer,
}

impl<'c> Transposer<'c> {
    pub fn new(context: &'c Context<'c>) -> Self {
        Self::of_shape(0, 0, context)
    }

    /// A transposer for a matrix whose height and width are known in advance.
    pub fn of_shape(height: usize, width: usize, context: &'c Context<'c>) -> Self {
        let count = (height.saturating_mul(width) >> 23).clamp(1, 8);
        let limit = (context.budget.share(Use::Transposing) / count).saturating_sub(if count > 1 {
            HUGE_PAGE
        } else {
            0
        });
        let slabs = (0..count).map(|_| Mutex::new((Spool::new(limit, context), Vec::new()))).collect();
        Self { context, slabs, slab_rows: height.div_ceil(count).max(1) }
    }

    /// Adds a rectangle of the matrix, given as equally long pieces of neighbouring columns. Its top left corner is at
    /// `first_row` and `first_column`. Negative values and NaN are kept as they are.
    pub fn push(
        &self,
        first_row: usize,
        first_column: usize,
        columns: &[Values<'_>],
        buffer: &mut TileBuffer,
    ) -> Result<()> {
        let Some(height) = columns.first().map(|column| column.count()).filter(|&height| height > 0) else {
            return Ok(());
        };
        let mut dtype = Dtype::U8;
        for &column in columns {
            // Scanning a column finds the narrowest type that holds its values. That type is never wider than
            // `exact_float` of the column's type, so the scan is skipped if `dtype` is already that wide.
            if dtype.size() < exact_float(column.dtype).size() {
                dtype = widest([dtype, narrowest(column)].into_iter());
            }
        }
        let len = height * dtype.size();
        let others = columns.iter().filter(|column| column.dtype != dtype).count();
        let mut outs = buffer.narrowed.bytes(others * len).chunks_mut(len);
        let narrowed =
            columns.iter().map(|column| match (column.dtype != dtype).then(|| outs.next()).flatten() {
                Some(out) => {
                    column.convert_into(dtype, out);
                    &*out
                }
                None => column.bytes,
            });
        let transposed = buffer.transposed.bytes(columns.len() * len);
        transpose(&narrowed.collect::<Vec<_>>(), dtype, transposed);
        self.add(first_row..first_row + height, first_column..first_column + columns.len(), dtype, transposed)
    }

    /// Adds a rectangle of the matrix that is already laid out by rows, and so needs no transposing.
    pub fn push_rows(&self, first_row: usize, first_column: usize, rows: Lines<'_>) -> Result<()> {
        if rows.values.bytes.is_empty() {
            return Ok(());
        }
        let dtype = narrowest(rows.values);
        let mut buffer = ValueBuffer::default();
        let bytes = buffer.bytes(rows.values.count() * dtype.size());
        rows.values.convert_into(dtype, bytes);
        self.add(first_row..first_row + rows.count, first_column..first_column + rows.start(1), dtype, bytes)
    }

    fn add(&self, rows: Range<usize>, columns: Range<usize>, dtype: Dtype, bytes: &[u8]) -> Result<()> {
        let slab = (rows.start / self.slab_rows).min(self.slabs.len() - 1);
        let (spool, tiles) = &mut *locked(&self.slabs[slab]);
        spool.append(&[0; 8][..spool.len().next_multiple_of(8) - spool.len()])?;
        tiles.push(Tile { rows, columns, dtype, slab, start: spool.len() });
        spool.append(bytes)
    }

    /// Gives `take` the rows of the whole matrix that has been pushed, a few megabytes at a time.
    pub fn finish(self, take: &mut dyn FnMut(Lines<'_>) -> Result<()>) -> Result<()> {
        let (spools, tiles): (Vec<_>, Vec<_>) =
            self.slabs.into_iter().map(|slab| unpoisoned(slab.into_inner())).unzip();
        let regions = spools.into_iter().map(Spool::finish).collect::<Result<Vec<_>>>()?;
        rows_of(regions, tiles.into_iter().flatten().collect(), self.context, take)
    }

    /// Calls `take` with the rows of a dense matrix's transpose, a batch at a time.
    pub fn transpose_matrix(
        matrix: &Matrix<'_>,
        context: &'c Context<'c>,
        take: &mut dyn FnMut(Lines<'_>) -> Result<()>,
    ) -> Result<()> {
        /// The shortest read, in bytes, for which it pays to gather the columns straight from the matrix's
        /// rows. With shorter reads, copying the matrix through scratch is faster.
        const SHORTEST_READ: usize = 1 << 10;
        let Matrix { rows: height, columns: width, dtype, .. } = *matrix;
        if height * SHORTEST_READ * rayon::current_num_threads() <= panel_bytes(true, context) {
            let tile = |line: usize| Tile {
                rows: 0..width,
                columns: line..line + 1,
                dtype,
                slab: 0,
                start: line * width * dtype.size(),
            };
            return rows_of(vec![matrix.values.clone()], (0..height).map(tile).collect(), context, take);
        }
        let transposer = Self::new(context);
        let band = width.min(1 << 12);
        let mut buffers = Vec::new();
        let mut tile = TileBuffer::default();
        for lines in steps(0..height, (1 << 18) / band) {
            buffers.resize_with(lines.len(), ValueBuffer::default);
            for places in steps(0..width, band) {
                context.check_cancelled()?;
                let columns = lines.clone().zip(&mut buffers).map(|(line, buffer)| {
                    let [start, end] =
                        [places.start, places.end].map(|at| (line * width + at) * dtype.size());
                    Ok(Values { dtype, bytes: matrix.values.read(start..end, buffer)? })
                });
                transposer.push(
                    places.start,
                    lines.start,
                    &columns.collect::<Result<Vec<_>>>()?,
                    &mut tile,
                )?;
            }
        }
        transposer.finish(take)
    }
}

/// The size in bytes of the batch of rows that is assembled at a time. If the source is in RAM, a batch should stay in
/// cache. If the source is on disk, a batch should be large, so that reads are long.
fn panel_bytes(is_on_disk: bool, context: &Context) -> usize {
    context.budget.share(Use::Panel).min(if is_on_disk { 8 << 20 } else { 2 << 20 })
}

/// Assembles the rows that `tiles` cover and passes them to `take`, a batch at a time.
fn rows_of(
    mut regions: Vec<Region<'_>>,
    mut tiles: Vec<Tile>,
    context: &Context,
    take: &mut dyn FnMut(Lines<'_>) -> Result<()>,
) -> Result<()> {
    let panel_bytes = panel_bytes(regions.iter().any(|region| region.on_disk() > 0), context);
    let height = tiles.iter().map(|tile| tile.rows.end).max().unwrap_or(0);
    let width = tiles.iter().map(|tile| tile.columns.end).max().unwrap_or(0);
    let dtype = widest(tiles.iter().map(|tile| tile.dtype));
    let row_bytes = width * dtype.size();
    tiles.sort_by_key(|tile| (tile.rows.start, tile.columns.start));
    let mut waiting = tiles.iter().peekable();
    let mut crossed = Vec::<&Tile>::new();
    let mut buffer = ValueBuffer::default();
    for rows in steps(0..height, panel_bytes / row_bytes.max(1)) {
        context.check_cancelled()?;
        crossed.retain(|tile| tile.rows.end > rows.start);
        crossed.extend(std::iter::from_fn(|| waiting.next_if(|tile| tile.rows.start < rows.end)));
        regions[..crossed.first().map_or(0, |tile| tile.slab)].fill(Region::Borrowed(&[]));
        let panel = buffer.bytes(rows.len() * row_bytes);
        let each = rows.len().div_ceil(rayon::current_num_threads());
        panel.par_chunks_mut(each * row_bytes).enumerate().try_for_each(|(at, part)| {
            assemble(&regions, &crossed, rows.start + at * each, dtype, row_bytes, part)
        })?;
        take(Lines::dense(rows.len(), Values { dtype, bytes: panel }))?;
    }
    Ok(())
}

/// The float type that values of `dtype` are converted to: f32 if that holds them exactly, and otherwise f64.
pub fn exact_float(dtype: Dtype) -> Dtype {
    if dtype == Dtype::F32 || dtype.size() <= 2 { Dtype::F32 } else { Dtype::F64 }
}

fn narrowest(values: Values<'_>) -> Dtype {
    if values.dtype == Dtype::U8 { Dtype::U8 } else { Tally::of(values).narrowest(exact_float(values.dtype)) }
}

/// The widest of `dtypes`. They are among `U8`, `U16`, `F32` and `F64`, each of which holds every value of the
/// smaller ones.
fn widest(dtypes: impl Iterator<Item = Dtype>) -> Dtype {
    dtypes.max_by_key(|dtype| dtype.size()).unwrap_or(Dtype::U8)
}

/// Fills `out` with the rows from `first_row` on, copied from the tiles that cross them.
fn assemble(
    regions: &[Region<'_>],
    tiles: &[&Tile],
    first_row: usize,
    dtype: Dtype,
    row_bytes: usize,
    out: &mut [u8],
) -> Result<()> {
    let [mut buffer, mut widened, mut whole] = std::array::from_fn(|_| ValueBuffer::default());
    // Tiles of one column are laid end to end and transposed together, since placing them one by one would copy
    // each value separately.
    let are_single = tiles.iter().all(|tile| tile.columns.len() == 1);
    let column_bytes = out.len() / row_bytes * dtype.size();
    let columns = whole.bytes(if are_single { out.len() } else { 0 });
    for tile in tiles {
        let rows = tile.rows.start.max(first_row)..tile.rows.end.min(first_row + out.len() / row_bytes);
        if rows.is_empty() {
            continue;
        }
        let at = |row: usize| tile.start + (row - tile.rows.start) * tile.columns.len() * tile.dtype.size();
        let mut bytes = regions[tile.slab].read(at(rows.start)..at(rows.end), &mut buffer)?;
        let len = tile.columns.len() * dtype.size();
        if tile.dtype != dtype {
            let out = widened.bytes(rows.len() * len);
            Values { dtype: tile.dtype, bytes }.convert_into(dtype, out);
            bytes = out;
        }
        if are_single {
            columns[tile.columns.start * column_bytes + (rows.start - first_row) * dtype.size()..]
                [..bytes.len()]
                .copy_from_slice(bytes);
            continue;
        }
        let corner = (rows.start - first_row) * row_bytes + tile.columns.start * dtype.size();
        let pairs = out[corner..].chunks_mut(row_bytes).zip(bytes.chunks_exact(len));
        pairs.for_each(|(row, piece)| row[..len].copy_from_slice(piece));
    }
    if are_single {
        transpose(&columns.chunks(column_bytes).collect::<Vec<_>>(), dtype, out);
    }
    Ok(())
}

/// Writes the matrix that has these `columns` to `out`, row by row.
pub fn transpose(columns: &[&[u8]], dtype: Dtype, out: &mut [u8]) {
    let height = columns[0].len() / dtype.size();
    let width = columns.len();
    let mut done = (0, 0);
    if dtype == Dtype::U8 {
        dispatch!(Level::new(), simd => transpose_byte_squares(simd, columns, out));
        done = (height / 16 * 16, width / 16 * 16);
    }
    with_element!(dtype, E => {
        transpose_plainly::<E>(columns, 0..done.0, done.1, out);
        transpose_plainly::<E>(columns, done.0..height, 0, out);
    });
}

fn transpose_plainly<E: Pod>(columns: &[&[u8]], rows: Range<usize>, first_column: usize, out: &mut [u8]) {
    let out: &mut [E] = bytemuck::cast_slice_mut(out);
    let width = columns.len();
    for rows in steps(rows, 64) {
        let out = &mut out[rows.start * width..rows.end * width];
        for (at, column) in columns.iter().enumerate().skip(first_column) {
            let column = &bytemuck::cast_slice::<u8, E>(column)[rows.clone()];
            out.chunks_exact_mut(width).zip(column).for_each(|(row, &value)| row[at] = value);
        }
    }
}

/// Transposes each whole square of 16 × 16 bytes, by four perfect shuffles.
#[inline(always)]
fn transpose_byte_squares<S: Simd>(simd: S, columns: &[&[u8]], out: &mut [u8]) {
    let width = columns.len();
    for (down, out) in out.chunks_exact_mut(16 * width).enumerate() {
        for (across, band) in columns.as_chunks::<16>().0.iter().enumerate() {
            let mut square = [u8x16::splat(simd, 0); 16];
            for (line, column) in square.iter_mut().zip(band) {
                *line = u8x16::from_slice(simd, &column[16 * down..][..16]);
            }
            for _ in 0..4 {
                let old = square;
                for at in 0..8 {
                    (square[2 * at], square[2 * at + 1]) = simd.interleave_u8x16(old[at], old[at + 8]);
                }
            }
            for (row, line) in square.iter().enumerate() {
                line.store_slice(&mut out[row * width + 16 * across..][..16]);
            }
        }
    }
}
