//! Implements `join`: finds the features and label columns of all the parts before any values are stored, and maps
//! each part onto them.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{FieldRef, Schema};

use super::naming::Naming;
use super::position::{Position, current};
use crate::config::{InputSettings, Join, NamesById, Samples};
use crate::dataset::symbols::{self, IdConflicts, without_version};
use crate::error::{Error, Result};
use crate::input::reader::sink::column_labels;
use crate::input::reader::{Axis, Header, Sink, Values};
use crate::runtime::{Context, Use};
use crate::store::{Lines, Names};

/// Stands in for a column of the joined matrix, for a part's feature that `join = "intersection"` leaves out.
const LEFT_OUT: u32 = u32::MAX;

/// Identifies a feature across parts: its name, and how many features before it in its own part have that
/// name.
type Key = (Box<str>, u32);
/// An estimate of the bytes that one feature takes in the hash tables of this module together, apart from the text of
/// its name.
const KEY_BYTES: usize = 160;

fn keys(names: &StringArray) -> impl Iterator<Item = Key> {
    let mut seen = HashMap::new();
    names
        .iter()
        .map(Option::unwrap_or_default)
        .map(move |name| (name.into(), *seen.entry(name).and_modify(|count| *count += 1).or_insert(0)))
}

pub struct Joined {
    pub names: StringArray,
    places: HashMap<Key, u32>,
    labels: Vec<FieldRef>,
    /// For genes that have the same gene symbol as another, the numbered name (such as `TBCE-1`) for each
    /// gene ID. Every part must be read with these names, so that a name means the same gene in all parts.
    pub names_by_id: NamesById,
}

/// What the scan of the parts' feature names has found about one feature.
struct Found {
    /// The feature's position in order of first appearance.
    first: usize,
    parts: usize,
    /// A checksum of the feature's ID without its version suffix, from the first part that gives it an ID.
    id: Option<u32>,
}

/// The features and the label columns that occur in any of the parts. They are found by reading the parts' names,
/// without storing values.
#[derive(Default)]
struct Census {
    features: HashMap<Key, Found>,
    labels: Vec<FieldRef>,
    /// The gene symbols that occur more than once within some part.
    shared: BTreeSet<String>,
    names_by_id: NamesById,
    /// Whether the parts differ in the numbered names, such as `TBCE` and `TBCE-1`, that they give to genes with the
    /// same symbol. It is also true if some part lacks one of those genes.
    numbers_differ: bool,
    lacks_ids: bool,
    conflicts: IdConflicts,
}

/// A function that reads the part with the given number into a sink.
type Read<'r> = &'r mut dyn FnMut(usize, &InputSettings, &mut dyn Sink) -> Result<()>;

impl Census {
    fn of(parts: usize, settings: &InputSettings, context: &Context, read: Read<'_>) -> Result<Self> {
        let mut census = Self { names_by_id: settings.expected.names_by_id.clone(), ..Self::default() };
        for part in 0..parts {
            let mut heading = Heading {
                settings,
                part: None,
                naming: Naming::new(context),
                labels: Vec::new(),
                is_enough: false,
            };
            read(part, settings, &mut heading)
                .or_else(|error| if heading.is_enough { Ok(()) } else { Err(error) })?;
            let names = heading.naming.take_features()?;
            if names.count() == 0 {
                return Err(Error::data(format!(
                    "`join` matches features by name, and {} has none.\nLeave `join` out, or save the parts with names.",
                    current(&mut heading.part)?.path.display()
                )));
            }
            let mut bytes = 0;
            names.for_each(|_, name| bytes += 3 * name.len() + KEY_BYTES)?;
            // If the names do not fit, the error suggests a budget that would suffice even if every remaining
            // part had only new names.
            let held = census.features.len() * (bytes / names.count());
            let require =
                |bytes| context.require_memory(Use::Preparing, bytes, "matching the parts' features");
            require(held.max(bytes)).or_else(|_| require(held + bytes * (parts - part)))?;
            let ids = heading.naming.coming_ids.take();
            census.add_shared_symbols(&names, ids.as_ref(), part == 0, context)?;
            census.add_features(&names, ids.as_ref())?;
            for field in heading.labels {
                if census.labels.iter().all(|known| known.name() != field.name()) {
                    census.labels.push(field);
                }
            }
        }
        Ok(census)
    }

