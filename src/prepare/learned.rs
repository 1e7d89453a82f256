//! The record of what preparation learned about each feature. It is written to `features.parquet`, and `transform` uses
//! it to prepare new samples in the same way.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use arrow::datatypes::{DataType, Float64Type, Schema};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use indicatif::HumanCount;
use serde::{Deserialize, Serialize};

use super::Preparation;
use super::batches::Batches;
use crate::config::{Baseline, InputSettings, Weighting};
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::{Names, NamesWriter, Region, Sheet, Spool, Subset};

/// The key in the table's metadata that holds the [`Steps`].
const KEY: &str = "nmfstream";
/// The latest format version of the table of features. A table is written in the earliest version that can hold it:
/// batches need version 2, and a baseline version 3.
const VERSION: u32 = 3;
/// The title of the column that has what is subtracted from each feature.
pub const BASELINE: &str = "baseline";
/// The number of rows that are read at a time from the Parquet file of the table of features.
pub const BATCH: usize = 1 << 12;

/// The name of the step that keeps the most variable features. Unlike those of other steps, the features that it drops
/// are still included in each sample's norm.
pub const BY_VARIANCE: &str = "variable_features";

/// What one step of preparation dropped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dropped {
    /// The name of the step's setting, or `model` for the features that a model does not use.
    pub step: String,
    /// The number of samples that the step dropped.
    pub samples: usize,
    /// The number of features that the step dropped.
    pub features: usize,
}

impl Dropped {
    /// Describes what each step dropped, for `inspect` and for the line that a job prints first. It is `None` if `all`
    /// is empty.
    pub(crate) fn words(all: &[Self]) -> Option<String> {
        // The user did not ask for the step that matches features to a model, so it is named only if it dropped any.
        let all: Vec<_> =
            all.iter().filter(|dropped| dropped.step != "model" || dropped.features > 0).collect();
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
    /// The settings that chose, corrected or weighted the features, as lines of a job file.
    pub settings: Vec<String>,
    pub values: Preparation,
    pub weighting: Weighting,
    /// Whether batches were corrected, in a table of version 3 or later. Version 2 implies batch correction and leaves
    /// this false, so use [`Self::has_batches`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    batches: bool,
}

impl Steps {
    pub fn new(settings: Vec<String>, input: &InputSettings) -> Self {
        let has_batches = !input.batch.is_empty();
        let version = if input.baseline != Baseline::None { 3 } else { 1 + u32::from(has_batches) };
        let batches = has_batches && version > 2;
        Self { version, settings, values: Preparation::of(input), weighting: input.weighting, batches }
    }

    pub fn has_batches(&self) -> bool {
        self.version == 2 || self.batches
    }

    fn has_baseline(&self) -> bool {
        self.version >= 3
    }
}

/// What preparation learned: a table with a row for each feature of the input.
#[derive(Clone)]
pub struct Learned {
    /// The table, as an Arrow stream. The bytes of any `batches` follow it.
    pub stream: Region<'static>,
    pub steps: Steps,
    /// The names of all the input's features, the dropped ones too.
    pub names: Option<Names>,
    /// The features that W has rows for.
    pub kept: Subset,
    /// The features that count towards each sample's norm: the kept ones, and those that only `variable_features`
    /// dropped.
    pub counted: Subset,
    pub batches: Option<Batches>,
    /// A checksum of the columns of the table that `transform` uses, and of any `batches`. It does not cover `steps`.
    pub checksum: u32,
}

impl PartialEq for Learned {
    fn eq(&self, other: &Self) -> bool {
        (self.checksum, &self.steps) == (other.checksum, &other.steps)
    }
}

impl std::fmt::Debug for Learned {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} of {} features, by {:?}", self.kept.count(), self.kept.among, self.steps)
    }
}

