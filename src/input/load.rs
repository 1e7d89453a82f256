//! Chooses how an input becomes a dataset: by reading it in place, by reusing a block store that an earlier run left,
//! or by decoding it.

use std::path::PathBuf;
use std::sync::Arc;

use super::binary::Binary;
use super::cube;
use super::formats::{Parts, stored};
use super::ingest::duplicates;
use super::ingest::join::Joined;
use super::ingest::type_count::TypeCount;
use super::ingest::{Collector, Measurements, Screen, Survey, Wanted};
use super::locate::{Part, Portion, find_parts, fingerprint};
use super::reader::identifiers::is_counter;
use super::reader::{Sink, features, selections};
use super::source::{Content, Source};
use super::stores::Done;
use super::{doubts, in_place, names, preparing, uncertainty};
use crate::config::{InputFormat, InputRole, InputSettings, Join, Normalize, Samples, Settings, is_stdin};
use crate::dataset::Dataset;
use crate::dataset::block_store::{self, Store};
use crate::error::{Error, Result};
use crate::input::locate::Location;
use crate::prepare::Preparation;
use crate::runtime::{Context, Draft, Files, Share};
use crate::store::{Checksums, Tiling, Written, is_very_sparse};

/// Loads this process's shard of the samples, checked and prepared.
pub fn load<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Dataset<'a>> {
    let mut settings = settings.clone();
    settings.input.brings_uncertainties = source.uncertainty.is_some();
    let settings = &settings;
    if settings.input.has_uncertainties() {
        settings.check_for_uncertainties()?;
    }
    let loaded = match &source.content {
        Content::Files => load_files(source, settings, context),
        Content::Array(array) => load_held(source, settings, context, |raw| load_binary(array, raw, context)),
        Content::Fed(feed, _) => load_held(source, settings, context, |raw| {
            collect_one(raw, context, |sink| feed.read(&raw.input, context, sink))
        }),
        Content::Csr(csr) => load_held(source, settings, context, |raw| {
            collect_one(raw, context, |sink| csr.read(context, sink))
        }),
    };
    let mut dataset =
        loaded.map_err(|error| doubts::with_advice_on_counts(error, source, settings, context))?;
    if settings.input.role == InputRole::Matrix {
        let count = TypeCount::of(&dataset, context)?;
        if let Some(settings) =
            doubts::settings_the_other_way_round(count, dataset.samples_are, source, settings, context)
        {
            drop(dataset);
            return load(source, &settings, context);
        }
        dataset.origin.values = context.cluster.gather(dataset.origin.values)?.into_iter().flatten().max();
        doubts::warn_if_recipe_lacks_counts(&dataset, source, settings, context);
        if dataset.origin.axes.is_none() {
            cube::refuse_sample_axes(&settings.input, &"the input")?;
        }
    }
    uncertainty::rows::check(&mut dataset, context)?;
    if settings.robust.is_some() && dataset.uncertainties.is_none() && !settings.input.expected.is_for_model {
        return Err(Error::settings(
            "`robust` measures residuals in uncertainties, and the input has none.\nSet `uncertainty`, or leave `robust` out.",
        ));
    }
    doubts::warn_if_ngrams_are_unused(&dataset, &settings.input, context);
    // These checks look for feature names that differ only in Unicode form, and for an RNA-seq tool's counters of
    // unassigned reads. They are skipped when the features are the terms of documents.
    if let Some(names) = dataset.feature_names.as_ref().filter(|_| !dataset.holds_documents()) {
        names::warn_of_twins(names, "feature", context)?;
        if let Some(name) =
            names.such_that(&|name| is_counter(name.as_bytes()))?.members().next().map(|at| names.shown(at))
        {
            context.warn(format!("the feature {name:?} counts the reads that were given to no gene, and is read as data. Remove it."));
        }
    }
    Ok(dataset)
}

/// A checksum of what [`fingerprint_of`] leaves out: the paths of the parts, the lists of names, the layout and type of
/// an array, and any uncertainties that are given in memory.
pub fn surroundings_of(source: &Source<'_>, settings: &InputSettings, files: &Files) -> Result<u32> {
    let parts = if let Content::Files = source.content { find_parts(settings, files)? } else { Vec::new() };
    surroundings(source, &parts, settings, files)
}

