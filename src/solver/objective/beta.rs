//! The β-divergences, as scikit-learn defines them, with the multiplicative step of Févotte and Idier.
//!
//! The loss of an entry v with the prediction p is (v^β + (β − 1) p^β − β v p^(β−1)) / (β (β − 1)). Its limit at β = 0
//! is the Itakura–Saito divergence, v / p − ln(v / p) − 1. β is never 1 or 2 here, since those losses have files of
//! their own.
//!
//! A step multiplies an entry of a factor by a power of pull / cost. Its *pull* is v p^(β−2) times the other factor,
//! and its *cost* is p^(β−1) times the other factor.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::loss::{EntrySums, LossFunction, ResidentStep, Steps, Taylor, ZeroLoss};
use super::tile::{HeldResident, TileStep, TileWork};
use super::weights::laid_over;
use crate::config::Solver;
use crate::kernel::{Kernel, Lookahead, Real, vectorised};
use crate::solver::factors::resident::{Built, Piece, Resident, keeping_known};
use crate::solver::penalty::terms::Terms;
use crate::solver::problem::{Entries, Problem};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::Rule;
use crate::solver::rules::mu::{kept_normal, ratio};
use crate::solver::sums::{Block, Scalar};
use crate::store::Stats;

/// The most lanes that a SIMD vector has.
const MOST_LANES: usize = 16;
/// Newton's method takes the curvature of an entry's loss to be at least this fraction of what it would be if the entry
/// equalled its prediction. The true curvature can be negative.
const LEAST_CURVATURE: f64 = 0.25;

#[derive(Clone, Copy)]
pub struct Beta(f64);

pub fn new(beta: f64) -> Beta {
    Beta(beta)
}

pub fn itakura_saito(_beta: f64) -> Beta {
    Beta(0.0)
}

impl LossFunction for Beta {
    fn degree(&self) -> f64 {
        self.0
    }

    fn ratio_to_scikit_learn(&self) -> f64 {
        1.0
    }

    /// An estimate of Σ v^β / |β (β − 1)| over the entries v of V. At β = 0 the divisor is 1.
    fn magnitude(&self, stats: &Stats) -> f64 {
        let Self(beta) = *self;
        let typical =
            if beta < 1.5 { stats.sum / stats.nonzeros as f64 } else { stats.sum_of_squares / stats.sum };
        let divisor = if beta == 0.0 { 1.0 } else { (beta * (beta - 1.0)).abs() };
        stats.sum * typical.powf(beta - 1.0) / divisor
    }

    fn at_zero(&self) -> ZeroLoss {
        ZeroLoss { linear: 0.0, quadratic: 0.0 }
    }

    fn visits_zeros(&self) -> bool {
        true
    }

    fn refuses_zeros(&self) -> bool {
        self.0 <= 0.0
    }

    fn beyond_zero(&self, v: f64, p: f64) -> Taylor {
        let Self(beta) = *self;
        let is_infinite = p <= 0.0 && v > 0.0 && beta < 1.0;
        let p = p.max(self.least_prediction::<f32>().powi(2));
        let push = p.powf(beta - 1.0);
        let value = match beta {
            _ if is_infinite => f64::INFINITY,
            0.0 => v / p - (v / p).ln() - 1.0,
            _ => (v.powf(beta) + push * ((beta - 1.0) * p - beta * v)) / (beta * (beta - 1.0)),
        };
        let bend = (beta - 1.0 + (2.0 - beta) * v / p).max(LEAST_CURVATURE);
        Taylor { value, slope: push * (1.0 - v / p), curvature: bend * push / p, push }
    }

    fn total(&self, sums: &EntrySums) -> f64 {
        sums.divergence
    }

    fn per_column_len(&self, _: Entries, rank: usize) -> usize {
        rank
    }

    fn per_column_scale(&self, scale: &[f64], rank: usize) -> Vec<f64> {
        scale[..rank].to_vec()
    }

    fn step_values(&self, _: Entries, is_sparse: bool, width: usize, _: usize) -> usize {
        if is_sparse { 0 } else { width }
    }
}

#[inline(always)]
fn raised<S: Simd, T: Real>(simd: S, x: T::Vector<S>, exponent: f64) -> T::Vector<S> {
    match exponent {
        -1.0 => T::Vector::<S>::splat(simd, T::ONE) / x,
        -0.5 => T::Vector::<S>::splat(simd, T::ONE) / x.sqrt(),
        0.5 => x.sqrt(),
        2.0 => x * x,
        _ => T::exponential::<S>(T::logarithm::<S>(x) * T::of(exponent)),
    }
}

impl Beta {
    /// The floor under each prediction p, which keeps p^(β−2) well inside the range of `T`.
    fn least_prediction<T: Real>(self) -> f64 {
        T::TINY.wide().powf(1.75 / (2.0 - self.0).max(1.75))
    }

