//! The code that all table formats share: it decides the `roles` of the columns, and converts Arrow columns to
//! values.

mod batches;
pub mod documents;
pub mod identifiers;
mod lazy;
pub mod metadata;
pub mod numbers;
pub mod roles;
pub mod vectors;

pub use batches::{Outline, Projected, Table, follow};
pub use lazy::LazyBatch;
