//! An array of one or two dimensions, read a chunk at a time.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{Array as _, ArrayRef, StringArray};
use base64::prelude::{BASE64_STANDARD, Engine};
use rayon::prelude::*;

use super::codec::undo_all;
use super::metadata::{Element, Metadata};
use super::store::Store;
use crate::error::{Error, Result};
use crate::input::locate::location::name_of;
use crate::input::locate::{ByteSource, zarr};
use crate::input::reader::tree::{LABEL_BYTES, List, Tree};
use crate::input::reader::{Elements, Encoding, limits, numbers, text};
use crate::store::Dtype;

/// The place of a chunk or a shard in its grid.
pub type Place = [usize; 2];

/// A shard's bytes, and the offset and the length of each of its chunks.
type Shard = Option<(ByteSource, Vec<u64>)>;

pub struct Array<'s> {
    store: &'s Store<'s>,
    tree: &'s dyn Tree,
    name: String,
    pub metadata: Metadata,
    /// The rows that will be read, beyond which nothing is fetched.
    pub wanted: Range<usize>,
    /// Those of one row of the grid.
    shards: HashMap<Place, Shard>,
    /// Of a list: the first row that is in hand, and the rows.
    numbers: (usize, Vec<u8>),
    texts: (usize, StringArray),
}

