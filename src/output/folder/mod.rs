//! The result folder. [`Folder`] locks the folder and knows which of its files belong to a result. `staging`
//! replaces those files all at once or not at all, `bucket` uploads them to an object store, and the summary lists
//! them. Nothing in this module looks inside a table.

pub mod bucket;
mod lock;
pub mod seal;
pub mod staging;
pub mod summary;

pub use staging::Staging;
pub use summary::{
    Command, Component, Consensus, LabelEffect, Match, RankChoice, RankScore, Restarts, SolverRun, Summary,
    piece_name, whole_name,
};

use std::fs;
use std::path::{Path, PathBuf};

use self::bucket::Bucket;
use self::lock::{LOCK, Lock};
use self::summary::SUMMARY;
use crate::config::{JOB_OPENING, Recipe, Settings, is_url};
use crate::error::{Error, IoContext, Result};
use crate::runtime::Files;
use crate::runtime::files::Locking;

pub const JOB: &str = "job.toml";
pub const TRACE: &str = "trace.csv";
pub const REPORT: &str = "report.html";
pub const RANKS: &str = "ranks.csv";
pub const COMPARE: &str = "compare.csv";
pub const COMPARE_PLOT: &str = "compare.svg";
/// The file with the features' exact names, written when W's format cannot hold them.
pub const FEATURES: &str = "features.json";
pub const FEATURE_TABLE: &str = "features.parquet";
pub const BATCHES: &str = "batches.parquet";
pub const BATCH_REFERENCE: &str = "batch_reference.parquet";
pub const SAMPLES: &str = "samples.parquet";
pub const MARKERS: &str = "markers.parquet";
pub const MAPS: &str = "maps.tif";
pub const USAGE: &str = "usage.csv";
/// The file with each row's total, written when H is saved as proportions in `.npy`, which has no column for
/// totals.
pub const TOTALS: &str = "total.npy";
/// The prefix of the name of a decoded block store that is kept in the result folder for a resumed run. The process's
/// number follows it.
pub const KEPT_STORE: &str = ".nmfstream-decoded-";

/// A folder that this run alone may write to.
pub struct Folder {
    lock: Lock,
    /// The bucket that the result is uploaded to, if `out` is a URL. The local folder is then only a working copy.
    bucket: Option<Bucket>,
    /// The files of the result that the folder already holds, without the summary. `None` if it holds no result.
    earlier: Option<Vec<String>>,
    /// Whether the earlier result's summary is unreadable.
    is_damaged: bool,
}

impl Folder {
    /// Locks the result folder, and cleans up after a killed run. Fails if the result would replace an input, a file
    /// that is not part of an earlier result, or an earlier result that the settings do not let it replace. `path` is
    /// the folder itself, or the local mirror of a folder in a bucket.
    pub fn open(path: &Path, command: Command, settings: &Settings, files: &Files) -> Result<Self> {
        let lock = Lock::take(path)?;
        Staging::recover(path)?;
        let bucket = settings
            .output
            .dir
            .as_deref()
            .filter(|dir| is_url(dir))
            .map(|url| Bucket::open(url, files))
            .transpose()?;
        if let Some(bucket) = &bucket {
            remove(names_in(path).filter(|name| name != LOCK).map(|name| path.join(name)))?;
            bucket.mirror(
                path,
                bucket.listing.keys().filter(|name| !is_checkpoint(name) && !name.starts_with('.')).cloned(),
                &[SUMMARY, JOB],
            )?;
        }
        let drafts = names_in(path).filter(|name| name.starts_with(KEPT_STORE) && name.ends_with(".partial"));
        remove(drafts.map(|name| path.join(name)))?;
        let (earlier, is_damaged) = match path.join(SUMMARY).exists().then(|| Summary::read(path, files)) {
            None => (None, false),
            Some(Ok(summary)) => (Some(summary.files.into_keys().collect()), false),
            Some(Err(cause)) => {
                let is_ours = is_our_damaged_result(path);
                if !(is_ours && settings.output.overwrite) {
                    let or_replace = if is_ours { "add --overwrite, or " } else { "" };
                    return Err(Error::new(
                        cause.kind(),
                        format!("{cause}\nTo start afresh, {or_replace}choose another folder with --out."),
                    ));
                }
                (Some(files_of_damaged_result(path, command, settings)), true)
            }
        };
        let folder = Self { lock, bucket, earlier, is_damaged };
        folder.protect(
            settings
                .input
                .path
                .iter()
                .chain(&settings.init_w)
                .chain(&settings.init_h)
                .chain(&settings.fixed_w)
                .chain(&settings.output.match_to),
        )?;
        if folder.has_result() && !settings.output.overwrite && !settings.resume {
            return Err(Error::settings(format!(
                "{} already holds a result.\nReplace it with --overwrite, continue it with --resume, or choose another folder with --out.",
                path.display()
            )));
        }
        folder.require_free(names_in(path).filter(|name| is_written_by(command, settings, name)))?;
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.lock.folder
    }

