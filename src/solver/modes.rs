//! Treats a tensor as a matrix V. The first axis gives the rows, and R is the Khatri–Rao product of the other axes'
//! factors. Each of those factors is updated from VᵀS, contracted with the other resident factors.

use std::sync::Arc;

use rayon::prelude::*;

use super::factors::resident::Resident;
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real, vectorised};

/// Gives the cross product of one resident factor: the tensor contracted with S and with the other resident factors.
pub trait Contraction<T: Real> {
    fn cross(&self, mode: usize, factors: &[Arc<Resident<T>>]) -> Result<Vec<f64>>;
}

/// The Khatri–Rao product of `factors`. The last factor's index changes fastest from row to row. With no factors, the
/// product is one row of ones.
pub fn khatri_rao<'f, T: Real, Out: Real>(
    kernel: Kernel,
    factors: impl IntoIterator<Item = &'f [T]>,
    width: usize,
) -> Aligned<Out> {
    let mut product = Aligned::from_fn(width, |_| Out::ONE);
    for factor in factors {
        let mut longer = Aligned::zeros(product.len() / width * factor.len());
        let blocks = longer.par_chunks_mut(factor.len()).zip(product.par_chunks(width));
        blocks.with_min_len(1 + (1 << 14) / factor.len()).for_each(|(block, row)| {
            kernel.convert(block, factor);
            kernel.scale_columns(block, row);
        });
        product = longer;
    }
    product
}

/// The entries of each of `factors`.
pub fn values_of<T: Real>(factors: &[Arc<Resident<T>>]) -> impl Iterator<Item = &[T]> {
    factors.iter().map(|factor| &*factor.values)
}

/// A tensor's VᵀS, which has a row for each row of the Khatri–Rao product.
pub struct Slab<'a> {
    pub kernel: Kernel,
    pub values: &'a [f64],
}

impl<T: Real> Contraction<T> for Slab<'_> {
    fn cross(&self, mode: usize, factors: &[Arc<Resident<T>>]) -> Result<Vec<f64>> {
        let kernel = self.kernel;
        let width = factors[mode].width();
        let len = factors[mode].values.len();
        let [slower, faster] = [&factors[..mode], &factors[mode + 1..]]
            .map(|side| khatri_rao::<T, f64>(kernel, values_of(side), width));
        let mut cross = vec![0.0; len];
        let piece = 16 * width;
        cross.par_chunks_mut(piece).enumerate().for_each(|(index, cross)| {
            let mut sums = vec![0.0; width];
            for (block, slow) in
                self.values.chunks_exact(len / width * faster.len()).zip(slower.chunks_exact(width))
            {
                let runs = block.chunks_exact(faster.len()).skip(index * piece / width);
                for (out, run) in cross.chunks_exact_mut(width).zip(runs) {
                    let sums = if mode + 1 == factors.len() {
                        run
                    } else {
                        sums.fill(0.0);
                        kernel.add_column_sums(&mut sums, run, Some(&faster));
                        &sums
                    };
                    vectorised!(kernel, _ => for ((out, sum), slow) in out.iter_mut().zip(sums).zip(slow) {
                        *out += sum * slow;
                    });
                }
            }
        });
        Ok(cross)
    }
}
