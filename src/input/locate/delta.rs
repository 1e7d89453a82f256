//! Finds the live files of a Delta table, which are the data files of its latest version. They are found by replaying
//! the table's log: the last complete checkpoint, if any, and the commits after it.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, AsArray, StructArray};
use arrow::datatypes::{DataType, Int32Type, Int64Type, TimeUnit};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use serde_json::Value;

use super::bytes::{ByteSource, guarded};
use super::deletions::DeletionVector;
use super::json;
use super::location::{Location, StoredAs, TableColumns, entries, name_of, natural_order};
use super::pages::Pages;
use super::uri::{resolved, unescape};
use crate::error::{Error, Result};
use crate::runtime::Files;

pub const LOG: &str = "_delta_log";

/// The Delta reader features that this program supports. A table may name one with the suffix `-preview`.
const READER_FEATURES: [&str; 8] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
];

/// The columns that are read from a Parquet checkpoint of the Delta log.
const COLUMNS: [&str; 8] = [
    "metaData.schemaString",
    "add.path",
    "add.partitionValues",
    "add.modificationTime",
    "add.deletionVector",
    "metaData.configuration",
    "protocol",
    "sidecar.path",
];

struct LiveFile {
    written: i64,
    location: Location,
    /// Whether the file has a deletion vector whose description cannot be understood.
    has_odd_deletions: bool,
}

#[derive(Default)]
struct Snapshot {
    files: BTreeMap<PathBuf, LiveFile>,
    protocol: Value,
    metadata: Value,
}

/// The data files of the Delta table's latest version, sorted by the modification times in its log, and then by path.
pub fn live_files(table: &Path, files: &Files) -> Result<Vec<Location>> {
    let mut snapshot = Snapshot::default();
    let log = segment(&table.join(LOG), files)?;
    for (at, file) in log.iter().enumerate() {
        files.prefetch(log[at..].iter().map(PathBuf::as_path), u64::MAX);
        snapshot.replay(table, file, true, files)?;
    }
    if let Some(feature) = snapshot.unread_feature() {
        return Err(Error::data(format!(
            "{} is a Delta table that uses {feature}, which this program does not follow.\n\
             Export it as plain Parquet, with Spark or with DuckDB's `delta_scan`.",
            table.display()
        )));
    }
    let schema = snapshot.metadata["schemaString"].as_str().unwrap_or_default();
    json::require_room(&table.join(LOG), json::weight(schema.as_bytes()), files.budget())?;
    let schema = TableSchema::of(schema, snapshot.mapping_mode());
    let mut files: Vec<_> = snapshot.files.into_values().collect();
    files.sort_by(|a, b| {
        a.written.cmp(&b.written).then_with(|| natural_order(&a.location.path, &b.location.path))
    });
    Ok(files.into_iter().map(|file| schema.describe(file.location)).collect())
}

pub fn incomplete(table: &Path, lacking: &str) -> Error {
    Error::data(format!(
        "the table at {} is incomplete: it lacks {lacking}.\nCopy the whole table, with its log.",
        table.display()
    ))
}

/// The files of a Delta log to replay, in order: those of the last complete checkpoint, if any, and then each later
/// commit. Fails if one of those commits is missing.
fn segment(log: &Path, files: &Files) -> Result<Vec<PathBuf>> {
    let mut commits = BTreeMap::new();
    // The files of each checkpoint, keyed by its version and by the number of files that it should have.
    let mut checkpoints = BTreeMap::<(u64, usize), Vec<PathBuf>>::new();
    for path in entries(log, files)? {
        let name = name_of(&path).into_owned();
        let words: Vec<_> = name.split('.').collect();
        let Ok(version) = words[0].parse::<u64>() else { continue };
        if words[0].len() != 20 {
            continue;
        }
        match words[1..] {
            ["json"] => drop(commits.insert(version, path)),
            // Skip an empty checkpoint, which a writer that died may have left. The commits before it hold the same
            // information.
            ["checkpoint", ..] if files.stat_of(&path)?.size == 0 => {}
            ["checkpoint", "parquet"] | ["checkpoint", _, "parquet" | "json"] => {
                drop(checkpoints.insert((version, 1), vec![path]))
            }
            ["checkpoint", _, parts, "parquet"] => {
                checkpoints.entry((version, parts.parse().unwrap_or(0))).or_default().push(path)
            }
            _ => {}
        }
    }
    let hint = json::read_if_any(&log.join("_last_checkpoint"), files)?;
    let whole = checkpoints.into_iter().rfind(|((_, parts), files)| *parts == files.len());
    let (first, mut files) =
        whole.map_or((0, Vec::new()), |((version, _), files)| (version.saturating_add(1), files));

    let reached = commits.keys().next_back().map_or(first, |last| first.max(last.saturating_add(1)));
    if let Some(version) = hint["version"].as_u64().filter(|&version| version >= reached) {
        return Err(incomplete(log, &format!("version {version}")));
    }
    for (due, (version, path)) in (first..=u64::MAX).zip(commits.split_off(&first)) {
        if version != due {
            return Err(incomplete(log, &format!("commit {due}")));
        }
        files.push(path);
    }
    Ok(files)
}

