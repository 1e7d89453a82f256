//! Reads a CSR (compressed sparse row) matrix whose arrays the caller holds in memory.

use std::ops::Range;
use std::path::Path;

use crate::error::{Error, Result};
use crate::input::reader::{Header, Order, Sink, Values};
use crate::runtime::Context;
use crate::store::steps;

/// The most rows, and the most entries, that are sent to the sink at once. A single row with more entries is
/// still sent whole.
const BATCH: usize = 1 << 17;

#[derive(Clone)]
pub struct Csr<'a> {
    pub shape: (usize, usize),
    pub offsets: Values<'a>,
    pub indices: Values<'a>,
    pub values: Values<'a>,
}

impl Csr<'_> {
    pub fn read(&self, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let rows = self.shape.0;
        let entries = self.values.count();
        let header =
            Header::of_shape(self.shape, Some(self.values.dtype), Order::Rows).with_entries(entries as u64);
        sink.begin(Path::new("the sparse matrix"), header)?;
        let progress = |done: usize| context.advance("reading", done as u64 * 8, entries as u64 * 8);
        self.send(sink.wanted_lines().unwrap_or(0..rows), sink, &progress)
    }

    /// Sends the `wanted` rows to the sink. After each batch, `progress` is called with the position in
    /// `values` at which that batch ends.
    pub fn send(
        &self,
        wanted: Range<usize>,
        sink: &mut dyn Sink,
        progress: &dyn Fn(usize) -> Result<()>,
    ) -> Result<()> {
        let rows = self.shape.0;
        let entries = self.values.count();
        if self.offsets.count().checked_sub(1) != Some(rows) || self.indices.count() != entries {
            return Err(malformed(&format!(
                "it has {rows} rows, {} offsets, {} indices and {entries} values",
                self.offsets.count(),
                self.indices.count()
            )));
        }
        for rows in steps(wanted, BATCH) {
            let offsets = whole_numbers(self.offsets, rows.start..rows.end + 1)?;
            if !offsets.is_sorted() || offsets[rows.len()] > entries as u64 {
                return Err(malformed("its offsets do not rise, or pass the number of values"));
            }
            let mut rest = &offsets[..];
            while let [start, ends @ ..] = rest
                && !ends.is_empty()
            {
                let count = ends.partition_point(|end| end - start <= BATCH as u64).max(1);
                let run = *start as usize..rest[count] as usize;
                let offsets: Vec<u64> = rest[..=count].iter().map(|offset| offset - start).collect();
                let indices = whole_numbers(self.indices, run.clone())?;
                sink.compressed(&offsets, &indices, self.values.slice(run.clone()))?;
                progress(run.end)?;
                rest = &rest[count..];
            }
        }
        Ok(())
    }

    /// A CRC-32 of the matrix's offsets, indices and values.
    pub fn checksum(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        [self.offsets, self.indices, self.values].iter().for_each(|array| hasher.update(array.bytes));
        hasher.finalize()
    }
}

fn whole_numbers(array: Values<'_>, range: Range<usize>) -> Result<Vec<u64>> {
    array.slice(range).indices().map_err(|_| malformed("its offsets and indices must be integers from 0 up"))
}

fn malformed(why: &str) -> Error {
    Error::data(format!(
        "the sparse matrix is malformed: {why}.\n\
         It needs an offset for each row and one more, and an index for each value."
    ))
}
