//! The location of one part of an input, and what its folders or its table's log say about its rows.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::deletions::DeletionVector;
use super::uri::unescape;
use crate::config::InputSettings;
use crate::error::Result;
use crate::runtime::Files;

/// The partition columns of a part: each one's name, and the value (or null) that all the part's rows have in it.
pub type Partitions = Vec<(String, Option<String>)>;

#[derive(Clone, Debug)]
pub struct Location {
    /// The path of the part, which is a file, a 10x folder or a Zarr store.
    pub path: PathBuf,
    pub partitions: Partitions,
    /// The columns of the part's Delta table, or none if no Delta log lists them. If the part lacks a listed column,
    /// that column is read as null, unless it is nested. If columns are listed, any other column of the part is hidden.
    pub table_columns: TableColumns,
    pub reading: TableReading,
}

/// What a Delta table's log says about reading a part, beyond its columns and partitions.
#[derive(Clone, Debug, Default)]
pub struct TableReading {
    /// The name or ID under which the files store each of the table's columns. The list is empty unless the
    /// table uses Delta's column mapping, which lets stored names differ from the table's.
    pub mapping: Arc<[StoredAs]>,
    pub deletions: Option<DeletionVector>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum StoredAs {
    Name(String),
    /// The column is identified by its Parquet `field_id`.
    Id(i64),
}

/// The name of each of a table's columns, with an Arrow type that holds its values, or `None` if the column is
/// nested.
pub type TableColumns = Arc<[(String, Option<arrow::datatypes::DataType>)]>;

impl Location {
    /// The location of the part at `path`. Its partitions are the `key=value` folders between the input that the
    /// user named and the part.
    pub fn of(path: &Path, settings: &InputSettings) -> Self {
        let shared =
            |root: &Path| root.components().zip(path.components()).take_while(|(a, b)| a == b).count();
        let named = settings.path.iter().map(|root| shared(root)).max().unwrap_or(usize::MAX);
        Self::new(path.into(), folder_keys(path, named))
    }

    pub fn new(path: PathBuf, partitions: Partitions) -> Self {
        Self { path, partitions, table_columns: Arc::default(), reading: TableReading::default() }
    }
}

/// The `key=value` folders above `path`, leaving out the first `skipped` components of the path.
pub fn folder_keys(path: &Path, skipped: usize) -> Partitions {
    let folders = path.parent().into_iter().flat_map(Path::components).skip(skipped);
    let pairs = folders.filter_map(|folder| folder.as_os_str().to_str()?.split_once('='));
    let is_null = |value: &str| value == "__HIVE_DEFAULT_PARTITION__";
    pairs.map(|(key, value)| (unescape(key), (!is_null(value)).then(|| unescape(value)))).collect()
}

pub fn natural_order(a: &Path, b: &Path) -> Ordering {
    let [a_runs, b_runs] = [a, b].map(|path| natural_runs(path.as_os_str().as_encoded_bytes()));
    a_runs.cmp(b_runs).then_with(|| a.cmp(b))
}

/// A sort key that orders runs of digits by their value, so that `part-2` comes before `part-10`.
pub fn natural_runs(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    text.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(|run| {
        let digits = &run[run.iter().take_while(|&&byte| byte == b'0').count()..];
        if run[0].is_ascii_digit() { (digits.len(), digits) } else { (usize::MAX, run) }
    })
}

/// The paths of a folder's entries, in natural order, so that `part-2` comes before `part-10`.
pub fn entries(folder: &Path, files: &Files) -> Result<Vec<PathBuf>> {
    let mut entries = files.entries(folder)?;
    entries.sort_by(|a, b| natural_order(a, b));
    Ok(entries)
}

pub fn name_of(path: &Path) -> Cow<'_, str> {
    path.file_name().unwrap_or_default().to_string_lossy()
}