    fn add_shared_symbols(
        &mut self,
        names: &Names,
        ids: Option<&Names>,
        is_first: bool,
        context: &Context,
    ) -> Result<()> {
        self.shared.extend(symbols::shared(names, context)?);
        self.lacks_ids |= ids.is_none();
        let own = ids.map(|ids| symbols::names_by_id(names, ids, context)).transpose()?.unwrap_or_default();
        self.numbers_differ |= !is_first && own != self.names_by_id;
        symbols::merge(&mut self.names_by_id, &own);
        Ok(())
    }

    fn add_features(&mut self, names: &Names, ids: Option<&Names>) -> Result<()> {
        let mut checksums = Vec::new();
        if let Some(ids) = ids {
            ids.for_each(|_, id| checksums.push(crc32fast::hash(without_version(id).as_bytes())))?;
        }
        for (at, key) in keys(&names.all()?).enumerate() {
            let id = checksums.get(at).copied();
            let Some(found) = self.features.get_mut(&key) else {
                self.features.insert(key, Found { first: self.features.len(), parts: 1, id });
                continue;
            };
            if found.id.is_some() && id.is_some() {
                self.conflicts.add(&key.0, found.id == id);
            }
            found.parts += 1;
            found.id = found.id.or(id);
        }
        Ok(())
    }

    /// Warns of features that may be matched wrongly between parts. One case is a name that has different IDs
    /// in different parts. The other is a gene symbol that occurs more often in one part than in another,
    /// with no IDs to show which gene is which.
    fn warn_of_doubts(&self, context: &Context) {
        self.conflicts.warn(context);
        let settled: HashSet<&str> = self.names_by_id.values().map(String::as_str).collect();
        let doubtful = self.features.iter().filter_map(|((name, _), found)| {
            let symbol = symbols::symbol_among(name, &self.shared)?;
            let is_settled = settled.contains(&**name) && !self.lacks_ids;
            (!is_settled && found.parts < self.features.get(&(symbol.into(), 0))?.parts).then_some(symbol)
        });
        if let Some(symbol) = doubtful.min() {
            context.warn(format!(
                "several features share a name, such as {symbol:?}, and some parts have fewer of them than others. They are matched in their order, which may pair different features. Give each a name of its own, such as its ID by `feature_column`."
            ));
        }
    }
}

impl Joined {
    pub fn of(parts: usize, settings: &InputSettings, context: &Context, read: Read<'_>) -> Result<Self> {
        let mut census = Census::of(parts, settings, context, read)?;
        if census.numbers_differ && !census.names_by_id.is_empty() {
            let mut settings = settings.clone();
            settings.expected.names_by_id = std::mem::take(&mut census).names_by_id;
            census = Census::of(parts, &settings, context, read)?;
        }
        census.warn_of_doubts(context);
        let Census { features, labels, names_by_id, .. } = census;
        let least = if settings.join == Join::Union { 1 } else { parts };
        let mut kept: Vec<_> = features.into_iter().filter(|(_, found)| found.parts >= least).collect();
        if kept.is_empty() {
            return Err(Error::data(
                "no feature is in every part.\nCheck that the parts name them alike, or set `join = \"union\"`.",
            ));
        }
        kept.sort_unstable_by_key(|(_, found)| found.first);
        Ok(Self {
            names: StringArray::from_iter_values(kept.iter().map(|(key, _)| &key.0)),
            places: kept.into_iter().map(|(key, _)| key).zip(0..).collect(),
            labels,
            names_by_id,
        })
    }

    pub fn placement(&self, names: &StringArray) -> Placement {
        Placement {
            places: keys(names).map(|key| self.places.get(&key).copied().unwrap_or(LEFT_OUT)).collect(),
            features: self.places.len(),
        }
    }

