//! Helps to choose the rank: how well each one predicts entries that it has not seen, and how
//! often its components recur.

use indicatif::HumanCount;

use super::lifecycle::conclude::{recurrence, shown};
use super::lifecycle::solve::Planned;
use super::lifecycle::{self, Extras, Results, Task, publish, require_rank};
use crate::config::Settings;
use crate::engine::needs::{Needs, Shape};
use crate::engine::runs::{Schedule, Spec};
use crate::engine::target::Target;
use crate::error::{Error, Result};
use crate::input::Source;
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::{Command, RankChoice, RankScore};
use crate::prepare::statistics::ratio;
use crate::random::Stream;
use crate::runtime::{Observer, Step};
use crate::solver::Side;
use crate::store::Subset;

/// One row in this many is held out.
const HELD_OUT: usize = 5;
const DEFAULT_RESTARTS: usize = 5;
/// The job works on a subsample if V has more than this many stored values, and more than `ENOUGH_ROWS` rows.
const ENOUGH_VALUES: usize = 1 << 27;
const ENOUGH_ROWS: usize = 50_000;
/// A gain in the held-out error that is smaller than this share of it counts as none.
const SLIGHT: f64 = 0.005;

/// Fits each of `settings.ranks` from several starts, all sharing their passes, and suggests one.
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
        let loaded = opened.load(source)?;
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

        let matrix = &loaded.dataset.matrix;
        let share = (ENOUGH_VALUES as f64 / matrix.entries() as f64)
            .max(ENOUGH_ROWS.max(20 * most) as f64 / matrix.rows as f64)
            .min(1.0);
        // One component, or the known ones alone, is the yardstick for whether there is any structure to find.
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

struct Survey<'a> {
    ranks: &'a [usize],
    /// The runs of every rank, in rising order. The first may be a yardstick that the user did not ask for.
    specs: Vec<Spec>,
    /// The share of the rows that the job works on.
    share: f64,
}

/// The rows that the runs are fitted to, and the rows that they are scored on.
struct Split {
    fitted: Target<'static>,
    held: Target<'static>,
}

