//! The main job: V ≈ WH.

use super::given;
use super::lifecycle::{self, Job};
use super::publish::Extras;
use crate::config::Settings;
use crate::engine::plan::Needs;
use crate::engine::run::Target;
use crate::engine::starts::{Spec, Starts};
use crate::engine::view::View;
use crate::error::Result;
use crate::input::Source;
use crate::kernel::Real;
use crate::output::outcome::Outcome;
use crate::output::summary::Command;
use crate::progress::Observer;
use crate::store::dataset::Dataset;

/// Factorises the source, within the memory that the settings allow.
///
/// With `settings.output.dir`, the result is a folder and the job keeps checkpoints there.
/// Without, the factors are returned in memory.
pub fn fit(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let rank = settings.required_rank()?;
    lifecycle::run(Command::Fit, settings, (source, ""), observer, |job| {
        let dataset = job.load_matrix(source, rank)?;
        if dataset.double { solve::<f64>(job, dataset, rank) } else { solve::<f32>(job, dataset, rank) }
    })
}

/// One run of the job's solver for each restart.
pub fn restarts(settings: &Settings, command: Command, rank: usize) -> Vec<Spec> {
    let count = settings.restarts.unwrap_or(command.default_restarts());
    (0..count).map(|restart| Spec { rank, solver: settings.solver, restart }).collect()
}

fn solve<T: Real>(job: &Job<'_>, mut dataset: Dataset<'_>, rank: usize) -> Result<Option<Outcome>> {
    let (settings, solvers) = (job.settings, [job.settings.solver]);
    let specs = restarts(settings, Command::Fit, rank);
    let engine = job.engine(
        Needs::of((&dataset).into(), job.kernel, settings, &solvers, rank, specs.len()),
        &mut dataset,
    )?;
    let target = Target::matrix(View::whole::<T>(&engine, &dataset, rank)?);
    let starts = Starts::<T> { settings, given: given::reader(settings, &solvers), shared: false };
    let schedule = job.complete(&engine, &dataset, &target, starts, &specs)?;
    let kept = job.keep_best(&engine, &target, schedule, true)?;
    job.deliver(&engine, &dataset, &kept, true, Extras::default())
}
