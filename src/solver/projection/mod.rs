//! Projection: finds the best row of one factor while the other factor is fixed, for any loss and any missing entries.
//!
//! The search uses Newton's method. Each round expands the row's objective to second order, and minimises that over the
//! nonnegative rows by an active set. Least squares without `robust` is exact after one round. The caller gathers each
//! [`Expansion`], so the row's entries may lie in one tile or be spread over a whole pass.

mod sparse;

use std::sync::Arc;

use super::assignment;
use super::factors::gram;
use super::objective::loss::{LossFunction, Taylor, ZeroLoss};
use super::penalty::terms::Terms;
use super::problem::Objective;
use super::rules::active_set::{self, ActiveSet, dot};
use crate::kernel::{Aligned, Kernel, Product, vectorised};

/// The number of multiplicative steps that come before Newton's method under a divergence. They give the row its scale
/// and its rough shape.
const MULTIPLICATIVE_STEPS: usize = 3;
/// The fraction by which the Hessian's diagonal is raised under a divergence, so that a row with few entries still has
/// one best step.
const DAMPING: f64 = 1e-10;
/// The length of a shortened step, as a fraction of the full Newton step. Such a step cannot take a prediction to zero,
/// where a divergence is infinite.
const CAUTIOUS_STEP: f64 = 0.9;
/// A full Newton step is tried once the predicted fall in the objective is at most this fraction of
/// [`Expansion::size`].
const NEAR: f64 = 1e-3;
/// The number of entries whose outer products are added to a Hessian at once.
const BATCH: usize = 128;

/// Fits rows of one factor while the other factor is fixed. It holds the data and the settings that are the same for
/// every row.
#[derive(Clone)]
pub struct Projector {
    kernel: Kernel,
    pub rank: usize,
    /// The rank, padded to whole vectors of f64.
    pub width: usize,
    objective: Objective,
    loss: Arc<dyn LossFunction>,
    /// See [`Objective::visits_every_entry`].
    visits_every_entry: bool,
    zero_loss: ZeroLoss,
    /// The number of leading values in each fitted row that are given, and never change.
    known: usize,
    /// With `quadratic`, this gives the part of the objective of a fitted row x that needs no entry of V:
    /// linear · x + x · quadratic · x. That is the penalties and, unless `visits_every_entry`, the loss of a row of V
    /// that is all zeros.
    linear: Vec<f64>,
    quadratic: Vec<f64>,
    tolerance: f64,
    max_rounds: usize,
    /// The columns of the fixed factor that the fit may use. `None` means all of them.
    columns: Option<Vec<usize>>,
}

/// The Gram matrix and the column sums of the factor that a projection holds fixed. The matrix has both triangles, and
/// as many columns as `sums` has values.
pub struct FixedMoments {
    pub gram: Vec<f64>,
    pub sums: Vec<f64>,
}

impl FixedMoments {
    /// The Gram matrix, padded to another width.
    pub fn gram_of_width(&self, width: usize) -> Vec<f64> {
        let mut padded = vec![0.0; width * width];
        for (out, row) in padded.chunks_exact_mut(width).zip(self.gram.chunks_exact(self.sums.len())) {
            out.iter_mut().zip(row).for_each(|(out, &value)| *out = value);
        }
        padded
    }
}

/// One stored entry of V. A `value` of NaN marks a missing entry.
#[derive(Clone, Copy)]
pub struct Observed {
    pub value: f64,
    pub weight: f64,
}

/// What one stored entry of V adds to an [`Expansion`].
#[derive(Clone, Copy, Default)]
pub struct Contribution {
    pub value: f64,
    pub size: f64,
    /// The entry adds (`push` − `pull`) × f to the gradient, where f is its row of the fixed factor. `push` is the part
    /// that is added, and goes into the denominator of a multiplicative step.
    pub push: f64,
    /// The entry adds (`push` − `pull`) × f to the gradient, where f is its row of the fixed factor. `pull` is the part
    /// that is subtracted, and goes into the numerator of a multiplicative step.
    pub pull: f64,
    /// The multiple of f fᵀ that is added to the Hessian, where f is the entry's row of the fixed factor.
    pub curvature: f64,
}

/// What a row's stored entries add to its objective, to second order around [`Search::point`].
pub struct Expansion {
    pub value: f64,
    /// The sum of the row's entries, each raised to the power of the loss's degree and multiplied by its weight.
    /// Tolerances are fractions of this sum.
    pub size: f64,
    /// The gradient is `push` − `pull`.
    pub push: Vec<f64>,
    pub pull: Vec<f64>,
    /// The Hessian, on and below its diagonal.
    pub hessian: Vec<f64>,
}

