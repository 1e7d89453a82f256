//! The passes of a randomised SVD (Halko, Martinsson and Tropp), for the NNDSVD start.

use crate::engine::Engine;
use crate::engine::pass::{Order, PassBuffers, Slots, Visit, Visitor};
use crate::engine::solution::Solution;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Aligned, Real, Tile, vectorised};
use crate::random::{self, Stream};
use crate::solver::init::nndsvd;
use crate::solver::{Buffers, Point, Problem, Resident, Slot, Streamed};

/// The number of power iterations in the randomised SVD. Each takes one pass.
const POWER_PASSES: usize = 2;

enum Stage<'a, T> {
    /// The pass sums Vᵀ times random numbers.
    Random { seed: u64, first: usize },
    /// The pass sums VᵀV times these vectors.
    Power(&'a [T]),
    /// The pass stores V times these vectors, and sums the squares of the positive and the negative parts of that.
    Right(&'a [T], &'a Slots),
}

struct Sketch<'a, T> {
    problem: &'a Problem,
    stage: Stage<'a, T>,
}

impl<T: Real> Visitor<T> for Sketch<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        let &Problem { resident, width, .. } = self.problem;
        if let Stage::Right(..) = self.stage { (0, 2 * width) } else { (resident.rows * width, 0) }
    }

    fn width(&self) -> usize {
        self.problem.width
    }

    fn order(&self) -> Order {
        Order::Any
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        let &Problem { kernel, rank, width, .. } = self.problem;
        let tile = if self.problem.stats.masked > 0 {
            tile.with_masked_as(T::of(self.problem.mean()), &mut buffers.values)
        } else {
            tile
        };
        let rows = buffers.streamed.resized(visit.rows.len() * width);
        match self.stage {
            Stage::Random { seed, first } => {
                rows.fill(T::ZERO);
                for (row, number) in rows.chunks_exact_mut(width).zip(first + visit.rows.start..) {
                    for (word, values) in row[..rank].chunks_mut(8).enumerate() {
                        let bytes = random::bits(seed, Stream::Sketch as u64, (number * rank + word) as u64)
                            .to_le_bytes();
                        values
                            .iter_mut()
                            .zip(bytes)
                            .for_each(|(value, byte)| *value = T::of((f64::from(byte) - 127.5) / 128.0));
                    }
                }
            }
            Stage::Power(vectors) => {
                tile.times(rows, vectors, width, visit.ahead);
                // This scaling keeps the next product with V near the scale of V.
                kernel.scale_columns(rows, &vec![T::of(self.problem.stats.max.recip()); width]);
            }
            Stage::Right(vectors, slots) => {
                tile.times(rows, vectors, width, visit.ahead);
                let part = buffers.spare[0].resized(rows.len());
                for (sign, squares) in [T::ONE, -T::ONE].into_iter().zip(visit.lines.chunks_exact_mut(width))
                {
                    vectorised!(kernel, _ => for (part, &value) in part.iter_mut().zip(&*rows) {
                        *part = (sign * value).at_least(T::ZERO);
                    });
                    kernel.add_column_sums(squares, part, Some(part));
                }
                return slots.store(Slot(0), visit.rows.start, rows, &mut buffers.slots[0]);
            }
        }
        tile.add_transposed_times(visit.blocks, rows, width, visit.ahead);
        Ok(())
    }
}

/// The memory for the randomised SVD: the bytes that all threads share, and the bytes for each thread. `width` is the
/// padded number of vectors that it works with, which can exceed the run's width.
pub fn bytes(columns: usize, width: usize, value_bytes: usize) -> (usize, usize) {
    (columns * width * (8 + 2 * value_bytes) + 8 * width * width * 8, columns * width * value_bytes)
}

/// What a solver needs of its start.
#[derive(Clone, Copy)]
pub struct Wanted {
    /// No entry may be zero, unless its whole component is zero.
    pub is_positive: bool,
    /// Whole components may be zero, since the solver replaces such components with new ones.
    pub may_have_dead: bool,
}

impl Engine<'_> {
    /// The NNDSVD start, whose S is stored in `slots`. It is `None` if the randomised SVD found fewer directions than
    /// the rank, those do not span V, and `wanted` allows no component to be zero. That happens when one direction
    /// dwarfs the others.
    pub fn nndsvd<T: Real>(
        &self,
        target: &Target<'_>,
        problem: &Problem,
        slots: &mut Slots,
        seed: u64,
        wanted: Wanted,
    ) -> Result<Option<Point<T>>> {
        let view = &target.view;
        let rank = nndsvd::sketch_rank(problem.rank, problem.streamed.rows, problem.resident.rows);
        let wide = problem.with_rank(rank, self.kernel.width::<T>(rank));
        let mut pass_buffers = PassBuffers::default();
        let mut vectors = Aligned::<T>::default();
        for done in 0..=POWER_PASSES {
            let stage =
                if done == 0 { Stage::Random { seed, first: view.first } } else { Stage::Power(&vectors) };
            let mut summed = self.pass(view, &[&Sketch { problem: &wide, stage }], &mut pass_buffers)?;
            vectors = nndsvd::singular_vectors(&wide, summed[0].blocks);
        }
        let width = problem.width;
        let left = Aligned::from_fn(problem.resident.rows * width, |at| {
            if at % width < problem.rank { vectors[at / width * wide.width + at % width] } else { T::ZERO }
        });
        drop(vectors);
        slots.open::<T>(Slot(0), self)?;
        let right = Sketch { problem, stage: Stage::Right(&left, slots) };
        let squares = self.pass(view, &[&right], &mut pass_buffers)?[0].lines.to_vec();
        drop(pass_buffers);
        let lacks_some = (0..problem.rank).any(|k| squares[k] + squares[width + k] == 0.0);
        if lacks_some && !wanted.may_have_dead && !self.spans(target, problem, &left, slots)? {
            return Ok(None);
        }
        Ok(Some(nndsvd::start(problem, &left, Slot(0), squares.split_at(width).into(), wanted.is_positive)))
    }

    /// Whether the rows of V lie in the span of `left`, to rounding. The first slot holds V times `left`.
    fn spans<T: Real>(
        &self,
        target: &Target<'_>,
        problem: &Problem,
        left: &[T],
        slots: &Slots,
    ) -> Result<bool> {
        let built = Resident::from_fn(problem, |row, k| left[row * problem.width + k].wide());
        let projection = Point::<T>::new([built], Streamed::stored(Slot(0), problem.width));
        let solution = Solution::of_point(&projection, slots, target.view.rows, self.context)?;
        let residual = self.audit(target, problem, &solution, T::TINY.wide())?.score.squared_error;
        Ok(residual <= (16.0 * T::ROUNDING).powi(2).max(1e-14) * problem.stats.sum_of_squares)
    }
}
