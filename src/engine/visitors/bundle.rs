//! Lets several runs share their products with a sparse tile.
//!
//! The runs' resident factors are put side by side without padding, so one product with the tile serves them all. Each
//! column of a sparse product is summed independently of the other columns, so a run gets the same bits in any bundle
//! as it does alone.

use std::ops::Range;

use rayon::prelude::*;

use super::update::{Products, Update};
use crate::engine::Engine;
use crate::engine::pass::{Order, PassBuffers, Summed, View, Visit, Visitor};
use crate::error::Result;
use crate::kernel::{Aligned, Real, Tile};
use crate::solver::{Block, Buffers, SumLayout};

/// The most components, over all runs, that share one product with a sparse tile. With more, the tile's products would
/// no longer stay in cache.
pub const MOST_COMPONENTS: usize = 96;

struct Bundle<'a, T: Real> {
    updates: &'a [Update<'a, T>],
    width: usize,
    /// The runs' resident factors, side by side.
    resident: Aligned<T>,
}

/// The lengths of one run's own `blocks` and `lines` when it shares a tile's products with other runs. They leave out
/// its cross product VᵀS, which is summed for all those runs together.
fn own_counts(layout: SumLayout) -> (usize, usize) {
    (layout.block(Block::Cross).start, layout.sum_counts().1)
}

/// Copies `count` columns from each row of one matrix to another. Each matrix comes with its width and its first
/// column.
fn copy_columns<T: Copy>(to: (&mut [T], usize, usize), from: (&[T], usize, usize), count: usize) {
    for (out, row) in to.0.chunks_exact_mut(to.1).zip(from.0.chunks_exact(from.1)) {
        out[to.2..][..count].copy_from_slice(&row[from.2..][..count]);
    }
}

impl<'a, T: Real> Bundle<'a, T> {
    fn new(updates: &'a [Update<'a, T>]) -> Self {
        let problem = &updates[0].held.problem;
        let width = problem.kernel.width::<T>(updates.iter().map(Update::rank).sum());
        let mut resident = Aligned::zeros(problem.resident.rows * width);
        resident.par_chunks_mut(1024 * width).enumerate().for_each(|(piece, rows)| {
            let mut first = 0;
            for Update { held, .. } in updates {
                let own = &held.values()[1024 * piece * held.problem.width..];
                copy_columns((rows, width, first), (own, held.problem.width, 0), held.problem.rank);
                first += held.problem.rank;
            }
        });
        Self { updates, width, resident }
    }
}

impl<T: Real> Visitor<T> for Bundle<'_, T> {
    /// The `blocks` hold the cross product VᵀS of all the runs together, followed by each run's other sums.
    fn sum_counts(&self) -> (usize, usize) {
        let own = self.updates.iter().map(|update| own_counts(update.held.layout));
        own.fold((self.resident.len(), 0), |all, one| (all.0 + one.0, all.1 + one.1))
    }

    fn width(&self) -> usize {
        self.width
    }

    fn order(&self) -> Order {
        Order::Any
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        let Visit { rows, blocks, mut lines, ahead } = visit;
        let (cross, mut blocks) = blocks.split_at_mut(self.resident.len());
        let mut buffer = std::mem::take(&mut buffers.bundled);
        // Each run takes its cross product VR from `shared`, and leaves its updated rows of S in the same place.
        let shared = buffer.resized(rows.len() * self.width);
        tile.times(shared, &self.resident, self.width, ahead);
        let mut first = 0;
        for update in self.updates {
            let (rank, width) = (update.rank(), update.width());
            let own = buffers.cross.resized(rows.len() * width);
            own.fill(T::ZERO);
            copy_columns((own, width, 0), (shared, self.width, first), rank);
            let counts = own_counts(update.held.layout);
            let blocks = blocks.split_off_mut(..counts.0).unwrap_or_default();
            let lines = lines.split_off_mut(..counts.1).unwrap_or_default();
            update.carry_out(
                Products::Given,
                tile,
                Visit { rows: rows.clone(), blocks, lines, ahead },
                buffers,
            )?;
            copy_columns((shared, self.width, first), (&buffers.streamed, width, 0), rank);
            first += rank;
        }
        tile.add_transposed_times(cross, shared, self.width, ahead);
        buffers.bundled = buffer;
        Ok(())
    }
}

