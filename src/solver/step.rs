//! The half of an iteration that follows the pass: the update of R from the pass's sums, and the scores.

use std::borrow::Cow;
use std::sync::Arc;

use super::factors::gram;
use super::factors::point::{Balance, Point};
use super::factors::resident::{self, Resident};
use super::factors::streamed::{Slot, Streamed};
use super::objective::loss::{EntrySums, ResidentStep};
use super::penalty::terms::ColumnSums;
use super::problem::{Entries, Problem, Score};
use super::request::Request;
use super::rules::Rule;
use super::sums::{Block, Line, Scalar, SumLayout, Totals};
use crate::error::Result;
use crate::kernel::Real;

/// Updates R from the sums of a pass, and returns the new point. It also returns that point's score, if the sums are
/// enough to compute it.
pub fn advance<T: Real>(
    problem: &Problem,
    request: &Request<T>,
    totals: &Totals<'_, T>,
    rule: Rule,
) -> Result<(Point<T>, Option<Score>)> {
    if !problem.streamed.has_unit_columns {
        return update_resident(problem, &request.point.resident, request.store, totals, rule);
    }
    // The pass's update has changed the lengths of S's columns. The sums are rescaled to those that S would have given
    // with unit columns.
    let layout = totals.layout;
    let balance = Balance::new::<T>(problem, &gram::diagonal(totals.block(Block::Gram)));
    let scale = &balance.streamed;
    let mut blocks = totals.blocks.to_vec();
    let mut lines = totals.lines.to_vec();
    gram::rescale(&mut blocks[layout.block(Block::Gram)], scale);
    gram::times(&mut lines[layout.line(Line::Sums)], scale);
    blocks[layout.block(Block::Cross)].chunks_exact_mut(layout.width).for_each(|row| gram::times(row, scale));
    if layout.per_column > 0 {
        let own_scale = problem.objective.function().per_column_scale(scale, problem.rank);
        let rows = blocks[layout.block(Block::PerColumn)].chunks_exact_mut(layout.per_column);
        rows.for_each(|row| gram::times(row, &own_scale));
    }
    let old = balance.apply(problem, &request.point).resident;
    let rescaled = Totals::new(layout, &blocks, &lines);
    let (point, score) = update_resident(problem, &old, request.store, &rescaled, rule)?;
    Ok((Point { streamed: point.streamed.times(scale), ..point }, score))
}

/// The bytes that [`advance`] holds beside the old and the new R.
pub fn bytes(layout: SumLayout, value_bytes: usize, streamed_has_unit_columns: bool) -> usize {
    let grams = 6 * layout.width * layout.width * 8;
    if !streamed_has_unit_columns {
        return grams;
    }
    grams + 2 * resident::bytes(layout.columns, layout.width, value_bytes) + layout.sum_counts().0 * 8
}

/// Updates each resident factor in turn. The pass has stored S in the slot `store`.
fn update_resident<T: Real>(
    problem: &Problem,
    old: &[Arc<Resident<T>>],
    store: Slot,
    totals: &Totals<'_, T>,
    rule: Rule,
) -> Result<(Point<T>, Option<Score>)> {
    let streamed_gram = totals.block(Block::Gram);
    let streamed_sums = totals.line(Line::Sums);
    let terms = problem.resident.penalty.terms(
        &old[0].column_sums(problem.rank),
        &column_sums(problem, streamed_gram, streamed_sums),
        &old[0].gram,
        problem.width,
    );
    let mut point = Point { resident: old.to_vec(), streamed: Streamed::stored(store, problem.width) };
    let mut tallies = [0.0; 2];
    for mode in 0..old.len() {
        let others = if rule.is_simultaneous() { old } else { &point.resident };
        let mut cross = match totals.contraction {
            Some(contraction) => Cow::Owned(contraction.cross(mode, others)?),
            None => Cow::Borrowed(totals.block(Block::Cross)),
        };
        let mut gram = streamed_gram.to_vec();
        if mode > 0 && !rule.is_simultaneous() {
            // The pass's sums predate the scaling of S by the norms of the factors just updated, so they are scaled
            // here.
            problem.kernel.scale_columns(cross.to_mut(), &point.streamed.scale);
            gram::rescale(&mut gram, &point.streamed.scale);
        }
        for other in (0..old.len()).filter(|&other| other != mode) {
            gram::times(&mut gram, &others[other].gram);
        }
        let built = problem.objective.steps().update_resident(&ResidentStep {
            problem: &old[mode].problem(problem),
            rule,
            old: &old[mode],
            terms: &terms,
            cross: &cross,
            gram: &gram,
            sums: streamed_sums,
            per_column: totals.block(Block::PerColumn),
        });
        tallies = built.tallies;
        point.resident[mode] = Arc::new(built.factor);
        point.streamed = point.streamed.times(&built.norms);
    }
    if !problem.objective.scores_resident_update(rule) {
        return Ok((point, None));
    }
    let mut gram = streamed_gram.to_vec();
    let mut sums = streamed_sums.to_vec();
    gram::rescale(&mut gram, &point.streamed.scale);
    gram::times(&mut sums, &point.streamed.scale);
    let [overlap, weighted_squares] = tallies;
    let plain_error = totals.scalar(Scalar::UpdatedPlainError);
    let scored = Scored { gram: &gram, sums: &sums, overlap, weighted_squares, plain_error };
    let score = score(problem, totals, &point, scored);
    Ok((point, Some(score)))
}

