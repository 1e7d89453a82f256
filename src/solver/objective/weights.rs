//! The weights of a tile's entries. If the loss covers only the entries that a sparse V lists, each has the weight 1.
//! If the entries have uncertainties, each has its own weight, and a masked entry has 0.

use super::tile::TileWork;
use crate::kernel::{Aligned, Real, Tile, vectorised};
use crate::solver::problem::{Entries, Weighing};
use crate::solver::sums::{Block, Line, Scalar};

impl Weighing {
    pub fn is_robust(self) -> bool {
        self.limit.is_finite()
    }

    /// Huber's loss for an entry whose weighted squared error is `square`. Also returns the factor by which to multiply
    /// the entry's weight. That factor is below 1 only if the weighted residual exceeds `limit`.
    pub fn loss(self, square: f64) -> (f64, f64) {
        let residual = square.sqrt();
        if residual <= self.limit {
            (square, 1.0)
        } else {
            (self.limit * (2.0 * residual - self.limit), self.limit / residual)
        }
    }
}

/// The tile with the values in `buffer`, which has one for each stored entry.
pub fn laid_over<'b, T: Real>(tile: Tile<'b, T>, buffer: &'b Aligned<T>) -> Tile<'b, T> {
    tile.with_values(&buffer[..tile.values().len()])
}

/// The tile with each value multiplied by its weight. `weighted` is `buffers.weighted`, once [`weigh`] has filled it. A
/// tile without uncertainties is returned as it is.
pub fn weighted<'b, T: Real>(tile: Tile<'b, T>, weighted: &'b Aligned<T>) -> Tile<'b, T> {
    if tile.weights().is_some() { laid_over(tile, weighted) } else { tile }
}

/// If the entries are weighted, puts their weights in `buffers.weights`. If they have uncertainties, also puts each
/// value times its weight in `buffers.weighted`, and adds the tile's weighted squares to `Scalar::WeightedSquares`.
///
/// Under `robust`, an entry whose weighted residual exceeds the limit has its weight cut. Its weighted squared error
/// plus a constant is then an upper bound on its loss that is exact at the current factors, and that constant is added
/// to the scalar too.
pub fn weigh<T: Real>(work: &mut TileWork<'_, T>) {
    let problem = &work.held.problem;
    let kernel = problem.kernel;
    if problem.objective.entries != Entries::Weighted {
        return;
    }
    let values = work.tile.values();
    let len = work.len();
    let weights = work.buffers.weights.resized(values.len());
    let (Some(given), Some(weighing)) = (work.tile.weights(), problem.objective.weighing) else {
        return weights.fill(T::ONE);
    };
    weights.copy_from_slice(given);
    let mut squares = 0.0;
    if weighing.is_robust() {
        let limit = T::of(weighing.limit);
        work.tile.predictions(&work.buffers.streamed[..len], work.held.predictor(), &mut work.buffers.patch, |at, predicted| {
            vectorised!(kernel, _ => for ((p, &v), weight) in predicted.iter_mut().zip(&values[at..]).zip(&mut weights[at..]) {
                let residual = (*weight * (v - *p) * (v - *p)).root().at_least(limit);
                *weight *= limit / residual;
                *p = (limit * (residual - limit)).root();
            });
            squares += kernel.dot(predicted, predicted);
        });
    }
    let weighted = work.buffers.weighted.resized(values.len());
    let known = if problem.stats.masked > 0 {
        work.tile.with_masked_as(T::ZERO, &mut work.buffers.values)
    } else {
        work.tile
    };
    vectorised!(kernel, _ => for ((out, &v), &weight) in weighted.iter_mut().zip(known.values()).zip(&*weights) {
        *out = v * weight;
    });
    squares += kernel.dot(weighted, known.values());
    work.add(Scalar::WeightedSquares, squares);
}

impl<T: Real> TileWork<'_, T> {
    /// Adds the tile's part of the sums that a score needs, apart from those that the loss's own step gives.
    pub fn score_predictions(&mut self) {
        self.add_moments(Block::ScoredGram, Line::ScoredSums);
        let problem = &self.held.problem;
        if problem.objective.entries != Entries::Weighted {
            return;
        }
        let rows = &self.buffers.streamed[..self.len()];
        let weights = &self.buffers.weights;
        self.tile.predictions(rows, self.held.predictor(), &mut self.buffers.patch, |at, predicted| {
            self.lines[Scalar::Listed as usize] += predicted.iter().map(|value| value.wide()).sum::<f64>();
            if problem.objective.weighing.is_some() {
                vectorised!(problem.kernel, _ => for (p, weight) in predicted.iter_mut().zip(&weights[at..]) {
                    *p *= weight.root();
                });
            }
            self.lines[Scalar::WeightedPredictedSquares as usize] += problem.kernel.dot(predicted, predicted);
        });
        self.add_plain_error(Scalar::ScoredPlainError);
    }

    /// If the entries have uncertainties, adds the tile's unweighted squared error to `scalar`.
    pub fn add_plain_error(&mut self, scalar: Scalar) {
        let problem = &self.held.problem;
        if problem.objective.weighing.is_none() {
            return;
        }
        let rows = &self.buffers.streamed[..self.len()];
        let values = self.tile.values();
        self.tile.predictions(rows, self.held.predictor(), &mut self.buffers.patch, |at, predicted| {
            vectorised!(problem.kernel, _ => for (p, &v) in predicted.iter_mut().zip(&values[at..]) {
                *p = if v.is_masked() { T::ZERO } else { v - *p };
            });
            self.lines[scalar as usize] += problem.kernel.dot(predicted, predicted);
        });
    }
}
