//! Makes the [`Plan`] that fits a job's [`Needs`] into its memory budget.

use super::needs::Needs;
use super::plan::Plan;
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::runtime::{Context, machine};
use crate::store::region::WINDOW;

/// The most runs that share a pass while their streamed factors are in scratch. Each holds a few open files.
const MOST_RUNS_ON_DISK: usize = 64;

impl Plan {
    /// Whether the budget has room for one run that uses all the threads. V and the streamed factor are not counted,
    /// since they can go to scratch.
    pub fn fits(needs: &Needs, dataset: &Dataset<'_>, context: &Context) -> bool {
        const WRITING: usize = 8 << 20;
        dataset.resident_labels() + needs.resident(rayon::current_num_threads(), 1) + WRITING
            <= context.budget.free()
    }

    /// Divides the job's memory budget. Memory goes first to threads, then to runs that share a pass, then to the
    /// streamed factor, and last to V, which is moved to scratch if it has to be. If the job cannot fit, `refusal` is
    /// called with the least budget that would do, and its error is returned. This also fails if the budget is below
    /// the command's minimum, or if scratch has too little space.
    pub fn make(
        needs: &Needs,
        dataset: &mut Dataset<'_>,
        context: &Context,
        refusal: impl FnOnce(usize, &Dataset<'_>) -> Error,
    ) -> Result<Self> {
        let mut budget = context.budget;
        if dataset.resident_labels() + needs.resident(rayon::current_num_threads(), 1) > budget.free() {
            dataset.spill_labels(context)?;
        }
        if !budget.afford(dataset.resident_labels()) || needs.resident(1, 1) > budget.free() {
            let least = needs.least() + dataset.resident_labels() + context.files.memory();
            return Err(refusal(least.max(machine::least_memory()), dataset));
        }
        context.require_least_memory()?;
        let most = |limit: usize, fits: &dyn Fn(usize) -> bool| {
            (1..=limit).rev().find(|&count| fits(count)).unwrap_or(1)
        };
        let workers =
            most(rayon::current_num_threads(), &|workers| needs.resident(workers, 1) <= budget.free());
        let group = most(needs.together, &|group| needs.resident(workers, group) <= budget.free());
        let streamed_in_ram = needs.resident(workers, group) + group * needs.streamed <= budget.free();
        let group = if streamed_in_ram { group } else { group.min(MOST_RUNS_ON_DISK) };
        let group = context.cluster.least(group)?;
        budget.spent +=
            needs.resident(workers, group) + if streamed_in_ram { group * needs.streamed } else { 0 };
        if !budget.afford(dataset.matrix.resident()) {
            dataset.spill(context)?;
        }
        let on_disk = dataset.matrix.on_disk();
        let mapped = budget.afford(on_disk);
        dataset.matrix.regions().for_each(|region| region.set_mapped(mapped));
        let resting = if needs.runs > group { needs.runs * (needs.run + needs.streamed) } else { 0 };
        context.require_scratch(resting + if streamed_in_ram { 0 } else { group * needs.streamed })?;

        let has_spare_sums = workers > 1 && budget.afford(workers * group * needs.partial);
        // A window also costs the pages that the system maps around it, and page tables for all of V.
        let window = 3 * WINDOW + needs.worker;
        let windowed =
            !mapped && dataset.matrix.sparse.is_none() && budget.afford(workers * window + on_disk / 512);
        Ok(Self { workers, group, streamed_in_ram, mapped, windowed, has_spare_sums, budget })
    }
}
