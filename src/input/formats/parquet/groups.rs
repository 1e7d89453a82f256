//! The metadata of a Parquet file's row groups. They are decoded all at once, or, if the budget is too small for that,
//! in windows of a few row groups.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::datatypes::{DataType, Schema, TimeUnit};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type;
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetStatisticsPolicy::SkipAll;
use parquet::file::metadata::{
    ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader,
};

use super::footer::Footer;
use crate::error::Result;
use crate::input::locate::pages::require_budget;
use crate::input::locate::{ByteSource, guarded};
use crate::runtime::{Context, Use, locked};

/// Parsing a footer takes about this many times the footer's size in memory.
const FOOTER_GROWTH: usize = 6;
/// The number of windows that are cached. A window is the decoded metadata of a few consecutive row groups.
/// Open readers may keep this many further windows in memory after the cache has dropped them.
const KEPT: usize = 2;

pub struct Groups<'p> {
    source: &'p ByteSource,
    /// The metadata decoded on opening: the schema, and either all the row groups or, if they do not fit in
    /// the budget, only the first few.
    pub opening: ArrowReaderMetadata,
    /// The number of rows in each row group.
    pub rows: Vec<usize>,
    windows: Option<Windows>,
}

struct Windows {
    footer: Footer,
    /// The number of row groups whose metadata are decoded together, as one window. The last window may have fewer.
    len: usize,
    /// The cached metadata of a few ranges of row groups, each with the index of its first row group. The most recently
    /// used is last.
    recent: Mutex<VecDeque<(usize, ArrowReaderMetadata)>>,
}

impl<'p> Groups<'p> {
    pub fn open(source: &'p ByteSource, context: &Context) -> Result<Self> {
        let path = source.name();
        let room = context.budget.share(Use::ParquetFooter);
        let closing = source.piece(source.size().saturating_sub(8), 8).unwrap_or_default();
        let large = closing
            .strip_suffix(b"PAR1")
            .and_then(|len| Some(u64::from(u32::from_le_bytes(len.try_into().ok()?))));
        let large = large.filter(|&len| len + 8 < source.size() && len as usize * FOOTER_GROWTH > room);
        let footer = large
            .map(|len| {
                guarded(path, "Parquet", || Footer::walk(source, source.size() - 8 - len..source.size() - 8))
            })
            .transpose()?;
        let mut windows = None;
        if let Some(footer) = footer {
            let size = |range: &Range<u64>| (range.end - range.start) as usize * FOOTER_GROWTH;
            let group = footer.groups.iter().map(|group| size(&group.0)).max().unwrap_or(0);
            let least = group + footer.around.iter().map(size).sum::<usize>();
            let copies = 2 * KEPT + 1;
            let whole = size(&(footer.around[0].start..footer.around[1].end));
            require_budget(
                whole.min(least * copies),
                "footer",
                "write it with one vector column",
                path,
                context.budget,
            )?;
            let len = 1 + (room / copies).saturating_sub(least) / group.max(1);
            windows = (least * copies < whole).then(|| Windows { footer, len, recent: Mutex::default() });
        }
        guarded(path, "Parquet", || {
            let opening = match &windows {
                Some(windows) => windows.decode(0, source)?,
                None => described(
                    ParquetMetaDataReader::new()
                        .with_metadata_options(Some(options()))
                        .parse_and_finish(source)?,
                )?,
            };
            let rows: Vec<i64> = match &windows {
                Some(windows) => windows.footer.groups.iter().map(|group| group.1).collect(),
                None => opening.metadata().row_groups().iter().map(|group| group.num_rows()).collect(),
            };
            let total =
                rows.iter().try_fold(0i64, |sum, &rows| if rows >= 0 { sum.checked_add(rows) } else { None });
            let rows = rows.into_iter().map(|rows| rows as usize).collect();
            total
                .map(|_| Self { source, opening, rows, windows })
                .ok_or(ParquetError::General("a row count is impossible".into()))
        })
    }

    /// The decoded metadata that cover row group `group`, and that group's index within them.
    pub fn find(&self, group: usize) -> Result<(ArrowReaderMetadata, usize)> {
        let Some(windows) = self.windows.as_ref().filter(|windows| group >= windows.len) else {
            return Ok((self.opening.clone(), group));
        };
        let first = group / windows.len * windows.len;
        let mut recent = locked(&windows.recent);
        let found = recent.iter().position(|window| window.0 == first).and_then(|at| recent.remove(at));
        if recent.len() == KEPT {
            recent.pop_front();
        }
        let decode = || guarded(self.source.name(), "Parquet", || windows.decode(first, self.source));
        let window = found.map_or_else(decode, |window| Ok(window.1))?;
        recent.push_back((first, window.clone()));
        Ok((window, group - first))
    }

    /// The most row groups that should be read at once, which is the number whose metadata are decoded
    /// together.
    pub fn together(&self) -> usize {
        self.windows.as_ref().map_or(usize::MAX, |windows| windows.len)
    }
}

impl Windows {
    fn decode(&self, first: usize, source: &ByteSource) -> Result<ArrowReaderMetadata, ParquetError> {
        let groups = first..self.footer.groups.len().min(first + self.len);
        let bytes = self.footer.with_only(groups.clone(), source)?;
        let metadata = ParquetMetaDataReader::decode_metadata_with_options(&bytes, Some(&options()))?;
        if metadata.num_row_groups() != groups.len() {
            return Err(ParquetError::General("its footer is malformed".into()));
        }
        described(metadata)
    }
}

fn options() -> ParquetMetaDataOptions {
    ParquetMetaDataOptions::new()
        .with_column_stats_policy(SkipAll)
        .with_size_stats_policy(SkipAll)
        .with_encoding_stats_policy(SkipAll)
}

/// Removes dictionary offsets of 0. Some writers use 0 to mean "no dictionary", but the `parquet` crate would look for
/// a dictionary there.
fn without_false_dictionaries(metadata: ParquetMetaData) -> Result<ParquetMetaData, ParquetError> {
    let mut builder = metadata.into_builder();
    let mut groups = builder.take_row_groups();
    for chunk in groups.iter_mut().flat_map(|group| group.columns_mut()) {
        if chunk.dictionary_page_offset() == Some(0) {
            *chunk = chunk.clone().into_builder().set_dictionary_page_offset(None).build()?;
        }
    }
    Ok(builder.set_row_groups(groups).build())
}

fn described(metadata: ParquetMetaData) -> Result<ArrowReaderMetadata, ParquetError> {
    let metadata = without_false_dictionaries(metadata)?;
    let start =
        |chunk: &ColumnChunkMetaData| chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
    if metadata
        .row_groups()
        .iter()
        .flat_map(|group| group.columns())
        .any(|chunk| start(chunk).min(chunk.compressed_size()) < 0)
    {
        return Err(ParquetError::General("a column's place is impossible".into()));
    }
    with_far_dates(ArrowReaderMetadata::try_new(metadata.into(), ArrowReaderOptions::new())?)
}

/// Makes INT96 timestamps decode to microseconds, which is Spark's precision. In nanoseconds, dates after the year 2262
/// would overflow.
fn with_far_dates(metadata: ArrowReaderMetadata) -> Result<ArrowReaderMetadata, ParquetError> {
    let mut fields = metadata.schema().fields().to_vec();
    let leaves = metadata.parquet_schema();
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
