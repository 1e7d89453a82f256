//! A rule with no accelerator: one pass for each iteration.

use serde::{Deserialize, Serialize};

use super::scheme::{Copies, Scheme};
use crate::catalogue::Property;
use crate::config::{Loss, Solver};
use crate::error::Result;
use crate::kernel::Real;
use crate::solver::factors::point::Point;
use crate::solver::factors::streamed::{Slot, Streamed};
use crate::solver::problem::{Problem, Progress};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::Rule;
use crate::solver::step;
use crate::solver::sums::Totals;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Plain<T: Real> {
    started: bool,
    /// The last point that was scored. If a pass cannot score the point that it leads to, this point is earlier than
    /// `next`.
    #[serde(rename = "settled")]
    scored: Point<T>,
    next: Point<T>,
}

pub fn copies(solver: Solver, loss: Loss) -> Copies {
    let scores_late = !loss.is_least_squares() || solver.has(Property::Simultaneous);
    let count = 2 + usize::from(scores_late);
    Copies { resident: count, streamed: count }
}

impl<T: Real> Plain<T> {
    pub fn new(start: Point<T>) -> Self {
        Self { started: false, scored: start.clone(), next: start }
    }
}

/// Whether an iteration ends with the update of S, in the middle of a pass, and not with the update of R.
fn ends_with_streamed(problem: &Problem, rule: Rule) -> bool {
    problem.streamed.has_unit_columns
        && problem.streamed.known < problem.rank
        && !rule.is_simultaneous()
        && problem.objective.scores_streamed_update()
}

impl<T: Real> Scheme<T> for Plain<T> {
    fn request(&self, problem: &Problem, rule: Rule, free: [Slot; 2]) -> Request<T> {
        let scoring = if self.started && ends_with_streamed(problem, rule) {
            Scoring::AfterUpdate
        } else if self.started && problem.objective.scores_resident_update(rule) {
            Scoring::None
        } else {
            Scoring::BeforeUpdate
        };
        Request { scoring, ..Request::new(self.next.clone(), rule, free[0]) }
    }

    fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        let in_pass =
            (request.scoring != Scoring::None).then(|| step::score_of_pass(problem, &request.point, totals));
        let (next, mut after_pass) = step::advance(problem, request, totals, request.rule)?;
        if ends_with_streamed(problem, request.rule) {
            after_pass = None;
        }
        self.scored = if after_pass.is_some() {
            next.clone()
        } else if request.scoring == Scoring::AfterUpdate {
            request.point.with_streamed(Streamed::stored(request.store, problem.width))
        } else {
            request.point.clone()
        };
        self.started = true;
        self.next = next;
        Ok(Progress::of(in_pass.into_iter().chain(after_pass), false))
    }

    fn has_begun(&self) -> bool {
        self.started
    }

    fn result(&self) -> &Point<T> {
        &self.scored
    }

    fn next(&self) -> &Point<T> {
        &self.next
    }

    fn points(&mut self) -> Vec<&mut Point<T>> {
        vec![&mut self.scored, &mut self.next]
    }
}
