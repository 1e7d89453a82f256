//! Decompresses one strip or tile of a TIFF file. Its bytes are wrapped in a small TIFF file of one strip, which
//! declares its channels as greyscale, and the tiff crate decodes that file. Given the real file, the crate would
//! invert some pictures, refuse some kinds of colour, and fail on some LZW tiles at a picture's edge.

use tiff::TiffResult;
use tiff::decoder::{Decoder, Limits};
use tiff::tags::Tag;
use weezl::{BitOrder, LzwStatus};

use super::page::{DEFLATE, LZW, NO_PREDICTOR, Page, ZSTD};
use crate::input::reader::codecs;

const LONG: u16 = 4;
const BYTES: u16 = 7;
const BLACK_IS_ZERO: usize = 1;
/// The offset of the chunk's bytes in the TIFF file that [`decode`] builds. That file's header and tags come first.
const DATA: usize = 192;

/// Decodes the first `rows` rows of `stored`, a strip or tile of `page`, into `out`, in this machine's byte order.
pub fn decode(page: &Page, rows: usize, stored: &[u8], jpeg_tables: &[u8], out: &mut [u8]) -> TiffResult<()> {
    let len = out.len() / page.chunk[0] * rows;
    let out = &mut out[..len];
    if decode_directly(page, stored, out).is_some() {
        return Ok(());
    }
    let numbers = [
        (Tag::ImageWidth, page.chunk[1]),
        (Tag::ImageLength, rows),
        (Tag::BitsPerSample, page.bits.into()),
        (Tag::Compression, page.compression.into()),
        (Tag::PhotometricInterpretation, BLACK_IS_ZERO),
        (Tag::StripOffsets, DATA),
        (Tag::SamplesPerPixel, page.channels_in_a_chunk()),
        (Tag::RowsPerStrip, if page.is_tiled { page.chunk[0] } else { rows }),
        (Tag::StripByteCounts, stored.len()),
        (Tag::Predictor, page.predictor.into()),
        (Tag::SampleFormat, page.number_kind.into()),
    ];
    let mut tags: Vec<_> = numbers.into_iter().map(|(tag, value)| (tag, LONG, 1, value)).collect();
    if jpeg_tables.len() > 4 {
        tags.push((Tag::JPEGTables, BYTES, jpeg_tables.len(), DATA + stored.len()));
    }
    let mut file = Vec::with_capacity(DATA + stored.len() + jpeg_tables.len());
    file.extend(if page.is_big_endian { b"MM" } else { b"II" });
    let mut put = |value: usize, len: usize| match page.is_big_endian {
        true => file.extend(&(value as u32).to_be_bytes()[4 - len..]),
        false => file.extend(&(value as u32).to_le_bytes()[..len]),
    };
    // The magic number, the offset of the tags, and their count.
    [(42, 2), (8, 4), (tags.len(), 2)].into_iter().for_each(|(value, len)| put(value, len));
    for (tag, kind, count, value) in tags {
        [(tag.to_u16().into(), 2), (kind.into(), 2), (count, 4), (value, 4)]
            .into_iter()
            .for_each(|(value, len)| put(value, len));
    }
    file.resize(DATA, 0);
    file.extend(stored);
    file.extend(jpeg_tables);
    Decoder::new(std::io::Cursor::new(file))?.with_limits(Limits::unlimited()).read_chunk_bytes(0, out)
}

/// Decompresses a chunk in one call, which saves the copies that the tiff crate's streams make. Returns `None` if the
/// chunk needs any further step, or does not fill `out` exactly. The crate then decodes it, or explains its fault.
fn decode_directly(page: &Page, stored: &[u8], out: &mut [u8]) -> Option<()> {
    let is_native = page.bits == 8 || page.is_big_endian == cfg!(target_endian = "big");
    match page.compression {
        _ if !is_native || page.predictor != NO_PREDICTOR => None,
        LZW => codecs::fill(lzw, stored, out),
        DEFLATE => codecs::fill(codecs::zlib, stored, out),
        ZSTD => codecs::fill(codecs::zstd, stored, out),
        _ => None,
    }
}

/// Decompresses TIFF's kind of LZW, until `out` is full or the stream ends. Returns the number of bytes written.
fn lzw(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    // Some writers leave out the code that ends the stream, so nothing is read once `out` is full.
    let options = weezl::decode::Configuration::with_tiff_size_switch(BitOrder::Msb, 8);
    let mut decoder = options.with_yield_on_full_buffer(true).build();
    let mut written = 0;
    while written < out.len() {
        let step = decoder.decode_bytes(input, &mut out[written..]);
        input = &input[step.consumed_in..];
        written += step.consumed_out;
        if !matches!(step.status.ok()?, LzwStatus::Ok) {
            break;
        }
    }
    Some(written)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn lzw_gives_the_bytes_back_and_never_fills_from_a_cut_stream(
            bytes in prop::collection::vec(0..4_u8, 16..20_000),
            noise in prop::collection::vec(any::<u8>(), 0..200),
        ) {
            let stored = weezl::encode::Encoder::with_tiff_size_switch(BitOrder::Msb, 8).encode(&bytes).unwrap();
            let mut out = vec![0; bytes.len()];
            prop_assert_eq!(codecs::fill(lzw, &stored, &mut out), Some(()));
            prop_assert_eq!(&out, &bytes);
            prop_assert_eq!(codecs::fill(lzw, &stored[..stored.len() / 2], &mut out), None);
            prop_assert!(lzw(&noise, &mut out).is_none_or(|written| written <= bytes.len()));
        }
    }
}
