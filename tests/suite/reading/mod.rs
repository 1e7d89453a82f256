//! From files to the matrix that is fitted.

pub mod batches;
mod formats;
mod generate;
mod inputs;
mod labels;
mod names;
mod plausible;
mod preparation;
mod single_cells;
