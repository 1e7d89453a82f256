//! Writes a tall table of numbers, with labels, a batch of rows at a time.

use std::collections::HashSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float32Array, Float64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::config::OutputFormat;
use crate::dataset::sizes::RowSizes;
use crate::dataset::text::label_text;
use crate::error::{Error, IoContext, Result};
use crate::input::reader::NpyHeader;
use crate::runtime::{NewFile, Seal};

/// The bytes that a Parquet writer keeps for each column of each row group until the file is closed.
const FOOTER_BYTES_A_CHUNK: usize = 800;

/// The size, the column titles and the precision of a table's numeric part.
#[derive(Clone)]
pub struct TableShape {
    pub rows: usize,
    pub columns: Vec<String>,
    /// Whether the numbers are written as f64, and not as f32.
    pub double: bool,
}

impl TableShape {
    pub fn of_factor(rows: usize, rank: usize, double: bool) -> Self {
        Self { rows, columns: (1..=rank).map(|number| format!("component_{number}")).collect(), double }
    }

    /// The number of rows to push at a time. It depends only on the shape, so the file's bytes do not depend on the
    /// budget.
    pub fn batch_rows(&self) -> usize {
        ((1 << 15) / self.columns.len()).clamp(64, 4096)
    }

    /// The memory that writing this table takes, whatever its format.
    pub fn memory(&self) -> usize {
        // A Parquet row group is sized to be about as large as the footer, and its buffers may double as they
        // grow. That makes three times the size of a row group.
        3 * self.group_rows().min(self.rows) * self.row_bytes()
            + 3 * self.batch_rows() * self.columns.len() * 8
    }

    fn row_bytes(&self) -> usize {
        const LABELS: usize = 16;
        LABELS + self.columns.len() * if self.double { 8 } else { 4 }
    }

    /// The number of rows in a Parquet row group. The writer holds a whole row group, and its footer grows with the
    /// number of groups, so memory is least when the two are of equal size.
    pub fn group_rows(&self) -> usize {
        let footer_row = FOOTER_BYTES_A_CHUNK * (self.columns.len() + 1);
        let balanced = (self.rows.saturating_mul(footer_row) / self.row_bytes()).isqrt();
        balanced.max((1 << 20) / self.row_bytes()).max(1)
    }

    fn number_type(&self) -> DataType {
        if self.double { DataType::Float64 } else { DataType::Float32 }
    }
}

pub struct TableWriter {
    path: PathBuf,
    layout: TableShape,
    sink: Sink,
}

enum Sink {
    Parquet(Box<ParquetFile>),
    Npy(NewFile),
    Csv(Box<csv::Writer<NewFile>>),
}

impl TableWriter {
    pub fn create(path: &Path, format: OutputFormat, layout: &TableShape, labels: &Schema) -> Result<Self> {
        let names: Vec<String> = labels.fields().iter().map(|field| field.name().clone()).collect();
        let titles = distinct_titles(&names, &layout.columns, "label_");
        let label_fields =
            labels.fields().iter().zip(titles).map(|(field, title)| Field::clone(field).with_name(title));
        let numbers = layout.columns.iter().map(|name| Field::new(name, layout.number_type(), false));
        let schema = Schema::new(label_fields.chain(numbers).collect::<Vec<_>>());
        let sink = match format {
            OutputFormat::Parquet => {
                Sink::Parquet(ParquetFile::create(path, schema, layout.group_rows())?.into())
            }
            OutputFormat::Npy => {
                let mut file = NewFile::create(path)?;
                file.write_all(&npy_header(layout)).during("write", path)?;
                Sink::Npy(file)
            }
            OutputFormat::Csv => {
                let mut file = csv::Writer::from_writer(NewFile::create(path)?);
                let header = schema.fields().iter().map(|field| defused(field.name().clone()));
                file.write_record(header).map_err(|cause| csv_failure(path, cause))?;
                Sink::Csv(file.into())
            }
        };
        Ok(Self { path: path.into(), layout: layout.clone(), sink })
    }

    /// Adds whole rows. Each of `labels` has an entry for each row.
    pub fn push(&mut self, labels: &[ArrayRef], values: &[f64]) -> Result<()> {
        let width = self.layout.columns.len();
        let double = self.layout.double;
        match &mut self.sink {
            Sink::Parquet(file) => {
                let column = |index: usize| -> ArrayRef {
                    let column = values.chunks_exact(width).map(|row| row[index]);
                    if double {
                        Arc::new(Float64Array::from(column.collect::<Vec<_>>()))
                    } else {
                        Arc::new(Float32Array::from(column.map(|value| value as f32).collect::<Vec<_>>()))
                    }
                };
                file.push(labels.iter().cloned().chain((0..width).map(column)).collect())
            }
            Sink::Npy(file) if double => {
                file.write_all(bytemuck::cast_slice(values)).during("write", &self.path)
            }
            Sink::Npy(file) => {
                let narrow: Vec<f32> = values.iter().map(|&value| value as f32).collect();
                file.write_all(bytemuck::cast_slice(&narrow)).during("write", &self.path)
            }
            Sink::Csv(file) => {
                let cells: Vec<_> = labels
                    .iter()
                    .map(|column| (label_text(column), column.data_type().is_numeric()))
                    .collect();
                values.chunks_exact(width).enumerate().try_for_each(|(row, values)| {
                    let labels = cells
                        .iter()
                        .map(|(text, numeric)| if *numeric { text(row) } else { defused(text(row)) });
                    let number = |&value: &f64| {
                        if double { format!("{value:?}") } else { format!("{:?}", value as f32) }
                    };
                    file.write_record(labels.chain(values.iter().map(number)))
                        .map_err(|cause| csv_failure(&self.path, cause))
                })
            }
        }
    }

