//! The mathematics. A solver is an update rule, "a factor's rows from a cross product and a Gram
//! matrix", and a scheme around it. It asks for a pass with a [`Request`] and is handed the
//! [`Totals`]; it never sees a file. All its state is plain data, which is what a checkpoint holds.

pub mod anls;
pub mod auto;
pub mod basis;
pub mod gram;
mod hals;
mod inom;
pub mod kl;
pub mod matching;
pub mod modes;
mod mu;
pub mod nndsvd;
mod parinom;
pub mod penalty;
mod plain;
mod point;
pub mod request;
mod revive;
pub mod rule;
pub mod squarem;
pub mod start;
pub mod step;
pub mod weights;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::{Loss, Solver};
use crate::error::Result;
use crate::kernel::{Kernel, Real};
use crate::store::dataset::Stats;
use basis::Basis;
use penalty::Penalty;
pub use point::Point;
use request::{Request, Totals};
use rule::Rule;
use weights::Slot;

/// What is being factorised, over all processes and in the engine's units.
#[derive(Clone, Copy)]
pub struct Problem {
    pub kernel: Kernel,
    pub samples: usize,
    /// The rows of W, as a pass sees it.
    pub features: usize,
    /// The entries of V, stored or not.
    pub cells: f64,
    /// The number of factors: 2 for a matrix.
    pub order: usize,
    pub rank: usize,
    /// The rank, padded to whole vectors.
    pub width: usize,
    pub stats: Stats,
    pub loss: Loss,
    pub penalty: Penalty,
}

impl Problem {
    pub fn masked(&self) -> bool {
        self.stats.masked > 0
    }

    /// The mean of the values that are not masked.
    pub fn mean(&self) -> f64 {
        self.stats.sum / (self.cells - self.stats.masked as f64)
    }

    /// The size of the terms that cancel in the objective, which rounding is relative to.
    pub fn magnitude(&self) -> f64 {
        match self.loss {
            Loss::Frobenius => self.stats.sum_of_squares,
            Loss::Kl => self.stats.sum,
        }
    }
}

/// How good a point is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Score {
    pub objective: f64,
    pub squared_error: f64,
}

/// What a pass has settled.
#[derive(Default)]
pub struct Progress {
    /// The scores of the iterates that it completed, the start counting as the first.
    pub iterates: Vec<Score>,
    /// A small change in the objective says nothing about convergence just now.
    pub exploring: bool,
}

/// A solver between two passes.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub enum Method<T: Real> {
    Plain(Box<plain::Plain<T>>),
    Squarem(Box<squarem::Squarem<T>>),
    Auto(Box<auto::Auto<T>>),
}

/// The solver that does the work: under KL, `auto` is SQUAREM around multiplicative steps.
pub fn resolved(solver: Solver, loss: Loss) -> Solver {
    if solver == Solver::Auto && loss == Loss::Kl { Solver::AccMu } else { solver }
}

/// Whether an entry that is zero stays zero.
pub fn multiplicative(solver: Solver, loss: Loss) -> bool {
    matches!(resolved(solver, loss), Solver::Mu | Solver::AccMu | Solver::Parinom | Solver::AccParinom)
}

/// The most copies of (W, H) that a solver holds at once.
pub fn copies(solver: Solver, loss: Loss) -> (usize, usize) {
    match resolved(solver, loss) {
        Solver::Auto => (5, 3),
        Solver::AccMu | Solver::AccParinom => (5, 5),
        Solver::Parinom => (3, 3),
        _ if loss == Loss::Kl => (3, 3),
        _ => (2, 2),
    }
}

