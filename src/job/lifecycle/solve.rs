//! Fits a loaded job into its budget, and takes its runs to their ends.

use std::ops::Range;

use indicatif::{HumanBytes, HumanCount};

use super::capping::Capped;
use super::catalogue::Catalogue;
use super::coverage::Lacking;
use super::given::{self, Known};
use super::load::Loaded;
use super::open::Job;
use super::publish::memory_needed;
use crate::config::IfChanged;
use crate::dataset::Dataset;
use crate::engine::Engine;
use crate::engine::needs::Needs;
use crate::engine::pass::View;
use crate::engine::plan::Plan;
use crate::engine::runs::identity::{Identity, STARTS_ON_SUBSAMPLE, WARM, value};
use crate::engine::runs::{Checkpoints, Schedule, Spec, Starts};
use crate::engine::target::{Layout, Target};
use crate::error::{Error, Result};
use crate::kernel::Real;
use crate::output::folder::{Command, Folder};
use crate::runtime::{Context, on_threads};
use crate::store::{Matrix, Sheet, Stats};

/// A job that is ready to compute.
pub struct Planned<'j, 'd> {
    pub job: &'j Job<'j>,
    pub dataset: Dataset<'d>,
    pub engine: Engine<'j>,
    pub layout: Layout,
    /// This process's samples, numbered among those of all processes.
    pub own_samples: Range<usize>,
    pub known: Option<Known>,
    pub catalogue: Option<Catalogue>,
    /// The copy of the matrix that W is learned from, if `cap_total` scaled any sample down.
    pub capped: Option<Capped>,
    pub unobserved: Option<Lacking>,
    /// The earlier result's W, if the job is to start from it.
    warm: Option<Sheet>,
    /// The run began from an earlier result's W, now or before it was resumed.
    pub is_warm: bool,
    /// The job continues from a checkpoint.
    pub is_resumed: bool,
    pub identity: Identity,
}

impl<'j, 'd> Loaded<'j, 'd> {
    /// Spends the budget on `needs`, and then calls `work` on as many threads as the budget has room for.
    pub fn solve<Out: Send>(
        self,
        needs: Needs,
        work: impl FnOnce(&mut Planned<'j, 'd>) -> Result<Out> + Send,
    ) -> Result<Out> {
        let mut planned = self.plan(needs)?;
        on_threads(planned.engine.plan.workers, || work(&mut planned))
    }

    fn plan(self, needs: Needs) -> Result<Planned<'j, 'd>> {
        let Self { job, mut dataset, samples, known, catalogue, capped, unobserved, mut identity, earlier } =
            self;
        let Job { settings, context, .. } = job;
        let cluster = context.cluster;
        let has_changed = cluster.agree(job.identify_content(&dataset, &mut identity, &earlier))?;
        let resumes = job.resumes(&dataset, &identity)?;
        let resumed = if resumes { job.identity_to_resume()? } else { None };
        let resumes_warm_run = resumed.as_ref().is_some_and(|resumed| value(resumed, WARM).is_some());
        // If the folder's result had a warm start and its checkpoint is gone, the job starts from that result's W. This
        // keeps the order of the components.
        let wants_warm_start = (has_changed && settings.output.if_changed == IfChanged::Warm)
            || (earlier.was_warm && resumed.is_none());
        let starts_warm = cluster.gather(job.task.may_start_warm && wants_warm_start)?.contains(&true);
        let warm = job.warm_start(&dataset, starts_warm)?;
        let is_warm = cluster.gather(warm.is_some() || resumes_warm_run)?.contains(&true);
        if is_warm {
            identity.push((WARM.into(), "yes".into()));
        }
        context.files.forget_all();

        let writing =
            memory_needed(samples.max(dataset.features()), settings.rank.unwrap_or(1), dataset.double);
        let needs = job.with_answers(Needs { writing, ..needs }, &dataset)?;
        let plan =
            Plan::make(&needs, &mut dataset, context, |least, dataset| refusal(least, dataset, context))?;
        context.end_stage();
        // An earlier job's checkpoints are discarded only now, after this job's input and budget have passed their
        // checks.
        let discarded =
            if resumes { Ok(()) } else { job.folder.iter().try_for_each(Folder::discard_checkpoints) };
        cluster.agree(discarded)?;
        if let (false, Some(Checkpoints { path, url: Some(_), .. })) =
            (resumes, job.checkpoints(&dataset, &identity))
        {
            // This process may have fetched a copy of a checkpoint that is now discarded.
            let _ = std::fs::remove_file(path);
        }
        let engine = Engine::new(context, job.kernel, plan, job.began, cluster.largest(dataset.passes)?);
        let layout = job.layout(&dataset, samples, settings.init_w.is_some() || is_warm || known.is_some());
        let first = cluster.place(dataset.samples())?.0;
        let own_samples = first..first + dataset.samples();
        let is_resumed = cluster.gather(resumed.is_some())?.contains(&true);
        Ok(Planned {
            job,
            dataset,
            engine,
            layout,
            own_samples,
            known,
            catalogue,
            capped,
            unobserved,
            warm,
            is_warm,
            is_resumed,
            identity,
        })
    }
}

