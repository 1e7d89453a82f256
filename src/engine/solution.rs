//! Factors in a form that does not depend on the solver. They are read as rows of f64, whatever the working precision.

use std::ops::Range;
use std::sync::Arc;

use super::pass::{Slots, batches};
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real};
use crate::runtime::Context;
use crate::solver::factors::gram;
use crate::solver::projection::FixedMoments;
use crate::solver::{Buffers, ColumnSums, Point, Problem, Resident, Score, Streamed};
use crate::store::Sheet;

/// A score from the sums of a pass may be off by this many rounding errors of ‖V‖², since its terms cancel.
pub const ROUNDINGS_OF_A_SCORE: f64 = 40.0;

/// The largest relative error allowed in a reported score. If a score may be further off, an extra pass measures it.
pub const ACCURACY: f64 = 1e-3;

type Reader = dyn Fn(Range<usize>) -> Result<Vec<f64>> + Send + Sync;

/// A factor, or a matrix like one such as the markers, with `rank` values in each row and no padding.
#[derive(Clone)]
pub struct FactorRows {
    pub rank: usize,
    /// The number of rows that all processes have together.
    pub count: usize,
    /// The rows that this process can read.
    pub own: Range<usize>,
    /// Whether each process has only its own rows. Otherwise each has all the rows.
    is_sharded: bool,
    read: Arc<Reader>,
    /// The sums of the columns, if they are known without a sweep over the rows.
    sums: Option<Vec<ColumnSums>>,
    /// For each column, the length that the elastic net takes it to have. `transform` sets these from its model.
    /// Otherwise the list is empty.
    pub held_lengths: Vec<f64>,
}

/// The factors of V, in the engine's units.
#[derive(Clone)]
pub struct Solution {
    pub streamed: FactorRows,
    /// A matrix has one resident factor, and a tensor has one for each axis but the first.
    pub resident: Vec<FactorRows>,
    /// The score, if it came with the factors and its error can be bounded.
    pub estimate: Option<Estimate>,
}

#[derive(Clone, Copy)]
pub struct Estimate {
    pub score: Score,
    /// A bound on the error of `score.squared_error`, as a fraction of ‖V‖².
    pub uncertainty: f64,
    /// The number of positive entries of V that are predicted as zero, under a loss that is infinite for such a
    /// prediction.
    pub unpredicted: u64,
}

impl Estimate {
    /// Whether the fit's relative error is sure to be within a fraction [`ACCURACY`] of its true value. It allows for
    /// the product of the factors changing afterwards by up to `drift` times its norm.
    pub fn is_accurate(&self, problem: &Problem, drift: f64) -> bool {
        let error = (self.score.squared_error / problem.stats.sum_of_squares).sqrt();
        self.uncertainty / (2.0 * error) + drift * (1.0 + error) <= ACCURACY * error
    }
}

fn unpadded<T: Real>(rows: &[T], rank: usize, width: usize) -> Vec<f64> {
    let mut values = Vec::with_capacity(rows.len() / width * rank);
    rows.chunks_exact(width).for_each(|row| values.extend(row[..rank].iter().map(|value| value.wide())));
    values
}