/// The score that a pass measured, before or after its update of S as the request's `scoring` said. `point` must have
/// the request's R.
pub fn score_of_pass<T: Real>(problem: &Problem, point: &Point<T>, totals: &Totals<'_, T>) -> Score {
    let scored = Scored {
        gram: totals.block(Block::ScoredGram),
        sums: totals.line(Line::ScoredSums),
        overlap: totals.scalar(Scalar::Overlap),
        weighted_squares: totals.scalar(Scalar::WeightedPredictedSquares),
        plain_error: totals.scalar(Scalar::ScoredPlainError),
    };
    score(problem, totals, point, scored)
}

/// The score of the request's R with the S that the pass stored. It is valid only for least squares on a matrix with no
/// missing entries.
pub fn score_after_update<T: Real>(problem: &Problem, point: &Point<T>, totals: &Totals<'_, T>) -> Score {
    let products = point.resident[0].values.iter().zip(totals.block(Block::Cross));
    let overlap = products.map(|(value, cross)| value.wide() * cross).sum();
    let scored = Scored {
        gram: totals.block(Block::Gram),
        sums: totals.line(Line::Sums),
        overlap,
        weighted_squares: 0.0,
        plain_error: 0.0,
    };
    score(problem, totals, point, scored)
}

/// The sums from which a score is computed: SᵀS, the column sums of S, and three sums over the entries of V.
struct Scored<'a> {
    gram: &'a [f64],
    sums: &'a [f64],
    /// The sum of each entry of V times its prediction, and times its weight if it has one.
    overlap: f64,
    /// The weighted sum of the squared predictions, if the entries are weighted.
    weighted_squares: f64,
    /// The unweighted squared error, if the entries have uncertainties. After an update of R it is from just before
    /// that update, since the pass's sums cannot give a later one.
    plain_error: f64,
}

fn column_sums(problem: &Problem, gram: &[f64], sums: &[f64]) -> Vec<ColumnSums> {
    ColumnSums::of_each(&sums[..problem.rank], &gram::diagonal(gram))
}

/// Scores `point` from sums. For entries v and predictions p, the squared error is Σ v² − 2 Σ v p + Σ p². The last sum
/// is ⟨RᵀR, SᵀS⟩, unless the entries are weighted.
fn score<T: Real>(problem: &Problem, totals: &Totals<'_, T>, point: &Point<T>, scored: Scored<'_>) -> Score {
    let resident = &point.resident[0];
    let (predicted, predicted_squares) = match problem.objective.entries {
        Entries::Weighted => (totals.scalar(Scalar::Listed), scored.weighted_squares),
        Entries::All | Entries::Unmasked => (
            resident.sums.iter().zip(scored.sums).map(|(r, s)| r * s).sum(),
            gram::inner(&point.gram(), scored.gram, problem.rank),
        ),
    };
    // Unlike `max`, `clamp` lets the NaN of an overflow through.
    let nonnegative = |value: f64| value.clamp(0.0, f64::INFINITY);
    let has_uncertainties = problem.objective.weighing.is_some();
    let observed_squares = if has_uncertainties {
        totals.scalar(Scalar::WeightedSquares)
    } else {
        problem.stats.sum_of_squares + totals.scalar(Scalar::FilledSquares)
    };
    let squared_error = nonnegative(observed_squares - 2.0 * scored.overlap + predicted_squares);
    let loss = problem.objective.function().total(&EntrySums {
        observed: problem.stats.sum + totals.scalar(Scalar::Filled),
        predicted,
        squared_error,
        divergence: totals.scalar(Scalar::Divergence),
    });
    let streamed = column_sums(problem, scored.gram, scored.sums);
    let gram_of_w = if problem.streamed.penalty.is_on_w { scored.gram } else { &resident.gram };
    let penalty = problem.streamed.penalty.value(&streamed, &resident.column_sums(problem.rank), gram_of_w);
    let squared_error = if has_uncertainties { scored.plain_error } else { squared_error };
    Score { objective: nonnegative(loss) + penalty, squared_error }
}
