//! What the commands that write a result do alike. A job passes through stages, and each stage is a value:
//!
//! | stage | what it has | made in |
//! |---|---|---|
//! | [`Job`] | the settings, the context and the result folder | `open.rs` |
//! | [`Opened`] | also what an earlier run left in that folder | `resume.rs` |
//! | [`load::Loaded`] | also the input, laid out for the engine | `load.rs` |
//! | [`solve::Planned`] | also an engine that fits the budget | `solve.rs` |
//! | [`conclude::Solved`] | the factors as they are written, with their score | `conclude.rs`, `factors.rs` |
//!
//! `deliver.rs` and `publish.rs` then write the result.

pub mod answers;
mod capping;
mod catalogue;
pub mod conclude;
mod coverage;
pub mod deliver;
mod excerpts;
pub mod factors;
pub mod given;
pub mod layout;
pub mod load;
pub mod open;
pub mod publish;
pub mod relay;
mod residuals;
mod resume;
mod scales;
pub mod solve;
pub mod starts;
#[cfg(test)]
mod tests;
mod warm;

pub use load::{require_matrix_rank, require_rank};
pub use open::{Job, Task};
pub use publish::{Extras, Results, memory_needed, publish};
pub use resume::Opened;

use self::resume::Found;
use crate::config::{Settings, is_url};
use crate::error::{Error, Fault, Result};
use crate::input::Source;
use crate::output::{Home, Outcome};
use crate::runtime::{Cluster, Files, Observer, cluster};

/// Runs `body` on the job's threads, unless `resume` finds the job finished. `body` returns an outcome only on the
/// leading process.
pub fn run(
    task: Task,
    settings: &Settings,
    source: &Source<'_>,
    observer: &dyn Observer,
    body: impl FnOnce(Opened<'_>) -> Result<Option<Outcome>> + Send,
) -> Result<Outcome> {
    let cluster = Cluster::of(cluster::share());
    let mut settings = settings.clone();
    let files = Files::for_job(&mut settings, None);
    let settings = &settings;
    let in_users_terms = |error: Error| naming_the_bucket(error, settings, cluster);
    // Opening the folder may already wait on a bucket, and a signal must be able to end that wait.
    let job = files.watched(observer, || Job::open(task, settings, cluster, files.clone(), observer));
    let job = cluster.agree(job.map_err(in_users_terms))?;
    let work = || {
        let found = job.look_for_earlier_run(source)?;
        let is_finished = cluster.largest(f64::from(matches!(found, Found::Finished(_))))? > 0.0;
        match found {
            Found::Finished(outcome) => Ok(Some(*outcome)),
            // The leading process found the job finished. The others do not look for a result themselves.
            Found::Unfinished(_) if is_finished => Ok(None),
            Found::Unfinished(opened) => job.reach_bucket().and_then(|()| body(opened)),
        }
    };
    let outcome = cluster
        .agree(job.context.run(work).map_err(in_users_terms))
        .map_err(|error| job.with_what_is_saved(error))?;
    job.discard_kept_store();
    let shared = if cluster.share.count > 1 {
        outcome.as_ref().map(|outcome| outcome.summary().clone())
    } else {
        None
    };
    let summary = cluster.gather(shared)?.swap_remove(0);
    match (outcome, summary, &settings.output.dir) {
        (Some(outcome), ..) => Ok(outcome),
        (None, Some(summary), Some(dir)) => {
            Ok(Outcome { summary, trace: Vec::new(), home: Home::Folder(dir.clone()), files })
        }
        _ => Err(Error::settings("a job of several processes needs a result folder.\nGive one with --out.")),
    }
}

/// Replaces the path of the local mirror with the bucket's URL in `error`, since the user does not know of the mirror.
/// An error about a full disk keeps the local path.
fn naming_the_bucket(error: Error, settings: &Settings, cluster: Cluster) -> Error {
    match (open::local_folder(settings, cluster), &settings.output.dir) {
        (Some(mirror), Some(url)) if is_url(url) && error.fault() != Some(Fault::FullDisk) => {
            let url = url.to_string_lossy();
            error.reworded(error.to_string().replace(&*mirror.to_string_lossy(), url.trim_end_matches('/')))
        }
        _ => error,
    }
}
