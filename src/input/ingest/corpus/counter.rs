//! Counts the terms of documents on one thread.

use std::sync::Mutex;

use super::runs::Runs;
use super::vocabulary::{TERM_BYTES, Vocabulary};
use super::words::{Term, Tokeniser};
use crate::config::Tokenisation;
use crate::error::Result;
use crate::prepare::stop_words;
use crate::runtime::locked;

/// The most bytes that a vocabulary can grow by for each byte of a document. At worst every third byte starts a word,
/// and each word starts a new term of every length from 1 to `ngrams` words.
pub fn growth_per_byte(ngrams: usize) -> usize {
    ngrams * (TERM_BYTES / 3 + ngrams + 3)
}

/// The counts of some consecutive documents, with the terms numbered as in one vocabulary.
pub struct Counts {
    /// The number, in [`Runs`], of the vocabulary that numbers these documents' terms.
    pub run: u32,
    /// The encoded counts. Each document begins with how many distinct terms it has. The term numbered `t` is then
    /// stored as `2t` if it occurs once. If it occurs more often, it is stored as `2t + 1`, followed by its count.
    pub words: Vec<u32>,
}

impl Counts {
    fn push(&mut self, document: &[(u32, u32)]) {
        self.words.push(document.len() as u32);
        for &(number, count) in document {
            self.words.push(2 * number + u32::from(count > 1));
            self.words.extend((count > 1).then_some(count));
        }
    }

    /// Calls `see` once for each document, with a list of the number and the count of each of its terms.
    pub fn for_each(&self, mut see: impl FnMut(&mut Vec<(u32, u32)>)) {
        let mut words = self.words.iter().copied();
        let mut document = Vec::new();
        while let Some(terms) = words.next() {
            document.clear();
            document.extend((0..terms).map_while(|_| {
                let word = words.next()?;
                Some((word / 2, if word % 2 == 1 { words.next()? } else { 1 }))
            }));
            see(&mut document);
        }
    }
}

pub struct Counter {
    rules: Tokenisation,
    /// The size in bytes above which the vocabulary is written out and a new one begins.
    room: usize,
    tokeniser: Tokeniser,
    vocabulary: Vocabulary,
    /// The number that [`Runs`] gave the current vocabulary, or `None` if no vocabulary is open.
    run: Option<u32>,
    /// The number of stop words. They are the first terms of each vocabulary.
    stop_words: u32,
    /// The number and the count of each term of the current document.
    document: Vec<(u32, u32)>,
}

impl Counter {
    pub fn new(rules: &Tokenisation, room: usize) -> Self {
        Self {
            rules: rules.clone(),
            room,
            tokeniser: Tokeniser::default(),
            vocabulary: Vocabulary::default(),
            run: None,
            stop_words: 0,
            document: Vec::new(),
        }
    }

    /// Counts the terms of `documents`, and returns one [`Counts`] for each vocabulary that was used. When a vocabulary
    /// fills up, it goes to `runs` and a new one begins.
    pub fn count(&mut self, documents: &[&str], runs: &Mutex<Runs<'_>>) -> Result<Vec<Counts>> {
        let mut all = Vec::<Counts>::new();
        for text in documents {
            let run = self.open(runs);
            self.count_one(text);
            match all.last_mut() {
                Some(counts) if counts.run == run => counts.push(&self.document),
                _ => all.push_mut(Counts { run, words: Vec::new() }).push(&self.document),
            }
            if self.vocabulary.bytes() > self.room {
                self.close(runs)?;
            }
        }
        Ok(all)
    }

    /// Adds `term` to the vocabulary, even if no document has it.
    pub fn include(&mut self, term: &str, runs: &Mutex<Runs<'_>>) {
        self.open(runs);
        self.vocabulary.number(Term::new(term.as_bytes()));
    }

    /// Returns the number of the current vocabulary, after starting one if there is none.
    fn open(&mut self, runs: &Mutex<Runs<'_>>) -> u32 {
        *self.run.get_or_insert_with(|| {
            self.vocabulary = Vocabulary::with_room(self.room);
            for word in stop_words::listed(self.rules.stop_words) {
                self.vocabulary.number(Term::new(word.as_bytes()));
            }
            self.stop_words = self.vocabulary.entries.len() as u32;
            locked(runs).reserve()
        })
    }

    fn count_one(&mut self, text: &str) {
        let Self { tokeniser, vocabulary, document, .. } = self;
        let stop_words = self.stop_words;
        document.clear();
        tokeniser.for_each_term(text, self.rules.ngrams, |term| {
            let number = vocabulary.number(term);
            let entry = &mut vocabulary.entries[number as usize];
            if number < stop_words {
                entry.documents = 1;
                return false;
            }
            match document.get_mut(entry.position as usize) {
                Some((known, count)) if *known == number => *count += 1,
                _ => {
                    entry.position = document.len() as u32;
                    entry.documents = entry.documents.saturating_add(1);
                    document.push((number, 1));
                }
            }
            true
        });
    }

    /// Sorts the current vocabulary, if there is one, and hands it to `runs`.
    pub fn close(&mut self, runs: &Mutex<Runs<'_>>) -> Result<()> {
        let Some(run) = self.run.take() else { return Ok(()) };
        self.tokeniser = Tokeniser::default();
        self.document = Vec::new();
        let mut vocabulary = std::mem::take(&mut self.vocabulary);
        let order = vocabulary.sort();
        locked(runs).write(run, &vocabulary, &order)
    }
}
