//! Reads a matrix's samples together with their batches.

use std::ops::Range;

use crate::dataset::batches::SampleBatches;
use crate::error::Result;
use crate::runtime::{Context, Use};
use crate::store::{BlockBuffer, Lines, Matrix, Sheet, steps};

/// Roughly the most values that are read at once.
const RUN: usize = 1 << 16;

/// A matrix whose rows are samples, and the batch of each.
#[derive(Clone, Copy)]
pub struct Batched<'a> {
    pub matrix: &'a Matrix<'a>,
    pub batches: &'a SampleBatches,
    pub context: &'a Context<'a>,
}

/// A few consecutive samples of a matrix, with their batches.
pub struct Samples<'a> {
    /// The index of the first of these samples, among this process's samples.
    pub first: usize,
    /// The index of each sample's batch.
    pub batches: &'a [u32],
    pub lines: Lines<'a>,
    /// The values of `lines`, converted to f64.
    pub values: Vec<f64>,
}

impl Samples<'_> {
    /// Each stored value of a sample, with its feature. A missing value is read as zero.
    pub fn entries(&self, sample: usize) -> impl Iterator<Item = (usize, f64)> {
        let own = self.lines.start(sample)..self.lines.start(sample + 1);
        let features = self.lines.index.map(|(_, features)| &features[own.clone()]);
        let values = self.values[own].iter().enumerate();
        values.map(move |(at, value)| (features.map_or(at, |features| features[at] as usize), value.max(0.0)))
    }
}

impl Batched<'_> {
    pub fn for_each(&self, see: &mut dyn FnMut(Samples<'_>) -> Result<()>) -> Result<()> {
        self.for_each_of(0..self.batches.count(), see)
    }

    /// Shows `see` all the samples of the `wanted` batches, in order. It may be shown samples of other batches too.
    fn for_each_of(
        &self,
        wanted: Range<usize>,
        see: &mut dyn FnMut(Samples<'_>) -> Result<()>,
    ) -> Result<()> {
        let Self { matrix, context, .. } = *self;
        let mut buffer = BlockBuffer::default();
        let mut next = 0;
        while next < matrix.rows {
            context.advance("correcting", next as u64, matrix.rows as u64)?;
            let rows = matrix.run_from(next, matrix.rows.min(next + RUN / 32), RUN)?;
            next = rows.end;
            let batches = &self.batches.numbers(rows.clone())?;
            if batches.iter().any(|&batch| wanted.contains(&(batch as usize))) {
                let lines = matrix.lines(rows.clone(), &mut buffer)?;
                see(Samples { first: rows.start, batches, lines, values: lines.values.widened() })?;
            }
        }
        matrix.check()
    }

    /// Sums each feature over the samples of each batch, in all processes. Each sample is first multiplied by what
    /// `scale` returns for it.
    ///
    /// One pass sums as many batches as the budget can hold. After each pass, `take` gets the index of the first of
    /// those batches, and a row of sums for each. Returns the number of passes.
    pub fn sum_by_batch(
        &self,
        scale: &dyn Fn(&Samples<'_>, usize) -> f64,
        take: &mut dyn FnMut(usize, &[f64]) -> Result<()>,
    ) -> Result<usize> {
        let features = self.matrix.columns;
        let at_once =
            self.context.cluster.least(self.context.budget.share(Use::Preparing) / (8 * features))?.max(1);
        for wanted in steps(0..self.batches.count(), at_once) {
            let mut sums = vec![0.0; wanted.len() * features];
            self.for_each_of(wanted.clone(), &mut |samples| {
                for (sample, &batch) in
                    samples.batches.iter().enumerate().filter(|own| wanted.contains(&(*own.1 as usize)))
                {
                    let own = &mut sums[(batch as usize - wanted.start) * features..][..features];
                    let scale = scale(&samples, sample);
                    samples.entries(sample).for_each(|(feature, value)| own[feature] += scale * value);
                }
                Ok(())
            })?;
            sums.chunks_mut(1 << 16).try_for_each(|piece| self.context.cluster.sum(piece))?;
            take(wanted.start, &sums)?;
        }
        Ok(self.batches.count().div_ceil(at_once))
    }

    /// The sum of each feature in each batch, over all processes, with a row for each batch.
    pub fn sums(&self) -> Result<Sheet> {
        let sheet = Sheet::new(self.batches.count(), self.matrix.columns, self.context)?;
        self.sum_by_batch(&|_, _| 1.0, &mut |first, sums| sheet.write(first, sums))?;
        Ok(sheet)
    }
}
