//! Fits a row with only the components that it needs. `assignment.rs` chooses those, from a quadratic model of the
//! loss.

use super::{Observed, Projector, Search};
use crate::kernel::Aligned;
use crate::solver::assignment::{self, Assignment, Quadratic};

impl Projector {
    /// The projector that uses only these `columns` of the fixed factor.
    fn restricted(&self, columns: &[usize]) -> Self {
        let rank = columns.len();
        let width = self.kernel.width::<f64>(rank);
        let mut linear = vec![0.0; width];
        let mut quadratic = vec![0.0; width * width];
        for (i, &k) in columns.iter().enumerate() {
            linear[i] = self.linear[k];
            columns
                .iter()
                .enumerate()
                .for_each(|(j, &other)| quadratic[i * width + j] = self.quadratic[k * self.width + other]);
        }
        Self {
            rank,
            width,
            linear,
            quadratic,
            columns: Some(columns.into()),
            loss: self.loss.clone(),
            ..*self
        }
    }

    /// Returns a quadratic model of the row's loss around `search.point`, its fit with all the components. Also returns
    /// the noise, estimated as the loss per degree of freedom. `features` is the number of entries that a row has if
    /// none is missing.
    fn quadratic_model<'f, Stored: Iterator<Item = (Observed, &'f [f64])>>(
        &self,
        search: &Search,
        entries: impl Fn() -> Stored,
        features: usize,
        scratch: &mut [Aligned<f64>; 2],
    ) -> (Quadratic, f64) {
        let are_counts = entries().all(|(entry, _)| entry.value.is_nan() || entry.value.fract() == 0.0);
        let least_noise = if are_counts { self.loss.counting_noise() } else { 0.0 };
        // The curvature is computed as if each entry equalled its prediction, so that one outlying count does not get
        // too much weight.
        let with_expected_curvature = |entry: Observed, fixed: &[f64]| {
            let mut part = self.contribution(search, entry, fixed)?;
            let Observed { value, weight } = entry;
            let expected = self.kernel.dot(&search.point, fixed) + least_noise;
            if (value > 0.0 || self.loss.visits_zeros()) && expected > 0.0 {
                part.curvature += self.loss.beyond_zero(expected, expected).curvature;
            }
            let zeros = if value.is_nan() { -1.0 } else { f64::from(self.visits_every_entry) };
            part.curvature += weight * zeros * 2.0 * self.zero_loss.quadratic;
            Some(part)
        };
        let mut expansion = self.expand(entries(), &with_expected_curvature, scratch);
        self.add_zeros(&mut expansion, &search.point);
        let hessian = self.hessian(&expansion);
        let pull_of = |(k, row): (usize, &[f64])| {
            self.kernel.dot(row, &search.point) - expansion.push[k] + expansion.pull[k]
        };
        let pull = hessian.chunks_exact(self.width).enumerate().map(pull_of).collect();

        let missing = entries().filter(|entry| entry.0.value.is_nan()).count();
        let observed = if self.visits_every_entry { entries().count() } else { features } - missing;
        let used = search.point.iter().filter(|&&weight| weight > 0.0).count();
        let noise = expansion.value / observed.saturating_sub(used).max(1) as f64;
        // The noise has a floor, so that no component is chosen just to fit the rounding error of an exact fit.
        (Quadratic { hessian, width: self.width, pull }, noise.max(least_noise).max(1e-12 * expansion.size))
    }

    /// Fits a row with only the components that it needs. `features` is the number of entries that a row has if none is
    /// missing.
    pub fn solve_sparsely<'f, Stored: Iterator<Item = (Observed, &'f [f64])>>(
        &self,
        Assignment { priced, threshold }: Assignment,
        entries: impl Fn() -> Stored,
        features: usize,
        scratch: &mut [Aligned<f64>; 2],
    ) -> Search {
        /// The tolerance of the fit with all the components, which is only the starting point for choosing among them.
        const ROUGH: f64 = 1e-2;
        let rough = Self { tolerance: self.tolerance.max(ROUGH), ..self.clone() };
        let mut search = self.begin(&[]);
        rough.solve(&mut search, &entries, scratch);
        let (model, noise) = self.quadratic_model(&search, &entries, features, scratch);
        let prices: Vec<f64> =
            (0..self.rank).map(|k| if k < priced { threshold * noise } else { 0.0 }).collect();
        let mut chosen = assignment::select(self.kernel, &model, &search.point, &prices);
        // A divergence is infinite where a positive entry is predicted as zero, and the quadratic model misses that. So
        // for each such entry, add the component that contributed most to its prediction.
        for (_, fixed) in
            entries().filter(|entry| entry.0.value > 0.0 && !self.objective.loss.is_least_squares())
        {
            if chosen.iter().all(|&k| fixed[k] == 0.0) {
                let part = |k: &usize| search.point[*k] * fixed[*k];
                chosen.extend(
                    (0..self.rank).filter(|k| part(k) > 0.0).max_by(|a, b| part(a).total_cmp(&part(b))),
                );
            }
        }
        chosen.extend((priced..self.rank).filter(|k| !chosen.contains(k)).collect::<Vec<_>>());
        if chosen.is_empty() {
            return search;
        }
        let restricted = self.restricted(&chosen);
        let mut refit = restricted.begin(&[]);
        restricted.solve(&mut refit, &entries, scratch);
        search.point.fill(0.0);
        chosen.iter().zip(&refit.point).for_each(|(&k, &weight)| search.point[k] = weight);
        Search { stage: refit.stage, ..search }
    }
}
