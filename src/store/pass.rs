//! The parallel loop over a matrix's rows, which the engine and preparation share.
//!
//! The caller cuts the rows into units. Each thread takes the next unit, visits it a run of rows at a time, and then
//! waits until the sums of all earlier units have been added to the totals before it adds its own. So the totals depend
//! on the units alone, and not on the number of threads.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam::channel::{self, Receiver};
use crossbeam::utils::{Backoff, CachePadded};
use rayon::prelude::*;

use super::matrix::Matrix;
use crate::error::Result;
use crate::runtime::Context;

/// The number of bytes that the disk is asked to read ahead of the threads.
const READ_AHEAD: usize = 96 << 20;

/// What a [`RowLoop`] does with the rows.
///
/// These methods must not start parallel work of their own. A thread that waits for such work may be handed a later
/// unit of this loop, and would then wait for itself.
pub trait RowWork: Sync {
    /// The buffers that one thread reuses from one call of [`Self::visit`] to the next.
    type Buffers: Send;
    /// What a thread accumulates over the rows of one unit, before it is added to the totals.
    type Sums: Send;

    /// The number of parts, called stripes, that the totals are cut into. Threads can add to different stripes at once.
    fn stripes(&self) -> usize;

    /// The range of rows to pass to the next call of [`Self::visit`]. It begins at `first` and must not go beyond
    /// `end`, where the unit ends.
    fn run_from(&self, first: usize, end: usize) -> Result<Range<usize>>;

    /// Adds the contribution of `rows`, which lie in this `unit`, to the unit's `sums`.
    fn visit(
        &self,
        unit: usize,
        rows: Range<usize>,
        buffers: &mut Self::Buffers,
        sums: &mut Self::Sums,
    ) -> Result<()>;

    /// Moves part number `stripe` of a unit's sums into the totals. For each part, the units come in order.
    fn add(&self, sums: &mut Self::Sums, unit: usize, stripe: usize) -> Result<()>;

    /// The loop calls this once all of a unit's sums have been added to the totals, so that progress can be reported.
    fn report(&self, _unit: usize) {}
}

/// The memory of one thread of a [`RowLoop`].
#[derive(Default)]
pub struct Worker<Buffers, Sums> {
    buffers: Buffers,
    sums: Sums,
    /// The sums of a finished unit, which wait here until all earlier units have been added to the totals.
    held: Sums,
}

/// Which rows a loop visits, and how it reads them.
pub struct RowLoop<'a> {
    pub matrix: &'a Matrix<'a>,
    /// The rows at which the units begin, and then the row at which the last unit ends.
    pub units: &'a [usize],
    /// Whether an extra thread may ask the system to read each unit before a worker needs it. That is done only if the
    /// matrix is large and on disk.
    pub may_read_ahead: bool,
    /// Whether the values of a dense matrix are memory-mapped for the duration of this loop. Each thread then keeps
    /// only a small window of them resident.
    pub windowed: bool,
    /// Whether a thread may set aside one finished unit's sums and begin the next unit. Otherwise it waits until all
    /// earlier units have been added to the totals.
    pub has_spare_sums: bool,
    pub context: &'a Context<'a>,
}

/// The state that the threads of a running loop share.
struct Running<'a, W> {
    rows: &'a RowLoop<'a>,
    work: &'a W,
    /// For each stripe (a part of the totals), the unit whose sums are added to it next.
    turns: Vec<CachePadded<AtomicUsize>>,
    abandoned: AtomicBool,
}

