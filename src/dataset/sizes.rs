//! Measures labels row by row, so that a batch can be cut before its labels are copied.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, downcast_run_array};
use arrow::datatypes::DataType;

/// The most bytes in a batch of labels, unless the batch is a single longer row.
pub const BATCH_BYTES: usize = 1 << 20;

/// Gives the number of bytes in a row of one column.
type ColumnSizes<'a> = Box<dyn Fn(usize) -> usize + 'a>;

/// The size of each row of some columns, once dictionaries and views have been expanded.
pub struct RowSizes<'a>(Vec<ColumnSizes<'a>>);

impl<'a> RowSizes<'a> {
    pub fn of(columns: impl IntoIterator<Item = &'a ArrayRef>) -> Self {
        Self(columns.into_iter().map(|column| column_sizes(column)).collect())
    }

    pub fn bytes(&self, row: usize) -> usize {
        self.0.iter().map(|size| size(row)).sum()
    }

    /// Counts how many rows from the start of `rows` fit in a batch that has `room` bytes left of
    /// [`BATCH_BYTES`], and takes their size from `room`. An empty batch accepts one row of any size. `room`
    /// becomes 0 once the batch is full.
    pub fn fill(&self, rows: Range<usize>, room: &mut usize) -> usize {
        let mut taken = 0;
        while taken < rows.len() && *room > 0 {
            let bytes = self.bytes(rows.start + taken);
            let is_empty = *room == BATCH_BYTES;
            if bytes <= *room || is_empty {
                taken += 1;
            }
            *room = room.saturating_sub(bytes);
        }
        taken
    }
}

fn column_sizes(column: &dyn Array) -> ColumnSizes<'_> {
    /// The bytes of a row's offset, in a column whose rows vary in length.
    const OFFSET: usize = 4;
    match column.data_type() {
        DataType::Utf8 => {
            let cells = column.as_string::<i32>();
            Box::new(|row| OFFSET + cells.value(row).len())
        }
        DataType::LargeUtf8 => {
            let cells = column.as_string::<i64>();
            Box::new(|row| OFFSET + cells.value(row).len())
        }
        DataType::Utf8View => {
            let cells = column.as_string_view();
            Box::new(|row| OFFSET + cells.value(row).len())
        }
        DataType::Binary => {
            let cells = column.as_binary::<i32>();
            Box::new(|row| OFFSET + cells.value(row).len())
        }
        DataType::LargeBinary => {
            let cells = column.as_binary::<i64>();
            Box::new(|row| OFFSET + cells.value(row).len())
        }
        DataType::BinaryView => {
            let cells = column.as_binary_view();
            Box::new(|row| OFFSET + cells.value(row).len())
        }
        DataType::Dictionary(..) if !column.as_any_dictionary().values().is_empty() => {
            let dictionary = column.as_any_dictionary();
            let keys = dictionary.normalized_keys();
            let value_size = column_sizes(dictionary.values());
            Box::new(move |row| if column.is_null(row) { OFFSET } else { value_size(keys[row]) })
        }
        DataType::RunEndEncoded(..) => downcast_run_array!(
            column => {
                let value_size = column_sizes(column.values());
                Box::new(move |row| value_size(column.get_physical_index(row)))
            },
            _ => Box::new(|_| OFFSET)
        ),
        DataType::List(_) => {
            let lists = column.as_list::<i32>();
            list_sizes(lists.values(), |row| lists.value_offsets()[row] as usize)
        }
        DataType::LargeList(_) => {
            let lists = column.as_list::<i64>();
            list_sizes(lists.values(), |row| lists.value_offsets()[row] as usize)
        }
        DataType::FixedSizeList(_, length) => {
            list_sizes(column.as_fixed_size_list().values(), |row| row * *length as usize)
        }
        DataType::Map(..) => {
            let maps = column.as_map();
            list_sizes(maps.entries(), |row| maps.value_offsets()[row] as usize)
        }
        DataType::Struct(_) => {
            let fields = RowSizes::of(column.as_struct().columns());
            Box::new(move |row| fields.bytes(row))
        }
        DataType::FixedSizeBinary(width) => Box::new(|_| *width as usize),
        other => {
            let width = other.primitive_width().unwrap_or(1);
            Box::new(move |_| width)
        }
    }
}

/// Measures a column of lists: a row's size is the sum of the sizes of its items. `start` gives the index in `items` at
/// which a row's list begins.
fn list_sizes<'a>(items: &'a dyn Array, start: impl Fn(usize) -> usize + 'a) -> ColumnSizes<'a> {
    let item_size = column_sizes(items);
    Box::new(move |row| (start(row)..start(row + 1)).map(&item_size).sum())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ListBuilder, StringArray, StringBuilder};
    use arrow::compute::cast;
    use arrow::datatypes::Field;

    use super::*;

    #[test]
    fn a_row_has_one_size_in_every_encoding() {
        let texts = ["skipped", "a", "a long label", "a long label"];
        let plain: ArrayRef = Arc::new(StringArray::from(texts.to_vec()));
        let mut lists = ListBuilder::new(StringBuilder::new());
        texts.iter().for_each(|text| lists.append_value([Some(text)]));
        let encodings = [
            DataType::LargeUtf8,
            DataType::Utf8View,
            DataType::Binary,
            DataType::Dictionary(DataType::Int8.into(), DataType::Utf8.into()),
            DataType::RunEndEncoded(
                Field::new("run_ends", DataType::Int32, false).into(),
                Field::new("values", DataType::Utf8, true).into(),
            ),
        ];
        let encoded = encodings.iter().map(|encoding| cast(&plain, encoding).unwrap());
        for column in encoded.chain([plain.clone(), Arc::new(lists.finish())]) {
            let column = column.slice(1, 3);
            let sizes = RowSizes::of([&column]);
            assert_eq!([0, 1, 2].map(|row| sizes.bytes(row)), [5, 16, 16], "{}", column.data_type());
            assert_eq!([4, 5, 22, 99].map(|mut room| sizes.fill(0..3, &mut room)), [0, 1, 2, 3]);
        }
        let huge: ArrayRef = Arc::new(StringArray::from(vec!["x".repeat(2 * BATCH_BYTES); 2]));
        let mut room = BATCH_BYTES;
        assert_eq!(RowSizes::of([&huge]).fill(0..2, &mut room), 1);
    }
}
