//! Estimates the *gain* of each feature in each batch, which is the factor by which the batch inflates the feature. It
//! uses a Poisson model of clusters of samples.
//!
//! In a sample of batch b and cluster k, the expected value of feature g is `total × rate[g, k] × gain[g, b]`, where
//! `total` is the sum of the sample's values. A batch's *exposure* to a cluster is the sum of its samples' totals, each
//! times the fraction of the sample that belongs to that cluster. Values are divided by a *unit*, the value of one raw
//! count, so that rescaled data are treated as their counts would be.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use crate::error::Result;
use crate::prepare::statistics::ratio;
use crate::runtime::Context;
use crate::store::Sheet;

/// A pseudocount. A gain is the ratio of an observed count to an expected count, and this is added to both. So a gain
/// that is estimated from few counts is shrunk towards 1.
const PRIOR: f64 = 5.0;
/// A batch's correction factors are shrunk towards 1, in the logarithm, as if the batch had this many more samples that
/// need no correction.
const PRIOR_SAMPLES: f64 = 2.0;
/// If a feature is zero throughout a batch in which at least this many counts were expected, the batch is taken not to
/// have measured it.
pub const SURELY_SEEN: f64 = 20.0;
/// When samples are assigned to clusters, this fraction of a feature's mean rate is added to its rate in every cluster.
const SMOOTHING: f64 = 0.05;
const FITTING_STEPS: usize = 20;

/// The clusters of samples that batches are compared with, described by each feature's rate without batch effects.
pub struct Reference {
    pub unit: f64,
    /// The expected fraction of a sample's total that falls in each feature. It has a row for each feature and a column
    /// for each cluster.
    pub rates: DMatrix<f64>,
}

/// What was measured of each batch: the sum of each feature, and how the batch's total is divided among the clusters.
pub struct Observed<'a> {
    /// The sums of the values, with a row for each batch and a column for each feature.
    pub sums: &'a Sheet,
    /// The part of each batch's total count that belongs to each cluster. It has a row for each cluster and a column
    /// for each batch.
    pub exposures: DMatrix<f64>,
}

/// The counts of each feature in a few batches: those observed, and those expected if every gain were 1. Each batch is
/// a column.
struct Band {
    batches: Range<usize>,
    seen: DMatrix<f64>,
    expected: DMatrix<f64>,
}

impl Band {
    fn gains(&self) -> DMatrix<f64> {
        self.seen.zip_map(&self.expected, |seen, expected| (seen + PRIOR) / (expected + PRIOR))
    }
}

impl Reference {
    /// Fits each feature's rate in each cluster, alternating with estimates of the batches' gains. `by_cluster` has a
    /// row for each feature and a column for each cluster. It sums the samples' values, each divided by `unit` and
    /// weighted by the fraction of its sample that belongs to the cluster.
    pub fn fit(
        unit: f64,
        by_cluster: &DMatrix<f64>,
        observed: &Observed<'_>,
        context: &Context,
    ) -> Result<Self> {
        let exposures = observed.exposures.column_sum();
        let rates = DMatrix::from_fn(by_cluster.nrows(), exposures.len(), |g, k| {
            ratio(by_cluster[(g, k)], exposures[k])
        });
        let mut reference = Self { unit, rates };
        for _ in 0..FITTING_STEPS {
            let mut exposed = DMatrix::zeros(by_cluster.nrows(), by_cluster.ncols());
            reference.for_each_band(observed, context, &mut |band| {
                exposed.gemm(
                    1.0,
                    &band.gains(),
                    &observed.exposures.columns_range(band.batches).transpose(),
                    1.0,
                );
                Ok(())
            })?;
            reference
                .rates
                .zip_zip_apply(by_cluster, &exposed, |rate, sum, exposed| *rate = ratio(sum, exposed));
        }
        Ok(reference)
    }

    fn for_each_band(
        &self,
        observed: &Observed<'_>,
        context: &Context,
        see: &mut dyn FnMut(Band) -> Result<()>,
    ) -> Result<()> {
        for batches in observed.sums.bands() {
            context.check_cancelled()?;
            let sums = observed.sums.read(batches.clone())?;
            let seen = DMatrix::from_vec(self.rates.nrows(), batches.len(), sums) / self.unit;
            let expected = &self.rates * observed.exposures.columns_range(batches.clone());
            see(Band { batches, seen, expected })?;
        }
        Ok(())
    }

