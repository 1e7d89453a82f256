//! Builds a matrix from values that come in any order, using scratch files if they exceed the budget. The sorter
//! and the transposer put the values in row order, and the writer stores them. Validating values is the caller's
//! job.

pub mod duplicates;
pub mod select;
pub mod sorter;
pub mod tiling;
pub mod transposer;
pub mod writer;
