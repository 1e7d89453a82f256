//! The few lines that are printed at the end of a run.

use std::path::Path;

use indicatif::HumanBytes;

use crate::output::folder::{Command, Component, REPORT, Summary};
use crate::output::words::{self, Table};

const COMPONENTS_SHOWN: usize = 20;
const FEATURES_SHOWN: usize = 6;

pub fn lines(summary: &Summary, folder: &Path) -> String {
    let error = format!("Relative error {} at rank {}", words::figure(summary.relative_error), summary.rank);
    let mut lines = match &summary.rank_choice {
        Some(choice) => {
            vec![aligned(&words::rank_table(choice)), words::verdict(choice) + ".", choice.reason.clone()]
        }
        None if summary.command == Command::Compare => vec![aligned(&words::solver_table(summary))],
        None if summary.command == Command::Transform => [vec![error + "."], top_features(summary)].concat(),
        None => [vec![format!("{error}. {}", words::ending(summary))], top_features(summary)].concat(),
    };
    lines.extend(words::misfit(summary));
    lines.extend(words::consensus(summary));
    let seconds = words::seconds(summary.seconds);
    let passes = words::passes(summary.passes);
    let noun = if passes == "1" { "pass" } else { "passes" };
    lines.push(format!(
        "It took {seconds}, {passes} {noun} over the data and {} of memory.",
        HumanBytes(summary.peak_memory_bytes)
    ));
    lines.push(format!(
        "The result is in {}; open {} to see it.",
        folder.display(),
        folder.join(REPORT).display()
    ));
    lines.join("\n")
}

fn top_features(summary: &Summary) -> Vec<String> {
    // The numbers of a picture's pixels would tell the reader nothing.
    let are_pixels = summary.origin.axes.as_ref().is_some_and(|axes| axes.feature_shape().len() > 1);
    let count =
        |component: &Component| if are_pixels { 0 } else { component.top_features.len().min(FEATURES_SHOWN) };
    let is_shown = |component: &Component| match component.name {
        Some(_) => component.share >= words::LEAST_SHARE,
        None => {
            (count(component) > 0 || component.closest.is_some()) && summary.command != Command::Transform
        }
    };
    let candidates = (0..summary.components.len()).filter(|&index| is_shown(&summary.components[index]));
    let heaviest = summary.heaviest(candidates.clone(), COMPONENTS_SHOWN);
    let left_out = candidates.count() - heaviest.len();
    let shown: Vec<_> = heaviest.into_iter().map(|index| (&summary.components[index], index + 1)).collect();
    let width = shown
        .iter()
        .filter_map(|(component, _)| Some(component.name.as_ref()?.chars().count()))
        .fold(4, usize::max);
    let mut lines: Vec<_> = shown
        .into_iter()
        .map(|(component, number): (_, usize)| {
            let names = &component.top_features[..count(component)];
            let title = component.name.as_deref().map_or(number.to_string(), crate::error::escaped);
            let closest = component
                .closest
                .as_ref()
                .map(|closest| crate::error::escaped(&words::closest(closest)) + "  ");
            format!(
                "{title:>width$} {:>6}  {}{}",
                words::percent(component.share),
                closest.unwrap_or_default(),
                names.join(", ")
            )
        })
        .collect();
    if left_out > 0 {
        lines.push(format!("     and {left_out} more components"));
    }
    lines
}

fn aligned(table: &Table) -> String {
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        row.iter().enumerate().map(|(column, cell)| format!("  {cell:>0$}", width(column))).collect()
    };
    table.iter().map(line).collect::<Vec<String>>().join("\n")
}
