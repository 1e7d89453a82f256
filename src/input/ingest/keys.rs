//! Gives numbers to the keys of a long table, which has a row for each entry. The keys name an entry's sample and
//! feature, and are integers or text.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayBuilder, ArrayRef, AsArray, Int64Array, StringArray, StringDictionaryBuilder, UInt64Array,
};
use arrow::datatypes::{DataType, Float64Type, Int64Type, UInt32Type, UInt64Type};

use crate::dataset::text::{cast_exactly, label_text};
use crate::error::{Error, Result};
use crate::input::locate::natural_runs;

use crate::runtime::{Context, Use};
use crate::store::{Names, NamesWriter, Sorter};

/// The sign bit. Flipping it turns an i64 key into a u64 that sorts in the same order.
const SIGN: u64 = 1 << 63;
/// [`Distinct`] gives each key a u32 that stands for it until the keys are sorted. An integer key from 0 to below this
/// limit stands for itself, so it needs no hash table. A text key is first replaced by its position in order of first
/// appearance, and then treated in the same way. All other keys are numbered from this limit upwards.
const SMALL: u64 = 1 << 22;
/// The bytes needed for each distinct key while the keys are sorted, or while a sample with a value for every
/// key is stored.
const RANKING_BYTES: usize = 32;

/// Converts each key of one column to a u64, called its code, and back. The codes of integer keys sort as the keys do,
/// and need no table. Text keys get the codes 0, 1, 2 and so on, in order of first appearance.
pub struct Codes {
    pub name: String,
    /// The column's type in the first part. For a dictionary-encoded column, it is the type of the dictionary's values.
    original: DataType,
    text: Option<Interner>,
    limit: usize,
}

struct Interner {
    builder: StringDictionaryBuilder<UInt32Type>,
    distinct: usize,
    bytes: usize,
}

impl Codes {
    /// Makes the converter for the column `name`. Its table of text keys may take `limit` bytes.
    pub fn new(name: &str, data_type: &DataType, limit: usize) -> Self {
        let original = match data_type {
            DataType::Dictionary(_, values) => values,
            other => other,
        };
        Self {
            name: name.into(),
            original: original.clone(),
            text: (!original.is_numeric()).then(Interner::new),
            limit,
        }
    }

    fn refusal(&self, path: &Path, why: &str) -> Error {
        Error::data(format!("the key column \"{}\" of {} {why}", self.name, path.display()))
    }

    fn cast(&self, keys: &ArrayRef, to: &DataType, path: &Path) -> Result<ArrayRef> {
        cast_exactly(keys, to)
            .map_err(|why| self.refusal(path, &format!("cannot be read: {why}.\nKeys are integers or text.")))
    }

    /// Checks that `keys` has no nulls, and that it holds text or integers as this column did in the first
    /// part. Returns the keys if they are text. `first_row` and `path` are for messages.
    pub fn as_text(&self, keys: &ArrayRef, first_row: usize, path: &Path) -> Result<Option<StringArray>> {
        let name = &self.name;
        let bad = |why: &str| self.refusal(path, why);
        if let Some(row) = keys.logical_nulls().and_then(|nulls| nulls.iter().position(|valid| !valid)) {
            return Err(bad(&format!(
                "has a missing key at row {}, counting from 0.\nDrop that row.",
                first_row + row
            )));
        }
        if Self::new(name, keys.data_type(), 0).text.is_some() != self.text.is_some() {
            let kinds =
                format!("holds {}, and in the first part it holds {}", keys.data_type(), self.original);
            return Err(bad(&format!("{kinds}.\nSave every part's keys as one type.")));
        }
        self.text
            .as_ref()
            .map(|_| Ok(self.cast(keys, &DataType::Utf8, path)?.as_string().clone()))
            .transpose()
    }

    /// Whether the table of text keys has outgrown its memory limit, or is close to the 2 GiB of text that it can hold.
    pub fn is_full(&self) -> bool {
        self.text.as_ref().is_some_and(|text| text.resident() > self.limit || text.bytes > 15 << 27)
    }

    /// Removes and returns the distinct text keys seen so far, in order of first appearance. Later keys are numbered
    /// from 0 again. Returns `None` for a column of integers.
    pub fn take_text(&mut self) -> Option<StringArray> {
        let mut old = std::mem::replace(self.text.as_mut()?, Interner::new());
        Some(old.builder.finish().values().as_string().clone())
    }

    pub fn encode(&mut self, keys: &ArrayRef, first_row: usize, path: &Path) -> Result<Vec<u64>> {
        if let Some((keys, interner)) = self.as_text(keys, first_row, path)?.zip(self.text.as_mut()) {
            return interner.encode(&keys).ok_or_else(|| too_many(&self.name, self.limit));
        }
        let bad = |why: &str| self.refusal(path, why);
        let exact = |to: &DataType| self.cast(keys, to, path);

        if !self.original.is_integer() || !keys.data_type().is_integer() {
            let numbers = exact(&DataType::Float64)?;
            if let Some(key) =
                numbers.as_primitive::<Float64Type>().values().iter().find(|key| key.fract() != 0.0)
            {
                return Err(bad(&format!(
                    "holds {key}.\nKeys are integers or text, and `triples` names the value last."
                )));
            }
        }
        Ok(if self.original == DataType::UInt64 {
            exact(&DataType::UInt64)?.as_primitive::<UInt64Type>().values().to_vec()
        } else {
            let keys = exact(&DataType::Int64)?;
            keys.as_primitive::<Int64Type>().values().iter().map(|&key| key as u64 ^ SIGN).collect()
        })
    }