/// The state of one row's projection.
pub struct Search {
    /// The fitted row at which the caller must compute the next expansion. Once the search is over, this is the answer.
    pub point: Vec<f64>,
    stage: Stage,
    /// The best point so far, and its objective.
    accepted: Vec<f64>,
    accepted_value: f64,
    /// The nonnegative minimiser of the expansion at `accepted`. `point` lies the fraction `step` of the way from
    /// `accepted` to it.
    target: Vec<f64>,
    step: f64,
    rounds: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Multiplicative {
        steps_left: usize,
    },
    Newton,
    /// The step being tried is predicted to gain less than the tolerance, so the search ends after it.
    LastStep,
    Converged,
    OutOfRounds,
}

impl Search {
    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Converged | Stage::OutOfRounds)
    }

    pub fn has_converged(&self) -> bool {
        self.stage == Stage::Converged
    }

    pub fn needs_hessian(&self) -> bool {
        self.stage == Stage::Newton
    }

    fn try_step(&mut self, step: f64) {
        self.step = step;
        for ((point, from), to) in self.point.iter_mut().zip(&self.accepted).zip(&self.target) {
            *point = if step == 1.0 { *to } else { from + step * (to - from) };
        }
    }

    fn end(&mut self, stage: Stage) {
        self.point.copy_from_slice(&self.accepted);
        self.stage = stage;
    }
}

/// The bytes of one [`Search`].
pub fn search_bytes(width: usize) -> usize {
    3 * width * 8 + 192
}

/// The bytes that a thread holds while it projects a row.
pub fn working_bytes(width: usize) -> usize {
    (2 * width * width + 2 * BATCH * width) * 8 + active_set::bytes(width).max(assignment::bytes(width))
}

impl Projector {
    pub fn new(
        kernel: Kernel,
        objective: Objective,
        rank: usize,
        known: usize,
        fixed: &FixedMoments,
        terms: &Terms,
    ) -> Self {
        let width = kernel.width::<f64>(rank);
        let loss: Arc<dyn LossFunction> = objective.function().into();
        let visits_every_entry = objective.visits_every_entry();
        let zero_loss = loss.at_zero();
        let zeros_count = f64::from(!visits_every_entry);
        let mut linear = vec![0.0; width];
        let mut quadratic: Vec<f64> =
            fixed.gram.iter().map(|value| zeros_count * zero_loss.quadratic * value).collect();
        for k in 0..rank {
            linear[k] = zeros_count * zero_loss.linear * fixed.sums[k] + terms.linear[k];
            quadratic[k * width + k] += terms.quadratic[k];
        }
        Self {
            kernel,
            rank,
            width,
            objective,
            loss,
            visits_every_entry,
            zero_loss,
            known,
            linear,
            quadratic,
            tolerance: 0.0,
            max_rounds: 1,
            columns: None,
        }
    }

    /// Sets when the iterative fit of one row ends, under a divergence or `robust`. It ends after a step that is
    /// predicted to lower the objective by at most max(`tolerance`², 1e-14) times [`Expansion::size`], or after
    /// `max_rounds` rounds of Newton's method.
    pub fn with_limits(self, tolerance: f64, max_rounds: usize) -> Self {
        Self { tolerance, max_rounds, ..self }
    }

    /// Begins a row's search. `known` has the values of its known columns.
    pub fn begin(&self, known: &[f64]) -> Search {
        let mut point = vec![0.0; self.width];
        let mut stage = Stage::Newton;
        if !self.objective.loss.is_least_squares() {
            point[..self.rank].fill(1.0);
            stage = Stage::Multiplicative { steps_left: MULTIPLICATIVE_STEPS };
        }
        point[..self.known].copy_from_slice(known);
        let zeros = vec![0.0; self.width];
        Search {
            point,
            stage,
            accepted: zeros.clone(),
            accepted_value: f64::INFINITY,
            target: zeros,
            step: 1.0,
            rounds: 0,
        }
    }

    pub fn empty_expansion(&self) -> Expansion {
        let zeros = vec![0.0; self.width];
        Expansion {
            value: 0.0,
            size: 0.0,
            push: zeros.clone(),
            pull: zeros,
            hessian: vec![0.0; self.width * self.width],
        }
    }

