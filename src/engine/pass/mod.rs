//! One pass over V or a subsample, shared by any number of [`Visitor`]s. The rows are cut into units. A thread takes a
//! unit, and visits it a tile at a time. The units' sums are added in order, and then over the processes. A pass does
//! not know what its sums mean.

pub mod slots;
pub mod view;

pub use slots::{Slots, batches};
pub use view::{Order, View};

use std::ops::Range;
use std::sync::Mutex;

use self::view::TileBuffer;
use super::Engine;
use crate::error::Result;
use crate::kernel::{Aligned, Lookahead, Real, Tile};
use crate::runtime::{Event, locked};
use crate::solver::Buffers;
use crate::store::pass::{RowLoop, RowWork, Worker};

/// A pass's totals are locked in stripes of this many sums, so that several threads can add to them at once.
const STRIPE: usize = 1 << 13;

/// Work on each tile of V that ends in sums over all the rows.
pub trait Visitor<T: Real>: Sync {
    /// The lengths of the visitor's `blocks` (sums in the working precision) and of its `lines` (sums in f64).
    fn sum_counts(&self) -> (usize, usize);

    /// The width of the factors that the visitor multiplies a tile by. It sets the pace of prefetching.
    fn width(&self) -> usize;

    /// The order in which the visitor needs a sparse tile's entries.
    fn order(&self) -> Order {
        Order::ByRow
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()>;
}

/// What a visitor gets with a tile: the tile's range among this process's rows, and the visitor's sums for the current
/// unit.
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
struct ThreadBuffers<T> {
    tile: TileBuffer<T>,
    visitors: Buffers<T>,
}

/// All the visitors' sums over one unit of rows. Adding them to the pass's totals sets them back to zero.
#[derive(Default)]
struct UnitSums<T> {
    blocks: Aligned<T>,
    lines: Aligned<f64>,
}

/// The buffers of a pass, kept for the next one.
#[derive(Default)]
pub struct PassBuffers<T> {
    workers: Vec<Worker<ThreadBuffers<T>, UnitSums<T>>>,
    totals: Aligned<f64>,
}

struct Pass<'a, T: Real> {
    engine: &'a Engine<'a>,
    view: &'a View<'a>,
    visitors: &'a [&'a dyn Visitor<T>],
    /// The total length of all the visitors' `blocks`, and the total length of their `lines`.
    counts: (usize, usize),
    /// The visitors' sums over all the units, in parts that each have a lock. The `blocks` are cut into stripes of
    /// [`STRIPE`] sums. The last part holds all the `lines`.
    stripes: Vec<Mutex<&'a mut [f64]>>,
    /// V is mapped for this pass alone, a window at a time.
    windowed: bool,
    order: Order,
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
        let stripes = blocks.chunks_mut(STRIPE).chain([lines]).map(Mutex::new).collect();
        let windowed =
            self.plan.windowed && view.matrix.sparse.is_none() && view.matrix.values.is_quicker_mapped();
        let order = if visitors.iter().all(|visitor| visitor.order() == Order::Any) {
            Order::Any
        } else {
            Order::ByRow
        };
        let pass = Pass { engine: self, view, visitors, counts, stripes, windowed, order };
        let rows = RowLoop {
            matrix: &view.matrix,
            units: &view.units,
            may_read_ahead: !self.plan.mapped,
            windowed,
            has_spare_sums: self.plan.has_spare_sums,
            context: self.context,
        };
        let done = rows.run(&pass, &mut pass_buffers.workers);
        drop(pass);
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

impl<T: Real> RowWork for Pass<'_, T> {
    type Buffers = ThreadBuffers<T>;
    type Sums = UnitSums<T>;

    fn stripes(&self) -> usize {
        self.stripes.len()
    }

    fn run_from(&self, first: usize, end: usize) -> Result<Range<usize>> {
        self.view.tile_from(first, end, self.order)
    }

    fn visit(
        &self,
        _unit: usize,
        rows: Range<usize>,
        buffers: &mut ThreadBuffers<T>,
        sums: &mut UnitSums<T>,
    ) -> Result<()> {
        let kernel = self.engine.kernel;
        let (tile, stored) = self.view.tile(kernel, rows.clone(), self.order, &mut buffers.tile)?;
        let in_place = self.engine.plan.mapped || self.windowed || self.view.matrix.values.on_disk() == 0;
        let mut blocks = sums.blocks.resized(self.counts.0);
        let mut lines = sums.lines.resized(self.counts.1);
        for (index, visitor) in self.visitors.iter().enumerate() {
            let ahead = &mut match in_place && index + 1 == self.visitors.len() {
                true => kernel.lookahead::<T>(stored, tile.values().len(), visitor.width()),
                false => Lookahead::idle(stored),
            };
            let counts = visitor.sum_counts();
            let blocks = blocks.split_off_mut(..counts.0).unwrap_or_default();
            let lines = lines.split_off_mut(..counts.1).unwrap_or_default();
            visitor.visit(tile, Visit { rows: rows.clone(), blocks, lines, ahead }, &mut buffers.visitors)?;
        }
        Ok(())
    }

    fn add(&self, sums: &mut UnitSums<T>, unit: usize, stripe: usize) -> Result<()> {
        let kernel = self.engine.kernel;
        let mut totals = locked(&self.stripes[stripe]);
        match sums.blocks.resized(self.counts.0).chunks_mut(STRIPE).nth(stripe) {
            Some(part) => kernel.drain(&mut totals, part, unit == 0),
            None => kernel.drain(&mut totals, sums.lines.resized(self.counts.1), unit == 0),
        }
        Ok(())
    }

    fn report(&self, unit: usize) {
        if self.view.share > 0.0 {
            let total = self.view.matrix.bytes() as u64;
            let done = total / (self.view.units.len() as u64 - 1) * (unit as u64 + 1);
            self.engine.context.observer.notify(Event::Pass { done, total });
        }
    }
}
