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
        let vectors = width / self.kernel.lanes::<T>();
        // SAFETY: the sizes are asserted above, and a pattern's features are in range.
        vectorised!(self.kernel, simd => unsafe {
            // A constant count lets the row of H stay in registers.
            match vectors {
                1 => self.dots(simd, pattern, out, h, w, width, 1),
                2 => self.dots(simd, pattern, out, h, w, width, 2),
                _ => self.dots(simd, pattern, out, h, w, width, vectors),
            }
        })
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
            for (&feature, &value) in pattern.features[entries.clone()].iter().zip(&self.values[entries]) {
                ahead.next_row::<S, VECTORS>();
                for (v, weight) in weights.iter().enumerate() {
                    // SAFETY: the feature's row exists.
                    unsafe {
                        let out = out.add(feature as usize * width + v * lanes);
                        store::<S, T>(weight.mul_add(splat(simd, value), load(simd, out)), out);
                    }
                }
            }
        }
    }

    /// # Safety
    /// `h` must have a row for each sample and `w` for each feature, of `width`, which is `vectors` vectors.
    #[inline(always)]
    #[expect(clippy::too_many_arguments)]
    unsafe fn dots<S: Simd>(
        &self,
        simd: S,
        pattern: Pattern<'_>,
        out: &mut [T],
        h: &[T],
        w: &[T],
        width: usize,
        vectors: usize,
    ) {
        let lanes = T::Vector::<S>::LEN;
        for row in 0..self.rows {
            let entries = pattern.entries(row);
            for (out, &feature) in out[entries.clone()].iter_mut().zip(&pattern.features[entries]) {
                let mut sum = splat(simd, T::ZERO);
                for v in 0..vectors {
                    // SAFETY: both rows exist.
                    let (h, w) = unsafe {
                        (
                            load(simd, h.as_ptr().add(row * width + v * lanes)),
                            load(simd, w.as_ptr().add(feature as usize * width + v * lanes)),
                        )
                    };
                    sum = h.mul_add(w, sum);
                }
                *out = sum.reduce_sum();
            }
        }
    }
}
