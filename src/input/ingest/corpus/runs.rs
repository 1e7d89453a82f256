//! Stores the threads' vocabularies, and merges them into one numbering of all the terms. A run is one vocabulary, with
//! its terms sorted by their text.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::io::{BufReader, Read, Take};
use std::ops::Range;

use super::vocabulary::Vocabulary;
use super::words::Term;
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::region::RegionReader;
use crate::store::{Region, Sheet, Spool, ValueBuffer, steps};

/// Stands in for the matrix column of a term that is dropped.
pub const DROPPED: u32 = u32::MAX;
/// The least and the most bytes of a buffer during the merge. Each vocabulary has two: one to read its terms, and one
/// to write the column number that each term is given.
const BUFFER: Range<usize> = 256..64 << 10;

#[derive(Clone, Default)]
struct Run {
    /// The range of the spool that holds the terms' numbers in their vocabulary, listed in the order of the terms'
    /// text.
    order: Range<usize>,
    /// The range of the spool that holds the terms, in the order of their text. Each is stored as its length, its
    /// number of documents and its text.
    terms: Range<usize>,
    /// This vocabulary's rows in [`Numbering::features`], which has a row for each term of each vocabulary.
    rows: Range<usize>,
}

pub struct Runs<'c> {
    spool: Spool<'c>,
    runs: Vec<Run>,
    rows: usize,
}

impl<'c> Runs<'c> {
    pub fn new(context: &'c Context<'c>) -> Self {
        Self { spool: Spool::new(context.budget.share(Use::Gathering), context), runs: Vec::new(), rows: 0 }
    }

    /// Gives a number to a vocabulary that will be written later.
    pub fn reserve(&mut self) -> u32 {
        self.runs.push(Run::default());
        self.runs.len() as u32 - 1
    }

    /// Stores a vocabulary under the number `run`, which came from [`Self::reserve`]. `order` lists the terms' numbers
    /// in the order of their text.
    pub fn write(&mut self, run: u32, vocabulary: &Vocabulary, order: &[u32]) -> Result<()> {
        let start = self.spool.len();
        self.spool.append(bytemuck::cast_slice(order))?;
        let middle = self.spool.len();
        for &number in order {
            let term = vocabulary.term(number);
            let figures = [term.len() as u32, vocabulary.entries[number as usize].documents];
            let (opening, text) = self.spool.extend(8 + term.len())?.split_at_mut(8);
            opening.copy_from_slice(bytemuck::cast_slice(&figures));
            text.copy_from_slice(term);
        }
        let rows = self.rows..self.rows + order.len();
        self.rows = rows.end;
        self.runs[run as usize] = Run { order: start..middle, terms: middle..self.spool.len(), rows };
        Ok(())
    }

    pub fn merge(self, context: &Context) -> Result<Merge> {
        let count = self.runs.len().max(1);
        context.require_memory(Use::Vocabulary, count * 4 * BUFFER.start, "merging the vocabulary")?;
        let buffer = (context.budget.share(Use::Vocabulary) / 4 / count).clamp(BUFFER.start, BUFFER.end);
        let file = self.spool.finish()?;
        let mut cursors = Vec::new();
        let mut heads = BinaryHeap::new();
        for (number, run) in (0..).zip(&self.runs) {
            let terms = BufReader::with_capacity(buffer, file.reader_of(run.terms.clone()));
            let cursor = cursors.push_mut(Cursor {
                terms,
                unread: run.rows.len(),
                decided: Vec::new(),
                row: run.rows.start,
            });
            let mut head = Head { run: number, ..Head::default() };
            if cursor.advance(&mut head)? {
                heads.push(Reverse(head));
            }
        }
        let numbering = Numbering { file, runs: self.runs, features: Sheet::new(self.rows, 1, context)? };
        Ok(Merge { numbering, cursors, heads, most_decided: buffer / 8, done: 0 })
    }
}

/// The next term that one sorted vocabulary offers to the merge. `run` is that vocabulary's number.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    prefix: u64,
    term: Vec<u8>,
    run: u32,
    documents: u32,
}

struct Cursor {
    terms: BufReader<Take<RegionReader<'static>>>,
    unread: usize,
    /// The matrix columns that were chosen for this vocabulary's latest terms, and are not yet written.
    decided: Vec<f64>,
    /// The row of [`Numbering::features`] at which `decided` belongs.
    row: usize,
}