impl Snapshot {
    fn replay(&mut self, table: &Path, file: &Path, may_have_sidecars: bool, files: &Files) -> Result<()> {
        // A commit may both remove and add the same file, as when its deletion vector changes, and may list
        // the two actions in either order. So additions are applied after removals, and the file stays.
        let mut added = Vec::new();
        let mut sidecars = Vec::new();
        let is_commit = !name_of(file).contains("checkpoint");
        for_each_action(file, files, &mut |mut action| {
            if let Some(path) = action["remove"]["path"].as_str()
                && is_commit
            {
                self.files.remove(&resolved(table, path));
            }
            if let Some(path) = action["add"]["path"].as_str() {
                added.push((resolved(table, path), LiveFile::of(table, path, &action["add"])));
            }
            sidecars.extend(action["sidecar"]["path"].as_str().map(unescape));
            if action["protocol"]["minReaderVersion"].is_number() {
                self.protocol = action["protocol"].take();
            }
            if action["metaData"].is_object() {
                self.metadata = action["metaData"].take();
            }
        })?;
        self.files.extend(added);
        if !may_have_sidecars {
            return Ok(());
        }
        sidecars.iter().try_for_each(|path| {
            let sidecar = table.join(LOG).join("_sidecars").join(&*name_of(Path::new(path)));
            if files.is_file(&sidecar) {
                self.replay(table, &sidecar, false, files)
            } else {
                Err(incomplete(table, path))
            }
        })
    }

    fn mapping_mode(&self) -> String {
        self.metadata["configuration"]["delta.columnMapping.mode"].as_str().unwrap_or("none").to_lowercase()
    }

    fn unread_feature(&self) -> Option<String> {
        let mut features =
            self.protocol["readerFeatures"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let version = self.protocol["minReaderVersion"].as_u64().filter(|&version| version > 3);
        let mode = self.mapping_mode();
        if let Some(feature) =
            features.find(|name| !READER_FEATURES.contains(&name.trim_end_matches("-preview")))
        {
            Some(format!("the feature {feature:?}"))
        } else if let Some(version) = version {
            Some(format!("reader version {version}"))
        } else if !matches!(&*mode, "none" | "name" | "id") {
            Some(format!("column mapping by {mode:?}"))
        } else if self.files.values().any(|file| file.has_odd_deletions) {
            Some("deletion vectors of an unknown kind".into())
        } else {
            None
        }
    }
}

/// The columns of the table's latest version.
struct TableSchema {
    columns: TableColumns,
    mapping: Arc<[StoredAs]>,
    /// Maps the name that the log's partition values use for a column, in lower case, to the column's name in the
    /// table.
    names: HashMap<String, String>,
}

impl TableSchema {
    fn of(text: &str, mapping_mode: String) -> Self {
        let schema: Value = serde_json::from_str(text).unwrap_or_default();
        let mut columns = Vec::new();
        let mut mapping = Vec::new();
        let mut names = HashMap::new();
        for field in schema["fields"].as_array().into_iter().flatten() {
            let Some(name) = field["name"].as_str() else { continue };
            let mut stored = name;
            if mapping_mode != "none" {
                stored = field["metadata"]["delta.columnMapping.physicalName"].as_str().unwrap_or(name);
                mapping.push(match field["metadata"]["delta.columnMapping.id"].as_i64() {
                    Some(id) if mapping_mode == "id" => StoredAs::Id(id),
                    _ => StoredAs::Name(stored.into()),
                });
            }
            names.insert(stored.to_lowercase(), name.to_owned());
            columns.push((name.to_owned(), field["type"].as_str().and_then(holder)));
        }
        Self { columns: columns.into(), mapping: mapping.into(), names }
    }

