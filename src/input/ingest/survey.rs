//! The sink that stores nothing: it measures an input and counts its negative, missing and infinite values.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, StringArray};

use super::keys::{Distinct, KeyCount};
use super::long::{LongBatch, without_labels};
use super::naming::same_columns;
use super::position::{Position, current};
use super::shapes::PartShapes;
use super::type_count::TypeCount;
use crate::config::{Absent, InputFormat, InputSettings, Join, Samples};
use crate::dataset::axes::Axes;
use crate::error::Result;
use crate::input::reader::{Axis, Header, Order, Sink, Values};
use crate::runtime::{Context, Use};
use crate::store::scan::tally_and_sum;
use crate::store::{Dtype, Lines, Tally};

/// The shape, type and statistics of an input as it is in its files, before any preparation.
#[derive(Default)]
pub struct Measurements {
    pub format: Option<InputFormat>,
    pub samples: usize,
    pub features: usize,
    /// The type of the first part's values, or `None` if its format declares no type, as with a text file.
    pub dtype: Option<Dtype>,
    pub samples_are: Option<Samples>,
    pub label_names: Vec<String>,
    pub remarks: Vec<String>,
    /// The counts and range of the values that the input lists. If a pair of sample and feature is listed
    /// twice, both values are counted.
    pub tally: Tally,
    pub sum: f64,
    /// Whether loading would read the values in place, without a copy.
    pub in_place: bool,
    /// Whether loading would change the values by `normalize`, `scale` or `log1p`.
    pub prepared: bool,
    /// An estimate of how many values loading would have to sort.
    pub to_sort: u64,
    /// An estimate of how many values loading would have to transpose.
    pub to_transpose: u64,
    /// Whether the input is sparse or a long table, so that it may list a pair of sample and feature twice.
    pub lists_pairs: bool,
    /// The number of labelled samples, and how many of them have the name of a mutation type, such as `A[C>T]G`. The
    /// samples of a long table are not examined.
    pub type_count: TypeCount,
    /// Whether the samples are documents. Their terms are not counted here.
    pub holds_documents: bool,
}

impl Measurements {
    /// Whether these measurements may differ from the loaded matrix, so that the input must be loaded to describe it.
    /// There are four cases. Documents have no features until their terms are counted. Repeated pairs of sample and
    /// feature may be merged. A long table's labels may be dropped because they vary within a sample. A recipe may have
    /// guessed wrongly which key of a long table names the samples.
    pub fn need_loading(&self, settings: &InputSettings) -> bool {
        let must_repeat = u128::from(self.tally.count) > self.samples as u128 * self.features as u128;
        let repeats_matter =
            must_repeat || settings.duplicates.is_some() || settings.absent == Absent::Missing;
        let is_long = !settings.triples.is_empty();
        self.holds_documents
            || (self.lists_pairs && repeats_matter)
            || (is_long && (self.label_names.len() > 1 || settings.samples_are_presumed))
    }
}

pub struct Survey<'c> {
    context: &'c Context<'c>,
    settings: &'c InputSettings,
    found: Measurements,
    part: Option<Position>,
    first_columns: Option<StringArray>,
    keys: Option<[KeyCount<'c>; 2]>,
    text_column: Option<String>,
    shapes: PartShapes,
}

impl<'c> Survey<'c> {
    pub fn new(settings: &'c InputSettings, context: &'c Context<'c>) -> Self {
        let found = Measurements::default();
        Self {
            context,
            settings,
            found,
            part: None,
            first_columns: None,
            keys: None,
            text_column: None,
            shapes: PartShapes::default(),
        }
    }

    pub fn finish(mut self) -> Result<Measurements> {
        self.end_part();
        if let Some([first, second]) = self.keys.map(|keys| keys.map(KeyCount::finish)) {
            let first = first?;
            let second = second?;
            let swapped = self.found.samples_are == Some(Samples::Columns);
            (self.found.samples, self.found.features) =
                if swapped { (second, first) } else { (first, second) };
        }
        Ok(self.found)
    }

    fn end_part(&mut self) {
        let Some(part) = self.part.take() else { return };
        let (samples, features) = part.shape();
        let all = &mut self.found;
        (all.samples, all.features) = match part.parts_add_features() {
            true => (all.samples.max(samples), all.features + features),
            false => (all.samples + samples, all.features.max(features)),
        };
    }

    fn count(&mut self, values: Values<'_>) -> Result<()> {
        let (tally, sum) = tally_and_sum(values);
        self.found.tally = self.found.tally.then(tally);
        self.found.sum += sum;
        self.context.check_cancelled()
    }

