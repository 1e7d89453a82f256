//! `rank`: helps to choose the rank. It measures how well a fit at each rank predicts held-out entries, and how well
//! that fit's components recur across starts.

mod survey;
mod verdict;

use indicatif::HumanCount;

use self::survey::{HELD_OUT, Survey};
use super::lifecycle::load::Loaded;
use super::lifecycle::starts::rows_for_starts;
use super::lifecycle::{self, Task, require_rank};
use crate::config::Settings;
use crate::engine::needs::{Needs, Shape};
use crate::engine::runs::Spec;
use crate::engine::runs::identity::STARTS_ON_SUBSAMPLE;
use crate::error::{Error, Result};
use crate::input::Source;
use crate::output::Outcome;
use crate::output::folder::Command;
use crate::runtime::Observer;

const DEFAULT_RESTARTS: usize = 5;

/// The fraction of the stored rows that `rank` fits and scores on. It is below 1 only for large data. `most` is the
/// largest rank that is tried.
fn share_of_rows(loaded: &mut Loaded<'_, '_>, most: usize) -> Result<f64> {
    let matrix = &loaded.dataset.matrix;
    // Earlier releases drew a larger subsample. A job that resumes one of their checkpoints must draw the same rows.
    if loaded.job.resumes_without(STARTS_ON_SUBSAMPLE)? {
        let by_values = f64::from(1 << 27) / matrix.entries() as f64;
        return Ok(by_values.max(50_000.max(20 * most) as f64 / matrix.rows as f64).min(1.0));
    }
    loaded.identity.push((STARTS_ON_SUBSAMPLE.into(), "where large".into()));
    let rows = loaded.job.context.cluster.place(matrix.rows)?.1;
    let wanted = rows_for_starts(matrix.columns, most) * HELD_OUT / (HELD_OUT - 1);
    Ok(if rows >= 2 * wanted { wanted as f64 / rows as f64 } else { 1.0 })
}

/// Fits each of `settings.ranks` from several starts, and suggests one rank. The runs share passes as far as the budget
/// allows.
///
/// The evidence is in the summary's `rank_choice`. No factors are kept.
pub fn rank(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let settings = &settings.with_recipe(Command::Rank);
    let mut ranks = settings.ranks.clone();
    ranks.sort_unstable();
    ranks.dedup();
    let (Some(&least), Some(&most)) = (ranks.first(), ranks.last()) else {
        return Err(Error::settings("`ranks` is not set.\nGive the ranks to try, as in --ranks 2..10."));
    };
    if settings.init_w.is_some() {
        return Err(Error::settings("`init_w` has one rank, and this job tries several.\nLeave it out."));
    }
    let restarts = settings.restarts.unwrap_or(DEFAULT_RESTARTS);
    let task = Task { ranks: Some(least..=most), restarts, ..Task::at_rank(Command::Rank, most, settings) };
    lifecycle::run(task, settings, source, observer, |opened| {
        let job = opened.job;
        let mut loaded = opened.load(source)?;
        let samples = loaded.samples;
        if samples < HELD_OUT {
            return Err(Error::data(format!(
                "choosing a rank holds one sample in {HELD_OUT} out, and there are only {samples}.\nCheck `samples`."
            )));
        }
        let fitted = samples - samples.div_ceil(HELD_OUT);
        let features = loaded.dataset.features();
        let limit = format!(
            "{} features and the {} samples that are not held out",
            HumanCount(features as u64),
            HumanCount(fitted as u64)
        );
        let known = loaded.known_count();
        [least, most]
            .into_iter()
            .try_for_each(|rank| require_rank(rank, fitted.min(features) + known, &limit))?;

        let share = share_of_rows(&mut loaded, most)?;
        let matrix = &loaded.dataset.matrix;
        // The baseline is a fit with one component, or with only the known ones. If no rank beats it, there is no
        // structure to find.
        let base = known.max(1);
        let yardstick = (least > base).then_some(Spec::new(base, settings.solver, 0));
        let specs: Vec<Spec> =
            yardstick.into_iter().chain(ranks.iter().flat_map(|&rank| job.specs(rank))).collect();
        let shape = Shape { rows: (matrix.rows as f64 * share) as usize, ..job.shape(&loaded.dataset)? };
        let survey = Survey { ranks: &ranks, specs, share };
        loaded.solve(Needs::of_holdout(shape, settings, most, survey.specs.len()), |planned| {
            if planned.dataset.double { survey.run::<f64>(planned) } else { survey.run::<f32>(planned) }
        })
    })
}
