//! The result folder and what is in it: tables, the summary and the report.

pub mod digest;
pub mod folder;
pub mod model;
pub mod outcome;
pub mod reader;
pub mod records;
pub mod report;
pub mod staging;
pub mod stored;
pub mod summary;
pub mod words;
pub mod writer;
