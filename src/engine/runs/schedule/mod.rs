//! The main loop of a job. As many runs as the budget allows advance together. The others have not begun yet, or wait
//! on disk.

mod saving;

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::archive::Archive;
use super::checkpoint::{Index, Listed, Record};
use super::identity::Identity;
use super::run::{Run, Spec};
use super::stopping::{History, Limits};
use crate::config::{Settings, StopReason};
use crate::dataset::Dataset;
use crate::engine::pass::PassBuffers;
use crate::engine::target::Target;
use crate::engine::{Engine, Spent};
use crate::error::{ErrorKind, IoContext, Result};
use crate::kernel::Real;
use crate::runtime::files::Access;
use crate::runtime::{Event, Step};

/// Where a job's checkpoints go.
pub struct Checkpoints<'a> {
    pub path: PathBuf,
    /// The URL that each checkpoint is uploaded to, if the result folder is in a bucket.
    pub url: Option<PathBuf>,
    pub identity: Identity,
    /// The input. Its decoded form is kept beside a checkpoint, so that a resumed job need not decode it again.
    pub dataset: &'a Dataset<'a>,
}

enum Place<T: Real> {
    /// The run has not begun, or has been taken out of the schedule.
    Waiting,
    Live(Box<Run<T>>),
    /// The run is on disk: either in a scratch file or in the checkpoint.
    Resting(Record),
}

pub struct Entry<T: Real> {
    pub spec: Spec,
    pub history: History,
    /// The job's passes and seconds at the point from which this run's trace counts. They are zero except in `compare`.
    origin: Spent,
    place: Place<T>,
    /// The run has used up its part of `max_seconds`. The limit is divided among the groups of runs that share passes.
    is_out_of_time: bool,
}

impl<T: Real> Entry<T> {
    fn new(spec: Spec) -> Self {
        Self {
            spec,
            history: History::default(),
            origin: Spent::default(),
            place: Place::Waiting,
            is_out_of_time: false,
        }
    }

    /// The last line of the run's trace, which must not be empty.
    pub fn last(&self) -> Step {
        self.history.recent[self.history.recent.len() - 1]
    }

    /// Stops the run for lack of time, unless it has yet to complete an iteration.
    fn run_out_of_time(&mut self) {
        self.is_out_of_time = self.history.lines() > 1;
    }
}

/// Makes runs at their starting points.
pub type Begin<'a, T> = Box<dyn Fn(&[Spec]) -> Result<Vec<Run<T>>> + 'a>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Fit,
    /// The runs all begin at the same point, and each counts only its own time and passes.
    Comparison,
    /// The runs are short fits that only find the starting points of other runs. The observer is not told of them.
    Rehearsal,
}

pub struct Schedule<'a, T: Real> {
    engine: &'a Engine<'a>,
    /// The target of every run, except the one that [`Self::add_finishing_run`] adds.
    pub target: &'a Target<'a>,
    settings: &'a Settings,
    purpose: Purpose,
    begin: Begin<'a, T>,
    pub limits: Limits,
    pub checkpoints: Option<Checkpoints<'a>>,
    /// The serial number of the job's latest checkpoint, or 0 before the first.
    serial: u64,
    /// The job's seconds when the last checkpoint was complete.
    saved_at: f64,
    /// There is no checkpoint yet, or a run has advanced since the last one.
    has_moved: bool,
    /// The place of the run that was last moved from memory to scratch. The next such run is written after it, in the
    /// same file.
    shelf: Option<Record>,
    archive: Archive,
    pub entries: Vec<Entry<T>>,
    /// Set once the last entry is a finishing run, which continues on all the data from the other runs' fit to a
    /// subsample.
    finishing: Option<Finishing<'a>>,
    /// The index and the file of the checkpoint that was resumed. The index keeps only the runs that have not yet been
    /// added to the schedule.
    resumed: Option<(Index, Record)>,
}

struct Finishing<'a> {
    target: &'a Target<'a>,
    /// The checksum of the components that the run begins from.
    start: u32,
}

