//! The report's heat maps: how groups of samples use the components, and how much of that use each label explains.

use indicatif::HumanCount;

use super::drawing::{Anchor, Drawing, Figures, Font, INK};
use super::html::{escaped, section};
use super::titles::{Title, shown};
use crate::output::folder::Summary;
use crate::output::tables::usage::Usage;
use crate::output::words;

const GROUPS_SHOWN: usize = 60;
/// The most pixels that the title of a row or of a column takes.
const LONGEST_TITLE: f64 = 320.0;
const CELL: (f64, f64) = (30.0, 22.0);

/// A table of fractions from 0 to 1, drawn as coloured cells. It has a row for each component, and a column for each
/// group of samples or for each label.
struct HeatMap {
    /// The title of each column, and the number of its samples if it is a group.
    columns: Vec<(String, Option<usize>)>,
    rows: Vec<(String, Vec<f64>)>,
    /// The value that gets the darkest colour.
    deepest: f64,
}

impl HeatMap {
    fn drawing(&self) -> Drawing {
        let font = Font::PLAIN;
        let column_titles: Vec<String> = self
            .columns
            .iter()
            .map(|(title, samples)| {
                let count = samples.map(|samples| format!(" ({})", HumanCount(samples as u64)));
                font.fitted(title, LONGEST_TITLE) + &count.unwrap_or_default()
            })
            .collect();
        let row_titles: Vec<String> =
            self.rows.iter().map(|row| font.fitted(&row.0, LONGEST_TITLE)).collect();
        let [left, top] = [&row_titles, &column_titles]
            .map(|titles| titles.iter().map(|title| font.width_of(title)).fold(0.0, f64::max) + 12.0);
        let mut drawing =
            Drawing::new(left + CELL.0 * self.columns.len() as f64, top + CELL.1 * self.rows.len() as f64);
        for (column, title) in column_titles.iter().enumerate() {
            drawing.text(
                (left + CELL.0 * (column as f64 + 0.5) + 4.0, top - 6.0),
                Anchor::Upwards,
                font,
                title,
            );
        }
        for (row, (title, (_, shares))) in row_titles.iter().zip(&self.rows).enumerate() {
            let y = top + CELL.1 * row as f64;
            drawing.text((left - 6.0, y + 15.0), Anchor::End, font, title);
            for (column, share) in shares.iter().enumerate() {
                let x = left + CELL.0 * column as f64;
                let depth = share / self.deepest;
                let [red, green, blue] =
                    [0.0, 94.0, 150.0].map(|full| (245.0 + (full - 245.0) * depth) as u8);
                drawing.rectangle(
                    (x, y),
                    (CELL.0 - 1.0, CELL.1 - 1.0),
                    &format!("#{red:02x}{green:02x}{blue:02x}"),
                );
                if *share >= 0.005 {
                    let font = Font { colour: if depth > 0.65 { "#fff" } else { INK }, ..Font::FAINT };
                    drawing.text(
                        (x + CELL.0 / 2.0, y + 15.0),
                        Anchor::Middle,
                        font,
                        &format!("{:.0}", 100.0 * share),
                    );
                }
            }
        }
        drawing
    }

    /// The section that shows this map. The map is also added to `figures`, as `name`.
    fn section(&self, heading: &str, note: &str, name: &str, figures: &mut Figures) -> String {
        let drawing = self.drawing();
        figures.add(name, &drawing);
        section(
            heading,
            &format!("<p class=note>{note}</p><div class=\"scrolls heat\">{}</div>", drawing.svg()),
        )
    }
}

pub fn label_effects(summary: &Summary, titles: &[Title], figures: &mut Figures) -> String {
    let effects = &summary.label_effects;
    if effects.is_empty() {
        return String::new();
    }
    let row = |k: usize| (titles[k].text(), effects.iter().map(|effect| effect.explained[k]).collect());
    let map = HeatMap {
        columns: effects.iter().map(|effect| (effect.label.clone(), None)).collect(),
        rows: shown(summary, |_| false).into_iter().map(row).collect(),
        deepest: 1.0,
    };
    let note = "Each number is the percentage of the variance in a component's use that a label explains. If the label is \
                a donor or a run, a high number marks an effect of batches, which <code>--batch</code> corrects.";
    map.section("Explained by labels", note, "labels", figures)
}

pub fn usage(summary: &Summary, usage: &[Usage], titles: &[Title], figures: &mut Figures) -> String {
    let labels = usage.chunk_by(|a, b| a.label == b.label).zip(1..);
    labels
        .map(|(groups, number)| usage_by_label(summary, groups, titles, &format!("usage-{number}"), figures))
        .collect()
}

fn usage_by_label(
    summary: &Summary,
    all: &[Usage],
    titles: &[Title],
    name: &str,
    figures: &mut Figures,
) -> String {
    let mut largest: Vec<usize> = (0..all.len()).collect();
    largest.sort_by_key(|&at| std::cmp::Reverse(all[at].samples));
    largest.truncate(GROUPS_SHOWN);
    largest.sort_unstable();
    let groups = || largest.iter().map(|&at| &all[at]);
    let column = |usage: &Usage| {
        (if usage.group.is_empty() { "(missing)".into() } else { usage.group.clone() }, Some(usage.samples))
    };
    let row = |k: usize| (titles[k].text(), groups().map(|group| group.proportions[k]).collect());
    let components = shown(summary, |k| groups().any(|group| group.proportions[k] >= 0.005));
    let map = HeatMap {
        columns: groups().map(column).collect(),
        rows: components.into_iter().map(row).collect(),
        deepest: groups().flat_map(|group| &group.proportions).copied().fold(f64::MIN_POSITIVE, f64::max),
    };
    let mut note =
        "Each column is a group, with the number of its samples. It shows their mean use of each component, \
                    in per cent."
            .to_owned();
    if largest.len() < all.len() || map.rows.len() < summary.rank {
        let share = groups().map(|group| group.samples).sum::<usize>() as f64 / summary.samples as f64;
        note += &format!(
            " These are {} of {} components, and groups with {} of the samples; usage.csv has all.",
            map.rows.len(),
            summary.rank,
            words::percent(share)
        );
    }
    map.section(&format!("Use by {}", escaped(&all[0].label)), &note, name, figures)
}
