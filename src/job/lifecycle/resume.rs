//! Decides whether the result or checkpoint in the result folder belongs to this job, and so can be resumed.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use super::open::Job;
use crate::config::keys::Role;
use crate::config::{IfChanged, InputSettings, Settings, is_url};
use crate::dataset::Dataset;
use crate::engine::runs::identity::{
    CONTENT, INPUT, Identity, KNOWN, START, SURROUNDINGS, WARM, but_for_input, first_change, value,
};
use crate::engine::runs::{Checkpoints, checkpoint};
use crate::error::{Error, ErrorKind, Result};
use crate::input::locate::find_parts;
use crate::input::{self, Source};
use crate::output::Outcome;
use crate::output::folder::{self, Command, Folder, JOB};
use crate::runtime::{Files, Seal};

/// A job that has work to do, and what it knows before it reads its input.
pub struct Opened<'j> {
    pub job: &'j Job<'j>,
    /// Checksums of the input's location, the starting factors and `fixed_w`, to compare with an earlier run's. It is
    /// empty without a result folder.
    pub identity: Identity,
    pub earlier: Earlier,
}

/// What a job that resumes has learned of the result in its folder.
#[derive(Default)]
pub struct Earlier {
    /// Present if the input's files look different from those that the result was made from.
    doubt: Option<Doubt>,
    /// The result in the folder began from the W of an even earlier result.
    pub was_warm: bool,
}

/// Records that the input's files differ from those that the earlier result was made from. Whether the data differ too
/// is known only once they are loaded.
struct Doubt {
    /// The checksum of the content that the result was made from.
    content: String,
    /// The error to give if the input's content now has another checksum.
    refusal: Error,
}

pub enum Found<'j> {
    Finished(Box<Outcome>),
    Unfinished(Opened<'j>),
}

/// The size and checksum of each file in `paths`, joined into one text. A file that cannot be read is left out here,
/// and refused when it is needed.
fn seals<'p>(paths: impl IntoIterator<Item = &'p PathBuf>, files: &Files) -> String {
    let parts = paths.into_iter().flat_map(|path| {
        find_parts(&InputSettings { path: vec![path.clone()], ..InputSettings::default() }, files)
            .unwrap_or_default()
    });
    let seals = parts.filter_map(|part| files.seal(&part.path).ok());
    seals.map(seal_text).collect()
}

fn seal_text(seal: Seal) -> String {
    format!("{}:{:08x} ", seal.bytes, seal.crc32)
}

/// The names and values that are compared to tell whether a finished result is this job's: the command, the settings
/// that define the job, the input's `fingerprint`, and the pairs in `more`.
fn identity_of_result(
    settings: &Settings,
    command: Command,
    fingerprint: String,
    more: Identity,
) -> Identity {
    let mut identity = vec![("command".into(), format!("`{command}`"))];
    identity.extend(settings.values_of(Role::Defining));
    identity.push((INPUT.into(), fingerprint));
    identity.extend(more);
    identity
}

impl<'j> Job<'j> {
    /// The checksums for recognising this job that can be taken before the input is decoded: those of the input's
    /// location, the starting factors and `fixed_w`. The list is empty without a result folder.
    fn identify(&self, source: &Source<'_>) -> Result<Identity> {
        if self.settings.output.dir.is_none() {
            return Ok(Identity::new());
        }
        let files = &self.context.files;
        let surroundings = input::surroundings_of(source, &self.settings.input, files)?;
        let Settings { init_w, init_h, fixed_w, .. } = self.settings;
        let start = match self.result_to_start_from()? {
            Some(earlier) => {
                let summary = earlier.summary();
                summary.files_of("W").map(|name| seal_text(summary.files[name])).collect()
            }
            None => seals(init_w.iter().chain(init_h), files),
        };
        let mut identity = vec![(SURROUNDINGS.into(), format!("{surroundings:08x}")), (START.into(), start)];
        identity.extend(fixed_w.iter().map(|path| (KNOWN.into(), seals([path], files))));
        Ok(identity)
    }

