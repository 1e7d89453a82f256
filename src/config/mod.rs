//! Settings: as typed, and as checked.

mod check;
mod choices;
mod field;
mod job_file;
pub(crate) mod keys;
mod settings;

pub use choices::*;
pub(crate) use job_file::absolute;
pub use settings::*;
