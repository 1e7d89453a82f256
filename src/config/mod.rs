//! The settings of a job. One table in `settings.rs` gives each setting its field in [`Settings`], its key in a job
//! file, its flag and its help. Nothing here reads data.

mod cap_total;
mod check;
mod choices;
mod expected;
mod field;
mod job_file;
pub(crate) mod keys;
mod recipe;
mod settings;
mod variables;

pub use cap_total::CapTotal;
pub(crate) use check::require_writable;
pub use choices::*;
pub(crate) use expected::{AxisRule, ExpectedFeatures, NamesById, Tokenisation};
pub(crate) use field::nearest;
pub(crate) use job_file::{JOB_OPENING, VARIABLES_NOTE, absolute, is_on_the_web, is_stdin, is_url};
pub(crate) use settings::InputRole;
pub use settings::{InputSettings, OutputSettings, PenaltySettings, ResourceSettings, Settings};
