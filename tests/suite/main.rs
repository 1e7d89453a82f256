//! The integration tests, in one binary so that they link once.

mod cases;
mod browser;
mod command_line;
mod formats;
mod generate;
mod inputs;
mod iterates;
mod matrices;
mod model;
mod plain;
#[cfg(feature = "mpi")]
mod processes;
mod program;
mod survival;
mod tensors;
mod report;
mod result_folder;