    fn describe(&self, mut file: Location) -> Location {
        for (key, _) in &mut file.partitions {
            if let Some(name) = self.names.get(&key.to_lowercase()) {
                key.clone_from(name);
            }
        }
        file.partitions.sort();
        file.table_columns = self.columns.clone();
        file.reading.mapping = self.mapping.clone();
        file
    }
}

/// The Arrow type that holds the values of the Delta type `kind`, or `None` for the nested type `variant`. A `boolean`
/// is held as a float. A `string`, and any unknown type, is held as text.
fn holder(kind: &str) -> Option<DataType> {
    let decimal = || {
        let (precision, scale) = kind.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
        let precision = precision.trim().parse::<u8>().ok()?;
        let scale = scale.trim().parse::<u8>().ok()?;
        ((1..=38).contains(&precision) && scale <= precision)
            .then_some(DataType::Decimal128(precision, scale as i8))
    };
    Some(match kind {
        "byte" => DataType::Int8,
        "short" => DataType::Int16,
        "integer" => DataType::Int32,
        "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" | "boolean" => DataType::Float64,
        "binary" => DataType::Binary,
        "date" => DataType::Date32,
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        "timestamp_ntz" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "variant" => return None,
        _ if kind.starts_with("decimal") => decimal().unwrap_or(DataType::Float64),
        _ => DataType::Utf8,
    })
}

impl LiveFile {
    fn of(table: &Path, uri: &str, add: &Value) -> Self {
        let text = |value: &Value| value.as_str().filter(|text| !text.is_empty()).map(String::from);
        let values = add["partitionValues"].as_object().into_iter().flatten();
        let partitions = values.map(|(key, value)| (key.clone(), text(value))).collect();
        let mut location = Location::new(resolved(table, uri), partitions);
        let vector = &add["deletionVector"];
        location.reading.deletions = DeletionVector::of(table, vector);
        Self {
            written: add["modificationTime"].as_i64().unwrap_or(0),
            has_odd_deletions: text(&vector["storageType"]).is_some() && location.reading.deletions.is_none(),
            location,
        }
    }
}

/// Calls `take` with each action in a log file: each line of a JSON file, or each row of a Parquet file, as a JSON
/// object.
pub fn for_each_action(path: &Path, files: &Files, take: &mut dyn FnMut(Value)) -> Result<()> {
    let bytes = ByteSource::open(path, files)?;
    bytes.announce(0..bytes.size());
    files.release(path);
    if path.extension().is_some_and(|extension| extension == "parquet") {
        let pages = Pages::new(&bytes, files.budget());
        return pages.guarded(|| {
            let metadata = ArrowReaderMetadata::load(&bytes, Default::default())?;
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(pages.clone(), metadata);
            let wanted = ProjectionMask::columns(builder.parquet_schema(), COLUMNS);
            for batch in builder.with_projection(wanted).build()? {
                let actions = StructArray::from(batch?);
                (0..actions.len()).for_each(|row| take(json_of(&actions, row)));
            }
            Ok::<_, ParquetError>(())
        });
    }
    json::for_each_line(bytes, files.budget(), |line| {
        // The logs of Spark's structured streaming start with a line that gives their version.
        if !matches!(line.trim_ascii(), b"" | b"v1") {
            let action = guarded(path, "JSON", || serde_json::from_slice(line))?;
            take(Value::Object(action));
        }
        Ok(())
    })
}

fn json_of(array: &dyn Array, row: usize) -> Value {
    let all = |items: &dyn Array| (0..items.len()).map(|row| json_of(items, row)).collect::<Vec<_>>();
    match array.data_type() {
        _ if array.is_null(row) => Value::Null,
        DataType::Utf8 => array.as_string::<i32>().value(row).into(),
        DataType::LargeUtf8 => array.as_string::<i64>().value(row).into(),
        DataType::Utf8View => array.as_string_view().value(row).into(),
        DataType::Int32 => array.as_primitive::<Int32Type>().value(row).into(),
        DataType::Int64 => array.as_primitive::<Int64Type>().value(row).into(),
        DataType::List(_) => all(&array.as_list::<i32>().value(row)).into(),
        DataType::Map(..) => {
            let pairs = array.as_map().value(row);
            let pairs = all(pairs.column(0)).into_iter().zip(all(pairs.column(1)));
            pairs.map(|(key, value)| (key.as_str().unwrap_or_default().to_owned(), value)).collect()
        }
        DataType::Struct(fields) => {
            let columns = fields.iter().zip(array.as_struct().columns());
            columns.map(|(field, column)| (field.name().clone(), json_of(column, row))).collect()
        }
        _ => Value::Null,
    }
}
