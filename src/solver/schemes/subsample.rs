//! Takes many steps of R between two reads, which are passes over all of V. The steps use a subsample of V's rows, and
//! are corrected for the subsample's bias as the last read measured it.
//!
//! A read gives the exact gradient of R. Its difference from the subsample's own gradient at that point is added to the
//! subsample's gradient at every later point, through VᵀS. The next read shows whether the steps lowered the objective.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::momentum::Momentum;
use super::scheme::{Copies, SubsampleSteps};
use crate::error::Result;
use crate::kernel::{Aligned, Product, Real};
use crate::solver::factors::gram;
use crate::solver::factors::point::Point;
use crate::solver::factors::streamed::{Slot, Streamed};
use crate::solver::problem::{Problem, Score};
use crate::solver::request::Request;
use crate::solver::rules::Rule;
use crate::solver::step;
use crate::solver::sums::{Block, Line, SumLayout, Totals};

/// The extra copies of the factors that steps on a subsample need. Three arrays have the size of R: the sums over all
/// of V, the correction for the subsample's bias, and one more R. The copy of S is for the subsample's rows.
pub const COPIES: Copies = Copies { resident: 3, streamed: 1 };

/// The fewest steps on the subsample that are worth taking between two passes over all of V. With fewer, plain
/// extrapolation does better.
pub const LEAST_STEPS: usize = 4;
/// The number of sweeps over S in each step on the subsample.
const STREAMED_SWEEPS: usize = 3;
/// The number of sweeps over R in each step on the subsample.
const RESIDENT_SWEEPS: usize = 9;
/// The fraction by which a diagonal entry of SᵀS over all of V, scaled to the subsample's size, may exceed the
/// subsample's own. Any further excess is added to the subsample's entry, which damps that component's steps.
const SLACK: f64 = 0.25;
/// A subsample has misled a run if the objective after the first pass over all of V is more than this many times what
/// the subsample predicted.
pub const MISLEADING: f64 = 1.25;

/// The number of rows that a subsample should have to determine R well. It is `None` if V has too few rows for that.
pub fn size(rows: usize, columns: usize, rank: usize) -> Option<usize> {
    let wanted = (rows / 32).min((8 * columns).max(1 << 16)).max((rows / 16).min(1000 * rank));
    let size = wanted.max((2 * columns).min(rows / 8));
    (size >= (3 * columns / 2).max(20 * rank).max(500)).then_some(size)
}

/// The state that `auto` keeps between passes over all of V while it uses a subsample.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Subsampling<T: Real> {
    /// The number of steps on the subsample between two passes over all of V.
    pub steps: usize,
    /// The sums over all of V with the best iterate's S, which correct the subsample's bias. It is `None` before the
    /// first pass, and while a swap of components is tried or undone. No steps on the subsample are taken then.
    pub sums: Option<Arc<ExactSums<T>>>,
    /// Whether steps on the subsample must still be taken before the next pass over all of V.
    pub is_due: bool,
    /// The score of the update of R that followed the last pass over all of V, until it has been reported as an
    /// iteration.
    #[serde(rename = "withheld")]
    pub unreported: Option<Score>,
    /// The objective that the subsample predicts for the first pass over all of V, if the start was fitted to the
    /// subsample.
    #[serde(default)]
    pub expected_objective: Option<f64>,
}

/// The sums from a pass over all of V: its [`Block`]s, followed by its [`Line::Sums`]. [`Block::ScoredGram`] is left at
/// zero.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct ExactSums<T: Real> {
    values: Aligned<T>,
    pub width: usize,
}

impl<T: Real> Subsampling<T> {
    /// Chooses the number of steps on a subsample of `rows` rows, so that together they cost about one pass over all of
    /// V. It chooses fewer if the subsample has barely more rows than columns, since more steps would fit its noise.
    pub fn new(whole: &Problem, rows: usize, expected_objective: Option<f64>) -> Self {
        let affordable = (0.7 * whole.streamed.rows as f64 / rows as f64).clamp(8.0, 24.0) as usize;
        let steps = (2 * rows / whole.resident.rows).clamp(LEAST_STEPS, affordable);
        Self { steps, sums: None, is_due: false, unreported: None, expected_objective }
    }
}

impl<T: Real> ExactSums<T> {
    /// The sums for the S that a pass stored, once each of its columns is multiplied by its `scale`.
    pub fn of(totals: &Totals<'_, T>, scale: &[f64]) -> Self {
        let layout = totals.layout;
        let mut lower = totals.block(Block::Gram).to_vec();
        gram::rescale(&mut lower, scale);
        let mut values = Aligned::zeros(totals.blocks.len() + layout.width);
        values[layout.block(Block::Gram)].iter_mut().zip(lower).for_each(|(out, value)| *out = T::of(value));
        let rest = totals.block(Block::Cross).iter().chain(totals.line(Line::Sums)).zip(scale.iter().cycle());
        for (out, (value, scale)) in values[layout.block(Block::Cross).start..].iter_mut().zip(rest) {
            *out = T::of(value * scale);
        }
        Self { values, width: layout.width }
    }
}

