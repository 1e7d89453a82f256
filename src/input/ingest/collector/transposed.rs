//! Stores an input that has very many features transposed while it is being read, so that the collector need not
//! assemble whole samples in memory.

use super::Collector;
use crate::error::Result;
use crate::input::ingest::assemble::Pending;
use crate::input::ingest::position::{Position, current};
use crate::input::reader::limits::may_transpose;
use crate::input::reader::sink::BLOCK;
use crate::input::reader::{Order, Values};
use crate::store::{Lines, steps};

impl Collector<'_> {
    /// Whether the matrix may be transposed while it is read. The job must allow it, and the input must have one part,
    /// since only then is the whole shape known.
    pub(super) fn may_transpose(&self) -> bool {
        !self.several_parts && may_transpose(&self.settings.input, self.context)
    }

    /// Switches to transposed storage midway, when a file that is stored feature by feature proves to have
    /// very many features. The features read so far were waiting in the transposer. They are taken out and
    /// written as rows.
    pub(super) fn transpose_late(&mut self, samples: usize) -> Result<()> {
        self.samples_out.is_transposed = true;
        self.samples_out.expected = (0, None);
        let Pending::Dense(transposer, _) = std::mem::take(&mut self.pending) else { return Ok(()) };
        let mut sample = 0;
        let mut features = 0;
        transposer.finish(&mut |lines| {
            sample += lines.count;
            features = lines.start(1);
            self.hold_block((sample - lines.count, 0), lines)
        })?;
        self.stored = features;
        self.pending.flush(features, samples, &mut self.samples_out)
    }

    /// Cuts whole dense samples into blocks of at most [`BLOCK`] values, and passes each block to
    /// `take_block`.
    pub(super) fn take_long_lines(&mut self, values: Values<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        let first = part.lines;
        let length = part.line_length();
        for (line, whole) in (first..).zip(steps(0..values.count(), length)) {
            let values = values.slice(whole);
            steps(0..values.count(), BLOCK)
                .try_for_each(|run| self.take_block((line, run.start), Lines::dense(1, values.slice(run))))?;
        }
        Ok(())
    }

    pub(super) fn take_block(&mut self, corner: (usize, usize), runs: Lines<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        let mut mended = Vec::new();
        part.take_block(runs.values.count())?;
        match self.screen.pass(runs.values, &mut mended) {
            Ok(values) => self.hold_block(corner, Lines { values, ..runs }),
            Err(flaw) => {
                let (line, place) = runs.locate(flaw.entry);
                let position = part.along(((corner.0 + line) as u64, (corner.1 + place) as u64));
                Err(self.refuse(&flaw, position))
            }
        }
    }

    /// Puts a rectangular block of checked values in the transposer. Each line of `runs` holds consecutive
    /// features of one sample. The block's first value is that of `sample` and `feature`.
    pub(super) fn hold_block(&mut self, (sample, feature): (usize, usize), runs: Lines<'_>) -> Result<()> {
        let (transposer, buffer) = self.pending.transposer(self.context)?;
        let columns: Vec<_> = (0..runs.count).map(|line| runs.slice(line..line + 1).values).collect();
        transposer.push(feature, sample, &columns, buffer)
    }

    pub(super) fn end_transposed(&mut self, part: &Position) -> Result<()> {
        let (samples, features) = part.shape();
        if part.header.order != Order::Any
            && part.lines < if part.lines_are_samples() { samples } else { features }
        {
            return Err(part.damaged("it holds fewer values than its shape declares"));
        }
        self.shape = (samples, features);
        self.naming.end_features(&part.path)?;
        self.pending.flush(features - self.stored, samples, &mut self.samples_out)
    }
}
