//! Formats numbers and results as text, for the terminal and the report.

use indicatif::HumanCount;

use super::folder::{RankChoice, Summary};
use crate::config::StopReason;
use crate::output::folder::{Consensus, Match};

/// Formats a number to four significant digits. One below a million keeps all the digits of its whole part.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-3..1e6 => format!("{value:.*}", (3 - size.log10().floor() as i32).max(0) as usize),
        _ => format!("{value:.3e}"),
    }
}

fn two_digits(value: f64) -> String {
    match value {
        1e-3..1e3 => format!("{value:.*}", (1 - value.log10().floor() as i32).max(0) as usize),
        _ => format!("{value:.1e}"),
    }
}

pub fn seconds(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{seconds:.3} s"),
        ..120.0 => format!("{seconds:.1} s"),
        ..7200.0 => format!("{:.1} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

pub fn passes(passes: f64) -> String {
    format!("{passes:.1}").trim_end_matches(".0").into()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// A sentence that says why the run ended, such as "Stopped after 12 iterations: the error reached its target."
pub fn ending(summary: &Summary) -> String {
    let reason = match summary.stop_reason {
        StopReason::Tolerance => "the objective changed by no more than the tolerance",
        StopReason::TargetError => "the error reached its target",
        StopReason::MaxIterations => "the limit on iterations was reached",
        StopReason::MaxSeconds => "the limit on time was reached",
        StopReason::Precision => "rounding hides further progress",
    };
    let plural = if summary.iterations == 1 { "" } else { "s" };
    format!("Stopped after {} iteration{plural}: {reason}.", HumanCount(summary.iterations as u64))
}

/// A component from a table of known components counts as unused if it accounts for less than this fraction
/// of the model.
pub const LEAST_SHARE: f64 = 0.0005;

/// A component is said to follow a label of the samples if the label explains more than this fraction of the variance
/// in the component's proportion.
pub const FOLLOWS_A_LABEL: f64 = 0.25;

/// The number of samples that the starts of a consensus were fitted to. It is `None` if they were fitted to all the
/// samples, if there was no consensus, or if the result does not record the number.
pub fn subsample_of_starts(summary: &Summary) -> Option<usize> {
    summary.consensus?.samples.filter(|&samples| samples < summary.samples)
}

pub fn consensus(summary: &Summary) -> Option<String> {
    let Consensus { kept, stability, .. } = summary.consensus?;
    let starts = summary.restarts.as_ref()?.objectives.len();
    let opening = match subsample_of_starts(summary) {
        Some(samples) => format!(
            "W was finished on all the samples, from the consensus of {starts} starts on a subsample of {}",
            indicatif::HumanCount(samples as u64)
        ),
        None => format!("W is the consensus of {starts} starts"),
    };
    Some(format!(
        "{opening}: {} of their components recurred, with a stability of {stability:.2}.",
        percent(kept)
    ))
}

/// A phrase that says which known component a learned one is closest to. The name comes from the user's table and is
/// not escaped, so the caller must escape it for HTML.
pub fn closest(Match { name, cosine }: &Match) -> String {
    format!("like {name} (cosine {cosine:.2})")
}

pub fn verdict(choice: &RankChoice) -> String {
    choice.suggested_rank.map_or("No clear rank".into(), |rank| format!("Suggested rank: {rank}"))
}

/// A table of text, as rows of cells. The first row is the header.
pub type Table = Vec<Vec<String>>;

pub fn rank_table(choice: &RankChoice) -> Table {
    let rows = choice.ranks.iter().map(|score| {
        let stability = score.stability.map_or("-".into(), |stability| format!("{stability:.3}"));
        let uncertainty =
            score.uncertainty.map_or("-".into(), |uncertainty| format!("± {}", two_digits(uncertainty)));
        [
            score.rank.to_string(),
            figure(score.relative_error),
            figure(score.holdout_error),
            uncertainty,
            stability,
        ]
    });
    table(["rank", "error", "held-out error", "uncertainty", "stability"], rows)
}

pub fn solver_table(summary: &Summary) -> Table {
    let rows = summary.solvers.iter().map(|run| {
        let solver = run.solver.to_string();
        let iterations = run.iterations.to_string();
        let stop = run.stop_reason.to_string();
        [
            solver,
            iterations,
            passes(run.passes),
            seconds(run.seconds),
            figure(run.objective),
            figure(run.relative_error),
            stop,
        ]
    });
    table(["solver", "iterations", "passes", "time", "objective", "error", "stopped by"], rows)
}

fn table<const WIDTH: usize>(header: [&str; WIDTH], rows: impl Iterator<Item = [String; WIDTH]>) -> Table {
    std::iter::once(header.map(String::from)).chain(rows).map(Vec::from).collect()
}

/// A sentence that compares Q, the sum of the squared scaled residuals, with its expected value. It is `None` if the
/// fit had no uncertainties.
pub fn misfit(summary: &Summary) -> Option<String> {
    let (q, expected) = summary.q.zip(summary.q_expected)?;
    let [q, expected] = [q, expected].map(|value| indicatif::HumanCount(value.round() as u64));
    Some(format!("Q is {q}, where the uncertainties lead one to expect {expected}."))
}
