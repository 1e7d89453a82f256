//! Sends record batches to a sink, decoding a few columns at a time. The batches come from a file or from Python.

use std::ops::Range;

use arrow::array::RecordBatch;

use super::batches::{Projected, Table};
use super::roles::Roles;
use crate::error::Result;
use crate::input::reader::sink::Sink;
use crate::runtime::{Context, Use};
use crate::store::{TileBuffer, Transposer, steps};

/// Roughly the number of values that are sent to the sink, or given to the transposer, at once.
const BATCH: usize = 1 << 17;

/// A record batch whose columns are decoded on demand.
pub struct LazyBatch<'b> {
    /// The row of the table at which this batch starts, counted from 0.
    pub start: usize,
    pub rows: usize,
    /// A function that decodes the columns at the given positions, which must be in rising order.
    pub decode: &'b dyn Fn(&[usize]) -> Result<RecordBatch>,
}

impl Table<'_> {
    /// Sends some `rows` of a batch to the sink, counted from the batch's first row. `width` is the length of the
    /// vectors, if the table has a vector column.
    pub fn send_batch(
        &self,
        batch: &LazyBatch<'_>,
        rows: Range<usize>,
        width: usize,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        if let Roles::Wide { .. } = self.roles {
            return self.send_wide(batch, rows, context, sink);
        }
        let columns = self.projection(self.data().iter().chain(self.labels()));
        let whole = (batch.decode)(&columns)?;
        let step = BATCH * 8 / (whole.get_array_memory_size() / batch.rows).clamp(8, BATCH * 8);
        steps(rows, step).try_for_each(|rows| {
            let from = Projected {
                batch: &whole.slice(rows.start, rows.len()),
                columns: &columns,
                first: batch.start + rows.start,
            };
            self.send(from, width, sink)
        })
    }

    fn send_wide(
        &self,
        &LazyBatch { start, rows: all, decode }: &LazyBatch<'_>,
        rows: Range<usize>,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let columns = self.projection(self.labels());
        let labels = decode(&columns)?.slice(rows.start, rows.len());
        self.send_labels(Projected { batch: &labels, columns: &columns, first: start + rows.start }, sink)?;
        let transposer = Transposer::new(context);
        let mut buffer = TileBuffer::default();
        let width = (context.budget.share(Use::Buffer).min(8 << 20) / 16 / all).max(1);
        for band in steps(0..self.data().len(), width) {
            context.check_cancelled()?;
            let first = band.start;
            let band = &self.data()[band];
            let columns = self.projection(band);
            let whole = decode(&columns)?;
            for tile in steps(rows.clone(), BATCH / band.len()) {
                let from = Projected {
                    batch: &whole.slice(tile.start, tile.len()),
                    columns: &columns,
                    first: start + tile.start,
                };
                self.push_tile(from, band, (tile.start - rows.start, first), &transposer, &mut buffer)?;
            }
        }
        transposer.finish(&mut |rows| sink.dense(rows.values))
    }
}
