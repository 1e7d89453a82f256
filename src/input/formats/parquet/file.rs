//! An open Parquet file, whose footer is parsed once and which any thread may read from.

use std::io::{BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use indicatif::HumanBytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type;
use parquet::column::page::PageReader;
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::metadata::ParquetStatisticsPolicy::SkipAll;
use parquet::file::reader::{ChunkReader, Length, SerializedPageReader};

use crate::dataset::Pace;
use crate::error::{Error, Result};
use crate::input::locate::ByteSource;
use crate::input::locate::guarded;
use crate::input::reader::identifiers::TOP_ROWS;
use crate::runtime::{BASE_MEMORY, Context, Use};

/// A footer takes about this many times its size while it is parsed.
const FOOTER_GROWTH: usize = 6;

pub struct ParquetFile<'p> {
    path: &'p Path,
    source: &'p ByteSource,
    metadata: ArrowReaderMetadata,
    /// The leaf columns under each top-level one.
    leaves: Vec<Vec<usize>>,
}

/// Rows of one row group.
pub struct Run {
    group: usize,
    /// The rows of the group that come before these.
    skipped: usize,
    /// Counted from the start of the file.
    pub rows: Range<usize>,
}

impl<'p> ParquetFile<'p> {
    pub fn open(source: &'p ByteSource, context: &Context) -> Result<Self> {
        let path = source.name();
        if let Ok(closing) = source.get_bytes(source.size().saturating_sub(8), 8)
            && let footer = u32::from_le_bytes(bytemuck::pod_read_unaligned(&closing[..4]))
            && closing.ends_with(b"PAR1")
            && u64::from(footer) < source.size()
        {
            let remedy = "write it with fewer row groups or with one vector column";
            require_budget(footer as usize * FOOTER_GROWTH, "footer", remedy, path, context)?;
        }
        let options = ArrowReaderOptions::new()
            .with_column_stats_policy(SkipAll)
            .with_size_stats_policy(SkipAll)
            .with_encoding_stats_policy(SkipAll);
        let (metadata, leaves) = guarded(path, "Parquet", || {
            let metadata = with_far_dates(ArrowReaderMetadata::load(source, options)?)?;
            let (schema, groups) = (metadata.parquet_schema(), metadata.metadata().row_groups());
            let mut leaves = vec![Vec::new(); metadata.schema().fields().len()];
            (0..schema.num_columns()).for_each(|leaf| leaves[schema.get_column_root_idx(leaf)].push(leaf));
            let start = |chunk: &ColumnChunkMetaData| {
                chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())
            };
            if groups
                .iter()
                .flat_map(|group| group.columns())
                .any(|chunk| start(chunk).min(chunk.compressed_size()) < 0)
            {
                return Err(ParquetError::General("a column's place is impossible".into()));
            }
            let rows = groups
                .iter()
                .try_fold(0i64, |sum, group| sum.checked_add(group.num_rows()).filter(|&n| n >= sum));
            rows.map(|_| (metadata.clone(), leaves))
                .ok_or(ParquetError::General("a row count is impossible".into()))
        })?;
        Ok(Self { path, source, metadata, leaves })
    }

    pub fn schema(&self) -> SchemaRef {
        self.metadata.schema().clone()
    }

    pub fn rows(&self) -> usize {
        self.metadata.metadata().row_groups().iter().map(|group| group.num_rows() as usize).sum()
    }

    /// Cuts `wanted` at the edges of the row groups.
    pub fn runs(&self, wanted: Range<usize>) -> Vec<Run> {
        let mut end = 0;
        let runs = self.metadata.metadata().row_groups().iter().enumerate().map(|(group, metadata)| {
            let start = end;
            end += metadata.num_rows() as usize;
            let rows = wanted.start.max(start)..wanted.end.min(end);
            Run { group, skipped: rows.start - start, rows }
        });
        runs.filter(|run| !run.rows.is_empty()).collect()
    }

    /// The size of a row in the file, on average, for reports of progress.
    pub fn bytes_for(&self, rows: usize) -> u64 {
        (self.source.size() as f64 * rows as f64 / self.rows().max(1) as f64) as u64
    }

    /// Decodes exactly the rows of `run`, or fails. `columns` rise.
    pub fn batches(
        &self,
        run: &Run,
        columns: &[usize],
        batch_rows: usize,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<'p>> {
        let leaves = columns.iter().flat_map(|&column| &self.leaves[column]).copied();
        let mut builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(self.source.clone(), self.metadata.clone())
                .with_row_groups(vec![run.group])
                .with_projection(ProjectionMask::leaves(self.metadata.parquet_schema(), leaves))
                .with_batch_size(batch_rows.clamp(1, run.rows.len()));
        if run.rows.len() < self.group_rows(run) {
            builder = builder.with_offset(run.skipped).with_limit(run.rows.len());
        }
        let (path, mut left) = (self.path, run.rows.len());
        let mut reader = guarded(path, "Parquet", || builder.build())?;
        Ok(std::iter::from_fn(move || {
            let expected = std::mem::take(&mut left);
            (expected > 0).then(|| {
                guarded(path, "Parquet", || {
                    match reader.next().transpose().map_err(|why| why.to_string())? {
                        Some(batch) if batch.num_rows() <= expected => {
                            left = expected - batch.num_rows();
                            Ok(batch)
                        }
                        _ => Err("a row group does not have the rows that it declares".to_owned()),
                    }
                })
            })
        }))
    }

    /// The first rows of a column.
    pub fn top(&self, column: usize, context: &Context) -> Result<Vec<ArrayRef>> {
        let mut pieces = Vec::new();
        for run in self.runs(0..TOP_ROWS) {
            self.reader_bytes(&run, column, context)?;
            for batch in self.batches(&run, &[column], TOP_ROWS)? {
                pieces.push(batch?.column(0).clone());
            }
        }
        Ok(pieces)
    }

    fn group_rows(&self, run: &Run) -> usize {
        self.metadata.metadata().row_group(run.group).num_rows() as usize
    }

    fn chunks(&self, run: &Run, column: usize) -> impl Iterator<Item = &ColumnChunkMetaData> {
        let group = self.metadata.metadata().row_group(run.group);
        self.leaves.get(column).into_iter().flatten().filter_map(move |&leaf| group.columns().get(leaf))
    }

    /// The rows of the label `columns` to decode at a time. The footer gives their mean size as
    /// stored, and only decoding a few shows what a dictionary's codes stand for.
    pub fn label_rows(&self, runs: &[Run], columns: &[usize]) -> Result<usize> {
        let Some(first) = runs.first().filter(|_| !columns.is_empty()) else { return Ok(usize::MAX) };
        let stored = |run: &Run| {
            let chunks = columns.iter().flat_map(|&column| self.chunks(run, column));
            let bytes: f64 = chunks.map(|chunk| chunk.uncompressed_size() as f64).sum();
            Pace::of((bytes / self.group_rows(run) as f64) as u32 as usize).rows()
        };
        let opening = self.batches(first, columns, Pace::START.rows())?.next().transpose()?;
        let decoded = opening.map_or(Pace::START, |batch| Pace::after(batch.columns()));
        Ok(runs.iter().map(stored).fold(decoded.rows(), usize::min))
    }

    /// The values in a row of `columns`, on average.
    pub fn values_per_row(&self, run: &Run, columns: &[usize]) -> usize {
        let chunks = columns.iter().flat_map(|&column| self.chunks(run, column));
        let values = chunks.fold(0usize, |sum, chunk| sum.saturating_add(chunk.num_values().max(0) as usize));
        values.div_ceil(self.group_rows(run)).max(1)
    }

    /// About the most that an open reader of `column` holds: a dictionary and a page, each both
    /// before and after decoding. Fails if the budget cannot hold that.
    pub fn reader_bytes(&self, run: &Run, column: usize, context: &Context) -> Result<usize> {
        let mut bytes = 0usize;
        for chunk in self.chunks(run, column) {
            let whole = chunk.uncompressed_size().max(0) as usize;
            let open = if whole <= 2 << 20 {
                whole
            } else {
                guarded(self.path, "Parquet", || self.open_bytes(run, chunk))?
            };
            bytes = bytes.saturating_add(open.min(whole).saturating_mul(2));
        }
        require_budget(bytes, "largest page", "write it with smaller pages", self.path, context)?;
        Ok(bytes)
    }

    /// Walks the page headers, since writers differ a hundredfold in the size of a page.
    fn open_bytes(&self, run: &Run, chunk: &ColumnChunkMetaData) -> Result<usize, ParquetError> {
        let mut pages =
            SerializedPageReader::new(Arc::new(self.source.clone()), chunk, self.group_rows(run), None)?;
        let growth = chunk.uncompressed_size() as f64 / chunk.compressed_size().max(1) as f64;
        let dictionary =
            chunk.dictionary_page_offset().filter(|&at| at > 0).map_or(0, |at| chunk.data_page_offset() - at);
        let mut most_values = 0;
        while let Some(page) = pages.peek_next_page()? {
            most_values = page.num_levels.unwrap_or(0).max(most_values);
            pages.skip_next_page()?;
        }
        let average = chunk.uncompressed_size() as f64 / chunk.num_values().max(1) as f64;
        let plain = if matches!(chunk.column_type(), Type::INT64 | Type::DOUBLE) { 8.0 } else { 4.0 };
        // A page of dictionary indices is far smaller than its values, and one of text is larger.
        let page = most_values as f64 * average.max(f64::min(plain, 2.0 * average));
        Ok((page + dictionary.max(0) as f64 * growth.min(4.0)) as usize)
    }
}

