//! What every job sets up first: its threads, its budget, its scratch and its result folder.

use std::fs;
use std::path::{Path, PathBuf};

use super::resources;
use crate::config::keys::{Role, first_change};
use crate::config::{Settings, absolute};
use crate::error::{IoContext, Result};
use crate::output::folder::{self, Folder, JOB};
use crate::output::outcome::Outcome;
use crate::output::summary::Command;
use crate::progress::Observer;
use crate::store::context::{Context, Share};
use crate::store::dataset::Dataset;

pub struct Workspace<'a> {
    pub context: Context<'a>,
    /// Run the job inside `pool.install`.
    pub pool: rayon::ThreadPool,
    pub(super) command: Command,
    /// Held by the first process alone.
    pub(super) folder: Option<Folder>,
    dir: Option<PathBuf>,
}

/// The result that `resume` found in the folder.
pub struct Finished {
    pub outcome: Outcome,
    /// Words for the first setting that makes this another job, such as "`seed` was 0 and is now 3".
    pub changed: Option<String>,
    /// The stopping rules and the form of the output are as they were.
    pub same_ending: bool,
}

impl<'a> Workspace<'a> {
    /// Checks the settings, and on the first process locks and tidies the result folder. A result
    /// that is there is refused unless `overwrite` or `resume` is set.
    pub fn open(
        command: Command,
        settings: &Settings,
        share: Share,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        settings.check()?;
        let dir = settings.output.dir.clone();
        let folder =
            dir.as_ref().filter(|_| share.index == 0).map(|dir| Folder::open(dir, command, settings));
        let folder = folder.transpose()?;
        let mut context = context(settings, dir.as_deref(), observer)?;
        context.share = share;
        context.kept_store = dir.as_ref().map(|dir| kept_store(&context.scratch, dir, share.index));
        Ok(Self { context, pool: resources::thread_pool(&settings.resources)?, command, folder, dir })
    }

    /// `checkpoint.nmf`, or `checkpoint-2-0.nmf` for the numbers `[2, 0]`; `None` without a result
    /// folder.
    pub fn checkpoint_path(&self, numbers: &[usize]) -> Option<PathBuf> {
        Some(self.dir.as_ref()?.join(folder::checkpoint_name(numbers)))
    }

    /// Removes the checkpoints of earlier runs. A run that does not resume calls it once its input
    /// has proved good, so that a mistyped command costs nothing.
    pub fn discard_checkpoints(&self) -> Result<()> {
        self.folder.iter().try_for_each(Folder::discard_checkpoints)
    }

    /// The finished result in the folder, verified, if `resume` is set and this process holds it.
    /// Its summary's `input_fingerprint` tells whether the input is still the same.
    pub fn finished(&self, settings: &Settings) -> Result<Option<Finished>> {
        let Some(folder) = self.folder.as_ref().filter(|folder| settings.resume && folder.has_result())
        else {
            return Ok(None);
        };
        let outcome = Outcome::open(folder.path())?;
        let summary = outcome.summary();
        summary.files.keys().try_for_each(|name| summary.verify(folder.path(), name).map(drop))?;
        let job = Settings::from_file(folder.path().join(JOB))?;
        let mut now = settings.clone();
        now.restarts.get_or_insert(self.command.default_restarts());
        if summary.layout_inferred {
            now.input.samples = now.input.samples.or(job.input.samples);
        }
        let change = |role| first_change(&job.values_of(role), &now.values_of(role));
        let other_command = (summary.command != self.command)
            .then(|| format!("the command was `{}` and is now `{}`", summary.command, self.command));
        let (changed, same_ending) =
            (other_command.or(change(Role::Defining)), change(Role::Ending).is_none());
        Ok(Some(Finished { outcome, changed, same_ending }))
    }

    /// The settings as `job.toml` records them. A checkpoint compares their `values_of(Role::Defining)`.
    pub fn resolve(&self, settings: &Settings, dataset: &Dataset<'_>) -> Settings {
        let mut resolved = settings.with_absolute_paths();
        resolved.restarts.get_or_insert(self.command.default_restarts());
        resolved.input.samples.get_or_insert(dataset.samples_are);
        resolved.resources.memory = Some(self.context.memory as u64);
        resolved
    }

    /// Removes this process's decoded store, which only an unfinished run needs.
    pub fn discard_kept_store(&self) {
        let Some(path) = &self.context.kept_store else { return };
        // Usually there is none.
        let _ = fs::remove_file(path);
        let _ = fs::remove_file(path.with_added_extension("partial"));
    }
}

impl Drop for Workspace<'_> {
    fn drop(&mut self) {
        if self.dir.as_ref().is_some_and(|dir| folder::checkpoints(dir).is_empty()) {
            self.discard_kept_store();
        }
    }
}

/// The budget and the scratch folder, which is `default_scratch` unless the settings name one.
pub fn context<'a>(
    settings: &Settings,
    default_scratch: Option<&Path>,
    observer: &'a dyn Observer,
) -> Result<Context<'a>> {
    let scratch = settings.resources.scratch.as_deref().or(default_scratch);
    let scratch = scratch
        .map_or_else(resources::system_scratch, |folder| Path::new(".").join(folder).components().collect());
    fs::create_dir_all(&scratch).during("create the scratch folder", &scratch)?;
    let context = Context::new(resources::memory_budget(&settings.resources), scratch, observer);
    context.scratch_file()?;
    Ok(context)
}

/// Jobs may share a scratch folder, so there the name tells whose store it is.
fn kept_store(scratch: &Path, dir: &Path, process: usize) -> PathBuf {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| absolute(path));
    if real(scratch) == real(dir) {
        return dir.join(format!("{}{process}", folder::KEPT_STORE));
    }
    let owner = crc32fast::hash(real(dir).as_os_str().as_encoded_bytes());
    scratch.join(format!("nmfstream-{owner:08x}-decoded-{process}"))
}
