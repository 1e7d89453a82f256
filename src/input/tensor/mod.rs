//! Loads a tensor and unfolds it into a matrix that the engine can stream. It uses the same format readers and the same
//! sample writer as a matrix does.

mod sparse;
pub mod unfolded;

use arrow::datatypes::{FieldRef, SchemaRef};

use self::unfolded::Tensor;
use super::binary::Binary;
use super::cube::leading_axes;
use super::formats::parquet::ParquetFile;
use super::formats::{Parts, tns};
use super::ingest::Screen;
use super::load::{self, fingerprint_of, load_binary};
use super::locate::{Part, fingerprint};
use super::reader::{is_number, metadata::Declared};
use super::rewrite::transpose;
use super::source::{Content, Source};
use crate::config::AxisRule;
use crate::config::InputSettings;
use crate::config::{InputFormat, InputRole, Normalize, Samples, Settings};
use crate::dataset::axes::{Axes, shape_text};
use crate::error::{Error, ErrorKind, Result};
use crate::runtime::Context;
use crate::store::{ValueBuffer, steps};

/// The most key columns that a table may have and still be guessed to be a long table, in which a row has one entry's
/// keys and then its value. Any column of integers could be a key, so a wider table is more likely a matrix of counts.
const MOST_GUESSED_KEYS: usize = 8;

/// Loads the input as a tensor. An input with two axes is loaded by [`load::load`]. If neither `triples` nor
/// `columns` is set, a Parquet file that looks like a long table is read as one, which `load::load` alone would not
/// do.
pub fn load<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Tensor<'a>> {
    match &source.content {
        Content::Array(array) if array.shape.len() > 2 => {
            let mut tensor = dense(array, settings, context)?;
            tensor.dataset.fingerprint = fingerprint_of(source, settings, &context.files)?;
            Ok(tensor)
        }
        Content::Files => load_files(source, settings, context),
        _ => flattened(source, settings, context),
    }
}

fn load_files<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Tensor<'a>> {
    let parts = Parts::find(&settings.input, &context.files)?;
    let mut settings = settings.clone();
    let Parts { locations: paths, format, .. } = &parts;
    let fingerprint = fingerprint::of_files(paths, &context.files)?;
    let first = Part::open(&paths[0], &context.files)?;
    if *format == InputFormat::Parquet
        && settings.input.triples.is_empty()
        && settings.input.columns.is_empty()
    {
        settings.input.triples = long_columns(&ParquetFile::open(&first, context)?.schema());
        if let [keys @ .., value] = &settings.input.triples[..] {
            context.note(&format!("a long table with the keys {} and the value {value}", keys.join(", ")));
        }
    }
    let mut tensor = match format {
        InputFormat::Npy | InputFormat::Raw => match Binary::open(&first, *format, &settings.input)? {
            array if array.shape.len() > 2 && paths.len() == 1 => dense(&array, &settings, context)?,
            _ => return flattened(source, &settings, context),
        },
        InputFormat::Tns if tns::order(&first, &settings.input, context)? > 2 => {
            sparse::from_tns(paths, &unfolded(&settings)?, context)?
        }
        _ if settings.input.triples.len() > 3 => sparse::from_table(&parts, &unfolded(&settings)?, context)?,
        _ => return flattened(source, &settings, context),
    };
    fingerprint::require_unchanged(paths, &fingerprint, &context.files)?;
    tensor.dataset.fingerprint = fingerprint;
    Ok(tensor)
}

/// The names of a table's key columns and then of its value column, if the schema looks like a long table's. Otherwise
/// the list is empty.
fn long_columns(schema: &SchemaRef) -> Vec<String> {
    let index = Declared::of(schema, 0).index;
    // The columns of a named pandas index are keys, and are put first. An unnamed index only numbers the rows, and is
    // dropped.
    let mut fields: Vec<_> =
        schema.fields().iter().filter(|field| !field.name().starts_with("__index_level_")).collect();
    fields.sort_by_key(|field| !index.contains(field.name()));
    let Some((value, keys)) = fields.split_last() else { return Vec::new() };
    let is_key = |field: &&FieldRef| !field.data_type().is_floating() && !field.data_type().is_nested();
    let long = (2..=MOST_GUESSED_KEYS).contains(&keys.len())
        && keys.iter().all(is_key)
        && is_number(value.data_type());
    if long { fields.iter().map(|field| field.name().clone()).collect() } else { Vec::new() }
}

