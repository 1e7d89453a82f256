//! What is made of the factors beyond themselves: the markers, and the groups of samples.

use super::layout::components_side;
use super::open::Job;
use crate::dataset::Dataset;
use crate::engine::Engine;
use crate::engine::needs::{Needs, Shape};
use crate::engine::pass::{View, batches};
use crate::engine::solution::FactorRows;
use crate::engine::visitors::markers::Marked;
use crate::error::{Error, Result};
use crate::output::tables::usage::GroupSizes;
use crate::output::tables::{Factor, feature_labels};
use crate::prepare::learned::Learned;
use crate::store::{Matrix, Stats, Subset};

impl Job<'_> {
    /// Adds the memory that the answers take, and refuses any that could not be given.
    pub fn with_answers(&self, mut needs: Needs, dataset: &Dataset<'_>) -> Result<Needs> {
        let rank = self.settings.rank.unwrap_or(1);
        let cluster = self.context.cluster;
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
        let counts = dataset.counts.as_ref().unwrap_or(&dataset.matrix);
        Ok(needs.with_markers(Shape::of(self.kernel, counts, components_side(counts)), rank))
    }

    /// Finds the markers. `weights` is H, for a W whose columns sum to 1.
    pub fn markers<'d>(
        &self,
        engine: &Engine,
        dataset: &'d Dataset<'d>,
        weights: &FactorRows,
    ) -> Result<Factor<'d>> {
        let rank = weights.rank;
        let counts = dataset.counts.clone().unwrap_or_else(|| dataset.matrix.clone());
        // The raw counts may share a file with V, and the budget has no room for the pages of both.
        dataset.counts.iter().flat_map(Matrix::regions).for_each(|region| region.set_mapped(false));
        let counted = dataset
            .learned
            .as_ref()
            .map_or_else(|| Subset::all(dataset.features()), |learned| learned.counted.clone());
        let in_view =
            if dataset.counts.is_some() { counted.clone() } else { Subset::all(dataset.stored_features()) };
        let values = engine.markers(&Marked {
            feature_side: components_side(&counts),
            view: &View::whole::<f64>(engine, counts, Stats::default(), rank + 1)?,
            features: &in_view,
            is_logarithmic: dataset.counts.is_none() && dataset.preparation.takes_logarithms(),
            weights,
        })?;
        let names = dataset.learned.as_ref().map_or(&dataset.feature_names, |learned| &learned.names);
        let count = counted.count();
        Ok(Factor::new(
            "markers",
            (count, "feature"),
            Some(feature_labels(names.as_ref(), &counted)),
            move |sink| {
                batches(count, rank).try_for_each(|rows| match dataset.counts {
                    Some(_) => sink(&values.read(rows)?),
                    None => sink(&dataset.spread(rows, rank, &|rows| values.read(rows))?),
                })
            },
        ))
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
