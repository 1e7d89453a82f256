//! An open Parquet file, which any thread may read from.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use indicatif::HumanCount;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Type;
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;

use super::chunk::{PageSizes, longest_in_dictionary, longest_row};
use super::groups::Groups;
use super::view::View;
use crate::dataset::Pace;
use crate::dataset::sizes::BATCH_BYTES;
use crate::error::{Error, Result};
use crate::input::locate::pages::{Pages, require_room_for_pages};
use crate::input::locate::{ByteSource, Part, guarded};
use crate::input::reader::identifiers::TOP_ROWS;
use crate::input::reader::limits;
use crate::runtime::{Budget, Context, Use};

/// A column chunk of up to this many bytes, decompressed, is taken to be one page when its reader's memory is
/// estimated. That saves reading its page headers.
const SMALL_CHUNK: usize = 2 << 20;
/// The limit on the bytes that one batch's dictionary strings and very long vectors expand to. A batch still has at
/// least one row.
const SPELLED_BYTES: usize = 4 << 20;
/// The bytes of memory that one value of a vector column takes while it is read, including its repetition and
/// definition levels.
const VALUE_BYTES: usize = 32;

/// An open Parquet file. If it belongs to a Delta table, the rows that the table has deleted are neither counted nor
/// returned.
pub struct ParquetFile<'p> {
    path: &'p Path,
    source: &'p ByteSource,
    pages: Pages,
    budget: Budget,
    groups: Groups<'p>,
    view: Arc<View>,
    rows: usize,
    /// For each top-level column, the indices of the Parquet leaf columns that it consists of.
    leaves: Vec<Vec<usize>>,
}

/// A range of rows that lies within one row group.
pub struct Run {
    group: usize,
    /// The number of rows in the row group, deleted ones included, that come before this range.
    skipped: usize,
    /// The rows' numbers in the file, if deleted rows are counted too.
    stored: Range<usize>,
    /// The rows' numbers in the file, if deleted rows are not counted.
    pub rows: Range<usize>,
}

impl<'p> ParquetFile<'p> {
    pub fn open(part: &'p Part, context: &Context) -> Result<Self> {
        let source = &part.bytes;
        let path = source.name();
        let groups = Groups::open(source, context)?;
        let leaves = guarded(path, "Parquet", || {
            let schema = groups.opening.parquet_schema();
            let mut leaves = vec![Vec::new(); groups.opening.schema().fields().len()];
            (0..schema.num_columns()).for_each(|leaf| leaves[schema.get_column_root_idx(leaf)].push(leaf));
            Ok::<_, ParquetError>(leaves)
        })?;
        let budget = context.budget;
        limits::schema_size(path, groups.opening.schema(), budget)?;
        let stored_rows = groups.rows.iter().sum();
        let view = Arc::new(View::of(part, groups.opening.schema(), stored_rows, &context.files)?);
        let rows = view.live_among(stored_rows);
        Ok(Self { path, source, pages: Pages::new(source, budget), budget, groups, view, rows, leaves })
    }

