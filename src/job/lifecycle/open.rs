//! What every job sets up first: its context and its result folder.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use crate::config::{Settings, absolute, is_url};
use crate::dataset::Dataset;
use crate::engine::runs::identity::Identity;
use crate::error::{Error, IoContext, Result};
use crate::kernel::Kernel;
use crate::output::folder::{self, Command, Folder};
use crate::runtime::{Cluster, Context, Draft, Files, Observer, machine};
use crate::store::Sheet;

/// The components of `fixed_w`.
pub struct Known {
    /// Unit columns, with a row for each feature.
    pub w: Sheet,
    pub names: Vec<Option<String>>,
}

pub struct Job<'a> {
    pub command: Command,
    pub settings: &'a Settings,
    pub context: Context<'a>,
    pub kernel: Kernel,
    /// Held by the first process alone.
    pub folder: Option<Folder>,
    /// Where this process writes: the result folder, or its own mirror of one in a bucket.
    pub dir: Option<PathBuf>,
    pub began: Instant,
    /// Once the input is loaded.
    pub known: OnceLock<Known>,
    /// What identifies its input and start, as far as that is known yet.
    pub identity: Mutex<Identity>,
    /// The content that the folder's result was made from, and the refusal if the input proves to be another.
    pub doubt: OnceLock<(String, Error)>,
    /// It has, and `if_changed` expects that.
    pub is_outdated: AtomicBool,
    /// The earlier result's W, if the job starts from it.
    pub warm: OnceLock<Sheet>,
}

impl<'a> Job<'a> {
    /// Checks the settings, and on the first process locks and tidies the result folder. A result
    /// that is there is refused unless `overwrite` or `resume` is set.
    pub fn open(
        command: Command,
        settings: &'a Settings,
        cluster: Cluster,
        files: Files,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let (began, kernel, dir) = (Instant::now(), Kernel::choose()?, settings.output.dir.as_deref());
        settings.check()?;
        if command != Command::Transform {
            settings.check_net(settings.consensus || command == Command::Rank)?;
        }
        if settings.consensus && restarts(command, settings) == 1 {
            return Err(Error::settings(
                "`consensus` is that of several starts, and this job has one.\nSet `restarts`, to 20 or so, or leave `consensus` out.",
            ));
        }
        let local = local_folder(settings, cluster);
        let folder = local
            .as_deref()
            .filter(|_| cluster.leads())
            .map(|dir| Folder::open(dir, command, settings, &files))
            .transpose()?;
        if let Some(mirror) = local.as_ref().filter(|_| dir.is_some_and(is_url) && folder.is_none()) {
            // Usually there is none.
            let _ = std::fs::remove_dir_all(mirror);
            std::fs::create_dir_all(mirror).during("create", mirror)?;
        }
        let mut context =
            Context::open(&settings.resources, dir.filter(|dir| !is_url(dir)), files, observer)?;
        if let Some(folder) = folder.as_ref().filter(|folder| !folder.is_locked()) {
            let path = folder.path().display();
            context.warn(format!(
                "the file system of {path} has no locks, so nothing keeps another run from writing there too."
            ));
        }
        context.cluster = cluster;
        context.kept_store = dir.map(|dir| kept_store(&context.scratch, dir, cluster.share.index));
        Ok(Self {
            command,
            settings,
            context,
            kernel,
            folder,
            dir: local,
            began,
            is_outdated: false.into(),
            warm: OnceLock::new(),
            identity: Mutex::default(),
            doubt: OnceLock::new(),
            known: OnceLock::new(),
        })
    }

    pub fn restarts(&self) -> usize {
        restarts(self.command, self.settings)
    }

    /// The settings as `job.toml` records them.
    pub fn resolved(&self, dataset: &Dataset<'_>) -> Settings {
        let mut resolved = self.settings.with_absolute_paths();
        resolved.restarts = Some(self.restarts());
        if self.has_inferred_layout(dataset) {
            resolved.input.samples = Some(dataset.samples_are);
        }
        resolved.resources.memory = Some(self.context.budget.total as u64);
        resolved
    }

    /// Whether the input decided which way its samples lie, and not the settings.
    pub fn has_inferred_layout(&self, dataset: &Dataset<'_>) -> bool {
        let input = &self.settings.input;
        input.samples.is_none_or(|samples| input.samples_are_presumed && samples != dataset.samples_are)
    }

    /// Removes this process's decoded store, which only an unfinished run needs.
    pub fn discard_kept_store(&self) {
        let Some(path) = &self.context.kept_store else { return };
        // Usually there is none.
        let _ = std::fs::remove_file(path);
        drop(Draft::of(path));
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        if self.dir.as_ref().is_some_and(|dir| folder::checkpoints(dir).is_empty()) {
            self.discard_kept_store();
        }
        if let Some(mirror) = self.dir.as_ref().filter(|_| self.settings.output.dir != self.dir) {
            // The next run clears whatever is left.
            let _ = std::fs::remove_dir_all(mirror);
        }
    }
}

fn restarts(command: Command, settings: &Settings) -> usize {
    settings.restarts.unwrap_or(if command == Command::Rank { 5 } else { 1 })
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

/// See [`Job::dir`].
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
