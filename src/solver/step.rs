//! The half of an iteration that follows the pass: W from VHᵀ and HHᵀ, and the objective.

use std::borrow::Cow;
use std::sync::Arc;

use super::factors::basis::{Basis, Built};
use super::factors::gram::{self, Gram};
use super::factors::point::Point;
use super::factors::weights::Weights;
use super::penalty::Terms;
use super::problem::{Problem, Score};
use super::request::{Block, Line, Request, Scalar, Totals};
use super::rules::{Rule, kl};
use crate::catalogue::Property;
use crate::config::Loss;
use crate::error::Result;
use crate::kernel::{Aligned, Product, Real};

/// The point that a pass leads to, with its score where the pass's sums already give it.
pub fn advance<T: Real>(
    problem: &Problem,
    request: &Request<T>,
    totals: &Totals<'_, T>,
    rule: Rule,
) -> Result<(Point<T>, Option<Score>)> {
    let (h_gram, h_sums) = (totals.block(Block::Gram), totals.line(Line::Sums));
    let terms = problem.penalty.on_w(h_sums, &gram::diagonal(h_gram));
    let old = &request.point.bases;
    let mut point = Point { bases: old.clone(), weights: Weights::stored(request.store, problem.width) };
    let mut overlap = 0.0;
    for mode in 0..old.len() {
        let others = if rule.simultaneous() { old } else { &point.bases };
        let mut cross = match totals.contraction {
            Some(contraction) => Cow::Owned(contraction.cross(mode, others)?),
            None => Cow::Borrowed(totals.block(Block::Cross)),
        };
        let mut gram = h_gram.to_vec();
        if mode > 0 && !rule.simultaneous() {
            // The pass saw H before it took on the norms of the factors just updated.
            problem.kernel.scale_columns(cross.to_mut(), &point.weights.scale);
            gram::rescale(&mut gram, &point.weights.scale);
        }
        (0..old.len())
            .filter(|&other| other != mode)
            .for_each(|other| gram::times(&mut gram, &others[other].gram));
        let part = old[mode].problem(problem);
        let built = match problem.loss {
            Loss::Frobenius => frobenius_w(&part, &old[mode].w, &cross, &gram, rule, &terms),
            Loss::Kl => kl_w(&part, &old[mode].w, &cross, h_sums, &terms),
        };
        (point.bases[mode], overlap) = (Arc::new(built.basis), built.tally);
        point.weights = point.weights.times(&built.norms);
    }
    let score = scored_at_once(problem, rule).then(|| {
        let mut h_gram = h_gram.to_vec();
        gram::rescale(&mut h_gram, &point.weights.scale);
        let h_sums: Vec<f64> =
            h_sums.iter().zip(&point.weights.scale).map(|(sum, norm)| sum * norm).collect();
        score(problem, totals, &point, overlap, &h_gram, &h_sums)
    });
    Ok((point, score))
}

/// Whether [`advance`] gives a score. If not, the next pass does.
pub fn scored_at_once(problem: &Problem, rule: Rule) -> bool {
    problem.loss == Loss::Frobenius && !rule.simultaneous()
}

/// The score of the point that a pass loaded.
pub fn loaded_score<T: Real>(problem: &Problem, point: &Point<T>, totals: &Totals<'_, T>) -> Score {
    let (h_gram, h_sums) = (totals.block(Block::ScoredGram), totals.line(Line::ScoredSums));
    score(problem, totals, point, totals.scalar(Scalar::Overlap), h_gram, h_sums)
}

/// The penalty on the point that a pass loaded.
pub fn penalty<T: Real>(problem: &Problem, point: &Point<T>, totals: &Totals<'_, T>) -> f64 {
    problem.penalty.value(
        &point.bases[0],
        totals.line(Line::ScoredSums),
        &gram::diagonal(totals.block(Block::ScoredGram)),
    )
}

