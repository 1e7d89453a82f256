//! Turns documents into counts of terms, in one read and within the budget.
//!
//! Each thread numbers the terms that it meets in a vocabulary of its own, and the counts are kept under those numbers.
//! A full vocabulary is sorted and put aside as a run. At the end the runs are merged, which gives each term its place
//! in the order of the terms' text, and the counts are renumbered. So the result depends on neither threads nor budget.

mod counter;
mod runs;
mod terms;
mod vocabulary;
mod words;

use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::path::Path;
use std::sync::Mutex;

use arrow::array::{Array, StringArray};
use indicatif::HumanBytes;
use rayon::prelude::*;

use self::counter::{Counter, Counts, growth_per_byte};
use self::runs::{DROPPED, Numbering, Runs};
use self::terms::Terms;
use super::assemble::SampleWriter;
use crate::config::{InputSettings, Tokenisation};
use crate::error::{Error, Result};
use crate::input::reader::limits::MAX_LINE;
use crate::prepare::learned::Dropped;
use crate::runtime::{Context, Use, unpoisoned};
use crate::store::{Lines, Names, NamesWriter, Region, Spool};

/// Documents are collected and then counted on all threads at once. One thread counts up to roughly this many bytes of
/// text at a time.
const BYTES_PER_THREAD: usize = 1 << 20;
/// The bytes that are added to each document's length when the waiting text is measured, so that empty documents cannot
/// pile up without limit.
const DOCUMENT_BYTES: usize = 32;
/// Whatever the budget, a document may have this many bytes divided by `ngrams`.
const ALWAYS_ALLOWED: usize = 256 << 10;
/// The most bytes of one vocabulary. A larger one is no quicker, and its offsets must fit in 32 bits.
const LARGEST_VOCABULARY: usize = 512 << 20;
/// The waiting documents are counted once they fill this many Arrow arrays, even if they have little text. A small
/// array takes more memory than its text.
const MOST_WAITING_ARRAYS: usize = 1 << 10;
const EXCERPT_BYTES: usize = 120;

pub struct Corpus<'c> {
    context: &'c Context<'c>,
    settings: &'c InputSettings,
    pub rules: Tokenisation,
    counters: Vec<Counter>,
    runs: Mutex<Runs<'c>>,
    /// The documents that have not been counted yet, and their size in bytes.
    waiting: Vec<StringArray>,
    waiting_bytes: usize,
    /// Every [`Counts`] so far, in the order of the documents. Each is stored as u32 values: its `run`, the length of
    /// its `words`, and then those `words`.
    counts: Spool<'c>,
    /// For each vocabulary, by its number in [`Runs`], how many [`Counts`] refer to it.
    uses: HashMap<u32, usize>,
    excerpts: NamesWriter<'c>,
    /// Whether the user has been warned that the text has combining accents, which are stored apart from their letters.
    has_loose_accents: bool,
}

/// The result of counting a corpus, apart from the matrix: the terms that are its features, the start of each document,
/// and how many terms each step dropped.
pub struct Counted {
    pub terms: Names,
    pub excerpts: Names,
    pub dropped: Vec<Dropped>,
}

