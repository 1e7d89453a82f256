//! Soft clusters that each hold every batch in about its overall proportion, after Harmony (Korsunsky et al., Nature
//! Methods, 2019). Every matrix here has a column for each sample, cluster or batch.

use nalgebra::DMatrix;

use crate::error::Result;
use crate::random::Stream;

/// How strongly each cluster is pushed to hold the batches in their overall proportions.
const DIVERSITY: f32 = 2.0;
/// The softness of the clusters. A sample's unnormalised membership of a cluster falls by a factor of e each time its
/// squared distance from the centre grows by this much.
const WIDTH: f32 = 0.1;
/// The number of rounds of clustering. Before each round but the first, the samples are shifted to remove their batch's
/// offset within each cluster.
const ROUNDS: usize = 10;
/// The number of steps of k-means in each round of clustering the samples, and also in pooling the batches.
const STEPS: usize = 10;
/// The fraction of the way to its target that each of `Clustering::boosts` moves in one step. Moving all the way would
/// oscillate.
const DAMPING: f32 = 0.3;
/// If there are many batches, [`pools`] gathers them into this number of groups, which the clustering treats as
/// batches.
const POOLS: usize = 8;
/// [`pools`] gathers similar batches into groups only if the batches have at least this many samples on average. The
/// mean of a smaller batch shows which kinds of sample it holds, and not a batch effect.
const LEAST_TO_POOL: usize = 15;

/// The number of clusters for this many samples.
pub fn count_for(samples: usize) -> usize {
    (samples / 30).clamp(1, 100)
}

fn with_unit_columns(mut vectors: DMatrix<f32>) -> DMatrix<f32> {
    for mut column in vectors.column_iter_mut() {
        column /= column.norm() + 1e-12;
    }
    vectors
}

struct Clustering<'a> {
    /// For each batch, the indices of its samples.
    members: Vec<Vec<usize>>,
    batch_of: &'a [u32],
    centres: DMatrix<f32>,
    /// For each cluster and batch, a term that is added to the log membership of the batch's samples. It is positive
    /// where the cluster has too few of them.
    boosts: DMatrix<f32>,
    /// The fraction of each sample that belongs to each cluster. Each column is a sample, and sums to 1.
    memberships: DMatrix<f32>,
    /// The sum of each batch's memberships in each cluster.
    counts: DMatrix<f32>,
}

impl Clustering<'_> {
    fn step(&mut self, points: &DMatrix<f32>) {
        self.memberships.gemm(2.0 / WIDTH, &self.centres.transpose(), points, 0.0);
        self.counts.fill(0.0);
        for (mut own, &batch) in self.memberships.column_iter_mut().zip(self.batch_of) {
            own += self.boosts.column(batch as usize);
            let highest = own.max();
            own.apply(|score| *score = if *score > highest - 20.0 { (*score - highest).exp() } else { 0.0 });
            own /= own.sum();
            self.counts.column_mut(batch as usize).axpy(1.0, &own, 1.0);
        }
        self.centres = with_unit_columns((&self.memberships * points.transpose()).transpose());
        let sizes = self.counts.column_sum();
        for (batch, members) in self.members.iter().enumerate() {
            let share = members.len() as f32 / self.batch_of.len() as f32;
            for (cluster, size) in sizes.iter().enumerate() {
                let target = DIVERSITY * ((share * size + 1.0) / (self.counts[(cluster, batch)] + 1.0)).ln();
                self.boosts[(cluster, batch)] += DAMPING * (target - self.boosts[(cluster, batch)]);
            }
        }
    }

    /// The `embedded` samples, shifted to remove the effect of their batch. Within each cluster, that effect is the
    /// offset of the batch's mean from the cluster's mean. An offset that is estimated from few samples is shrunk
    /// towards zero.
    fn without_offsets(&self, embedded: &DMatrix<f32>) -> DMatrix<f32> {
        let trust = self.counts.map(|count| 1.0 / (count + 1.0));
        // For each cluster, the sum of one batch's samples weighted by their memberships, times `trust`. That is their
        // mean, shrunk towards zero.
        let sums_of = |batch: usize| {
            let members = &self.members[batch];
            let mut sums =
                embedded.select_columns(members) * self.memberships.select_columns(members).transpose();
            sums.column_iter_mut().zip(trust.column(batch).iter()).for_each(|(mut sum, &trust)| sum *= trust);
            sums
        };
        let present = || (0..self.members.len()).filter(|&batch| !self.members[batch].is_empty());
        let weights = self.counts.component_mul(&trust);
        let mut means = present().map(sums_of).reduce(|all, one| all + one).unwrap_or_default();
        means
            .column_iter_mut()
            .zip(weights.column_sum().iter())
            .for_each(|(mut mean, weight)| mean /= weight + 1e-12);
        let mut moved = embedded.clone();
        for batch in present() {
            let mut offsets = sums_of(batch);
            for (cluster, mut offset) in offsets.column_iter_mut().enumerate() {
                offset.axpy(-weights[(cluster, batch)], &means.column(cluster), 1.0);
            }
            let members = &self.members[batch];
            let shifts = offsets * self.memberships.select_columns(members);
            for (&sample, shift) in members.iter().zip(shifts.column_iter()) {
                moved.column_mut(sample).axpy(-1.0, &shift, 1.0);
            }
        }
        moved
    }
}

