//! The loop of a job: its runs advance together, as many at once as the budget allows, and the rest
//! wait their turn or rest on disk.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{self, Index, Listed, Record};
use super::identity::Identity;
use super::run::{Run, Spec};
use super::stopping::{History, Limits};
use super::target::Target;
use crate::config::{Settings, StopReason};
use crate::dataset::Dataset;
use crate::engine::pass::PassBuffers;
use crate::engine::{Engine, Spent};
use crate::error::{ErrorKind, IoContext, Result};
use crate::kernel::Real;
use crate::runtime::files::Access;
use crate::runtime::{Event, Step};

/// Where a job's checkpoints go.
pub struct Checkpoints<'a> {
    pub path: PathBuf,
    /// Where a copy goes, if the result is in a bucket.
    pub url: Option<PathBuf>,
    pub identity: Identity,
    /// Kept as it was decoded, for a resumed job.
    pub dataset: &'a Dataset<'a>,
}

enum Place<T: Real> {
    Waiting,
    Live(Box<Run<T>>),
    Resting(Record),
}

pub struct Entry<T: Real> {
    pub spec: Spec,
    pub history: History,
    /// What the job had spent when this run's own count began.
    origin: Spent,
    place: Place<T>,
}

impl<T: Real> Entry<T> {
    /// The last line of a complete run's trace.
    pub fn last(&self) -> Step {
        self.history.trace[self.history.trace.len() - 1]
    }
}

/// Makes runs at their starting points.
pub type Begin<'a, T> = Box<dyn Fn(&[Spec]) -> Result<Vec<Run<T>>> + 'a>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Fit,
    /// The runs begin at one point, and each counts only its own time and passes.
    Comparison,
    /// The runs only lead to the starts of others, so the observer is not told of their iterations.
    Rehearsal,
}

