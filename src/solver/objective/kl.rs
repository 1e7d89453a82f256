//! The generalised Kullback–Leibler divergence, with Lee and Seung's multiplicative step. The loss of an entry v with
//! the prediction p is v ln(v / p) − v + p.
//!
//! The step multiplies an entry of a factor by pull / cost. Its *pull* is the ratio V ⊘ SRᵀ times the other factor. Its
//! *cost* is the other factor's column sum, over the entries that the loss covers.

use super::loss::{EntrySums, LossFunction, ResidentStep, Steps, Taylor, ZeroLoss};
use super::tile::{HeldResident, TileStep, TileWork};
use super::weights::laid_over;
use crate::kernel::{Agreement, Aligned, Kernel, Lookahead, RatioTimes, Real, vectorised};
use crate::solver::factors::resident::{Built, Piece, Resident, keeping_known};
use crate::solver::penalty::terms::Terms;
use crate::solver::problem::{Entries, Problem};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::mu::{kept_normal, multiply, ratio};
use crate::solver::sums::{Block, Scalar};
use crate::store::Stats;

pub struct KullbackLeibler;

pub fn new(_beta: f64) -> KullbackLeibler {
    KullbackLeibler
}

impl LossFunction for KullbackLeibler {
    fn degree(&self) -> f64 {
        1.0
    }

    fn ratio_to_scikit_learn(&self) -> f64 {
        1.0
    }

    fn magnitude(&self, stats: &Stats) -> f64 {
        stats.sum
    }

    fn at_zero(&self) -> ZeroLoss {
        ZeroLoss { linear: 1.0, quadratic: 0.0 }
    }

    fn beyond_zero(&self, v: f64, p: f64) -> Taylor {
        let ratio = v / p;
        Taylor { value: v * (ratio.ln() - 1.0), slope: -ratio, curvature: ratio / p, push: 0.0 }
    }

    fn counting_noise(&self) -> f64 {
        0.5
    }

    fn total(&self, sums: &EntrySums) -> f64 {
        sums.divergence - sums.observed + sums.predicted
    }

    fn per_column_len(&self, entries: Entries, rank: usize) -> usize {
        if entries == Entries::Weighted { rank } else { 0 }
    }

    fn per_column_scale(&self, scale: &[f64], rank: usize) -> Vec<f64> {
        scale[..rank].to_vec()
    }

    fn step_values(&self, _: Entries, is_sparse: bool, width: usize, _: usize) -> usize {
        if is_sparse { 0 } else { width }
    }
}

/// Applies the multiplicative step f ← f × pull / cost to each entry f of `rows`, which may be from either factor.
/// `pull` and `cost` have a value for each entry, and `cost` includes the linear penalty. The first `known` columns do
/// not change.
///
/// With a quadratic penalty q, an entry f moves to the x that minimises −f × pull × ln x + cost × x + q × x².
fn step<T: Real>(kernel: Kernel, known: usize, rows: &mut [T], pull: &[T], cost: &[T], terms: &Terms) {
    keeping_known(known, terms.quadratic.len(), rows, |rows| {
        if !terms.has_quadratic_part() {
            return multiply(kernel, rows, pull, cost);
        }
        for (((f, pull), cost), q) in rows.iter_mut().zip(pull).zip(cost).zip(terms.quadratic.iter().cycle())
        {
            let drawn = f.wide() * pull.wide();
            let cost = cost.wide();
            let root = (cost * cost + 8.0 * q * drawn).sqrt();
            // The two forms are equal. Each avoids the cancellation that the other has for that sign of the cost.
            *f = kept_normal(T::of(if cost < 0.0 {
                ratio(root - cost, 4.0 * q)
            } else {
                ratio(2.0 * drawn, cost + root)
            }));
        }
    });
}

/// The part of the multiplicative step's denominator that is the same for all rows. It is `sums`, the other factor's
/// column sums, or zero if the entries are weighted, since each row then has its own sums.
fn shared_cost(problem: &Problem, sums: &[f64]) -> Vec<f64> {
    if problem.objective.entries == Entries::Weighted { vec![0.0; sums.len()] } else { sums.to_vec() }
}

struct KlStep {
    shared_cost: Vec<f64>,
}

impl<T: Real> Steps<T> for KullbackLeibler {
    fn tile_step(
        &self,
        held: &mut HeldResident<T>,
        request: &Request<T>,
        is_sparse: bool,
    ) -> Box<dyn TileStep<T>> {
        held.prepare_predictions(is_sparse);
        Box::new(KlStep { shared_cost: shared_cost(&held.problem, &request.point.resident[0].sums) })
    }

    fn update_resident(&self, sums: &ResidentStep<'_, T>) -> Built<T> {
        let Problem { kernel, resident, .. } = *sums.problem;
        let shared_cost = shared_cost(sums.problem, sums.sums);
        Resident::build(sums.problem, |Piece { places, rows, buffers, .. }| {
            let pull = buffers.cross.resized(rows.len());
            kernel.convert(pull, &sums.cross[places.clone()]);
            rows.copy_from_slice(&sums.old.values[places.clone()]);
            let cost = buffers.spare[0].resized(rows.len());
            sums.terms.coefficients(cost, rows, &shared_cost);
            let own_costs = sums.per_column.get(places).unwrap_or_default();
            cost.iter_mut().zip(own_costs).for_each(|(cost, &own)| *cost += T::of(own));
            step(kernel, resident.known, rows, pull, cost, sums.terms);
        })
    }
}

