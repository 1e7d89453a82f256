//! Limits on the sizes that a file declares or contains, so that reading it cannot exhaust memory or take endless time.

use std::path::Path;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Schema};
use indicatif::HumanBytes;

use crate::config::InputRole;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::json;
use crate::runtime::{Budget, Context, Use};

/// The most that one byte of a deflate stream can expand to.
pub const MAX_DEFLATE_RATIO: u64 = 1032;

/// A sparse matrix may have this many rows or columns however few its entries.
const FREE_SIDE: u64 = 50_000_000;

/// Beyond [`FREE_SIDE`], a sparse matrix may have this many rows or columns for each of its entries.
const LINES_PER_ENTRY: u64 = 16;

/// The most bytes that a line of text or a document may have, whatever the budget.
pub const MAX_LINE: usize = 64 << 20;

/// The most bytes that a line of text may have. It is a fraction of the budget, but at least 1 MiB and at most
/// [`MAX_LINE`].
pub fn longest_line(context: &Context) -> usize {
    context.budget.share(Use::Line).clamp(1 << 20, MAX_LINE)
}

/// The most bytes that a reader may hold in one buffer, for a piece of a file that must be read whole.
pub fn largest_buffer(context: &Context) -> usize {
    largest_buffer_in(context.budget)
}

pub fn largest_buffer_in(budget: Budget) -> usize {
    budget.share(Use::Buffer).max(4 << 20)
}

fn longest_label(budget: Budget) -> usize {
    budget.share(Use::Line).max(1 << 20)
}

/// Fails if a label or a name of `bytes` bytes is too long. The limit is the budget's fraction for a line of text, or 1
/// MiB if that is more.
pub fn label_length(path: &Path, bytes: usize, budget: Budget) -> Result<()> {
    if bytes <= longest_label(budget) {
        return Ok(());
    }
    Err(Error::settings(format!(
        "{} has a label or a document of {}, and the budget has room for {}.\nRaise `memory` to {}MiB, or shorten it.",
        path.display(),
        HumanBytes(bytes as u64),
        HumanBytes(longest_label(budget) as u64),
        budget.giving(Use::Line, bytes)
    )))
}

/// Fails if a text or binary label in `column` is too long for the budget, by the rule of [`label_length`].
pub fn label_lengths(path: &Path, column: &dyn Array, budget: Budget) -> Result<()> {
    if column.data_type().is_primitive() || column.get_buffer_memory_size() <= longest_label(budget) {
        return Ok(());
    }
    let longest = match column.data_type() {
        DataType::Utf8 => column.as_string::<i32>().offsets().lengths().max(),
        DataType::LargeUtf8 => column.as_string::<i64>().offsets().lengths().max(),
        DataType::Binary => column.as_binary::<i32>().offsets().lengths().max(),
        DataType::LargeBinary => column.as_binary::<i64>().offsets().lengths().max(),
        DataType::Utf8View => column.as_string_view().lengths().max().map(|bytes| bytes as usize),
        DataType::BinaryView => column.as_binary_view().lengths().max().map(|bytes| bytes as usize),
        DataType::FixedSizeBinary(bytes) => usize::try_from(*bytes).ok(),
        DataType::Dictionary(..) => return label_lengths(path, column.as_any_dictionary().values(), budget),
        _ => None,
    };
    label_length(path, longest.unwrap_or(0), budget)
}

/// Fails if a table's column names are too long for the budget, or if the JSON in its metadata is too large to parse
/// within it.
pub fn schema_size(path: &Path, schema: &Schema, budget: Budget) -> Result<()> {
    let is_json = |text: &&String| text.trim_start().starts_with(['{', '[']);
    let weight = |text: &String| json::weight(text.as_bytes());
    json::require_room(path, schema.metadata().values().filter(is_json).map(weight).sum(), budget)?;
    schema.fields().iter().try_for_each(|field| {
        label_length(path, field.name().len(), budget)?;
        json::require_room(path, field.metadata().values().filter(is_json).map(weight).sum(), budget)
    })
}

/// The number of unwritten chunks that any array may have, however little it stores. Such chunks take no space in the
/// file, but take time to read.
pub const FREE_CHUNKS: u64 = 1 << 20;
/// The decoded size that an array may declare however few of its chunks were written. Unwritten chunks take
/// no space in the file, but take time to read.
pub const FREE_BYTES: u64 = 1 << 30;

/// Returns a sparse matrix's shape, or fails if the shape is far too large for its number of entries. A file can
/// declare empty rows at little or no cost, but they take space once loaded.
pub fn sparse_shape(path: &Path, rows: u64, columns: u64, entries: u64) -> Result<(usize, usize)> {
    let limit = FREE_SIDE.max(entries.saturating_mul(LINES_PER_ENTRY));
    match (usize::try_from(rows), usize::try_from(columns)) {
        (Ok(height), Ok(width)) if rows.max(columns) <= limit => Ok((height, width)),
        _ => Err(Error::data(format!(
            "{} declares {rows} rows and {columns} columns for only {entries} entries; the limit is \
             {limit} of either.\nCorrect the declared shape, or drop the empty rows and columns.",
            path.display()
        ))),
    }
}

/// Refuses a text table that has so many columns that their names and tallies would not fit in the budget.
pub fn table_width(path: &Path, columns: usize, context: &Context) -> Result<()> {
    const BYTES_PER_COLUMN: usize = 256;
    let limit = (context.budget.share(Use::ColumnNames) / BYTES_PER_COLUMN).max(1 << 16);
    if columns <= limit {
        return Ok(());
    }
    Err(Error::settings(format!(
        "{} has {columns} columns, and the budget has room for {limit}.\nRaise `memory` to {}MiB.",
        path.display(),
        context.budget.giving(Use::ColumnNames, columns * BYTES_PER_COLUMN)
    )))
}

/// Whether an input with many features may be transposed while it is loaded. The input must be the matrix V, with no
/// uncertainties, and there must be only one process. Several MPI processes each load only some samples, but `arrange`
/// can transpose their matrix after loading.
pub fn may_transpose(settings: &InputSettings, context: &Context) -> bool {
    settings.role == InputRole::Matrix && !settings.has_uncertainties() && context.cluster.share.count == 1
}
