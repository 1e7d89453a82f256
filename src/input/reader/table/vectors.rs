//! Columns that hold a whole sample in each row: lists, and Spark ML vectors.

use std::path::Path;

use arrow::array::{Array, ArrayRef, AsArray, StructArray, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::DataType;

use super::numbers::{Numbers, integers, is_number};
use crate::error::{Error, Result};
use crate::input::reader::sink::Sink;

/// The file, column and first row of a batch of vectors, for messages, and the length that each vector must have.
#[derive(Clone, Copy)]
pub struct Place<'p> {
    pub path: &'p Path,
    pub name: &'p str,
    pub first: usize,
    pub width: usize,
}

/// The type of the numbers in a vector column, or `None` for any other column.
pub fn element_type(data_type: &DataType) -> Option<&DataType> {
    if let Some(item) = item_type(data_type) {
        return if is_number(item) { Some(item) } else { item_type(item).and_then(|_| element_type(item)) };
    }
    match data_type {
        DataType::Struct(fields) if fields.iter().map(|field| field.name()).eq(SPARK_FIELDS) => {
            element_type(fields[3].data_type())
        }
        _ => None,
    }
}

fn item_type(data_type: &DataType) -> Option<&DataType> {
    use DataType::*;
    let (List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item)) =
        data_type
    else {
        return None;
    };
    Some(item.data_type())
}

/// Whether a vector column has lists within its lists.
pub fn is_grid(data_type: &DataType) -> bool {
    item_type(data_type).and_then(item_type).is_some()
}

const SPARK_FIELDS: [&str; 4] = ["type", "size", "indices", "values"];

/// The length of the vectors in `column`, taken from its type if that fixes it, and otherwise from the first vector
/// that is not null. It is `None` if there is no such vector, or if that vector is malformed.
pub fn width(column: &ArrayRef) -> Option<usize> {
    if let DataType::FixedSizeList(_, width) = column.data_type()
        && !is_grid(column.data_type())
    {
        return usize::try_from(*width).ok();
    }
    let row = (0..column.len()).find(|&row| column.is_valid(row))?;
    match column.as_struct_opt() {
        Some(vectors) => Spark::new(vectors)?.length(row),
        None => Some(Lists::new(column)?.entries(row).len()),
    }
}

/// Sends each vector to the sink as a row. A null vector becomes a row of missing values.
pub fn send(column: &ArrayRef, place: Place<'_>, sink: &mut dyn Sink) -> Result<()> {
    let malformed = || place.error(0, "starts a run of vectors that are not numeric");
    match column.as_struct_opt() {
        Some(vectors) => Spark::new(vectors).ok_or_else(malformed)?.send(place, sink),
        None => Lists::new(column).ok_or_else(malformed)?.send(place, sink),
    }
}

impl Place<'_> {
    fn error(self, row: usize, what: &str) -> Error {
        Error::data(format!(
            "row {} (counting from 0) of column \"{}\" in {} {what}.\nEvery row needs a vector of the same length.",
            self.first + row,
            self.name,
            self.path.display()
        ))
    }

    fn ragged(self, row: usize, length: usize) -> Error {
        self.error(
            row,
            &format!("has {length} values, and the first has {}, so the column is ragged", self.width),
        )
    }
}

struct Lists {
    lists: ArrayRef,
    offsets: Vec<usize>,
    items: Numbers,
    /// The first row with an inner list that is null, or whose length differs from that of the first inner list.
    uneven: Option<usize>,
}

impl Lists {
    fn new(column: &ArrayRef) -> Option<Self> {
        if column.data_type().is_null() {
            return Self::new(&new_null_array(&DataType::new_list(DataType::Int32, true), column.len()));
        }
        if let DataType::ListView(item) | DataType::LargeListView(item) = column.data_type() {
            return Self::new(&cast(column, &DataType::LargeList(item.clone())).ok()?);
        }
        let (items, offsets): (_, Vec<usize>) =
            match (column.as_list_opt::<i32>(), column.as_list_opt::<i64>()) {
                (Some(lists), _) => {
                    (lists.values(), lists.value_offsets().iter().map(|&at| at as usize).collect())
                }
                (_, Some(lists)) => {
                    (lists.values(), lists.value_offsets().iter().map(|&at| at as usize).collect())
                }
                _ => {
                    let lists = column.as_fixed_size_list_opt()?;
                    (
                        lists.values(),
                        (0..=lists.len()).map(|row| row * lists.value_length() as usize).collect(),
                    )
                }
            };
        // A slice of a list column still holds the items of all the original rows, so the items are sliced too.
        let used = items.slice(offsets[0], offsets[column.len()] - offsets[0]);
        if item_type(used.data_type()).is_none() {
            return Some(Self { items: Numbers::of(&used)?, lists: column.clone(), offsets, uneven: None });
        }
        let inner = Self::new(&used)?;
        let row_of = |list: usize| offsets.partition_point(|&start| start - offsets[0] <= list) - 1;
        let is_odd =
            |&list: &usize| used.is_null(list) || inner.entries(list).len() != inner.entries(0).len();
        let odd = (0..used.len()).filter(is_odd).chain(inner.uneven);
        let uneven = odd.map(row_of).filter(|&row| column.is_valid(row)).min();
        let offsets = offsets.iter().map(|start| inner.offsets[start - offsets[0]]).collect();
        Some(Self { items: inner.items, lists: column.clone(), offsets, uneven })
    }

