//! From files to the matrix that is fitted.

mod formats;
mod generate;
mod inputs;
mod labels;
mod names;
mod plausible;
mod preparation;
mod single_cells;
