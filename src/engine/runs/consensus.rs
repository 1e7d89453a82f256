//! Makes one set of components from the results of many starts. The starts' components are written to scratch, and read
//! back a band of rows at a time.

use std::ops::Range;

use rayon::prelude::*;

use super::schedule::Schedule;
use crate::config::Settings;
use crate::engine::Engine;
use crate::engine::solution::FactorRows;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Aligned, Real};
use crate::prepare::statistics::ratio;
use crate::solver::clusters::{Clusters, Cosines};
use crate::store::{Sheet, Tall, steps};

/// The number of rows of the starts' components that are read or written at a time.
const BAND: usize = 256;

/// The largest number of starts that a consensus can reach. If a recipe chose `restarts`, that number may be doubled up
/// to twice, as long as the starts have at most 800 components in all.
pub fn most_starts(settings: &Settings, rank: usize) -> usize {
    const MOST_POOLED: usize = 800;
    let first = settings.restarts.unwrap_or(usize::MAX);
    let mut doubled = [4, 2].into_iter().filter(|_| settings.restarts_may_grow).map(|times| times * first);
    doubled.find(|starts| starts * rank <= MOST_POOLED).unwrap_or(first)
}

/// The bytes that a consensus holds: the cosine of each pair of the starts' components, `BAND` rows of all those
/// components, and `BAND` rows of two matrices with `rank` columns.
pub fn bytes(starts: usize, rank: usize) -> usize {
    let pooled = (starts * rank).next_multiple_of(8);
    8 * (pooled * (pooled + BAND) + 2 * BAND * rank)
}

pub struct Agreed {
    /// The components, with unit columns.
    pub components: FactorRows,
    /// The fraction of all the starts' learned components that were not outliers.
    pub kept: f64,
    /// The mean silhouette of all the components that were clustered.
    pub stability: f64,
    /// For each component, the mean silhouette of its cluster. A known component is not clustered, and gets 1.
    pub stabilities: Vec<f64>,
}

/// The learned components of each start, one start after another.
struct Pool {
    file: Tall,
    starts: usize,
    rows: usize,
    /// The number of learned components in each start.
    learned: usize,
}

impl Pool {
    fn place<T: Real>(&self, start: usize, row: usize) -> usize {
        (start * self.rows + row) * self.learned * size_of::<T>()
    }

    fn add<T: Real>(&self, start: usize, components: &FactorRows) -> Result<()> {
        steps(0..self.rows, BAND).try_for_each(|rows| {
            let values = components.read(rows.clone())?;
            let learned =
                values.chunks_exact(components.rank).flat_map(|row| &row[row.len() - self.learned..]);
            let learned: Vec<T> = learned.map(|&value| T::of(value)).collect();
            self.file.write(self.place::<T>(start, rows.start), bytemuck::cast_slice(&learned))
        })
    }

    /// Reads `rows` of the pool. Each output row has `stride` values, and holds the columns of all the starts side by
    /// side.
    fn band<T: Real>(&self, rows: Range<usize>, stride: usize) -> Result<Aligned<f64>> {
        let mut band = Aligned::zeros(rows.len() * stride);
        let mut part = vec![T::ZERO; rows.len() * self.learned];
        for start in 0..self.starts {
            self.file.read(self.place::<T>(start, rows.start), bytemuck::cast_slice_mut(&mut part))?;
            for (out, row) in band.chunks_exact_mut(stride).zip(part.chunks_exact(self.learned)) {
                out[start * self.learned..].iter_mut().zip(row).for_each(|(out, value)| *out = value.wide());
            }
        }
        Ok(band)
    }
}

impl Engine<'_> {
    /// The medians of the clusters that the components of `runs` fall into. Known components stay as they are.
    pub fn consensus<T: Real>(
        &self,
        target: &Target<'_>,
        schedule: &mut Schedule<'_, T>,
        runs: &[usize],
    ) -> Result<Agreed> {
        let rank = schedule.entries[runs[0]].spec.rank;
        let known = target.known.as_ref().map_or(0, |known| known.columns);
        if let Some(all) = target.known.as_ref().filter(|all| all.columns == rank) {
            let components = FactorRows::of_sheet(all.clone());
            return Ok(Agreed { components, kept: 1.0, stability: 1.0, stabilities: vec![1.0; rank] });
        }
        let file = Tall::new(0, false, self.context)?;
        let pool = Pool { file, starts: runs.len(), rows: target.component_rows(), learned: rank - known };
        for (start, &run) in runs.iter().enumerate() {
            self.context.check_cancelled()?;
            pool.add::<T>(start, &self.components(target, schedule.run(run)?)?.0[0])?;
        }

        let pooled = pool.starts * pool.learned;
        let stride = self.kernel.width::<f64>(pooled);
        let Clusters { members, silhouettes, recurring, has_outliers } = self.cluster::<T>(&pool, stride)?;
        if has_outliers {
            self.context.warn(format!(
                "at rank {rank} too few components recur from start to start, so the consensus keeps the outliers; try more `restarts` or a lower rank"
            ));
        }
        let medians = Sheet::new(pool.rows, rank, self.context)?;
        for rows in steps(0..pool.rows, BAND) {
            self.context.check_cancelled()?;
            let band = pool.band::<T>(rows.clone(), stride)?;
            let given = target.known.as_ref().map_or(Ok(Vec::new()), |known| known.read(rows.clone()))?;
            let mut out = vec![0.0; rows.len() * rank];
            out.par_chunks_mut(rank).zip(band.par_chunks(stride)).enumerate().for_each(
                |(number, (out, row))| {
                    out[..known].copy_from_slice(&given[number * known..][..known]);
                    for (out, cluster) in out[known..].iter_mut().zip(&members) {
                        *out = median(cluster.iter().map(|&member| row[member]).collect());
                    }
                },
            );
            medians.write(rows.start, &out)?;
        }
        medians.normalise()?;
        let stabilities =
            silhouettes.iter().zip(&members).map(|(&sum, cluster)| ratio(sum, cluster.len() as f64));
        Ok(Agreed {
            components: FactorRows::of_sheet(medians),
            kept: recurring as f64 / pooled as f64,
            stability: ratio(silhouettes.iter().sum(), members.iter().map(Vec::len).sum::<usize>() as f64),
            stabilities: std::iter::repeat_n(1.0, known).chain(stabilities).collect(),
        })
    }

    fn cluster<T: Real>(&self, pool: &Pool, stride: usize) -> Result<Clusters> {
        let pooled = pool.starts * pool.learned;
        let mut values = vec![0.0; stride * stride];
        for rows in steps(0..pool.rows, BAND) {
            self.context.advance("clustering", rows.start as u64, pool.rows as u64)?;
            self.kernel.add_gram(&mut values, &pool.band::<T>(rows, stride)?, pooled, stride);
        }
        for (a, b) in (0..pooled).flat_map(|a| (0..a).map(move |b| (a, b))) {
            values[b * stride + a] = values[a * stride + b];
        }
        let check_cancelled = &|| self.context.check_cancelled();
        Cosines { check_cancelled, values, stride, starts: pool.starts, rank: pool.learned }.cluster()
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).map_or(0.0, |&upper| upper.midpoint(values[(values.len() - 1) / 2]))
}
