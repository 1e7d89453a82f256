//! Arithmetic on tiles, written once and compiled for each instruction set. [`Kernel`] is the instruction set in
//! use, and a [`Tile`] is a few rows of V. Nothing here reads a file or starts a thread.
//!
//! A factor is stored with a row for each row or column of V, and each of its rows is padded with zeros to a whole
//! number of SIMD vectors, its `width`. Vectors therefore run across the rank. V is only ever broadcast one element
//! at a time, so it needs no packing and no transposed copy.

mod aligned;
mod by_column;
mod by_row;
mod columns;
mod dense;
mod divergence;
pub mod instructions;
mod real;
mod strip;
mod sweep;
mod sweep_each;
#[cfg(test)]
mod tests;
mod tile;

pub use aligned::Aligned;
pub use dense::Product;
pub use divergence::{Agreement, PATCH, Predictor, RatioTimes};
pub use instructions::Kernel;
pub(crate) use instructions::vectorised;
pub use real::Real;
pub use strip::Lookahead;
pub use sweep_each::OwnGrams;
pub use tile::{SPARSE_TILE, Tile, tile_rows};
