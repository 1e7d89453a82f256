//! Learns the clusters of similar samples that batches are compared within. It uses a subsample that is drawn evenly
//! from the batches.

use nalgebra::{DMatrix, DVector};

use super::rows::{Batched, Samples};
use crate::error::Result;
use crate::prepare::batches::clusters;
use crate::prepare::batches::gains::{Observed, Reference};
use crate::prepare::statistics::ratio;
use crate::random::{self, Stream};
use crate::store::{Sheet, steps};

/// The number of principal components that the samples are clustered by.
const DIMENSIONS: usize = 30;
const POWER_STEPS: usize = 4;
/// Standardised values are capped at this value, so that no single outlier dominates a principal component.
const LARGEST_STANDARDISED: f64 = 10.0;

/// The number of samples to draw for clustering, given the number of batches. Smaller data are used whole.
pub fn subsample_size(batches: usize) -> usize {
    (25 * batches).clamp(5000, 10_000)
}

/// An estimate of the bytes of memory that batch correction needs, with a subsample of this many `samples`.
pub fn bytes(samples: usize, features: usize, batches: usize) -> usize {
    let clusters = clusters::count_for(samples);
    let of_samples = samples * (3 * clusters + 6 * DIMENSIONS) * 4;
    of_samples
        + features * (4 * clusters + 3 * DIMENSIONS + 8) * 8
        + batches * (3 * clusters + 8) * 8
        + (3 << 20)
}

/// Draws the subsample that is clustered. It takes about the same number of samples from each batch, or all of a batch
/// that has fewer. Returns the indices of this process's samples that were drawn, and their batches.
///
/// The draw does not use the job's seed, so a store that `convert` wrote has the factors that any fit would find.
pub fn draw(all: Batched<'_>) -> Result<(Vec<usize>, Vec<u32>)> {
    let sizes = &all.batches.sizes;
    let mut rising = sizes.clone();
    rising.sort_by(f64::total_cmp);
    let mut left = subsample_size(sizes.len()) as f64;
    let mut quota = f64::INFINITY;
    for (done, &size) in rising.iter().enumerate() {
        if size * (sizes.len() - done) as f64 > left {
            quota = left / (sizes.len() - done) as f64;
            break;
        }
        left -= size;
    }
    let first = all.context.cluster.place(all.matrix.rows)?.0;
    let mut drawn = (Vec::new(), Vec::new());
    for samples in steps(0..all.matrix.rows, 1 << 14) {
        let is_drawn = |&(sample, batch): &(usize, u32)| {
            Stream::BatchSample.uniform(0, first + sample) < quota / sizes[batch as usize]
        };
        drawn.extend(samples.clone().zip(all.batches.numbers(samples)?).filter(is_drawn));
    }
    Ok(drawn)
}

/// Estimates the value that one raw count has after any rescaling. It is the geometric mean, over the samples, of each
/// sample's smallest positive value.
fn unit(drawn: Batched<'_>) -> Result<f64> {
    let mut logarithms_and_count = [0.0; 2];
    drawn.for_each(&mut |samples| {
        for sample in 0..samples.batches.len() {
            let positive = samples.entries(sample).map(|entry| entry.1).filter(|&value| value > 0.0);
            if let Some(least) = positive.reduce(f64::min) {
                logarithms_and_count[0] += least.ln();
                logarithms_and_count[1] += 1.0;
            }
        }
        Ok(())
    })?;
    drawn.context.cluster.sum(&mut logarithms_and_count)?;
    Ok(ratio(logarithms_and_count[0], logarithms_and_count[1]).exp())
}

