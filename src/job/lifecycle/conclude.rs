//! What the factorising jobs do alike after their runs: they keep the best run or the consensus of all, and say what
//! is doubtful about it.

use super::factors::{Components, Factors, Presentation, place_of_weights};
use super::solve::Planned;
use crate::config::{Assignment, Order, Solver, StopReason};
use crate::engine::runs::components::Components as RunComponents;
use crate::engine::runs::consensus::Agreed;
use crate::engine::runs::run::Run;
use crate::engine::runs::{Purpose, Schedule, Starts};
use crate::engine::solution::{FactorRows, ROUNDINGS_OF_A_SCORE};
use crate::engine::target::Target;
use crate::engine::{Engine, Spent};
use crate::error::Result;
use crate::kernel::Real;
use crate::output::folder::{Consensus, Restarts};
use crate::runtime::Step;
use crate::solver::Problem;

/// The job warns if a missing value may be predicted as more than this many times the largest observed value.
const WILD: f64 = 20.0;
/// In the final run on all the data, a component counts as replaced by another if its cosine with its own start falls
/// below this.
const SAME_COMPONENT: f64 = 0.5;

/// The factors that a job keeps, and how they were found.
pub struct Solved {
    pub factors: Factors,
    /// The index of H in `factors`: 0 if H is streamed, and 1 if it is resident.
    pub weights: usize,
    pub input_norm: f64,
    pub solver: Solver,
    pub stop_reason: StopReason,
    /// The trace, whose last line scores the factors.
    pub trace: Vec<Step>,
    pub restarts: Option<Restarts>,
    /// If W is a consensus: how well the starts agreed in all, and the stability of each component.
    pub consensus: Option<(Consensus, Vec<f64>)>,
}

/// The outcome of comparing a job's starts: the best one, and their consensus if one was asked for.
struct Choice {
    /// The start with the least objective.
    best: usize,
    agreed: Option<Agreed>,
    /// The components' indices, in the order to write them. It is `None` if they are to be sorted by size.
    order: Option<Vec<usize>>,
    restarts: Option<Restarts>,
}

impl Choice {
    fn components<T: Real>(&self, engine: &Engine, schedule: &mut Schedule<'_, T>) -> Result<RunComponents> {
        match &self.agreed {
            Some(agreed) => Ok(RunComponents(vec![agreed.components.clone()])),
            None => engine.components(schedule.target, schedule.run(self.best)?),
        }
    }
}

/// Measures how well each of `components` recurs in the runs `others`. It is paired with one component of each of those
/// runs, and its result is the mean of their cosines.
pub fn recurrence<T: Real>(
    engine: &Engine,
    target: &Target<'_>,
    schedule: &mut Schedule<'_, T>,
    components: &RunComponents,
    others: &[usize],
) -> Result<Vec<f64>> {
    let mut means = vec![0.0; components.0[0].rank];
    for &other in others {
        let pairs = engine.partners(components, &engine.components(target, schedule.run(other)?)?)?;
        means.iter_mut().zip(pairs).for_each(|(mean, (_, cosine))| *mean += cosine / others.len() as f64);
    }
    Ok(means)
}

/// A run's trace as the user sees it. The line of iteration 0 is left out if its relative error is exactly 1. That
/// happens when the run starts from a subsample's fit, and so has no streamed factor yet.
pub fn shown(mut trace: Vec<Step>) -> Vec<Step> {
    trace.retain(|step| step.iteration > 0 || step.relative_error != 1.0);
    trace
}

/// Writes a run's exact objective and relative error on the last line of its trace. An earlier value that is lower only
/// by rounding error is raised to match, so that the trace does not seem to rise at the end.
pub fn settle<T: Real>(
    trace: &mut [Step],
    target: &Target<'_>,
    problem: &Problem,
    (objective, relative_error): (f64, f64),
) {
    let Some((last, earlier)) = trace.split_last_mut() else { return };
    last.objective = objective;
    last.relative_error = relative_error;
    let rounding = ROUNDINGS_OF_A_SCORE * T::ROUNDING;
    let objective_rounding = rounding * problem.magnitude() / problem.objective.gain(target.view.gain);
    for step in earlier {
        if (0.0..objective_rounding).contains(&(objective - step.objective)) {
            step.objective = objective;
        }
        if (0.0..rounding).contains(&(relative_error.powi(2) - step.relative_error.powi(2))) {
            step.relative_error = relative_error;
        }
    }
}

