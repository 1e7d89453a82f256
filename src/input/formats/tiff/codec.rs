//! Decompresses one strip or tile of a TIFF file. Its bytes are wrapped in a small TIFF file of one strip, which
//! declares its channels as greyscale, and the tiff crate decodes that file. Given the real file, the crate would
//! invert some pictures, refuse some kinds of colour, and fail on some LZW tiles at a picture's edge.

use tiff::TiffResult;
use tiff::decoder::{Decoder, Limits};
use tiff::tags::Tag;

use super::page::Page;

const LONG: u16 = 4;
const BYTES: u16 = 7;
const BLACK_IS_ZERO: usize = 1;
/// The offset of the chunk's bytes in the TIFF file that [`decode`] builds. That file's header and tags come first.
const DATA: usize = 192;

/// Decodes the first `rows` rows of `stored`, a strip or tile of `page`, into `out`, in this machine's byte order.
pub fn decode(page: &Page, rows: usize, stored: &[u8], jpeg_tables: &[u8], out: &mut [u8]) -> TiffResult<()> {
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
    let len = out.len() / page.chunk[0] * rows;
    Decoder::new(std::io::Cursor::new(file))?
        .with_limits(Limits::unlimited())
        .read_chunk_bytes(0, &mut out[..len])
}
