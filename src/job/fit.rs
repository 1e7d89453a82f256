//! The main job: V ≈ WH.

use super::lifecycle::{self, Job};
use crate::config::Settings;
use crate::dataset::Dataset;
use crate::engine::needs::Needs;
use crate::engine::pass::View;
use crate::engine::runs::Target;
use crate::error::Result;
use crate::input::Source;
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::Command;
use crate::runtime::Observer;

/// Factorises the source, within the memory that the settings allow.
///
/// With `settings.output.dir`, the result is a folder and the job keeps checkpoints there.
/// Without, the factors are returned in memory.
pub fn fit(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let (rank, settings) = (settings.required_rank()?, &settings.with_recipe(Command::Fit));
    lifecycle::run(Command::Fit, settings, (source, ""), observer, |job| {
        let dataset = job.load_matrix(source, rank)?;
        if dataset.double { solve::<f64>(job, dataset, rank) } else { solve::<f32>(job, dataset, rank) }
    })
}

fn solve<T: Real>(job: &Job<'_>, mut dataset: Dataset<'_>, rank: usize) -> Result<Option<Outcome>> {
    let specs = job.specs(rank);
    let engine = job.engine(
        Needs::of((&dataset).into(), job.kernel, job.settings, &[job.settings.solver], rank, specs.len()),
        &mut dataset,
    )?;
    let target = Target::matrix(View::whole::<T>(&engine, &dataset, rank)?).with_sample(
        &engine,
        job.settings,
        rank,
    )?;
    let schedule = job.complete::<T>(&engine, &dataset, &target, &specs)?;
    job.deliver(&engine, &dataset, &job.keep_best(&engine, &target, schedule)?, None, Vec::new())
}
