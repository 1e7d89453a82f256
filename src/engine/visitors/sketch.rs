//! The passes of a randomised SVD (Halko, Martinsson and Tropp), for the NNDSVD start.

use super::fixed_w::FixedW;
use crate::engine::Engine;
use crate::engine::pass::{Buffers, PassBuffers, Slots, View, Visit, Visitor};
use crate::error::Result;
use crate::kernel::{Aligned, Real, Tile, vectorised};
use crate::random::{self, Stream};
use crate::solver::init::nndsvd;
use crate::solver::{Basis, Point, Problem, Slot, Weights};

/// Passes that sharpen the random sketch.
const POWER_PASSES: usize = 2;

enum Stage<'a, T> {
    /// V times random numbers.
    Random { seed: u64, first: usize },
    /// VVᵀ times these vectors.
    Power(&'a [T]),
    /// Store Vᵀ times these vectors, and sum the squares of its positive and negative parts.
    Right(&'a [T], &'a Slots),
}

struct Sketch<'a, T> {
    problem: &'a Problem,
    stage: Stage<'a, T>,
}

impl<T: Real> Visitor<T> for Sketch<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        let &Problem { features, width, .. } = self.problem;
        if let Stage::Right(..) = self.stage { (0, 2 * width) } else { (features * width, 0) }
    }

    fn width(&self) -> usize {
        self.problem.width
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        let &Problem { kernel, rank, width, .. } = self.problem;
        let tile = if self.problem.masked() {
            tile.with_masked_as(T::of(self.problem.mean()), &mut buffers.filled)
        } else {
            tile
        };
        let h = buffers.h.resized(visit.rows.len() * width);
        match self.stage {
            Stage::Random { seed, first } => {
                h.fill(T::ZERO);
                for (row, sample) in h.chunks_exact_mut(width).zip(first + visit.rows.start..) {
                    for (word, values) in row[..rank].chunks_mut(8).enumerate() {
                        let bytes = random::bits(seed, Stream::Sketch as u64, (sample * rank + word) as u64)
                            .to_le_bytes();
                        values
                            .iter_mut()
                            .zip(bytes)
                            .for_each(|(value, byte)| *value = T::of((f64::from(byte) - 127.5) / 128.0));
                    }
                }
            }
            Stage::Power(vectors) => {
                tile.times(h, vectors, width, visit.ahead);
                // Keeps the product with V near the scale of V.
                kernel.scale_columns(h, &vec![T::of(self.problem.stats.max.recip()); width]);
            }
            Stage::Right(vectors, slots) => {
                tile.times(h, vectors, width, visit.ahead);
                let part = buffers.spare.resized(h.len());
                for (sign, squares) in [T::ONE, -T::ONE].into_iter().zip(visit.lines.chunks_exact_mut(width))
                {
                    vectorised!(kernel, _ => for (part, &value) in part.iter_mut().zip(&*h) {
                        *part = (sign * value).at_least(T::ZERO);
                    });
                    kernel.add_column_sums(squares, part, Some(part));
                }
                return slots.store(Slot(0), visit.rows.start, h, &mut buffers.slots[0]);
            }
        }
        tile.add_transposed_times(visit.blocks, h, width, visit.ahead);
        Ok(())
    }
}

impl Engine<'_> {
    /// With `positive`, no entry of the start is zero unless its component is dead. `None` if a
    /// dominant direction hides others, and the solver is not one that `revives` their components.
    pub fn nndsvd<T: Real>(
        &self,
        view: &View<'_>,
        problem: &Problem,
        slots: &mut Slots,
        seed: u64,
        positive: bool,
        revives: bool,
    ) -> Result<Option<Point<T>>> {
        let rank = nndsvd::sketch_rank(problem.rank, problem.samples, problem.features);
        let wide = Problem { rank, width: self.kernel.width::<T>(rank), ..*problem };
        let mut pass_buffers = PassBuffers::default();
        let mut vectors = Aligned::<T>::default();
        for done in 0..=POWER_PASSES {
            let stage =
                if done == 0 { Stage::Random { seed, first: view.first } } else { Stage::Power(&vectors) };
            let mut summed = self.pass(view, &[&Sketch { problem: &wide, stage }], &mut pass_buffers)?;
            vectors = nndsvd::singular_vectors(&wide, summed[0].blocks);
        }
        let width = problem.width;
        let left = Aligned::from_fn(problem.features * width, |at| {
            if at % width < problem.rank { vectors[at / width * wide.width + at % width] } else { T::ZERO }
        });
        drop(vectors);
        slots.open::<T>(Slot(0), self)?;
        let right = Sketch { problem, stage: Stage::Right(&left, slots) };
        let squares = self.pass(view, &[&right], &mut pass_buffers)?[0].lines.to_vec();
        drop(pass_buffers);
        let lacks_some = (0..problem.rank).any(|k| squares[k] + squares[width + k] == 0.0);
        if lacks_some && !revives && !self.spans(view, problem, &left, slots)? {
            return Ok(None);
        }
        Ok(Some(nndsvd::start(problem, &left, Slot(0), squares.split_at(width).into(), positive)))
    }

    /// Whether V lies in the span of `left`, to rounding. The first slot holds Vᵀ`left`.
    fn spans<T: Real>(&self, view: &View<'_>, problem: &Problem, left: &[T], slots: &Slots) -> Result<bool> {
        let built = Basis::from_fn(problem, |feature, k| left[feature * problem.width + k].wide());
        let projection = Point::<T>::normalised([built], Weights::stored(Slot(0), problem.width));
        let fixed = FixedW::new(problem, &projection, view.matrix.sparse.is_none());
        let residual = self.residual(view, &fixed, &|rows, buffers| {
            slots.load(&projection.weights, rows, &mut buffers.h, &mut buffers.slots).map(drop)
        })?;
        Ok(residual <= (16.0 * T::ROUNDING).powi(2).max(1e-14) * problem.stats.sum_of_squares)
    }
}
