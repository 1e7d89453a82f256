//! The part of the report that says what to distrust.

use super::html::{escaped, identifier, section};
use super::titles::Title;
use crate::config::Settings;
use crate::output::folder::{Command, Summary};
use crate::output::tables::{Digest, Digests};
use crate::output::words;

/// A component is unstable if its stability in a consensus is below this.
const LEAST_STABILITY: f64 = 0.7;
/// Without a consensus, a component is unstable if its mean cosine with its matches in the other starts is below this.
const LEAST_RECURRENCE: f64 = 0.9;
/// A label whose name has one of these words is taken to name batches.
const BATCH_WORDS: [&str; 12] = [
    "batch",
    "chemistry",
    "dataset",
    "donor",
    "lane",
    "library",
    "patient",
    "plate",
    "run",
    "sample",
    "site",
    "study",
];
/// A sample fits badly if its relative error exceeds both this multiple of the samples' median error and
/// [`LEAST_BAD_ERROR`].
const BAD_RATIO: f64 = 1.5;
const LEAST_BAD_ERROR: f64 = 0.2;
/// The index of `relative_error` among the numeric columns of `samples.parquet`.
const ERROR_COLUMN: usize = 1;
const MOST_LISTED: usize = 8;

pub fn list(summary: &Summary, settings: &Settings, digests: &Digests, titles: &[Title]) -> String {
    let mut doubts: Vec<String> = summary.warnings.iter().map(|warning| escaped(warning)).collect();
    doubts.extend(unstable(summary, titles));
    doubts.extend(following_batches(summary, settings, titles));
    doubts.extend(digests.samples.as_ref().and_then(badly_fitted));
    let mut content: String = doubts.iter().map(|doubt| format!("<p class=warning>{doubt}</p>\n")).collect();
    if doubts.is_empty() {
        content += "<p>The checks that were made found nothing.</p>";
    }
    let unchecked = [
        (summary.command == Command::Fit && summary.restarts.is_none()).then_some(
            "To see whether other starts find the same components, add <code>--restarts 10</code>.",
        ),
        (matches!(summary.command, Command::Fit | Command::Transform) && digests.samples.is_none())
            .then_some("To find the samples that fit badly, add <code>--sample-fit</code>."),
    ];
    let unchecked: Vec<_> = unchecked.into_iter().flatten().collect();
    section("What to distrust", &format!("{content}<p class=note>{}</p>", unchecked.join(" ")))
}

/// Joins the first few of `items`, which are HTML, or gives `None` if there are none.
fn listed(items: impl Iterator<Item = String>) -> Option<String> {
    let items: Vec<_> = items.collect();
    let more = items.len().saturating_sub(MOST_LISTED);
    let rest = (more > 0).then(|| format!("and {more} more"));
    Some(items.into_iter().take(MOST_LISTED).chain(rest).collect::<Vec<_>>().join("; "))
        .filter(|text| !text.is_empty())
}

fn unstable(summary: &Summary, titles: &[Title]) -> Option<String> {
    let recurrence = &summary.restarts.as_ref()?.recurrence;
    let is_unstable = |&k: &usize| match summary.components[k].stability {
        Some(stability) => stability < LEAST_STABILITY,
        None => recurrence.get(k).is_some_and(|&cosine| cosine < LEAST_RECURRENCE),
    };
    let learned = summary.known_components.unwrap_or(0)..titles.len();
    let named = listed(learned.filter(is_unstable).map(|k| titles[k].html()))?;
    Some(format!(
        "<strong>These components are unstable</strong>, since other starts did not find the same ones. A lower rank may help.\n{named}"
    ))
}

fn following_batches(summary: &Summary, settings: &Settings, titles: &[Title]) -> Vec<String> {
    let names_batches = |label: &String| {
        settings.input.batch.contains(label)
            || settings.input.source_label.as_ref() == Some(label)
            || label
                .to_lowercase()
                .split(|letter: char| !letter.is_alphabetic())
                .any(|word| BATCH_WORDS.contains(&word))
    };
    let effects = summary.label_effects.iter().filter(|effect| names_batches(&effect.label));
    let doubts = effects.filter_map(|effect| {
        let following =
            titles.iter().zip(&effect.explained).filter(|&(_, &share)| share > words::FOLLOWS_A_LABEL);
        let named =
            listed(following.map(|(title, &share)| format!("{} ({})", title.html(), words::percent(share))))?;
        let remedy = match settings.input.batch.contains(&effect.label) {
            true => {
                "The batches were corrected, so these may be kinds of sample that only some batches have."
            }
            false => "If that label names batches, correct for it with <code>--batch</code>.",
        };
        let label = identifier(&effect.label);
        Some(format!(
            "<strong>These components follow {label}</strong>, which explains much of their use. {remedy}\n{named}"
        ))
    });
    doubts.collect()
}

fn badly_fitted(samples: &Digest) -> Option<String> {
    let mut errors: Vec<f64> = samples.examples.iter().map(|(_, figures)| figures[ERROR_COLUMN]).collect();
    errors.sort_by(f64::total_cmp);
    let median = *errors.get(errors.len() / 2)?;
    let worst = samples.heaviest[ERROR_COLUMN].iter().take(MOST_LISTED);
    let bad = worst.filter(|sample| sample.weight > (BAD_RATIO * median).max(LEAST_BAD_ERROR));
    let named = listed(bad.map(|sample| format!("{} ({:.2})", identifier(&sample.label), sample.weight)))?;
    Some(format!(
        "<strong>These samples fit worst.</strong> A typical sample's relative error is {median:.2}, and samples.parquet has them all.\n{named}"
    ))
}
