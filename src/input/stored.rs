//! A block store as an input.

use std::path::{Path, PathBuf};

use super::is_double;
use super::prepare::Preparation;
use super::share::Portion;
use super::sink::{Header, Order, Sink, label_batch};
use crate::config::{InputSettings, Missing, Samples, Settings};
use crate::error::{Error, Result};
use crate::store::context::Context;
use crate::store::dataset::Dataset;
use crate::store::file::Store;
use crate::store::matrix::BlockBuffer;

/// This process's share of a store, read in place, unless the settings call for other values.
pub fn in_place(path: &Path, settings: &Settings, context: &Context) -> Result<Option<Dataset<'static>>> {
    let store = Store::open(path)?;
    let (stats, dtype, samples_are) = store.content();
    let (done, asked) = (&store.recipe().preparation, Preparation::describe(&settings.input));
    let double = is_double(settings.precision, Some(dtype));
    let mends = stats.masked > 0 && settings.input.missing != Missing::Mask;
    if (done.is_empty() && !asked.is_empty()) || mends || (!double && stats.max > f64::from(f32::MAX)) {
        return Ok(None);
    }
    if !asked.is_empty() && asked != *done {
        return Err(prepared_already(path, done));
    }
    if settings.input.samples.is_some_and(|asked| asked != samples_are) {
        return Ok(None);
    }
    if !done.is_empty() {
        context.note(&format!("{} was prepared with {done}", path.display()));
    }
    let samples = Portion::of_one(context.share).among(store.samples());
    store.verify(samples.clone(), context)?;
    Ok(Some(Dataset { double, recipe: None, ..store.dataset(String::new())? }.slice(samples, context)?))
}

/// Reads a store as the matrix that it was made from, with the rows and columns that that had.
pub fn read(path: &Path, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let store = Store::open(path)?;
    let done = &store.recipe().preparation;
    if !done.is_empty() && Preparation::new(settings).is_some() {
        return Err(prepared_already(path, done));
    }
    store.verify(0..store.samples(), context)?;
    let Dataset { matrix, labels, feature_names, samples_are, .. } = store.dataset(String::new())?;
    let by_rows = samples_are == Samples::Rows;
    let (rows, columns) =
        if by_rows { (matrix.samples, matrix.features) } else { (matrix.features, matrix.samples) };
    let header = Header {
        rows: Some(rows),
        columns: Some(columns),
        dtype: Some(store.content().1),
        entries: matrix.sparse.as_ref().map(|_| matrix.entries() as u64),
        samples: samples_are,
        order: if by_rows { Order::Rows } else { Order::Columns },
    };
    sink.begin(path, header)?;
    if let Some(names) = feature_names {
        let names = label_batch("feature", names)?;
        if by_rows { sink.column_labels(names) } else { sink.row_labels(names) }?;
    }
    for batch in labels.iter().flat_map(|labels| labels.batches()) {
        if by_rows { sink.row_labels(batch?) } else { sink.column_labels(batch?) }?;
    }
    let (mut next, mut buffer) = (0, BlockBuffer::default());
    while next < matrix.samples {
        let run = matrix.run_from(next, matrix.samples, 1 << 18)?;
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

/// The preparation that all of the stores have had.
pub fn preparation(paths: &[PathBuf]) -> Result<String> {
    let of = |path: &Path| Store::open(path).map(|store| store.recipe().preparation.clone());
    let first = of(&paths[0])?;
    for path in &paths[1..] {
        if of(path)? != first {
            return Err(Error::data(format!(
                "{} and {} were prepared differently.\nConvert them with the same `normalize`, `scale` and `log1p`.",
                paths[0].display(),
                path.display()
            )));
        }
    }
    Ok(first)
}

fn prepared_already(path: &Path, done: &str) -> Error {
    Error::settings(format!(
        "{} was already prepared with {done}.\nLeave out `normalize`, `scale` and `log1p`, or convert the original input again.",
        path.display()
    ))
}
