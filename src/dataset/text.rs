//! Casts and prints columns of labels with Arrow, and covers what Arrow lacks: named time zones, and
//! casting a small slice of a large array.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, LargeStringArray, make_array};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Int64Type};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

/// Casts a column. A value that Arrow cannot cast is an error, and does not become a null. A cast between number types
/// may still round.
pub fn cast_exactly(column: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    let mut column = column.clone();
    if to == &DataType::Utf8 {
        // Arrow would cast the whole dictionary, however few of its values these rows use.
        if let Some(dictionary) = column.as_any_dictionary_opt() {
            column = take(dictionary.values(), dictionary.keys(), None)?;
        }
        // Arrow would keep a slice's 64-bit offsets into its parent's text, and fail if they lie beyond 2 GiB.
        if let Some(text) = column.as_string_opt::<i64>() {
            column = Arc::new(text.iter().collect::<LargeStringArray>());
        }
        column = in_utc(&column);
    }
    cast_with_options(&column, to, &CastOptions { safe: false, ..Default::default() })
}

/// Relabels timestamps in a named time zone as UTC, which keeps their instants.
/// Printing them in the named zone would need a database that Arrow is built without.
fn in_utc(column: &ArrayRef) -> ArrayRef {
    let DataType::Timestamp(unit, Some(zone)) = column.data_type() else { return column.clone() };
    let zone = if zone.starts_with(['+', '-']) { zone.clone() } else { "+00:00".into() };
    let data = column.to_data().into_builder().data_type(DataType::Timestamp(*unit, Some(zone)));
    data.build().map_or_else(|_| column.clone(), make_array)
}

/// Returns a function that gives a row of the column as text. A null becomes the empty string.
pub fn label_text(column: &ArrayRef) -> impl Fn(usize) -> String + use<> {
    const OPTIONS: FormatOptions<'static> = FormatOptions::new();
    let column = in_utc(column);
    // Arrow's formatter borrows the column, so the closure cannot keep one and must make one for each row. Text and
    // i64, the commonest types of label, are printed without it.
    let text = column.as_string_opt::<i32>().cloned();
    let integers = column.as_primitive_opt::<Int64Type>().cloned();
    move |row| match (&text, &integers) {
        (Some(text), _) if text.is_valid(row) => text.value(row).into(),
        (_, Some(integers)) if integers.is_valid(row) => integers.value(row).to_string(),
        _ => ArrayFormatter::try_new(&column, &OPTIONS)
            .and_then(|cells| cells.value(row).try_to_string())
            .unwrap_or_else(|cause| cause.to_string()),
    }
}
