//! Groups the components of many starts, as consensus NMF does (Kotliar et al., eLife, 2019). It needs only the cosines
//! between the components, so the components themselves need not be in memory.

use crate::error::Result;
use crate::random::Stream;

/// A component is an outlier if the mean Euclidean distance to its nearest neighbours is at least this. Components have
/// unit length.
const RADIUS: f64 = 0.5;
/// The number of neighbours that the test for outliers looks at, as a fraction of the number of starts.
const NEIGHBOURS: f64 = 0.3;
/// The most tries of k-means for each kind of seeding: from the components of one start, and at random.
const TRIES: usize = 10;
const MOST_ROUNDS: usize = 100;

/// The cosines of all pairs of components, with `rank` components from each start in turn. All the cosines of a dead
/// (all-zero) component are 0.
pub struct Cosines<'a> {
    /// Returns an error once the job has been cancelled. Clustering many starts is slow, so it calls this often.
    pub check_cancelled: &'a dyn Fn() -> Result<()>,
    /// The whole symmetric matrix, with rows `stride` apart.
    pub values: Vec<f64>,
    pub stride: usize,
    pub starts: usize,
    pub rank: usize,
}

pub struct Clusters {
    /// The components in each cluster, by their rows in [`Cosines`]. A cluster can be empty, as when there are too few
    /// different components to fill it.
    pub members: Vec<Vec<usize>>,
    /// For each cluster, the sum of its members' silhouettes.
    pub silhouettes: Vec<f64>,
    /// The number of components that were neither outliers nor all zero.
    pub recurring: usize,
    /// Whether the outliers were clustered too. That happens if leaving them out would leave a cluster empty.
    pub has_outliers: bool,
}

impl Cosines<'_> {
    fn at(&self, a: usize, b: usize) -> f64 {
        self.values[a * self.stride + b]
    }

    fn squared_distance(&self, a: usize, b: usize) -> f64 {
        (self.at(a, a) + self.at(b, b) - 2.0 * self.at(a, b)).max(0.0)
    }

    pub fn cluster(&self) -> Result<Clusters> {
        let alive: Vec<usize> = (0..self.starts * self.rank).filter(|&a| self.at(a, a) > 0.5).collect();
        let neighbours = ((NEIGHBOURS * self.starts as f64) as usize).max(1);
        let mut recurring = Vec::new();
        for &a in &alive {
            (self.check_cancelled)()?;
            let mut distances: Vec<f64> = alive.iter().map(|&b| self.squared_distance(a, b).sqrt()).collect();
            distances.sort_unstable_by(f64::total_cmp);
            let nearest = distances.get(1..=neighbours);
            if nearest.is_some_and(|nearest| nearest.iter().sum::<f64>() < RADIUS * neighbours as f64) {
                recurring.push(a);
            }
        }
        let mut members = self.k_means(&recurring)?;
        let has_outliers = members.iter().any(Vec::is_empty) && recurring.len() < alive.len();
        if has_outliers {
            members = self.k_means(&alive)?;
        }
        let mut silhouettes = vec![0.0; self.rank];
        for (own, sum) in silhouettes.iter_mut().enumerate() {
            for &a in &members[own] {
                (self.check_cancelled)()?;
                *sum += self.silhouette(a, own, &members);
            }
        }
        Ok(Clusters { members, silhouettes, recurring: recurring.len(), has_outliers })
    }

    /// Runs k-means several times, and returns the clusters with the least sum of squared distances. Some tries are
    /// seeded with the components of one start, and the others at random.
    fn k_means(&self, points: &[usize]) -> Result<Vec<Vec<usize>>> {
        let of_start = |start: usize| points.iter().copied().filter(|a| a / self.rank == start).collect();
        let seedings = (0..self.starts.min(TRIES)).map(of_start).chain(vec![Vec::new(); TRIES]);
        let tries =
            seedings.zip(0..).map(|(centres, seed)| self.lloyd(points, &self.spread(points, centres, seed)));
        let tries = tries.collect::<Result<Vec<_>>>()?;
        Ok(tries.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default().1)
    }

    /// Extends `centres` to at most `rank` centres by greedy k-means++. For each new centre it draws a few of the
    /// `points`, and takes the one that most lowers the sum of squared distances.
    fn spread(&self, points: &[usize], mut centres: Vec<usize>, seed: u64) -> Vec<usize> {
        let nearer = |gaps: &[f64], centre: usize| -> Vec<f64> {
            points.iter().zip(gaps).map(|(&a, gap)| gap.min(self.squared_distance(a, centre))).collect()
        };
        let mut gaps = centres.iter().fold(vec![2.0; points.len()], |gaps, &centre| nearer(&gaps, centre));
        let draws = 2 + (self.rank as f64).ln() as usize;
        while centres.len() < self.rank {
            let total: f64 = gaps.iter().sum();
            let draw = |number: usize| {
                let mut left = total * Stream::Cluster.uniform(seed, centres.len() * draws + number);
                let at = gaps.iter().position(|gap| {
                    left -= gap;
                    left < 0.0
                })?;
                Some((points[at], nearer(&gaps, points[at])))
            };
            let sum = |gaps: &[f64]| gaps.iter().sum::<f64>();
            let Some((centre, left)) =
                (0..draws).filter_map(draw).min_by(|a, b| sum(&a.1).total_cmp(&sum(&b.1)))
            else {
                break;
            };
            centres.push(centre);
            gaps = left;
        }
        centres
    }

    /// Runs Lloyd's algorithm. Returns the sum of squared distances to the centres, and the clusters.
    fn lloyd(&self, points: &[usize], centres: &[usize]) -> Result<(f64, Vec<Vec<usize>>)> {
        let mut members: Vec<Vec<usize>> =
            (0..self.rank).map(|k| centres.get(k).into_iter().copied().collect()).collect();
        let mut spread = 0.0;
        for _ in 0..MOST_ROUNDS {
            let with_mean =
                |a: usize, own: &[usize]| own.iter().map(|&b| self.at(a, b)).sum::<f64>() / own.len() as f64;
            let squares: Vec<f64> = members
                .iter()
                .map(|own| own.iter().map(|&a| with_mean(a, own)).sum::<f64>() / own.len() as f64)
                .collect();
            let mut next = vec![Vec::new(); self.rank];
            spread = 0.0;
            for &a in points {
                (self.check_cancelled)()?;
                let filled = (0..self.rank).filter(|&k| !members[k].is_empty());
                let gaps = filled.map(|k| (k, self.at(a, a) - 2.0 * with_mean(a, &members[k]) + squares[k]));
                let (nearest, gap) = gaps.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
                next[nearest].push(a);
                spread += gap;
            }
            if std::mem::replace(&mut members, next) == members {
                break;
            }
        }
        Ok((spread, members))
    }

    /// The silhouette of component `a`. With no other cluster, `a` is measured against an orthogonal component.
    fn silhouette(&self, a: usize, own: usize, members: &[Vec<usize>]) -> f64 {
        let sum = |k: usize| members[k].iter().map(|&b| self.squared_distance(a, b).sqrt()).sum::<f64>();
        let others = (0..self.rank).filter(|&k| k != own && !members[k].is_empty());
        let outside =
            others.map(|k| sum(k) / members[k].len() as f64).fold(std::f64::consts::SQRT_2, f64::min);
        let inside = sum(own) / (members[own].len() - 1) as f64;
        if members[own].len() > 1 && inside != outside {
            (outside - inside) / outside.max(inside)
        } else {
            0.0
        }
    }
}

