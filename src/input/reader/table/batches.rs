//! Reads a table of Arrow record batches, as Parquet and Arrow IPC files give them, and sends its columns to a sink
//! by their roles.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};

use super::documents::{self, Candidates};
use super::identifiers::{self, Content, Origin, TOP_ROWS};
use super::metadata::{self, Declared, RangeIndex};
use super::numbers::{Numbers, is_number, plain_dtype};
use super::roles::{self, Kind, Roles};
use super::vectors;
use crate::config::InputSettings;
use crate::error::{Error, Result};

use crate::input::reader::sink::{Axis, Header, Order, Sink};
use crate::runtime::Context;
use crate::store::{Dtype, TileBuffer, Transposer};

pub struct Table<'t> {
    pub path: &'t Path,
    pub schema: SchemaRef,
    /// Columns that the file does not store, such as partition keys. They are numbered after the file's own columns.
    added: Vec<(String, Added)>,

    pub roles: Roles,
}

enum Added {
    Partition(Option<String>),
    Range(RangeIndex),
    /// A column that was added to the Delta table after this part was written. It is read as nulls of this type.
    Null(DataType),
}

/// The schema and size of a table, which a format knows before it reads the rows.
pub struct Outline<'o> {
    pub schema: SchemaRef,
    pub rows: usize,
    /// A function that reads the top of the column at a given position, in one or more pieces. It gives about the first
    /// [`TOP_ROWS`] rows, from which the column's role is guessed.
    pub top: &'o dyn Fn(usize) -> Result<Vec<ArrayRef>>,
}

/// A record batch that has only some of a file's columns.
#[derive(Clone, Copy)]
pub struct Projected<'b> {
    pub batch: &'b RecordBatch,
    /// The positions in the file of the batch's columns, in rising order.
    pub columns: &'b [usize],
    /// The row of the file at which this batch starts, counted from 0.
    pub first: usize,
}

