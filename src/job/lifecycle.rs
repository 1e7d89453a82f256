//! What the factorising jobs do alike before their own work: take up an earlier run, read the
//! input, fit the budget and start the engine.

use std::time::Instant;

use indicatif::HumanCount;

use super::given;
use super::publish::memory_needed;
use super::workspace::{Finished, Workspace};
use crate::config::Settings;
use crate::config::keys::Role;
use crate::engine::cluster::{self, Cluster};
use crate::engine::plan::{Needs, Plan};
use crate::engine::run::Target;
use crate::engine::schedule::{Checkpoints, Schedule};
use crate::engine::starts::{Spec, Starts};
use crate::engine::{Engine, checkpoint};
use crate::error::{Error, Result};
use crate::input::{self, Source};
use crate::kernel::{Kernel, Real};
use crate::output::outcome::{Home, Outcome};
use crate::output::summary::Command;
use crate::progress::Observer;
use crate::store::context::Context;
use crate::store::dataset::Dataset;

/// In a checkpoint's identity: the input's fingerprint, a space, and the samples as they were laid out.
const INPUT: &str = "the input";

pub struct Job<'a> {
    pub workspace: &'a Workspace<'a>,
    pub context: &'a Context<'a>,
    pub settings: &'a Settings,
    pub cluster: Cluster,
    pub kernel: Kernel,
    began: Instant,
}