    /// The u64 that [`Self::encode`] gives to the integer key 0 or, in a column of text, to the first key that was
    /// seen.
    fn origin(&self) -> u64 {
        if self.text.is_some() || self.original == DataType::UInt64 { 0 } else { SIGN }
    }

    pub fn decoder(&mut self) -> Decoder {
        let signed = self.origin() == SIGN;
        match &mut self.text {
            Some(text) => Decoder::Text(text.builder.finish_preserve_values().values().as_string().clone()),
            None if signed => Decoder::Signed,
            None => Decoder::Unsigned,
        }
    }
}

fn too_many(name: &str, limit: usize) -> Error {
    Error::settings(format!(
        "the distinct keys in column \"{name}\" take more than the {} that the budget leaves for them.\n\
         Raise `memory`. The samples' keys may be any number, so put the column with most first in `triples`.",
        indicatif::HumanBytes(limit as u64)
    ))
}

impl Interner {
    fn new() -> Self {
        Self { builder: StringDictionaryBuilder::new(), distinct: 0, bytes: 0 }
    }

    fn encode(&mut self, keys: &StringArray) -> Option<Vec<u64>> {
        let mut previous = None;
        let codes = keys.iter().flatten().map(|key| {
            if let Some((_, code)) = previous.filter(|&(text, _)| text == key) {
                return Some(code);
            }
            // The builder's offsets are 32 bits wide, so it cannot hold 2 GiB of text.
            let code = (self.bytes + key.len() < 1 << 31).then(|| self.builder.append(key).ok())??;
            if code as usize == self.distinct {
                self.distinct += 1;
                self.bytes += key.len();
            }
            previous = Some((key, u64::from(code)));
            Some(u64::from(code))
        });
        let codes = codes.collect();
        // The builder also keeps a dictionary index for every row that it is given. That list is not needed, so it is
        // emptied when it grows.
        if self.builder.len() > (self.bytes / 4).max(1 << 18) {
            self.builder.finish_preserve_values();
        }
        codes
    }

    /// An estimate of this table's peak memory in bytes. It counts the keys' text, a copy of that text, the builder's
    /// list of rows, and the builder's hash table while that doubles.
    fn resident(&self) -> usize {
        3 * self.bytes + 36 * self.distinct
    }
}

pub enum Decoder {
    Signed,
    Unsigned,
    Text(StringArray),
}

impl Decoder {
    pub fn keys(&self, codes: &[u64]) -> ArrayRef {
        let codes = codes.iter().copied();
        match self {
            Self::Signed => Arc::new(Int64Array::from_iter_values(codes.map(|code| (code ^ SIGN) as i64))),
            Self::Unsigned => Arc::new(UInt64Array::from_iter_values(codes)),
            Self::Text(keys) => {
                Arc::new(StringArray::from_iter_values(codes.map(|code| keys.value(code as usize))))
            }
        }
    }
}

/// The distinct keys of a column. Each key gets a u32 that stands for it while the table is read. At the end,
/// [`Self::rank`] maps those numbers to the keys' positions in sorted order.
pub struct Distinct {
    codes: Codes,
    small: Vec<bool>,
    large: HashMap<u64, u32>,
}

/// A column's distinct keys in rising order. Text is in natural order, so "g2" comes before "g10".
pub struct Ranked {
    pub names: Names,
    /// Each key's position in sorted order, indexed by the number that [`Distinct`] gave it. One list is for
    /// the numbers below [`SMALL`], and the other is for the rest.
    ranks: [Vec<u32>; 2],
}

impl Distinct {
    pub fn new(codes: Codes) -> Self {
        Self { codes, small: Vec::new(), large: HashMap::new() }
    }

    /// Returns a number for each key, which stands for the key until all the keys are sorted. It fails if the
    /// distinct keys outgrow their memory limit.
    pub fn number(&mut self, keys: &ArrayRef, first_row: usize, path: &Path) -> Result<Vec<u32>> {
        let numbers = self.add(keys, first_row, path)?;
        if self.is_full() { Err(too_many(&self.codes.name, self.codes.limit)) } else { Ok(numbers) }
    }

    pub fn is_full(&self) -> bool {
        self.codes.is_full() || self.large.len() > (self.codes.limit / 64).min(1 << 31)
    }

