//! Finds candidates for new components during ordinary passes. One pass draws rows of the residual V − SRᵀ as
//! candidates, and a later one measures how much of the residual each could explain.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::engine::Engine;
use crate::engine::pass::view::TileBuffer;
use crate::engine::pass::{Slots, View};
use crate::error::Result;
use crate::kernel::{Aligned, Lookahead, Product, Real};
use crate::random::Stream;
use crate::runtime::locked;
use crate::solver::factors::gram;
use crate::solver::{Buffers, CANDIDATES, Gram, HeldResident, Line, Point, Probe, Slot, Streamed, TileWork};

pub enum Prober<T: Real> {
    Draw(Box<Draw<T>>),
    /// Measures how much of the residual each candidate for a new component could explain. `overlaps` is Rᵀ times the
    /// candidates.
    Measure {
        candidates: Arc<Aligned<T>>,
        overlaps: Aligned<T>,
    },
}

/// Draws rows at random, in proportion to a power of their squared residual.
pub struct Draw<T> {
    seed: u64,
    power: i32,
    /// The number of this process's first row, among the rows of all processes.
    first: usize,
    gram: Gram<T>,
    /// The rows drawn so far, each as its random key and its number among all rows. The rows with the largest keys are
    /// kept, and a larger residual tends to give a larger key.
    drawn: Mutex<Vec<(f64, usize)>>,
}

/// The bytes that a run holds to look for new components in the residual: the candidates, and a Gram matrix.
pub fn bytes(columns: usize, width: usize, value_bytes: usize) -> usize {
    columns * CANDIDATES * value_bytes + gram::bytes(width, value_bytes)
}

fn keep_largest(drawn: &mut Vec<(f64, usize)>) {
    drawn.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    drawn.truncate(CANDIDATES);
}

impl<T: Real> Prober<T> {
    pub fn new(probe: &Probe<T>, held: &HeldResident<T>, point: &Point<T>, first: usize) -> Self {
        let problem = &held.problem;
        match probe {
            &Probe::Draw { seed, seeks_rare } => {
                let gram = Gram::new(&point.gram(), problem.rank, &held.terms.quadratic);
                Self::Draw(Box::new(Draw {
                    seed,
                    power: 1 + i32::from(seeks_rare),
                    first,
                    gram,
                    drawn: Mutex::default(),
                }))
            }
            Probe::Measure(candidates) => {
                let mut overlaps = Aligned::zeros(problem.width * CANDIDATES);
                let product = Product::transposed(held.values(), problem.width, candidates, CANDIDATES);
                problem.kernel.multiply(&mut overlaps, product);
                Self::Measure { candidates: candidates.clone(), overlaps }
            }
        }
    }

    /// Draws rows from a tile, or measures the candidates for new components on it. The tile's rows of S must just have
    /// been updated.
    pub fn visit(&self, rows: Range<usize>, work: &mut TileWork<'_, T>) {
        let HeldResident { problem, layout, .. } = work.held;
        let len = work.len();
        let Buffers { streamed, cross, spare, .. } = &mut *work.buffers;
        let streamed = &streamed[..len];
        let kernel = problem.kernel;
        match self {
            Self::Draw(draw) => {
                let fitted = draw.gram.fitted(kernel, streamed, &mut spare[0]);
                let least = locked(&draw.drawn).get(CANDIDATES - 1).map_or(0.0, |last| last.0);
                let squares = work.tile.row_squares();
                let key = |(row, number): (usize, usize)| {
                    let at = row * problem.width..(row + 1) * problem.width;
                    let own = &streamed[at.clone()];
                    let explained = 2.0 * kernel.dot(own, &cross[at.clone()]) - kernel.dot(own, &fitted[at]);
                    let residual = (squares[row] - explained).max(0.0);
                    // Keeping the rows with the largest keys draws rows at random, with weights of `residual` to the
                    // given power.
                    (residual.powi(draw.power) / -Stream::Draw.uniform(draw.seed, number).ln(), number)
                };
                let keys = (draw.first + rows.start..draw.first + rows.end).enumerate().map(key);
                let better: Vec<_> = keys.filter(|&(key, _)| key > 0.0 && key >= least).collect();
                let mut drawn = locked(&draw.drawn);
                drawn.extend(better);
                keep_largest(&mut drawn);
            }
            Self::Measure { candidates, overlaps } => {
                let [along, explained] =
                    spare.each_mut().map(|buffer| buffer.resized(rows.len() * CANDIDATES));
                work.tile.times(along, candidates, CANDIDATES, &mut Lookahead::idle(streamed));
                kernel.multiply(explained, Product::plain(streamed, problem.width, overlaps, CANDIDATES));
                for (along, explained) in along.iter_mut().zip(explained) {
                    *along = (*along - *explained).at_least(T::ZERO);
                }
                kernel.add_column_sums(&mut work.lines[layout.line(Line::Gains)], along, Some(along));
            }
        }
    }

    /// The candidates for new components: the positive part of each drawn row's residual, as a unit column. It is
    /// `None` unless `self` is [`Self::Draw`]. `stored` is the slot to which the pass wrote S.
    pub fn candidates(
        &self,
        engine: &Engine,
        view: &View<'_>,
        held: &HeldResident<T>,
        slots: &Slots,
        stored: Slot,
    ) -> Result<Option<Arc<Aligned<T>>>> {
        let Self::Draw(draw) = self else { return Ok(None) };
        let Engine { kernel, context, .. } = *engine;
        let mut drawn = context.cluster.gather(locked(&draw.drawn).clone())?.concat();
        keep_largest(&mut drawn);
        let streamed = Streamed::stored(stored, slots.width);
        let mut columns = Aligned::zeros(view.columns() * CANDIDATES);
        let mut tile_buffer = TileBuffer::default();
        let mut buffers = Buffers::default();
        for (candidate, &(_, number)) in
            drawn.iter().enumerate().filter(|(_, row)| view.own_rows().contains(&row.1))
        {
            let row = number - view.first;
            let entries = view.entries_of_row::<T>(kernel, row, &mut tile_buffer)?;
            let own = &*slots.load(&streamed, row..row + 1, &mut buffers.streamed, &mut buffers.slots)?;
            let residual = |(column, value): (usize, T)| {
                (column, (value.wide() - kernel.dot(own, held.row(column))).max(0.0))
            };
            let residuals: Vec<(usize, f64)> = entries.into_iter().map(residual).collect();
            let norm =
                residuals.iter().map(|(_, value)| value * value).sum::<f64>().sqrt().max(f64::MIN_POSITIVE);
            for (column, value) in residuals {
                columns[column * CANDIDATES + candidate] = T::of(value / norm);
            }
        }
        if context.cluster.share.count > 1 {
            for piece in columns.chunks_mut(1 << 16) {
                let mut wide: Vec<f64> = piece.iter().map(|value| value.wide()).collect();
                context.cluster.sum(&mut wide)?;
                kernel.convert(piece, &wide);
            }
        }
        Ok(Some(Arc::new(columns)))
    }
}