    pub fn schema(&self) -> SchemaRef {
        self.view.schema.clone()
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The most [`Run`]s that should be decoded at once. Each needs the metadata of its row group in memory.
    pub fn runs_together(&self) -> usize {
        self.groups.together()
    }

    /// Splits the `wanted` rows into one [`Run`] for each row group that they touch.
    pub fn runs(&self, wanted: Range<usize>) -> Vec<Run> {
        let mut end = 0;
        let runs = self.groups.rows.iter().enumerate().filter_map(|(group, count)| {
            let start = end;
            end += count;
            let rows =
                wanted.start.max(self.view.live_among(start))..wanted.end.min(self.view.live_among(end));
            (!rows.is_empty()).then(|| {
                let stored = self.view.stored_rows(&rows, start..end);
                Run { group, skipped: stored.start - start, stored, rows }
            })
        });
        runs.collect()
    }

    /// Tells a remote file which column chunks will be read, so that neighbouring ones are fetched in one request.
    pub fn announce(&self, runs: &[Run], columns: &[usize]) -> Result<()> {
        let mut waiting = 0..0u64;
        let remote_runs = if self.source.is_elsewhere() { runs } else { &[] };
        for run in remote_runs {
            let (metadata, group) = self.groups.find(run.group)?;
            let leaves = columns.iter().flat_map(|&column| &self.leaves[column]);
            for chunk in leaves.filter_map(|&leaf| metadata.metadata().row_group(group).columns().get(leaf)) {
                let (start, len) = chunk.byte_range();
                // If the gap between the previous column chunk and this one is at most half this chunk's
                // length, one request fetches both chunks and the gap. That is cheaper than a second request.
                if !(waiting.end..=waiting.end.saturating_add(len / 2)).contains(&start) {
                    self.source.announce(std::mem::replace(&mut waiting, start..start));
                }
                waiting.end = start.saturating_add(len);
            }
        }
        self.source.announce(waiting);
        Ok(())
    }

    /// An estimate of the file's bytes that `rows` rows take, for reporting progress.
    pub fn bytes_for(&self, rows: usize) -> u64 {
        (self.source.size() as f64 * rows as f64 / self.rows().max(1) as f64) as u64
    }

    /// Decodes the rows of `run` that are not deleted, in batches of at most `batch_rows` rows, or of one row if
    /// `batch_rows` is 0. `columns` must be in ascending order.
    pub fn batches(
        &self,
        run: &Run,
        columns: &[usize],
        batch_rows: usize,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<'p>> {
        let leaves = columns.iter().flat_map(|&column| &self.leaves[column]).copied();
        let (metadata, group) = self.groups.find(run.group)?;
        let batch_rows = batch_rows.min(self.safe_batch_rows(run, columns)?);
        let mut builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(self.pages.clone(), metadata.clone())
                .with_row_groups(vec![group])
                .with_projection(ProjectionMask::leaves(metadata.parquet_schema(), leaves))
                .with_batch_size(batch_rows.clamp(1, run.stored.len()));
        if run.stored.len() < self.group_rows(run) {
            builder = builder.with_offset(run.skipped).with_limit(run.stored.len());
        }
        let mut reader = self.pages.guarded(|| builder.build())?;
        let path = self.path;
        let budget = self.budget;
        let pages = self.pages.clone();
        let view = self.view.clone();
        let columns = columns.to_vec();
        let mut left = run.stored.clone();
        let batches = std::iter::from_fn(move || {
            // `left` is emptied here and restored only on success, so the iterator ends after an error.
            let expected = std::mem::take(&mut left);
            (!expected.is_empty()).then(|| {
                let batch =
                    pages.guarded(|| match reader.next().transpose().map_err(|why| why.to_string())? {
                        Some(batch) if batch.num_rows() <= expected.len() => {
                            left = expected.start + batch.num_rows()..expected.end;
                            view.show(batch, &columns, expected.start).map_err(|why| why.to_string())
                        }
                        _ => Err("a row group does not have the rows that it declares".to_owned()),
                    })?;
                batch.columns().iter().try_for_each(|column| limits::label_lengths(path, column, budget))?;
                Ok(batch)
            })
        });
        Ok(batches
            .filter(|batch: &Result<RecordBatch>| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)))
    }

    /// The most rows of `columns` to decode in one batch, so that dictionary strings and very long vectors expand to at
    /// most [`SPELLED_BYTES`]. Every row is assumed to hold each column's longest value. Vectors count only in a column
    /// chunk where one might exceed the budget, and strings outside a dictionary never count. Fails if one string or
    /// vector is too large for the budget.
    fn safe_batch_rows(&self, run: &Run, columns: &[usize]) -> Result<usize> {
        let rows = self.group_rows(run);
        let row_bytes = self.sum(run, columns, |chunk| {
            if chunk.column_descr().max_rep_level() > 0 {
                return self.longest_vector_bytes(chunk, rows);
            }
            if chunk.column_type() != Type::BYTE_ARRAY {
                return Ok(0);
            }
            let longest = self.pages.guarded(|| longest_in_dictionary(&self.pages, chunk, rows))?;
            limits::label_length(self.path, longest, self.budget).map(|()| longest)
        })?;
        Ok(SPELLED_BYTES.checked_div(row_bytes).unwrap_or(usize::MAX))
    }

    /// The decoded bytes of the longest vector in a column chunk, or 0 if it is not measured. Measuring means
    /// decompressing every page. So it is skipped if the budget has room for all the chunk's values, or for both those
    /// of the mean row and those of the largest page. Fails if a measured vector is too long for the budget.
    fn longest_vector_bytes(&self, chunk: &ColumnChunkMetaData, rows: usize) -> Result<usize> {
        let most = self.budget.share(Use::Sample).max(8 << 20) / VALUE_BYTES;
        let values = chunk.num_values().max(0) as usize;
        if values <= most || (values / rows <= most && self.page_sizes(chunk)?.most_values <= most) {
            return Ok(0);
        }
        let longest = self.pages.guarded(|| longest_row(&self.pages, chunk, rows))?;
        if longest <= most {
            return Ok(longest * size_of::<f64>());
        }
        Err(Error::settings(format!(
            "{} has a vector of {} values, which is too much for the budget.\nRaise `memory` to {}MiB, or save the matrix as a sparse one.",
            self.path.display(),
            HumanCount(longest as u64),
            self.budget.giving(Use::Sample, longest.saturating_mul(VALUE_BYTES))
        )))
    }

