//! The two working precisions, f32 and f64, behind the trait [`Real`].

use bytemuck::Pod;
use fearless_simd::prelude::*;
use fearless_simd::{Simd, SimdFloatElement, f32x4};

use crate::store::Dtype;

pub trait Real: SimdFloatElement + Pod + Send + Sync + std::ops::Neg<Output = Self> {
    type Vector<S: Simd>: SimdFloat<S, Element = Self>;

    const DTYPE: Dtype;
    const ZERO: Self;
    const ONE: Self;
    const ROUNDING: f64;
    /// The threshold at which the update rules stop a shrinking entry of a factor, or set it to zero. It is also a
    /// floor under divisors and the arguments of logarithms, and a column with a smaller norm counts as zero. Its
    /// square is still a normal number, which matters because arithmetic on subnormal numbers is very slow.
    const TINY: Self;

    fn of(value: f64) -> Self;
    fn wide(self) -> f64;
    fn root(self) -> Self;
    /// Whether this is the NaN that marks a masked value.
    fn is_masked(self) -> bool;

    /// The natural logarithm of positive normal numbers.
    fn logarithm<S: Simd>(x: Self::Vector<S>) -> Self::Vector<S>;

    /// The exponential. An argument whose result would not be a normal number is first clamped.
    fn exponential<S: Simd>(x: Self::Vector<S>) -> Self::Vector<S>;

    /// The sum of the lanes of each of four vectors.
    fn sums_of_four<S: Simd>(vectors: [Self::Vector<S>; 4]) -> [Self; 4];

    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        if self > floor { self } else { floor }
    }
}

macro_rules! real {
    ($float:ident, $vector:ident, $bits:ident, $dtype:ident, tiny: $tiny:literal, terms: $terms:literal, sums: $sums:ident) => {
        impl Real for $float {
            type Vector<S: Simd> = S::$vector;

            const DTYPE: Dtype = Dtype::$dtype;
            const ZERO: Self = 0.0;
            const ONE: Self = 1.0;
            const ROUNDING: f64 = $float::EPSILON as f64;
            const TINY: Self = $tiny;

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn wide(self) -> f64 {
                self.into()
            }

            #[inline(always)]
            fn root(self) -> Self {
                self.sqrt()
            }

            #[inline(always)]
            fn is_masked(self) -> bool {
                self.is_nan()
            }

            #[inline(always)]
            fn sums_of_four<S: Simd>(vectors: [S::$vector; 4]) -> [Self; 4] {
                $sums::<S>(vectors)
            }

            #[inline(always)]
            fn logarithm<S: Simd>(x: S::$vector) -> S::$vector {
                use std::$float::consts::{FRAC_1_SQRT_2, LN_2};
                const FRACTION: u32 = $float::MANTISSA_DIGITS - 1;
                const INTEGERS: $float = (1u64 << FRACTION) as $float;
                // Split x into 2^e × m with m in [√½, √2), then sum the series of ln m = 2 artanh s, where
                // s = (m − 1) / (m + 1).
                let bits = x.bitcast::<S::$bits>() + ($float::to_bits(1.0) - FRAC_1_SQRT_2.to_bits());
                let biased: S::$vector = ((bits >> FRACTION) | INTEGERS.to_bits()).bitcast();
                let exponent = biased - (INTEGERS + ($float::MAX_EXP - 1) as $float);
                let m: S::$vector = ((bits & ((1 << FRACTION) - 1)) + FRAC_1_SQRT_2.to_bits()).bitcast();
                let s = (m - 1.0) / (m + 1.0);
                let mut series = S::$vector::splat(x.token(), 0.0);
                for term in (0..$terms).rev() {
                    series = series.mul_add(s * s, 2.0 / (2 * term + 1) as $float);
                }
                series.mul_add(s, exponent * LN_2)
            }

            #[inline(always)]
            fn exponential<S: Simd>(x: S::$vector) -> S::$vector {
                use std::$float::consts::{LN_2, LOG2_E};
                const FRACTION: u32 = $float::MANTISSA_DIGITS - 1;
                const LARGEST: $float = ($float::MAX_EXP - 3) as $float;
                // Adding this constant to a number rounds the number to an integer n, and leaves the biased exponent of
                // 2ⁿ in the lowest bits of the sum.
                const ROUNDER: $float = (1u64 << FRACTION) as $float + ($float::MAX_EXP - 1) as $float;
                let powers = (x * LOG2_E).max(-LARGEST).min(LARGEST);
                let rounded = powers + ROUNDER;
                let rest = (powers - (rounded - ROUNDER)) * LN_2;
                let mut series = S::$vector::splat(x.token(), 1.0);
                for term in (1..=$terms + 2).rev() {
                    series = series.mul_add(rest * (1.0 / term as $float), 1.0);
                }
                series * (rounded.bitcast::<S::$bits>() << FRACTION).bitcast::<S::$vector>()
            }
        }
    };
}

