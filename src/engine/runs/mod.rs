//! The one loop of passes, [`schedule::Schedule`], which takes [`run::Run`]s from their starts to their ends
//! and keeps their checkpoints. It leaves the arithmetic on tiles to `visitors`.

pub mod checkpoint;
pub mod consensus;
pub mod finish;
pub mod identity;
pub mod run;
pub mod schedule;
pub mod starts;
pub mod stopping;

pub use finish::Factors;
pub use run::{Spec, Target};
pub use schedule::{Checkpoints, Purpose, Schedule};
pub use starts::{GivenStart, Starts};