    /// Under `resume`, compares this job with the one whose result is in the folder, and returns that result if nothing
    /// is left to do. A job that differs is refused, unless `overwrite` or `if_changed` allows it. If only the input's
    /// files differ, the decision waits until the data are loaded.
    pub fn look_for_earlier_run(&'j self, source: &Source<'_>) -> Result<Found<'j>> {
        let mut opened = Opened { job: self, identity: self.identify(source)?, earlier: Earlier::default() };
        let folder = match &self.folder {
            Some(folder) if self.settings.resume && folder.has_result() => folder,
            _ => return Ok(Found::Unfinished(opened)),
        };
        let Self { settings, context, task, .. } = self;
        let outcome = Outcome::at(settings.output.dir.as_deref().unwrap_or(folder.path()), &context.files)?;
        let summary = outcome.summary();
        folder.verify(summary, &context.files)?;
        // The recipe is applied again, since the result's `job.toml` may omit keys that the recipe sets: those that are
        // newer than the file, and `restarts` if the job added starts.
        let earlier = Settings::of_result(folder.path().join(JOB))?.with_recipe(summary.command);
        let mut current = Settings { restarts: Some(task.restarts), ..(*settings).clone() };
        let is_presumed_again = current.input.samples_are_presumed && current.recipe == earlier.recipe;
        if summary.layout_inferred && (current.input.samples.is_none() || is_presumed_again) {
            current.input.samples = earlier.input.samples;
        }
        let recorded = summary.identity.clone().into_iter().collect();
        let before =
            identity_of_result(&earlier, summary.command, summary.input_fingerprint.clone(), recorded);
        let fingerprint = input::fingerprint_of(source, settings, &context.files)? + &task.model;
        let mut now = identity_of_result(&current, task.command, fingerprint, opened.identity.clone());
        let refusal = |now: &Identity| {
            let since = if task.model.is_empty() {
                "the result was made"
            } else {
                "the result was made, or the model has"
            };
            let afresh = "run with --overwrite and without --resume to start afresh";
            Some(first_change(&before, now)?.refusal("cannot resume", since, afresh))
        };
        let was_warm = value(&before, WARM).is_some();
        let Some(at_first_sight) = refusal(&now) else {
            if earlier.values_of(Role::Ending) == current.values_of(Role::Ending) {
                context.note("this job has already finished");
                return Ok(Found::Finished(Box::new(outcome)));
            }
            opened.earlier.was_warm = was_warm;
            return Ok(Found::Unfinished(opened));
        };
        let content = value(&before, CONTENT).cloned();
        let only_input_differs = first_change(&but_for_input(&before), &now).is_none();
        if settings.output.if_changed == IfChanged::Error || !only_input_differs {
            if settings.output.overwrite {
                // This may be an interrupted job that was overwriting the folder's result. If so, it can resume from
                // its checkpoint. The checkpoint of any other job is refused later.
                return Ok(Found::Unfinished(opened));
            }
            // Refuse now if this job would differ from the earlier one even with the same data. The data are compared
            // after loading.
            now.push((CONTENT.into(), content.clone().ok_or_else(|| at_first_sight.clone())?));
            refusal(&now).map_or(Ok(()), Err)?;
        }
        let doubt = Doubt { content: content.unwrap_or_default(), refusal: at_first_sight };
        opened.earlier = Earlier { doubt: Some(doubt), was_warm };
        Ok(Found::Unfinished(opened))
    }

    /// Adds the checksum of the loaded data to `identity`. Returns whether the input has changed since the folder's
    /// result was made, or refuses it if `if_changed` does not allow that.
    pub fn identify_content(
        &self,
        dataset: &Dataset<'_>,
        identity: &mut Identity,
        earlier: &Earlier,
    ) -> Result<bool> {
        if self.settings.output.dir.is_none() {
            return Ok(false);
        }
        let content_of = |(digest, sum): (u32, f64)| {
            let shards = self.context.cluster.gather((digest, sum.to_bits()))?;
            Ok::<_, Error>(format!(
                "{:08x}{}",
                crc32fast::hash(format!("{shards:?}").as_bytes()),
                self.task.model
            ))
        };
        let mut content = content_of((dataset.digest(&self.context)?, dataset.stats.sum))?;
        let in_checkpoint = self.identity_to_resume()?.and_then(|earlier| value(&earlier, CONTENT).cloned());
        let recorded: Vec<String> =
            earlier.doubt.iter().map(|doubt| doubt.content.clone()).chain(in_checkpoint).collect();
        let recorded = self.context.cluster.gather(recorded)?.concat();
        if !recorded.is_empty() && !recorded.contains(&content) {
            let if_dense = content_of(dataset.digest_if_dense(&self.context)?)?;
            if recorded.contains(&if_dense) {
                content = if_dense;
            }
        }
        let change = earlier.doubt.as_ref().filter(|doubt| doubt.content != content);
        identity.push((CONTENT.into(), content));
        match change {
            Some(doubt) if self.settings.output.if_changed == IfChanged::Error => Err(doubt.refusal.clone()),
            _ => Ok(change.is_some()),
        }
    }

    /// Whether the job continues from the folder's checkpoint, if there is one. It does only under `resume`. Even then
    /// it does not if the checkpoint is of another input and `if_changed` allows such a change.
    pub fn resumes(&self, dataset: &Dataset<'_>, identity: &Identity) -> Result<bool> {
        if !self.settings.resume || self.settings.output.if_changed == IfChanged::Error {
            return Ok(self.settings.resume);
        }
        let is_stale = self.identity_to_resume()?.zip(self.checkpoints(dataset, identity)).is_some_and(
            |(earlier, now)| {
                first_change(&earlier, &now.identity).is_some()
                    && first_change(&but_for_input(&earlier), &now.identity).is_none()
            },
        );
        Ok(!self.context.cluster.gather(is_stale)?.contains(&true))
    }

    /// If `error` is an interruption, makes its message say whether a checkpoint was saved. Other errors are unchanged.
    pub fn with_what_is_saved(&self, error: Error) -> Error {
        let message = match (error.kind(), self.context.has_checkpoint.load(Relaxed)) {
            (ErrorKind::Interrupted, true) => {
                "interrupted, with a checkpoint saved.\nRun the same command with --resume to continue."
            }
            (ErrorKind::Interrupted, false) if self.settings.output.dir.is_some() => {
                "interrupted before this run saved any iteration."
            }
            _ => return error,
        };
        error.reworded(message)
    }

    fn checkpoint_path(&self) -> Option<PathBuf> {
        let name = folder::checkpoint_name(self.context.cluster.share.index);
        self.dir.as_ref().map(|dir| dir.join(name))
    }

    fn checkpoint_url(&self) -> Option<PathBuf> {
        let name = folder::checkpoint_name(self.context.cluster.share.index);
        self.settings.output.dir.as_ref().filter(|dir| is_url(dir)).map(|dir| dir.join(name))
    }

    /// If the result goes to a bucket, checks that the job may write there. Under `resume`, also fetches this process's
    /// checkpoint from it.
    pub fn reach_bucket(&self) -> Result<()> {
        let Some((url, path)) = self.checkpoint_url().zip(self.checkpoint_path()) else { return Ok(()) };
        self.folder.iter().try_for_each(Folder::try_writing)?;
        if self.settings.resume { checkpoint::fetch(&self.context, &url, &path) } else { Ok(()) }
    }

    /// Where this process's checkpoints go, and the settings and checksums that they record to identify the job. The
    /// pairs in `more` are recorded too. It is `None` without a result folder.
    pub fn checkpoints<'d>(&self, dataset: &'d Dataset<'d>, more: &Identity) -> Option<Checkpoints<'d>> {
        let processes = self.context.cluster.share.count;
        let mut identity = vec![
            ("command".into(), self.task.command.to_string()),
            ("processes".into(), processes.to_string()),
        ];
        identity.extend(self.resolved(dataset).values_of(Role::Defining));
        // The stored shape is recorded with the input's fingerprint. So an older release, which cannot transpose or
        // drop features, refuses to resume a run that did.
        let live = dataset.live.as_ref().map_or(String::new(), |live| format!(" of {}", live.count()));
        identity.push((INPUT.into(), format!("{}{live} {}", dataset.fingerprint, dataset.matrix.rows)));
        identity.extend(more.iter().cloned());
        Some(Checkpoints { path: self.checkpoint_path()?, url: self.checkpoint_url(), identity, dataset })
    }

    /// The settings and checksums that are recorded in this process's checkpoint. It is `None` if `resume` is off or
    /// there is no checkpoint.
    pub fn identity_to_resume(&self) -> Result<Option<Identity>> {
        match self.checkpoint_path() {
            Some(path) if self.settings.resume => {
                Ok(checkpoint::open(&path)?.map(|(index, _)| index.identity))
            }
            _ => Ok(None),
        }
    }

    /// Whether any process will resume a checkpoint that records no value called `name`. Callers use this to tell that
    /// the checkpoint's run did not use some option, often because an older release wrote it. Every process must call
    /// this.
    pub fn resumes_without(&self, name: &str) -> Result<bool> {
        let lacks = self.identity_to_resume()?.is_some_and(|earlier| value(&earlier, name).is_none());
        Ok(self.context.cluster.gather(lacks)?.contains(&true))
    }

    /// The number of rows that the matrix had in the checkpoint that will be resumed.
    pub fn rows_to_resume(&self) -> Result<Option<usize>> {
        Ok(self
            .identity_to_resume()?
            .and_then(|identity| value(&identity, INPUT)?.rsplit(' ').next()?.parse().ok()))
    }
}
