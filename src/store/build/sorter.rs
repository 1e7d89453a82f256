//! Sorts a sparse matrix's entries by row and column, through scratch where they exceed RAM.

use std::ops::Range;

use bytemuck::cast;
use rayon::prelude::*;

use super::duplicates::{Listed, Repeats};
use crate::config::Duplicates;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::region::Region;
use crate::store::spool::Spool;
use crate::store::values::{ValueBuffer, prefer_huge_pages, steps};

/// An entry's row (two words), column (one word) and value (two words), packed into 20 bytes.
type Entry = [u32; 5];

#[inline]
fn pack(row: u64, column: u32, value: f64) -> Entry {
    let [a, b]: [u32; 2] = cast(row);
    let [c, d]: [u32; 2] = cast(value);
    [a, b, column, c, d]
}

#[inline]
fn key(entry: &Entry) -> (u64, u32) {
    (cast([entry[0], entry[1]]), entry[2])
}

#[inline]
fn value(entry: &Entry) -> f64 {
    cast([entry[3], entry[4]])
}

/// The bytes that an entry takes while it is sorted.
pub const ENTRY: usize = size_of::<Entry>();
/// The most entries that are sorted in memory at once. Sorting more would gain little speed, and would delay a
/// cancellation.
const LONGEST_RUN: usize = 1 << 25;

/// If [`Merging::has_notes`] is set, an entry in this column or beyond is not a value of the matrix. It is a *note*: a
/// fact about its row, such as where the row's labels are stored, that is sorted along with the row's values.
pub const FIRST_NOTE: u32 = 0xf000_0000;

/// How entries with the same row and column are merged.
#[derive(Clone, Copy)]
pub struct Merging {
    pub duplicates: Duplicates,
    /// Whether columns from [`FIRST_NOTE`] on hold notes, which are nonnegative facts about a row and not
    /// values of the matrix. If a row has several notes in one column, the first is kept. It is negated if a
    /// later one differs, to mark the conflict.
    pub has_notes: bool,
}

impl Merging {
    pub fn of_values(duplicates: Duplicates) -> Self {
        Self { duplicates, has_notes: false }
    }
}

/// A batch of whole sparse rows, in rising order of their row numbers, which are in `keys`. Empty rows are left out,
/// and the columns rise strictly within a row.
pub struct SortedRows {
    pub keys: Vec<u64>,
    /// The index in `columns` and `values` at which each row starts, followed by the total number of entries.
    pub offsets: Vec<u64>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
    /// The pairs of row and column that were listed more than once in these rows. A row is identified by its
    /// key.
    pub repeats: Repeats,
}

/// An external sort of sparse entries. Duplicates are merged in the order that they came, so the result does not
/// depend on the memory limit.
pub struct Sorter<'c> {
    context: &'c Context<'c>,
    /// The most entries that are held in memory. When there are this many, they are sorted and written to scratch.
    /// Sorting them takes as much memory again.
    capacity: usize,
    entries: Vec<Entry>,
    spare: Vec<Entry>,
    spool: Spool<'c>,
    runs: Vec<Range<usize>>,
}

impl<'c> Sorter<'c> {
    pub fn new(ram_limit: usize, context: &'c Context<'c>) -> Self {
        let capacity = (ram_limit / (2 * ENTRY)).clamp(256, LONGEST_RUN);
        let mut entries = Vec::with_capacity(capacity);
        prefer_huge_pages(entries.spare_capacity_mut());
        Self {
            context,
            capacity,
            entries,
            spare: Vec::new(),
            spool: Spool::new(0, context),
            runs: Vec::new(),
        }
    }

    /// Fails if this many `entries` would not fit in memory, and scratch has too little space for them.
    pub fn expect(&self, entries: u64) -> Result<()> {
        if entries <= self.capacity as u64 {
            return Ok(());
        }
        self.context.require_scratch((entries as usize).saturating_mul(ENTRY))
    }

    #[inline]
    pub fn push(&mut self, row: u64, column: u32, value: f64) -> Result<()> {
        if self.entries.len() == self.capacity {
            self.write_run()?;
        }
        self.entries.push(pack(row, column, value));
        Ok(())
    }

