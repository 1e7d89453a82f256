//! Tables in Arrow's form, as Parquet and Arrow IPC files give them.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, SchemaRef};

use super::numbers::{Numbers, is_number, plain_dtype};
use super::roles::{self, Kind, Roles};
use super::sink::{Axis, Header, Order, Sink};
use super::vectors;
use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::store::{Dtype, TileBuffer, Transposer};

pub struct Table<'t> {
    pub path: &'t Path,
    pub schema: SchemaRef,
    /// The `key=value` folders above the file, as columns that follow the file's own.
    partitions: Vec<(String, Option<String>)>,
    pub roles: Roles,
}

/// A batch with some of a file's columns.
#[derive(Clone, Copy)]
pub struct Projected<'b> {
    pub batch: &'b RecordBatch,
    /// Their positions in the file, rising.
    pub columns: &'b [usize],
}

impl<'t> Table<'t> {
    /// `known` has the names of an earlier part's features, whose order this part follows.
    pub fn new(
        part: &'t Part,
        schema: SchemaRef,
        settings: &InputSettings,
        known: Option<StringArray>,
    ) -> Result<Self> {
        let (path, mut partitions) = (part.name(), part.partitions.clone());
        partitions.retain(|(key, _)| schema.index_of(key).is_err());
        let (index, fields) = (index_columns(&schema), schema.fields());
        let is_known =
            |name: &str| known.as_ref().is_none_or(|known| known.iter().any(|other| other == Some(name)));
        let own = fields.iter().map(|field| {
            let kind = match field.data_type() {
                DataType::Null if !is_known(field.name()) => Kind::Text,
                other if is_number(other) && index.contains(field.name()) => Kind::Index,
                other if is_number(other) => Kind::Number,
                other if vectors::element_type(other).is_some() => Kind::Vector,
                other if other.is_nested() => Kind::Other,
                _ => Kind::Text,
            };
            (field.name().as_str(), kind)
        });
        let columns: Vec<_> =
            own.chain(partitions.iter().map(|(key, _)| (key.as_str(), Kind::Text))).collect();
        let mut roles = roles::choose(path, &columns, settings)?;
        if let (Roles::Wide { features, .. }, Some(known)) = (&mut roles, &known) {
            *features = follow(known, features, &columns, path)?;
        }
        Ok(Self { path, schema, partitions, roles })
    }

    pub fn labels(&self) -> &[usize] {
        match &self.roles {
            Roles::Wide { labels, .. } | Roles::Vector { labels, .. } => labels,
            Roles::Long(_) => &[],
        }
    }

    /// The columns that hold the matrix.
    pub fn data(&self) -> &[usize] {
        match &self.roles {
            Roles::Wide { features: columns, .. } | Roles::Long(columns) => columns,
            Roles::Vector { column, .. } => std::slice::from_ref(column),
        }
    }

