//! Reads dense arrays that are stored as plain bytes: `.npy` files, headerless binary files, and arrays in the caller's
//! memory.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rayon::prelude::*;

use crate::config::{InputFormat, InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::limits::may_transpose;
use crate::input::reader::sink::BLOCK;
use crate::input::reader::{Encoding, Format, Header, NpyHeader, Order, Sink, Values, npy_header};
use crate::runtime::{Context, Use};
use crate::store::{Lines, Matrix, Region, TileBuffer, Transposer, ValueBuffer, is_wide, steps};

#[derive(Clone)]
pub struct Binary<'a> {
    /// The name by which messages refer to the array.
    pub name: PathBuf,
    pub shape: Vec<usize>,
    /// Whether the first axis varies fastest in storage, rather than the last.
    pub fortran_order: bool,
    pub encoding: Encoding,
    pub storage: Storage<'a>,
}

/// A function that copies a range of a strided array's elements, counted in C order, into a buffer.
type Gather<'a> = dyn Fn(Range<usize>, &mut [u8]) + Send + Sync + 'a;

#[derive(Clone)]
pub enum Storage<'a> {
    Bytes(Region<'a>),
    Strided(Arc<Gather<'a>>),
}

#[derive(Default)]
pub struct RunBuffers {
    read: ValueBuffer,
    copied: ValueBuffer,
}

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
        Ok(Self { name: path.into(), shape, fortran_order, encoding, storage })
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

pub fn shape_text(shape: &[usize]) -> String {
    let lengths: Vec<_> = shape.iter().map(usize::to_string).collect();
    if lengths.is_empty() { "0-dimensional".into() } else { lengths.join(" × ") }
}

impl<'a> Binary<'a> {
    /// The number of samples, the number of features, and whether each sample's values are contiguous in storage.
    fn layout(&self, settings: &InputSettings) -> Result<(usize, usize, bool)> {
        let [rows, columns] = self.shape[..] else {
            return Err(Error::data(format!(
                "{} has the shape {:?}, and a matrix has two axes.\nReshape it to samples × features{}.",
                self.name.display(),
                self.shape,
                if self.shape.len() > 2 { ", or factorise it with `tensor`" } else { "" }
            )));
        };
        Ok(match settings.samples {
            Some(Samples::Columns) => (columns, rows, self.fortran_order),
            _ => (rows, columns, !self.fortran_order),
        })
    }

    /// The array as a matrix, if the engine can read it in place without a copy. The values have not been checked yet.
    pub fn as_matrix(&self, settings: &InputSettings, context: &Context) -> Result<Option<Matrix<'a>>> {
        let (samples, features, contiguous) = self.layout(settings)?;
        let Storage::Bytes(values) = &self.storage else { return Ok(None) };
        let dtype = self.encoding.dtype;
        let aligned = !matches!(values, Region::File { start, .. } if !start.is_multiple_of(dtype.size()));
        let is_transposed = !contiguous && is_wide(samples, features) && may_transpose(settings, context);
        let suits = (contiguous || is_transposed)
            && aligned
            && !self.encoding.swapped
            && u32::try_from(features).is_ok();
        let (rows, columns) = if is_transposed { (features, samples) } else { (samples, features) };
        let matrix = Matrix { rows, columns, dtype, values: values.clone(), sparse: None, is_transposed };
        Ok((suits && values.len() > 0).then_some(matrix))
    }

    /// Reads a range of the array's values, counted in storage order, and returns them in this machine's byte order.
    pub fn values<'r>(&'r self, range: Range<usize>, buffer: &'r mut RunBuffers) -> Result<Values<'r>> {
        let dtype = self.encoding.dtype;
        let span = range.start * dtype.size()..range.end * dtype.size();
        let bytes = match &self.storage {
            Storage::Bytes(region) if !self.encoding.swapped => region.read(span, &mut buffer.read)?,
            Storage::Bytes(region) => {
                let bytes = buffer.copied.bytes(span.len());
                bytes.copy_from_slice(region.read(span, &mut buffer.read)?);
                self.encoding.make_native(bytes);
                bytes
            }
            Storage::Strided(gather) => {
                let bytes = buffer.copied.bytes(span.len());
                gather(range, bytes);
                bytes
            }
        };
        Ok(Values { dtype, bytes })
    }

    /// Sends the array to the sink, normally one sample after another. If it has very many features and each is stored
    /// contiguously, it is sent one feature after another instead. A very long sample or feature that is stored
    /// contiguously is sent in blocks, if the sink wants blocks.
    pub fn read(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let (samples, features, contiguous) = self.layout(settings)?;
        let dtype = self.encoding.dtype;
        let by_features = !contiguous && is_wide(samples, features);
        let (lines, length) = if by_features { (features, samples) } else { (samples, features) };
        let order = if (settings.samples == Some(Samples::Columns)) != by_features {
            Order::Columns
        } else {
            Order::Rows
        };
        sink.begin(&self.name, Header::of_shape((self.shape[0], self.shape[1]), Some(dtype), order))?;
        let wanted = sink.wanted_lines().unwrap_or(0..lines);
        if length == 0 || wanted.is_empty() {
            return Ok(());
        }
        let row_bytes = length * dtype.size();
        let mut buffer = RunBuffers::default();
        let is_as_stored = contiguous || by_features;
        if let Storage::Bytes(region) = &self.storage {
            region.announce(if is_as_stored {
                wanted.start * row_bytes..wanted.end * row_bytes
            } else {
                0..region.len()
            });
        }
        // `step` is the number of lines to read at a time. If samples must be gathered from features that are each
        // stored contiguously, a step costs up to one disk access for each feature. So it is then made long.
        let step = if is_as_stored { (2 << 20) / row_bytes } else { ((8 << 20) / row_bytes).max(4096) };
        for run in steps(wanted.clone(), step) {
            if is_as_stored && length > BLOCK && sink.wants_blocks() {
                for (line, places) in
                    run.clone().flat_map(|line| steps(0..length, BLOCK).map(move |places| (line, places)))
                {
                    let values =
                        self.values(line * length + places.start..line * length + places.end, &mut buffer)?;
                    sink.block((line, places.start), Lines::dense(1, values))?;
                }
            } else if is_as_stored {
                sink.dense(self.values(run.start * length..run.end * length, &mut buffer)?)?;
            } else {
                self.gather_samples(run.clone(), (samples, features), context, sink)?;
            }
            let bytes = |lines: usize| (lines * row_bytes) as u64;
            context.advance("decoding", bytes(run.end - wanted.start), bytes(wanted.len()))?;
        }
        Ok(())
    }

    fn gather_samples(
        &self,
        run: Range<usize>,
        (samples, features): (usize, usize),
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let transposer = Transposer::new(context);
        let limit = context.budget.share(Use::Gathering) / rayon::current_num_threads();
        let piece = run.len() * self.encoding.dtype.size();
        let band = (limit.min(1 << 20) / piece).max(1);
        let bands: Vec<_> = steps(0..features, if band > 16 { band / 16 * 16 } else { band }).collect();
        let buffers = || (RunBuffers::default(), ValueBuffer::default(), TileBuffer::default());
        bands.into_par_iter().try_for_each_init(buffers, |(buffer, pieces, tile), band| {
            context.check_cancelled()?;
            let values = if run.len() == samples {
                self.values(band.start * samples..band.end * samples, buffer)?
            } else {
                let bytes = pieces.bytes(band.len() * piece);
                for (first, out) in band.clone().map(|at| at * samples).zip(bytes.chunks_mut(piece)) {
                    out.copy_from_slice(self.values(first + run.start..first + run.end, buffer)?.bytes);
                }
                Values { dtype: self.encoding.dtype, bytes }
            };
            let columns: Vec<_> = steps(0..values.count(), run.len()).map(|at| values.slice(at)).collect();
            transposer.push(0, band.start, &columns, tile)
        })?;
        transposer.finish(&mut |rows| sink.dense(rows.values))
    }

    /// A CRC-32 of the array's values, in storage order.
    pub fn checksum(&self) -> Result<u32> {
        let mut hasher = crc32fast::Hasher::new();
        let mut buffer = RunBuffers::default();
        for run in steps(0..self.shape.iter().product(), 1 << 16) {
            hasher.update(self.values(run, &mut buffer)?.bytes);
        }
        Ok(hasher.finalize())
    }
}
