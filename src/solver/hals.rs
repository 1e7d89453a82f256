//! Fast-HALS (Cichocki and Phan): each column in turn is set to its exact minimiser,
//! Fₖ ← max(0, Fₖ + (crossₖ − F·gramₖ) / gramₖₖ).

use super::gram::Gram;
use crate::kernel::{Aligned, Kernel, Real};

pub fn update<T: Real>(
    kernel: Kernel,
    factor: &mut [T],
    cross: &[T],
    gram: &Gram<T>,
    sweeps: usize,
    room: &mut Aligned<T>,
) {
    kernel.sweep(factor, cross, &gram.working, gram.rank, sweeps, room);
}
