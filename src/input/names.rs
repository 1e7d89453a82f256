//! Applies the names that the user gives to an input's features and samples, and warns of names that look alike.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, StringArray};
use unicode_normalization::UnicodeNormalization;

use super::locate::{ByteSource, Location};
use super::reader::sink::label_batch;
use super::reader::text::list;
use crate::config::{InputSettings, absolute};
use crate::dataset::{Dataset, LabelWriter, Labels};
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::{Names, NamesWriter, steps};

/// A file of names, checked to have one name for each feature or for each sample.
pub struct NameList<'l> {
    bytes: ByteSource,
    settings: &'l InputSettings,
    context: &'l Context<'l>,
    /// Whether the file's empty lines are skipped. Otherwise each is an empty name.
    skips_empty: bool,
}

impl<'l> NameList<'l> {
    /// Opens a list, and fails unless it has `count` names. `axis` is "feature" or "sample", for messages.
    pub fn open(
        path: &Path,
        (count, axis): (usize, &str),
        settings: &'l InputSettings,
        context: &'l Context<'l>,
    ) -> Result<Self> {
        if !context.files.is_file(path) {
            return Err(Error::data(format!(
                "`{axis}_names` is {}, and there is no such file.",
                path.display()
            )));
        }
        let bytes = ByteSource::open(path, &context.files)?;
        let mut lines = 0;
        let mut named = 0;
        let mut last_named = 0;
        list::for_each_batch(&bytes, settings, context, &mut |batch| {
            for name in batch {
                lines += 1;
                if !name.is_empty() {
                    named += 1;
                    last_named = lines;
                }
            }
            Ok(())
        })?;
        if named == count || last_named == count {
            return Ok(Self { bytes, settings, context, skips_empty: named == count });
        }
        let remedy = if named == count + 1 {
            "Remove its header, if it has one"
        } else {
            "Give one name on each line, and check `samples`"
        };
        Err(Error::data(format!(
            "{} has {named} names, and the input has {count} {axis}s.\n{remedy}.",
            path.display()
        )))
    }

    fn for_each_batch(
        &self,
        wanted: Range<usize>,
        mut take: impl FnMut(&[&str]) -> Result<()>,
    ) -> Result<()> {
        let mut first = 0;
        list::for_each_batch(&self.bytes, self.settings, self.context, &mut |mut names| {
            names.retain(|name| !(self.skips_empty && name.is_empty()));
            let [start, end] = [wanted.start, wanted.end].map(|at| at.saturating_sub(first).min(names.len()));
            first += names.len();
            take(&names[start..end])
        })
    }
}

/// Replaces a dataset's names: first with the feature names `given` by the caller, and then with the lists that
/// `feature_names` and `sample_names` point to.
pub fn apply(
    dataset: &mut Dataset<'_>,
    given: Option<&StringArray>,
    settings: &InputSettings,
    context: &Context,
) -> Result<()> {
    if let Some(names) = given {
        let count = names.len();
        let features = dataset.features();
        if count != features {
            return Err(Error::settings(format!(
                "{count} feature names are given, and the input has {features} features."
            )));
        }
        dataset.feature_names = Some(names.clone().into());
    }
    if let Some(path) = &settings.feature_names {
        let count = dataset.features();
        let mut names = NamesWriter::new(context);
        NameList::open(path, (count, "feature"), settings, context)?
            .for_each_batch(0..count, |batch| batch.iter().try_for_each(|name| names.push(name)))?;
        dataset.feature_names = Some(names.finish()?);
    }
    if let Some(path) = &settings.sample_names {
        let shares = context.cluster.gather(dataset.samples())?;
        let first = shares[..context.cluster.share.index].iter().sum();
        let list = NameList::open(path, (shares.iter().sum(), "sample"), settings, context)?;
        let batch = |names: &[&str]| label_batch("sample", StringArray::from_iter_values(names));
        let mut writer = LabelWriter::new(batch(&[])?.schema_ref(), context)?;
        list.for_each_batch(first..first + dataset.samples(), |names| writer.push(&batch(names)?))?;
        let names = writer.finish()?;
        dataset.labels = Some(
            dataset.labels.as_ref().map_or_else(|| Ok(names.clone()), |own| beside(&names, own, context))?,
        );
    }
    Ok(())
}

