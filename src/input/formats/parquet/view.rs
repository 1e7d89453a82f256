//! Presents a Parquet file as its Delta table sees it: with the table's column names and types, and without the rows
//! that the table has deleted. A file that is in no Delta table is presented unchanged.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{CastOptions, cast_with_options, filter_record_batch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit, TimestampMicrosecondType};
use arrow::error::ArrowError;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use roaring::RoaringTreemap;

use crate::error::Result;
use crate::input::locate::location::StoredAs;
use crate::input::locate::{Part, deletions};
use crate::runtime::Files;

pub struct View {
    /// The file's columns, under the names and types that the Delta table gives them.
    pub schema: SchemaRef,
    /// Whether `schema` differs from the schema that is stored in the file.
    is_changed: bool,
    deleted: RoaringTreemap,
}

impl View {
    /// The view of a part whose file has the schema `stored` and holds `rows` rows, counting deleted ones.
    pub fn of(part: &Part, stored: &SchemaRef, rows: usize, files: &Files) -> Result<Self> {
        let vector = part.reading.deletions.as_ref();
        let deleted = vector.map(|vector| vector.read(part.name(), files)).transpose()?.unwrap_or_default();
        if deleted.max().is_some_and(|last| last >= rows as u64) {
            return Err(deletions::damaged(part.name()));
        }
        let schema =
            if part.table_columns.is_empty() { stored.clone() } else { conformed(part, stored).into() };
        Ok(Self { is_changed: schema != *stored, schema, deleted })
    }

    /// How many of the file's first `stored` rows are not deleted.
    pub fn live_among(&self, stored: usize) -> usize {
        stored - stored.checked_sub(1).map_or(0, |last| self.deleted.rank(last as u64) as usize)
    }

    /// Converts `live`, a range counted among the rows that are not deleted, to a range counted among all the file's
    /// rows. `group` is the row group that holds it, also counted among all the rows.
    pub fn stored_rows(&self, live: &Range<usize>, group: Range<usize>) -> Range<usize> {
        let place = |row: usize| {
            let mut low = group.start;
            let mut high = group.end;
            while low < high {
                let middle = low.midpoint(high);
                if self.live_among(middle + 1) > row {
                    high = middle;
                } else {
                    low = middle + 1;
                }
            }
            low
        };
        if self.deleted.is_empty() { live.clone() } else { place(live.start)..place(live.end - 1) + 1 }
    }

    /// Drops a decoded batch's deleted rows, and gives its columns the table's names and types. The batch holds the
    /// file's `columns`, starting at stored row `first`.
    pub fn show(
        &self,
        mut batch: RecordBatch,
        columns: &[usize],
        first: usize,
    ) -> Result<RecordBatch, ArrowError> {
        let rows = first..first + batch.num_rows();
        if self.live_among(rows.end) - self.live_among(first) < rows.len() {
            let is_live: Vec<bool> = rows.map(|row| !self.deleted.contains(row as u64)).collect();
            batch = filter_record_batch(&batch, &BooleanArray::from(is_live))?;
        }
        if !self.is_changed || columns.is_empty() {
            return Ok(batch);
        }
        let schema = self.schema.project(columns)?;
        let arrays = batch
            .columns()
            .iter()
            .zip(schema.fields())
            .map(|(array, field)| widened(array, field.data_type()));
        let arrays = arrays.collect::<Result<_, _>>()?;
        RecordBatch::try_new(schema.into(), arrays)
    }
}

/// The file's schema, with each column under the name and the type that its Delta table now gives it.
fn conformed(part: &Part, stored: &Schema) -> Schema {
    let mapping = &part.reading.mapping;
    let keys: Vec<StoredAs> = match mapping.is_empty() {
        true => part.table_columns.iter().map(|(name, _)| StoredAs::Name(name.clone())).collect(),
        false => mapping.to_vec(),
    };
    let mut exact = HashMap::new();
    let mut folded = HashMap::new();
    for (at, field) in stored.fields().iter().enumerate() {
        let id = field.metadata().get(PARQUET_FIELD_ID_META_KEY).and_then(|id| id.parse().ok());
        exact.extend(id.map(|id| (StoredAs::Id(id), at)));
        exact.entry(StoredAs::Name(field.name().clone())).or_insert(at);
        folded.entry(field.name().to_lowercase()).or_insert(at);
    }
    let mut fields: Vec<Option<Field>> = vec![None; stored.fields().len()];
    for (key, (name, holder)) in keys.iter().zip(part.table_columns.iter()) {
        // Delta's column names are case-insensitive, so a match in another letter case is the fallback.
        let found = exact.get(key).or_else(|| match key {
            StoredAs::Name(name) => folded.get(&name.to_lowercase()),
            StoredAs::Id(_) => None,
        });
        let Some(&at) = found else { continue };
        let mut field = stored.field(at).clone().with_name(name);
        if let Some(holder) = holder.as_ref().filter(|holder| widens_to(field.data_type(), holder)) {
            field.set_data_type(holder.clone());
        }
        fields[at] = Some(field);
    }
    // A column that the table has dropped may share its name with a current column, so it is renamed until it does
    // not.
    let taken: HashSet<String> = part.table_columns.iter().map(|(name, _)| name.to_lowercase()).collect();
    let dropped = |field: &Field| {
        let mut name = field.name().clone();
        while taken.contains(&name.to_lowercase()) {
            name += " (dropped)";
        }
        field.clone().with_name(name)
    };
    let fields: Vec<Field> = fields
        .into_iter()
        .zip(stored.fields())
        .map(|(live, own)| live.unwrap_or_else(|| dropped(own)))
        .collect();
    // The schema's metadata, such as pandas', refer to columns by the names that the file stores. Delta's
    // column mapping replaces those names, so the metadata are dropped when it is in use.
    let metadata = if mapping.is_empty() { stored.metadata().clone() } else { Default::default() };
    Schema::new(fields).with_metadata(metadata)
}

/// Whether a column that was written with the type `stored` is converted to the type `declared` that its Delta table
/// gives it. The cases follow Delta's type widening, but the precision of decimals is not checked here.
fn widens_to(stored: &DataType, declared: &DataType) -> bool {
    use DataType::*;
    match (stored, declared) {
        (Int8 | Int16 | Int32, Int16 | Int32 | Int64) => {
            stored.primitive_width() < declared.primitive_width()
        }
        (Int8 | Int16 | Int32 | Float32, Float64) => true,
        (Int8 | Int16 | Int32 | Int64 | Decimal32(..) | Decimal64(..) | Decimal128(..), Decimal128(..)) => {
            true
        }
        // Any timestamp converts to any other, because writers differ in its unit and in whether they mark it as UTC.
        (Date32, Timestamp(_, None)) | (Timestamp(..), Timestamp(..)) => true,
        _ => false,
    }
}

fn widened(array: &ArrayRef, declared: &DataType) -> Result<ArrayRef, ArrowError> {
    let exactly = CastOptions { safe: false, ..CastOptions::default() };
    match (array.data_type(), declared) {
        (stored, _) if stored == declared => Ok(array.clone()),
        (DataType::Timestamp(_, own_zone), DataType::Timestamp(_, zone)) => {
            let unit = DataType::Timestamp(TimeUnit::Microsecond, own_zone.clone());
            let times = cast_with_options(array, &unit, &exactly)?;
            Ok(Arc::new(
                times.as_primitive::<TimestampMicrosecondType>().clone().with_timezone_opt(zone.clone()),
            ))
        }
        _ => cast_with_options(array, declared, &exactly),
    }
}