/// Reads INT96 times in microseconds, as Spark writes them. In nanoseconds those beyond 2262 would wrap.
fn with_far_dates(metadata: ArrowReaderMetadata) -> Result<ArrowReaderMetadata, ParquetError> {
    let (mut fields, leaves) = (metadata.schema().fields().to_vec(), metadata.parquet_schema());
    let old: Vec<_> = (0..leaves.num_columns())
        .filter(|&leaf| leaves.column(leaf).physical_type() == Type::INT96)
        .collect();
    if old.is_empty() {
        return Ok(metadata);
    }
    for root in old.into_iter().map(|leaf| leaves.get_column_root_idx(leaf)) {
        if let DataType::Timestamp(TimeUnit::Nanosecond, zone) = fields[root].data_type().clone() {
            Arc::make_mut(&mut fields[root]).set_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone));
        }
    }
    let schema = Schema::new(fields).with_metadata(metadata.schema().metadata().clone());
    ArrowReaderMetadata::try_new(
        metadata.metadata().clone(),
        ArrowReaderOptions::new().with_schema(schema.into()),
    )
}

fn require_budget(bytes: usize, what: &str, remedy: &str, path: &Path, context: &Context) -> Result<()> {
    if bytes <= context.budget.share(Use::ParquetPiece).max(8 << 20) {
        return Ok(());
    }
    Err(Error::settings(format!(
        "the {what} of {} takes about {} to read, which is too much for the budget.\nRaise `memory` to {}MiB, or {remedy}.",
        path.display(),
        HumanBytes(bytes as u64),
        bytes.saturating_mul(2).saturating_add(BASE_MEMORY).div_ceil(1 << 20)
    )))
}

impl Length for ByteSource {
    fn len(&self) -> u64 {
        self.size()
    }
}

impl ChunkReader for ByteSource {
    type T = BufReader<Self>;

    fn get_read(&self, at: u64) -> Result<Self::T, ParquetError> {
        // Only page headers are read this way.
        Ok(BufReader::with_capacity(256, self.starting_at(at)))
    }

    fn get_bytes(&self, at: u64, length: usize) -> Result<Bytes, ParquetError> {
        if at.saturating_add(length as u64) > self.size() {
            return Err(ParquetError::General("it ends too soon".into()));
        }
        let mut bytes = vec![0; length];
        self.starting_at(at).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}
