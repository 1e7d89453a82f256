//! The strips or tiles of a TIFF stack, as the chunks of one array.

use std::sync::Mutex;

use super::page::{Page, TiffDecoder, Y_CB_CR, decoder};
use crate::error::{Error, Result};
use crate::input::chunked::{ChunkSource, Grid};
use crate::input::locate::{ByteSource, guarded};
use crate::runtime::locked;

pub struct Chunks {
    bytes: ByteSource,
    page: Page,
    /// For each page of the stack, its number among all the file's pages, thumbnails included.
    numbers: Vec<usize>,
    /// The number of chunks along each axis of the array.
    counts: Vec<usize>,
    room: usize,
    /// The decoders that no thread is using, each with the number of the page that it is at.
    idle: Mutex<Vec<(usize, TiffDecoder)>>,
}

impl Chunks {
    /// `room` is the most bytes that a decoder may allocate at once.
    pub fn new(bytes: &ByteSource, page: Page, numbers: Vec<usize>, grid: &Grid, room: usize) -> Self {
        let counts =
            grid.shape.iter().zip(&grid.chunk).map(|(length, side)| length.div_ceil(*side)).collect();
        Self { bytes: bytes.clone(), page, numbers, counts, room, idle: Mutex::default() }
    }

    /// Decodes the chunk with this `number` among all the stack's, and pads it to the full size of a chunk.
    fn decode(&self, number: usize) -> Result<Vec<u8>> {
        let Page { height, width, channels, is_planar, bits, chunk: [chunk_height, chunk_width], .. } =
            self.page;
        let per_page = self.counts.iter().product::<usize>() / self.numbers.len();
        let (wanted, index) = (self.numbers[number / per_page], number % per_page);
        let (down, across) = (height.div_ceil(chunk_height), width.div_ceil(chunk_width));
        let rows = chunk_height.min(height - index / across % down * chunk_height);
        let columns = chunk_width.min(width - index % across * chunk_width);
        let pixel = usize::from(bits / 8) * if is_planar { 1 } else { channels };

        let mut out = vec![0; chunk_height * chunk_width * pixel];
        let idle = locked(&self.idle).pop();
        let used = guarded(self.bytes.name(), "TIFF", || {
            let (at, mut decoder) =
                idle.map_or_else(|| decoder(&self.bytes, self.room).map(|new| (0, new)), Ok)?;
            if at != wanted {
                decoder.seek_to_image(wanted)?;
            }
            decoder.read_chunk_bytes(index as u32, &mut out).map(|()| decoder)
        })?;
        locked(&self.idle).push((wanted, used));
        // At the picture's right edge, the decoder writes rows that are narrower than the chunk. They are moved apart,
        // so that each starts where a row of full width would.
        if columns < chunk_width {
            for row in (1..rows).rev() {
                out.copy_within(
                    row * columns * pixel..(row + 1) * columns * pixel,
                    row * chunk_width * pixel,
                );
            }
        }
        if self.page.photometric == Y_CB_CR {
            out.as_chunks_mut().0.iter_mut().for_each(to_rgb);
        }
        Ok(out)
    }
}

/// Converts a pixel from luma and chroma, with TIFF's default coefficients and their full range.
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
