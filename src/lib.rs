//! Nonnegative matrix factorisation of data far larger than memory.

mod cli;
mod config;
mod engine;
mod error;
mod input;
mod job;
mod kernel;
mod output;
mod progress;
#[cfg(feature = "python")]
mod python;
mod random;
mod solver;
mod store;

pub use cli::run_command_line;
pub use config::{
    Init, InputFormat, InputSettings, Loss, Missing, Negative, Normalize, OutputFormat, OutputSettings,
    PenaltySettings, Precision, ResourceSettings, Samples, Settings, Solver, StopReason,
};
pub use error::{Error, ErrorKind, Result};
pub use input::{Element, Source};
pub use job::convert::convert;
pub use job::inspect::{Inspection, inspect};
pub use job::{compare::compare, fit::fit, rank::rank, tensor::tensor, transform::transform};
pub use output::model::Model;
pub use output::outcome::Outcome;
pub use output::summary::{Component, RankChoice, RankScore, Restarts, SolverRun, Summary};
pub use progress::{Event, Observer, Step};