pub struct Schedule<'a, T: Real> {
    engine: &'a Engine<'a>,
    target: &'a Target<'a>,
    settings: &'a Settings,
    purpose: Purpose,
    begin: Begin<'a, T>,
    pub limits: Limits,
    pub checkpoints: Option<Checkpoints<'a>>,
    serial: u64,
    /// When the last checkpoint ended.
    saved_at: f64,
    /// A run has moved since then.
    moved: bool,
    /// The end of the scratch file that resting runs are added to.
    shelf: Option<Record>,
    pub entries: Vec<Entry<T>>,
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
        let entry = |&spec| Entry {
            spec,
            history: History::default(),
            origin: Spent::default(),
            place: Place::Waiting,
        };
        let (entries, limits) = (specs.iter().map(entry).collect(), settings.into());
        Self {
            engine,
            target,
            settings,
            purpose,
            begin,
            limits,
            checkpoints: None,
            serial: 0,
            saved_at: 0.0,
            moved: true,
            shelf: None,
            entries,
        }
    }

    /// Takes up the checkpoint, if there is one.
    pub fn resume(&mut self) -> Result<()> {
        let Some(Checkpoints { path, identity, .. }) = &self.checkpoints else { return Ok(()) };
        let Some((index, file)) = checkpoint::find(self.engine, path)? else { return Ok(()) };
        index.require(identity, path)?;
        self.engine.carry_on_from(index.spent);
        (self.serial, self.saved_at, self.moved) = (index.serial, index.spent.seconds, false);
        for (entry, listed) in self.entries.iter_mut().zip(index.runs) {
            (entry.history, entry.origin) = (listed.history, listed.origin);
            entry.place = listed.record.map_or(Place::Waiting, |range| {
                Place::Resting(Record { file: file.clone(), path: path.clone(), range })
            });
        }
        let lasts = self.entries.iter().filter_map(|entry| entry.history.trace.last());
        if let Some(last) = lasts.map(|step| step.iteration).max() {
            self.engine.context.has_checkpoint.store(true, Relaxed);
            self.engine.context.note(&format!("resuming after iteration {last}"));
        }
        Ok(())
    }

    /// Why a run ended, once all are complete.
    pub fn ending(&self, index: usize) -> StopReason {
        self.stop_reason(index).unwrap_or(StopReason::MaxIterations)
    }

    fn stop_reason(&self, index: usize) -> Option<StopReason> {
        self.entries[index].history.stop_reason(&self.limits)
    }

    /// Runs every entry to its end. Whether it ends or is interrupted, it leaves a checkpoint.
    pub fn complete(&mut self) -> Result<()> {
        match self.engine.context.cluster.agree(self.run_groups()) {
            Ok(()) => self.save(Access::Write),
            Err(error) if error.kind() == ErrorKind::Interrupted => self.save_all().and(Err(error)),
            Err(error) => Err(error),
        }
    }

    /// A checkpoint, and the decoded input to go on with.
    fn save_all(&mut self) -> Result<()> {
        self.save(Access::OptionalWrite)?;
        self.checkpoints.iter().try_for_each(|checkpoints| checkpoints.dataset.keep(self.engine.context))
    }

    fn unfinished(&self, among: impl IntoIterator<Item = usize>) -> Vec<usize> {
        among.into_iter().filter(|&index| self.stop_reason(index).is_none()).collect()
    }

    fn run_groups(&mut self) -> Result<()> {
        loop {
            let mut group = self.unfinished(0..self.entries.len());
            group.truncate(self.engine.plan.group);
            if group.is_empty() {
                return Ok(());
            }
            self.gather(&group)?;
            let pass_buffers = &mut PassBuffers::default();
            while !group.is_empty() {
                let now = self.advance(&group, pass_buffers)?;
                group = self.unfinished(group);
                if !group.is_empty()
                    && now - self.saved_at >= self.settings.resources.checkpoint_seconds
                    && self.moved
                {
                    self.save_all()?;
                }
            }
        }
    }

    /// Brings the runs of `group` into memory, and puts the others on disk if the budget needs that.
    fn gather(&mut self, group: &[usize]) -> Result<()> {
        let Self { engine, target, .. } = *self;
        if self.entries.len() > engine.plan.group {
            (0..self.entries.len())
                .filter(|index| !group.contains(index))
                .try_for_each(|index| self.rest(index))?;
            engine.context.end_stage();
        }
        let waiting: Vec<usize> = group
            .iter()
            .copied()
            .filter(|&index| matches!(self.entries[index].place, Place::Waiting))
            .collect();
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
            if let Place::Resting(record) = &entry.place {
                let problem = target.problem::<T>(engine, entry.spec.rank, self.settings);
                entry.place =
                    Place::Live(Box::new(Run::read(record, engine, target, problem, entry.spec.solver)?));
                // A solver that is compared with others counts only its own work.
                if let Some(last) = entry.history.trace.last().filter(|_| self.purpose == Purpose::Comparison)
                {
                    let now = engine.spent();
                    entry.origin = Spent {
                        passes: now.passes - last.passes,
                        seconds: now.seconds - last.seconds,
                        ..now
                    };
                }
            }
        }
        Ok(())
    }

    fn rest(&mut self, index: usize) -> Result<()> {
        let Place::Live(run) = &self.entries[index].place else { return Ok(()) };
        let (context, path) = (self.engine.context, &self.engine.context.scratch);
        let shelf = match self.shelf.take() {
            Some(shelf) => Record { range: shelf.range.end..shelf.range.end, ..shelf },
            None => Record { file: Arc::new(context.scratch_file()?), path: path.clone(), range: 0..0 },
        };
        let mut out = BufWriter::new(shelf);
        run.write(&mut out, path)?;
        out.flush().during("write", path)?;
        self.entries[index].place = Place::Resting(self.shelf.insert(out.into_parts().0).clone());
        Ok(())
    }

    /// One pass for `group`. Returns the time, which every process agrees on.
    fn advance(&mut self, group: &[usize], pass_buffers: &mut PassBuffers<T>) -> Result<f64> {
        let Self { engine, target, .. } = *self;
        let members = self.entries.iter_mut().enumerate().filter(|(index, _)| group.contains(index));
        let live = members.filter_map(|(_, entry)| match &mut entry.place {
            Place::Live(run) => Some((&mut **run, (&mut entry.history, entry.origin))),
            _ => None,
        });
        let (mut runs, histories): (Vec<_>, Vec<_>) = live.unzip();
        let progress = engine.advance(target, &mut runs, pass_buffers)?;
        let Spent { passes, seconds, reads } = engine.spent();
        let seconds = engine.context.cluster.largest(seconds)?;
        let mut steps = Vec::new();
        for ((run, (history, origin)), progress) in runs.iter().zip(histories).zip(&progress) {
            let spent = Spent { passes: passes - origin.passes, seconds: seconds - origin.seconds, reads };
            history.record::<T>(target, &run.problem, progress, spent)?;
            steps.extend(history.trace.last().filter(|_| !progress.iterates.is_empty()).copied());
        }
        if let Some(step) = steps.into_iter().min_by(|a, b| a.objective.total_cmp(&b.objective))
            && self.purpose != Purpose::Rehearsal
        {
            let left = |&index: &usize| self.entries[index].history.iterations_left(&self.limits);
            let remaining = group.iter().map(left).try_fold(0, |most, left| Some(left?.max(most)));
            let (limit, waiting) = (
                self.limits.max_iterations,
                self.unfinished(0..self.entries.len())
                    .into_iter()
                    .filter(|index| !group.contains(index))
                    .count(),
            );
            // Each group that waits will take about as long as this one.
            let remaining =
                remaining.map(|left| left + waiting.div_ceil(engine.plan.group) * (step.iteration + left));
            engine.context.observer.notify(Event::Iteration { step, limit, remaining });
        }
        self.moved = true;
        Ok(seconds)
    }

    /// Writes a checkpoint, unless the last one is still current.
    fn save(&mut self, access: Access) -> Result<()> {
        let Some(Checkpoints { path, url, identity, .. }) = self.checkpoints.as_ref().filter(|_| self.moved)
        else {
            return Ok(());
        };
        self.serial += 1;
        checkpoint::save(self.engine, path, |draft| {
            let mut runs = Vec::new();
            for Entry { history, origin, place, .. } in &self.entries {
                let start = draft.seal().bytes;
                match place {
                    Place::Waiting => {}
                    Place::Live(run) => run.write(draft, path)?,
                    Place::Resting(record) => {
                        _ = std::io::copy(&mut record.clone(), draft).during("write", path)?
                    }
                }
                runs.push(Listed {
                    history: history.clone(),
                    origin: *origin,
                    record: Some(start..draft.seal().bytes).filter(|range| !range.is_empty()),
                });
            }
            Ok(Index { identity: identity.clone(), serial: self.serial, spent: self.engine.spent(), runs })
        })?;
        let is_saved = match url {
            Some(url) => checkpoint::send(self.engine.context, path, url, self.serial, access)?,
            None => true,
        };
        if is_saved {
            let has_begun = self.entries.iter().any(|entry| !entry.history.trace.is_empty());
            self.engine.context.has_checkpoint.store(has_begun, Relaxed);
            self.moved = false;
        } else {
            // The next checkpoint then takes the same name in the bucket, and spares the last whole one.
            self.serial += 1;
        }
        self.saved_at = self.engine.context.cluster.largest(self.engine.spent().seconds)?;
        Ok(())
    }

    /// A run that has begun. It may put the others on disk.
    pub fn run(&mut self, index: usize) -> Result<&Run<T>> {
        if !matches!(self.entries[index].place, Place::Live(_)) {
            self.gather(&[index])?;
        }
        let Place::Live(run) = &self.entries[index].place else { unreachable!("it has just been gathered") };
        Ok(run)
    }

    /// Hands a run over for good.
    pub fn take_run(&mut self, index: usize) -> Result<Run<T>> {
        self.run(index)?;
        let Place::Live(run) = std::mem::replace(&mut self.entries[index].place, Place::Waiting) else {
            unreachable!("it has just been gathered")
        };
        Ok(*run)
    }

    /// Of the entries in `among`, the first with the least objective.
    pub fn best(&self, among: impl Iterator<Item = usize>) -> usize {
        let objective = |index: usize| self.entries[index].history.score.objective;
        among.min_by(|&a, &b| objective(a).total_cmp(&objective(b))).unwrap_or(0)
    }
}
