//! Decodes one strip or tile of a TIFF file.
//!
//! LZW, Deflate and zstd are decompressed here, because the tiff crate makes more copies, and stops before a stream's
//! checksum. The crate does the rest: JPEG, PackBits, predictors and byte order. It is given a small TIFF file of one
//! strip, which declares its channels as greyscale. Given the real file, it would invert some pictures and refuse some
//! kinds of colour.

use std::io::{self, Read};

use tiff::TiffResult;
use tiff::decoder::{Decoder, Limits};
use tiff::tags::Tag;
use weezl::{BitOrder, LzwStatus};

use super::page::{DEFLATE, LZW, NO_PREDICTOR, OLD_DEFLATE, Page, UNCOMPRESSED, ZSTD};

const LONG: u16 = 4;
const BYTES: u16 = 7;
const BLACK_IS_ZERO: usize = 1;
/// The offset of the chunk's bytes in the TIFF file that [`one_strip_file`] builds. Its header and tags come first.
const DATA: usize = 192;

/// Decodes the first `rows` rows of `stored`, a strip or tile of `page`, into `out`, in this machine's byte order.
pub fn decode(page: &Page, rows: usize, stored: &[u8], jpeg_tables: &[u8], out: &mut [u8]) -> TiffResult<()> {
    let len = out.len() / page.chunk[0] * rows;
    let out = &mut out[..len];
    let finish = |file: Vec<u8>, out: &mut [u8]| {
        Decoder::new(io::Cursor::new(file))?.with_limits(Limits::unlimited()).read_chunk_bytes(0, out)
    };
    match page.compression {
        LZW => lzw(stored, out)?,
        DEFLATE | OLD_DEFLATE => read_to_checksum(flate2::bufread::ZlibDecoder::new(stored), out)?,
        ZSTD => read_to_checksum(zstd::Decoder::with_buffer(stored)?.single_frame(), out)?,
        other => return finish(one_strip_file(page, rows, other, stored, jpeg_tables), out),
    }
    let is_native = page.bits == 8 || page.is_big_endian == cfg!(target_endian = "big");
    if is_native && page.predictor == NO_PREDICTOR {
        return Ok(());
    }
    finish(one_strip_file(page, rows, UNCOMPRESSED, out, &[]), out)
}

/// Fills `out` from `stream`, and then reads the stream to its end, where its checksum is. A tile at the bottom of a
/// picture has more rows than `out` takes.
fn read_to_checksum(mut stream: impl Read, out: &mut [u8]) -> io::Result<()> {
    stream.read_exact(out)?;
    io::copy(&mut stream, &mut io::sink()).map(drop)
}

/// Fills `out` from TIFF's kind of LZW. The rest of `input` is not read, since some writers leave out its end code.
fn lzw(mut input: &[u8], mut out: &mut [u8]) -> io::Result<()> {
    let options = weezl::decode::Configuration::with_tiff_size_switch(BitOrder::Msb, 8);
    let mut decoder = options.with_yield_on_full_buffer(true).build();
    loop {
        let step = decoder.decode_bytes(input, out);
        input = &input[step.consumed_in..];
        out = &mut out[step.consumed_out..];
        match step.status {
            _ if out.is_empty() => return Ok(()),
            Ok(LzwStatus::Ok) => {}
            Ok(_) => return Err(io::Error::new(io::ErrorKind::InvalidData, "an LZW stream ends too soon")),
            Err(fault) => return Err(io::Error::new(io::ErrorKind::InvalidData, fault)),
        }
    }
}

/// A TIFF file whose only strip is `stored`. The strip has `rows` rows of a chunk of `page`, under `compression`.
fn one_strip_file(page: &Page, rows: usize, compression: u16, stored: &[u8], jpeg_tables: &[u8]) -> Vec<u8> {
    let numbers = [
        (Tag::ImageWidth, page.chunk[1]),
        (Tag::ImageLength, rows),
        (Tag::BitsPerSample, page.bits.into()),
        (Tag::Compression, compression.into()),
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
    file
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn lzw_gives_the_bytes_back_and_refuses_a_cut_stream(bytes in prop::collection::vec(0..4_u8, 16..20_000)) {
            let stored = weezl::encode::Encoder::with_tiff_size_switch(BitOrder::Msb, 8).encode(&bytes).unwrap();
            let mut out = vec![0; bytes.len()];
            lzw(&stored, &mut out).unwrap();
            prop_assert_eq!(&out, &bytes);
            prop_assert!(lzw(&stored[..stored.len() / 2], &mut out).is_err());
        }
    }

    #[test]
    fn a_changed_byte_is_found_even_if_only_the_first_rows_are_wanted() {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(&[7; 1000]).unwrap();
        let mut stored = encoder.finish().unwrap();
        let read = |stored: &[u8]| read_to_checksum(flate2::bufread::ZlibDecoder::new(stored), &mut [0; 100]);
        read(&stored).unwrap();
        stored[50] = 8;
        assert!(read(&stored).is_err());
    }
}
