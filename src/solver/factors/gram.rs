//! A factor's Gram matrix, ready for the update rules.

use std::sync::OnceLock;

use crate::kernel::{Aligned, Kernel, Product, Real};

/// The Gram matrix FᵀF of a factor F, in f64 and in the working precision. It is symmetric and width × width, and its
/// rows and columns beyond the rank are zero.
pub struct Gram<T> {
    pub rank: usize,
    pub width: usize,
    pub exact: Vec<f64>,
    pub working: Aligned<T>,
    packed: OnceLock<Aligned<T>>,
    derived: OnceLock<Box<Self>>,
    pub largest_row_sum: f64,
}

impl<T: Real> Gram<T> {
    /// Makes the matrix from its entries on and below the diagonal, and adds `ridge` to the diagonal.
    pub fn new(lower: &[f64], rank: usize, ridge: &[f64]) -> Self {
        let width = lower.len().isqrt();
        let mut exact = symmetric(lower, rank);
        ridge.iter().take(rank).enumerate().for_each(|(k, ridge)| exact[k * width + k] += ridge);
        // Negligible entries are set to zero, because their products would be subnormal numbers, which are slow.
        let least = T::TINY.wide().powi(2);
        let working =
            Aligned::from_fn(exact.len(), |i| T::of(if exact[i].abs() < least { 0.0 } else { exact[i] }));
        let largest_row_sum = exact.chunks(width).map(|row| row.iter().sum()).fold(0.0, f64::max);
        Self {
            rank,
            width,
            exact,
            working,
            packed: OnceLock::new(),
            derived: OnceLock::new(),
            largest_row_sum,
        }
    }

    /// A matrix that a rule derives from this one. It is made on the first call, and then kept.
    pub fn derived(&self, make: impl FnOnce() -> Self) -> &Self {
        self.derived.get_or_init(|| make().into())
    }

    /// Writes `factor` times this matrix to `buffer`, and returns the product.
    pub fn fitted<'a>(&self, kernel: Kernel, factor: &[T], buffer: &'a mut Aligned<T>) -> &'a [T] {
        let fitted = buffer.resized(factor.len());
        let product = Product::plain(factor, self.width, &self.working, self.width)
            .or_packed(self.packed.get_or_init(|| kernel.pack(&self.working, self.width)));
        kernel.multiply(fitted, Product { depth: self.rank, ..product });
        fitted
    }
}

/// The whole of a symmetric matrix, from the entries on and below its diagonal.
pub fn symmetric(lower: &[f64], rank: usize) -> Vec<f64> {
    let width = lower.len().isqrt();
    let mut whole = vec![0.0; lower.len()];
    for i in 0..rank {
        for j in 0..=i {
            whole[i * width + j] = lower[i * width + j];
            whole[j * width + i] = lower[i * width + j];
        }
    }
    whole
}

/// The number of values in a *triangle*: a symmetric matrix's rows, each cut off after the diagonal.
pub fn triangle_len(rank: usize) -> usize {
    rank * (rank + 1) / 2
}

/// For each row f of `factor`, writes the lower triangle of f fᵀ, packed row by row, to one row of `out`. The rows of
/// `out` are `stride` apart.
pub fn outer_products<T: Real>(out: &mut [T], stride: usize, factor: &[T], rank: usize, width: usize) {
    for (out, row) in out.chunks_exact_mut(stride).zip(factor.chunks_exact(width)) {
        for i in 0..rank {
            out[triangle_len(i)..].iter_mut().zip(&row[..=i]).for_each(|(out, &value)| *out = value * row[i]);
        }
    }
}

/// Unpacks `triangle`, a lower triangle packed row by row, into the entries on and below the diagonal of `lower`.
pub fn unfold<T: Real>(lower: &mut [f64], triangle: &[T], rank: usize, width: usize) {
    for (i, row) in lower.chunks_exact_mut(width).take(rank).enumerate() {
        row[..=i].iter_mut().zip(&triangle[triangle_len(i)..]).for_each(|(out, value)| *out = value.wide());
    }
}

pub fn diagonal(square: &[f64]) -> Vec<f64> {
    square.iter().step_by(square.len().isqrt() + 1).copied().collect()
}

/// Σᵢⱼ aᵢⱼ bᵢⱼ for symmetric matrices, from the entries on and below their diagonals.
pub fn inner(a: &[f64], b: &[f64], rank: usize) -> f64 {
    let width = a.len().isqrt();
    let row = |i: usize| {
        let (a, b) = (&a[i * width..], &b[i * width..]);
        2.0 * a[..i].iter().zip(b).map(|(a, b)| a * b).sum::<f64>() + a[i] * b[i]
    };
    (0..rank).map(row).sum()
}

/// Multiplies entry (i, j) by scaleᵢ × scaleⱼ.
pub fn rescale(square: &mut [f64], scale: &[f64]) {
    for (row, left) in square.chunks_exact_mut(scale.len()).zip(scale) {
        row.iter_mut().zip(scale).for_each(|(entry, right)| *entry *= left * right);
    }
}

/// Multiplies each of `values` by the entry of `factors` in the same place.
pub fn times(values: &mut [f64], factors: &[f64]) {
    values.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
}

/// The bytes of one [`Gram`].
pub fn bytes(width: usize, value_bytes: usize) -> usize {
    width * width * (8 + 2 * value_bytes)
}