impl<'a, T: Real> Schedule<'a, T> {
    pub fn new(
        engine: &'a Engine<'a>,
        target: &'a Target<'a>,
        settings: &'a Settings,
        specs: &[Spec],
        purpose: Purpose,
        begin: Begin<'a, T>,
    ) -> Self {
        Self {
            engine,
            target,
            settings,
            purpose,
            begin,
            limits: settings.into(),
            checkpoints: None,
            serial: 0,
            saved_at: 0.0,
            has_moved: true,
            shelf: None,
            archive: Archive::new(specs.len()),
            entries: specs.iter().copied().map(Entry::new).collect(),
            finishing: None,
            resumed: None,
        }
    }

    /// Adds a run to the schedule. If the job was resumed, `listed` is called to remove that run's entry from the
    /// checkpoint's index. If it finds one, the run is restored from it.
    fn add(&mut self, spec: Spec, listed: impl FnOnce(&mut Index) -> Option<Listed>) -> Result<()> {
        self.entries.push(Entry::new(spec));
        self.archive.add_run();
        match self.resumed.as_mut().and_then(|(index, file)| Some((listed(index)?, file.clone()))) {
            Some((listed, file)) => self.restore(self.entries.len() - 1, listed, &file),
            None => Ok(()),
        }
    }

    /// Adds `count` more restarts, with the rank and the solver of the first run.
    pub fn add_restarts(&mut self, count: usize) -> Result<()> {
        let Spec { rank, solver, .. } = self.entries[0].spec;
        (self.entries.len()..self.entries.len() + count).try_for_each(|restart| {
            self.add(Spec::new(rank, solver, restart), |index| {
                (!index.runs.is_empty()).then(|| index.runs.remove(0))
            })
        })
    }

    /// Adds a last run on another `target`, which `begin` starts from components whose checksum is `start`. The other
    /// runs move no further. Returns the new run's number.
    pub fn add_finishing_run(
        &mut self,
        target: &'a Target<'a>,
        start: u32,
        begin: Begin<'a, T>,
    ) -> Result<usize> {
        let Spec { rank, solver, .. } = self.entries[0].spec;
        // The checkpoint's finishing run is reused only if it began from the same components. They can differ if the
        // job was resumed with wider limits, so that the other runs went further.
        let listed = |index: &mut Index| index.finishing.take().filter(|own| own.0 == start).map(|own| own.1);
        self.add(Spec::new(rank, solver, 0), listed)?;
        self.finishing = Some(Finishing { target, start });
        self.begin = begin;
        Ok(self.entries.len() - 1)
    }

    fn target_of(&self, index: usize) -> &'a Target<'a> {
        match &self.finishing {
            Some(finishing) if index + 1 == self.entries.len() => finishing.target,
            _ => self.target,
        }
    }

    /// The reason that run `index` ended. Call this only after all the runs are complete.
    pub fn ending(&self, index: usize) -> StopReason {
        self.stop_reason(index).unwrap_or(StopReason::MaxIterations)
    }

    fn stop_reason(&self, index: usize) -> Option<StopReason> {
        let entry = &self.entries[index];
        entry.history.stop_reason(&self.limits).or(entry.is_out_of_time.then_some(StopReason::MaxSeconds))
    }

    /// A run's whole trace.
    pub fn trace(&self, index: usize) -> Result<Vec<Step>> {
        self.archive.trace(index, &self.entries[index].history)
    }

    /// Advances every run until it stops. If the job keeps checkpoints, one is written at the end or on an
    /// interruption.
    pub fn complete(&mut self) -> Result<()> {
        match self.engine.context.cluster.agree(self.run_groups()) {
            Ok(()) => self.save(Access::Write),
            Err(error) if error.kind() == ErrorKind::Interrupted => self.save_with_input().and(Err(error)),
            Err(error) => Err(error),
        }
    }

    fn unfinished(&self, among: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let first = if self.finishing.is_some() { self.entries.len() - 1 } else { 0 };
        among.into_iter().filter(|&index| index >= first && self.stop_reason(index).is_none()).collect()
    }

    /// The limit in seconds for all the runs together. It is `None` if there is no limit, or in a comparison, where
    /// each run has the whole limit to itself.
    fn shared_time_limit(&self) -> Option<f64> {
        if self.purpose == Purpose::Comparison { None } else { self.limits.max_seconds }
    }

