//! Sums up how well a fit with uncertainties explains its data.

use super::conclude::Solved;
use super::publish::Misfit;
use super::solve::Planned;
use crate::engine::visitors::residuals::{REACH, ScaledResiduals};
use crate::error::Result;
use crate::output::folder::summary::{FeatureResiduals, Residuals};

/// The summary lists at most this many features, those that add most to Q. Q is the sum of the squared residuals, each
/// measured in units of its uncertainty.
const FEATURES: usize = 60;

impl Planned<'_, '_> {
    /// Measures the written factors' residuals in units of the uncertainties: their sum of squares Q, its expected
    /// value, a histogram, and the features that add most to Q. Returns `None` if the values have no uncertainties.
    /// Every process must call this.
    pub(super) fn misfit(&self, solved: &Solved) -> Result<Option<Misfit>> {
        let Self { job, dataset, engine, .. } = self;
        if dataset.uncertainties.is_none() {
            return Ok(None);
        }
        let [streamed, resident] = [0, 1].map(|place| solved.factors.factor(place));
        let rank = streamed.rank;
        let input = if dataset.double { self.input::<f64>(rank)? } else { self.input::<f32>(rank)? };
        let Some(ScaledResiduals { columns, histogram }) =
            engine.scaled_residuals(&input.view, streamed, resident)?
        else {
            return Ok(None);
        };
        let known = self.known.as_ref().map_or(0, |known| known.w.columns);
        let learned = if job.task.learns_components() { rank - known } else { 0 };
        let fitted = input.view.rows * rank + columns.len() * learned;
        let mut order: Vec<usize> = (0..columns.len()).collect();
        order.sort_by(|&a, &b| columns[b].squares.total_cmp(&columns[a].squares));
        let describe = |&feature: &usize| FeatureResiduals {
            feature: dataset.feature_names.as_ref().map_or(feature.to_string(), |names| names.shown(feature)),
            q: columns[feature].squares,
            observed: columns[feature].observed as u64,
            outliers: columns[feature].outliers as u64,
        };
        let width = 2.0 * REACH / histogram.len() as f64;
        let bins = histogram
            .iter()
            .enumerate()
            .map(|(bin, &count)| ((bin as f64 + 0.5) * width - REACH, count as u64));
        Ok(Some(Misfit {
            q: columns.iter().map(|column| column.squares).sum(),
            q_expected: (columns.iter().map(|column| column.observed).sum::<f64>() - fitted as f64).max(0.0),
            residuals: Residuals {
                histogram: bins.collect(),
                features: order.iter().take(FEATURES).map(describe).collect(),
            },
        }))
    }
}
