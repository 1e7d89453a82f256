//! The best rows of S for one tile, while R is fixed.

use std::sync::Arc;

use crate::config::Solver;
use crate::kernel::{Aligned, Lookahead, Real, Tile};
use crate::solver::assignment::Assignment;
use crate::solver::objective::frobenius::NormalEquations;
use crate::solver::projection::{FixedMoments, Observed, Projector};
use crate::solver::{Buffers, Problem, Rule, Terms};

/// A fixed R, with a padded row for each column of V.
pub struct FixedRows<T> {
    pub working: Aligned<T>,
    /// The values of `working` in f64. It is empty when all rows of S are solved together from one Gram matrix, which
    /// needs no f64 copy.
    wide: Aligned<f64>,
    /// Present if each row of S is to use only the known components that it needs, with zeros for the other known ones.
    assignment: Option<Assignment>,
}

impl<T: Real> FixedRows<T> {
    pub fn new(problem: &Problem, working: Aligned<T>, assignment: Option<Assignment>) -> Arc<Self> {
        let wide_width = problem.kernel.width::<f64>(problem.rank);
        let mut wide = Aligned::default();
        if !problem.objective.is_plain_least_squares() || assignment.is_some() {
            wide = Aligned::zeros(problem.resident.rows * wide_width);
            for (out, row) in wide.chunks_exact_mut(wide_width).zip(working.chunks_exact(problem.width)) {
                problem.kernel.convert(out, row);
            }
        }
        Arc::new(Self { working, wide, assignment })
    }
}

pub struct RowSolver<T> {
    fixed: Arc<FixedRows<T>>,
    width: usize,
    known: usize,
    method: Method<T>,
}

enum Method<T> {
    /// Under plain least squares all rows share one Gram matrix, and are solved together.
    Together {
        equations: NormalEquations<T>,
        terms: Terms,
    },
    RowByRow(Projector),
}

/// The normal equations of a factor's rows under plain least squares. They are solved exactly, by the rule of `anls`.
pub fn exact_equations<T: Real>(
    problem: &Problem,
    known: usize,
    moments: &FixedMoments,
    terms: &Terms,
) -> NormalEquations<T> {
    NormalEquations::new(
        problem,
        known,
        Rule::of(Solver::Anls, problem),
        &moments.gram_of_width(problem.width),
        terms,
    )
}

impl<T: Real> RowSolver<T> {
    /// `moments` has the Gram matrix and column sums of the rows of R that the fit uses: all of them, unless a fold
    /// of V's columns is held out. `limits` is the tolerance and the most rounds for a row that is solved on its own.
    pub fn new(
        problem: &Problem,
        fixed: Arc<FixedRows<T>>,
        moments: &FixedMoments,
        terms: &Terms,
        limits: (f64, usize),
    ) -> Self {
        let known = problem.streamed.known;
        let method = if fixed.wide.is_empty() && problem.objective.is_plain_least_squares() {
            Method::Together {
                equations: exact_equations(problem, known, moments, terms),
                terms: terms.clone(),
            }
        } else {
            let projector =
                Projector::new(problem.kernel, problem.objective, problem.rank, known, moments, terms);
            Method::RowByRow(projector.with_limits(limits.0, limits.1))
        };
        Self { fixed, width: problem.width, known, method }
    }

    /// Solves for the tile's rows of S, in `buffers.streamed`. The caller must have filled in their known columns.
    /// Returns the number of rows that did not converge.
    pub fn solve(&self, tile: Tile<'_, T>, ahead: &mut Lookahead, buffers: &mut Buffers<T>) -> usize {
        let Self { width, known, .. } = *self;
        let rows = buffers.streamed.resized(tile.rows() * width);
        rows.chunks_exact_mut(width).for_each(|row| row[known..].fill(T::ZERO));
        let projector = match &self.method {
            Method::Together { equations, terms } => {
                let cross = buffers.cross.resized(rows.len());
                tile.times(cross, &self.fixed.working, width, ahead);
                equations.update(rows, cross, terms, &mut buffers.spare);
                return 0;
            }
            Method::RowByRow(projector) => projector,
        };
        let fixed_row = |column: usize| &self.fixed.wide[column * projector.width..][..projector.width];
        let mut scratch = projector.scratch();
        let mut unconverged = 0;
        for (number, row) in rows.chunks_exact_mut(width).enumerate() {
            let entries = || {
                tile.row(number).map(|(at, column, value)| {
                    (Observed { value: value.wide(), weight: tile.weight(at) }, fixed_row(column))
                })
            };
            let search = match self.fixed.assignment {
                Some(assignment) => projector.solve_sparsely(
                    assignment,
                    entries,
                    self.fixed.working.len() / width,
                    &mut scratch,
                ),
                None => {
                    let mut search =
                        projector.begin(&row[..known].iter().map(|value| value.wide()).collect::<Vec<_>>());
                    projector.solve(&mut search, entries, &mut scratch);
                    search
                }
            };
            unconverged += usize::from(!search.has_converged());
            row.iter_mut().zip(&search.point).for_each(|(out, &value)| *out = T::of(value));
        }
        unconverged
    }
}
