//! One read of V, shared by any number of [`Visitor`]s. Threads take the units of a view and visit them a tile at a
//! time. The units' sums are added in order, and then over the processes. A pass does not know what its sums mean.

pub mod slots;
pub mod view;

pub use slots::{Slots, batches};
pub use view::View;

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam::channel::{self, Receiver};
use crossbeam::utils::Backoff;
use rayon::prelude::*;

use self::view::TileBuffer;
use super::Engine;
use crate::error::Result;
use crate::kernel::{Aligned, Lookahead, Real, Tile};
use crate::runtime::{Event, locked};
use crate::solver::Buffers;

/// The totals are locked in stripes of this many sums, so that several threads can add theirs at once.
const STRIPE: usize = 1 << 13;
/// The number of bytes that the disk is asked to read ahead of the threads.
const READ_AHEAD: usize = 96 << 20;

/// Work on each tile of V that ends in sums over all the rows.
pub trait Visitor<T: Real>: Sync {
    /// How many sums the visitor keeps in the working precision, and how many in f64.
    fn sum_counts(&self) -> (usize, usize);

    /// The width of the factors that the visitor multiplies a tile by. It sets the pace of prefetching.
    fn width(&self) -> usize;

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()>;
}

/// Which of this process's rows a tile holds, and one visitor's sums over the unit in hand.
pub struct Visit<'a, T> {
    pub rows: Range<usize>,
    pub blocks: &'a mut [T],
    pub lines: &'a mut [f64],
    pub ahead: &'a mut Lookahead,
}

/// One visitor's sums over all the rows.
pub struct Summed<'a> {
    pub blocks: &'a mut [f64],
    pub lines: &'a [f64],
}

#[derive(Default)]
struct Worker<T> {
    tile: TileBuffer<T>,
    buffers: Buffers<T>,
    sums: UnitSums<T>,
    /// The sums of a finished unit whose turn to be added has not come.
    held: UnitSums<T>,
}

/// The sums over one unit. Adding them to the totals sets them back to zero.
#[derive(Default)]
struct UnitSums<T> {
    blocks: Aligned<T>,
    lines: Aligned<f64>,
}

/// The buffers of a pass, kept for the next one.
#[derive(Default)]
pub struct PassBuffers<T> {
    workers: Vec<Worker<T>>,
    totals: Aligned<f64>,
}

struct Stripe<'a> {
    /// The unit whose sums are added next.
    turn: AtomicUsize,
    totals: Mutex<&'a mut [f64]>,
}

struct Pass<'a, T: Real> {
    engine: &'a Engine<'a>,
    view: &'a View<'a>,
    visitors: &'a [&'a dyn Visitor<T>],
    /// The sum counts of all the visitors together.
    counts: (usize, usize),
    stripes: Vec<Stripe<'a>>,
    /// V is mapped for this pass alone, a window at a time.
    windowed: bool,
    abandoned: AtomicBool,
}

/// A guard that tells the other threads to stop waiting if its own thread fails or panics.
struct Abandon<'a>(&'a AtomicBool);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Engine<'_> {
    pub fn pass<'w, T: Real>(
        &self,
        view: &View<'_>,
        visitors: &[&dyn Visitor<T>],
        pass_buffers: &'w mut PassBuffers<T>,
    ) -> Result<Vec<Summed<'w>>> {
        let counts = visitors
            .iter()
            .map(|visitor| visitor.sum_counts())
            .fold((0, 0), |all, one| (all.0 + one.0, all.1 + one.1));
        let units = view.units.len() - 1;
        pass_buffers.workers.resize_with(self.plan.workers.min(units), Worker::default);
        let totals = pass_buffers.totals.resized(counts.0 + counts.1);
        let (blocks, lines) = totals.split_at_mut(counts.0);
        let stripes = blocks.chunks_mut(STRIPE).chain([lines]);
        let stripes =
            stripes.map(|totals| Stripe { turn: AtomicUsize::new(0), totals: Mutex::new(totals) }).collect();
        let windowed =
            self.plan.windowed && view.matrix.sparse.is_none() && view.matrix.values.is_quicker_mapped();
        let map = |mapped: bool| windowed.then(|| view.matrix.values.set_mapped(mapped));
        map(true);
        let pass = Pass {
            engine: self,
            view,
            visitors,
            counts,
            stripes,
            windowed,
            abandoned: AtomicBool::new(false),
        };
        let done = std::thread::scope(|scope| {
            let queue = pass.queue(scope);
            pass_buffers
                .workers
                .par_iter_mut()
                .with_max_len(1)
                .try_for_each(|worker| pass.work(worker, &queue))
        });
        drop(pass);
        map(false);
        if done.is_err() {
            pass_buffers.workers.clear();
        }
        done?;
        self.context.cluster.sum(totals)?;
        self.count_passes(view.share);
        locked(&self.spent).reads += view.share.floor();

        let (mut blocks, mut lines) = totals.split_at_mut(counts.0);
        let summed = visitors.iter().map(|visitor| {
            let counts = visitor.sum_counts();
            Summed {
                blocks: blocks.split_off_mut(..counts.0).unwrap_or_default(),
                lines: lines.split_off_mut(..counts.1).unwrap_or_default(),
            }
        });
        Ok(summed.collect())
    }
}