/// Runs `body` on the job's threads, unless `resume` finds the job finished. Only the leading
/// process's body has an outcome. `model` identifies whatever the job reads beside its source.
pub fn run(
    command: Command,
    settings: &Settings,
    (source, model): (&Source<'_>, &str),
    observer: &dyn Observer,
    body: impl FnOnce(&Job<'_>) -> Result<Option<Outcome>> + Send,
) -> Result<Outcome> {
    let (began, cluster) = (Instant::now(), Cluster::of(cluster::share()));
    let (kernel, workspace) = cluster.settle(
        Kernel::choose()
            .and_then(|kernel| Ok((kernel, Workspace::open(command, settings, cluster.share, observer)?))),
    )?;
    let job = Job { workspace: &workspace, context: &workspace.context, settings, cluster, kernel, began };
    let outcome = cluster.settle(workspace.pool.install(|| {
        let finished = job.finished(source, model)?;
        if cluster.largest(f64::from(u8::from(finished.is_some())))? > 0.0 {
            Ok(finished)
        } else {
            body(&job)
        }
    }))?;
    workspace.discard_kept_store();
    let summary = cluster
        .gather(
            outcome.as_ref().map(|outcome| outcome.summary().clone()).filter(|_| cluster.share.count > 1),
        )?
        .swap_remove(0);
    let followed = || {
        Some(Outcome {
            summary: summary?,
            trace: Vec::new(),
            home: Home::Folder(settings.output.dir.clone()?),
        })
    };
    outcome.or_else(followed).ok_or_else(|| {
        Error::settings("a job of several processes needs a result folder.\nGive one with --out.")
    })
}

impl<'a> Job<'a> {
    /// The result in the folder, if it is this very job's.
    fn finished(&self, source: &Source<'_>, model: &str) -> Result<Option<Outcome>> {
        let Some(Finished { outcome, changed, same_ending, .. }) = self.workspace.finished(self.settings)?
        else {
            return Ok(None);
        };
        let afresh = "run with --overwrite and without --resume to start afresh";
        let refusal = match changed {
            Some(change) => Error::settings(format!("cannot resume: {change}.\nSet it back, or {afresh}.")),
            None if outcome.summary().input_fingerprint
                != input::fingerprint_of(source, self.settings)? + model =>
            {
                let or_model = if model.is_empty() { "" } else { " or the model" };
                Error::data(format!(
                    "cannot resume: the input{or_model} has changed since the result was made.\nRestore it, or {afresh}."
                ))
            }
            None if same_ending => {
                self.context.note("this job has already finished");
                return Ok(Some(outcome));
            }
            None => return Ok(None),
        };
        // The job may be one that was replacing that result. If not, its checkpoint refuses it.
        if self.settings.output.overwrite { Ok(None) } else { Err(refusal) }
    }

    /// The input, and the samples of all processes.
    pub fn load<'s>(&self, source: &Source<'s>) -> Result<(Dataset<'s>, usize)> {
        let dataset = input::load(source, self.settings, self.context)?;
        let shares =
            self.cluster.gather((dataset.matrix.samples, dataset.matrix.features, dataset.double))?;
        if let Some(odd) = shares.iter().position(|share| (share.1, share.2) != (shares[0].1, shares[0].2)) {
            return Err(Error::data(format!(
                "processes 0 and {odd} read the input differently: {} and {} features.\nGive every process the same files.",
                shares[0].1, shares[odd].1
            )));
        }
        let samples = shares.iter().map(|share| share.0).sum();
        self.context.note(&dataset.describe(samples));
        Ok((dataset, samples))
    }

    /// The input, if it can be factorised at `rank`.
    pub fn load_matrix<'s>(&self, source: &Source<'s>, rank: usize) -> Result<Dataset<'s>> {
        let (dataset, samples) = self.load(source)?;
        self.require_values(&dataset)?;
        self.note_if_long(&dataset, 3);
        require_matrix_rank(rank, samples, dataset.matrix.features)?;
        given::compare_names(self.settings, &dataset, self.context);
        Ok(dataset)
    }

    /// A table of 3 to `most` columns may well list entries by their keys.
    pub fn note_if_long(&self, dataset: &Dataset<'_>, most: usize) {
        let columns = dataset.matrix.features + dataset.label_names().len();
        let input = &self.settings.input;
        let has_chosen = dataset.long_table || !input.columns.is_empty() || !input.id_columns.is_empty();
        if dataset.feature_names.is_some() && !has_chosen && (3..=most).contains(&columns) {
            self.context
                .note("each row is read as a sample; if each is one entry with its keys, set `triples`");
        }
    }

    /// Refuses an input with nothing to factorise.
    pub fn require_values(&self, dataset: &Dataset<'_>) -> Result<()> {
        if self.cluster.largest(dataset.stats.nonzeros as f64)? > 0.0 {
            return Ok(());
        }
        let or_missing = if dataset.stats.masked > 0 { " or missing values" } else { "" };
        Err(Error::data(format!(
            "the input is all zeros{or_missing}, so there is nothing to factorise.\nCheck the file, and the settings that choose and prepare its columns."
        )))
    }

    pub fn engine(&self, needs: Needs, dataset: &mut Dataset<'_>) -> Result<Engine<'a>> {
        let rows = (self.cluster.largest(dataset.matrix.samples as f64)? as usize * self.cluster.share.count)
            .max(dataset.matrix.features);
        let writing = memory_needed(rows, self.settings.rank.unwrap_or(1), dataset.double);
        let plan = Plan::make(&Needs { writing, ..needs }, dataset, self.context)?;
        // Only now has the job proved sound enough to replace an earlier one's work.
        self.cluster.settle(if self.settings.resume {
            Ok(())
        } else {
            self.workspace.discard_checkpoints()
        })?;
        let passes = self.cluster.largest(dataset.passes)?;
        Ok(Engine::new(self.context, self.kernel, plan, self.began, passes))
    }

    /// The samples of the checkpoint that this job of one process will resume, if there is one.
    pub fn samples_to_resume(&self) -> Result<Option<usize>> {
        let path = self.workspace.checkpoint_path(&[]).filter(|_| self.settings.resume);
        let Some((index, _)) = path.map_or(Ok(None), |path| checkpoint::open(&path))? else {
            return Ok(None);
        };
        let input = index.identity.into_iter().find(|(name, _)| name == INPUT);
        Ok(input.and_then(|(_, input)| input.rsplit(' ').next()?.parse().ok()))
    }

    /// Takes the runs from their start or their checkpoint to their end.
    pub fn complete<'e, T: Real>(
        &self,
        engine: &'e Engine<'e>,
        dataset: &'e Dataset<'e>,
        target: &'e Target<'e>,
        starts: Starts<'e, T>,
        specs: &[Spec],
    ) -> Result<Schedule<'e, T>> {
        let (share, settings) = (self.cluster.share, self.settings);
        let numbers: &[usize] = if self.cluster.leads() { &[] } else { &[share.index] };
        let checkpoints = self.workspace.checkpoint_path(numbers).map(|path| {
            let mut identity = vec![
                ("command".into(), self.workspace.command.to_string()),
                ("processes".into(), share.count.to_string()),
            ];
            identity.extend(self.workspace.resolve(settings, dataset).values_of(Role::Defining));
            identity.push((INPUT.into(), format!("{} {}", dataset.fingerprint, dataset.matrix.samples)));
            Checkpoints { path, identity, dataset }
        });
        let mut schedule = Schedule::new(engine, target, starts, specs, checkpoints);
        if settings.resume {
            self.cluster.settle(schedule.resume())?;
        }
        schedule.complete()?;
        Ok(schedule)
    }
}

/// `limit` describes the lengths that bound the rank.
pub fn require_rank(rank: usize, largest: usize, limit: &str) -> Result<()> {
    if (1..=largest).contains(&rank) {
        return Ok(());
    }
    let size = if rank == 0 { "small" } else { "large" };
    Err(Error::settings(format!(
        "rank {rank} is too {size}: for {limit}, `rank` must be from 1 to {largest}."
    )))
}

pub fn require_matrix_rank(rank: usize, samples: usize, features: usize) -> Result<()> {
    require_rank(
        rank,
        samples.min(features),
        &format!("{} samples × {} features", HumanCount(samples as u64), HumanCount(features as u64)),
    )
}
