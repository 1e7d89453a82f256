//! What is made of the factors beyond themselves: their scale, the markers and the groups of samples.

use std::ops::Range;

use super::open::Job;
use crate::config::Scaling;
use crate::dataset::Dataset;
use crate::engine::Engine;
use crate::engine::needs::Needs;
use crate::engine::pass::{View, batches};
use crate::engine::visitors::markers::Marked;
use crate::error::{Error, Result};
use crate::output::tables::usage::GroupSizes;
use crate::output::tables::{Factor, feature_labels};
use crate::prepare::learned::Learned;
use crate::prepare::statistics::ratio;
use crate::store::{Matrix, Stats, Subset};

/// A value for each column of a factor.
#[derive(Clone)]
pub struct Columns(pub Vec<f64>);

impl Columns {
    pub fn sums(batches: impl Iterator<Item = Result<Vec<f64>>>, rank: usize) -> Result<Self> {
        let mut sums = vec![0.0; rank];
        for rows in batches {
            rows?
                .chunks_exact(rank)
                .for_each(|row| sums.iter_mut().zip(row).for_each(|(sum, value)| *sum += value));
        }
        Ok(Self(sums))
    }

    /// Of a factor's sums, what `scaling` moves from it to the factor that carries the scale.
    pub fn moved_by(&self, scaling: Scaling) -> Self {
        if scaling == Scaling::UnitNorm { Self(vec![1.0; self.0.len()]) } else { self.clone() }
    }

    pub fn times(&self, rows: Vec<f64>) -> Vec<f64> {
        self.applied(rows, |value, own| value * own)
    }

    pub fn divides(&self, rows: Vec<f64>) -> Vec<f64> {
        self.applied(rows, ratio)
    }

    fn applied(&self, mut rows: Vec<f64>, apply: impl Fn(f64, f64) -> f64) -> Vec<f64> {
        for row in rows.chunks_exact_mut(self.0.len()) {
            row.iter_mut().zip(&self.0).for_each(|(value, &own)| *value = apply(*value, own));
        }
        rows
    }
}

impl Job<'_> {
    /// Adds what the answers take, and refuses those that could not be given.
    pub fn with_answers(&self, mut needs: Needs, dataset: &Dataset<'_>) -> Result<Needs> {
        let (rank, cluster) = (self.settings.rank.unwrap_or(1), self.context.cluster);
        for label in &self.settings.output.group_by {
            let each = cluster.gather(cluster.agree(measure_groups(label, dataset, rank))?)?;
            let bytes = GroupSizes::memory(&each);
            if bytes > self.context.budget.free() / 2 {
                let size = indicatif::HumanBytes(bytes as u64);
                self.context.warn(format!("the groups of `{label}` in `group_by` need {size} of `memory`."));
            }
            needs.writing += bytes;
        }
        if !self.settings.markers {
            return Ok(needs);
        }
        if dataset.counts.is_none() && dataset.learned.as_ref().is_some_and(Learned::hides_counts) {
            return Err(Error::settings(
                "`markers` needs the raw counts, and only a single block store that was converted with `markers` has them.\nConvert the raw input so, or add --markers=false.",
            ));
        }
        if dataset.stats.masked > 0 || dataset.matrix.lists() {
            self.context.warn("`markers` takes a missing value as zero.".into());
        }
        Ok(needs.with_markers(dataset.counts.as_ref().unwrap_or(&dataset.matrix).into(), self.kernel, rank))
    }

    /// `weights` gives this process's rows of H, for a W whose columns sum to 1.
    pub fn markers<'d>(
        &self,
        engine: &Engine,
        dataset: &'d Dataset<'d>,
        rank: usize,
        weights: &(dyn Fn(Range<usize>) -> Result<Vec<f64>> + Sync),
    ) -> Result<Factor<'d>> {
        let counts = dataset.counts.clone().unwrap_or_else(|| dataset.matrix.clone());
        // They may share a file with V, and the budget has no room for the pages of both.
        dataset.counts.iter().flat_map(Matrix::regions).for_each(|region| region.set_mapped(false));
        let counted = dataset
            .learned
            .as_ref()
            .map_or_else(|| Subset::all(dataset.features()), |learned| learned.counted.clone());
        let own = if dataset.counts.is_some() { counted.clone() } else { Subset::all(counts.shape().1) };
        let values = engine.markers(&Marked {
            view: &View::whole::<f64>(engine, &Dataset::bare(counts, Stats::default(), true), rank + 1)?,
            features: &own,
            is_logarithmic: dataset.counts.is_none() && dataset.preparation.takes_logarithms(),
            rank,
            weights,
        })?;
        let names = dataset.learned.as_ref().map_or(&dataset.feature_names, |learned| &learned.names);
        let (labels, count) = (feature_labels(names.as_ref(), &counted), counted.count());
        Ok(Factor::new("markers", (count, "feature"), Some(labels), move |sink| {
            batches(count, rank).try_for_each(|rows| match dataset.counts {
                Some(_) => sink(&values.read(rows)?),
                None => sink(&dataset.spread(rows, rank, &|rows| values.read(rows))?),
            })
        }))
    }
}

fn measure_groups(label: &str, dataset: &Dataset<'_>, rank: usize) -> Result<GroupSizes> {
    let Some((labels, column)) =
        dataset.labels.as_ref().zip(dataset.label_names().iter().position(|name| name == label))
    else {
        return Err(Error::settings(format!(
            "`group_by` names `{label}`, which is no label.\n{}",
            dataset.in_place_of_label(label)
        )));
    };
    GroupSizes::of(labels, column, rank)
}
