//! What the program does when an MPI launcher has started it.

use crate::error::{Error, Result};

/// The number in the first of these environment variables that holds one, or 1 if none does. The result is at least 1.
fn launcher_count(variables: &[&str]) -> usize {
    variables.iter().find_map(|name| std::env::var(name).ok()?.parse().ok()).unwrap_or(1).max(1)
}

/// The number of processes that the launcher started together, or 1 without a launcher.
fn count() -> usize {
    let under_pmix = std::env::var_os("PMIX_RANK").is_some();
    let slurm = if under_pmix { launcher_count(&["SLURM_STEP_NUM_TASKS"]) } else { 1 };
    launcher_count(&["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE"]).max(slurm)
}

/// Initialises MPI if a launcher started this process, and finalises it when the result is dropped. With several
/// processes, it fails if MPI did not connect them, or if `command` is neither `fit` nor `transform`.
#[cfg(feature = "mpi")]
pub fn join(command: Option<&str>) -> Result<Option<impl Drop + use<>>> {
    // A PMIx launcher may not say how many processes it started, so its presence is enough.
    let launched = count() > 1 || std::env::var_os("PMIX_RANK").is_some();
    let joined = launched.then(crate::runtime::mpi::join).transpose()?;
    let started = count();
    let together = crate::runtime::cluster::share().count;
    if started > 1 && together == 1 {
        return Err(Error::settings(format!(
            "a launcher started {started} processes, and MPI did not join them.\nUse the launcher of the MPI library that this was built with."
        )));
    }
    match command.filter(|&command| together > 1 && !matches!(command, "fit" | "transform")) {
        Some(command) => Err(Error::settings(format!(
            "`{command}` runs in one process.\nStart it without the MPI launcher."
        ))),
        None => Ok(joined),
    }
}

/// Fails if a launcher started several processes. Without MPI each would do the whole job, and all would write to
/// one folder.
#[cfg(not(feature = "mpi"))]
pub fn join(_command: Option<&str>) -> Result<()> {
    match count() {
        1 => Ok(()),
        count => Err(Error::settings(format!(
            "an MPI launcher started this as one of {count} processes, and it was built without MPI.\nBuild it with `--features mpi`, or run one process."
        ))),
    }
}