fn surroundings(
    source: &Source<'_>,
    parts: &[Location],
    settings: &InputSettings,
    files: &Files,
) -> Result<u32> {
    let layout = match &source.content {
        Content::Files | Content::Fed(..) => String::new(),
        Content::Array(array) => format!("{} {}", !array.is_in_c_order(), array.encoding.dtype),
        Content::Csr(csr) => csr.values.dtype.to_string(),
    };
    let layout = match source.uncertainty.as_ref().map(|own| &own.content) {
        Some(Content::Array(own)) => format!("{layout} {:08x}", own.checksum()?),
        Some(Content::Fed(_, fingerprint)) => format!("{layout} {fingerprint}"),
        Some(Content::Csr(own)) => format!("{layout} {:08x}", own.checksum()),
        Some(Content::Files) | None => layout,
    };
    let names: Vec<_> = source.feature_names.iter().flatten().flatten().collect();
    Ok(crc32fast::hash(
        format!("{} {layout} {names:?}", fingerprint::of_surroundings(parts, settings, files)?).as_bytes(),
    ))
}

/// A text that a resumed job compares with the earlier run's, to detect a changed input. For an array it has the shape
/// and, if the job has a result folder, a checksum of the values.
pub fn fingerprint_of(source: &Source<'_>, settings: &Settings, files: &Files) -> Result<String> {
    // Only a job with a result folder can be resumed, so only such a job spends a pass on a checksum of its array.
    let resumable = settings.output.dir.is_some();
    Ok(match &source.content {
        Content::Files => fingerprint::of_files(&find_parts(&settings.input, files)?, files)?,
        Content::Array(array) => {
            format!("{:?}:{:08x}", array.shape, if resumable { array.checksum()? } else { 0 })
        }
        Content::Fed(_, fingerprint) => fingerprint.clone(),
        Content::Csr(csr) => format!("{:?}:{:08x}", csr.shape, if resumable { csr.checksum() } else { 0 }),
    })
}

/// Measures the whole input without storing it. Bad values are counted, not refused.
pub fn survey(source: &Source<'_>, settings: &Settings, context: &Context) -> Result<Measurements> {
    let input = &settings.input;
    let mut sink = Survey::new(input, context);
    let (format, laid_out) = match &source.content {
        Content::Files => {
            let parts = Parts::find(input, &context.files)?;
            let mut unprepared = input.clone();
            unprepared.normalize = Normalize::None;
            unprepared.scale = 1.0;
            unprepared.log1p = false;
            parts.read_all(&unprepared, context, &mut sink)?;
            let matrix = single_array(&parts, input, context)?.map(|array| array.in_place(input, context));
            (Some(parts.format), matrix.transpose()?.flatten().is_some())
        }
        Content::Array(array) => {
            array.read(input, context, &mut sink)?;
            (None, array.in_place(input, context)?.is_some())
        }
        Content::Fed(feed, _) => feed.read(input, context, &mut sink).map(|()| (None, false))?,
        Content::Csr(csr) => csr.read(context, &mut sink).map(|()| (None, false))?,
    };
    let mut found = sink.finish()?;
    if let Some(samples_are) = found.samples_are
        && input.role == InputRole::Matrix
        && let Some(settings) =
            doubts::settings_the_other_way_round(found.type_count, samples_are, source, settings, context)
    {
        return survey(source, &settings, context);
    }
    let prepared = !Preparation::of(input).is_none();
    found.remarks.iter().for_each(|remark| context.note(remark));
    for (list, axis) in [
        (&input.feature_names, (found.features, "feature")),
        (&input.sample_names, (found.samples, "sample")),
    ] {
        if let Some(path) = list
            && input.join == Join::Same
        {
            names::NameList::open(path, axis, input, context)?;
        }
    }
    if input.sample_names.is_some() {
        found.label_names.retain(|name| name != "sample");
        found.label_names.insert(0, "sample".into());
    }
    let dense = !is_very_sparse(found.tally.entries(), found.samples, found.features);
    let usable = (laid_out && dense) || format == Some(InputFormat::Store);
    let in_place = usable && !prepared && Screen::new(input).accepts(&found.tally);
    Ok(Measurements { format, in_place, prepared, ..found })
}