    fn write_run(&mut self) -> Result<()> {
        sort(&mut self.entries, &mut self.spare);
        let start = self.spool.len() / ENTRY;
        self.runs.push(start..start + self.entries.len());
        self.spool.append(bytemuck::cast_slice(&self.entries))?;
        self.entries.clear();
        self.context.check_cancelled()
    }

    /// Gives every row to `take`, a few megabytes at a time, with duplicates summed.
    pub fn finish(self, take: &mut dyn FnMut(&mut SortedRows) -> Result<()>) -> Result<()> {
        self.finish_merging(Merging::of_values(Duplicates::Sum), take)
    }

    pub fn finish_merging(
        mut self,
        merging: Merging,
        take: &mut dyn FnMut(&mut SortedRows) -> Result<()>,
    ) -> Result<()> {
        let mut rows = Grouper::new((self.capacity / 4).min(1 << 18), merging, take);
        if self.runs.is_empty() {
            sort(&mut self.entries, &mut self.spare);
            drop(self.spare);
            for piece in steps(0..self.entries.len(), 1 << 20) {
                self.context.check_cancelled()?;
                rows.add(&self.entries[piece])?;
            }
        } else {
            self.write_run()?;
            drop((self.entries, self.spare));
            merge(&self.spool.finish()?, self.runs, self.capacity / 2, &mut rows, self.context)?;
        }
        rows.flush()
    }
}

/// Sorts entries stably by row and column. If the range of row numbers is no larger than the number of
/// entries, a counting sort groups them by row first.
fn sort(entries: &mut Vec<Entry>, spare: &mut Vec<Entry>) {
    if entries.is_sorted_by_key(key) {
        return;
    }
    let (low, high) =
        entries.iter().fold((u64::MAX, 0), |(low, high), e| (low.min(key(e).0), high.max(key(e).0)));
    if high - low > entries.len() as u64 {
        *spare = Vec::new();
        return entries.par_sort_by_key(key);
    }
    let mut next = vec![0u32; (high - low) as usize + 1];
    entries.iter().for_each(|entry| next[(key(entry).0 - low) as usize] += 1);
    next.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    if spare.capacity() < entries.len() {
        *spare = Vec::with_capacity(entries.capacity());
        prefer_huge_pages(spare.spare_capacity_mut());
    }
    spare.resize(entries.len(), Entry::default());
    for entry in entries.iter() {
        let at = &mut next[(key(entry).0 - low) as usize];
        spare[*at as usize] = *entry;
        *at += 1;
    }
    std::mem::swap(entries, spare);
    entries
        .par_chunk_by_mut(|a, b| key(a).0 == key(b).0)
        .for_each(|row| row.sort_by_key(|entry| key(entry).1));
}

/// Merges the sorted sequences of entries that lie at the `unread` ranges of `file`. A window of each
/// sequence is held in memory. Each round emits the entries that no unread entry can precede: those that sort
/// no later than the last entry of every window whose sequence has more to read.
fn merge(
    file: &Region<'_>,
    mut unread: Vec<Range<usize>>,
    limit: usize,
    rows: &mut Grouper<'_>,
    context: &Context,
) -> Result<()> {
    let window_len = (limit / unread.len()).max(16);
    let mut windows: Vec<Vec<Entry>> = unread.iter().map(|_| Vec::with_capacity(window_len)).collect();
    let mut round = Vec::with_capacity(window_len * unread.len());
    let mut spare = Vec::new();
    let mut buffer = ValueBuffer::default();
    let mut done = 0;
    while done < file.len() {
        for (window, run) in windows.iter_mut().zip(&mut unread) {
            let end = run.end.min(run.start + window_len - window.len());
            if end > run.start {
                window.extend_from_slice(bytemuck::cast_slice(
                    file.read(run.start * ENTRY..end * ENTRY, &mut buffer)?,
                ));
                run.start = end;
            }
        }
        // `bound` is the last entry that this round may emit, as its row and column and the index of its sorted
        // sequence. The index breaks ties. Earlier sequences hold earlier input, so entries with the same row and
        // column come out in the order that they were pushed.
        let open = (0..windows.len()).filter(|&run| !unread[run].is_empty());
        let bound = open.filter_map(|run| Some((key(windows[run].last()?), run))).min();
        round.clear();
        for (run, window) in windows.iter_mut().enumerate() {
            let taken = window.partition_point(|entry| bound.is_none_or(|bound| (key(entry), run) <= bound));
            round.extend(window.drain(..taken));
        }
        sort(&mut round, &mut spare);
        rows.add(&round)?;
        done += round.len() * ENTRY;
        context.advance("sorting", done as u64, file.len() as u64)?;
    }
    Ok(())
}

