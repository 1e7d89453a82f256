//! The description of a factorisation problem, and the scores that a solver reports for it.

use serde::{Deserialize, Serialize};

use super::penalty::Penalty;
use crate::config::Loss;
use crate::kernel::Kernel;
use crate::store::Stats;

/// The model that is fitted. Its sizes and statistics cover all MPI processes, and describe V after it is multiplied
/// by the gain, the power of two that keeps f32 in range.
#[derive(Clone, Copy)]
pub struct Problem {
    pub kernel: Kernel,
    pub rank: usize,
    /// The rank, padded to whole vectors.
    pub width: usize,
    pub streamed: Factor,
    /// The factor R. For a tensor, R is the Khatri–Rao product of the factors of all axes but the first.
    pub resident: Factor,
    /// The number of factors: 2 for a matrix.
    pub order: usize,
    /// The number of entries of V, stored or not.
    pub cells: f64,
    pub stats: Stats,
    pub objective: Objective,
}

/// Names one of a problem's two factors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Streamed,
    Resident,
}

/// The size, the constraints and the penalty of one factor.
#[derive(Clone, Copy)]
pub struct Factor {
    pub rows: usize,
    /// The number of leading columns that are given, and never change.
    pub known: usize,
    /// Whether this factor's columns are kept at unit length, so that the other factor carries the scale. An iteration
    /// first updates the factor that carries the scale, unless its rule is simultaneous.
    pub has_unit_columns: bool,
    pub penalty: Penalty,
}

/// A loss, and the entries that it is summed over. `objective/` has everything that depends on them.
#[derive(Clone, Copy)]
pub struct Objective {
    pub loss: Loss,
    /// The β of the β-divergence, from the setting `beta`. The other losses ignore it.
    pub beta: f64,
    pub entries: Entries,
    /// Present if the entries have uncertainties.
    pub weighing: Option<Weighing>,
}

/// How uncertainties weigh the entries. An entry with the uncertainty u has the weight (`scale` / u)².
#[derive(Clone, Copy)]
pub struct Weighing {
    /// A power of two, chosen so that the weighted sum of squares of V is about equal to the unweighted one.
    pub scale: f64,
    /// The weighted residual, in the engine's units, beyond which an entry's loss grows only linearly. It is infinite
    /// unless `robust` is set.
    pub limit: f64,
}

impl Objective {
    pub fn new(loss: Loss, beta: Option<f64>, entries: Entries) -> Self {
        Self { loss, beta: beta.unwrap_or_default(), entries, weighing: None }
    }
}

/// Which entries of V the loss is summed over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entries {
    All,
    /// The loss covers all entries except the masked ones, which are stored as NaN. A pass replaces each masked entry
    /// with its prediction from the current factors.
    Unmasked,
    /// The loss covers only the stored entries, and each has a weight. The weight comes from the entry's uncertainty.
    /// It is 1 if there are no uncertainties, and 0 for a masked entry. Under least squares, each row and each column
    /// of V then has its own Gram matrix.
    Weighted,
}

impl Entries {
    pub fn of(stats: &Stats) -> Self {
        if stats.listed > 0 {
            Self::Weighted
        } else if stats.masked > 0 {
            Self::Unmasked
        } else {
            Self::All
        }
    }
}

impl Problem {
    /// The number of components that the user gave and that stay fixed. Their fixed columns may be in either factor.
    pub fn known(&self) -> usize {
        self.streamed.known.max(self.resident.known)
    }

    pub fn is_penalised(&self) -> bool {
        !self.streamed.penalty.is_none()
    }

    /// The same problem at another rank. `width` is that rank, padded to whole SIMD vectors.
    pub fn with_rank(mut self, rank: usize, width: usize) -> Self {
        self.rank = rank;
        self.width = width;
        self
    }

    /// The same problem with `rows` rows in the resident factor. This is used for the factor of one axis of a tensor.
    pub fn with_resident_rows(mut self, rows: usize) -> Self {
        self.resident.rows = rows;
        self
    }

    pub fn without_known(mut self) -> Self {
        self.streamed.known = 0;
        self.resident.known = 0;
        self
    }

    /// The problem for a random subsample of `rows` rows of V. V's sum of squares and the penalties are scaled by the
    /// fraction of the rows that the subsample has. The other statistics still describe all of V.
    pub fn subsampled(mut self, rows: usize) -> Self {
        let share = rows as f64 / self.streamed.rows as f64;
        self.streamed.rows = rows;
        self.stats.sum_of_squares *= share;
        self.with_penalties_for_share(share)
    }

    /// Adapts the penalties to a subsample. `share` is the fraction of the streamed factor's rows that the subsample
    /// has.
    pub fn with_penalties_for_share(mut self, share: f64) -> Self {
        self.streamed.penalty.own_share *= share;
        self.resident.penalty.other_share *= share;
        self
    }

    /// The mean of the entries of V that the loss covers. Missing entries are left out.
    pub fn mean(&self) -> f64 {
        let Stats { sum, listed, masked, .. } = self.stats;
        sum / if listed > 0 { listed as f64 } else { self.cells - masked as f64 }
    }

    /// The estimated cost of a product with V, as the number of entries in a dense matrix that would cost the same.
    pub fn dense_equivalent(&self) -> f64 {
        const SPARSE_ENTRY_COST: f64 = 8.0;
        self.cells.min(SPARSE_ENTRY_COST * self.stats.nonzeros as f64)
    }
}

/// The objective (the loss plus the penalties) and the sum of squared errors at one value of the factors.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Score {
    pub objective: f64,
    pub squared_error: f64,
}

/// What a solver tells the engine after a step.
#[derive(Default)]
pub struct Progress {
    /// The scores of the iterates completed since the last report. The starting point counts as the first iterate.
    pub iterates: Vec<Score>,
    /// Whether the solver is trying a move that it may undo, or has just had one fail. A small change in the objective
    /// then does not mean that the run has converged.
    pub exploring: bool,
    /// Whether the run should begin again without its subsample. It is set if the start was fitted to the subsample,
    /// and fits all of V much worse than the subsample predicted.
    pub rejects_start: bool,
}

impl Progress {
    pub fn of(iterates: impl IntoIterator<Item = Score>, exploring: bool) -> Self {
        Self { iterates: iterates.into_iter().collect(), exploring, rejects_start: false }
    }
}
