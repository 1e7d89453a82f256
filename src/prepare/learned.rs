//! What preparation found of each feature: the content of `features.parquet`, and all that `transform` needs.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use arrow::datatypes::{Float64Type, Schema};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use indicatif::HumanCount;
use serde::{Deserialize, Serialize};

use super::Preparation;
use crate::config::Weighting;
use crate::error::{Error, Result};

/// The key in the table's metadata that holds the [`Steps`].
const KEY: &str = "nmfstream";
const VERSION: u32 = 1;

/// The one step that drops a feature after it has counted towards its sample's norm.
pub const BY_VARIANCE: &str = "variable_features";

/// What one step of preparation dropped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dropped {
    /// The name of its setting, or `model` for the features that a model does not use.
    pub step: String,
    /// The samples that it dropped.
    pub samples: usize,
    /// The features that it dropped.
    pub features: usize,
}

impl Dropped {
    /// For the opening line.
    pub(crate) fn words(all: &[Self]) -> Option<String> {
        let each = all.iter().map(|Self { step, samples, features }| {
            let (count, noun) = if crate::config::keys::SAMPLE_STEPS.contains(&step.as_str()) {
                (samples, "sample")
            } else {
                (features, "feature")
            };
            format!("{} {noun}{} by {step}", HumanCount(*count as u64), if *count == 1 { "" } else { "s" })
        });
        (!all.is_empty()).then(|| format!("dropped {}", each.collect::<Vec<_>>().join(", ")))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steps {
    version: u32,
    /// The settings that chose and weighted the features, as a job file has them.
    pub settings: Vec<String>,
    pub values: Preparation,
    pub weighting: Weighting,
}

impl Steps {
    pub fn new(settings: Vec<String>, values: Preparation, weighting: Weighting) -> Self {
        Self { version: VERSION, settings, values, weighting }
    }
}

/// A row for each feature of the input.
#[derive(Clone, Debug, PartialEq)]
pub struct Learned {
    pub table: RecordBatch,
    pub steps: Steps,
}

impl Learned {
    /// `statistics` have NaN where they were not taken. `weight` must be among them.
    pub fn new(
        names: Option<&StringArray>,
        dropped_by: &[Option<&str>],
        used: &[f64],
        statistics: Vec<(&str, Vec<f64>)>,
        steps: Steps,
    ) -> Result<Self> {
        let numbers = || Arc::new(Int64Array::from_iter_values(0..dropped_by.len() as i64)) as ArrayRef;
        let mut columns: Vec<(&str, ArrayRef)> = vec![
            ("feature", names.map_or_else(numbers, |names| Arc::new(names.clone()))),
            (
                "kept",
                Arc::new(BooleanArray::from(dropped_by.iter().map(Option::is_none).collect::<Vec<_>>())),
            ),
            ("dropped_by", Arc::new(StringArray::from(dropped_by.to_vec()))),
            (
                "nonzero_samples",
                Arc::new(Int64Array::from_iter_values(used.iter().map(|&count| count as i64))),
            ),
        ];
        for (name, values) in statistics {
            let values: Float64Array =
                values.into_iter().map(|value| (!value.is_nan()).then_some(value)).collect();
            columns.push((name, Arc::new(values)));
        }
        let table = RecordBatch::try_from_iter_with_nullable(
            columns.into_iter().map(|(name, column)| (name, column, true)),
        )
        .map_err(Error::system)?;
        let metadata = std::collections::HashMap::from([(
            KEY.to_owned(),
            serde_json::to_string(&steps).map_err(Error::system)?,
        )]);
        let schema = Schema::clone(table.schema_ref()).with_metadata(metadata);
        Ok(Self { table: table.with_schema(schema.into()).map_err(Error::system)?, steps })
    }

    pub fn of_table(table: RecordBatch) -> Result<Self> {
        let steps =
            table.schema_ref().metadata().get(KEY).and_then(|text| serde_json::from_str::<Steps>(text).ok());
        let is_whole =
            table.column_by_name("dropped_by").is_some_and(|column| column.as_string_opt::<i32>().is_some())
                && table
                    .column_by_name("weight")
                    .is_some_and(|column| column.as_primitive_opt::<Float64Type>().is_some());
        let steps = steps.filter(|steps| steps.version <= VERSION && is_whole);
        let steps = steps.ok_or_else(|| {
            Error::data(
                "the table of features is not one that this release wrote.\nInstall a newer nmfstream.",
            )
        })?;
        Ok(Self { table, steps })
    }

    /// An Arrow stream.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut writer = StreamWriter::try_new(Vec::new(), self.table.schema_ref()).map_err(Error::system)?;
        writer.write(&self.table).and_then(|()| writer.into_inner()).map_err(Error::system)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let table = StreamReader::try_new(bytes, None).map_err(Error::data)?.next();
        Self::of_table(
            table.ok_or_else(|| Error::data("the table of features is empty."))?.map_err(Error::data)?,
        )
    }

    /// Whether any step went beyond choosing samples and changing each one alone.
    pub fn concerns_features(&self) -> bool {
        !self.steps.settings.is_empty()
    }

    /// Of all the input's features.
    pub fn names(&self) -> Option<&StringArray> {
        self.table.column(0).as_string_opt()
    }

    pub fn dropped_by(&self) -> impl Iterator<Item = Option<&str>> {
        self.table["dropped_by"].as_string::<i32>().iter()
    }

    /// The input's column for each row of W.
    pub fn kept(&self) -> Vec<usize> {
        self.dropped_by().enumerate().filter(|(_, step)| step.is_none()).map(|(feature, _)| feature).collect()
    }

    /// The input's columns that step 2 left.
    pub fn counted(&self) -> Vec<usize> {
        let is_left = |step: Option<&str>| step.is_none_or(|step| step == BY_VARIANCE);
        self.dropped_by().enumerate().filter(|(_, step)| is_left(*step)).map(|(feature, _)| feature).collect()
    }

    /// Whether the proportions of step 2's values cannot be had back from the prepared ones.
    pub fn hides_counts(&self) -> bool {
        self.steps.weighting != Weighting::None || self.dropped_by().any(|step| step == Some(BY_VARIANCE))
    }

    pub fn kept_names(&self) -> Option<StringArray> {
        let names = self.names()?;
        Some(StringArray::from_iter_values(self.kept().into_iter().map(|feature| names.value(feature))))
    }

    /// For each row of W.
    pub fn weights(&self) -> Vec<f64> {
        let weights = self.table["weight"].as_primitive::<Float64Type>();
        self.kept()
            .into_iter()
            .map(|feature| if weights.is_valid(feature) { weights.value(feature) } else { 0.0 })
            .collect()
    }
}