impl FactorRows {
    /// A factor of which every process has all the rows.
    pub fn whole(
        (count, rank): (usize, usize),
        read: impl Fn(Range<usize>) -> Result<Vec<f64>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            rank,
            count,
            own: 0..count,
            is_sharded: false,
            read: Arc::new(read),
            sums: None,
            held_lengths: Vec::new(),
        }
    }

    pub fn of_sheet(sheet: Sheet) -> Self {
        Self::whole((sheet.rows, sheet.columns), move |rows| sheet.read(rows))
    }

    /// A factor of `count` rows, of which `sheet` has those from `first` on and other processes have the rest.
    pub fn of_shard(sheet: Sheet, first: usize, count: usize) -> Self {
        let own = first..first + sheet.rows;
        let shape = (count, sheet.columns);
        Self {
            own,
            is_sharded: true,
            ..Self::whole(shape, move |rows| sheet.read(rows.start - first..rows.end - first))
        }
    }

    pub fn of_resident<T: Real>(factor: Arc<Resident<T>>, rank: usize) -> Self {
        let width = factor.width();
        let sums = Some(factor.column_sums(rank));
        let shape = (factor.rows(), rank);
        let read = move |rows: Range<usize>| {
            Ok(unpadded(&factor.values[rows.start * width..rows.end * width], rank, width))
        };
        Self { sums, ..Self::whole(shape, read) }
    }

    /// The factor of `count` rows that `streamed` describes. It keeps only the stored copies that it needs.
    pub fn of_streamed<T: Real>(
        slots: &Slots,
        streamed: &Streamed,
        count: usize,
        context: &Context,
    ) -> Result<Self> {
        let sums = Some(slots.column_sums::<T>(streamed, context)?);
        let &Slots { first, rows, rank, width, .. } = slots;
        let streamed = streamed.clone();
        let mut slots = slots.clone();
        slots.retain(&streamed.slots());
        let read = move |rows: Range<usize>| {
            let mut buffers = Buffers::<T>::default();
            let own = rows.start - first..rows.end - first;
            Ok(unpadded(slots.load(&streamed, own, &mut buffers.streamed, &mut buffers.slots)?, rank, width))
        };
        Ok(Self { own: first..first + rows, is_sharded: true, sums, ..Self::whole((count, rank), read) })
    }

    pub fn read(&self, rows: Range<usize>) -> Result<Vec<f64>> {
        if rows.is_empty() { Ok(Vec::new()) } else { (self.read)(rows) }
    }

    /// Cuts some rows into batches that are cheap to hold.
    pub fn batches(&self, rows: Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
        batches(rows.len(), self.rank).map(move |batch| rows.start + batch.start..rows.start + batch.end)
    }

    /// Reads some rows into `out`, in its precision and padded to `width`.
    pub fn read_padded<T: Real>(&self, rows: Range<usize>, out: &mut [T], width: usize) -> Result<()> {
        for batch in self.batches(rows.clone()) {
            let padded = out[(batch.start - rows.start) * width..].chunks_exact_mut(width);
            for (out, row) in padded.zip(self.read(batch)?.chunks_exact(self.rank)) {
                out.iter_mut().zip(row).for_each(|(out, &value)| *out = T::of(value));
                out[self.rank..].fill(T::ZERO);
            }
        }
        Ok(())
    }

    pub fn padded<T: Real>(&self, rows: Range<usize>, width: usize) -> Result<Aligned<T>> {
        let mut out = Aligned::zeros(rows.len() * width);
        self.read_padded(rows, &mut out, width).map(|()| out)
    }

    /// A factor that applies `change` to this one's rows as they are read. `change` is given the number of the first
    /// row read, and the values.
    pub fn map(&self, change: impl Fn(usize, Vec<f64>) -> Vec<f64> + Send + Sync + 'static) -> Self {
        let read = self.read.clone();
        let read = Arc::new(move |rows: Range<usize>| Ok(change(rows.start, read(rows)?)));
        Self { read, sums: None, ..self.clone() }
    }

    /// This factor with column k multiplied by `factors[k]`.
    pub fn times(&self, factors: Vec<f64>) -> Self {
        let scaled =
            |sums: &Vec<ColumnSums>| sums.iter().zip(&factors).map(|(sums, &by)| sums.times(by)).collect();
        let sums = self.sums.as_ref().map(scaled);
        let rows = self.map(move |_, mut values| {
            values.chunks_exact_mut(factors.len()).for_each(|row| gram::times(row, &factors));
            values
        });
        Self { sums, ..rows }
    }

    fn pool(&self, sums: &mut [f64], context: &Context) -> Result<()> {
        if self.is_sharded { context.cluster.sum(sums) } else { Ok(()) }
    }

    /// The sum and the sum of squares of each column, over all processes.
    pub fn column_sums(&self, context: &Context) -> Result<Vec<ColumnSums>> {
        let mut sums = self.sums.clone().map_or_else(|| self.measure_columns(context), Ok)?;
        sums.iter_mut().zip(&self.held_lengths).for_each(|(sums, &length)| sums.held_length = Some(length));
        Ok(sums)
    }

    fn measure_columns(&self, context: &Context) -> Result<Vec<ColumnSums>> {
        let mut totals = vec![0.0; 2 * self.rank];
        let (sums, squares) = totals.split_at_mut(self.rank);
        for batch in self.batches(self.own.clone()) {
            context.check_cancelled()?;
            for row in self.read(batch)?.chunks_exact(self.rank) {
                for ((sum, square), value) in sums.iter_mut().zip(&mut *squares).zip(row) {
                    *sum += value;
                    *square += value * value;
                }
            }
        }
        self.pool(&mut totals, context)?;
        Ok(ColumnSums::of_each(&totals[..self.rank], &totals[self.rank..]))
    }

    /// The Gram matrix and the column sums, over all processes. They are padded to whole vectors of f64.
    pub fn moments(&self, kernel: Kernel, context: &Context) -> Result<FixedMoments> {
        let width = kernel.width::<f64>(self.rank);
        let mut totals = vec![0.0; width * width + width];
        let (lower, sums) = totals.split_at_mut(width * width);
        for batch in self.batches(self.own.clone()) {
            context.check_cancelled()?;
            let rows = self.padded::<f64>(batch, width)?;
            kernel.add_gram(lower, &rows, self.rank, width);
            kernel.add_column_sums(sums, &rows, None);
        }
        self.pool(&mut totals, context)?;
        let sums = totals.split_off(width * width);
        Ok(FixedMoments { gram: gram::symmetric(&totals, self.rank), sums })
    }

    /// Returns this factor in a form that lets every process read all the rows. All processes must call this together.
    pub fn gathered(&self, context: &Context) -> Result<Self> {
        if !self.is_sharded || context.cluster.share.count == 1 {
            return Ok(Self { is_sharded: false, ..self.clone() });
        }
        let sheet = Sheet::build((self.count, self.rank), context, &mut |rows| {
            let mut values = vec![0.0; rows.len() * self.rank];
            let own = rows.start.max(self.own.start)..rows.end.min(self.own.end);
            if !own.is_empty() {
                values[(own.start - rows.start) * self.rank..][..own.len() * self.rank]
                    .copy_from_slice(&self.read(own)?);
            }
            context.cluster.sum(&mut values).map(|()| values)
        })?;
        Ok(Self { sums: self.sums.clone(), ..Self::of_sheet(sheet) })
    }
}

impl Solution {
    /// The factors of a point, whose streamed factor has `rows` rows and is stored in `slots`.
    pub fn of_point<T: Real>(
        point: &Point<T>,
        slots: &Slots,
        rows: usize,
        context: &Context,
    ) -> Result<Self> {
        Ok(Self {
            streamed: FactorRows::of_streamed::<T>(slots, &point.streamed, rows, context)?,
            resident: point
                .resident
                .iter()
                .map(|factor| FactorRows::of_resident(factor.clone(), slots.rank))
                .collect(),
            estimate: None,
        })
    }

    /// All the factors, the streamed one first.
    pub fn factors(&self) -> impl Iterator<Item = &FactorRows> {
        [&self.streamed].into_iter().chain(&self.resident)
    }
}
