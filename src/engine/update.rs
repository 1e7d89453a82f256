//! The work of an iteration on one tile, while it is in cache: WᵀV, the new H, then VHᵀ and HHᵀ.

use std::ops::Range;

use super::fixed::Fixed;
use super::pass::{Room, Sums, Visitor};
use super::probe::Prober;
use super::slots::Slots;
use crate::config::Loss;
use crate::error::Result;
use crate::kernel::{Aligned, RatioTimes, Real, Tile, vectorised};
use crate::solver::Problem;
use crate::solver::request::{Block, Line, Request, Scalar};

/// A solver's request, ready to be carried out.
pub struct Update<'a, T: Real> {
    pub fixed: Fixed<T>,
    request: &'a Request<T>,
    slots: &'a Slots,
    /// W once more, as dense tiles read it fastest.
    packed: Aligned<T>,
    pub prober: Option<Prober<T>>,
}

impl<'a, T: Real> Update<'a, T> {
    pub fn new(problem: &Problem, request: &'a Request<T>, slots: &'a Slots, sparse: bool) -> Self {
        let fixed =
            Fixed::new(problem, &request.point, !sparse && (problem.masked() || problem.loss == Loss::Kl));
        let prober = request.probe.as_ref().map(|probe| Prober::new(probe, &fixed, slots.first));
        let packed = if sparse || problem.loss == Loss::Kl {
            Aligned::default()
        } else {
            problem.kernel.pack(fixed.w(), problem.width)
        };
        Self { fixed, request, slots, packed, prober }
    }

    /// Loads H into `room.h`.
    pub fn load(&self, rows: Range<usize>, sums: &mut Sums<'_, T>, room: &mut Room<T>) -> Result<()> {
        let request = self.request;
        let h = self.slots.load(&request.point.weights, rows.clone(), &mut room.h, &mut room.slots)?;
        if request.score {
            self.fixed.add_moments(sums, h, Block::ScoredGram, Line::ScoredSums);
        }
        if request.rule.simultaneous() || request.earlier.is_some() {
            room.loaded.room(h.len()).copy_from_slice(h);
        }
        request.keep.map_or(Ok(()), |slot| self.slots.store(slot, rows.start, h, &mut room.slots[0]))
    }

    /// Updates `room.h` for the Frobenius loss from `room.cross`.
    pub fn step(&self, len: usize, sums: &mut Sums<'_, T>, room: &mut Room<T>) {
        let (kernel, h, cross) = (self.fixed.problem.kernel, room.h.room(len), &room.cross[..len]);
        if self.request.score {
            sums.lines[Scalar::Overlap as usize] += kernel.dot(h, cross);
        }
        self.request.rule.apply(
            kernel,
            h,
            self.fixed.penalised(cross, &mut room.spare),
            &self.fixed.gram,
            &mut room.rule,
        );
    }

    /// Stores the new H, and leaves in `room.h` the H that W moves from.
    pub fn store(&self, rows: Range<usize>, sums: &mut Sums<'_, T>, room: &mut Room<T>) -> Result<()> {
        let (kernel, layout, len) =
            (self.fixed.problem.kernel, self.fixed.layout, rows.len() * self.slots.width);
        self.slots.store(self.request.store, rows.start, &room.h[..len], &mut room.slots[0])?;
        if let Some(earlier) = &self.request.earlier {
            let stride = self.slots.load(earlier, rows, &mut room.spare, &mut room.slots)?;
            let (loaded, last, bend) = (&room.loaded[..len], &room.h[..len], room.rule.room(len));
            vectorised!(kernel, _ => for (((stride, bend), &loaded), &last) in stride.iter_mut().zip(&mut *bend).zip(loaded).zip(last) {
                *stride = loaded - *stride;
                *bend = last - loaded - *stride;
            });
            for (line, a, b) in [
                (Line::Stride, &*stride, &*stride),
                (Line::Bend, bend, bend),
                (Line::BendByLast, bend, last),
                (Line::Last, last, last),
            ] {
                kernel.add_column_sums(&mut sums.lines[layout.line(line)], a, Some(b));
            }
        }
        if self.request.rule.simultaneous() {
            std::mem::swap(&mut room.h, &mut room.loaded);
        }
        self.fixed.add_moments(sums, &room.h[..len], Block::Gram, Line::Sums);
        Ok(())
    }

    fn frobenius(
        &self,
        rows: Range<usize>,
        tile: Tile<'_, T>,
        sums: &mut Sums<'_, T>,
        room: &mut Room<T>,
    ) -> Result<()> {
        let (fixed, width) = (&self.fixed, self.slots.width);
        let len = rows.len() * width;
        tile.times_packed(room.cross.room(len), fixed.w(), &self.packed, width, sums.ahead);
        self.step(len, sums, room);
        if let Some(prober) = &self.prober {
            prober.visit(fixed, rows.clone(), tile, sums, room);
        }
        self.store(rows, sums, room)?;
        tile.add_transposed_times(
            &mut sums.blocks[fixed.layout.block(Block::Cross)],
            &room.h[..len],
            width,
            sums.ahead,
        );
        Ok(())
    }

    fn kl(
        &self,
        rows: Range<usize>,
        tile: Tile<'_, T>,
        sums: &mut Sums<'_, T>,
        room: &mut Room<T>,
    ) -> Result<()> {
        let (fixed, len) = (&self.fixed, rows.len() * self.slots.width);
        let (h, top) = (room.h.room(len), room.cross.room(len));
        let agreement =
            tile.ratio(RatioTimes::W(top), h, fixed.predictor(), self.request.score, &mut room.patch);
        sums.lines[Scalar::Overlap as usize] += agreement.overlap;
        sums.lines[Scalar::LogRatio as usize] += agreement.log_ratio;
        fixed.kl_step(h, top, [&mut room.spare, &mut room.rule]);
        self.store(rows, sums, room)?;
        let cross = &mut sums.blocks[fixed.layout.block(Block::Cross)];
        tile.ratio(RatioTimes::H(cross), &room.h[..len], fixed.predictor(), false, &mut room.patch);
        Ok(())
    }
}

impl<T: Real> Visitor<T> for Update<'_, T> {
    fn lens(&self) -> (usize, usize) {
        self.fixed.layout.lens()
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
        self.load(rows.clone(), &mut sums, room)?;
        let mut filling = std::mem::take(&mut room.filled);
        let (tile, [sum, squares]) =
            self.fixed.filled(tile, &room.h[..rows.len() * self.slots.width], &mut filling, &mut room.patch);
        sums.lines[Scalar::Filled as usize] += sum;
        sums.lines[Scalar::FilledSquares as usize] += squares;
        match self.fixed.problem.loss {
            Loss::Frobenius => self.frobenius(rows, tile, &mut sums, room)?,
            Loss::Kl => self.kl(rows, tile, &mut sums, room)?,
        }
        room.filled = filling;
        Ok(())
    }
}
