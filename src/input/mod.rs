//! From files and arrays to a prepared [`Dataset`](crate::dataset::Dataset), by [`load`]. `locate` finds the files,
//! and a reader in `formats` decodes each file into a sink. The sink, in `ingest`, checks, prepares and stores the
//! values. `arrange` then lays the matrix out for the engine. Nothing here knows of solvers or results.

pub mod arrange;
pub mod binary;
mod chunked;
pub mod cube;
mod doubts;
mod exchange;
pub mod formats;
mod in_place;
pub mod ingest;
mod load;
pub mod locate;
mod names;
pub mod preparing;
pub mod reader;
mod rewrite;
pub mod source;
mod stores;
pub mod tensor;
#[cfg(test)]
mod tests;
mod uncertainty;

pub use doubts::advice_on_counts;
pub use load::{fingerprint_of, load, surroundings_of, survey};
pub use source::{Element, Source};
