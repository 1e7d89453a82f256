//! Random starts.

use crate::kernel::Real;
use crate::random::{self, Stream};
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::{Built, Resident};
use crate::solver::factors::streamed::{Origin, Streamed};
use crate::solver::problem::Problem;

/// The seed of restart number `restart`. Restart 0 uses the job's own seed, so it is the run that the job would make
/// without restarts.
pub fn restart_seed(seed: u64, restart: usize) -> u64 {
    if restart == 0 { seed } else { random::bits(seed, Stream::Restart as u64, restart as u64) }
}

/// A random entry, uniform on (0, 1), for row `row` and column `k` of the resident factor number `mode`.
pub fn entry(problem: &Problem, seed: u64, mode: usize, row: usize, k: usize) -> f64 {
    Stream::W.uniform(seed, (row * problem.rank + k) * (problem.order - 1) + mode)
}

/// Skews a uniform number towards zero. That makes random columns less alike, which shortens the plateau that solvers
/// meet near the rank-1 fit.
pub fn skewed(uniform: f64) -> f64 {
    0.01 + uniform.powi(3)
}

/// Random resident factors, whose numbers of rows are `lengths`. `shape` is applied to each uniform entry.
fn drawn<T: Real>(problem: &Problem, lengths: &[usize], seed: u64, shape: fn(f64) -> f64) -> Vec<Built<T>> {
    let factor = |(mode, &rows)| {
        Resident::from_fn(&problem.with_resident_rows(rows), |row, k| {
            shape(entry(problem, seed, mode, row, k))
        })
    };
    lengths.iter().enumerate().map(factor).collect()
}

/// A start in which every entry of every factor is drawn uniformly from (0, 1). If R is kept at unit length, the
/// columns are then rescaled, which leaves the product as it is.
pub fn uniform<T: Real>(problem: &Problem, lengths: &[usize], seed: u64) -> Point<T> {
    let streamed = Streamed::new(Origin::Random { seed }, vec![1.0; problem.width]);
    Point::new(drawn(problem, lengths, seed, |value| value), streamed)
}

/// Random factors, scaled so that the expected mean of their product is the mean of V.
pub fn random<T: Real>(problem: &Problem, lengths: &[usize], seed: u64) -> Point<T> {
    with_random_streamed(problem, drawn(problem, lengths, seed, skewed), seed)
}

/// A start with the resident factors `built` and a random S. S is scaled so that the expected mean of SRᵀ is the mean
/// of V.
pub fn with_random_streamed<T: Real>(problem: &Problem, built: Vec<Built<T>>, seed: u64) -> Point<T> {
    let point = Point::new(built, Streamed::zero(problem.width));
    let column_sum = |k: usize| point.resident.iter().map(|factor| factor.sums[k]).product();
    let sums: Vec<f64> = (0..problem.width).map(column_sum).collect();
    let level =
        2.0 * problem.mean() * problem.cells / problem.streamed.rows as f64 / sums.iter().sum::<f64>();
    let scale = sums.iter().map(|&sum| if sum > 0.0 { level } else { 0.0 }).collect();
    point.with_streamed(Streamed::new(Origin::Random { seed }, scale))
}
