//! What must be known of each sample of a long table, beside its values.
//!
//! The samples may be too many for RAM, so these notes go through the sorter with the entries, in columns that no
//! feature has. A note is a number. Anything longer goes on a [`Shelf`], and the note says where.

use crate::error::Result;
use crate::runtime::Context;
use crate::store::build::sorter::FIRST_NOTE;
use crate::store::{Region, SortedRows, Spool, ValueBuffer};

/// Where the text of the sample's key is.
pub const KEY: u32 = FIRST_NOTE;
/// Where the sample's labels are.
pub const LABELS: u32 = FIRST_NOTE + 1;
/// Stands in for entries that `where` refused, so that their sample is still counted.
pub const REFUSED: u32 = FIRST_NOTE + 2;
/// The hash of the first label. Those of the others follow it.
pub const FIRST_HASH: u32 = FIRST_NOTE + 3;

/// The notes of some sorted rows.
pub struct Notes {
    /// One more than the rows, from 0.
    offsets: Vec<usize>,
    notes: Vec<(u32, f64)>,
}

impl Notes {
    /// Leaves `rows` with only their values.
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

    /// The first note that was made in this column, and whether a later one differed.
    pub fn get(&self, row: usize, column: u32) -> Option<(u64, bool)> {
        let own = &self.notes[self.offsets[row]..self.offsets[row + 1]];
        let value = own[own.binary_search_by_key(&column, |note| note.0).ok()?].1;
        Some((value.abs() as u64, value.is_sign_negative()))
    }
}

/// Runs of bytes, each after its length.
pub struct ShelfWriter<'c>(Spool<'c>);

impl<'c> ShelfWriter<'c> {
    pub fn new(ram_limit: usize, context: &'c Context<'c>) -> Self {
        Self(Spool::new(ram_limit, context))
    }

    /// Gives the note that says where the bytes are.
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
        /// One read of this many bytes finds the length and, most often, all that follows it.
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