/// The steps on the subsample between two passes over all of V.
pub struct Descent<T: Real> {
    /// The subsample's problem.
    problem: Problem,
    exact: Arc<ExactSums<T>>,
    /// The fraction of V's rows that the subsample has.
    share: f64,
    /// What is added to the subsample's sums to remove their bias. The first pass measures it.
    correction: Option<Vec<T>>,
    rule: Rule,
    next: Point<T>,
    /// The last accepted iterate, and its objective. A step is rejected if its objective is not finite, or if it
    /// changes which columns of R are zero.
    last: Option<(Point<T>, f64)>,
    momentum: Momentum,
    steps_left: usize,
}

impl<T: Real> Descent<T> {
    pub fn new(
        whole: &Problem,
        rows: usize,
        rule: Rule,
        best: &Point<T>,
        exact: Arc<ExactSums<T>>,
        steps: usize,
    ) -> Self {
        Self {
            problem: whole.subsampled(rows),
            exact,
            share: rows as f64 / whole.streamed.rows as f64,
            correction: None,
            rule,
            next: best.with_streamed(Streamed::stored(Slot(0), whole.width)),
            last: None,
            momentum: Momentum::START,
            steps_left: steps,
        }
    }

    /// The correction to add to the subsample's sums, so that at the request's R they give the gradient over all of V,
    /// scaled to the subsample's size. Correcting all of SᵀS could leave it indefinite. So only its diagonal is raised,
    /// and the rest of the correction goes into VᵀS.
    fn measure_correction(
        &self,
        request: &Request<T>,
        layout: SumLayout,
        blocks: &[f64],
        sums: &[f64],
    ) -> Vec<T> {
        let Problem { kernel, rank, width, .. } = self.problem;
        let pairs = self.exact.values.iter().zip(blocks.iter().chain(sums));
        let gaps: Vec<f64> = pairs.map(|(exact, own)| self.share * exact.wide() - own).collect();
        let mut correction: Vec<T> = gaps.iter().map(|&gap| T::of(gap)).collect();
        let mut rest = Vec::new();
        for (at, gap) in gram::symmetric(&gaps[layout.block(Block::Gram)], rank).into_iter().enumerate() {
            let raised = if at.is_multiple_of(width + 1) { (gap - SLACK * blocks[at]).max(0.0) } else { 0.0 };
            correction[at] = T::of(raised);
            rest.push(T::of(raised - gap));
        }
        let product = Product::plain(&request.point.resident[0].values, width, &rest, width);
        kernel.multiply(&mut correction[layout.block(Block::Cross)], Product { add: true, ..product });
        correction
    }
}

impl<T: Real> SubsampleSteps<T> for Descent<T> {
    fn problem(&self) -> &Problem {
        &self.problem
    }

    fn request(&self) -> Option<Request<T>> {
        // The subsample's bias must be measured with the same S as in the last pass over all of V. So the first pass
        // over the subsample does not update S.
        let sweeps = if self.correction.is_some() { STREAMED_SWEEPS } else { 0 };
        (self.steps_left > 0).then(|| Request::new(self.next.clone(), Rule { sweeps, ..self.rule }, Slot(0)))
    }

    fn absorb(
        &mut self,
        request: &Request<T>,
        layout: SumLayout,
        blocks: &mut [f64],
        lines: &[f64],
    ) -> Result<()> {
        let mut lines = lines.to_vec();
        let sums = &mut lines[layout.line(Line::Sums)];
        if self.correction.is_none() {
            self.correction = Some(self.measure_correction(request, layout, blocks, sums));
        }
        let corrections = self.correction.iter().flatten();
        blocks
            .iter_mut()
            .chain(sums)
            .zip(corrections)
            .for_each(|(sum, correction)| *sum += correction.wide());
        let rule = Rule { sweeps: RESIDENT_SWEEPS, ..self.rule };
        let (point, score) =
            step::advance(&self.problem, request, &Totals::new(layout, blocks, &lines), rule)?;
        let objective = score.map_or(f64::NAN, |score| score.objective);
        // The correction can take a rare component's weight below zero, which would kill that component.
        let is_sound =
            objective.is_finite() && point.resident[0].alive() == request.point.resident[0].alive();
        self.steps_left = if is_sound { self.steps_left - 1 } else { 0 };
        if is_sound {
            let before = self.last.replace((point.clone(), objective));
            self.next = self.momentum.extrapolate(&self.problem, before, (point, objective));
        }
        Ok(())
    }

    fn end(self: Box<Self>) -> Point<T> {
        self.last.map_or(self.next, |(point, _)| point)
    }
}