/// The settings with which to decode the input. If any step of preparation must run after decoding, they ask for raw
/// values, and all the steps run afterwards. They also ask for the labels that `group_by` and `batch` need.
fn for_reading(settings: &Settings) -> Result<Settings> {
    let mut reading =
        if preparing::is_wanted(settings) { preparing::for_raw_values(settings)? } else { settings.clone() };
    reading
        .input
        .consulted
        .extend(settings.output.group_by.iter().chain(settings.input.batch_labels()).cloned());
    Ok(reading)
}

/// Loads and prepares data that the caller holds in memory. `read` makes the dataset from the settings that it is
/// given.
fn load_held<'a>(
    source: &Source<'a>,
    settings: &Settings,
    context: &Context,
    read: impl FnOnce(&Settings) -> Result<Dataset<'a>>,
) -> Result<Dataset<'a>> {
    if settings.input.source_label.is_some() {
        return Err(Error::settings(
            "`source_label` names files, and the data are in memory.\nLeave it out.",
        ));
    }
    if !matches!(source.content, Content::Fed(..)) {
        features::refuse_settings(&settings.input, &"an array")?;
    }
    let reading = for_reading(settings)?;
    let mut dataset = Dataset { preparation: Preparation::of(&reading.input), ..read(&reading)? };
    names::apply(&mut dataset, source.feature_names.as_ref(), &settings.input, context)?;
    uncertainty::attach(&mut dataset, source, settings, load, context)?;
    if preparing::is_wanted(settings) {
        dataset = preparing::run(dataset, source.learned.as_ref(), settings, None, context)?.0;
    }
    Ok(Dataset { fingerprint: fingerprint_of(source, settings, &context.files)?, ..dataset })
}

fn single_array(parts: &Parts, input: &InputSettings, context: &Context) -> Result<Option<Binary<'static>>> {
    let [path] = &parts.locations[..] else { return Ok(None) };
    if !matches!(parts.format, InputFormat::Npy | InputFormat::Raw) {
        return Ok(None);
    }
    Binary::open(&Part::open(path, &context.files)?, parts.format, input).map(Some)
}