    fn entries(&self, row: usize) -> std::ops::Range<usize> {
        self.offsets[row] - self.offsets[0]..self.offsets[row + 1] - self.offsets[0]
    }

    fn send(&self, place: Place<'_>, sink: &mut dyn Sink) -> Result<()> {
        let rows = 0..self.lists.len();
        let items = self.items.values();
        if let Some(row) =
            rows.clone().find(|&row| self.lists.is_valid(row) && self.entries(row).len() != place.width)
        {
            return Err(place.ragged(row, self.entries(row).len()));
        }
        if let Some(row) = self.uneven {
            return Err(
                place.error(row, "holds lists that are missing or differ in length, so the column is ragged")
            );
        }
        if self.lists.null_count() == 0 {
            return sink.dense(items);
        }
        let mut filled = Vec::new();
        for row in rows {
            filled.extend(match self.lists.is_valid(row) {
                true => items.slice(self.entries(row)).widened(),
                false => vec![f64::NAN; place.width],
            });
            // Null vectors take no space in a batch, so a batch may expand to very many values. They are sent in
            // pieces.
            if filled.len() >= 1 << 18 || row + 1 == self.lists.len() {
                sink.dense(std::mem::take(&mut filled).as_slice().into())?;
            }
        }
        Ok(())
    }
}

/// A column of Spark's `VectorUDT`. A vector of type 0 is sparse, with a size and indices, and one of type 1 is
/// dense.
struct Spark<'v> {
    vectors: &'v StructArray,
    types: Vec<i64>,
    /// The length of each sparse vector, or NaN for a dense vector.
    sizes: Vec<f64>,
    indices: Lists,
    values: Lists,
}

impl<'v> Spark<'v> {
    fn new(vectors: &'v StructArray) -> Option<Self> {
        let indices = Lists::new(vectors.column(2))?;
        let values = Lists::new(vectors.column(3))?;
        Some(Self {
            vectors,
            types: integers(vectors.column(0))?,
            sizes: Numbers::of(vectors.column(1))?.values().widened(),
            indices,
            values,
        })
    }

    fn length(&self, row: usize) -> Option<usize> {
        match self.types[row] {
            0 if self.sizes[row] >= 0.0 => Some(self.sizes[row] as usize),
            1 => Some(self.values.entries(row).len()),
            _ => None,
        }
    }

    fn send(&self, place: Place<'_>, sink: &mut dyn Sink) -> Result<()> {
        let all_indices = self.indices.items.values().widened();
        let all_values = self.values.items.values().widened();
        let mut offsets = vec![0];
        let mut indices = Vec::new();
        let mut values = Vec::new();
        for row in 0..self.vectors.len() {
            let given = &all_indices[self.indices.entries(row)];
            let entries = self.values.entries(row);
            match self.length(row) {
                _ if self.vectors.is_null(row) => values.resize(values.len() + place.width, f64::NAN),
                Some(length) if length != place.width => return Err(place.ragged(row, length)),
                Some(_) if self.types[row] == 1 => values.extend(&all_values[entries]),
                Some(_) if given.len() == entries.len() && given.iter().all(|&index| index >= 0.0) => {
                    indices.extend(given.iter().map(|&index| index as u64));
                    values.extend(&all_values[entries]);
                }
                _ => return Err(place.error(row, "is not a well-formed Spark vector")),
            }
            indices.extend(0..(values.len() - indices.len()) as u64);
            offsets.push(values.len() as u64);
            if values.len() >= 1 << 18 || row + 1 == self.vectors.len() {
                sink.compressed(&offsets, &indices, values.as_slice().into())?;
                offsets.truncate(1);
                indices.clear();
                values.clear();
            }
        }
        Ok(())
    }
}
