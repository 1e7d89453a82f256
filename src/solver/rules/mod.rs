//! The equations, one file a rule. Each has `update(Rows)` for the Frobenius loss, which serves W and H
//! alike and keeps no state. The solvers' lines in `catalogue.rs` declare those files.

pub mod kl;
pub mod rows;

use self::rows::Rows;
use super::factors::gram::Gram;
use super::problem::Problem;
use crate::catalogue::{self, Property};
use crate::config::Solver;
use crate::kernel::{Aligned, Kernel, Real};

#[derive(Clone, Copy)]
pub struct Rule {
    pub solver: Solver,
    pub order: usize,
    pub sweeps: usize,
}

macro_rules! dispatch {
    ($($variant:ident, $_name:literal, $keyword:ident $file:ident, $_scheme:ident, $_properties:tt, $_help:literal;)+) => {
        $(catalogue::module!($keyword $file);)+

        fn update<T: Real>(solver: Solver, rows: Rows<'_, T>) {
            match solver {
                $(Solver::$variant => $file::update(rows),)+
            }
        }
    };
}
catalogue::solvers!(dispatch);

impl Rule {
    pub fn of(solver: Solver, problem: &Problem) -> Self {
        Self { solver, order: problem.order, sweeps: 1 }
    }

    pub fn simultaneous(self) -> bool {
        self.solver.has(Property::Simultaneous)
    }

    /// Updates some rows of a factor, given their cross product with V and the other's Gram matrix.
    pub fn apply<T: Real>(
        self,
        kernel: Kernel,
        factor: &mut [T],
        cross: &[T],
        gram: &Gram<T>,
        buffer: &mut Aligned<T>,
    ) {
        update(
            self.solver,
            Rows { kernel, factor, cross, gram, buffer, order: self.order, sweeps: self.sweeps },
        );
    }
}
