//! The work of an iteration on one tile, while it is in cache. The loss's [`TileStep`] does the arithmetic, and this
//! file moves the rows of S to and from their slots.

use std::ops::Range;

use super::probe::Prober;
use crate::engine::pass::{Order, Slots, Visit, Visitor};
use crate::error::Result;
use crate::kernel::{Real, Tile, vectorised};
use crate::solver::objective::weights;
use crate::solver::request::Scoring;
use crate::solver::{
    Block, Buffers, Entries, HeldResident, Line, Problem, Request, Streamed, TileStep, TileWork,
};

/// The visitor that carries out one run's [`Request`]: it updates S, and adds up the sums that the step of R needs.
pub struct Update<'a, T: Real> {
    pub held: HeldResident<T>,
    step: Box<dyn TileStep<T>>,
    request: &'a Request<T>,
    slots: &'a Slots,
    pub prober: Option<Prober<T>>,
}

/// Which code computes a tile's two products with the factors, VR and VᵀS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Products {
    /// The run's own step computes both VR and VᵀS.
    Own,
    /// The caller has put the cross product VR in `buffers.cross`, and sums VᵀS itself.
    Given,
}

impl<'a, T: Real> Update<'a, T> {
    pub fn new(problem: &Problem, request: &'a Request<T>, slots: &'a Slots, is_sparse: bool) -> Self {
        let resident_sums = request.point.resident[0].column_sums(problem.rank);
        let terms = problem.streamed.penalty.terms(
            &request.streamed_sums,
            &resident_sums,
            &request.streamed_gram,
            problem.width,
        );
        let mut held = HeldResident::new(problem, &request.point, terms);
        if problem.objective.entries != Entries::All {
            held.prepare_predictions(is_sparse);
        }
        let step = problem.objective.steps().tile_step(&mut held, request, is_sparse);
        let prober =
            request.probe.as_ref().map(|probe| Prober::new(probe, &held, &request.point, slots.first));
        Self { held, step, request, slots, prober }
    }

    pub fn rank(&self) -> usize {
        self.held.problem.rank
    }

    pub fn carry_out(
        &self,
        products: Products,
        tile: Tile<'_, T>,
        visit: Visit<'_, T>,
        buffers: &mut Buffers<T>,
    ) -> Result<()> {
        let Self { held, request, slots, .. } = self;
        let Visit { rows, blocks, lines, ahead } = visit;
        let loaded =
            slots.load(&request.point.streamed, rows.clone(), &mut buffers.streamed, &mut buffers.slots)?;
        let len = loaded.len();
        if request.rule.is_simultaneous() || request.earlier.is_some() {
            buffers.loaded.resized(len).copy_from_slice(loaded);
        }
        if let Some(slot) = request.keep {
            slots.store(slot, rows.start, loaded, &mut buffers.slots[0])?;
        }
        // With a mask, `buffers.values` is taken out to hold the tile with its masked entries filled in, so that the
        // step cannot overwrite it. Without a mask it stays, since the step may need it.
        let mut filled = Default::default();
        let is_masked = held.problem.objective.entries == Entries::Unmasked;
        if is_masked {
            std::mem::swap(&mut filled, &mut buffers.values);
        }
        let tile = held.fill_masked(tile, loaded, lines, &mut filled, &mut buffers.patch);
        let work = &mut TileWork { held, request, tile, blocks, lines, ahead, buffers };
        weights::weigh(work);

        if request.scoring == Scoring::BeforeUpdate {
            work.score_predictions();
        }
        if products == Products::Own {
            self.step.cross(work);
        }
        self.step.update(work);
        if request.scoring == Scoring::AfterUpdate {
            work.score_predictions();
        }
        if let Some(prober) = &self.prober {
            prober.visit(rows.clone(), work);
        }
        slots.store(request.store, rows.start, &work.buffers.streamed[..len], &mut work.buffers.slots[0])?;
        if let Some(earlier) = &request.earlier {
            self.add_squarem_sums(earlier, rows, work)?;
        }
        if request.rule.is_simultaneous() {
            // A simultaneous rule updates R from the old S, so the sums below must be taken from that.
            std::mem::swap(&mut work.buffers.streamed, &mut work.buffers.loaded);
        }
        work.add_moments(Block::Gram, Line::Sums);
        if products == Products::Own {
            self.step.add_sums(work);
        }
        if is_masked {
            buffers.values = filled;
        }
        Ok(())
    }

    /// Adds the sums that SQUAREM's step length needs. r is the first difference of three successive iterates of S, and
    /// v is their second difference.
    fn add_squarem_sums(
        &self,
        earlier: &Streamed,
        rows: Range<usize>,
        work: &mut TileWork<'_, T>,
    ) -> Result<()> {
        let kernel = self.held.problem.kernel;
        let len = work.len();
        let Buffers { streamed, loaded, spare: [r, v], slots, .. } = &mut *work.buffers;
        let r = self.slots.load(earlier, rows, r, slots)?;
        let v = v.resized(len);
        let updated = &streamed[..len];
        vectorised!(kernel, _ => for (((r, v), &loaded), &updated) in r.iter_mut().zip(&mut *v).zip(&loaded[..len]).zip(updated) {
            *r = loaded - *r;
            *v = updated - loaded - *r;
        });
        for (line, a, b) in [
            (Line::SquaresOfR, &*r, &*r),
            (Line::SquaresOfV, v, v),
            (Line::VTimesUpdated, v, updated),
            (Line::SquaresOfUpdated, updated, updated),
        ] {
            kernel.add_column_sums(&mut work.lines[self.held.layout.line(line)], a, Some(b));
        }
        Ok(())
    }
}

impl<T: Real> Visitor<T> for Update<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        self.held.layout.sum_counts()
    }

    fn width(&self) -> usize {
        self.slots.width
    }

    fn order(&self) -> Order {
        Order::Any
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        self.carry_out(Products::Own, tile, visit, buffers)
    }
}
