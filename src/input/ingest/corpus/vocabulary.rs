//! The terms that one thread has seen, numbered in the order of their first use.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::words::Term;

/// The bytes that a term takes beside its text: its [`Entry`], its slots in a hash table that is growing, and its
/// key when the terms are sorted.
pub const TERM_BYTES: usize = 48;

pub struct Entry {
    prefix: u64,
    start: u32,
    len: u32,
    /// The number of documents that have the term. For a stop word it is only 0 or 1.
    pub documents: u32,
    /// The term's position in the list of distinct terms of the latest document that had it.
    pub position: u32,
}

impl Entry {
    fn term<'t>(&self, text: &'t [u8]) -> Term<'t> {
        Term { bytes: &text[self.start as usize..][..self.len as usize], prefix: self.prefix }
    }
}

#[derive(Default)]
pub struct Vocabulary {
    numbers: HashTable<u32>,
    hasher: RandomState,
    pub entries: Vec<Entry>,
    /// The terms, end to end.
    text: Vec<u8>,
}

#[inline]
fn hash(hasher: &RandomState, term: Term<'_>) -> u64 {
    if term.bytes.len() <= 8 { hasher.hash_one(term.prefix) } else { hasher.hash_one(term.bytes) }
}

impl Vocabulary {
    /// An empty vocabulary with space reserved for about `bytes`, so that its lists are seldom reallocated. The
    /// reserved space takes no RAM until it is used.
    pub fn with_room(bytes: usize) -> Self {
        Self {
            entries: Vec::with_capacity(bytes / TERM_BYTES),
            text: Vec::with_capacity(bytes / 2),
            ..Self::default()
        }
    }

    pub fn bytes(&self) -> usize {
        self.entries.len() * TERM_BYTES + self.text.len()
    }

    /// Returns the number that stands for `term` in this vocabulary. A new term is added, and gets the next number.
    #[inline]
    pub fn number(&mut self, term: Term<'_>) -> u32 {
        let code = hash(&self.hasher, term);
        let is_same = |&number: &u32| {
            let entry = &self.entries[number as usize];
            entry.prefix == term.prefix
                && entry.len as usize == term.bytes.len()
                && (entry.len <= 8 || entry.term(&self.text).bytes == term.bytes)
        };
        self.numbers.find(code, is_same).copied().unwrap_or_else(|| self.add(term, code))
    }

    fn add(&mut self, term: Term<'_>, code: u64) -> u32 {
        let Self { numbers, hasher, entries, text } = self;
        let number = entries.len() as u32;
        let start = text.len() as u32;
        entries.push(Entry {
            prefix: term.prefix,
            start,
            len: term.bytes.len() as u32,
            documents: 0,
            position: 0,
        });
        text.extend_from_slice(term.bytes);
        numbers.insert_unique(code, number, |&number| hash(hasher, entries[number as usize].term(text)));
        number
    }

    pub fn term(&self, number: u32) -> &[u8] {
        self.entries[number as usize].term(&self.text).bytes
    }

    /// The terms' numbers, in the order of their text. No term can be looked up afterwards, since the hash table is
    /// freed to make room.
    pub fn sort(&mut self) -> Vec<u32> {
        self.numbers = HashTable::new();
        let mut keys: Vec<(u64, u32)> = self.entries.iter().map(|entry| entry.prefix).zip(0..).collect();
        keys.sort_unstable_by_key(|key| key.0);
        for ties in keys.chunk_by_mut(|a, b| a.0 == b.0) {
            ties.sort_unstable_by_key(|key| self.term(key.1));
        }
        keys.into_iter().map(|key| key.1).collect()
    }
}
