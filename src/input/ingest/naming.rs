//! Gathers the labels of the samples and the names of the features, across the parts of an input.

use std::path::Path;

use arrow::array::{Array, RecordBatch, StringArray};
use arrow::datatypes::Schema;

use crate::config::NamesById;
use crate::dataset::symbols::{self, IdConflicts, without_version};
use crate::dataset::text::label_text;
use crate::dataset::{LabelWriter, Labels};
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::{Names, NamesWriter};

pub struct Naming<'c> {
    context: &'c Context<'c>,
    labels: Option<LabelWriter<'c>>,
    /// The names of all the features, once a part has given them.
    features: Option<Names>,
    /// The feature names that have arrived since the last call of `take_features`. They are usually the current part's.
    /// If each part adds features, they are those of all the parts so far.
    coming: NamesWriter<'c>,
    /// The IDs of the features in `features`, if their part had IDs.
    ids: Option<Names>,
    /// The IDs of the current part's features.
    pub coming_ids: Option<Names>,
    /// The names that `take_features` last returned, kept so that an error can name a feature.
    taken: Option<Names>,
    /// A checksum of the first part's sample names, for an input whose parts each add features to the same samples.
    sample_names: Option<u32>,
    /// The running checksum of the current part's sample names.
    coming_sample_names: Option<crc32fast::Hasher>,
}

impl<'c> Naming<'c> {
    pub fn new(context: &'c Context<'c>) -> Self {
        Self {
            context,
            labels: None,
            features: None,
            coming: NamesWriter::new(context),
            ids: None,
            coming_ids: None,
            taken: None,
            sample_names: None,
            coming_sample_names: None,
        }
    }

    pub fn labelled(&self) -> usize {
        self.labels.as_ref().map_or(0, LabelWriter::rows)
    }

    /// Appends the labels of the next samples. A later part must have the same label columns as the first, in any
    /// order.
    pub fn label_samples(&mut self, labels: &RecordBatch, path: &Path) -> Result<()> {
        if labels.num_columns() == 0 {
            return Ok(());
        }
        let writer =
            self.labels.take().map_or_else(|| LabelWriter::new(labels.schema_ref(), self.context), Ok)?;
        let writer = self.labels.insert(writer);
        let names =
            |schema: &Schema| schema.fields().iter().map(|field| field.name().clone()).collect::<Vec<_>>();
        let wanted = names(writer.schema());
        let given = names(labels.schema_ref());
        let in_part = |error: Error| error.reworded(format!("{}: {error}", path.display()));
        if wanted == given {
            return writer.push(labels).map_err(in_part);
        }
        let order: Option<Vec<_>> =
            wanted.iter().map(|name| given.iter().position(|other| other == name)).collect();
        let reordered = match order {
            Some(order) if wanted.len() == given.len() => labels.project(&order).ok(),
            _ => None,
        };
        match reordered {
            Some(labels) => writer.push(&labels).map_err(in_part),
            None => Err(Error::data(format!(
                "{} has the label columns {given:?}, and the first part has {wanted:?}.\nChoose those that all parts have with `id_columns`.",
                path.display()
            ))),
        }
    }

    pub fn note_sample_names(&mut self, labels: &RecordBatch) -> Result<()> {
        let Some(names) = labels.columns().first() else { return Ok(()) };
        let shown = label_text(names);
        for row in 0..names.len() {
            let name = shown(row) + "\n";
            self.coming_sample_names.get_or_insert_default().update(name.as_bytes());
        }
        Ok(())
    }

    /// Fails unless the current part's sample names equal those of the first part that had sample names.
    pub fn end_sample_names(&mut self, path: &Path) -> Result<()> {
        match self.coming_sample_names.take().map(crc32fast::Hasher::finalize) {
            Some(names) if names != *self.sample_names.get_or_insert(names) => Err(Error::data(format!(
                "{} does not name its samples as the first part does.\nThe parts of an input need the same samples, in the same order.",
                path.display()
            ))),
            _ => Ok(()),
        }
    }

    pub fn name_features(&mut self, labels: &RecordBatch) -> Result<()> {
        if labels.num_columns() == 0 {
            return Ok(());
        }
        let columns: Vec<_> = labels.columns().iter().map(label_text).collect();
        for row in 0..labels.num_rows() {
            self.coming.push(&columns.iter().map(|text| text(row)).collect::<Vec<_>>().join(":"))?;
        }
        Ok(())
    }

