//! H for a fixed W, in one pass: each tile is solved to the end while it is in cache.

use std::ops::Range;

use super::Engine;
use super::audit::Auditor;
use super::fixed::Fixed;
use super::least_squares::least_squares;
use super::pass::{Room, Sums, Visitor, Workspace};
use super::slots::Slots;
use super::stopping::Limits;
use super::view::View;
use crate::config::Loss;
use crate::error::Result;
use crate::kernel::{RatioTimes, Real, Tile};
use crate::solver::request::{Block, Layout, Line, Scalar, Totals};
use crate::solver::weights::Slot;
use crate::solver::{Point, Problem, Score, step};

struct Projection<'a, T: Real> {
    engine: &'a Engine<'a>,
    fixed: &'a Fixed<T>,
    auditor: Auditor<'a, T>,
    slots: &'a Slots,
    limits: Limits,
}

impl<T: Real> Projection<'_, T> {
    /// Multiplicative steps from the least-squares weights. Each sample stops on its own, and
    /// this counts those that were far from it at the limit.
    fn kl(&self, tile: Tile<'_, T>, room: &mut Room<T>) -> Result<usize> {
        let (fixed, Problem { rank, width, .. }) = (self.fixed, self.fixed.problem);
        let len = tile.rows() * width;
        let (h, top, next) = (room.h.room(len), room.cross.room(len), room.loaded.room(len));
        let total = |row: &[T]| row.iter().map(|value| value.wide()).sum::<f64>();
        for (row, h) in h.chunks_exact_mut(width).enumerate() {
            let observed = tile.sample(row).map(|(.., value)| value.wide().max(0.0)).fold(0.0, f64::max);
            let floor = T::of(1e-2 * total(h).max(observed) / rank as f64);
            h[..rank].iter_mut().for_each(|value| *value = value.at_least(floor));
        }
        let tolerance = self.limits.tolerance.max(4.0 * T::ROUNDING);
        let (mut moving, mut unsettled): (Vec<usize>, _) = ((0..tile.rows()).collect(), 0);
        for _ in 0..self.limits.max_iterations {
            self.engine.context.check_cancelled()?;
            let (filled, _) = fixed.filled(tile, h, &mut room.filled, &mut room.patch);
            filled.ratio(RatioTimes::W(top), h, fixed.predictor(), false, &mut room.patch);
            next.copy_from_slice(h);
            fixed.kl_step(next, top, [&mut room.spare, &mut room.rule]);
            unsettled = 0;
            moving.retain(|row| {
                let (h, next) = (&mut h[row * width..][..width], &next[row * width..][..width]);
                let change: f64 = h.iter().zip(next).map(|(&old, &new)| (new - old).wide().abs()).sum();
                h.copy_from_slice(next);
                // The objective moves by about the square of the weights' change.
                unsettled += usize::from(change > tolerance.max(tolerance.sqrt()) * total(next));
                change > tolerance * total(next)
            });
            if moving.is_empty() {
                break;
            }
        }
        Ok(unsettled)
    }

    /// It sums no cross product. After its lines come the squared error and the unsettled samples.
    fn layout(&self) -> Layout {
        Layout { features: 0, ..self.fixed.layout }
    }
}

impl<T: Real> Visitor<T> for Projection<'_, T> {
    fn lens(&self) -> (usize, usize) {
        (self.layout().lens().0, self.layout().lens().1 + 2)
    }

    fn width(&self) -> usize {
        self.slots.width
    }

    fn visit(
        &self,
        rows: Range<usize>,
        tile: Tile<'_, T>,
        mut sums: Sums<'_, T>,
        room: &mut Room<T>,
    ) -> Result<()> {
        let (fixed, len) = (self.fixed, rows.len() * self.width());
        let (kl, cross) = (fixed.problem.loss == Loss::Kl, room.cross.room(len));
        let seen = if fixed.problem.masked() { tile.with_masked_as(T::ZERO, &mut room.filled) } else { tile };
        seen.times(cross, fixed.w(), self.width(), sums.ahead);
        let cross = if kl { cross } else { fixed.penalised(cross, &mut room.spare) };
        least_squares(fixed, &fixed.gram, tile, |_| true, cross, room.h.room(len), &mut room.rule);
        if kl {
            sums.lines[self.layout().lens().1 + 1] += self.kl(tile, room)? as f64;
            let (filled, [sum, _]) = fixed.filled(tile, &room.h[..len], &mut room.filled, &mut room.patch);
            let agreement = filled.ratio(
                RatioTimes::W(room.cross.room(len)),
                &room.h[..len],
                fixed.predictor(),
                true,
                &mut room.patch,
            );
            sums.lines[Scalar::LogRatio as usize] += agreement.log_ratio;
            sums.lines[Scalar::Filled as usize] += sum;
        }
        let h = &room.h[..len];
        fixed.add_moments(&mut sums, h, Block::ScoredGram, Line::ScoredSums);
        sums.lines[self.layout().lens().1] += self.auditor.squared_error(tile, h, &mut room.patch);
        self.slots.store(Slot(0), rows.start, h, &mut room.slots[0])
    }
}

pub struct Projected {
    /// The weights are in the first.
    pub slots: Slots,
    pub score: Score,
    /// The samples that were far from converged at the limit on iterations.
    pub unsettled: usize,
}

impl Engine<'_> {
    /// The point's W has a row for each feature of the view, and then for any that are zero throughout.
    pub fn project<T: Real>(
        &self,
        view: &View<'_>,
        problem: &Problem,
        point: &Point<T>,
        limits: Limits,
    ) -> Result<Projected> {
        let (sparse, mut slots) = (view.matrix.sparse.is_some(), Slots::beside(problem, view));
        slots.open::<T>(Slot(0), self)?;
        let fixed = Fixed::new(problem, point, !sparse);
        let projection = Projection {
            engine: self,
            fixed: &fixed,
            auditor: Auditor::new(&fixed, &point.bases[0].w, sparse),
            slots: &slots,
            limits,
        };
        let (layout, workspace) = (projection.layout(), &mut Workspace::default());
        let summed = &self.pass(view, &[&projection], workspace)?[0];
        let totals = Totals {
            layout,
            blocks: summed.blocks,
            lines: summed.lines,
            candidates: None,
            contraction: None,
        };
        let (rough, squared_error) =
            (step::loaded_score(problem, point, &totals), summed.lines[layout.lens().1].max(0.0));
        let objective = if problem.loss == Loss::Kl {
            rough.objective
        } else {
            step::penalty(problem, point, &totals) + squared_error
        };
        let unsettled = summed.lines[layout.lens().1 + 1] as usize;
        Ok(Projected { slots, score: Score { objective, squared_error }, unsettled })
    }
}
