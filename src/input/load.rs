//! Chooses how an input becomes a dataset: in place, from a kept store, or by decoding.

use std::path::Path;
use std::sync::Arc;

use arrow::array::Array;

use super::binary::Binary;
use super::collector::{Collector, Wanted};
use super::detect::{Parts, find_parts};
use super::prepare::Preparation;
use super::roles::selections;
use super::screen::Screen;
use super::share::Portion;
use super::sink::Sink;
use super::source::{Content, Source};
use super::survey::{Findings, Survey};
use super::{fingerprint, is_double, reader, stored};
use crate::config::{InputFormat, Normalize, Samples, Settings};
use crate::error::{Error, Result};
use crate::store::checksums::Checksums;
use crate::store::context::{Context, Share};
use crate::store::dataset::{Dataset, Recipe};
use crate::store::file::{self, Draft, Store};
use crate::store::matrix::Matrix;
use crate::store::scan::scan;
use crate::store::writer::suits_sparse;

/// This process's share of the samples: checked, prepared and ready for the engine.
pub fn load<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Dataset<'a>> {
    let mut dataset = match &source.content {
        Content::Files => load_files(settings, context)?,
        Content::Array(array) => Dataset {
            fingerprint: fingerprint_of(source, settings)?,
            preparation: Preparation::describe(&settings.input),
            ..load_binary(array, settings, context)?
        },
        Content::Csr(csr) => Dataset {
            fingerprint: fingerprint_of(source, settings)?,
            preparation: Preparation::describe(&settings.input),
            ..collect_one(settings, context, |sink| csr.read(context, sink))?
        },
    };
    if let Some(names) = &source.feature_names {
        if names.len() != dataset.matrix.features {
            return Err(Error::settings(format!(
                "{} feature names are given, and the input has {} features.",
                names.len(),
                dataset.matrix.features
            )));
        }
        dataset.feature_names = Some(names.clone());
    }
    Ok(dataset)
}

/// Identifies the content of a source.
pub fn fingerprint_of(source: &Source<'_>, settings: &Settings) -> Result<String> {
    // Only a job with a folder can be resumed, so only then is a pass for a checksum worth making.
    let resumable = settings.output.dir.is_some();
    Ok(match &source.content {
        Content::Files => fingerprint::of_files(&find_parts(&settings.input)?.paths)?,
        Content::Array(array) => {
            format!("{:?}:{:08x}", array.shape, if resumable { array.checksum()? } else { 0 })
        }
        Content::Csr(csr) => format!("{:?}:{:08x}", csr.shape, if resumable { csr.checksum() } else { 0 }),
    })
}

/// Measures the whole input without storing it. Bad values are counted, not refused.
pub fn survey(source: &Source<'_>, settings: &Settings, context: &Context) -> Result<Findings> {
    let (input, mut survey) = (&settings.input, Survey::new(&settings.input, context));
    let (format, laid_out) = match &source.content {
        Content::Files => {
            let Parts { paths, format } = find_parts(input)?;
            let (read, mut unprepared) = (reader(format, input)?, input.clone());
            (unprepared.normalize, unprepared.scale, unprepared.log1p) = (Normalize::None, 1.0, false);
            paths.iter().try_for_each(|path| read(path, &unprepared, context, &mut survey))?;
            let is_binary = matches!(format, InputFormat::Npy | InputFormat::Raw) && paths.len() == 1;
            (Some(format), is_binary && Binary::open(&paths[0], format, input)?.as_matrix(input)?.is_some())
        }
        Content::Array(array) => {
            array.read(input, context, &mut survey)?;
            (None, array.as_matrix(input)?.is_some())
        }
        Content::Csr(csr) => csr.read(context, &mut survey).map(|()| (None, false))?,
    };
    let (found, prepared) = (survey.finish()?, Preparation::new(input).is_some());
    let dense = !suits_sparse(found.tally.entries(), found.samples, found.features);
    let usable = (laid_out && dense) || format == Some(InputFormat::Store);
    let in_place = usable && !prepared && Screen::new(input).accepts(&found.tally);
    Ok(Findings { format, in_place, prepared, ..found })
}

/// What has been done to the values by the time they are loaded, as a store records it.
fn preparation(parts: &Parts, settings: &Settings) -> Result<String> {
    if parts.format == InputFormat::Store && Preparation::new(&settings.input).is_none() {
        return stored::preparation(&parts.paths);
    }
    Ok(Preparation::describe(&settings.input))
}

pub(super) fn load_binary<'a>(
    array: &Binary<'a>,
    settings: &Settings,
    context: &Context,
) -> Result<Dataset<'a>> {
    match in_place(array, settings, context)? {
        Some(dataset) => Ok(dataset),
        None => collect_one(settings, context, |sink| array.read(&settings.input, context, sink)),
    }
}

fn collect_one(
    settings: &Settings,
    context: &Context,
    read: impl FnOnce(&mut dyn Sink) -> Result<()>,
) -> Result<Dataset<'static>> {
    let mut collector = Collector::new(1, None, settings, context);
    collector.collect(Wanted { portion: Portion::of_one(context.share), counted: None }, read)?;
    Ok(collector.finish()?.0)
}