pub(super) fn load_binary<'a>(
    array: &Binary<'a>,
    settings: &Settings,
    context: &Context,
) -> Result<Dataset<'a>> {
    match in_place::array(array, settings, context)? {
        Some(dataset) => {
            duplicates::warn_if_set(&settings.input, context);
            Ok(dataset)
        }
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

fn load_files<'a>(source: &Source<'a>, settings: &Settings, context: &Context) -> Result<Dataset<'a>> {
    if context.cluster.share.count > 1 && settings.input.path.iter().any(|path| is_stdin(path)) {
        return Err(Error::settings("the processes of a job cannot share stdin.\nSave the input to a file."));
    }
    let input = &settings.input;
    let parts = Parts::find(&settings.input, &context.files)?;
    parts.reader(input)?;
    if let Some(file) = &parts.passed_over {
        context.warn(format!(
            "files such as {} are not read, since their table does not list them as live.",
            file.display()
        ));
    }
    if parts.format == InputFormat::Store && selections(&settings.input).next().is_some() {
        context.warn("a block store has the columns that it was converted with, so `columns`, `id_columns`, `triples` and `text_column` are ignored".into());
    }
    if parts.format == InputFormat::Store
        && (input.feature_column.is_some() || !input.feature_types.is_empty())
    {
        context.warn("a block store has the features that it was converted with, so `feature_column` and `feature_types` are ignored".into());
    }
    if matches!(parts.format, InputFormat::Store | InputFormat::Npy | InputFormat::Raw) {
        duplicates::warn_if_set(input, context);
    }
    let fingerprint = fingerprint::of_files(&parts.locations, &context.files)?;
    let key = fingerprint::decoding_key(
        &fingerprint,
        surroundings(source, &parts.locations, input, &context.files)?,
        settings,
        context.cluster.share,
    );
    let kept = kept_store(&key, settings, context)?;
    // Preparation needs all the processes to take part. So a process reuses the block store that an earlier run left
    // only if every process has one.
    let any_lacks_one = context.cluster.largest(f64::from(u8::from(kept.is_none())))? != 0.0;
    if let Some(store) = &kept
        && !any_lacks_one
    {
        context.note("reusing the input as it was decoded earlier");
        store.verify(0..store.directory.samples, context)?;
        return Ok(Dataset { fingerprint, ..store.dataset(context)? });
    }
    let done = Done::of(&parts, input.absent, context)?;
    let settings =
        &done.as_ref().map_or_else(|| Ok(settings.clone()), |done| done.remaining(settings, &parts))?;
    let is_prepared_later = preparing::is_wanted(settings);
    let reading = &for_reading(settings)?;
    let draft = context.kept_store.as_deref().map(Draft::of);
    let home = draft.as_ref().map(|draft| draft.path.clone());
    let Decoded { dataset, mut begun, counts } = match read_in_place(&parts, reading, context)? {
        Some(dataset) => Decoded { counts: vec![dataset.samples()], dataset, begun: None },
        None if done.as_ref().is_some_and(Done::has_uncertainties) => {
            return Err(Error::settings(
                "a block store with uncertainties is read alone, and as it was converted.\nGive one store, with the `missing` and `samples` that it was converted with.",
            ));
        }
        None => {
            let home = if is_prepared_later { None } else { home.clone() };
            let mut decoded = decode(&parts, home, reading, context)?;
            fingerprint::require_unchanged(&parts.locations, &fingerprint, &context.files)?;
            decoded.dataset.decoding_key = Some(key.clone());
            decoded
        }
    };
    let mut dataset: Dataset<'a> = Dataset { preparation: Preparation::of(&reading.input), ..dataset };
    done.into_iter().for_each(|done| done.record(&mut dataset));
    uncertainty::attach(&mut dataset, source, settings, load, context)?;
    names::apply(&mut dataset, source.feature_names.as_ref(), input, context)?;
    if let Some(label) = &input.source_label {
        names::label_sources(&mut dataset, label, &parts.locations, &counts, context)?;
    }
    if is_prepared_later {
        context.end_stage();
        (dataset, begun) = preparing::run(dataset, source.learned.as_ref(), settings, home.clone(), context)?;
        dataset.decoding_key = Some(key);
    }
    dataset.fingerprint = fingerprint.clone();
    let Some(draft) = draft else { return Ok(dataset) };
    if begun.is_none() {
        return Ok(dataset);
    }
    if dataset.matrix.wants_tiles() {
        let tiling = Tiling { ram_limit: 0, home: home.as_deref(), ..Tiling::while_loading(context) };
        Written { matrix: dataset.matrix, checksums: begun } = dataset.matrix.tiled(tiling, context)?;
    }
    // The values are already in the draft file, so finishing the store costs little, and keeping it needs only a
    // rename.
    block_store::write(&dataset, &draft, begun, context)?;
    let stored = Store::open(&draft.path)?.dataset(context)?;
    Ok(Dataset { fingerprint, passes: dataset.passes, draft: Some(Arc::new(draft)), ..stored })
}

/// The block store that an earlier run of this job left. It is `None` unless `resume` is set and the store has this
/// `key`, which shows that it was made from the same input and settings.
fn kept_store(key: &str, settings: &Settings, context: &Context) -> Result<Option<Store>> {
    let path = context.kept_store.as_deref().filter(|path| settings.resume && path.exists());
    Ok(path.map(Store::open).transpose()?.filter(|store| store.directory.provenance.key == key))
}

fn read_in_place(parts: &Parts, settings: &Settings, context: &Context) -> Result<Option<Dataset<'static>>> {
    match (single_array(parts, &settings.input, context)?, &parts.locations[..], parts.format) {
        (Some(array), ..) => in_place::array(&array, settings, context),
        (_, [store], InputFormat::Store) => {
            in_place::store(&Part::open(store, &context.files)?, settings, context)
        }
        _ => Ok(None),
    }
}