impl<'t> Table<'t> {
    /// Decides which columns of one file are features, labels or keys. If the sink knows the column names of an earlier
    /// file, the feature columns are put in that order.
    pub fn new(
        part: Origin<'t>,
        outline: Outline<'_>,
        settings: &InputSettings,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<Self> {
        let path = part.path;
        let known = sink.known_columns();
        let Outline { schema, rows, top } = outline;
        let Declared { labels, range, .. } = Declared::of(&schema, rows);
        // pandas may describe a range index in the metadata. If it has no name, it becomes a label only if
        // the input is one file and the range is not the default 0, 1, 2 and so on. With several parts,
        // usually only the first part's range would be the default, and the parts would then disagree about
        // their label columns.
        let is_alone = settings.path == [path];
        let range =
            range.filter(|range| range.name.is_some() || (is_alone && (range.start, range.step) != (0, 1)));
        let range = range.map(|range| (range.name.clone().unwrap_or("index".into()), Added::Range(range)));
        let partitions =
            part.partitions.iter().map(|(key, value)| (key.clone(), Added::Partition(value.clone())));
        let gained =
            part.table_columns.iter().filter(|(name, _)| part.partitions.iter().all(|key| key.0 != *name));
        let gained = gained.filter_map(|(name, holder)| Some((name.clone(), Added::Null(holder.clone()?))));
        let declared: HashSet<_> = part.table_columns.iter().map(|(name, _)| name.to_lowercase()).collect();
        let stored: HashSet<_> = schema.fields().iter().map(|field| field.name()).collect();
        let added: Vec<_> = range
            .into_iter()
            .chain(gained)
            .chain(partitions)
            .filter(|(name, _)| !stored.contains(name))
            .collect();
        if known.is_none() {
            let caveats = schema
                .fields()
                .iter()
                .filter_map(|field| Some(format!("column {:?} {}.", field.name(), metadata::caveat(field)?)));
            caveats.take(4).for_each(|caveat| context.warn(caveat));
        }
        let is_known =
            |name: &str| known.as_ref().is_none_or(|known| known.iter().any(|other| other == Some(name)));
        let own = schema.fields().iter().map(|field| {
            let name = field.name().as_str();
            let is_label = labels.contains(field.name());
            let kind = match field.data_type() {
                _ if !declared.is_empty() && !declared.contains(&name.to_lowercase()) => Kind::Aside,
                DataType::Null if !is_known(name) => Kind::Text,
                // Dictionary-encoded integers are categories, not measurements.
                DataType::Dictionary(_, values) if values.is_integer() => Kind::Index,
                other if is_number(other) => {
                    if is_label {
                        Kind::Index
                    } else {
                        Kind::Number
                    }
                }
                other if other.is_nested() => match vectors::element_type(other) {
                    Some(_) if is_label => Kind::Other,
                    Some(_) if vectors::is_grid(other) => Kind::Grid,
                    Some(_) => Kind::Vector,
                    None => Kind::Other,
                },
                _ if part.partitions.iter().any(|key| key.0 == name) => Kind::Partition,
                _ => Kind::Text,
            };
            (name, kind)
        });
        let kind = |added: &Added| match added {
            Added::Partition(_) => Kind::Partition,
            Added::Range(_) => Kind::Index,
            Added::Null(holder) if holder.is_numeric() => Kind::Number,
            Added::Null(_) => Kind::Text,
        };
        let mut columns: Vec<_> =
            own.chain(added.iter().map(|(name, added)| (name.as_str(), kind(added)))).collect();
        let stored_top = |column| if column < schema.fields().len() { top(column) } else { Ok(Vec::new()) };
        let top = |column| {
            let pieces = stored_top(column)?;
            let numbers =
                pieces.iter().filter_map(|piece| Numbers::of(&piece.slice(0, piece.len().min(TOP_ROWS))));
            Ok(numbers.flat_map(|numbers| numbers.values().widened()).take(TOP_ROWS).collect())
        };
        let holds_long_integers = |column: usize| {
            let data_type = schema.fields().get(column).map(|field| field.data_type());
            matches!(
                data_type,
                Some(
                    DataType::Int64
                        | DataType::UInt64
                        | DataType::Decimal128(_, 0)
                        | DataType::Decimal256(_, 0)
                )
            )
        };
        let settings = &*roles::respelled(settings, columns.iter().map(|column| column.0));
        let content = Content { top: &top, may_be_long: &holds_long_integers };
        let candidates = Candidates { path, columns: &columns, top: &stored_top };
        let mut roles = match documents::find(candidates, settings, context, sink)? {
            Some(column) => roles::beside_documents(path, &columns, column, settings)?,
            None => {
                identifiers::set_aside(part, &mut columns, content, (settings, context), sink)?;
                roles::choose(path, &columns, settings)?
            }
        };
        if let (Roles::Wide { features, .. }, Some(known)) = (&mut roles, &known) {
            *features = follow(known, features, &columns, path)?;
        }
        if let (Roles::Vector { column, .. }, Some(known)) = (&roles, &known)
            && !is_alone
            && settings.columns.is_empty()
            && known.iter().flatten().all(|name| columns.contains(&(name, Kind::Number)))
        {
            return Err(Error::data(format!(
                "{} has the vector column {:?} beside the first part's features.\nSay which are the features with `columns`.",
                path.display(),
                columns[*column].0
            )));
        }
        roles::consult(&mut roles, &columns, settings, sink);
        let nested: Vec<_> =
            (0..columns.len()).filter(|&at| matches!(columns[at].1, Kind::Other | Kind::Grid)).collect();

        let table = Self { path, schema, added, roles };
        let has_documents = matches!(table.roles, Roles::Documents { .. });
        if known.is_none() && roles::selections(settings).next().is_none() && !has_documents {
            nested
                .into_iter()
                .filter(|at| !table.data().contains(at))
                .take(4)
                .for_each(|at| table.warn_of_nested(at, context));
        }
        Ok(table)
    }

    fn warn_of_nested(&self, column: usize, context: &Context) {
        let field = self.schema.field(column);
        let kind = field.data_type().to_string();
        context.warn(format!(
        "column {:?} is a {}, so it is neither a feature nor a label, and is left out. Unnest it to use it; --columns silences this.",
        field.name(),
        kind.split('(').next().unwrap_or_default()
    ));
    }

    pub fn labels(&self) -> &[usize] {
        self.roles.labels()
    }

    pub fn data(&self) -> &[usize] {
        self.roles.data()
    }

    /// Those of `columns` that the file stores, in the file's order.
    pub fn projection<'c>(&self, columns: impl IntoIterator<Item = &'c usize>) -> Vec<usize> {
        let mut own: Vec<_> =
            columns.into_iter().copied().filter(|&at| at < self.schema.fields().len()).collect();
        own.sort_unstable();
        own.dedup();
        own
    }

