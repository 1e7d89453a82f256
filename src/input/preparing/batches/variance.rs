//! Computes each feature's variance within batches, so that `variable_features` does not choose a feature only because
//! it differs between batches.

use super::rows::{Batched, Samples};
use crate::error::Result;
use crate::prepare::batches::gains::SURELY_SEEN;
use crate::prepare::statistics::ratio;
use crate::store::{Sheet, Subset};

/// A feature is reported as unmeasured if the batches that seem not to have measured it hold at least this fraction of
/// all the samples.
const LACKING_SHARE: f64 = 0.02;

/// Replaces each variance in `moments` with the variance within batches. `moments` has a row for each `counted`
/// feature, with its mean and its variance in counts per million. `used` has the number of samples in which each
/// feature is nonzero.
///
/// Returns the rows of `moments` for the features that some batches seem not to have measured.
pub fn remove_between(raw: Batched<'_>, counted: &Subset, used: &Sheet, moments: &Sheet) -> Result<Subset> {
    let features = raw.matrix.columns;
    let sizes = &raw.batches.sizes;
    let samples: f64 = sizes.iter().sum();
    let used = used.read(0..features)?;
    let counts: Vec<f64> = (0..features).map(|feature| f64::from(counted.has(feature))).collect();
    let per_million = |samples: &Samples<'_>, sample: usize| {
        ratio(1e6, samples.entries(sample).map(|(feature, value)| counts[feature] * value).sum())
    };
    let mut squares = vec![0.0; features];
    let mut lacking = vec![0.0; features];
    raw.sum_by_batch(&per_million, &mut |first, sums| {
        for (sums, size) in sums.chunks_exact(features).zip(&sizes[first..]) {
            for (feature, sum) in sums.iter().enumerate() {
                squares[feature] += sum * sum / size;
                if *sum == 0.0 && used[feature] * size / samples >= SURELY_SEEN {
                    lacking[feature] += size / samples;
                }
            }
        }
        Ok(())
    })?;
    let counted: Vec<usize> = counted.members().collect();
    // Each batch's mean takes one degree of freedom. If every sample is its own batch, none is left.
    let freedom = samples - sizes.len() as f64;
    if freedom > 0.0 {
        moments.update(|row, moments| {
            let between = squares[counted[row]] - samples * moments[0] * moments[0];
            moments[1] = (samples * moments[1] - between).max(0.0) / freedom * (samples - 1.0) / samples;
        })?;
    }
    Ok(Subset::of(counted.len(), |row| lacking[counted[row]] >= LACKING_SHARE))
}
