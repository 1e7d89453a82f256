//! Finds and fetches the chunks of a Zarr array. Each chunk is a file of its own, or lies in a Zarr shard,
//! which is one file that holds several chunks.

use std::collections::HashMap;
use std::path::PathBuf;

use super::codec::undo_all;
use super::metadata::{Metadata, Sharding};
use super::store::Store;
use crate::config::is_url;
use crate::error::{Error, Result};
use crate::input::chunked::{ChunkSource, in_c_order};
use crate::input::locate::location::name_of;
use crate::input::locate::{ByteSource, zarr};
use crate::input::reader::limits;
use crate::input::reader::tree::Tree;

/// The most files of a remote array that are prefetched at a time, counting the one that is being opened.
const PREFETCHED_FILES: usize = 32;

pub struct ChunkFiles<'s> {
    store: &'s Store<'s>,
    name: String,
    pub metadata: Metadata,
    /// The row of the array at which prefetching stops. A file is prefetched only if it holds some earlier row.
    prefetch_end: usize,
    /// The open Zarr shards (files of several chunks), by their places in the grid of shards. All have the
    /// same index along the first axis: opening a shard with another index closes them. `None` stands for a
    /// shard that was never written.
    shards: HashMap<Vec<usize>, Option<Shard>>,
}

struct Shard {
    bytes: ByteSource,
    /// The byte offset and then the length of each chunk in this file, in C order.
    index: Vec<u64>,
}

impl<'s> ChunkFiles<'s> {
    pub fn new(store: &'s Store<'s>, name: &str, metadata: Metadata) -> Self {
        Self { store, name: name.into(), prefetch_end: metadata.shape[0], metadata, shards: HashMap::new() }
    }

    /// The error for a chunk at `place` that cannot be decoded.
    pub fn damaged(&self, place: &[usize]) -> Error {
        let finding = format!("is damaged: the chunk at {place:?} does not decode to its shape.");
        self.store.fault(&self.name, &(finding + "\nCopy or save the store again."))
    }

    /// The path of the array's file at the coordinates `place`. If the array has Zarr shards, each file is a
    /// shard and `place` counts shards. Otherwise each file is one chunk.
    fn path_of(&self, place: &[usize]) -> PathBuf {
        let (prefix, separator) = &self.metadata.key;
        let mut steps: Vec<_> = place.iter().map(usize::to_string).collect();
        if !prefix.is_empty() {
            steps.insert(0, prefix.to_string());
        }
        self.store.folder(&self.name).join(steps.join(separator))
    }

    /// Opens the file at `place` in the grid of files, unless it was never written. In a remote store, this also starts
    /// prefetching the files that follow.
    fn open_file(&self, place: &[usize]) -> Result<Option<ByteSource>> {
        let files = &self.store.context.files;
        let path = self.path_of(place);
        if is_url(&path) {
            let ahead = std::iter::successors(Some(place.to_vec()), |place| self.next_file(place));
            let ahead: Vec<_> = ahead.take(PREFETCHED_FILES).map(|place| self.path_of(&place)).collect();
            files.prefetch(ahead.iter().map(PathBuf::as_path), u64::MAX);
        }
        zarr::member(&path, files).inspect(|_| files.release(&path))
    }

    /// The grid coordinates of the file that follows the one at `place`, in C order. Returns `None` if there is no such
    /// file, or if it holds only rows from `prefetch_end` onwards.
    fn next_file(&self, place: &[usize]) -> Option<Vec<usize>> {
        let Metadata { shape, chunk, sharding, .. } = &self.metadata;
        let mut next = place.to_vec();
        for axis in (0..next.len()).rev() {
            let side = chunk[axis] * sharding.as_ref().map_or(1, |sharding| sharding.chunks[axis]);
            let end = if axis == 0 { self.prefetch_end } else { shape[axis] };
            next[axis] += 1;
            if next[axis] * side < end {
                return Some(next);
            }
            next[axis] = 0;
        }
        None
    }

    /// Reads one stored chunk out of a file, unless the chunk is too large for the budget.
    fn read_chunk(&self, file: &ByteSource, offset: u64, length: u64) -> Result<Vec<u8>> {
        // A codec can make incompressible data a little larger, so a stored chunk may slightly exceed the budget's
        // limit on a decoded one. So only seven eighths of its length are checked.
        self.store.require_room(&self.name, "a chunk", length - length / 8)?;
        file.piece(offset, length as usize)
    }

