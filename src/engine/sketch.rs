//! The passes of a randomised SVD (Halko, Martinsson and Tropp), for the NNDSVD start.

use std::ops::Range;

use super::Engine;
use super::pass::{Room, Sums, Visitor, Workspace};
use super::slots::Slots;
use super::view::View;
use crate::error::Result;
use crate::kernel::{Aligned, Real, Tile, vectorised};
use crate::random;
use crate::solver::start::Stream;
use crate::solver::weights::Slot;
use crate::solver::{Point, Problem, nndsvd};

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
    fn lens(&self) -> (usize, usize) {
        let &Problem { features, width, .. } = self.problem;
        if let Stage::Right(..) = self.stage { (0, 2 * width) } else { (features * width, 0) }
    }

    fn width(&self) -> usize {
        self.problem.width
    }

    fn visit(
        &self,
        rows: Range<usize>,
        tile: Tile<'_, T>,
        sums: Sums<'_, T>,
        room: &mut Room<T>,
    ) -> Result<()> {
        let &Problem { kernel, rank, width, .. } = self.problem;
        let tile = if self.problem.masked() {
            tile.with_masked_as(T::of(self.problem.mean()), &mut room.filled)
        } else {
            tile
        };
        let h = room.h.room(rows.len() * width);
        match self.stage {
            Stage::Random { seed, first } => {
                h.fill(T::ZERO);
                for (row, sample) in h.chunks_exact_mut(width).zip(first + rows.start..) {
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
                tile.times(h, vectors, width, sums.ahead);
                // Keeps the product with V near the scale of V.
                kernel.scale_columns(h, &vec![T::of(self.problem.stats.max.recip()); width]);
            }
            Stage::Right(vectors, slots) => {
                tile.times(h, vectors, width, sums.ahead);
                let part = room.spare.room(h.len());
                for (sign, squares) in [T::ONE, -T::ONE].into_iter().zip(sums.lines.chunks_exact_mut(width)) {
                    vectorised!(kernel, _ => for (part, &value) in part.iter_mut().zip(&*h) {
                        *part = (sign * value).at_least(T::ZERO);
                    });
                    kernel.add_column_sums(squares, part, Some(part));
                }
                return slots.store(Slot(0), rows.start, h, &mut room.slots[0]);
            }
        }
        tile.add_transposed_times(sums.blocks, h, width, sums.ahead);
        Ok(())
    }
}

impl Engine<'_> {
    /// With `positive`, no entry of the start is zero unless its component is dead.
    pub(super) fn nndsvd<T: Real>(
        &self,
        view: &View<'_>,
        problem: &Problem,
        slots: &mut Slots,
        seed: u64,
        positive: bool,
    ) -> Result<Point<T>> {
        let rank = nndsvd::sketch_rank(problem.rank, problem.samples, problem.features);
        let wide = Problem { rank, width: self.kernel.width::<T>(rank), ..*problem };
        let workspace = &mut Workspace::default();
        let mut vectors = Aligned::<T>::default();
        for done in 0..=POWER_PASSES {
            let stage =
                if done == 0 { Stage::Random { seed, first: view.first } } else { Stage::Power(&vectors) };
            let mut summed = self.pass(view, &[&Sketch { problem: &wide, stage }], workspace)?;
            vectors = nndsvd::singular_vectors(&wide, summed[0].blocks);
        }
        let width = problem.width;
        let left = Aligned::from_fn(problem.features * width, |at| {
            if at % width < problem.rank { vectors[at / width * wide.width + at % width] } else { T::ZERO }
        });
        drop(vectors);
        slots.open::<T>(Slot(0), self)?;
        let summed = self.pass(view, &[&Sketch { problem, stage: Stage::Right(&left, slots) }], workspace)?;
        Ok(nndsvd::start(problem, &left, Slot(0), summed[0].lines.split_at(width).into(), positive))
    }
}