impl<T: Real> Method<T> {
    pub fn new(problem: &Problem, solver: Solver, start: Point<T>, squarem_floor: f64, seed: u64) -> Self {
        let plain = |rule, start| Self::Plain(Box::new(plain::Plain::new(rule, start)));
        let squarem =
            |rule, start| Self::Squarem(Box::new(squarem::Squarem::new(rule, start, squarem_floor)));
        match resolved(solver, problem.loss) {
            Solver::Inom => plain(Rule::Inom, start),
            Solver::Parinom => plain(Rule::Parinom { order: problem.order }, start),
            Solver::AccParinom => squarem(Rule::Parinom { order: problem.order }, start),
            Solver::Mu => plain(Rule::Mu, start),
            Solver::AccMu => squarem(Rule::Mu, start),
            Solver::Hals => plain(Rule::Hals { sweeps: 1 }, start),
            Solver::Anls => plain(Rule::Anls, start),
            Solver::Auto => Self::Auto(Box::new(auto::Auto::new(start, seed))),
        }
    }

    /// The next pass. It writes to no slot in [`Self::slots`], so an abandoned pass loses nothing.
    pub fn request(&self, problem: &Problem) -> Request<T> {
        let taken = self.slots();
        let mut free = (0..).map(Slot).filter(|slot| !taken.contains(slot));
        let free = [(); 2].map(|()| free.next().unwrap_or(Slot(0)));
        match self {
            Self::Plain(plain) => plain.request(problem, free[0]),
            Self::Squarem(squarem) => squarem.request(free),
            Self::Auto(auto) => auto.request(problem, free[0]),
        }
    }

    /// A failure leaves the solver as it was.
    pub fn absorb(
        &mut self,
        problem: &Problem,
        request: &Request<T>,
        totals: &Totals<'_, T>,
    ) -> Result<Progress> {
        match self {
            Self::Plain(plain) => plain.absorb(problem, request, totals),
            Self::Squarem(squarem) => squarem.absorb(problem, request, totals),
            Self::Auto(auto) => auto.absorb(problem, request, totals),
        }
    }

    /// The iterate whose score was reported last.
    pub fn result(&self) -> &Point<T> {
        match self {
            Self::Plain(plain) => &plain.settled,
            Self::Squarem(squarem) => &squarem.settled,
            Self::Auto(auto) => &auto.best,
        }
    }

    /// Pads a stored solver for this CPU, whose vectors may be of another length, and has its points
    /// share a W again where they did, as [`copies`] counts on.
    pub fn restore(&mut self, problem: &Problem) {
        let points = match self {
            Self::Plain(plain) => vec![&mut plain.settled, &mut plain.next],
            Self::Squarem(squarem) => squarem.points(),
            Self::Auto(auto) => auto.points(),
        };
        let mut distinct: Vec<Arc<Basis<T>>> = Vec::new();
        for point in points {
            point.repad(problem);
            for basis in &mut point.bases {
                match distinct.iter().find(|other| other.is_same(basis)) {
                    Some(same) => *basis = same.clone(),
                    None => distinct.push(basis.clone()),
                }
            }
        }
    }

    /// The copies of H that are in use, in order.
    pub fn slots(&self) -> Vec<Slot> {
        let mut slots = self.result().weights.slots();
        slots.extend(match self {
            Self::Plain(plain) => plain.next.weights.slots(),
            Self::Squarem(squarem) => squarem.slots(),
            Self::Auto(auto) => auto.next.weights.slots(),
        });
        slots.sort();
        slots.dedup();
        slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PenaltySettings;

    #[test]
    fn a_restored_solver_holds_a_shared_w_once() {
        let (kernel, loss) = (Kernel::choose().unwrap(), Loss::Frobenius);
        let problem = Problem {
            kernel,
            samples: 5,
            features: 4,
            cells: 20.0,
            order: 2,
            rank: 2,
            width: kernel.width::<f32>(2),
            stats: Stats::default(),
            loss,
            penalty: Penalty::new(&PenaltySettings::default(), loss, 1.0),
        };
        let (method, mut stored) = (
            Method::<f32>::new(&problem, Solver::Hals, start::uniform(&problem, &[4], 0), 0.1, 0),
            Vec::new(),
        );
        ciborium::into_writer(&method, &mut stored).unwrap();
        let mut restored: Method<f32> = ciborium::from_reader(&stored[..]).unwrap();
        restored.restore(&problem);
        assert_eq!([&method, &restored].map(|method| Arc::strong_count(&method.result().bases[0])), [2, 2]);
    }
}
