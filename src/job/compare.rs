//! Solvers side by side, from one start.

use super::lifecycle::{self, Job};
use crate::config::{Settings, Solver};
use crate::dataset::Dataset;
use crate::engine::needs::Needs;
use crate::engine::pass::View;
use crate::engine::runs::{Spec, Target};
use crate::error::{Error, Result};
use crate::input::Source;
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::{Command, SolverRun};
use crate::runtime::Observer;

/// Runs each of `settings.solvers` from the same start, and keeps the factors of the best.
///
/// The solvers take turns, so each one's passes and seconds are its own, counted from that start.
pub fn compare(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let (rank, settings) = (settings.required_rank()?, &settings.with_recipe(Command::Compare));
    if settings.restarts.is_some_and(|restarts| restarts > 1) {
        return Err(Error::settings(
            "`compare` runs every solver from one start.\nLeave `restarts` out, and vary `seed` for other starts.",
        ));
    }
    let mut solvers = settings.solvers.clone();
    if solvers.is_empty() {
        solvers.extend(Solver::all().filter(|&solver| settings.objection_to(solver).is_none()));
        solvers.sort_by_key(|&solver| solver == Solver::Auto);
    }
    lifecycle::run(Command::Compare, settings, (source, ""), observer, |job| {
        let dataset = job.load_matrix(source, rank)?;
        if dataset.double {
            race::<f64>(job, dataset, rank, &solvers)
        } else {
            race::<f32>(job, dataset, rank, &solvers)
        }
    })
}

fn race<T: Real>(
    job: &Job<'_>,
    mut dataset: Dataset<'_>,
    rank: usize,
    solvers: &[Solver],
) -> Result<Option<Outcome>> {
    let settings = job.settings;
    let specs: Vec<Spec> = solvers.iter().map(|&solver| Spec { rank, solver, restart: 0 }).collect();
    let needs = Needs::of((&dataset).into(), job.kernel, settings, solvers, rank, specs.len());
    let engine = job.engine(Needs { together: 1, ..needs }, &mut dataset)?;
    let target = Target::matrix(View::whole::<T>(&engine, &dataset, rank)?);
    let mut schedule = job.complete::<T>(&engine, &dataset, &target, &specs)?;

    let mut runs = Vec::new();
    for (index, &solver) in solvers.iter().enumerate() {
        let (entry, stop_reason) = (&schedule.entries[index], schedule.ending(index));
        let (last, score, trace) = (entry.last(), entry.history.score, entry.history.trace.clone());
        let (objective, relative_error) =
            target.figures(settings.loss, engine.audited(&target, schedule.run(index)?, score)?);
        runs.push(SolverRun {
            solver,
            iterations: last.iteration,
            passes: last.passes,
            seconds: last.seconds,
            objective,
            relative_error,
            stop_reason: job.confirmed(stop_reason, relative_error),
            trace,
        });
    }
    let kept = job.keep_best(&engine, &target, schedule)?;
    job.deliver(&engine, &dataset, &kept, None, runs)
}