impl Cursor {
    /// Reads the vocabulary's next term into `head`. Returns false if there is none.
    fn advance(&mut self, head: &mut Head) -> Result<bool> {
        let Some(unread) = self.unread.checked_sub(1) else { return Ok(false) };
        self.unread = unread;
        let mut figures = [0u32; 2];
        self.terms.read_exact(bytemuck::cast_slice_mut(&mut figures)).map_err(Error::system)?;
        head.term.resize(figures[0] as usize, 0);
        self.terms.read_exact(&mut head.term).map_err(Error::system)?;
        head.prefix = Term::new(&head.term).prefix;
        head.documents = figures[1];
        Ok(true)
    }

    fn flush(&mut self, features: &Sheet) -> Result<()> {
        features.write(self.row, &self.decided)?;
        self.row += self.decided.len();
        self.decided.clear();
        Ok(())
    }
}

/// A term of this process's documents.
#[derive(Default)]
pub struct Merged {
    pub term: Vec<u8>,
    /// The number of this process's documents that have the term. For a stop word it shows only whether any does.
    pub documents: u64,
    /// The numbers of the vocabularies that have the term.
    pub runs: Vec<u32>,
}

/// Yields the distinct terms of all the vocabularies in sorted order, and records the matrix column that each becomes.
pub struct Merge {
    numbering: Numbering,
    cursors: Vec<Cursor>,
    heads: BinaryHeap<Reverse<Head>>,
    most_decided: usize,
    done: usize,
}

impl Merge {
    /// Puts the next term in `merged`. Returns false if there is none.
    pub fn next(&mut self, merged: &mut Merged) -> Result<bool> {
        let Some(Reverse(first)) = self.heads.peek() else { return Ok(false) };
        merged.term.clone_from(&first.term);
        merged.documents = 0;
        merged.runs.clear();
        while let Some(mut least) = self.heads.peek_mut()
            && least.0.term == merged.term
        {
            merged.documents += u64::from(least.0.documents);
            merged.runs.push(least.0.run);
            if !self.cursors[least.0.run as usize].advance(&mut least.0)? {
                PeekMut::pop(least);
            }
        }
        self.done += merged.runs.len();
        Ok(true)
    }

    /// How many terms have been merged, and how many there are in all. A term counts once for each vocabulary that has
    /// it.
    pub fn progress(&self) -> (u64, u64) {
        (self.done as u64, self.numbering.features.rows as u64)
    }

    /// Records that a term becomes the matrix column `feature`, which may be [`DROPPED`]. `runs` are the vocabularies
    /// that have the term. Call this for every term, in the order in which [`Self::next`] gave them.
    pub fn decide(&mut self, runs: &[u32], feature: u32) -> Result<()> {
        for &run in runs {
            let cursor = &mut self.cursors[run as usize];
            cursor.decided.push(feature.into());
            if cursor.decided.len() == self.most_decided {
                cursor.flush(&self.numbering.features)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Numbering> {
        self.cursors.iter_mut().try_for_each(|cursor| cursor.flush(&self.numbering.features))?;
        Ok(self.numbering)
    }
}

/// The matrix column that each term of each vocabulary has become.
pub struct Numbering {
    file: Region<'static>,
    runs: Vec<Run>,
    features: Sheet,
}

impl Numbering {
    /// The matrix column, or [`DROPPED`], of each term of the vocabulary `run`. The list is indexed by the term's
    /// number in that vocabulary.
    pub fn of_run(&self, run: u32) -> Result<Vec<u32>> {
        let Run { order, rows, .. } = &self.runs[run as usize];
        let mut features = vec![DROPPED; rows.len()];
        let mut buffer = ValueBuffer::default();
        for band in steps(0..rows.len(), 1 << 15) {
            let numbers =
                self.file.read(order.start + 4 * band.start..order.start + 4 * band.end, &mut buffer)?;
            let decided = self.features.read(rows.start + band.start..rows.start + band.end)?;
            for (&number, feature) in numbers.as_chunks().0.iter().zip(decided) {
                features[u32::from_ne_bytes(number) as usize] = feature as u32;
            }
        }
        Ok(features)
    }
}
