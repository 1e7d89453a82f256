//! Reads TIFF files: a stack of pages, a picture with several channels, or both. The array has the axes that Python's
//! tifffile package would give it.

mod chunks;
mod codec;
mod description;
mod page;

use std::path::Path;

use indicatif::HumanBytes;
use tiff::tags::Tag;

use self::chunks::Chunks;
use self::description::Arrangement;
use self::page::{DEFLATE, JPEG, LZW, OLD_DEFLATE, PACK_BITS, Page, UNCOMPRESSED, ZSTD, decoder};
use crate::config::InputSettings;
use crate::dataset::axes::shape_text;
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage, axis_order};
use crate::input::chunked::{ChunkReader, Grid, Packing};
use crate::input::cube::{Cube, Presumed};
use crate::input::locate::{ByteSource, Part, guarded};
use crate::input::reader::arrays::damaged;
use crate::input::reader::{Encoding, Format, Sink, limits};
use crate::runtime::{Context, Files, Use};
use crate::store::{Dtype, Region, ValueBuffer};

pub const FORMAT: Format = Format {
    read,
    signatures: &[b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"],
    extensions: &["tif", "tiff"],
    has_columns: false,
};

/// The values of TIFF's tag Compression that nmfstream can decode.
const CODECS: [u16; 7] = [UNCOMPRESSED, LZW, JPEG, DEFLATE, PACK_BITS, OLD_DEFLATE, ZSTD];
/// The largest factor by which any of [`CODECS`] is assumed to shrink its data. A file that declares more values than
/// that allows is refused as damaged.
const MOST_EXPANSION: u64 = 1 << 16;

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let mut stack = Stack::open(&part.bytes, context)?;
    let presumed = Presumed { bands: stack.bands, is_scene: false };
    let packing = stack.packing.take();
    stack.cube(part.name()).read(&presumed, packing.as_ref(), settings, context, sink)
}

/// Whether the TIFF file `path` holds a single picture, and not a stack.
pub fn is_one_picture(path: &Path, files: &Files) -> Result<bool> {
    let bytes = ByteSource::open(path, files)?;
    let pages = Pages::list(&bytes, 1 << 20, 2, &|| Ok(()))?;
    Ok(pages.numbers.len() == 1 && pages.declared.is_none_or(|declared| declared.pages() == Some(1)))
}

/// The pages of a file, without its thumbnails and masks.
struct Pages {
    /// The value that marks a pixel as having no data, from GDAL's tag for it.
    no_data: Option<f64>,
    first: Page,
    numbers: Vec<usize>,
    declared: Option<Arrangement>,
    /// The file offset of each page's values, and the length in bytes of one page. It is `None` if any page needs
    /// decoding, or is not stored as one contiguous range of bytes.
    plain: Option<(Vec<u64>, u64)>,
}

impl Pages {
    /// Lists up to `most` pages. Fails if they differ in shape or in how they are stored, or if the file has only
    /// thumbnails and masks. `room` is the most bytes that the values of one tag may take in memory.
    fn list(
        bytes: &ByteSource,
        room: usize,
        most: usize,
        check_cancelled: &dyn Fn() -> Result<()>,
    ) -> Result<Self> {
        let path = bytes.name();
        let mut decoder = guarded(path, "TIFF", || decoder(bytes, room))?;
        let mut text = |tag: Tag| {
            // The length is checked first, because the tiff crate prints a debugging line to stderr for an overlong
            // text.
            decoder.image_ifd().find_entry(tag).filter(|entry| entry.count() <= room as u64)?;
            decoder.get_tag_ascii_string(tag).ok()
        };
        let description = text(Tag::ImageDescription).unwrap_or_default();
        let no_data = text(Tag::GdalNodata).and_then(|text| text.trim().parse().ok());
        let mut first: Option<Page> = None;
        let mut numbers = Vec::new();
        let mut plain = Some((Vec::new(), 0));
        for number in 0.. {
            check_cancelled()?;
            if let Some(page) = guarded(path, "TIFF", || Page::of(&mut decoder))? {
                require_alike(path, first.get_or_insert_with(|| page.clone()), &page, number)?;
                let own = guarded(path, "TIFF", || page.plain_bytes(&mut decoder))?;
                plain = plain.zip(own).map(|((mut starts, _), own)| {
                    starts.push(own.start);
                    (starts, own.end - own.start)
                });
                numbers.push(number);
            }
            if !decoder.more_images() || numbers.len() == most {
                break;
            }
            guarded(path, "TIFF", || decoder.next_image())?;
        }
        let first = first.ok_or_else(|| damaged(path, "it has only thumbnails"))?;
        let declared = Arrangement::declared(&description, &first.shape());
        Ok(Self { no_data, first, numbers, declared, plain })
    }
}

fn require_alike(path: &Path, first: &Page, page: &Page, number: usize) -> Result<()> {
    if page == first {
        return Ok(());
    }
    let difference = match [page, first].map(|page| shape_text(&page.shape())) {
        [own, first] if own != first => format!("is {own}, and the first is {first}"),
        _ => "is stored in another way than the first".into(),
    };
    Err(Error::data(format!(
        "page {} of {} {difference}.\nSave the pages at one size and with the same options, or as separate files.",
        number + 1,
        path.display()
    )))
}

/// The values of a TIFF file, as one array.
pub struct Stack {
    values: Values,
    /// Marks the pixels that have no data as missing.
    pub packing: Option<Packing>,
    /// The axis that runs over the channels or bands, if there is one.
    pub bands: Option<usize>,
    pub alpha_channels: usize,
    pub pages: usize,
}

