//! Undoes the filters (compression, shuffling and checksums) that HDF5 applied to a chunk.
//!
//! rust-hdf5 undoes most filters. Its zstd, LZ4 and Blosc features are off, because they would add second
//! copies of decoders that Parquet and Zarr already need. This module undoes those three filters with the
//! shared `codecs`, and also bitshuffle, which wraps zstd or LZ4. It undoes LZF too, because rust-hdf5's LZF
//! decoder copies one byte at a time and is slow.

use rust_hdf5::Hdf5Error;
use rust_hdf5::format::messages::filter::{self, Filter, FilterPipeline};

use crate::input::reader::codecs::{self, Decoder};

const UNDONE_HERE: [u16; 5] =
    [filter::FILTER_LZF, filter::FILTER_BLOSC, filter::FILTER_LZ4, filter::FILTER_BSHUF, filter::FILTER_ZSTD];
const UNDONE_BY_LIBRARY: [u16; 6] = [
    filter::FILTER_DEFLATE,
    filter::FILTER_SHUFFLE,
    filter::FILTER_FLETCHER32,
    filter::FILTER_SZIP,
    filter::FILTER_NBIT,
    filter::FILTER_SCALEOFFSET,
];

/// The name of the first filter that cannot be undone.
pub fn unread(pipeline: &FilterPipeline) -> Option<String> {
    let filter = pipeline
        .filters
        .iter()
        .find(|filter| !UNDONE_HERE.contains(&filter.id) && !UNDONE_BY_LIBRARY.contains(&filter.id))?;
    let names =
        [(307, "bzip2"), (32013, "ZFP"), (32017, "SZ"), (32019, "JPEG"), (32024, "SZ3"), (32026, "Blosc2")];
    let name = names.iter().find(|name| name.0 == filter.id);
    Some(name.map_or_else(|| format!("HDF5 filter {}", filter.id), |name| name.1.into()))
}

/// Decodes a stored chunk, which must come to exactly `bytes` bytes. Bit `i` of `skipped` is set if the writer did not
/// apply filter `i` to this chunk.
pub fn undo(
    pipeline: &FilterPipeline,
    mut stored: Vec<u8>,
    skipped: u32,
    bytes: usize,
) -> Result<Vec<u8>, Hdf5Error> {
    let malformed = || Hdf5Error::InvalidState("a chunk fails its checksum or does not unpack".into());
    if !pipeline.filters.iter().any(|filter| UNDONE_HERE.contains(&filter.id)) && !pipeline.filters.is_empty()
    {
        let mut decoded = vec![0; bytes];
        filter::reverse_filters_masked_into(pipeline, &stored, skipped, &mut decoded)?;
        return Ok(decoded);
    }
    let applied = pipeline.filters.iter().zip(0..32).filter(|(_, bit)| skipped >> bit & 1 == 0);
    for (filter, _) in applied.rev() {
        // The buffer is a little larger than a decoded chunk, because the output of this step may still
        // include the checksum or header of a filter that is undone later.
        let room = stored.len().max(bytes + 64);
        stored = if UNDONE_HERE.contains(&filter.id) {
            let mut out = vec![0; room];
            let length = undo_one(filter, &stored, &mut out).ok_or_else(malformed)?;
            out.truncate(length);
            out
        } else {
            let alone = FilterPipeline { filters: vec![filter.clone()] };
            filter::reverse_filters_masked_bounded(&alone, &stored, 0, room)?
        };
    }
    if stored.len() == bytes { Ok(stored) } else { Err(malformed()) }
}

/// Undoes one of the filters in [`UNDONE_HERE`] into the start of `out`, and returns the decoded length.
fn undo_one(filter: &Filter, input: &[u8], out: &mut [u8]) -> Option<usize> {
    let setting = |at: usize| filter.cd_values.get(at).map_or(0, |&value| value as usize);
    match filter.id {
        filter::FILTER_LZF => codecs::lzf(input, out),
        filter::FILTER_BLOSC => codecs::blosc(input, out),
        filter::FILTER_LZ4 => lz4(input, out),
        filter::FILTER_BSHUF => bitshuffle(input, out, [2, 3, 4].map(setting)),
        _ => codecs::zstd(input, out),
    }
}

/// Takes a big-endian integer of `width` bytes from the front of `input`.
fn big_endian(input: &mut &[u8], width: usize) -> Option<usize> {
    Some(input.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// Takes one block from the front of `input`. The block's length precedes it, in four bytes.
fn next_block<'i>(input: &mut &'i [u8]) -> Option<&'i [u8]> {
    let length = big_endian(input, 4)?;
    input.split_off(..length)
}

/// Undoes HDF5's LZ4 filter, which stores the total length, the block length and then the blocks.
fn lz4(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let length = big_endian(&mut input, 8)?;
    let block = big_endian(&mut input, 4)?;
    for out in out.get_mut(..length)?.chunks_mut(block.max(1)) {
        let stored = next_block(&mut input)?;
        codecs::fill(if stored.len() == out.len() { codecs::copy } else { codecs::lz4 }, stored, out)?;
    }
    Some(length)
}

/// Undoes the bitshuffle filter. Its settings are the bytes in an element, the elements in a block (0 for the default),
/// and the compression of each block (0 for none, 2 for LZ4, 3 for zstd).
fn bitshuffle(mut input: &[u8], out: &mut [u8], [size, block, compression]: [usize; 3]) -> Option<usize> {
    let decode: Option<Decoder> =
        *[None, None, Some(codecs::lz4 as Decoder), Some(codecs::zstd)].get(compression)?;
    let (length, block) = match decode {
        Some(_) => (big_endian(&mut input, 8)?, big_endian(&mut input, 4)?),
        None if block == 0 => (input.len(), (8192usize.checked_div(size)? / 8 * 8).max(128) * size),
        None => (input.len(), block * size),
    };
    let (shuffled, rest) = out.get_mut(..length)?.split_at_mut(length - length.checked_rem(8 * size)?);
    if block == 0 {
        return None;
    }
    let mut buffer = vec![0; block.min(length)];
    for out in shuffled.chunks_mut(block) {
        let buffer = &mut buffer[..out.len()];
        match decode {
            Some(decode) => codecs::fill(decode, next_block(&mut input)?, buffer),
            None => codecs::fill(codecs::copy, input.split_off(..out.len())?, buffer),
        }?;
        codecs::unshuffle_bits(buffer, out, size)?;
    }
    codecs::fill(codecs::copy, input, rest).map(|()| length)
}
