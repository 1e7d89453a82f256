//! Sparse assignment: which components one sample needs.
//!
//! Using a component adds a fixed *price* to the loss, and the search looks for the set of components with the least
//! total. It works on a quadratic model of the loss around the fit with all the components. From that fit it drops,
//! adds and swaps components for as long as the total falls. The sweep operator (Goodnight, 1979) keeps the model
//! solved for the current set, and shows what each move would gain.

use crate::kernel::{Kernel, vectorised};

/// A component counts as a linear combination of the chosen ones if its pivot is at most this fraction of its diagonal
/// entry in the Hessian.
const DEPENDENT: f64 = 1e-9;
/// The number of moves that each round of the search tries, the best first. If none lowers the objective, the search
/// ends.
const MOVES_TRIED: usize = 4;

/// The settings for `assignment = "sparse"`, which fits each sample with only the components that it needs.
#[derive(Clone, Copy)]
pub struct Assignment {
    /// The number of leading components whose use adds a price to the loss. The other components are free to use.
    pub priced: usize,
    /// The amount that using one component adds to the loss, as a multiple of the estimated noise in one entry.
    pub threshold: f64,
}

/// A quadratic model of one row's loss as a function of its weights x: x · hessian · x / 2 − pull · x.
pub struct Quadratic {
    /// The whole symmetric matrix, with rows `width` apart.
    pub hessian: Vec<f64>,
    pub width: usize,
    pub pull: Vec<f64>,
}

/// The bytes that are held while [`select`] chooses one row's components.
pub fn bytes(width: usize) -> usize {
    4 * (width + 1) * (width + 1) * 8
}

/// The quadratic model's Hessian, with its `pull` vector as an extra row and column. The sweep operator has been
/// applied for each component in the chosen set.
///
/// The last column has the weight of each component in the set, and the negated gradient for each one outside it. The
/// last entry is twice the least value that the model can take with only the components in the set.
#[derive(Clone)]
struct Tableau {
    kernel: Kernel,
    rank: usize,
    entries: Vec<f64>,
    is_in: Vec<bool>,
}

#[derive(Clone, Copy)]
struct Move {
    dropped: Option<usize>,
    added: Option<usize>,
    /// The amount by which the move would lower the loss plus the prices, if no weight became negative.
    gain: f64,
}

impl Tableau {
    fn at(&self, row: usize, column: usize) -> f64 {
        self.entries[row * (self.rank + 1) + column]
    }

    fn members(&self) -> impl Iterator<Item = usize> {
        (0..self.rank).filter(|&k| self.is_in[k])
    }

    /// Brings component `k` into the set, or takes it out.
    fn sweep(&mut self, k: usize) {
        let side = self.rank + 1;
        let pivot_row = self.entries[k * side..][..side].to_vec();
        let inverse = pivot_row[k].recip();
        vectorised!(self.kernel, _ => for (row, along) in self.entries.chunks_exact_mut(side).zip(&pivot_row) {
            let multiple = along * inverse;
            for (entry, other) in row.iter_mut().zip(&pivot_row) {
                *entry -= multiple * other;
            }
        });
        let sign = if self.is_in[k] { -1.0 } else { 1.0 };
        for (other, along) in pivot_row.iter().enumerate() {
            self.entries[k * side + other] = sign * along * inverse;
            self.entries[other * side + k] = sign * along * inverse;
        }
        self.entries[k * side + k] = -inverse;
        self.is_in[k] = !self.is_in[k];
    }

    /// The rise in the modelled loss if component `k` were dropped from the chosen set.
    fn cost_of_dropping(&self, k: usize) -> f64 {
        -self.at(k, self.rank).powi(2) / self.at(k, k) / 2.0
    }

    /// Drops components from the chosen set until every weight is positive.
    fn make_nonnegative(&mut self) {
        loop {
            let negative = self.members().filter(|&k| self.at(k, self.rank) <= 0.0);
            match negative.max_by(|&a, &b| self.cost_of_dropping(a).total_cmp(&self.cost_of_dropping(b))) {
                Some(k) => self.sweep(k),
                None => return,
            }
        }
    }

    fn objective(&self, prices: &[f64]) -> f64 {
        self.at(self.rank, self.rank) / 2.0 + self.members().map(|k| prices[k]).sum::<f64>()
    }

