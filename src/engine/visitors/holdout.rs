//! The error on entries that a model has not seen, by bi-cross-validation (Owen and Perry).
//!
//! R is fitted without some rows of V. The columns are then cut into groups, called folds. For each held-out row and
//! each fold, the row of S is fitted to the other folds, and predicts this fold. Every entry of those rows is therefore
//! predicted once, by factors that it had no part in.

use std::sync::Arc;

use super::row_solver::{FixedRows, RowSolver};
use crate::config::{Loss, Settings};
use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, Visit, Visitor};
use crate::engine::solution::{FactorRows, Solution};
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Lookahead, Real, Tile};
use crate::random::Stream;
use crate::solver::factors::gram;
use crate::solver::projection::FixedMoments;
use crate::solver::{Buffers, Objective, Problem};

const FOLDS: usize = 5;
/// The held-out rows are scored in this many groups, whose differences show how uncertain their total loss is.
const GROUPS: usize = 16;
/// Under a divergence, a prediction is raised to at least this fraction of the true value, so that one entry cannot
/// make the loss infinite.
const LEAST_PREDICTION: f64 = 1e-3;
/// The tolerance and the most rounds of the search that fits S to a held-out row.
const LIMITS: (f64, usize) = (1e-3, 30);

/// How well some held-out entries are predicted.
#[derive(Clone, Copy)]
pub struct HeldOut {
    pub loss: f64,
    /// The scale that `loss` is measured against: the sum of vᵈ over the entries v, where d is the loss's degree (2 for
    /// least squares, 1 for KL). With uncertainties, each term is multiplied by its entry's weight.
    pub size: f64,
}

/// The errors on the rows that were held out.
pub struct Errors {
    /// The squared error of the held-out rows when each row of S is fitted to all of that row's entries, with none
    /// hidden.
    pub fitted: f64,
    /// The loss of each group of held-out rows. Each entry is predicted by weights that were fitted without its fold
    /// of the columns.
    pub groups: Vec<HeldOut>,
}

/// The bytes that all threads share while held-out rows are scored: R in two precisions, and a few Gram matrices for
/// each fold of the columns.
pub fn bytes(columns: usize, width: usize, value_bytes: usize) -> usize {
    columns * (width * (value_bytes + 16) + 24)
        + (FOLDS + 2) * (gram::bytes(width, value_bytes) + 2 * width * width * 8)
}

/// One way to fit a held-out row and to score it.
struct Trial<T> {
    /// The fold (a group of columns) that is hidden from the fit, and then scored. With `None`, all columns are fitted
    /// and all are scored.
    fold: Option<u8>,
    solver: RowSolver<T>,
    /// The Gram matrix of the rows of R that are scored.
    scored_gram: Vec<f64>,
    /// The column sums of the rows of R that are scored.
    scored_sums: Vec<f64>,
}

struct Holdout<'a, T: Real> {
    problem: &'a Problem,
    resident: &'a [T],
    fold_of: &'a [u8],
    trials: Vec<Trial<T>>,
    /// The known columns of S, if it has any.
    known: Option<FactorRows>,
    /// The number of this process's first row, among the rows of all processes.
    first: usize,
}

impl<T: Real> Holdout<'_, T> {
    /// The loss of one row of `tile` under `objective`, over the columns that `trial` scores. `own` is that row's row
    /// of S.
    fn score(
        &self,
        objective: Objective,
        trial: &Trial<T>,
        tile: Tile<'_, T>,
        row: usize,
        own: &[T],
    ) -> HeldOut {
        let Problem { kernel, rank, width, .. } = *self.problem;
        let function = objective.function();
        let at_zero = |p: f64| function.at_zero().of(p, p * p);
        let least_share = if objective.loss.is_least_squares() { 0.0 } else { LEAST_PREDICTION };
        let degree = function.degree();
        let visits_all = objective.visits_every_entry();
        let mut total = HeldOut { loss: 0.0, size: 0.0 };
        if !visits_all {
            // Begin with the loss as if every scored entry were zero. The loop below corrects it for those that are
            // not.
            let times_own =
                |others: &[f64]| others.iter().zip(own).map(|(other, own)| other * own.wide()).sum::<f64>();
            let squares = trial
                .scored_gram
                .chunks_exact(width)
                .zip(&own[..rank])
                .map(|(row, own)| own.wide() * times_own(row));
            total.loss += function.at_zero().of(times_own(&trial.scored_sums), squares.sum());
        }
        for (at, column, value) in tile.row(row) {
            let v = value.wide();
            let is_counted = if visits_all { !v.is_nan() } else { v != 0.0 };
            if trial.fold.is_some_and(|fold| fold != self.fold_of[column]) || !is_counted {
                continue;
            }
            let p = kernel.dot(own, &self.resident[column * width..][..width]);
            if let Some(weighing) = objective.weighing {
                total.loss += weighing.loss(tile.weight(at) * (v - p) * (v - p)).0;
                total.size += tile.weight(at) * v * v;
                continue;
            }
            total.loss += if v.is_nan() { -at_zero(p) } else { f64::from(visits_all) * at_zero(p) };
            if v > 0.0 || function.visits_zeros() {
                total.loss += function.beyond_zero(v, p.max(least_share * v)).value;
                total.size += if degree == 2.0 { v * v } else { v.powf(degree) };
            }
        }
        total
    }
}