    /// What a stored entry of V adds to the expansion at the search's point, or `None` if it adds nothing. `fixed` is
    /// the fixed factor's padded row for that entry.
    pub fn contribution(
        &self,
        search: &Search,
        Observed { value, weight }: Observed,
        fixed: &[f64],
    ) -> Option<Contribution> {
        // `linear` and `quadratic` already include each entry's loss as if the entry were zero, unless every entry is
        // visited. `zeros` is the multiple of that loss which must still be added.
        let zeros = match self.visits_every_entry {
            true if value.is_nan() => return None,
            true => 1.0,
            false if value.is_nan() => -1.0,
            false if value == 0.0 => return None,
            false => 0.0,
        };
        let predicted = self.kernel.dot(&search.point, fixed);
        // If the entry's row of the fixed factor is zero, its prediction is always zero, so the entry is skipped.
        if predicted == 0.0 && fixed.iter().all(|&entry| entry == 0.0) {
            return None;
        }
        let (beyond, size) = if value > 0.0 || self.loss.visits_zeros() {
            let degree = self.loss.degree();
            (self.loss.beyond_zero(value, predicted), if degree == 1.0 { value } else { value.powf(degree) })
        } else {
            (Taylor::default(), 0.0)
        };
        let ZeroLoss { linear, quadratic } = self.zero_loss;
        let mut own = weight * (beyond.value + zeros * self.zero_loss.of(predicted, predicted * predicted));
        let size = weight * size;
        let mut weight = weight;
        if let Some(weighing) = self.objective.weighing.filter(|weighing| weighing.is_robust()) {
            let (loss, cut) = weighing.loss(weight * (value - predicted).powi(2));
            own = loss - size;
            weight *= cut;
        }
        Some(Contribution {
            value: own,
            size,
            push: weight * (beyond.push + zeros * (linear + 2.0 * quadratic * predicted)),
            pull: weight * (beyond.push - beyond.slope),
            curvature: if search.needs_hessian() {
                weight * (beyond.curvature + zeros * 2.0 * quadratic)
            } else {
                0.0
            },
        })
    }

    /// Adds `weight` times `row` to `sums`.
    pub fn add_multiple(&self, sums: &mut [f64], weight: f64, row: &[f64]) {
        if weight != 0.0 {
            vectorised!(self.kernel, _ => for (sum, value) in sums.iter_mut().zip(row) {
                *sum += weight * value;
            });
        }
    }

    /// The buffers that [`Self::solve`] needs.
    pub fn scratch(&self) -> [Aligned<f64>; 2] {
        [(); 2].map(|()| Aligned::zeros(BATCH * self.width))
    }