impl<'c> Corpus<'c> {
    /// An empty corpus, whose documents will come from this `column`, or from files.
    pub fn new(column: Option<&str>, settings: &'c InputSettings, context: &'c Context<'c>) -> Self {
        let own = Tokenisation { column: None, ngrams: settings.ngrams, stop_words: settings.stop_words };
        let rules = Tokenisation {
            column: column.map(Into::into),
            ..settings.expected.tokenisation.clone().unwrap_or(own)
        };
        let threads = rayon::current_num_threads();
        let room = (context.budget.share(Use::Vocabulary) / threads).clamp(64 << 10, LARGEST_VOCABULARY);
        Self {
            context,
            settings,
            counters: (0..threads).map(|_| Counter::new(&rules, room)).collect(),
            rules,
            runs: Runs::new(context).into(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            counts: Spool::new(context.budget.share(Use::Gathering), context),
            uses: HashMap::new(),
            excerpts: NamesWriter::new(context),
            has_loose_accents: false,
        }
    }

    fn round_bytes(&self) -> usize {
        (self.counters.len() * BYTES_PER_THREAD)
            .min(self.context.budget.share(Use::Line) / self.rules.ngrams)
            .max(1 << 16)
    }

    /// Adds documents, of which the first is document `first` of the file at `path`, counted from 0.
    pub fn push(&mut self, documents: &StringArray, first: usize, path: &Path) -> Result<()> {
        let round_bytes = self.round_bytes();
        let longest = self.longest_document();
        let mut start = 0;
        for (row, text) in documents.iter().map(Option::unwrap_or_default).enumerate() {
            if text.len() > longest {
                return Err(self.too_long(text.len(), first + row, path));
            }
            let excerpt = excerpt(text);
            if !excerpt.is_ascii() && !self.has_loose_accents && excerpt.contains(is_loose_accent) {
                self.has_loose_accents = true;
                self.context.warn(format!(
                    "{} has accents that are stored apart from their letters. Each ends its word, as in scikit-learn. To keep such words whole, save the text in Unicode's form NFC.",
                    path.display()
                ));
            }
            self.excerpts.push(excerpt)?;
            self.waiting_bytes += text.len() + DOCUMENT_BYTES;
            if self.waiting_bytes >= round_bytes || row + 1 == documents.len() {
                self.waiting.push(documents.slice(start, row + 1 - start));
                start = row + 1;
            }
            if self.waiting_bytes >= round_bytes || self.waiting.len() == MOST_WAITING_ARRAYS {
                self.count_waiting()?;
            }
        }
        Ok(())
    }

    fn longest_document(&self) -> usize {
        let ngrams = self.rules.ngrams;
        let affordable = self.context.budget.share(Use::Document) / growth_per_byte(ngrams);
        affordable.clamp(ALWAYS_ALLOWED / ngrams, MAX_LINE)
    }

    fn too_long(&self, bytes: usize, row: usize, path: &Path) -> Error {
        let place = if self.rules.column.is_some() {
            format!("the document in row {row} of ")
        } else {
            String::new()
        };
        let memory = self.context.budget.giving(Use::Document, bytes * growth_per_byte(self.rules.ngrams));
        let remedy =
            if bytes <= MAX_LINE { format!(", or raise `memory` to {memory}MiB") } else { String::new() };
        Error::settings(format!(
            "{place}{} has {}, and the limit for a document is {}.\nSplit it{remedy}.",
            path.display(),
            HumanBytes(bytes as u64),
            HumanBytes(self.longest_document() as u64)
        ))
    }

    /// Gives each thread an equal stretch of the waiting documents to count.
    fn count_waiting(&mut self) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let stretch = std::mem::take(&mut self.waiting_bytes) / self.counters.len() + 1;
        let mut stretches = vec![Vec::new(); self.counters.len()];
        let mut bytes = 0;
        for text in waiting.iter().flatten().map(Option::unwrap_or_default) {
            stretches[bytes / stretch].push(text);
            bytes += text.len() + DOCUMENT_BYTES;
        }
        let each = self.counters.par_iter_mut().zip(&stretches);
        let counted: Vec<_> =
            each.map(|(counter, texts)| counter.count(texts, &self.runs)).collect::<Result<_>>()?;
        for Counts { run, words } in counted.into_iter().flatten() {
            *self.uses.entry(run).or_default() += 1;
            self.counts.append(bytemuck::cast_slice(&[run, words.len() as u32]))?;
            self.counts.append(bytemuck::cast_slice(&words))?;
        }
        self.context.check_cancelled()
    }

    /// Chooses the terms, and writes each document's counts of them to `samples_out`. Every process must call this.
    pub fn finish(mut self, samples_out: &mut SampleWriter<'c>) -> Result<Counted> {
        self.count_waiting()?;
        let round_words = self.round_bytes() / 8;
        let Self { context, settings, rules, mut counters, runs, counts, uses, excerpts, .. } = self;
        // New documents may have none of a fitted model's terms. One of those terms is always included, so that the
        // matrix still has a feature in common with the model.
        settings.expected.some_names.iter().take(1).for_each(|term| counters[0].include(term, &runs));
        counters.into_par_iter().try_for_each(|mut counter| counter.close(&runs))?;
        context.end_stage();
        // Terms that fail `min_samples` are normally dropped here. But `min_features` must count a document's rare
        // terms too, so if it is set, preparation drops them later.
        let least_documents = if settings.min_features == 0 { settings.min_samples } else { 0 };
        let merge = unpoisoned(runs.into_inner()).merge(context)?;
        let Terms { names, numbering, entries, dropped } =
            terms::choose(merge, rules.stop_words, least_documents, context)?;
        samples_out.expected = (excerpts.count(), Some(entries));
        let mut renumbering = Renumbering { numbering, uses, open: HashMap::new(), features: names.count() };
        renumbering.write_all(&counts.finish()?, round_words, samples_out, context)?;
        Ok(Counted { terms: names, excerpts: excerpts.finish()?, dropped })
    }
}