    /// Returns `labels` with every label column that any part has. A column that `labels` lacks is filled
    /// with nulls.
    pub fn padded(&self, labels: &RecordBatch) -> Result<RecordBatch> {
        let column = |field: &FieldRef| {
            labels
                .column_by_name(field.name())
                .cloned()
                .unwrap_or_else(|| new_null_array(field.data_type(), labels.num_rows()))
        };
        RecordBatch::try_from_iter_with_nullable(
            self.labels.iter().map(|field| (field.name(), column(field), true)),
        )
        .map_err(Error::data)
    }

    /// Null labels for `rows` samples of a part without labels, or `None` if no part has any label column.
    pub fn nulls(&self, rows: usize) -> Option<RecordBatch> {
        let options = arrow::array::RecordBatchOptions::new().with_row_count(Some(rows));
        self.padded(&RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options).ok()?)
            .ok()
    }
}

/// The column of the joined matrix that each feature of one part goes to.
pub struct Placement {
    places: Vec<u32>,
    pub features: usize,
}

impl Placement {
    /// Moves the samples' values to the joined matrix's columns, and returns sparse offsets, columns and values.
    /// Features that the joined matrix lacks are dropped. So are zeros, unless `keeps_zeros` is set.
    pub fn apply(&self, samples: Lines<'_>, keeps_zeros: bool) -> (Vec<u64>, Vec<u32>, Vec<f64>) {
        let all = samples.values.widened();
        let mut entries = Vec::new();
        let mut offsets = vec![0];
        let mut places = Vec::new();
        let mut values = Vec::new();
        for line in 0..samples.count {
            let start = samples.start(line);
            let placed = |at: usize| {
                (self.places[samples.index.map_or(at - start, |(_, own)| own[at] as usize)], all[at])
            };
            entries.extend(
                (start..samples.start(line + 1))
                    .map(placed)
                    .filter(|&(place, value)| place != LEFT_OUT && (keeps_zeros || value != 0.0)),
            );
            entries.sort_unstable_by_key(|entry| entry.0);
            places.extend(entries.iter().map(|entry| entry.0));
            values.extend(entries.drain(..).map(|entry| entry.1));
            offsets.push(values.len() as u64);
        }
        (offsets, places, values)
    }
}

/// A sink that collects only a part's feature names and label columns, and stops the reader once it has them.
struct Heading<'h> {
    settings: &'h InputSettings,
    part: Option<Position>,
    naming: Naming<'h>,
    labels: Vec<FieldRef>,
    is_enough: bool,
}

impl Heading<'_> {
    /// Called when values arrive. If all the feature names are known, it sets `is_enough` and returns an error, which
    /// stops the reader. In a file that is stored feature by feature, the names arrive along with the values, so the
    /// reader may have to go on.
    fn values_begin(&mut self) -> Result<()> {
        let part = current(&mut self.part)?;
        self.is_enough = part.lines_are_samples() || part.declared().1 == Some(self.naming.features_named());
        if self.is_enough { Err(Error::interrupted()) } else { Ok(()) }
    }
}

impl Sink for Heading<'_> {
    fn begin(&mut self, path: &Path, header: Header) -> Result<()> {
        self.part = Some(Position::new(path, header, self.settings));
        Ok(())
    }

    fn dense(&mut self, _: Values<'_>) -> Result<()> {
        self.values_begin()
    }

    fn compressed(&mut self, _: &[u64], _: &[u64], _: Values<'_>) -> Result<()> {
        self.values_begin()
    }

    fn entries(&mut self, _: &[u64], _: &[u64], _: Values<'_>) -> Result<()> {
        self.values_begin()
    }

    fn labels(&mut self, of: Axis, labels: RecordBatch) -> Result<()> {
        if of != current(&mut self.part)?.samples_are {
            return self.naming.name_features(&labels);
        }
        self.labels = labels.schema_ref().fields().to_vec();
        Ok(())
    }

    fn column_names(&mut self, names: StringArray, more: Vec<(String, ArrayRef)>) -> Result<()> {
        let are_samples = current(&mut self.part)?.samples_are == Samples::Columns;
        self.labels(Axis::Columns, column_labels(names, more, are_samples)?)
    }

    fn ids(&mut self, of: Axis, ids: &Names) {
        if self.part.as_ref().is_some_and(|part| of != part.samples_are) {
            self.naming.coming_ids = Some(ids.clone());
        }
    }

    fn remark(&mut self, _: String) {}
}
