//! The code that the text formats share: it reads a file, cuts it into whole lines and parses them in parallel.

mod compression;
mod file;
mod lines;
pub mod list;
mod pipeline;

pub use compression::Compression;
pub use file::{Chunk, TextFile, last_line_end};
pub use lines::{decode, error_at, excerpt, line_bounds, parse_digits, parse_number};
pub use pipeline::parse_in_order;
