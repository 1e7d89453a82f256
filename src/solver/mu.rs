//! Lee and Seung's multiplicative update: F ← F ∘ cross ⊘ (F·gram).

use crate::kernel::{Kernel, Real, vectorised};

pub fn update<T: Real>(kernel: Kernel, factor: &mut [T], cross: &[T], fitted: &[T]) {
    vectorised!(kernel, _ => for ((f, &cross), &fitted) in factor.iter_mut().zip(cross).zip(fitted) {
        *f = kept_normal(*f * ratio(cross, fitted));
    })
}

#[inline(always)]
pub fn ratio<T: Real>(top: T, bottom: T) -> T {
    if bottom > T::ZERO { top / bottom } else { T::ZERO }
}

/// Holds a shrinking entry clear of the subnormals, and of zero, which it could never leave.
#[inline(always)]
pub fn kept_normal<T: Real>(value: T) -> T {
    if value > T::ZERO { value.at_least(T::TINY) } else { T::ZERO }
}
