//! Chooses how an input becomes a dataset: in place, from a kept store, or by decoding.

use std::sync::Arc;

use arrow::array::Array;

use super::formats::binary::Binary;
use super::formats::{Parts, stored};
use super::ingest::{Collector, Measurements, Screen, Survey, Wanted};
use super::locate::{Part, Portion, find_parts, fingerprint};
use super::reader::identifiers::is_counter;
use super::reader::{Sink, selections};
use super::source::{Content, Source};
use super::{in_place, names};
use crate::config::{InputFormat, InputSettings, Normalize, Samples, Settings};
use crate::dataset::Dataset;
use crate::dataset::block_store::{self, Store};
use crate::error::{Error, Result};
use crate::prepare::Preparation;
use crate::runtime::{Context, Draft, Share};
use crate::store::{Checksums, suits_sparse};

/// This process's share of the samples: checked, prepared and ready for the engine.
pub fn load<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Dataset<'a>> {
    let mut dataset = match &source.content {
        Content::Files => load_files(settings, context)?,
        Content::Array(array) => Dataset {
            fingerprint: fingerprint_of(source, settings)?,
            preparation: Preparation::of(&settings.input),
            ..load_binary(array, settings, context)?
        },
        Content::Csr(csr) => Dataset {
            fingerprint: fingerprint_of(source, settings)?,
            preparation: Preparation::of(&settings.input),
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
    names::apply(&mut dataset, &settings.input, context)?;
    if let Some(names) = &dataset.feature_names {
        names::warn_of_twins(names, "feature", context);
        if let Some(name) = names.iter().flatten().find(|name| is_counter(name.as_bytes())) {
            context.warn(format!("the feature {name:?} counts the reads that were given to no gene, and is read as data. Remove it."));
        }
    }
    Ok(dataset)
}

/// Identifies what [`fingerprint_of`] leaves out: the parts' places, the lists of names, an array's layout.
pub fn surroundings_of(source: &Source<'_>, settings: &InputSettings) -> Result<u32> {
    let (parts, layout) = match &source.content {
        Content::Files => (find_parts(settings)?, String::new()),
        Content::Array(array) => (Vec::new(), format!("{} {}", array.fortran_order, array.encoding.dtype)),
        Content::Csr(csr) => (Vec::new(), csr.values.dtype.to_string()),
    };
    let names: Vec<_> = source.feature_names.iter().flatten().flatten().collect();
    Ok(crc32fast::hash(
        format!("{} {layout} {names:?}", fingerprint::of_surroundings(&parts, settings)?).as_bytes(),
    ))
}

/// Identifies a source quickly.
pub fn fingerprint_of(source: &Source<'_>, settings: &Settings) -> Result<String> {
    // Only a job with a folder can be resumed, so only then is a pass for a checksum worth making.
    let resumable = settings.output.dir.is_some();
    Ok(match &source.content {
        Content::Files => fingerprint::of_files(&find_parts(&settings.input)?)?,
        Content::Array(array) => {
            format!("{:?}:{:08x}", array.shape, if resumable { array.checksum()? } else { 0 })
        }
        Content::Csr(csr) => format!("{:?}:{:08x}", csr.shape, if resumable { csr.checksum() } else { 0 }),
    })
}

/// Measures the whole input without storing it. Bad values are counted, not refused.
pub fn survey(source: &Source<'_>, settings: &Settings, context: &Context) -> Result<Measurements> {
    let (input, mut survey) = (&settings.input, Survey::new(&settings.input, context));
    let (format, laid_out) = match &source.content {
        Content::Files => {
            let (parts, mut unprepared) = (Parts::find(input)?, input.clone());
            (unprepared.normalize, unprepared.scale, unprepared.log1p) = (Normalize::None, 1.0, false);
            parts.read_all(&unprepared, context, &mut survey)?;
            let matrix = single_array(&parts, input, context)?.map(|array| array.as_matrix(input));
            (Some(parts.format), matrix.transpose()?.flatten().is_some())
        }
        Content::Array(array) => {
            array.read(input, context, &mut survey)?;
            (None, array.as_matrix(input)?.is_some())
        }
        Content::Csr(csr) => csr.read(context, &mut survey).map(|()| (None, false))?,
    };
    let (mut found, prepared) = (survey.finish()?, !Preparation::of(input).is_none());
    found.remarks.iter().for_each(|remark| context.note(remark));
    for (list, axis) in [
        (&input.feature_names, (found.features, "feature")),
        (&input.sample_names, (found.samples, "sample")),
    ] {
        list.iter().try_for_each(|path| names::NameList::open(path, axis, input, context).map(drop))?;
    }
    if input.sample_names.is_some() {
        found.label_names.retain(|name| name != "sample");
        found.label_names.insert(0, "sample".into());
    }
    let dense = !suits_sparse(found.tally.entries(), found.samples, found.features);
    let usable = (laid_out && dense) || format == Some(InputFormat::Store);
    let in_place = usable && !prepared && Screen::new(input).accepts(&found.tally);
    Ok(Measurements { format, in_place, prepared, ..found })
}

/// What has been done to the values by the time they are loaded, as a store records it.
fn preparation(parts: &Parts, input: &InputSettings, context: &Context) -> Result<Preparation> {
    if parts.format != InputFormat::Store || !Preparation::of(input).is_none() {
        return Ok(Preparation::of(input));
    }
    let of = |at| Ok::<_, Error>(stored::open(&Part::open(at)?, context)?.directory.provenance.preparation);
    let first = of(&parts.locations[0])?;
    for path in &parts.locations[1..] {
        if of(path)? != first {
            return Err(Error::data(format!(
                "{} and {} were prepared differently.\nConvert them with the same `normalize`, `scale` and `log1p`.",
                parts.locations[0].path.display(),
                path.path.display()
            )));
        }
    }
    Ok(first)
}

fn single_array(parts: &Parts, input: &InputSettings, context: &Context) -> Result<Option<Binary<'static>>> {
    let ([path], InputFormat::Npy | InputFormat::Raw) = (&parts.locations[..], parts.format) else {
        return Ok(None);
    };
    Binary::open(&Part::open(path)?, parts.format, input, context).map(Some)
}

