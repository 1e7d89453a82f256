//! The sink that stores nothing: it measures an input and counts its flaws.

use std::path::Path;

use arrow::array::{RecordBatch, StringArray};

use super::keys::KeyCount;
use super::long::Rows;
use super::naming::same_names;
use super::part::{Part, current};
use super::sink::{Header, Sink, Values};
use crate::config::{InputFormat, InputSettings, Samples};
use crate::error::Result;
use crate::store::context::Context;
use crate::store::dtype::Dtype;
use crate::store::tally::Tally;
use crate::store::values::steps;

/// An input as it is in its files, before any preparation.
#[derive(Default)]
pub struct Findings {
    pub format: Option<InputFormat>,
    pub samples: usize,
    pub features: usize,
    /// The first part's.
    pub dtype: Option<Dtype>,
    pub samples_are: Option<Samples>,
    pub label_names: Vec<String>,
    /// Of the values that are spelled out. Duplicates count apart.
    pub tally: Tally,
    pub sum: f64,
    /// Loading would leave the values where they are, or would prepare them.
    pub in_place: bool,
    pub prepared: bool,
    /// The most values that loading would hold in the sorter, and in a transposer.
    pub to_sort: u64,
    pub to_transpose: u64,
}

pub struct Survey<'c> {
    context: &'c Context<'c>,
    settings: &'c InputSettings,
    findings: Findings,
    part: Option<Part>,
    first_columns: Option<StringArray>,
    keys: Option<[KeyCount<'c>; 2]>,
}

impl<'c> Survey<'c> {
    pub fn new(settings: &'c InputSettings, context: &'c Context<'c>) -> Self {
        Self { context, settings, findings: Findings::default(), part: None, first_columns: None, keys: None }
    }

    pub fn finish(mut self) -> Result<Findings> {
        self.end_part();
        if let Some([first, second]) = self.keys.map(|keys| keys.map(KeyCount::finish)) {
            let (first, second) = (first?, second?);
            let swapped = self.findings.samples_are == Some(Samples::Columns);
            (self.findings.samples, self.findings.features) =
                if swapped { (second, first) } else { (first, second) };
        }
        Ok(self.findings)
    }

    fn end_part(&mut self) {
        let Some(part) = self.part.take() else { return };
        let ((samples, features), all) = (part.shape(), &mut self.findings);
        (all.samples, all.features) = match part.parts_add_features() {
            true => (all.samples.max(samples), all.features + features),
            false => (all.samples + samples, all.features.max(features)),
        };
    }

    fn count(&mut self, values: Values<'_>) -> Result<()> {
        self.findings.tally = self.findings.tally.then(Tally::in_parallel(values));
        let widened = steps(0..values.count(), 1 << 16).flat_map(|piece| values.slice(piece).widened());
        self.findings.sum += widened.filter(|value| value.is_finite()).sum::<f64>();
        self.context.check_cancelled()
    }

    fn labels(&mut self, names: &[&String], of: Samples) -> Result<()> {
        if current(&mut self.part)?.samples_are == of && self.findings.label_names.is_empty() {
            self.findings.label_names = names.iter().map(|&name| name.clone()).collect();
        }
        Ok(())
    }
}

fn names(labels: &RecordBatch) -> Vec<&String> {
    labels.schema_ref().fields().iter().map(|field| field.name()).collect()
}

impl Sink for Survey<'_> {
    fn begin(&mut self, path: &Path, header: Header) -> Result<()> {
        self.end_part();
        let part = self.part.insert(Part::new(path, header, self.settings));
        if self.findings.samples_are.is_none() {
            (self.findings.dtype, self.findings.samples_are) = (header.dtype, Some(part.samples_are));
        }
        Ok(())
    }

    fn known_columns(&self) -> Option<StringArray> {
        self.first_columns.clone()
    }

    fn dense(&mut self, values: Values<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        part.take_dense(values.count())?;
        // A table that stores numbers stores them by column, and one row group may be all of it.
        if !part.lines_are_samples() || (self.first_columns.is_some() && part.header.dtype.is_some()) {
            self.findings.to_transpose += values.count() as u64;
        }
        self.count(values)
    }

    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        let lines = part.take_compressed(offsets, indices, values.count())?;
        self.findings.to_sort += if part.lines_are_samples() { 0 } else { offsets[lines.len()] - offsets[0] };
        self.count(values.slice(offsets[0] as usize..offsets[lines.len()] as usize))
    }

    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()> {
        current(&mut self.part)?.take_entries(rows, columns, values.count())?;
        self.findings.to_sort += values.count() as u64;
        self.count(values)
    }

    fn triples(&mut self, batch: &RecordBatch) -> Result<()> {
        let part = current(&mut self.part)?;
        let rows = Rows { batch, first: part.lines, path: &part.path };
        rows.require_matrix()?;
        let room = self.context.allowance() * 3 / 8;
        let keys = self.keys.get_or_insert_with(|| {
            [0, 1].map(|column| KeyCount::new(rows.codes(column, room), self.context))
        });
        for (keys, column) in keys.iter_mut().zip(batch.columns()) {
            keys.add(column, rows.first, rows.path)?;
        }
        self.findings.label_names = vec![names(batch)[part.orient((0, 1)).0].clone()];
        let values = rows.values()?;
        part.lines += batch.num_rows();
        self.findings.to_sort += batch.num_rows() as u64;
        self.count(values.values())
    }

    fn row_labels(&mut self, labels: RecordBatch) -> Result<()> {
        self.labels(&names(&labels), Samples::Rows)
    }

    fn column_labels(&mut self, labels: RecordBatch) -> Result<()> {
        self.labels(&names(&labels), Samples::Columns)
    }

    fn column_names(&mut self, names: StringArray) -> Result<()> {
        let path = &current(&mut self.part)?.path;
        same_names(self.first_columns.get_or_insert_with(|| names.clone()), &names, "column", path)?;
        self.labels(&[&"sample".into()], Samples::Columns)
    }
}