/// Adds a label named `title` that gives each sample's file, as a path relative to the deepest folder that holds all
/// the `parts`. `counts` has the number of this process's samples from each part, or is empty if a sample may span
/// several parts. It fails if `counts` is empty, or if another label is named `title`.
pub fn label_sources(
    dataset: &mut Dataset<'_>,
    title: &str,
    parts: &[Location],
    counts: &[usize],
    context: &Context,
) -> Result<()> {
    if counts.is_empty() {
        return Err(Error::settings(
            "`source_label` needs each sample to be from one file, and here the files share them.\nLeave it out, or set `join` if each file has samples of its own.",
        ));
    }
    let numbered = dataset.labels.is_none();
    if dataset.label_names().iter().any(|name| name == title) || (numbered && title == "sample") {
        return Err(Error::settings(format!(
            "`source_label` is {title:?}, and the input has a label of that name.\nChoose another."
        )));
    }
    let paths: Vec<_> = parts.iter().map(|part| absolute(&part.path)).collect();
    let root = paths[0]
        .ancestors()
        .skip(1)
        .find(|folder| paths.iter().all(|path| path.starts_with(folder)))
        .unwrap_or(Path::new(""));
    let mut first: usize =
        context.cluster.gather(dataset.samples())?[..context.cluster.share.index].iter().sum();
    // If the dataset has no other label, a `sample` column with each sample's number is added too.
    let batch = |name: &str, rows: Range<usize>| {
        let numbers = Arc::new(Int64Array::from_iter_values(rows.clone().map(|row| row as i64))) as ArrayRef;
        let names = Arc::new(StringArray::from_iter_values(rows.map(|_| name))) as ArrayRef;
        RecordBatch::try_from_iter(
            numbered.then_some(("sample", numbers)).into_iter().chain([(title, names)]),
        )
        .map_err(Error::data)
    };
    let mut writer = LabelWriter::new(batch("", 0..0)?.schema_ref(), context)?;
    for (path, &count) in paths.iter().zip(counts) {
        let name = path.strip_prefix(root).unwrap_or(path).to_string_lossy();
        steps(first..first + count, 1 << 13).try_for_each(|rows| writer.push(&batch(&name, rows)?))?;
        first += count;
    }
    let sources = writer.finish()?;
    dataset.labels = Some(
        dataset.labels.as_ref().map_or_else(|| Ok(sources.clone()), |own| beside(own, &sources, context))?,
    );
    Ok(())
}

/// Joins two tables of labels side by side: the columns of `names`, and then the columns of `labels` that have other
/// titles.
fn beside(names: &Labels, labels: &Labels, context: &Context) -> Result<Labels> {
    let join = |names: RecordBatch, labels: RecordBatch| {
        let columns = |batch: &RecordBatch| -> Vec<_> {
            batch
                .schema_ref()
                .fields()
                .iter()
                .zip(batch.columns())
                .map(|(field, column)| (field.name().clone(), column.clone(), true))
                .collect()
        };
        let others = columns(&labels).into_iter().filter(|column| names.column_by_name(&column.0).is_none());
        RecordBatch::try_from_iter_with_nullable(columns(&names).into_iter().chain(others))
            .map_err(Error::data)
    };
    let [empty_names, mut waiting] = [names, labels].map(|labels| RecordBatch::new_empty(labels.schema()));
    let mut writer = LabelWriter::new(join(empty_names, waiting.clone())?.schema_ref(), context)?;
    let mut coming = labels.batches();
    for names in names.batches() {
        let mut names = names?;
        while names.num_rows() > 0 {
            if waiting.num_rows() == 0 {
                waiting = coming
                    .next()
                    .ok_or_else(|| Error::data("the input has fewer labels than samples."))??;
            }
            let count = names.num_rows().min(waiting.num_rows());
            writer.push(&join(names.slice(0, count), waiting.slice(0, count))?)?;
            [names, waiting] = [names, waiting].map(|batch| batch.slice(count, batch.num_rows() - count));
        }
    }
    writer.finish()
}

/// Warns if two names are the same text in different Unicode forms, such as `é` as one code point and as two.
pub fn warn_of_twins(names: &Names, noun: &str, context: &Context) -> Result<()> {
    /// The most names to remember among those that are not in Unicode's normal form, NFC. The limit bounds the memory
    /// used, at the cost of missing a pair among later names.
    const MOST: usize = 1 << 13;
    let mut spellings = HashMap::<String, String>::new();
    let mut twins = None;
    names.for_each(|_, name| {
        if !name.is_ascii()
            && spellings.len() < MOST
            && !unicode_normalization::is_nfc(name)
            && let Some(other) =
                spellings.insert(name.nfc().collect(), name.into()).filter(|other| other != name)
        {
            twins = Some((other, name.to_owned()));
        }
    })?;
    if twins.is_none() && !spellings.is_empty() {
        names.for_each(|_, name| {
            twins = twins.take().or_else(|| Some((name.into(), spellings.get(name)?.clone())))
        })?;
    }
    if let Some((one, other)) = twins {
        context.warn(format!(
            "the {noun}s \"{}\" and \"{}\" both read \"{one}\", and are kept apart. Normalise the text to Unicode NFC if they are one.",
            one.escape_default(), other.escape_default() ));
    }
    Ok(())
}
