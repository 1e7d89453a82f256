//! What a job produces: a result folder with its tables and report, or factors in memory. [`outcome`] and [`model`]
//! are the public ways to read a result back. Nothing here runs a pass over V.

pub mod delivery;
pub mod folder;
pub mod gauge;
pub mod model;
pub mod outcome;
pub mod report;
pub mod tables;
pub mod words;

pub use model::Model;
pub use outcome::{Home, Outcome};