struct Decoded {
    dataset: Dataset<'static>,
    /// The checksums of the values, if they were written to the start of a block store.
    begun: Option<Checksums>,
    /// The number of this process's samples that came from each part. It is empty if a sample may span several parts,
    /// as in a long table or in parts that each add features.
    counts: Vec<usize>,
}

fn decode(parts: &Parts, home: Option<PathBuf>, settings: &Settings, context: &Context) -> Result<Decoded> {
    let input = &settings.input;
    let read = parts.reader(&settings.input)?;
    let several = parts.locations.len() > 1;
    if several && input.join == Join::Intersection && !input.triples.is_empty() {
        return Err(Error::settings(
            "the parts of a long table are one table, so `join` has nothing to intersect.\nLeave it out.",
        ));
    }
    let joined = (several && input.join != Join::Same && input.triples.is_empty())
        .then(|| {
            Joined::of(parts.locations.len(), input, context, &mut |at, input, sink| {
                read(&Part::open(&parts.locations[at], &context.files)?, input, context, sink)
            })
        })
        .transpose()?;
    let mut input = input.clone();
    if let Some(joined) = &joined {
        input.expected.names_by_id.clone_from(&joined.names_by_id);
    }
    let input = &input;
    // In a long table, or in parts that each add features, any part may hold values of any sample. Each process then
    // reads the whole input and cuts out its shard afterwards.
    let scattered =
        !input.triples.is_empty() || (several && joined.is_none() && input.samples == Some(Samples::Columns));
    let (share, cut_later) = if scattered {
        (Share::WHOLE, context.cluster.share.count > 1)
    } else {
        (context.cluster.share, false)
    };
    let sizes = parts
        .locations
        .iter()
        .map(|part| fingerprint::size_of_part(part, &context.files))
        .collect::<Result<Vec<_>>>()?;
    let home = if cut_later { None } else { home };
    let mut collector = Collector::new(parts.locations.len(), home, settings, context).with_joined(joined);
    let mut counts = vec![0; parts.locations.len()];
    let portions = Portion::of_each(&sizes, share);
    let end = portions.iter().rposition(|portion| !portion.is_empty()).map_or(0, |last| last + 1);
    for (at, (&portion, count)) in portions.iter().zip(&mut counts).enumerate() {
        let before = collector.samples();
        // A part with none of this process's samples is skipped, unless the features are not known yet. The features,
        // their names and the precision must be learned from some part.
        if portion.is_empty() && collector.knows_features() {
            continue;
        }
        let part = parts.open(at..if portion.is_empty() { at + 1 } else { end }, input, context)?;
        let read = |sink: &mut dyn Sink| read(&part, input, context, sink);
        if !collector.collect(Wanted { portion, counted: None }, read)? {
            let mut survey = Survey::new(input, context);
            read(&mut survey)?;
            collector.collect(Wanted { portion, counted: Some(survey.finish()?.samples) }, read)?;
        }
        *count = collector.samples() - before;
        if several {
            context.files.release(part.name());
        }
    }
    let spans_parts = !input.triples.is_empty() || collector.is_side_by_side();
    let (mut dataset, begun) = collector.finish()?;
    if let [store] = &parts.locations[..]
        && parts.format == InputFormat::Store
    {
        let source = stored::open(&Part::open(store, &context.files)?)?.directory;
        dataset.long_table = source.long_table && source.samples_are == dataset.samples_are;
    }
    let samples = Portion::of_one(if cut_later { context.cluster.share } else { Share::WHOLE })
        .among(dataset.samples());
    let mut first = 0;
    for count in &mut counts {
        let part = first..first + *count;
        first = part.end;
        *count = part.end.min(samples.end).saturating_sub(part.start.max(samples.start));
    }
    let counts = if !several {
        vec![samples.len()]
    } else if spans_parts {
        Vec::new()
    } else {
        counts
    };
    Ok(Decoded { dataset: dataset.slice(samples, context)?, begun, counts })
}
