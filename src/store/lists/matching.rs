//! Matches the entries of one list to those of another. Names are matched by an external sort, so neither list is
//! held in memory.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use super::names::Names;
use super::sheet::Sheet;
use super::subset::Subset;
use crate::error::Result;
use crate::runtime::{Context, Use};
use crate::store::build::sorter::Sorter;
use crate::store::values::steps;

/// A match between a list of entries that were *found*, such as an input's features, and a list that is *known*,
/// such as a model's.
#[derive(Clone)]
pub struct Matched {
    /// For each entry of the list that was looked up, the index of its match in the known list, or NaN if it has none.
    /// It is `None` if every entry matches the one at its own index.
    places: Option<Sheet>,
    /// The entries of the list that was looked up, such as an input's features, that have no match in the known list.
    pub unknown: Subset,
    /// The entries of the known list, such as a model's features, that nothing matched.
    pub unused: Subset,
}

impl Matched {
    pub fn in_order(count: usize) -> Self {
        let none = Subset::of(count, |_| false);
        Self { places: None, unknown: none.clone(), unused: none }
    }

    /// Matches equal names. If a name is repeated, its first occurrence in `found` is matched with its first
    /// in `known`, the second with the second, and so on.
    pub fn by_name(known: &Names, found: &Names, context: &Context) -> Result<Self> {
        if known.count() == found.count() && known.first_difference(found)?.is_none() {
            return Ok(Self::in_order(known.count()));
        }
        let places = Sheet::build((found.count(), 1), context, &mut |rows| Ok(vec![f64::NAN; rows.len()]))?;
        for_each_name(&[known, found], context, &mut |same| {
            let (ours, theirs) = same.split_at(same.partition_point(|&at| at < known.count()));
            ours.iter()
                .zip(theirs)
                .try_for_each(|(&ours, theirs)| places.write(theirs - known.count(), &[ours as f64]))
        })?;
        Self::of_places(places, known.count())
    }

    /// Matches by position. Each of `keys` is an index, written as text, into a list whose length is `known`. If two
    /// keys give the same index, only the first is matched.
    pub fn by_number(known: usize, keys: &Names, context: &Context) -> Result<Self> {
        let mut seen = vec![0u64; known.div_ceil(64)];
        let mut place = |key: Option<&str>| {
            let row = key?
                .parse()
                .ok()
                .filter(|&row: &usize| row < known && seen[row / 64] >> (row % 64) & 1 == 0)?;
            seen[row / 64] |= 1 << (row % 64);
            Some(row as f64)
        };
        let places = Sheet::build((keys.count(), 1), context, &mut |rows| {
            let mut places = Vec::with_capacity(rows.len());
            for batch in Names::batch_ranges(&[keys], rows) {
                places.extend(keys.slice(batch?)?.iter().map(|key| place(key).unwrap_or(f64::NAN)));
            }
            Ok(places)
        })?;
        Self::of_places(places, known)
    }

    fn of_places(places: Sheet, known: usize) -> Result<Self> {
        let unknown = places.such_that(&|place| place[0].is_nan())?;
        let used = Subset::build(known, |add| {
            places.for_each(|at, place| {
                if !unknown.has(at) {
                    add(place[0] as usize)
                }
            })
        })?;
        Ok(Self { places: Some(places), unknown, unused: Subset::of(known, |at| !used.has(at)) })
    }

    /// Looks up a range of entries of the found list, such as an input's features. For each, returns the index of its
    /// match in the known list, such as a model's features, or `None` if it has no match.
    pub fn places(&self, found: Range<usize>) -> Result<Vec<Option<usize>>> {
        let Some(places) = &self.places else { return Ok(found.map(Some).collect()) };
        Ok(places.read(found)?.into_iter().map(|place| (!place.is_nan()).then_some(place as usize)).collect())
    }

    /// Calls `see` with the index in the found list and the index in the known list of each matched entry.
    pub fn try_for_each(&self, see: &mut dyn FnMut(usize, usize) -> Result<()>) -> Result<()> {
        steps(0..self.unknown.among, 1 << 12).try_for_each(|found| {
            self.places(found.clone())?
                .into_iter()
                .zip(found)
                .try_for_each(|(known, at)| known.map_or(Ok(()), |known| see(at, known)))
        })
    }

