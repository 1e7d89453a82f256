//! A matrix as passes see it: this process's rows, cut into units and tiles.
//!
//! A unit is summed by one thread, a tile at a time. The cuts into units and tiles do not depend on the threads or the
//! budget, and the units' sums are added in order, so the result does not depend on them either.

use std::ops::Range;

use crate::dataset::Uncertainties;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::kernel::{Aligned, Kernel, Real, SPARSE_TILE, Tile, tile_rows, vectorised};
use crate::runtime::Cluster;
use crate::store::matrix::damaged;
use crate::store::{BlockBuffer, Matrix, Region, Stats, Tiling, Values};

#[derive(Clone)]
pub struct View<'a> {
    /// This process's rows.
    pub matrix: Matrix<'a>,
    /// The number of this process's first row, among the rows of all processes.
    pub first: usize,
    /// The number of rows of all processes.
    pub rows: usize,
    /// Statistics of the rows of all processes, after the values are multiplied by `gain`.
    pub stats: Stats,
    /// A power of two that multiplies V, so that squares neither overflow nor vanish in f32.
    pub gain: f64,
    /// The fraction of V's rows that this view has. A pass over the view adds this much to the job's count of passes.
    /// It is 0 if the rows are not part of V.
    pub share: f64,
    /// The first row of each unit, followed by this process's number of rows.
    pub units: Vec<usize>,
    tile_rows: usize,
    /// A pass sees the square roots of the values.
    is_rooted: bool,
    /// Whether a sparse matrix is read as dense tiles, because its zeros must be visited.
    spells_out_zeros: bool,
    /// The uncertainties of the values, if they have any, and a scale. A value with the uncertainty u has the weight
    /// (scale / u)².
    uncertainties: Option<(Matrix<'a>, f64)>,
}

/// The order of a sparse tile's entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// The entries come a row at a time.
    ByRow,
    /// The entries come as they are stored, which is by column if the matrix is tiled.
    Any,
}

/// Buffers for reading one tile and converting it to the working precision.
#[derive(Default)]
pub struct TileBuffer<T> {
    stored: BlockBuffer,
    widened: Aligned<T>,
    spelled_out: Aligned<T>,
    uncertainties: BlockBuffer,
    weights: Aligned<T>,
}

/// The bytes of a [`TileBuffer`] for each entry of a tile.
pub fn tile_bytes_per_entry(is_sparse: bool, stored_bytes: usize, value_bytes: usize) -> usize {
    /// Roughly the most bytes that a packed entry takes. They are held while it is unpacked.
    const PACKED: usize = 6;
    stored_bytes + value_bytes + if is_sparse { size_of::<u32>() + PACKED } else { 0 }
}

/// The row count and the statistics of all processes together. `first` is the number of this process's first row.
struct Pooled {
    first: usize,
    rows: usize,
    stats: Stats,
}

impl<'a> View<'a> {
    /// All of V. `stats` describes this process's rows, and `rank` is the largest rank that will be fitted.
    pub fn whole<T: Real>(engine: &Engine, matrix: Matrix<'a>, stats: Stats, rank: usize) -> Result<Self> {
        let pooled @ Pooled { stats, .. } = pooled(engine.context.cluster, matrix.rows, stats)?;
        if stats.nonzeros > 0 && !(stats.sum_of_squares.is_finite() && stats.max > 1e-140) {
            return Err(Error::data(format!(
                "the values reach {:e}, and their squares are beyond double precision.\nBring them nearer to 1 with `scale`.",
                stats.max
            )));
        }
        let is_moderate = stats.nonzeros == 0 || (2f64.powi(-16)..=2f64.powi(24)).contains(&stats.max);
        let gain = if is_moderate { 1.0 } else { 2f64.powi(-stats.max.log2().round() as i32) };
        let width = engine.kernel.width::<T>(rank);
        let rows = tile_rows(engine.kernel, matrix.columns, matrix.sparse.is_some(), width, size_of::<T>());
        Self::new(matrix, pooled, gain, 1.0, rows)
    }

    /// A view of rows in memory that are not part of V, such as a cross product. A pass over it does not add to the
    /// job's count of passes.
    pub fn of_rows<T: Real>(values: &'a [T], width: usize) -> Result<Self> {
        let rows = values.len() / width;
        let values = Region::Borrowed(bytemuck::cast_slice(values));
        let matrix =
            Matrix { rows, columns: width, dtype: T::DTYPE, values, sparse: None, is_transposed: false };
        Self::new(matrix, Pooled { first: 0, rows, stats: Stats::default() }, 1.0, 0.0, 96)
    }