enum Values {
    Plain(Binary<'static>),
    Chunked(Box<ChunkReader<Chunks>>, Dtype),
}

impl Stack {
    pub fn open(bytes: &ByteSource, context: &Context) -> Result<Self> {
        let path = bytes.name();
        let room = limits::largest_buffer(context);
        bytes.announce(0..bytes.size());
        let Pages { no_data, first: page, numbers, declared, plain } =
            Pages::list(bytes, room, usize::MAX, &|| context.check_cancelled())?;
        let unread = |what: String| {
            Error::data(format!(
                "{} has {what}, which is not read.\nSave it with 8, 16, 32 or 64 bits to a number, and with LZW, Deflate, zstd or no compression.",
                path.display()
            ))
        };
        let encoding = page.encoding();
        let encoding = encoding.ok_or_else(|| unread(format!("a kind of number of {} bits", page.bits)))?;
        if let Some(what) = page.unsupported {
            return Err(Error::data(format!(
                "{} has {what}, which is not read.\nOpen it with ImageJ or tifffile, and save it as a plain TIFF stack.",
                path.display()
            )));
        }
        let packing = no_data.map(|value| Packing::marking(value, encoding.dtype));
        if !CODECS.contains(&page.compression) {
            return Err(unread(format!("the compression {}", page.compression)));
        }
        // The declared arrangement is used if it has as many pages as were found. It is also used if a single
        // uncompressed page was found: ImageJ and tifffile write a very large stack with tags for its first page only,
        // and the other pages' values follow that page's.
        let is_declared = |declared: &Arrangement| {
            declared.pages() == Some(numbers.len())
                || (numbers.len() == 1 && plain.is_some() && declared.pages() != Some(0))
        };
        if numbers.len() > 1
            && declared.as_ref().is_some_and(|declared| declared.pages() > Some(numbers.len()))
        {
            context.warn(format!(
                "{} has {} pages, and its description declares more. It may be truncated.",
                path.display(),
                numbers.len()
            ));
        }
        let arrangement = declared.filter(is_declared).unwrap_or(Arrangement::plain(numbers.len()));
        let shape = [&arrangement.shape[..], &page.shape()].concat();
        let len =
            shape.iter().try_fold(encoding.dtype.size() as u64, |len, &side| len.checked_mul(side as u64));
        let most = if plain.is_some() { bytes.size() } else { bytes.size().saturating_mul(MOST_EXPANSION) };
        let len = len.filter(|&len| 0 < len && len <= most).ok_or_else(|| {
            damaged(
                path,
                &format!("it declares {} values, and has {} bytes", shape_text(&shape), bytes.size()),
            )
        })?;
        let bands = match page.channels {
            1 => arrangement.are_bands.then_some(0),
            _ => Some(arrangement.shape.len() + if page.is_planar { 0 } else { 2 }),
        };
        let (alpha_channels, pages) = (page.alpha_channels, arrangement.pages().unwrap_or(usize::MAX));
        if let Some((starts, page_len)) = plain {
            let values = Values::of_plain_pages(bytes, shape, encoding, (starts, page_len), len)?;
            return Ok(Self { values, packing, bands, alpha_channels, pages });
        }

        let chunk = page.with_channels(page.chunk, page.channels_in_a_chunk());
        let chunk_bytes = chunk.iter().fold(encoding.dtype.size(), |bytes, &side| bytes.saturating_mul(side));
        if chunk_bytes > room {
            return Err(Error::settings(format!(
                "{} has a strip or a tile of {}, and the budget has room for {}.\nRaise `memory` to {}MiB, or save it in smaller tiles.",
                path.display(),
                HumanBytes(chunk_bytes as u64),
                HumanBytes(room as u64),
                context.budget.giving(Use::Buffer, chunk_bytes)
            )));
        }
        let grid = Grid { shape, chunk: [vec![1; arrangement.shape.len()], chunk].concat() };
        let mut buffer = ValueBuffer::default();
        let fill = buffer.bytes(encoding.dtype.size());
        crate::store::Values::from(&[no_data.unwrap_or(0.0)][..]).convert_into(encoding.dtype, fill);
        let source = Chunks::new(bytes, page, numbers, &grid, fill.into(), room);
        let reader = ChunkReader::new(source, grid, fill.into(), room);
        Ok(Self {
            values: Values::Chunked(reader.into(), encoding.dtype),
            packing,
            bands,
            alpha_channels,
            pages,
        })
    }

    pub fn cube<'s>(&'s mut self, name: &'s Path) -> Cube<'s> {
        match &mut self.values {
            Values::Plain(array) => Cube::of_binary(array),
            // The decoder has already put the numbers in this machine's byte order.
            Values::Chunked(reader, dtype) => {
                Cube::of_chunks(name, reader, Encoding { dtype: *dtype, swapped: false })
            }
        }
    }
}

impl Values {
    /// An array of `len` bytes whose pages of `page_len` bytes begin at `starts`. If only the first page's start is
    /// given, the others follow it.
    fn of_plain_pages(
        bytes: &ByteSource,
        shape: Vec<usize>,
        encoding: Encoding,
        (starts, page_len): (Vec<u64>, u64),
        len: u64,
    ) -> Result<Self> {
        let run_len = if starts.len() == 1 { len } else { page_len };
        if starts.iter().any(|start| start.saturating_add(run_len) > bytes.size()) {
            return Err(damaged(bytes.name(), "its pages run past its end"));
        }
        let file = bytes.steady_file()?;
        let piece =
            |start: u64| Region::File { file: file.clone(), start: start as usize, len: run_len as usize };
        let stored_axes = axis_order(shape.len(), false);
        Ok(Self::Plain(Binary {
            name: bytes.name().into(),
            shape,
            stored_axes,
            encoding,
            storage: Storage::Pieces(starts.into_iter().map(piece).collect()),
        }))
    }
}
