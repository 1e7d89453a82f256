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
