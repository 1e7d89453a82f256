//! Reads PNG, JPEG and TIFF files, each of which is one sample. The sample's features have the shape height × width, or
//! height × width × channels for a picture with several channels. An alpha channel is left out.

use std::io::BufReader;
use std::path::Path;
use std::sync::Arc;

use indicatif::HumanBytes;
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

use super::documents::file_labels;
use super::tiff::{self, Stack};
use crate::config::{InputSettings, Samples};
use crate::dataset::axes::{Axes, shape_text};
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage, axis_order};
use crate::input::chunked::Packing;
use crate::input::cube::Cube;
use crate::input::locate::{ByteSource, Part, guarded};
use crate::input::reader::{Axis, Encoding, Format, Sink, limits};
use crate::runtime::{Context, Use};
use crate::store::{Dtype, Region};

const PNG: &[u8] = b"\x89PNG";
const JPEG: &[u8] = b"\xff\xd8\xff";

pub const FORMAT: Format =
    Format { read, signatures: &[PNG, JPEG], extensions: &["png", "jpg", "jpeg"], has_columns: false };

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    if !matches!(settings.sample_axes[..], [] | [0]) {
        return Err(Error::settings(
            "each picture is one sample, so `sample_axes` does not apply.\nLeave it out. If each picture is a band and each pixel a sample, set `samples = \"columns\"`.",
        ));
    }
    let opening = part.bytes.piece(0, 4)?;
    if opening.starts_with(PNG) || opening.starts_with(JPEG) {
        let decode = if opening.starts_with(PNG) { decode_png } else { decode_jpeg };
        let array = decode(&part.bytes, context)?;
        let colours = if array.shape[2] < 3 { 1 } else { 3 };
        return send(Cube::of_binary(&array), Some((2, colours)), None, part, settings, context, sink);
    }
    if !tiff::FORMAT.signatures.contains(&&opening[..]) {
        return Err(Error::data(format!(
            "{} is no PNG, JPEG or TIFF picture.\nChoose the pictures with a glob, such as '*.png'.",
            path.display()
        )));
    }
    let mut stack = Stack::open(&part.bytes, context)?;
    if stack.pages > 1 {
        return Err(Error::data(format!(
            "{} has {} pages, and each file is read as one picture.\nChoose the single pictures with a glob, or read only stacks, with `format = \"tiff\"`.",
            path.display(),
            stack.pages
        )));
    }
    let (bands, alpha_channels) = (stack.bands, stack.alpha_channels);
    let packing = stack.packing.take();
    let cube = stack.cube(path);
    let colours = bands.map(|axis| (axis, cube.stored_shape[axis] - alpha_channels));
    send(cube, colours, packing.as_ref(), part, settings, context, sink)
}

/// Sends `picture` to the sink as one sample. If the picture has an axis of channels, `colours` gives that axis's
/// position in the stored array, and the number of leading channels to keep.
fn send(
    mut picture: Cube<'_>,
    colours: Option<(usize, usize)>,
    packing: Option<&Packing>,
    part: &Part,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    if let Some((axis, count)) = colours {
        picture.stored_shape[axis] = count;
        // The channels become the last axis, wherever the file stores them.
        picture.stored_axes = (0..picture.stored_shape.len() - 1).collect();
        picture.stored_axes.insert(axis, picture.stored_shape.len() - 1);
    }
    let mut size = picture.shape();
    let sample = picture.with_leading_axis();
    let flattened_by = Axes::new(sample.shape(), vec![0]);
    size.truncate(size.len() - usize::from(colours.is_some_and(|(_, count)| count == 1)));
    let size = &size[size.iter().take(size.len() - 2).take_while(|&&length| length == 1).count()..];
    let mut axes = Axes::new([&[1], size].concat(), vec![0]);
    if settings.samples == Some(Samples::Columns) {
        axes = axes.swapped();
    }
    sink.axes(part.name(), axes, format!("pictures of {}", shape_text(size)))?;
    let flattened = sample.flattened(&flattened_by, context);
    sink.begin(part.name(), flattened.header)?;
    let labels = file_labels(part, settings)?;
    // If the samples are columns, each picture is a feature, and only its first label, the file's name, is sent.
    let columns: Vec<usize> =
        (0..if settings.samples == Some(Samples::Columns) { 1 } else { labels.num_columns() }).collect();
    sink.labels(Axis::Rows, labels.project(&columns).map_err(Error::system)?)?;
    flattened.send_values(packing, context, sink)
}

