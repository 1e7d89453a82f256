//! Replaces components that are dead (all zero) or of little use with ones that fit badly explained rows of V.
//!
//! One pass draws badly fitted rows, whose residuals become candidates. A dead component takes a candidate at once.
//! Otherwise the next pass measures what each candidate would gain, and the best one replaces the component that would
//! be missed least, if its gain is a worthwhile fraction of the objective and exceeds the cost of removing that
//! component. Where a few rows or columns outweigh the rest, a nearly converged run may try the swap even if the cost
//! is greater. A swap that does not soon beat the best iterate is undone.
//!
//! A row's residual is of no use as a component of a tensor, or if the entries are weighted. In those cases a dead
//! component gets new random values.

use std::sync::Arc;

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::scheme::Options;
use crate::kernel::{Aligned, Real};
use crate::random;
use crate::solver::factors::gram;
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::Resident;
use crate::solver::init::start;
use crate::solver::problem::{Entries, Problem};
use crate::solver::request::Probe;
use crate::solver::sums::{Block, CANDIDATES, Line, Totals};

/// A component is swapped for a new one only if the new one is measured to lower the squared error by more than this
/// fraction of the objective.
const WORTHWHILE: f64 = 0.005;
/// A search for a better component starts when the objective's relative change in a pass first falls below each of
/// these.
const OCCASIONS: [f64; 2] = [1e-2, 1e-4];
/// The number of passes that a run has, after a swap of components, to beat its best iterate. Otherwise the swap is
/// undone.
const TRIAL_PASSES: usize = 5;
/// Replaces [`TRIAL_PASSES`] for a swap that is not predicted to lower the objective. It is less than the number of
/// iterations after which a run counts as stalled.
const GAMBLE_PASSES: usize = 11;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Search<T: Real> {
    seed: u64,
    stage: Stage<T>,
    /// The number of times that new components have been drawn. `usize::MAX` stops further draws from being scheduled.
    draws: usize,
    occasions_used: usize,
    #[serde(default)]
    seeks_rare: bool,
    /// Whether, once the run has nearly converged, to try swapping a component even if the new one removes less error
    /// than dropping the old one adds.
    #[serde(default)]
    gambles: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
enum Stage<T: Real> {
    Idle,
    Draw,
    Measure(Arc<Aligned<T>>),
    Trial { passes_left: usize },
}

/// The point from which a run continues, after the search for better components has reviewed a pass.
pub enum Verdict<T: Real> {
    /// The run goes on from the point that the pass led to.
    Continue,
    /// The run goes on from the point that the pass led to, once some of its components have been replaced.
    Replace(Replacement<T>),
    /// The run goes back to its best iterate.
    Retreat,
}

/// Which components to replace, and with what. It is applied later than it is chosen, so that the run can first free a
/// copy of R that it no longer needs.
pub enum Replacement<T> {
    /// A matrix whose columns are candidates for new components, and pairs of indices: a component, and the candidate
    /// that replaces it.
    Candidates(Arc<Aligned<T>>, Vec<(usize, usize)>),
    /// The dead components get random values.
    Random { dead: Vec<usize>, seed: u64 },
}

impl<T: Real> Replacement<T> {
    pub fn apply(&self, problem: &Problem, point: &Point<T>) -> Point<T> {
        match self {
            Self::Candidates(candidates, swaps) => replaced(problem, point, candidates, swaps),
            Self::Random { dead, seed } => reseeded(problem, point, dead, *seed),
        }
    }
}

impl<T: Real> Search<T> {
    pub fn new(Options { seed, is_warm, is_uneven, keeps_components, .. }: Options) -> Self {
        let draws = if keeps_components { usize::MAX } else { 0 };
        // A warm start has nearly converged, but may lack a component for rare rows that its earlier fit did not see.
        // So its first pass draws candidates.
        if is_warm {
            return Self {
                seed,
                stage: Stage::Draw,
                draws,
                occasions_used: OCCASIONS.len(),
                seeks_rare: true,
                gambles: false,
            };
        }
        Self { seed, stage: Stage::Idle, draws, occasions_used: 0, seeks_rare: false, gambles: is_uneven }
    }

    pub fn is_on_trial(&self) -> bool {
        matches!(self.stage, Stage::Trial { .. })
    }

    pub fn is_busy(&self) -> bool {
        !matches!(self.stage, Stage::Idle)
    }

    pub fn probe(&self) -> Option<Probe<T>> {
        match &self.stage {
            Stage::Draw => Some(Probe::Draw { seed: self.draw_seed(), seeks_rare: self.seeks_rare }),
            Stage::Measure(candidates) => Some(Probe::Measure(candidates.clone())),
            Stage::Idle | Stage::Trial { .. } => None,
        }
    }

    fn draw_seed(&self) -> u64 {
        random::bits(self.seed, 0, self.draws as u64)
    }

    /// Advances the search after a pass, and decides where the run continues. `point` is the point that the pass led
    /// to, and `objective` is its objective. `best` is the best objective before that pass.
    pub fn review(
        &mut self,
        problem: &Problem,
        point: &Point<T>,
        totals: &Totals<'_, T>,
        best: f64,
        objective: f64,
    ) -> Verdict<T> {
        let squares = gram::diagonal(totals.block(Block::Gram));
        let energy: Vec<f64> =
            (0..problem.rank).map(|k| squares[k] * point.streamed.scale[k].powi(2)).collect();
        let alive = point.resident[0].alive();
        let dead: Vec<usize> =
            (problem.known()..problem.rank).filter(|&k| energy[k] == 0.0 || !alive[k]).collect();
        // The draws are limited because a penalty may kill a component as often as it is revived. An exact fit needs no
        // other component.
        let may_draw = problem.known() < problem.rank
            && self.draws < 6 + problem.rank / 2
            && !problem.is_exact::<T>(objective);

        if problem.order > 2 || problem.objective.entries == Entries::Weighted {
            if dead.is_empty() || !may_draw {
                return Verdict::Continue;
            }
            self.draws += 1;
            return Verdict::Replace(Replacement::Random { dead, seed: self.draw_seed() });
        }
        match (std::mem::replace(&mut self.stage, Stage::Idle), &totals.candidates) {
            (Stage::Draw, Some(candidates)) => {
                self.draws += 1;
                if !dead.is_empty() {
                    self.stage = Stage::Trial { passes_left: TRIAL_PASSES };
                    let swaps: Vec<_> = dead.into_iter().zip(0..CANDIDATES).collect();
                    return Verdict::Replace(Replacement::Candidates(candidates.clone(), swaps));
                }
                self.stage = Stage::Measure(candidates.clone());
            }
            (Stage::Measure(candidates), _) => {
                let gains = totals.line(Line::Gains).iter().copied().enumerate();
                let (candidate, gain) = gains.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
                let costs = removal_costs(problem, &point.resident[0], &energy).into_iter().enumerate();
                let (weakest, cost) = costs.max_by(|a, b| b.1.total_cmp(&a.1)).unwrap_or_default();
                let pays = gain > cost;
                let is_last_occasion = self.occasions_used == OCCASIONS.len();
                if gain > WORTHWHILE * objective && (pays || (self.gambles && is_last_occasion)) {
                    self.stage =
                        Stage::Trial { passes_left: if pays { TRIAL_PASSES } else { GAMBLE_PASSES } };
                    return Verdict::Replace(Replacement::Candidates(candidates, vec![(weakest, candidate)]));
                }
            }
            // The swap lowered the objective, so look for another.
            (Stage::Trial { .. }, _) if objective < best => {
                self.stage = if may_draw { Stage::Draw } else { Stage::Idle }
            }
            (Stage::Trial { passes_left: 1 }, _) => return Verdict::Retreat,
            (Stage::Trial { passes_left }, _) => self.stage = Stage::Trial { passes_left: passes_left - 1 },
            _ => {
                let slowed =
                    OCCASIONS.iter().filter(|&&change| (best - objective).abs() <= change * best).count();
                if may_draw && (slowed > self.occasions_used || !dead.is_empty()) {
                    self.occasions_used = self.occasions_used.max(slowed);
                    self.stage = Stage::Draw;
                }
            }
        }
        Verdict::Continue
    }
}

/// For each component, the rise in the squared error if it were dropped and the others were refitted to replace it as
/// far as their span allows. That is ‖sₖ‖² / (RᵀR)⁻¹ₖₖ, where sₖ is column k of S and `energy[k]` is ‖sₖ‖². Known
/// components get infinity.
fn removal_costs<T: Real>(problem: &Problem, resident: &Resident<T>, energy: &[f64]) -> Vec<f64> {
    let rank = problem.rank;
    let gram = DMatrix::from_fn(rank, rank, |i, j| {
        resident.gram[i * problem.width + j] + if i == j { 1e-9 } else { 0.0 }
    });
    let inverse = gram.cholesky().map_or_else(|| DMatrix::identity(rank, rank), |factor| factor.inverse());
    (0..rank).map(|k| if k < problem.known() { f64::INFINITY } else { energy[k] / inverse[(k, k)] }).collect()
}

/// A copy of `point` in which, for each (component, candidate) in `swaps`, the candidate replaces the component's
/// column of R. Those components' columns of S are set to zero.
fn replaced<T: Real>(
    problem: &Problem,
    point: &Point<T>,
    candidates: &[T],
    swaps: &[(usize, usize)],
) -> Point<T> {
    let mut incoming = vec![None; problem.width];
    swaps.iter().for_each(|&(k, candidate)| incoming[k] = Some(candidate));
    let built = Resident::from_fn(problem, |row, k| match incoming[k] {
        Some(candidate) => candidates[row * CANDIDATES + candidate].wide(),
        None => point.resident[0].values[row * problem.width + k].wide(),
    });
    let kept: Vec<f64> = incoming.iter().map(|swap| if swap.is_some() { 0.0 } else { 1.0 }).collect();
    Point::new([built], point.streamed.clone().times(&kept))
}

/// The point with random resident columns for the `dead` components, whose columns of S are set to zero.
fn reseeded<T: Real>(problem: &Problem, point: &Point<T>, dead: &[usize], seed: u64) -> Point<T> {
    let built = point.resident.iter().enumerate().map(|(mode, factor)| {
        Resident::from_fn(&factor.problem(problem), |row, k| match dead.contains(&k) {
            true => start::skewed(start::entry(problem, seed, mode, row, k)),
            false => factor.values[row * problem.width + k].wide(),
        })
    });
    let kept: Vec<f64> = (0..problem.width).map(|k| if dead.contains(&k) { 0.0 } else { 1.0 }).collect();
    Point::new(built, point.streamed.clone().times(&kept))
}