    pub fn finish(self) -> Result<Seal> {
        match self.sink {
            Sink::Parquet(file) => file.finish(),
            Sink::Npy(file) => file.finish(),
            Sink::Csv(file) => {
                file.into_inner().map_err(|cause| Error::io("write", &self.path, cause.error()))?.finish()
            }
        }
    }
}

/// Makes a unique column title from each of `names`, for a table that also has columns titled `fixed`. A name
/// that is already in use gets `prefix` put before it, repeatedly if necessary. Every other name stays as it
/// is.
pub fn distinct_titles(names: &[String], fixed: &[String], prefix: &str) -> Vec<String> {
    let wanted: HashSet<&String> = names.iter().collect();
    let mut taken: HashSet<String> = fixed.iter().cloned().collect();
    let title_for = |name: &String| {
        let mut title = name.clone();
        while taken.contains(&title) || (title != *name && wanted.contains(&title)) {
            title.insert_str(0, prefix);
        }
        taken.insert(title.clone());
        title
    };
    names.iter().map(title_for).collect()
}

/// A Parquet file that is quick to write. It uses no dictionaries and compresses only the columns that are not
/// floats, since floats seldom repeat and hardly compress.
pub struct ParquetFile {
    writer: ArrowWriter<NewFile>,
    schema: SchemaRef,
    path: PathBuf,
    /// The uncompressed bytes of the labels in the current row group, counting only rows whose labels are
    /// unusually long.
    long_label_bytes: usize,
}

impl ParquetFile {
    pub fn create(path: &Path, schema: Schema, group_rows: usize) -> Result<Self> {
        let mut properties = WriterProperties::builder()
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_offset_index_disabled(true)
            .set_max_row_group_row_count(Some(group_rows));
        for field in schema.fields().iter().filter(|field| !field.data_type().is_floating()) {
            properties = properties.set_column_compression(field.name().as_str().into(), Compression::SNAPPY);
        }
        let schema = Arc::new(schema);
        let writer = ArrowWriter::try_new(NewFile::create(path)?, schema.clone(), Some(properties.build()));
        Ok(Self {
            writer: writer.map_err(|cause| parquet_failure(path, cause))?,
            schema,
            path: path.into(),
            long_label_bytes: 0,
        })
    }

    /// Adds rows, and closes the row group early if its labels have grown large.
    pub fn push(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        const MOST_LABEL_BYTES: usize = 4 << 20;
        /// A row whose labels exceed this many bytes is counted at its uncompressed size. Such labels may
        /// compress well, but a reader of the row group must hold them uncompressed.
        const LONG_ROW: usize = 1 << 10;
        let number_bytes: usize =
            columns.iter().filter_map(|column| column.data_type().primitive_width()).sum();
        let labels: Vec<_> =
            columns.iter().filter(|column| !holds_only_numbers(column.data_type())).collect();
        let label_rows = labels.first().map_or(0, |column| column.len());
        let sizes = RowSizes::of(labels);
        self.long_label_bytes +=
            (0..label_rows).map(|row| sizes.bytes(row)).filter(|&bytes| bytes > LONG_ROW).sum::<usize>();
        let mut write = || -> Result<(), ParquetError> {
            self.writer.write(&RecordBatch::try_new(self.schema.clone(), columns.clone())?)?;
            let limit = number_bytes * self.writer.in_progress_rows() + MOST_LABEL_BYTES;
            let is_large = self.long_label_bytes > MOST_LABEL_BYTES || self.writer.in_progress_size() > limit;
            if label_rows > 0 && is_large {
                self.long_label_bytes = 0;
                self.writer.flush()?;
            }
            Ok(())
        };
        write().map_err(|cause| parquet_failure(&self.path, cause))
    }

    pub fn finish(self) -> Result<Seal> {
        self.writer.into_inner().map_err(|cause| parquet_failure(&self.path, cause))?.finish()
    }
}

/// Whether a column holds numbers or vectors of numbers. The size of such a column follows from its number of
/// rows, unlike that of text.
fn holds_only_numbers(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::FixedSizeList(item, _) => item.data_type().is_primitive(),
        other => other.is_primitive(),
    }
}

fn parquet_failure(path: &Path, cause: ParquetError) -> Error {
    match std::error::Error::source(&cause).and_then(|source| source.downcast_ref()) {
        Some(cause) => Error::io("write", path, cause),
        None => Error::system(format!("cannot write {}: {cause}", path.display())),
    }
}

fn csv_failure(path: &Path, cause: csv::Error) -> Error {
    match cause.kind() {
        csv::ErrorKind::Io(cause) => Error::io("write", path, cause),
        _ => Error::system(format!("cannot write {}: {cause}", path.display())),
    }
}

fn npy_header(layout: &TableShape) -> Vec<u8> {
    let order = if cfg!(target_endian = "little") { '<' } else { '>' };
    let descr = format!("{order}f{}", if layout.double { 8 } else { 4 });
    NpyHeader::bytes(&descr, &[layout.rows, layout.columns.len()], false)
}

/// Puts an apostrophe before text that a spreadsheet would otherwise run as a formula.
pub fn defused(text: String) -> String {
    let opens_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    if opens_formula && !text.parse::<f64>().is_ok_and(f64::is_finite) { format!("'{text}") } else { text }
}

/// Removes the apostrophe that [`defused`] added.
pub fn undefused(text: &str) -> &str {
    text.strip_prefix('\'').filter(|&rest| defused(rest.into()) == text).unwrap_or(text)
}