/// ‖V − WH‖² = ‖V‖² − 2⟨V, WH⟩ + ⟨WᵀW, HHᵀ⟩, and the objective.
fn score<T: Real>(
    problem: &Problem,
    totals: &Totals<'_, T>,
    point: &Point<T>,
    overlap: f64,
    h_gram: &[f64],
    h_sums: &[f64],
) -> Score {
    let squares = problem.stats.sum_of_squares + totals.scalar(Scalar::FilledSquares);
    // Unlike `max`, `clamp` lets the NaN of an overflow through.
    let nonnegative = |value: f64| value.clamp(0.0, f64::INFINITY);
    let squared_error =
        nonnegative(squares - 2.0 * overlap + gram::inner(&point.gram(), h_gram, problem.rank));
    let basis = &point.bases[0];
    let loss = match problem.loss {
        Loss::Frobenius => squared_error,
        Loss::Kl => {
            let predicted: f64 = basis.sums.iter().zip(h_sums).map(|(w, h)| w * h).sum();
            let observed = problem.stats.sum + totals.scalar(Scalar::Filled);
            nonnegative(totals.scalar(Scalar::LogRatio) - observed + predicted)
        }
    };
    Score { objective: loss + problem.penalty.value(basis, h_sums, &gram::diagonal(h_gram)), squared_error }
}

/// The tally is ⟨W, VHᵀ⟩.
fn frobenius_w<T: Real>(
    problem: &Problem,
    old: &[T],
    cross: &[f64],
    gram: &[f64],
    rule: Rule,
    terms: &Terms,
) -> Built<T> {
    let kernel = problem.kernel;
    // A step that treats each entry alone may simply be undone for the known columns. The others see a
    // problem without them, whose cross product has lost their part.
    let (fixed, width) = (problem.fixed, problem.width);
    let known_part = (fixed > 0 && !rule.solver.has(Property::Multiplicative)).then(|| {
        let whole = gram::symmetric(gram, problem.rank);
        Aligned::from_fn(fixed * width, |at| T::of(-whole[at]))
    });
    let mut gram = gram.to_vec();
    if known_part.is_some() {
        gram.chunks_exact_mut(width).for_each(|row| row[..fixed].fill(0.0));
    }
    let gram = Gram::new(&gram, problem.rank, &terms.quadratic);
    let half_linear: Vec<T> = terms.linear.iter().map(|linear| T::of(linear / 2.0)).collect();
    Basis::build(problem, |places, rows, buffers| {
        let exact = &cross[places.clone()];
        let cross = buffers.first.resized(rows.len());
        kernel.convert(cross, exact);
        rows.copy_from_slice(&old[places.clone()]);
        if let Some(part) = &known_part {
            kernel.multiply(
                cross,
                Product { depth: fixed, add: true, ..Product::plain(rows, width, part, width) },
            );
        }
        if terms.linear.iter().any(|&linear| linear > 0.0) {
            for ((cross, &w), &half_linear) in cross.iter_mut().zip(&*rows).zip(half_linear.iter().cycle()) {
                *cross -= half_linear * (T::ONE - w);
            }
        }
        rule.apply(kernel, rows, cross, &gram, &mut buffers.second);
        restore_fixed(problem, rows, &old[places]);
        let wide = buffers.wide.resized(rows.len());
        kernel.convert(wide, rows);
        kernel.dot(wide, exact)
    })
}

fn restore_fixed<T: Real>(&Problem { fixed, width, .. }: &Problem, rows: &mut [T], old: &[T]) {
    if fixed > 0 {
        rows.chunks_exact_mut(width)
            .zip(old.chunks_exact(width))
            .for_each(|(row, old)| row[..fixed].copy_from_slice(&old[..fixed]));
    }
}

fn kl_w<T: Real>(problem: &Problem, old: &[T], cross: &[f64], h_sums: &[f64], terms: &Terms) -> Built<T> {
    let kernel = problem.kernel;
    // linear = Σh + penalty × (1 − w), as w × slope + base.
    let slope: Vec<T> = terms.linear.iter().map(|linear| T::of(-linear)).collect();
    let base: Vec<T> = terms.linear.iter().zip(h_sums).map(|(linear, sum)| T::of(linear + sum)).collect();
    let curved = terms.quadratic.iter().any(|&quadratic| quadratic > 0.0);
    Basis::build(problem, |places, rows, buffers| {
        let (top, linear) = (buffers.first.resized(rows.len()), buffers.second.resized(rows.len()));
        kernel.convert(top, &cross[places.clone()]);
        rows.copy_from_slice(&old[places.clone()]);
        linear.copy_from_slice(rows);
        kernel.map_columns(linear, Some(&slope), Some(&base), None);
        let quadratic = curved.then(|| {
            let spread = buffers.third.resized(rows.len());
            spread.chunks_exact_mut(problem.width).for_each(|row| kernel.convert(row, &terms.quadratic));
            &*spread
        });
        kl::update(kernel, rows, top, linear, quadratic);
        restore_fixed(problem, rows, &old[places]);
        0.0
    })
}
