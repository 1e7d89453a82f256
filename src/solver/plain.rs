//! One rule, one pass an iteration.

use serde::{Deserialize, Serialize};

use super::request::{Request, Totals};
use super::rule::Rule;
use super::weights::Slot;
use super::{Point, Problem, Progress, step};
use crate::error::Result;
use crate::kernel::Real;

/// Where a pass cannot score the point that it leads to, `settled` runs one iterate behind `next`.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Plain<T: Real> {
    rule: Rule,
    started: bool,
    pub settled: Point<T>,
    pub next: Point<T>,
}

impl<T: Real> Plain<T> {
    pub fn new(rule: Rule, start: Point<T>) -> Self {
        Self { rule, started: false, settled: start.clone(), next: start }
    }

    pub fn request(&self, problem: &Problem, free: Slot) -> Request<T> {
        let score = !self.started || !step::scored_at_once(problem, self.rule);
        Request { score, ..Request::new(self.next.clone(), self.rule, free) }
    }

    pub fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        let before = request.score.then(|| step::loaded_score(problem, &request.point, totals));
        let (next, after) = step::advance(problem, request, totals, self.rule)?;
        self.started = true;
        self.settled = if after.is_some() { &next } else { &request.point }.clone();
        self.next = next;
        Ok(Progress { iterates: before.into_iter().chain(after).collect(), exploring: false })
    }
}