    fn new(matrix: Matrix<'a>, pooled: Pooled, gain: f64, share: f64, tile_rows: usize) -> Result<Self> {
        let Pooled { first, rows, stats } = pooled;
        let stats = Stats {
            sum: stats.sum * gain,
            sum_of_squares: stats.sum_of_squares * gain * gain,
            max: stats.max * gain,
            ..stats
        };
        let units =
            if matrix.sparse.is_some() { sparse_units(&matrix)? } else { dense_units(&matrix, tile_rows) };
        Ok(Self {
            matrix,
            first,
            rows,
            stats,
            gain,
            share,
            units,
            tile_rows,
            is_rooted: false,
            spells_out_zeros: false,
            uncertainties: None,
        })
    }

    /// The same view, but with dense tiles, so that passes visit the zeros. A sparse matrix whose unlisted entries are
    /// missing values keeps its sparse tiles.
    pub fn with_zeros_spelled_out<T: Real>(self, kernel: Kernel, rank: usize) -> Self {
        self.cut_densely(tile_rows(kernel, self.columns(), false, kernel.width::<T>(rank), size_of::<T>()))
    }

    fn cut_densely(&self, tile_rows: usize) -> Self {
        if self.matrix.lists() {
            return self.clone();
        }
        Self {
            units: dense_units(&self.matrix, tile_rows),
            tile_rows,
            spells_out_zeros: true,
            ..self.clone()
        }
    }

    /// The same view, but each entry of a tile also gets a weight from its uncertainty. The view must come from
    /// [`Self::with_zeros_spelled_out`].
    pub fn with_uncertainties(self, own: &Uncertainties<'a>, cluster: Cluster) -> Result<Self> {
        let scaled_squares: f64 = cluster.gather(own.scaled_squares)?.iter().sum();
        let typical = self.norm() / scaled_squares.sqrt();
        let scale = if typical.is_normal() { typical.log2().round().exp2() } else { 1.0 };
        Ok(Self { uncertainties: Some((own.matrix.clone(), scale)), ..self })
    }

    /// The scale that gives a value with the uncertainty u the weight (scale / u)². It is `None` if the values have no
    /// uncertainties. See [`Weighing::scale`](crate::solver::Weighing::scale).
    pub fn weight_scale(&self) -> Option<f64> {
        self.uncertainties.as_ref().map(|(_, scale)| *scale)
    }

    pub fn columns(&self) -> usize {
        self.matrix.columns
    }

    /// Whether the view's tiles are sparse.
    pub fn is_sparse(&self) -> bool {
        self.matrix.sparse.is_some() && !self.spells_out_zeros
    }

    /// This process's rows, numbered among the rows of all processes.
    pub fn own_rows(&self) -> Range<usize> {
        self.first..self.first + self.matrix.rows
    }

    /// A view of the square roots of these values. Its `stats.sum` is only an upper bound, which serves to scale a
    /// start.
    pub fn rooted(&self) -> Self {
        let Stats { sum, max, nonzeros, .. } = self.stats;
        let stats =
            Stats { sum: (sum * nonzeros as f64).sqrt(), sum_of_squares: sum, max: max.sqrt(), ..self.stats };
        Self { stats, is_rooted: true, ..self.clone() }
    }

