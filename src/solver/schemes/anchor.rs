//! Many steps of W for each read of V. They are taken on a sample, whose bias the read has measured.
//!
//! A read gives the exact gradient of W. Its difference from the sample's own gradient at that point is added to
//! the sample's at every later one, through VHᵀ. The next read shows whether that paid.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::momentum::Momentum;
use crate::error::Result;
use crate::kernel::{Aligned, Product, Real};
use crate::solver::factors::basis::Basis;
use crate::solver::factors::gram;
use crate::solver::factors::point::Point;
use crate::solver::factors::weights::{Slot, Weights};
use crate::solver::problem::{Problem, Score};
use crate::solver::request::{Block, Line, Request, SumLayout, Totals};
use crate::solver::rules::Rule;
use crate::solver::step;
use crate::store::Stats;

/// With fewer steps on a sample between them, reads do better to extrapolate.
pub const LEAST_STEPS: usize = 4;
/// Over H and over W, in each of those steps.
const SWEEPS: (usize, usize) = (3, 9);
/// A component may weigh this much more in V than in the sample before its steps are damped to match.
const SLACK: f64 = 0.25;

/// The size of a sample that fixes W well, where samples so outnumber features that there is one.
pub fn sample_size(samples: usize, features: usize, rank: usize) -> Option<usize> {
    let wanted = (samples / 32).min((8 * features).max(1 << 16)).max((samples / 16).min(1000 * rank));
    let size = wanted.max((2 * features).min(samples / 8));
    (size >= (3 * features / 2).max(20 * rank).max(500)).then_some(size)
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Anchor<T: Real> {
    /// On the sample, between two reads.
    pub steps: usize,
    /// Those of the best iterate's H.
    pub sums: Option<Arc<Sums<T>>>,
    /// The steps have yet to be taken for the next read.
    pub is_due: bool,
    /// That of the exact step of W which the last read allowed. It is an iteration of its own.
    pub withheld: Option<Score>,
}

/// A pass's blocks, and then its [`Line::Sums`].
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Sums<T: Real> {
    values: Aligned<T>,
    pub width: usize,
}

impl<T: Real> Anchor<T> {
    /// The steps cost about a read. They are fewer where the sample barely outnumbers the features, since they
    /// would then follow its noise.
    pub fn new(whole: &Problem, samples: usize) -> Self {
        let affordable = (0.7 * whole.samples as f64 / samples as f64).clamp(8.0, 24.0) as usize;
        let steps = (2 * samples / whole.features).clamp(LEAST_STEPS, affordable);
        Self { steps, sums: None, is_due: false, withheld: None }
    }
}

impl<T: Real> Sums<T> {
    /// For the H that the pass stored, times `scale`.
    pub fn of(totals: &Totals<'_, T>, scale: &[f64]) -> Self {
        let (layout, mut lower) = (totals.layout, totals.block(Block::Gram).to_vec());
        gram::rescale(&mut lower, scale);
        let mut values = Aligned::zeros(totals.blocks.len() + layout.width);
        values[layout.block(Block::Gram)].iter_mut().zip(lower).for_each(|(out, value)| *out = T::of(value));
        let rest = totals.block(Block::Cross).iter().chain(totals.line(Line::Sums)).zip(scale.iter().cycle());
        values[layout.block(Block::Cross).start..]
            .iter_mut()
            .zip(rest)
            .for_each(|(out, (value, scale))| *out = T::of(value * scale));
        Self { values, width: layout.width }
    }
}

/// The steps on the sample. They can be taken again, so no checkpoint holds them.
pub struct Descent<T: Real> {
    /// The sample's, with its share of the whole's sums.
    pub problem: Problem,
    exact: Arc<Sums<T>>,
    share: f64,
    /// What is added to the sample's sums, once the first pass has measured it.
    shift: Option<Vec<T>>,
    rule: Rule,
    next: Point<T>,
    last: Option<(Point<T>, f64)>,
    momentum: Momentum,
    pub steps_left: usize,
}

impl<T: Real> Descent<T> {
    /// The sample's rows of the best H are in the first slot.
    pub fn new(
        whole: &Problem,
        samples: usize,
        rule: Rule,
        bases: Vec<Arc<Basis<T>>>,
        exact: Arc<Sums<T>>,
        steps: usize,
    ) -> Self {
        let share = samples as f64 / whole.samples as f64;
        let stats = Stats { sum_of_squares: share * whole.stats.sum_of_squares, ..whole.stats };
        let next = Point { bases, weights: Weights::stored(Slot(0), whole.width) };
        Self {
            problem: Problem { samples, stats, ..*whole },
            exact,
            share,
            shift: None,
            rule,
            next,
            last: None,
            momentum: Momentum::START,
            steps_left: steps,
        }
    }

    pub fn request(&self) -> Request<T> {
        let sweeps = if self.shift.is_some() { SWEEPS.0 } else { 0 };
        Request::new(self.next.clone(), Rule { sweeps, ..self.rule }, Slot(0))
    }

    pub fn absorb(
        &mut self,
        request: &Request<T>,
        layout: SumLayout,
        blocks: &mut [f64],
        lines: &[f64],
    ) -> Result<()> {
        let mut lines = lines.to_vec();
        let sums = layout.line(Line::Sums);
        let shift =
            self.shift.take().unwrap_or_else(|| self.bias(request, layout, blocks, &lines[sums.clone()]));
        let shift = self.shift.insert(shift);
        blocks.iter_mut().chain(&mut lines[sums]).zip(shift).for_each(|(sum, shift)| *sum += shift.wide());
        let rule = Rule { sweeps: SWEEPS.1, ..self.rule };
        let (point, score) =
            step::advance(&self.problem, request, &Totals::new(layout, blocks, &lines), rule)?;
        let objective = score.map_or(f64::NAN, |score| score.objective);
        // The shift can take a rare component's weight below zero, and the component with it.
        let is_sound = objective.is_finite() && point.bases[0].alive() == request.point.bases[0].alive();
        self.steps_left = if is_sound { self.steps_left - 1 } else { 0 };
        if is_sound {
            let before = self.last.replace((point.clone(), objective));
            self.next = self.momentum.onward(&self.problem, before, (point, objective));
        }
        Ok(())
    }

    /// What makes the sample's sums give the exact gradient at the request's W. Shifting all of HHᵀ could leave it
    /// indefinite, so only its diagonal is raised, and VHᵀ takes up the rest.
    fn bias(&self, request: &Request<T>, layout: SumLayout, blocks: &[f64], sums: &[f64]) -> Vec<T> {
        let Problem { kernel, rank, width, .. } = self.problem;
        let pairs = self.exact.values.iter().zip(blocks.iter().chain(sums));
        let gaps: Vec<f64> = pairs.map(|(exact, own)| self.share * exact.wide() - own).collect();
        let (mut shift, mut rest): (Vec<T>, Vec<T>) =
            (gaps.iter().map(|&gap| T::of(gap)).collect(), Vec::new());
        for (at, gap) in gram::symmetric(&gaps[layout.block(Block::Gram)], rank).into_iter().enumerate() {
            let raised = if at.is_multiple_of(width + 1) { (gap - SLACK * blocks[at]).max(0.0) } else { 0.0 };
            shift[at] = T::of(raised);
            rest.push(T::of(raised - gap));
        }
        let product = Product::plain(&request.point.bases[0].w, width, &rest, width);
        kernel.multiply(&mut shift[layout.block(Block::Cross)], Product { add: true, ..product });
        shift
    }

    /// The W that it has come to.
    pub fn end(self) -> Vec<Arc<Basis<T>>> {
        self.last.map_or(self.next, |last| last.0).bases
    }
}
