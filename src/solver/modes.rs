//! A tensor as a matrix. One axis gives the samples, and W is the Khatri–Rao product of the other
//! axes' factors, each of which is updated from VHᵀ contracted with the rest.

use std::sync::Arc;

use rayon::prelude::*;

use super::factors::basis::Basis;
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real, vectorised};

/// Gives the cross product of one of W's factors: the tensor contracted with H and the others.
pub trait Contraction<T: Real> {
    fn cross(&self, mode: usize, bases: &[Arc<Basis<T>>]) -> Result<Vec<f64>>;
}

/// The Khatri–Rao product, whose rows run through the last factor's fastest. Of no factors it is
/// one row of ones.
pub fn khatri_rao<T: Real, Out: Real>(kernel: Kernel, bases: &[Arc<Basis<T>>], width: usize) -> Aligned<Out> {
    let mut product = Aligned::from_fn(width, |_| Out::ONE);
    for basis in bases {
        let mut longer = Aligned::zeros(product.len() / width * basis.w.len());
        let blocks = longer.par_chunks_mut(basis.w.len()).zip(product.par_chunks(width));
        blocks.with_min_len(1 + (1 << 14) / basis.w.len()).for_each(|(block, row)| {
            kernel.convert(block, &basis.w);
            kernel.scale_columns(block, row);
        });
        product = longer;
    }
    product
}

/// VHᵀ, with a row for each row of the Khatri–Rao product.
pub struct Slab<'a> {
    pub kernel: Kernel,
    pub values: &'a [f64],
}

impl<T: Real> Contraction<T> for Slab<'_> {
    fn cross(&self, mode: usize, bases: &[Arc<Basis<T>>]) -> Result<Vec<f64>> {
        let (kernel, width, len) = (self.kernel, bases[mode].sums.len(), bases[mode].w.len());
        let [slower, faster] =
            [&bases[..mode], &bases[mode + 1..]].map(|side| khatri_rao::<T, f64>(kernel, side, width));
        let (mut cross, piece) = (vec![0.0; len], 16 * width);
        cross.par_chunks_mut(piece).enumerate().for_each(|(index, cross)| {
            let mut sums = vec![0.0; width];
            for (block, slow) in
                self.values.chunks_exact(len / width * faster.len()).zip(slower.chunks_exact(width))
            {
                let runs = block.chunks_exact(faster.len()).skip(index * piece / width);
                for (out, run) in cross.chunks_exact_mut(width).zip(runs) {
                    let sums = if mode + 1 == bases.len() {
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
