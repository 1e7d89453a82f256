//! Exact nonnegative least squares for each row. A few coordinate sweeps first guess which entries are positive, so
//! that the active-set method needs only one Cholesky factorisation for most rows.

use super::active_set::ActiveSet;
use super::input::RuleInput;
use crate::kernel::Real;

const GUESSING_SWEEPS: usize = 12;

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, .. }: RuleInput<'_, T>) {
    kernel.sweep(factor, cross, &gram.working, gram.rank, GUESSING_SWEEPS, buffer);
    let mut solver = ActiveSet::new(&gram.exact, gram.rank, gram.width);
    for (row, cross) in factor.chunks_exact_mut(gram.width).zip(cross.chunks_exact(gram.width)) {
        solver.x.iter_mut().zip(&*row).for_each(|(x, value)| *x = value.wide());
        solver.cross.iter_mut().zip(cross).for_each(|(out, value)| *out = value.wide());
        solver.solve();
        // A column that is zero in the other factor does not affect the loss, so it keeps its value, as under HALS.
        for k in (0..gram.rank).filter(|k| gram.exact[k * gram.width + k] > 0.0) {
            row[k] = T::of(solver.x[k]);
        }
    }
}
