//! Nonnegative matrix factorisation of data far larger than memory.
//!
//! A job takes [`Settings`], a [`Source`] and an [`Observer`], and gives an [`Outcome`]. A row of
//! the source is one sample. Both factors are tall, so that `source ≈ h · wᵀ`.
//!
//! ```
//! use ndarray::array;
//! use nmfstream::{Model, Settings, Source};
//!
//! // Four samples, each a mixture of two parts: (1, 1, 0) and (0, 0, 1).
//! let data = array![[1.0, 1.0, 0.0], [0.0, 0.0, 2.0], [3.0, 3.0, 1.0], [2.0, 2.0, 5.0]];
//! let mut settings = Settings::default();
//! settings.rank = Some(2);
//!
//! // `&()` is the observer that neither watches nor cancels.
//! let outcome = nmfstream::fit(&settings, &Source::array(data.view()), &())?;
//! let (h, w) = (outcome.h()?, outcome.w()?);
//! assert!((h.dot(&w.t()) - &data).iter().all(|difference| difference.abs() < 1e-6));
//!
//! // With W fixed, find the weights of a new sample.
//! let (model, new) = (Model::from_outcome(&outcome)?, array![[4.0, 4.0, 3.0]]);
//! let weights = nmfstream::transform(&model, &settings, &Source::array(new.view()), &())?;
//! assert!(weights.summary().relative_error < 1e-6);
//! # Ok::<(), nmfstream::Error>(())
//! ```
//!
//! For data on disk, name it in `settings.input.path` or read a job with [`Settings::from_file`], and
//! pass [`Source::files`]. Set `settings.output.dir` too, and H is written there rather than held.

#![warn(missing_docs)]

mod catalogue;
mod cli;
mod config;
mod dataset;
mod engine;
mod error;
mod input;
mod job;
mod kernel;
mod output;
mod prepare;
#[cfg(feature = "python")]
mod python;
mod random;
mod runtime;
mod secrets;
mod solver;
mod store;

pub use cli::run_command_line;
pub use config::{
    Absent, Assignment, Baseline, CapTotal, Duplicates, IfChanged, Init, InputFormat, InputSettings, Join,
    Loss, Missing, Negative, Normalize, Order, OutputFormat, OutputSettings, PenaltySettings, Precision,
    Recipe, ResourceSettings, Samples, Scaling, Settings, Solver, StopReason, StopWords, Weighting,
};
pub use error::{Error, ErrorKind, Result};
pub use input::{Element, Source};
pub use job::inspect::Inspection;
pub use job::{compare, convert, fit, inspect, rank, tensor, transform};
pub use output::folder::{Component, Consensus, Match, RankChoice, RankScore, Restarts, SolverRun, Summary};
pub use output::tables::usage::Usage;
pub use output::{Model, Outcome};
pub use prepare::learned::Dropped;
pub use runtime::{Event, Observer, Step};