fn add_score<T: Real>(work: &mut TileWork<'_, T>, agreement: Agreement) {
    work.add(Scalar::Overlap, agreement.overlap);
    work.add(Scalar::Divergence, agreement.log_ratio);
}

/// Changes `pull` so that the step's multiplier, pull / cost, is raised to the power 2^`doublings`. The argument
/// `doublings` must be 1 or 2. The new multiplier stays between 1 / `LONGEST` and `LONGEST`, and one that was already
/// outside that range is kept.
fn lengthen<T: Real>(kernel: Kernel, pull: &mut [T], cost: &[T], doublings: usize) {
    const LONGEST: f64 = 4.0;
    let smaller = |a: T, b: T| -(-a).at_least(-b);
    vectorised!(kernel, _ => for (pull, &cost) in pull.iter_mut().zip(cost) {
        let plain = ratio(*pull, cost);
        let bounded = smaller(plain, T::of(LONGEST)).at_least(T::of(1.0 / LONGEST));
        let squared = bounded * bounded;
        let raised = if doublings > 1 { squared * squared } else { squared };
        let least = smaller(plain, T::of(1.0 / LONGEST));
        *pull = cost * if plain < T::of(1.0 / LONGEST) { plain } else { smaller(raised, plain.at_least(T::of(LONGEST))).at_least(least) };
    });
}

/// Sets `buffers.cross` to (V ⊘ SRᵀ) R for the tile's rows, the numerator of the multiplicative step on S. With
/// `is_scored`, it also adds the tile's terms to the score.
fn pull<T: Real>(work: &mut TileWork<'_, T>, is_scored: bool) {
    let len = work.len();
    let pull = RatioTimes::W(work.buffers.cross.resized(len));
    let rows = &work.buffers.streamed[..len];
    let agreement = work.tile.ratio(pull, rows, work.held.predictor(), is_scored, &mut work.buffers.patch);
    add_score(work, agreement);
}

impl KlStep {
    /// Takes one multiplicative step on the tile's rows of S, with the numerator in `buffers.cross`. See [`lengthen`]
    /// for `doublings`.
    fn step_rows<T: Real>(&self, work: &mut TileWork<'_, T>, doublings: usize) {
        let HeldResident { problem, terms, .. } = work.held;
        let len = work.len();
        let rows = &mut work.buffers.streamed[..len];
        let [cost, own_costs]: &mut [Aligned<T>; 2] = &mut work.buffers.spare;
        let cost = cost.resized(len);
        terms.coefficients(cost, rows, &self.shared_cost);
        if problem.objective.entries == Entries::Weighted {
            let own_costs = own_costs.resized(len);
            let ones = laid_over(work.tile, &work.buffers.weights);
            ones.times(own_costs, work.held.values(), problem.width, &mut Lookahead::idle(rows));
            cost.iter_mut().zip(own_costs).for_each(|(cost, own)| *cost += *own);
        }
        let pull = &mut work.buffers.cross[..len];
        // With a quadratic penalty, pull and cost are not equal at the minimum, so a longer step would miss it.
        if doublings > 0 && !terms.has_quadratic_part() {
            lengthen(problem.kernel, pull, cost, doublings);
        }
        step(problem.kernel, problem.streamed.known, rows, pull, cost, terms);
    }
}

impl<T: Real> TileStep<T> for KlStep {
    fn cross(&self, work: &mut TileWork<'_, T>) {
        pull(work, work.request.scoring == Scoring::BeforeUpdate);
    }

    /// Takes `rule.sweeps` multiplicative steps. Their lengths in the logarithm cycle through 4, 2 and 1 times that of
    /// a plain step, and the last step is plain. Near the minimum such a cycle shrinks the error in every direction,
    /// and in the slow directions by as much as seven plain steps. Under a quadratic penalty, every step is plain.
    fn update(&self, work: &mut TileWork<'_, T>) {
        let sweeps = if work.request.skips_update { 0 } else { work.request.rule.sweeps };
        for left in (0..sweeps).rev() {
            self.step_rows(work, left % 3);
            if left > 0 {
                pull(work, false);
            }
        }
    }

    fn add_sums(&self, work: &mut TileWork<'_, T>) {
        let layout = work.held.layout;
        let rows = &work.buffers.streamed[..work.len()];
        let pull = RatioTimes::H(&mut work.blocks[layout.block(Block::Cross)]);
        let is_scored = work.request.scoring == Scoring::AfterUpdate;
        let agreement =
            work.tile.ratio(pull, rows, work.held.predictor(), is_scored, &mut work.buffers.patch);
        if layout.per_column > 0 {
            let costs = &mut work.blocks[layout.block(Block::PerColumn)];
            laid_over(work.tile, &work.buffers.weights).add_transposed_times(
                costs,
                rows,
                layout.width,
                work.ahead,
            );
        }
        add_score(work, agreement);
    }
}
