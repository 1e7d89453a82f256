//! A long table: one row for each entry, with the keys of its sample and its feature, and perhaps labels.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, StringArray};

use super::assemble::{Pending, SampleWriter, push_untidy};
use super::duplicates;
use super::keys::{Codes, Decoder, Distinct, KeyCount};
use super::long_labels::{Entries, LabelGatherer};
use super::long_plan::LongPlan;
use super::naming::Naming;
use super::notes::{KEY, Notes, REFUSED, Shelf};
use super::screen::{Flaw, Screen};
use super::spilled_keys::Piles;
use crate::config::{Duplicates, InputSettings};
use crate::dataset::Pace;
use crate::dataset::labels::in_plain_type;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::input::names::warn_of_twins;
use crate::input::preparing::condition::{Condition, PASSED};
use crate::input::reader::Numbers;
use crate::runtime::{Context, Use};
use crate::store::build::sorter::Merging;
use crate::store::{Lines, Names};

pub struct LongTable<'c> {
    context: &'c Context<'c>,
    /// The positions of two of the table's columns: the samples' keys, and then the features' keys.
    key_columns: [usize; 2],
    samples: Codes,
    features: Distinct,
    feature_key: String,
    entries: Pending<'c>,
    /// Set once the samples' text keys have outgrown their memory limit. It holds the entries that have arrived since
    /// then, in scratch. The number is a counter that rises with each entry. If an entry's key is new, the counter's
    /// value becomes that sample's row number in the sort.
    spilled: Option<(Piles<'c>, u64)>,
    /// Hashes the samples' keys after they have outgrown RAM. New keys then get their row numbers only at the end, and
    /// until then the hashes tell the samples apart.
    hasher: RandomState,
    /// Set once the features' keys have outgrown RAM. The keys are then only counted, so that the error can name a
    /// sufficient budget.
    excess: Option<KeyCount<'c>>,
    details: Details<'c>,
}

/// Handles the columns of a long table that `where` tests or that label the samples.
struct Details<'c> {
    condition: Option<Condition>,
    has_passed: bool,
    labels: Option<LabelGatherer<'c>>,
    pace: Pace,
}

/// The result of storing a long table: the features' names, and the labels to leave out.
pub struct Stored {
    pub feature_names: Names,
    /// The names of the labels that vary within a sample, and so cannot be written to H.
    pub varying: Vec<String>,
}

/// A batch of a long table's keys and values, with the file and the row number that it starts at.
#[derive(Clone, Copy)]
pub struct LongBatch<'r> {
    pub batch: &'r RecordBatch,
    pub first: usize,
    pub path: &'r Path,
}

impl LongBatch<'_> {
    /// The values, which are the batch's last column. It fails if that column is not numeric.
    pub fn values(self) -> Result<Numbers> {
        let last = self.batch.num_columns() - 1;
        Numbers::of(self.batch.column(last)).ok_or_else(|| {
            Error::data(format!(
                "the value column \"{}\" of {} is not numeric.\nName the value last in `triples`.",
                self.batch.schema_ref().field(last).name(),
                self.path.display()
            ))
        })
    }

    pub fn refuse(self, flaw: &Flaw) -> Error {
        let keys = self.batch.schema_ref().fields().iter().zip(self.batch.columns());
        let keys = keys.take(self.batch.num_columns() - 1);
        let key = |column| label_text(column)(flaw.entry);
        let keys: Vec<_> =
            keys.map(|(field, column)| format!("{} = {}", field.name(), key(column))).collect();
        flaw.at(self.path, &format!("row {} ({}), counting from 0", self.first + flaw.entry, keys.join(", ")))
    }

    /// A converter from the keys in `column` to u64 numbers. Its table of text keys may take `limit` bytes.
    pub fn codes(self, column: usize, limit: usize) -> Codes {
        let field = self.batch.schema_ref().field(column);
        Codes::new(field.name(), field.data_type(), limit)
    }
}

