//! What the tags of one page of a TIFF file say about its pixels and where they are.

use std::io::BufReader;
use std::ops::Range;

use tiff::TiffResult;
use tiff::decoder::ifd::Value;
use tiff::decoder::{ChunkType, Decoder, Limits};
use tiff::tags::{ByteOrder, Tag};

use crate::input::locate::ByteSource;
use crate::input::reader::Encoding;

pub type TiffDecoder = Decoder<BufReader<ByteSource>>;

pub const Y_CB_CR: u16 = 6;
pub const UNCOMPRESSED: u16 = 1;
pub const LZW: u16 = 5;
pub const JPEG: u16 = 7;
pub const DEFLATE: u16 = 8;
pub const OLD_DEFLATE: u16 = 32946;
pub const PACK_BITS: u16 = 32773;
pub const ZSTD: u16 = 50000;
pub const NO_PREDICTOR: u16 = 1;
const IMAGE_DEPTH: Tag = Tag::Unknown(32997);
/// A MetaMorph stack has a single page, and this tag has a value for each plane.
const METAMORPH_PLANES: Tag = Tag::Unknown(33629);

/// Opens a TIFF file at its first page. The list of values in one tag may take up to `room` bytes of memory.
pub fn decoder(bytes: &ByteSource, room: usize) -> TiffResult<TiffDecoder> {
    let mut limits = Limits::default();
    limits.decoding_buffer_size = room;
    limits.intermediate_buffer_size = usize::MAX;
    Ok(Decoder::new(BufReader::with_capacity(1 << 12, bytes.starting_at(0)))?.with_limits(limits))
}

/// The shape of one page and how its pixels are stored. All the pages of a stack must agree in every field.
#[derive(Clone, PartialEq)]
pub struct Page {
    pub height: usize,
    pub width: usize,
    /// The number of values that a pixel has.
    pub channels: usize,
    /// The number of alpha (opacity) channels, which is 0 or 1. An alpha channel is the last of the channels.
    pub alpha_channels: usize,
    /// Whether each channel is stored as a picture of its own.
    pub is_planar: bool,
    pub bits: u16,
    /// The value of the tag SampleFormat: 1 for unsigned integers, 2 for signed ones and 3 for floats.
    pub number_kind: u16,
    pub is_big_endian: bool,
    pub photometric: u16,
    pub compression: u16,
    pub predictor: u16,
    pub is_tiled: bool,
    /// A feature of the page that this reader does not support, in words.
    pub unsupported: Option<&'static str>,
    /// The height and the width of a strip or a tile.
    pub chunk: [usize; 2],
}

impl Page {
    /// The decoder's current page, or `None` if that is only a thumbnail or a mask of another page.
    pub fn of(decoder: &mut TiffDecoder) -> TiffResult<Option<Self>> {
        const THUMBNAIL_OR_MASK: u32 = 0b101;
        if decoder
            .find_tag_unsigned::<u32>(Tag::NewSubfileType)?
            .is_some_and(|kind| kind & THUMBNAIL_OR_MASK != 0)
        {
            return Ok(None);
        }
        let (width, height) = decoder.dimensions()?;
        let (chunk_width, chunk_height) = decoder.chunk_dimensions();
        let is_tiled = decoder.get_chunk_type() == ChunkType::Tile;
        let chunk_height = if is_tiled { chunk_height } else { chunk_height.min(height) };
        let extras = decoder.find_tag_unsigned_vec::<u16>(Tag::ExtraSamples)?.unwrap_or_default();
        let is_big_endian = decoder.byte_order() == ByteOrder::BigEndian;
        let is_metamorph =
            matches!(decoder.find_tag(METAMORPH_PLANES)?, Some(Value::List(planes)) if planes.len() > 1);
        let mut first = |tag: Tag, default: u16| {
            decoder
                .find_tag_unsigned_vec::<u16>(tag)
                .map(|all| all.and_then(|all| all.first().copied()).unwrap_or(default))
        };
        let channels = usize::from(first(Tag::SamplesPerPixel, 1)?);
        let photometric = first(Tag::PhotometricInterpretation, 1)?;
        let compression = first(Tag::Compression, UNCOMPRESSED)?;
        let is_planar = channels > 1 && first(Tag::PlanarConfiguration, 1)? == 2;
        let unsupported = [
            (is_metamorph || first(IMAGE_DEPTH, 1)? > 1, "several planes in one page"),
            (first(Tag::FillOrder, 1)? != 1, "its bits in reverse order"),
            (
                photometric == Y_CB_CR && (compression != JPEG || is_planar || channels != 3),
                "YCbCr colours other than JPEG's",
            ),
        ];
        Ok(Some(Self {
            height: height as usize,
            width: width as usize,
            channels,
            alpha_channels: usize::from(matches!(extras[..], [1 | 2]) && channels > 1),
            is_planar,
            bits: first(Tag::BitsPerSample, 1)?,
            number_kind: first(Tag::SampleFormat, 1)?,
            is_big_endian,
            photometric,
            compression,
            predictor: first(Tag::Predictor, NO_PREDICTOR)?,
            is_tiled,
            unsupported: unsupported.into_iter().find_map(|(applies, words)| applies.then_some(words)),
            chunk: [chunk_height.max(1) as usize, chunk_width.max(1) as usize],
        }))
    }

    /// Builds a shape, in the page's stored order of axes, from `sides` (a height and a width). If the page has several
    /// channels, an axis of length `channels` is added: first if the page is planar, and otherwise last.
    pub fn with_channels(&self, sides: [usize; 2], channels: usize) -> Vec<usize> {
        let mut shape = sides.to_vec();
        if self.channels > 1 {
            shape.insert(if self.is_planar { 0 } else { 2 }, channels);
        }
        shape
    }

    pub fn channels_in_a_chunk(&self) -> usize {
        if self.is_planar { 1 } else { self.channels }
    }

    pub fn shape(&self) -> Vec<usize> {
        self.with_channels([self.height, self.width], self.channels)
    }

    /// How the file stores a number, or `None` if that is a kind that is not read.
    pub fn encoding(&self) -> Option<Encoding> {
        let kind = ["u", "i", "f"].get(usize::from(self.number_kind).checked_sub(1)?)?;
        let order = if self.is_big_endian { '>' } else { '<' };
        Encoding::from_descr(&format!("{order}{kind}{}", self.bits / 8))
            .filter(|_| self.bits.is_multiple_of(8))
    }

    /// The range of the file that holds the values of the decoder's current page. Returns `None` unless the values need
    /// no decoding and lie in strips that follow one another with no gaps or padding.
    pub fn plain_bytes(&self, decoder: &mut TiffDecoder) -> TiffResult<Option<Range<u64>>> {
        if self.compression != UNCOMPRESSED || self.is_tiled || self.predictor != NO_PREDICTOR {
            return Ok(None);
        }
        let starts = decoder.get_tag_u64_vec(Tag::StripOffsets)?;
        let lengths = decoder.get_tag_u64_vec(Tag::StripByteCounts)?;
        let first = starts.first().copied().unwrap_or(0);
        let end = starts
            .iter()
            .zip(lengths)
            .try_fold(first, |end, (&start, len)| end.checked_add(len).filter(|_| start == end));
        let len =
            self.shape().iter().try_fold(u64::from(self.bits / 8), |len, &side| len.checked_mul(side as u64));
        Ok(end.filter(|end| Some(end - first) == len).map(|end| first..end))
    }
}
