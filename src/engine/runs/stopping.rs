//! Decides when a run is over. The answer follows from the run's history and the limits alone, so a finished run goes
//! on under wider limits just as if it had never stopped.

use serde::{Deserialize, Serialize};

use crate::config::{Settings, StopReason};
use crate::runtime::Step;
use crate::solver::Score;

/// A run has stalled if, over this many iterations, its objective falls by no more than the tolerance allows or than
/// rounding error can explain.
const WINDOW: usize = 12;
/// A run goes on for this many iterations after its objective has become smaller than its rounding error, since the
/// factors still improve.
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

/// A run's progress so far: the end of its trace, and what else is needed to decide whether it should stop.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    /// The last lines of the trace, in the user's units. Any earlier lines are in the schedule's archive.
    #[serde(rename = "trace")]
    pub recent: Vec<Step>,
    /// The score of the last iterate, in the engine's units.
    pub score: Score,
    /// The solver is trying something out, so a small last change in the objective does not mean convergence.
    pub exploring: bool,
    /// The size of one rounding error in the objective, in the user's units. The objective is a difference of large
    /// terms, so their size sets it.
    pub noise: f64,
}

/// The fewest lines of a trace that [`History::stop_reason`] needs.
pub const LINES_NEEDED: usize = WINDOW + 1;

impl History {
    /// The number of lines in the whole trace.
    pub fn lines(&self) -> usize {
        self.recent.last().map_or(0, |last| last.iteration + 1)
    }

    /// Estimates the number of iterations left, from how fast the objective's changes are shrinking. With a tolerance
    /// of 0, it is the number that the limits on iterations and time still allow. Otherwise it is 0 for a run that has
    /// stopped. Returns `None` if the trace is too short to tell, if the objective is not falling, or if its changes
    /// are not shrinking.
    pub fn iterations_left(&self, limits: &Limits) -> Option<usize> {
        let last = self.recent.last()?;
        let done = last.iteration;
        let by_time = limits.max_seconds.map(|limit| ((limit / last.seconds - 1.0) * done as f64) as usize);
        let most = limits.max_iterations.saturating_sub(done).min(by_time.unwrap_or(usize::MAX));
        if limits.tolerance == 0.0 || self.stop_reason(limits).is_some() {
            return Some(if limits.tolerance == 0.0 { most } else { 0 });
        }
        let end = self.recent.len() - 1;
        let window = (done / 4).min(end / 2);
        if window == 0 {
            return None;
        }
        let change = |end: usize| {
            (self.recent[end - window].objective / self.recent[end].objective - 1.0) / window as f64
        };
        let earlier = change(end - window);
        let latest = change(end);
        // The number of further stretches of `window` iterations until the change reaches the tolerance, if each
        // stretch shrinks it by the same ratio as the last one did.
        let windows = ((latest / limits.tolerance).ln() / (earlier / latest).ln()).max(0.0);
        // Changes shrink geometrically at best, and as a power of the iteration at worst.
        let window = window as f64;
        let middle = done as f64 - window / 2.0;
        let at_best = windows * window;
        let at_worst = middle * ((middle / (middle - window)).powf(windows) - 1.0);
        (latest > 0.0 && earlier > latest)
            .then(|| ((at_best * at_worst).sqrt().ceil() as usize).clamp(most.min(1), most))
    }

    pub fn stop_reason(&self, limits: &Limits) -> Option<StopReason> {
        let [.., before, last] = &self.recent[..] else { return None };
        let allowed = limits.tolerance * before.objective;
        let visible = allowed >= self.noise / 4.0;
        let fall = self.recent.iter().nth_back(WINDOW).map(|earlier| earlier.objective - last.objective);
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
                self.recent.iter().nth_back(POLISH).is_some_and(vanished) || (limited && vanished(last)),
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
                let iteration = history.recent.len();
                let objective = curve(iteration as f64);
                history.recent.push(Step {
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
