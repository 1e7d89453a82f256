//! SQUAREM (Varadhan and Roland) around two steps of a multiplicative rule.
//!
//! From the iterates x₀, x₁ and x₂, with r = x₁ − x₀ and v = x₂ − 2x₁ + x₀, each factor is extrapolated to
//! x₀ − 2αr + α²v, where α = −‖r‖ / ‖v‖. The pass that takes the first step from there also scores that point. If the
//! objective rose, α moves halfway to −1 and the pass is repeated. At α = −1 the extrapolated point would be x₂, which
//! is taken after `MOST_STEPS_BACK` such repeats have failed.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::scheme::{Copies, Scheme};
use crate::error::Result;
use crate::kernel::{Kernel, Real, vectorised};
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::{Piece, Resident, piece_len};
use crate::solver::factors::streamed::{Origin, Slot, SquaremStep, Streamed};
use crate::solver::problem::{Problem, Progress};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::Rule;
use crate::solver::rules::mu::kept_normal;
use crate::solver::step;
use crate::solver::sums::{Line, Totals};

pub const COPIES: Copies = Copies { resident: 5, streamed: 5 };

const MOST_STEPS_BACK: usize = 4;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Squarem<T: Real> {
    floor: f64,
    /// The last accepted iterate, x₀, from which the two steps of the rule begin.
    #[serde(rename = "settled")]
    scored: Point<T>,
    /// The objective of `scored`.
    objective: f64,
    next: Point<T>,
    phase: Phase<T>,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
enum Phase<T: Real> {
    /// `next` becomes the accepted iterate x₀, whatever its score.
    Accept,
    /// `next` is x₁, which is one step of the rule from x₀. The coming pass takes the second step.
    Second,
    /// `next` is an extrapolated point, which becomes x₀ only if its objective is no higher than that of the current
    /// x₀.
    Try(Box<Trial<T>>),
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Trial<T: Real> {
    first: Point<T>,
    second: Point<T>,
    /// SQUAREM's step length α for each resident factor, and last for the streamed factor.
    alphas: Vec<f64>,
    steps_back: usize,
}

impl<T: Real> Squarem<T> {
    pub fn new(start: Point<T>, floor: f64) -> Self {
        Self { floor, scored: start.clone(), objective: 0.0, next: start, phase: Phase::Accept }
    }

    /// Completes the second step of the rule, and sets `next` to the extrapolation from the three iterates.
    fn begin_trial(&mut self, problem: &Problem, request: &Request<T>, totals: &Totals<'_, T>) -> Result<()> {
        let first = request.point.clone();
        let (second, _) = step::advance(problem, request, totals, request.rule)?;
        let alpha = |mode: usize| {
            resident_alpha(
                problem,
                [&self.scored, &first, &second].map(|point| &*point.resident[mode].values),
            )
        };
        let mut alphas: Vec<f64> = (0..first.resident.len()).map(alpha).collect();
        alphas.push(streamed_alpha(totals, &second.streamed.scale));
        let trial = Box::new(Trial { first, second, alphas, steps_back: 0 });
        self.next = trial.extrapolated(problem, &self.scored, self.floor);
        self.phase = Phase::Try(trial);
        Ok(())
    }
}

impl<T: Real> Scheme<T> for Squarem<T> {
    fn request(&self, _: &Problem, rule: Rule, free: [Slot; 2]) -> Request<T> {
        let request = Request::new(self.next.clone(), rule, free[0]);
        match self.phase {
            Phase::Second => Request { earlier: Some(self.scored.streamed.clone()), ..request },
            Phase::Accept | Phase::Try(_) => {
                Request { keep: Some(free[1]), scoring: Scoring::BeforeUpdate, ..request }
            }
        }
    }

    fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        let Some(kept) = request.keep else {
            return self.begin_trial(problem, request, totals).map(|()| Progress::default());
        };
        let score = step::score_of_pass(problem, &request.point, totals);
        // An extrapolation that overflows gives sums that are not finite. It is rejected like one that raises the
        // objective.
        let is_sound = score.objective <= self.objective && totals.lines.iter().all(|sum| sum.is_finite());
        match &mut self.phase {
            Phase::Try(trial) if !is_sound && trial.steps_back == MOST_STEPS_BACK => {
                self.next = trial.second.clone();
                self.phase = Phase::Accept;
            }
            Phase::Try(trial) if !is_sound => {
                trial.alphas.iter_mut().for_each(|alpha| *alpha = (*alpha - 1.0) / 2.0);
                trial.steps_back += 1;
                self.next = trial.extrapolated(problem, &self.scored, self.floor);
            }
            _ => {
                self.next = step::advance(problem, request, totals, request.rule)?.0;
                self.scored = request.point.with_streamed(Streamed::stored(kept, problem.width));
                self.objective = score.objective;
                self.phase = Phase::Second;
                return Ok(Progress::of([score], false));
            }
        }
        Ok(Progress::default())
    }

    fn has_begun(&self) -> bool {
        self.objective > 0.0 || !matches!(self.phase, Phase::Accept)
    }

    fn result(&self) -> &Point<T> {
        &self.scored
    }

    fn next(&self) -> &Point<T> {
        &self.next
    }

    fn points(&mut self) -> Vec<&mut Point<T>> {
        let mut points = vec![&mut self.scored, &mut self.next];
        if let Phase::Try(trial) = &mut self.phase {
            points.extend([&mut trial.first, &mut trial.second]);
        }
        points
    }
}

impl<T: Real> Trial<T> {
    fn extrapolated(&self, problem: &Problem, origin: &Point<T>, floor: f64) -> Point<T> {
        let points = [origin, &self.first, &self.second];
        let step = |factor: usize| SquaremStep { alpha: self.alphas[factor], floor };
        let built = origin.resident.iter().enumerate().map(|(mode, factor)| {
            Resident::build(&factor.problem(problem), |Piece { places, rows, .. }| {
                let [x0, x1, x2] = points.map(|point| &point.resident[mode].values[places.clone()]);
                rows.copy_from_slice(x0);
                step(mode).apply(problem.kernel, rows, x1, x2);
            })
        });
        let iterates = Box::new(points.map(|point| point.streamed.clone()));
        let source = Origin::Squarem { iterates, step: step(origin.resident.len()) };
        Point::new(built, Streamed::new(source, vec![1.0; problem.width]))
    }
}

impl SquaremStep {
    /// Overwrites `x0` with the extrapolation from the successive iterates `x0`, `x1` and `x2`. Each value is at least
    /// `floor` times that in `x2`, because multiplicative steps cannot move an entry that has reached zero.
    pub fn apply<T: Real>(self, kernel: Kernel, x0: &mut [T], x1: &[T], x2: &[T]) {
        let along_r = T::of(-2.0 * self.alpha);
        let along_v = T::of(self.alpha * self.alpha);
        let floor = T::of(self.floor);
        vectorised!(kernel, _ => for ((x0, &x1), &x2) in x0.iter_mut().zip(x1).zip(x2) {
            let r = x1 - *x0;
            let v = x2 - x1 - r;
            *x0 = kept_normal((*x0 + along_r * r + along_v * v).at_least(floor * x2));
        })
    }
}

fn alpha(squares_of_r: f64, squares_of_v: f64) -> f64 {
    if squares_of_v > 0.0 { -(squares_of_r / squares_of_v).sqrt() } else { -1.0 }
}

fn resident_alpha<T: Real>(problem: &Problem, [x0, x1, x2]: [&[T]; 3]) -> f64 {
    let piece = piece_len(x0.len() / problem.width, problem.width);
    let pieces = x0.par_chunks(piece).zip(x1.par_chunks(piece)).zip(x2.par_chunks(piece));
    let parts: Vec<(f64, f64)> = pieces
        .map(|((x0, x1), x2)| {
            let r: Vec<T> = x1.iter().zip(x0).map(|(&x1, &x0)| x1 - x0).collect();
            let v: Vec<T> = x2.iter().zip(x1).zip(&r).map(|((&x2, &x1), &r)| x2 - x1 - r).collect();
            (problem.kernel.dot(&r, &r), problem.kernel.dot(&v, &v))
        })
        .collect();
    alpha(parts.iter().map(|part| part.0).sum(), parts.iter().map(|part| part.1).sum())
}

/// SQUAREM's step length α for the streamed factor, from the pass's sums over its iterates s₀, s₁ and s₂. Those sums
/// use v = s₂ − 2s₁ + s₀. The columns of s₂ were multiplied by `scale` only after the pass, when the factors were
/// normalised. So v is corrected to v + (scale − 1) s₂.
fn streamed_alpha<T: Real>(totals: &Totals<'_, T>, scale: &[f64]) -> f64 {
    let [v_squares, v_times_s2, s2_squares] =
        [Line::SquaresOfV, Line::VTimesUpdated, Line::SquaresOfUpdated].map(|line| totals.line(line));
    let column = |(k, scale): (usize, &f64)| {
        v_squares[k] + (scale - 1.0) * (2.0 * v_times_s2[k] + (scale - 1.0) * s2_squares[k])
    };
    alpha(totals.line(Line::SquaresOfR).iter().sum(), scale.iter().enumerate().map(column).sum())
}
