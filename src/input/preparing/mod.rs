//! The steps of preparation that need more than one sample at a time. They make a few passes over the
//! raw values as they were decoded, and write what is kept once.
//!
//! `samples` takes step 1, `features` learns steps 2 to 5 or takes them from a model, and `passes` does the
//! reading and the writing. What is resident grows with the short side alone.

pub mod condition;
mod features;
pub mod passes;
mod samples;

use std::path::PathBuf;

use self::condition::Condition;
use self::passes::Passes;
use super::reader::limits::may_transpose;
use super::rewrite::{picked, turn};
use crate::config::keys::{FEATURE_STEPS, SAMPLE_STEPS, VALUE_STEPS};
use crate::config::{InputSettings, Settings};
use crate::dataset::Dataset;
use crate::error::Result;
use crate::prepare::Preparation;
use crate::prepare::learned::{Dropped, Learned};
use crate::runtime::Context;
use crate::store::scan::{Scan, scan};
use crate::store::{Checksums, Matrix, Sheet, is_wide};

/// Whether the settings ask for any of these steps.
pub fn is_wanted(settings: &Settings) -> bool {
    settings.input.learned.is_some()
        || !settings.changed(&SAMPLE_STEPS).is_empty()
        || !settings.changed(&FEATURE_STEPS).is_empty()
}

/// The settings that read the raw values for them.
pub fn for_raw_values(settings: &Settings) -> Result<Settings> {
    let mut raw = settings.clone();
    raw.adopt(&VALUE_STEPS, &Settings::default());
    raw.input.consulted = condition(&settings.input)?.map(|condition| condition.labels()).unwrap_or_default();
    Ok(raw)
}

fn condition(settings: &InputSettings) -> Result<Option<Condition>> {
    settings.r#where.as_deref().map(Condition::parse).transpose()
}

/// The prepared dataset, and the checksums of its values if they went to `home`. With a `model`, nothing is learned.
pub fn run<'a>(
    mut raw: Dataset<'a>,
    model: Option<&Learned>,
    settings: &Settings,
    home: Option<PathBuf>,
    context: &Context,
) -> Result<(Dataset<'a>, Option<Checksums>)> {
    raw.uncarried.retain(|label| !settings.output.group_by.contains(label));
    let (input, mut dropped) = (&settings.input, std::mem::take(&mut raw.dropped));
    if !raw.matrix.is_transposed && may_transpose(input, context) && is_wide(raw.samples(), raw.features()) {
        turn(&mut raw.matrix, context)?;
        raw.passes += 1.0;
    }
    context.end_stage();
    let mut passes = Passes::new(&raw.matrix, context);
    let chosen = samples::choose(&raw, condition(input)?, input.min_features, &mut passes, &mut dropped)?;
    let (learned, plan) = match model.filter(|_| input.learned.is_some()) {
        Some(learned) => (learned.clone(), features::follow(&raw, learned, input, context, &mut dropped)?),
        None => features::learn(&raw, &chosen, settings, &mut passes, &mut dropped)?,
    };
    let written = match &plan.sources {
        Some(sources) if raw.matrix.is_transposed => {
            let ordered = rows_in_order(&raw.matrix, sources, context)?;
            passes.write_ordered(&ordered, &plan, raw.double, home)?
        }
        _ => passes.write(&plan, raw.double, home)?,
    };
    let labels = samples::labels(&raw, &passes, chosen.may_lack_some)?;
    let Scan { stats, checksum, .. } = scan(&written.matrix, None, context)?;
    let mut counts = match if learned.hides_counts() { Some(&raw.matrix) } else { raw.counts.as_ref() } {
        Some(counts) if settings.markers && counts.shape().0 > written.matrix.shape().0 => {
            Some(passes.kept_of(counts)?)
        }
        counts => counts.filter(|_| settings.markers).cloned(),
    };
    if let Some(counts) = &mut counts {
        counts.regions().for_each(|region| region.set_mapped(false));
        counts.spill(context)?;
    }
    // The steps that a store has had still hold for what is taken from it.
    let learned = raw.learned.take().filter(Learned::concerns_features).unwrap_or(learned);
    let preparation =
        if raw.preparation == Preparation::NONE { learned.steps.values } else { raw.preparation };
    let mut sample_steps = raw.sample_steps.clone();
    sample_steps.extend(settings.changed(&SAMPLE_STEPS));
    let filled_features = match &plan.sources {
        Some(sources) if model.is_some() => Some(sources.such_that(&|source| source[0].is_nan())?),
        _ => None,
    };
    let prepared = Dataset {
        filled_features,
        feature_names: learned.kept_names(context)?,
        labels,
        learned: Some(learned),
        counts,
        preparation,
        sample_steps,
        dropped: merged(dropped),
        checksum: Some(checksum),
        passes: raw.passes + passes.count(),
        long_table: raw.long_table,
        samples_are: raw.samples_are,
        remarks: raw.remarks.clone(),
        origin: raw.origin.clone(),
        unread_labels: raw.unread_labels.clone(),
        ..Dataset::bare(written.matrix, stats, raw.double)
    };
    Ok((prepared, written.checksums))
}

/// A copy of `matrix` in scratch, with the rows that `sources` numbers. A source of NaN gives an empty row.
fn rows_in_order(matrix: &Matrix<'_>, sources: &Sheet, context: &Context) -> Result<Matrix<'static>> {
    let mut rows = sources.bands().flat_map(|band| match sources.read(band) {
        Ok(rows) => rows.into_iter().map(|row| Ok((!row.is_nan()).then_some(row as usize))).collect(),
        Err(error) => vec![Err(error)],
    });
    let mut ordered = picked(matrix, &mut rows, context)?;
    ordered.spill(context)?;
    Ok(ordered)
}

/// One entry a step, where a store has had it already.
fn merged(dropped: Vec<Dropped>) -> Vec<Dropped> {
    dropped.into_iter().fold(Vec::new(), |mut all: Vec<Dropped>, one| {
        match all.iter_mut().find(|earlier| earlier.step == one.step) {
            Some(earlier) => {
                (earlier.samples, earlier.features) =
                    (earlier.samples + one.samples, earlier.features + one.features)
            }
            None => all.push(one),
        }
        all
    })
}
