//! Solvers side by side, from one start.

use super::given;
use super::lifecycle::{self, Job};
use super::publish::Extras;
use crate::config::{Settings, Solver};
use crate::engine::plan::Needs;
use crate::engine::run::Target;
use crate::engine::starts::{Spec, Starts};
use crate::engine::view::View;
use crate::error::{Error, Result};
use crate::input::Source;
use crate::kernel::Real;
use crate::output::outcome::Outcome;
use crate::output::summary::{Command, SolverRun};
use crate::progress::Observer;
use crate::store::dataset::Dataset;

const ALL: [Solver; 8] = [
    Solver::Inom,
    Solver::Parinom,
    Solver::AccParinom,
    Solver::Mu,
    Solver::AccMu,
    Solver::Hals,
    Solver::Anls,
    Solver::Auto,
];

/// Runs each of `settings.solvers` from the same start, and keeps the factors of the best.
///
/// The solvers take turns, so each one's passes and seconds are its own, counted from that start.
pub fn compare(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let rank = settings.required_rank()?;
    if settings.restarts.is_some_and(|restarts| restarts > 1) {
        return Err(Error::settings(
            "`compare` runs every solver from one start.\nLeave `restarts` out, and vary `seed` for other starts.",
        ));
    }
    let mut solvers = settings.solvers.clone();
    if solvers.is_empty() {
        solvers.extend(ALL.into_iter().filter(|&solver| settings.objection_to(solver).is_none()));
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
    let starts = Starts::<T> { settings, given: given::reader(settings, solvers), shared: true };
    let mut schedule = job.complete(&engine, &dataset, &target, starts, &specs)?;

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
    let kept = job.keep_best(&engine, &target, schedule, false)?;
    job.deliver(&engine, &dataset, &kept, true, Extras { solvers: runs, ..Extras::default() })
}
