//! Fast-HALS (Cichocki and Phan): each column of the factor F in turn is set to its exact minimiser,
//! Fₖ ← max(0, Fₖ + (crossₖ − F·gramₖ) / gramₖₖ).
//! Here cross is V times the other factor, and gram is that factor's Gram matrix.

use super::input::RuleInput;
use crate::kernel::Real;

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, sweeps, .. }: RuleInput<'_, T>) {
    kernel.sweep(factor, cross, &gram.working, gram.rank, sweeps, buffer);
}
