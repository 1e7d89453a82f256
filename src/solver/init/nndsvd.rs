//! The in-memory steps of a randomised SVD, and the NNDSVD start (Boutsidis and Gallopoulos) that is made from it.

use nalgebra::DMatrix;
use rayon::prelude::*;

use crate::kernel::{Aligned, Product, Real};
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::{Piece, Resident, piece_len, sum_over_pieces};
use crate::solver::factors::streamed::{Origin, Slot, Streamed};
use crate::solver::problem::Problem;

/// The number of columns in the randomised SVD's sketch. It exceeds the rank by up to 10, as the shape of V allows, so
/// that the last singular vectors are accurate too.
pub fn sketch_rank(rank: usize, rows: usize, columns: usize) -> usize {
    (rank + 10).min(rows).min(columns).max(rank)
}

/// Decomposes the symmetric matrix whose lower triangle is in `lower`. Returns the eigenvalues, largest first, and the
/// eigenvectors as the columns of a width × width matrix.
fn eigen(lower: &[f64], rank: usize) -> (Vec<f64>, Aligned<f64>) {
    let width = lower.len().isqrt();
    let eigen = DMatrix::from_fn(rank, rank, |i, j| lower[i.max(j) * width + i.min(j)]).symmetric_eigen();
    let mut order: Vec<usize> = (0..rank).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    let vectors = Aligned::from_fn(width * width, |at| {
        let i = at / width;
        let k = at % width;
        if i < rank && k < rank { eigen.eigenvectors[(i, order[k])] } else { 0.0 }
    });
    (order.iter().map(|&k| eigen.eigenvalues[k]).collect(), vectors)
}

/// The left singular vectors of `sketch`, which has the layout of R, in order of decreasing singular value. A vector
/// whose singular value is only rounding error is returned as zeros.
pub fn singular_vectors<T: Real>(problem: &Problem, sketch: &mut [f64]) -> Aligned<T> {
    let &Problem { kernel, resident, rank, width, .. } = problem;
    let piece = piece_len(resident.rows, width);
    let lower = sum_over_pieces(sketch, piece, width * width, &|Piece { rows, tallies, .. }| {
        kernel.add_gram(tallies, rows, rank, width)
    });
    let (values, mut rotation) = eigen(&lower, rank);
    let least = values[0] * T::ROUNDING.powi(2).max(1e-15);
    let mut scale = vec![0.0; width];
    scale
        .iter_mut()
        .zip(&values)
        .filter(|(_, value)| **value > least)
        .for_each(|(scale, value)| *scale = value.sqrt().recip());
    kernel.scale_columns(&mut rotation, &scale);

    let mut vectors = Aligned::zeros(sketch.len());
    vectors.par_chunks_mut(piece).zip(sketch.par_chunks(piece)).for_each_init(
        Aligned::default,
        |buffer, (out, rows)| {
            let rotated = buffer.resized(rows.len());
            kernel.multiply(rotated, Product::plain(rows, width, &rotation, width));
            kernel.convert(out, rotated);
        },
    );
    vectors
}

/// Makes the NNDSVD start. From each pair of singular vectors it keeps either both positive parts or both negative
/// parts, whichever have the larger product of norms.
///
/// `left` holds the singular vectors that have the layout of R. `slot` holds V times `left`, and `right_squares` has
/// the squared norms of the positive and of the negative part of each column of that product. With `positive`, each
/// entry of the start is raised to at least a small fraction of its column's root mean square, because multiplicative
/// steps cannot move a zero.
pub fn start<T: Real>(
    problem: &Problem,
    left: &[T],
    slot: Slot,
    right_squares: [&[f64]; 2],
    positive: bool,
) -> Point<T> {
    let width = problem.width;
    let mut left_squares = [vec![0.0; width], vec![0.0; width]];
    for row in left.chunks_exact(width) {
        for (k, value) in row.iter().map(|value| value.wide()).enumerate() {
            left_squares[0][k] += value.max(0.0).powi(2);
            left_squares[1][k] += value.min(0.0).powi(2);
        }
    }
    let half = |k: usize| {
        usize::from(left_squares[1][k] * right_squares[1][k] > left_squares[0][k] * right_squares[0][k])
    };
    let signs: Vec<f64> = (0..width).map(|k| [1.0, -1.0][half(k)]).collect();
    let floors = |squares: [&[f64]; 2], rows: usize| -> Vec<f64> {
        // The first pair of singular vectors has no mixed signs, so none of it was cut off. Its floor is much lower.
        let share = |k: usize| f64::from(positive) * if k == 0 { 1e-6 } else { 0.1 };
        (0..width).map(|k| share(k) * (squares[half(k)][k] / rows as f64).sqrt()).collect()
    };
    let left_floor = floors([&left_squares[0], &left_squares[1]], problem.resident.rows);
    let built =
        Resident::from_fn(problem, |row, k| (signs[k] * left[row * width + k].wide()).max(left_floor[k]));
    let streamed = Streamed {
        source: Origin::Stored(slot),
        scale: signs,
        floor: Some(floors(right_squares, problem.streamed.rows)),
    };
    Point::new([built], streamed)
}