/// A function that transforms one sample, given by its index in the [`Samples`]. It calls its last argument with each
/// feature and the transformed value.
type Changed<'c> = &'c dyn Fn(&Samples<'_>, usize, &mut dyn FnMut(usize, f64));

/// The sum and the sum of squares of each feature over all processes, after `changed` has transformed each sample.
fn moments(rows: Batched<'_>, changed: Changed<'_>) -> Result<[Vec<f64>; 2]> {
    let mut sums = vec![0.0; rows.matrix.columns];
    let mut squares = sums.clone();
    rows.for_each(&mut |samples| {
        for sample in 0..samples.batches.len() {
            changed(&samples, sample, &mut |feature, value| {
                sums[feature] += value;
                squares[feature] += value * value;
            });
        }
        Ok(())
    })?;
    rows.context.cluster.sum(&mut sums)?;
    rows.context.cluster.sum(&mut squares)?;
    Ok([sums, squares])
}

/// The coordinates of this process's samples on the leading principal components, with a column for each sample. First
/// each sample is divided by its total, and then each feature is standardised.
fn embed(drawn: Batched<'_>) -> Result<DMatrix<f64>> {
    let features = drawn.matrix.columns;
    let count: f64 = drawn.batches.sizes.iter().sum();
    let proportions: Changed<'_> = &|samples, sample, see| {
        let share = ratio(1.0, samples.entries(sample).map(|entry| entry.1).sum());
        samples
            .entries(sample)
            .filter(|entry| entry.1 > 0.0)
            .for_each(|(feature, value)| see(feature, share * value))
    };
    let [sums, squares] = moments(drawn, proportions)?;
    let deviation = |(sum, squares): (&f64, &f64)| (squares / count - (sum / count).powi(2)).max(0.0).sqrt();
    let deviations: Vec<f64> = sums.iter().zip(&squares).map(deviation).collect();
    let standardised: Changed<'_> = &|samples, sample, see| {
        proportions(samples, sample, &mut |feature, value| {
            see(feature, ratio(value, deviations[feature]).min(LARGEST_STANDARDISED))
        })
    };
    let [sums, _] = moments(drawn, standardised)?;
    let means = DVector::from_vec(sums) / count;

    let dimensions = DIMENSIONS.min(features);
    let mut basis = DMatrix::from_fn(dimensions, features, |d, g| {
        random::normal(0, Stream::Sketch as u64, (g * dimensions + d) as u64)
    });
    let mut embedded = DMatrix::zeros(dimensions, drawn.matrix.rows);
    for step in 0..=POWER_STEPS {
        let centre = -(&basis * &means);
        let mut next = DMatrix::<f64>::zeros(dimensions, features);
        drawn.for_each(&mut |samples| {
            for sample in 0..samples.batches.len() {
                let mut own = embedded.column_mut(samples.first + sample);
                own.copy_from(&centre);
                standardised(&samples, sample, &mut |feature, value| {
                    own.axpy(value, &basis.column(feature), 1.0)
                });
                // The coordinates in `own` sum to zero over all the samples, so the values that they are multiplied by
                // here need not be centred.
                standardised(&samples, sample, &mut |feature, value| {
                    next.column_mut(feature).axpy(value, &own, 1.0)
                });
            }
            Ok(())
        })?;
        if step < POWER_STEPS {
            drawn.context.cluster.sum(next.as_mut_slice())?;
            basis = next.transpose().qr().q().transpose();
        }
    }
    Ok(embedded)
}

/// Clusters the `drawn` samples, and fits each feature's rate in each cluster. Returns the rates, and what the
/// subsample shows of each batch: its sum of each feature, and how its total count is divided among the clusters.
/// `sums` has the sum of each feature in each batch of the subsample.
pub fn learn<'s>(drawn: Batched<'_>, sums: &'s Sheet) -> Result<(Reference, Observed<'s>)> {
    let context = drawn.context;
    let unit = unit(drawn)?;
    let own = embed(drawn)?;
    let dimensions = own.nrows();
    let embedded =
        context.cluster.gather(own.iter().map(|&value| value as f32).collect::<Vec<_>>())?.concat();
    drop(own);
    let batch_of = context.cluster.gather(drawn.batches.numbers(0..drawn.matrix.rows)?)?.concat();
    let embedded = DMatrix::from_vec(dimensions, batch_of.len(), embedded);
    let memberships = clusters::memberships(&embedded, &batch_of, sums.rows, &|| context.check_cancelled())?;

    let first = context.cluster.place(drawn.matrix.rows)?.0;
    let mut by_cluster = DMatrix::<f64>::zeros(memberships.nrows(), drawn.matrix.columns);
    let mut exposures = DMatrix::<f64>::zeros(memberships.nrows(), sums.rows);
    drawn.for_each(&mut |samples| {
        for (sample, &batch) in samples.batches.iter().enumerate() {
            let shares = memberships.column(first + samples.first + sample).map(f64::from);
            let mut total = 0.0;
            for (feature, value) in samples.entries(sample).filter(|entry| entry.1 > 0.0) {
                let value = value / unit;
                by_cluster.column_mut(feature).axpy(value, &shares, 1.0);
                total += value;
            }
            exposures.column_mut(batch as usize).axpy(total, &shares, 1.0);
        }
        Ok(())
    })?;
    context.cluster.sum(by_cluster.as_mut_slice())?;
    context.cluster.sum(exposures.as_mut_slice())?;
    by_cluster = by_cluster.transpose();
    let observed = Observed { sums, exposures };
    Ok((Reference::fit(unit, &by_cluster, &observed, context)?, observed))
}
