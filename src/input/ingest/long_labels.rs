//! The labels of a long table. The table repeats a sample's labels in each of its entries, and one copy is
//! kept.
//!
//! A sample's labels are written to a [`Shelf`], and [notes](super::notes) record their position there and
//! the hash of each label. The sorter brings a sample's notes together, which shows whether all its entries
//! have the same labels. An entry needs no notes if its sample is in a cache of recent samples. The size of
//! that cache affects only the speed, and never the result.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::path::Path;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::Field;
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};

use super::notes::{FIRST_HASH, LABELS, Notes, Shelf, ShelfWriter};
use crate::dataset::labels::{conformed, plain};
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};

pub struct Label {
    field: Field,
    /// Whether the input is refused if this label varies within a sample, or if a part lacks its column. Otherwise a
    /// label that varies is only left out, and one that a part lacks is null there.
    is_required: bool,
    varies: bool,
}

impl Label {
    pub fn new(field: &Field, is_required: bool) -> Self {
        Self { field: Field::new(field.name(), plain(field.data_type()), true), is_required, varies: false }
    }

    /// Records that the label varies within a sample, and fails if the label is required. `sample` describes that
    /// sample for the error.
    fn note_variation(&mut self, sample: impl FnOnce() -> String, path: &Path) -> Result<()> {
        self.varies = true;
        if !self.is_required {
            return Ok(());
        }
        Err(Error::data(format!(
            "the label {:?} of {} varies within the sample {}.\nA sample has one value of each label, so leave it out of `id_columns` and `group_by`. `where` can still choose entries by it.",
            self.field.name(),
            path.display(),
            sample()
        )))
    }

    fn column_in(&self, table: &RecordBatch, path: &Path) -> Result<ArrayRef> {
        match table.column_by_name(self.field.name()) {
            Some(column) => conformed(column, &self.field)
                .map_err(|error| error.reworded(format!("{}: {error}", path.display()))),
            None if self.is_required => Err(Error::data(format!(
                "{} has no column {:?}, which labels the first part.\nChoose labels that all parts have with `id_columns`.",
                path.display(),
                self.field.name()
            ))),
            None => Ok(new_null_array(self.field.data_type(), table.num_rows())),
        }
    }
}

fn failed(cause: ArrowError) -> Error {
    Error::data(format!("cannot carry the long table's labels: {cause}\nChoose others with `id_columns`."))
}

/// A batch of a long table's rows, with each row's sample and whether the row passed `where`.
pub struct Entries<'e> {
    pub table: &'e RecordBatch,
    /// For each row, a number that identifies its sample.
    pub samples: &'e [u64],
    pub passed: &'e [bool],
    /// A function that describes the sample of a given row, for a message.
    pub show_sample: &'e dyn Fn(usize) -> String,
    pub path: &'e Path,
}

pub struct LabelGatherer<'c> {
    labels: Vec<Label>,
    converter: RowConverter,
    shelf: ShelfWriter<'c>,
    hasher: RandomState,
    /// The cache of recent samples. Each record in it is a sample's number followed by the hashes of its
    /// labels. An unused record is all zeros.
    recent: Vec<u64>,
}

impl<'c> LabelGatherer<'c> {
    pub fn new(labels: Vec<Label>, context: &'c Context<'c>) -> Result<Self> {
        let room = context.budget.share(Use::Labels) / 2;
        let slot = 1 + labels.len();
        let fields = labels.iter().map(|label| SortField::new(label.field.data_type().clone()));
        Ok(Self {
            converter: RowConverter::new(fields.collect()).map_err(failed)?,
            shelf: ShelfWriter::new(room, context),
            hasher: RandomState::new(),
            recent: vec![0; (room.min(32 << 20) / 8 / slot).max(1) * slot],
            labels,
        })
    }

    /// Empties the cache of recent samples. The cache is keyed by sample number, so the caller must empty it
    /// whenever it changes how it numbers the samples.
    pub fn forget_samples(&mut self) {
        self.recent.fill(0);
    }

