//! Blocks of V and tall factors, in RAM or on disk, and the budget that decides which.

pub mod context;
pub mod dataset;
pub mod dtype;
pub mod durable;
pub mod matrix;
pub mod region;
