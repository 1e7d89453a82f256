//! `auto`, the default solver, under least squares. It aims to need as few passes over V as possible.
//!
//! Several coordinate sweeps reuse each cross product. The next pass starts from an R that is extrapolated along its
//! last step, after Ang and Gillis. On large data, steps on a subsample take the place of that extrapolation. The best
//! iterate is kept, so neither too long an extrapolation nor a trial swap of a component can make the result worse.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::momentum::Momentum;
use super::revive::{Search, Verdict};
use super::scheme::{Copies, Options, Scheme, SubsampleSteps};
use super::subsample::{Descent, ExactSums, LEAST_STEPS, MISLEADING, Subsampling};
use crate::config::Solver;
use crate::error::Result;
use crate::kernel::Real;
use crate::solver::factors::point::Point;
use crate::solver::factors::streamed::{Slot, Streamed};
use crate::solver::problem::{Problem, Progress, Score};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::Rule;
use crate::solver::step;
use crate::solver::sums::Totals;

/// The copies of each factor that `auto` holds at once. The four of R are the best iterate, the last iterate, the R
/// that the pass uses, and the update of that R. The R for the next pass overwrites the last iterate.
pub const COPIES: Copies = Copies { resident: 4, streamed: 3 };

/// The arithmetic that the sweeps over one factor may add to a pass, as a fraction of the pass's own.
const SWEEP_SHARE: f64 = 0.3;
const LEAST_SWEEPS: usize = 3;
const MOST_STREAMED_SWEEPS: usize = 6;
const MOST_RESIDENT_SWEEPS: usize = 12;
/// The number of sweeps over S in the first pass. It is high because a start may have a good R but an S of zeros.
const FIRST_SWEEPS: usize = 20;
/// The number of sweeps over S in a pass over all of V that follows steps on the subsample. Those steps move R far, so
/// S needs more sweeps than usual.
const SWEEPS_AFTER_SUBSAMPLE: usize = 8;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Auto<T: Real> {
    best: Point<T>,
    best_score: Option<Score>,
    next: Point<T>,
    /// The last iterate and its objective. It is `None` if there is no step to extrapolate along, as after a swap of
    /// components or a return to the best iterate.
    before: Option<(Point<T>, f64)>,
    momentum: Momentum,
    /// The number of consecutive passes, up to the latest, that have each given a new best iterate.
    streak: usize,
    search: Search<T>,
    #[serde(default, rename = "anchor")]
    subsampling: Option<Subsampling<T>>,
}

/// The number of sweeps over a factor of `rows` rows that cost about `SWEEP_SHARE` of a pass, kept between
/// `LEAST_SWEEPS` and `most`.
fn sweeps(problem: &Problem, rows: usize, most: usize) -> usize {
    let affordable = SWEEP_SHARE * problem.dense_equivalent() / (rows * problem.rank) as f64;
    (affordable as usize).clamp(LEAST_SWEEPS, most)
}

impl<T: Real> Auto<T> {
    pub fn new(problem: &Problem, start: Point<T>, options: Options) -> Self {
        let subsampling = |rows| Subsampling::new(problem, rows, options.expected_objective);
        Self {
            best: start.clone(),
            best_score: None,
            next: start,
            before: None,
            momentum: Momentum::START,
            streak: 0,
            search: Search::new(options),
            subsampling: options.subsample_rows.map(subsampling),
        }
    }

    /// Whether the objective after the first pass over all of V is far above what the subsample predicted. If so, the
    /// subsample lacks important rows or columns of V, and a start that was fitted to it leads to a poor minimum.
    fn subsample_misled(&mut self, problem: &Problem, objective: f64) -> bool {
        let expected =
            self.subsampling.as_mut().and_then(|subsampling| subsampling.expected_objective.take());
        // A nearly exact fit is a good start, even if its objective is many times the predicted one.
        let negligible = (32.0 * T::ROUNDING).max(1e-5) * problem.magnitude();
        expected.is_some_and(|expected| objective > MISLEADING * expected + negligible)
    }
}

impl<T: Real> Scheme<T> for Auto<T> {
    fn request(&self, problem: &Problem, mut rule: Rule, free: [Slot; 2]) -> Request<T> {
        rule.sweeps = match self.subsampling {
            _ if !self.has_begun() => FIRST_SWEEPS,
            Some(_) => SWEEPS_AFTER_SUBSAMPLE,
            None => sweeps(problem, problem.streamed.rows, MOST_STREAMED_SWEEPS),
        };
        let scoring = if self.has_begun() { Scoring::None } else { Scoring::BeforeUpdate };
        Request { scoring, probe: self.search.probe(), ..Request::new(self.next.clone(), rule, free[0]) }
    }

    fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        let start = (!self.has_begun()).then(|| step::score_of_pass(problem, &request.point, totals));
        let rows = request.point.resident.iter().map(|factor| factor.rows()).sum();
        let rule = Rule { sweeps: sweeps(problem, rows, MOST_RESIDENT_SWEEPS), ..request.rule };
        let (point, score) = step::advance(problem, request, totals, rule)?;
        let (Some(score), Some(old_best)) = (score, self.best_score.or(start)) else {
            unreachable!("the first pass scores the start, and every pass scores an alternating step")
        };
        if self.subsample_misled(problem, score.objective) {
            return Ok(Progress { rejects_start: true, ..Progress::default() });
        }
        let fell = score.objective <= old_best.objective;
        let improved = problem.improves::<T>(score, old_best);
        let best = if fell { score } else { old_best };
        self.streak = if improved { self.streak + 1 } else { 0 };
        let was_on_trial = self.search.is_on_trial();
        let verdict = self.search.review(problem, &point, totals, old_best.objective, score.objective);
        let before = self.before.take();
        let is_ordinary_step = matches!(verdict, Verdict::Continue) && !self.search.is_on_trial();
        match &mut self.subsampling {
            // This pass over V completes two iterations: the steps on the subsample, and then an exact update of R.
            Some(subsampling) if is_ordinary_step && fell => {
                let after_steps = step::score_after_update(problem, &request.point, totals);
                let steps_paid = after_steps.objective <= old_best.objective;
                if steps_paid {
                    self.best = request.point.with_streamed(Streamed::stored(request.store, problem.width));
                }
                self.best_score = Some(if steps_paid { after_steps } else { old_best });
                subsampling.sums = Some(Arc::new(ExactSums::of(totals, &point.streamed.scale)));
                subsampling.is_due = true;
                subsampling.unreported = Some(score);
                self.next = point;
                let exploring = !steps_paid || was_on_trial || self.search.is_busy();
                return Ok(Progress::of(start.into_iter().chain(self.best_score), exploring));
            }
            // The steps on the subsample raised the objective. Half as many are tried from the best iterate. If that is
            // fewer than `LEAST_STEPS`, the subsample is given up.
            Some(subsampling) if is_ordinary_step && !improved && subsampling.sums.is_some() => {
                subsampling.steps /= 2;
                subsampling.is_due = true;
                self.next = self.best.clone();
                self.subsampling.take_if(|subsampling| subsampling.steps < LEAST_STEPS);
                return Ok(Progress::of([best], true));
            }
            Some(subsampling) => {
                subsampling.sums = None;
                subsampling.is_due = false;
            }
            None => {}
        }
        self.best_score = Some(best);
        if improved {
            self.best = point.clone();
        }
        self.next = match verdict {
            Verdict::Replace(replacement) => {
                drop(before);
                replacement.apply(problem, &point)
            }
            Verdict::Retreat => self.best.clone(),
            Verdict::Continue => {
                self.before = Some((point.clone(), score.objective));
                self.momentum.extrapolate(problem, before, (point, score.objective))
            }
        };
        Ok(Progress::of(start.into_iter().chain([best]), self.streak < 2 || self.search.is_busy()))
    }

    fn has_begun(&self) -> bool {
        self.best_score.is_some()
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

    fn report(&mut self) -> Option<Progress> {
        let score = self.subsampling.as_mut()?.unreported.take()?;
        self.best = self.next.clone();
        self.best_score = Some(score);
        Some(Progress::of([score], self.search.is_busy()))
    }

    fn subsample_steps(&self, problem: &Problem, rows: usize) -> Option<Box<dyn SubsampleSteps<T>>> {
        let subsampling = self.subsampling.as_ref().filter(|subsampling| subsampling.is_due)?;
        // Sums from a checkpoint that was written with another SIMD width have the wrong padding, so they are ignored.
        let sums = subsampling.sums.clone().filter(|sums| sums.width == problem.width)?;
        let rule = Rule::of(Solver::Auto, problem);
        Some(Box::new(Descent::new(problem, rows, rule, &self.best, sums, subsampling.steps)))
    }

    fn absorb_subsample(&mut self, end: Point<T>) {
        self.next = end.with_streamed(self.best.streamed.clone());
        if let Some(subsampling) = &mut self.subsampling {
            subsampling.is_due = false;
        }
    }
}