/// Gathers sorted entries into batches of whole rows.
struct Grouper<'t> {
    rows: SortedRows,
    batch: usize,
    merging: Merging,
    /// Combines the values given so far for the latest row and column. It is `None` until that pair of a row and a
    /// column occurs a second time.
    repeated: Option<Listed>,
    take: &'t mut dyn FnMut(&mut SortedRows) -> Result<()>,
}

impl<'t> Grouper<'t> {
    fn new(batch: usize, merging: Merging, take: &'t mut dyn FnMut(&mut SortedRows) -> Result<()>) -> Self {
        let rows = SortedRows {
            keys: Vec::new(),
            offsets: Vec::new(),
            columns: Vec::new(),
            values: Vec::new(),
            repeats: Repeats::default(),
        };
        Self { rows, batch, merging, repeated: None, take }
    }

    fn add(&mut self, entries: &[Entry]) -> Result<()> {
        for ((row, column), value) in entries.iter().map(|entry| (key(entry), value(entry))) {
            if self.rows.keys.last() != Some(&row) {
                if self.rows.values.len() >= self.batch {
                    self.flush()?;
                }
                self.rows.keys.push(row);
                self.rows.offsets.push(self.rows.values.len() as u64);
            } else if let Some(merged) = self.rows.values.last_mut()
                && self.rows.columns.last() == Some(&column)
            {
                if self.merging.has_notes && column >= FIRST_NOTE {
                    *merged = if merged.abs() == value { *merged } else { -merged.abs() };
                    continue;
                }
                let listed = self.repeated.get_or_insert_with(|| {
                    self.rows.repeats.note(row, column);
                    Listed::new(self.merging.duplicates, *merged)
                });
                *merged = listed.add(value);
                continue;
            }
            self.repeated = None;
            self.rows.columns.push(column);
            self.rows.values.push(value);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let rows = &mut self.rows;
        if !rows.keys.is_empty() {
            rows.offsets.push(rows.values.len() as u64);
            (self.take)(rows)?;
        }
        rows.keys.clear();
        rows.offsets.clear();
        rows.columns.clear();
        rows.values.clear();
        rows.repeats = Repeats::default();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]
        #[test]
        fn sorting_equals_merging_in_a_map(
            entries in prop::collection::vec((0..12u64, 0..6u32, 0.0..1e9), 0..3000),
            spread in prop::sample::select(vec![1, u64::MAX / 12]),
            ram_limit in prop::sample::select(vec![0, 1 << 20]),
            rule in prop::sample::select(vec![Duplicates::Sum, Duplicates::Mean, Duplicates::Last]),
        ) {
            let context = Context::new(1 << 30, std::env::temp_dir(), &());
            let mut sorter = Sorter::new(ram_limit, &context);
            let mut listed = BTreeMap::<_, Vec<f64>>::new();
            for &(row, column, value) in &entries {
                sorter.push(row * spread, column, value).unwrap();
                listed.entry((row * spread, column)).or_default().push(value);
            }
            let expected = listed.iter().map(|(&pair, values)| match rule {
                Duplicates::Last => (pair, values[values.len() - 1]),
                Duplicates::Mean => (pair, values.iter().sum::<f64>() / values.len() as f64),
                _ => (pair, values.iter().sum()),
            });
            let mut sorted = Vec::new();
            let mut repeats = Repeats::default();
            sorter.finish_merging(Merging::of_values(rule), &mut |rows| {
                repeats.absorb(rows.repeats, 0);
                for (&key, ends) in rows.keys.iter().zip(rows.offsets.windows(2)) {
                    let row = ends[0] as usize..ends[1] as usize;
                    sorted.extend(row.map(|at| ((key, rows.columns[at]), rows.values[at])));
                }
                Ok(())
            }).unwrap();
            prop_assert_eq!(sorted, expected.collect::<Vec<_>>());
            let repeated: Vec<_> = listed.keys().copied().filter(|pair| listed[pair].len() > 1).collect();
            prop_assert_eq!((repeats.pairs, repeats.first), (repeated.len() as u64, repeated.first().copied()));
        }
    }
}
