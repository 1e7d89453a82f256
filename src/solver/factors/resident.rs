//! The resident factor R, which stays in memory. It is built in parallel, with the same result for any number of
//! threads.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::gram;
use crate::kernel::{Aligned, Kernel, Real};
use crate::solver::penalty::terms::ColumnSums;
use crate::solver::problem::Problem;

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Resident<T: Real> {
    /// The entries, rows × width.
    #[serde(rename = "w")]
    pub values: Aligned<T>,
    /// RᵀR, width × width.
    pub gram: Aligned<f64>,
    /// The sum of each column.
    pub sums: Vec<f64>,
}

/// A resident factor that has just been built.
pub struct Built<T: Real> {
    pub factor: Resident<T>,
    /// The number that each column was divided by: its former norm, or 1 if it was left alone. It is 0 for a column
    /// that was nearly zero and has been set to zero.
    pub norms: Vec<f64>,
    /// The two sums in [`Piece::tallies`], each added over all the pieces.
    pub tallies: [f64; 2],
}

/// Some rows of a factor that one thread fills.
pub struct Piece<'a, T> {
    /// The range of indices that these rows occupy in the whole factor's values.
    pub places: Range<usize>,
    pub rows: &'a mut [T],
    pub buffers: &'a mut PieceBuffers<T>,
    /// Sums that the code which fills the piece may add to. They are then added over all the pieces.
    /// [`Resident::build`] provides two.
    pub tallies: &'a mut [f64],
}

/// Working buffers that a thread reuses from one piece of a resident factor to the next.
#[derive(Default)]
pub struct PieceBuffers<T> {
    pub cross: Aligned<T>,
    pub spare: [Aligned<T>; 2],
    pub wide: Aligned<f64>,
}

/// The number of entries in one thread's piece of a factor. It depends only on the factor's shape, so that sums are
/// rounded alike for any number of threads.
pub fn piece_len(rows: usize, width: usize) -> usize {
    (rows / 64).next_multiple_of(64).clamp(64, 512).max(8192 / width / 64 * 64) * width
}

