//! The stored copies of one run's H: this process's rows, without their padding.

use std::collections::BTreeMap;
use std::ops::Range;

use super::view::View;
use crate::engine::Engine;
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real};
use crate::random::Stream;
use crate::solver::{Origin, Problem, Slot, Weights};
use crate::store::{Tall, steps};

pub struct Slots {
    kernel: Kernel,
    /// The place of the first row among those of all processes.
    pub first: usize,
    pub rows: usize,
    pub rank: usize,
    pub width: usize,
    copies: BTreeMap<Slot, Tall>,
}

pub fn working<T: Real>(values: &[f64]) -> Vec<T> {
    values.iter().map(|&value| T::of(value)).collect()
}

impl Slots {
    pub fn new(problem: &Problem, first: usize, rows: usize) -> Self {
        Self {
            kernel: problem.kernel,
            first,
            rows,
            rank: problem.rank,
            width: problem.width,
            copies: BTreeMap::new(),
        }
    }

    /// With a row for each of the view's samples.
    pub fn beside(problem: &Problem, view: &View<'_>) -> Self {
        Self::new(problem, view.first, view.matrix.samples)
    }

    pub fn bytes<T>(&self) -> usize {
        self.rows * self.rank * size_of::<T>()
    }

    /// Allocates a slot that is about to be written.
    pub fn open<T>(&mut self, slot: Slot, engine: &Engine) -> Result<&Tall> {
        if !self.copies.contains_key(&slot) {
            self.copies.insert(slot, Tall::new(self.bytes::<T>(), engine.plan.h_in_ram, engine.context)?);
        }
        Ok(self.tall(slot))
    }

    pub fn tall(&self, slot: Slot) -> &Tall {
        &self.copies[&slot]
    }

    pub fn retain(&mut self, slots: &[Slot]) {
        self.copies.retain(|slot, _| slots.contains(slot));
    }

    /// Stores the rows from `first` on.
    pub fn store<T: Real>(&self, slot: Slot, first: usize, h: &[T], buffer: &mut Aligned<T>) -> Result<()> {
        let (count, rank, width) = (h.len() / self.width, self.rank, self.width);
        let packed = if rank == width {
            h
        } else {
            let packed = buffer.resized(count * rank + width);
            self.kernel.restride(packed, rank, h, width, count);
            &packed[..count * rank]
        };
        self.tall(slot).write(first * rank * size_of::<T>(), bytemuck::cast_slice(packed))
    }

    /// The rows of the H that `weights` describes.
    pub fn load<'h, T: Real>(
        &self,
        weights: &Weights,
        rows: Range<usize>,
        h: &'h mut Aligned<T>,
        buffers: &mut [Aligned<T>],
    ) -> Result<&'h mut [T]> {
        let (count, rank, width) = (rows.len(), self.rank, self.width);
        let h = match &weights.source {
            Origin::Leap { iterates, leap } => {
                let [first, second, rest @ ..] = buffers else { unreachable!("a leap is never from a leap") };
                let h = self.load(&iterates[0], rows.clone(), h, rest)?;
                let first = self.load(&iterates[1], rows.clone(), first, rest)?;
                leap.apply(self.kernel, h, first, self.load(&iterates[2], rows, second, rest)?);
                h
            }
            Origin::Push { iterates, push } => {
                let [before, rest @ ..] = buffers else { unreachable!("a push is never from a push") };
                let h = self.load(&iterates[0], rows.clone(), h, rest)?;
                push.apply(self.kernel, h, self.load(&iterates[1], rows, before, rest)?, width);
                h
            }
            Origin::Stored(slot) => {
                let (h, tall, start) =
                    (h.resized(count * width), self.tall(*slot), rows.start * rank * size_of::<T>());
                if rank == width {
                    tall.read(start, bytemuck::cast_slice_mut(h))?;
                } else {
                    let packed = buffers[0].resized(count * rank + width);
                    tall.read(start, bytemuck::cast_slice_mut(&mut packed[..count * rank]))?;
                    packed[count * rank..].fill(T::ZERO);
                    self.kernel.restride(h, width, packed, rank, count);
                }
                h
            }
            &Origin::Random { seed } => {
                let h = h.resized(count * width);
                h.fill(T::ZERO);
                for (row, sample) in h.chunks_exact_mut(width).zip(self.first + rows.start..) {
                    (0..rank).for_each(|k| row[k] = T::of(Stream::H.uniform(seed, sample * rank + k)));
                }
                h
            }
            Origin::Ones => {
                let h = h.resized(count * width);
                h.fill(T::ONE);
                h
            }
        };
        // This also clears the padding, which holds the start of the next row.
        let mut scale = working(&weights.scale);
        scale[rank..].fill(T::ZERO);
        self.kernel.map_columns(h, Some(&scale), None, weights.floor.as_deref().map(working).as_deref());
        Ok(h)
    }
}

/// Cuts rows of `rank` values into batches of a size that is always affordable.
pub fn batches(rows: usize, rank: usize) -> impl Iterator<Item = Range<usize>> + Send {
    steps(0..rows, ((1 << 16) / rank).clamp(16, 4096))
}