impl<'a, T: Real> Pass<'a, T> {
    /// A queue of the units, in order. Where V must come from disk, a thread asks for each unit before its turn.
    fn queue<'scope>(&'scope self, scope: &'scope std::thread::Scope<'scope, '_>) -> Receiver<usize> {
        let View { matrix, units, .. } = self.view;
        let count = units.len() - 1;
        let on_disk = matrix.on_disk();
        let reads_ahead = on_disk > READ_AHEAD && !self.engine.plan.mapped;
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
            // The receiver is alive and the channel holds every unit.
            let _ = feed();
        }
        receiver
    }

    fn work(&self, worker: &mut Worker<T>, queue: &Receiver<usize>) -> Result<()> {
        let guard = Abandon(&self.abandoned);
        let View { matrix, units, .. } = self.view;
        let Engine { context, plan, .. } = self.engine;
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
                let rows = self.view.tile_from(first, end)?;
                if self.windowed {
                    matrix.values.slide(
                        &mut window,
                        first * row_bytes..rows.end * row_bytes,
                        end * row_bytes,
                    );
                }
                first = rows.end;
                self.visit(worker, rows)?;
                if let Some(due) = held.take_if(|held| self.is_due(*held)) {
                    self.add(&mut worker.held, due);
                }
            }
            if self.windowed {
                matrix.values.slide(&mut window, 0..0, 0);
            }
            matrix.check()?;
            if let Some(earlier) = held.take() {
                self.add(&mut worker.held, earlier);
            }
            if plan.has_spare_sums && !self.is_due(unit) {
                std::mem::swap(&mut worker.sums, &mut worker.held);
                held = Some(unit);
            } else {
                self.add(&mut worker.sums, unit);
            }
        }
        if let Some(last) = held {
            self.add(&mut worker.held, last);
        }
        std::mem::forget(guard);
        Ok(())
    }

    fn is_due(&self, unit: usize) -> bool {
        self.stripes[0].turn.load(Acquire) == unit
    }

    fn visit(&self, worker: &mut Worker<T>, rows: Range<usize>) -> Result<()> {
        let kernel = self.engine.kernel;
        let (tile, stored) = self.view.tile(kernel, rows.clone(), &mut worker.tile)?;
        let in_place = self.engine.plan.mapped || self.windowed || self.view.matrix.values.on_disk() == 0;
        let mut blocks = worker.sums.blocks.resized(self.counts.0);
        let mut lines = worker.sums.lines.resized(self.counts.1);
        for (index, visitor) in self.visitors.iter().enumerate() {
            let ahead = &mut match in_place && index + 1 == self.visitors.len() {
                true => kernel.lookahead::<T>(stored, tile.values().len(), visitor.width()),
                false => Lookahead::idle(stored),
            };
            let counts = visitor.sum_counts();
            let blocks = blocks.split_off_mut(..counts.0).unwrap_or_default();
            let lines = lines.split_off_mut(..counts.1).unwrap_or_default();
            visitor.visit(tile, Visit { rows: rows.clone(), blocks, lines, ahead }, &mut worker.buffers)?;
        }
        Ok(())
    }

    /// Adds a unit's sums to the totals. It waits at each stripe until the unit before it has added its own.
    fn add(&self, sums: &mut UnitSums<T>, unit: usize) {
        let mut blocks = sums.blocks.resized(self.counts.0).chunks_mut(STRIPE);
        for stripe in &self.stripes {
            let backoff = Backoff::new();
            while stripe.turn.load(Acquire) != unit {
                if self.abandoned.load(Relaxed) {
                    return;
                }
                backoff.snooze();
            }
            let kernel = self.engine.kernel;
            let mut totals = locked(&stripe.totals);
            match blocks.next() {
                Some(part) => kernel.drain(&mut totals, part, unit == 0),
                None => kernel.drain(&mut totals, sums.lines.resized(self.counts.1), unit == 0),
            }
            drop(totals);
            stripe.turn.store(unit + 1, Release);
        }
        if self.view.share > 0.0 {
            let total = self.view.matrix.bytes() as u64;
            let done = total / (self.view.units.len() as u64 - 1) * (unit as u64 + 1);
            self.engine.context.observer.notify(Event::Pass { done, total });
        }
    }
}
