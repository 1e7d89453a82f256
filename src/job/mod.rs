//! The library's entry points: a file or folder for each command, which wires input, engine and output together.
//! `lifecycle` has the steps that they share. Nothing here prints, or handles a signal.

pub mod compare;
pub mod convert;
pub mod fit;
pub mod generate;
pub mod inspect;
mod lifecycle;
pub mod rank;
pub mod tensor;
#[cfg(test)]
mod tests;
pub mod transform;

pub use {compare::compare, convert::convert, fit::fit, inspect::inspect};
pub use {rank::rank, tensor::tensor, transform::transform};
