//! Reads dense arrays that are stored as plain bytes: `.npy` files and headerless binary files.

use std::path::Path;

use crate::config::{InputFormat, InputSettings};
use crate::dataset::axes::shape_text;
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage, axis_order};
use crate::input::locate::Part;
use crate::input::reader::{Encoding, Format, NpyHeader, npy_header};
use crate::store::Region;

pub const NPY: Format = Format {
    read: |part, settings, context, sink| {
        Binary::open(part, InputFormat::Npy, settings)?.read(settings, context, sink)
    },
    signatures: &[npy_header::MAGIC],
    extensions: &["npy"],
    has_columns: false,
};
pub const RAW: Format = Format {
    read: |part, settings, context, sink| {
        Binary::open(part, InputFormat::Raw, settings)?.read(settings, context, sink)
    },
    signatures: &[],
    extensions: &["bin", "raw", "f32", "f64"],
    has_columns: false,
};

impl Binary<'static> {
    pub fn open(part: &Part, format: InputFormat, settings: &InputSettings) -> Result<Self> {
        let path = part.name();
        let (header, encoding) = if format == InputFormat::Npy {
            let header = NpyHeader::read(&mut part.bytes.clone(), path)?;
            let encoding = header.encoding(path)?;
            (header, encoding)
        } else {
            described(path, settings)?
        };
        let file = part.bytes.steady_file()?;
        let present = file.size().saturating_sub(header.data_start);
        let needed = header.elements().and_then(|elements| elements.checked_mul(encoding.dtype.size()));
        if needed != Some(present) {
            let remedy = match format {
                InputFormat::Npy if needed.is_none_or(|needed| needed > present) => "The file is truncated.",
                InputFormat::Npy => "Something follows the array: save one array to a file.",
                _ => "Correct `shape` or `dtype`, or restore the file if it is truncated.",
            };
            return Err(Error::data(format!(
                "{} has {present} bytes of values, and a {} array of {} takes {}.\n{remedy}",
                path.display(),
                shape_text(&header.shape),
                encoding.dtype,
                needed.map_or("more than any file can hold".into(), |needed| needed.to_string())
            )));
        }
        let NpyHeader { shape, fortran_order, data_start: start, .. } = header;
        let storage = Storage::Bytes(Region::File { file, start, len: present });
        Ok(Self {
            name: path.into(),
            stored_axes: axis_order(shape.len(), fortran_order),
            shape,
            encoding,
            storage,
        })
    }
}

/// Builds the header and the encoding of a headerless file from the `shape` and `dtype` settings.
fn described(path: &Path, settings: &InputSettings) -> Result<(NpyHeader, Encoding)> {
    let dtype = if settings.shape.is_empty() { None } else { settings.dtype.as_ref() };
    let Some(dtype) = dtype else {
        return Err(Error::settings(format!(
            "{} has no header.\nDescribe it with `shape` and `dtype`, such as `shape = [70000, 784]` and `dtype = \"f32\"`.",
            path.display()
        )));
    };
    let encoding = Encoding::from_setting(dtype).ok_or_else(|| {
        Error::settings(format!(
            "`dtype` is \"{dtype}\", which is unknown.\nUse f16, f32, f64, u8 to u64, i8 to i64, bool, or NumPy's form, such as \">f4\"."
        ))
    })?;
    let shape = settings.shape.clone();
    Ok((NpyHeader { descr: dtype.clone(), fortran_order: false, shape, data_start: 0 }, encoding))
}
