//! `report.html`: one small, self-contained page, which has no scripts and makes no network requests. Its figures are
//! also SVG files of their own.

mod bars;
mod chart;
mod components;
mod doubts;
mod drawing;
mod exposures;
mod groups;
mod html;
mod job;
mod panels;
mod residuals;
mod runs;
mod spectrum;
mod titles;

use self::drawing::Figures;
use self::html::{escaped, section};
use self::titles::Title;
use super::folder::Summary;
use super::tables::{DRAWN, Digests};
use super::words;
use crate::config::Settings;
use crate::error::Result;
use crate::output::tables::usage::Usage;
use crate::runtime::Step;

const STYLE: &str = include_str!("style.css");

pub struct Report {
    pub page: String,
    /// The name and the content of each figure's file.
    pub figures: Vec<(String, String)>,
}

pub fn build(
    summary: &Summary,
    settings: &Settings,
    trace: &[Step],
    digests: &Digests,
    usage: &[Usage],
) -> Result<Report> {
    let inputs = &settings.input.path;
    let name = inputs
        .first()
        .and_then(|path| path.file_name())
        .map_or("an array".into(), |name| name.to_string_lossy());
    let others = if inputs.len() > 1 { format!(" and {} more", inputs.len() - 1) } else { String::new() };
    let title = escaped(&format!("nmfstream {}: {name}{others}", summary.command));
    let job = escaped(&settings.to_job_file(false).chars().take(20_000).collect::<String>());
    let titles = &Title::of_each(summary, &digests.factors);
    let mut figures = Figures::default();
    let answer = match &summary.rank_choice {
        Some(choice) => runs::rank_choice(choice, &mut figures)?,
        None if !summary.solvers.is_empty() => runs::comparison(summary, &mut figures)?,
        None => finding(summary, titles::shown(summary, |_| false).len()),
    };
    let body = [
        format!("<h1>{title}</h1>\n<p class=note>{}</p>\n", escaped(&job::reading(summary, settings))),
        answer,
        doubts::list(summary, settings, digests, titles),
        exposures::stacked_bars(summary, &digests.factors, titles, &mut figures),
        components::cards(summary, digests, titles, settings.recipe, &mut figures)?,
        groups::usage(summary, usage, titles, &mut figures),
        groups::label_effects(summary, titles, &mut figures),
        residuals::scaled(summary, &mut figures)?,
        job::preparation(summary),
        job::figures(summary),
        runs::convergence(summary, settings, trace, &mut figures)?,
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
    let page = format!(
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
    );
    Ok(Report { page, figures: figures.0 })
}

/// One sentence that says how much of the data the components account for.
fn finding(summary: &Summary, shown: usize) -> String {
    let count = match summary.rank {
        1 => "One component accounts".into(),
        rank if shown < rank.min(DRAWN) => {
            format!("{shown} of the {rank} components are in use, and account")
        }
        rank => format!("{rank} components account"),
    };
    let share = words::percent((1.0 - summary.relative_error.powi(2)).max(0.0));
    let misfit = words::misfit(summary).unwrap_or_default();
    format!("<p class=finding>{count} for {share} of the sum of squares of the data. {misfit}</p>\n")
}
