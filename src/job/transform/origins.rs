//! Warns if the raw input of `transform` seems unlike the model's: if only one of the two holds counts, or if a gene
//! symbol could mean several of the input's features.

use std::collections::{BTreeMap, BTreeSet};

use crate::config::Settings;
use crate::dataset::Dataset;
use crate::dataset::origin::ValueKind;
use crate::dataset::symbols::symbol_of;
use crate::error::Result;
use crate::input::{Source, advice_on_counts};
use crate::output::Model;
use crate::runtime::Context;

pub fn compare(
    model: &Model,
    dataset: &Dataset<'_>,
    source: &Source<'_>,
    settings: &Settings,
    context: &Context,
) -> Result<()> {
    match (model.origin.values, dataset.origin.values) {
        (Some(ValueKind::Counts), Some(ValueKind::Fractions)) => context.warn(format!(
            "the model was fitted to counts, and these values are not whole numbers: they seem to be normalised, or logarithms. {}",
            advice_on_counts(source, settings, context)
        )),
        (Some(ValueKind::Fractions), Some(ValueKind::Counts)) => context.warn(
            "these values seem to be counts, and the model's input was not whole numbers. If that was normalised, or logarithms, do the same to these first.".into(),
        ),
        _ => {}
    }
    warn_if_symbol_is_ambiguous(model, dataset, context)
}

/// Warns if several of the input's features have the same gene symbol and the model has that symbol only once. It is
/// then unknown which of them the model means.
fn warn_if_symbol_is_ambiguous(model: &Model, dataset: &Dataset<'_>, context: &Context) -> Result<()> {
    let Some(names) = &model.names else { return Ok(()) };
    let settled: BTreeSet<&str> = model.origin.names_by_id.values().map(|name| symbol_of(name)).collect();
    let mut counts = BTreeMap::<&str, usize>::new();
    for symbol in dataset.origin.names_by_id.values().map(|name| symbol_of(name)) {
        if !settled.contains(symbol) {
            counts.insert(symbol, 0);
        }
    }
    if counts.is_empty() {
        return Ok(());
    }
    let before_preparation =
        model.learned.as_ref().and_then(|learned| learned.names.as_ref()).unwrap_or(names);
    before_preparation
        .for_each(|_, name| counts.get_mut(symbol_of(name)).into_iter().for_each(|count| *count += 1))?;
    if let Some(at) = names.such_that(&|name| counts.get(name) == Some(&1))?.members().next() {
        context.warn(format!(
            "several of the input's features are called {:?}, and the model has one, which is taken to be the first. To match features by ID, fit the model with `feature_column`.",
            names.shown(at)
        ));
    }
    Ok(())
}
