//! Gathers the labels of the samples and the names of the features, across the parts of an input.

use std::path::Path;

use arrow::array::{Array, ArrayBuilder, RecordBatch, StringArray, StringBuilder};
use arrow::datatypes::Schema;

use crate::dataset::text::label_text;
use crate::dataset::{LabelWriter, Labels};
use crate::error::{Error, Result};
use crate::runtime::Context;

#[derive(Default)]
pub struct Naming<'c> {
    labels: Option<LabelWriter<'c>>,
    /// The names that are final, and those that are still coming.
    features: Option<StringArray>,
    coming: StringBuilder,
    /// Checksums of the samples' names, where parts lie side by side: the first's, and this part's.
    sample_names: Option<u32>,
    coming_sample_names: Option<crc32fast::Hasher>,
}

impl<'c> Naming<'c> {
    pub fn labelled(&self) -> usize {
        self.labels.as_ref().map_or(0, LabelWriter::rows)
    }

    /// Later parts have the first one's label columns, in any order.
    pub fn label_samples(
        &mut self,
        labels: &RecordBatch,
        path: &Path,
        context: &'c Context<'c>,
    ) -> Result<()> {
        if labels.num_columns() == 0 {
            return Ok(());
        }
        let writer = self.labels.take().map_or_else(|| LabelWriter::new(labels.schema_ref(), context), Ok)?;
        let writer = self.labels.insert(writer);
        let names =
            |schema: &Schema| schema.fields().iter().map(|field| field.name().clone()).collect::<Vec<_>>();
        let (wanted, given) = (names(writer.schema()), names(labels.schema_ref()));
        let in_part = |error: Error| Error::new(error.kind(), format!("{}: {error}", path.display()));
        if wanted == given {
            return writer.push(labels).map_err(in_part);
        }
        let order: Option<Vec<_>> =
            wanted.iter().map(|name| given.iter().position(|other| other == name)).collect();
        match order.filter(|_| wanted.len() == given.len()).and_then(|order| labels.project(&order).ok()) {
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

    /// Fails unless the names that were noted are those of the first part that had any.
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
            self.coming.append_value(columns.iter().map(|text| text(row)).collect::<Vec<_>>().join(":"));
        }
        Ok(())
    }

    pub fn features_named(&self) -> usize {
        self.coming.len()
    }

    /// The names that have come since this was last called.
    pub fn take_features(&mut self) -> StringArray {
        self.coming.finish()
    }

    /// The same, which stay.
    pub fn coming_features(&self) -> StringArray {
        self.coming.finish_cloned()
    }

    /// Takes the names that have come as those of all the features, as earlier parts must have too.
    pub fn end_features(&mut self, path: &Path) -> Result<()> {
        match (self.coming.finish(), &self.features) {
            (names, _) if names.is_empty() => {}
            (names, Some(first)) => same_names(first, &names, "feature", path)?,
            (names, None) => self.features = Some(names),
        }
        Ok(())
    }

    /// The names of a sample and a feature, for an error. No more labels can follow.
    pub fn last_look(&mut self, sample: Option<usize>, feature: usize) -> (Option<String>, Option<String>) {
        let labels = self.labels.take().and_then(|labels| labels.finish().ok());
        let names = Some(self.coming.finish_cloned()).filter(|_| !self.coming.is_empty());
        let names = names.filter(|names| feature < names.len());
        (
            labels.zip(sample).and_then(|(labels, at)| labels.name_of(at)),
            names.map(|names| names.value(feature).into()),
        )
    }

    pub fn finish(self, samples: usize, features: usize) -> Result<(Option<Labels>, Option<StringArray>)> {
        let labelled = self.labels.as_ref().map(|labels| (labels.rows(), samples, "samples"));
        let named = self.features.as_ref().map(|names| (names.len(), features, "features"));
        if let Some((given, count, axis)) = labelled.into_iter().chain(named).find(|(a, b, _)| a != b) {
            return Err(Error::data(format!(
                "the input labels {given} of its {count} {axis}.\nEvery part needs the same label columns."
            )));
        }
        Ok((self.labels.map(LabelWriter::finish).transpose()?, self.features))
    }
}

/// Fails unless a later part names its rows or columns as the first did.
pub fn same_names(first: &StringArray, later: &StringArray, noun: &str, path: &Path) -> Result<()> {
    let difference = match first.iter().zip(later).enumerate().find(|(_, (a, b))| a != b) {
        Some((at, (first, later))) => format!(
            "names {noun} {at} \"{}\", and the first part names it \"{}\"",
            later.unwrap_or_default(),
            first.unwrap_or_default()
        ),
        None if first.len() == later.len() => return Ok(()),
        None => format!("has {} {noun}s, and the first part has {}", later.len(), first.len()),
    };
    Err(Error::data(format!(
        "{} {difference}.\nThe parts of an input need the same {noun}s, unless `join` matches their features by name.",
        path.display()
    )))
}
