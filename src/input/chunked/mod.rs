//! Arrays that are stored as a grid of equal chunks, with any number of axes, as in HDF5 and Zarr.
//!
//! A format implements [`ChunkSource`], which fetches and decodes one chunk. [`ChunkReader`] decodes chunks in
//! parallel and assembles any region of the array from them. [`DenseSender`] sends an array to a sink as a matrix,
//! after undoing its [`Packing`].

mod grid;
mod packing;
mod reader;
mod send;
#[cfg(test)]
mod tests;

pub use grid::{Grid, in_c_order};
pub use packing::{Attributes, Packing};
pub use reader::{ChunkReader, ChunkSource};
pub use send::DenseSender;
