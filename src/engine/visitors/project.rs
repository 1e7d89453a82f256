//! Finds the best weights for fixed components. `solver/projection/` has the method, and this file feeds it the entries
//! of V.
//!
//! Where the weights are streamed, each tile is solved to the end while it is in cache, so one pass is enough. Where
//! they are resident, a sample's entries are spread over all the tiles. Each round of the method is then a pass, except
//! under plain least squares, which needs only one.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::audit::{AUDIT_SUMS, Auditor};
use super::row_solver::{FixedRows, RowSolver, exact_equations};
use crate::config::{self, Settings};
use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, Slots, Visit, Visitor};
use crate::engine::solution::{Estimate, FactorRows, ROUNDINGS_OF_A_SCORE, Solution};
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Real, Tile};
use crate::solver::assignment::Assignment;
use crate::solver::factors::gram;
use crate::solver::factors::resident::Piece;
use crate::solver::projection::{self, Observed, Projector, Search};
use crate::solver::{Buffers, ColumnSums, Problem, Resident, Score, Side, Slot, Streamed, Terms};
use crate::store::steps;

/// The number of times that the weights are solved for, where their penalty depends on the weights themselves.
const PENALTY_ROUNDS: usize = 4;
/// Where the weights are resident, the samples are solved in groups that share their passes. This is the size of a
/// group if the budget has no spare room.
const LEAST_GROUP: usize = 64;

pub struct Projected {
    pub solution: Solution,
    /// The number of samples that had not converged at the limit on iterations.
    pub unconverged: usize,
}

/// The number of sums in one sample's second-order expansion of the loss. A pass keeps them if the weights are
/// resident.
fn sums_per_sample(rank: usize, width: usize) -> usize {
    2 + 2 * width + gram::triangle_len(rank)
}

/// The memory for solving for the weights: the bytes that all threads share, and the bytes for each thread beside a
/// tile's buffers. `weights` says which factor is solved for, and `is_plain` that the fit is plain least squares with
/// no sparse assignment.
pub fn bytes(
    problem_columns: usize,
    width: usize,
    value_bytes: usize,
    weights: Side,
    is_plain: bool,
) -> (usize, usize) {
    let factor = problem_columns * width;
    let grams = 8 * width * width * 8;
    let working = projection::working_bytes(width);
    let group = LEAST_GROUP.min(problem_columns) * sums_per_sample(width, width) * 8;
    match (weights, is_plain) {
        (Side::Streamed, true) => (2 * factor * value_bytes + grams, working),
        (Side::Streamed, false) => (factor * (2 * value_bytes + 8) + grams, working),
        (Side::Resident, true) => (factor * (value_bytes + 8) + grams, working + factor * value_bytes),
        (Side::Resident, false) => (
            problem_columns * projection::search_bytes(width) + factor * 8 + grams + group,
            working + 2 * group,
        ),
    }
}

impl Engine<'_> {
    /// Solves for the best weights, with `components` fixed. `components` has unit columns. It may have extra rows for
    /// features that are zero throughout and so are not stored. Under a sparse `assignment`, a sample gets only those
    /// of the first `known` components that it needs.
    pub fn project<T: Real>(
        &self,
        target: &Target<'_>,
        components: &FactorRows,
        known: usize,
        settings: &Settings,
    ) -> Result<Projected> {
        let is_sparse = settings.assignment == config::Assignment::Sparse && known > 0;
        let assignment =
            is_sparse.then_some(Assignment { priced: known, threshold: settings.assignment_threshold });
        let problem = target.problem::<T>(self.kernel, components.rank, settings).without_known();
        let (_, weights) = target.layout.swap(problem.streamed, problem.resident);
        let component_sums = components.column_sums(self.context)?;
        let mut weight_sums = vec![ColumnSums { is_new: true, ..ColumnSums::default() }; problem.rank];
        let is_circular = weights.penalty.reads_own_factor() && components.held_lengths.is_empty();
        let mut rounds_left = if is_circular { PENALTY_ROUNDS } else { 1 };
        loop {
            let terms = weights.penalty.terms(&weight_sums, &component_sums, &[], problem.width);
            let job = Projection {
                engine: self,
                target,
                problem: &problem,
                components,
                terms,
                assignment,
                settings,
            };
            let projected = match target.layout.components {
                Side::Resident => job.by_tile::<T>()?,
                Side::Streamed if problem.objective.is_plain_least_squares() => {
                    job.by_cross_product::<T>()?
                }
                Side::Streamed => job.by_pass()?,
            };
            rounds_left -= 1;
            if rounds_left == 0 {
                return Ok(projected);
            }
            let Solution { streamed, resident, .. } = &projected.solution;
            weight_sums = target.layout.swap(streamed, &resident[0]).1.column_sums(self.context)?;
        }
    }
}

struct Projection<'a> {
    engine: &'a Engine<'a>,
    target: &'a Target<'a>,
    problem: &'a Problem,
    components: &'a FactorRows,
    /// The penalty on the weights.
    terms: Terms,
    /// Present if each sample is to get only the known components that it needs. Such a job never transposes V, so the
    /// weights are streamed.
    assignment: Option<Assignment>,
    settings: &'a Settings,
}

