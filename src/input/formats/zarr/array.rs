//! One array of a Zarr store, which holds numbers or text.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array as _, ArrayRef, StringArray};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::chunks::{ChunkFiles, is_mostly_there};
use super::codec::undo_all;
use super::metadata::{Element, Metadata};
use super::store::Store;
use crate::error::Result;
use crate::input::chunked::{ChunkReader, ChunkSource, Grid};
use crate::input::reader::tree::{LABEL_BYTES, List, Tree};
use crate::input::reader::{Elements, Encoding, limits, numbers, text};
use crate::store::Dtype;

pub struct Array<'s> {
    store: &'s Store<'s>,
    name: String,
    pub chunks: ChunkReader<ChunkFiles<'s>>,
    /// The chunk of text that was decoded last. It starts at the array's row `first_text_row`.
    texts: StringArray,
    first_text_row: usize,
}

impl<'s> Array<'s> {
    /// Opens the array `name`, which must have `axes` dimensions.
    pub fn open(store: &'s Store<'s>, name: &str, axes: usize) -> Result<Self> {
        let node = store.node(name)?.filter(|node| node.json.get("shape").is_some());
        let node = node.ok_or_else(|| {
            store.fault(
                name,
                &"is missing, or is no array.\nCopy the whole store, or name a matrix with `dataset`.",
            )
        })?;
        let metadata = Metadata::of(&node.json, axes).map_err(|finding| store.fault(name, &finding))?;
        store.require_room(name, "a chunk", metadata.chunk_bytes())?;
        store.require_room(
            name,
            "an index",
            16 * metadata.sharding.as_ref().map_or(0, |sharding| sharding.chunk_count()) as u64,
        )?;
        limits::label_length(store.root, metadata.element.size(), store.context.budget)?;
        if !is_mostly_there(store, name, &metadata)? {
            return Err(store.fault(name, &format!(
                "has the shape {:?} in chunks of {:?}, and stores almost none of them.\nCopy the whole store, or save the matrix as a sparse one.",
                metadata.shape,
                metadata.chunk
            )));
        }
        let fill = match metadata.element {
            Element::Number(encoding) => metadata
                .stored_fill(encoding)
                .ok_or_else(|| store.fault(name, &"is damaged: its `fill_value` cannot be read."))?,
            // An array of text needs no fill value here. Its chunks are decoded by `text_chunk`, which fills
            // the unwritten ones itself.
            _ => Vec::new(),
        };
        let grid = Grid { shape: metadata.shape.clone(), chunk: metadata.chunk.clone() };
        let chunks = ChunkReader::new(
            ChunkFiles::new(store, name, metadata),
            grid,
            fill,
            limits::largest_buffer(store.context),
        );
        Ok(Self { store, name: name.into(), chunks, texts: StringArray::new_null(0), first_text_row: 0 })
    }

    pub fn metadata(&self) -> &Metadata {
        &self.chunks.source.metadata
    }

    pub fn encoding(&self) -> Result<Encoding> {
        let Element::Number(encoding) = self.metadata().element else {
            return Err(self
                .store
                .fault(&self.name, &"holds text.\nName a matrix of numbers with `dataset`."));
        };
        Ok(encoding)
    }

    /// Reads whole rows of numbers, in this machine's byte order.
    pub fn numbers(&mut self, rows: Range<usize>) -> Result<Elements> {
        let encoding = self.encoding()?;
        if rows.end > self.rows() {
            return Err(self.store.fault(&self.name, &format!("has only {} rows.", self.rows())));
        }
        let mut numbers = Elements::zeroed(encoding.dtype, rows.len() * self.chunks.grid.row_elements());
        self.chunks.copy_rows(rows, numbers.bytes_mut())?;
        encoding.make_native(numbers.bytes_mut());
        Ok(numbers)
    }

    /// Reads the numbers in the array's first chunk, in this machine's byte order.
    pub fn first_chunk(&mut self) -> Result<Elements> {
        let encoding = self.encoding()?;
        let Grid { shape, chunk } = &self.chunks.grid;
        let region: Vec<_> = shape.iter().zip(chunk).map(|(length, side)| 0..*length.min(side)).collect();
        let mut numbers = Elements::zeroed(encoding.dtype, region.iter().map(Range::len).product());
        self.chunks.copy_region(&region, numbers.bytes_mut())?;
        encoding.make_native(numbers.bytes_mut());
        Ok(numbers)
    }

    /// Decodes chunk number `at` of a one-dimensional array of text.
    fn text_chunk(&mut self, at: usize) -> Result<StringArray> {
        let stored = self.chunks.source.fetch(&[at])?;
        let Metadata { chunk, codecs, element, fill, .. } = self.metadata();
        let rows = chunk[0];
        let Some(stored) = stored else {
            let mut text = fill.as_str().unwrap_or_default().to_owned();
            if let (Element::Padded { letter: 1, .. }, Ok(bytes)) = (element, BASE64_STANDARD.decode(&text)) {
                text = String::from_utf8_lossy(&bytes).trim_end_matches('\0').into();
            }
            self.store.require_room(&self.name, "a chunk", rows.saturating_mul(text.len() + 4) as u64)?;
            return Ok(StringArray::from_iter_values(std::iter::repeat_n(text, rows)));
        };
        // The decoded size of a chunk of text is unknown, so decoding is tried in ever larger buffers.
        let least = (rows * element.size().max(32)).max(4 * stored.len());
        let most = 2 * limits::largest_buffer(self.store.context);
        let mut rooms = std::iter::successors(Some(least), |&room| (room < most).then(|| most.min(4 * room)));
        let bytes = rooms.find_map(|room| undo_all(codecs, &stored, room)).ok_or_else(|| {
            self.store.fault(&self.name, &format!(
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
        let texts = texts
            .filter(|texts: &StringArray| texts.len() == rows)
            .ok_or_else(|| self.chunks.source.damaged(&[at]))?;
        limits::label_lengths(self.store.root, &texts, self.store.context.budget).map(|()| texts)
    }
}

/// Decodes the `vlen-utf8` format. It starts with the number of strings. Each string follows as its length in bytes and
/// then its bytes.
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
        self.metadata().shape[0]
    }

    fn row_bytes(&self) -> usize {
        self.metadata().element.size()
    }

    fn held_bytes(&self) -> usize {
        if self.is_text() { self.metadata().chunk[0] * (LABEL_BYTES / 2) } else { self.chunks.held_bytes() }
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
                .map_err(|why| self.store.fault(&self.name, &format!("is damaged: {why}.")));
        }
        let mut texts = arrow::array::StringBuilder::new();
        let height = self.metadata().chunk[0];
        for row in rows {
            if !(self.first_text_row..self.first_text_row + self.texts.len()).contains(&row) {
                self.texts = self.text_chunk(row / height)?;
                self.first_text_row = row / height * height;
            }
            texts.append_value(self.texts.value(row - self.first_text_row));
        }
        Ok(Arc::new(texts.finish()))
    }
}