impl<'s> Array<'s> {
    /// `tree` is the store, which words the errors.
    pub fn open((store, tree): (&'s Store<'s>, &'s dyn Tree), name: &str, axes: usize) -> Result<Self> {
        let node = store.node(name)?.filter(|node| node.json.get("shape").is_some());
        let node = node.ok_or_else(|| {
            tree.fault(
                name,
                &"is missing, or is no array.\nCopy the whole store, or name a matrix with `dataset`.",
            )
        })?;
        let metadata = Metadata::of(&node.json, axes).map_err(|finding| tree.fault(name, &finding))?;
        if let Some(key) = node.packing().filter(|_| axes == 2) {
            return Err(tree.fault(name, &format!("is packed by its `{key}`, which is not applied.\nSave it without xarray's `encoding`, or as netCDF.")));
        }
        let ([rows, columns], per_shard) =
            (metadata.chunk, metadata.sharding.as_ref().map_or([0, 0], |sharding| sharding.chunks));

        tree.require_room(
            name,
            "a chunk",
            (rows * columns).saturating_mul(metadata.element.size().max(1)) as u64,
        )?;
        tree.require_room(name, "an index", (16 * per_shard[0] * per_shard[1]) as u64)?;
        limits::label_length(store.root, metadata.element.size(), store.context.budget)?;
        if !is_mostly_there(store, name, &metadata)? {
            return Err(tree.fault(name, &format!(
                "has the shape {:?} in chunks of {:?}, and stores almost none of them.\nCopy the whole store, or save the matrix as a sparse one.",
                &metadata.shape[..axes],
                &metadata.chunk[..axes]
            )));
        }
        let (wanted, texts) = (0..metadata.shape[0], (0, StringArray::new_null(0)));
        Ok(Self {
            store,
            tree,
            name: name.into(),
            metadata,
            wanted,
            shards: HashMap::new(),
            numbers: (0, Vec::new()),
            texts,
        })
    }

    pub fn encoding(&self) -> Result<Encoding> {
        let Element::Number(encoding) = self.metadata.element else {
            return Err(self
                .tree
                .fault(&self.name, &"holds text.\nName a matrix of numbers with `dataset`."));
        };
        Ok(encoding)
    }

    fn damaged(&self, place: Place) -> Error {
        self.tree.fault(
            &self.name,
            &format!(
                "is damaged: the chunk at {:?} does not decode to its shape.\nCopy or save the store again.",
                &place[..self.metadata.axes]
            ),
        )
    }

    fn file(&self, place: Place) -> PathBuf {
        let (prefix, separator) = &self.metadata.key;
        let steps = (!prefix.is_empty())
            .then(|| prefix.to_string())
            .into_iter()
            .chain(place[..self.metadata.axes].iter().map(usize::to_string));
        self.store.folder(&self.name).join(steps.collect::<Vec<_>>().join(separator))
    }

    /// Opens a chunk's or a shard's file, and starts those that follow it on their way.
    fn open_file(&self, place: Place) -> Result<Option<ByteSource>> {
        let (Metadata { chunk, shape, sharding, .. }, files) = (&self.metadata, &self.store.context.files);
        let [height, width] =
            [0, 1].map(|axis| chunk[axis] * sharding.as_ref().map_or(1, |sharding| sharding.chunks[axis]));
        let (across, path) = (shape[1].div_ceil(width), self.file(place));
        if crate::config::is_url(&path) {
            let ahead = (place[0] * across + place[1]..self.wanted.end.div_ceil(height) * across).take(32);
            let ahead: Vec<_> = ahead.map(|at| self.file([at / across, at % across])).collect();
            files.prefetch(ahead.iter().map(PathBuf::as_path), u64::MAX);
        }
        zarr::member(&path, files).inspect(|_| files.release(&path))
    }

    /// A chunk as it is stored, unless it was never written.
    fn stored(&mut self, place: Place) -> Result<Option<Vec<u8>>> {
        let whole = |bytes: &ByteSource, at: u64, len: u64| {
            // A codec may add a little to what does not compress.
            self.tree.require_room(&self.name, "a chunk", len - len / 8)?;
            bytes.piece(at, len as usize)
        };
        let Some(sharding) = &self.metadata.sharding else {
            return self.open_file(place)?.map(|bytes| whole(&bytes, 0, bytes.size())).transpose();
        };
        let (outer, [rows, columns]) =
            ([0, 1].map(|axis| place[axis] / sharding.chunks[axis]), sharding.chunks);
        if !self.shards.contains_key(&outer) {
            let with_index = |bytes: ByteSource| {
                let len = 16 * rows * columns + 4 * sharding.index_codecs.len();
                let stored = bytes.piece(
                    if sharding.index_at_end { bytes.size().saturating_sub(len as u64) } else { 0 },
                    len,
                )?;
                let index = undo_all(&sharding.index_codecs, &stored, len)
                    .filter(|index| index.len() == 16 * rows * columns);
                let word = |&word: &[u8; 8]| {
                    if sharding.index_swapped { u64::from_be_bytes(word) } else { u64::from_le_bytes(word) }
                };
                Ok((
                    bytes,
                    index.ok_or_else(|| self.damaged(place))?.as_chunks().0.iter().map(word).collect(),
                ))
            };
            let shard = self.open_file(outer)?.map(with_index).transpose()?;
            self.shards.retain(|other, _| other[0] == outer[0]);
            self.shards.insert(outer, shard);
        }
        let Some((bytes, index)) = &self.shards[&outer] else { return Ok(None) };
        match index[2 * (place[0] % rows * columns + place[1] % columns)..][..2] {
            [u64::MAX, u64::MAX] => Ok(None),
            [at, len] if at.checked_add(len).is_some_and(|end| end <= bytes.size()) => {
                whole(bytes, at, len).map(Some)
            }
            _ => Err(self.damaged(place)),
        }
    }

    /// How many chunks to decode at once.
    pub fn at_once(&self) -> usize {
        let bytes = self.metadata.chunk[0] * self.metadata.chunk[1] * self.metadata.element.size().max(1);
        let room = limits::largest_buffer(self.store.context) / 4;
        (room / bytes).min(rayon::current_num_threads().max((1 << 20) / bytes)).clamp(1, 64)
    }

    /// Whole chunks of numbers, a row at a time and in this machine's byte order.
    pub fn chunks(&mut self, places: &[Place]) -> Result<Vec<Elements>> {
        let (stored, encoding) =
            (places.iter().map(|&place| self.stored(place)).collect::<Result<Vec<_>>>()?, self.encoding()?);
        let (Metadata { chunk: [rows, columns], codecs, is_transposed, .. }, size) =
            (&self.metadata, encoding.dtype.size());
        let fill = self
            .metadata
            .fill_of(encoding.dtype)
            .ok_or_else(|| self.tree.fault(&self.name, &"is damaged: its `fill_value` cannot be read."))?;
        let decode = |stored: Option<Vec<u8>>| {
            let Some(stored) = stored else {
                let mut chunk = Elements::zeroed(encoding.dtype, rows * columns);
                chunk
                    .bytes_mut()
                    .chunks_exact_mut(size)
                    .filter(|_| fill.iter().any(|&byte| byte > 0))
                    .for_each(|out| out.copy_from_slice(&fill));
                return Some(chunk);
            };
            let bytes = undo_all(codecs, &{ stored }, rows * columns * size)
                .filter(|bytes| bytes.len() == rows * columns * size)?;
            let mut chunk = Elements::zeroed(encoding.dtype, rows * columns);
            if *is_transposed && *columns > 1 {
                for (at, out) in chunk.bytes_mut().chunks_exact_mut(size).enumerate() {
                    out.copy_from_slice(&bytes[(at % columns * rows + at / columns) * size..][..size]);
                }
            } else {
                chunk.bytes_mut().copy_from_slice(&bytes);
            }
            encoding.make_native(chunk.bytes_mut());
            Some(chunk)
        };
        let decoded: Vec<_> = stored.into_par_iter().map(decode).collect();
        decoded
            .into_iter()
            .zip(places)
            .map(|(chunk, &place)| chunk.ok_or_else(|| self.damaged(place)))
            .collect()
    }

    /// Of an array of one dimension.
    pub fn numbers(&mut self, mut rows: Range<usize>) -> Result<Elements> {
        let (dtype, height) = (self.encoding()?.dtype, self.metadata.chunk[0]);
        let (mut out, mut done, size) = (Elements::zeroed(dtype, rows.len()), 0, dtype.size());
        while !rows.is_empty() {
            if !(self.numbers.0..self.numbers.0 + self.numbers.1.len() / size).contains(&rows.start) {
                let places: Vec<Place> = (rows.start / height
                    ..self.wanted.end.max(rows.end).div_ceil(height))
                    .take(self.at_once())
                    .map(|at| [at, 0])
                    .collect();
                self.numbers = (places[0][0] * height, Vec::new());
                self.numbers.1 = self
                    .chunks(&places)?
                    .iter()
                    .map(|chunk| chunk.values().bytes)
                    .collect::<Vec<_>>()
                    .concat();
            }
            let held = &self.numbers.1[(rows.start - self.numbers.0) * size..];
            let len = held.len().min(rows.len() * size);
            out.bytes_mut()[done..][..len].copy_from_slice(&held[..len]);
            (done, rows.start) = (done + len, rows.start + len / size);
        }
        Ok(out)
    }

    fn text_chunk(&mut self, at: usize) -> Result<StringArray> {
        let (stored, Metadata { chunk: [rows, _], codecs, element, fill, .. }) =
            (self.stored([at, 0])?, &self.metadata);
        let Some(stored) = stored else {
            let mut text = fill.as_str().unwrap_or_default().to_owned();
            if let (Element::Padded { letter: 1, .. }, Ok(bytes)) = (element, BASE64_STANDARD.decode(&text)) {
                text = String::from_utf8_lossy(&bytes).trim_end_matches('\0').into();
            }
            self.tree.require_room(&self.name, "a chunk", rows.saturating_mul(text.len() + 4) as u64)?;
            return Ok(StringArray::from_iter_values(std::iter::repeat_n(text, *rows)));
        };
        // Only decoding tells how long the texts are.
        let (least, most) = (
            (rows * element.size().max(32)).max(4 * stored.len()),
            2 * limits::largest_buffer(self.store.context),
        );
        let mut rooms = std::iter::successors(Some(least), |&room| (room < most).then(|| most.min(4 * room)));
        let bytes = rooms.find_map(|room| undo_all(codecs, &stored, room)).ok_or_else(|| {
            self.tree.fault(&self.name, &format!(
                "has a chunk of labels, number {at}, that does not decode to {} or less.\nRaise `memory`, or save the store again with shorter labels or smaller chunks.",
                indicatif::HumanBytes(most as u64)
            ))
        })?;
        let texts = match *element {
            Element::Padded { bytes: size, letter, swapped } => {
                let code = |&bytes: &[u8; 4]| {
                    char::from_u32(if swapped {
                        u32::from_be_bytes(bytes)
                    } else {
                        u32::from_le_bytes(bytes)
                    })
                };
                let text = |bytes: &[u8]| {
                    if letter == 1 {
                        Some(text::decode(bytes).into())
                    } else {
                        bytes.as_chunks().0.iter().map(code).collect::<Option<String>>()
                    }
                };
                bytes
                    .chunks_exact(size)
                    .map(|bytes| Some(Some(text(bytes)?.trim_end_matches('\0').to_owned())))
                    .collect()
            }
            _ => texts_of_any_length(&bytes),
        };
        let texts =
            texts.filter(|texts: &StringArray| texts.len() == *rows).ok_or_else(|| self.damaged([at, 0]))?;
        limits::label_lengths(self.store.root, &texts, self.store.context.budget).map(|()| texts)
    }
}

/// Whether the files of an array justify the time that its declared shape takes to read.
fn is_mostly_there(store: &Store<'_>, name: &str, metadata: &Metadata) -> Result<bool> {
    /// The chunks that may be absent for each that is stored.
    const ABSENT_PER_STORED: u64 = 1000;
    /// No codec makes a chunk smaller than this share of its size.
    const BEST_COMPRESSION: u64 = 1 << 16;
    let Metadata { shape, chunk, sharding, element, .. } = metadata;
    let chunks = (shape[0].div_ceil(chunk[0]) * shape[1].div_ceil(chunk[1])) as u64;
    let chunk_bytes = ((chunk[0] * chunk[1]) as u64).saturating_mul(element.size().max(1) as u64);
    let free = limits::FREE_CHUNKS.min(limits::FREE_BYTES / chunk_bytes);
    if chunks <= free {
        return Ok(true);
    }
    let per_file = sharding.as_ref().map_or(1, |sharding| (sharding.chunks[0] * sharding.chunks[1]) as u64);
    let files = &store.context.files;
    let mut stored = 0u64;
    zarr::for_each_file(&store.folder(name), files, &mut |file| {
        if !matches!(&*name_of(file), "zarr.json" | ".zarray" | ".zattrs") {
            let room = files.stat_of(file)?.size.saturating_mul(BEST_COMPRESSION) / chunk_bytes;
            stored = stored.saturating_add(room.clamp(1, per_file));
        }
        Ok(())
    })?;
    Ok(chunks - free <= stored.saturating_mul(ABSENT_PER_STORED + 1))
}

/// Their count, and then each after its length.
fn texts_of_any_length(mut bytes: &[u8]) -> Option<StringArray> {
    let length =
        |bytes: &mut &[u8]| Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?) as usize);
    let mut texts = arrow::array::StringBuilder::new();
    for _ in 0..length(&mut bytes)? {
        let length = length(&mut bytes)?;
        texts.append_value(text::decode(bytes.split_off(..length)?));
    }
    Some(texts.finish())
}

