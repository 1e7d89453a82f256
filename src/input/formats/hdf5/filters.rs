//! Undoes the filters of a chunk. The usual ones are undone here, since the library is built without optimisation.

use rust_hdf5::Hdf5Error;
use rust_hdf5::format::messages::filter::{self, Filter, FilterPipeline};

use crate::input::reader::codecs::{self, Decoder};

const OURS: [u16; 8] = [
    filter::FILTER_DEFLATE,
    filter::FILTER_SHUFFLE,
    filter::FILTER_FLETCHER32,
    filter::FILTER_LZF,
    filter::FILTER_BLOSC,
    filter::FILTER_LZ4,
    filter::FILTER_BSHUF,
    filter::FILTER_ZSTD,
];
const THE_LIBRARYS: [u16; 3] = [filter::FILTER_SZIP, filter::FILTER_NBIT, filter::FILTER_SCALEOFFSET];

/// The name of the first filter that cannot be undone.
pub fn unread(pipeline: &FilterPipeline) -> Option<String> {
    let filter = pipeline
        .filters
        .iter()
        .find(|filter| !OURS.contains(&filter.id) && !THE_LIBRARYS.contains(&filter.id))?;
    let names =
        [(307, "bzip2"), (32013, "ZFP"), (32017, "SZ"), (32019, "JPEG"), (32024, "SZ3"), (32026, "Blosc2")];
    let name = names.iter().find(|name| name.0 == filter.id);
    Some(name.map_or_else(|| format!("HDF5 filter {}", filter.id), |name| name.1.into()))
}

/// A chunk of `bytes` bytes. A bit of `skipped` is set for each filter that it did not go through.
pub fn undo(
    pipeline: &FilterPipeline,
    mut stored: Vec<u8>,
    skipped: u32,
    bytes: usize,
) -> Result<Vec<u8>, Hdf5Error> {
    let malformed = || Hdf5Error::InvalidState("a chunk fails its checksum or does not unpack".into());
    let applied = pipeline.filters.iter().zip(0..32).filter(|(_, bit)| skipped >> bit & 1 == 0);
    for (filter, _) in applied.rev() {
        if THE_LIBRARYS.contains(&filter.id) {
            let (alone, mut image) = (FilterPipeline { filters: vec![filter.clone()] }, vec![0; bytes]);
            filter::reverse_filters_masked_into(&alone, &stored, 0, &mut image)?;
            stored = image;
            continue;
        }
        // A checksum or another filter's header may lie under the compression.
        let mut out = vec![0; stored.len().max(bytes + 64)];
        let length = undo_one(filter, &stored, &mut out).ok_or_else(malformed)?;
        out.truncate(length);
        stored = out;
    }
    if stored.len() == bytes { Ok(stored) } else { Err(malformed()) }
}

fn undo_one(filter: &Filter, input: &[u8], out: &mut [u8]) -> Option<usize> {
    let setting = |at: usize| filter.cd_values.get(at).map_or(0, |&value| value as usize);
    match filter.id {
        filter::FILTER_DEFLATE => codecs::zlib(input, out),
        filter::FILTER_SHUFFLE => codecs::unshuffle(input, out, setting(0)),
        filter::FILTER_FLETCHER32 => codecs::copy(verified(input)?, out),
        filter::FILTER_LZF => codecs::lzf(input, out),
        filter::FILTER_BLOSC => codecs::blosc(input, out),
        filter::FILTER_LZ4 => lz4(input, out),
        filter::FILTER_BSHUF => bitshuffle(input, out, [2, 3, 4].map(setting)),
        _ => codecs::zstd(input, out),
    }
}

/// What precedes a Fletcher checksum, if it is right.
fn verified(input: &[u8]) -> Option<&[u8]> {
    let (data, stored) = input.split_last_chunk::<4>()?;
    let (mut sum, mut sum_of_sums) = (0u64, 0u64);
    for piece in data.chunks(1 << 16) {
        for pair in piece.chunks(2) {
            sum += u64::from(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
            sum_of_sums += sum;
        }
        (sum, sum_of_sums) = (sum % 65535, sum_of_sums % 65535);
    }
    let stored = u64::from(u32::from_le_bytes(*stored));
    ((stored & 65535) % 65535 == sum && (stored >> 16) % 65535 == sum_of_sums).then_some(data)
}

fn big_endian(input: &mut &[u8], width: usize) -> Option<usize> {
    Some(input.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// The next block, after its length.
fn next_block<'i>(input: &mut &'i [u8]) -> Option<&'i [u8]> {
    let length = big_endian(input, 4)?;
    input.split_off(..length)
}

fn lz4(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let (length, block) = (big_endian(&mut input, 8)?, big_endian(&mut input, 4)?);
    for out in out.get_mut(..length)?.chunks_mut(block.max(1)) {
        let stored = next_block(&mut input)?;
        codecs::fill(if stored.len() == out.len() { codecs::copy } else { codecs::lz4 }, stored, out)?;
    }
    Some(length)
}

/// `block` counts elements of `size` bytes.
fn bitshuffle(mut input: &[u8], out: &mut [u8], [size, block, compression]: [usize; 3]) -> Option<usize> {
    let decode: Option<Decoder> =
        *[None, None, Some(codecs::lz4 as Decoder), Some(codecs::zstd)].get(compression)?;
    let (length, block) = match decode {
        Some(_) => (big_endian(&mut input, 8)?, big_endian(&mut input, 4)?),
        None if block == 0 => (input.len(), (8192usize.checked_div(size)? / 8 * 8).max(128) * size),
        None => (input.len(), block * size),
    };
    let (shuffled, rest) = out.get_mut(..length)?.split_at_mut(length - length.checked_rem(8 * size)?);
    let mut buffer = vec![0; block.min(length)];
    for out in shuffled.chunks_mut(Some(block).filter(|&block| block > 0)?) {
        let buffer = &mut buffer[..out.len()];
        match decode {
            Some(decode) => codecs::fill(decode, next_block(&mut input)?, buffer),
            None => codecs::fill(codecs::copy, input.split_off(..out.len())?, buffer),
        }?;
        codecs::unshuffle_bits(buffer, out, size)?;
    }
    codecs::fill(codecs::copy, input, rest).map(|()| length)
}
