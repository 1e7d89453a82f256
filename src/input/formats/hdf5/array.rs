//! A dataset of one or two dimensions, read in runs of rows.
//!
//! The library's handles stay on one thread, so chunks are fetched as stored and inflated here.

use std::ops::Range;

use rayon::prelude::*;
use rust_hdf5::format::messages::filter::FilterPipeline;
use rust_hdf5::{Complex64, DatatypeMessage, FillValue, H5Dataset, Hdf5Error};

use super::file::{Hdf5, encoding_of};
use super::filters;
use crate::error::Result;
use crate::input::reader::sink::BLOCK;
use crate::input::reader::tree::Tree;
use crate::input::reader::{Elements, Encoding, MAX_DEFLATE_RATIO, limits};

/// The decoded bytes that one thread yields at a time.
const BYTES_PER_THREAD: usize = 512 << 10;

pub struct Array<'a> {
    pub file: &'a Hdf5<'a>,
    pub name: String,
    pub dataset: H5Dataset,
    pub datatype: DatatypeMessage,
    pub rows: usize,
    /// 1 for a dataset of one dimension.
    pub columns: usize,
    axes: usize,
    chunks: Option<Chunks>,
    /// Rows that have been decoded, as the file stores their elements.
    band: Vec<u8>,
    band_rows: Range<usize>,
}

struct Chunks {
    rows: usize,
    columns: usize,
    bytes: usize,
    pipeline: FilterPipeline,
    fill: Vec<u8>,
}