/// Pairs each of `rank` components with one of `rank` others, the closest pairs first. Returns each component's
/// partner, and their cosine.
pub fn partners(rank: usize, cosine: impl Fn(usize, usize) -> f64) -> Vec<(usize, f64)> {
    let mut pairs: Vec<_> =
        (0..rank * rank).map(|at| (cosine(at / rank, at % rank), at / rank, at % rank)).collect();
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut matched = vec![None; rank];
    let mut taken = vec![false; rank];
    for (cosine, ours, theirs) in pairs {
        if matched[ours].is_none() && !taken[theirs] {
            matched[ours] = Some((theirs, cosine.min(1.0)));
            taken[theirs] = true;
        }
    }
    matched.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cosines between unit vectors that lie in a plane, at these angles.
    fn cosines(angles: &[f64], rank: usize) -> Cosines<'static> {
        let values = angles.iter().flat_map(|a| angles.iter().map(move |b| (a - b).cos())).collect();
        Cosines {
            check_cancelled: &|| Ok(()),
            values,
            stride: angles.len(),
            starts: angles.len() / rank,
            rank,
        }
    }

    #[test]
    fn an_outlier_is_left_out_and_the_silhouettes_are_those_of_the_rest() {
        let found = cosines(&[0.0, 1.5, 1.52, 0.02, 0.75, 0.04], 2).cluster().unwrap();
        let mut members = found.members.clone();
        members.sort();
        assert_eq!(
            (members, found.recurring, found.has_outliers),
            (vec![vec![0, 3, 5], vec![1, 2]], 5, false)
        );
        let chord = |angle: f64| 2.0 * (angle / 2.0).sin();
        let silhouette =
            |own: f64| 1.0 - 3.0 * chord(0.02) / (chord(own) + chord(own - 0.02) + chord(own - 0.04));
        let pair = found.members.iter().position(|own| own.len() == 2).unwrap();
        assert!((found.silhouettes[pair] - silhouette(1.5) - silhouette(1.52)).abs() < 1e-9);
    }

    #[test]
    fn clustering_stops_at_whichever_check_finds_the_job_cancelled() {
        let checks = std::cell::Cell::new(0);
        let angles: Vec<f64> = (0..40).map(|at| f64::from(at % 2) + f64::from(at) / 400.0).collect();
        for allowed in [0, 60, 1500] {
            checks.set(0);
            let check_cancelled = &|| {
                checks.set(checks.get() + 1);
                if checks.get() > allowed { Err(crate::error::Error::interrupted()) } else { Ok(()) }
            };
            assert!(Cosines { check_cancelled, ..cosines(&angles, 2) }.cluster().is_err());
            assert_eq!(checks.get(), allowed + 1);
        }
    }

    #[test]
    fn outliers_are_kept_where_a_cluster_would_be_empty() {
        let found = cosines(&[0.0, 0.7, 1.4, 2.1], 2).cluster().unwrap();
        assert!(found.has_outliers && found.recurring == 0);
        assert_eq!(found.members.iter().map(Vec::len).collect::<Vec<_>>(), [2, 2]);
    }
}
