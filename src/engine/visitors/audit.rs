//! The score of some factors, entry by entry. Unlike the score from a solver's sums, it has no large terms that cancel.

use std::ops::Range;

use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, View, Visit, Visitor};
use crate::engine::solution::{Estimate, FactorRows, Solution};
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Aligned, Predictor, Real, Tile, vectorised};
use crate::solver::factors::gram;
use crate::solver::{Buffers, Entries, Problem, Score, khatri_rao};

/// The sums that an [`Auditor`] keeps over the stored entries.
#[derive(Clone, Copy)]
enum Sum {
    /// The sum of (value − prediction)² over the entries that are not masked.
    SquaredError,
    /// The loss, summed over the entries that are not masked. It stays 0 if the loss is the unweighted squared error.
    Divergence,
    /// The number of positive entries that a divergence cannot score, since they are predicted as zero.
    Unpredicted,
    /// The sum of the predictions, masked entries included. It is kept only under a divergence.
    Predicted,
    /// The sum of the squared predictions, masked entries included.
    PredictedSquares,
}

pub const AUDIT_SUMS: usize = Sum::PredictedSquares as usize + 1;

/// Sums the errors of the predictions SRᵀ on each tile, for a fixed R.
pub struct Auditor<'a, T: Real> {
    problem: &'a Problem,
    width: usize,
    resident: &'a [T],
    transposed: Aligned<T>,
    /// The prediction that stands in for zero, where the loss of a zero prediction would be infinite.
    floor: f64,
}

/// The bytes that scoring the factors entry by entry holds: R in f64, its transpose too if V is dense, and a few Gram
/// matrices.
pub fn bytes(columns: usize, width: usize, is_sparse: bool) -> usize {
    (columns * (1 + usize::from(!is_sparse)) + 4 * width) * width * 8
}

impl<'a, T: Real> Auditor<'a, T> {
    /// `resident` has a padded row for each column of the view.
    pub fn new(problem: &'a Problem, view: &View<'_>, resident: &'a [T], floor: f64) -> Self {
        let width = problem.kernel.width::<T>(problem.rank);
        let transposed = if view.is_sparse() {
            Aligned::default()
        } else {
            problem.kernel.transposed(resident, problem.rank, width)
        };
        Self { problem, width, resident, transposed, floor }
    }

    /// Compares a tile with its predictions, and adds to `sums`, which has a place for each [`Sum`]. `streamed` has the
    /// tile's rows of S.
    pub fn measure(&self, tile: Tile<'_, T>, streamed: &[T], sums: &mut [f64], patch: &mut Aligned<T>) {
        let Self { problem, width, resident, .. } = *self;
        let kernel = problem.kernel;
        if tile.is_sparse() && size_of::<T>() < 8 {
            // The loss at the unstored zeros is found by subtracting sums of these predictions from a total. That
            // cancels digits, so the predictions are formed in f64.
            let mut predicted = Vec::new();
            for (row, own) in streamed.chunks_exact(width).enumerate() {
                predicted.clear();
                vectorised!(kernel, _ => predicted.extend(tile.row(row).map(|(_, column, _)| {
                    own.iter().zip(&resident[column * width..]).map(|(s, r)| s.wide() * r.wide()).sum::<f64>()
                })));
                self.compare(tile, tile.entries(row).start, &mut predicted, sums);
            }
            return;
        }
        let predictor = Predictor { w: resident, transposed: &self.transposed, rank: problem.rank, width };
        tile.predictions(streamed, predictor, patch, |at, predicted| self.compare(tile, at, predicted, sums));
    }

    /// Adds to `sums` the errors of `predicted` against the tile's values from index `first` on. Overwrites `predicted`
    /// with the residuals.
    fn compare<P: Real>(&self, tile: Tile<'_, T>, first: usize, predicted: &mut [P], sums: &mut [f64]) {
        let Problem { kernel, objective, .. } = *self.problem;
        let values = &tile.values()[first..];
        sums[Sum::PredictedSquares as usize] += kernel.dot(predicted, predicted);
        if !objective.loss.is_least_squares() {
            let loss = objective.function();
            let at_zero = loss.at_zero();
            for (v, p) in values.iter().zip(&*predicted).map(|(v, p)| (v.wide(), p.wide())) {
                sums[Sum::Predicted as usize] += p;
                if v > 0.0 || (v == 0.0 && loss.visits_zeros()) {
                    let mut beyond = loss.beyond_zero(v, p).value;
                    if !beyond.is_finite() {
                        sums[Sum::Unpredicted as usize] += 1.0;
                        beyond = loss.beyond_zero(v, self.floor).value;
                    }
                    sums[Sum::Divergence as usize] += at_zero.of(p, p * p) + beyond;
                } else if v == 0.0 {
                    sums[Sum::Divergence as usize] += at_zero.of(p, p * p);
                }
            }
        }
        vectorised!(kernel, _ => for (p, &v) in predicted.iter_mut().zip(values) {
            *p = if v.is_masked() { P::ZERO } else { P::of(v.wide()) - *p };
        });
        sums[Sum::SquaredError as usize] += kernel.dot(predicted, predicted);
        if let (Some(weighing), Some(weights)) = (objective.weighing, tile.weights()) {
            let squares = predicted
                .iter()
                .zip(&weights[first..])
                .map(|(error, weight)| weight.wide() * error.wide().powi(2));
            sums[Sum::Divergence as usize] += squares.map(|square| weighing.loss(square).0).sum::<f64>();
        }
    }
}