real!(f32, f32s, u32s, F32, tiny: 1e-16, terms: 5, sums: sums_together);
real!(f64, f64s, u64s, F64, tiny: 1e-100, terms: 11, sums: sums_apart);

/// Sums four vectors at once, which takes fewer shuffles than summing each alone.
#[inline(always)]
fn sums_together<S: Simd>([a, b, c, d]: [S::f32s; 4]) -> [f32; 4] {
    let [a, b, c, d] =
        [folded_to_four::<S>(a), folded_to_four::<S>(b), folded_to_four::<S>(c), folded_to_four::<S>(d)];
    let ac = a.zip_low(c) + a.zip_high(c);
    let bd = b.zip_low(d) + b.zip_high(d);
    (ac.zip_low(bd) + ac.zip_high(bd)).into()
}

#[inline(always)]
fn folded_to_four<S: Simd>(vector: S::f32s) -> f32x4<S> {
    let lanes = vector.as_slice();
    let mut sum = f32x4::from_slice(vector.token(), &lanes[..4]);
    for first in (4..S::f32s::LEN).step_by(4) {
        sum += f32x4::from_slice(vector.token(), &lanes[first..first + 4]);
    }
    sum
}

#[inline(always)]
fn sums_apart<S: Simd>([a, b, c, d]: [S::f64s; 4]) -> [f64; 4] {
    [a.reduce_sum(), b.reduce_sum(), c.reduce_sum(), d.reduce_sum()]
}

/// # Safety
/// A whole vector must be readable at `at`.
#[inline(always)]
pub(super) unsafe fn load<S: Simd, T: Real>(simd: S, at: *const T) -> T::Vector<S> {
    // SAFETY: the caller guarantees that a vector is readable at `at`. The hint keeps a null check out of the inner
    // loops.
    unsafe {
        std::hint::assert_unchecked(!at.is_null());
        T::Vector::<S>::from_slice(simd, std::slice::from_raw_parts(at, T::Vector::<S>::LEN))
    }
}

/// # Safety
/// A whole vector must be writable at `at`.
#[inline(always)]
pub(super) unsafe fn store<S: Simd, T: Real>(vector: T::Vector<S>, at: *mut T) {
    // SAFETY: the caller guarantees that a vector is writable at `at`.
    unsafe {
        std::hint::assert_unchecked(!at.is_null());
        vector.store_slice(std::slice::from_raw_parts_mut(at, T::Vector::<S>::LEN));
    }
}

#[inline(always)]
pub(super) fn splat<S: Simd, T: Real>(simd: S, value: T) -> T::Vector<S> {
    T::Vector::<S>::splat(simd, value)
}

/// Prefetches the cache line that holds `at`. It does nothing except on x86-64.
#[inline(always)]
pub(super) fn prefetch<T>(at: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch of any address is harmless.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(at.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = at;
}
