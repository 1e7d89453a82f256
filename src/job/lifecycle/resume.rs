//! Whether what is in the result folder, finished or not, is this very job's.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use super::open::Job;
use crate::config::keys::Role;
use crate::config::{IfChanged, InputSettings, Settings, is_url};
use crate::dataset::Dataset;
use crate::engine::runs::identity::{
    CONTENT, INPUT, Identity, KNOWN, START, SURROUNDINGS, but_for_input, first_change, value,
};
use crate::engine::runs::{Checkpoints, checkpoint};
use crate::error::{Error, ErrorKind, Result};
use crate::input::locate::find_parts;
use crate::input::{self, Source};
use crate::output::Outcome;
use crate::output::folder::{self, Command, Folder, JOB};

use crate::runtime::{Files, locked};

/// Identifies some tables by their content. What cannot be read here is refused when it is wanted.
fn seals<'p>(paths: impl IntoIterator<Item = &'p PathBuf>, files: &Files) -> String {
    let parts = paths.into_iter().flat_map(|path| {
        find_parts(&InputSettings { path: vec![path.clone()], ..InputSettings::default() }, files)
            .unwrap_or_default()
    });
    let seals = parts.filter_map(|part| files.seal(&part.path).ok());
    seals.map(|seal| format!("{}:{:08x} ", seal.bytes, seal.crc32)).collect()
}

