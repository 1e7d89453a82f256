//! A factor that is about to be written: a source of rows, joined with their labels in batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::name::TableName;
use crate::dataset::sizes::{BATCH_BYTES, RowSizes};
use crate::error::{Error, Result};
use crate::store::{Names, Subset, steps};

/// A function that receives the next rows of a factor, in row-major order. It takes any number of whole rows at a
/// time.
pub type RowSink<'s> = &'s mut dyn FnMut(&[f64]) -> Result<()>;

/// The labels of a factor's rows, in order, with one schema throughout. The first batch is read when the factor is
/// opened, and each later one only when the rows that need it have arrived.
pub type LabelBatches<'a> = Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>;

/// A function that sends all of a factor's rows to a sink, in order.
type RowSource<'a> = Box<dyn FnOnce(RowSink<'_>) -> Result<()> + 'a>;

/// The rows of a factor that one process writes to a file of its own.
#[derive(Clone, Copy)]
pub struct Piece {
    pub process: usize,
    /// The index of the piece's first row in the whole factor.
    pub first: usize,
    /// The number of rows in the whole factor.
    pub among: usize,
}

pub struct Factor<'a> {
    pub name: TableName,
    pub rows: usize,
    /// Whether this job computed the factor. A model's W in `transform` is not new: it gets no file, and is read
    /// only for the summary and the report.
    pub is_new: bool,
    /// Which piece of the factor these rows are, or `None` if they are the whole factor.
    pub piece: Option<Piece>,
    /// The titles of the columns, if the table holds statistics of each row, as `samples.parquet` does. It is `None` if
    /// the columns are components.
    pub titles: Option<&'static [&'static str]>,
    /// The name of the column that numbers the rows where they have no labels.
    index_name: &'static str,
    labels: Option<LabelBatches<'a>>,
    source: RowSource<'a>,
}

impl<'a> Factor<'a> {
    pub fn new(
        name: TableName,
        (rows, index_name): (usize, &'static str),
        labels: Option<LabelBatches<'a>>,
        source: impl FnOnce(RowSink<'_>) -> Result<()> + 'a,
    ) -> Self {
        Self {
            name,
            rows,
            is_new: true,
            piece: None,
            titles: None,
            index_name,
            labels,
            source: Box::new(source),
        }
    }

    pub fn with_titles(self, titles: &'static [&'static str]) -> Self {
        Self { titles: Some(titles), ..self }
    }

    pub fn open(self) -> Result<LabelledRows<'a>> {
        let mut batches = self.labels.unwrap_or_else(|| Box::new(std::iter::empty()));
        let pending = batches.next().transpose()?;
        let numbered = || Arc::new(Schema::new(vec![Field::new(self.index_name, DataType::Int64, false)]));
        let schema = pending.as_ref().map_or_else(numbered, RecordBatch::schema);
        let first = self.piece.map_or(0, |piece| piece.first);
        Ok(LabelledRows {
            total: first + self.rows,
            source: self.source,
            labels: LabelQueue { schema, batches, pending, taken: first },
        })
    }
}

fn one_column(title: &str, values: impl Array + 'static) -> Result<RecordBatch> {
    RecordBatch::try_from_iter([(title, Arc::new(values) as ArrayRef)]).map_err(Error::system)
}

/// Turns a list of names into batches of labels with one column, called `title`.
pub fn names_as_labels(title: &'static str, names: &Names) -> LabelBatches<'static> {
    Box::new(names.batches().map(|names| one_column(title, names?)))
}

/// Labels for the `chosen` features: their names, or their numbers if they have no names.
pub fn feature_labels(names: Option<&Names>, chosen: &Subset) -> LabelBatches<'static> {
    let chosen = chosen.clone();
    let Some(names) = names else {
        return Box::new(steps(0..chosen.among, 1 << 12).map(move |rows| {
            let numbers = rows.filter(|&row| chosen.has(row)).map(|row| row as i64);
            one_column("feature", Int64Array::from_iter_values(numbers))
        }));
    };
    let mut first = 0;
    Box::new(names.batches().map(move |batch| {
        let batch = batch?;
        let kept = batch.iter().zip(first..).filter(|&(_, row)| chosen.has(row));
        first += batch.len();
        one_column("feature", kept.map(|(name, _)| Some(name.unwrap_or_default())).collect::<StringArray>())
    }))
}

