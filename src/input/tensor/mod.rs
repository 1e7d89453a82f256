//! Loads a tensor and unfolds it into a matrix that the engine can stream. It uses the same format readers and the same
//! sample writer as a matrix does.

mod sparse;
pub mod unfolded;

use arrow::datatypes::{FieldRef, SchemaRef};

use self::unfolded::Tensor;
use super::formats::binary::{Binary, RunBuffers, shape_text};
use super::formats::parquet::ParquetFile;
use super::formats::{Parts, tns};
use super::ingest::Screen;
use super::load::{self, fingerprint_of, load_binary};
use super::locate::{Part, fingerprint};
use super::reader::{is_number, metadata::Declared};
use super::source::{Content, Source};
use crate::config::InputSettings;
use crate::config::{InputFormat, Normalize, Samples, Settings};
use crate::error::{Error, ErrorKind, Result};
use crate::runtime::Context;
use crate::store::steps;

/// Rows shorter than this are slow to stream. While a dense tensor would unfold into such rows, more of its axes are
/// flattened into the columns, as far as [`LONGEST_ROW`] allows. One axis is always left for the rows.
const SHORTEST_ROW: usize = 128;
/// No further axis of the tensor is flattened into the columns if that would make the rows longer than this.
const LONGEST_ROW: usize = 1 << 16;
/// A table with more key columns than this is not guessed to be a long table, since it is more likely a matrix of
/// counts.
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
        _ => matrix(source, settings, context),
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
            array if array.shape.len() <= 2 => return matrix(source, &settings, context),
            array if paths.len() == 1 => dense(&array, &settings, context)?,
            _ => {
                return Err(Error::data(
                    "a dense tensor must be one file.\nJoin the parts along an axis first.",
                ));
            }
        },
        InputFormat::Tns if tns::order(&first, &settings.input, context)? > 2 => {
            sparse::from_tns(paths, &unfolded(&settings)?, context)?
        }
        _ if settings.input.triples.len() > 3 => sparse::from_table(&parts, &unfolded(&settings)?, context)?,
        _ => return matrix(source, &settings, context),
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

fn matrix<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Tensor<'a>> {
    let dataset = load::load(source, settings, context)?;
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
    Ok(Settings { input: InputSettings { stays_upright: true, ..input.clone() }, ..settings.clone() })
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
    let mut leading: Vec<usize> = (0..shape.len()).collect();
    if array.fortran_order {
        leading.reverse();
    }
    let length = |axes: &[usize]| axes.iter().map(|&axis| shape[axis]).product::<usize>();
    let mut split = shape.len() - 1;
    while split > 1
        && length(&leading[split..]) < SHORTEST_ROW
        && length(&leading[split - 1..]) <= LONGEST_ROW
    {
        split -= 1;
    }
    let trailing = leading.split_off(split);
    let flat =
        Binary { shape: vec![length(&leading), length(&trailing)], fortran_order: false, ..array.clone() };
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
    let mut buffer = RunBuffers::default();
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
