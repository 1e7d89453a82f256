//! Nonnegative matrix factorisation of data far larger than memory.

mod config;
mod error;
mod input;
mod progress;
mod random;
mod store;

pub use config::{
    Init, InputFormat, InputSettings, Loss, Missing, Negative, Normalize, OutputFormat, OutputSettings,
    PenaltySettings, Precision, ResourceSettings, Samples, Settings, Solver, StopReason,
};
pub use error::{Error, ErrorKind, Result};
pub use input::{Element, Source};
pub use progress::{Event, Observer, Step};
