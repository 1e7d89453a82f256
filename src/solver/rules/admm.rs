//! ADMM (Huang, Sidiropoulos and Liavas), with ρ = trace(gram) / rank. It updates the factor F by a few rounds of
//!
//! F̃ ← (cross + ρ(F + U))(gram + ρI)⁻¹, F ← max(0, F̃ − U), U ← U + F − F̃.
//!
//! Here cross is V times the other factor, and gram is that factor's Gram matrix. The dual variable U is not stored. It
//! starts at the value that it has at a solution: the gradient divided by ρ for an entry that the gradient holds at
//! zero, and 0 elsewhere. The rounds need not lower the objective, so a row that they would make worse moves only to
//! the best point between its old value and their result.

use nalgebra::DMatrix;

use super::input::RuleInput;
use crate::kernel::{Aligned, Real, vectorised};
use crate::solver::factors::gram::Gram;

const ROUNDS: usize = 10;
/// The approximate number of the factor's values that go through all the rounds together. It is rounded up to whole
/// rows.
const BAND: usize = 4096;

/// The bytes that inverting a Gram matrix takes, the result included.
pub fn resolvent_bytes(width: usize) -> usize {
    6 * width * width * 8
}

/// The matrix ρ(gram + ρI)⁻¹.
fn resolvent<T: Real>(&Gram { rank, width, ref exact, .. }: &Gram<T>, rho: f64) -> Gram<T> {
    let shifted = DMatrix::from_fn(rank, rank, |i, j| exact[i * width + j] / rho + f64::from(i == j));
    let inverse = shifted.cholesky().map_or_else(|| DMatrix::identity(rank, rank), |factor| factor.inverse());
    let entry = |at: usize| inverse.get((at / width, at % width)).copied().unwrap_or(0.0);
    Gram::new(&(0..width * width).map(entry).collect::<Vec<_>>(), rank, &[])
}

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, .. }: RuleInput<'_, T>) {
    let width = gram.width;
    let rho = gram.exact.iter().step_by(width + 1).sum::<f64>() / gram.rank as f64;
    if !T::of(rho.recip()).wide().is_normal() {
        return;
    }
    let resolvent = gram.derived(|| resolvent(gram, rho));
    let step = T::of(rho.recip());
    // A column that is zero in the other factor does not affect the loss, so it keeps its value in this one.
    let live: Vec<T> = (0..width).map(|k| T::of(f64::from(gram.exact[k * width + k] > 0.0))).collect();
    let band = BAND.next_multiple_of(width);
    let mut arrays = [(); 4].map(|()| Aligned::<T>::default());
    for (rows, cross) in factor.chunks_mut(band).zip(cross.chunks(band)) {
        // The rounds work on the change from the old rows, which avoids subtracting nearly equal numbers near a
        // solution.
        let [downhill, dual, change, side] = arrays.each_mut().map(|array| array.resized(rows.len()));
        let fitted = gram.fitted(kernel, rows, buffer);
        vectorised!(kernel, _ => for at in 0..rows.len() {
            downhill[at] = (cross[at] - fitted[at]) * step;
        });
        kernel.scale_columns(downhill, &live);
        vectorised!(kernel, _ => for at in 0..rows.len() {
            dual[at] = if rows[at] > T::ZERO { T::ZERO } else { (T::ZERO - downhill[at]).at_least(T::ZERO) };
            side[at] = downhill[at] + dual[at];
        });
        for _ in 0..ROUNDS {
            let free = resolvent.fitted(kernel, side, buffer);
            vectorised!(kernel, _ => for at in 0..rows.len() {
                change[at] = (free[at] - dual[at]).at_least(T::ZERO - rows[at]);
                dual[at] += change[at] - free[at];
                side[at] = downhill[at] + change[at] + dual[at];
            });
        }
        let curved = gram.fitted(kernel, change, buffer);
        for (at, row) in (0..).step_by(width).zip(rows.chunks_exact_mut(width)) {
            let change = &change[at..at + width];
            let gain = kernel.dot(change, &downhill[at..at + width]);
            let curvature = kernel.dot(change, &curved[at..at + width]) / rho;
            // The full step is preferred, since only it makes entries exactly zero. It lowers the objective as long as
            // it is less than twice the best step.
            let share = T::of(if 2.0 * gain >= curvature { 1.0 } else { (gain / curvature).max(0.0) });
            for (value, &change) in row.iter_mut().zip(change) {
                let moved = *value + share * change;
                *value = if moved > T::TINY { moved } else { T::ZERO };
            }
        }
    }
}
