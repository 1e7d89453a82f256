//! The parts of the report that show how the solving went: one fit's convergence, and the results of `rank` and
//! `compare`.

use super::chart::{Axis, Chart};
use super::drawing::{Drawing, Figures};
use super::html::{charts, escaped, section, table};
use crate::config::{CapTotal, Settings};
use crate::error::Result;
use crate::output::folder::{COMPARE_PLOT, RankChoice, RankScore, SolverRun, Summary};
use crate::output::words;
use crate::runtime::Step;

const SIZE: (u32, u32) = (440, 250);
const SIZE_WITH_LEGEND: (u32, u32) = (440, 340);

/// Draws charts side by side. Returns their HTML, and the same charts as one drawing.
fn side_by_side(
    all: impl IntoIterator<Item = Chart<'static>>,
    size: (u32, u32),
) -> Result<(String, Drawing)> {
    let drawings = all.into_iter().map(|chart| chart.drawing(size)).collect::<Result<Vec<_>>>()?;
    let html = charts(&drawings.iter().map(Drawing::svg).collect::<Vec<_>>());
    Ok((html, Drawing::grid(&drawings, drawings.len(), 0.0)))
}

/// The steps of a trace to plot. The starting point is left out if its objective is so high that it would
/// flatten the rest of the curve. It is also left out if it was measured in the same pass as the first
/// iteration, since the two points would have the same x and the line would drop straight down.
fn worth_drawing(trace: &[Step]) -> &[Step] {
    match trace {
        [start, first, _, ..] if start.objective > 3.0 * first.objective || start.passes == first.passes => {
            &trace[1..]
        }
        _ => trace,
    }
}

pub fn convergence(
    summary: &Summary,
    settings: &Settings,
    trace: &[Step],
    figures: &mut Figures,
) -> Result<String> {
    if trace.len() < 2 || !summary.solvers.is_empty() || summary.rank_choice.is_some() {
        return Ok(String::new());
    }
    let steps = || worth_drawing(trace).iter();
    let by_pass = steps().map(|step| (step.passes, step.relative_error));
    let by_time = steps().map(|step| (step.seconds, step.objective));
    let objective = if summary.loss.is_least_squares() { "objective" } else { "objective (divergence)" };
    let both = [
        Chart::of_line(Axis::Linear("passes over the data"), Axis::Magnitude("relative error"), by_pass),
        Chart::of_line(Axis::Linear("seconds"), Axis::Magnitude(objective), by_time),
    ];
    let restarts = summary.restarts.as_ref().map_or(String::new(), |restarts| {
        let ends = restarts.objectives.iter().copied();
        let [best, worst] = [f64::min, f64::max].map(|pick| words::figure(ends.clone().fold(f64::NAN, pick)));
        let kept = format!(
            " This is the best of {} starts, whose objectives ran from {best} to {worst}.",
            ends.len()
        );
        match words::consensus(summary) {
            Some(consensus) if words::subsample_of_starts(summary).is_some() => format!(" {consensus}"),
            Some(consensus) => format!("{kept} {consensus} The last point is that of the consensus."),
            None => kept,
        }
    });
    let capping = match settings.input.cap_total {
        CapTotal::None => "",
        _ => {
            " If <code>cap_total</code> scaled some samples down, only the last point counts them at their full size."
        }
    };
    let (plots, drawing) = side_by_side(both, SIZE)?;
    figures.add("convergence", &drawing);
    Ok(section("Convergence", &format!("<p>{}{restarts}{capping}</p>{plots}", words::ending(summary))))
}

pub fn rank_choice(choice: &RankChoice, figures: &mut Figures) -> Result<String> {
    let line = |name: &str, value: fn(&RankScore) -> Option<f64>| {
        (
            name.into(),
            choice
                .ranks
                .iter()
                .filter_map(|score| Some((score.rank as f64, value(score)?)))
                .collect::<Vec<_>>(),
        )
    };
    let errors = vec![
        line("fitted", |score| Some(score.relative_error)),
        line("held out", |score| Some(score.holdout_error)),
    ];
    let x = Axis::Count("rank");
    let stability = line("", |score| score.stability);
    let mut all = vec![Chart { x, y: Axis::Magnitude("relative error"), lines: errors }];
    if !stability.1.is_empty() {
        all.push(Chart { x, y: Axis::Linear("stability across starts"), lines: vec![stability] });
    }
    let suggested = choice.ranks.iter().position(|score| Some(score.rank) == choice.suggested_rank);
    let reason = escaped(&choice.reason);
    let scores = table(&words::rank_table(choice), suggested);
    let (plots, drawing) = side_by_side(all, SIZE)?;
    figures.add("ranks", &drawing);
    Ok(section(&words::verdict(choice), &format!("<p>{reason}</p>{plots}{scores}")))
}

pub fn comparison(summary: &Summary, figures: &mut Figures) -> Result<String> {
    let runs = summary.solvers.iter().enumerate();
    let Some((best, _)) = runs.min_by(|(_, a), (_, b)| a.objective.total_cmp(&b.objective)) else {
        return Ok(String::new());
    };
    let (plots, drawing) = side_by_side(races(&summary.solvers), SIZE_WITH_LEGEND)?;
    figures.0.push((COMPARE_PLOT.into(), drawing.svg()));
    let ends = table(&words::solver_table(summary), Some(best));
    Ok(section(
        "Solvers",
        &format!("<p>All began from the same factors. The least objective is marked.</p>{plots}{ends}"),
    ))
}

/// Two charts with a line for each solver: the objective against time, and against passes.
fn races(runs: &[SolverRun]) -> [Chart<'static>; 2] {
    let race = |title, cost: fn(&Step) -> f64| {
        let line = |run: &SolverRun| {
            let points = worth_drawing(&run.trace).iter().map(|step| (cost(step), step.objective));
            (run.solver.to_string(), points.collect())
        };
        Chart {
            x: Axis::Magnitude(title),
            y: Axis::Magnitude("objective"),
            lines: runs.iter().map(line).collect(),
        }
    };
    [race("seconds", |step| step.seconds), race("passes over the data", |step| step.passes)]
}
