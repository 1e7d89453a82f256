//! INOM (Jyothi, Babu and Bahl): a projected gradient step whose length guarantees descent.
//!
//! It updates the factor F by F ← max(0, F + (cross − F·gram) / μ). Here cross is V times the other factor, and gram is
//! that factor's Gram matrix. μ is the largest row sum of gram, which bounds its largest eigenvalue.

use super::input::RuleInput;
use crate::kernel::{Real, vectorised};

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, .. }: RuleInput<'_, T>) {
    if gram.largest_row_sum > 0.0 {
        let fitted = gram.fitted(kernel, factor, buffer);
        let step = T::of(1.0 / gram.largest_row_sum);
        vectorised!(kernel, _ => for ((f, &cross), &fitted) in factor.iter_mut().zip(cross).zip(fitted) {
            let moved = *f + (cross - fitted) * step;
            // An entry that decays towards zero would otherwise end among the subnormals.
            *f = if moved > T::TINY { moved } else { T::ZERO };
        })
    }
}
