//! Fits each rank with some of the rows held out, and scores it on those rows. That is one round. Small data get more
//! rounds, each with other rows held out.

use indicatif::HumanCount;

use super::verdict::{Errors, Evidence, Round};
use crate::engine::runs::{Purpose, Schedule, Spec, Starts};
use crate::engine::target::Target;
use crate::error::{Error, Result};
use crate::job::lifecycle::conclude::{recurrence, shown};
use crate::job::lifecycle::solve::Planned;
use crate::job::lifecycle::{Extras, Results, publish};
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::{RankChoice, RankScore};
use crate::prepare::statistics::ratio;
use crate::random::Stream;
use crate::runtime::Step;
use crate::solver::Side;
use crate::solver::init::start::restart_seed;
use crate::store::Subset;

/// Each round holds out one row in this many. Rounds come in cycles of this length, and each cycle holds out every
/// surveyed row once.
pub const HELD_OUT: usize = 5;
const MOST_ROUNDS: usize = 4 * HELD_OUT;
/// The most starts for each rank in the rounds after the first. Those rounds do not measure stability, so few are
/// enough.
const LATER_STARTS: usize = 3;
/// Limits the number of rounds. One iteration of every run in all the rounds after the first may cost at most this
/// much. The unit is that of `Problem::iteration_cost`.
const LATER_COST: f64 = 2e10;

pub struct Survey<'a> {
    pub ranks: &'a [usize],
    /// The runs of every rank, in rising order of rank. The first may be a baseline that the user did not ask for: one
    /// component, or only the known ones.
    pub specs: Vec<Spec>,
    /// The fraction of the rows that the job works on.
    pub share: f64,
}

/// The rows that the runs are fitted to, and the rows that they are scored on.
struct Split {
    fitted: Target<'static>,
    held: Target<'static>,
}

/// The results for one rank in the first round of holding rows out, other than its held-out losses.
struct Fitted {
    relative_error: f64,
    stability: Option<f64>,
    /// The last line of the best run's trace.
    last: Step,
    /// The index of the rank's best run in the schedule.
    best: usize,
}

fn runs_of<T: Real>(schedule: &Schedule<'_, T>, rank: usize) -> Vec<usize> {
    (0..schedule.entries.len()).filter(|&index| schedule.entries[index].spec.rank == rank).collect()
}

