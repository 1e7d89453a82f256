//! Finds an input's bytes. This module turns paths and globs into [`part::Part`]s, decides which of them each process
//! reads, and detects whether they have changed. Nothing here decodes the matrix's values.

pub mod bytes;
pub mod deletions;
mod delta;
pub mod envi;
pub mod fingerprint;
pub mod hdf5;
pub mod json;
pub mod location;
mod manifest;
pub mod pages;
pub mod part;
pub mod parts;
pub mod share;
pub mod tenx;
mod uri;
pub mod zarr;

pub use bytes::{ByteSource, guarded};
pub use location::{Location, natural_runs};
pub use part::Part;
pub use parts::{find_live_parts, find_parts};
pub use share::Portion;
