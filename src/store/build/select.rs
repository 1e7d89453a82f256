//! Copies some of a matrix's samples.

use std::ops::Range;

use super::writer::Appender;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::matrix::{BlockBuffer, Matrix};
use crate::store::scan::{Stats, scan};
use crate::store::values::{Lines, Values};

/// The most values that are read at once.
const RUN: usize = 1 << 17;

impl Matrix<'_> {
    /// Itself if it is dense or packed, and else a packed copy in scratch.
    pub fn compacted(&self, context: &Context) -> Result<Self> {
        if self.sparse.is_none() || self.is_packed() {
            Ok(self.clone())
        } else {
            Ok(self.select(|_| true, 0, context)?.0)
        }
    }

    /// The samples that `keep` accepts, in this matrix's type and form. Only they are read. The
    /// copy is in RAM if it takes at most `ram_limit` bytes, else in scratch.
    pub fn select(
        &self,
        keep: impl Fn(usize) -> bool,
        ram_limit: usize,
        context: &Context,
    ) -> Result<(Matrix<'static>, Stats)> {
        let mut copy = Appender::like(self, ram_limit, context);
        let mut buffer = BlockBuffer::default();
        let mut next = 0;
        while let Some(mut first) = (next..self.rows).find(|&sample| keep(sample)) {
            next = (first + 1..self.rows).find(|&sample| !keep(sample)).unwrap_or(self.rows);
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

    /// Shows all the samples, a few at a time, with the number of the first.
    pub fn for_each_run(
        &self,
        context: &Context,
        see: &mut dyn FnMut(usize, Lines<'_>) -> Result<()>,
    ) -> Result<()> {
        let (mut buffer, mut next) = (BlockBuffer::default(), 0);
        while next < self.rows {
            context.check_cancelled()?;
            let run = self.run_from(next, self.rows, RUN / 2)?;
            next = run.end;
            see(run.start, self.lines(run, &mut buffer)?)?;
        }
        self.check()
    }

    /// Samples from `first` towards `end` with at most `entries` values, unless the first has more.
    pub fn run_from(&self, first: usize, end: usize, entries: usize) -> Result<Range<usize>> {
        let typical = (self.entries() / self.rows.max(1)).max(1);
        let mut count = (entries / typical).clamp(1, end - first);
        while count > 1 && self.offset(first + count)?.saturating_sub(self.offset(first)?) > entries {
            count /= 2;
        }
        Ok(first..first + count)
    }

    pub fn lines<'b>(&'b self, samples: Range<usize>, buffer: &'b mut BlockBuffer) -> Result<Lines<'b>> {
        let block = self.block(samples.clone(), buffer)?;
        let values = Values { dtype: self.dtype, bytes: block.values };
        Ok(Lines { count: samples.len(), values, index: block.sparse })
    }
}
