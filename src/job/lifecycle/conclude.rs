//! What the factorising jobs do alike after their runs: keep the best, check its error, and publish.

use arrow::array::Int64Array;

use super::publish::{Extras, Results, publish};
use super::{Job, relay};
use crate::config::{Solver, StopReason};
use crate::dataset::Dataset;
use crate::engine::Engine;
use crate::engine::pass::batches;
use crate::engine::runs::{Factors, Schedule, Target};
use crate::error::Result;
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::{Command, Restarts};
use crate::output::tables::{Factor, names_as_labels};
use crate::runtime::Step;
use crate::solver::recurrence;

/// The run that a job keeps.
pub struct Kept<T: Real> {
    pub factors: Factors<T>,
    pub input_norm: f64,
    pub solver: Solver,
    pub stop_reason: StopReason,
    pub trace: Vec<Step>,
    pub restarts: Option<Restarts>,
}

/// For each component of the run `best`, its mean cosine with its match in the `others`.
pub fn stability<T: Real>(schedule: &mut Schedule<'_, T>, best: usize, others: &[usize]) -> Result<Vec<f64>> {
    let run = schedule.run(best)?;
    let (problem, bases) = (run.problem, run.state.result().bases.clone());
    let mut means = vec![0.0; problem.rank];
    for &other in others {
        let cosines = recurrence(&problem, &bases, &schedule.run(other)?.state.result().bases);
        means.iter_mut().zip(cosines).for_each(|(mean, cosine)| *mean += cosine / others.len() as f64);
    }
    Ok(means)
}

impl Job<'_> {
    /// Where the runs are starts of one solver, the others are compared with the best.
    pub fn keep_best<T: Real>(
        &self,
        engine: &Engine,
        target: &Target<'_>,
        mut schedule: Schedule<'_, T>,
    ) -> Result<Kept<T>> {
        let all = 0..schedule.entries.len();
        let best = schedule.best(all.clone());
        let others: Vec<usize> =
            all.filter(|&index| self.command != Command::Compare && index != best).collect();
        let cosines = stability(&mut schedule, best, &others)?;
        let mut objectives: Vec<f64> = schedule.entries.iter().map(|entry| entry.last().objective).collect();
        let (solver, mut stop_reason) = (schedule.entries[best].spec.solver, schedule.ending(best));
        let history = std::mem::take(&mut schedule.entries[best].history);
        let run = schedule.take_run(best)?;
        drop(schedule);

        let (mut trace, score) = (history.shown(), engine.audited(target, &run, history.score)?);
        if let Some(last) = trace.last_mut() {
            (last.objective, last.relative_error) = target.figures(self.settings.loss, score);
            objectives[best] = last.objective;
            stop_reason = self.confirmed(stop_reason, last.relative_error);
        }
        let point = run.state.result().clone();
        drop(run.state);
        let factors = engine.factors(&run.problem, point, run.slots, target.view.gain)?;
        self.warn_of(stop_reason, factors.dead(), factors.order.len());
        let recurrence = factors.order.iter().map(|&k| cosines[k]).collect();
        let restarts = (!others.is_empty()).then_some(Restarts { objectives, recurrence });
        Ok(Kept { factors, input_norm: target.view.norm(), solver, stop_reason, trace, restarts })
    }

    /// Rounding can make a target seem met that the audited error shows is not.
    pub fn confirmed(&self, reason: StopReason, relative_error: f64) -> StopReason {
        let missed = self.settings.target_error.is_some_and(|target| relative_error > target);
        if reason == StopReason::TargetError && missed { StopReason::Precision } else { reason }
    }

    fn warn_of(&self, stop_reason: StopReason, dead: usize, rank: usize) {
        if matches!(stop_reason, StopReason::MaxIterations | StopReason::MaxSeconds) {
            self.context.warn(format!(
                "the run reached `{stop_reason}` before it converged; raise that and add --resume to go on"
            ));
        }
        if let Some(target) = self.settings.target_error.filter(|&target| target >= 1.0) {
            self.context
                .warn(format!("`target_error` is {target}, which any fit meets; it is a share, such as 0.3"));
        }
        if dead > 0 {
            let penalised = self.settings.penalty != Default::default();
            let remedy =
                if penalised { "lower the penalties or the rank" } else { "the data may need a lower rank" };
            self.context.warn(format!(
                "{dead} of {rank} components died: a dead component is zero in every factor; {remedy}"
            ));
        }
    }

    /// `factors` streams the kept run's factors.
    pub fn results<'f, T: Real>(
        &'f self,
        engine: &Engine,
        samples: usize,
        kept: &Kept<T>,
        factors: Vec<Factor<'f>>,
        extras: Extras,
    ) -> Results<'f> {
        let spent = engine.spent();
        let last = kept.trace[kept.trace.len() - 1];
        Results {
            samples,
            input_norm: kept.input_norm,
            rank: kept.factors.order.len(),
            solver: kept.solver,

            end: Step { passes: spent.passes, seconds: spent.seconds, ..last },
            stop_reason: kept.stop_reason,
            trace: kept.trace.clone(),
            factors,
            extras: Extras { restarts: kept.restarts.clone(), ..extras },
        }
    }

    /// Publishes H, gathered from every process, after W if the job found one.
    pub fn deliver<T: Real>(
        &self,
        engine: &Engine,
        dataset: &Dataset<'_>,
        kept: &Kept<T>,

        extras: Extras,
    ) -> Result<Option<Outcome>> {
        let (factors, features, rank) = (&kept.factors, dataset.matrix.features, kept.factors.order.len());
        let shares = self.context.cluster.gather(factors.slots.rows)?;
        let rows = batches(factors.slots.rows, rank).map(|rows| factors.weights(rows, false));
        if !self.context.cluster.leads() {
            relay::serve(self.context.cluster, rows, dataset.labels.as_ref())?;
            return Ok(None);
        }
        let names = dataset.feature_names.as_ref().map(|names| names_as_labels("feature", names));
        let names = names.or_else(|| {
            let columns = Int64Array::from_iter_values(
                dataset.learned.as_ref()?.kept().into_iter().map(|column| column as i64),
            );
            Some(names_as_labels("feature", &columns))
        });
        let w = Factor::new("W", (features, "feature"), names, |sink| {
            batches(features, rank).try_for_each(|rows| sink(&factors.basis(0, rows, true)))
        });
        let samples = shares.iter().sum();
        let h = Factor::new(
            "H",
            (samples, "sample"),
            relay::labels(self.context.cluster, dataset.labels.as_ref()),
            |sink| relay::rows(self.context.cluster, rows).try_for_each(|rows| sink(&rows?)),
        );
        let listed = (self.command != Command::Transform).then_some(w).into_iter().chain([h]).collect();
        let outcome = publish(self, dataset, self.results(engine, samples, kept, listed, extras))?;
        self.context.cluster.dismiss()?;
        Ok(Some(outcome))
    }
}