    pub fn has_result(&self) -> bool {
        self.earlier.is_some() && !self.is_damaged
    }

    /// The reason to give in a warning, if the file system or the server does not support locking the folder. It is
    /// `None` if the folder is locked, and also if a bucket denied access to the lock.
    pub fn lack_of_lock(&self) -> Option<String> {
        match &self.bucket {
            Some(Bucket { locking, url, .. }) => matches!(locking, Locking::Unsupported)
                .then(|| format!("the server of {} has no conditional writes", url.display())),
            None => (!self.lock.is_held)
                .then(|| format!("the file system of {} has no locks", self.path().display())),
        }
    }

    pub fn discard_checkpoints(&self) -> Result<()> {
        self.bucket
            .iter()
            .try_for_each(|bucket| bucket.remove(bucket.listing.keys().filter(|name| is_checkpoint(name))))?;
        remove(checkpoints(self.path()))
    }

    /// If the result goes to a bucket, writes and removes a small object there, so that a lack of permission shows
    /// before the long work starts.
    pub fn try_writing(&self) -> Result<()> {
        self.bucket.iter().try_for_each(Bucket::try_writing)
    }

    /// Fails unless the result's files match the checksums in its summary. In a bucket only the sizes are compared,
    /// so that nothing has to be downloaded.
    pub fn verify(&self, summary: &Summary, files: &Files) -> Result<()> {
        let Some(Bucket { url, listing, .. }) = &self.bucket else {
            return summary
                .files
                .keys()
                .try_for_each(|name| summary.verify(self.path(), name, files).map(drop));
        };
        let mut odd = summary
            .files
            .iter()
            .filter(|(name, seal)| listing.get(*name).is_none_or(|stat| stat.size != seal.bytes));
        odd.try_for_each(|(name, _)| summary.verify(url, name, files).map(drop))
    }

    pub fn stage(&self) -> Result<Staging> {
        Staging::begin(self.path())
    }

    /// Gets ready for other processes to write the files called `names`, and returns the folder that they should write
    /// to. It fails if a file that is not part of the earlier result is in the way.
    pub fn expect(&self, staging: &Staging, names: Vec<String>) -> Result<PathBuf> {
        self.require_free(names.iter().cloned())?;
        match &self.bucket {
            Some(bucket) => bucket.expect(names, self.earlier.is_some()),
            None => Ok(crate::config::absolute(staging.place())),
        }
    }

    /// Puts the staged files in the place of the earlier result.
    pub fn commit(&self, staging: Staging, summary: &Summary) -> Result<()> {
        self.require_free(summary.files.keys().cloned())?;
        staging.commit(summary, self.earlier.as_deref())?;
        self.bucket
            .iter()
            .try_for_each(|bucket| bucket.commit(self.path(), summary, self.earlier.as_deref()))?;
        // Remove the decoded copies of the input that were kept for resuming. The result is complete by now,
        // so a failure is ignored.
        let stores = names_in(self.path()).filter(|name| name.starts_with(KEPT_STORE));
        let _ = remove(stores.map(|name| self.path().join(name)));
        Ok(())
    }

    fn owns(&self, name: &str) -> bool {
        self.earlier.iter().flatten().any(|own| own == name)
    }

    /// Fails if writing the result would replace one of the `inputs`, or add files to a folder that is itself
    /// an input.
    fn protect<'p>(&self, inputs: impl Iterator<Item = &'p PathBuf>) -> Result<()> {
        let home = match &self.bucket {
            Some(bucket) => bucket.url.clone(),
            None => self.path().canonicalize().during("examine", self.path())?,
        };
        let is_replaced = |real: &PathBuf| {
            let name = real.file_name().and_then(|name| name.to_str());
            *real == home || real.parent() == Some(&home) && name.is_some_and(|name| self.owns(name))
        };
        for input in inputs {
            // A glob may match the result folder itself. That is harmless, since the loader skips a result
            // folder that a glob finds, so only files are checked.
            let matches = glob::glob(&input.to_string_lossy())
                .into_iter()
                .flatten()
                .flatten()
                .filter(|path| !path.is_dir());
            if matches
                .chain([input.clone()])
                .filter_map(|path| if is_url(&path) { Some(path) } else { path.canonicalize().ok() })
                .any(|real| is_replaced(&real))
            {
                return Err(Error::settings(format!(
                    "the job reads {}, and writing the result to {} would change it.\nChoose another folder with --out.",
                    input.display(),
                    self.path().display()
                )));
            }
        }
        Ok(())
    }

    /// Fails if one of `names` exists in the folder and is not part of the earlier result.
    fn require_free(&self, names: impl Iterator<Item = String>) -> Result<()> {
        let mut paths = names.filter(|name| !self.owns(name)).map(|name| self.path().join(name));
        paths.find(|path| path.symlink_metadata().is_ok()).map_or(Ok(()), |path| {
            Err(Error::settings(format!(
                "{} is in the way. It is not part of an earlier result, so it is never replaced.\nMove it, or choose another folder with --out.",
                path.display()
            )))
        })
    }
}

