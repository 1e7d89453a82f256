//! Finds the columns of JSON Lines and their types, and builds their values.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    ArrayBuilder, ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, ListBuilder, RecordBatch,
    RecordBatchOptions, StringBuilder, new_null_array,
};
use arrow::datatypes::{DataType, Field, Schema};

use super::lines::{for_each_object, unquoted};
use crate::error::{Error, Result};
use crate::input::reader::{Chunk, parse_number};
use crate::runtime::{Context, Use};

/// The type of one JSON value, or the narrowest type that holds all the values of a column.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    Null,
    Boolean,
    Integer,
    Float,
    Text,
    /// A mix of scalars that share no other type, such as numbers and strings. They are all read as text.
    Mixed,
    /// Arrays that hold only numbers and nulls.
    Vector,
    /// Objects, arrays that hold more than numbers and nulls, or a mix of arrays and scalars. These are not read.
    Nested,
}

/// The items of a JSON array, which must hold no strings, arrays or objects.
fn items(json: &str) -> impl Iterator<Item = &str> {
    json[1..json.len() - 1].split(',').map(str::trim_ascii).filter(|item| !item.is_empty())
}

impl Type {
    fn of(json: &str) -> Self {
        match json.as_bytes()[0] {
            b'n' => Self::Null,
            b't' | b'f' => Self::Boolean,
            b'"' => Self::Text,
            b'[' if !json.bytes().skip(1).any(|byte| b"\"[{tf".contains(&byte)) => Self::Vector,
            b'[' | b'{' => Self::Nested,
            _ if json.parse::<i64>().is_ok() => Self::Integer,
            _ => Self::Float,
        }
    }

    fn with(self, other: Self) -> Self {
        use Type::*;
        match (self, other) {
            (Null, one) | (one, Null) => one,
            _ if self == other => self,
            (Integer | Float, Integer | Float) => Float,
            (Vector | Nested, _) | (_, Vector | Nested) => Nested,
            _ => Mixed,
        }
    }
}

struct Column {
    name: String,
    holds: Type,
    /// The number of items in the column's first array of numbers.
    first_length: Option<usize>,
    /// The last row so far that had this column's key, counted from 1. It reveals a key that comes twice in one row.
    latest_row: usize,
}

/// The columns found in some lines of JSON, and the number of rows in those lines. Each key is a column, in the order
/// in which the keys first appear.
#[derive(Default)]
pub struct Columns {
    columns: Vec<Column>,
    positions: HashMap<String, usize>,
    pub rows: usize,
}