/// Gathers batches whose samples have similar means into pools, and returns each sample's pool. It returns `None` if
/// the batches are few, or if they have very few samples on average.
///
/// If there are many batches, each has too few samples in a cluster to make that cluster mix the batches. The clusters
/// would then split by what several batches share, such as a chemistry. Tiny batches are not pooled, since their means
/// show which kinds of sample they hold rather than a batch effect.
fn pools(embedded: &DMatrix<f32>, batch_of: &[u32], batches: usize) -> Option<Vec<u32>> {
    if batches <= 2 * POOLS || batch_of.len() < LEAST_TO_POOL * batches {
        return None;
    }
    let means_by = |group_of: &[u32], groups: usize| {
        let mut means = DMatrix::<f32>::zeros(embedded.nrows(), groups);
        let mut counts = vec![0.0f32; groups];
        for (sample, &group) in embedded.column_iter().zip(group_of) {
            means.column_mut(group as usize).axpy(1.0, &sample, 1.0);
            counts[group as usize] += 1.0;
        }
        means.column_iter_mut().zip(counts).for_each(|(mut mean, count)| mean /= count.max(1.0));
        means
    };
    let means = means_by(batch_of, batches);
    // This is k-means, which starts from the batches of evenly spaced samples.
    let first: Vec<usize> = (0..POOLS).map(|pool| batch_of[pool * batch_of.len() / POOLS] as usize).collect();
    let mut centres = means.select_columns(&first);
    let mut pool_of = Vec::new();
    for _ in 0..STEPS {
        let nearest = |batch: usize| {
            let distance = |pool: usize| centres.column(pool).metric_distance(&means.column(batch));
            (0..POOLS).min_by(|&a, &b| distance(a).total_cmp(&distance(b))).unwrap_or(0) as u32
        };
        let of_batch: Vec<u32> = (0..batches).map(nearest).collect();
        pool_of = batch_of.iter().map(|&batch| of_batch[batch as usize]).collect();
        centres = means_by(&pool_of, POOLS);
    }
    Some(pool_of)
}

/// Clusters the samples, and returns the fraction of each sample that belongs to each cluster. `embedded` has the
/// samples' principal components. Both matrices have a column for each sample.
pub fn memberships(
    embedded: &DMatrix<f32>,
    batch_of: &[u32],
    batches: usize,
    check_cancelled: &dyn Fn() -> Result<()>,
) -> Result<DMatrix<f32>> {
    if let Some(pool_of) = pools(embedded, batch_of, batches) {
        return memberships(embedded, &pool_of, POOLS, check_cancelled);
    }
    let samples = batch_of.len();
    let clusters = count_for(samples);
    let mut shuffled: Vec<usize> = (0..samples).collect();
    shuffled.sort_by_cached_key(|&sample| Stream::Cluster.uniform(0, sample).to_bits());
    let mut members = vec![Vec::new(); batches];
    batch_of.iter().enumerate().for_each(|(sample, &batch)| members[batch as usize].push(sample));
    let mut clustering = Clustering {
        members,
        batch_of,
        centres: with_unit_columns(embedded.select_columns(&shuffled[..clusters])),
        boosts: DMatrix::zeros(clusters, batches),
        memberships: DMatrix::zeros(clusters, samples),
        counts: DMatrix::zeros(clusters, batches),
    };
    for round in 0..ROUNDS {
        let points = with_unit_columns(if round == 0 {
            embedded.clone()
        } else {
            clustering.without_offsets(embedded)
        });
        for _ in 0..STEPS {
            check_cancelled()?;
            clustering.step(&points);
        }
    }
    Ok(clustering.memberships)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::normal;

    #[test]
    fn many_batches_that_share_a_chemistry_are_mixed_and_the_kinds_stay_apart() {
        let (batches, samples) = (60, 1200);
        let batch_of: Vec<u32> = (0..samples).map(|sample| (sample * batches / samples) as u32).collect();
        let kind = |sample: usize| sample % 2;
        let chemistry = |sample: usize| batch_of[sample] as usize % 2;
        let embedded = DMatrix::from_fn(10, samples, |dimension, sample| {
            let offset = match dimension {
                0 => 12.0 * (kind(sample) as f64 - 0.5),
                1 => 6.0 * (chemistry(sample) as f64 - 0.5),
                _ => 0.0,
            };
            (offset + normal(0, dimension as u64, sample as u64)) as f32
        });
        let found = memberships(&embedded, &batch_of, batches, &|| Ok(())).unwrap();
        // `side` splits the samples into two halves. The result is 0 if every cluster holds both halves equally, and 1
        // if no cluster holds samples of both.
        let separation = |side: &dyn Fn(usize) -> usize| {
            let signs = nalgebra::DVector::from_fn(samples, |sample, _| 2.0 * side(sample) as f32 - 1.0);
            (&found * signs).abs().sum() / samples as f32
        };
        let [kinds, chemistries] = [separation(&kind), separation(&chemistry)];
        assert!(kinds > 0.95 && chemistries < 0.3, "{kinds} {chemistries}");
    }
}
