//! Everything that depends on the loss, or on which entries of V it covers.
//!
//! A loss is one file that implements the two traits in `loss.rs`, and a line of `losses!` in `catalogue.rs`.

mod beta;
pub mod frobenius;
mod kl;
pub mod loss;
pub mod tile;
pub mod weights;

use self::loss::{LossFunction, Steps};
use super::problem::{Entries, Objective, Problem, Score};
use super::rules::Rule;
use crate::catalogue;
use crate::config::Loss;
use crate::kernel::Real;

macro_rules! dispatch {
    ($($variant:ident, $_name:literal, $definition:path, $_family:ident, $_help:literal;)+) => {
        impl Objective {
            pub fn function(self) -> Box<dyn LossFunction> {
                match self.loss {
                    $(Loss::$variant => Box::new($definition(self.beta)),)+
                }
            }

            pub fn steps<T: Real>(self) -> Box<dyn Steps<T>> {
                match self.loss {
                    $(Loss::$variant => Box::new($definition(self.beta)),)+
                }
            }
        }
    };
}
catalogue::losses!(dispatch);

impl Objective {
    /// The factor that converts the objective from the user's units to the engine's, in which V is multiplied by
    /// `gain`. If the entries have uncertainties, it also accounts for the scale of their weights.
    pub fn gain(self, gain: f64) -> f64 {
        (gain * self.weighing.map_or(1.0, |weighing| weighing.scale)).powf(self.function().degree())
    }

    /// Whether the loss is found by visiting each entry that it covers. Otherwise the zeros of V are skipped, and their
    /// loss is computed from the factors' column sums and Gram matrices.
    pub fn visits_every_entry(self) -> bool {
        self.entries == Entries::Weighted || self.function().visits_zeros()
    }

    /// The number of values, before padding, in a row of [`Block::PerColumn`](super::sums::Block::PerColumn).
    pub fn per_column_len(self, rank: usize) -> usize {
        self.function().per_column_len(self.entries, rank)
    }

    /// Whether the loss is ‖V − SRᵀ‖² over every entry, without weights. All rows of a factor then share one Gram
    /// matrix, and a small change in SRᵀ is sure to change the loss little.
    pub fn is_plain_least_squares(self) -> bool {
        self.loss.is_least_squares() && self.entries == Entries::All
    }

    /// Whether the sums of a pass are enough to score the update of R that follows it.
    pub fn scores_resident_update(self, rule: Rule) -> bool {
        self.loss.is_least_squares() && !rule.is_simultaneous()
    }

    /// Whether a pass can compute the objective after it has updated S. It cannot under a divergence with masked
    /// entries, because those were filled in from the S before the update.
    pub fn scores_streamed_update(self) -> bool {
        self.loss.is_least_squares() || self.entries != Entries::Unmasked
    }
}

impl Problem {
    /// The size of the large terms whose difference is the objective, such as Σ v² under least squares. The objective's
    /// rounding error is proportional to this.
    pub fn magnitude(&self) -> f64 {
        self.objective.function().magnitude(&self.stats)
    }

    /// Whether a later iterate should replace the best one. It should if its objective is no higher. It also should if
    /// its objective is below the rounding error, where scores cannot be compared.
    pub fn improves<T: Real>(&self, later: Score, best: Score) -> bool {
        later.objective <= best.objective || later.objective <= T::ROUNDING * self.magnitude()
    }

    /// Whether an objective is so near zero that the fit is exact to rounding.
    pub fn is_exact<T: Real>(&self, objective: f64) -> bool {
        objective <= 8.0 * T::ROUNDING * self.magnitude()
    }

    /// The estimated cost of one iteration, counted in multiplications of an entry of a dense V by an entry of a
    /// factor.
    pub fn iteration_cost(&self) -> f64 {
        /// The cost of setting up and solving the small problem of a row that has a Gram matrix of its own.
        const OWN_GRAM: f64 = 2e4;
        let rank = self.rank as f64;
        let products = self.dense_equivalent() * rank;
        match self.objective.entries {
            Entries::All => products,
            Entries::Unmasked => 2.0 * products,
            Entries::Weighted => {
                let rows = (self.streamed.rows + self.resident.rows) as f64;
                products * (1.0 + rank / 2.0) + rows * (OWN_GRAM + 100.0 * rank * rank)
            }
        }
    }
}