    /// The first [`TOP_ROWS`] rows of a column, or fewer if they take much memory, as long texts and vectors do. The
    /// column's role, such as label or feature, is guessed from them.
    pub fn top(&self, column: usize, context: &Context) -> Result<Vec<ArrayRef>> {
        let mut pieces = Vec::<ArrayRef>::new();
        let is_text = !self.schema().field(column).data_type().is_primitive();
        for run in self.runs(0..TOP_ROWS) {
            self.reader_bytes(&run, column, context)?;
            let rows =
                if is_text { self.label_rows(std::slice::from_ref(&run), &[column])? } else { TOP_ROWS };
            for batch in self.batches(&run, &[column], rows.min(TOP_ROWS))? {
                pieces.push(batch?.column(0).clone());
                if pieces.iter().map(|piece| piece.get_buffer_memory_size()).sum::<usize>() > BATCH_BYTES {
                    return Ok(pieces);
                }
            }
        }
        Ok(pieces)
    }

    fn group_rows(&self, run: &Run) -> usize {
        self.groups.rows[run.group]
    }

    /// The sum of `measure` over the column chunks of `columns` in the row group of `run`.
    fn sum(
        &self,
        run: &Run,
        columns: &[usize],
        measure: impl Fn(&ColumnChunkMetaData) -> Result<usize>,
    ) -> Result<usize> {
        let (metadata, group) = self.groups.find(run.group)?;
        let leaves = columns.iter().filter_map(|&column| self.leaves.get(column)).flatten();
        let mut chunks = leaves.filter_map(|&leaf| metadata.metadata().row_group(group).columns().get(leaf));
        chunks.try_fold(0usize, |sum, chunk| Ok(sum.saturating_add(measure(chunk)?)))
    }

    /// How many rows of the label `columns` to decode at a time. The footer gives only the labels' stored size, so a
    /// few rows are also decoded to see how far dictionary codes expand.
    pub fn label_rows(&self, runs: &[Run], columns: &[usize]) -> Result<usize> {
        if runs.is_empty() || columns.is_empty() {
            return Ok(usize::MAX);
        }
        let first = &runs[0];
        let stored = |run: &Run| {
            let bytes = self.sum(run, columns, |chunk| Ok(chunk.uncompressed_size().max(0) as usize))?;
            Ok::<_, Error>(Pace::of((bytes / self.group_rows(run)).min(u32::MAX as usize)).rows())
        };
        let opening =
            self.batches(first, columns, Pace::START.rows().min(stored(first)?))?.next().transpose()?;
        let decoded = opening.map_or(Pace::START, |batch| Pace::after(batch.columns()));
        runs.iter().try_fold(decoded.rows(), |least, run| Ok(least.min(stored(run)?)))
    }

    /// The mean number of values that one row has in `columns`, in the row group of `run`.
    pub fn values_per_row(&self, run: &Run, columns: &[usize]) -> Result<usize> {
        let values = self.sum(run, columns, |chunk| Ok(chunk.num_values().max(0) as usize))?;
        Ok(values.div_ceil(self.group_rows(run)).max(1))
    }

    /// An estimate of the most bytes that an open reader of `column` holds: a dictionary and one page, each both before
    /// and after decoding. Fails if the budget cannot hold that much.
    pub fn reader_bytes(&self, run: &Run, column: usize, context: &Context) -> Result<usize> {
        let bytes = self.sum(run, &[column], |chunk| {
            let whole = chunk.uncompressed_size().max(0) as usize;
            if whole <= SMALL_CHUNK {
                return Ok(whole);
            }
            // The size of a page cannot be assumed, because it differs a hundredfold between writers. So it
            // is read from the page headers.
            self.page_sizes(chunk).map(|sizes| sizes.dictionary.saturating_add(sizes.largest_page))
        })?;
        require_room_for_pages(bytes, self.path, context.budget)?;
        Ok(bytes * 2)
    }

    fn page_sizes(&self, chunk: &ColumnChunkMetaData) -> Result<PageSizes> {
        guarded(self.path, "Parquet", || PageSizes::of(self.source, chunk))
    }
}
