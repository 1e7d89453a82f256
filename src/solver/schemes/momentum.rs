//! How far to go on in the direction of the last step, after Ang and Gillis.

use serde::{Deserialize, Serialize};

use crate::kernel::{Real, vectorised};
use crate::solver::factors::basis::Basis;
use crate::solver::factors::point::Point;
use crate::solver::problem::Problem;

/// β grows while the objective falls, under a ceiling that remembers where it last rose.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Momentum {
    pub beta: f64,
    pub ceiling: f64,
}

impl Momentum {
    pub const START: Self = Self { beta: 0.5, ceiling: 1.0 };

    /// The β to extrapolate with, after a step that lowered the objective or did not.
    pub fn after(&mut self, fell: bool) -> Option<f64> {
        let beta = self.beta;
        *self = if fell {
            Self { beta: (beta * 1.05).min(self.ceiling), ceiling: (self.ceiling * 1.01).min(1.0) }
        } else {
            Self { beta: beta / 1.5, ceiling: beta }
        };
        fell.then_some(beta)
    }

    /// Where the next pass starts, after a step from `before` to `now`. Each comes with its objective.
    pub fn onward<T: Real>(
        &mut self,
        problem: &Problem,
        before: Option<(Point<T>, f64)>,
        now: (Point<T>, f64),
    ) -> Point<T> {
        let Some((before, beta)) = before.and_then(|before| Some((before.0, self.after(now.1 <= before.1)?)))
        else {
            return now.0;
        };
        let beta = T::of(beta);
        let built = now.0.bases.iter().zip(&before.bases).map(|(now, before)| {
            Basis::build(&now.problem(problem), |places, rows, _| {
                let (now, before) = (&now.w[places.clone()], &before.w[places]);
                vectorised!(problem.kernel, _ => for ((out, &now), &before) in rows.iter_mut().zip(now).zip(before) {
                    *out = (now + beta * (now - before)).at_least(T::ZERO);
                });
                0.0
            })
        });
        Point::normalised(built, now.0.weights)
    }
}
