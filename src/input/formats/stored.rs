//! Reads a block store, the file that `convert` writes, as an input.

use std::path::Path;

use crate::config::{InputSettings, Samples};
use crate::dataset::Dataset;
use crate::dataset::block_store::Store;
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::sink::send_names;
use crate::input::reader::{Format, Header, Order, Sink};
use crate::prepare::Preparation;
use crate::runtime::Context;
use crate::store::BlockBuffer;
use crate::store::header::MAGIC;

pub const FORMAT: Format =
    Format { read, signatures: &[MAGIC], extensions: &["nmfstore", "store"], has_columns: true };

pub fn open(part: &Part) -> Result<Store> {
    Store::read(part.bytes.steady_file()?, part.name())
}

/// Sends a block store's matrix to the sink. Its rows and columns are those of the input that it was
/// converted from, even if the block store holds the matrix transposed.
fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let store = open(part)?;
    let done = store.directory.provenance.preparation;
    if !done.is_none() && !Preparation::of(settings).is_none() {
        return Err(prepared_already(path, done));
    }
    store.verify(0..store.directory.samples, context)?;
    let Dataset { matrix, labels, feature_names, samples_are, .. } = store.dataset(context)?;

    let by_rows = (samples_are == Samples::Rows) != matrix.is_transposed;
    let (shape, order) = if by_rows {
        ((matrix.rows, matrix.columns), Order::Rows)
    } else {
        ((matrix.columns, matrix.rows), Order::Columns)
    };
    let header = Header::of_shape(shape, Some(store.dtype()), order);
    let entries = matrix.sparse.as_ref().map(|_| matrix.entries() as u64);
    sink.begin(path, Header { entries, samples: samples_are, ..header })?;
    if let Some(names) = feature_names {
        send_names(&names, "feature", samples_are.other(), sink)?;
    }
    for batch in labels.iter().flat_map(|labels| labels.batches()) {
        sink.labels(samples_are, batch?)?;
    }
    let mut next = 0;
    let mut buffer = BlockBuffer::default();
    while next < matrix.rows {
        let run = matrix.run_from(next, matrix.rows, 1 << 18)?;
        next = run.end;
        let lines = matrix.lines(run, &mut buffer)?;
        match lines.index {
            None => sink.dense(lines.values)?,
            Some((offsets, places)) => {
                let offsets: Vec<u64> = offsets.iter().map(|at| at - offsets[0]).collect();
                sink.compressed(
                    &offsets,
                    &places.iter().map(|&at| at.into()).collect::<Vec<_>>(),
                    lines.values,
                )?;
            }
        }
        let bytes = |entries: usize| (entries * matrix.dtype.size()) as u64;
        context.advance("decoding", bytes(matrix.offset(next)?), bytes(matrix.entries()))?;
    }
    matrix.check()
}

pub fn prepared_already(path: &Path, done: impl std::fmt::Display) -> Error {
    Error::settings(format!(
        "{} was already prepared with {done}.\nLeave out the settings that prepare it, or convert the original input again.",
        path.display()
    ))
}
