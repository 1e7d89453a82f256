//! Assigns every sample to the clusters of a [`Reference`]. The caller alternates this with estimating each batch's
//! gains, which are the factors by which the batch inflates each feature.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::rows::Batched;
use crate::error::Result;
use crate::prepare::batches::gains::{Reference, add_exposure};
use crate::store::{Tall, steps};

/// The log-likelihood of each sample in each cluster, without the terms that depend on its batch's gains. Those terms
/// can be added without the sample's values, so the data are read once however often the samples are assigned.
pub struct Fits<'a> {
    rows: Batched<'a>,
    clusters: usize,
    /// For each sample, as `f32`: its log-likelihood term for each cluster, and then the sum of its values divided by
    /// `Reference::unit`, the value of one raw count.
    values: Tall,
}

impl<'a> Fits<'a> {
    pub fn new(rows: Batched<'a>, reference: &Reference) -> Result<Self> {
        let clusters = reference.rates.ncols();
        let smoothed = reference.smoothed_rates();
        // Each feature's log rates are taken relative to its rate in the first cluster, which keeps the sums small
        // enough for f32.
        let per_unit = DMatrix::from_fn(clusters + 1, smoothed.nrows(), |k, g| {
            let term = if k < clusters { (smoothed[(g, k)] / smoothed[(g, 0)]).ln() } else { 1.0 };
            term as f32
        });
        let values = Tall::new(0, false, rows.context)?;
        rows.for_each(&mut |samples| {
            let mut fits = vec![0f32; samples.batches.len() * (clusters + 1)];
            fits.par_chunks_mut(clusters + 1).enumerate().for_each(|(sample, fits)| {
                for (feature, value) in samples.entries(sample).filter(|entry| entry.1 > 0.0) {
                    let units = (value / reference.unit) as f32;
                    let terms = &per_unit.as_slice()[feature * fits.len()..][..fits.len()];
                    fits.iter_mut().zip(terms).for_each(|(fit, term)| *fit += units * term);
                }
            });
            values.write(samples.first * (clusters + 1) * 4, bytemuck::cast_slice(&fits))
        })?;
        Ok(Self { rows, clusters, values })
    }

    /// Assigns the samples to the clusters, and returns the exposures, with a row for each cluster and a column for
    /// each batch. An exposure is a sum over a batch's samples in all processes. Each sample adds its total count times
    /// the probability that it is in the cluster. `log_normalisers` brings in the batches' gains: see
    /// [`Reference::log_normalisers`].
    pub fn exposures(&self, log_normalisers: &DMatrix<f64>) -> Result<DMatrix<f64>> {
        let Self { rows, clusters, .. } = *self;
        let mut exposures = DMatrix::zeros(clusters, rows.batches.count());
        let mut scores = DVector::zeros(clusters);
        for samples in steps(0..rows.matrix.rows, 1 << 10) {
            rows.context.check_cancelled()?;
            let mut fits = vec![0f32; samples.len() * (clusters + 1)];
            self.values.read(samples.start * (clusters + 1) * 4, bytemuck::cast_slice_mut(&mut fits))?;
            for (fits, batch) in fits.chunks_exact(clusters + 1).zip(rows.batches.numbers(samples)?) {
                let own = batch as usize * clusters..(batch as usize + 1) * clusters;
                let log_normalisers = &log_normalisers.as_slice()[own.clone()];
                add_exposure(
                    &mut exposures.as_mut_slice()[own],
                    fits[clusters].into(),
                    fits,
                    log_normalisers,
                    &mut scores,
                );
            }
        }
        rows.context.cluster.sum(exposures.as_mut_slice())?;
        Ok(exposures)
    }
}
