//! Reads the metadata that pandas, Spark and Hugging Face's `datasets` record about a table's columns.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Date32Array, StringArray, TimestampSecondArray};
use arrow::datatypes::{
    Field, Int8Type, Int64Type, Schema, TimestampMicrosecondType, TimestampMillisecondType,
    TimestampNanosecondType,
};
use serde_json::Value;

fn json(text: Option<&String>) -> Value {
    text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A pandas `RangeIndex`, which the metadata describe and the file does not store as a column.
pub struct RangeIndex {
    pub name: Option<String>,
    pub start: i64,
    pub step: i64,
}

#[derive(Default)]
pub struct Declared {
    /// The names of the stored columns that make up pandas' index.
    pub index: Vec<String>,
    /// The names of the columns that are labels even if they are numeric: the index, and those whose numbers stand
    /// for classes or times.
    pub labels: HashSet<String>,
    pub range: Option<RangeIndex>,
}

impl Declared {
    pub fn of(schema: &Schema, rows: usize) -> Self {
        let [pandas, spark, hub] = ["pandas", "org.apache.spark.sql.parquet.row.metadata", "huggingface"]
            .map(|key| json(schema.metadata().get(key)));
        let starts = |value: &Value, words: &[&str]| {
            value.as_str().is_some_and(|text| words.iter().any(|word| text.starts_with(word)))
        };
        let index: Vec<String> =
            items(&pandas["index_columns"]).filter_map(Value::as_str).map(Into::into).collect();
        let of_pandas = items(&pandas["columns"]).filter(|column| {
            column["pandas_type"] == "categorical"
                || starts(&column["numpy_type"], &["period", "timedelta", "datetime"])
        });
        let of_spark = items(&spark["fields"]).filter(|field| {
            field["metadata"]["ml_attr"]["type"] == "nominal" || starts(&field["type"], &["interval"])
        });
        let is_class = |feature: &Value| {
            [feature, &feature["feature"]].iter().any(|feature| feature["_type"] == "ClassLabel")
        };
        let of_hub = hub["info"]["features"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, feature)| is_class(feature));
        let periods = schema.fields().iter().filter(|field| frequency(field).is_some());
        let labels = (of_pandas
            .filter_map(|column| column["field_name"].as_str().or(column["name"].as_str())))
        .chain(of_spark.filter_map(|field| field["name"].as_str()))
        .chain(of_hub.map(|(name, _)| name.as_str()))
        .chain(periods.map(|field| field.name().as_str()))
        .chain(index.iter().map(String::as_str));
        let range = items(&pandas["index_columns"]).find_map(|index| RangeIndex::of(index, rows));
        Self { labels: labels.map(Into::into).collect(), index, range }
    }
}

impl RangeIndex {
    /// Parses pandas' description of a range index. As in pandas, a range whose length differs from the table's number
    /// of `rows` gives `None`, since it no longer describes the table.
    fn of(index: &Value, rows: usize) -> Option<Self> {
        let start = index["start"].as_i64()?;
        let stop = index["stop"].as_i64()?;
        let step = index["step"].as_i64()?;
        let [first, end, stride] = [start, stop, step].map(i128::from);
        let length = (end - first + stride - stride.signum()).checked_div(stride)?.max(0);
        (length == rows as i128).then(|| Self { name: index["name"].as_str().map(Into::into), start, step })
    }
}

/// The parameters of a column's Arrow extension type, if that type is called `name`.
fn extension(field: &Field, name: &str) -> Option<Value> {
    field.metadata().get("ARROW:extension:name").filter(|own| *own == name)?;
    Some(json(field.metadata().get("ARROW:extension:metadata")))
}

fn frequency(field: &Field) -> Option<String> {
    Some(extension(field, "pandas.period")?["freq"].as_str().unwrap_or_default().into())
}

/// A warning for a column of permuted tensors or of Arrow's opaque type, or `None` for any other column. The text
/// continues a sentence that starts with the column's name.
pub fn caveat(field: &Field) -> Option<String> {
    let is_permuted = |tensor: Value| items(&tensor["permutation"]).zip(0..).any(|(axis, at)| *axis != at);
    if extension(field, "arrow.fixed_shape_tensor").is_some_and(is_permuted) {
        return Some(
            "has permuted axes. Its features are numbered in the order that they are stored in".into(),
        );
    }
    let kind = extension(field, "arrow.opaque")?["type_name"].as_str()?.to_owned();
    Some(format!(
        "is of the writer's own type {kind:?}, so it is a label. If it holds numbers, save them as doubles"
    ))
}

/// Converts a `bool8` or pandas period column to the booleans or times that it stands for. Other columns give `None`.
pub fn decoded(field: &Field, column: &ArrayRef) -> Option<ArrayRef> {
    match extension(field, "arrow.bool8") {
        Some(_) => {
            Some(Arc::new(BooleanArray::from_unary(column.as_primitive_opt::<Int8Type>()?, |byte| byte != 0)))
        }
        None => periods(field, column),
    }
}

/// Converts a column of pandas' periods, which are counted from 1970, to the dates, times or text that they stand
/// for.
fn periods(field: &Field, column: &ArrayRef) -> Option<ArrayRef> {
    let frequency = frequency(field)?;
    let counts = column.as_primitive_opt::<Int64Type>()?;
    let text = |write: fn(i64) -> String| {
        Arc::new(counts.iter().map(|count| count.map(write)).collect::<StringArray>()) as ArrayRef
    };
    let days = |day: &dyn Fn(i64) -> i64| {
        Arc::new(
            counts
                .iter()
                .map(|count| day(i32::try_from(count?).ok()?.into()).try_into().ok())
                .collect::<Date32Array>(),
        )
    };
    let times = |seconds: i64| {
        Arc::new(counts.iter().map(|count| count?.checked_mul(seconds)).collect::<TimestampSecondArray>())
    };
    let weekday =
        ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"].iter().position(|day| frequency.ends_with(day));
    Some(match frequency.trim_start_matches(|letter: char| letter.is_ascii_digit()).split('-').next()? {
        "Y" | "A" => text(|years| years.saturating_add(1970).to_string()),
        "Q" => text(|quarters| format!("{}Q{}", 1970 + quarters.div_euclid(4), 1 + quarters.rem_euclid(4))),
        "M" => text(|months| format!("{}-{:02}", 1970 + months.div_euclid(12), 1 + months.rem_euclid(12))),
        // A week is represented by its first day.
        "W" => days(&|weeks| 7 * weeks - 10 + weekday.unwrap_or(0) as i64),
        "B" => days(&|worked| (worked + 3).div_euclid(5) * 7 + (worked + 3).rem_euclid(5) - 3),
        "D" => days(&|days| days),
        "ms" | "L" => Arc::new(counts.reinterpret_cast::<TimestampMillisecondType>()),
        "us" | "U" => Arc::new(counts.reinterpret_cast::<TimestampMicrosecondType>()),
        "ns" | "N" => Arc::new(counts.reinterpret_cast::<TimestampNanosecondType>()),
        "h" | "H" => times(3600),
        "min" | "T" => times(60),
        "s" | "S" => times(1),
        _ => return None,
    })
}
