//! Reads an array of three or more axes, such as Dask's or xarray's, that Python supplies one rectangular block at a
//! time.

use std::ops::Range;
use std::path::Path;

use arrow::array::StringArray;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use super::raised::Raised;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::binary::axis_order;
use crate::input::cube::{Cube, Presumed, announce, choose_axes, contiguous_unit};
use crate::input::reader::sink::label_batch;
use crate::input::reader::{Axis, Encoding, Sink};
use crate::input::source::Feed;
use crate::runtime::Context;

/// The Rust view of Python's `_cubes.Boxes`: an array that is read one box, or rectangular block, at a time.
#[derive(FromPyObject)]
pub struct Boxes {
    name: String,
    sides: Vec<usize>,
    /// The length of a chunk along each axis, if the array has chunks.
    chunk: Option<Vec<usize>>,
    /// NumPy's short name for the type of the values, such as `<f4`.
    descr: String,
    /// A Python function that takes a start and an end for each axis, and returns the bytes of that box in C order.
    read_box: Py<PyAny>,
    /// A Python function that takes an axis, and returns the axis's name and its labels as text. It returns `None` if
    /// the axis has no labels.
    labels_of: Py<PyAny>,
}

impl Feed for (Boxes, &Raised) {
    fn read(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let (boxes, raised) = self;
        let name = Path::new(&boxes.name);
        let encoding = Encoding::from_descr(&boxes.descr)
            .ok_or_else(|| Error::data("the data must hold floats, integers or booleans."))?;
        let read = |region: &[Range<usize>], out: &mut [u8]| {
            let ends: Vec<_> = region.iter().map(|span| (span.start, span.end)).collect();
            let bytes: PyBackedBytes =
                raised.attach(|py| Ok(boxes.read_box.call1(py, (ends,))?.extract(py)?))?;
            if bytes.len() != out.len() {
                return Err(Error::data(
                    "a block of the array has another shape than the array declares.\nCheck its chunks.",
                ));
            }
            out.copy_from_slice(&bytes);
            Ok(())
        };
        let axes = choose_axes(name, boxes.sides.clone(), &Presumed::default(), settings)?;
        let cube = Cube {
            name,
            stored_shape: boxes.sides.clone(),
            stored_axes: axis_order(boxes.sides.len(), false),
            unit: boxes.chunk.clone().unwrap_or_else(|| contiguous_unit(&boxes.sides, encoding.dtype)),
            encoding,
            read: Box::new(read),
        };
        let flattened = cube.flattened(&axes, context);
        announce(name, &axes, settings, sink)?;
        sink.begin(name, flattened.header)?;
        for (side, group) in [(Axis::Rows, axes.sample_axes.clone()), (Axis::Columns, axes.feature_axes())] {
            let [axis] = group[..] else { continue };
            let labels: Option<(String, Vec<String>)> =
                raised.attach(|py| boxes.labels_of.call1(py, (axis,))?.extract(py))?;
            if let Some((title, labels)) = labels {
                sink.labels(side, label_batch(&title, StringArray::from(labels))?)?;
            }
        }
        flattened.send_values(None, context, sink)
    }
}
