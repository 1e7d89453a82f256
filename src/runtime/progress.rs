//! The observer through which a job reports its progress and learns that it should stop.

use serde::{Deserialize, Serialize};

/// Receives a job's events, from any of its threads.
pub trait Observer: Sync {
    /// Receives one event. It should return quickly, since the job waits for it.
    fn notify(&self, _event: Event<'_>) {}

    /// Whether the job should stop. The job asks often. Once the answer is true, the job saves what it can and
    /// returns [`ErrorKind::Interrupted`](crate::ErrorKind::Interrupted).
    fn cancelled(&self) -> bool {
        false
    }
}

/// The observer that ignores everything.
impl Observer for () {}

/// One thing that happened in a job.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A line for the user, such as how the input was read.
    Note(&'a str),
    /// A warning for the user. It also appears in the summary.
    Warning(&'a str),
    /// The progress of a stage, such as decoding or writing.
    #[non_exhaustive]
    Stage {
        /// The name of the stage, in a word or two.
        name: &'a str,
        /// How much has been handled so far. Most stages count bytes, and some count rows.
        done: u64,
        /// The size of the whole stage, in the same unit as `done`, or 0 if that is unknown.
        total: u64,
    },
    /// The progress of the current pass over the data, or over a subsample of it.
    #[non_exhaustive]
    Pass {
        /// The number of bytes visited so far.
        done: u64,
        /// The number of bytes in the whole pass.
        total: u64,
    },
    /// The progress of the search for a starting point. The search is over when `done` equals `total`.
    #[non_exhaustive]
    Search {
        /// The number of trials made so far.
        done: usize,
        /// The number of trials planned.
        total: usize,
        /// The relative error of the best start so far, on the data that the search uses, which may be a subsample.
        relative_error: f64,
    },
    /// An iteration has ended.
    #[non_exhaustive]
    Iteration {
        /// The iteration's line of the trace.
        step: Step,
        /// The most iterations that one run may take.
        limit: usize,
        /// An estimate of the iterations still to come, with those of runs that wait their turn. It is `None` until the
        /// rate of convergence allows an estimate.
        remaining: Option<usize>,
    },
}

/// One line of a run's trace. Iteration 0 is the start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// The number of iterations done.
    pub iteration: usize,
    /// How much data has been visited, start-up included, in multiples of V's size.
    pub passes: f64,
    /// The seconds that the job has taken, including any before it was resumed. In `compare`, only this solver's own
    /// time counts.
    pub seconds: f64,
    /// The value of the objective that is being minimised.
    pub objective: f64,
    /// The relative error, ‖V − HWᵀ‖ / ‖V‖.
    pub relative_error: f64,
}
