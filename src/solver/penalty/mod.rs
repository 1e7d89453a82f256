//! The penalties. Each kind is a file that implements [`PenaltyKind`] in the user's units, and has a place in `KINDS`.
//!
//! While one factor is updated, all penalties together are replaced by linear and quadratic [`Terms`] that bound them
//! from above. Every rule can handle such terms, and a step that lowers the bound also lowers the objective.

pub mod elastic_net;
mod norms;
pub mod terms;
mod volume;

use nalgebra::DMatrix;

use self::terms::{ColumnSums, PenaltyKind, Setup, Terms};

const KINDS: &[&dyn PenaltyKind] = &[&norms::Norms, &elastic_net::ElasticNet, &volume::Volume];

/// The largest coefficient that a term may have. It stands for infinity, and leaves room in f32.
const LARGEST: f64 = 1e30;

/// All the penalties, set up for the update of one of the two factors, in the engine's units.
#[derive(Clone, Copy)]
pub struct Penalty {
    setup: Setup,
    pub is_on_w: bool,
    /// The power of two that the engine multiplies V by. The penalties treat H as scaled by it, and W as unscaled.
    gain: f64,
    /// The factor that converts the objective from the user's units to the engine's.
    objective_gain: f64,
    /// The fraction of this factor's rows that the problem has. It is below 1 for a subsample.
    pub own_share: f64,
    /// The fraction of the other factor's rows that the problem has.
    pub other_share: f64,
}

impl Penalty {
    /// The penalty on W, and the penalty on H.
    pub fn on_w_and_h(setup: Setup, gain: f64, objective_gain: f64) -> [Self; 2] {
        [true, false].map(|is_on_w| Self {
            setup,
            is_on_w,
            gain,
            objective_gain,
            own_share: 1.0,
            other_share: 1.0,
        })
    }

    fn kinds(&self) -> impl Iterator<Item = &'static dyn PenaltyKind> {
        KINDS.iter().copied().filter(|kind| kind.is_set(&self.setup.settings))
    }

    pub fn is_none(&self) -> bool {
        self.kinds().next().is_none()
    }

    pub fn allows_subsample(&self) -> bool {
        self.kinds().all(|kind| kind.allows_subsample())
    }

    /// Whether [`Self::terms`] needs `own`, the column sums of the factor that is being updated.
    pub fn reads_own_factor(&self) -> bool {
        self.kinds().any(|kind| {
            if self.is_on_w { kind.on_w_reads_w(&self.setup.settings) } else { kind.on_h_reads_h() }
        })
    }

    /// Whether [`Self::value`] and the terms on W need the Gram matrix of W.
    pub fn couples_components(&self) -> bool {
        self.kinds().any(|kind| kind.couples_components())
    }

    /// WᵀW from its padded lower triangle, or `None` if that is empty or no penalty needs it.
    fn gram_of_w(&self, lower: &[f64], rank: usize) -> Option<DMatrix<f64>> {
        let width = lower.len().isqrt();
        let entry = |i: usize, j: usize| lower[i.max(j) * width + i.min(j)];
        (width > 0 && self.couples_components()).then(|| DMatrix::from_fn(rank, rank, entry))
    }

    /// The sums of one component's columns in W and in H, in that order. They are converted to the user's units, and
    /// scaled up from a subsample to all the rows.
    fn w_and_h(&self, own: ColumnSums, other: ColumnSums) -> (ColumnSums, ColumnSums) {
        let extrapolated = |column: ColumnSums, share: f64| ColumnSums {
            sum: column.sum / share,
            squares: column.squares / share,
            ..column
        };
        let own = extrapolated(own, self.own_share);
        let other = extrapolated(other, self.other_share);
        let (w, h) = if self.is_on_w { (own, other) } else { (other, own) };
        (w, h.times(self.gain.recip()))
    }

    /// The linear and quadratic terms that stand for the penalties in an update of this factor. `own` has this factor's
    /// column sums, and `other` the other factor's. `own` may be empty unless [`Self::reads_own_factor`].
    /// `own_gram` is this factor's Gram matrix, which is needed only for W and only if [`Self::couples_components`].
    pub fn terms(&self, own: &[ColumnSums], other: &[ColumnSums], own_gram: &[f64], width: usize) -> Terms {
        let own_gain = if self.is_on_w { 1.0 } else { self.gain };
        let linear_gain = self.other_share * self.objective_gain / own_gain;
        let quadratic_gain = linear_gain / own_gain;
        let mut terms = Terms::zero(width);
        for kind in self.kinds() {
            for (k, &other) in other.iter().enumerate() {
                let (w, h) = self.w_and_h(own.get(k).copied().unwrap_or_default(), other);
                let term =
                    if self.is_on_w { kind.on_w(&self.setup, w, h) } else { kind.on_h(&self.setup, w, h) };
                terms.linear[k] = (terms.linear[k] + term.linear * linear_gain).min(LARGEST);
                terms.slope[k] = (terms.slope[k] + term.slope * quadratic_gain).max(-LARGEST);
                terms.quadratic[k] = (terms.quadratic[k] + term.quadratic * quadratic_gain).min(LARGEST);
            }
        }
        if let Some(gram) = self.gram_of_w(own_gram, other.len()).filter(|_| self.is_on_w) {
            // A subsample of W's rows bears only its share of the penalty, as in `Self::value`.
            let gain = linear_gain * self.own_share;
            for coupling in self.kinds().filter_map(|kind| kind.joint_on_w(&self.setup, &gram)) {
                terms.coupling.resize(other.len() * width, 0.0);
                for (j, row) in terms.coupling.chunks_exact_mut(width).enumerate() {
                    row.iter_mut()
                        .zip(&coupling.slopes.column(j))
                        .for_each(|(sum, slope)| *sum += slope * gain);
                    terms.quadratic[j] += coupling.quadratic[j] * gain;
                }
            }
        }
        terms
    }

    /// The value of all the penalties. `own` has this factor's column sums, and `other` the other factor's. Either
    /// factor's `Penalty` gives the same value. `gram_of_w` may be empty unless [`Self::couples_components`].
    pub fn value(&self, own: &[ColumnSums], other: &[ColumnSums], gram_of_w: &[f64]) -> f64 {
        let gram = self.gram_of_w(gram_of_w, own.len());
        let mut total = 0.0;
        for kind in self.kinds() {
            total += gram.as_ref().map_or(0.0, |gram| kind.joint_value(&self.setup, gram));
            for (&own, &other) in own.iter().zip(other) {
                let (w, h) = self.w_and_h(own, other);
                total += kind.value(&self.setup, w, h);
            }
        }
        total * self.own_share * self.other_share * self.objective_gain
    }
}