pub(super) fn load_binary<'a>(
    array: &Binary<'a>,
    settings: &Settings,
    context: &Context,
) -> Result<Dataset<'a>> {
    match in_place::array(array, settings, context)? {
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
    collector.collect(Wanted { portion: Portion::of_one(context.cluster.share), counted: None }, read)?;
    Ok(collector.finish()?.0)
}

fn load_files(settings: &Settings, context: &Context) -> Result<Dataset<'static>> {
    let (input, parts) = (&settings.input, Parts::find(&settings.input)?);
    parts.reader(input)?;
    if let Some(file) = &parts.passed_over {
        context.warn(format!(
            "files such as {} are not read, since their table does not list them as live.",
            file.display()
        ));
    }
    if parts.format == InputFormat::Store && selections(&settings.input).next().is_some() {
        context.warn("a block store has the columns that it was converted with, so `columns`, `id_columns` and `triples` are ignored".into());
    }
    let fingerprint = fingerprint::of_files(&parts.locations)?;
    let key = fingerprint::decoding_key(&fingerprint, &parts.locations, settings, context.cluster.share)?;
    let preparation = preparation(&parts, input, context)?;
    if let Some(store) = kept_store(&key, settings, context)? {
        context.note("reusing the input as it was decoded earlier");
        store.verify(0..store.directory.samples, context)?;
        return store.dataset(fingerprint);
    }
    let store = (parts.format == InputFormat::Store && parts.locations.len() == 1)
        .then(|| Part::open(&parts.locations[0]))
        .transpose()?;
    let in_place = match (single_array(&parts, input, context)?, &store) {
        (Some(array), _) => in_place::array(&array, settings, context)?,
        (_, Some(part)) => in_place::store(part, settings, context)?,
        _ => None,
    };
    if let Some(dataset) = in_place {
        return Ok(Dataset { fingerprint, preparation, ..dataset });
    }
    let draft = context.kept_store.as_deref().map(Draft::of);
    let (mut dataset, begun) = decode(&parts, draft.as_ref(), settings, context)?;
    if let Some(part) = &store {
        let source = stored::open(part, context)?;
        dataset.long_table =
            source.directory.long_table && source.directory.samples_are == dataset.samples_are;
    }
    fingerprint::require_unchanged(&parts.locations, &fingerprint)?;
    (dataset.fingerprint, dataset.preparation, dataset.decoding_key) =
        (fingerprint.clone(), preparation, Some(key));
    let (Some(draft), Some(_)) = (draft, &begun) else { return Ok(dataset) };
    // The values are in the draft already, so finishing it costs little, and keeping it is a rename.
    block_store::write(&dataset, &draft, begun, context)?;
    let stored = Store::open(&draft.path)?.dataset(fingerprint)?;
    Ok(Dataset { passes: dataset.passes, draft: Some(Arc::new(draft)), ..stored })
}

/// The store that an earlier run of this job left, if it was made from this input in this way.
fn kept_store(key: &str, settings: &Settings, context: &Context) -> Result<Option<Store>> {
    let path = context.kept_store.as_deref().filter(|path| settings.resume && path.exists());
    Ok(path.map(Store::open).transpose()?.filter(|store| store.directory.provenance.key == key))
}

fn decode(
    parts: &Parts,
    draft: Option<&Draft>,
    settings: &Settings,
    context: &Context,
) -> Result<(Dataset<'static>, Option<Checksums>)> {
    let (input, read) = (&settings.input, parts.reader(&settings.input)?);
    // Here any part may hold values of any sample, so a share can only be cut from the whole.
    let scattered =
        !input.triples.is_empty() || (parts.locations.len() > 1 && input.samples == Some(Samples::Columns));
    let (share, cut_later) = if scattered {
        (Share::WHOLE, context.cluster.share.count > 1)
    } else {
        (context.cluster.share, false)
    };
    let sizes =
        parts.locations.iter().map(|path| fingerprint::size_of_part(path)).collect::<Result<Vec<_>>>()?;
    let home = draft.filter(|_| !cut_later).map(|draft| draft.path.clone());
    let mut collector = Collector::new(parts.locations.len(), home, settings, context);
    for (path, portion) in parts.locations.iter().zip(Portion::of_each(&sizes, share)) {
        // Every share takes the features, their names and the precision from the first part.
        if portion.is_empty() && collector.knows_features() {
            continue;
        }
        let part = Part::open(path)?;
        let read = |sink: &mut dyn Sink| read(&part, input, context, sink);
        if !collector.collect(Wanted { portion, counted: None }, read)? {
            let mut survey = Survey::new(input, context);
            read(&mut survey)?;
            collector.collect(Wanted { portion, counted: Some(survey.finish()?.samples) }, read)?;
        }
    }
    let (dataset, begun) = collector.finish()?;
    let samples = Portion::of_one(if cut_later { context.cluster.share } else { Share::WHOLE })
        .among(dataset.matrix.samples);
    Ok((dataset.slice(samples, context)?, begun))
}
