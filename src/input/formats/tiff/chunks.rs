//! The strips or tiles of a TIFF stack, as the chunks of one array.

use std::sync::Mutex;

use tiff::TiffResult;
use tiff::decoder::ChunkType;
use tiff::tags::Tag;

use super::codec;
use super::page::{Page, TiffDecoder, Y_CB_CR, decoder};
use crate::error::{Error, Result};
use crate::input::chunked::{ChunkSource, Grid};
use crate::input::locate::{ByteSource, guarded};
use crate::input::reader::arrays::damaged;
use crate::runtime::locked;

pub struct Chunks {
    bytes: ByteSource,
    page: Page,
    /// For each page of the stack, its number among all the file's pages, thumbnails included.
    numbers: Vec<usize>,
    /// The number of chunks along each axis of the array.
    counts: Vec<usize>,
    /// The fill value, as the bytes of one number. A chunk that the file leaves out has this value throughout.
    fill: Vec<u8>,
    /// The most bytes of memory that the list of values in one TIFF tag may take.
    room: usize,
    /// Open decoders that no thread is using. They are reused, so that a page's tags are not read for every chunk.
    idle: Mutex<Vec<Cursor>>,
}

/// A decoder at one page, and where that page's chunks lie in the file.
struct Cursor {
    decoder: TiffDecoder,
    page: Option<usize>,
    starts: Vec<u64>,
    lengths: Vec<u64>,
    jpeg_tables: Vec<u8>,
}

impl Cursor {
    fn new(decoder: TiffDecoder) -> Self {
        Self { decoder, page: None, starts: Vec::new(), lengths: Vec::new(), jpeg_tables: Vec::new() }
    }

    fn moved_to(mut self, page: usize) -> TiffResult<Self> {
        if self.page.replace(page) != Some(page) {
            self.decoder.seek_to_image(page)?;
            let [starts, lengths] = match self.decoder.get_chunk_type() {
                ChunkType::Strip => [Tag::StripOffsets, Tag::StripByteCounts],
                ChunkType::Tile => [Tag::TileOffsets, Tag::TileByteCounts],
            };
            self.starts = self.decoder.get_tag_u64_vec(starts)?;
            self.lengths = self.decoder.get_tag_u64_vec(lengths)?;
            self.jpeg_tables = self.decoder.get_tag_u8_vec(Tag::JPEGTables).unwrap_or_default();
        }
        Ok(self)
    }
}

impl Chunks {
    pub fn new(
        bytes: &ByteSource,
        page: Page,
        numbers: Vec<usize>,
        grid: &Grid,
        fill: Vec<u8>,
        room: usize,
    ) -> Self {
        let counts =
            grid.shape.iter().zip(&grid.chunk).map(|(length, side)| length.div_ceil(*side)).collect();
        Self { bytes: bytes.clone(), page, numbers, counts, fill, room, idle: Mutex::default() }
    }

    /// Decodes one strip or tile, and pads it to the full size of a chunk. `number` counts the chunks of all the pages.
    fn decode(&self, number: usize) -> Result<Vec<u8>> {
        let path = self.bytes.name();
        let Page { height, width, chunk: [chunk_height, chunk_width], .. } = self.page;
        let per_page = self.counts.iter().product::<usize>() / self.numbers.len();
        let index = number % per_page;
        let idle = locked(&self.idle).pop();
        let cursor = guarded(path, "TIFF", || {
            let cursor = idle.map_or_else(|| decoder(&self.bytes, self.room).map(Cursor::new), Ok)?;
            cursor.moved_to(self.numbers[number / per_page])
        })?;
        let values = chunk_height * chunk_width * self.page.channels_in_a_chunk();
        let mut out = self.fill.repeat(values);
        // No codec makes its data much longer. So a chunk is damaged if it is stored in far more bytes than it decodes
        // to, or if it ends past the end of the file.
        let is_plausible = |&(&start, &len): &(&u64, &u64)| {
            start.saturating_add(len) <= self.bytes.size() && len <= 2 * out.len() as u64 + (1 << 16)
        };
        let place = cursor.starts.get(index).zip(cursor.lengths.get(index)).filter(is_plausible);
        let (&start, &len) = place.ok_or_else(|| damaged(path, "a strip or a tile lies outside it"))?;
        if len > 0 {
            let top = index / width.div_ceil(chunk_width) % height.div_ceil(chunk_height) * chunk_height;
            let rows = chunk_height.min(height - top);
            let stored = self.bytes.piece(start, len as usize)?;
            guarded(path, "TIFF", || {
                codec::decode(&self.page, rows, &stored, &cursor.jpeg_tables, &mut out)
            })?;
            if self.page.photometric == Y_CB_CR {
                out.as_chunks_mut().0.iter_mut().for_each(to_rgb);
            }
        }
        locked(&self.idle).push(cursor);
        Ok(out)
    }
}

/// Converts a pixel from YCbCr to RGB, with TIFF's default coefficients. Each channel is taken to span 0 to 255.
fn to_rgb(pixel: &mut [u8; 3]) {
    let [luma, blue, red] = pixel.map(f32::from);
    let (blue, red) = (blue - 128.0, red - 128.0);
    *pixel = [1.402 * red, -0.344_136 * blue - 0.714_136 * red, 1.772 * blue]
        .map(|shift| (luma + shift).round() as u8);
}

impl ChunkSource for Chunks {
    /// The chunk's number among all the chunks of the stack. `fetch` reads no bytes, because the thread that decodes a
    /// chunk also reads it from the file.
    type Stored = usize;
    type Fault = Error;

    fn fetch(&mut self, place: &[usize]) -> Result<Option<usize>> {
        Ok(Some(place.iter().zip(&self.counts).fold(0, |number, (index, count)| number * count + index)))
    }

    fn decoder(&self) -> impl Fn(usize) -> Result<Vec<u8>> + Sync {
        |number| self.decode(number)
    }

    fn error(&self, _place: &[usize], fault: Error) -> Error {
        fault
    }
}
