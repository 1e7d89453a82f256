//! What the commands that write a result do alike, as methods of [`Job`]: `open` the folder and the context,
//! `resume`, load and `solve`, `conclude`, find the `answers` and `publish`. [`run`] wraps a command's own work in the first two.

pub mod answers;
mod changed;
pub mod conclude;
pub mod given;
pub mod open;
pub mod publish;
pub mod relay;
mod resume;
mod scales;
pub mod solve;
#[cfg(test)]
mod tests;

pub use open::Job;
pub use publish::{Extras, Results, memory_needed, publish};
pub use solve::{freedom, require_matrix_rank, require_rank};

use crate::config::{Settings, is_url};
use crate::error::{Error, Result};
use crate::input::Source;
use crate::output::folder::Command;
use crate::output::{Home, Outcome};
use crate::runtime::{Cluster, Files, Observer, cluster};

/// Runs `body` on the job's threads, unless `resume` finds the job finished. Only the leading
/// process's body has an outcome. `model` identifies whatever the job reads beside its source.
pub fn run(
    command: Command,
    settings: &Settings,
    (source, model): (&Source<'_>, &str),
    observer: &dyn Observer,
    body: impl FnOnce(&Job<'_>) -> Result<Option<Outcome>> + Send,
) -> Result<Outcome> {
    let (cluster, mut settings) = (Cluster::of(cluster::share()), settings.clone());
    let files = Files::for_job(&mut settings, None);
    let settings = &settings;
    // The user knows of the bucket, and not of its mirror.
    let in_users_terms = |error: Error| match open::local_folder(settings, cluster)
        .zip(settings.output.dir.as_ref().filter(|dir| is_url(dir)))
    {
        Some((mirror, url)) if !error.to_string().contains("Free some space") => Error::new(
            error.kind(),
            error
                .to_string()
                .replace(&*mirror.to_string_lossy(), url.to_string_lossy().trim_end_matches('/')),
        ),
        _ => error,
    };
    let opened = files.watched(observer, || Job::open(command, settings, cluster, files.clone(), observer));
    let job = cluster.agree(opened.map_err(in_users_terms))?;
    let outcome = cluster
        .agree(
            job.context
                .run(|| {
                    job.identify(source)?;
                    let finished = job.finished(source, model)?;
                    if cluster.largest(f64::from(u8::from(finished.is_some())))? > 0.0 {
                        Ok(finished)
                    } else {
                        job.reach_bucket().and_then(|()| body(&job))
                    }
                })
                .map_err(in_users_terms),
        )
        .map_err(|error| job.with_whats_saved(error))?;
    job.discard_kept_store();
    let own = outcome.as_ref().map(|outcome| outcome.summary().clone()).filter(|_| cluster.share.count > 1);
    let summary = cluster.gather(own)?.swap_remove(0);
    let followed = || {
        Some(Outcome {
            summary: summary?,
            trace: Vec::new(),
            home: Home::Folder(settings.output.dir.clone()?),
            files: files.clone(),
        })
    };
    outcome.or_else(followed).ok_or_else(|| {
        Error::settings("a job of several processes needs a result folder.\nGive one with --out.")
    })
}
