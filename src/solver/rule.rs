//! The update rules for the Frobenius loss, by name.

use serde::{Deserialize, Serialize};

use super::gram::Gram;
use super::{anls, hals, inom, mu, parinom};
use crate::kernel::{Aligned, Kernel, Real};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    Inom,
    Parinom { order: usize },
    Mu,
    Hals { sweeps: usize },
    Anls,
}

impl Rule {
    /// Whether W moves from the old H rather than the new one.
    pub fn simultaneous(self) -> bool {
        matches!(self, Self::Parinom { .. })
    }

    /// Updates some rows of a factor, given their cross product with V and the other's Gram matrix.
    pub fn apply<T: Real>(
        self,
        kernel: Kernel,
        factor: &mut [T],
        cross: &[T],
        gram: &Gram<T>,
        room: &mut Aligned<T>,
    ) {
        match self {
            Self::Inom => inom::update(kernel, factor, cross, gram.fitted(kernel, factor, room), gram),
            Self::Parinom { order } => {
                parinom::update(kernel, factor, cross, gram.fitted(kernel, factor, room), order)
            }
            Self::Mu => mu::update(kernel, factor, cross, gram.fitted(kernel, factor, room)),
            Self::Hals { sweeps } => hals::update(kernel, factor, cross, gram, sweeps, room),
            Self::Anls => anls::update(kernel, factor, cross, gram, room),
        }
    }
}
