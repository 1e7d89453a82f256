//! Operations that need the entries of the prediction HWᵀ: the ratio V ⊘ HWᵀ of the KL loss, residuals, and predictions
//! of missing values.
//!
//! HWᵀ is computed a patch (a few columns) at a time, used while it is in cache, and then dropped. For a sparse tile it
//! is computed only at the stored positions.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::aligned::Aligned;
use super::dense::Product;
use super::instructions::{Kernel, vectorised};
use super::real::{Real, splat};
use super::strip::Lookahead;
use super::tile::Tile;

/// The number of columns of V whose predictions a dense tile computes at a time.
pub const PATCH: usize = 192;

/// The resident factor R, in the two layouts needed to predict entries of V. The kernels call it W, though it is the
/// user's H when V is stored transposed.
#[derive(Clone, Copy)]
pub struct Predictor<'a, T> {
    /// W with a row for each column of V, padded to `width`.
    pub w: &'a [T],
    /// The transpose of W, with `rank` rows that are padded to whole vectors. Sparse tiles do not need it.
    pub transposed: &'a [T],
    pub rank: usize,
    pub width: usize,
}

/// Sums over the stored values v and their predictions p.
#[derive(Clone, Copy, Default)]
pub struct Agreement {
    /// The sum of v ln(v / p), for each stored value v and its prediction p.
    pub log_ratio: f64,
    /// The sum of v p, for each stored value v and its prediction p.
    pub overlap: f64,
}

/// Which factor to multiply the ratio V ⊘ HWᵀ by, and where the product goes.
pub enum RatioTimes<'a, T> {
    /// Overwrite this rows × width matrix with the ratio times W.
    W(&'a mut [T]),
    /// Add the ratio's transpose times H to this columns × width matrix.
    H(&'a mut [T]),
}

impl Kernel {
    /// The transposed layout of `w`, for a [`Predictor`].
    pub fn transposed<T: Real>(self, w: &[T], rank: usize, width: usize) -> Aligned<T> {
        let padded = self.width::<T>(w.len() / width);
        let mut transposed = Aligned::zeros(rank * padded);
        for (column, row) in w.chunks_exact(width).enumerate() {
            transposed[column..].iter_mut().step_by(padded).zip(row).for_each(|(out, &value)| *out = value);
        }
        transposed
    }
}

impl<T: Real> Tile<'_, T> {
    /// Computes HWᵀ for a dense tile in patches of columns, and calls
    /// `each(first column, column count, row stride, patch)` for each patch.
    fn patches(
        &self,
        h: &[T],
        model: Predictor<'_, T>,
        buffer: &mut Aligned<T>,
        mut each: impl FnMut(usize, usize, usize, &mut [T]),
    ) {
        let padded = model.transposed.len() / model.rank;
        for first in (0..self.columns).step_by(PATCH) {
            let stride = PATCH.min(padded - first);
            let patch = buffer.resized(self.rows * stride);
            let product = Product::plain(h, model.width, &model.transposed[first..], stride);
            self.kernel.multiply(patch, Product { depth: model.rank, right_stride: padded, ..product });
            each(first, PATCH.min(self.columns - first), stride, patch);
        }
    }

    /// Computes HWᵀ at every stored position. For each run of consecutive values of the tile, it calls
    /// `each(index of the first value, predictions)`. The runs of a dense tile do not come in order.
    pub fn predictions(
        &self,
        h: &[T],
        model: Predictor<'_, T>,
        buffer: &mut Aligned<T>,
        mut each: impl FnMut(usize, &mut [T]),
    ) {
        if self.is_sparse() {
            let predicted = buffer.resized(self.values.len());
            self.sparse_predict(predicted, h, model.w, model.width);
            return each(0, predicted);
        }
        self.patches(h, model, buffer, |first, count, stride, patch| {
            for (row, predicted) in patch.chunks_exact_mut(stride).enumerate() {
                each(row * self.columns + first, &mut predicted[..count]);
            }
        });
    }

    /// Multiplies the tile's ratio V ⊘ HWᵀ by W, or its transpose by H, as `times` says. If `scored` is set, it returns
    /// the sums that the KL objective needs. Otherwise it returns zeros.
    pub fn ratio(
        &self,
        mut times: RatioTimes<'_, T>,
        h: &[T],
        model: Predictor<'_, T>,
        scored: bool,
        buffer: &mut Aligned<T>,
    ) -> Agreement {
        let kernel = self.kernel;
        let width = model.width;
        let mut agreement = Agreement::default();
        if self.is_sparse() {
            let ratios = buffer.resized(self.values.len());
            self.sparse_predict(ratios, h, model.w, width);
            vectorised!(kernel, simd => for (ratios, values) in ratios.chunks_mut(512).zip(self.values.chunks(512)) {
                divide(simd, ratios, values, scored, &mut agreement);
            });
            let idle = &mut Lookahead::idle(h);
            match times {
                RatioTimes::W(out) => self.with_values(ratios).times(out, model.w, width, idle),
                RatioTimes::H(out) => self.with_values(ratios).add_transposed_times(out, h, width, idle),
            }
            return agreement;
        }
        self.patches(h, model, buffer, |first, count, stride, patch| {
            vectorised!(kernel, simd => for (ratios, values) in patch.chunks_exact_mut(stride).zip(self.values.chunks_exact(self.columns)) {
                divide(simd, &mut ratios[..count], &values[first..first + count], scored, &mut agreement);
            });
            match &mut times {
                RatioTimes::W(out) => {
                    let product = Product::plain(patch, stride, &model.w[first * width..], width);
                    kernel.multiply(out, Product { depth: count, add: first > 0, ..product });
                }
                RatioTimes::H(out) => {
                    let product = Product::transposed(patch, stride, h, width);
                    kernel.multiply(&mut out[first * width..], Product { rows: count, ..product });
                }
            }
        });
        agreement
    }
}

/// Overwrites each prediction p with v / p, where v is the matching entry of `values`. If `scored` is set, it also adds
/// v ln(v / p) and v p to the sums in `agreement`.
#[inline(always)]
fn divide<S: Simd, T: Real>(
    simd: S,
    predicted: &mut [T],
    values: &[T],
    scored: bool,
    agreement: &mut Agreement,
) {
    let lanes = T::Vector::<S>::LEN;
    let mut log_ratio = splat(simd, T::ZERO);
    let mut overlap = splat(simd, T::ZERO);
    let mut predicted = predicted.chunks_exact_mut(lanes);
    let values = values.chunks_exact(lanes);
    let last_values = values.remainder();
    for (predicted, values) in predicted.by_ref().zip(values) {
        let p = T::Vector::<S>::from_slice(simd, predicted);
        let v = T::Vector::<S>::from_slice(simd, values);
        let ratio = v / p.max(T::TINY);
        if scored {
            log_ratio = T::logarithm::<S>(ratio.max(T::TINY)).mul_add(v, log_ratio);
            overlap = v.mul_add(p, overlap);
        }
        ratio.store_slice(predicted);
    }
    for (p, &v) in predicted.into_remainder().iter_mut().zip(last_values) {
        let ratio = v / p.at_least(T::TINY);
        if scored && v > T::ZERO {
            agreement.log_ratio += v.wide() * ratio.at_least(T::TINY).wide().ln();
            agreement.overlap += v.wide() * p.wide();
        }
        *p = ratio;
    }
    if scored {
        agreement.log_ratio += log_ratio.reduce_sum().wide();
        agreement.overlap += overlap.reduce_sum().wide();
    }
}
