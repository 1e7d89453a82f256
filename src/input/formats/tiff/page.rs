//! What the tags of one page of a TIFF file say about its pixels and where they are.

use std::io::BufReader;
use std::ops::Range;

use tiff::TiffResult;
use tiff::decoder::{ChunkType, Decoder, Limits};
use tiff::tags::{ByteOrder, Tag};

use crate::input::locate::ByteSource;
use crate::input::reader::Encoding;

pub type TiffDecoder = Decoder<BufReader<ByteSource>>;

pub const WHITE_IS_ZERO: u16 = 0;
pub const Y_CB_CR: u16 = 6;
pub const UNCOMPRESSED: u16 = 1;

/// Opens a TIFF file at its first page. The list of values in one tag may take up to `room` bytes of memory.
pub fn decoder(bytes: &ByteSource, room: usize) -> TiffResult<TiffDecoder> {
    let mut limits = Limits::default();
    limits.decoding_buffer_size = room;
    limits.intermediate_buffer_size = usize::MAX;
    Ok(Decoder::new(BufReader::with_capacity(1 << 12, bytes.starting_at(0)))?.with_limits(limits))
}

/// Everything that the pages of a stack must have in common.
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
    number_kind: u16,
    pub photometric: u16,
    pub compression: u16,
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
        let mut first = |tag: Tag, default: u16| {
            decoder
                .find_tag_unsigned_vec::<u16>(tag)
                .map(|all| all.and_then(|all| all.first().copied()).unwrap_or(default))
        };
        let channels = usize::from(first(Tag::SamplesPerPixel, 1)?);
        Ok(Some(Self {
            height: height as usize,
            width: width as usize,
            channels,
            alpha_channels: usize::from(matches!(extras[..], [1 | 2]) && channels > 1),
            is_planar: channels > 1 && first(Tag::PlanarConfiguration, 1)? == 2,
            bits: first(Tag::BitsPerSample, 1)?,
            number_kind: first(Tag::SampleFormat, 1)?,
            photometric: first(Tag::PhotometricInterpretation, 1)?,
            compression: first(Tag::Compression, UNCOMPRESSED)?,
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

    pub fn shape(&self) -> Vec<usize> {
        self.with_channels([self.height, self.width], self.channels)
    }

    /// How the file stores a number, or `None` if that is a kind that is not read.
    pub fn encoding(&self, order: ByteOrder) -> Option<Encoding> {
        let kind = ["u", "i", "f"].get(usize::from(self.number_kind).checked_sub(1)?)?;
        let order = if order == ByteOrder::BigEndian { '>' } else { '<' };
        Encoding::from_descr(&format!("{order}{kind}{}", self.bits / 8))
            .filter(|_| self.bits.is_multiple_of(8))
    }

    /// The range of the file that holds the values of the decoder's current page. Returns `None` unless the values need
    /// no decoding and lie in strips that follow one another with no gaps or padding.
    pub fn plain_bytes(&self, decoder: &mut TiffDecoder) -> TiffResult<Option<Range<u64>>> {
        let is_plain = self.compression == UNCOMPRESSED
            && ![WHITE_IS_ZERO, Y_CB_CR].contains(&self.photometric)
            && decoder.get_chunk_type() == ChunkType::Strip
            && decoder.find_tag_unsigned::<u16>(Tag::Predictor)?.is_none_or(|predictor| predictor == 1);
        if !is_plain {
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