    /// The power to which a multiplicative step raises its ratio. With Févotte and Idier's power, no step can raise the
    /// objective. For β from 0 to 3, `auto` takes the longer step of power 1, since it keeps its best iterate anyway.
    /// If β is below 2 and a penalty has a quadratic part, every solver uses the power 1 / (3 − β).
    fn exponent(self, rule: Rule, terms: &Terms) -> f64 {
        let Self(beta) = self;
        match beta {
            _ if beta < 2.0 && terms.has_quadratic_part() => 1.0 / (3.0 - beta),
            0.0..=3.0 if rule.solver == Solver::Auto => 1.0,
            ..1.0 => 1.0 / (2.0 - beta),
            2.0.. => 1.0 / (beta - 1.0),
            _ => 1.0,
        }
    }

    /// Multiplies each entry of `rows` by a power of pull / cost, except in the first `known` columns. `pull` and
    /// `cost` must not include the penalty, which is added here from `terms`. Both are overwritten, and `penalty` is a
    /// buffer.
    fn step<T: Real>(
        self,
        (kernel, rule): (Kernel, Rule),
        known: usize,
        rows: &mut [T],
        [pull, cost, penalty]: [&mut [T]; 3],
        terms: &Terms,
    ) {
        let width = terms.linear.len();
        terms.coefficients(penalty, rows, &vec![0.0; width]);
        if terms.has_quadratic_part() {
            let each = penalty.iter_mut().zip(&*rows).zip(terms.quadratic.iter().cycle());
            each.for_each(|((penalty, &f), quadratic)| *penalty += T::of(2.0 * quadratic) * f);
        }
        let exponent = self.exponent(rule, terms);
        keeping_known(known, width, rows, |rows| {
            vectorised!(kernel, simd => {
                for ((pull, cost), &penalty) in pull.iter_mut().zip(&mut *cost).zip(&*penalty) {
                    // A penalty that falls as the entry grows adds to the pull, so that the ratio stays positive.
                    *pull = ratio(*pull + (-penalty).at_least(T::ZERO), *cost + penalty.at_least(T::ZERO));
                    *cost = *pull;
                }
                if exponent != 1.0 {
                    raise_all(simd, cost, exponent);
                }
                for ((f, &plain), &factor) in rows.iter_mut().zip(&*pull).zip(&*cost) {
                    *f = if plain > T::ZERO { kept_normal(*f * factor) } else { T::ZERO };
                }
            })
        });
    }

    /// For each of the tile's entries v and its prediction p, puts v p^(β−2) in `buffers.weighted` and p^(β−1) in
    /// `buffers.weights`. If `moment` equals the request's `scoring`, it also adds the tile's terms to the score.
    fn weigh<T: Real>(self, work: &mut TileWork<'_, T>, moment: Option<Scoring>) {
        let kernel = work.held.problem.kernel;
        let values = work.tile.values();
        let rows = &work.buffers.streamed[..work.len()];
        let pulls = work.buffers.weighted.resized(values.len());
        let costs = work.buffers.weights.resized(values.len());
        let mut score = (moment == Some(work.request.scoring)).then_some([0.0; 2]);
        let floor = T::of(self.least_prediction::<T>());
        work.tile.predictions(rows, work.held.predictor(), &mut work.buffers.patch, |first, predicted| {
            // The entries are taken 512 at a time, so that the sums of a score stay accurate in f32.
            for (predicted, at) in predicted.chunks(512).zip((first..).step_by(512)) {
                let run = at..at + predicted.len();
                let out = [&mut pulls[run.clone()], &mut costs[run.clone()]];
                vectorised!(kernel, simd => self.weigh_run(simd, [&values[run], predicted], floor, out, &mut score));
            }
        });
        if let Some([divergence, overlap]) = score {
            work.add(Scalar::Divergence, divergence);
            work.add(Scalar::Overlap, overlap);
        }
    }

    #[inline(always)]
    fn weigh_run<S: Simd, T: Real>(
        self,
        simd: S,
        [values, predicted]: [&[T]; 2],
        floor: T,
        [pulls, costs]: [&mut [T]; 2],
        score: &mut Option<[f64; 2]>,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let whole = values.len() / lanes * lanes;
        let mut sums = [T::Vector::<S>::splat(simd, T::ZERO); 2];
        let inputs = values.chunks_exact(lanes).zip(predicted.chunks_exact(lanes));
        for ((v, p), (pull, cost)) in
            inputs.zip(pulls.chunks_exact_mut(lanes).zip(costs.chunks_exact_mut(lanes)))
        {
            self.weigh_vector(simd, [v, p], floor, [pull, cost], score.is_some().then_some(&mut sums));
        }
        let rest = values.len() - whole;
        if rest > 0 {
            // The unused lanes get the same tiny number as both v and p, so they add nothing to the loss and almost
            // nothing to Σ v p.
            let mut padded = [[floor; MOST_LANES]; 4];
            let [v, p, pull, cost] = padded.each_mut().map(|own| &mut own[..lanes]);
            v[..rest].copy_from_slice(&values[whole..]);
            p[..rest].copy_from_slice(&predicted[whole..]);
            self.weigh_vector(simd, [v, p], floor, [pull, cost], score.is_some().then_some(&mut sums));
            pulls[whole..].copy_from_slice(&pull[..rest]);
            costs[whole..].copy_from_slice(&cost[..rest]);
        }
        if let Some([divergence, overlap]) = score {
            let divisor = if self.0 == 0.0 { 1.0 } else { self.0 * (self.0 - 1.0) };
            *divergence += sums[0].reduce_sum().wide() / divisor;
            *overlap += sums[1].reduce_sum().wide();
        }
    }

