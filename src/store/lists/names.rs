//! A list of names, in RAM until it outgrows its fraction of the budget.

use std::ops::Range;

use arrow::array::{Array, ArrayBuilder, StringArray, StringBuilder};

use super::subset::Subset;
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::region::Region;
use crate::store::spool::Spool;
use crate::store::values::ValueBuffer;

/// The most names that are read at a time.
const BATCH: usize = 1 << 12;
/// A batch of names is ended as soon as its text reaches this many bytes.
const BATCH_BYTES: usize = 1 << 20;
/// The bytes of names that may stay in RAM however small the budget is.
const LEAST_LIMIT: usize = 1 << 18;
/// The most names that a message lists.
const SHOWN: usize = 20;

#[derive(Clone)]
pub enum Names {
    Held(StringArray),
    /// Names in scratch. `text` holds them end to end, and `starts` holds the offset of each and then the total
    /// length, as `u64`.
    Spilled {
        text: Region<'static>,
        starts: Region<'static>,
    },
}

impl From<StringArray> for Names {
    fn from(names: StringArray) -> Self {
        Self::Held(names)
    }
}

impl std::fmt::Debug for Names {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} names", self.count())
    }
}

impl Names {
    /// The names "0", "1", "2" and so on.
    pub fn numbers(count: usize, context: &Context) -> Result<Self> {
        let mut writer = NamesWriter::new(context);
        (0..count).try_for_each(|number| writer.push(&number.to_string()))?;
        writer.finish()
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Held(names) => names.len(),
            Self::Spilled { starts, .. } => starts.len() / 8 - 1,
        }
    }

    pub fn slice(&self, rows: Range<usize>) -> Result<StringArray> {
        let (text, starts) = match self {
            Self::Held(names) => return Ok(names.slice(rows.start, rows.len())),
            Self::Spilled { text, starts } => (text, starts),
        };
        let [mut first, mut second] = [ValueBuffer::default(), ValueBuffer::default()];
        let starts: &[u64] =
            bytemuck::cast_slice(starts.read(rows.start * 8..(rows.end + 1) * 8, &mut first)?);
        let text = text.read(starts[0] as usize..starts[rows.len()] as usize, &mut second)?;
        let text = std::str::from_utf8(text).map_err(Error::system)?;
        let name = |ends: &[u64]| &text[(ends[0] - starts[0]) as usize..(ends[1] - starts[0]) as usize];
        Ok(StringArray::from_iter_values(starts.windows(2).map(name)))
    }

    /// Reads all the names into RAM, regardless of the budget.
    pub fn all(&self) -> Result<StringArray> {
        self.slice(0..self.count())
    }

    /// The number of names in the batch that starts at index `first`. A batch has at least one name, and
    /// stops before index `end`.
    fn batch_len(&self, first: usize, end: usize) -> Result<usize> {
        let end = end.min(first + BATCH);
        Ok(match self {
            Self::Held(names) => {
                let starts = &names.value_offsets()[first..end];
                starts.partition_point(|start| ((start - starts[0]) as usize) < BATCH_BYTES)
            }
            Self::Spilled { starts, .. } => {
                let mut buffer = ValueBuffer::default();
                let starts: &[u64] = bytemuck::cast_slice(starts.read(first * 8..end * 8, &mut buffer)?);
                starts.partition_point(|start| ((start - starts[0]) as usize) < BATCH_BYTES)
            }
        })
    }

    /// Cuts `rows` into ranges that are small enough to [`slice`](Self::slice) from each of `lists`.
    pub fn batch_ranges(
        lists: &[&Self],
        mut rows: Range<usize>,
    ) -> impl Iterator<Item = Result<Range<usize>>> + Send + use<> {
        let lists: Vec<Self> = lists.iter().copied().cloned().collect();
        std::iter::from_fn(move || {
            if rows.is_empty() {
                return None;
            }
            let first = rows.start;
            let longest = rows.len().min(BATCH);
            let len = lists.iter().try_fold(longest, |len, names| names.batch_len(first, first + len));
            rows.start = len.as_ref().map_or(rows.end, |len| first + len);
            Some(len.map(|len| first..first + len))
        })
    }

    /// The names in order, in batches of a few thousand names or about a megabyte. Where a batch ends depends
    /// on the names' lengths, so use [`Self::batch_ranges`] to read two lists side by side.
    pub fn batches(&self) -> impl Iterator<Item = Result<StringArray>> + Send + use<> {
        let own = self.clone();
        Self::batch_ranges(&[self], 0..self.count()).map(move |rows| own.slice(rows?))
    }

    /// Calls `see` with the index and the text of each name.
    pub fn try_for_each(&self, see: &mut dyn FnMut(usize, &str) -> Result<()>) -> Result<()> {
        let mut first = 0;
        for batch in self.batches() {
            let batch = batch?;
            batch.iter().zip(first..).try_for_each(|(name, at)| see(at, name.unwrap_or_default()))?;
            first += batch.len();
        }
        Ok(())
    }

    pub fn for_each(&self, mut see: impl FnMut(usize, &str)) -> Result<()> {
        self.try_for_each(&mut |at, name| {
            see(at, name);
            Ok(())
        })
    }

    /// The indices of the names for which `passes` is true.
    pub fn such_that(&self, passes: &dyn Fn(&str) -> bool) -> Result<Subset> {
        Subset::build(self.count(), |add| {
            self.for_each(|at, name| {
                if passes(name) {
                    add(at)
                }
            })
        })
    }

    /// The first index at which two lists differ. Names beyond the end of the shorter list are not compared.
    pub fn first_difference(&self, other: &Self) -> Result<Option<usize>> {
        for rows in Self::batch_ranges(&[self, other], 0..self.count().min(other.count())) {
            let rows = rows?;
            let ours = self.slice(rows.clone())?;
            let theirs = other.slice(rows.clone())?;
            if let Some(at) = ours.iter().zip(&theirs).position(|(a, b)| a != b) {
                return Ok(Some(rows.start + at));
            }
        }
        Ok(None)
    }

    pub fn select(&self, chosen: &Subset, context: &Context) -> Result<Self> {
        let mut writer = NamesWriter::new(context);
        self.try_for_each(&mut |at, name| if chosen.has(at) { writer.push(name) } else { Ok(()) })?;
        writer.finish()
    }

    /// The name at index `at`, for a message. If the name cannot be read, the index is returned as text.
    pub fn shown(&self, at: usize) -> String {
        self.slice(at..at + 1).map_or(at.to_string(), |name| name.value(0).into())
    }

    /// Lists the first few `chosen` names for a message, and says how many more there are.
    pub fn listed(&self, chosen: &Subset) -> String {
        let shown: Vec<_> = chosen.members().take(SHOWN).map(|at| format!("{:?}", self.shown(at))).collect();
        let more = chosen.count().checked_sub(SHOWN + 1).map(|more| format!(" and {} more", more + 1));
        shown.join(", ") + &more.unwrap_or_default()
    }

    /// The name most like `typed`.
    pub fn nearest(&self, typed: &str) -> String {
        let mut best: Option<String> = None;
        for batch in self.batches().flatten() {
            let candidates = best.as_deref().into_iter().chain(batch.iter().flatten());
            best = Some(crate::config::nearest(typed, candidates).to_owned());
        }
        best.unwrap_or_default()
    }

    pub fn resident(&self) -> usize {
        if let Self::Held(names) = self { names.get_buffer_memory_size() } else { 0 }
    }

    /// Moves the names to scratch, unless the list is short.
    pub fn spill(&mut self, context: &Context) -> Result<()> {
        if self.resident() > 2 * LEAST_LIMIT {
            let mut writer = NamesWriter { limit: 0, ..NamesWriter::new(context) };
            self.try_for_each(&mut |_, name| writer.push(name))?;
            *self = writer.finish()?;
        }
        Ok(())
    }

    /// Writes the names as a JSON array, passing the text to `put` in pieces.
    pub fn write_json(&self, put: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut opening = b'[';
        for batch in self.batches() {
            let mut text = serde_json::to_vec(&batch?.iter().collect::<Vec<_>>()).map_err(Error::system)?;
            text[0] = std::mem::replace(&mut opening, b',');
            put(&text[..text.len() - 1])?;
        }
        put(if self.count() == 0 { b"[]" } else { b"]" })
    }

    /// Reads names from a JSON array of strings. Returns `None` if the text is not such an array.
    pub fn read_json(text: &mut dyn std::io::Read, context: &Context) -> Result<Option<Self>> {
        struct Each<'w, 'c>(&'w mut NamesWriter<'c>);
        impl<'de> serde::de::Visitor<'de> for Each<'_, '_> {
            type Value = Result<()>;
            fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str("an array")
            }
            fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut items: A) -> Result<Result<()>, A::Error> {
                let mut written = Ok(());
                while let Some(name) = items.next_element::<Option<String>>()? {
                    written = written.and_then(|()| self.0.push(&name.unwrap_or_default()));
                }
                Ok(written)
            }
        }
        let mut writer = NamesWriter::new(context);
        let json = &mut serde_json::Deserializer::from_reader(std::io::BufReader::new(text));
        let written = serde::Deserializer::deserialize_seq(json, Each(&mut writer)).ok();
        written.map(|written| written.and_then(|()| writer.finish())).transpose()
    }
}

