//! The parts of the report about the job itself: what was read and dropped, and what the run took.

use indicatif::{HumanBytes, HumanCount};

use super::html::{section, table};
use crate::config::{Baseline, Normalize, Samples, Settings, Weighting};
use crate::output::folder::{Command, Summary};
use crate::output::words;

pub fn preparation(summary: &Summary) -> String {
    if summary.dropped.is_empty() {
        return String::new();
    }
    let count = |count: usize| HumanCount(count as u64).to_string();
    let mut left = summary
        .dropped
        .iter()
        .fold((summary.samples, summary.features), |all, step| (all.0 + step.samples, all.1 + step.features));
    let mut rows = vec![
        ["step", "dropped", "samples left", "features left"].map(String::from).to_vec(),
        vec!["the input".into(), String::new(), count(left.0), count(left.1)],
    ];
    for step in &summary.dropped {
        left = (left.0 - step.samples, left.1 - step.features);
        rows.push(vec![step.step.clone(), count(step.samples + step.features), count(left.0), count(left.1)]);
    }
    section("Preparation", &table(&rows, None))
}

/// A few sentences that say what input was read and how it was prepared.
pub fn reading(summary: &Summary, settings: &Settings) -> String {
    let input = &settings.input;
    let steps = [
        (input.samples == Some(Samples::Columns)).then(|| "Samples are the file's columns".into()),
        (input.negative != Settings::default().input.negative)
            .then(|| format!("Negative values: {}", input.negative)),
        (input.missing != Settings::default().input.missing)
            .then(|| format!("Missing values: {}", input.missing)),
        (input.normalize != Normalize::None).then(|| format!("Scaled to unit {} norm", input.normalize)),
        (input.scale != 1.0).then(|| format!("Multiplied by {}", input.scale)),
        input.log1p.then(|| "Taken to ln(1 + v)".into()),
        (!input.batch.is_empty()).then(|| format!("Corrected for batches by {}", input.batch.join(" and "))),
        (input.baseline == Baseline::Mean).then(|| "Each feature's mean was subtracted".into()),
        (input.weighting != Weighting::None).then(|| format!("Weighted by {}", input.weighting)),
    ];
    steps
        .into_iter()
        .flatten()
        .fold(format!("{}.", summary.input.split("; dropped ").next().unwrap_or_default()), |text, step| {
            format!("{text} {step}.")
        })
}

pub fn figures(summary: &Summary) -> String {
    let of_one_fit = !matches!(summary.command, Command::Rank | Command::Compare);
    let figures = [
        summary.rank_choice.is_none().then(|| ("rank", summary.rank.to_string())),
        of_one_fit.then(|| ("relative error", words::figure(summary.relative_error))),
        summary.consensus.map(|consensus| ("stability", format!("{:.2}", consensus.stability))),
        (summary.command != Command::Compare).then(|| ("solver", summary.solver.to_string())),
        Some(("loss", summary.loss.to_string())),
        Some(("passes over the data", words::passes(summary.passes))),
        Some(("time", words::seconds(summary.seconds))),
        Some(("peak memory", HumanBytes(summary.peak_memory_bytes).to_string())),
    ];
    let tiles = figures
        .into_iter()
        .flatten()
        .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"));
    section("The run", &format!("<dl>{}</dl>", tiles.collect::<String>()))
}
