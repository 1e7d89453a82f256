//! One HDF5 dataset, which is either contiguous or chunked.

use std::ops::Range;
use std::rc::Rc;

use rust_hdf5::format::messages::filter::FilterPipeline;
use rust_hdf5::{Complex64, DatatypeMessage, FillValue, H5Dataset, Hdf5Error};

use super::file::{Hdf5, encoding_of, library_error};
use super::filters;
use crate::error::{Error, Result};
use crate::input::chunked::{ChunkReader, ChunkSource, Grid};
use crate::input::reader::tree::Tree;
use crate::input::reader::{Elements, Encoding, MAX_DEFLATE_RATIO, limits};

pub struct Array<'a> {
    pub file: &'a Hdf5<'a>,
    pub name: String,
    pub dataset: Rc<H5Dataset>,
    pub datatype: DatatypeMessage,
    /// The dataset's length along its first axis.
    pub rows: usize,
    /// The number of elements in a row, which is 1 for a one-dimensional dataset.
    pub columns: usize,
    axes: usize,
    /// The reader of the dataset's chunks, or `None` if the dataset is contiguous.
    pub chunks: Option<ChunkReader<FilteredChunks<'a>>>,
    /// The raw bytes of a whole contiguous dataset, once [`Self::copy_rows`] has read them.
    whole: Option<Vec<u8>>,
}

/// The chunks of an HDF5 dataset. rust-hdf5's handles cannot be shared between threads. So one thread fetches
/// each chunk still compressed, and the chunk's filters are undone afterwards on any thread.
pub struct FilteredChunks<'a> {
    file: &'a Hdf5<'a>,
    name: String,
    dataset: Rc<H5Dataset>,
    pipeline: FilterPipeline,
    /// The size of one decoded chunk.
    chunk_bytes: usize,
}

impl<'a> Array<'a> {
    /// Opens the dataset `name`, which must have `axes` dimensions.
    pub fn open(file: &'a Hdf5<'a>, name: &str, axes: usize) -> Result<Self> {
        let stored_bytes = file.bytes_behind(name)?;
        let dataset = Rc::new(file.dataset(name)?);
        let shape = file.at(name, dataset.shape())?;
        if shape.len() != axes {
            return Err(file.error(name, format!("has {} dimensions where {axes} belong.", shape.len())));
        }
        let size = dataset.element_size();
        let limit = stored_bytes.saturating_mul(MAX_DEFLATE_RATIO).saturating_add(limits::FREE_BYTES);
        if size == 0 || product(size, &shape) > limit {
            let finding = format!("declares the shape {shape:?}, more than the file has room for.");
            return Err(file.error(name, finding + "\nThe file is truncated or damaged."));
        }
        if axes == 1 {
            limits::label_length(file.path, size, file.budget)?;
        }
        let dims = dataset.chunk_dims().unwrap_or_default();
        let grid: Vec<u64> =
            shape.iter().zip(&dims).map(|(length, side)| length.div_ceil(*side.max(&1))).collect();
        // Every chunk that was written takes at least one byte. So if the grid has far more chunks than the file has
        // bytes, almost none of them were written. Such a dataset is refused.
        if product(1, &grid) > stored_bytes.saturating_add(limits::FREE_CHUNKS) {
            return Err(file.error(name, format!(
                "has the shape {shape:?} in chunks of {dims:?}, and stores almost none of them.\nSave it as a sparse matrix, or in larger chunks."
            )));
        }
        Ok(Self {
            file,
            name: name.into(),
            datatype: file.at(name, dataset.datatype())?,
            rows: shape[0] as usize,
            columns: shape[1..].iter().product::<u64>() as usize,
            axes,
            chunks: dataset
                .chunk_dims()
                .map(|dims| chunk_reader(file, name, &dataset, &shape, &dims))
                .transpose()?,
            dataset,
            whole: None,
        })
    }

    pub fn row_bytes(&self) -> usize {
        self.columns * self.dataset.element_size()
    }

