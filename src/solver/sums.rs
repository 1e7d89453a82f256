//! The sums that a pass gathers for a solver. A sum that the solver does not need is left at zero.

use std::ops::Range;
use std::sync::Arc;

use super::modes::Contraction;
use crate::kernel::{Aligned, Real};

/// The number of candidates that one search for a missing component tries. It is a whole number of SIMD vectors.
pub const CANDIDATES: usize = 16;

/// The matrices that a pass sums in the working precision.
#[derive(Clone, Copy)]
pub enum Block {
    /// SᵀS on and below the diagonal, for the S that R is updated from.
    Gram,
    /// SᵀS on and below the diagonal, for the S that was scored.
    ScoredGram,
    /// The cross product for the update of R. Under least squares it is VᵀS, and under KL it is (V ⊘ SRᵀ)ᵀS.
    Cross,
    /// Further sums for each column of V, for a loss under which the columns do not share one denominator. With
    /// weighted entries they are the column's own Gram matrix under least squares, and its own sums of S under KL.
    /// Under the other β-divergences they are the denominator of the multiplicative step.
    PerColumn,
}

/// The short rows of sums that a pass keeps in f64. Most have one value for each component.
#[derive(Clone, Copy)]
pub enum Line {
    /// The [`Scalar`]s.
    Scalars,
    /// The column sums of the S that R is updated from.
    Sums,
    /// The column sums of the S that was scored.
    ScoredSums,
    /// For SQUAREM, the sum of squares of each column of r, which is the loaded S minus the earlier S.
    SquaresOfR,
    /// For SQUAREM, the sum of squares of each column of v = s₂ − 2s₁ + s₀. Here s₀, s₁ and s₂ are the earlier, the
    /// loaded and the updated S.
    SquaresOfV,
    /// For SQUAREM, the dot product of each column of the updated S with the same column of v, the second difference of
    /// the iterates of S.
    VTimesUpdated,
    /// The sum of squares of each column of the updated S, for SQUAREM.
    SquaresOfUpdated,
    /// For each candidate for a new component, the amount by which it would lower the squared error.
    Gains,
}

/// Sums over the entries v of V and their predictions p. A sum that involves p is taken at the point that was scored,
/// unless its comment says otherwise.
#[derive(Clone, Copy)]
pub enum Scalar {
    /// Σ v p: each entry of V times its prediction, and times the entry's weight if the entries are weighted.
    Overlap,
    /// The part of a divergence that no other sum gives. Under KL it is Σ v ln(v / p), for entries v and predictions p.
    Divergence,
    /// The sum of the values that were filled in for masked entries. It is left at zero under least squares.
    Filled,
    /// The sum of the squares of the values that were filled in for masked entries.
    FilledSquares,
    /// The sum of the stored entries' predictions, if the entries are weighted. The sum itself is not weighted.
    Listed,
    /// The weighted sum of the stored entries' squared predictions, if the entries are weighted.
    WeightedPredictedSquares,
    /// The weighted sum of the squares of V's entries, if they have uncertainties. Under `robust` it includes a further
    /// constant: see [`weigh`](super::objective::weights::weigh).
    WeightedSquares,
    /// The unweighted squared error at the point that was scored, if the entries have uncertainties.
    ScoredPlainError,
    /// The unweighted squared error once the pass has updated S, if the entries have uncertainties.
    UpdatedPlainError,
}

/// Where each sum lies in a pass's two arrays of sums. One array holds the [`Block`]s, and the other the [`Line`]s.
#[derive(Clone, Copy)]
pub struct SumLayout {
    /// The number of columns of the stored matrix, which is the number of rows of R. They are samples if V is stored
    /// transposed.
    pub columns: usize,
    pub width: usize,
    /// The length of a row of [`Block::PerColumn`], which may be 0.
    pub per_column: usize,
}

impl SumLayout {
    pub fn block(self, block: Block) -> Range<usize> {
        let square = self.width * self.width;
        let cross_end = 2 * square + self.columns * self.width;
        match block {
            Block::Gram => 0..square,
            Block::ScoredGram => square..2 * square,
            Block::Cross => 2 * square..cross_end,
            Block::PerColumn => cross_end..cross_end + self.columns * self.per_column,
        }
    }

    pub fn line(self, line: Line) -> Range<usize> {
        let start = line as usize * self.width.max(CANDIDATES);
        start..start + if let Line::Gains | Line::Scalars = line { CANDIDATES } else { self.width }
    }

    /// The total length of the blocks, and the total length of the lines.
    pub fn sum_counts(self) -> (usize, usize) {
        (self.block(Block::PerColumn).end, self.line(Line::Gains).end)
    }
}

/// A pass's sums over all the rows of V.
pub struct Totals<'a, T: Real> {
    pub layout: SumLayout,
    pub blocks: &'a [f64],
    pub lines: &'a [f64],
    /// The candidates for a new component, if the request had a `Probe::Draw`. The matrix has a row for each column of
    /// V, and `CANDIDATES` columns. Each column has unit length or is zero.
    pub candidates: Option<Arc<Aligned<T>>>,
    /// For a tensor, this gives each resident factor's cross product, and [`Block::Cross`] is not used.
    pub contraction: Option<&'a dyn Contraction<T>>,
}

impl<'a, T: Real> Totals<'a, T> {
    pub fn new(layout: SumLayout, blocks: &'a [f64], lines: &'a [f64]) -> Self {
        Self { layout, blocks, lines, candidates: None, contraction: None }
    }

    pub fn block(&self, block: Block) -> &[f64] {
        &self.blocks[self.layout.block(block)]
    }

    pub fn line(&self, line: Line) -> &[f64] {
        &self.lines[self.layout.line(line)]
    }

    pub fn scalar(&self, scalar: Scalar) -> f64 {
        self.line(Line::Scalars)[scalar as usize]
    }
}