    /// The job's seconds so far. It is the largest value among the processes, so that all decide alike.
    fn now(&self) -> Result<f64> {
        self.engine.context.cluster.largest(self.engine.spent().seconds)
    }

    fn run_groups(&mut self) -> Result<()> {
        let group_size = self.engine.plan.group;
        loop {
            let mut group = self.unfinished(0..self.entries.len());
            let mut deadline = f64::INFINITY;
            if let Some(limit) = self.shared_time_limit() {
                let now = self.now()?;
                if group.is_empty() && now < limit {
                    // Some groups have converged early, so those that were cut short get the time that is left.
                    self.entries.iter_mut().for_each(|entry| entry.is_out_of_time = false);
                    group = self.unfinished(0..self.entries.len());
                }
                deadline = now + (limit - now) / group.len().div_ceil(group_size).max(1) as f64;
            }
            group.truncate(group_size);
            if group.is_empty() {
                return Ok(());
            }
            self.run_group(group, deadline)?;
        }
    }

    fn run_group(&mut self, mut group: Vec<usize>, deadline: f64) -> Result<()> {
        let mut pass_buffers = PassBuffers::default();
        while !group.is_empty() {
            if group.iter().any(|&index| !matches!(self.entries[index].place, Place::Live(_))) {
                // The buffers are freed first, since the budget cannot hold them while a run's start is being found.
                pass_buffers = PassBuffers::default();
                self.gather(&group)?;
            }
            let now = self.advance(&group, &mut pass_buffers)?;
            if now >= deadline {
                group.iter().for_each(|&index| self.entries[index].run_out_of_time());
            }
            group = self.unfinished(group);
            let is_due = now - self.saved_at >= self.settings.resources.checkpoint_seconds;
            if is_due && !self.unfinished(0..self.entries.len()).is_empty() {
                self.save_with_input()?;
            }
        }
        Ok(())
    }

    /// Brings the runs of `group` into memory, and puts the others on disk if the budget needs that.
    fn gather(&mut self, group: &[usize]) -> Result<()> {
        let engine = self.engine;
        let target = self.target_of(group[0]);
        if self.entries.len() > engine.plan.group {
            (0..self.entries.len())
                .filter(|index| !group.contains(index))
                .try_for_each(|index| self.rest(index))?;
            engine.context.end_stage();
        }
        let is_waiting = |index: &usize| matches!(self.entries[*index].place, Place::Waiting);
        let waiting: Vec<usize> = group.iter().copied().filter(is_waiting).collect();
        if !waiting.is_empty() {
            let specs: Vec<Spec> = waiting.iter().map(|&index| self.entries[index].spec).collect();
            for (index, run) in waiting.into_iter().zip((self.begin)(&specs)?) {
                self.entries[index].place = Place::Live(Box::new(run));
                self.entries[index].origin =
                    if self.purpose == Purpose::Comparison { engine.spent() } else { Spent::default() };
            }
        }
        for &index in group {
            let entry = &mut self.entries[index];
            let Place::Resting(record) = &entry.place else { continue };
            let problem = target.problem::<T>(engine.kernel, entry.spec.rank, self.settings);
            entry.place =
                Place::Live(Box::new(Run::read(record, engine, target, problem, entry.spec.solver)?));
            // A solver that is compared with others counts only its own work.
            if let (Purpose::Comparison, Some(last)) = (self.purpose, entry.history.recent.last()) {
                let now = engine.spent();
                entry.origin =
                    Spent { passes: now.passes - last.passes, seconds: now.seconds - last.seconds, ..now };
            }
        }
        Ok(())
    }

    /// Moves all the live runs to scratch, so that other runs can have their memory.
    pub fn rest_all(&mut self) -> Result<()> {
        (0..self.entries.len()).try_for_each(|index| self.rest(index))
    }

