//! Reads the uncertainties of an input, and lines them up with its values. `matching` finds each sample's row and each
//! feature's column among the uncertainties, and `rows` rewrites and checks the uncertainties.

mod matching;
pub mod rows;

use super::formats::Parts;
use super::rewrite::picked;
use super::source::{Content, Source};
use crate::config::{Absent, Duplicates, InputRole, InputSettings, Missing, Negative, Settings};
use crate::dataset::Dataset;
use crate::error::{Error, Fault, Result};
use crate::runtime::Context;
use crate::store::Names;

/// A function that loads an input, as [`super::load`] does.
pub type Loader = for<'a> fn(&Source<'a>, &Settings, &Context) -> Result<Dataset<'a>>;

/// Gives `raw`, which is not yet prepared, the uncertainties that the source or the settings name.
pub fn attach<'a>(
    raw: &mut Dataset<'a>,
    source: &Source<'a>,
    settings: &Settings,
    load: Loader,
    context: &Context,
) -> Result<()> {
    if raw.uncertainties.is_some() || (source.uncertainty.is_none() && settings.input.uncertainty.is_none()) {
        return Ok(());
    }
    if raw.learned.is_some() || !raw.preparation.is_none() || raw.holds_documents() {
        return Err(Error::settings(
            "the input is a prepared block store, or documents, so uncertainties cannot be lined up with its values.\nGive the raw values. `convert` can store their uncertainties with them.",
        ));
    }
    if raw.matrix.resident() > rows::MOST_IN_RAM {
        raw.matrix.spill(context)?;
    }
    context.end_stage();
    let (own_source, own_settings) = reading(source, settings, raw.feature_names.as_ref(), context)?;
    // Each process reads all the uncertainties, since its samples may be anywhere among them.
    let loaded = load(&own_source, &own_settings, &context.aside(context.budget.free()));
    let mut given = context.cluster.agree(loaded.map_err(as_of_uncertainties))?;
    if given.matrix.resident() > rows::MOST_IN_RAM {
        given.spill(context)?;
    }
    context.end_stage();
    let (first, samples) = context.cluster.place(raw.samples())?;
    if (given.samples(), given.features()) != (samples, raw.features()) {
        return Err(matching::other_shape(raw, &given, samples, context));
    }
    let features = matching::features(raw, &given, context)?;
    let mut matrix = given.matrix.clone();
    if let Some(places) = context.cluster.agree(matching::samples(raw, &given, first, context))? {
        let mut rows = places.bands().flat_map(|band| match places.read(band) {
            Ok(rows) => rows.into_iter().map(|row| Ok(Some(row as usize))).collect(),
            Err(error) => vec![Err(error)],
        });
        matrix = picked(&matrix, &mut rows, context)?;
    } else if samples > raw.samples() {
        let own = first..first + raw.samples();
        matrix = matrix.select(|sample| own.contains(&sample), 0, context)?.0;
    }
    if features.is_some() || matrix.sparse.is_some() || raw.matrix.lists() {
        matrix = rows::in_order(&matrix, features.as_deref(), &raw.matrix, context)?;
    }
    if matrix.resident() > rows::MOST_IN_RAM {
        matrix.spill(context)?;
    }
    raw.passes += given.passes;
    raw.origin.had_uncertainties = true;
    raw.uncertainties = Some(matrix.into());
    Ok(())
}

/// The source of the uncertainties, and the settings with which to load it. `names` are the input's feature names.
fn reading<'a>(
    source: &Source<'a>,
    settings: &Settings,
    names: Option<&Names>,
    context: &Context,
) -> Result<(Source<'a>, Settings)> {
    let values = &settings.input;
    let mut own = Settings { precision: settings.precision, ..Settings::default() };
    own.input = InputSettings {
        samples: values.samples,
        anonymous: values.anonymous,
        missing: Missing::Mask,
        negative: Negative::Error,
        role: InputRole::Uncertainties,
        model_features: names
            .and_then(|names| if let Names::Held(names) = names { Some(names.clone()) } else { None }),
        ..InputSettings::default()
    };
    const LAYOUT: [&str; 15] = [
        "columns",
        "id_columns",
        "triples",
        "feature_column",
        "feature_types",
        "join",
        "dataset",
        "shape",
        "dtype",
        "delimiter",
        "decimal",
        "header",
        "header_rows",
        "skip_lines",
        "encoding",
    ];
    let path = match (&source.uncertainty, &values.uncertainty) {
        (Some(given), _) => return Ok((Source::clone(given), own)),
        (None, path) => path.clone().unwrap_or_default(),
    };
    let is_column =
        values.names_uncertainty_column() || (!values.triples.is_empty() && !context.files.exists(&path));
    own.input.path = if is_column { values.path.clone() } else { vec![path.clone()] };
    let format_of = |input: &InputSettings| Parts::find(input, &context.files).ok().map(|parts| parts.format);
    let are_files = matches!(source.content, Content::Files);
    if is_column || (are_files && format_of(&own.input) == format_of(values)) {
        own.adopt(&LAYOUT, settings);
    }
    if !own.input.triples.is_empty() {
        own.input.absent = Absent::Missing;
        own.input.id_columns.clear();
        // A sum or a mean of uncertainties is not the uncertainty of the sum or the mean.
        own.input.duplicates =
            Some(values.duplicates.filter(|&rule| rule == Duplicates::Last).unwrap_or(Duplicates::Error));
    }
    if !is_column {
        return Ok((Source::files(), own));
    }
    own.input.format = values.format;
    own.input.triples[2] = path.file_name().unwrap_or_default().to_string_lossy().into();
    Ok((Source { content: source.content.clone(), ..Source::files() }, own))
}

/// Rewords an error from loading the uncertainties, so that it names `uncertainty`. If a value was negative or
/// infinite, the advice is replaced by advice that suits uncertainties.
fn as_of_uncertainties(error: Error) -> Error {
    let (finding, remedy) = error.finding_and_remedy();
    let is_about_a_value = matches!(error.fault(), Some(Fault::NegativeValue | Fault::InfiniteValue));
    let remedy = if is_about_a_value { rows::REMEDY } else { remedy };
    // The fault is left out, so that no caller adds advice that is meant for the values.
    Error::new(error.kind(), format!("in `uncertainty`: {finding}\n{remedy}").trim_end())
}