/// The first three columns of `table`, which are the two keys and the value. Any later columns are labels. It fails if
/// `triples` names more than three columns, as for a tensor.
pub fn without_labels(table: &RecordBatch, settings: &InputSettings) -> Result<RecordBatch> {
    if settings.triples.len() > 3 {
        return Err(Error::settings(
            "`triples` needs three columns for a matrix: sample, feature, value.\nFor more keys, use `tensor`.",
        ));
    }
    table.project(&[0, 1, 2]).map_err(Error::data)
}

/// Describes a sample by its key, such as `user = 17`, for a message.
fn show_key(name: &str, keys: &ArrayRef, row: usize) -> String {
    format!("{name} = {}", label_text(keys)(row))
}

/// Rows of a long table whose keys have been converted to numbers and whose values have been checked.
struct Coded<'r> {
    table: &'r RecordBatch,
    /// The position of the column with the samples' keys.
    key_column: usize,
    samples: &'r [u64],
    features: &'r [u32],
    values: &'r [f64],
    path: &'r Path,
}

impl Details<'_> {
    fn is_empty(&self) -> bool {
        self.condition.is_none() && self.labels.is_none()
    }

    /// Applies `where` and gathers the samples' labels. It calls `store` with the row in the batch, the feature and the
    /// value of each entry that passes. It calls `store` in the same way for each [note](super::notes), which is an
    /// extra entry that carries a fact about a sample through the sort.
    fn store(
        &mut self,
        coded: Coded<'_>,
        store: &mut dyn FnMut(usize, u32, f64) -> Result<()>,
    ) -> Result<()> {
        let Coded { table, key_column, samples, features, values, path } = coded;
        self.pace.cover(table.num_rows(), |rows| {
            let table = table.slice(rows.start, rows.len());
            let mut handled = Vec::new();
            let mut passed = vec![true; rows.len()];
            if let Some(condition) = &mut self.condition {
                let consulted = consulted_columns(&table, condition, path)?;
                passed = condition.test(&consulted)?;
                handled.extend_from_slice(consulted.columns());
            }
            self.has_passed |= passed.contains(&true);
            for (row, &passes) in rows.clone().zip(&passed) {
                if passes {
                    store(row, features[row], values[row])?;
                } else if row == 0 || samples[row] != samples[row - 1] {
                    store(row, REFUSED, 0.0)?;
                }
            }
            if let Some(labels) = &mut self.labels {
                let key = table.schema_ref().field(key_column).name();
                let entries = Entries {
                    table: &table,
                    samples: &samples[rows.clone()],
                    passed: &passed,
                    show_sample: &|row| show_key(key, table.column(key_column), row),
                    path,
                };
                handled.extend(
                    labels.add(entries, &mut |row, column, note| store(rows.start + row, column, note))?,
                );
            }
            Ok(handled)
        })
    }
}

/// The columns of `table` that `condition` names, decoded to plain types so that the condition can test them.
fn consulted_columns(table: &RecordBatch, condition: &Condition, path: &Path) -> Result<RecordBatch> {
    let names: Vec<String> = table.schema_ref().fields().iter().map(|field| field.name().clone()).collect();
    condition.require_labels(&names, |_| format!("{} has no such column.", path.display()))?;
    let columns = condition.labels().into_iter().map(|name| Ok((in_plain_type(&table[&name])?, name)));
    let columns = columns.collect::<Result<Vec<_>>>()?;
    RecordBatch::try_from_iter(columns.into_iter().map(|(column, name)| (name, column))).map_err(Error::data)
}

