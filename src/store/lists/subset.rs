//! A subset of the indices below some length, stored as one bit for each index.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;

#[derive(Clone, Debug, PartialEq)]
pub struct Subset {
    words: Arc<Vec<u64>>,
    /// For each 64-bit word of `words`, the number of members in the earlier words. The total number of members comes
    /// last.
    before: Arc<Vec<u32>>,
    /// The number of indices that the members are chosen from.
    pub among: usize,
}

impl Subset {
    /// Builds a subset of `0..among`. `fill` is called with a function that adds one member.
    pub fn build(among: usize, fill: impl FnOnce(&mut dyn FnMut(usize)) -> Result<()>) -> Result<Self> {
        let mut words = vec![0; among.div_ceil(64)];
        fill(&mut |member| words[member / 64] |= 1 << (member % 64))?;
        Ok(Self::of_words(words, among))
    }

    pub fn of(among: usize, is_member: impl Fn(usize) -> bool) -> Self {
        let mut words = vec![0; among.div_ceil(64)];
        (0..among).for_each(|at| words[at / 64] |= u64::from(is_member(at)) << (at % 64));
        Self::of_words(words, among)
    }

    pub fn all(among: usize) -> Self {
        Self::of(among, |_| true)
    }

    pub fn of_words(words: Vec<u64>, among: usize) -> Self {
        let mut before = vec![0; words.len() + 1];
        words.iter().enumerate().for_each(|(at, word)| before[at + 1] = before[at] + word.count_ones());
        Self { words: words.into(), before: before.into(), among }
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn count(&self) -> usize {
        self.before[self.words.len()] as usize
    }

    #[inline]
    pub fn has(&self, at: usize) -> bool {
        self.words[at / 64] >> (at % 64) & 1 == 1
    }

    /// The number of members below `at`. For a member, this is its position in the list of members.
    #[inline]
    pub fn below(&self, at: usize) -> usize {
        let within = self.words.get(at / 64).map_or(0, |word| (word & ((1 << (at % 64)) - 1)).count_ones());
        (self.before[at / 64] + within) as usize
    }

    /// The positions, in the list of members, of the members that lie in `range`.
    pub fn places(&self, range: Range<usize>) -> Range<usize> {
        self.below(range.start)..self.below(range.end)
    }

    pub fn members(&self) -> impl Iterator<Item = usize> + Send + use<> {
        let own = self.clone();
        (0..self.among).filter(move |&at| own.has(at))
    }

    /// Expands `rows`, which has a row for each member in `range`, to a row for every index in `range`. The rows of
    /// other indices are filled with `absent`.
    pub fn spread(&self, range: Range<usize>, rows: &[f64], columns: usize, absent: f64) -> Vec<f64> {
        let mut all = vec![absent; range.len() * columns];
        let own = all.chunks_exact_mut(columns).zip(range).filter(|(_, at)| self.has(*at));
        own.zip(rows.chunks_exact(columns)).for_each(|((out, _), row)| out.copy_from_slice(row));
        all
    }

    /// Selects the members' rows from `rows`, which has a row for every index in `range`.
    pub fn pick(&self, range: Range<usize>, rows: &[f64], columns: usize) -> Vec<f64> {
        let own = rows.chunks_exact(columns).zip(range).filter(|(_, at)| self.has(*at));
        own.flat_map(|(row, _)| row).copied().collect()
    }

    pub fn resident(&self) -> usize {
        12 * self.words.len()
    }
}
