//! Reads a matrix that Python supplies in blocks of rows or columns, with its samples' labels and its features'
//! names.

use std::path::Path;

use pyo3::prelude::*;

use super::arrays::with_array;
use super::labels::Frames;
use super::raised::Raised;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage};
use crate::input::reader::frames::{self, Described, Description};
use crate::input::reader::tree::Tree;
use crate::input::reader::{Header, Order, Sink, Values};
use crate::input::source::{Content, Feed};
use crate::runtime::{Context, Use};
use crate::store::{Dtype, Region, steps};

const BATCH: usize = 1 << 17;

/// The Rust view of Python's `_sources.Blocks`: a matrix that is read block by block.
#[derive(FromPyObject)]
pub struct Blocks {
    name: String,
    shape: (usize, usize),
    /// Whether each block holds whole columns of the matrix, transposed so that they are the block's rows.
    by_columns: bool,
    /// A Python function that takes the preferred size of a block in bytes, and yields the blocks as C-ordered arrays
    /// or as the parts of CSR matrices.
    read: Py<PyAny>,
    /// The labels of the samples and the features, as a Python `_labels.Labels`.
    labels: Py<PyAny>,
    /// A Python function that looks for raw counts in the object that this matrix came from, such as an AnnData. It
    /// returns the name of the other matrix that holds them, or `None`.
    counts_beside: Py<PyAny>,
}

fn dtype_of(content: &Content<'_>) -> Option<Dtype> {
    match content {
        Content::Array(array) => Some(array.encoding.dtype),
        Content::Csr(csr) => Some(csr.values.dtype),
        _ => None,
    }
}

/// Sends one block, whose rows must have `length` values, to the sink. Returns the block's number of rows.
fn send(content: &Content<'_>, length: usize, sink: &mut dyn Sink) -> Result<usize> {
    match content {
        Content::Csr(csr) if csr.shape.1 == length => {
            csr.send(0..csr.shape.0, sink, &|_| Ok(())).map(|()| csr.shape.0)
        }
        Content::Array(
            array @ Binary { shape, encoding, storage: Storage::Bytes(Region::Borrowed(bytes)), .. },
        ) if array.is_in_c_order() && shape[1..] == [length] => {
            let values = Values { dtype: encoding.dtype, bytes };
            let each = |lines: std::ops::Range<usize>| {
                sink.dense(values.slice(lines.start * length..lines.end * length))
            };
            steps(0..shape[0], BATCH / length.max(1)).try_for_each(each).map(|()| shape[0])
        }
        _ => Err(Error::data(
            "a block of the array has another shape than the array declares.\nCheck its chunks.",
        )),
    }
}

impl Feed for (Blocks, &Raised) {
    fn read(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let (blocks @ Blocks { shape: (rows, columns), .. }, raised) = self;
        let (lines, length) = if blocks.by_columns { (*columns, *rows) } else { (*rows, *columns) };
        let room = (context.budget.share(Use::Buffer) / 4).min(16 << 20);
        let each = raised.attach(|py| blocks.read.call1(py, (room,)))?;
        // Fetch the first block now, since the header needs the type of the values.
        let mut next = raised.next(&each)?;
        let dtype = match &next {
            Some(block) => {
                raised.attach(|py| with_array(block.bind(py), &mut |source| Ok(dtype_of(&source.content))))?
            }
            None => None,
        };
        let frames =
            Frames { table: &blocks.labels, path: Path::new(&blocks.name), budget: context.budget, raised };
        let describe = |table: &str| {
            Ok::<_, Error>(
                (!frames.column_names(table)?.is_empty()).then(|| Description::Frame(table.into())),
            )
        };
        let order = if blocks.by_columns { Order::Columns } else { Order::Rows };
        let matrix = Described {
            header: Header::of_shape(blocks.shape, dtype, order),
            descriptions: &[describe("obs")?, describe("var")?],
            plain: |labels| labels,
        };
        let mut done = 0;
        frames::read(&frames, &matrix, settings, context, sink, |sink| {
            while let Some(block) = next.take() {
                done += raised.attach(|py| {
                    with_array(block.into_bound(py).as_any(), &mut |source| {
                        Ok(send(&source.content, length, sink))
                    })
                })??;
                context.advance("reading", (4 * done * length) as u64, (4 * lines * length) as u64)?;
                next = raised.next(&each)?;
            }
            Ok(())
        })?;
        if done == lines {
            return Ok(());
        }
        Err(Error::data(format!(
            "{} gave {done} lines, and declares {lines}.\nCheck its chunks.",
            blocks.name
        )))
    }

    fn counts_beside(&self) -> Option<String> {
        // The answer is used only for advice in a message, so a Python error is ignored.
        Python::attach(|py| self.0.counts_beside.call0(py).ok()?.extract(py).ok())
    }
}
