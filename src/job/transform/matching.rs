//! Matches the features of new samples to a model's. It also warns if the samples were read or prepared differently
//! from those that the model was fitted to.

use crate::config::keys::{FEATURE_STEPS, Key, VALUE_STEPS};
use crate::config::{InputFormat, Join, PenaltySettings, Samples, Settings};
use crate::dataset::Dataset;
use crate::error::{Error, Result};

use crate::output::Model;
use crate::runtime::Context;
use crate::store::{Matched, Names};

/// Finds the model's row for each feature of the input. `asked` is the user's own settings, before the model's took
/// their place.
pub fn rows(
    model: &Model,
    asked: &Settings,
    (dataset, format): (&Dataset<'_>, Option<InputFormat>),
    context: &Context,
) -> Result<Matched> {
    let unrepeated = unrepeated(model, asked, dataset);
    let hint = |(name, value): &(&str, String)| {
        format!("the model's input was read with `{name} = {value}`; set that here too if it applies")
    };

    let is_table = matches!(
        format,
        Some(
            InputFormat::Parquet
                | InputFormat::Arrow
                | InputFormat::Csv
                | InputFormat::Tsv
                | InputFormat::Jsonl
        )
    );
    let has_columns = is_table && dataset.samples_are == Samples::Rows && !dataset.long_table;
    let has_all = |known: &Names| {
        dataset.feature_names.as_ref().is_some_and(|found| {
            Matched::by_name(known, found, context).is_ok_and(|matched| matched.unused.count() == 0)
        })
    };
    // Advice that would only lead to another refusal is left out.
    let could_help = |(name, _): &&(&str, String)| match *name {
        "columns" => has_columns && model.names.as_ref().is_none_or(has_all),
        "id_columns" => has_columns && dataset.features() > model.shape().0,
        "triples" => has_columns && dataset.features() + dataset.label_names().len() >= 3,
        "dataset" => {
            matches!(
                format,
                Some(
                    InputFormat::H5
                        | InputFormat::H5ad
                        | InputFormat::Zarr
                        | InputFormat::Npz
                        | InputFormat::Mat
                )
            )
        }
        _ => true,
    };
    let rows = match_features(model, dataset, (has_columns, asked.input.join), context).map_err(|error| {
        let hints: String = unrepeated
            .iter()
            .filter(could_help)
            .map(|setting| format!("\nNote: {}.", hint(setting)))
            .collect();
        error.reworded(format!("{error}{hints}"))
    })?;
    // If the model was fitted with a `dataset` or `samples` setting that this job does not repeat, the input may be the
    // wrong matrix even though its features match. For `dataset`, that can happen only in HDF5, AnnData and Zarr, whose
    // readers choose one of a file's several matrices by default.
    let is_doubtful = |(name, _): &&(&str, String)| match *name {
        "dataset" => matches!(format, Some(InputFormat::H5 | InputFormat::H5ad | InputFormat::Zarr)),
        "samples" => dataset.feature_names.is_none() && dataset.samples() == dataset.features(),
        _ => false,
    };
    unrepeated.iter().filter(is_doubtful).for_each(|setting| context.warn(hint(setting)));
    let penalties = PenaltySettings::KEYS.iter().map(Key::flat_name);
    for name in VALUE_STEPS.into_iter().chain(FEATURE_STEPS).chain(["loss", "beta"]).chain(penalties) {
        let [given, own, default] =
            [asked, model.settings(), &Settings::default()].map(|settings| value(name, settings));
        let names_own_labels =
            name == "batch" && model.learned.as_ref().is_some_and(|learned| learned.batches.is_some());
        if given != own && given != default && !names_own_labels {
            context.warn(format!(
                "`{name}` is ignored, since the model's own, {}, applies",
                own.unwrap_or_default()
            ));
        }
    }
    compare_preparations(model, dataset, context);
    Ok(rows)
}

fn value(name: &str, settings: &Settings) -> Option<String> {
    Key::find(name).ok()?.value(settings)
}

/// The settings that selected the model's matrix from its input and that `asked` does not set, each with the model's
/// value.
fn unrepeated(model: &Model, asked: &Settings, dataset: &Dataset<'_>) -> Vec<(&'static str, String)> {
    let is_other_layout = model.settings().input.samples != Some(dataset.samples_are);
    let names = ["columns", "id_columns", "triples", "dataset"]
        .into_iter()
        .chain(is_other_layout.then_some("samples"));
    let unset = names.filter(|name| value(name, asked).is_none());
    unset.filter_map(|name| Some((name, value(name, model.settings())?))).collect()
}

/// Warns if the input's values were prepared differently from those that the model was fitted to. It is not an error,
/// since another tool may already have done the missing steps.
fn compare_preparations(model: &Model, dataset: &Dataset<'_>, context: &Context) {
    let Some(fitted) = model.preparation.filter(|&fitted| fitted != dataset.preparation) else { return };
    let [fitted, given] = [fitted, dataset.preparation]
        .map(|done| if done.is_none() { "no preparation".into() } else { done.to_string() });
    context.warn(format!(
        "the model was fitted to values with {fitted}, and these have {given}; `convert` them with the model's settings, or fit again with those set"
    ));
}

/// Matches the input's features to the model's, by name or by position. The two sets of names must be the same, unless
/// `join` allows a difference or the input is a long table or documents, which list only what is not zero.
fn match_features(
    model: &Model,
    dataset: &Dataset<'_>,
    (has_columns, join): (bool, Join),
    context: &Context,
) -> Result<Matched> {
    let known = model.shape().0;
    let found = dataset.features();
    let (known_names, found_names) = match (&model.names, &dataset.feature_names) {
        (Some(known), Some(found)) => (known, found),
        (None, Some(keys)) if dataset.long_table => return by_number(keys, known, context),
        (None, _) if dataset.holds_documents() => {
            return Err(Error::data(
                "the model's features have no names, so the documents' words cannot be matched to them.\nFit it with `feature_names`, or to documents.",
            ));
        }
        _ if found == known => return Ok(Matched::in_order(known)),
        _ => {
            let remedy = match () {
                _ if dataset.samples() == known => format!(
                    "If its samples are its {0}, set `samples = \"{0}\"`",
                    dataset.samples_are.other()
                ),
                _ if found > known && has_columns => "Choose the model's features with `columns`".into(),
                _ => "Give it the model's features in their order, or fit a model on these".into(),
            };
            return Err(Error::data(format!(
                "the input has {found} features, and the model has {known}.\n{remedy}."
            )));
        }
    };
    let may_differ = dataset.long_table || join != Join::Same;
    let matched = Matched::by_name(known_names, found_names, context)?;
    if dataset.holds_documents() {
        return Ok(matched);
    }
    let Matched { unknown: extra, unused: missing, .. } = &matched;
    if missing.count() > 0 && (!may_differ || missing.count() == known) {
        let others = if extra.count() == 0 {
            String::new()
        } else {
            format!(" Only the input has {}.", found_names.listed(extra))
        };
        return Err(Error::data(format!(
            "the input is missing {} of the model's {known} features: {}.{others}\nAdd them under those names, or set `join = \"intersection\"` if they were not measured, or `join = \"union\"` if they are zero.",
            missing.count(),
            known_names.listed(missing)
        )));
    }
    if extra.count() > 0 {
        let unknown = format!(
            "the model does not know {} of the input's features: {}",
            extra.count(),
            found_names.listed(extra)
        );
        if !may_differ {
            let remedy = if has_columns {
                "Leave them out with `columns`, or carry them as labels with `id_columns`"
            } else {
                "Save it without them"
            };
            return Err(Error::data(format!("{unknown}.\n{remedy}.")));
        }
        if join == Join::Intersection {
            context.note(&format!("{unknown}; they are left out"));
        } else {
            context.warn(format!("{unknown}; they count towards the error, and have no part in the weights"));
        }
    }
    Ok(matched)
}

/// Matches a long table's keys to a model without names, so that key 3 is feature 3. If some key is no feature's
/// number, the keys are matched in order, or refused if there are not `known` of them.
fn by_number(keys: &Names, known: usize, context: &Context) -> Result<Matched> {
    let matched = Matched::by_number(known, keys, context)?;
    let Some(odd) = matched.unknown.members().next() else { return Ok(matched) };
    let finding = format!(
        "the model's features have no names, and the key {:?} is none of their numbers, 0 to {}",
        keys.shown(odd),
        known - 1
    );
    if keys.count() != known {
        return Err(Error::data(format!(
            "{finding}.\nNumber the keys so, or fit the model with `feature_names`."
        )));
    }
    context.warn(format!("{finding}; the keys are as many, so they are matched in order"));
    Ok(Matched::in_order(known))
}