    fn note_labels(&mut self, names: &[&String], of: Samples) -> Result<()> {
        if current(&mut self.part)?.samples_are == of && self.found.label_names.is_empty() {
            self.found.label_names = names.iter().map(|&name| name.clone()).collect();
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
        let part = self.part.insert(Position::new(path, header, self.settings));
        self.found.lists_pairs |= header.entries.is_some() || header.order == Order::Any;
        if self.found.samples_are.is_none() {
            self.found.dtype = header.dtype;
            self.found.samples_are = Some(part.samples_are);
        }
        Ok(())
    }

    fn known_columns(&self) -> Option<StringArray> {
        self.first_columns.clone()
    }

    fn dense(&mut self, values: Values<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        part.take_dense(values.count())?;
        // A binary table such as Parquet stores its numbers by column within each row group, and one row
        // group may be the whole table. So all its values may need transposing, even if its rows are the
        // samples.
        if !part.lines_are_samples() || (self.first_columns.is_some() && part.header.dtype.is_some()) {
            self.found.to_transpose += values.count() as u64;
        }
        self.count(values)
    }

    fn wants_blocks(&self) -> bool {
        self.part.as_ref().is_some_and(|part| part.is_wide() && part.lines_are_samples())
    }

    fn block(&mut self, _: (usize, usize), runs: Lines<'_>) -> Result<()> {
        current(&mut self.part)?.take_block(runs.values.count())?;
        self.found.to_transpose += runs.values.count() as u64;
        self.count(runs.values)
    }

    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        let lines = part.take_compressed(offsets, indices, values.count())?;
        self.found.to_sort += if part.lines_are_samples() { 0 } else { offsets[lines.len()] - offsets[0] };
        self.count(values.slice(offsets[0] as usize..offsets[lines.len()] as usize))
    }

    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()> {
        current(&mut self.part)?.take_entries(rows, columns, values.count())?;
        self.found.to_sort += values.count() as u64;
        self.count(values)
    }

    fn triples(&mut self, table: &RecordBatch) -> Result<()> {
        let batch = &without_labels(table, self.settings)?;
        let part = current(&mut self.part)?;
        let rows = LongBatch { batch, first: part.lines, path: &part.path };
        let limit = self.context.budget.share(Use::SampleKeys);
        let keys = self.keys.get_or_insert_with(|| {
            [0, 1].map(|column| KeyCount::new(Distinct::new(rows.codes(column, limit)), self.context))
        });
        for (keys, column) in keys.iter_mut().zip(batch.columns()) {
            keys.add(column, rows.first, rows.path)?;
        }
        self.found.label_names = vec![names(batch)[part.orient((0, 1)).0].clone()];
        self.found.label_names.extend(names(table).into_iter().skip(3).cloned());
        let values = rows.values()?;
        part.lines += batch.num_rows();
        self.found.to_sort += batch.num_rows() as u64;
        self.count(values.values())
    }

    fn documents(&mut self, column: Option<&str>, texts: &StringArray) -> Result<()> {
        self.found.holds_documents = true;
        self.text_column = column.map(Into::into);
        current(&mut self.part)?.take_lines(texts.len())?;
        self.context.check_cancelled()
    }

    fn known_text_column(&self) -> Option<String> {
        self.text_column.clone()
    }

    fn labels(&mut self, of: Axis, labels: RecordBatch) -> Result<()> {
        if current(&mut self.part)?.samples_are == of {
            self.found.type_count.add(labels.columns());
        }
        self.note_labels(&names(&labels), of)
    }

    fn axes(&mut self, path: &Path, axes: Axes, words: String) -> Result<()> {
        if self.shapes.add(path, axes, self.settings.samples == Some(Samples::Columns))? {
            self.remark(words);
        }
        Ok(())
    }

    fn remark(&mut self, words: String) {
        if !self.found.remarks.contains(&words) {
            self.found.remarks.push(words);
        }
    }

    fn column_names(&mut self, names: StringArray, more: Vec<(String, ArrayRef)>) -> Result<()> {
        let path = &current(&mut self.part)?.path;
        if self.settings.join == Join::Same {
            same_columns(&mut self.first_columns, &names, path)?;
        }
        if current(&mut self.part)?.samples_are == Samples::Columns {
            self.found.type_count.add(&[Arc::new(names)]);
        }
        let first = String::from("sample");
        self.note_labels(
            &[&first].into_iter().chain(more.iter().map(|label| &label.0)).collect::<Vec<_>>(),
            Samples::Columns,
        )
    }
}
