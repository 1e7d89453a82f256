//! Lee and Seung's multiplicative update of a factor F: F ← F ∘ cross ⊘ (F·gram). Here cross is V times the other
//! factor, and gram is that factor's Gram matrix.

use super::input::RuleInput;
use crate::kernel::{Kernel, Real, vectorised};

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, .. }: RuleInput<'_, T>) {
    multiply(kernel, factor, cross, gram.fitted(kernel, factor, buffer));
}

pub fn multiply<T: Real>(kernel: Kernel, factor: &mut [T], cross: &[T], fitted: &[T]) {
    vectorised!(kernel, _ => for ((f, &cross), &fitted) in factor.iter_mut().zip(cross).zip(fitted) {
        *f = kept_normal(*f * ratio(cross, fitted));
    })
}

#[inline(always)]
pub fn ratio<T: Real>(top: T, bottom: T) -> T {
    if bottom > T::ZERO { top / bottom } else { T::ZERO }
}

/// Raises a positive `value` to at least `T::TINY`, and returns 0 for any other. A shrinking entry thus never becomes
/// subnormal, which is slow, or zero, which multiplicative steps cannot change.
#[inline(always)]
pub fn kept_normal<T: Real>(value: T) -> T {
    if value > T::ZERO { value.at_least(T::TINY) } else { T::ZERO }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Arithmetic on subnormal numbers would make the late iterations many times slower.
    #[test]
    fn a_shrinking_entry_and_its_square_stay_normal() {
        for kernel in Kernel::available() {
            let mut factor = [1f32; 16];
            (0..5000).for_each(|_| multiply(kernel, &mut factor, &[0.9; 16], &[1.0; 16]));
            assert!(factor.iter().all(|value| *value < 1e-12 && (value * value).is_normal()));
        }
    }
}
