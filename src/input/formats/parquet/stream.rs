//! Reads a Parquet file that has a vector column, or is a long table with a row for each entry. Such a file has few
//! columns, so several row groups are decoded in parallel, ahead of the sink, which receives their batches in order.

use std::collections::VecDeque;

use arrow::array::RecordBatch;

use super::file::{ParquetFile, Run};
use crate::error::Result;
use crate::input::reader::{Projected, Sink, Table};
use crate::runtime::{Context, Use};

/// About how many bytes to decode from each open row group before the sink is given the batches that are ready. A small
/// budget lowers this amount. Batches are sized to take about as much, at 8 bytes a value.
const STEP: usize = 2 << 20;

/// A row group that is being decoded, with its batches that the sink has not yet taken.
struct Lane<Batches> {
    /// The batches still to be decoded, or `None` once there are no more.
    batches: Option<Batches>,
    ready: Vec<Result<RecordBatch>>,
    ready_bytes: usize,
    reader_bytes: usize,
}

impl<Batches: Iterator<Item = Result<RecordBatch>>> Lane<Batches> {
    fn step(&mut self, bytes: usize) {
        let enough = self.ready_bytes + bytes;
        while self.ready_bytes < enough {
            let Some(batch) = self.batches.as_mut().and_then(Iterator::next) else {
                self.batches = None;
                return;
            };
            self.ready_bytes += batch.as_ref().map_or(0, RecordBatch::get_array_memory_size);
            self.ready.push(batch);
        }
    }
}

pub fn read(
    file: &ParquetFile<'_>,
    table: &Table<'_>,
    runs: &[Run],
    width: usize,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return Ok(()) };
    let mut row = first.rows.start;
    let total = file.bytes_for(last.rows.end - first.rows.start);
    let columns = table.projection(table.data().iter().chain(table.labels()));
    // A long table's text keys can be as large as labels, so they count towards the size of a batch too.
    let is_text = |&&column: &&usize| {
        !table.schema.field(column).data_type().is_numeric()
            && !table.schema.field(column).data_type().is_nested()
    };
    let label_rows =
        file.label_rows(runs, &table.projection(table.data().iter().filter(is_text).chain(table.labels())))?;
    let limit = context.budget.share(Use::Buffer).min(256 << 20);
    let step = (limit / 2).clamp(STEP / 8, STEP);
    let mut waiting = runs.iter();
    let mut lanes = VecDeque::<Lane<_>>::new();
    let mut taken = Vec::<Result<RecordBatch>>::new();
    loop {
        let held = |lanes: &VecDeque<Lane<_>>| {
            lanes.iter().map(|lane| lane.reader_bytes + lane.ready_bytes + 2 * step).sum::<usize>()
        };
        let fits_another =
            |lanes: &VecDeque<_>| lanes.len() < rayon::current_num_threads() && 2 * held(lanes) <= limit;
        while fits_another(&lanes)
            && let Some(run) = waiting.next()
        {
            let reader_bytes =
                columns.iter().map(|&column| file.reader_bytes(run, column, context)).sum::<Result<_>>()?;
            let batch_rows = label_rows.min(step / 8 / file.values_per_row(run, &columns)?);
            let batches = Some(file.batches(run, &columns, batch_rows)?);
            lanes.push_back(Lane { batches, ready: Vec::new(), ready_bytes: 0, reader_bytes });
        }
        if lanes.is_empty() && taken.is_empty() {
            return Ok(());
        }
        let advancing = if held(&lanes) <= limit { lanes.len() } else { 1 };
        rayon::in_place_scope(|scope| {
            lanes.iter_mut().take(advancing).for_each(|lane| scope.spawn(|_| lane.step(step)));
            taken.drain(..).try_for_each(|batch| {
                let batch = batch?;
                table.send(Projected { batch: &batch, columns: &columns, first: row }, width, sink)?;
                row += batch.num_rows();
                context.advance("decoding", file.bytes_for(row - first.rows.start), total)
            })
        })?;
        if let Some(front) = lanes.front_mut() {
            taken = std::mem::take(&mut front.ready);
            front.ready_bytes = 0;
            lanes.pop_front_if(|front| front.batches.is_none());
        }
    }
}
