//! Extracts a run's components, without their weights, and measures how alike the components of two runs are.

use super::run::Run;
use crate::engine::Engine;
use crate::engine::solution::FactorRows;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Aligned, Product, Real};
use crate::prepare::statistics::ratio;
use crate::solver::factors::gram;
use crate::solver::{Side, clusters};

/// A run's components. Each has unit length, or is all zeros. Every process has all their rows. A matrix's components
/// are one factor, and a tensor's are the Khatri–Rao product of several.
#[derive(Clone)]
pub struct Components(pub Vec<FactorRows>);

impl Engine<'_> {
    pub fn components<T: Real>(&self, target: &Target<'_>, run: &Run<T>) -> Result<Components> {
        let point = run.state.result();
        let factors = match target.layout.components {
            Side::Streamed => vec![FactorRows::of_streamed::<T>(
                &run.slots,
                &point.streamed,
                target.view.rows,
                self.context,
            )?],
            Side::Resident => point
                .resident
                .iter()
                .map(|factor| FactorRows::of_resident(factor.clone(), run.problem.rank))
                .collect(),
        };
        let unit = |factor: FactorRows| {
            let inverses =
                factor.column_sums(self.context)?.iter().map(|column| ratio(1.0, column.norm())).collect();
            factor.times(inverses).gathered(self.context)
        };
        factors.into_iter().map(unit).collect::<Result<_>>().map(Components)
    }

    /// Pairs each component of `ours` with a different one of `theirs`, by their cosines. Returns the partner's index
    /// and the cosine for each of `ours`.
    pub fn partners(&self, ours: &Components, theirs: &Components) -> Result<Vec<(usize, f64)>> {
        let cosines = self.cosines(ours, theirs)?;
        let width = cosines.len().isqrt();
        Ok(clusters::partners(ours.0[0].rank, |i, j| cosines[i * width + j]))
    }

    /// For each k, the cosine between component k of `ours` and component k of `theirs`.
    pub fn cosines_in_place(&self, ours: &Components, theirs: &Components) -> Result<Vec<f64>> {
        Ok(gram::diagonal(&self.cosines(ours, theirs)?)[..ours.0[0].rank].to_vec())
    }

    /// The cosine of each component of `ours` with each of `theirs`, as a padded square matrix with a row for each of
    /// `ours`.
    fn cosines(&self, ours: &Components, theirs: &Components) -> Result<Vec<f64>> {
        let rank = ours.0[0].rank;
        let width = self.kernel.width::<f64>(rank);
        let mut cosines = vec![1.0; width * width];
        for (ours, theirs) in ours.0.iter().zip(&theirs.0) {
            let mut overlaps = Aligned::<f64>::zeros(width * width);
            for rows in ours.batches(0..ours.count) {
                self.context.check_cancelled()?;
                let left = ours.padded(rows.clone(), width)?;
                self.kernel.multiply(
                    &mut overlaps,
                    Product::transposed(&left, width, &theirs.padded(rows, width)?, width),
                );
            }
            gram::times(&mut cosines, &overlaps);
        }
        Ok(cosines)
    }
}
