//! The stored copies of one run's streamed factor. They hold this process's rows, without padding.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::view::View;
use crate::engine::Engine;
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real};
use crate::random::Stream;
use crate::runtime::Context;
use crate::solver::{Buffers, ColumnSums, Origin, Problem, Slot, Streamed};
use crate::store::{Tall, steps};

/// The stored copies of one run's streamed factor. A clone shares those copies with the original.
#[derive(Clone)]
pub struct Slots {
    kernel: Kernel,
    /// The number of this process's first row, among the rows of all processes.
    pub first: usize,
    pub rows: usize,
    pub rank: usize,
    pub width: usize,
    copies: BTreeMap<Slot, Arc<Tall>>,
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

    /// Slots with a row for each of this process's rows of the view.
    pub fn beside(problem: &Problem, view: &View<'_>) -> Self {
        Self::new(problem, view.first, view.matrix.rows)
    }

    /// The bytes of one copy of this process's rows of the streamed factor.
    pub fn bytes<T>(&self) -> usize {
        self.rows * self.rank * size_of::<T>()
    }

    /// Returns the storage of `slot`, and first allocates it if the slot is new.
    pub fn open<T>(&mut self, slot: Slot, engine: &Engine) -> Result<&Tall> {
        if !self.copies.contains_key(&slot) {
            self.copies.insert(
                slot,
                Tall::new(self.bytes::<T>(), engine.plan.streamed_in_ram, engine.context)?.into(),
            );
        }
        Ok(self.tall(slot))
    }

    pub fn tall(&self, slot: Slot) -> &Tall {
        &self.copies[&slot]
    }

    pub fn retain(&mut self, slots: &[Slot]) {
        self.copies.retain(|slot, _| slots.contains(slot));
    }

    /// Writes `rows` to `slot`, without their padding. `first` is the number of the first of them among this process's
    /// rows.
    pub fn store<T: Real>(
        &self,
        slot: Slot,
        first: usize,
        rows: &[T],
        buffer: &mut Aligned<T>,
    ) -> Result<()> {
        let Self { rank, width, .. } = *self;
        let count = rows.len() / width;
        let packed = if rank == width {
            rows
        } else {
            let packed = buffer.resized(count * rank + width);
            self.kernel.restride(packed, rank, rows, width, count);
            &packed[..count * rank]
        };
        self.tall(slot).write(first * rank * size_of::<T>(), bytemuck::cast_slice(packed))
    }

    /// Loads some rows of the factor that `streamed` describes into `out`, with padding.
    pub fn load<'o, T: Real>(
        &self,
        streamed: &Streamed,
        rows: Range<usize>,
        out: &'o mut Aligned<T>,
        buffers: &mut [Aligned<T>],
    ) -> Result<&'o mut [T]> {
        let Self { rank, width, .. } = *self;
        let count = rows.len();
        let out = match &streamed.source {
            Origin::Squarem { iterates, step } => {
                let [first, second, rest @ ..] = buffers else {
                    unreachable!("extrapolations are never nested")
                };
                let out = self.load(&iterates[0], rows.clone(), out, rest)?;
                let first = self.load(&iterates[1], rows.clone(), first, rest)?;
                step.apply(self.kernel, out, first, self.load(&iterates[2], rows, second, rest)?);
                out
            }
            Origin::Geometric { iterates, step } => {
                let [before, rest @ ..] = buffers else { unreachable!("extrapolations are never nested") };
                let out = self.load(&iterates[0], rows.clone(), out, rest)?;
                step.apply(self.kernel, out, self.load(&iterates[1], rows, before, rest)?, width);
                out
            }
            Origin::Stored(slot) => {
                let out = out.resized(count * width);
                let tall = self.tall(*slot);
                let start = rows.start * rank * size_of::<T>();
                if rank == width {
                    tall.read(start, bytemuck::cast_slice_mut(out))?;
                } else {
                    let packed = buffers[0].resized(count * rank + width);
                    tall.read(start, bytemuck::cast_slice_mut(&mut packed[..count * rank]))?;
                    packed[count * rank..].fill(T::ZERO);
                    self.kernel.restride(out, width, packed, rank, count);
                }
                out
            }
            &Origin::Random { seed } => {
                let out = out.resized(count * width);
                out.fill(T::ZERO);
                for (row, number) in out.chunks_exact_mut(width).zip(self.first + rows.start..) {
                    (0..rank).for_each(|k| row[k] = T::of(Stream::H.uniform(seed, number * rank + k)));
                }
                out
            }
            Origin::Ones => {
                let out = out.resized(count * width);
                out.fill(T::ONE);
                out
            }
        };
        // The scaling also clears each row's padding, which may still hold the start of the next row.
        let mut scale = working(&streamed.scale);
        scale[rank..].fill(T::ZERO);
        self.kernel.map_columns(out, Some(&scale), None, streamed.floor.as_deref().map(working).as_deref());
        Ok(out)
    }

    /// The sum and the sum of squares of each column of the factor that `streamed` describes, over all processes.
    pub fn column_sums<T: Real>(&self, streamed: &Streamed, context: &Context) -> Result<Vec<ColumnSums>> {
        let mut totals = vec![0.0; 2 * self.width];
        let (sums, squares) = totals.split_at_mut(self.width);
        let mut buffers = Buffers::<T>::default();
        for rows in batches(self.rows, self.rank) {
            context.check_cancelled()?;
            let rows = self.load(streamed, rows, &mut buffers.streamed, &mut buffers.slots)?;
            self.kernel.add_column_sums(sums, rows, None);
            self.kernel.add_column_sums(squares, rows, Some(rows));
        }
        context.cluster.sum(&mut totals)?;
        let column = |k: usize| ColumnSums {
            is_new: streamed.scale[k] == 0.0,
            ..ColumnSums::new(totals[k], totals[self.width + k])
        };
        Ok((0..self.rank).map(column).collect())
    }

    /// The lower triangle of the Gram matrix of the factor that `streamed` describes, over all processes.
    pub fn gram<T: Real>(&self, streamed: &Streamed, context: &Context) -> Result<Vec<f64>> {
        let mut lower = vec![0.0; self.width * self.width];
        let mut buffers = Buffers::<T>::default();
        let mut wide = Aligned::<f64>::default();
        for rows in batches(self.rows, self.rank) {
            context.check_cancelled()?;
            let rows = self.load(streamed, rows, &mut buffers.streamed, &mut buffers.slots)?;
            let wide = wide.resized(rows.len());
            self.kernel.convert(wide, rows);
            self.kernel.add_gram(&mut lower, wide, self.rank, self.width);
        }
        context.cluster.sum(&mut lower).map(|()| lower)
    }
}

/// Cuts `0..rows` into batches of about 65,536 values, at `rank` values a row. A full batch has 16 to 4,096 rows.
pub fn batches(rows: usize, rank: usize) -> impl Iterator<Item = Range<usize>> + Send {
    steps(0..rows, ((1 << 16) / rank).clamp(16, 4096))
}