    /// The best component to add once `dropped` has left the chosen set, and the fall in the loss minus that
    /// component's price. It is `None` if every other component would get no positive weight, or is a linear
    /// combination of the chosen ones.
    fn best_addition(
        &self,
        dropped: Option<usize>,
        prices: &[f64],
        least_pivots: &[f64],
    ) -> Option<(usize, f64)> {
        let gain = |k: usize| {
            let mut pull = self.at(k, self.rank);
            let mut pivot = self.at(k, k);
            if let Some(j) = dropped {
                let multiple = self.at(j, k) / self.at(j, j);
                pull -= multiple * self.at(j, self.rank);
                pivot -= multiple * self.at(j, k);
            }
            (pull > 0.0 && pivot > least_pivots[k]).then(|| (k, pull * pull / pivot / 2.0 - prices[k]))
        };
        (0..self.rank).filter(|&k| !self.is_in[k]).filter_map(gain).max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The moves that are predicted to lower the objective, the best first. Additions and swaps are offered only if no
    /// drop would lower it.
    fn moves(&self, prices: &[f64], least_pivots: &[f64]) -> Vec<Move> {
        let drop =
            |k: usize| Move { dropped: Some(k), added: None, gain: prices[k] - self.cost_of_dropping(k) };
        let may_shrink = self.members().nth(1).is_some();
        let mut moves: Vec<Move> =
            self.members().map(drop).filter(|drop| may_shrink && drop.gain > 0.0).collect();
        if moves.is_empty() {
            let nothing = Move { dropped: None, added: None, gain: 0.0 };
            for first in self.members().map(drop).chain([nothing]) {
                let added = self.best_addition(first.dropped, prices, least_pivots);
                moves.extend(added.map(|(k, gain)| Move {
                    added: Some(k),
                    gain: first.gain + gain,
                    ..first
                }));
            }
            moves.retain(|one| one.gain > 0.0);
        }
        moves.sort_by(|a, b| b.gain.total_cmp(&a.gain));
        moves
    }
}

/// The components that a row needs, in ascending order. `weights` is the row's fit with all the components, and
/// `prices` has the amount that using each one adds to the loss.
pub fn select(kernel: Kernel, model: &Quadratic, weights: &[f64], prices: &[f64]) -> Vec<usize> {
    let rank = prices.len();
    let rows = model.hessian.chunks_exact(model.width).zip(&model.pull).take(rank);
    let mut entries: Vec<f64> =
        rows.flat_map(|(row, pull)| row[..rank].iter().chain([pull])).copied().collect();
    entries.extend(model.pull[..rank].iter().chain(&[0.0]));
    let mut tableau = Tableau { kernel, rank, entries, is_in: vec![false; rank] };
    let least_pivots: Vec<f64> = (0..rank).map(|k| DEPENDENT * tableau.at(k, k)).collect();
    for k in (0..rank).filter(|&k| weights[k] > 0.0) {
        if tableau.at(k, k) > least_pivots[k] {
            tableau.sweep(k);
        }
    }
    tableau.make_nonnegative();
    let mut tried = tableau.clone();
    // Every move lowers the objective. The bound only guards against rounding making the search cycle.
    for _ in 0..10 * rank {
        let pays = |one: &Move| {
            tried.entries.copy_from_slice(&tableau.entries);
            tried.is_in.copy_from_slice(&tableau.is_in);
            one.dropped.into_iter().chain(one.added).for_each(|k| tried.sweep(k));
            tried.make_nonnegative();
            tried.members().next().is_some()
                && tried.objective(prices) < tableau.objective(prices) - 1e-6 * one.gain
        };
        if !tableau.moves(prices, &least_pivots).iter().take(MOVES_TRIED).any(pays) {
            break;
        }
        std::mem::swap(&mut tableau, &mut tried);
    }
    tableau.members().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::uniform;
    use crate::solver::rules::active_set::{ActiveSet, dot};

    /// The nonnegative fit with only the `allowed` components, and its objective with the prices of those it uses.
    fn plain(model: &Quadratic, allowed: &dyn Fn(usize) -> bool, price: f64) -> (Vec<f64>, f64) {
        let rank = model.width;
        let kept = |at: usize| f64::from(allowed(at / rank) && allowed(at % rank)) * model.hessian[at];
        let hessian: Vec<f64> = (0..rank * rank).map(kept).collect();
        let mut solver = ActiveSet::new(&hessian, rank, rank);
        solver.cross.copy_from_slice(&model.pull);
        solver.solve();
        let used = solver.x.iter().filter(|&&weight| weight > 0.0).count();
        let objective = price * used as f64 - dot(&solver.x, &model.pull) / 2.0;
        (solver.x, objective)
    }

    #[test]
    fn the_search_nearly_always_finds_the_best_of_all_sets() {
        let (rank, features, price) = (8, 30, 0.05);
        let mut best_found = 0;
        for seed in 0..60 {
            let w = |k: usize| (0..features).map(move |g| uniform(seed, k as u64, g).powi(4));
            let noise = (0..features).map(|g| 0.2 * uniform(seed, 99, g));
            let v: Vec<f64> = w(1).zip(w(4)).zip(noise).map(|((a, b), noise)| a + 0.6 * b + noise).collect();
            let hessian =
                (0..rank * rank).map(|at| w(at / rank).zip(w(at % rank)).map(|(a, b)| a * b).sum()).collect();
            let pull = (0..rank).map(|k| w(k).zip(&v).map(|(a, b)| a * b).sum()).collect();
            let model = Quadratic { hessian, width: rank, pull };
            let (weights, _) = plain(&model, &|_| true, price);
            let chosen = select(Kernel::available()[0], &model, &weights, &vec![price; rank]);
            let found = plain(&model, &|k| chosen.contains(&k), price).1;
            let all_sets = (1..1 << rank).map(|set: usize| plain(&model, &|k| set >> k & 1 == 1, price).1);
            best_found += usize::from(found <= all_sets.fold(f64::INFINITY, f64::min) + 1e-9);
        }
        assert!(best_found >= 57, "{best_found}");
    }
}