impl Survey<'_> {
    fn surveyed(&self) -> Vec<usize> {
        let mut ranks: Vec<usize> = self.specs.iter().map(|spec| spec.rank).collect();
        ranks.dedup();
        ranks
    }

    /// Divides the rows into those that are fitted and those that are held out in this round. It is `None` if either
    /// set would have no nonzero value.
    fn split(&self, planned: &Planned<'_, '_>, whole: &Target<'_>, round: usize) -> Result<Option<Split>> {
        let Planned { job, engine, .. } = planned;
        let seed = job.settings.seed;
        let shuffle = restart_seed(seed, round / HELD_OUT);
        let held_place = |group: usize| {
            ((Stream::Holdout.uniform(shuffle, group) * HELD_OUT as f64) as usize + round) % HELD_OUT
        };
        let part = |is_held: bool| -> Result<Target<'static>> {
            let keep = |row: usize| {
                let group = row / HELD_OUT;
                Stream::RankSample.uniform(seed, group) < self.share
                    && (held_place(group) == row % HELD_OUT) == is_held
            };
            let mut target = whole.on(whole.view.select(engine, keep)?);
            // If V is transposed, the known components have a row for each stored row, so they are split as V is.
            if let (Side::Streamed, Some(known)) = (whole.layout.components, &whole.known) {
                target.known = Some(known.pick(&Subset::of(known.rows, keep), &job.context)?);
            }
            Ok(target)
        };
        let (fitted, held) = (part(false)?, part(true)?);
        if fitted.view.stats.nonzeros == 0 || held.view.stats.nonzeros == 0 {
            return Ok(None);
        }
        if let (Side::Streamed, Some(fitted), Some(held)) =
            (whole.layout.components, &fitted.known, &held.known)
        {
            let norms = fitted.normalise()?;
            held.update(|_, row| {
                row.iter_mut().zip(&norms).for_each(|(value, &norm)| *value = ratio(*value, norm))
            })?;
        }
        Ok(Some(Split {
            fitted: fitted.with_subsample(engine, job.settings, self.ranks[self.ranks.len() - 1])?,
            held,
        }))
    }

    /// How well the components recur across `runs`, which all have one rank. With `consensus` it is their mean
    /// silhouette, and otherwise the mean cosine between the best run's components and the other runs'. It is `None` if
    /// there are fewer than two runs.
    fn stability<T: Real>(
        planned: &Planned<'_, '_>,
        schedule: &mut Schedule<'_, T>,
        runs: &[usize],
    ) -> Result<Option<f64>> {
        let engine = &planned.engine;
        let fitted = schedule.target;
        if runs.len() < 2 {
            return Ok(None);
        }
        if planned.job.settings.consensus {
            return Ok(Some(engine.consensus(fitted, schedule, runs)?.stability));
        }
        let best = schedule.best(runs.iter().copied());
        let others: Vec<usize> = runs.iter().copied().filter(|&index| index != best).collect();
        let components = engine.components(fitted, schedule.run(best)?)?;
        let cosines = recurrence(engine, fitted, schedule, &components, &others)?;
        Ok(Some(cosines.iter().sum::<f64>() / cosines.len() as f64))
    }

    /// Scores the best run of each rank in the first round.
    fn first_round<T: Real>(
        &self,
        planned: &Planned<'_, '_>,
        Split { fitted, held }: &Split,
        schedule: &mut Schedule<'_, T>,
    ) -> Result<(Round, Vec<Fitted>)> {
        let engine = &planned.engine;
        let settings = planned.job.settings;
        let score = |rank: usize| {
            let runs = runs_of(schedule, rank);
            let stability = Self::stability(planned, schedule, &runs)?;
            let best = schedule.best(runs.into_iter());
            let score = schedule.entries[best].history.score;
            let solution = engine.solution(schedule.run(best)?, score)?;
            let problem = fitted.problem::<T>(engine.kernel, rank, settings);
            let estimate = match solution.estimate {
                Some(estimate) if estimate.is_accurate(&problem, 0.0) => estimate,
                _ => engine.audit(fitted, &problem, &solution, T::TINY.wide())?,
            };
            let errors = engine.holdout::<T>(fitted, held, &solution, settings)?;
            let squares = problem.stats.sum_of_squares + held.view.stats.sum_of_squares;
            let relative_error = ((estimate.score.squared_error + errors.fitted) / squares).sqrt();
            Ok((
                errors.groups,
                Fitted { relative_error, stability, last: schedule.entries[best].last(), best },
            ))
        };
        self.surveyed().into_iter().map(score).collect()
    }

    /// Fits and scores a later round. It has no checkpoint, since it is quick and can be repeated exactly.
    fn later_round<T: Real>(
        &self,
        planned: &Planned<'_, '_>,
        Split { fitted, held }: &Split,
    ) -> Result<Round> {
        let engine = &planned.engine;
        let settings = planned.job.settings;
        let specs: Vec<Spec> =
            self.specs.iter().copied().filter(|spec| spec.restart < LATER_STARTS).collect();
        let mut schedule =
            Starts { engine, settings, given: None, purpose: Purpose::Fit }.schedule::<T>(fitted, &specs);
        schedule.complete()?;
        let score = |rank: usize| {
            let best = schedule.best(runs_of(&schedule, rank).into_iter());
            let score = schedule.entries[best].history.score;
            let solution = engine.solution(schedule.run(best)?, score)?;
            Ok(engine.holdout::<T>(fitted, held, &solution, settings)?.groups)
        };
        self.surveyed().into_iter().map(score).collect()
    }

    /// The most rounds that the job may take. It depends on an estimate of their cost and not on a clock, so that
    /// results repeat.
    fn most_rounds<T: Real>(&self, planned: &Planned<'_, '_>, fitted: &Target<'_>) -> usize {
        let settings = planned.job.settings;
        let later = self.specs.iter().filter(|spec| spec.restart < LATER_STARTS);
        let cost: f64 = later
            .map(|spec| fitted.problem::<T>(planned.engine.kernel, spec.rank, settings).iteration_cost())
            .sum();
        // An iteration under a divergence takes three passes, each twice as long as one under least squares.
        let cost = if settings.loss.is_least_squares() { cost } else { 6.0 * cost };
        let affordable = (1 + (LATER_COST / cost) as usize).min(MOST_ROUNDS) / HELD_OUT * HELD_OUT;
        if self.share < 1.0 || settings.max_seconds.is_some() || self.ranks.len() < 2 {
            1
        } else {
            affordable.max(1)
        }
    }

    /// Adds rounds of holding rows out, five at a time. It stops once leaving out any one round would not change the
    /// chosen rank, or after `most` rounds in all.
    fn repeat<T: Real>(
        &self,
        planned: &Planned<'_, '_>,
        whole: &Target<'_>,
        evidence: &Evidence<'_>,
        rounds: &mut Vec<Round>,
        most: usize,
    ) -> Result<()> {
        for round in 1..most {
            let choice_without = |left_out: usize| {
                evidence.lowest_good(&Errors::of(
                    rounds.iter().enumerate().filter(|own| own.0 != left_out).map(|own| own.1),
                ))
            };
            let is_steady = || {
                rounds.len() > 1
                    && (0..rounds.len()).all(|round| choice_without(round) == choice_without(usize::MAX))
            };
            if round.is_multiple_of(HELD_OUT) && is_steady() {
                break;
            }
            if let Some(split) = self.split(planned, whole, round)? {
                rounds.push(self.later_round::<T>(planned, &split)?);
            }
        }
        Ok(())
    }

    pub fn run<T: Real>(&self, planned: &Planned<'_, '_>) -> Result<Option<Outcome>> {
        let job = planned.job;
        let whole = planned.target::<T>(self.ranks[self.ranks.len() - 1])?;
        let split = self.split(planned, &whole, 0)?.ok_or_else(|| {
            Error::data("too few samples have any value to fit some and hold others out.\nUse `fit` at a few ranks instead.")
        })?;
        let mut remark = String::new();
        if self.share < 1.0 {
            let rows = HumanCount((split.fitted.view.rows + split.held.view.rows) as u64);
            let (noun, _) = whole.layout.swap("features", "samples");
            remark = format!(" It worked on a random subsample: {rows} of the {noun}.");
            job.context.note(remark.trim_start());
        }
        let mut schedule = planned.complete::<T>(&split.fitted, &self.specs)?;
        let (first_round, fitted) = self.first_round(planned, &split, &mut schedule)?;
        schedule.rest_all()?;

        let surveyed = self.surveyed();
        let evidence = Evidence {
            surveyed: &surveyed,
            first_asked: surveyed.len() - self.ranks.len(),
            stabilities: &fitted.iter().map(|own| own.stability).collect::<Vec<_>>(),
            is_consensus: job.settings.consensus,
            columns: whole.view.columns(),
            known: whole.known.as_ref().map_or(0, |known| known.columns),
        };
        let mut rounds = vec![first_round];
        self.repeat::<T>(
            planned,
            &whole,
            &evidence,
            &mut rounds,
            self.most_rounds::<T>(planned, &split.fitted),
        )?;
        let errors = Errors::of(&rounds);
        let verdict = evidence.judge(&errors);
        let asked = evidence.first_asked..surveyed.len();
        let score = |place: usize| RankScore {
            rank: surveyed[place],
            relative_error: fitted[place].relative_error,
            holdout_error: errors.error(place),
            uncertainty: Some(errors.uncertainty(
                place,
                &asked.clone().filter(|&other| other.abs_diff(place) == 1).collect::<Vec<_>>(),
            )),
            stability: fitted[place].stability,
        };
        let rank_choice = RankChoice {
            suggested_rank: verdict.is_clear.then_some(surveyed[verdict.place]),
            reason: verdict.reason + &remark,
            equally_good: verdict.equally_good,
            holdouts: Some(rounds.len()),
            ranks: asked.clone().map(score).collect(),
        };
        let Fitted { relative_error, last, best, .. } = fitted[verdict.place];
        let spent = planned.engine.spent();
        let results = Results {
            identity: &planned.identity,
            samples: planned.layout.input_shape.0,
            input_norm: whole.view.norm(),
            reads: spent.reads,
            rank: surveyed[verdict.place],
            solver: job.settings.solver,
            end: Step { passes: spent.passes, seconds: spent.seconds, relative_error, ..last },
            stop_reason: schedule.ending(best),
            trace: shown(schedule.trace(best)?),
            factors: Vec::new(),
            extras: Extras { rank_choice: Some(rank_choice), ..Extras::default() },
        };
        publish(job, &planned.dataset, results).map(Some)
    }
}