impl Projection<'_> {
    fn by_tile<T: Real>(&self) -> Result<Projected> {
        let Self { engine, target, problem, settings, .. } = *self;
        let view = &target.view;
        // The pass rounds the components to its own precision, so the moments and the score must use the rounded values
        // too.
        let rounded =
            self.components.map(|_, values| values.into_iter().map(|value| T::of(value).wide()).collect());
        let fixed =
            FixedRows::new(problem, rounded.padded::<T>(0..view.columns(), problem.width)?, self.assignment);
        let moments = rounded.moments(engine.kernel, engine.context)?;
        let mut slots = target.slots(problem);
        slots.open::<T>(Slot(0), engine)?;
        let visitor = ByTile {
            solver: RowSolver::new(
                problem,
                fixed.clone(),
                &moments,
                &self.terms,
                (settings.tolerance, settings.max_iterations),
            ),
            auditor: Auditor::new(problem, view, &fixed.working, T::TINY.wide()),
            slots: &slots,
        };
        let sums = engine.pass(view, &[&visitor], &mut PassBuffers::default())?[0].lines.to_vec();
        let stored = Streamed::stored(Slot(0), problem.width);
        let streamed = FactorRows::of_streamed::<T>(&slots, &stored, view.rows, engine.context)?;
        let mut solution = Solution { streamed, resident: vec![rounded], estimate: None };
        solution.estimate = Some(engine.complete_audit(target, problem, &solution, &sums)?);
        solution.resident = vec![self.components.clone()];
        Ok(Projected { solution, unconverged: sums[AUDIT_SUMS] as usize })
    }

    /// Solves for resident weights under plain least squares. That needs only the cross product VᵀS, which takes one
    /// pass.
    fn by_cross_product<T: Real>(&self) -> Result<Projected> {
        let Self { engine, target, components, .. } = *self;
        let mut problem = *self.problem;
        problem.resident.has_unit_columns = false;
        let visitor = CrossProduct { problem: &problem, components, first: target.view.first };
        let buffers = &mut PassBuffers::<T>::default();
        let cross = &*engine.pass(&target.view, &[&visitor], buffers)?.swap_remove(0).blocks;
        let moments = components.moments(engine.kernel, engine.context)?;
        let equations = exact_equations::<T>(&problem, 0, &moments, &self.terms);
        let weights = Resident::<T>::build(&problem, |Piece { places, rows, buffers, .. }| {
            let own = buffers.cross.resized(rows.len());
            problem.kernel.convert(own, &cross[places]);
            equations.update(rows, own, &self.terms, &mut buffers.spare);
        })
        .factor;
        let overlap: f64 =
            weights.values.iter().zip(cross).map(|(weight, cross)| weight.wide() * cross).sum();
        let predicted_squares =
            gram::inner(&weights.gram, &moments.gram_of_width(problem.width), problem.rank);
        let squared_error = (problem.stats.sum_of_squares - 2.0 * overlap + predicted_squares).max(0.0);
        let penalty = problem.resident.penalty.value(
            &weights.column_sums(problem.rank),
            &components.column_sums(engine.context)?,
            &moments.gram,
        );
        let estimate = Estimate {
            score: Score { objective: squared_error + penalty, squared_error },
            uncertainty: ROUNDINGS_OF_A_SCORE * T::ROUNDING,
            unpredicted: 0,
        };
        let resident = vec![FactorRows::of_resident(Arc::new(weights), problem.rank)];
        Ok(Projected {
            solution: Solution { streamed: components.clone(), resident, estimate: Some(estimate) },
            unconverged: 0,
        })
    }

    /// Solves for H where it is the resident factor, a group of samples at a time. Each round of the search in
    /// `solver/projection/` takes one pass. Samples are independent, so the size of the groups does not change the
    /// result.
    fn by_pass(&self) -> Result<Projected> {
        let Self { engine, target, problem, components, settings, .. } = *self;
        let moments = components.moments(engine.kernel, engine.context)?;
        let projector =
            Projector::new(engine.kernel, problem.objective, problem.rank, 0, &moments, &self.terms)
                .with_limits(settings.tolerance, settings.max_iterations);
        let each = sums_per_sample(problem.rank, projector.width);
        let affordable = engine.room() / (each * 8 * (2 * engine.plan.workers + 1));
        let group = engine.context.cluster.least(LEAST_GROUP + affordable)?;
        let mut searches: Vec<Search> = (0..target.view.columns()).map(|_| projector.begin(&[])).collect();
        for samples in steps(0..searches.len(), group) {
            let buffers = &mut PassBuffers::default();
            let searches = &mut searches[samples.clone()];
            while !searches.iter().all(Search::is_over) {
                let visitor = Expand {
                    projector: &projector,
                    components,
                    first: target.view.first,
                    samples: samples.clone(),
                    searches,
                };
                let sums = &*engine.pass(&target.view, &[&visitor], buffers)?.swap_remove(0).blocks;
                let going = searches
                    .par_iter_mut()
                    .zip(sums.par_chunks(each))
                    .filter(|(search, _)| !search.is_over());
                going.for_each(|(search, sums)| projector.advance(search, unpacked(&projector, sums)));
            }
        }
        let unconverged = searches.iter().filter(|search| !search.has_converged()).count();
        let rank = problem.rank;
        let values: Vec<f64> = searches.iter().flat_map(|search| &search.point[..rank]).copied().collect();
        let read = move |rows: Range<usize>| Ok(values[rows.start * rank..rows.end * rank].to_vec());
        let resident = vec![FactorRows::whole((searches.len(), rank), read)];
        Ok(Projected {
            solution: Solution { streamed: components.clone(), resident, estimate: None },
            unconverged,
        })
    }
}