    /// Runs a search to its end, for a row whose stored entries are all in memory. `entries` yields each entry
    /// with the fixed factor's row for that entry.
    pub fn solve<'f, Stored: Iterator<Item = (Observed, &'f [f64])>>(
        &self,
        search: &mut Search,
        entries: impl Fn() -> Stored,
        scratch: &mut [Aligned<f64>; 2],
    ) {
        while !search.is_over() {
            let expansion =
                self.expand(entries(), &|entry, fixed| self.contribution(search, entry, fixed), scratch);
            self.advance(search, expansion);
        }
    }

    /// Sums the `contribution` of each of a row's `entries`.
    fn expand<'f>(
        &self,
        entries: impl Iterator<Item = (Observed, &'f [f64])>,
        contribution: &impl Fn(Observed, &[f64]) -> Option<Contribution>,
        [plain, weighted]: &mut [Aligned<f64>; 2],
    ) -> Expansion {
        let Self { kernel, width, .. } = *self;
        let mut expansion = self.empty_expansion();
        let mut held = 0;
        let add_held = |hessian: &mut [f64], weighted: &[f64], plain: &[f64]| {
            kernel.multiply(hessian, Product::transposed(weighted, width, plain, width));
        };
        for (entry, whole_row) in entries {
            let fixed = &mut plain[held..held + width];
            match &self.columns {
                None => fixed.copy_from_slice(whole_row),
                Some(columns) => {
                    fixed[columns.len()..].fill(0.0);
                    fixed.iter_mut().zip(columns).for_each(|(out, &k)| *out = whole_row[k]);
                }
            }
            let Some(part) = contribution(entry, fixed) else { continue };
            expansion.value += part.value;
            expansion.size += part.size;
            self.add_multiple(&mut expansion.push, part.push, fixed);
            self.add_multiple(&mut expansion.pull, part.pull, fixed);
            if part.curvature != 0.0 {
                vectorised!(kernel, _ => for (out, value) in weighted[held..].iter_mut().zip(&*fixed) {
                    *out = part.curvature * value;
                });
                held += width;
            }
            if held == BATCH * width {
                add_held(&mut expansion.hessian, &weighted[..held], &plain[..held]);
                held = 0;
            }
        }
        if held > 0 {
            add_held(&mut expansion.hessian, &weighted[..held], &plain[..held]);
        }
        expansion
    }

    /// Adds the value and the gradient at `point` of `self.linear` and `self.quadratic`, the part of the objective that
    /// needs no entry of V. [`Self::hessian`] adds that part's curvature.
    fn add_zeros(&self, expansion: &mut Expansion, point: &[f64]) {
        for (k, row) in self.quadratic.chunks_exact(self.width).take(self.rank).enumerate() {
            let curved = self.kernel.dot(row, point);
            expansion.value += (self.linear[k] + curved) * point[k];
            expansion.push[k] += self.linear[k] + 2.0 * curved;
        }
    }

    /// The full symmetric Hessian of the row's objective: the expansion's Hessian plus twice `self.quadratic`.
    fn hessian(&self, expansion: &Expansion) -> Vec<f64> {
        let mut hessian = gram::symmetric(&expansion.hessian, self.rank);
        hessian.iter_mut().zip(&self.quadratic).for_each(|(entry, quadratic)| *entry += 2.0 * quadratic);
        hessian
    }

    /// Takes one round of a search, given the expansion at its point.
    pub fn advance(&self, search: &mut Search, mut expansion: Expansion) {
        self.add_zeros(&mut expansion, &search.point);
        if let Stage::Multiplicative { steps_left } = search.stage {
            for k in self.known..self.rank {
                search.point[k] *=
                    if expansion.push[k] > 0.0 { expansion.pull[k] / expansion.push[k] } else { 0.0 };
            }
            search.accepted.copy_from_slice(&search.point);
            search.stage = if steps_left > 1 {
                Stage::Multiplicative { steps_left: steps_left - 1 }
            } else {
                Stage::Newton
            };
            return;
        }
        search.rounds += 1;
        let is_better = expansion.value <= search.accepted_value + 1e-14 * expansion.size;
        if is_better {
            search.accepted.copy_from_slice(&search.point);
            search.accepted_value = expansion.value;
        }
        // If even a tiny step does not lower the objective, any remaining gain is below the rounding error.
        if search.stage == Stage::LastStep || (!is_better && search.step < 1e-6) {
            return search.end(Stage::Converged);
        }
        if !is_better {
            search.try_step(if search.step == 1.0 { CAUTIOUS_STEP } else { search.step / 2.0 });
        } else {
            let gain = self.aim(search, &expansion);
            search.try_step(if gain <= NEAR * expansion.size { 1.0 } else { CAUTIOUS_STEP });
            if self.objective.loss.is_least_squares()
                && !self.objective.weighing.is_some_and(|own| own.is_robust())
            {
                search.accepted.copy_from_slice(&search.target);
                return search.end(Stage::Converged);
            }
            if gain <= self.tolerance.powi(2).max(1e-14) * expansion.size {
                search.stage = Stage::LastStep;
            }
        }
        if search.rounds >= self.max_rounds && search.stage != Stage::LastStep {
            search.end(Stage::OutOfRounds);
        }
    }

    /// Sets the search's target to the nonnegative minimiser of `expansion`, and returns the predicted fall in the
    /// objective.
    fn aim(&self, search: &mut Search, expansion: &Expansion) -> f64 {
        let Self { rank, width, known, .. } = *self;
        let mut hessian = self.hessian(expansion);
        for k in 0..rank {
            let diagonal = k * width + k;
            // Leave out known components, and those that are nonzero only at masked entries. The diagonal entry of such
            // a masked component is only rounding error.
            if k < known || hessian[diagonal] <= 1e-13 * self.quadratic[diagonal] {
                hessian[k * width..][..width].fill(0.0);
                hessian[k..].iter_mut().step_by(width).for_each(|entry| *entry = 0.0);
            } else if !self.objective.loss.is_least_squares() {
                hessian[diagonal] *= 1.0 + DAMPING;
            }
        }
        let row = |k: usize| &hessian[k * width..][..rank];
        let gradient: Vec<f64> =
            expansion.push.iter().zip(&expansion.pull).map(|(push, pull)| push - pull).collect();
        let mut solver = ActiveSet::new(&hessian, rank, width);
        solver.x.copy_from_slice(&search.target[..rank]);
        (0..rank).for_each(|k| solver.cross[k] = dot(row(k), &search.point) - gradient[k]);
        solver.solve();
        search.target[..known].copy_from_slice(&search.point[..known]);
        search.target[known..rank].copy_from_slice(&solver.x[known..]);
        let change: Vec<f64> = search.target.iter().zip(&search.point).map(|(to, from)| to - from).collect();
        -(0..rank).map(|k| change[k] * (gradient[k] + dot(row(k), &change) / 2.0)).sum::<f64>()
    }
}
