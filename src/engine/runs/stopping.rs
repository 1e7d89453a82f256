//! When a run is over. The answer follows from its history and the limits alone, so a finished run
//! goes on under wider limits just as if it had never stopped.

use serde::{Deserialize, Serialize};

use crate::config::{Settings, StopReason};
use crate::runtime::Step;
use crate::solver::Score;

/// The iterations over which progress is judged where one alone says too little.
const WINDOW: usize = 12;
/// The factors go on improving for a while after the objective has sunk below rounding.
const POLISH: usize = 6;

#[derive(Clone, Copy)]
pub struct Limits {
    pub tolerance: f64,
    pub max_iterations: usize,
    pub max_seconds: Option<f64>,
    pub target_error: Option<f64>,
}

impl From<&Settings> for Limits {
    fn from(settings: &Settings) -> Self {
        let &Settings { tolerance, max_iterations, max_seconds, target_error, .. } = settings;
        Self { tolerance, max_iterations, max_seconds, target_error }
    }
}

/// What a run has done. The trace is in the user's units.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub trace: Vec<Step>,
    /// Of the last iterate, in the engine's units.
    pub score: Score,
    /// The last change in the objective says nothing about convergence.
    pub exploring: bool,
    /// One rounding error of the terms that cancel in the objective.
    pub noise: f64,
}

impl History {
    /// The trace for the user. A start from a sample has no H yet, so it has no error to speak of.
    pub fn shown(&self) -> Vec<Step> {
        self.trace.iter().filter(|step| step.iteration > 0 || step.relative_error != 1.0).copied().collect()
    }

    /// An estimate from how fast the objective's changes are shrinking. `None` until they show that.
    pub fn iterations_left(&self, limits: &Limits) -> Option<usize> {
        let (last, done) = (self.trace.last()?, self.trace.len() - 1);
        let by_time = limits.max_seconds.map(|limit| ((limit / last.seconds - 1.0) * done as f64) as usize);
        let most = limits.max_iterations.saturating_sub(done).min(by_time.unwrap_or(usize::MAX));
        if limits.tolerance == 0.0 || self.stop_reason(limits).is_some() {
            return Some(if limits.tolerance == 0.0 { most } else { 0 });
        }
        let window = Some(done / 4).filter(|&window| window > 0)?;
        let change = |end: usize| {
            (self.trace[end - window].objective / self.trace[end].objective - 1.0) / window as f64
        };
        let (earlier, latest) = (change(done - window), change(done));
        // The halvings still to come, in those of the last window.
        let windows = ((latest / limits.tolerance).ln() / (earlier / latest).ln()).max(0.0);
        // Changes shrink geometrically at best, and as a power of the iteration at worst.
        let (middle, window) = (done as f64 - window as f64 / 2.0, window as f64);
        let (at_best, at_worst) =
            (windows * window, middle * ((middle / (middle - window)).powf(windows) - 1.0));
        (latest > 0.0 && earlier > latest)
            .then(|| ((at_best * at_worst).sqrt().ceil() as usize).clamp(most.min(1), most))
    }
    pub fn stop_reason(&self, limits: &Limits) -> Option<StopReason> {
        let [.., before, last] = &self.trace[..] else { return None };
        let allowed = limits.tolerance * before.objective;
        let visible = allowed >= self.noise / 4.0;
        let fall = self.trace.iter().nth_back(WINDOW).map(|earlier| earlier.objective - last.objective);
        let stalled =
            limits.tolerance > 0.0 && fall.is_some_and(|fall| fall <= allowed.max(self.noise / 4.0));
        let converged =
            limits.tolerance > 0.0 && !self.exploring && (before.objective - last.objective).abs() <= allowed;
        let vanished = |step: &Step| step.objective <= self.noise / 4.0;
        let limited = last.iteration >= limits.max_iterations;
        let reasons = [
            (
                StopReason::TargetError,
                limits.target_error.is_some_and(|target| last.relative_error <= target),
            ),
            (
                StopReason::Precision,
                self.trace.iter().nth_back(POLISH).is_some_and(vanished) || (limited && vanished(last)),
            ),
            (StopReason::Tolerance, visible && (converged || stalled)),
            (StopReason::Precision, stalled),
            (StopReason::MaxIterations, limited),
            (StopReason::MaxSeconds, limits.max_seconds.is_some_and(|limit| last.seconds >= limit)),
        ];
        reasons.into_iter().find(|reason| reason.1).map(|reason| reason.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_iterations_left_follow_the_rate_of_convergence_and_not_the_limit() {
        let limits = Limits { tolerance: 1e-5, max_iterations: 5000, max_seconds: None, target_error: None };
        let curves: [fn(f64) -> f64; 2] = [|k| 1.0 + 0.8f64.powf(k), |k| 1.0 + (1.0 + k).powi(-2)];
        for curve in curves {
            let (mut history, mut estimates) = (History::default(), Vec::new());
            while history.stop_reason(&limits).is_none() {
                let iteration = history.trace.len();
                let objective = curve(iteration as f64);
                history.trace.push(Step {
                    iteration,
                    passes: 0.0,
                    seconds: 0.0,
                    objective,
                    relative_error: 0.5,
                });
                estimates.push(history.iterations_left(&limits));
            }
            let half = estimates.len() / 2;
            assert!((half / 2..2 * half).contains(&estimates[half].unwrap()), "{estimates:?}");
            assert_eq!((estimates[1], estimates.last()), (None, Some(&Some(0))));
        }
    }
}