    /// Like [`Self::number`], but outgrowing the limit is not an error. The caller checks [`Self::is_full`].
    pub fn add(&mut self, keys: &ArrayRef, first_row: usize, path: &Path) -> Result<Vec<u32>> {
        let codes = self.codes.encode(keys, first_row, path)?;
        let origin = self.codes.origin();
        let numbers = codes.into_iter().map(|code| match code.wrapping_sub(origin) {
            small @ ..SMALL => {
                if self.small.len() <= small as usize {
                    self.small.resize(small as usize + 1, false);
                }
                self.small[small as usize] = true;
                small as u32
            }
            _ => {
                let next = SMALL as u32 + self.large.len() as u32;
                *self.large.entry(code).or_insert(next)
            }
        });
        Ok(numbers.collect())
    }

    pub fn count(&self) -> usize {
        self.small.iter().filter(|&&seen| seen).count() + self.large.len()
    }

    pub fn rank(&mut self, context: &Context) -> Result<Ranked> {
        let what = format!("ordering the keys in column \"{}\"", self.codes.name);
        context.require_memory(Use::Preparing, RANKING_BYTES * self.count() + 5 * self.small.len(), &what)?;
        let origin = self.codes.origin();
        let mut ranks = [vec![0; self.small.len()], vec![0; self.large.len()]];
        let small = self.small.iter().enumerate().filter(|(_, seen)| **seen);
        let mut keys: Vec<_> = small
            .map(|(at, _)| (origin + at as u64, at as u32))
            .chain(self.large.iter().map(|(&code, &number)| (code, number)))
            .collect();
        let decoder = self.codes.decoder();
        keys.sort_unstable();
        if let Decoder::Text(text) = &decoder {
            let key = |code: u64| text.value(code as usize).as_bytes();
            keys.sort_by(|a, b| {
                natural_runs(key(a.0)).cmp(natural_runs(key(b.0))).then(key(a.0).cmp(key(b.0)))
            });
        }
        for (rank, &(_, number)) in keys.iter().enumerate() {
            let (kind, at) = slot(number);
            ranks[kind][at] = rank as u32;
        }
        let mut names = NamesWriter::new(context);
        for batch in keys.chunks(1 << 12) {
            let text = label_text(&decoder.keys(&batch.iter().map(|key| key.0).collect::<Vec<_>>()));
            (0..batch.len()).try_for_each(|at| names.push(&text(at)))?;
        }
        Ok(Ranked { names: names.finish()?, ranks })
    }
}

/// Counts a column's distinct keys. Keys that outgrow the memory limit are counted by an external sort, in which a
/// text key is represented by 96 bits of its hash.
pub struct KeyCount<'c> {
    distinct: Distinct,
    overflow: Sorter<'c>,
    hashers: [RandomState; 2],
    /// The length in bytes of the longest text key that has gone to the sort.
    longest: usize,
}

impl<'c> KeyCount<'c> {
    pub fn new(distinct: Distinct, context: &'c Context<'c>) -> Self {
        Self {
            overflow: Sorter::new(distinct.codes.limit / 4, context),
            distinct,
            hashers: Default::default(),
            longest: 0,
        }
    }

    pub fn add(&mut self, keys: &ArrayRef, first_row: usize, path: &Path) -> Result<()> {
        self.distinct.add(keys, first_row, path)?;
        if self.distinct.is_full() { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let Some(text) = self.distinct.codes.take_text() else {
            return self.distinct.large.drain().try_for_each(|(code, _)| self.overflow.push(code, 0, 1.0));
        };
        (self.distinct.small, self.distinct.large) = Default::default();
        self.longest = text.iter().flatten().map(str::len).fold(self.longest, usize::max);
        let mut hashes = text.iter().map(|key| self.hashers.each_ref().map(|hasher| hasher.hash_one(key)));
        hashes.try_for_each(|[row, column]| self.overflow.push(row, column as u32, 1.0))
    }

    /// The error for feature keys that have outgrown their memory limit. It suggests a `memory` setting, estimated from
    /// the number of keys and the longest one.
    pub fn refusal(mut self, context: &Context) -> Result<Error> {
        self.spill()?;
        let name = self.distinct.codes.name.clone();
        let each = (3 * self.longest + 36).max(64);
        let count = self.finish()?;
        Ok(Error::settings(format!(
            "the {} distinct keys in column \"{name}\" are too many for the budget.\nRaise `memory` to {}MiB. The samples' keys may be any number, so put the column with most first in `triples`.",
            indicatif::HumanCount(count as u64),
            context.budget.giving(Use::FeatureKeys, count * each + SMALL as usize)
        )))
    }

    pub fn finish(mut self) -> Result<usize> {
        self.spill()?;
        let mut count = self.distinct.count();
        self.overflow.finish(&mut |rows| {
            count += rows.columns.len();
            Ok(())
        })?;
        Ok(count)
    }
}

impl Ranked {
    /// The position in sorted order of the key to which [`Distinct`] gave this number. A number beyond those that were
    /// sorted gives `u32::MAX`.
    pub fn rank_of(&self, number: u32) -> u32 {
        let (kind, at) = slot(number);
        self.ranks[kind].get(at).copied().unwrap_or(u32::MAX)
    }
}

fn slot(number: u32) -> (usize, usize) {
    number.checked_sub(SMALL as u32).map_or((0, number as usize), |large| (1, large as usize))
}
