//! Notes: facts about each sample of a long table other than its values, such as its key and its labels.
//!
//! The samples may be too many for RAM, so the notes are sorted along with the matrix's entries. A note is an
//! extra entry in its sample's row, in a column beyond those of the features, and so it holds one number.
//! Anything longer is written to a [`Shelf`], and the note holds its position there.

use crate::error::Result;
use crate::runtime::Context;
use crate::store::build::sorter::FIRST_NOTE;
use crate::store::{Region, SortedRows, Spool, ValueBuffer};

/// A column number that no feature has. If a long table's sample keys are text and have outgrown RAM, a sample's entry
/// in this column holds the position of its key in a [`Shelf`].
pub const KEY: u32 = FIRST_NOTE;
/// A column number that no feature has. While a long table is sorted, a sample's entry in this column holds the
/// position of its labels in a [`Shelf`].
pub const LABELS: u32 = FIRST_NOTE + 1;
/// A column number that no feature has. An entry that fails `where` is replaced by a placeholder in this column. So a
/// sample keeps its row, and is counted, even if all its entries fail.
pub const REFUSED: u32 = FIRST_NOTE + 2;
/// A column number that no feature has. While a long table is sorted, a sample's entry in column `FIRST_HASH + i` holds
/// the hash of its label `i`. Two different hashes show that the label varies within the sample.
pub const FIRST_HASH: u32 = FIRST_NOTE + 3;

/// The extra entries of a batch of sorted samples. Such an entry, called a note, is not a value of the matrix. It
/// carries a fact about its sample, such as a label's hash, through the sort.
pub struct Notes {
    /// Sample `i` has the pairs of column and value in `notes[offsets[i]..offsets[i + 1]]`.
    offsets: Vec<usize>,
    notes: Vec<(u32, f64)>,
}

impl Notes {
    /// Removes and returns the entries of `rows` that are in column [`FIRST_NOTE`] or beyond, so that `rows` is left
    /// with only the matrix's values.
    pub fn take_from(rows: &mut SortedRows) -> Self {
        let mut taken = Self { offsets: vec![0], notes: Vec::new() };
        let mut start = 0;
        for row in 0..rows.keys.len() {
            let end = rows.offsets[row + 1] as usize;
            let first_note = start + rows.columns[start..end].partition_point(|&column| column < FIRST_NOTE);
            if !taken.notes.is_empty() {
                rows.columns.copy_within(start..first_note, start - taken.notes.len());
                rows.values.copy_within(start..first_note, start - taken.notes.len());
            }
            taken.notes.extend((first_note..end).map(|at| (rows.columns[at], rows.values[at])));
            taken.offsets.push(taken.notes.len());
            rows.offsets[row + 1] = (end - taken.notes.len()) as u64;
            start = end;
        }
        rows.columns.truncate(start - taken.notes.len());
        rows.values.truncate(start - taken.notes.len());
        taken
    }

    /// The first value that sample `row` was given in the extra column `column`, and whether a later value there
    /// differed from it. It is `None` if the sample has no entry in that column.
    pub fn get(&self, row: usize, column: u32) -> Option<(u64, bool)> {
        let own = &self.notes[self.offsets[row]..self.offsets[row + 1]];
        let value = own[own.binary_search_by_key(&column, |note| note.0).ok()?].1;
        Some((value.abs() as u64, value.is_sign_negative()))
    }
}

/// Writes a [`Shelf`]: a store of byte strings, each preceded by its length, that are read back by position.
pub struct ShelfWriter<'c>(Spool<'c>);

impl<'c> ShelfWriter<'c> {
    pub fn new(ram_limit: usize, context: &'c Context<'c>) -> Self {
        Self(Spool::new(ram_limit, context))
    }

    /// Appends `bytes` and returns their position. The position is an f64 so that the caller can store it as the value
    /// of an extra matrix entry, which stays with its sample while the entries are sorted by row and column.
    pub fn put(&mut self, bytes: &[u8]) -> Result<f64> {
        let place = self.0.len();
        self.0.append(&(bytes.len() as u32).to_ne_bytes())?;
        self.0.append(bytes)?;
        Ok(place as f64)
    }

    pub fn finish(self) -> Result<Shelf> {
        Ok(Shelf { region: self.0.finish()?, buffer: ValueBuffer::default() })
    }
}

pub struct Shelf {
    region: Region<'static>,
    buffer: ValueBuffer,
}

impl Shelf {
    pub fn get(&mut self, place: u64) -> Result<Vec<u8>> {
        /// The size of the first read. It covers the string's 4-byte length and, most often, the whole string
        /// too.
        const USUAL: usize = 128;
        let start = place as usize;
        let mut bytes = self.region.read(start..self.region.len().min(start + USUAL), &mut self.buffer)?;
        let end = 4 + bytemuck::pod_read_unaligned::<u32>(&bytes[..4]) as usize;
        if end > USUAL {
            bytes = self.region.read(start..start + end, &mut self.buffer)?;
        }
        Ok(bytes[4..end].into())
    }
}
