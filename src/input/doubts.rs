//! Warnings and advice for an input that does not suit the settings, such as normalised values where counts are
//! expected.

use super::formats::Parts;
use super::ingest::type_count::TypeCount;
use super::source::{Content, Source};
use crate::config::{InputSettings, Recipe, Samples, Settings};
use crate::dataset::origin::ValueKind;
use crate::dataset::{Dataset, mutations};
use crate::error::{Error, Fault};
use crate::runtime::Context;

/// Warns if a recipe that is meant for raw counts is set, and the values seem to be fractions instead.
pub fn warn_if_recipe_lacks_counts(
    dataset: &Dataset<'_>,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) {
    let is_for_counts =
        matches!(settings.recipe, Some(Recipe::SingleCell | Recipe::Text | Recipe::Signatures));
    // `transform` gets no warning here, since it compares its input with the model's training data instead.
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

/// Warns if `ngrams` is set but has no effect: the terms were already counted with another value, or the input has no
/// documents. The second warning is left out when the input is read for a fitted model.
pub fn warn_if_ngrams_are_unused(dataset: &Dataset<'_>, settings: &InputSettings, context: &Context) {
    match &dataset.origin.tokenisation {
        _ if settings.ngrams == 1 => {}
        Some(rules) if rules.ngrams == settings.ngrams => {}
        Some(rules) => context.warn(format!(
            "`ngrams` is ignored, since the terms were already counted with `ngrams = {}`.",
            rules.ngrams
        )),
        None if settings.expected.is_for_model => {}
        None => context.warn(
            "`ngrams` is ignored, since the input holds no documents. `text_column` names a column of them."
                .into(),
        ),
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

/// Adds advice to an error about a negative value, if the input also has a matrix of counts. The matrix that was read
/// is then probably centred, and reading the counts is a better remedy than clipping it.
pub fn with_advice_on_counts(
    error: Error,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) -> Error {
    if error.fault() == Some(Fault::NegativeValue)
        && let Some(advice) = counts_beside(source, settings, context)
    {
        let (finding, remedy) = error.finding_and_remedy();
        return error.reworded(format!("{finding}\nIt seems to be scaled or centred. {advice}\n{remedy}"));
    }
    error
}

/// Checks whether the samples are named as mutation types, such as `A[C>T]G`, which should be the features. If they
/// are, the input is files and a recipe chose `samples`, it returns the settings with `samples` flipped. The caller
/// should read the input again with those.
///
/// Tools differ on whether a table of mutations has a row or a column for each tumour, so a recipe's `samples` is only
/// a guess. If no recipe chose `samples`, or the data is in memory, this function only warns.
pub fn settings_the_other_way_round(
    TypeCount { samples, types }: TypeCount,
    samples_are: Samples,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) -> Option<Settings> {
    if !mutations::are_enough(types, samples) {
        return None;
    }
    let other = samples_are.other();
    let remedy = match source.content {
        Content::Files if settings.input.samples_are_presumed => {
            context.note(&format!(
                "its {samples_are} are types of mutation, so its {other} are read as the samples"
            ));
            let mut settings = settings.clone();
            settings.input.samples = Some(other);
            settings.input.samples_are_presumed = false;
            return Some(settings);
        }
        Content::Files => format!("set `samples = \"{other}\"`"),
        // The caller may already have transposed an array in memory, so the advice cannot name the right
        // value of `samples`.
        _ => "change `samples`, or transpose it".into(),
    };
    context.warn(format!(
        "the {samples} samples are named as types of mutation, so the input seems to be read the wrong way round. To make the types its features, {remedy}."
    ));
    None
}
