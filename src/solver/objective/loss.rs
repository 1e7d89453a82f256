//! What a loss must provide. Throughout, v is an entry of V and p is its prediction.

use super::tile::{HeldResident, TileStep};
use crate::kernel::Real;
use crate::solver::factors::resident::{Built, Resident};
use crate::solver::penalty::terms::Terms;
use crate::solver::problem::{Entries, Problem};
use crate::solver::request::Request;
use crate::solver::rules::Rule;
use crate::store::Stats;

/// The loss as a function. The loss of an entry v with the prediction p is `at_zero(p) + beyond_zero(v, p)`.
pub trait LossFunction: Send + Sync {
    /// The degree d of the loss: multiplying both an entry and its prediction by c multiplies their loss by cᵈ.
    fn degree(&self) -> f64;

    /// This loss divided by scikit-learn's loss of the same name.
    fn ratio_to_scikit_learn(&self) -> f64;

    /// The size of the large terms whose difference is the total loss, such as Σ v² under least squares.
    fn magnitude(&self, stats: &Stats) -> f64;

    /// The loss of an entry that is zero, as a polynomial in its prediction p. With it, the zeros of a sparse V need
    /// not be visited. A loss that [visits zeros](Self::visits_zeros) returns 0 here.
    fn at_zero(&self) -> ZeroLoss;

    /// Whether the zeros of V must be visited, because their loss is not a linear or quadratic function of the
    /// prediction. [`Self::at_zero`] must then be 0, and [`Self::beyond_zero`] is the whole loss of any entry, zeros
    /// too. A sparse V is then read as dense tiles.
    fn visits_zeros(&self) -> bool {
        false
    }

    /// Whether the loss of an entry that is zero is infinite, so that V must have no zeros.
    fn refuses_zeros(&self) -> bool {
        false
    }

    /// The loss of an entry v with the prediction p, minus what [`Self::at_zero`] gives for p. It comes with its first
    /// two derivatives with respect to p. v must be positive, unless [`Self::visits_zeros`].
    fn beyond_zero(&self, v: f64, p: f64) -> Taylor;

    /// The least noise, as a loss per entry, that sparse assignment assumes for a row of whole counts. Sparse
    /// assignment also adds it to each of that row's predictions when it estimates the loss's curvature. Under KL it is
    /// ½, about what Poisson noise alone causes.
    fn counting_noise(&self) -> f64 {
        0.0
    }

    /// The total loss, from the sums of a pass.
    fn total(&self, sums: &EntrySums) -> f64;

    /// The number of sums that a pass keeps for each column of V in `Block::PerColumn`. The cross product is not
    /// counted.
    fn per_column_len(&self, entries: Entries, rank: usize) -> usize;

    /// The factor by which each value in a row of `Block::PerColumn` grows when column k of S is multiplied by
    /// `scale[k]` and SRᵀ stays the same.
    fn per_column_scale(&self, scale: &[f64], rank: usize) -> Vec<f64>;

    /// The number of values that this loss's [`TileStep`] holds for each row of R.
    fn step_values(&self, entries: Entries, is_sparse: bool, width: usize, per_column: usize) -> usize;
}

/// A loss's updates of S and of R, in the precision `T`.
pub trait Steps<T: Real>: Sync {
    /// Makes the [`TileStep`] that one pass applies to every tile. It may add layouts of R to `held`.
    fn tile_step(
        &self,
        held: &mut HeldResident<T>,
        request: &Request<T>,
        is_sparse: bool,
    ) -> Box<dyn TileStep<T>>;

    /// Updates R after the pass. Under least squares, the result's `tallies` are Σ v p and, if the entries are
    /// weighted, Σ p². Each term is multiplied by its entry's weight. Here v is an entry of V and p is its prediction.
    fn update_resident(&self, step: &ResidentStep<'_, T>) -> Built<T>;
}

/// The loss of an entry that is zero and has the prediction p: linear × p + quadratic × p².
#[derive(Clone, Copy)]
pub struct ZeroLoss {
    pub linear: f64,
    pub quadratic: f64,
}

impl ZeroLoss {
    /// The total loss of some entries that are zero, given the sum and the sum of squares of their predictions.
    pub fn of(self, sum: f64, squares: f64) -> f64 {
        self.linear * sum + self.quadratic * squares
    }
}

/// A function's value and its first two derivatives.
#[derive(Clone, Copy, Default)]
pub struct Taylor {
    pub value: f64,
    pub slope: f64,
    pub curvature: f64,
    /// The positive term of `slope` that does not depend on the entry of V. It goes into the denominator of a
    /// multiplicative step.
    pub push: f64,
}

/// Sums over the entries of V that the loss covers. A masked entry is included with the value that was filled in for
/// it.
pub struct EntrySums {
    /// The sum of the entries. Least squares does not use it, and it may then be incomplete.
    pub observed: f64,
    /// The sum of the predictions. Least squares does not use it, and it may then be incomplete.
    pub predicted: f64,
    /// The sum of the squared errors, each multiplied by any weight of its entry.
    pub squared_error: f64,
    /// What the loss's tile step added to [`Scalar::Divergence`](crate::solver::sums::Scalar::Divergence).
    pub divergence: f64,
}

/// Everything that the update of one resident factor is made from.
pub struct ResidentStep<'a, T: Real> {
    pub problem: &'a Problem,
    pub rule: Rule,
    pub old: &'a Resident<T>,
    pub terms: &'a Terms,
    /// The pass's cross product, laid out as the factor is.
    pub cross: &'a [f64],
    /// SᵀS, on and below its diagonal. For a tensor, it is multiplied elementwise by the Gram matrices of the other
    /// resident factors.
    pub gram: &'a [f64],
    /// The column sums of S.
    pub sums: &'a [f64],
    /// The loss's own sums for each column of V. It is empty if the loss asked for none.
    pub per_column: &'a [f64],
}
