//! What a rule is given.

use crate::kernel::{Aligned, Kernel};
use crate::solver::factors::gram::Gram;

/// Some rows of one factor, which the rule updates in place. Rows are `gram.width` apart.
pub struct RuleInput<'a, T> {
    pub kernel: Kernel,
    pub factor: &'a mut [T],
    /// The same rows of V times the other factor.
    pub cross: &'a [T],
    /// The other factor's Gram matrix.
    pub gram: &'a Gram<T>,
    pub buffer: &'a mut Aligned<T>,
    /// The number of factors: 2 for a matrix.
    pub order: usize,
    /// How often a scheme wants the rule repeated on one cross product.
    pub sweeps: usize,
}
