//! Where an input's bytes are: paths and globs to [`part::Part`]s, which of them a process reads, and whether
//! they are what they were. No reader touches the file system but through these. Nothing here decodes.

pub mod bytes;
pub mod fingerprint;
pub mod part;
pub mod parts;
pub mod share;
pub mod tenx;

pub use bytes::ByteSource;
pub use part::Part;
pub use parts::{find_parts, natural_runs};
pub use share::Portion;
