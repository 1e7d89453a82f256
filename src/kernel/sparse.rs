//! Products with sparse tiles, whose cost goes with the nonzeros.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::instructions::{panels, vectorised};
use super::real::{Real, load, prefetch, splat, store};
use super::tile::{Pattern, Tile};

/// Calls a method for each panel of the width, with the panel's size as a constant.
macro_rules! each_panel {
    ($tile:ident . $method:ident ($pattern:ident, $out:ident, $factor:ident, $width:ident)) => {
        let lanes = $tile.kernel.lanes::<T>();
        assert!($width.is_multiple_of(lanes));
        for (first, count) in panels($width / lanes, 4) {
            let (out, factor) = ($out[first * lanes..].as_mut_ptr(), $factor[first * lanes..].as_ptr());
            // SAFETY: the caller asserted the sizes, and a pattern's features are in range.
            vectorised!($tile.kernel, simd => unsafe {
                match count {
                    1 => $tile.$method::<_, 1>(simd, $pattern, out, factor, $width),
                    2 => $tile.$method::<_, 2>(simd, $pattern, out, factor, $width),
                    3 => $tile.$method::<_, 3>(simd, $pattern, out, factor, $width),
                    _ => $tile.$method::<_, 4>(simd, $pattern, out, factor, $width),
                }
            })
        }
    };
}

/// Asks for the factor's row of a later entry, since the hardware cannot guess which that is.
struct Ahead<'a, T> {
    features: std::slice::Iter<'a, u32>,
    factor: *const T,
    width: usize,
}

impl<'a, T: Real> Ahead<'a, T> {
    #[inline(always)]
    fn new(pattern: Pattern<'a>, factor: *const T, width: usize) -> Self {
        const DISTANCE: usize = 24;
        Self { features: pattern.features.get(DISTANCE..).unwrap_or_default().iter(), factor, width }
    }

    #[inline(always)]
    fn next_row<S: Simd, const VECTORS: usize>(&mut self) {
        if let Some(&feature) = self.features.next() {
            let (row, len) =
                (self.factor.wrapping_add(feature as usize * self.width), VECTORS * T::Vector::<S>::LEN);
            // Every line, since only some processors bring the next one unasked.
            (0..len).step_by(64 / size_of::<T>()).for_each(|at| prefetch(row.wrapping_add(at)));
        }
    }
}