impl<T: Real> Visitor<T> for Holdout<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        (0, 1 + 2 * GROUPS)
    }

    fn width(&self) -> usize {
        self.problem.width
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        let objective = self.problem.objective;
        let plain = Objective { loss: Loss::Frobenius, weighing: None, ..objective };
        let width = self.width();
        let len = visit.rows.len() * width;
        let first = self.first;
        if let Some(known) = &self.known {
            known.read_padded(
                first + visit.rows.start..first + visit.rows.end,
                buffers.streamed.resized(len),
                width,
            )?;
        }
        // The value that hides an entry from the fit. Zero is enough where the trial's Gram matrix leaves the fold's
        // columns out. Where every entry is visited, zero would be an observation, so NaN is used.
        let hidden = if objective.visits_every_entry() { T::of(f64::NAN) } else { T::ZERO };
        let mut values = std::mem::take(&mut buffers.values);
        for trial in &self.trials {
            let visible = values.resized(tile.values().len());
            for (at, column, value) in (0..tile.rows()).flat_map(|row| tile.row(row)) {
                visible[at] = if trial.fold == Some(self.fold_of[column]) { hidden } else { value };
            }
            trial.solver.solve(tile.with_values(visible), &mut Lookahead::idle(self.resident), buffers);
            for (row, own) in buffers.streamed[..len].chunks_exact(width).enumerate() {
                if trial.fold.is_none() {
                    visit.lines[0] += self.score(plain, trial, tile, row, own).loss;
                    continue;
                }
                let HeldOut { loss, size } = self.score(objective, trial, tile, row, own);
                let group = (first + visit.rows.start + row) % GROUPS;
                visit.lines[1 + 2 * group] += loss;
                visit.lines[2 + 2 * group] += size;
            }
        }
        buffers.values = values;
        Ok(())
    }
}

/// Deals the columns out to the folds at random.
fn folds(columns: usize, seed: u64) -> Vec<u8> {
    let mut shuffled: Vec<usize> = (0..columns).collect();
    shuffled.sort_by_cached_key(|&column| Stream::Fold.uniform(seed, column).to_bits());
    let mut fold_of = vec![0; columns];
    shuffled.into_iter().enumerate().for_each(|(place, column)| fold_of[column] = (place % FOLDS) as u8);
    fold_of
}

impl Engine<'_> {
    /// Measures how well a `solution`, which was fitted to the rows of `fitted`, predicts the held-out rows of `held`.
    pub fn holdout<T: Real>(
        &self,
        fitted: &Target<'_>,
        held: &Target<'_>,
        solution: &Solution,
        settings: &Settings,
    ) -> Result<Errors> {
        let resident = &solution.resident[0];
        let rank = resident.rank;
        let penalty = fitted.problem::<T>(self.kernel, rank, settings).streamed.penalty;
        let problem = held.problem::<T>(self.kernel, rank, settings);
        let streamed_sums = solution.streamed.column_sums(self.context)?;
        let terms = penalty.terms(&streamed_sums, &resident.column_sums(self.context)?, &[], problem.width);
        let fixed = FixedRows::new(&problem, resident.padded::<T>(0..resident.count, problem.width)?, None);
        let fold_of = Arc::new(folds(resident.count, settings.seed));

        let moments_of = |fold: Option<u8>, is_inside: bool| -> Result<FixedMoments> {
            let fold_of = fold_of.clone();
            let chosen = resident.map(move |first, mut values| {
                for (row, own) in values.chunks_exact_mut(rank).zip(&fold_of[first..]) {
                    if fold.is_some_and(|fold| (fold == *own) != is_inside) {
                        row.fill(0.0);
                    }
                }
                values
            });
            chosen.moments(self.kernel, self.context)
        };
        let trial = |fold: Option<u8>| -> Result<Trial<T>> {
            let solver = RowSolver::new(&problem, fixed.clone(), &moments_of(fold, false)?, &terms, LIMITS);
            let scored = moments_of(fold, true)?;
            Ok(Trial {
                fold,
                solver,
                scored_gram: scored.gram_of_width(problem.width),
                scored_sums: scored.sums,
            })
        };
        let each_fold = (0..FOLDS.min(resident.count) as u8).map(Some);
        let trials = [None].into_iter().chain(each_fold).map(trial).collect::<Result<_>>()?;
        let known = held.known.clone().filter(|_| problem.streamed.known > 0).map(FactorRows::of_sheet);
        let holdout = Holdout {
            problem: &problem,
            resident: &fixed.working,
            fold_of: &fold_of,
            trials,
            known,
            first: held.view.first,
        };
        let buffers = &mut PassBuffers::default();
        let lines = self.pass(&held.view, &[&holdout], buffers)?[0].lines;
        let groups = lines[1..].as_chunks().0.iter().map(|&[loss, size]| HeldOut { loss, size });
        Ok(Errors { fitted: lines[0].max(0.0), groups: groups.collect() })
    }
}
