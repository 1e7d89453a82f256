//! Parses a text file in a pipeline, so that decompressing, parsing and storing run at the same time.

use rayon::prelude::*;

use super::file::{Chunk, TextFile};
use crate::error::Result;
use crate::runtime::{Context, Use};

/// The number of bytes of text that are read ahead at a time for each parsing thread.
const BYTES_PER_THREAD: usize = 256 << 10;

/// Parses the rest of `source` on all threads, and hands the results to `consume` in file order.
///
/// Each round reads some chunks, parses the chunks of the previous round, and consumes the results of the round
/// before that. The error returned is the first in the file, whatever the number of threads.
pub fn parse_in_order<T: Send>(
    source: &mut TextFile,
    context: &Context,
    cut: impl Fn(&[u8]) -> Option<usize> + Sync,
    parse: impl Fn(&Chunk) -> Result<T> + Sync,
    mut consume: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    // Parsed values can take ten times the size of their text, and the values of two rounds are in memory at once.
    let round_bytes =
        (rayon::current_num_threads() * BYTES_PER_THREAD).min(context.budget.share(Use::Line) / 5);
    let mut unparsed: Vec<Result<Chunk>> = Vec::new();
    let mut parsed: Vec<Result<T>> = Vec::new();
    let mut more = true;
    while more || !unparsed.is_empty() || !parsed.is_empty() {
        let to_parse = std::mem::take(&mut unparsed);
        let to_consume = std::mem::take(&mut parsed);
        rayon::in_place_scope(|scope| {
            if more {
                scope.spawn(|_| more = read_round(source, &cut, round_bytes, &mut unparsed));
            }
            scope.spawn(|_| parsed = to_parse.into_par_iter().map(|chunk| parse(&chunk?)).collect());
            to_consume.into_iter().try_for_each(|batch| consume(batch?))
        })?;
        source.report_progress(context)?;
    }
    Ok(())
}

/// Appends chunks to `chunks` until they have more than `round_bytes` of text. Returns false if the file ends first, or
/// if a read fails, in which case the last item is the error.
fn read_round(
    source: &mut TextFile,
    cut: impl Fn(&[u8]) -> Option<usize>,
    round_bytes: usize,
    chunks: &mut Vec<Result<Chunk>>,
) -> bool {
    let mut bytes = 0;
    while bytes <= round_bytes {
        let Some(chunk) = source.next_chunk(&cut).transpose() else { return false };
        let length = chunk.as_ref().ok().map(|chunk| chunk.text.len());
        chunks.push(chunk);
        let Some(length) = length else { return false };
        bytes += length;
    }
    true
}
