//! Handles the text keys of a long table's samples when they are too many for RAM.
//!
//! The sorter needs an integer code for each key. Entries wait in scratch files, called piles, and the hash
//! of an entry's key chooses its pile. All the entries of one key are then in one pile, so the piles can be
//! given codes one at a time. Codes rise in the order in which the keys first appear, and a key's entries
//! keep their order, so the result is the same as if the keys had fitted in RAM.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use arrow::array::StringArray;

use super::notes::{KEY, Shelf, ShelfWriter};
use crate::error::Result;
use crate::runtime::{Context, Use};
use crate::store::{Region, Sorter, Spool};

const PILES: usize = 8;
/// The bytes that a key takes in the hash table beside its text, at the moment when the table doubles.
const KEY_BYTES: usize = 112;

/// The fixed-size start of an entry's record in scratch. It holds the row number that the key gets if it is new (u64),
/// the value (f64), the feature (u32) and the key's length (u32). The key's bytes follow it.
type Head = [u32; 6];

pub struct Piles<'c> {
    piles: Vec<Spool<'c>>,
    hasher: RandomState,
    context: &'c Context<'c>,
}

impl<'c> Piles<'c> {
    /// Makes the scratch files, and writes the `known` keys to them. Those keys were numbered while they still fitted
    /// in RAM, and `known` lists them in that order. Each is written as a record without a value, so that it keeps its
    /// number.
    pub fn new(known: &StringArray, context: &'c Context<'c>) -> Result<Self> {
        let mut piles = Self::empty(context);
        known
            .iter()
            .flatten()
            .zip(0..)
            .try_for_each(|(key, code)| piles.push(key.as_bytes(), code, KEY, 0.0))?;
        Ok(piles)
    }

    fn empty(context: &'c Context<'c>) -> Self {
        Self {
            piles: (0..PILES).map(|_| Spool::new(0, context)).collect(),
            hasher: RandomState::new(),
            context,
        }
    }

    /// Adds an entry. If this is the key's first entry, `code` becomes the key's row number in the sort. So `code` must
    /// be greater in each call.
    pub fn push(&mut self, key: &[u8], code: u64, feature: u32, value: f64) -> Result<()> {
        let head: Head = bytemuck::cast([code, value.to_bits(), bytemuck::cast([feature, key.len() as u32])]);
        let pile = &mut self.piles[self.hasher.hash_one(key) as usize % PILES];
        pile.append(bytemuck::bytes_of(&head)).and_then(|()| pile.append(key))
    }

    /// Gives `sorter` every entry, in the row whose number came with its key's first entry. Returns a [`Shelf`] with
    /// the keys' text. Each row also gets an extra entry in column [`KEY`], which holds the position of its key in that
    /// shelf.
    pub fn finish(self, sorter: &mut Sorter<'c>) -> Result<Shelf> {
        let context = self.context;
        let mut texts = ShelfWriter::new(0, self.context);
        let mut waiting = self.into_regions()?;
        while let Some(pile) = waiting.pop() {
            let mut codes = HashMap::<Box<[u8]>, u64>::new();
            let mut bytes = 0;
            let mut rest = Self::empty(context);
            for_each_record(&pile, context, |key, own, feature, value| {
                let code = match codes.get(key) {
                    Some(&code) => code,
                    None if bytes > context.budget.share(Use::SampleKeys) / 2 => {
                        return rest.push(key, own, feature, value);
                    }
                    None => {
                        bytes += key.len() + KEY_BYTES;
                        codes.insert(key.into(), own);
                        sorter.push(own, KEY, texts.put(key)?)?;
                        own
                    }
                };
                if feature == KEY { Ok(()) } else { sorter.push(code, feature, value) }
            })?;
            waiting.extend(rest.into_regions()?);
        }
        texts.finish()
    }

    fn into_regions(self) -> Result<Vec<Region<'static>>> {
        self.piles.into_iter().filter(|pile| pile.len() > 0).map(Spool::finish).collect()
    }
}

fn for_each_record(
    pile: &Region<'_>,
    context: &Context,
    mut take: impl FnMut(&[u8], u64, u32, f64) -> Result<()>,
) -> Result<()> {
    let mut held = Vec::new();
    pile.for_each_piece(|piece| {
        held.extend_from_slice(piece);
        let mut rest = &held[..];
        while let Some((head, after)) = rest.split_first_chunk::<{ size_of::<Head>() }>()
            && let [code, value, last] = bytemuck::cast::<_, [u64; 3]>(*head)
            && let [feature, len] = bytemuck::cast::<_, [u32; 2]>(last)
            && let Some((key, after)) = after.split_at_checked(len as usize)
        {
            take(key, code, feature, f64::from_bits(value))?;
            rest = after;
        }
        held.drain(..held.len() - rest.len());
        context.check_cancelled()
    })
}
