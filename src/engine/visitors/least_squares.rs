//! The exact weights of samples on a fixed W.

use super::fixed_w::FixedW;
use crate::config::Solver;
use crate::kernel::{Aligned, Kernel, Real, Tile};
use crate::solver::factors::gram;
use crate::solver::{Gram, Problem, Rule};

/// The exact nonnegative least-squares weights of a tile's samples, from their cross product.
///
/// A sample that lists its entries, or has masked values among the features that `counts`, has a Gram matrix of its own.
pub fn least_squares<T: Real>(
    fixed: &FixedW<T>,
    gram: &Gram<T>,
    tile: Tile<'_, T>,
    counts: impl Fn(usize) -> bool,
    cross: &[T],
    h: &mut [T],
    buffer: &mut Aligned<T>,
) {
    let Problem { kernel, rank, width, .. } = fixed.problem;
    h.fill(T::ZERO);
    if !fixed.problem.masked() && !fixed.problem.lists() {
        return Rule::of(Solver::Anls, &fixed.problem).apply(kernel, h, cross, gram, buffer);
    }
    for (row, (h, cross)) in h.chunks_exact_mut(width).zip(cross.chunks_exact(width)).enumerate() {
        let masked = tile.sample(row).filter(|&(_, feature, value)| value.is_masked() && counts(feature));
        let own = if fixed.problem.lists() {
            let rows = tile
                .sample(row)
                .filter(|entry| counts(entry.1))
                .map(|(_, feature, _)| &fixed.w()[feature * width..][..width]);
            Gram::new(&gram::of_rows(kernel, rows, rank, width), rank, &fixed.terms.quadratic)
        } else {
            without(kernel, &gram.exact, fixed.w(), rank, masked.map(|(_, feature, _)| feature))
        };
        Rule::of(Solver::Anls, &fixed.problem).apply(kernel, h, cross, &own, buffer);
    }
}

/// A Gram matrix less the part that some rows of `w` have in it.
pub fn without<T: Real>(
    kernel: Kernel,
    gram: &[f64],
    w: &[T],
    rank: usize,
    features: impl Iterator<Item = usize>,
) -> Gram<T> {
    let width = gram.len().isqrt();
    let part = gram::of_rows(kernel, features.map(|feature| &w[feature * width..][..width]), rank, width);
    // What is left of a component that lay wholly in those rows is only rounding.
    let left = |(whole, part): (&f64, &f64)| {
        if whole - part > 16.0 * T::ROUNDING * whole { whole - part } else { 0.0 }
    };
    Gram::new(&gram.iter().zip(&part).map(left).collect::<Vec<_>>(), rank, &[])
}
