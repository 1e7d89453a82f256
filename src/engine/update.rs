//! The work of an iteration on one tile, while it is in cache: WᵀV, the new H, then VHᵀ and HHᵀ.

use std::ops::Range;
use std::sync::Arc;

use super::pass::{Room, Sums, Visitor};
use super::probe::Prober;
use super::slots::{Slots, working};
use crate::config::Loss;
use crate::error::Result;
use crate::kernel::{Aligned, Predictor, RatioTimes, Real, Tile, vectorised};
use crate::solver::basis::Basis;
use crate::solver::gram::Gram;
use crate::solver::penalty::Terms;
use crate::solver::request::{Block, Layout, Line, Request, Scalar};
use crate::solver::{Point, Problem, kl, modes};

/// A fixed W in the forms that tiles need, with the penalties on H.
pub struct Fixed<T: Real> {
    pub problem: Problem,
    pub layout: Layout,
    w: Product<T>,
    transposed: Aligned<T>,
    /// WᵀW, with the quadratic penalty on its diagonal.
    pub gram: Gram<T>,
    terms: Terms,
    /// What each entry of H costs under KL.
    cost: Vec<T>,
}

enum Product<T: Real> {
    Single(Arc<Basis<T>>),
    KhatriRao(Aligned<T>),
}

impl<T: Real> Fixed<T> {
    /// A pass sees the first `problem.features` rows of W. With `predicts`, WH can be formed.
    pub fn new(problem: &Problem, point: &Point<T>, predicts: bool) -> Self {
        let &Problem { kernel, features, rank, width, .. } = problem;
        let w = match &point.bases[..] {
            [basis] => Product::Single(basis.clone()),
            _ if features == 0 => Product::KhatriRao(Aligned::default()),
            bases => Product::KhatriRao(modes::khatri_rao(kernel, bases, width)),
        };
        let terms = problem.penalty.on_h(&point.bases[0]);
        let gram = Gram::new(&point.gram(), rank, &terms.quadratic);
        let cost =
            point.bases[0].sums.iter().zip(&terms.linear).map(|(sum, linear)| T::of(sum + linear)).collect();
        let mut fixed = Self {
            problem: *problem,
            layout: Layout { features, width },
            w,
            transposed: Aligned::default(),
            gram,
            terms,
            cost,
        };
        if predicts {
            fixed.transposed = kernel.transposed(fixed.w(), rank, width);
        }
        fixed
    }

    pub fn w(&self) -> &[T] {
        let all = match &self.w {
            Product::Single(basis) => &basis.w,
            Product::KhatriRao(w) => w,
        };
        &all[..self.problem.features * self.problem.width]
    }

    pub fn predictor(&self) -> Predictor<'_, T> {
        Predictor {
            w: self.w(),
            transposed: &self.transposed,
            rank: self.problem.rank,
            width: self.problem.width,
        }
    }

    /// The tile with its masked values predicted from `h`, and the sum and squared sum of those.
    pub fn filled<'b>(
        &self,
        tile: Tile<'b, T>,
        h: &[T],
        room: &'b mut Aligned<T>,
        patch: &mut Aligned<T>,
    ) -> (Tile<'b, T>, [f64; 2]) {
        if !self.problem.masked() {
            return (tile, [0.0; 2]);
        }
        let (kernel, values, mut sums) = (self.problem.kernel, tile.values(), [0.0; 2]);
        let filled = room.room(values.len());
        tile.predictions(h, self.predictor(), patch, |at, predicted| {
            vectorised!(kernel, _ => for ((out, &value), predicted) in filled[at..].iter_mut().zip(&values[at..]).zip(&mut *predicted) {
                (*out, *predicted) = if value.is_masked() { (*predicted, *predicted) } else { (value, T::ZERO) };
            });
            if self.problem.loss == Loss::Kl {
                sums[0] += predicted.iter().map(|value| value.wide()).sum::<f64>();
            }
            sums[1] += kernel.dot(predicted, predicted);
        });
        (tile.with_values(filled), sums)
    }

    /// The cross product less the linear penalty.
    pub fn penalised<'b>(&self, cross: &'b [T], room: &'b mut Aligned<T>) -> &'b [T] {
        if self.problem.penalty.is_none() {
            return cross;
        }
        let shift: Vec<T> = self.terms.linear.iter().map(|linear| T::of(-linear / 2.0)).collect();
        let shifted = room.room(cross.len());
        shifted.copy_from_slice(cross);
        self.problem.kernel.map_columns(shifted, None, Some(&shift), None);
        shifted
    }

    /// The multiplicative step on H under KL, from `top` = (V ⊘ WH) W.
    pub fn kl_step(&self, h: &mut [T], top: &[T], rooms: [&mut Aligned<T>; 2]) {
        fn spread<'r, T: Real>(row: &[T], len: usize, room: &'r mut Aligned<T>) -> &'r [T] {
            let rows = room.room(len);
            rows.chunks_exact_mut(row.len()).for_each(|out| out.copy_from_slice(row));
            rows
        }
        let [linear, quadratic] = rooms;
        let curved = self.terms.quadratic.iter().any(|&quadratic| quadratic > 0.0);
        let quadratic = curved.then(|| spread(&working(&self.terms.quadratic), h.len(), quadratic));
        kl::update(self.problem.kernel, h, top, spread(&self.cost, h.len(), linear), quadratic);
    }

    /// Adds `h` to a Gram matrix and, where the objective needs them, to the column sums.
    pub fn add_moments(&self, sums: &mut Sums<'_, T>, h: &[T], gram: Block, line: Line) {
        let Problem { kernel, rank, width, loss, penalty, .. } = self.problem;
        kernel.add_gram(&mut sums.blocks[self.layout.block(gram)], h, rank, width);
        if loss == Loss::Kl || !penalty.is_none() {
            kernel.add_column_sums(&mut sums.lines[self.layout.line(line)], h, None);
        }
    }
}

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
