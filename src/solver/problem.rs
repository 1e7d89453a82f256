//! What is being factorised, and how good a point is.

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
    /// For a tensor, this is the Khatri–Rao product of the factors of all axes but the first.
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

/// What the model says of one factor.
#[derive(Clone, Copy)]
pub struct Factor {
    pub rows: usize,
    /// The number of leading columns that are given, and never change.
    pub known: usize,
    /// This factor's columns are kept at unit length, and the other factor carries the scale. An iteration updates the
    /// factor that carries the scale first.
    pub has_unit_columns: bool,
    pub penalty: Penalty,
}

/// A loss, and the entries that it is summed over. `objective/` has everything that depends on them.
#[derive(Clone, Copy)]
pub struct Objective {
    pub loss: Loss,
    pub entries: Entries,
}

/// Which entries of V count in the loss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entries {
    All,
    /// All entries count but those that are stored as NaN. A pass fills those in from the current factors.
    Unmasked,
    /// Only the stored entries count, so each row and each column of V has a Gram matrix of its own.
    Listed,
}

impl Entries {
    pub fn of(stats: &Stats) -> Self {
        if stats.listed > 0 {
            Self::Listed
        } else if stats.masked > 0 {
            Self::Unmasked
        } else {
            Self::All
        }
    }
}

impl Problem {
    /// The number of known components, whichever factor holds them.
    pub fn known(&self) -> usize {
        self.streamed.known.max(self.resident.known)
    }

    pub fn is_penalised(&self) -> bool {
        !self.streamed.penalty.is_none()
    }

    /// The same problem at another rank. `width` is that rank, padded.
    pub fn with_rank(mut self, rank: usize, width: usize) -> Self {
        self.rank = rank;
        self.width = width;
        self
    }

    /// The same problem with another number of rows in the resident factor, as one axis of a tensor has.
    pub fn with_resident_rows(mut self, rows: usize) -> Self {
        self.resident.rows = rows;
        self
    }

    pub fn without_known(mut self) -> Self {
        self.streamed.known = 0;
        self.resident.known = 0;
        self
    }

    /// The problem of `rows` rows of V that were drawn at random. It is expected to be that share of this one.
    pub fn subsampled(mut self, rows: usize) -> Self {
        let share = rows as f64 / self.streamed.rows as f64;
        self.streamed.rows = rows;
        self.stats.sum_of_squares *= share;
        self.with_penalties_for_share(share)
    }

    /// Adapts the penalties to a streamed factor that has only `share` of its rows.
    pub fn with_penalties_for_share(mut self, share: f64) -> Self {
        self.streamed.penalty.own_share *= share;
        self.resident.penalty.other_share *= share;
        self
    }

    /// The mean of the entries that count.
    pub fn mean(&self) -> f64 {
        let count = match self.objective.entries {
            Entries::Listed => self.stats.listed as f64,
            Entries::All | Entries::Unmasked => self.cells - self.stats.masked as f64,
        };
        self.stats.sum / count
    }

    /// The number of dense entries that would take as long to multiply as V does.
    pub fn dense_equivalent(&self) -> f64 {
        const SPARSE_ENTRY_COST: f64 = 8.0;
        self.cells.min(SPARSE_ENTRY_COST * self.stats.nonzeros as f64)
    }
}

/// How good a point is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Score {
    pub objective: f64,
    pub squared_error: f64,
}

/// What a solver has established since it last reported.
#[derive(Default)]
pub struct Progress {
    /// The scores of the iterates that it has completed. The starting point counts as the first iterate.
    pub iterates: Vec<Score>,
    /// The solver is trying something out, so a small change in the objective does not mean that it has converged.
    pub exploring: bool,
    /// The start came from a subsample, and all of V has shown that subsample to be misleading. The run should begin
    /// again without it.
    pub rejects_start: bool,
}

impl Progress {
    pub fn of(iterates: impl IntoIterator<Item = Score>, exploring: bool) -> Self {
        Self { iterates: iterates.into_iter().collect(), exploring, rejects_start: false }
    }
}
