//! `compare`: runs several solvers from the same start.

use super::lifecycle::factors::{Factors, place_of_weights};
use super::lifecycle::solve::Planned;
use super::lifecycle::{self, Task};
use crate::config::{Settings, Solver};
use crate::engine::needs::Needs;
use crate::engine::runs::{Purpose, Spec};
use crate::error::{Error, Result};
use crate::input::Source;
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::{Command, SolverRun};
use crate::runtime::Observer;

/// Runs each of `settings.solvers` from the same start, and keeps the factors of the one with the lowest objective. If
/// that list is empty, it runs every solver that the other settings allow.
///
/// The solvers run one at a time. So each one's passes and seconds are its own, and are counted from the common start.
pub fn compare(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let rank = settings.required_rank()?;
    let settings = &settings.with_recipe(Command::Compare);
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
    let task = Task {
        purpose: Purpose::Comparison,
        may_start_warm: true,
        ..Task::at_rank(Command::Compare, rank, settings)
    };
    lifecycle::run(task, settings, source, observer, |opened| {
        let job = opened.job;
        let loaded = opened.load_matrix(source, rank)?;
        let needs = Needs::of(job.shape(&loaded.dataset)?, settings, &solvers, rank, solvers.len());
        loaded.solve(Needs { together: 1, ..needs.scoring_each_run() }, |planned| {
            if planned.dataset.double {
                race::<f64>(planned, rank, &solvers)
            } else {
                race::<f32>(planned, rank, &solvers)
            }
        })
    })
}

fn race<T: Real>(planned: &Planned<'_, '_>, rank: usize, solvers: &[Solver]) -> Result<Option<Outcome>> {
    let engine = &planned.engine;
    let specs: Vec<Spec> = solvers.iter().map(|&solver| Spec::new(rank, solver, 0)).collect();
    let target = planned.target::<T>(rank)?;
    let carrier = place_of_weights(&target);
    let mut schedule = planned.complete::<T>(&target, &specs)?;

    let mut runs = Vec::new();
    for (index, &solver) in solvers.iter().enumerate() {
        let last = schedule.entries[index].last();
        let score = schedule.entries[index].history.score;
        let run = schedule.run(index)?;
        let problem = run.problem;
        // Each solver is scored on the factors that it would write.
        let factors = Factors::new::<T>(
            engine,
            &target,
            &problem,
            &engine.solution(run, score)?,
            planned.presentation(carrier, None),
        )?;
        let (objective, relative_error) = target.figures(&problem, factors.score());
        runs.push(SolverRun {
            solver,
            iterations: last.iteration,
            passes: last.passes,
            seconds: last.seconds,
            objective,
            relative_error,
            stop_reason: planned.confirmed(schedule.ending(index), relative_error),
            trace: schedule.trace(index)?,
        });
    }
    planned.deliver(&planned.keep_best(&target, schedule, carrier)?, None, runs)
}
