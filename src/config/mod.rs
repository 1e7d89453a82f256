//! Settings: as typed, and as checked.

mod choices;
mod settings;

pub use choices::*;
pub use settings::*;