/// Allocates an array for a picture of this `shape`, and calls `decode` to fill it. Fails if the budget has no room to
/// decode the picture.
fn decoded(
    path: &Path,
    shape: [usize; 3],
    encoding: Encoding,
    context: &Context,
    decode: impl FnOnce(&mut [u8]) -> Result<()>,
) -> Result<Binary<'static>> {
    let len = shape.iter().fold(encoding.dtype.size(), |len, &side| len.saturating_mul(side));
    // Three times the picture's size is asked for, because the decoder of a progressive JPEG holds two further bytes
    // for each value.
    let needed = len.saturating_mul(3);
    if needed > limits::largest_buffer(context) {
        return Err(Error::settings(format!(
            "{} is a picture of {}, which takes {}.\nRaise `memory` to {}MiB, or make the pictures smaller.",
            path.display(),
            shape_text(&shape[..2]),
            HumanBytes(len as u64),
            context.budget.giving(Use::Buffer, needed)
        )));
    }
    let mut words = vec![0u64; len.div_ceil(8)];
    decode(&mut bytemuck::cast_slice_mut(&mut words)[..len])?;
    let storage = Storage::Bytes(Region::Ram { words: Arc::new(words), len });
    Ok(Binary {
        name: path.into(),
        shape: shape.into(),
        stored_axes: axis_order(3, false),
        encoding,
        storage,
    })
}

fn decode_png(bytes: &ByteSource, context: &Context) -> Result<Binary<'static>> {
    let path = bytes.name();
    let mut decoder = png::Decoder::new(BufReader::new(bytes.starting_at(0)));
    decoder.set_transformations(png::Transformations::EXPAND);
    decoder.set_ignore_text_chunk(true);
    decoder.set_ignore_iccp_chunk(true);
    let mut reader = guarded(path, "PNG", || decoder.read_info())?;
    if reader.info().animation_control.is_some_and(|animation| animation.num_frames > 1) {
        return Err(Error::data(format!(
            "{} is an animation, and each file is read as one picture.\nSave its frames as separate files, or as a TIFF stack.",
            path.display()
        )));
    }
    let (colour, depth) = reader.output_color_type();
    let (width, height) = reader.info().size();
    let encoding = match depth {
        png::BitDepth::Sixteen => Encoding { dtype: Dtype::U16, swapped: cfg!(target_endian = "little") },
        _ => Encoding { dtype: Dtype::U8, swapped: false },
    };
    decoded(path, [height as usize, width as usize, colour.samples()], encoding, context, |out| {
        guarded(path, "PNG", || reader.next_frame(out).map(drop))
    })
}

fn decode_jpeg(bytes: &ByteSource, context: &Context) -> Result<Binary<'static>> {
    let path = bytes.name();
    // Without the strict mode, the missing part of a truncated file would be filled in silently.
    let options =
        DecoderOptions::default().set_strict_mode(true).set_max_width(1 << 16).set_max_height(1 << 16);
    let open = |options| {
        let mut decoder = JpegDecoder::new_with_options(BufReader::new(bytes.starting_at(0)), options);
        guarded(path, "JPEG", || decoder.decode_headers()).map(|()| decoder)
    };
    let is_grey = open(options)?.input_colorspace() == Some(ColorSpace::Luma);
    let colours = if is_grey { ColorSpace::Luma } else { ColorSpace::RGB };
    let mut decoder = open(options.jpeg_set_out_colorspace(colours))?;
    let (width, height) = decoder.dimensions().unwrap_or_default();
    let encoding = Encoding { dtype: Dtype::U8, swapped: false };
    decoded(path, [height, width, colours.num_components()], encoding, context, |out| {
        guarded(path, "JPEG", || decoder.decode_into(out))
    })
}