    /// Reorders a table from the order of the known list to that of the found list. `read` gives the table's
    /// rows, of `columns` values each, for a range of known entries. The result has a row for each entry in
    /// the range `found`, with zeros for an entry that has no match.
    pub fn gather(
        &self,
        found: Range<usize>,
        columns: usize,
        read: &dyn Fn(Range<usize>) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let mut rows = Vec::with_capacity(found.len() * columns);
        for run in self.places(found)?.chunk_by(|&a, &b| a.map(|a| a + 1) == b) {
            match run[0] {
                Some(first) => rows.extend(read(first..first + run.len())?),
                None => rows.resize(rows.len() + run.len() * columns, 0.0),
            }
        }
        Ok(rows)
    }
}

impl Names {
    /// The indices of the names that repeat an earlier name in the list.
    pub fn repeats(&self, context: &Context) -> Result<Subset> {
        Subset::build(self.count(), |add| {
            for_each_name(&[self], context, &mut |same| {
                same[1..].iter().for_each(|&at| add(at));
                Ok(())
            })
        })
    }
}

/// Calls `see` once for each distinct name, with the indices at which it occurs, in rising order. The indices count
/// through all the `lists` as if they were joined end to end.
fn for_each_name(
    lists: &[&Names],
    context: &Context,
    see: &mut dyn FnMut(&[usize]) -> Result<()>,
) -> Result<()> {
    // A name is identified by 116 bits of hash: 64 serve as the sorter's row, and 52 as its value.
    let mut sorter = Sorter::new(context.budget.share(Use::Matching), context);
    let hashers = [(); 2].map(|()| RandomState::new());
    let mut first = 0;
    for names in lists {
        names.try_for_each(&mut |at, name| {
            let [row, value] = hashers.each_ref().map(|hasher| hasher.hash_one(name));
            sorter.push(row, (first + at) as u32, (value >> 12) as f64)
        })?;
        first += names.count();
    }
    sorter.finish(&mut |rows| {
        rows.offsets.windows(2).try_for_each(|ends| {
            let mut entries: Vec<usize> = (ends[0] as usize..ends[1] as usize).collect();
            entries.sort_by_key(|&at| rows.values[at] as u64);
            let mut groups = entries.chunk_by(|&a, &b| rows.values[a] == rows.values[b]);
            groups.try_for_each(|same| {
                see(&same.iter().map(|&at| rows.columns[at] as usize).collect::<Vec<_>>())
            })
        })
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;

    use super::*;
    use crate::runtime::BASE_MEMORY;
    use crate::store::lists::names::NamesWriter;

    #[test]
    fn long_lists_spill_and_match_as_a_plain_search_does() {
        let context = Context::new(BASE_MEMORY + (1 << 20), std::env::temp_dir(), &());
        let lists = [(70_000, 7, 50_000), (80_000, 11, 60_000)].map(|(count, stride, distinct)| {
            (0..count).map(|at| format!("é \"{}\"", at * stride % distinct)).collect::<Vec<_>>()
        });
        let [known, found] = lists.each_ref().map(|list| {
            let mut writer = NamesWriter::new(&context);
            list.iter().for_each(|name| writer.push(name).unwrap());
            writer.finish().unwrap()
        });
        assert_eq!((known.resident(), known.all().unwrap()), (0, StringArray::from(lists[0].clone())));
        let mut json = Vec::new();
        known
            .write_json(&mut |bytes| {
                json.extend(bytes);
                Ok(())
            })
            .unwrap();
        assert_eq!(json, serde_json::to_vec(&lists[0]).unwrap());
        assert_eq!(
            Names::read_json(&mut &json[..], &context).unwrap().unwrap().all().unwrap(),
            known.all().unwrap()
        );

        let mut waiting = std::collections::HashMap::<_, Vec<usize>>::new();
        lists[0].iter().enumerate().rev().for_each(|(at, name)| waiting.entry(name).or_default().push(at));
        let expected: Vec<_> = lists[1].iter().map(|name| waiting.get_mut(name)?.pop()).collect();
        let matched = Matched::by_name(&known, &found, &context).unwrap();
        assert_eq!(matched.places(0..80_000).unwrap(), expected);
        assert_eq!(matched.unknown, Subset::of(80_000, |at| expected[at].is_none()));
        assert_eq!(matched.unused, Subset::of(70_000, |at| waiting[&lists[0][at]].contains(&at)));
    }
}