    /// Moves a live run to scratch.
    fn rest(&mut self, index: usize) -> Result<()> {
        let Place::Live(run) = &self.entries[index].place else { return Ok(()) };
        let context = self.engine.context;
        let path = &context.scratch;
        let record = match self.shelf.take() {
            Some(last) => Record { range: last.range.end..last.range.end, ..last },
            None => Record { file: Arc::new(context.scratch_file()?), path: path.clone(), range: 0..0 },
        };
        let mut out = BufWriter::new(record);
        run.write(&mut out, path)?;
        out.flush().during("write", path)?;
        self.entries[index].place = Place::Resting(self.shelf.insert(out.into_parts().0).clone());
        Ok(())
    }

    /// Advances the runs of `group`, which usually takes one pass over V, and records their iterations. The runs'
    /// numbers must be in rising order. Returns the job's seconds afterwards.
    fn advance(&mut self, group: &[usize], pass_buffers: &mut PassBuffers<T>) -> Result<f64> {
        let engine = self.engine;
        let target = self.target_of(group[0]);
        let members =
            self.entries.iter_mut().enumerate().filter(|(index, _)| group.binary_search(index).is_ok());
        let live = members.filter_map(|(_, entry)| match &mut entry.place {
            Place::Live(run) => Some(&mut **run),
            _ => None,
        });
        let progress = engine.advance(target, &mut live.collect::<Vec<_>>(), pass_buffers)?;
        self.has_moved = true;
        let now = Spent { seconds: self.now()?, ..engine.spent() };
        let mut steps = Vec::new();
        for (&index, progress) in group.iter().zip(&progress) {
            let entry = &mut self.entries[index];
            if progress.rejects_start {
                *entry = Entry::new(Spec { was_misled: true, ..entry.spec });
            } else if let Place::Live(run) = &entry.place
                && !progress.iterates.is_empty()
            {
                let Spent { passes, seconds, .. } = entry.origin;
                let spent = Spent { passes: now.passes - passes, seconds: now.seconds - seconds, ..now };
                entry.history.record::<T>(target, &run.problem, progress, spent)?;
                self.archive.relieve(index, &mut entry.history, engine.context)?;
                steps.push(entry.last());
            }
        }
        if let Some(step) = steps.into_iter().min_by(|a, b| a.objective.total_cmp(&b.objective)) {
            self.announce(step, group);
        }
        Ok(now.seconds)
    }

    /// Reports `step`, the best of `group`'s latest iterations, to the observer, with an estimate of the iterations
    /// left.
    fn announce(&self, step: Step, group: &[usize]) {
        if self.purpose == Purpose::Rehearsal {
            return;
        }
        let left = |&index: &usize| self.entries[index].history.iterations_left(&self.limits);
        let in_group = group.iter().map(left).try_fold(0, |most, left| Some(left?.max(most)));
        let waiting =
            self.unfinished(0..self.entries.len()).len() - self.unfinished(group.iter().copied()).len();
        // Each group that waits will take about as long as this one.
        let remaining =
            in_group.map(|left| left + waiting.div_ceil(self.engine.plan.group) * (step.iteration + left));
        self.engine.context.observer.notify(Event::Iteration {
            step,
            limit: self.limits.max_iterations,
            remaining,
        });
    }

    /// Returns run `index`, and first brings it into memory if need be. That may move other runs to disk.
    pub fn run(&mut self, index: usize) -> Result<&Run<T>> {
        if !matches!(self.entries[index].place, Place::Live(_)) {
            self.gather(&[index])?;
        }
        let Place::Live(run) = &self.entries[index].place else { unreachable!("it has just been gathered") };
        Ok(run)
    }

    /// Takes run `index` out of the schedule. Its history stays.
    pub fn take_run(&mut self, index: usize) -> Result<Run<T>> {
        self.run(index)?;
        let Place::Live(run) = std::mem::replace(&mut self.entries[index].place, Place::Waiting) else {
            unreachable!("it has just been gathered")
        };
        Ok(*run)
    }

    /// The first of the runs in `among` that has the least objective.
    pub fn best(&self, among: impl Iterator<Item = usize>) -> usize {
        let objective = |index: usize| self.entries[index].history.score.objective;
        among.min_by(|&a, &b| objective(a).total_cmp(&objective(b))).unwrap_or(0)
    }
}
