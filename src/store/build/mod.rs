//! Makes a matrix from values that come in any order, through scratch where they exceed the budget.
//! The sorter and the transposer put them in sample order, and the writer stores them. None checks a value.

pub mod duplicates;
pub mod select;
pub mod sorter;
pub mod transposer;
pub mod writer;
