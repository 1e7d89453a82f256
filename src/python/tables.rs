//! Reads a table that Python supplies as a sequence of Arrow streams.

use std::path::Path;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};

use super::labels;
use super::raised::Raised;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::reader::features;
use crate::input::reader::identifiers::{Origin, TOP_ROWS};
use crate::input::reader::table::{LazyBatch, Outline};
use crate::input::reader::{Roles, Sink, Table, vectors};
use crate::input::source::Feed;
use crate::runtime::{Context, Use};
use crate::store::steps;

/// The Rust view of Python's `_sources.Tables`: a table that is read as Arrow streams.
#[derive(FromPyObject)]
pub struct Tables {
    name: String,
    /// A Python function that takes the preferred size of a batch in bytes, and yields objects with
    /// `__arrow_c_stream__`. It may instead yield lists of columns, each a name, a kind and values.
    read: Py<PyAny>,
}

fn import(object: &Bound<'_, PyAny>) -> PyResult<FFI_ArrowArrayStream> {
    let capsule = object.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
    let stream = capsule.pointer_checked(Some(c"arrow_array_stream"))?;
    // SAFETY: a capsule of this name holds a valid stream, by Arrow's PyCapsule interface, which lets its consumer
    // move the stream out and leave a released one. The capsule is alive, and nothing else has it.
    Ok(unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr().cast()) })
}

/// The batch that `object` holds if it is a list of columns, and otherwise `None`.
fn listed_columns(object: &Bound<'_, PyAny>) -> PyResult<Option<RecordBatch>> {
    if !object.is_instance_of::<PyList>() {
        return Ok(None);
    }
    let columns: Vec<(String, char, Bound<'_, PyAny>)> = object.extract()?;
    let columns = columns.iter().map(|(name, kind, values)| Ok((name, labels::array(values, *kind)?, true)));
    Ok(Some(
        RecordBatch::try_from_iter_with_nullable(columns.collect::<PyResult<Vec<_>>>()?)
            .map_err(Error::data)?,
    ))
}

struct Batches<'b> {
    path: &'b Path,
    streams: Py<PyAny>,
    raised: &'b Raised,
    reader: Option<RecordBatchStreamReader>,
}

impl Batches<'_> {
    fn next(&mut self) -> Result<Option<RecordBatch>> {
        let failed = |cause| Error::data(format!("cannot read {}: {cause}", self.path.display()));
        loop {
            if let Some(batch) = self.reader.as_mut().and_then(Iterator::next) {
                return batch.map(Some).map_err(failed);
            }
            let Some(object) = self.raised.next(&self.streams)? else { return Ok(None) };
            if let Some(batch) = self.raised.attach(|py| listed_columns(object.bind(py)))? {
                return Ok(Some(batch));
            }
            let reader =
                RecordBatchStreamReader::try_new(self.raised.attach(|py| import(&object.into_bound(py)))?)
                    .map_err(failed)?;
            if self
                .reader
                .as_ref()
                .is_some_and(|earlier| earlier.schema().fields() != reader.schema().fields())
            {
                return Err(Error::data(format!(
                    "the parts of {} differ in their columns.\nCast them alike.",
                    self.path.display()
                )));
            }
            self.reader = Some(reader);
        }
    }
}

/// Whether a column of text in the batch takes more than half of `room` bytes. If so, no more batches should be held in
/// memory with it.
fn has_long_texts(batch: &RecordBatch, room: usize) -> bool {
    let mut texts = batch.columns().iter().filter(|column| !column.data_type().is_primitive());
    texts.any(|column| !column.data_type().is_nested() && 2 * column.get_buffer_memory_size() > room)
}

impl Feed for (Tables, &Raised) {
    fn read(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        features::refuse_settings(settings, &self.0.name)?;
        let path = Path::new(&self.0.name);
        let raised = self.1;
        let room = (context.budget.share(Use::Buffer) / 4).min(16 << 20);
        let streams = raised.attach(|py| self.0.read.call1(py, (room,)))?;
        let mut batches = Batches { path, streams, raised, reader: None };
        let mut first = Vec::<RecordBatch>::new();
        while first.iter().map(RecordBatch::num_rows).sum::<usize>() < TOP_ROWS
            && !first.iter().any(|batch| has_long_texts(batch, room))
            && let Some(batch) = batches.next()?
        {
            first.extend((batch.num_rows() > 0).then_some(batch));
        }
        let empty = || {
            Error::data(format!(
                "{} has no rows.\nA stream can be read only once: make it again.",
                path.display()
            ))
        };
        let schema = first.first().ok_or_else(empty)?.schema();
        let top = |column| Ok(first.iter().map(|batch| batch.column(column).clone()).collect());
        let table = Table::new(
            Origin { path, partitions: &[], table_columns: &[] },
            Outline { schema, rows: 0, top: &top },
            settings,
            context,
            sink,
        )?;
        let width = match table.roles {
            Roles::Vector { column, .. } => {
                first.iter().find_map(|batch| vectors::width(batch.column(column)))
            }
            _ => None,
        };
        table.begin(None, width, sink)?;
        let mut first = first.into_iter();
        let mut start = 0;
        let mut bytes = 0;
        let row_bytes = 8 * width.unwrap_or(table.data().len()).max(1);
        while let Some(batch) = first.next().map_or_else(|| batches.next(), |batch| Ok(Some(batch)))? {
            for rows in steps(0..batch.num_rows(), (room / row_bytes).max(64)) {
                let piece = batch.slice(rows.start, rows.len());
                let decode = |columns: &[usize]| piece.project(columns).map_err(Error::data);
                let lazy = LazyBatch { start, rows: rows.len(), decode: &decode };
                table.send_batch(&lazy, 0..rows.len(), width.unwrap_or(0), context, sink)?;
                start += rows.len();
                bytes += rows.len() * row_bytes / 2;
                context.advance("reading", bytes as u64, 0)?;
            }
        }
        Ok(())
    }
}