impl<T: Real> Tile<'_, T> {
    pub(super) fn sparse_times(&self, pattern: Pattern<'_>, out: &mut [T], w: &[T], width: usize) {
        assert!(out.len() >= self.rows * width && w.len() >= self.features * width);
        each_panel!(self.gather(pattern, out, w, width));
    }

    pub(super) fn sparse_add_transposed_times(
        &self,
        pattern: Pattern<'_>,
        out: &mut [T],
        h: &[T],
        width: usize,
    ) {
        assert!(h.len() >= self.rows * width && out.len() >= self.features * width);
        each_panel!(self.scatter(pattern, out, h, width));
    }

    /// `out` ← WH at the stored positions alone.
    pub(super) fn sparse_predict(&self, pattern: Pattern<'_>, out: &mut [T], h: &[T], w: &[T], width: usize) {
        assert!(h.len() >= self.rows * width && w.len() >= self.features * width);
        assert!(out.len() >= self.values.len());
        let lanes = self.kernel.lanes::<T>();
        for (first, count) in panels(width / lanes, 4) {
            let (h, w, adds) = (h[first * lanes..].as_ptr(), w[first * lanes..].as_ptr(), first > 0);
            // SAFETY: the sizes are asserted above, and a pattern's features are in range.
            vectorised!(self.kernel, simd => unsafe {
                match count {
                    1 => self.dots::<_, 1>(simd, pattern, out, [h, w], width, adds),
                    2 => self.dots::<_, 2>(simd, pattern, out, [h, w], width, adds),
                    3 => self.dots::<_, 3>(simd, pattern, out, [h, w], width, adds),
                    _ => self.dots::<_, 4>(simd, pattern, out, [h, w], width, adds),
                }
            })
        }
    }

    /// # Safety
    /// `out` must have a row for each sample and `w` for each feature, `VECTORS` long and `width` apart.
    #[inline(always)]
    unsafe fn gather<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        pattern: Pattern<'_>,
        out: *mut T,
        w: *const T,
        width: usize,
    ) {
        /// Independent sums hide the latency of a multiply-add.
        const CHAINS: usize = 2;
        let mut ahead = Ahead::new(pattern, w, width);
        let lanes = T::Vector::<S>::LEN;
        for row in 0..self.rows {
            let entries = pattern.entries(row);
            let (features, values) = (&pattern.features[entries.clone()], &self.values[entries]);
            let mut sums = [[splat(simd, T::ZERO); VECTORS]; CHAINS];
            macro_rules! add {
                ($chain:expr, $feature:expr, $value:expr) => {
                    for (v, sum) in sums[$chain].iter_mut().enumerate() {
                        // SAFETY: the feature's row exists.
                        let w = unsafe { load(simd, w.add($feature as usize * width + v * lanes)) };
                        *sum = w.mul_add(splat(simd, $value), *sum);
                    }
                };
            }
            let ((features, last_feature), (values, last_value)) =
                (features.as_chunks::<CHAINS>(), values.as_chunks::<CHAINS>());
            for (features, values) in features.iter().zip(values) {
                (0..CHAINS).for_each(|_| ahead.next_row::<S, VECTORS>());
                add!(0, features[0], values[0]);
                add!(1, features[1], values[1]);
            }
            if let (&[feature], &[value]) = (last_feature, last_value) {
                ahead.next_row::<S, VECTORS>();
                add!(0, feature, value);
            }
            for (v, (&even, &odd)) in sums[0].iter().zip(&sums[1]).enumerate() {
                // SAFETY: the sample's row exists.
                unsafe { store::<S, T>(even + odd, out.add(row * width + v * lanes)) };
            }
        }
    }

    /// # Safety
    /// `h` must have a row for each sample and `out` for each feature, `VECTORS` long and `width` apart.
    #[inline(always)]
    unsafe fn scatter<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        pattern: Pattern<'_>,
        out: *mut T,
        h: *const T,
        width: usize,
    ) {
        let (lanes, mut ahead) = (T::Vector::<S>::LEN, Ahead::new(pattern, out, width));
        for row in 0..self.rows {
            let mut weights = [splat(simd, T::ZERO); VECTORS];
            for (v, weight) in weights.iter_mut().enumerate() {
                // SAFETY: the sample's row exists.
                *weight = unsafe { load(simd, h.add(row * width + v * lanes)) };
            }
            let entries = pattern.entries(row);
            macro_rules! add {
                ($feature:expr, $value:expr) => {
                    for (v, weight) in weights.iter().enumerate() {
                        // SAFETY: the feature's row exists.
                        unsafe {
                            let out = out.add($feature as usize * width + v * lanes);
                            store::<S, T>(weight.mul_add(splat(simd, $value), load(simd, out)), out);
                        }
                    }
                };
            }
            // Where a load may not pass a store, as on many virtual machines, reading four features first doubles the speed.
            let (features, last_features) = pattern.features[entries.clone()].as_chunks::<4>();
            let (values, last_values) = self.values[entries].as_chunks::<4>();
            for (&[a, b, c, d], values) in features.iter().zip(values) {
                (0..4).for_each(|_| ahead.next_row::<S, VECTORS>());
                add!(a, values[0]);
                add!(b, values[1]);
                add!(c, values[2]);
                add!(d, values[3]);
            }
            for (&feature, &value) in last_features.iter().zip(last_values) {
                ahead.next_row::<S, VECTORS>();
                add!(feature, value);
            }
        }
    }

    /// # Safety
    /// `h` must have a row for each sample and `w` for each feature, `VECTORS` long and `width` apart.
    #[inline(always)]
    unsafe fn dots<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        pattern: Pattern<'_>,
        out: &mut [T],
        [h, w]: [*const T; 2],
        width: usize,
        adds: bool,
    ) {
        let (lanes, mut ahead) = (T::Vector::<S>::LEN, Ahead::new(pattern, w, width));
        for row in 0..self.rows {
            let mut weights = [splat(simd, T::ZERO); VECTORS];
            for (v, weight) in weights.iter_mut().enumerate() {
                // SAFETY: the sample's row exists.
                *weight = unsafe { load(simd, h.add(row * width + v * lanes)) };
            }
            let entries = pattern.entries(row);
            for (out, &feature) in out[entries.clone()].iter_mut().zip(&pattern.features[entries]) {
                ahead.next_row::<S, VECTORS>();
                let mut sum = splat(simd, T::ZERO);
                for (v, weight) in weights.iter().enumerate() {
                    // SAFETY: the feature's row exists.
                    sum = weight
                        .mul_add(unsafe { load(simd, w.add(feature as usize * width + v * lanes)) }, sum);
                }
                *out = if adds { *out + sum.reduce_sum() } else { sum.reduce_sum() };
            }
        }
    }
}