impl<'a> Array<'a> {
    pub fn open(file: &'a Hdf5<'a>, name: &str, axes: usize) -> Result<Self> {
        let stored_bytes = file.bytes_behind(name)?;
        let dataset = file.dataset(name)?;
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
        // A chunk that was written takes at least a byte.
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
            columns: shape.get(1).map_or(1, |&columns| columns as usize),
            axes,
            chunks: dataset.chunk_dims().map(|dims| Chunks::of(file, name, &dataset, &dims)).transpose()?,
            dataset,
            band: Vec::new(),
            band_rows: 0..0,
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

    /// The rows and the columns of a block that is cheap to read: whole chunks, side by side.
    pub fn block_shape(&self) -> (usize, usize) {
        let (rows, columns) = self.chunks.as_ref().map_or((1, 1), |chunks| (chunks.rows, chunks.columns));
        (rows, columns * (BLOCK / (rows * columns)).max(1))
    }

    /// A block of that shape, or what is left of one at an edge.
    pub fn block(&self, rows: Range<usize>, columns: Range<usize>) -> Result<Elements> {
        let encoding = self.encoding()?;
        let mut numbers = Elements::zeroed(encoding.dtype, rows.len() * columns.len());
        let Some(chunks) = &self.chunks else {
            return self.read_unchunked(rows, columns, numbers.bytes_mut()).map(|()| numbers);
        };
        let (down, first) = (rows.start / chunks.rows, columns.start / chunks.columns);
        let stored = (first..columns.end.div_ceil(chunks.columns)).map(|across| self.fetch([down, across]));
        let images = stored.collect::<Result<Vec<_>>>()?.into_par_iter().map(|stored| chunks.decode(stored));
        for (across, image) in
            self.file.at(&self.name, images.collect::<Result<Vec<_>, Hdf5Error>>())?.iter().enumerate()
        {
            chunks.paste(image, [down, across], numbers.bytes_mut(), &rows, columns.len());
        }
        encoding.make_native(numbers.bytes_mut());
        Ok(numbers)
    }

    fn read_unchunked(&self, rows: Range<usize>, columns: Range<usize>, out: &mut [u8]) -> Result<()> {
        let [starts, counts] =
            [[rows.start, columns.start], [rows.len(), columns.len()]].map(|pair| pair.map(|at| at as u64));
        let (starts, counts) = (&starts[..self.axes], &counts[..self.axes]);
        // These reads mend the byte order, and ask only that the width be right.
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

    /// The references to some strings of any length, as the file stores them.
    pub fn references(&mut self, rows: Range<usize>) -> Result<Vec<u8>> {
        if self.is_chunked() {
            let mut bytes = vec![0; rows.len() * self.row_bytes()];
            return self.copy_rows(rows, &mut bytes).map(|()| bytes);
        }
        // The library's one type of their width.
        let mut pairs = vec![Complex64 { re: 0.0, im: 0.0 }; rows.len()];
        self.file.at(
            &self.name,
            self.dataset.read_slice_into(&mut pairs, &[rows.start as u64], &[rows.len() as u64]),
        )?;
        Ok(pairs.iter().flat_map(|pair| [pair.re, pair.im]).flat_map(f64::to_ne_bytes).collect())
    }

    /// The most that reading a little at a time keeps in memory.
    pub fn held_bytes(&self) -> usize {
        let whole = self.rows * self.row_bytes();
        match &self.chunks {
            Some(chunks) => whole.min(self.band_bytes() + chunks.bytes),
            None if matches!(self.datatype, DatatypeMessage::Compound { .. }) => whole,
            None => 0,
        }
    }

    fn band_bytes(&self) -> usize {
        (rayon::current_num_threads() * BYTES_PER_THREAD).min(self.file.largest_buffer / 4)
    }

    pub fn is_chunked(&self) -> bool {
        self.chunks.is_some()
    }

    /// Copies rows as the file stores them. Without chunks, the library gives only the whole dataset so.
    pub fn copy_rows(&mut self, mut rows: Range<usize>, mut out: &mut [u8]) -> Result<()> {
        let row_bytes = self.row_bytes();
        while !out.is_empty() {
            if !self.band_rows.contains(&rows.start) {
                self.load_band(rows.start)?;
            }
            let count = rows.end.min(self.band_rows.end) - rows.start;
            let (filled, rest) = out.split_at_mut(count * row_bytes);
            filled.copy_from_slice(
                &self.band[(rows.start - self.band_rows.start) * row_bytes..][..filled.len()],
            );
            (out, rows.start) = (rest, rows.start + count);
        }
        Ok(())
    }

    fn load_band(&mut self, first: usize) -> Result<()> {
        let (file, name, row_bytes) = (self.file, &self.name, self.row_bytes());
        if first >= self.rows {
            return Err(file.error(name, format!("has only {} rows.", self.rows)));
        }
        let Some(chunks) = &self.chunks else {
            file.require_room(name, "a table", (self.rows * row_bytes) as u64)?;
            self.band = file.at(name, self.dataset.read_raw_bytes())?;
            self.band_rows = 0..self.rows;
            return Ok(());
        };
        // A band ends where chunks do, unless that is too large; then they are inflated more than once.
        let wanted = self.band_bytes();
        let end = (first + (wanted / row_bytes).max(1)).next_multiple_of(chunks.rows);
        self.band_rows = first..end.min(self.rows).min(first + file.largest_buffer / row_bytes);
        self.band.resize(self.band_rows.len() * row_bytes, 0);

        let across = self.columns.div_ceil(chunks.columns);
        let down = first / chunks.rows..self.band_rows.end.div_ceil(chunks.rows);
        let mut places = down.flat_map(|row| (0..across).map(move |column| [row, column])).peekable();
        while places.peek().is_some() {
            let group = places.by_ref().take((wanted / chunks.bytes).clamp(1, 4096));
            let stored = group.map(|place| Ok((place, self.fetch(place)?))).collect::<Result<Vec<_>>>()?;
            let images = stored.into_par_iter().map(|(place, stored)| Ok((place, chunks.decode(stored)?)));
            for (place, image) in file.at(name, images.collect::<Result<Vec<_>, Hdf5Error>>())? {
                chunks.paste(&image, place, &mut self.band, &self.band_rows, self.columns);
            }
        }
        Ok(())
    }

    /// A chunk's stored bytes and filter mask, or `None` if it was never written.
    fn fetch(&self, place: [usize; 2]) -> Result<Option<(Vec<u8>, u32)>> {
        match self.dataset.read_chunk_raw_at(&place.map(|index| index as u64)[..self.axes]) {
            // The library, whose version is pinned, tells this case apart only by its words.
            Err(Hdf5Error::InvalidState(why)) if why.ends_with("has not been written") => Ok(None),
            other => self.file.at(&self.name, other).map(Some),
        }
    }
}

impl Chunks {
    fn of(file: &Hdf5, name: &str, dataset: &H5Dataset, dims: &[u64]) -> Result<Self> {
        let size = dataset.element_size();
        if dims.len() != file.at(name, dataset.ndims())? || dims.contains(&0) {
            return Err(file.error(name, format!("is damaged: its chunks have the shape {dims:?}.")));
        }
        file.require_room(name, "a chunk", product(size, dims))?;
        let pipeline = FilterPipeline { filters: file.at(name, dataset.filters())? };
        if let Some(filter) = filters::unread(&pipeline) {
            let finding = format!("is compressed with {filter}, which is not read.");
            return Err(
                file.error(name, finding + "\nSave it with gzip, zstd, Blosc, LZ4 or no compression.")
            );
        }
        let fill = match file.at(name, dataset.fill_value())? {
            FillValue::UserDefined(element) if element.len() == size => element,
            _ => vec![0; size],
        };
        let (rows, columns) = (dims[0] as usize, dims.get(1).map_or(1, |&columns| columns as usize));
        Ok(Self { rows, columns, bytes: rows * columns * size, pipeline, fill })
    }

    fn decode(&self, stored: Option<(Vec<u8>, u32)>) -> Result<Vec<u8>, Hdf5Error> {
        let Some((stored, mask)) = stored else { return Ok(self.fill.repeat(self.rows * self.columns)) };
        filters::undo(&self.pipeline, stored, mask, self.bytes)
    }

    /// Copies the part of the chunk at `place` that lies in a band of `rows` and `width` columns.
    fn paste(&self, image: &[u8], place: [usize; 2], band: &mut [u8], rows: &Range<usize>, width: usize) {
        let size = self.fill.len();
        let (top, left) = (place[0] * self.rows, place[1] * self.columns);
        let shared = top.max(rows.start)..(top + self.rows).min(rows.end);
        let source = &image[(shared.start - top) * self.columns * size..];
        let target = &mut band[(shared.start - rows.start) * width * size..][..shared.len() * width * size];
        if self.columns == width {
            return target.copy_from_slice(&source[..target.len()]);
        }
        let length = self.columns.min(width - left) * size;
        for (target, source) in target.chunks_mut(width * size).zip(source.chunks(self.columns * size)) {
            target[left * size..][..length].copy_from_slice(&source[..length]);
        }
    }
}

fn product(size: usize, lengths: &[u64]) -> u64 {
    lengths.iter().fold(size as u64, |bytes, &length| bytes.saturating_mul(length.max(1)))
}
