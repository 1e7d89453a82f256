//! The results that are derived from the factors: the markers, the sums for `group_by`, and each sample's fit.

use super::layout::components_side;
use super::open::Job;
use crate::config::Recipe;
use crate::dataset::batches::SampleBatches;
use crate::dataset::{Dataset, Labels};
use crate::engine::Engine;
use crate::engine::needs::{Needs, Shape};
use crate::engine::pass::{View, batches};
use crate::engine::solution::FactorRows;
use crate::engine::visitors::markers::Marked;
use crate::engine::visitors::sample_fit::FIGURES;
use crate::error::{Error, Result};
use crate::output::tables::usage::GroupSizes;
use crate::output::tables::{Factor, LabelBatches, TableName, feature_labels};
use crate::prepare::learned::Learned;
use crate::prepare::statistics::ratio;
use crate::store::{Matrix, Sheet, Stats, Subset};

/// A sample whose cosine with its prediction is below this is fitted poorly.
const POOR_COSINE: f64 = 0.9;

impl Job<'_> {
    /// Adds to `needs` the memory for `group_by`, `sample_fit` and `markers`. Fails if `group_by` names a label that
    /// the input lacks or that has too many values, or if `markers` needs raw counts that were not kept.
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
        if self.settings.output.sample_fit {
            needs = needs.with_sample_fit(self.shape(dataset)?, rank);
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
        let batches = dataset.learned.as_ref().and_then(|learned| learned.batches.as_ref());
        needs.writing += batches.map_or(0, |batches| batches.factors.rows * (8 * rank + 512));
        let counts = dataset.counts.as_ref().unwrap_or(&dataset.matrix);
        Ok(needs.with_markers(Shape::of(self.kernel, counts, components_side(counts)), rank))
    }

    /// The samples' proportions of the components, shifted so that every batch has the same mean. A feature that only
    /// differs between the batches is then no marker. Without batches the `weights` are returned as they are.
    fn without_batch_means(&self, dataset: &Dataset<'_>, weights: &FactorRows) -> Result<FactorRows> {
        let context = &self.context;
        let Some(known) = dataset.learned.as_ref().and_then(|learned| learned.batches.as_ref()) else {
            return Ok(weights.clone());
        };
        let batches = SampleBatches::of(dataset.labels.as_ref(), &known.outline.labels, None, context)?;
        let rank = weights.rank;
        let first = context.cluster.place(dataset.samples())?.0;
        let shifted = Sheet::new(dataset.samples(), rank, context)?;
        // The sums of the proportions: `rank` values for each batch, and then `rank` values for all batches together.
        let mut sums = vec![0.0; (batches.count() + 1) * rank];
        let all = batches.count() * rank;
        for samples in weights.batches(0..dataset.samples()) {
            let mut rows = weights.read(first + samples.start..first + samples.end)?;
            for (row, batch) in rows.chunks_exact_mut(rank).zip(batches.numbers(samples.clone())?) {
                let total = row.iter().sum();
                for (k, value) in row.iter_mut().enumerate() {
                    *value = ratio(*value, total);
                    sums[batch as usize * rank + k] += *value;
                    sums[all + k] += *value;
                }
            }
            shifted.write(samples.start, &rows)?;
        }
        context.cluster.sum(&mut sums)?;
        for own in sums.chunks_exact_mut(rank) {
            let samples = own.iter().sum();
            own.iter_mut().for_each(|sum| *sum = ratio(*sum, samples));
        }
        for samples in shifted.bands() {
            let mut rows = shifted.read(samples.clone())?;
            let each = rows.chunks_exact_mut(rank).zip(batches.numbers(samples.clone())?);
            for (row, batch) in each.filter(|(row, _)| row.iter().any(|&value| value > 0.0)) {
                row.iter_mut()
                    .enumerate()
                    .for_each(|(k, value)| *value += sums[all + k] - sums[batch as usize * rank + k]);
            }
            shifted.write(samples.start, &rows)?;
        }
        FactorRows::of_shard(shifted, first, weights.count).gathered(context)
    }

    /// Makes the table for `samples.parquet`, and warns if any sample is fitted poorly, unless the recipe is for single
    /// cells or text. `figures` has the total, the relative error and the cosine of every sample of all processes.
    pub fn sample_table<'f>(
        &self,
        figures: &'f FactorRows,
        labels: Option<&'f Labels>,
    ) -> Result<Factor<'f>> {
        let mut poor = 0;
        for rows in figures.batches(0..figures.count) {
            poor += figures
                .read(rows)?
                .as_chunks()
                .0
                .iter()
                .filter(|[_, _, cosine]| *cosine < POOR_COSINE)
                .count();
        }
        // The counts of a single cell or document are so noisy that nearly all have a low cosine.
        if poor > 0 && !matches!(self.settings.recipe, Some(Recipe::SingleCell | Recipe::Text)) {
            self.context.warn(format!(
                "{poor} of the {} samples fit below a cosine of {POOR_COSINE}, so the components do not explain them well; samples.parquet has each one's fit",
                figures.count
            ));
        }
        let labels = labels.map(|labels| Box::new(labels.batches()) as LabelBatches<'f>);
        let table = Factor::new(TableName::Samples, (figures.count, "sample"), labels, |sink| {
            figures.batches(0..figures.count).try_for_each(|rows| sink(&figures.read(rows)?))
        });
        Ok(table.with_titles(&FIGURES))
    }

    /// Makes the table for `markers.parquet`, which says how far each component raises each feature. `weights` is H,
    /// scaled to go with a W whose columns sum to 1.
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
            weights: &self.without_batch_means(dataset, weights)?,
        })?;
        let names = dataset.learned.as_ref().map_or(&dataset.feature_names, |learned| &learned.names);
        let count = counted.count();
        Ok(Factor::new(
            TableName::Markers,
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
