//! ENVI scenes and spectral libraries: a file of plain values, and a text header that describes it.

mod header;

use arrow::array::StringArray;

use self::header::Header;
use crate::config::InputSettings;
use crate::dataset::axes::shape_text;
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage};
use crate::input::chunked::Packing;
use crate::input::cube::{Cube, Presumed, announce, choose_axes};
use crate::input::locate::{ByteSource, Part, envi};
use crate::input::reader::sink::label_batch;
use crate::input::reader::{Axis, Format, Selection, Sink, text};
use crate::runtime::Context;
use crate::store::{Region, Subset};

pub const FORMAT: Format = Format { read, signatures: &[], extensions: &[], has_columns: false };

const LONGEST_HEADER: usize = 4 << 20;

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let header_path = envi::header_of(path, &context.files).ok_or_else(|| {
        let wanted = path.with_extension("hdr");
        Error::data(format!(
            "{} has no ENVI header.\nPut it beside the file, as {}.",
            path.display(),
            wanted.display()
        ))
    })?;
    let bytes = ByteSource::open(&header_path, &context.files)?.piece(0, LONGEST_HEADER + 1)?;
    let parsed = match bytes.len() {
        0..=LONGEST_HEADER => Header::parse(&text::decode(&bytes)),
        _ => Err("is longer than 4 MiB".into()),
    };
    let header = parsed.map_err(|finding| {
        Error::data(format!(
            "{} {finding}.\nCorrect the header, or save the scene again.",
            header_path.display()
        ))
    })?;
    send(&header, part, settings, context, sink)
}

/// The values of `part` as an array of height × width × bands, or of spectra × bands for a spectral library. Fails if
/// the file's size does not match the header.
fn array_of(header: &Header, part: &Part) -> Result<Binary<'static>> {
    let file = part.bytes.steady_file()?;
    let dtype = header.encoding.dtype;
    let len = header.shape.iter().try_fold(dtype.size(), |bytes, &length| bytes.checked_mul(length));
    let needed = len.and_then(|len| len.checked_add(header.offset));
    let Some(len) = len.filter(|_| needed == Some(file.size())) else {
        return Err(Error::data(format!(
            "{} has {} bytes, and its header describes {} values of {dtype}, which take {}.\nCorrect the header, or restore the file if it is truncated.",
            part.name().display(),
            file.size(),
            shape_text(&header.shape),
            needed.map_or("more than any file can hold".into(), |needed| needed.to_string())
        )));
    };
    let (shape, stored_axes) = match header.is_library {
        true => (header.shape[..2].into(), vec![0, 1]),
        false => (header.shape.into(), header.stored_axes.into()),
    };
    let region = Region::File { file, start: header.offset, len };
    region.announce(0..len);
    Ok(Binary {
        name: part.name().into(),
        shape,
        stored_axes,
        encoding: header.encoding,
        storage: Storage::Bytes(region),
    })
}

fn send(
    header: &Header,
    part: &Part,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let path = part.name();
    let array = array_of(header, part)?;
    let band_axis = array.shape.len() - 1;
    let presumed = Presumed { bands: Some(band_axis), is_scene: true };
    let mut axes = choose_axes(path, array.shape.clone(), &presumed, settings)?;
    let flattened = Cube::of_binary(&array).flattened(&axes, context);
    let whole = flattened.header;

    let is_good = |band: usize| header.good_bands.get(band) != Some(&false);
    let bands = array.shape[band_axis];
    let good = (0..bands).filter(|&band| is_good(band)).count();
    if good == 0 {
        return Err(Error::data(format!(
            "the header of {} marks every band as bad.\nCorrect its `bbl`.",
            path.display()
        )));
    }
    // Find whether the spectral bands run along the matrix's rows or its columns, and whether they are the only axis
    // there. They vary fastest on that side, so position `at` belongs to band `at % bands`.
    let (side, length, is_alone) = match axes.sample_axes.contains(&band_axis) {
        true => (Axis::Rows, whole.rows, axes.sample_axes.len() == 1),
        false => (Axis::Columns, whole.columns, axes.feature_axes().len() == 1),
    };
    let kept = (good < bands).then(|| Subset::of(length.unwrap_or(0), |at| is_good(at % bands)));
    axes.shape[band_axis] = good;
    announce(path, &axes, settings, sink)?;
    sink.begin(path, kept.as_ref().map_or(whole, |kept| Selection::narrow(whole, side, kept)))?;

    let mut names = header.band_names.clone();
    if names.is_empty() && good < bands {
        names = (0..bands).map(|band| band.to_string()).collect();
    }
    if is_alone && !names.is_empty() {
        let names = names.iter().enumerate().filter(|&(band, _)| is_good(band)).map(|(_, name)| name);
        sink.labels(side, label_batch("band", StringArray::from_iter_values(names))?)?;
    }
    if header.is_library && !header.spectra_names.is_empty() {
        sink.labels(
            Axis::Rows,
            label_batch("spectrum", StringArray::from_iter_values(&header.spectra_names))?,
        )?;
    }
    let packing = header.ignored_value.map(|value| Packing::marking(value, header.encoding.dtype));
    let Some(kept) = &kept else { return flattened.send_values(packing.as_ref(), context, sink) };
    sink.remark(format!("without the {} bands that its header marks as bad", bands - good));
    let selection = &mut Selection::new(path.display().to_string(), whole, side, kept, sink);
    flattened.send_values(packing.as_ref(), context, selection)
}
