//! The integration tests, in one binary so that they link once.

mod command_line;
mod formats;
mod generate;
mod inputs;
mod program;