/// The array as it is, unless its layout or its values call for a copy. A refused value does
/// too: decoding then finds it and says where it is.
fn in_place<'a>(array: &Binary<'a>, settings: &Settings, context: &Context) -> Result<Option<Dataset<'a>>> {
    let input = &settings.input;
    let Some(whole) = array.as_matrix(input)?.filter(|_| Preparation::new(input).is_none()) else {
        return Ok(None);
    };
    let (samples, row) =
        (Portion::of_one(context.share).among(whole.samples), whole.features * whole.dtype.size());
    let Some(values) = whole.values.part(samples.start * row..samples.end * row) else { return Ok(None) };
    let matrix = Matrix { samples: samples.len(), values, ..whole };
    // Mapping saves a copy, and the engine then finds the pages in place.
    matrix.values.set_mapped(matrix.bytes() <= context.store_room());
    let (stats, tally) = scan(&matrix, Some("checking"), context)?;
    let double = is_double(settings.precision, Some(matrix.dtype));
    let suits = Screen::new(input).accepts(&tally)
        && !suits_sparse(tally.entries(), matrix.samples, matrix.features)
        && (double || tally.max <= f64::from(f32::MAX));
    if !suits {
        matrix.values.set_mapped(false);
    }
    let samples_are = input.samples.unwrap_or(Samples::Rows);
    Ok(suits.then(|| Dataset { samples_are, ..Dataset::bare(matrix, stats, double) }))
}

fn load_files(settings: &Settings, context: &Context) -> Result<Dataset<'static>> {
    let parts = find_parts(&settings.input)?;
    reader(parts.format, &settings.input)?;
    if parts.format == InputFormat::Store && selections(&settings.input).next().is_some() {
        context.warn("a block store has the columns that it was converted with, so `columns`, `id_columns` and `triples` are ignored".into());
    }
    let fingerprint = fingerprint::of_files(&parts.paths)?;
    let (key, preparation) =
        (fingerprint::recipe_key(&fingerprint, settings, context.share), preparation(&parts, settings)?);
    let recipe = Recipe { key, preparation: preparation.clone() };
    if let Some(store) = kept_store(&recipe, settings, context)? {
        context.note("reusing the input as it was decoded earlier");
        store.verify(0..store.samples(), context)?;
        return store.dataset(fingerprint);
    }
    let in_place = match (&parts.paths[..], parts.format) {
        ([path], InputFormat::Npy | InputFormat::Raw) => {
            in_place(&Binary::open(path, parts.format, &settings.input)?, settings, context)?
        }
        ([path], InputFormat::Store) => stored::in_place(path, settings, context)?,
        _ => None,
    };
    if let Some(dataset) = in_place {
        return Ok(Dataset { fingerprint, preparation, ..dataset });
    }
    let draft = context.kept_store.as_deref().map(Draft::of);
    let (mut dataset, begun) = decode(&parts, draft.as_ref(), settings, context)?;
    if let ([path], InputFormat::Store) = (&parts.paths[..], parts.format) {
        let source = Store::open(path)?;
        dataset.long_table = source.is_long_table() && source.content().2 == dataset.samples_are;
    }
    fingerprint::require_unchanged(&parts.paths, &fingerprint)?;
    let (Some(draft), Some(_)) = (draft, &begun) else {
        dataset.recipe = Some(recipe);
        return Ok(Dataset { fingerprint, preparation, ..dataset });
    };
    // The values are in the draft already, so finishing it costs little, and keeping it is a rename.
    file::write(&dataset, &recipe, &draft, begun, context)?;
    let stored = Store::open(&draft.0)?.dataset(fingerprint)?;
    Ok(Dataset { passes: dataset.passes, draft: Some(Arc::new(draft)), ..stored })
}

/// The store that an earlier run of this job left, if it was made from this input in this way.
fn kept_store(recipe: &Recipe, settings: &Settings, context: &Context) -> Result<Option<Store>> {
    let path = context.kept_store.as_deref().filter(|path| settings.resume && path.exists());
    Ok(path.map(Store::open).transpose()?.filter(|store| store.recipe() == recipe))
}

fn decode(
    parts: &Parts,
    draft: Option<&Draft>,
    settings: &Settings,
    context: &Context,
) -> Result<(Dataset<'static>, Option<Checksums>)> {
    let (input, read) = (&settings.input, reader(parts.format, &settings.input)?);
    // Here any part may hold values of any sample, so a share can only be cut from the whole.
    let scattered =
        !input.triples.is_empty() || (parts.paths.len() > 1 && input.samples == Some(Samples::Columns));
    let (share, cut_later) =
        if scattered { (Share::WHOLE, context.share.count > 1) } else { (context.share, false) };
    let sizes = parts.paths.iter().map(|path| fingerprint::size_of_part(path)).collect::<Result<Vec<_>>>()?;
    let home = draft.filter(|_| !cut_later).map(|draft| draft.0.clone());
    let mut collector = Collector::new(parts.paths.len(), home, settings, context);
    for (path, portion) in parts.paths.iter().zip(Portion::of_each(&sizes, share)) {
        // Every share takes the features, their names and the precision from the first part.
        if portion.is_empty() && collector.knows_features() {
            continue;
        }
        let read = |sink: &mut dyn Sink| read(path, input, context, sink);
        if !collector.collect(Wanted { portion, counted: None }, read)? {
            let mut survey = Survey::new(input, context);
            read(&mut survey)?;
            collector.collect(Wanted { portion, counted: Some(survey.finish()?.samples) }, read)?;
        }
    }
    let (dataset, begun) = collector.finish()?;
    let samples =
        Portion::of_one(if cut_later { context.share } else { Share::WHOLE }).among(dataset.matrix.samples);
    Ok((dataset.slice(samples, context)?, begun))
}

/// The error for an input that has no rows, or else no columns.
pub(super) fn no_values(path: &Path, no_rows: bool) -> Error {
    Error::data(format!(
        "{} has no {}, so there is nothing to factorise.",
        path.display(),
        if no_rows { "rows" } else { "columns" }
    ))
}
