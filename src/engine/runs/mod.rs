//! The one loop of passes, [`schedule::Schedule`], which takes [`run::Run`]s from their starts to their ends and keeps
//! their checkpoints. It leaves the arithmetic on tiles to `visitors`.

pub mod archive;
pub mod checkpoint;
pub mod components;
pub mod consensus;
pub mod identity;
pub mod run;
pub mod schedule;
pub mod starts;
pub mod stopping;
mod subsample;

pub use run::Spec;
pub use schedule::{Checkpoints, Purpose, Schedule};
pub use starts::Starts;
