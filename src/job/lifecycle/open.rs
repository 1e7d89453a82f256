//! What every job sets up first: its context and its result folder.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::config::{Settings, absolute, is_url};
use crate::dataset::Dataset;
use crate::engine::runs::Purpose;
use crate::error::{Error, IoContext, Result};
use crate::kernel::Kernel;
use crate::output::folder::{self, Command, Folder};
use crate::runtime::{Cluster, Context, Draft, Files, Observer, machine};

/// What a command asks of the steps that all commands share.
pub struct Task {
    /// The command that is being run. The result and the checkpoints record it.
    pub command: Command,
    /// The least and the largest rank at which components are learned. It is `None` in `transform`, which takes its
    /// components from a model.
    pub ranks: Option<RangeInclusive<usize>>,
    pub restarts: usize,
    pub purpose: Purpose,
    /// The job may begin from the W of the result that it replaces.
    pub may_start_warm: bool,
    /// In `transform`, a checksum of the model, by which a resumed job tells that the model is unchanged. It is empty
    /// in other commands.
    pub model: String,
}

impl Task {
    /// The task of learning components at one rank.
    pub fn at_rank(command: Command, rank: usize, settings: &Settings) -> Self {
        Self {
            command,
            ranks: Some(rank..=rank),
            restarts: settings.restarts.unwrap_or(1),
            purpose: Purpose::Fit,
            may_start_warm: false,
            model: String::new(),
        }
    }

    pub fn learns_components(&self) -> bool {
        self.ranks.is_some()
    }
}

pub struct Job<'a> {
    pub task: Task,
    pub settings: &'a Settings,
    pub context: Context<'a>,
    pub kernel: Kernel,
    /// The result folder. Only the leading process holds it.
    pub folder: Option<Folder>,
    /// The local folder that this process writes to: the result folder, or a mirror in scratch if the result goes to a
    /// bucket. It is `None` if the result is returned in memory.
    pub dir: Option<PathBuf>,
    pub began: Instant,
}

impl<'a> Job<'a> {
    /// Checks the settings, and on the leading process locks and tidies the result folder. A result that is there is
    /// refused unless `overwrite` or `resume` is set.
    pub fn open(
        task: Task,
        settings: &'a Settings,
        cluster: Cluster,
        files: Files,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let began = Instant::now();
        let kernel = Kernel::choose()?;
        settings.check()?;
        if task.learns_components() {
            settings.check_for_learning()?;
        }
        if settings.consensus && task.restarts == 1 {
            return Err(Error::settings(
                "`consensus` is that of several starts, and this job has one.\nSet `restarts`, to 20 or so, or leave `consensus` out.",
            ));
        }
        let dir = settings.output.dir.as_deref();
        let local = local_folder(settings, cluster);
        let mut folder = None;
        match &local {
            Some(local) if cluster.leads() => {
                folder = Some(Folder::open(local, task.command, settings, &files)?)
            }
            Some(mirror) if dir.is_some_and(is_url) => {
                // Remove any local mirror of the bucket that a killed run left.
                let _ = std::fs::remove_dir_all(mirror);
                std::fs::create_dir_all(mirror).during("create", mirror)?;
            }
            _ => {}
        }
        let mut context =
            Context::open(&settings.resources, dir.filter(|dir| !is_url(dir)), files, observer)?;
        if let Some(cause) = folder.as_ref().and_then(Folder::lack_of_lock) {
            context.warn(format!("{cause}, so nothing keeps another run from writing there too."));
        }
        context.cluster = cluster;
        context.kept_store = dir.map(|dir| kept_store(&context.scratch, dir, cluster.share.index));
        Ok(Self { task, settings, context, kernel, folder, dir: local, began })
    }

    /// The settings as `job.toml` records them.
    pub fn resolved(&self, dataset: &Dataset<'_>) -> Settings {
        let mut resolved = self.settings.with_absolute_paths();
        resolved.restarts = Some(self.task.restarts);
        if self.has_inferred_layout(dataset) {
            resolved.input.samples = Some(dataset.samples_are);
        }
        resolved.resources.memory = Some(self.context.budget.total as u64);
        resolved
    }

    /// Whether the choice between samples as rows and as columns was made from the input, and not by the setting
    /// `samples`.
    pub fn has_inferred_layout(&self, dataset: &Dataset<'_>) -> bool {
        let input = &self.settings.input;
        input.samples.is_none_or(|samples| input.samples_are_presumed && samples != dataset.samples_are)
    }

    /// Removes the block store in which this process kept its decoded input. Only a run that will be resumed needs it.
    pub fn discard_kept_store(&self) {
        let Some(path) = &self.context.kept_store else { return };
        // A job whose input needed no decoding has no such file.
        let _ = std::fs::remove_file(path);
        drop(Draft::of(path));
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        if self.dir.as_ref().is_some_and(|dir| folder::checkpoints(dir).is_empty()) {
            self.discard_kept_store();
        }
        if let Some(mirror) = &self.dir
            && self.settings.output.dir != self.dir
        {
            // If the mirror cannot be removed now, the next run removes it.
            let _ = std::fs::remove_dir_all(mirror);
        }
    }
}

/// The path at which a process keeps its decoded input. Jobs may share a scratch folder, so a name there includes a
/// hash of the result folder.
fn kept_store(scratch: &Path, dir: &Path, process: usize) -> PathBuf {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| absolute(path));
    if real(scratch) == real(dir) {
        return dir.join(format!("{}{process}", folder::KEPT_STORE));
    }
    let owner = crc32fast::hash(real(dir).as_os_str().as_encoded_bytes());
    scratch.join(format!("nmfstream-{owner:08x}-decoded-{process}"))
}

/// The folder that this process writes to. For a result in a bucket, that is a mirror in scratch. It is `None` if the
/// job has no result folder.
pub fn local_folder(settings: &Settings, cluster: Cluster) -> Option<PathBuf> {
    let dir = settings.output.dir.clone()?;
    if !is_url(&dir) {
        return Some(dir);
    }
    // One URL may name a bucket on each of several servers, and users may share the scratch folder.
    let near = ["AWS_ENDPOINT_URL", "AZURE_STORAGE_ENDPOINT", "USER"].map(std::env::var_os);
    let owner = crc32fast::hash(format!("{:?} {near:?}", dir.components().collect::<PathBuf>()).as_bytes());
    let scratch = settings.resources.scratch.clone().unwrap_or_else(machine::system_scratch);
    Some(scratch.join(format!("nmfstream-{owner:08x}-result-{}", cluster.share.index)))
}
