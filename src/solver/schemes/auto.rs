//! The default solver: as much progress as one pass can give.
//!
//! Several coordinate sweeps reuse each cross product, and the next pass starts from
//! max(0, W + β(W − W_before)), after Ang and Gillis. The best iterate is kept, so neither a bold
//! β nor a component on trial can make the result worse.

use serde::{Deserialize, Serialize};

use super::revive::{Search, Verdict};
use crate::error::Result;
use crate::kernel::{Real, vectorised};
use crate::solver::factors::basis::Basis;
use crate::solver::factors::point::Point;
use crate::solver::factors::weights::Slot;
use crate::solver::problem::{Problem, Progress, Score};
use crate::solver::request::{Request, Totals};
use crate::solver::rules::Rule;
use crate::solver::step;

/// The share of a pass's arithmetic that the sweeps over one factor may add.
const SWEEP_SHARE: f64 = 0.3;
const LEAST_SWEEPS: usize = 3;
const MOST_H_SWEEPS: usize = 6;
const MOST_W_SWEEPS: usize = 12;
const FIRST_SWEEPS: usize = 20;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Auto<T: Real> {
    pub best: Point<T>,
    best_score: Option<Score>,
    pub next: Point<T>,
    /// The last iterate and its objective, unless the path has just been broken.
    before: Option<(Point<T>, f64)>,
    momentum: Momentum,
    /// Passes in a row that have each given the best iterate yet.
    streak: usize,
    search: Search<T>,
}

/// β grows while the objective falls, under a ceiling that remembers where it last rose.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Momentum {
    beta: f64,
    ceiling: f64,
}

impl Momentum {
    const START: Self = Self { beta: 0.5, ceiling: 1.0 };

    /// The β to extrapolate with, after a step that lowered the objective or did not.
    fn after(&mut self, fell: bool) -> Option<f64> {
        let beta = self.beta;
        *self = if fell {
            Self { beta: (beta * 1.05).min(self.ceiling), ceiling: (self.ceiling * 1.01).min(1.0) }
        } else {
            Self { beta: beta / 1.5, ceiling: beta }
        };
        fell.then_some(beta)
    }
}

/// Sweeps over a factor of `rows` rows that cost a small share of a pass.
fn sweeps(problem: &Problem, rows: usize, most: usize) -> usize {
    // A sparse entry costs several dense ones.
    let entries = problem.cells.min(8.0 * problem.stats.nonzeros as f64);
    let affordable = SWEEP_SHARE * entries / (rows * problem.rank) as f64;
    (affordable as usize).clamp(LEAST_SWEEPS, most)
}

impl<T: Real> Auto<T> {
    pub fn new(start: Point<T>, seed: u64) -> Self {
        let (best, search) = (start.clone(), Search::new(seed));
        Self {
            best,
            best_score: None,
            next: start,
            before: None,
            momentum: Momentum::START,
            streak: 0,
            search,
        }
    }

    pub fn points(&mut self) -> Vec<&mut Point<T>> {
        self.before.iter_mut().map(|(point, _)| point).chain([&mut self.best, &mut self.next]).collect()
    }

    pub fn request(&self, problem: &Problem, mut rule: Rule, free: Slot) -> Request<T> {
        let first = self.best_score.is_none();
        // A start may bring a good W and no H at all.
        rule.sweeps = if first { FIRST_SWEEPS } else { sweeps(problem, problem.samples, MOST_H_SWEEPS) };
        Request { score: first, probe: self.search.probe(), ..Request::new(self.next.clone(), rule, free) }
    }

    pub fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        let start = request.score.then(|| step::loaded_score(problem, &request.point, totals));
        let rows = request.point.bases.iter().map(|basis| basis.problem(problem).features).sum();
        let rule = Rule { sweeps: sweeps(problem, rows, MOST_W_SWEEPS), ..request.rule };
        let (point, score) = step::advance(problem, request, totals, rule)?;
        let (Some(score), Some(old_best)) = (score, self.best_score.or(start)) else {
            unreachable!("the first pass scores the start, and every pass scores an alternating step")
        };
        let fell = score.objective <= old_best.objective;
        // Below rounding the scores say nothing, and the later iterate is the more exact.
        let improved = fell || score.objective <= T::ROUNDING * problem.magnitude();
        let best = if fell { score } else { old_best };
        self.best_score = Some(best);
        self.streak = if improved { self.streak + 1 } else { 0 };
        if improved {
            self.best = point.clone();
        }

        let verdict = self.search.review(problem, &point, totals, old_best.objective, score.objective);
        let before = self.before.take();
        self.next = match verdict {
            Verdict::Replace(changed) => changed,
            Verdict::Retreat => self.best.clone(),
            Verdict::Continue => {
                self.before = Some((point.clone(), score.objective));
                let push = before.and_then(|(before, objective)| {
                    Some((before, self.momentum.after(score.objective <= objective)?))
                });
                match push {
                    Some((before, beta)) => extrapolate(problem, point, &before, beta),
                    None => point,
                }
            }
        };
        Ok(Progress {
            iterates: start.into_iter().chain([best]).collect(),
            exploring: self.streak < 2 || self.search.busy(),
        })
    }
}

fn extrapolate<T: Real>(problem: &Problem, point: Point<T>, before: &Point<T>, beta: f64) -> Point<T> {
    let beta = T::of(beta);
    let built = point.bases.iter().zip(&before.bases).map(|(now, before)| {
        Basis::build(&now.problem(problem), |places, rows, _| {
            let (now, before) = (&now.w[places.clone()], &before.w[places]);
            vectorised!(problem.kernel, _ => for ((out, &now), &before) in rows.iter_mut().zip(now).zip(before) {
                *out = (now + beta * (now - before)).at_least(T::ZERO);
            });
            0.0
        })
    });
    Point::normalised(built, point.weights)
}
