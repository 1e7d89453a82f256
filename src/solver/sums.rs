//! The sums that a pass gathers for a solver. Each has one meaning, and is left at zero where it does not apply.

use std::ops::Range;
use std::sync::Arc;

use super::modes::Contraction;
use crate::kernel::{Aligned, Real};

/// The number of directions that one search for a missing component tries. It fills whole vectors.
pub const CANDIDATES: usize = 16;

/// The matrices that a pass sums in the working precision.
#[derive(Clone, Copy)]
pub enum Block {
    /// SᵀS on and below the diagonal, for the S that R is updated from.
    Gram,
    /// SᵀS for the S that was scored.
    ScoredGram,
    /// What draws each entry of R upwards. Under least squares it is VᵀS.
    Cross,
    /// What holds each row of R back, where the loss needs that for each column of V separately.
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
    /// SQUAREM's Σ r², where r = s₁ − s₀ and s₀, s₁, s₂ are the earlier, the loaded and the updated S.
    SquaresOfR,
    /// SQUAREM's Σ v², where v = s₂ − 2s₁ + s₀.
    SquaresOfV,
    /// Σ v s₂, with SQUAREM's v.
    VTimesUpdated,
    /// Σ s₂².
    SquaresOfUpdated,
    /// What each candidate would take off the squared error.
    Gains,
}

/// Sums over the entries v of V and their predictions p, at the point that was scored.
#[derive(Clone, Copy)]
pub enum Scalar {
    /// Σ v p.
    Overlap,
    /// The part of a divergence that no other sum gives, such as Σ v ln(v / p).
    Divergence,
    /// The sum of the values that were filled in for masked entries.
    Filled,
    /// The sum of the squares of the values that were filled in.
    FilledSquares,
    /// Σ p over the listed entries.
    Listed,
    /// Σ p² over the listed entries.
    ListedSquares,
}

/// Where each sum lies in the two arrays of a pass.
#[derive(Clone, Copy)]
pub struct SumLayout {
    /// The number of columns of V.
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
    /// The answer to a draw: `CANDIDATES` columns of unit length, or of zeros, with a row for each column of V.
    pub candidates: Option<Arc<Aligned<T>>>,
    /// For a tensor, this takes the place of [`Block::Cross`].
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
