//! The labels of the samples, kept as an Arrow stream in RAM or in scratch.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, IntervalUnit, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;

use super::sizes::{BATCH_BYTES, RowSizes};
use super::text::{cast_exactly, label_text};
use crate::store::region::RegionReader;

use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::{Region, Spool};

/// The most rows in a batch of labels.
const BATCH_ROWS: usize = 1 << 13;
/// When rows of labels arrive one at a time, at most this many are joined into one batch.
const MOST_SINGLE_ROWS: usize = 128;

/// How many rows of labels to decode at a time, when their size is unknown until they are decoded. A label may be a
/// whole document, so the number starts low, and is then set from the size of the rows that were decoded last.
#[derive(Clone, Copy)]
pub struct Pace(usize);

impl Pace {
    pub const START: Self = Self(64);

    /// The batch size for rows that have about `row_bytes` bytes of labels each.
    pub fn of(row_bytes: usize) -> Self {
        Self((BATCH_BYTES / row_bytes.max(1).next_power_of_two()).clamp(1, BATCH_ROWS))
    }

    /// The batch size for rows whose labels are about as large as those in `columns`.
    pub fn after(columns: &[ArrayRef]) -> Self {
        let rows = columns.first().map_or(0, |column| column.len());
        let sizes = RowSizes::of(columns);
        Self::of((0..rows).map(|row| sizes.bytes(row)).sum::<usize>() / rows.max(1))
    }

    pub fn rows(self) -> usize {
        self.0
    }

    /// Cuts `0..rows` into consecutive ranges and calls `take` with each. `take` returns the labels of the range,
    /// and their size sets the length of the next range.
    pub fn cover(
        &mut self,
        rows: usize,
        mut take: impl FnMut(Range<usize>) -> Result<Vec<ArrayRef>>,
    ) -> Result<()> {
        let mut done = 0;
        while done < rows {
            let run = done..rows.min(done + self.0);
            done = run.end;
            *self = Self::after(&take(run)?);
        }
        Ok(())
    }
}

/// A table of labels with a row for each sample, in the samples' order.
#[derive(Clone)]
pub struct Labels {
    schema: SchemaRef,
    pub(super) stream: Region<'static>,
}

impl Labels {
    pub(super) fn open(stream: Region<'static>) -> Result<Self> {
        let schema = read_stream(&stream)?.schema();
        Ok(Self { schema, stream })
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Reads the rows in order, in batches of at most a few thousand.
    pub fn batches(&self) -> impl Iterator<Item = Result<RecordBatch>> + Send + '_ {
        let (reader, failure) = match read_stream(&self.stream) {
            Ok(reader) => (Some(reader), None),
            Err(error) => (None, Some(Err(error))),
        };
        failure.into_iter().chain(reader.into_iter().flatten().map(|batch| batch.map_err(failed)))
    }

    pub fn slice(&self, rows: Range<usize>, context: &Context) -> Result<Self> {
        let mut writer = LabelWriter::new(&self.schema, context)?;
        let mut first = 0;
        for batch in self.batches() {
            let batch = batch?;
            let inside = |row: usize| row.saturating_sub(first).min(batch.num_rows());
            writer.push(&batch.slice(inside(rows.start), inside(rows.end) - inside(rows.start)))?;
            first += batch.num_rows();
        }
        writer.finish()
    }

    /// A copy that lacks the labels with these names.
    pub fn without(&self, names: &[String], context: &Context) -> Result<Self> {
        let is_kept = |at: &usize| !names.contains(self.schema.field(*at).name());
        let kept: Vec<usize> = (0..self.schema.fields().len()).filter(is_kept).collect();
        let mut writer = LabelWriter::new(&self.schema.project(&kept).map_err(failed)?, context)?;
        for batch in self.batches() {
            writer.push(&batch?.project(&kept).map_err(failed)?)?;
        }
        writer.finish()
    }

    /// Adds the labels to a checksum. The checksum does not depend on how they are cut into batches.
    pub fn digest(&self, hasher: &mut crc32fast::Hasher) -> Result<()> {
        let mut columns = vec![(crc32fast::Hasher::new(), Vec::new()); self.schema.fields().len()];
        for batch in self.batches() {
            for (column, (hasher, bytes)) in batch?.columns().iter().zip(&mut columns) {
                bytes.clear();
                let data = column.to_data();
                let text = label_text(column);
                match (column.as_string_opt::<i32>(), column.data_type().primitive_width()) {
                    (Some(cells), _) => {
                        cells.iter().for_each(|cell| bytes.extend(cell.unwrap_or("\0").bytes().chain([0xff])))
                    }
                    (_, Some(width)) => (0..data.len()).for_each(|row| match data.is_valid(row) {
                        true => bytes.extend(&data.buffers()[0][(data.offset() + row) * width..][..width]),
                        false => bytes.resize(bytes.len() + width, 0xfe),
                    }),
                    _ => (0..data.len()).for_each(|row| bytes.extend(text(row).bytes().chain([0xff]))),
                }
                hasher.update(bytes);
            }
        }
        columns.iter().for_each(|column| hasher.combine(&column.0));
        Ok(())
    }