    /// Records the labels of the `entries` that passed `where`. Returns the label columns, or none if every label is
    /// already known to vary within a sample. It calls `note` with the row, column and value of each
    /// [note](super::notes), which is an extra entry that carries a label's hash or position through the sort.
    pub fn add(
        &mut self,
        entries: Entries<'_>,
        note: &mut dyn FnMut(usize, u32, f64) -> Result<()>,
    ) -> Result<Vec<ArrayRef>> {
        let followed: Vec<usize> = (0..self.labels.len()).filter(|&at| !self.labels[at].varies).collect();
        if followed.is_empty() {
            return Ok(Vec::new());
        }
        let columns = self.labels.iter().map(|label| label.column_in(entries.table, entries.path));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let hashes: Vec<_> = followed.iter().map(|&at| hashes(&columns[at], &self.hasher)).collect();
        let width = 1 + self.labels.len();
        let slots = self.recent.len() / width;
        let mut unfamiliar = Vec::new();
        for (row, &sample) in entries.samples.iter().enumerate().filter(|&(row, _)| entries.passed[row]) {
            let scattered = sample.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            let slot = &mut self.recent[scattered as usize % slots * width..][..width];
            let is_recent = slot[0] == sample && slot[1 + followed[0]] != 0;
            if !is_recent {
                slot[0] = sample;
                unfamiliar.push(row as u32);
            }
            for (&at, hashes) in followed.iter().zip(&hashes) {
                if !is_recent {
                    slot[1 + at] = hashes[row];
                    note(row, FIRST_HASH + at as u32, hashes[row] as f64)?;
                } else if slot[1 + at] != hashes[row] {
                    self.labels[at].note_variation(|| (entries.show_sample)(row), entries.path)?;
                }
            }
        }
        let indices = UInt32Array::from(unfamiliar);
        let chosen = columns.iter().map(|column| take(column, &indices, None)).collect::<Result<Vec<_>, _>>();
        let encoded = chosen.and_then(|chosen| self.converter.convert_columns(&chosen)).map_err(failed)?;
        for (&row, labels) in indices.values().iter().zip(&encoded) {
            note(row as usize, LABELS, self.shelf.put(labels.as_ref())?)?;
        }
        Ok(columns)
    }

    pub fn finish(self) -> Result<GatheredLabels> {
        let nulls: Vec<_> =
            self.labels.iter().map(|label| new_null_array(label.field.data_type(), 1)).collect();
        let nulls = self.converter.convert_columns(&nulls).map_err(failed)?.row(0).as_ref().to_vec();
        Ok(GatheredLabels {
            labels: self.labels,
            converter: self.converter,
            shelf: self.shelf.finish()?,
            nulls,
        })
    }
}

/// A hash of each cell of `column`. A hash is never 0, and fits exactly in an f64.
fn hashes(column: &ArrayRef, hasher: &RandomState) -> Vec<u64> {
    let hash = |cell: Option<&[u8]>| (hasher.hash_one(cell) >> 12) + 1;
    let data = column.to_data();
    let nulls = column.logical_nulls();
    let is_valid = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let rows = 0..column.len();
    let in_runs = |cells: Vec<Option<&[u8]>>| {
        let runs = cells.chunk_by(|one, next| one == next);
        runs.flat_map(|run| std::iter::repeat_n(hash(run[0]), run.len())).collect()
    };
    if let Some(text) = column.as_string_opt::<i32>() {
        in_runs(text.iter().map(|cell| cell.map(str::as_bytes)).collect())
    } else if let Some(text) = column.as_string_opt::<i64>() {
        in_runs(text.iter().map(|cell| cell.map(str::as_bytes)).collect())
    } else if let Some(width) = column.data_type().primitive_width() {
        let bytes = &data.buffers()[0][data.offset() * width..];
        in_runs(rows.map(|row| is_valid(row).then(|| &bytes[row * width..][..width])).collect())
    } else {
        let text_of = label_text(column);
        rows.map(|row| hash(is_valid(row).then(|| text_of(row)).as_deref().map(str::as_bytes))).collect()
    }
}

pub struct GatheredLabels {
    labels: Vec<Label>,
    converter: RowConverter,
    shelf: Shelf,
    /// A row of null labels in encoded form, for a sample none of whose entries passed `where`.
    nulls: Vec<u8>,
}

impl GatheredLabels {
    /// The label columns, with their names, for a range of the sorted samples. It also records which labels vary within
    /// one of those samples, and fails if such a label is required. `show_sample` describes a sample by its offset in
    /// `rows`.
    pub fn of_rows(
        &mut self,
        notes: &Notes,
        rows: Range<usize>,
        show_sample: &dyn Fn(usize) -> String,
        path: &Path,
    ) -> Result<Vec<(String, ArrayRef)>> {
        let mut encoded = Vec::with_capacity(rows.len());
        for row in rows.clone() {
            for (label, column) in self.labels.iter_mut().zip(FIRST_HASH..) {
                if notes.get(row, column).is_some_and(|(_, differs)| differs) {
                    label.note_variation(|| show_sample(row - rows.start), path)?;
                }
            }
            encoded.push(match notes.get(row, LABELS) {
                Some((place, _)) => self.shelf.get(place)?,
                None => self.nulls.clone(),
            });
        }
        let parser = self.converter.parser();
        let columns =
            self.converter.convert_rows(encoded.iter().map(|row| parser.parse(row))).map_err(failed)?;
        Ok(self.labels.iter().map(|label| label.field.name().clone()).zip(columns).collect())
    }

    /// The names of the labels that were found to vary within a sample.
    pub fn varying(&self) -> Vec<String> {
        self.labels.iter().filter(|label| label.varies).map(|label| label.field.name().clone()).collect()
    }
}