/// Whether a folder with an unreadable `summary.json` holds a damaged result of this program, which may be
/// overwritten. Another program's summary does not count, and nor does an intact summary from a later release.
fn is_our_damaged_result(folder: &Path) -> bool {
    let text =
        |name: &str| String::from_utf8_lossy(&fs::read(folder.join(name)).unwrap_or_default()).into_owned();
    let summary = text(SUMMARY);
    let opens_as_ours =
        summary.starts_with(&format!("{{\n  \"format_version\": {},", summary::FORMAT_VERSION));
    opens_as_ours
        || (text(JOB).starts_with(JOB_OPENING)
            && serde_json::from_str::<serde::de::IgnoredAny>(&summary).is_err())
}

/// Guesses the files of a result whose summary is unreadable: the files that the folder's `job.toml` would write
/// or, if that is unreadable too, the files that the current job would write.
fn files_of_damaged_result(folder: &Path, command: Command, settings: &Settings) -> Vec<String> {
    let job = fs::read_to_string(folder.join(JOB)).unwrap_or_default();
    let commands = [Command::Fit, Command::Transform, Command::Rank, Command::Compare, Command::Tensor];
    let earlier = commands.into_iter().find(|command| job.contains(&format!("by `nmfstream {command}`")));
    let earlier = earlier.zip(Settings::of_result(folder.join(JOB)).ok());
    let (command, settings) =
        earlier.as_ref().map_or((command, settings), |(command, settings)| (*command, settings));
    names_in(folder).filter(|name| is_written_by(command, settings, name)).collect()
}

/// Whether `command`, run with `settings`, may write a file called `name`. Whether it writes [`MAPS`] depends
/// on the input's shape, which is not known yet, so that is presumed of the recipes for cubes alone.
fn is_written_by(command: Command, settings: &Settings, name: &str) -> bool {
    let name = &*if settings.output.split_h { whole_name(name) } else { name.into() };
    let factor = name.strip_suffix(&format!(".{}", settings.output.format)).unwrap_or_default();
    match (name, command) {
        (JOB | TRACE | REPORT, _) | (RANKS, Command::Rank) | (COMPARE | COMPARE_PLOT, Command::Compare) => {
            true
        }
        _ if is_figure(name) => true,
        (FEATURES, _) => settings.output.format != crate::config::OutputFormat::Parquet,
        (MAPS, _) => {
            matches!(settings.recipe, Some(Recipe::Spectra | Recipe::Movie)) && command != Command::Rank
        }
        (MARKERS, _) => settings.markers,
        (SAMPLES, _) => settings.output.sample_fit,
        (BATCHES | BATCH_REFERENCE, _) => command != Command::Transform && !settings.input.batch.is_empty(),
        (USAGE, _) => !settings.output.group_by.is_empty(),
        (TOTALS, _) => factor == "total" && settings.output.scaling == crate::config::Scaling::Proportions,
        (FEATURE_TABLE, _) => command != Command::Transform && crate::input::preparing::is_wanted(settings),
        (_, Command::Tensor) => factor.strip_prefix("factor_").is_some_and(is_number),
        (_, Command::Transform) => factor == "H",
        (_, Command::Rank) => false,
        _ => factor == "W" || factor == "H",
    }
}

/// The name of the file that holds one of the report's figures.
pub fn figure_name(figure: &str) -> String {
    format!("figure-{figure}.svg")
}

/// Whether `name` is one that this program gives to a figure. A user's `figure-1.svg` is not.
fn is_figure(name: &str) -> bool {
    let figure = name.strip_prefix("figure-").and_then(|rest| rest.strip_suffix(".svg")).unwrap_or_default();
    ["components", "convergence", "exposures", "labels", "ranks", "residuals"].contains(&figure)
        || figure.strip_prefix("usage-").is_some_and(is_number)
}

pub fn checkpoint_name(process: usize) -> String {
    if process == 0 { "checkpoint.nmf".into() } else { format!("checkpoint-{process}.nmf") }
}

/// Whether `name` is one that this program gives to checkpoints. A user's `checkpoint-copy.nmf` is not.
fn is_checkpoint(name: &str) -> bool {
    let mut parts =
        name.strip_suffix(".next").unwrap_or(name).strip_suffix(".nmf").unwrap_or_default().split('-');
    parts.next() == Some("checkpoint") && parts.all(is_number)
}

fn is_number(text: &str) -> bool {
    text.parse::<usize>().is_ok()
}

pub fn checkpoints(folder: &Path) -> Vec<PathBuf> {
    names_in(folder).filter(|name| is_checkpoint(name)).map(|name| folder.join(name)).collect()
}

fn names_in(folder: &Path) -> impl Iterator<Item = String> {
    fs::read_dir(folder).into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok())
}

fn remove(paths: impl IntoIterator<Item = PathBuf>) -> Result<()> {
    paths.into_iter().try_for_each(|path| fs::remove_file(&path).during("remove", &path))
}
