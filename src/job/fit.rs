//! `fit`: finds nonnegative W and H with V ≈ HWᵀ.

use super::lifecycle::factors::place_of_weights;
use super::lifecycle::solve::Planned;
use super::lifecycle::{self, Task};
use crate::config::Settings;
use crate::engine::needs::Needs;
use crate::engine::runs::consensus::most_starts;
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
    let rank = settings.required_rank()?;
    let settings = &settings.with_recipe(Command::Fit);
    let task = Task { may_start_warm: true, ..Task::at_rank(Command::Fit, rank, settings) };
    lifecycle::run(task, settings, source, observer, |opened| {
        let job = opened.job;
        let loaded = opened.load_matrix(source, rank)?;
        let runs = if settings.restarts_may_grow { most_starts(settings, rank) } else { job.task.restarts };
        let needs = Needs::of(job.shape(&loaded.dataset)?, settings, &[settings.solver], rank, runs);
        loaded.solve(needs, |planned| {
            if planned.dataset.double { solve::<f64>(planned, rank) } else { solve::<f32>(planned, rank) }
        })
    })
}

fn solve<T: Real>(planned: &mut Planned<'_, '_>, rank: usize) -> Result<Option<Outcome>> {
    let target = planned.target::<T>(rank)?.with_subsample(&planned.engine, planned.job.settings, rank)?;
    let subsample = planned.subsample_for_starts(&target, rank)?;
    let schedule = planned.complete::<T>(subsample.as_ref().unwrap_or(&target), &planned.job.specs(rank))?;
    let solved = planned.keep_best(&target, schedule, place_of_weights(&target))?;
    planned.deliver(&solved, None, Vec::new())
}
