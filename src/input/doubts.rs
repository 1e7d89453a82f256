//! Notices where an input is plainly not what the settings take it for.

use super::formats::Parts;
use super::source::{Content, Source};
use crate::config::{Recipe, Settings};
use crate::dataset::origin::ValueKind;
use crate::dataset::text::label_text;
use crate::dataset::{Dataset, mutations};
use crate::error::{Error, Result};
use crate::runtime::Context;

/// The largest classification in use, of substitutions with two bases on each side and a strand, has 6,144 types.
const MOST_TYPES: usize = 1 << 13;

/// Every recipe is for counts.
pub fn warn_if_recipe_lacks_counts(
    dataset: &Dataset<'_>,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) {
    let is_for_counts =
        matches!(settings.recipe, Some(Recipe::SingleCell | Recipe::Text | Recipe::Signatures));
    // `transform` compares its input with the model's instead.
    if let Some(recipe) = settings.recipe
        && is_for_counts
        && !settings.input.expected.is_for_model
        && dataset.origin.values == Some(ValueKind::Fractions)
    {
        context.warn(format!(
            "the recipe `{recipe}` is for raw counts, and these values are not whole numbers: they seem to be normalised, or logarithms. {}",
            advice_on_counts(source, settings, context)
        ));
    }
}

/// A sentence that says where the raw counts may be found.
pub fn advice_on_counts(source: &Source<'_>, settings: &Settings, context: &Context) -> String {
    counts_beside(source, settings, context).unwrap_or_else(|| {
        "Give the raw counts. Where a file has them as another matrix, `dataset` names it.".into()
    })
}

fn counts_beside(source: &Source<'_>, settings: &Settings, context: &Context) -> Option<String> {
    let name = match &source.content {
        Content::Files => {
            Parts::find(&settings.input, &context.files).ok()?.counts_beside(&settings.input, context)?
        }
        Content::Fed(feed, _) => feed.counts_beside()?,
        Content::Array(_) | Content::Csr(_) => return None,
    };
    Some(format!("The input also has counts: to read those, set `dataset = {name:?}`."))
}

/// Centred values are refused for being negative. Clipping them is a poor remedy where the counts are at hand.
pub fn with_advice_on_counts(
    error: Error,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) -> Error {
    let message = error.to_string();
    if let Some((finding, remedy)) = message.split_once('\n')
        && finding.contains("has a negative value")
        && let Some(advice) = counts_beside(source, settings, context)
    {
        return Error::new(
            error.kind(),
            format!("{finding}\nIt seems to be scaled or centred. {advice}\n{remedy}"),
        );
    }
    error
}

/// Tools differ on whether a table of mutations has a row or a column for each tumour. Where the samples prove to be
/// types of mutation, a recipe's `samples` gives way: this gives the settings to read again with. The user's own stays,
/// with a warning.
pub fn settings_the_other_way_round(
    dataset: &Dataset<'_>,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) -> Result<Option<Settings>> {
    let counts = context.cluster.gather((dataset.samples(), count_types_among_samples(dataset)?))?;
    let samples: usize = counts.iter().map(|count| count.0).sum();
    let types: usize = counts.iter().map(|count| count.1).sum();
    if !mutations::are_enough(types, samples) {
        return Ok(None);
    }
    let other = dataset.samples_are.other();
    let remedy = match source.content {
        Content::Files if settings.input.samples_are_presumed => {
            context.note(&format!(
                "its {} are types of mutation, so its {other} are read as the samples",
                dataset.samples_are
            ));
            let mut settings = settings.clone();
            settings.input.samples = Some(other);
            settings.input.samples_are_presumed = false;
            return Ok(Some(settings));
        }
        Content::Files => format!("set `samples = \"{other}\"`"),
        // Data in memory may have been transposed on their way here.
        _ => "change `samples`, or transpose it".into(),
    };
    context.warn(format!(
        "the {samples} samples are named as types of mutation, so the input seems to be read the wrong way round. To make the types its features, {remedy}."
    ));
    Ok(None)
}

fn count_types_among_samples(dataset: &Dataset<'_>) -> Result<usize> {
    let mut count = 0;
    let Some(labels) = &dataset.labels else { return Ok(0) };
    if dataset.samples() > MOST_TYPES {
        return Ok(0);
    }
    for batch in labels.batches() {
        let batch = batch?;
        // A type may be split over two columns, as in `C>A` and `ACA`. The first is then a type itself.
        let columns: Vec<_> = batch.columns().iter().take(2).map(label_text).collect();
        count += (0..batch.num_rows())
            .filter(|&row| columns.iter().any(|text| mutations::is_type(&text(row))))
            .count();
    }
    Ok(count)
}
