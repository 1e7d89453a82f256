//! Reads a Parquet file that has a column for each feature. One row group may be the whole file, and each
//! open column holds a page and a dictionary in memory. So each thread decodes only a band of adjacent
//! columns at a time. The decoded rectangles, called tiles here, are then assembled into whole rows.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;

use super::file::{ParquetFile, Run};
use crate::error::Result;
use crate::input::reader::{Projected, Sink, Table};
use crate::runtime::{Context, Use};
use crate::store::{TileBuffer, Transposer, steps};

/// About how many values a thread decodes at once from its columns. The number is small enough for them to stay in
/// cache while they are transposed into rows.
const TILE: usize = 1 << 17;
/// Small row groups are decoded together until there are this many values for each thread, unless the budget has no
/// room for the metadata of so many groups.
const LEAST_WORK: usize = 1 << 20;

pub fn read(
    file: &ParquetFile<'_>,
    table: &Table<'_>,
    runs: &[Run],
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let features = table.data();
    let threads = rayon::current_num_threads();
    let total = file.bytes_for(runs.iter().map(|run| run.rows.len()).sum());
    let values_done = AtomicUsize::new(0);
    let bytes_per_value = file.bytes_for(1 << 20) as f64 / (features.len() << 20) as f64;
    let advance = |values: usize| {
        let done = (values_done.fetch_add(values, Relaxed) + values) as f64 * bytes_per_value;
        context.advance("decoding", total.min(done.ceil() as u64), total)
    };
    let label_rows = file.label_rows(runs, &table.projection(table.labels()))?;
    let mut rest = runs;
    while let [first, ..] = rest {
        let first_row = first.rows.start;
        let small =
            rest.partition_point(|run| run.rows.end - first_row < threads * LEAST_WORK / features.len());
        let wave = rest.split_off(..rest.len().min(small + 1).min(file.runs_together())).unwrap_or_default();
        wave.iter().try_for_each(|run| send_labels(file, table, run, label_rows, sink))?;

        let (bands, workers) = plan(file, features, wave, context)?;
        let height = wave.iter().map(|run| run.rows.len()).sum();
        let transposer = Transposer::of_shape(height, features.len(), context);
        let next = AtomicUsize::new(0);
        (0..workers).into_par_iter().try_for_each(|_| {
            let mut buffer = TileBuffer::default();
            let mut bands_left = std::iter::from_fn(|| bands.get(next.fetch_add(1, Relaxed)));
            let outcome = bands_left.try_for_each(|(run, band)| {
                let columns = table.projection(&features[band.clone()]);
                let mut row = run.rows.start - first_row;
                file.batches(run, &columns, TILE / band.len().max(8))?.try_for_each(|batch| {
                    let from = Projected { batch: &batch?, columns: &columns, first: first_row + row };
                    table.push_tile(
                        from,
                        &features[band.clone()],
                        (row, band.start),
                        &transposer,
                        &mut buffer,
                    )?;
                    row += from.batch.num_rows();
                    advance(from.batch.num_rows() * band.len())
                })
            });
            outcome.inspect_err(|_| next.store(bands.len(), Relaxed))
        })?;
        transposer.finish(&mut |rows| sink.dense(rows.values))?;
    }
    Ok(())
}

fn send_labels(
    file: &ParquetFile<'_>,
    table: &Table<'_>,
    run: &Run,
    batch_rows: usize,
    sink: &mut dyn Sink,
) -> Result<()> {
    if table.labels().is_empty() {
        return Ok(());
    }
    let columns = table.projection(table.labels());
    let mut first = run.rows.start;
    for batch in file.batches(run, &columns, batch_rows)? {
        let batch = batch?;
        table.send_labels(Projected { batch: &batch, columns: &columns, first }, sink)?;
        first += batch.num_rows();
    }
    Ok(())
}

/// One thread's task: a range of rows within one row group, and the range of features to decode for those
/// rows.
type Band<'r> = (&'r Run, Range<usize>);

/// Divides the work on `wave`, the row ranges that are decoded together, into [`Band`]s that each cover some
/// of the features. Also returns how many bands the budget allows to be decoded at once.
fn plan<'r>(
    file: &ParquetFile<'_>,
    features: &[usize],
    wave: &'r [Run],
    context: &Context,
) -> Result<(Vec<Band<'r>>, usize)> {
    // A thread holds up to three copies of its `TILE` values, at up to 8 bytes each: as decoded, as converted
    // to a narrower type, and as transposed.
    const TILE_BYTES: usize = 3 * 8 * TILE;
    // An open column reader takes about this many bytes even if its column is tiny.
    const READER_BYTES: usize = 16 << 10;
    let limit = context.budget.share(Use::OpenColumns);
    let mut bands = Vec::new();
    let mut fewest_workers = usize::MAX;
    for run in wave {
        let costs = features.par_iter().map(|&column| file.reader_bytes(run, column, context));
        let cost = costs.try_reduce(|| 0, |a, b| Ok(a.max(b)))? + READER_BYTES;
        let workers = (limit / (cost + TILE_BYTES)).clamp(1, rayon::current_num_threads());
        let affordable = (limit / workers).saturating_sub(TILE_BYTES) / cost;
        let balanced = features.len().div_ceil(workers.div_ceil(wave.len()));
        let width = (TILE / run.rows.len()).max(16).min(affordable).min(balanced).max(1);
        bands.extend(
            steps(0..features.len(), if width > 16 { width / 16 * 16 } else { width })
                .map(|band| (run, band)),
        );
        fewest_workers = workers.min(fewest_workers);
    }
    Ok((bands, fewest_workers))
}
