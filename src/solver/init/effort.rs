//! The amount of work in a search for a good starting point. It is set from the estimated cost of an iteration and
//! never from a clock, so that results are reproducible.

use crate::solver::problem::Problem;

/// The work that a full search for a starting point aims to spend, counted in multiplications of an entry of V by an
/// entry of a factor. That much takes one core a few seconds. On large data a search takes longer, since [`Effort::of`]
/// sets a minimum for the trials and for their iterations.
const WORK: f64 = 2e10;
/// The fixed cost of an iteration, in the same unit as [`WORK`].
const OVERHEAD: f64 = 7e4;
/// The largest rows × columns × rank that counts as small data. Up to this size, a short search takes well under a
/// second.
const SMALL: usize = 1 << 22;

#[derive(Clone, Copy)]
pub struct Effort {
    pub trials: usize,
    /// The number of iterations that are run from each starting point that the search tries.
    pub iterations: usize,
    /// The number of further iterations that the best of the tried starting points gets at the end.
    pub polish: usize,
}

impl Effort {
    /// The short search that `init = "auto"` makes on small data.
    pub const SHORT: Self = Self { trials: 20, iterations: 12, polish: 1 };

    pub fn of(problem: &Problem) -> Self {
        let all = (WORK / (OVERHEAD + problem.iteration_cost())) as usize;
        let iterations = (all.isqrt() / 5).clamp(12, 100);
        Self {
            trials: (all / iterations).max(4 * problem.rank),
            iterations,
            polish: (all / 10).max(iterations),
        }
    }
}

pub fn is_small(rows: usize, columns: usize, rank: usize) -> bool {
    rows.saturating_mul(columns).saturating_mul(rank) <= SMALL
}
