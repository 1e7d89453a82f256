//! `maps.tif`: a factor whose rows are the pixels of a picture, with a page of 32-bit floats for each component.

use std::path::Path;

use tiff::tags::Tag;

use crate::error::Result;
use crate::runtime::{Context, NewFile, Seal, Use};
use crate::store::{Spool, ValueBuffer};

/// The size of a picture. `channels` is 3 for colour, and otherwise 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PictureSize {
    pub height: usize,
    pub width: usize,
    pub channels: usize,
}

impl PictureSize {
    /// The size of the picture that a factor's `rows` rows make, if they run over axes of these `lengths`. Axes of
    /// length 1 are ignored, and the rest must be height × width or height × width × 3. The first length is worked out
    /// from `rows`, since an input's parts are joined along that axis and `lengths` describes only one part.
    pub fn of(lengths: &[usize], rows: usize) -> Option<Self> {
        let mut lengths = lengths.to_vec();
        let others: usize = lengths.iter().skip(1).product();
        *lengths.first_mut()? = rows.checked_div(others).filter(|first| first * others == rows)?;
        lengths.retain(|&length| length > 1);
        match lengths[..] {
            [height, width] => Some(Self { height, width, channels: 1 }),
            [height, width, 3] => Some(Self { height, width, channels: 3 }),
            _ => None,
        }
    }

    pub fn shape(self) -> [usize; 3] {
        [self.height, self.width, self.channels]
    }

    fn page_bytes(self) -> u64 {
        4 * self.shape().iter().product::<usize>() as u64
    }
}

/// Takes a factor's rows in order, and writes each of its columns as one page of a TIFF file.
pub struct MapWriter<'c> {
    size: PictureSize,
    rank: usize,
    /// The rows that have been pushed, as f32. Each batch is stored column by column.
    batches: Spool<'c>,
    /// The number of rows in each batch.
    heights: Vec<usize>,
}

impl<'c> MapWriter<'c> {
    pub fn new(size: PictureSize, rank: usize, context: &'c Context<'c>) -> Self {
        let batches = Spool::new(context.budget.share(Use::Labels).min(1 << 20), context);
        Self { size, rank, batches, heights: Vec::new() }
    }

    /// Adds rows of `row_len` values each. Only the first `rank` values of a row, which are the components', are kept.
    pub fn push(&mut self, rows: &[f64], row_len: usize) -> Result<()> {
        self.heights.push(rows.len() / row_len);
        for component in 0..self.rank {
            let column = rows.iter().skip(component).step_by(row_len);
            self.batches
                .append(&column.flat_map(|&value| (value as f32).to_le_bytes()).collect::<Vec<_>>())?;
        }
        Ok(())
    }

    pub fn finish(self, path: &Path) -> Result<Seal> {
        let Self { size, rank, batches, heights } = self;
        let batches = batches.finish()?;
        let is_big = (size.page_bytes() + 1024) * rank as u64 > u64::from(u32::MAX);
        let mut file = NewFile::create(path)?;
        file.put(&directories(size, rank, is_big))?;
        let mut buffer = ValueBuffer::default();
        for component in 0..rank {
            let mut start = 0;
            for height in &heights {
                file.put(batches.read(
                    start + 4 * height * component..start + 4 * height * (component + 1),
                    &mut buffer,
                )?)?;
                start += 4 * height * rank;
            }
        }
        file.finish()
    }
}

/// The header and the tags of all the pages of a little-endian TIFF file, or of a BigTIFF file if `is_big`. The pages'
/// values must follow them. The tiff crate's encoder is not used, since it seeks back, and a result's files are
/// checksummed as they are written.
fn directories(size: PictureSize, pages: usize, is_big: bool) -> Vec<u8> {
    const SHORT: u16 = 3;
    const LONG: u16 = 4;
    const LONG8: u16 = 16;
    const TAGS: usize = 10;
    let (opening, word, count_len, offset_kind): (&[u8], _, _, _) =
        if is_big { (b"II+\0\x08\0\0\0", 8, 8, LONG8) } else { (b"II*\0", 4, 2, LONG) };
    let tags_len = count_len + TAGS * (4 + 2 * word) + word;
    // Each page's tags are followed by 16 bytes for the lists of `BitsPerSample` and `SampleFormat`. Those lists have a
    // value for each channel, and may not fit inside their tags.
    let directory_len = tags_len + 16;
    let directory = |page: usize| (opening.len() + word + page * directory_len) as u64;
    let mut out = opening.to_vec();
    let mut put = |value: u64, len: usize| out.extend(&value.to_le_bytes()[..len]);
    put(directory(0), word);
    for page in 0..pages {
        let channels = size.channels as u64;
        let for_each_channel = |value: u64| (0..channels).fold(0, |list, _| list << 16 | value);
        let list = |value: u64, place: usize| match 2 * size.channels <= word {
            true => for_each_channel(value),
            false => directory(page) + (tags_len + 8 * place) as u64,
        };
        let tags: [(Tag, u16, u64, u64); TAGS] = [
            (Tag::ImageWidth, LONG, 1, size.width as u64),
            (Tag::ImageLength, LONG, 1, size.height as u64),
            (Tag::BitsPerSample, SHORT, channels, list(32, 0)),
            (Tag::Compression, SHORT, 1, 1),
            (Tag::PhotometricInterpretation, SHORT, 1, if channels == 3 { 2 } else { 1 }),
            (Tag::StripOffsets, offset_kind, 1, directory(pages) + page as u64 * size.page_bytes()),
            (Tag::SamplesPerPixel, SHORT, 1, channels),
            (Tag::RowsPerStrip, LONG, 1, size.height as u64),
            (Tag::StripByteCounts, offset_kind, 1, size.page_bytes()),
            (Tag::SampleFormat, SHORT, channels, list(3, 1)),
        ];
        put(TAGS as u64, count_len);
        for (tag, kind, count, value) in tags {
            [(tag.to_u16().into(), 2), (kind.into(), 2), (count, word), (value, word)]
                .into_iter()
                .for_each(|(value, len)| put(value, len));
        }
        put(if page + 1 < pages { directory(page + 1) } else { 0 }, word);
        put(for_each_channel(32), 8);
        put(for_each_channel(3), 8);
    }
    out
}

#[cfg(test)]
mod tests {
    use tiff::decoder::{Decoder, DecodingResult};

    use super::*;

    #[test]
    fn another_reader_opens_each_kind_of_file() {
        for (channels, is_big) in [(1, false), (3, false), (1, true), (3, true)] {
            let size = PictureSize { height: 2, width: 5, channels };
            let values: Vec<f32> = (0..20 * channels).map(|at| at as f32).collect();
            let mut file = directories(size, 2, is_big);
            file.extend(values.iter().flat_map(|value| value.to_le_bytes()));
            let mut decoder = Decoder::new(std::io::Cursor::new(file)).unwrap();
            decoder.next_image().unwrap();
            assert_eq!((decoder.dimensions().unwrap(), decoder.more_images()), ((5, 2), false));
            let Ok(DecodingResult::F32(page)) = decoder.read_image() else { panic!("no floats") };
            assert_eq!(page, values[10 * channels..]);
        }
    }
}
