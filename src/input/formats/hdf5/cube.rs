//! Reads an HDF5 dataset of three or more dimensions, as a [`Cube`].

use super::array::Array;
use super::conventions::{coordinate, is_numeric};
use super::file::Hdf5;
use super::packing::packing_of;
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::binary::axis_order;
use crate::input::cube::{Cube, contiguous_unit};
use crate::input::reader::{Encoding, Sink};
use crate::runtime::Context;

pub fn read(
    file: &Hdf5<'_>,
    name: &str,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    if !is_numeric(file, name) {
        return Err(
            file.error(name, "is MATLAB's text, cells or objects.\nName a numeric array with `dataset`.")
        );
    }
    let shape: Vec<usize> = file.shape(name).into_iter().map(|length| length as usize).collect();
    let count = shape.len();
    let mut array = Array::open(file, name, count)?;
    let encoding = array.encoding()?;
    let packing = packing_of(&array)?;
    let mut chunks = array.chunks.take();
    let cube = match &mut chunks {
        Some(chunks) => Cube::of_chunks(file.path, chunks, encoding),
        None => Cube {
            name: file.path,
            unit: contiguous_unit(&shape, encoding.dtype),
            stored_shape: shape,
            stored_axes: Vec::new(),
            encoding: Encoding { swapped: false, ..encoding },
            read: Box::new(|region, out| array.read_box(region, out)),
        },
    };
    // MATLAB stores an array with its axes reversed.
    let stored_axes = axis_order(count, file.text_attribute(name, "MATLAB_class").is_some());
    let labels = |axis: usize| coordinate(file, name, axis);
    Cube { stored_axes, ..cube }.read_labelled((file, &labels), packing.as_ref(), settings, context, sink)
}