    pub fn encoding(&self) -> Result<Encoding> {
        encoding_of(&self.datatype).ok_or_else(|| {
            let kind = match &self.datatype {
                DatatypeMessage::Compound { members, .. } if members.len() == 2 && members[0].name == "r" => {
                    "complex numbers".into()
                }
                other => format!("elements of type {other}"),
            };
            self.file.error(
                &self.name,
                format!("holds {kind}.\nSave it as integers or as floats of up to 64 bits."),
            )
        })
    }

    /// Reads whole rows of numbers, in this machine's byte order.
    pub fn numbers(&mut self, rows: Range<usize>) -> Result<Elements> {
        let encoding = self.encoding()?;
        self.file.require_room(&self.name, "a row", self.row_bytes() as u64)?;
        let mut numbers = Elements::zeroed(encoding.dtype, rows.len() * self.columns);
        if self.chunks.is_some() {
            self.copy_rows(rows, numbers.bytes_mut())?;
            encoding.make_native(numbers.bytes_mut());
        } else if !rows.is_empty() {
            self.read_unchunked(rows, 0..self.columns, numbers.bytes_mut())?;
        }
        Ok(numbers)
    }

    /// Reads a rectangle of numbers from a dataset of two dimensions that is not stored in chunks.
    pub fn contiguous_block(&self, rows: Range<usize>, columns: Range<usize>) -> Result<Elements> {
        let mut numbers = Elements::zeroed(self.encoding()?.dtype, rows.len() * columns.len());
        self.read_unchunked(rows, columns, numbers.bytes_mut())?;
        Ok(numbers)
    }

    fn read_unchunked(&self, rows: Range<usize>, columns: Range<usize>, out: &mut [u8]) -> Result<()> {
        self.read_box(&[rows, columns][..self.axes], out)
    }

    /// Reads a range along each axis from a dataset that is not stored in chunks, in this machine's byte order.
    pub fn read_box(&self, region: &[Range<usize>], out: &mut [u8]) -> Result<()> {
        let starts: &Vec<u64> = &region.iter().map(|span| span.start as u64).collect();
        let counts: &Vec<u64> = &region.iter().map(|span| span.len() as u64).collect();
        // `read_slice_into` converts the byte order, and accepts any element type of the right width.
        self.file.at(
            &self.name,
            match self.dataset.element_size() {
                1 => self.dataset.read_slice_into::<u8>(out, starts, counts),
                2 => self.dataset.read_slice_into::<u16>(bytemuck::cast_slice_mut(out), starts, counts),
                4 => self.dataset.read_slice_into::<u32>(bytemuck::cast_slice_mut(out), starts, counts),
                _ => self.dataset.read_slice_into::<u64>(bytemuck::cast_slice_mut(out), starts, counts),
            },
        )
    }

    /// Reads some rows of a dataset of variable-length strings as raw bytes. Each row is a reference to a string in one
    /// of the file's heaps, not the string itself.
    pub fn references(&mut self, rows: Range<usize>) -> Result<Vec<u8>> {
        if self.is_chunked() {
            let mut bytes = vec![0; rows.len() * self.row_bytes()];
            return self.copy_rows(rows, &mut bytes).map(|()| bytes);
        }
        // A heap reference takes 16 bytes. It is read as a `Complex64`, since that is rust-hdf5's only
        // element type of that size.
        let mut pairs = vec![Complex64 { re: 0.0, im: 0.0 }; rows.len()];
        self.file.at(
            &self.name,
            self.dataset.read_slice_into(&mut pairs, &[rows.start as u64], &[rows.len() as u64]),
        )?;
        Ok(pairs.iter().flat_map(|pair| [pair.re, pair.im]).flat_map(f64::to_ne_bytes).collect())
    }

    /// An estimate of the bytes that this array keeps in memory between reads, when it is read a few rows at a time.
    pub fn held_bytes(&self) -> usize {
        let whole = self.rows * self.row_bytes();
        match &self.chunks {
            Some(chunks) => chunks.held_bytes(),
            None if matches!(self.datatype, DatatypeMessage::Compound { .. }) => whole,
            None => 0,
        }
    }

    pub fn is_chunked(&self) -> bool {
        self.chunks.is_some()
    }