    /// Copies the rows that `keep` accepts into a new view. `keep` is given a row's number among the rows of all
    /// processes. The copy is in RAM if the budget has room for it.
    pub fn select(&self, engine: &Engine, keep: impl Fn(usize) -> bool) -> Result<View<'static>> {
        let room = engine.room() / if self.matrix.is_tiled() { 2 } else { 1 };
        let (mut matrix, stats) = self.matrix.select(|row| keep(self.first + row), room, engine.context)?;
        if self.matrix.is_tiled() && matrix.wants_tiles() {
            // No pass is running, so tiling can use the memory that the plan set aside for a pass's buffers.
            let buffer_limit = engine.plan.workers * self.matrix.reading_bytes();
            matrix = matrix
                .tiled(Tiling { ram_limit: room, buffer_limit, ..Tiling::default() }, engine.context)?
                .matrix;
            engine.context.end_stage();
        }
        engine.take_room(matrix.resident());
        let pooled = pooled(engine.context.cluster, matrix.rows, stats)?;
        let share = self.share * pooled.rows as f64 / self.rows as f64;
        engine.count_passes(share);
        let mut view = View::new(matrix, pooled, self.gain, share, self.tile_rows)?;
        if let Some((all, scale)) = &self.uncertainties {
            let (own, _) = all.select(|row| keep(self.first + row), engine.room(), engine.context)?;
            engine.take_room(own.resident());
            view.uncertainties = Some((own, *scale));
        }
        Ok(if self.spells_out_zeros { view.cut_densely(self.tile_rows) } else { view })
    }

    /// The Frobenius norm of the view's values, before they are multiplied by the gain.
    pub fn norm(&self) -> f64 {
        self.stats.sum_of_squares.sqrt() / self.gain
    }

    fn is_by_column(&self, order: Order) -> bool {
        order == Order::Any && self.matrix.is_tiled() && self.is_sparse() && self.uncertainties.is_none()
    }

    /// The rows of the tile that begins at row `first`, in a unit that ends at row `end`.
    pub fn tile_from(&self, first: usize, end: usize, order: Order) -> Result<Range<usize>> {
        if self.is_by_column(order) {
            return self.matrix.tile_around(first);
        }
        let end = end.min(first + self.tile_rows);
        if self.is_sparse() { self.matrix.run_from(first, end, SPARSE_TILE) } else { Ok(first..end) }
    }

    /// Reads `rows` as a tile in the working precision. Also returns the stored bytes of the tile's values.
    pub fn tile<'b, T: Real>(
        &'b self,
        kernel: Kernel,
        rows: Range<usize>,
        order: Order,
        buffer: &'b mut TileBuffer<T>,
    ) -> Result<(Tile<'b, T>, &'b [u8])> {
        let Matrix { dtype, columns, .. } = self.matrix;
        if self.is_by_column(order) {
            let block = self.matrix.column_block(rows.clone(), &mut buffer.stored.tiles)?;
            let values = self.working(kernel, block.values, &mut buffer.widened);
            return Ok((
                Tile::by_column(kernel, values, (rows.len(), columns), block.index),
                block.values.bytes,
            ));
        }
        let block = self.matrix.block(rows.clone(), &mut buffer.stored)?;
        let values = self.working(kernel, Values { dtype, bytes: block.values }, &mut buffer.widened);
        let mut tile = match block.sparse {
            Some((offsets, indices)) => {
                Tile::sparse(kernel, values, columns, offsets, indices).ok_or_else(damaged)?
            }
            None => Tile::dense(kernel, values, columns),
        };
        if tile.is_sparse() && self.spells_out_zeros {
            tile = tile.spelled_out(&mut buffer.spelled_out);
        }
        if let Some((uncertainties, scale)) = &self.uncertainties {
            let stored = uncertainties.block(rows, &mut buffer.uncertainties)?.values;
            let weights = buffer.weights.resized(tile.values().len());
            if stored.len() != weights.len() * uncertainties.dtype.size() {
                return Err(damaged());
            }
            if !weights.is_empty() {
                kernel.widen(weights, uncertainties.dtype, stored, scale.recip());
            }
            to_weights(kernel, weights, tile.values());
            tile = tile.with_weights(weights);
        }
        Ok((tile, block.values))
    }

    /// The column and the value of each stored entry of one row, in the order of the columns. In a tiled matrix, this
    /// picks out the row's entries without sorting the whole tile into rows.
    pub fn entries_of_row<T: Real>(
        &self,
        kernel: Kernel,
        row: usize,
        buffer: &mut TileBuffer<T>,
    ) -> Result<Vec<(usize, T)>> {
        if !self.is_by_column(Order::Any) {
            let (tile, _) = self.tile(kernel, row..row + 1, Order::ByRow, buffer)?;
            return Ok(tile.row(0).map(|(_, column, value)| (column, value)).collect());
        }
        let rows = self.matrix.tile_around(row)?;
        let block = self.matrix.column_block(rows.clone(), &mut buffer.stored.tiles)?;
        let values = self.working(kernel, block.values, &mut buffer.widened);
        let mut entries: Vec<_> = block
            .index
            .entries_of_row((row - rows.start) as u8)
            .map(|(at, column)| (column, values[at]))
            .collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        Ok(entries)
    }

    /// Converts `stored` to the working precision and multiplies it by the gain. In a view from [`Self::rooted`], it
    /// then takes square roots.
    fn working<'b, T: Real>(
        &self,
        kernel: Kernel,
        stored: Values<'b>,
        buffer: &'b mut Aligned<T>,
    ) -> &'b [T] {
        if stored.dtype == T::DTYPE && self.gain == 1.0 && !self.is_rooted && !stored.bytes.is_empty() {
            return bytemuck::cast_slice(stored.bytes);
        }
        let widened = buffer.resized(stored.count());
        if !widened.is_empty() {
            kernel.widen(widened, stored.dtype, stored.bytes, self.gain);
        }
        if self.is_rooted {
            vectorised!(kernel, _ => widened.iter_mut().for_each(|value| *value = value.root()));
        }
        widened
    }
}

