//! The equations of the least-squares solvers, one file for each rule. A rule is a function `update(RuleInput)`, which
//! serves either factor and keeps no state. The solvers' lines in `catalogue.rs` name these files.

pub mod active_set;
mod admm;
mod anls;
mod hals;
mod inom;
pub mod input;
pub mod mu;
mod parinom;

use self::input::RuleInput;
use super::factors::gram::Gram;
use super::problem::Problem;
use crate::catalogue::{self, Property};
use crate::config::Solver;
use crate::kernel::{Aligned, Kernel, Real};

#[derive(Clone, Copy)]
pub struct Rule {
    pub solver: Solver,
    /// The number of factors: 2 for a matrix.
    pub order: usize,
    /// Under least squares, this is the number of coordinate sweeps in one update of either factor, and only the HALS
    /// rule uses it. Under a divergence, it is the number of multiplicative steps in one update of S.
    pub sweeps: usize,
}

macro_rules! dispatch {
    ($($variant:ident, $_name:literal, $file:ident, $_scheme:ident, $_for_divergences:expr, $_properties:tt, $_help:literal;)+) => {
        fn update<T: Real>(solver: Solver, input: RuleInput<'_, T>) {
            match solver {
                $(Solver::$variant => $file::update(input),)+
            }
        }
    };
}
catalogue::solvers!(dispatch);

impl Rule {
    pub fn of(solver: Solver, problem: &Problem) -> Self {
        Self { solver, order: problem.order, sweeps: 1 }
    }

    pub fn is_simultaneous(self) -> bool {
        self.solver.has(Property::Simultaneous)
    }

    /// Whether the rule is that of HALS, which a kernel can apply to many rows that each have their own Gram matrix.
    pub fn sweeps_coordinates(self) -> bool {
        matches!(self.solver, Solver::Auto | Solver::Hals)
    }

    /// Updates some rows of a factor, from V times the other factor, and from that factor's Gram matrix.
    pub fn apply<T: Real>(
        self,
        kernel: Kernel,
        factor: &mut [T],
        cross: &[T],
        gram: &Gram<T>,
        buffer: &mut Aligned<T>,
    ) {
        let Self { solver, order, sweeps } = self;
        update(solver, RuleInput { kernel, factor, cross, gram, buffer, order, sweeps });
    }
}

/// The extra memory that a solver's rule needs, as (bytes for each Gram matrix, bytes for each thread).
pub fn bytes(solver: Solver, width: usize) -> (usize, usize) {
    match solver {
        Solver::Admm => (admm::resolvent_bytes(width), 0),
        Solver::Anls => (0, active_set::bytes(width)),
        _ => (0, 0),
    }
}
