//! Coordinate descent on rows of a factor that each have a Gram matrix of their own. Each SIMD lane works on its own
//! row, since one row's steps depend on one another.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::aligned::Aligned;
use super::instructions::{Kernel, vectorised};
use super::real::{Real, splat};

/// A separate Gram matrix for each of some rows of a factor.
#[derive(Clone, Copy)]
pub struct OwnGrams<'a, T> {
    /// Each row's matrix, as its lower triangle packed row by row. The triangles are `stride` apart.
    pub triangles: &'a [T],
    pub stride: usize,
    pub rank: usize,
    /// The distance between two rows of the factor.
    pub width: usize,
    /// What is added to the diagonal of every matrix.
    pub ridge: &'a [f64],
}

impl Kernel {
    /// Like [`Kernel::sweep`], but each row of `factor` has its own Gram matrix, and its first `known` columns never
    /// change. If a row's Gram matrix is zero, its other columns are set to zero.
    pub fn sweep_each<T: Real>(
        self,
        factor: &mut [T],
        cross: &[T],
        grams: OwnGrams<'_, T>,
        known: usize,
        count: usize,
        buffer: &mut Aligned<T>,
    ) {
        let OwnGrams { triangles, stride, rank, width, ridge } = grams;
        let lanes = self.lanes::<T>();
        let triangle_len = rank * (rank + 1) / 2;
        let (gram, rest) =
            buffer.resized((triangle_len + 3 * rank) * lanes).split_at_mut(triangle_len * lanes);
        let (values, rest) = rest.split_at_mut(rank * lanes);
        let (targets, inverses) = rest.split_at_mut(rank * lanes);
        let groups = factor.chunks_mut(lanes * width).zip(cross.chunks(lanes * width));
        for ((rows, cross), triangles) in groups.zip(triangles.chunks(lanes * stride)) {
            let each = rows.chunks_exact_mut(width).zip(triangles.chunks_exact(stride));
            each.filter(|(_, triangle)| triangle[..triangle_len].iter().all(|&entry| entry == T::ZERO))
                .for_each(|(row, _)| row[known..].fill(T::ZERO));
            interleave(gram, triangles, stride, lanes);
            interleave(values, rows, width, lanes);
            interleave(targets, cross, width, lanes);
            vectorised!(self, simd => {
                for (k, inverses) in inverses.chunks_exact_mut(lanes).enumerate() {
                    for (inverse, diagonal) in inverses.iter_mut().zip(&mut gram[(k * (k + 3) / 2) * lanes..]) {
                        *diagonal += T::of(ridge[k]);
                        *inverse = if *diagonal > T::TINY * T::TINY { T::ONE / *diagonal } else { T::ZERO };
                    }
                }
                for _ in 0..count {
                    sweep(simd, values, [targets, inverses, gram], known..rank);
                }
            });
            for (lane, row) in rows.chunks_exact_mut(width).enumerate() {
                row.iter_mut().zip(values.chunks_exact(lanes)).for_each(|(out, own)| *out = own[lane]);
            }
        }
    }
}

/// Fills `out` so that vector i holds value i of each of `rows`, which are `stride` apart. Spare lanes get zeros.
fn interleave<T: Real>(out: &mut [T], rows: &[T], stride: usize, lanes: usize) {
    if rows.len() < lanes * stride {
        out.fill(T::ZERO);
    }
    for (lane, row) in rows.chunks_exact(stride).enumerate() {
        out.chunks_exact_mut(lanes).zip(row).for_each(|(out, &value)| out[lane] = value);
    }
}

#[inline(always)]
fn sweep<S: Simd, T: Real>(
    simd: S,
    values: &mut [T],
    [targets, inverses, gram]: [&[T]; 3],
    columns: std::ops::Range<usize>,
) {
    let lanes = T::Vector::<S>::LEN;
    let rank = columns.end;
    let zero = splat(simd, T::ZERO);
    for k in columns {
        let mut sum = zero;
        // The column that was updated most recently is added last, so that the other products need not wait for it.
        for j in k..rank {
            sum = vector(simd, gram, j * (j + 1) / 2 + k).mul_add(vector(simd, values, j), sum);
        }
        for j in 0..k {
            sum = vector(simd, gram, k * (k + 1) / 2 + j).mul_add(vector(simd, values, j), sum);
        }
        let moved =
            (vector(simd, targets, k) - sum).mul_add(vector(simd, inverses, k), vector(simd, values, k));
        moved.max(zero).store_slice(&mut values[k * lanes..][..lanes]);
    }
}

#[inline(always)]
fn vector<S: Simd, T: Real>(simd: S, values: &[T], index: usize) -> T::Vector<S> {
    let lanes = T::Vector::<S>::LEN;
    T::Vector::<S>::from_slice(simd, &values[index * lanes..][..lanes])
}
