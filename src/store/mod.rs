//! Blocks of V and tall factors, in RAM or on disk, and the budget that decides which.

pub mod checksums;
pub mod context;
pub mod dataset;
pub mod dtype;
pub mod durable;
pub mod file;
pub mod labels;
pub mod matrix;
pub mod region;
pub mod scan;
pub mod select;
pub mod sorter;
pub mod spool;
pub mod tall;
pub mod tally;
pub mod transposer;
pub mod values;
pub mod writer;