    /// Reads the index of a Zarr shard, which says where each chunk lies in the shard's file. `place` is the
    /// coordinates of the chunk being fetched, and is used only in an error.
    fn read_index(&self, bytes: ByteSource, sharding: &Sharding, place: &[usize]) -> Result<Shard> {
        let decoded_length = 16 * sharding.chunk_count();
        // The only codec allowed on an index is CRC-32C, which adds four bytes.
        let stored_length = decoded_length + 4 * sharding.index_codecs.len();
        let offset =
            if sharding.index_at_end { bytes.size().saturating_sub(stored_length as u64) } else { 0 };
        let index = undo_all(&sharding.index_codecs, &bytes.piece(offset, stored_length)?, stored_length);
        let index = index.filter(|index| index.len() == decoded_length).ok_or_else(|| self.damaged(place))?;
        let word = if sharding.index_swapped { u64::from_be_bytes } else { u64::from_le_bytes };
        Ok(Shard { bytes, index: index.as_chunks().0.iter().copied().map(word).collect() })
    }
}

impl ChunkSource for ChunkFiles<'_> {
    type Stored = Vec<u8>;
    type Fault = ();

    fn fetch(&mut self, place: &[usize]) -> Result<Option<Vec<u8>>> {
        let Some(sharding) = &self.metadata.sharding else {
            return self.open_file(place)?.map(|file| self.read_chunk(&file, 0, file.size())).transpose();
        };
        let per_axis = || place.iter().zip(&sharding.chunks);
        let shard_place: Vec<_> = per_axis().map(|(index, count)| index / count).collect();
        let number_in_shard = per_axis().fold(0, |number, (index, count)| number * count + index % count);
        if !self.shards.contains_key(&shard_place) {
            let file = self.open_file(&shard_place)?;
            let shard = file.map(|file| self.read_index(file, sharding, place)).transpose()?;
            self.shards.retain(|other, _| other[0] == shard_place[0]);
            self.shards.insert(shard_place.clone(), shard);
        }
        let Some(Shard { bytes, index }) = &self.shards[&shard_place] else { return Ok(None) };
        match index[2 * number_in_shard..][..2] {
            [u64::MAX, u64::MAX] => Ok(None),
            [offset, length] if offset.checked_add(length).is_some_and(|end| end <= bytes.size()) => {
                self.read_chunk(bytes, offset, length).map(Some)
            }
            _ => Err(self.damaged(place)),
        }
    }

    fn decoder(&self) -> impl Fn(Vec<u8>) -> Result<Vec<u8>, ()> + Sync {
        let metadata = &self.metadata;
        let chunk_bytes = metadata.chunk_bytes() as usize;
        move |stored| {
            let decoded = undo_all(&metadata.codecs, &stored, chunk_bytes);
            drop(stored);
            let decoded = decoded.filter(|decoded| decoded.len() == chunk_bytes).ok_or(())?;
            Ok(in_c_order(decoded, &metadata.chunk, &metadata.axis_order))
        }
    }

    fn error(&self, place: &[usize], (): ()) -> Error {
        self.damaged(place)
    }

    fn stop_prefetching_at(&mut self, end: usize) {
        self.prefetch_end = end;
    }
}

/// Whether an array stores enough of its chunks to be worth reading. Absent chunks take time to fill, so a tiny store
/// that declared a huge shape would otherwise be read for hours.
pub fn is_mostly_there(store: &Store<'_>, name: &str, metadata: &Metadata) -> Result<bool> {
    /// The number of chunks that may be absent for each chunk that is stored.
    const ABSENT_PER_STORED: u64 = 1000;
    /// The largest factor by which a codec is assumed to shrink a chunk. It bounds the chunks that one file can hold.
    const BEST_COMPRESSION: u64 = 1 << 16;
    let Metadata { shape, chunk, sharding, .. } = metadata;
    let chunks: u64 = shape.iter().zip(chunk).map(|(length, side)| length.div_ceil(*side) as u64).product();
    let chunk_bytes = metadata.chunk_bytes();
    let free = limits::FREE_CHUNKS.min(limits::FREE_BYTES / chunk_bytes);
    if chunks <= free {
        return Ok(true);
    }
    let per_file = sharding.as_ref().map_or(1, Sharding::chunk_count) as u64;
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
