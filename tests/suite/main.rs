//! The integration tests, in one binary so that they link once.

mod browser;
mod layout;
mod long_labels;
mod matrices;
mod program;
mod reading;
mod report;
mod running;
mod solving;