fn is_loose_accent(character: char) -> bool {
    ('\u{300}'..='\u{36f}').contains(&character)
}

/// The start of a document, at most [`EXCERPT_BYTES`] long. A longer document is cut at a space, if the second half of
/// the excerpt has one.
fn excerpt(text: &str) -> &str {
    let text = text.trim_start();
    if text.len() <= EXCERPT_BYTES {
        return text;
    }
    let start = &text[..text.floor_char_boundary(EXCERPT_BYTES)];
    start.rfind(' ').filter(|&at| 2 * at > EXCERPT_BYTES).map_or(start, |at| &start[..at])
}

/// Turns the stored counts into rows of the matrix.
struct Renumbering {
    numbering: Numbering,
    /// For each vocabulary, by its number in [`Runs`], how many unread [`Counts`] refer to it.
    uses: HashMap<u32, usize>,
    /// For each vocabulary that is in use, the matrix column of each of its terms. About as many vocabularies are in
    /// use as there are threads.
    open: HashMap<u32, Vec<u32>>,
    features: usize,
}

impl Renumbering {
    fn write_all(
        &mut self,
        stored: &Region<'_>,
        round_words: usize,
        samples_out: &mut SampleWriter<'_>,
        context: &Context,
    ) -> Result<()> {
        let mut reader = BufReader::new(stored.reader());
        let mut read =
            |words: &mut [u32]| reader.read_exact(bytemuck::cast_slice_mut(words)).map_err(Error::system);
        let mut round = Vec::<Counts>::new();
        let mut round_start = 0;
        let mut done = 0;
        while done < stored.len() {
            let mut opening = [0; 2];
            read(&mut opening)?;
            let [run, words] = opening;
            read(&mut round.push_mut(Counts { run, words: vec![0; words as usize] }).words)?;
            done += 4 * (2 + words as usize);
            if done - round_start >= 4 * round_words || done == stored.len() {
                self.write(&std::mem::take(&mut round), samples_out)?;
                round_start = done;
                context.advance("storing", done as u64, stored.len() as u64)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, round: &[Counts], samples_out: &mut SampleWriter<'_>) -> Result<()> {
        for Counts { run, .. } in round {
            if !self.open.contains_key(run) {
                self.open.insert(*run, self.numbering.of_run(*run)?);
            }
            self.uses.entry(*run).and_modify(|uses| *uses -= 1);
        }
        let rows: Vec<_> =
            round.par_iter().map(|counts| sparse_rows(counts, &self.open[&counts.run])).collect();
        self.open.retain(|run, _| self.uses[run] > 0);
        rows.iter().try_for_each(|(offsets, columns, values)| {
            samples_out.push(Lines::sparse(offsets, columns, values.as_slice().into()), self.features)
        })
    }
}

/// The offsets, columns and values of the documents' sparse rows. `features` gives each term's column, or [`DROPPED`]
/// for a term that is left out.
fn sparse_rows(counts: &Counts, features: &[u32]) -> (Vec<u64>, Vec<u32>, Vec<u32>) {
    let mut offsets = vec![0];
    let mut columns = Vec::with_capacity(counts.words.len());
    let mut values = Vec::with_capacity(counts.words.len());
    counts.for_each(|terms| {
        terms.iter_mut().for_each(|term| term.0 = features[term.0 as usize]);
        terms.retain(|term| term.0 != DROPPED);
        terms.sort_unstable_by_key(|term| term.0);
        columns.extend(terms.iter().map(|term| term.0));
        values.extend(terms.iter().map(|term| term.1));
        offsets.push(columns.len() as u64);
    });
    (offsets, columns, values)
}
