//! The gain of each feature in each batch, by a Poisson model of clusters of samples.
//!
//! A sample of batch b and cluster k is expected to have total × rate[g, k] × gain[g, b] of feature g. A batch's
//! *exposure* to a cluster is the sum of its samples' totals, each times its share in that cluster. Values are measured
//! in a *unit*, the value that stands for one count, so that data which were rescaled are treated as their counts would be.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use crate::error::Result;
use crate::prepare::statistics::ratio;
use crate::runtime::Context;
use crate::store::Sheet;

/// Each gain is estimated as if this many more units had been both seen and expected. That shrinks a gain that rests on
/// little towards 1.
const PRIOR: f64 = 5.0;
/// The logarithms of a batch's factors are shrunk as if it had this many more samples that need no correction.
const PRIOR_SAMPLES: f64 = 2.0;
/// A feature that a batch never has, where this many units are expected, is taken as not measured there.
pub const SURELY_SEEN: f64 = 20.0;
/// The share of its mean rate that a feature is given in every cluster, when samples are assigned to clusters.
const SMOOTHING: f64 = 0.05;
const FITTING_STEPS: usize = 20;

/// The kinds of sample, without the effects of batches.
pub struct Reference {
    pub unit: f64,
    /// A row for each feature and a column for each cluster.
    pub rates: DMatrix<f64>,
}

/// What some batches have of each feature, and how they are made up.
pub struct Observed<'a> {
    /// The sums of the values, with a row for each batch and a column for each feature.
    pub sums: &'a Sheet,
    /// A row for each cluster and a column for each batch.
    pub exposures: DMatrix<f64>,
}

/// A few batches' sums in units, as they were seen and as they would be with gains of 1. Each batch is a column.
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
    /// Fits the rates. `by_cluster` has the sum of each feature's units in each cluster.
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

    /// Scales each feature's rates so that all the batches together have what is expected of them. That removes the
    /// noise of rates that were fitted to a subsample.
    pub fn recentre(&mut self, observed: &Observed<'_>) -> Result<()> {
        let seen = observed.sums.fold(|all, sum| all + sum)?;
        let expected = &self.rates * observed.exposures.column_sum();
        for (feature, mut rates) in self.rates.row_iter_mut().enumerate() {
            rates *= (seen[feature] / self.unit + PRIOR) / (expected[feature] + PRIOR);
        }
        Ok(())
    }

    /// The rates that samples are assigned to clusters by. None is zero, so no single value rules a cluster out.
    pub fn smoothed_rates(&self) -> DMatrix<f64> {
        let means = self.rates.column_mean();
        DMatrix::from_fn(means.len(), self.rates.ncols(), |g, k| {
            self.rates[(g, k)] + SMOOTHING * means[g] + 1e-30
        })
    }

    /// For each cluster and batch, the logarithm of the sum of the smoothed rates times the batch's gains. That sum
    /// turns them into the probabilities of the features.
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

    /// What each batch's values are multiplied by, with a row for each batch. It undoes the gains, and also brings the
    /// batch's mean total to `mean_total`. `sizes` has the number of samples in each batch.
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

/// Adds a sample to its batch's `exposures`, shared among the clusters by their likelihoods. `fits` has the sum of its
/// units times the logarithm of each cluster's smoothed rates.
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
