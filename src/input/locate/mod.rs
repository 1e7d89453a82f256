//! Where an input's bytes are: paths and globs to [`part::Part`]s, which of them a process reads, and whether
//! they are what they were. No reader touches the file system but through these. Nothing here decodes values.

pub mod bytes;
pub mod deletions;
mod delta;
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