impl Survey<'_> {
    fn split(&self, planned: &mut Planned<'_, '_>, whole: &Target<'_>) -> Result<Split> {
        let seed = planned.job.settings.seed;
        let context = &planned.job.context;
        let mut part = |is_held: bool| {
            let held_place = |group: usize| (Stream::Holdout.uniform(seed, group) * HELD_OUT as f64) as usize;
            let keep = |row: usize| {
                let group = row / HELD_OUT;
                Stream::RankSample.uniform(seed, group) < self.share
                    && (held_place(group) == row % HELD_OUT) == is_held
            };
            let engine = &mut planned.engine;
            let mut target = whole.on(whole.view.select(engine, engine.plan.budget.free(), keep)?);
            engine.plan.budget.spent += target.view.matrix.resident();
            if target.view.stats.nonzeros == 0 {
                return Err(Error::data(
                    "too few samples have any value to fit some and hold others out.\nUse `fit` at a few ranks instead.",
                ));
            }
            // Known components that are streamed lose the same rows as V.
            if let (Side::Streamed, Some(known)) = (whole.layout.components, &whole.known) {
                target.known = Some(known.pick(&Subset::of(known.rows, keep), context)?);
            }
            Ok(target)
        };
        let split = Split { fitted: part(false)?, held: part(true)? };
        if let (Side::Streamed, Some(fitted), Some(held)) =
            (whole.layout.components, &split.fitted.known, &split.held.known)
        {
            let norms = fitted.normalise()?;
            held.update(|_, row| {
                row.iter_mut().zip(&norms).for_each(|(value, &norm)| *value = ratio(*value, norm))
            })?;
        }
        Ok(split)
    }

    /// Scores the runs of one rank. Returns the score, and the number of the best run.
    fn score<T: Real>(
        &self,
        planned: &Planned<'_, '_>,
        Split { fitted, held }: &Split,
        schedule: &mut Schedule<'_, T>,
        rank: usize,
    ) -> Result<(RankScore, usize)> {
        let engine = &planned.engine;
        let settings = planned.job.settings;
        let mut runs: Vec<usize> =
            (0..self.specs.len()).filter(|&index| self.specs[index].rank == rank).collect();
        let best = schedule.best(runs.iter().copied());
        let has_restarts = runs.len() > 1;
        let (solution, stability) = if settings.consensus && has_restarts {
            let agreed = engine.consensus(fitted, schedule, &runs)?;
            (engine.project::<T>(fitted, &agreed.components, settings)?.solution, agreed.stability)
        } else {
            runs.retain(|&index| index != best);
            let components = engine.components(fitted, schedule.run(best)?)?;
            let cosines = recurrence(engine, fitted, schedule, &components, &runs)?;
            let score = schedule.entries[best].history.score;
            (engine.solution(schedule.run(best)?, score)?, cosines.iter().sum::<f64>() / rank as f64)
        };
        let problem = fitted.problem::<T>(engine.kernel, rank, settings);
        let estimate = match solution.estimate {
            Some(estimate) if estimate.is_accurate(&problem, 0.0) => estimate,
            _ => engine.audit(fitted, &problem, &solution, T::TINY.wide())?,
        };
        let errors = engine.holdout::<T>(fitted, held, &solution, settings)?;
        let held_squares = held.view.stats.sum_of_squares;
        let score = RankScore {
            rank,
            relative_error: ((estimate.score.squared_error + errors.fitted)
                / (problem.stats.sum_of_squares + held_squares))
                .sqrt(),
            holdout_error: (errors.predicted / held_squares).sqrt(),
            stability: has_restarts.then_some(stability),
        };
        Ok((score, best))
    }

    fn run<T: Real>(&self, planned: &mut Planned<'_, '_>) -> Result<Option<Outcome>> {
        let job = planned.job;
        let most = self.ranks[self.ranks.len() - 1];
        let whole = planned.target::<T>(most)?;
        let mut split = self.split(planned, &whole)?;
        let planned = &*planned;
        split.fitted = split.fitted.with_subsample(&planned.engine, job.settings, most)?;
        let mut remark = String::new();
        if self.share < 1.0 {
            let rows = HumanCount((split.fitted.view.rows + split.held.view.rows) as u64);
            let (noun, _) = whole.layout.swap("features", "samples");
            remark = format!(" It worked on a random sample: {rows} of the {noun}.");
            job.context.note(remark.trim_start());
        }

        let mut schedule = planned.complete::<T>(&split.fitted, &self.specs)?;
        let mut surveyed: Vec<usize> = self.specs.iter().map(|spec| spec.rank).collect();
        surveyed.dedup();
        let scores = surveyed
            .iter()
            .map(|&rank| self.score(planned, &split, &mut schedule, rank))
            .collect::<Result<Vec<_>>>()?;
        let yardstick_error = scores[0].0.holdout_error;
        let (table, runs): (Vec<RankScore>, Vec<usize>) =
            scores.into_iter().skip(surveyed.len() - self.ranks.len()).unzip();
        let known = whole.known.as_ref().map_or(0, |known| known.columns);
        let (place, is_clear, reason) =
            judge(&table, yardstick_error, whole.view.columns(), known, job.settings.consensus);
        let chosen = table[place];
        let spent = planned.engine.spent();
        let last = schedule.entries[runs[place]].last();
        let rank_choice = RankChoice {
            suggested_rank: is_clear.then_some(chosen.rank),
            reason: reason + &remark,
            ranks: table,
        };
        let results = Results {
            identity: &planned.identity,
            samples: planned.dataset.samples(),
            input_norm: whole.view.norm(),
            reads: spent.reads,
            rank: chosen.rank,
            solver: job.settings.solver,
            end: Step {
                passes: spent.passes,
                seconds: spent.seconds,
                relative_error: chosen.relative_error,
                ..last
            },
            stop_reason: schedule.ending(runs[place]),
            trace: shown(schedule.trace(runs[place])?),
            factors: Vec::new(),
            extras: Extras { rank_choice: Some(rank_choice), ..Extras::default() },
        };
        publish(job, &planned.dataset, results).map(Some)
    }
}

/// Finds the smallest rank that predicts about as well as any. Returns its place in the table, whether it is a clear
/// choice, and the reason.
fn judge(
    table: &[RankScore],
    yardstick_error: f64,
    columns: usize,
    known: usize,
    is_consensus: bool,
) -> (usize, bool, String) {
    let (base, yardstick) =
        if known > 0 { (known, "the known components alone") } else { (1, "a single component") };
    let least = table.iter().map(|score| score.holdout_error).fold(f64::INFINITY, f64::min);
    // Where the data are exact, errors near zero differ only by how far each fit converged.
    let margin = (2.0 * SLIGHT * least)
        .min(0.02 * (yardstick_error - least))
        .max(0.004 * (yardstick_error - least))
        .max(0.0);
    let place = table.iter().position(|score| score.holdout_error <= least + margin).unwrap_or(0);
    let RankScore { rank, holdout_error, stability, .. } = table[place];
    if rank > base && least > (1.0 - SLIGHT) * yardstick_error {
        let reason = format!(
            "The data show no clear rank: none of these predicts held-out entries better than {yardstick} ({yardstick_error:.4})."
        );
        return (place, false, reason);
    }
    if place + 1 == table.len() && rank < columns {
        let reason = format!(
            "The data show no clear rank in this range: the error on held-out entries is still falling at rank {rank}. Try higher ranks."
        );
        return (place, false, reason);
    }
    let mut reason = format!(
        "Rank {rank} predicts held-out entries with an error of {holdout_error:.4}, and no higher rank does clearly better."
    );
    if let Some(stability) = stability {
        let measure = if is_consensus { "silhouette" } else { "cosine" };
        reason += &format!(" Its components recur across restarts with a mean {measure} of {stability:.2}.");
    }
    if place == 0 && rank > base + 1 {
        reason += " It is the lowest that was tried, so a lower one may do as well.";
    }
    (place, true, reason)
}