impl Job<'_> {
    /// Notes what can be told of the input and the start without decoding them.
    pub fn identify(&self, source: &Source<'_>) -> Result<()> {
        if self.settings.output.dir.is_some() {
            let files = &self.context.files;
            let surroundings = input::surroundings_of(source, &self.settings.input, files)?;
            let Settings { init_w, init_h, fixed_w, .. } = self.settings;
            let mut identity = vec![
                (SURROUNDINGS.into(), format!("{surroundings:08x}")),
                (START.into(), seals(init_w.iter().chain(init_h), files)),
            ];
            identity.extend(fixed_w.iter().map(|path| (KNOWN.into(), seals([path], files))));
            *locked(&self.identity) = identity;
        }
        Ok(())
    }

    /// Notes what was read, and refuses it if it is not what the result to be resumed was made from.
    pub fn identify_content(&self, dataset: &Dataset<'_>) -> Result<()> {
        if self.settings.output.dir.is_none() {
            return Ok(());
        }
        let shares =
            self.context.cluster.gather((dataset.digest(&self.context)?, dataset.stats.sum.to_bits()))?;
        let model = dataset.fingerprint.find(" model:").map_or("", |at| &dataset.fingerprint[at..]);
        let content = format!("{:08x}{model}", crc32fast::hash(format!("{shares:?}").as_bytes()));
        let refusal = self.doubt.get().filter(|(earlier, _)| *earlier != content);
        locked(&self.identity).push((CONTENT.into(), content));
        match (refusal, self.settings.output.if_changed) {
            (Some((_, refusal)), IfChanged::Error) => return Err(refusal.clone()),
            _ => self.is_outdated.store(refusal.is_some(), Relaxed),
        }
        Ok(())
    }

    /// Says of an interruption what it has left.
    pub fn with_whats_saved(&self, error: Error) -> Error {
        let message = match (error.kind(), self.context.has_checkpoint.load(Relaxed)) {
            (ErrorKind::Interrupted, true) => {
                "interrupted, with a checkpoint saved.\nRun the same command with --resume to continue."
            }
            (ErrorKind::Interrupted, false) if self.settings.output.dir.is_some() => {
                "interrupted before this run saved any iteration."
            }
            _ => return error,
        };
        Error::new(error.kind(), message)
    }

    /// The result in the folder, verified, if `resume` is set and nothing is left to do.
    pub fn finished(&self, source: &Source<'_>, model: &str) -> Result<Option<Outcome>> {
        let Some(folder) = self.folder.as_ref().filter(|folder| self.settings.resume && folder.has_result())
        else {
            return Ok(None);
        };
        let outcome =
            Outcome::at(self.settings.output.dir.as_deref().unwrap_or(folder.path()), &self.context.files)?;
        let summary = outcome.summary();
        folder.verify(summary, &self.context.files)?;
        let (earlier, mut now) = (Settings::from_file(folder.path().join(JOB))?, self.settings.clone());
        now.restarts = Some(self.restarts());
        let is_presumed_again = now.input.samples_are_presumed && now.recipe == earlier.recipe;
        if summary.layout_inferred && (now.input.samples.is_none() || is_presumed_again) {
            now.input.samples = earlier.input.samples;
        }
        let whole =
            |settings: &Settings, command: Command, fingerprint: String, more: Identity| -> Identity {
                let input = [(INPUT.to_owned(), fingerprint)].into_iter().chain(more);
                [("command".into(), format!("`{command}`"))]
                    .into_iter()
                    .chain(settings.values_of(Role::Defining))
                    .chain(input)
                    .collect()
            };
        let before = whole(
            &earlier,
            summary.command,
            summary.input_fingerprint.clone(),
            summary.identity.clone().into_iter().collect(),
        );
        let mut identity = whole(
            &now,
            self.command,
            input::fingerprint_of(source, self.settings, &self.context.files)? + model,
            locked(&self.identity).clone(),
        );
        let refusal = |identity: &Identity| {
            let since = if model.is_empty() {
                "the result was made"
            } else {
                "the result was made, or the model has"
            };
            let afresh = "run with --overwrite and without --resume to start afresh";
            Some(first_change(&before, identity)?.refusal("cannot resume", since, afresh))
        };
        let Some(at_first_sight) = refusal(&identity) else {
            let is_done = earlier.values_of(Role::Ending) == now.values_of(Role::Ending);
            is_done.then(|| self.context.note("this job has already finished"));
            return Ok(is_done.then_some(outcome));
        };
        // The job may be one that was replacing that result. If not, its checkpoint refuses it.
        let expects_changes = self.settings.output.if_changed != IfChanged::Error
            && first_change(&but_for_input(&before), &identity).is_none();
        if self.settings.output.overwrite && !expects_changes {
            return Ok(None);
        }
        if expects_changes {
            self.doubt.get_or_init(|| (value(&before, CONTENT).cloned().unwrap_or_default(), at_first_sight));
            return Ok(None);
        }
        let Some(content) = value(&before, CONTENT) else { return Err(at_first_sight) };
        identity.push((CONTENT.into(), content.clone()));
        self.doubt.get_or_init(|| (content.clone(), at_first_sight));
        refusal(&identity).map_or(Ok(None), Err)
    }

    fn checkpoint_path(&self) -> Option<PathBuf> {
        let name = folder::checkpoint_name(self.context.cluster.share.index);
        self.dir.as_ref().map(|dir| dir.join(name))
    }

    fn checkpoint_url(&self) -> Option<PathBuf> {
        let name = folder::checkpoint_name(self.context.cluster.share.index);
        self.settings.output.dir.as_ref().filter(|dir| is_url(dir)).map(|dir| dir.join(name))
    }

    /// Makes sure that the bucket takes a result, and brings the checkpoint that is to be resumed.
    pub fn reach_bucket(&self) -> Result<()> {
        let Some((url, path)) = self.checkpoint_url().zip(self.checkpoint_path()) else { return Ok(()) };
        self.folder.iter().try_for_each(Folder::try_writing)?;
        if self.settings.resume { checkpoint::fetch(&self.context, &url, &path) } else { Ok(()) }
    }

    /// `None` without a result folder.
    pub fn checkpoints<'d>(&self, dataset: &'d Dataset<'d>) -> Option<Checkpoints<'d>> {
        let processes = self.context.cluster.share.count;
        let mut identity =
            vec![("command".into(), self.command.to_string()), ("processes".into(), processes.to_string())];
        identity.extend(self.resolved(dataset).values_of(Role::Defining));
        // A release that knows of no other layout must not take up such a run.
        let live = dataset.live.as_ref().map_or(String::new(), |live| format!(" of {}", live.count()));
        identity.push((INPUT.into(), format!("{}{live} {}", dataset.fingerprint, dataset.matrix.samples)));
        identity.extend(locked(&self.identity).clone());
        Some(Checkpoints { path: self.checkpoint_path()?, url: self.checkpoint_url(), identity, dataset })
    }

    /// That of the checkpoint that this process will resume, if there is one.
    pub fn identity_to_resume(&self) -> Result<Option<Identity>> {
        let path = self.checkpoint_path().filter(|_| self.settings.resume);
        Ok(path.map_or(Ok(None), |path| checkpoint::open(&path))?.map(|(index, _)| index.identity))
    }

    /// Its samples as they were laid out, which follow the input's fingerprint.
    pub fn samples_to_resume(&self) -> Result<Option<usize>> {
        Ok(self
            .identity_to_resume()?
            .and_then(|identity| value(&identity, INPUT)?.rsplit(' ').next()?.parse().ok()))
    }
}
