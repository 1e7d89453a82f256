//! PARINOM (Jyothi, Babu and Bahl) updates each of the N factors by F ← F ∘ (cross ⊘ (F·gram))^(1/(2N)). Here cross is
//! V times the other factor, and gram is that factor's Gram matrix.
//!
//! For a matrix, the power is ¼. The small power guarantees that the objective does not rise, although all the factors
//! are updated at once from their old values.

use super::input::RuleInput;
use super::mu::{kept_normal, ratio};
use crate::kernel::{Real, vectorised};

pub fn update<T: Real>(RuleInput { kernel, factor, cross, gram, buffer, order, .. }: RuleInput<'_, T>) {
    let fitted = gram.fitted(kernel, factor, buffer);
    let entries = factor.iter_mut().zip(cross).zip(fitted);
    if order == 2 {
        return vectorised!(kernel, _ => for ((f, &cross), &fitted) in entries {
            *f = kept_normal(*f * ratio(cross, fitted).root().root());
        });
    }
    for ((f, &cross), &fitted) in entries {
        *f = kept_normal(*f * T::of(ratio(cross, fitted).wide().powf(0.5 / order as f64)));
    }
}