    /// The value of the first label column in this `row`, as text for a message.
    pub fn name_of(&self, mut row: usize) -> Option<String> {
        for batch in self.batches() {
            let batch = batch.ok()?;
            match row.checked_sub(batch.num_rows()) {
                Some(rest) => row = rest,
                None => return Some(label_text(batch.columns().first()?)(row)),
            }
        }
        None
    }
}

fn read_stream(region: &Region<'static>) -> Result<StreamReader<RegionReader<'static>>> {
    StreamReader::try_new(region.reader(), None).map_err(failed)
}

fn failed(cause: ArrowError) -> Error {
    Error::data(format!("cannot carry the labels: {cause}\nChoose other labels with `id_columns`."))
}

pub struct LabelWriter<'c> {
    schema: SchemaRef,
    encoder: StreamWriter<Vec<u8>>,
    spool: Spool<'c>,
    /// Single rows that wait to be written as one batch. They come from inputs with a file for each sample.
    single_rows: Vec<RecordBatch>,
    rows: usize,
}

impl<'c> LabelWriter<'c> {
    pub fn new(schema: &Schema, context: &'c Context<'c>) -> Result<Self> {
        let fields =
            schema.fields().iter().map(|field| Field::new(field.name(), plain(field.data_type()), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let encoder = StreamWriter::try_new(Vec::new(), &schema).map_err(failed)?;
        let spool = Spool::new(context.budget.share(Use::Labels), context);
        Ok(Self { schema, encoder, spool, single_rows: Vec::new(), rows: 0 })
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Adds rows, whose columns are cast to the types that the writer began with.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let sizes = RowSizes::of(batch.columns());
        let mut first = 0;
        while first < batch.num_rows() {
            let mut room = BATCH_BYTES;
            let count = sizes.fill(first..batch.num_rows().min(first + BATCH_ROWS), &mut room);
            let columns = batch.columns().iter().zip(self.schema.fields());
            let columns = columns.map(|(column, field)| conformed(&column.slice(first, count), field));
            let piece =
                RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?).map_err(failed)?;
            let can_wait = count == 1 && piece.get_array_memory_size() <= BATCH_BYTES / MOST_SINGLE_ROWS;
            if !can_wait || self.single_rows.len() == MOST_SINGLE_ROWS {
                self.write_single_rows()?;
            }
            if can_wait {
                self.single_rows.push(piece);
            } else {
                self.write(&piece)?;
            }
            first += count;
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.encoder.write(batch).map_err(failed)?;
        self.spool.append(self.encoder.get_ref())?;
        self.encoder.get_mut().clear();
        Ok(())
    }

    fn write_single_rows(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.single_rows);
        if rows.is_empty() {
            Ok(())
        } else {
            self.write(&concat_batches(&self.schema, &rows).map_err(failed)?)
        }
    }

    pub fn finish(mut self) -> Result<Labels> {
        self.write_single_rows()?;
        self.spool.append(&self.encoder.into_inner().map_err(failed)?)?;
        Ok(Labels { schema: self.schema, stream: self.spool.finish()? })
    }
}

/// Casts a column to the type of `field`. Fails if the cast would change any label.
pub fn conformed(column: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let column = in_plain_type(column)?;
    let own = column.data_type();
    let wanted = field.data_type();
    if own == wanted || own.is_null() {
        return cast_exactly(&column, wanted).map_err(failed);
    }
    let recast = cast_exactly(&column, wanted);
    recast.ok().filter(|recast| cast_exactly(recast, own).is_ok_and(|back| *back == *column)).ok_or_else(|| {
        Error::data(format!(
            "the labels in {:?} are {own}, and do not fit the first part's {wanted}.\nSave them as one type, or choose other labels with `id_columns`.",
            field.name()
        ))
    })
}

pub fn in_plain_type(column: &ArrayRef) -> Result<ArrayRef> {
    cast_exactly(column, &plain(column.data_type())).map_err(failed)
}

/// The type that labels of `data_type` are stored in. Dictionaries and views are expanded, because their batches
/// share buffers, and the stream would store a whole shared buffer with every batch.
pub fn plain(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain(values),
        DataType::RunEndEncoded(_, values) => plain(values.data_type()),
        // Parquet cannot store this kind of interval.
        DataType::Interval(IntervalUnit::MonthDayNano) => DataType::Utf8,
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        other => other.clone(),
    }
}