/// An opened factor, which yields its rows together with their labels.
pub struct LabelledRows<'a> {
    total: usize,
    source: RowSource<'a>,
    labels: LabelQueue<'a>,
}

impl LabelledRows<'_> {
    pub fn label_schema(&self) -> SchemaRef {
        self.labels.schema.clone()
    }

    pub fn named(&self) -> bool {
        self.labels.pending.is_some()
    }

    /// Calls `visit` with the labels and the values of `batch_rows` rows at a time, or of fewer if the labels
    /// are long. The batches are the same however many rows or labels arrive at a time.
    pub fn for_each(
        self,
        rank: usize,
        batch_rows: usize,
        mut visit: impl FnMut(&[ArrayRef], &[f64]) -> Result<()>,
    ) -> Result<()> {
        let Self { total, source, mut labels } = self;
        let full = batch_rows * rank;
        let mut held = Vec::new();
        let mut pass_on = |mut values: &[f64]| -> Result<()> {
            while !values.is_empty() {
                let (count, columns) = labels.take(values.len() / rank)?;
                let (labelled, rest) = values.split_at(count * rank);
                visit(&columns, labelled)?;
                values = rest;
            }
            Ok(())
        };
        source(&mut |mut values| {
            while !values.is_empty() {
                let (piece, rest) = values.split_at(values.len().min(full - held.len()));
                held.extend_from_slice(piece);
                values = rest;
                if held.len() == full {
                    pass_on(&held)?;
                    held.clear();
                }
            }
            Ok(())
        })?;
        if !held.is_empty() {
            pass_on(&held)?;
        }
        if labels.taken == total {
            return Ok(());
        }
        Err(Error::system(format!("a factor came to {} rows, and {total} were expected.", labels.taken)))
    }
}

struct LabelQueue<'a> {
    schema: SchemaRef,
    batches: LabelBatches<'a>,
    /// The unused rest of the current batch, or `None` if the rows have no labels and are numbered.
    pending: Option<RecordBatch>,
    taken: usize,
}

impl LabelQueue<'_> {
    /// Takes the labels of the next `most` rows, or of fewer if they would exceed [`BATCH_BYTES`].
    /// Returns the number of rows and the columns. The cut does not depend on how the labels were batched.
    fn take(&mut self, most: usize) -> Result<(usize, Vec<ArrayRef>)> {
        let first = self.taken;
        let end = first + most;
        let Some(pending) = &mut self.pending else {
            self.taken = end;
            return Ok((most, vec![Arc::new(Int64Array::from_iter_values(first as i64..end as i64))]));
        };
        let mut pieces = Vec::new();
        let mut room = BATCH_BYTES;
        while self.taken < end && room > 0 {
            if pending.num_rows() == 0 {
                let ended = || Error::system(format!("the labels ended after {} rows.", self.taken));
                *pending = self.batches.next().ok_or_else(ended)??;
            }
            let offered = pending.num_rows().min(end - self.taken);
            let count = RowSizes::of(pending.columns()).fill(0..offered, &mut room);
            pieces.push(pending.slice(0, count));
            *pending = pending.slice(count, pending.num_rows() - count);
            self.taken += count;
        }
        let joined = concat_batches(&self.schema, &pieces).map_err(|cause| {
            Error::data(format!("cannot join the labels: {cause}\nChoose others with `id_columns`."))
        })?;
        Ok((self.taken - first, joined.columns().to_vec()))
    }
}