impl List for Array<'_> {
    fn rows(&self) -> usize {
        self.metadata.shape[0]
    }

    fn row_bytes(&self) -> usize {
        self.metadata.element.size()
    }

    fn held_bytes(&self) -> usize {
        self.metadata.chunk[0]
            * if self.is_text() { LABEL_BYTES / 2 } else { self.at_once() * self.row_bytes() }
    }

    fn is_text(&self) -> bool {
        self.encoding().is_err()
    }

    fn is_integer(&self) -> bool {
        self.encoding().is_ok_and(|own| !matches!(own.dtype, Dtype::F16 | Dtype::F32 | Dtype::F64))
    }

    fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        if !self.is_text() {
            return numbers::to_arrow(self.numbers(rows)?.values())
                .map_err(|why| self.tree.fault(&self.name, &format!("is damaged: {why}.")));
        }
        let (mut texts, height) = (arrow::array::StringBuilder::new(), self.metadata.chunk[0]);
        for row in rows {
            if !(self.texts.0..self.texts.0 + self.texts.1.len()).contains(&row) {
                self.texts = (row / height * height, self.text_chunk(row / height)?);
            }
            texts.append_value(self.texts.1.value(row - self.texts.0));
        }
        Ok(Arc::new(texts.finish()))
    }
}