/// The error of a job that needs a budget of `least` bytes, and has less.
fn refusal(least: usize, dataset: &Dataset<'_>, context: &Context) -> Error {
    let matrix = &dataset.matrix;
    let (factor, side) = if matrix.is_transposed { ("H", "samples") } else { ("W", "features") };
    let mut message = format!(
        "this job needs `memory` of at least {}MiB, and has {}: {factor} and its sums, for {} {side}, stay in memory.\nRaise `memory` or lower the rank.",
        least.div_ceil(1 << 20),
        HumanBytes(context.budget.total as u64),
        HumanCount(matrix.columns as u64)
    );
    if matrix.columns > 2 * matrix.rows && context.cluster.share.count == 1 && dataset.live.is_none() {
        message += &format!(
            "\nThere are only {} samples, so `samples = \"{}\"` would stream the long side instead.",
            HumanCount(matrix.rows as u64),
            dataset.samples_are.other()
        );
    }
    Error::settings(message)
}

impl Job<'_> {
    /// One run of the job's solver for each restart.
    pub fn specs(&self, rank: usize) -> Vec<Spec> {
        (0..self.task.restarts).map(|restart| Spec::new(rank, self.settings.solver, restart)).collect()
    }
}

impl<'d> Planned<'_, 'd> {
    /// The matrix that W is learned from: the copy that `cap_total` made if there is one, and otherwise the input.
    /// `rank` is the largest rank that will be fitted to it.
    pub fn target<T: Real>(&self, rank: usize) -> Result<Target<'d>> {
        match &self.capped {
            Some((matrix, stats)) => self.target_of::<T>(matrix.clone(), *stats, rank),
            None => self.input::<T>(rank),
        }
    }

    /// The target for the input without `cap_total` applied. The written factors are scored against it.
    pub fn input<T: Real>(&self, rank: usize) -> Result<Target<'d>> {
        self.target_of::<T>(self.dataset.matrix.clone(), self.dataset.stats, rank)
    }

    fn target_of<T: Real>(&self, matrix: Matrix<'d>, stats: Stats, rank: usize) -> Result<Target<'d>> {
        let mut view = View::whole::<T>(&self.engine, matrix, stats, rank)?;
        if self.job.visits_zeros(&self.dataset) {
            view = view.with_zeros_spelled_out::<T>(self.engine.kernel, rank);
        }
        if let Some(uncertainties) = &self.dataset.uncertainties {
            view = view.with_uncertainties(uncertainties, self.job.context.cluster)?;
        }
        Ok(Target::matrix(view, self.layout, self.known.as_ref().map(|known| known.w.clone())))
    }

    /// Fits `target` with a run for each of `specs`. Each run goes from its start, or from its checkpoint, to its end.
    pub fn complete<'s, T: Real>(
        &'s self,
        target: &'s Target<'s>,
        specs: &[Spec],
    ) -> Result<Schedule<'s, T>> {
        let Job { settings, context, task, .. } = self.job;
        let given = given::reader(settings, self.warm.as_ref(), &self.dataset, specs);
        let mut schedule =
            Starts { engine: &self.engine, settings, given, purpose: task.purpose }.schedule(target, specs);
        schedule.checkpoints = self.job.checkpoints(&self.dataset, &self.identity);
        if task.command == Command::Fit && value(&self.identity, STARTS_ON_SUBSAMPLE).is_some() {
            // The starts on the subsample get half of the time. The rest is for the final run on all the data.
            schedule.limits.max_seconds = settings.max_seconds.map(|seconds| seconds / 2.0);
        }
        if settings.resume {
            context.cluster.agree(schedule.resume())?;
        }
        schedule.complete()?;
        Ok(schedule)
    }
}
