//! Whether what is in the result folder, finished or not, is this very job's.

use std::path::PathBuf;

use super::open::Job;
use crate::config::Settings;
use crate::config::keys::{Role, first_change};
use crate::dataset::Dataset;
use crate::engine::runs::{Checkpoints, checkpoint};
use crate::error::{Error, Result};
use crate::input::{self, Source};
use crate::output::Outcome;
use crate::output::folder::{self, JOB};

/// In a checkpoint's identity: the input's fingerprint, a space, and the samples as they were laid out.
const INPUT: &str = "the input";

impl Job<'_> {
    /// The result in the folder, verified, if `resume` is set and nothing is left to do.
    pub fn finished(&self, source: &Source<'_>, model: &str) -> Result<Option<Outcome>> {
        let Some(folder) = self.folder.as_ref().filter(|folder| self.settings.resume && folder.has_result())
        else {
            return Ok(None);
        };
        let outcome = Outcome::open(folder.path())?;
        let summary = outcome.summary();
        summary.files.keys().try_for_each(|name| summary.verify(folder.path(), name).map(drop))?;
        let (earlier, mut now) = (Settings::from_file(folder.path().join(JOB))?, self.settings.clone());
        now.restarts = Some(self.restarts());
        now.input.samples = now.input.samples.or(earlier.input.samples.filter(|_| summary.layout_inferred));
        let change = |role| first_change(&earlier.values_of(role), &now.values_of(role));
        let other_command = (summary.command != self.command)
            .then(|| format!("the command was `{}` and is now `{}`", summary.command, self.command));

        let afresh = "run with --overwrite and without --resume to start afresh";
        let refusal = match other_command.or(change(Role::Defining)) {
            Some(change) => Error::settings(format!("cannot resume: {change}.\nSet it back, or {afresh}.")),
            None if summary.input_fingerprint != input::fingerprint_of(source, self.settings)? + model => {
                let or_model = if model.is_empty() { "" } else { " or the model" };
                Error::data(format!(
                    "cannot resume: the input{or_model} has changed since the result was made.\nRestore it, or {afresh}."
                ))
            }
            None if change(Role::Ending).is_none() => {
                self.context.note("this job has already finished");
                return Ok(Some(outcome));
            }
            None => return Ok(None),
        };
        // The job may be one that was replacing that result. If not, its checkpoint refuses it.
        if self.settings.output.overwrite { Ok(None) } else { Err(refusal) }
    }

    fn checkpoint_path(&self) -> Option<PathBuf> {
        let name = folder::checkpoint_name(self.context.cluster.share.index);
        self.settings.output.dir.as_ref().map(|dir| dir.join(name))
    }

    /// `None` without a result folder.
    pub fn checkpoints<'d>(&self, dataset: &'d Dataset<'d>) -> Option<Checkpoints<'d>> {
        let processes = self.context.cluster.share.count;
        let mut identity =
            vec![("command".into(), self.command.to_string()), ("processes".into(), processes.to_string())];
        identity.extend(self.resolved(dataset).values_of(Role::Defining));
        identity.push((INPUT.into(), format!("{} {}", dataset.fingerprint, dataset.matrix.samples)));
        Some(Checkpoints { path: self.checkpoint_path()?, identity, dataset })
    }

    /// The samples of the checkpoint that this job of one process will resume, if there is one.
    pub fn samples_to_resume(&self) -> Result<Option<usize>> {
        let path = self.checkpoint_path().filter(|_| self.settings.resume);
        let Some((index, _)) = path.map_or(Ok(None), |path| checkpoint::open(&path))? else {
            return Ok(None);
        };
        let input = index.identity.into_iter().find(|(name, _)| name == INPUT);
        Ok(input.and_then(|(_, input)| input.rsplit(' ').next()?.parse().ok()))
    }
}
