//! `report.html`: one small, self-contained page. It has no scripts and makes no network requests.

mod answers;
mod chart;
mod components;
mod exposures;
mod html;
mod residuals;
mod runs;
mod spectrum;

use indicatif::HumanBytes;

use self::html::{escaped, section};
use super::folder::{Command, Summary};
use super::tables::Digest;
use super::words;
use crate::config::{Baseline, Normalize, Samples, Settings, Weighting};
use crate::error::Result;
use crate::output::tables::usage::Usage;
use crate::runtime::Step;

pub use runs::compare_plot;

const STYLE: &str = include_str!("style.css");

/// The statistics that were gathered while the factors were written, which the report draws on.
pub struct Answers<'a> {
    pub digests: &'a [Digest],
    pub markers: Option<&'a Digest>,
    pub usage: &'a [Usage],
}

pub fn page(summary: &Summary, settings: &Settings, trace: &[Step], found: &Answers<'_>) -> Result<String> {
    let inputs = &settings.input.path;
    let name = inputs
        .first()
        .and_then(|path| path.file_name())
        .map_or("an array".into(), |name| name.to_string_lossy());
    let others = if inputs.len() > 1 { format!(" and {} more", inputs.len() - 1) } else { String::new() };
    let title = escaped(&format!("nmfstream {}: {name}{others}", summary.command));
    let warnings =
        summary.warnings.iter().map(|warning| format!("<p class=warning>{}</p>\n", escaped(warning)));
    let job = escaped(&settings.to_job_file(false).chars().take(20_000).collect::<String>());
    let body = [
        format!("<h1>{title}</h1>\n<p class=note>{}</p>\n", escaped(&reading(summary, settings))),
        headline(summary),
        warnings.collect(),
        answers::preparation(summary),
        summary.rank_choice.as_ref().map(runs::rank_choice).transpose()?.unwrap_or_default(),
        runs::comparison(summary)?,
        runs::convergence(summary, trace)?,
        residuals::scaled(summary)?,
        exposures::stacked_bars(summary, found.digests),
        answers::label_effects(summary),
        answers::heat_maps(summary, found.usage),
        components::cards(summary, found.digests, found.markers, settings.recipe)?,
        section(
            "Settings",
            &format!("<details><summary>Every setting of this run</summary><pre>{job}</pre></details>"),
        ),
        format!(
            "<p class=note>nmfstream {}, {} kernel, {}</p>\n",
            summary.version,
            escaped(&summary.kernel),
            summary.precision
        ),
    ];
    Ok(format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
{}</body>
</html>
"#,
        body.concat()
    ))
}

/// A few sentences that say what input was read and how it was prepared.
fn reading(summary: &Summary, settings: &Settings) -> String {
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

fn headline(summary: &Summary) -> String {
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
    format!("<dl>{}</dl>\n", tiles.collect::<String>())
}
