//! An array as its file stores it: a shape, and a way to read any range of indices along each axis (a box).

use std::ops::Range;
use std::path::Path;

use super::flat;
use crate::error::Result;
use crate::input::binary::Binary;
use crate::input::chunked::{ChunkReader, ChunkSource};
use crate::input::reader::Encoding;

/// A function that fills a buffer with a box of an array, which is a range along each axis. The box is in C order, and
/// its numbers have the file's byte order.
pub type ReadBox<'r> = Box<dyn FnMut(&[Range<usize>], &mut [u8]) -> Result<()> + 'r>;

pub struct Cube<'r> {
    pub name: &'r Path,
    /// The lengths of the stored axes, from the one that varies slowest to the one that varies fastest.
    pub stored_shape: Vec<usize>,
    /// For each stored axis, its number among the axes that the user sees.
    pub stored_axes: Vec<usize>,
    /// The length along each stored axis of the smallest region that is cheap to read, such as a chunk.
    pub unit: Vec<usize>,
    pub encoding: Encoding,
    pub read: ReadBox<'r>,
}

impl<'r> Cube<'r> {
    pub fn of_chunks(
        name: &'r Path,
        reader: &'r mut ChunkReader<impl ChunkSource>,
        encoding: Encoding,
    ) -> Self {
        Self {
            name,
            stored_shape: reader.grid.shape.clone(),
            stored_axes: (0..reader.grid.shape.len()).collect(),
            unit: reader.grid.chunk.clone(),
            encoding,
            read: Box::new(|region, out| reader.copy_region(region, out)),
        }
    }

    pub fn of_binary(array: &'r Binary<'_>) -> Self {
        let stored_shape: Vec<usize> = array.stored_axes.iter().map(|&axis| array.shape[axis]).collect();
        Self {
            name: &array.name,
            unit: flat::unit(&stored_shape, array.encoding.dtype),
            stored_shape: stored_shape.clone(),
            read: Box::new(move |region, out| flat::read_box(array, &stored_shape, region, out)),
            stored_axes: array.stored_axes.clone(),
            // The array's own reader has already put the numbers in this machine's byte order.
            encoding: Encoding { swapped: false, ..array.encoding },
        }
    }

    /// The same array with a new first axis of length 1.
    pub fn with_leading_axis(mut self) -> Self {
        self.stored_shape.insert(0, 1);
        self.unit.insert(0, 1);
        self.stored_axes = [0].into_iter().chain(self.stored_axes.iter().map(|axis| axis + 1)).collect();
        let mut read = self.read;
        Self { read: Box::new(move |region, out| read(&region[1..], out)), ..self }
    }

    /// The array's shape, with the axes in the user's order and not in the order of storage.
    pub fn shape(&self) -> Vec<usize> {
        let mut shape = self.stored_shape.clone();
        self.stored_axes.iter().zip(&self.stored_shape).for_each(|(&axis, &length)| shape[axis] = length);
        shape
    }
}
