//! Keeps the early lines of long traces in scratch, so that a job with many long runs stays within its budget.

use std::ops::Range;

use super::stopping::{History, LINES_NEEDED};
use crate::error::Result;
use crate::runtime::{Context, Step};
use crate::store::Tall;

/// The bytes of trace that all the runs together may hold in memory, unless there are very many runs.
const IN_MEMORY: usize = 1 << 20;
/// A run's archived trace is stored in extents, which are contiguous parts of the file. The first extent holds this
/// many trace lines, and each later one holds twice as many as the one before.
const FIRST_EXTENT: usize = 64;
/// One line of a trace as it is stored: its passes, its seconds, its objective and its relative error.
type Stored = [f64; 4];
pub const LINE_BYTES: usize = size_of::<Stored>();

/// The bytes of the few trace lines that each of `runs` runs may always keep in memory, with the copy that a checkpoint
/// makes.
pub fn bytes(runs: usize) -> usize {
    3 * runs * 2 * LINES_NEEDED * size_of::<Step>()
}

pub struct Archive {
    file: Option<Tall>,
    /// The number of trace lines that have been allotted space in the file. The space for any more begins here.
    end: usize,
    /// For each run, where each contiguous part (extent) of its trace begins in the file, counted in trace lines.
    extents: Vec<Vec<usize>>,
}

/// The number of a run's trace lines that have been moved from memory to the archive.
pub fn archived(history: &History) -> usize {
    history.lines() - history.recent.len()
}

/// Splits a range of a run's trace lines among the extents, which are the contiguous parts of the file that hold them.
/// Yields each extent's number, and the range of lines within that extent.
fn pieces(lines: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let start_of = |extent: usize| FIRST_EXTENT * ((1 << extent) - 1);
    let reached = (0..).take_while(move |&extent| start_of(extent) < lines.end);
    let clipped = reached.map(move |extent| {
        let start = start_of(extent);
        (extent, lines.start.max(start) - start..lines.end.min(start_of(extent + 1)) - start)
    });
    clipped.filter(|(_, within)| !within.is_empty())
}

impl Archive {
    pub fn new(runs: usize) -> Self {
        Self { file: None, end: 0, extents: vec![Vec::new(); runs] }
    }

    /// Makes room for the trace of one more run.
    pub fn add_run(&mut self) {
        self.extents.push(Vec::new());
    }

    /// Moves the early lines of `history` to the archive, once the run holds as many lines in memory as it is allowed.
    pub fn relieve(&mut self, run: usize, history: &mut History, context: &Context) -> Result<()> {
        let most = (IN_MEMORY / size_of::<Step>() / self.extents.len()).max(2 * LINES_NEEDED);
        if history.recent.len() < most {
            return Ok(());
        }
        let first = archived(history);
        let early = history.recent.drain(..history.recent.len() - most / 2);
        let lines: Vec<Stored> =
            early.map(|step| [step.passes, step.seconds, step.objective, step.relative_error]).collect();
        history.recent.shrink_to(most);
        self.write(run, first, bytemuck::cast_slice(&lines), context)
    }

    /// Stores the bytes of some lines of a run's trace. `first` is the number of the first of those lines.
    pub fn write(&mut self, run: usize, first: usize, mut bytes: &[u8], context: &Context) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(Tall::new(0, false, context)?),
        };
        for (extent, within) in pieces(first..first + bytes.len() / LINE_BYTES) {
            if self.extents[run].len() == extent {
                self.extents[run].push(self.end);
                self.end += FIRST_EXTENT << extent;
            }
            let piece = bytes.split_off(..within.len() * LINE_BYTES).unwrap_or_default();
            file.write((self.extents[run][extent] + within.start) * LINE_BYTES, piece)?;
        }
        Ok(())
    }

    /// Hands the bytes of a run's archived lines to `take`, in order and in whole lines.
    pub fn copy(
        &self,
        run: usize,
        history: &History,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        pieces(0..archived(history)).try_for_each(|(extent, within)| {
            let start = self.extents[run][extent];
            file.copy((start + within.start) * LINE_BYTES..(start + within.end) * LINE_BYTES, &mut take)
        })
    }

    /// A run's whole trace.
    pub fn trace(&self, run: usize, history: &History) -> Result<Vec<Step>> {
        let mut trace = Vec::with_capacity(history.lines());
        self.copy(run, history, |bytes| {
            for line in bytes.chunks_exact(LINE_BYTES) {
                let [passes, seconds, objective, relative_error]: Stored = bytemuck::pod_read_unaligned(line);
                trace.push(Step { iteration: trace.len(), passes, seconds, objective, relative_error });
            }
            Ok(())
        })?;
        trace.extend(&history.recent);
        Ok(trace)
    }
}