impl<T: Real> Resident<T> {
    /// Builds a factor by calling `fill` on each piece of it in parallel. The columns are then scaled to unit length,
    /// if the problem asks for that.
    pub fn build(problem: &Problem, fill: impl Fn(Piece<'_, T>) + Sync) -> Built<T> {
        Self::build_over(Aligned::zeros(problem.resident.rows * problem.width), problem, &fill)
    }

    /// Like [`Self::build`], but each piece starts with its part of `values`, whose memory the new factor takes over.
    pub fn build_over(
        mut values: Aligned<T>,
        problem: &Problem,
        fill: &(dyn Fn(Piece<'_, T>) + Sync),
    ) -> Built<T> {
        let &Problem { kernel, resident, rank, width, .. } = problem;
        let piece = piece_len(resident.rows, width);
        let square = width * width;
        let totals = sum_over_pieces(&mut values, piece, square + width + 2, &|whole: Piece<'_, T>| {
            let Piece { places, rows, buffers, tallies } = whole;
            let (gram, rest) = tallies.split_at_mut(square);
            let (sums, tallies) = rest.split_at_mut(width);
            fill(Piece { places, rows, buffers, tallies });
            // The Gram matrix is summed in f64, because the objective is a small difference of large terms, and one of
            // those terms comes from this matrix.
            let wide = buffers.wide.resized(rows.len());
            kernel.convert(wide, rows);
            kernel.add_gram(gram, wide, rank, width);
            kernel.add_column_sums(sums, wide, None);
        });

        let mut gram = gram::symmetric(&totals[..square], rank);
        let norm = |square: f64| if square > T::TINY.wide().powi(2) { square.sqrt() } else { 0.0 };
        let mut norms: Vec<f64> = gram::diagonal(&gram).into_iter().map(norm).collect();
        // Known (fixed) columns are not rescaled, since extrapolation would magnify any rounding error in them.
        let untouched = if resident.has_unit_columns { resident.known } else { rank };
        norms[..untouched].fill(1.0);
        let inverses: Vec<f64> =
            norms.iter().map(|&norm| if norm > 0.0 { 1.0 / norm } else { 0.0 }).collect();
        let working: Vec<T> = inverses.iter().map(|&inverse| T::of(inverse)).collect();
        values.par_chunks_mut(piece.max(4096 * width)).for_each(|rows| kernel.scale_columns(rows, &working));
        gram::rescale(&mut gram, &inverses);
        let gram = Aligned::from_fn(gram.len(), |at| gram[at]);
        let sums = totals[square..].iter().zip(&inverses).map(|(sum, inverse)| sum * inverse).collect();
        let tallies = [totals[square + width], totals[square + width + 1]];
        Built { factor: Self { values, gram, sums }, norms, tallies }
    }

    /// Builds the factor entry by entry, from `entry(row, column)`.
    pub fn from_fn(problem: &Problem, entry: impl Fn(usize, usize) -> f64 + Sync) -> Built<T> {
        Self::build(problem, |Piece { places, rows, .. }| {
            for (number, row) in (places.start / problem.width..).zip(rows.chunks_exact_mut(problem.width)) {
                for (k, value) in row[..problem.rank].iter_mut().enumerate() {
                    *value = T::of(entry(number, k));
                }
            }
        })
    }

    pub fn width(&self) -> usize {
        self.sums.len()
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.width()
    }

    /// The problem with this factor's number of rows. A tensor has several resident factors, of different lengths.
    pub fn problem(&self, whole: &Problem) -> Problem {
        whole.with_resident_rows(self.rows())
    }

    pub fn column_sums(&self, rank: usize) -> Vec<ColumnSums> {
        ColumnSums::of_each(&self.sums[..rank], &gram::diagonal(&self.gram))
    }

    /// A copy in which column k is multiplied by `factors[k]`.
    pub fn rescaled(&self, kernel: Kernel, factors: &[f64]) -> Self {
        let mut copy = self.clone();
        let working: Vec<T> = factors.iter().map(|&factor| T::of(factor)).collect();
        kernel.scale_columns(&mut copy.values, &working);
        gram::rescale(&mut copy.gram, factors);
        gram::times(&mut copy.sums, factors);
        copy
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.sums == other.sums && self.gram[..] == other.gram[..] && self.values[..] == other.values[..]
    }

    /// For each column, whether it has any entry that is not zero.
    pub fn alive(&self) -> Vec<bool> {
        gram::diagonal(&self.gram).into_iter().map(|square| square > 0.0).collect()
    }
}

/// The bytes of one resident factor.
pub fn bytes(rows: usize, width: usize, value_bytes: usize) -> usize {
    rows * width * value_bytes + width * width * 8
}

/// The bytes that each thread holds while a resident factor is built: its [`PieceBuffers`] and its sums.
pub fn building_bytes(rows: usize, width: usize, value_bytes: usize) -> usize {
    piece_len(rows, width) * (3 * value_bytes + 8) + width * width * 8
}

/// Cuts `values` into pieces of `piece` values, and calls `each` on them in parallel. Each piece gets its own `len`
/// sums to add to. Returns the totals of those sums, which are added in the order of the pieces.
pub fn sum_over_pieces<T: Real>(
    values: &mut [T],
    piece: usize,
    len: usize,
    each: &(dyn Fn(Piece<'_, T>) + Sync),
) -> Vec<f64> {
    let at_once = rayon::current_num_threads().max((1 << 17) / len);
    let mut total = vec![0.0; len];
    for (batch, values) in values.chunks_mut(at_once * piece).enumerate() {
        let pieces = values.par_chunks_mut(piece).enumerate();
        let parts: Vec<Aligned<f64>> = pieces
            .map_init(PieceBuffers::default, |buffers, (index, rows)| {
                let start = (batch * at_once + index) * piece;
                let mut tallies = Aligned::zeros(len);
                each(Piece { places: start..start + rows.len(), rows, buffers, tallies: &mut tallies });
                tallies
            })
            .collect();
        for part in &parts {
            total.iter_mut().zip(part.iter()).for_each(|(total, part)| *total += part);
        }
    }
    total
}

/// Calls `update` on some rows of a factor, and then puts their first `known` columns back as they were.
pub fn keeping_known<T: Real>(known: usize, width: usize, rows: &mut [T], update: impl FnOnce(&mut [T])) {
    if known == 0 {
        return update(rows);
    }
    let saved: Vec<T> = rows.chunks_exact(width).flat_map(|row| &row[..known]).copied().collect();
    update(rows);
    for (row, saved) in rows.chunks_exact_mut(width).zip(saved.chunks_exact(known)) {
        row[..known].copy_from_slice(saved);
    }
}
