//! The types that hold the factors. [`resident::Resident`] is in memory, [`streamed::Streamed`] describes a factor
//! without holding it, and [`point::Point`] is the two together.
//!
//! Checkpoints store the names of these types' fields, so pin a name with `serde(rename)` before you change it.

pub mod gram;
pub mod point;
pub mod resident;
pub mod streamed;