    /// The widest number type of the columns that hold the matrix's values. Only plain integers and floats that the
    /// file stores count, so it may be `None`. An f32 or an f64 counts as wider than any integer.
    pub fn dtype(&self) -> Option<Dtype> {
        let columns = if let Roles::Long { columns, .. } = &self.roles {
            &columns[columns.len() - 1..]
        } else {
            self.data()
        };
        let types = columns.iter().filter_map(|&at| Some(self.schema.fields().get(at)?.data_type()));
        let dtypes = types.filter_map(|outer| plain_dtype(vectors::element_type(outer).unwrap_or(outer)));
        dtypes.max_by_key(|dtype| (matches!(dtype, Dtype::F32 | Dtype::F64), dtype.size()))
    }

    /// Sends the part's header to the sink, and the features' names if the table has a column for each feature. `width`
    /// is the length of the vectors, if the table has a vector column.
    pub fn begin(&self, rows: Option<usize>, width: Option<usize>, sink: &mut dyn Sink) -> Result<()> {
        let header =
            Header { rows, columns: width, dtype: self.dtype(), ..Header::unsized_text(Order::Rows) };
        match &self.roles {
            Roles::Long { .. } => {
                let entries = rows.map(|rows| rows as u64);
                return sink.begin(self.path, Header { rows: None, entries, order: Order::Any, ..header });
            }
            Roles::Vector { .. } | Roles::Documents { .. } => sink.begin(self.path, header)?,
            Roles::Wide { features, .. } => {
                sink.begin(self.path, Header { columns: Some(features.len()), ..header })?;
                sink.column_names(
                    StringArray::from_iter_values(features.iter().map(|&at| self.name(at))),
                    Vec::new(),
                )?;
            }
        }
        // An empty batch is sent, since a process whose shard has no rows still needs to know the label columns.
        let has_documents = matches!(self.roles, Roles::Documents { .. });
        let columns =
            self.projection(self.labels().iter().chain(self.data().iter().filter(|_| has_documents)));
        let empty = RecordBatch::new_empty(Arc::new(self.schema.project(&columns).map_err(Error::data)?));
        let empty = Projected { batch: &empty, columns: &columns, first: 0 };
        if has_documents { self.send(empty, 0, sink) } else { self.send_labels(empty, sink) }
    }

    pub fn name(&self, column: usize) -> &str {
        match self.schema.fields().get(column) {
            Some(field) => field.name(),
            None => &self.added[column - self.schema.fields().len()].0,
        }
    }

    pub fn column(&self, from: Projected<'_>, column: usize) -> ArrayRef {
        let rows = from.first..from.first + from.batch.num_rows();
        if let Ok(at) = from.columns.binary_search(&column) {
            let stored = from.batch.column(at);
            return metadata::decoded(self.schema.field(column), stored).unwrap_or_else(|| stored.clone());
        }
        match &self.added[column - self.schema.fields().len()].1 {
            Added::Partition(value) => Arc::new(rows.map(|_| value.as_deref()).collect::<StringArray>()),
            Added::Null(holder) => new_null_array(holder, rows.len()),
            Added::Range(RangeIndex { start, step, .. }) => Arc::new(Int64Array::from_iter_values(
                rows.map(|row| start.wrapping_add(step.wrapping_mul(row as i64))),
            )),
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

    /// Sends the rows of `from` and their labels to the sink. The table must not have a column for each feature.
    /// `width` is the length of the vectors, if it has a vector column.
    pub fn send(&self, from: Projected<'_>, width: usize, sink: &mut dyn Sink) -> Result<()> {
        match self.roles {
            Roles::Vector { column, .. } => {
                self.send_labels(from, sink)?;
                let place =
                    vectors::Place { path: self.path, name: self.name(column), first: from.first, width };
                vectors::send(&self.column(from, column), place, sink)
            }
            Roles::Documents { column, .. } => {
                self.send_labels(from, sink)?;
                documents::send(&self.column(from, column), self.name(column), (self.path, from.first), sink)
            }
            _ => sink.triples(&self.pick(from, &[self.data(), self.labels()].concat())?),
        }
    }

    /// Puts a rectangle of values, from a table with a column for each feature, in the transposer. The
    /// rectangle has the rows of `from` and the table's columns `band`. It goes at row `first_row` and
    /// feature `first_feature` of the transposer.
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

/// Reorders `features`, which are positions in `columns`, to match the first part's feature names, `known`. It fails if
/// this part and the first have different features.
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
            "{} {how}.\nName the features that all parts have with `columns`, or set `join`.",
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