    /// Those of `columns` that are in the file, in its order.
    pub fn projection<'c>(&self, columns: impl IntoIterator<Item = &'c usize>) -> Vec<usize> {
        let mut own: Vec<_> =
            columns.into_iter().copied().filter(|&at| at < self.schema.fields().len()).collect();
        own.sort_unstable();
        own
    }

    /// The widest type among the values, where a float counts as wider than any integer.
    pub fn dtype(&self) -> Option<Dtype> {
        let columns =
            if let Roles::Long(columns) = &self.roles { &columns[columns.len() - 1..] } else { self.data() };
        let types = columns.iter().filter_map(|&at| Some(self.schema.fields().get(at)?.data_type()));
        let dtypes = types.filter_map(|outer| plain_dtype(vectors::element_type(outer).unwrap_or(outer)));
        dtypes.max_by_key(|dtype| (matches!(dtype, Dtype::F32 | Dtype::F64), dtype.size()))
    }

    /// Opens the part. `width` is the length of the vectors, if the table has any.
    pub fn begin(&self, rows: Option<usize>, width: Option<usize>, sink: &mut dyn Sink) -> Result<()> {
        let (dtype, samples) = (self.dtype(), Samples::Rows);
        let header = Header { rows, columns: width, dtype, entries: None, samples, order: Order::Rows };
        match &self.roles {
            Roles::Long(_) => {
                let entries = rows.map(|rows| rows as u64);
                return sink.begin(self.path, Header { rows: None, entries, order: Order::Any, ..header });
            }
            Roles::Vector { .. } => sink.begin(self.path, header)?,
            Roles::Wide { features, .. } => {
                sink.begin(self.path, Header { columns: Some(features.len()), ..header })?;
                sink.column_names(StringArray::from_iter_values(features.iter().map(|&at| self.name(at))))?;
            }
        }
        // A share that has no rows still needs to know the label columns.
        let columns = self.projection(self.labels());
        let empty = RecordBatch::new_empty(Arc::new(self.schema.project(&columns).map_err(Error::data)?));
        self.send_labels(Projected { batch: &empty, columns: &columns }, sink)
    }

    pub fn name(&self, column: usize) -> &str {
        match self.schema.fields().get(column) {
            Some(field) => field.name(),
            None => &self.partitions[column - self.schema.fields().len()].0,
        }
    }

    pub fn column(&self, from: Projected<'_>, column: usize) -> ArrayRef {
        match from.columns.binary_search(&column) {
            Ok(at) => from.batch.column(at).clone(),
            Err(_) => {
                let value = self.partitions[column - self.schema.fields().len()].1.as_deref();
                Arc::new(std::iter::repeat_n(value, from.batch.num_rows()).collect::<StringArray>())
            }
        }
    }

    fn pick(&self, from: Projected<'_>, columns: &[usize]) -> Result<RecordBatch> {
        let columns = columns.iter().map(|&at| (self.name(at), self.column(from, at), true));
        RecordBatch::try_from_iter_with_nullable(columns).map_err(Error::data)
    }

    pub fn send_labels(&self, from: Projected<'_>, sink: &mut dyn Sink) -> Result<()> {
        if self.labels().is_empty() {
            Ok(())
        } else {
            sink.labels(Axis::Rows, self.pick(from, self.labels())?)
        }
    }

    /// Sends the next rows of a long table or a vector column, which start at the file's row `first`.
    pub fn send(&self, from: Projected<'_>, first: usize, width: usize, sink: &mut dyn Sink) -> Result<()> {
        let Roles::Vector { column, .. } = self.roles else {
            return sink.triples(&self.pick(from, self.data())?);
        };
        self.send_labels(from, sink)?;
        let place = vectors::Place { path: self.path, name: self.name(column), first, width };
        vectors::send(&self.column(from, column), place, sink)
    }

    /// Makes a tile of a wide table's features from `first_feature` on, whose columns are `band`.
    pub fn push_tile(
        &self,
        from: Projected<'_>,
        band: &[usize],
        (first_row, first_feature): (usize, usize),
        transposer: &Transposer<'_>,
        buffer: &mut TileBuffer,
    ) -> Result<()> {
        let numbers = band.iter().map(|&at| {
            Numbers::of(&self.column(from, at)).ok_or_else(|| {
                Error::data(format!(
                    "column \"{}\" of {} is not numeric.",
                    self.name(at),
                    self.path.display()
                ))
            })
        });
        let numbers = numbers.collect::<Result<Vec<_>>>()?;
        transposer.push(
            first_row,
            first_feature,
            &numbers.iter().map(Numbers::values).collect::<Vec<_>>(),
            buffer,
        )
    }
}

/// The columns that pandas marks as its index.
pub fn index_columns(schema: &SchemaRef) -> Vec<String> {
    let pandas =
        schema.metadata().get("pandas").and_then(|text| serde_json::from_str::<serde_json::Value>(text).ok());
    let names = pandas.as_ref().and_then(|pandas| pandas["index_columns"].as_array());
    names.into_iter().flatten().filter_map(|name| Some(name.as_str()?.to_owned())).collect()
}

/// Puts a part's features in the order of the first part's.
pub fn follow(
    known: &StringArray,
    features: &[usize],
    columns: &[(&str, Kind)],
    path: &Path,
) -> Result<Vec<usize>> {
    let mut unmatched = HashMap::<&str, Vec<usize>>::new();
    features.iter().rev().for_each(|&at| unmatched.entry(columns[at].0).or_default().push(at));
    let differs = |how: String| {
        Error::data(format!(
            "{} {how}.\nName the features that all parts have with `columns`.",
            path.display()
        ))
    };
    let ordered = known.iter().flatten().map(|name| {
        unmatched.get_mut(name).and_then(Vec::pop).ok_or_else(|| {
            differs(if columns.iter().any(|column| column.0 == name) {
                format!("has a column \"{name}\" that is not numeric, and in the first part it is")
            } else {
                format!("has no column \"{name}\", which the first part has")
            })
        })
    });
    let ordered = ordered.collect::<Result<_>>()?;
    match unmatched.into_values().flatten().min() {
        Some(at) => {
            Err(differs(format!("has a numeric column \"{}\", and the first part does not", columns[at].0)))
        }
        None => Ok(ordered),
    }
}

/// Runs a library's decoder, which may panic on a damaged file where it should fail.
pub fn guarded<T, E: std::fmt::Display>(
    path: &Path,
    format: &str,
    decode: impl FnOnce() -> Result<T, E>,
) -> Result<T> {
    let why = match std::panic::catch_unwind(std::panic::AssertUnwindSafe(decode)) {
        Ok(Ok(decoded)) => return Ok(decoded),
        Ok(Err(why)) => why.to_string(),
        Err(_) => "its content contradicts itself".into(),
    };
    let why = why.rsplit("error: ").next().unwrap_or_default().trim_end_matches('.');
    Err(Error::data(format!(
        "{} is not a readable {format} file: {why}.\nIt is truncated or damaged, or in another format.",
        path.display()
    )))
}