/// Fills a buffer with the padded rows of S for some of this process's rows of the view.
type Loader<'a> = &'a (dyn Fn(Range<usize>, &mut [f64]) -> Result<()> + Sync);

struct Audit<'a> {
    auditor: Auditor<'a, f64>,
    load: Loader<'a>,
}

impl Visitor<f64> for Audit<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        (0, AUDIT_SUMS)
    }

    fn width(&self) -> usize {
        self.auditor.width
    }

    fn visit(&self, tile: Tile<'_, f64>, visit: Visit<'_, f64>, buffers: &mut Buffers<f64>) -> Result<()> {
        let streamed = buffers.streamed.resized(visit.rows.len() * self.width());
        (self.load)(visit.rows, streamed)?;
        self.auditor.measure(tile, streamed, visit.lines, &mut buffers.patch);
        Ok(())
    }
}

impl Engine<'_> {
    /// Scores a solution in f64, by a pass of its own. `floor` stands in for a prediction of zero under a divergence.
    pub fn audit(
        &self,
        target: &Target<'_>,
        problem: &Problem,
        solution: &Solution,
        floor: f64,
    ) -> Result<Estimate> {
        let view = &target.view;
        let width = self.kernel.width::<f64>(problem.rank);
        let all_rows = |(factor, &len): (&FactorRows, _)| factor.padded::<f64>(0..len, width);
        let mut trailing = solution
            .resident
            .iter()
            .zip(&target.resident_lengths)
            .map(all_rows)
            .collect::<Result<Vec<_>>>()?;
        let mut leading = Vec::new();
        if let Some(unfolding) = &target.unfolding {
            leading.push(solution.streamed.padded(0..solution.streamed.count, width)?);
            leading.extend(trailing.drain(..unfolding.leading.len() - 1));
        }
        let leading: Vec<&[f64]> = leading.iter().map(|factor| &**factor).collect();
        let resident = match trailing.len() {
            1 => trailing.swap_remove(0),
            _ => khatri_rao(self.kernel, trailing.iter().map(|factor| &**factor), width),
        };
        let load = |rows: Range<usize>, out: &mut [f64]| match &target.unfolding {
            Some(unfolding) => unfolding.leading_product(self.kernel, rows, &leading, out),
            None => solution.streamed.read_padded(view.first + rows.start..view.first + rows.end, out, width),
        };
        let audit = Audit { auditor: Auditor::new(problem, view, &resident, floor), load: &load };
        let sums = self.pass(view, &[&audit], &mut PassBuffers::default())?[0].lines.to_vec();
        self.complete_audit(target, problem, solution, &sums)
    }

    /// Makes the score from an [`Auditor`]'s `sums` over all of V, by adding the unstored zeros' loss and the
    /// penalties.
    ///
    /// A factor may have more rows than the stored matrix has rows or columns. The extra ones stand for rows or columns
    /// of V that are all zeros.
    pub fn complete_audit(
        &self,
        target: &Target<'_>,
        problem: &Problem,
        solution: &Solution,
        sums: &[f64],
    ) -> Result<Estimate> {
        let sum = |which: Sum| sums[which as usize];
        let mut squared_error = sum(Sum::SquaredError);
        let mut divergence = sum(Sum::Divergence);
        let predicted_cells: f64 = solution.factors().map(|factor| factor.count as f64).product();
        let is_all_stored = !target.view.is_sparse()
            && predicted_cells == target.view.rows as f64 * target.view.columns() as f64;
        if !is_all_stored && problem.objective.entries != Entries::Weighted {
            let mut all = solution.streamed.moments(self.kernel, self.context)?;
            for factor in &solution.resident {
                let moments = factor.moments(self.kernel, self.context)?;
                gram::times(&mut all.gram, &moments.gram);
                gram::times(&mut all.sums, &moments.sums);
            }
            let squares = (all.gram.iter().sum::<f64>() - sum(Sum::PredictedSquares)).max(0.0);
            let predicted = (all.sums.iter().sum::<f64>() - sum(Sum::Predicted)).max(0.0);
            squared_error += squares;
            divergence += problem.objective.function().at_zero().of(predicted, squares);
        }
        let loss = if problem.objective.loss.is_least_squares() && problem.objective.weighing.is_none() {
            squared_error
        } else {
            divergence.max(0.0)
        };
        let mut penalty = 0.0;
        if problem.is_penalised() {
            let streamed = solution.streamed.column_sums(self.context)?;
            let w = if problem.streamed.penalty.is_on_w { &solution.streamed } else { &solution.resident[0] };
            let is_coupled = problem.streamed.penalty.couples_components();
            let gram_of_w = if is_coupled { w.moments(self.kernel, self.context)?.gram } else { Vec::new() };
            let resident = solution.resident[0].column_sums(self.context)?;
            penalty = problem.streamed.penalty.value(&streamed, &resident, &gram_of_w);
        }
        let score = Score { objective: loss + penalty, squared_error };
        Ok(Estimate { score, uncertainty: 0.0, unpredicted: sum(Sum::Unpredicted) as u64 })
    }
}
