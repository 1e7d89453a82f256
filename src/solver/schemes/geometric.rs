//! `auto` under a divergence: multiplicative steps, with both factors extrapolated in the logarithm.
//!
//! Multiplicative steps change an entry by a nearly constant ratio, which linear extrapolation follows badly. They are
//! also slow to bring back an entry that has become tiny, so positive entries are kept above a floor. The floor is
//! lowered as the run goes on.

use serde::{Deserialize, Serialize};

use super::momentum::Momentum;
use super::scheme::{Copies, Scheme};
use crate::error::Result;
use crate::kernel::{Kernel, Real, vectorised};
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::{Piece, Resident, keeping_known};
use crate::solver::factors::streamed::{GeometricStep, Origin, Slot, Streamed};
use crate::solver::problem::{Problem, Progress, Score};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::Rule;
use crate::solver::rules::mu::kept_normal;
use crate::solver::step;
use crate::solver::sums::Totals;

pub const COPIES: Copies = Copies { resident: 5, streamed: 5 };

/// The number of passes that count as one iteration, as in SQUAREM, since one pass alone says little about convergence.
/// In a run that starts from fitted components, every pass counts as an iteration.
const STEPS: usize = 3;
/// The initial floor under the positive entries of a factor, as a fraction of the largest entry in the same row.
const FIRST_FLOOR: f64 = 1e-3;
/// Replaces [`FIRST_FLOOR`] in a run that starts from fitted components. It is lower because those are nearly right
/// already.
const WARM_FLOOR: f64 = 1e-5;
/// The number of multiplicative steps on S in each successive pass, in a run that starts from fitted components. The
/// first is the largest because S starts far from the answer. The last number serves for all later passes.
const WARM_STEPS: [usize; 6] = [7, 3, 3, 3, 3, 2];
/// The floor under the factors' positive entries is multiplied by this after each pass.
const FLOOR_DECAY: f64 = 0.9;
/// The floor under the factors' entries never falls below this number times the relative objective, which is the
/// objective divided by `Problem::magnitude`. The limit vanishes with the objective, so an exact fit can still be
/// reached.
const LAST_FLOOR: f64 = 1e-6;
/// The most that one extrapolation may multiply or divide an entry by.
const LARGEST_RATIO: f64 = 4.0;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Geometric<T: Real> {
    /// The best of the points that have ended an iteration.
    best: Point<T>,
    best_score: Option<Score>,
    next: Point<T>,
    /// The point at which the last step ended, and the objective at which that step began.
    before: Option<(Point<T>, f64)>,
    momentum: Momentum,
    steps: usize,
    /// Whether the run began from components that were already fitted, usually to a subsample. If so, each pass takes
    /// several steps on S and counts as a whole iteration, so that fewer passes are needed.
    #[serde(default)]
    is_warm: bool,
}

impl<T: Real> Geometric<T> {
    pub fn new(start: Point<T>, is_warm: bool) -> Self {
        let momentum = Momentum { beta: 0.7, ..Momentum::START };
        Self { best: start.clone(), best_score: None, next: start, before: None, momentum, steps: 0, is_warm }
    }
}

impl<T: Real> Scheme<T> for Geometric<T> {
    fn request(&self, _: &Problem, mut rule: Rule, free: [Slot; 2]) -> Request<T> {
        if self.is_warm {
            rule.sweeps = WARM_STEPS[self.steps.min(WARM_STEPS.len() - 1)];
        }
        let keep = (self.is_warm || self.steps.is_multiple_of(STEPS)).then_some(free[1]);
        Request { keep, scoring: Scoring::BeforeUpdate, ..Request::new(self.next.clone(), rule, free[0]) }
    }

    fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        let score = step::score_of_pass(problem, &request.point, totals);
        let (stepped, _) = step::advance(problem, request, totals, request.rule)?;
        let mut progress = Progress::default();
        if let Some(kept) = request.keep {
            let old_best = self.best_score.unwrap_or(score);
            let improved = problem.improves::<T>(score, old_best);
            if improved {
                self.best = request.point.with_streamed(Streamed::stored(kept, problem.width));
            }
            self.best_score = Some(if score.objective <= old_best.objective { score } else { old_best });
            progress = Progress::of(self.best_score, !improved);
        }
        self.next = match self.before.replace((stepped.clone(), score.objective)) {
            _ if !score.objective.is_finite() => {
                self.before = None;
                self.best.clone()
            }
            Some((before, objective))
                if let Some(beta) = self.momentum.after(score.objective <= objective) =>
            {
                let sinking =
                    if self.is_warm { WARM_FLOOR } else { FIRST_FLOOR } * FLOOR_DECAY.powf(self.steps as f64);
                let floor = sinking.max(LAST_FLOOR * (score.objective / problem.magnitude()).min(1.0));
                extrapolated(problem, stepped, before, beta, floor)
            }
            _ => stepped,
        };
        self.steps += 1;
        Ok(progress)
    }

    fn has_begun(&self) -> bool {
        self.steps > 0
    }

    fn result(&self) -> &Point<T> {
        &self.best
    }

    fn next(&self) -> &Point<T> {
        &self.next
    }

    fn points(&mut self) -> Vec<&mut Point<T>> {
        self.before.iter_mut().map(|(point, _)| point).chain([&mut self.best, &mut self.next]).collect()
    }
}

fn extrapolated<T: Real>(
    problem: &Problem,
    now: Point<T>,
    before: Point<T>,
    beta: f64,
    floor: f64,
) -> Point<T> {
    let built = Resident::build(problem, |Piece { places, rows, .. }| {
        rows.copy_from_slice(&now.resident[0].values[places.clone()]);
        keeping_known(problem.resident.known, problem.width, rows, |rows| {
            let before = &before.resident[0].values[places];
            GeometricStep { beta, floor, known: 0 }.apply(problem.kernel, rows, before, problem.width);
        });
    });
    let step = GeometricStep { beta, floor, known: problem.streamed.known };
    let source = Origin::Geometric { iterates: Box::new([now.streamed, before.streamed]), step };
    Point::new([built], Streamed::new(source, vec![1.0; problem.width]))
}

impl GeometricStep {
    /// Multiplies `now` by about (now ⊘ before)^β, in a form that needs no logarithm, and by at most `LARGEST_RATIO`
    /// either way. It then raises each positive entry to at least `floor` times the largest in its row, except in the
    /// first `known` columns. Zeros stay zero.
    pub fn apply<T: Real>(self, kernel: Kernel, now: &mut [T], before: &[T], width: usize) {
        let beta = T::of(self.beta);
        let share = T::of(self.floor);
        let smaller = |a: T, b: T| -(-a).at_least(-b);
        vectorised!(kernel, _ => for (now, &before) in now.iter_mut().zip(before) {
            let high = now.at_least(before);
            let low = smaller(*now, before).at_least(T::TINY);
            let factor = smaller(T::ONE + beta * (high / low - T::ONE).at_least(T::ZERO), T::of(LARGEST_RATIO));
            *now = kept_normal(if *now > before { *now * factor } else { *now / factor });
        });
        vectorised!(kernel, _ => for row in now.chunks_exact_mut(width) {
            let floor = share * row.iter().fold(T::ZERO, |most, &value| most.at_least(value));
            for value in &mut row[self.known..] {
                *value = if *value > T::ZERO { value.at_least(floor) } else { T::ZERO };
            }
        });
    }
}