/// Loads the input with the loader for matrices, and describes the result as a tensor. That loader flattens an array of
/// three or more axes and records its shape. Any other input becomes a tensor with two axes.
fn flattened<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Tensor<'a>> {
    let mut reading = settings.clone();
    reading.input.axis_rule = AxisRule::Tensor;
    let mut dataset = load::load(source, &reading, context)?;
    let is_unfolding = |axes: &mut Axes| axes.sample_axes.iter().copied().eq(0..axes.sample_axes.len());
    if let Some(axes) = dataset.origin.axes.take_if(is_unfolding) {
        unfolded(settings)?;
        if axes.is_ragged {
            return Err(Error::data(
                "the parts of a tensor may differ only along its first axis.\nCut them to one shape.",
            ));
        }
        if dataset.matrix.is_transposed {
            transpose(&mut dataset.matrix, context)?;
            dataset.checksum = None;
        }
        let trailing = axes.feature_axes();
        let Axes { mut shape, sample_axes: leading, .. } = axes;
        // The recorded shape is the first part's. The parts are stacked along the first axis, so that axis's length is
        // worked out from the number of rows in all processes.
        let rows: usize = context.cluster.gather(dataset.samples())?.iter().sum();
        shape[0] = rows / shape[1..leading.len()].iter().product::<usize>();
        let mut axis_names = vec![None; shape.len()];
        if let [axis] = trailing[..] {
            axis_names[axis] = dataset.feature_names.clone();
        }
        return Ok(Tensor { dataset, shape, leading, trailing, keys: None, axis_names });
    }
    let (leading, trailing) = if dataset.samples_are == Samples::Rows { (0, 1) } else { (1, 0) };
    let mut shape = vec![dataset.samples(); 2];
    shape[trailing] = dataset.features();
    let mut axis_names = vec![None; 2];
    axis_names[trailing] = dataset.feature_names.clone();
    Ok(Tensor { dataset, shape, leading: vec![leading], trailing: vec![trailing], keys: None, axis_names })
}

/// The settings with which to read a tensor as a matrix, which forbid transposing it. The matrix's rows are not
/// samples, so it fails if a setting about samples or features is set.
fn unfolded(settings: &Settings) -> Result<Settings> {
    let input = &settings.input;
    if input.normalize != Normalize::None
        || input.samples == Some(Samples::Columns)
        || input.feature_names.is_some()
        || input.sample_names.is_some()
    {
        return Err(Error::settings(
            "a tensor of order 3 or more has no samples, so `normalize`, `samples` and lists of names do not apply.\nLeave them out.",
        ));
    }
    if super::preparing::is_wanted(settings) || input.source_label.is_some() {
        return Err(Error::settings(
            "a tensor of order 3 or more has no samples or features to choose, weight or label.\nLeave those settings out.",
        ));
    }
    Ok(Settings { input: InputSettings { role: InputRole::Tensor, ..input.clone() }, ..settings.clone() })
}

fn dense<'a>(array: &Binary<'a>, settings: &Settings, context: &Context) -> Result<Tensor<'a>> {
    let shape = array.shape.clone();
    let settings = unfolded(settings)?;
    if shape.contains(&0) {
        return Err(Error::data(format!(
            "{} is {}, so it has no values.",
            array.name.display(),
            shape_text(&shape)
        )));
    }
    let mut leading = array.stored_axes.clone();
    let length = |axes: &[usize]| axes.iter().map(|&axis| shape[axis]).product::<usize>();
    let trailing =
        leading.split_off(leading_axes(&leading.iter().map(|&axis| shape[axis]).collect::<Vec<_>>()));
    let flat =
        Binary { shape: vec![length(&leading), length(&trailing)], stored_axes: vec![0, 1], ..array.clone() };
    let dataset = load_binary(&flat, &settings, context).map_err(|error| match error.kind() {
        ErrorKind::Data => refusal(array, &[&leading[..], &trailing].concat(), &settings).unwrap_or(error),
        _ => error,
    })?;
    Ok(Tensor { dataset, axis_names: vec![None; shape.len()], shape, leading, trailing, keys: None })
}

/// Finds the first value that the settings refuse, and returns an error that gives its index in the tensor. `axes`
/// lists the axes from slowest to fastest in storage.
fn refusal(array: &Binary<'_>, axes: &[usize], settings: &Settings) -> Option<Error> {
    let screen = Screen::new(&settings.input);
    let mut buffer = ValueBuffer::default();
    for run in steps(0..array.shape.iter().product(), 1 << 18) {
        let Err(flaw) = screen.pass(array.values(run.clone(), &mut buffer).ok()?, &mut Vec::new()) else {
            continue;
        };
        let mut index = vec![0; axes.len()];
        let mut rest = run.start + flaw.entry;
        for &axis in axes.iter().rev() {
            index[axis] = rest % array.shape[axis];
            rest /= array.shape[axis];
        }
        return Some(flaw.at(&array.name, &format!("index {index:?}, counting from 0")));
    }
    None
}
