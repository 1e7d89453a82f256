//! The steps of preparation that need more than one sample at a time. They make a few passes over the
//! raw values as they were decoded, and write what is kept once.
//!
//! `samples` chooses the samples. `features` chooses and weights the features, or takes those choices from a model.
//! `batches` corrects for batches. `passes` reads and writes the values. The memory needed grows mainly with the number
//! of stored columns, so a matrix with very many features is transposed first, if the job allows it.

mod batches;
pub mod condition;
mod features;
pub mod passes;
mod samples;

use std::path::PathBuf;

use self::batches::Batched;
use self::condition::Condition;
use self::features::Selection;
use self::passes::{Passes, Plan};
use super::reader::limits::may_transpose;
use super::rewrite::{picked, transpose};
use super::uncertainty;
use crate::config::keys::{FEATURE_STEPS, SAMPLE_STEPS, VALUE_STEPS};
use crate::config::{InputSettings, Settings};
use crate::dataset::batches::SampleBatches;
use crate::dataset::{Dataset, Labels};
use crate::error::Result;
use crate::prepare::Preparation;
use crate::prepare::learned::{Dropped, Learned};
use crate::runtime::Context;
use crate::store::scan::{Scan, scan};
use crate::store::{Checksums, Matrix, Region, Sheet, is_wide};

/// Whether the input must be prepared by [`run`]. It must if a model's preparation is to be followed, or if a step
/// chooses samples, or chooses, corrects or weights features. If the input has uncertainties, `normalize`, `scale` and
/// `log1p` count too, because the uncertainties describe the raw values.
pub fn is_wanted(settings: &Settings) -> bool {
    settings.input.learned.is_some()
        || (settings.input.has_uncertainties() && !settings.changed(&VALUE_STEPS).is_empty())
        || !settings.changed(&SAMPLE_STEPS).is_empty()
        || !settings.changed(&FEATURE_STEPS).is_empty()
}

/// The settings with which to read the raw values: without `normalize`, `scale` and `log1p`, and with the labels that
/// `where` needs.
pub fn for_raw_values(settings: &Settings) -> Result<Settings> {
    let mut raw = settings.clone();
    raw.adopt(&VALUE_STEPS, &Settings::default());
    raw.input.consulted = condition(&settings.input)?.map(|condition| condition.labels()).unwrap_or_default();
    Ok(raw)
}

/// The source of the kept features and their weights: a model, or a choice that was just made from the data.
enum Decided<'m> {
    ByModel(&'m Learned),
    Afresh(Selection),
}

fn condition(settings: &InputSettings) -> Result<Option<Condition>> {
    settings.r#where.as_deref().map(Condition::parse).transpose()
}