/// Cuts the runs into groups. The runs of a group share their products with each tile.
fn groups<T: Real>(view: &View<'_>, updates: &[Update<'_, T>]) -> Vec<Range<usize>> {
    // Putting the resident factors side by side takes time too. At a high rank, that pays only if V has many entries in
    // each column.
    let has_long_columns = view.matrix.entries() >= 256 * view.columns();
    let may_share = |update: &Update<'_, T>| {
        view.is_sparse()
            && update.held.problem.objective.is_plain_least_squares()
            && (update.rank() <= 16 || has_long_columns)
    };
    let mut groups: Vec<Range<usize>> = Vec::new();
    for (index, update) in updates.iter().enumerate() {
        let has_room = |group: &&mut Range<usize>| {
            let joined = &updates[group.start..=index];
            may_share(&joined[0])
                && may_share(update)
                && joined.iter().map(Update::rank).sum::<usize>() <= MOST_COMPONENTS
        };
        match groups.last_mut().filter(has_room) {
            Some(group) => group.end += 1,
            None => groups.push(index..index + 1),
        }
    }
    groups
}

/// The sums of a pass that has updated several runs.
pub struct RunSums<'w> {
    /// The sums of each group of runs, with the rank and the layout of each run in it.
    groups: Vec<(Summed<'w>, Vec<(usize, SumLayout)>)>,
}

impl RunSums<'_> {
    /// Calls `take` for each run in order, with the run's number, the layout of its sums, and the sums.
    pub fn try_for_each(
        self,
        mut take: impl FnMut(usize, SumLayout, Summed<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut number = 0;
        let mut whole = Vec::new();
        for (summed, runs) in self.groups {
            if let [(_, layout)] = runs[..] {
                take(number, layout, summed)?;
                number += 1;
                continue;
            }
            let Summed { blocks, mut lines } = summed;
            let own_len: usize = runs.iter().map(|&(_, layout)| own_counts(layout).0).sum();
            let (cross, mut own) = blocks.split_at(blocks.len() - own_len);
            let mut first = 0;
            for (rank, layout) in runs {
                let counts = own_counts(layout);
                whole.clear();
                whole.reserve_exact(layout.sum_counts().0);
                whole.extend_from_slice(own.split_off(..counts.0).unwrap_or_default());
                whole.resize(layout.sum_counts().0, 0.0);
                let shared = (cross, cross.len() / layout.columns, first);
                copy_columns((&mut whole[layout.block(Block::Cross)], layout.width, 0), shared, rank);
                let lines = lines.split_off(..counts.1).unwrap_or_default();
                take(number, layout, Summed { blocks: &mut whole, lines })?;
                number += 1;
                first += rank;
            }
        }
        Ok(())
    }
}

impl Engine<'_> {
    /// Carries out all the `updates` in one pass.
    pub fn update_pass<'w, T: Real>(
        &self,
        view: &View<'_>,
        updates: &[Update<'_, T>],
        pass_buffers: &'w mut PassBuffers<T>,
    ) -> Result<RunSums<'w>> {
        let groups: Vec<_> = groups(view, updates).into_iter().map(|group| &updates[group]).collect();
        let bundles: Vec<_> =
            groups.iter().map(|group| (group.len() > 1).then(|| Bundle::new(group))).collect();
        let visitors = groups.iter().zip(&bundles).map(|(group, bundle)| match bundle {
            Some(bundle) => bundle as &dyn Visitor<T>,
            None => &group[0],
        });
        let summed = self.pass(view, &visitors.collect::<Vec<_>>(), pass_buffers)?;
        let runs = |group: &&[Update<'_, T>]| {
            group.iter().map(|update| (update.rank(), update.held.layout)).collect()
        };
        Ok(RunSums { groups: summed.into_iter().zip(groups.iter().map(runs)).collect() })
    }
}
