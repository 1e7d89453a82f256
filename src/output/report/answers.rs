//! The parts of the report about the samples: which were dropped, and how their groups use the components.

use indicatif::HumanCount;

use super::html::{escaped, section, table};
use crate::output::folder::{LabelEffect, Summary};
use crate::output::tables::DRAWN;
use crate::output::tables::usage::Usage;
use crate::output::words;

const GROUPS_SHOWN: usize = 60;
const LONGEST_GROUP: usize = 40;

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

/// The report's table of the percentage of each component's variance that each label explains.
pub fn label_effects(summary: &Summary) -> String {
    if summary.label_effects.is_empty() {
        return String::new();
    }
    let name = |k: usize| summary.components[k].name.as_deref();
    let is_used = |&k: &usize| name(k).is_none() || summary.components[k].share >= words::LEAST_SHARE;
    let columns = summary.in_order_shown(summary.heaviest((0..summary.rank).filter(is_used), DRAWN));
    let row = |effect: &LabelEffect| {
        let cells = columns.iter().map(|&k| heat_cell(effect.explained[k], effect.explained[k]));
        format!("<tr><th>{}</th>{}</tr>\n", escaped(&effect.label), cells.collect::<String>())
    };
    let note = "How much of each component each label explains, in per cent of the variance of its proportions. If a label \
                is a donor or a run, a high figure marks an effect of batches, which the setting <code>batch</code> corrects.";
    section(
        "Explained by labels",
        &heat_table(summary, note, &columns, summary.label_effects.iter().map(row).collect()),
    )
}

/// An HTML table cell that shows the fraction `share` as a percentage. `depth` is the strength of its colour, from 0 to
/// 1.
fn heat_cell(share: f64, depth: f64) -> String {
    let class = if depth > 0.7 { " class=dark" } else { "" };
    format!("<td{class} style=\"--heat:{depth:.2}\">{:.0}</td>", 100.0 * share)
}

/// The HTML for a `note` and a heat map below it. `columns` has the indices of the components to show, and `rows` has
/// the HTML of the table's rows.
fn heat_table(summary: &Summary, note: &str, columns: &[usize], rows: String) -> String {
    let title = |&k: &usize| {
        format!("<th>{}</th>", summary.components[k].name.as_deref().map_or((k + 1).to_string(), escaped))
    };
    let titles: String = columns.iter().map(title).collect();
    format!(
        "<p class=note>{note}</p><div class=scrolls><table class=heat><tr><th></th>{titles}</tr>\n{rows}</table></div>"
    )
}

pub fn heat_maps(summary: &Summary, usage: &[Usage]) -> String {
    usage.chunk_by(|a, b| a.label == b.label).map(|groups| heat_map(summary, groups)).collect()
}

fn heat_map(summary: &Summary, all: &[Usage]) -> String {
    let mut shown: Vec<usize> = (0..all.len()).collect();
    shown.sort_by_key(|&at| std::cmp::Reverse(all[at].samples));
    shown.truncate(GROUPS_SHOWN);
    shown.sort_unstable();
    let groups = || shown.iter().map(|&at| &all[at]);
    let name = |k: usize| summary.components[k].name.as_deref();
    let is_used = |&k: &usize| name(k).is_none() || groups().any(|group| group.proportions[k] >= 0.005);
    let columns = summary.in_order_shown(summary.heaviest((0..summary.rank).filter(is_used), DRAWN));
    let largest = groups().flat_map(|group| &group.proportions).copied().fold(f64::MIN_POSITIVE, f64::max);

    let row = |usage: &Usage| {
        let cell = |&k: &usize| heat_cell(usage.proportions[k], usage.proportions[k] / largest);
        let group: String = if usage.group.is_empty() {
            "(missing)".into()
        } else {
            usage.group.chars().take(LONGEST_GROUP).collect()
        };
        format!(
            "<tr><th>{} <small>{}</small></th>{}</tr>\n",
            escaped(&group),
            HumanCount(usage.samples as u64),
            columns.iter().map(cell).collect::<String>()
        )
    };
    let mut note =
        "Each group, the number of its samples, and their mean use of each component in per cent.".to_owned();
    if shown.len() < all.len() || columns.len() < summary.rank {
        let share = shown.iter().map(|&at| all[at].samples).sum::<usize>() as f64 / summary.samples as f64;
        note += &format!(
            " These are {} of {} components, and groups with {} of the samples; usage.csv has all.",
            columns.len(),
            summary.rank,
            words::percent(share)
        );
    }
    section(
        &format!("Use by {}", escaped(&all[0].label)),
        &heat_table(summary, &note, &columns, groups().map(row).collect()),
    )
}
