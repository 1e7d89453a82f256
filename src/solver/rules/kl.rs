//! The multiplicative update for the KL loss: F ← F ∘ ((V ⊘ WH)·other) ⊘ (the other's column sums).
//!
//! With penalties, each entry minimises −f·top·ln x + linear·x + quadratic·x², where f is its old
//! value and `linear` includes the column sum. Without them this is the line above.

use super::mu::{kept_normal, ratio};
use crate::kernel::{Kernel, Real};

/// `linear` and `quadratic` are laid out as `factor` is.
pub fn update<T: Real>(kernel: Kernel, factor: &mut [T], top: &[T], linear: &[T], quadratic: Option<&[T]>) {
    let Some(quadratic) = quadratic else {
        return crate::solver::rules::mu::multiply(kernel, factor, top, linear);
    };
    for (((f, top), linear), quadratic) in factor.iter_mut().zip(top).zip(linear).zip(quadratic) {
        let (pull, linear) = (f.wide() * top.wide(), linear.wide());
        *f = kept_normal(T::of(ratio(
            2.0 * pull,
            linear + (linear * linear + 8.0 * quadratic.wide() * pull).sqrt(),
        )));
    }
}