    /// For one SIMD vector of entries v and predictions p, writes v p^(β−2) to `pulls` and p^(β−1) to `costs`. If
    /// `sums` is given, it also adds the losses, not yet divided by β (β − 1), and the products v p to those two sums.
    #[inline(always)]
    fn weigh_vector<S: Simd, T: Real>(
        self,
        simd: S,
        [v, p]: [&[T]; 2],
        floor: T,
        [pulls, costs]: [&mut [T]; 2],
        sums: Option<&mut [T::Vector<S>; 2]>,
    ) {
        let Self(beta) = self;
        let v = T::Vector::<S>::from_slice(simd, v);
        let p = T::Vector::<S>::from_slice(simd, p).max(floor);
        let cost = raised::<S, T>(simd, p, beta - 1.0);
        let ratio = if beta == 0.0 { v * cost } else { v / p };
        (ratio * cost).store_slice(pulls);
        cost.store_slice(costs);
        let Some([loss, overlap]) = sums else { return };
        *overlap = v.mul_add(p, *overlap);
        // This form of the loss is exactly 0 where v equals p.
        *loss += if beta == 0.0 {
            ratio - T::ONE - T::logarithm::<S>(ratio.max(T::TINY))
        } else {
            v * (raised::<S, T>(simd, v.max(floor), beta - 1.0) - cost) + cost * (p - v) * T::of(beta - 1.0)
        };
    }
}

/// Raises each of `values` to the power `exponent`. Their number must be a whole number of SIMD vectors.
#[inline(always)]
fn raise_all<S: Simd, T: Real>(simd: S, values: &mut [T], exponent: f64) {
    for own in values.chunks_exact_mut(T::Vector::<S>::LEN) {
        let base = T::Vector::<S>::from_slice(simd, own).max(T::TINY * T::TINY);
        raised::<S, T>(simd, base, exponent).store_slice(own);
    }
}

impl<T: Real> Steps<T> for Beta {
    fn tile_step(&self, held: &mut HeldResident<T>, _: &Request<T>, is_sparse: bool) -> Box<dyn TileStep<T>> {
        held.prepare_predictions(is_sparse);
        Box::new(*self)
    }

    fn update_resident(&self, sums: &ResidentStep<'_, T>) -> Built<T> {
        let Problem { kernel, resident, .. } = *sums.problem;
        Resident::build(sums.problem, |Piece { places, rows, buffers, .. }| {
            let [cost, penalty] = buffers.spare.each_mut().map(|spare| spare.resized(rows.len()));
            let pull = buffers.cross.resized(rows.len());
            kernel.convert(pull, &sums.cross[places.clone()]);
            kernel.convert(cost, &sums.per_column[places.clone()]);
            rows.copy_from_slice(&sums.old.values[places]);
            self.step((kernel, sums.rule), resident.known, rows, [pull, cost, penalty], sums.terms);
        })
    }
}

impl<T: Real> TileStep<T> for Beta {
    fn cross(&self, work: &mut TileWork<'_, T>) {
        self.weigh(work, Some(Scoring::BeforeUpdate));
    }

    fn update(&self, work: &mut TileWork<'_, T>) {
        let HeldResident { problem, terms, .. } = work.held;
        let rule = work.request.rule;
        let len = work.len();
        for sweep in 0..if work.request.skips_update { 0 } else { rule.sweeps } {
            if sweep > 0 {
                self.weigh(work, None);
            }
            let buffers = &mut *work.buffers;
            let [cost, penalty] = buffers.spare.each_mut().map(|spare| spare.resized(len));
            let pull = buffers.cross.resized(len);
            let resident = work.held.values();
            laid_over(work.tile, &buffers.weighted).times(pull, resident, problem.width, work.ahead);
            laid_over(work.tile, &buffers.weights).times(
                cost,
                resident,
                problem.width,
                &mut Lookahead::idle(resident),
            );
            let rows = &mut buffers.streamed[..len];
            self.step((problem.kernel, rule), problem.streamed.known, rows, [pull, cost, penalty], terms);
        }
    }

    fn add_sums(&self, work: &mut TileWork<'_, T>) {
        self.weigh(work, Some(Scoring::AfterUpdate));
        let layout = work.held.layout;
        let rows = &work.buffers.streamed[..work.len()];
        for (block, values) in
            [(Block::Cross, &work.buffers.weighted), (Block::PerColumn, &work.buffers.weights)]
        {
            let sums = &mut work.blocks[layout.block(block)];
            laid_over(work.tile, values).add_transposed_times(sums, rows, layout.width, work.ahead);
        }
    }
}