impl<'c> LongTable<'c> {
    pub fn new(first: LongBatch<'_>, plan: LongPlan, context: &'c Context<'c>) -> Result<Self> {
        let LongPlan { key_columns, condition, labels } = plan;
        let samples = first.codes(key_columns[0], context.budget.share(Use::SampleKeys));
        let features = first.codes(key_columns[1], context.budget.share(Use::FeatureKeys));
        let labels = if labels.is_empty() { None } else { Some(LabelGatherer::new(labels, context)?) };
        Ok(Self {
            context,
            key_columns,
            samples,
            feature_key: features.name.clone(),
            features: Distinct::new(features),
            entries: Pending::Nothing,
            spilled: None,
            hasher: RandomState::new(),
            excess: None,
            details: Details { condition, has_passed: false, labels, pace: Pace::START },
        })
    }

    /// Adds the next entries. `rows` has their keys and values, and `table` has the same rows with their labels too.
    /// `expected` is the number of entries that the file declares. Once the features' keys have outgrown their memory
    /// limit, the entries are discarded and those keys are only counted, and [`Self::finish`] fails.
    pub fn push(
        &mut self,
        rows: LongBatch<'_>,
        table: &RecordBatch,
        screen: Screen,
        expected: Option<u64>,
    ) -> Result<()> {
        let [samples, features] = self.key_columns.map(|column| rows.batch.column(column));
        if self.features.is_full() {
            let full =
                std::mem::replace(&mut self.features, Distinct::new(rows.codes(self.key_columns[1], 0)));
            self.excess = Some(KeyCount::new(full, self.context));
            self.entries = Pending::Nothing;
        }
        if let Some(excess) = &mut self.excess {
            return excess.add(features, rows.first, rows.path);
        }
        if self.spilled.is_some() {
            return self.push_to_piles(rows, table, screen);
        }
        let (samples, features) = rayon::join(
            || self.samples.encode(samples, rows.first, rows.path),
            || self.features.add(features, rows.first, rows.path),
        );
        let samples = samples?;
        let features = features?;
        let values = rows.values()?;
        let mut mended = Vec::new();
        let values = screen.pass(values.values(), &mut mended).map_err(|flaw| rows.refuse(&flaw))?;
        if self.details.is_empty() {
            self.entries.sort(
                values,
                |entry| Some((samples[entry], features[entry])),
                expected,
                self.context,
            )?;
        } else {
            let sorter = self.entries.sorter(expected, self.context)?;
            let coded = Coded {
                table,
                key_column: self.key_columns[0],
                samples: &samples,
                features: &features,
                values: &values.widened(),
                path: rows.path,
            };
            self.details.store(coded, &mut |row, column, value| sorter.push(samples[row], column, value))?;
        }
        if self.samples.is_full()
            && let Some(known) = self.samples.take_text()
        {
            warn_of_twins(&known.clone().into(), "sample", self.context)?;
            self.spilled = Some((Piles::new(&known, self.context)?, known.len() as u64));
            self.details.labels.iter_mut().for_each(LabelGatherer::forget_samples);
        }
        Ok(())
    }

    /// Like [`Self::push`], for entries that arrive after the samples' keys have outgrown RAM. They wait in scratch.
    fn push_to_piles(&mut self, rows: LongBatch<'_>, table: &RecordBatch, screen: Screen) -> Result<()> {
        let [samples, features] = self.key_columns.map(|column| rows.batch.column(column));
        let keys = self.samples.as_text(samples, rows.first, rows.path)?;
        let keys = keys.expect("only keys of text are spilled");
        let (piles, next) = self.spilled.as_mut().expect("the keys have been spilled");
        let features = self.features.add(features, rows.first, rows.path)?;
        let values = rows.values()?;
        let mut mended = Vec::new();
        let values = screen.pass(values.values(), &mut mended).map_err(|flaw| rows.refuse(&flaw))?.widened();
        let mut store = |row: usize, column: u32, value: f64| {
            *next += 1;
            piles.push(keys.value(row).as_bytes(), *next - 1, column, value)
        };
        if self.details.is_empty() {
            return (0..keys.len()).try_for_each(|row| store(row, features[row], values[row]));
        }
        let samples: Vec<u64> = keys.iter().map(|key| self.hasher.hash_one(key)).collect();
        let coded = Coded {
            table,
            key_column: self.key_columns[0],
            samples: &samples,
            features: &features,
            values: &values,
            path: rows.path,
        };
        self.details.store(coded, &mut store)
    }

