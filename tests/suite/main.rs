//! The integration tests, in one binary so that they link once.

mod answers;
mod browser;
mod cases;
mod command_line;
mod formats;
mod generate;
mod inputs;
mod iterates;
mod layout;
mod matrices;
mod memory;
mod model;
mod names;
mod plain;
mod plausible;
mod preparation;
mod processes;
mod program;
mod real_data;
mod report;
mod reruns;
mod result_folder;
mod survival;
mod tensors;
mod transform;
