//! The small CSV files: the trace, and the tables of `rank` and `compare`.

use std::path::Path;

use crate::error::Result;
use crate::output::folder::seal::damaged;
use crate::output::folder::{RankScore, SolverRun};
use crate::runtime::Step;

pub fn trace_csv(trace: &[Step]) -> String {
    let line = |step: &Step| {
        let Step { iteration, passes, seconds, objective, relative_error } = step;
        format!("{iteration},{passes},{seconds:.6},{objective:?},{relative_error:?}\n")
    };
    table("iteration,passes,seconds,objective,relative_error", trace.iter().map(line))
}

pub fn read_trace(path: &Path) -> Result<Vec<Step>> {
    let steps = csv::Reader::from_path(path).and_then(|reader| reader.into_deserialize().collect());
    steps.map_err(|cause| damaged(path, cause))
}

pub fn ranks_csv(scores: &[RankScore]) -> String {
    let line = |score: &RankScore| {
        let stability = score.stability.map(|stability| format!("{stability:?}")).unwrap_or_default();
        format!("{},{:?},{:?},{stability}\n", score.rank, score.relative_error, score.holdout_error)
    };
    table("rank,relative_error,holdout_error,stability", scores.iter().map(line))
}

pub fn compare_csv(runs: &[SolverRun]) -> String {
    let line = |run: &SolverRun| {
        let SolverRun { solver, iterations, passes, seconds, objective, relative_error, stop_reason, .. } =
            run;
        format!(
            "{solver},{iterations},{passes},{seconds:.6},{objective:?},{relative_error:?},{stop_reason}\n"
        )
    };
    table("solver,iterations,passes,seconds,objective,relative_error,stop_reason", runs.iter().map(line))
}

fn table(header: &str, lines: impl Iterator<Item = String>) -> String {
    std::iter::once(format!("{header}\n")).chain(lines).collect()
}