impl Planned<'_, '_> {
    /// How to order and scale learned factors for writing. `carrier` is the index of the factor that takes each
    /// component's magnitude.
    pub fn presentation(&self, carrier: usize, order: Option<Vec<usize>>) -> Presentation<'_> {
        let components = Components::Learned { order, unobserved: self.unobserved.as_ref() };
        Presentation { carrier, scaling: self.job.settings.output.scaling, components }
    }

    /// Compares the starts, and chooses the best or takes their consensus.
    fn choose<T: Real>(&self, schedule: &mut Schedule<'_, T>) -> Result<Choice> {
        let engine = &self.engine;
        let settings = self.job.settings;
        let target = schedule.target;
        let agreed = settings.consensus.then(|| self.agree(schedule)).transpose()?;
        if agreed.is_some() {
            self.warn_of_hurried_starts(schedule);
        }
        let all = 0..schedule.entries.len();
        let best = schedule.best(all.clone());
        let is_other = |&index: &usize| {
            self.job.task.purpose != Purpose::Comparison && (index != best || agreed.is_some())
        };
        let others: Vec<usize> = all.filter(is_other).collect();
        let keeps_order = self.is_warm || settings.output.order == Order::Given;
        let order = keeps_order.then(|| (0..schedule.entries[best].spec.rank).collect());
        let mut choice = Choice { best, agreed, order, restarts: None };
        if others.is_empty() {
            return Ok(choice);
        }
        let kept = choice.components(engine, schedule)?;
        let recurrence = recurrence(engine, target, schedule, &kept, &others)?;
        // If a starting W was given, only start 0 began from it. To keep that W's order, each kept component takes the
        // place of its match in start 0.
        if keeps_order && others.contains(&0) {
            let first = engine.components(target, schedule.run(0)?)?;
            choice.order = Some(engine.partners(&first, &kept)?.iter().map(|pair| pair.0).collect());
        }
        let objectives = schedule.entries.iter().map(|entry| entry.last().objective).collect();
        Ok(Choice { restarts: Some(Restarts { objectives, recurrence }), ..choice })
    }

    /// Fits all of `target`, starting from the components that were chosen from the starts on a subsample. Returns the
    /// index of the new run in `schedule`.
    fn finish<'s, T: Real>(
        &'s self,
        target: &'s Target<'s>,
        schedule: &mut Schedule<'s, T>,
        choice: &mut Choice,
    ) -> Result<usize> {
        let engine = &self.engine;
        let settings = self.job.settings;
        let start = choice.components(engine, schedule)?;
        let starts = Starts { engine, settings, given: None, purpose: Purpose::Fit };
        let last = starts.finish(schedule, target, start.0[0].clone())?;
        schedule.limits = settings.into();
        schedule.complete()?;
        // The run may have replaced a weak component with one that no start found. Such a component's stability becomes
        // 0, and its recurrence is scaled down.
        let cosines = engine.cosines_in_place(&start, &engine.components(target, schedule.run(last)?)?)?;
        for k in (0..cosines.len()).filter(|&k| cosines[k] < SAME_COMPONENT) {
            choice.agreed.iter_mut().for_each(|agreed| agreed.stabilities[k] = 0.0);
            choice.restarts.iter_mut().for_each(|restarts| restarts.recurrence[k] *= cosines[k]);
        }
        Ok(last)
    }

    /// Makes the final factors from the best run in `schedule`, or from the consensus of all its runs. If the runs were
    /// fitted to a subsample, one more run fits all of `target`. `carrier` is the index of the factor that takes each
    /// component's magnitude.
    pub fn keep_best<'s, T: Real>(
        &'s self,
        target: &'s Target<'s>,
        mut schedule: Schedule<'s, T>,
        carrier: usize,
    ) -> Result<Solved> {
        let engine = &self.engine;
        let mut choice = self.choose(&mut schedule)?;
        let is_finished = schedule.target.view.rows == target.view.rows;
        let samples = target.layout.swap(schedule.target.view.rows, target.view.columns()).1;
        let kept = if is_finished { choice.best } else { self.finish(target, &mut schedule, &mut choice)? };
        let Choice { best, agreed, order, mut restarts } = choice;

        let ending = schedule.ending(kept);
        let mut trace = shown(schedule.trace(kept)?);
        let score = schedule.entries[kept].history.score;
        let run = schedule.take_run(kept)?;
        let Run { mut problem, solver, .. } = run;
        drop(schedule);
        // H is solved for again, with W fixed, in three cases: W is a consensus that no final run followed, `cap_total`
        // scaled samples down, or known components are to be assigned sparsely.
        let is_assigned = self.job.settings.assignment == Assignment::Sparse && problem.known() > 0;
        let fixed = match &agreed {
            Some(agreed) if is_finished => Some(agreed.components.clone()),
            _ if is_assigned || self.capped.is_some() => {
                Some(engine.components(target, &run)?.0.swap_remove(0))
            }
            _ => None,
        };
        let input = self.capped.is_some().then(|| self.input::<T>(problem.rank)).transpose()?;
        let target = input.as_ref().unwrap_or(target);
        let solution = match fixed {
            Some(components) => {
                drop(run);
                problem = target.problem::<T>(engine.kernel, problem.rank, self.job.settings);
                let solution =
                    engine.project::<T>(target, &components, problem.known(), self.job.settings)?.solution;
                let last = trace[trace.len() - 1];
                let Spent { passes, seconds, .. } = engine.spent();
                trace.push(Step { iteration: last.iteration + 1, passes, seconds, ..last });
                solution
            }
            None => {
                let mut solution = engine.solution(&run, score)?;
                drop(run);
                // A given start may have zeros that multiplicative steps never leave, and those can make predictions
                // zero. Only a separate scoring pass counts such predictions, so the run's own score is dropped to
                // force one.
                solution.estimate.take_if(|_| {
                    self.job.settings.init_w.is_some() && !problem.objective.loss.is_least_squares()
                });
                solution
            }
        };
        engine.context.end_stage();
        let factors =
            Factors::new::<T>(engine, target, &problem, &solution, self.presentation(carrier, order))?;
        let figures @ (objective, relative_error) = target.figures(&problem, factors.score());
        settle::<T>(&mut trace, target, &problem, figures);
        let stop_reason = self.confirmed(ending, relative_error);
        self.warn_of_ending(stop_reason);
        self.warn_of_factors(target, &problem, &factors)?;
        let in_order = |values: &[f64]| factors.order().iter().map(|&k| values[k]).collect();
        if let Some(restarts) = &mut restarts {
            restarts.recurrence = in_order(&restarts.recurrence);
            if agreed.is_none() && is_finished && !is_assigned && input.is_none() {
                restarts.objectives[best] = objective;
            }
        }
        let consensus = agreed.map(|Agreed { kept, stability, stabilities, .. }| {
            (Consensus { kept, stability, samples: Some(samples) }, in_order(&stabilities))
        });
        let weights = place_of_weights(target);
        Ok(Solved {
            factors,
            weights,
            input_norm: target.view.norm(),
            solver,
            stop_reason,
            trace,
            restarts,
            consensus,
        })
    }

    /// Checks the reason that a run ended against its exact `relative_error`. If rounding only made `target_error` seem
    /// met, the reason becomes `Precision`.
    pub fn confirmed(&self, reason: StopReason, relative_error: f64) -> StopReason {
        let missed = self.job.settings.target_error.is_some_and(|target| relative_error > target);
        if reason == StopReason::TargetError && missed { StopReason::Precision } else { reason }
    }

    fn warn_of_hurried_starts<T: Real>(&self, schedule: &Schedule<'_, T>) {
        let starts = schedule.entries.len();
        let hurried = (0..starts).filter(|&index| schedule.ending(index) == StopReason::MaxSeconds).count();
        if hurried > 0 {
            self.job.context.warn(format!(
                "{hurried} of the {starts} starts had not converged when their share of `max_seconds` ran out, and the consensus includes them"
            ));
        }
    }

    fn warn_of_ending(&self, stop_reason: StopReason) {
        let context = &self.job.context;
        if matches!(stop_reason, StopReason::MaxIterations | StopReason::MaxSeconds) {
            context.warn(format!(
                "the run reached `{stop_reason}` before it converged; raise that and add --resume to go on"
            ));
        }
        if let Some(target) = self.job.settings.target_error.filter(|&target| target >= 1.0) {
            context
                .warn(format!("`target_error` is {target}, which any fit meets; it is a share, such as 0.3"));
        }
    }

    pub fn warn_of_factors(&self, target: &Target<'_>, problem: &Problem, factors: &Factors) -> Result<()> {
        let context = &self.job.context;
        if factors.dead() > 0 {
            let remedy = if problem.is_penalised() {
                "lower the penalties or the rank"
            } else {
                "the data may need a lower rank"
            };
            context.warn(format!(
                "{} of {} components died: a dead component is zero in every factor; {remedy}",
                factors.dead(),
                problem.rank
            ));
        }
        if factors.unpredicted() > 0 {
            context.warn(format!(
                "{} positive values are predicted as zero, so the divergence is infinite; the objective takes each of those predictions as a tiny number",
                factors.unpredicted()
            ));
        }
        // A sample or feature with few observed values can be fitted exactly by a huge weight on a component that is
        // tiny at those few values. Nothing in the loss sees what that predicts elsewhere.
        if !problem.stats.is_complete() {
            let (streamed, resident) = (self.largest(factors.factor(0))?, self.largest(factors.factor(1))?);
            let prediction = streamed.iter().zip(resident).map(|(a, b)| a * b).fold(0.0, f64::max);
            let largest = target.view.stats.max / target.view.gain;
            if prediction > WILD * largest {
                context.warn(format!(
                    "some missing values are predicted as {prediction:.1e}, though the largest observed value is {largest}: a sample or feature with few values is fitted too freely. Fit with a higher `l2_h`, such as 0.1, or leave such lines out with `min_features` and `min_samples`."
                ));
            }
        }
        Ok(())
    }

    /// The largest entry of each column of `factor`, over all processes.
    fn largest(&self, factor: &FactorRows) -> Result<Vec<f64>> {
        let mut largest = vec![0f64; factor.rank];
        let mut include =
            |row: &[f64]| largest.iter_mut().zip(row).for_each(|(most, &value)| *most = most.max(value));
        for rows in factor.batches(factor.own.clone()) {
            factor.read(rows)?.chunks_exact(factor.rank).for_each(&mut include);
        }
        let all = self.job.context.cluster.gather(largest)?;
        Ok((0..factor.rank).map(|k| all.iter().map(|own| own[k]).fold(0.0, f64::max)).collect())
    }
}
