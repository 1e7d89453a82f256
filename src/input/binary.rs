//! A dense array that is stored as plain bytes, in a file or in the caller's memory, and how it is read as a matrix.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use rayon::prelude::*;

use super::chunked::DenseSender;
use super::reader::limits::may_transpose;
use super::reader::sink::BLOCK;
use super::reader::{Encoding, Header, Order, Sink, Values};
use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::{Lines, Matrix, Region, TileBuffer, Transposer, ValueBuffer, is_wide, steps};

#[derive(Clone)]
pub struct Binary<'a> {
    /// The name by which messages refer to the array.
    pub name: PathBuf,
    pub shape: Vec<usize>,
    /// The axes as they are stored, from the one that varies slowest to the one that varies fastest.
    pub stored_axes: Vec<usize>,
    pub encoding: Encoding,
    pub storage: Storage<'a>,
}

/// A function that copies a range of a strided array's elements, counted in C order, into a buffer.
type Gather<'a> = dyn Fn(Range<usize>, &mut [u8]) + Send + Sync + 'a;

#[derive(Clone)]
pub enum Storage<'a> {
    Bytes(Region<'a>),
    /// The array's bytes are stored in separate regions of equal length, which are listed here in order.
    Pieces(Arc<[Region<'a>]>),
    Strided(Arc<Gather<'a>>),
}

/// The axes of an array of `count` axes, from the one that varies slowest in storage to the one that varies fastest.
/// They are in Fortran order if `is_fortran`, and otherwise in C order.
pub fn axis_order(count: usize, is_fortran: bool) -> Vec<usize> {
    if is_fortran { (0..count).rev().collect() } else { (0..count).collect() }
}

impl<'a> Binary<'a> {
    pub fn is_in_c_order(&self) -> bool {
        self.stored_axes.is_sorted()
    }

    /// The number of samples, the number of features, and whether each sample's values are contiguous in storage.
    fn layout(&self, settings: &InputSettings) -> Result<(usize, usize, bool)> {
        let [rows, columns] = self.shape[..] else {
            return Err(Error::data(format!(
                "{} has the shape {:?}, and a matrix has two axes.\nReshape it to samples × features.",
                self.name.display(),
                self.shape,
            )));
        };
        Ok(match settings.samples {
            Some(Samples::Columns) => (columns, rows, !self.is_in_c_order()),
            _ => (rows, columns, self.is_in_c_order()),
        })
    }

    /// An array of two axes as a matrix, if the engine can read it in place without a copy.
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
    pub fn values<'r>(&'r self, range: Range<usize>, buffer: &'r mut ValueBuffer) -> Result<Values<'r>> {
        let dtype = self.encoding.dtype;
        let span = range.start * dtype.size()..range.end * dtype.size();
        if let (Storage::Bytes(region), false) = (&self.storage, self.encoding.swapped) {
            return Ok(Values { dtype, bytes: region.read(span, buffer)? });
        }
        let bytes = buffer.bytes(span.len());
        self.copy_values(range, bytes)?;
        Ok(Values { dtype, bytes })
    }

    /// Like [`Self::values`], but copies the values into `out`, which must have exactly their length.
    pub fn copy_values(&self, range: Range<usize>, out: &mut [u8]) -> Result<()> {
        let start = range.start * self.encoding.dtype.size();
        match &self.storage {
            Storage::Bytes(region) => region.copy_to(start, out)?,
            Storage::Pieces(pieces) => {
                let len = pieces[0].len();
                let mut done = 0;
                while done < out.len() {
                    let at = start + done;
                    let count = (len - at % len).min(out.len() - done);
                    pieces[at / len].copy_to(at % len, &mut out[done..][..count])?;
                    done += count;
                }
            }
            Storage::Strided(gather) => {
                gather(range, out);
                return Ok(());
            }
        }
        self.encoding.make_native(out);
        Ok(())
    }

    /// Sends an array of two axes to the sink, normally one sample after another. If it has very many features and each
    /// is stored contiguously, it is sent one feature after another instead. A very long sample or feature that is
    /// stored contiguously is sent in blocks, if the sink wants blocks.
    pub fn read_matrix(
        &self,
        settings: &InputSettings,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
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
        if contiguous || by_features {
            return self.send_stored_lines(wanted, length, &mut DenseSender { sink, packing: None, context });
        }
        if let Storage::Bytes(region) = &self.storage {
            region.announce(0..region.len());
        }
        // Gathering samples from features that are each stored contiguously costs up to one disk access for each
        // feature, so many samples are gathered at a time.
        for run in steps(wanted.clone(), ((8 << 20) / row_bytes).max(4096)) {
            self.gather_samples(run.clone(), (samples, features), context, sink)?;
            let bytes = |lines: usize| (lines * row_bytes) as u64;
            context.advance("decoding", bytes(run.end - wanted.start), bytes(wanted.len()))?;
        }
        Ok(())
    }

    /// Sends the `wanted` lines as they are stored. A line is a run of `length` values.
    pub fn send_stored_lines(
        &self,
        wanted: Range<usize>,
        length: usize,
        sender: &mut DenseSender<'_>,
    ) -> Result<()> {
        let row_bytes = length * self.encoding.dtype.size();
        let mut buffer = ValueBuffer::default();
        if let Storage::Bytes(region) = &self.storage {
            region.announce(wanted.start * row_bytes..wanted.end * row_bytes);
        }
        for run in steps(wanted.clone(), (2 << 20) / row_bytes) {
            if length > BLOCK && sender.sink.wants_blocks() {
                for (line, places) in
                    run.clone().flat_map(|line| steps(0..length, BLOCK).map(move |places| (line, places)))
                {
                    let values =
                        self.values(line * length + places.start..line * length + places.end, &mut buffer)?;
                    sender.block((line, places.start), Lines::dense(1, values))?;
                }
            } else {
                let values = self.values(run.start * length..run.end * length, &mut buffer)?;
                match sender.packing {
                    Some(_) => sender.lines(Lines::dense(run.len(), values))?,
                    None => sender.sink.dense(values)?,
                }
            }
            let bytes = |lines: usize| (lines * row_bytes) as u64;
            sender.context.advance("decoding", bytes(run.end - wanted.start), bytes(wanted.len()))?;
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
        let buffers = || (ValueBuffer::default(), TileBuffer::default());
        bands.into_par_iter().try_for_each_init(buffers, |(buffer, tile), band| {
            context.check_cancelled()?;
            let values = if run.len() == samples {
                self.values(band.start * samples..band.end * samples, buffer)?
            } else {
                let bytes = buffer.bytes(band.len() * piece);
                for (first, out) in band.clone().map(|at| at * samples).zip(bytes.chunks_mut(piece)) {
                    self.copy_values(first + run.start..first + run.end, out)?;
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
        let mut buffer = ValueBuffer::default();
        for run in steps(0..self.shape.iter().product(), 1 << 16) {
            hasher.update(self.values(run, &mut buffer)?.bytes);
        }
        Ok(hasher.finalize())
    }
}
