//! Reads and copies ranges of a matrix's rows.

use std::ops::Range;

use super::writer::Appender;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::matrix::{BlockBuffer, Matrix};
use crate::store::scan::{Stats, scan};
use crate::store::values::{Lines, Values};

/// The most values that [`Matrix::select`] reads at once, unless a single row has more.
const RUN: usize = 1 << 17;

impl Matrix<'_> {
    /// This matrix if it is dense, packed or tiled, and otherwise a packed copy of it in scratch.
    pub fn compacted(&self, context: &Context) -> Result<Self> {
        if self.sparse.is_none() || self.is_compact() {
            Ok(self.clone())
        } else {
            Ok(self.select(|_| true, 0, context)?.0)
        }
    }

    /// Copies the rows that `keep` accepts into a matrix of the same element type, and returns it with its statistics.
    /// The copy is sparse if this matrix is, but is never tiled. It is in RAM if it takes at most `ram_limit` bytes,
    /// and otherwise in scratch.
    pub fn select(
        &self,
        keep: impl Fn(usize) -> bool,
        ram_limit: usize,
        context: &Context,
    ) -> Result<(Matrix<'static>, Stats)> {
        let mut copy = Appender::like(self, ram_limit, context);
        let mut buffer = BlockBuffer::default();
        let mut next = 0;
        while let Some(mut first) = (next..self.rows).find(|&row| keep(row)) {
            next = (first + 1..self.rows).find(|&row| !keep(row)).unwrap_or(self.rows);
            while first < next {
                context.check_cancelled()?;
                let run = self.run_from(first, next, RUN)?;
                first = run.end;
                copy.append(self.lines(run, &mut buffer)?)?;
            }
        }
        self.check()?;
        let (copy, _) = copy.finish()?;
        let stats = scan(&copy, None, context)?.stats;
        Ok((Matrix { is_transposed: self.is_transposed, ..copy }, stats))
    }

    /// Reads all the rows in order, a few at a time. Each call of `see` gets the index of a group's first row, and its
    /// rows.
    pub fn for_each_run(
        &self,
        context: &Context,
        see: &mut dyn FnMut(usize, Lines<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = BlockBuffer::default();
        let mut next = 0;
        while next < self.rows {
            context.check_cancelled()?;
            let run = self.run_from(next, self.rows, RUN / 2)?;
            next = run.end;
            see(run.start, self.lines(run, &mut buffer)?)?;
        }
        self.check()
    }

    /// A range of rows that starts at `first`, ends by `end`, and holds at most `entries` values. It has at least one
    /// row, however long that row is. In a tiled matrix the range stays within one tile.
    pub fn run_from(&self, first: usize, end: usize, entries: usize) -> Result<Range<usize>> {
        // The rows of one stored tile can be read without a further copy.
        let end = if self.is_tiled() { end.min(self.tile_around(first)?.end) } else { end };
        self.rows_holding(first, end, entries)
    }

    /// Like [`Self::run_from`], but the range may cross tiles. So it does not depend on whether the matrix is tiled.
    pub fn rows_holding(&self, first: usize, end: usize, entries: usize) -> Result<Range<usize>> {
        let typical = (self.entries() / self.rows.max(1)).max(1);
        let mut count = (entries / typical).clamp(1, end - first);
        while count > 1 && self.offset(first + count)?.saturating_sub(self.offset(first)?) > entries {
            count /= 2;
        }
        Ok(first..first + count)
    }

    pub fn lines<'b>(&'b self, rows: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<Lines<'b>> {
        let block = self.block(rows.clone(), buffer)?;
        let values = Values { dtype: self.dtype, bytes: block.values };
        Ok(Lines { count: rows.len(), values, index: block.sparse })
    }
}
