//! Fast-HALS (Cichocki and Phan): each column in turn is set to its exact minimiser,
//! Fₖ ← max(0, Fₖ + (crossₖ − F·gramₖ) / gramₖₖ).

use super::input::RuleInput;
use crate::kernel::Real;

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, sweeps, .. }: RuleInput<'_, T>) {
    kernel.sweep(factor, cross, &gram.working, gram.rank, sweeps, buffer);
}
