//! Random starts.

use crate::kernel::Real;
use crate::random::{self, Stream};
use crate::solver::factors::basis::{Basis, Built};
use crate::solver::factors::point::Point;
use crate::solver::factors::weights::{Origin, Weights};
use crate::solver::problem::Problem;

/// The first restart has the job's own seed, so it is the run that the job would make alone.
pub fn restart_seed(seed: u64, restart: usize) -> u64 {
    if restart == 0 { seed } else { random::bits(seed, Stream::Restart as u64, restart as u64) }
}

/// An entry of one of the factors of W, uniform on (0, 1).
pub fn entry(problem: &Problem, seed: u64, mode: usize, row: usize, k: usize) -> f64 {
    Stream::W.uniform(seed, (row * problem.rank + k) * (problem.order - 1) + mode)
}

/// Cubes make the columns unlike one another, which shortens the plateau at the rank-1 fit.
pub fn skewed(uniform: f64) -> f64 {
    0.01 + uniform.powi(3)
}

/// A factor for each of the `modes`, which are their lengths.
fn drawn<T: Real>(problem: &Problem, modes: &[usize], seed: u64, shape: fn(f64) -> f64) -> Vec<Built<T>> {
    let factor = |(mode, &features)| {
        Basis::from_fn(&Problem { features, ..*problem }, |row, k| shape(entry(problem, seed, mode, row, k)))
    };
    modes.iter().enumerate().map(factor).collect()
}

/// Every factor uniform on (0, 1).
pub fn uniform<T: Real>(problem: &Problem, modes: &[usize], seed: u64) -> Point<T> {
    Point::normalised(
        drawn(problem, modes, seed, |value| value),
        Weights::new(Origin::Random { seed }, vec![1.0; problem.width]),
    )
}

/// Random factors whose product has the mean of V.
pub fn random<T: Real>(problem: &Problem, modes: &[usize], seed: u64) -> Point<T> {
    with_random_weights(problem, drawn(problem, modes, seed, skewed), seed)
}

/// The given W, and a random H that gives WH the mean of V.
pub fn with_random_weights<T: Real>(problem: &Problem, built: Vec<Built<T>>, seed: u64) -> Point<T> {
    let mut point = Point::normalised(built, Weights::zero(problem.width));
    let sums: Vec<f64> =
        (0..problem.width).map(|k| point.bases.iter().map(|basis| basis.sums[k]).product()).collect();
    let level = 2.0 * problem.mean() * problem.cells / problem.samples as f64 / sums.iter().sum::<f64>();
    point.weights = Weights::new(
        Origin::Random { seed },
        sums.iter().map(|&sum| if sum > 0.0 { level } else { 0.0 }).collect(),
    );
    point
}