    /// Sorts the entries and writes one sample for each distinct sample key. Each sample is labelled with its key and
    /// with the table's label columns.
    pub fn finish(
        mut self,
        samples_out: &mut SampleWriter<'c>,
        naming: &mut Naming<'c>,
        path: &Path,
    ) -> Result<Stored> {
        if let Some(excess) = self.excess {
            return Err(excess.refusal(self.context)?);
        }
        let Details { condition, has_passed, labels, .. } = self.details;
        if let Some(condition) = &condition {
            condition.conclude(has_passed, self.context)?;
        }
        let mut labels = labels.map(LabelGatherer::finish).transpose()?;
        let features = self.features.rank(self.context)?;
        let name = self.samples.name.clone();
        let samples = self.samples.decoder();
        drop((self.samples, self.features));
        if let Decoder::Text(keys) = &samples {
            warn_of_twins(&keys.clone().into(), "sample", self.context)?;
        }
        let mut spilled_keys = self
            .spilled
            .map(|(piles, _)| piles.finish(self.entries.sorter(None, self.context)?))
            .transpose()?;
        let mut pace = Pace::START;
        let merging = Merging { duplicates: samples_out.duplicates, has_notes: true };
        self.entries.drain(merging, &mut |rows| {
            let notes = Notes::take_from(rows);
            let mut keys_of = |run: Range<usize>| match &mut spilled_keys {
                Some(shelf) => shelved_keys(shelf, &notes, run),
                None => Ok(samples.keys(&rows.keys[run])),
            };
            if let (Duplicates::Error, Some((code, feature))) = (merging.duplicates, rows.repeats.first) {
                let row = rows.keys.partition_point(|&key| key < code);
                let sample = show_key(&name, &keys_of(row..row + 1)?, 0);
                let feature = features.names.shown(features.rank_of(feature) as usize);
                return Err(duplicates::refusal(
                    path,
                    &format!("{sample}, {} = {feature}", self.feature_key),
                ));
            }
            samples_out.repeats.pairs += rows.repeats.pairs;
            pace.cover(rows.keys.len(), |run| {
                let keys = keys_of(run.clone())?;
                let mut columns = vec![(name.clone(), keys.clone())];
                if let Some(labels) = &mut labels {
                    columns.extend(labels.of_rows(
                        &notes,
                        run.clone(),
                        &|row| show_key(&name, &keys, row),
                        path,
                    )?);
                }
                if condition.is_some() {
                    let has_entries = run.map(|row| Some(rows.offsets[row] < rows.offsets[row + 1]));
                    columns.push((PASSED.into(), Arc::new(has_entries.collect::<BooleanArray>())));
                }
                let batch = RecordBatch::try_from_iter(columns).map_err(Error::data)?;
                naming.label_samples(&batch, path)?;
                Ok(batch.columns().to_vec())
            })?;
            rows.columns.iter_mut().for_each(|feature| *feature = features.rank_of(*feature));
            let lines = Lines::sparse(&rows.offsets, &rows.columns, rows.values.as_slice().into());
            push_untidy(samples_out, lines, features.names.count())
        })?;
        let varying = labels.map(|labels| labels.varying()).unwrap_or_default();
        Ok(Stored { feature_names: features.names, varying })
    }
}

fn shelved_keys(shelf: &mut Shelf, notes: &Notes, rows: Range<usize>) -> Result<ArrayRef> {
    let keys = rows.map(|row| {
        let (place, _) = notes.get(row, KEY).expect("the piles note every key");
        String::from_utf8(shelf.get(place)?).map_err(Error::system)
    });
    Ok(Arc::new(StringArray::from(keys.collect::<Result<Vec<_>>>()?)))
}