/// A column of the table of features: its title, the features that it was computed for, and a value for each of those.
pub type Statistic = (&'static str, Subset, Sheet);

impl Learned {
    /// Builds the table of features. `left` has each step's name and the features that remained after it. `used` has
    /// the number of samples in which each feature is nonzero. One of the `statistics` must be titled `weight`.
    pub fn new(
        names: Option<&Names>,
        left: &[(&str, Subset)],
        used: &Sheet,
        statistics: &[Statistic],
        steps: &Steps,
        context: &Context,
    ) -> Result<Self> {
        let metadata =
            HashMap::from([(KEY.to_owned(), serde_json::to_string(steps).map_err(Error::system)?)]);
        let batch = |rows: Range<usize>| {
            let dropped_by =
                rows.clone().map(|row| left.iter().find(|step| !step.1.has(row)).map(|step| step.0));
            let counts = used.read(rows.clone())?.into_iter().map(|count| count as i64);
            let mut columns: Vec<(&str, ArrayRef)> = vec![
                (
                    "feature",
                    match names {
                        Some(names) => Arc::new(names.slice(rows.clone())?),
                        None => Arc::new(Int64Array::from_iter_values(rows.start as i64..rows.end as i64)),
                    },
                ),
                (
                    "kept",
                    Arc::new(BooleanArray::from(
                        dropped_by.clone().map(|step| step.is_none()).collect::<Vec<_>>(),
                    )),
                ),
                ("dropped_by", Arc::new(dropped_by.collect::<StringArray>())),
                ("nonzero_samples", Arc::new(Int64Array::from_iter_values(counts))),
            ];
            for (title, taken, values) in statistics {
                let values =
                    taken.spread(rows.clone(), &values.read(taken.places(rows.clone()))?, 1, f64::NAN);
                let values: Float64Array =
                    values.into_iter().map(|value| (!value.is_nan()).then_some(value)).collect();
                columns.push((title, Arc::new(values)));
            }
            let columns = columns.into_iter().map(|(title, column)| (title, column, true));
            let table = RecordBatch::try_from_iter_with_nullable(columns).map_err(Error::system)?;
            let schema = Schema::clone(table.schema_ref()).with_metadata(metadata.clone());
            table.with_schema(schema.into()).map_err(Error::system)
        };
        let ranges = Names::batch_ranges(names.as_slice(), 0..used.rows);
        Self::of_tables(&mut ranges.map(|rows| batch(rows?)), context)
    }

    pub fn of_tables(
        batches: &mut dyn Iterator<Item = Result<RecordBatch>>,
        context: &Context,
    ) -> Result<Self> {
        let first = batches.next().ok_or_else(|| Error::data("the table of features is empty."))??;
        let steps =
            first.schema_ref().metadata().get(KEY).and_then(|text| serde_json::from_str::<Steps>(text).ok());
        let has = |title, kind| first.column_by_name(title).is_some_and(|column| *column.data_type() == kind);
        let is_whole = has("dropped_by", DataType::Utf8) && has("weight", DataType::Float64);
        let steps = steps
            .filter(|steps| {
                steps.version <= VERSION
                    && is_whole
                    && (!steps.has_baseline() || has(BASELINE, DataType::Float64))
            })
            .ok_or_else(|| {
                Error::data(
                    "the table of features is not one that this release wrote.\nInstall a newer nmfstream.",
                )
            })?;
        let mut encoder = StreamWriter::try_new(Vec::new(), first.schema_ref()).map_err(Error::system)?;
        let mut stream = Spool::new(context.budget.share(Use::Labels) / 4, context);
        let mut names = NamesWriter::new(context);
        let mut words = [Vec::new(), Vec::new()];
        let mut features = 0;
        let mut hasher = crc32fast::Hasher::new();
        for batch in [Ok(first)].into_iter().chain(batches) {
            let batch = batch?;
            encoder.write(&batch).map_err(Error::system)?;
            stream.append(&std::mem::take(encoder.get_mut()))?;
            if steps.has_baseline() {
                let baselines = batch[BASELINE].as_primitive::<Float64Type>();
                baselines.iter().flatten().for_each(|baseline| hasher.update(&baseline.to_le_bytes()));
            }
            let own = batch.column(0).as_string_opt::<i32>();
            let weights = batch["weight"].as_primitive::<Float64Type>();
            for (row, (step, weight)) in
                batch["dropped_by"].as_string::<i32>().iter().zip(weights).enumerate()
            {
                let marks = [step.is_none(), step.is_none_or(|step| step == BY_VARIANCE)];
                for (words, mark) in words.iter_mut().zip(marks) {
                    words.resize(features / 64 + 1, 0);
                    words[features / 64] |= u64::from(mark) << (features % 64);
                }
                let name = own.map(|own| own.value(row));
                name.iter().try_for_each(|name| names.push(name))?;
                [
                    name.unwrap_or_default().as_bytes(),
                    &marks.map(u8::from),
                    &weight.unwrap_or(0.0).to_le_bytes(),
                ]
                .iter()
                .for_each(|bytes| hasher.update(bytes));
                features += 1;
            }
        }
        stream.append(&encoder.into_inner().map_err(Error::system)?)?;
        let [kept, counted] = words.map(|words| Subset::of_words(words, features));
        let names = (names.count() > 0).then(|| names.finish()).transpose()?;
        Ok(Self {
            stream: stream.finish()?,
            steps,
            names,
            kept,
            counted,
            batches: None,
            checksum: hasher.finalize(),
        })
    }

    /// Reads the table back from the bytes of [`Self::stream`].
    pub fn read(stream: &mut dyn std::io::Read, context: &Context) -> Result<Self> {
        let tables = StreamReader::try_new(&mut *stream, None).map_err(Error::data)?;
        let learned = Self::of_tables(&mut tables.map(|table| table.map_err(Error::data)), context)?;
        if learned.steps.has_batches() {
            learned.with_batches(Batches::read(stream, context)?, context)
        } else {
            Ok(learned)
        }
    }

    /// Adds the batch correction, and extends `stream` and `checksum` to cover it. `self` must not have one yet.
    pub fn with_batches(self, batches: Batches, context: &Context) -> Result<Self> {
        let mut stream = Spool::new(context.budget.share(Use::Labels) / 4, context);
        let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
        self.stream.for_each_piece(|bytes| stream.append(bytes))?;
        batches.write(&mut |bytes| {
            hasher.update(bytes);
            stream.append(bytes)
        })?;
        Ok(Self { stream: stream.finish()?, batches: Some(batches), checksum: hasher.finalize(), ..self })
    }

    pub fn tables(&self) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let batches = StreamReader::try_new(self.stream.reader(), None).map_err(Error::system)?;
        Ok(batches.map(|batch| batch.map_err(Error::system)))
    }

    /// Whether the settings had any step that chooses, corrects or weights features.
    pub fn concerns_features(&self) -> bool {
        !self.steps.settings.is_empty()
    }

    /// Whether the proportions among a sample's raw counts cannot be recovered from its prepared values. That is so if
    /// features were weighted, a baseline was subtracted, batches were corrected, or a dropped feature counts towards
    /// the sample's norm.
    pub fn hides_counts(&self) -> bool {
        self.steps.weighting != Weighting::None
            || self.steps.has_baseline()
            || self.kept != self.counted
            || self.batches.is_some()
    }

    pub fn kept_names(&self, context: &Context) -> Result<Option<Names>> {
        self.names.as_ref().map(|names| names.select(&self.kept, context)).transpose()
    }

    /// The weight of each feature that W has a row for.
    pub fn weights(&self, context: &Context) -> Result<Sheet> {
        self.column("weight", context)
    }

    /// What is subtracted from each feature that W has a row for, if anything is.
    pub fn baselines(&self, context: &Context) -> Result<Option<Sheet>> {
        self.steps.has_baseline().then(|| self.column(BASELINE, context)).transpose()
    }

    fn column(&self, title: &str, context: &Context) -> Result<Sheet> {
        let column = Sheet::new(self.kept.count(), 1, context)?;
        let mut first = 0;
        for batch in self.tables()? {
            let all: Vec<f64> =
                batch?[title].as_primitive::<Float64Type>().iter().map(Option::unwrap_or_default).collect();
            column.write(self.kept.below(first), &self.kept.pick(first..first + all.len(), &all, 1))?;
            first += all.len();
        }
        Ok(column)
    }

    pub fn resident(&self) -> usize {
        self.stream.resident() + self.names.as_ref().map_or(0, Names::resident) + 2 * self.kept.resident()
    }
}