    /// Copies the raw bytes of some rows into `out`. rust-hdf5 gives the raw bytes of a contiguous dataset only all at
    /// once, so such a dataset is then kept in memory.
    pub fn copy_rows(&mut self, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        if out.is_empty() {
            return Ok(());
        }
        if rows.end > self.rows {
            return Err(self.file.error(&self.name, format!("has only {} rows.", self.rows)));
        }
        if let Some(chunks) = &mut self.chunks {
            return chunks.copy_rows(rows, out);
        }
        let row_bytes = self.row_bytes();
        let whole = match &self.whole {
            Some(whole) => whole,
            None => {
                self.file.require_room(&self.name, "a table", (self.rows * row_bytes) as u64)?;
                self.whole.insert(self.file.at(&self.name, self.dataset.read_raw_bytes())?)
            }
        };
        out.copy_from_slice(&whole[rows.start * row_bytes..rows.end * row_bytes]);
        Ok(())
    }
}

/// The reader for a dataset of `shape` whose chunks have the shape `dims`. Fails if a chunk does not fit in the
/// budget, or has a filter that cannot be undone.
fn chunk_reader<'a>(
    file: &'a Hdf5<'a>,
    name: &str,
    dataset: &Rc<H5Dataset>,
    shape: &[u64],
    dims: &[u64],
) -> Result<ChunkReader<FilteredChunks<'a>>> {
    let size = dataset.element_size();
    if dims.len() != shape.len() || dims.contains(&0) {
        return Err(file.error(name, format!("is damaged: its chunks have the shape {dims:?}.")));
    }
    file.require_room(name, "a chunk", product(size, dims))?;
    let pipeline = FilterPipeline { filters: file.at(name, dataset.filters())? };
    if let Some(filter) = filters::unread(&pipeline) {
        let finding = format!("is compressed with {filter}, which is not read.");
        return Err(file.error(name, finding + "\nSave it with gzip, zstd, Blosc, LZ4 or no compression."));
    }
    let fill = match file.at(name, dataset.fill_value())? {
        FillValue::UserDefined(element) if element.len() == size => element,
        _ => vec![0; size],
    };
    let lengths = |lengths: &[u64]| lengths.iter().map(|&length| length as usize).collect();
    let grid = Grid { shape: lengths(shape), chunk: lengths(dims) };
    let chunk_bytes = grid.chunk_elements() * size;
    let source = FilteredChunks { file, name: name.into(), dataset: dataset.clone(), pipeline, chunk_bytes };
    Ok(ChunkReader::new(source, grid, fill, file.largest_buffer))
}

impl ChunkSource for FilteredChunks<'_> {
    /// A chunk's stored bytes, and the mask of the filters that its writer skipped.
    type Stored = (Vec<u8>, u32);
    type Fault = Hdf5Error;

    fn fetch(&mut self, place: &[usize]) -> Result<Option<Self::Stored>> {
        let place: Vec<u64> = place.iter().map(|&index| index as u64).collect();
        match self.dataset.read_chunk_raw_at(&place) {
            // Only the wording of rust-hdf5's error identifies an unwritten chunk, so that crate's version is pinned.
            Err(Hdf5Error::InvalidState(why)) if why.ends_with("has not been written") => Ok(None),
            other => self.file.at(&self.name, other).map(Some),
        }
    }

    fn decoder(&self) -> impl Fn(Self::Stored) -> Result<Vec<u8>, Hdf5Error> + Sync {
        let pipeline = &self.pipeline;
        let chunk_bytes = self.chunk_bytes;
        move |(stored, skipped)| filters::undo(pipeline, stored, skipped, chunk_bytes)
    }

    fn error(&self, _place: &[usize], fault: Hdf5Error) -> Error {
        library_error(self.file.path, &self.name, fault)
    }
}

/// `size` times all of `lengths`, saturating on overflow. A length of zero counts as one. Otherwise a shape
/// with one empty axis and one huge axis would have a product of zero, and pass every check on its size.
fn product(size: usize, lengths: &[u64]) -> u64 {
    lengths.iter().fold(size as u64, |bytes, &length| bytes.saturating_mul(length.max(1)))
}