/// A guard that tells the other threads to stop waiting if its own thread fails or panics.
struct Abandon<'a>(&'a AtomicBool);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl RowLoop<'_> {
    /// Does `work` on every unit, with one thread for each of the `workers`.
    pub fn run<W: RowWork>(&self, work: &W, workers: &mut [Worker<W::Buffers, W::Sums>]) -> Result<()> {
        let running = Running {
            rows: self,
            work,
            turns: (0..work.stripes()).map(|_| CachePadded::default()).collect(),
            abandoned: AtomicBool::new(false),
        };
        if self.windowed {
            self.matrix.values.set_mapped(true);
        }
        let done = std::thread::scope(|scope| {
            let queue = self.queue(scope);
            workers.par_iter_mut().with_max_len(1).try_for_each(|worker| running.work(worker, &queue))
        });
        if self.windowed {
            self.matrix.values.set_mapped(false);
        }
        done
    }

    /// A queue of the units' numbers, in order. If reading ahead is allowed and the matrix is large and on disk, an
    /// extra thread fills the queue, and asks the system to read each unit before it queues that unit.
    fn queue<'scope>(&'scope self, scope: &'scope std::thread::Scope<'scope, '_>) -> Receiver<usize> {
        let Self { matrix, units, .. } = *self;
        let count = units.len() - 1;
        let on_disk = matrix.on_disk();
        let reads_ahead = self.may_read_ahead && on_disk > READ_AHEAD;
        let (sender, receiver) =
            channel::bounded(if reads_ahead { READ_AHEAD.div_ceil(on_disk.div_ceil(count)) } else { count });
        let feed = move || {
            (0..count).try_for_each(|unit| {
                if reads_ahead {
                    matrix.read_ahead(units[unit]..units[unit + 1], READ_AHEAD);
                }
                sender.send(unit)
            })
        };
        if reads_ahead {
            scope.spawn(feed);
        } else {
            // Sending cannot fail or block, since the receiver is alive and the channel has room for every unit.
            let _ = feed();
        }
        receiver
    }
}

impl<W: RowWork> Running<'_, W> {
    fn work(&self, worker: &mut Worker<W::Buffers, W::Sums>, queue: &Receiver<usize>) -> Result<()> {
        let guard = Abandon(&self.abandoned);
        let RowLoop { matrix, units, windowed, has_spare_sums, context, .. } = *self.rows;
        let row_bytes = matrix.columns * matrix.dtype.size();
        let mut window = 0..0;
        // The number of the unit whose sums are in `worker.held`.
        let mut held = None;
        for unit in queue {
            let mut first = units[unit];
            let end = units[unit + 1];
            while first < end {
                if self.abandoned.load(Relaxed) {
                    return Ok(());
                }
                context.check_cancelled()?;
                let rows = self.work.run_from(first, end)?;
                if windowed {
                    matrix.values.slide(
                        &mut window,
                        first * row_bytes..rows.end * row_bytes,
                        end * row_bytes,
                    );
                }
                first = rows.end;
                self.work.visit(unit, rows, &mut worker.buffers, &mut worker.sums)?;
                if let Some(due) = held.take_if(|held| self.is_due(*held)) {
                    self.add(&mut worker.held, due)?;
                }
            }
            if windowed {
                matrix.values.slide(&mut window, 0..0, 0);
            }
            matrix.check()?;
            if let Some(earlier) = held.take() {
                self.add(&mut worker.held, earlier)?;
            }
            if has_spare_sums && !self.is_due(unit) {
                std::mem::swap(&mut worker.sums, &mut worker.held);
                held = Some(unit);
            } else {
                self.add(&mut worker.sums, unit)?;
            }
        }
        if let Some(last) = held {
            self.add(&mut worker.held, last)?;
        }
        std::mem::forget(guard);
        Ok(())
    }

    fn is_due(&self, unit: usize) -> bool {
        self.turns.first().is_none_or(|turn| turn.load(Acquire) == unit)
    }

    /// Adds a unit's sums to the totals. At each stripe, the thread waits until the previous unit has been added.
    fn add(&self, sums: &mut W::Sums, unit: usize) -> Result<()> {
        for (stripe, turn) in self.turns.iter().enumerate() {
            let backoff = Backoff::new();
            while turn.load(Acquire) != unit {
                if self.abandoned.load(Relaxed) {
                    return Ok(());
                }
                backoff.snooze();
            }
            self.work.add(sums, unit, stripe)?;
            turn.store(unit + 1, Release);
        }
        self.work.report(unit);
        Ok(())
    }
}