/// Replaces each uncertainty u with the weight 1 / u². The weight is 0 if the value is masked or u is huge, and a tiny
/// u is first raised to a floor. So products with the weights neither overflow nor become subnormal.
fn to_weights<T: Real>(kernel: Kernel, uncertainties: &mut [T], values: &[T]) {
    let least = T::of(T::TINY.wide().powf(0.6));
    let most = T::of(T::TINY.wide().powf(-0.75));
    vectorised!(kernel, _ => for (own, value) in uncertainties.iter_mut().zip(values) {
        let bounded = own.at_least(least);
        *own = if value.is_masked() || *own > most { T::ZERO } else { T::ONE / (bounded * bounded) };
    });
}

fn pooled(cluster: Cluster, rows: usize, stats: Stats) -> Result<Pooled> {
    let all = cluster.gather((rows, stats))?;
    let count = |shares: &[(usize, Stats)]| shares.iter().map(|share| share.0).sum();
    let stats = all.iter().fold(Stats::default(), |a, (_, b)| Stats {
        sum: a.sum + b.sum,
        sum_of_squares: a.sum_of_squares + b.sum_of_squares,
        max: a.max.max(b.max),
        nonzeros: a.nonzeros + b.nonzeros,
        masked: a.masked + b.masked,
        listed: a.listed + b.listed,
    });
    Ok(Pooled { first: count(&all[..cluster.share.index]), rows: count(&all), stats })
}

/// The largest power of two up to `wanted`, and at least 1. That many units can usually be split evenly among the
/// threads.
fn even_count(wanted: usize) -> usize {
    1 << wanted.max(1).ilog2()
}

/// Cuts a dense matrix into units. Each is long enough that adding its sums to the pass's totals costs little, and
/// short enough for those sums to stay accurate in f32.
fn dense_units(matrix: &Matrix<'_>, tile_rows: usize) -> Vec<usize> {
    let samples = matrix.rows;
    let repaid = 384.max(32768 / matrix.columns.max(1));
    let worth_two = usize::from(samples >= 64 && samples * matrix.columns >= 1 << 18) + 1;
    let count = even_count(samples / repaid).clamp(worth_two, 64).max(samples / (8 * repaid));
    let tiles = samples.div_ceil(tile_rows);
    let edge = |unit: usize| {
        if tiles >= 8 * count { unit * tiles / count * tile_rows } else { unit * samples / count }
    };
    (0..count).map(edge).chain([samples]).collect()
}

fn nearest_tile_edge(matrix: &Matrix<'_>, row: usize) -> Result<usize> {
    let tile = matrix.tile_around(row)?;
    Ok(if row - tile.start < tile.end - row { tile.start } else { tile.end })
}

/// Cuts a sparse matrix into units of about equal work. The work of a row is its number of entries plus a fixed cost.
fn sparse_units(matrix: &Matrix<'_>) -> Result<Vec<usize>> {
    const ROW_COST: usize = 8;
    let work = matrix.entries() + ROW_COST * matrix.rows;
    let repaid = (16 * matrix.columns).max(1 << 15);
    let worth_two = usize::from(work >= repaid / 2) + 1;
    let count = even_count(work / repaid).clamp(worth_two, 64).max(work / (32 * repaid));
    let mut edges = vec![0];
    for unit in 1..count {
        let mut low = edges[unit - 1];
        let mut high = matrix.rows;
        while low < high {
            let middle = low.midpoint(high);
            if matrix.offset(middle)? + ROW_COST * middle < work / count * unit {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        edges.push(if matrix.is_tiled() && low < matrix.rows {
            nearest_tile_edge(matrix, low)?
        } else {
            low
        });
    }
    edges.push(matrix.rows);
    Ok(edges)
}
