//! Extrapolation in the direction of the last step, with the adaptive step length of Ang and Gillis.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::kernel::{Real, vectorised};
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::{Piece, Resident};
use crate::solver::problem::Problem;

/// The fraction β of the last step by which a point is extrapolated. While the objective falls, β grows up to
/// `ceiling`, and the ceiling grows slowly up to 1. When the objective rises, the ceiling drops to β, and β shrinks.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Momentum {
    pub beta: f64,
    pub ceiling: f64,
}

impl Momentum {
    pub const START: Self = Self { beta: 0.5, ceiling: 1.0 };

    /// Adapts β to whether the last step lowered the objective. If it did, this returns the β to extrapolate with.
    pub fn after(&mut self, fell: bool) -> Option<f64> {
        let beta = self.beta;
        *self = if fell {
            Self { beta: (beta * 1.05).min(self.ceiling), ceiling: (self.ceiling * 1.01).min(1.0) }
        } else {
            Self { beta: beta / 1.5, ceiling: beta }
        };
        fell.then_some(beta)
    }

    /// The point at which the next pass starts: `now`, with R extrapolated along the step from `before`. Each point
    /// comes with its objective. If there is no `before`, or the objective rose, this returns `now` unchanged.
    pub fn extrapolate<T: Real>(
        &mut self,
        problem: &Problem,
        before: Option<(Point<T>, f64)>,
        (now, objective): (Point<T>, f64),
    ) -> Point<T> {
        let Some((before, objective_before)) = before else { return now };
        let Some(beta) = self.after(objective <= objective_before).map(T::of) else { return now };
        let built = now.resident.iter().zip(before.resident).map(|(now, before)| {
            // The new factor overwrites the one before, unless something else still holds that.
            let before = Arc::unwrap_or_clone(before).values;
            Resident::build_over(before, &now.problem(problem), &|Piece { places, rows, .. }| {
                vectorised!(problem.kernel, _ => for (entry, &now) in rows.iter_mut().zip(&now.values[places]) {
                    *entry = (now + beta * (now - *entry)).at_least(T::ZERO);
                });
            })
        });
        Point::new(built, now.streamed)
    }
}