/// Prepares `raw`. Returns the prepared dataset, and the checksums of its values if they were written to the file
/// `home`. If there is a `model` and `settings.input.learned` is set, the model's features and weights are used instead
/// of being learned.
pub fn run<'a>(
    mut raw: Dataset<'a>,
    model: Option<&Learned>,
    settings: &Settings,
    home: Option<PathBuf>,
    context: &Context,
) -> Result<(Dataset<'a>, Option<Checksums>)> {
    let input = &settings.input;
    raw.uncarried
        .retain(|label| !settings.output.group_by.contains(label) && !input.batch_labels().contains(label));
    let mut dropped = std::mem::take(&mut raw.dropped);
    let has_batches = !input.batch_labels().is_empty();
    let is_wide = may_transpose(input, context) && is_wide(raw.samples(), raw.features());
    // Batches are corrected a sample at a time, so with them the rows must be samples.
    if raw.matrix.is_transposed != (!has_batches && (raw.matrix.is_transposed || is_wide)) {
        transpose(&mut raw.matrix, context)?;
        raw.passes += 1.0;
    }
    context.end_stage();
    let mut passes = Passes::new(&raw.matrix, context);
    let chosen = samples::choose(&raw, condition(input)?, input.min_features, &mut passes, &mut dropped)?;
    let labels = samples::labels(&raw, &passes, chosen.may_lack_some)?;
    let titles = batches::titles(&raw, input, context)?;
    let batches_of = |labels: &Option<Labels>, kept: Option<&Region<'_>>, samples: usize| match titles {
        [] => SampleBatches::single(samples, context),
        titles => SampleBatches::of(labels.as_ref(), titles, kept, context),
    };
    let raw_batches =
        has_batches.then(|| batches_of(&raw.labels, passes.kept.as_ref(), raw.samples())).transpose()?;
    let (decided, mut plan) = match model {
        Some(learned) if input.learned.is_some() => {
            (Decided::ByModel(learned), features::follow(&raw, learned, input, context, &mut dropped)?)
        }
        _ => {
            let batched =
                raw_batches.as_ref().map(|batches| Batched { matrix: &raw.matrix, batches, context });
            let (selection, plan) = features::choose(&raw, &chosen, input, &passes, batched, &mut dropped)?;
            (Decided::Afresh(selection), plan)
        }
    };
    let filled_features =
        plan.sources.as_ref().map(|sources| sources.such_that(&|source| source[0].is_nan())).transpose()?;

    let mut corrected = None;
    let mut learned_batches = None;
    if has_batches {
        let unweighted = Plan { baselines: None, weights: None, ends_at_unit_length: false, ..plan.clone() };
        let mut matrix = passes.write(&unweighted, raw.double, None)?.matrix;
        matrix.spill(context)?;
        context.end_stage();
        let batched = Batched { matrix: &matrix, batches: &batches_of(&labels, None, matrix.rows)?, context };
        let factors = match &decided {
            Decided::ByModel(Learned { batches: Some(known), .. }) => batches::follow(batched, known)?,
            _ => learned_batches.insert(batches::learn(batched, titles)?).factors.clone(),
        };
        corrected = Some(batches::corrected(batched, &factors, raw.double)?);
        plan = plan.weighting_only();
        context.end_stage();
    }
    // If batches were corrected, the weights are learned from the corrected matrix and applied to it.
    let of_corrected = corrected.as_ref().map(|matrix| Passes::new(matrix, context));
    let last_passes = of_corrected.as_ref().unwrap_or(&passes);
    let mut learned = match decided {
        Decided::ByModel(learned) => learned.clone(),
        Decided::Afresh(selection) => selection.weigh(&raw, &chosen, settings, last_passes, &mut plan)?,
    };
    if let Some(batches) = learned_batches {
        learned = learned.with_batches(batches, context)?;
    }
    let written = match &plan.sources {
        Some(sources) if raw.matrix.is_transposed => {
            let ordered = rows_in_order(&raw.matrix, sources, context)?;
            passes.write_ordered(&ordered, &plan, raw.double, home)?
        }
        _ => last_passes.write(&plan, raw.double, home)?,
    };
    let Scan { stats, checksum, .. } = scan(&written.matrix, None, context)?;
    let uncertainties = raw.uncertainties.as_ref().map(|own| {
        let [values, uncertainties] = [&raw.matrix, &own.matrix].map(|all| match passes.kept {
            Some(_) => passes.kept_of(all),
            None => Ok(all.clone()),
        });
        let before = [&values?, &uncertainties?];
        uncertainty::rows::prepared(
            before,
            &written.matrix,
            (&plan.sources(context)?, plan.weights.as_ref()),
            input.scale,
            context,
        )
    });
    let uncertainties = uncertainties.transpose()?.map(Into::into);
    // Markers are found from the raw counts. If those cannot be recovered from the prepared values, the raw matrix is
    // kept too.
    let raw_counts = if learned.hides_counts() { Some(&raw.matrix) } else { raw.counts.as_ref() };
    let mut counts = match raw_counts {
        _ if !settings.markers => None,
        Some(counts) if counts.shape().0 > written.matrix.shape().0 => Some(passes.kept_of(counts)?),
        counts => counts.cloned(),
    };
    if let Some(counts) = &mut counts {
        counts.regions().for_each(|region| region.set_mapped(false));
        counts.spill(context)?;
    }
    // If the input is a store whose features were already chosen or weighted, its record of those steps is kept.
    let learned = raw.learned.take().filter(Learned::concerns_features).unwrap_or(learned);
    let preparation =
        if raw.preparation == Preparation::NONE { learned.steps.values } else { raw.preparation };
    let mut sample_steps = raw.sample_steps.clone();
    sample_steps.extend(settings.changed(&SAMPLE_STEPS));
    let prepared = Dataset {
        uncertainties,
        filled_features,
        feature_names: learned.kept_names(context)?,
        labels,
        excerpts: samples::excerpts(&raw, &passes)?,
        learned: Some(learned),
        counts,
        preparation,
        sample_steps,
        dropped: merged(dropped),
        checksum: Some(checksum),
        passes: raw.passes
            + passes.count()
            + of_corrected.map_or(0.0, |later| later.count() + batches::PASSES),
        long_table: raw.long_table,
        samples_are: raw.samples_are,
        remarks: raw.remarks.clone(),
        origin: raw.origin.clone(),
        unread_labels: raw.unread_labels.clone(),
        ..Dataset::bare(written.matrix, stats, raw.double)
    };
    Ok((prepared, written.checksums))
}

/// A copy of `matrix` in scratch, whose row i is the row of `matrix` with the index in row i of `sources`. An index of
/// NaN gives an empty row.
fn rows_in_order(matrix: &Matrix<'_>, sources: &Sheet, context: &Context) -> Result<Matrix<'static>> {
    let mut rows = sources.bands().flat_map(|band| match sources.read(band) {
        Ok(rows) => rows.into_iter().map(|row| Ok((!row.is_nan()).then_some(row as usize))).collect(),
        Err(error) => vec![Err(error)],
    });
    let mut ordered = picked(matrix, &mut rows, context)?;
    ordered.spill(context)?;
    Ok(ordered)
}

/// Adds together the entries for the same step. A step can appear twice if the input is a store that has already had
/// it, or if the step already dropped terms while documents were counted.
fn merged(dropped: Vec<Dropped>) -> Vec<Dropped> {
    dropped.into_iter().fold(Vec::new(), |mut all: Vec<Dropped>, one| {
        match all.iter_mut().find(|earlier| earlier.step == one.step) {
            Some(earlier) => {
                earlier.samples += one.samples;
                earlier.features += one.features;
            }
            None => all.push(one),
        }
        all
    })
}
