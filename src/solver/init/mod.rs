//! Starting points: random ones, and NNDSVD. The engine makes any passes over V that a start needs.

pub mod effort;
pub mod nndsvd;
pub mod start;