impl Columns {
    pub fn of(chunk: &Chunk, path: &Path) -> Result<Self> {
        let mut found = Self::default();
        for_each_object(chunk, path, |members| {
            found.rows += 1;
            let row = found.rows;
            for (guess, (key, json)) in members.iter().enumerate() {
                let holds = Type::of(json);
                let column = found.column(key, guess);
                if std::mem::replace(&mut column.latest_row, row) == row {
                    return Err(format!("the key {key:?} comes twice.\nRemove or rename one."));
                }
                column.holds = column.holds.with(holds);
                if holds == Type::Vector {
                    column.first_length.get_or_insert_with(|| items(json).count());
                }
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// The position of the column `name`. Lines mostly have their keys in one order, so the position `guess` is tried
    /// first.
    fn position(&self, name: &str, guess: usize) -> Option<usize> {
        let is_right = self.columns.get(guess).is_some_and(|column| column.name == name);
        if is_right { Some(guess) } else { self.positions.get(name).copied() }
    }

    /// The column `name`, which is added if it is new.
    fn column(&mut self, name: &str, guess: usize) -> &mut Column {
        let position = self.position(name, guess).unwrap_or_else(|| {
            self.positions.insert(name.into(), self.columns.len());
            self.columns.push(Column {
                name: name.into(),
                holds: Type::Null,
                first_length: None,
                latest_row: 0,
            });
            self.columns.len() - 1
        });
        &mut self.columns[position]
    }

    /// Merges in `later`, the columns that were found further down the same file, and adds its count of rows.
    pub fn absorb(&mut self, later: Self) {
        self.rows += later.rows;
        for (guess, more) in later.columns.into_iter().enumerate() {
            let column = self.column(&more.name, guess);
            column.holds = column.holds.with(more.holds);
            column.first_length = column.first_length.or(more.first_length);
        }
    }

    pub fn count(&self) -> usize {
        self.columns.len()
    }

    pub fn first_length(&self, column: usize) -> Option<usize> {
        self.columns[column].first_length
    }

    /// Whether the file looks like one JSON document rather than JSON Lines. It does if it has a single row, in which
    /// no value is a string and at least two are objects or arrays.
    pub fn is_one_nested_object(&self) -> bool {
        let count = |holds| self.columns.iter().filter(|column| column.holds == holds).count();
        self.rows == 1 && count(Type::Text) == 0 && count(Type::Nested) + count(Type::Vector) > 1
    }

    /// The keys whose values are scalars that share no type but text, such as numbers and strings.
    pub fn mixed(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().filter(|column| column.holds == Type::Mixed).map(|column| column.name.as_str())
    }

    /// Parses a chunk's lines into a record batch. If a line lacks a key, that column is null in its row.
    pub fn batch(&self, chunk: &Chunk, path: &Path, context: &Context) -> Result<RecordBatch> {
        // Every row takes room in every column. So if each line has only a few of many keys, the batch is far larger
        // than its text, and must be checked against the budget.
        let lines = memchr::memchr_iter(b'\n', &chunk.text).count();
        let bytes = (lines * self.count() * 8).saturating_sub(4 * chunk.text.len());
        let what = format!("a batch of the {} keys of {} as columns", self.count(), path.display());
        context.require_memory(Use::Buffer, 2 * bytes * rayon::current_num_threads(), &what)?;
        let mut builders: Vec<_> = self.columns.iter().map(|column| Builder::of(column.holds)).collect();
        let mut cells = vec![None; self.count()];
        let mut rows = 0;
        for_each_object(chunk, path, |members| {
            rows += 1;
            for (guess, (key, json)) in members.iter().enumerate() {
                let position =
                    self.position(key, guess).ok_or("the file changed while it was being read.")?;
                cells[position] = Some(*json).filter(|&json| json != "null");
            }
            builders.iter_mut().zip(&mut cells).for_each(|(builder, cell)| builder.push(cell.take()));
            Ok(())
        })?;
        let arrays: Vec<_> = builders.into_iter().map(|builder| builder.finish(rows)).collect();
        let fields = self
            .columns
            .iter()
            .zip(&arrays)
            .map(|(column, array)| Field::new(&column.name, array.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        RecordBatch::try_new_with_options(
            schema,
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )
        .map_err(Error::data)
    }
}

enum Builder {
    Booleans(BooleanBuilder),
    Integers(Int64Builder),
    Floats(Float64Builder),
    Texts(StringBuilder),
    Vectors(ListBuilder<Float64Builder>),
    Unread,
}

impl Builder {
    fn of(holds: Type) -> Self {
        match holds {
            Type::Boolean => Self::Booleans(BooleanBuilder::with_capacity(0)),
            Type::Integer => Self::Integers(Int64Builder::with_capacity(0)),
            Type::Float => Self::Floats(Float64Builder::with_capacity(0)),
            // A column that is always null is given the type text. A later file may have labels of any type in that
            // column, and they can all be converted to text.
            Type::Null | Type::Text | Type::Mixed => Self::Texts(StringBuilder::with_capacity(0, 0)),
            Type::Vector => Self::Vectors(ListBuilder::with_capacity(Float64Builder::with_capacity(0), 0)),
            Type::Nested => Self::Unread,
        }
    }

    fn push(&mut self, json: Option<&str>) {
        let number = |json: &str| parse_number(json.as_bytes());
        match self {
            Self::Booleans(column) => column.append_option(json.map(|json| json == "true")),
            Self::Integers(column) => column.append_option(json.and_then(|json| json.parse().ok())),
            Self::Floats(column) => column.append_option(json.and_then(number)),
            Self::Texts(column) => column.append_option(
                json.map(|json| if json.starts_with('"') { unquoted(json) } else { json.into() }),
            ),
            Self::Vectors(column) => column
                .append_option(json.filter(|json| json.starts_with('[')).map(|json| items(json).map(number))),
            Self::Unread => {}
        }
    }

    fn finish(self, rows: usize) -> ArrayRef {
        match self {
            Self::Booleans(mut column) => ArrayBuilder::finish(&mut column),
            Self::Integers(mut column) => ArrayBuilder::finish(&mut column),
            Self::Floats(mut column) => ArrayBuilder::finish(&mut column),
            Self::Texts(mut column) => ArrayBuilder::finish(&mut column),
            Self::Vectors(mut column) => ArrayBuilder::finish(&mut column),
            Self::Unread => new_null_array(
                &DataType::Struct(vec![Field::new("unread", DataType::Null, true)].into()),
                rows,
            ),
        }
    }
}