/// Solves for each tile's weights, stores them and scores them. Its sums are those of an [`Auditor`], followed by the
/// number of rows that did not converge.
struct ByTile<'a, T: Real> {
    solver: RowSolver<T>,
    auditor: Auditor<'a, T>,
    slots: &'a Slots,
}

impl<T: Real> Visitor<T> for ByTile<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        (0, AUDIT_SUMS + 1)
    }

    fn width(&self) -> usize {
        self.slots.width
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        visit.lines[AUDIT_SUMS] += self.solver.solve(tile, visit.ahead, buffers) as f64;
        let rows = &buffers.streamed[..visit.rows.len() * self.width()];
        self.auditor.measure(tile, rows, visit.lines, &mut buffers.patch);
        self.slots.store(Slot(0), visit.rows.start, rows, &mut buffers.slots[0])
    }
}

/// Sums VᵀS, where S is the streamed components.
struct CrossProduct<'a> {
    problem: &'a Problem,
    components: &'a FactorRows,
    /// The number of this process's first row, among the rows of all processes.
    first: usize,
}

impl<T: Real> Visitor<T> for CrossProduct<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        (self.problem.resident.rows * self.problem.width, 0)
    }

    fn width(&self) -> usize {
        self.problem.width
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        let width = self.problem.width;
        let rows = buffers.streamed.resized(visit.rows.len() * width);
        self.components.read_padded(
            self.first + visit.rows.start..self.first + visit.rows.end,
            rows,
            width,
        )?;
        tile.add_transposed_times(visit.blocks, rows, width, visit.ahead);
        Ok(())
    }
}

/// Sums the second-order expansion of the loss for each of `samples`, which are columns of V. A sample's sums are the
/// fields of a [`projection::Expansion`] in order, with only one triangle of the Hessian.
struct Expand<'a> {
    projector: &'a Projector,
    components: &'a FactorRows,
    /// The number of this process's first row, among the rows of all processes.
    first: usize,
    samples: Range<usize>,
    searches: &'a [Search],
}

fn unpacked(projector: &Projector, sums: &[f64]) -> projection::Expansion {
    let width = projector.width;
    let mut expansion =
        projection::Expansion { value: sums[0], size: sums[1], ..projector.empty_expansion() };
    expansion.push.copy_from_slice(&sums[2..][..width]);
    expansion.pull.copy_from_slice(&sums[2 + width..][..width]);
    gram::unfold(&mut expansion.hessian, &sums[2 + 2 * width..], projector.rank, width);
    expansion
}

impl Visitor<f64> for Expand<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        (self.samples.len() * sums_per_sample(self.projector.rank, self.width()), 0)
    }

    fn width(&self) -> usize {
        self.projector.width
    }

    fn visit(&self, tile: Tile<'_, f64>, visit: Visit<'_, f64>, buffers: &mut Buffers<f64>) -> Result<()> {
        let projector @ &Projector { rank, width, .. } = self.projector;
        let each = sums_per_sample(rank, width);
        let rows = buffers.streamed.resized(visit.rows.len() * width);
        self.components.read_padded(
            self.first + visit.rows.start..self.first + visit.rows.end,
            rows,
            width,
        )?;
        let outer = buffers.patch.resized(gram::triangle_len(rank));
        for (row, fixed) in rows.chunks_exact(width).enumerate() {
            gram::outer_products(outer, outer.len(), fixed, rank, width);
            for (at, sample, value) in tile.row(row).filter(|entry| self.samples.contains(&entry.1)) {
                let place = sample - self.samples.start;
                let search = &self.searches[place];
                if !search.is_over()
                    && let Some(part) =
                        projector.contribution(search, Observed { value, weight: tile.weight(at) }, fixed)
                {
                    let sums = &mut visit.blocks[place * each..][..each];
                    sums[0] += part.value;
                    sums[1] += part.size;
                    projector.add_multiple(&mut sums[2..], part.push, fixed);
                    projector.add_multiple(&mut sums[2 + width..], part.pull, fixed);
                    projector.add_multiple(&mut sums[2 + 2 * width..], part.curvature, outer);
                }
            }
        }
        Ok(())
    }
}
