//! What a rule is given.

use crate::kernel::{Aligned, Kernel};
use crate::solver::factors::gram::Gram;

/// Some rows of one factor, which the rule updates in place. Rows are `gram.width` apart.
pub struct RuleInput<'a, T> {
    pub kernel: Kernel,
    pub factor: &'a mut [T],
    /// The matching rows of the cross product: V R when S is updated, and VᵀS when R is. The caller has already
    /// adjusted it for any linear penalty.
    pub cross: &'a [T],
    /// The other factor's Gram matrix, with any quadratic penalty added to its diagonal.
    pub gram: &'a Gram<T>,
    pub buffer: &'a mut Aligned<T>,
    /// The number of factors: 2 for a matrix.
    pub order: usize,
    /// The number of coordinate sweeps to make with this cross product. Only the HALS rule reads it.
    pub sweeps: usize,
}