pub struct NamesWriter<'c> {
    context: &'c Context<'c>,
    limit: usize,
    held: StringBuilder,
    /// Once the list has outgrown RAM: the names' text, and the offset of each name in it.
    spilled: Option<[Spool<'c>; 2]>,
}

impl<'c> NamesWriter<'c> {
    pub fn new(context: &'c Context<'c>) -> Self {
        // The buffers of Arrow's `StringBuilder` double as they grow, so the names may fill only half of the labels'
        // budget. The cap of 1 GiB keeps within that builder's 32-bit offsets.
        let limit = (context.budget.share(Use::Labels) / 2).clamp(LEAST_LIMIT, 1 << 30);
        Self { context, limit, held: StringBuilder::new(), spilled: None }
    }

    pub fn count(&self) -> usize {
        self.spilled.as_ref().map_or(self.held.len(), |[_, starts]| starts.len() / 8)
    }

    pub fn push(&mut self, name: &str) -> Result<()> {
        if let Some([text, starts]) = &mut self.spilled {
            starts.append(&(text.len() as u64).to_ne_bytes())?;
            return text.append(name.as_bytes());
        }
        self.held.append_value(name);
        if self.held.values_slice().len() + 4 * self.held.len() > self.limit {
            self.spilled = Some([(); 2].map(|()| Spool::new(0, self.context)));
            self.held.finish().iter().flatten().try_for_each(|name| self.push(name))?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Names> {
        let Some([text, mut starts]) = self.spilled else { return Ok(self.held.finish().into()) };
        starts.append(&(text.len() as u64).to_ne_bytes())?;
        Ok(Names::Spilled { text: text.finish()?, starts: starts.finish()? })
    }
}