    /// Scales each feature's rates so that its expected count, summed over all batches, about equals its observed
    /// count. That removes the noise of rates that were fitted to a subsample.
    pub fn recentre(&mut self, observed: &Observed<'_>) -> Result<()> {
        let seen = observed.sums.fold(|all, sum| all + sum)?;
        let expected = &self.rates * observed.exposures.column_sum();
        for (feature, mut rates) in self.rates.row_iter_mut().enumerate() {
            rates *= (seen[feature] / self.unit + PRIOR) / (expected[feature] + PRIOR);
        }
        Ok(())
    }

    /// The rates, each raised by a small fraction of its feature's mean rate, for assigning samples to clusters. None
    /// is zero, so no single value rules a cluster out.
    pub fn smoothed_rates(&self) -> DMatrix<f64> {
        let means = self.rates.column_mean();
        DMatrix::from_fn(means.len(), self.rates.ncols(), |g, k| {
            self.rates[(g, k)] + SMOOTHING * means[g] + 1e-30
        })
    }

    /// For each cluster and batch, the logarithm of the sum over the features of smoothed rate × gain. Dividing each
    /// such product by the sum gives the probability of its feature.
    pub fn log_normalisers(&self, observed: &Observed<'_>, context: &Context) -> Result<DMatrix<f64>> {
        let rates = self.smoothed_rates().transpose();
        let mut all = DMatrix::zeros(rates.nrows(), observed.sums.rows);
        self.for_each_band(observed, context, &mut |band| {
            let sums = &rates * band.gains();
            all.columns_range_mut(band.batches).copy_from(&sums.map(f64::ln));
            Ok(())
        })?;
        Ok(all)
    }

    /// The factors that correct each batch's values, with a row for each batch and a column for each feature. A factor
    /// undoes the batch's gain for the feature, unless the batch seems not to have measured that feature. It also
    /// brings the mean of the batch's sample totals towards `mean_total`, which is in raw counts. The factors of a
    /// small batch are shrunk towards 1. `sizes` has the number of samples in each batch.
    pub fn factors(
        &self,
        observed: &Observed<'_>,
        sizes: &[f64],
        mean_total: f64,
        context: &Context,
    ) -> Result<Sheet> {
        let factors = Sheet::new(observed.sums.rows, self.rates.nrows(), context)?;
        self.for_each_band(observed, context, &mut |band| {
            let mut gains = band.gains();
            gains.zip_zip_apply(&band.seen, &band.expected, |gain, seen, expected| {
                if seen == 0.0 && expected >= SURELY_SEEN {
                    *gain = 1.0;
                }
            });
            for ((mut own, seen), size) in
                gains.column_iter_mut().zip(band.seen.column_iter()).zip(&sizes[band.batches.clone()])
            {
                let depth = (seen.sum() + PRIOR) / (size * mean_total + PRIOR);
                let trust = size / (size + PRIOR_SAMPLES);
                own.apply(|gain| *gain = (*gain * depth).powf(-trust));
            }
            factors.write(band.batches.start, gains.as_slice())
        })?;
        Ok(factors)
    }

    /// The rates, with a row for each cluster.
    pub fn to_sheet(&self, context: &Context) -> Result<Sheet> {
        let sheet = Sheet::new(self.rates.ncols(), self.rates.nrows(), context)?;
        sheet.write(0, self.rates.as_slice()).map(|()| sheet)
    }

    pub fn of_sheet(sheet: &Sheet, unit: f64) -> Result<Self> {
        Ok(Self { unit, rates: DMatrix::from_vec(sheet.columns, sheet.rows, sheet.read(0..sheet.rows)?) })
    }
}

/// Divides one sample's `total` count among the clusters, in proportion to the sample's likelihood in each. Each part
/// is added to `exposures`, which has the count that the sample's batch has in each cluster. For each cluster, `fits`
/// has the sum over the features of the sample's count times the log of the smoothed rate, less a constant that all
/// clusters share. `log_normalisers` is the batch's column of [`Reference::log_normalisers`]. `scores` is a buffer.
pub fn add_exposure(
    exposures: &mut [f64],
    total: f64,
    fits: &[f32],
    log_normalisers: &[f64],
    scores: &mut DVector<f64>,
) {
    for ((score, &fit), log_normaliser) in scores.iter_mut().zip(fits).zip(log_normalisers) {
        *score = f64::from(fit) - total * log_normaliser;
    }
    let highest = scores.max();
    scores.apply(|score| *score = if *score > highest - 12.0 { (*score - highest).exp() } else { 0.0 });
    let weight = total / scores.sum();
    exposures.iter_mut().zip(scores.iter()).for_each(|(exposure, score)| *exposure += weight * score);
}
