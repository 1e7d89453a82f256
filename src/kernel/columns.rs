//! Sums, scalings and conversions. A long sum is cut into short runs, which are summed in the working precision and
//! then added in f64.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::instructions::{Kernel, vectorised};
use super::real::{Real, splat};
use crate::store::{Dtype, Native, with_element};

/// The number of products that [`Kernel::dot`] sums in the working precision before it adds their sum to an f64 total.
const RUN: usize = 512;

impl Kernel {
    pub fn dot<T: Real>(self, a: &[T], b: &[T]) -> f64 {
        #[inline(always)]
        fn run<S: Simd, T: Real>(simd: S, a: &[T], b: &[T]) -> f64 {
            let lanes = T::Vector::<S>::LEN;
            let mut total = 0.0;
            for (a, b) in a.chunks(RUN).zip(b.chunks(RUN)) {
                let a = a.chunks_exact(lanes);
                let b = b.chunks_exact(lanes);
                let rest: f64 =
                    a.remainder().iter().zip(b.remainder()).map(|(a, b)| a.wide() * b.wide()).sum();
                let mut sum = splat(simd, T::ZERO);
                for (a, b) in a.zip(b) {
                    sum =
                        T::Vector::<S>::from_slice(simd, a).mul_add(T::Vector::<S>::from_slice(simd, b), sum);
                }
                total += sum.reduce_sum().wide() + rest;
            }
            total
        }
        assert_eq!(a.len(), b.len());
        vectorised!(self, simd => run(simd, a, b))
    }

    /// Adds the sum of each column of `a` to `sums`. If `b` is given, it sums the elementwise product of `a` and
    /// `b`. The length of `sums` is the width of a row.
    pub fn add_column_sums<T: Real>(self, sums: &mut [f64], a: &[T], b: Option<&[T]>) {
        #[inline(always)]
        fn run<S: Simd, T: Real>(simd: S, sums: &mut [f64], a: &[T], b: Option<&[T]>) {
            let lanes = T::Vector::<S>::LEN;
            let width = sums.len();
            for start in (0..a.len()).step_by(64 * width) {
                for (v, sums) in sums.chunks_exact_mut(lanes).enumerate() {
                    let mut sum = splat(simd, T::ZERO);
                    for at in (start + v * lanes..a.len().min(start + 64 * width)).step_by(width) {
                        let a = T::Vector::<S>::from_slice(simd, &a[at..at + lanes]);
                        sum = match b {
                            Some(b) => a.mul_add(T::Vector::<S>::from_slice(simd, &b[at..at + lanes]), sum),
                            None => sum + a,
                        };
                    }
                    for (total, part) in sums.iter_mut().zip(sum.as_slice()) {
                        *total += part.wide();
                    }
                }
            }
        }
        vectorised!(self, simd => run(simd, sums, a, b))
    }

    /// Sets each entry x of column k to max(floorₖ, x × scaleₖ + shiftₖ). Each of `scale`, `shift` and `floor` is left
    /// out if it is `None`.
    pub fn map_columns<T: Real>(
        self,
        rows: &mut [T],
        scale: Option<&[T]>,
        shift: Option<&[T]>,
        floor: Option<&[T]>,
    ) {
        #[inline(always)]
        fn run<S: Simd, T: Real>(simd: S, rows: &mut [T], [scale, shift, floor]: [Option<&[T]>; 3]) {
            let lanes = T::Vector::<S>::LEN;
            let Some(width) = scale.or(shift).or(floor).map(<[T]>::len) else { return };
            for row in rows.chunks_exact_mut(width) {
                for (v, values) in row.chunks_exact_mut(lanes).enumerate() {
                    let mut x = T::Vector::<S>::from_slice(simd, values);
                    if let Some(scale) = scale {
                        x *= T::Vector::<S>::from_slice(simd, &scale[v * lanes..][..lanes]);
                    }
                    if let Some(shift) = shift {
                        x += T::Vector::<S>::from_slice(simd, &shift[v * lanes..][..lanes]);
                    }
                    if let Some(floor) = floor {
                        x = x.max(T::Vector::<S>::from_slice(simd, &floor[v * lanes..][..lanes]));
                    }
                    x.store_slice(values);
                }
            }
        }
        vectorised!(self, simd => run(simd, rows, [scale, shift, floor]))
    }

    pub fn scale_columns<T: Real>(self, rows: &mut [T], scale: &[T]) {
        self.map_columns(rows, Some(scale), None, None);
    }

    /// Copies `count` rows from a matrix with the row stride `from_stride` to one with `to_stride`. Each row is
    /// copied in whole vectors, up to the longer of the two strides, so both slices need that much room after the
    /// start of their last row.
    pub fn restride<T: Real>(
        self,
        to: &mut [T],
        to_stride: usize,
        from: &[T],
        from_stride: usize,
        count: usize,
    ) {
        #[inline(always)]
        fn run<S: Simd, T: Real>(
            simd: S,
            to: &mut [T],
            to_stride: usize,
            from: &[T],
            from_stride: usize,
            count: usize,
        ) {
            let lanes = T::Vector::<S>::LEN;
            let width = to_stride.max(from_stride);
            for row in 0..count {
                let to = &mut to[row * to_stride..][..width];
                let from = &from[row * from_stride..][..width];
                for (to, from) in to.chunks_exact_mut(lanes).zip(from.chunks_exact(lanes)) {
                    // Taking the maximum with −∞ changes no number, but keeps the compiler from turning the loop
                    // into a call to `memcpy`.
                    T::Vector::<S>::from_slice(simd, from).max(T::of(f64::NEG_INFINITY)).store_slice(to);
                }
            }
        }
        vectorised!(self, simd => run(simd, to, to_stride, from, from_stride, count))
    }

    /// Adds `part` to `totals`, or overwrites `totals` with it if `replace` is set. Then it sets `part` to zero.
    pub fn drain<T: Real>(self, totals: &mut [f64], part: &mut [T], replace: bool) {
        vectorised!(self, _ => for (total, part) in totals.iter_mut().zip(part) {
            *total = if replace { part.wide() } else { *total + part.wide() };
            *part = T::ZERO;
        })
    }

    pub fn convert<A: Real, B: Real>(self, out: &mut [B], values: &[A]) {
        vectorised!(self, _ => for (out, value) in out.iter_mut().zip(values) {
            *out = B::of(value.wide());
        })
    }

    /// Converts `stored` values of type `dtype` to the working precision, multiplies them by `gain`, and writes
    /// them to `out`.
    pub fn widen<T: Real>(self, out: &mut [T], dtype: Dtype, stored: &[u8], gain: f64) {
        with_element!(dtype, Element => {
            let stored: &[Element] = bytemuck::cast_slice(stored);
            if gain == 1.0 {
                vectorised!(self, _ => for (out, value) in out.iter_mut().zip(stored) {
                    *out = T::of(value.as_f64());
                })
            } else {
                out.iter_mut().zip(stored).for_each(|(out, value)| *out = T::of(value.as_f64() * gain));
            }
        })
    }
}