    pub fn features_named(&self) -> usize {
        self.coming.count()
    }

    /// Removes and returns the feature names that have arrived since the last call.
    pub fn take_features(&mut self) -> Result<Names> {
        let names = std::mem::replace(&mut self.coming, NamesWriter::new(self.context)).finish()?;
        self.taken = Some(names.clone());
        Ok(names)
    }

    /// Accepts the feature names that have arrived as the names of all the features. It fails if an earlier part
    /// named them differently.
    pub fn end_features(&mut self, path: &Path) -> Result<()> {
        let names = self.take_features()?;
        self.taken = None;
        // When each part adds features, `names` covers all the parts and the IDs cover only one. IDs that do
        // not match the names in number are dropped.
        let ids = self.coming_ids.take().filter(|ids| ids.count() == names.count());
        if names.count() == 0 {
            return Ok(());
        }
        let Some(first) = &self.features else {
            self.features = Some(names);
            self.ids = ids;
            return Ok(());
        };
        same_names(first, &names, "feature", path)?;
        if let Some((first_ids, ids)) = self.ids.as_ref().zip(ids) {
            let mut conflicts = IdConflicts::default();
            let lists = [&names, first_ids, &ids];
            for rows in Names::batch_ranges(&lists, 0..lists.map(Names::count).into_iter().min().unwrap_or(0))
            {
                let rows = rows?;
                let [names, first_ids, ids] = lists.map(|list| list.slice(rows.clone()));
                let [names, first_ids, ids] = [names?, first_ids?, ids?];
                for row in 0..names.len() {
                    let ids_agree = without_version(first_ids.value(row)) == without_version(ids.value(row));
                    conflicts.add(names.value(row), ids_agree);
                }
            }
            conflicts.warn(self.context);
        }
        Ok(())
    }

    /// Maps gene ID to feature name, for the genes that have the same gene symbol as another, such as `TBCE`
    /// and `TBCE-1`.
    pub fn names_by_id(&self) -> Result<NamesById> {
        match self.features.as_ref().zip(self.ids.as_ref()) {
            Some((names, ids)) => symbols::names_by_id(names, ids, self.context),
            None => Ok(NamesById::new()),
        }
    }

    /// The names of a sample and of a feature, where they are known, for an error message. This takes the samples'
    /// labels out of `self`, so call it only when loading is about to fail.
    pub fn last_look(&mut self, sample: Option<usize>, feature: usize) -> (Option<String>, Option<String>) {
        let labels = self.labels.take().and_then(|labels| labels.finish().ok());
        let names =
            self.taken.take().or_else(|| self.take_features().ok()).filter(|names| feature < names.count());
        (
            labels.zip(sample).and_then(|(labels, at)| labels.name_of(at)),
            names.map(|names| names.shown(feature)),
        )
    }

    pub fn finish(self, samples: usize, features: usize) -> Result<(Option<Labels>, Option<Names>)> {
        let labelled = self.labels.as_ref().map(|labels| (labels.rows(), samples, "samples"));
        let named = self.features.as_ref().map(|names| (names.count(), features, "features"));
        if let Some((given, count, axis)) = labelled.into_iter().chain(named).find(|(a, b, _)| a != b) {
            return Err(Error::data(format!(
                "the input labels {given} of its {count} {axis}.\nEvery part needs the same label columns."
            )));
        }
        Ok((self.labels.map(LabelWriter::finish).transpose()?, self.features))
    }
}

/// Fails unless a later part has the same names as the first part. `noun` says what they name, for the error.
fn same_names(first: &Names, later: &Names, noun: &str, path: &Path) -> Result<()> {
    let difference = match first.first_difference(later)? {
        Some(at) => format!(
            "names {noun} {at} \"{}\", and the first part names it \"{}\"",
            later.shown(at),
            first.shown(at)
        ),
        None if first.count() == later.count() => return Ok(()),
        None => format!("has {} {noun}s, and the first part has {}", later.count(), first.count()),
    };
    Err(Error::data(format!(
        "{} {difference}.\nThe parts of an input need the same {noun}s, unless `join` matches their features by name.",
        path.display()
    )))
}

/// Stores `names` in `first` if this is the first part, and otherwise fails unless they equal the first part's column
/// names.
pub fn same_columns(first: &mut Option<StringArray>, names: &StringArray, path: &Path) -> Result<()> {
    same_names(
        &first.get_or_insert_with(|| names.clone()).clone().into(),
        &names.clone().into(),
        "column",
        path,
    )
}
