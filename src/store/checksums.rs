//! A CRC-32 for each block of a file, so that any range of the file can be verified alone and in parallel.

use std::ops::Range;

use crc32fast::Hasher;
use rayon::prelude::*;

use super::region::Region;
use super::values::{ValueBuffer, steps};
use crate::error::Result;
use crate::runtime::Context;

pub const BLOCK: usize = 4 << 20;

/// The checksums of a file that is being written from start to end.
#[derive(Clone, Default)]
pub struct Checksums {
    finished: Vec<u32>,
    current: Hasher,
    len: usize,
}

impl Checksums {
    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (head, rest) = bytes.split_at(bytes.len().min(BLOCK - self.len % BLOCK));
            self.current.update(head);
            self.len += head.len();
            if self.len.is_multiple_of(BLOCK) {
                self.finished.push(std::mem::take(&mut self.current).finalize());
            }
            bytes = rest;
        }
    }

    /// The number of bytes seen so far.
    pub fn position(&self) -> usize {
        self.len
    }

    pub fn finish(mut self) -> Vec<u32> {
        if !self.len.is_multiple_of(BLOCK) {
            self.finished.push(self.current.finalize());
        }
        self.finished
    }
}

/// The index of the first block of `body` that overlaps the bytes in `range` and does not have its `expected` checksum.
pub fn first_damaged(
    body: &Region<'_>,
    expected: &[u32],
    range: Range<usize>,
    context: &Context,
) -> Result<Option<usize>> {
    let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
    body.announce(blocks.start * BLOCK..body.len().min(blocks.end * BLOCK));
    for wave in steps(blocks.clone(), 8 * rayon::current_num_threads()) {
        let sums = wave.clone().into_par_iter().map_init(ValueBuffer::default, |buffer, block| {
            let mut hasher = Hasher::new();
            for piece in steps(block * BLOCK..body.len().min((block + 1) * BLOCK), 1 << 17) {
                hasher.update(body.read(piece, buffer)?);
            }
            Ok(hasher.finalize())
        });
        let sums = sums.collect::<Result<Vec<_>>>()?;
        if let Some(block) = wave.clone().find(|&block| sums[block - wave.start] != expected[block]) {
            return Ok(Some(block));
        }
        let bytes = |blocks: usize| (blocks * BLOCK) as u64;
        context.advance("verifying", bytes(wave.end - blocks.start), bytes(blocks.len()))?;
    }
    Ok(None)
}
