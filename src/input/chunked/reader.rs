//! Reads regions of a chunked array. Chunks are fetched on the calling thread and decoded on all threads.

use std::ops::Range;
use std::sync::Mutex;

use rayon::prelude::*;

use super::grid::Grid;
use crate::error::{Error, Result};
use crate::runtime::locked;

/// About how many bytes one thread should decode at a time, so that handing it the work is worth the cost.
const BYTES_PER_THREAD: usize = 512 << 10;

/// How one format fetches and decodes a chunk. A `place` is a chunk's index along each axis of the grid.
pub trait ChunkSource {
    /// A chunk as the file stores it.
    type Stored: Send;
    /// Why a chunk could not be decoded.
    type Fault: Send;

    /// Fetches the chunk at `place`, or returns `None` if that chunk was never written.
    fn fetch(&mut self, place: &[usize]) -> Result<Option<Self::Stored>>;

    /// A function that decodes a chunk on any thread. The function must return all of the chunk's elements, in C
    /// order and in the file's byte order.
    fn decoder(&self) -> impl Fn(Self::Stored) -> Result<Vec<u8>, Self::Fault> + Sync;

    /// The error to show when the chunk at `place` does not decode.
    fn error(&self, place: &[usize], fault: Self::Fault) -> Error;

    /// Tells the source that no index of the first axis from `end` onwards will be read, so that it need not prefetch
    /// those chunks.
    fn stop_prefetching_at(&mut self, _end: usize) {}
}

/// Reads one chunked array. A row is everything at one index of the first axis. All bytes that the reader returns are
/// in the file's byte order.
pub struct ChunkReader<S> {
    pub source: S,
    pub grid: Grid,
    /// The bytes of the fill value, which every element of an unwritten chunk has.
    fill: Vec<u8>,
    /// The limit, in bytes, on a buffer of decoded rows. A single row that is larger is still held whole.
    pub(super) largest_buffer: usize,
    /// The number of chunks that are fetched and then decoded together.
    chunks_at_once: usize,
    /// The row at which [`Self::copy_rows`] stops reading ahead, once it is rounded up to the edge of a chunk.
    wanted_end: usize,
    /// The bytes of the rows that [`Self::copy_rows`] decoded last. `band_rows` says which rows they are.
    band: Vec<u8>,
    band_rows: Range<usize>,
}

impl<S: ChunkSource> ChunkReader<S> {
    /// `fill` is the bytes of the value that every element of an unwritten chunk has. Its length gives the
    /// size of an element. The caller has checked that one chunk fits in `largest_buffer` bytes.
    pub fn new(source: S, grid: Grid, fill: Vec<u8>, largest_buffer: usize) -> Self {
        let chunk_bytes = grid.chunk_elements() * fill.len().max(1);
        let threads = rayon::current_num_threads();
        let keeping_threads_busy = threads.max(threads * BYTES_PER_THREAD / chunk_bytes);
        let chunks_at_once = keeping_threads_busy.min(most_at_once(largest_buffer, chunk_bytes));
        let wanted_end = grid.shape[0];
        Self {
            source,
            grid,
            fill,
            largest_buffer,
            chunks_at_once,
            wanted_end,
            band: Vec::new(),
            band_rows: 0..0,
        }
    }

    /// Makes the reader decode at most 64 chunks at a time, and fewer if they are large. This saves memory when many
    /// label columns are open at once.
    pub fn limit_read_ahead(&mut self) {
        self.chunks_at_once = (BYTES_PER_THREAD / self.chunk_bytes().max(1)).clamp(1, 64);
    }

    /// Tells the reader that no row from `end` onwards will be read. Chunks that hold only such rows are then not
    /// decoded ahead.
    pub fn stop_at(&mut self, end: usize) {
        self.wanted_end = end;
        self.source.stop_prefetching_at(end);
    }

    fn chunk_bytes(&self) -> usize {
        self.grid.chunk_elements() * self.fill.len()
    }

    pub(super) fn row_bytes(&self) -> usize {
        self.grid.row_elements() * self.fill.len()
    }

    /// An upper bound on the bytes that [`Self::copy_rows`] keeps in memory between calls.
    pub fn held_bytes(&self) -> usize {
        self.band_height().min(self.grid.shape[0]) * self.row_bytes()
    }

    /// The number of rows to decode at a time. It is one chunk's height, or the largest multiple of that height whose
    /// rows cover at most `chunks_at_once` chunks.
    fn band_height(&self) -> usize {
        let sides = self.grid.shape.iter().zip(&self.grid.chunk).skip(1);
        let chunks_across: usize = sides.map(|(length, side)| length.div_ceil(*side)).product();
        self.grid.chunk[0] * (self.chunks_at_once / chunks_across.max(1)).max(1)
    }

    /// Fetches the chunks at `places`, decodes them on all threads, and calls `take` there with each one's place and
    /// elements. Returns what those calls returned, in the order of `places`.
    fn decode_group<T: Send>(
        &mut self,
        places: &[Vec<usize>],
        take: impl Fn(&Grid, &[usize], Vec<u8>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let stored = places.iter().map(|place| self.source.fetch(place)).collect::<Result<Vec<_>>>()?;
        let decode = self.source.decoder();
        let Self { grid, fill, .. } = &*self;
        let decode_and_take = |(stored, place): (Option<S::Stored>, &Vec<usize>)| {
            let chunk = stored.map_or_else(|| Ok(fill.repeat(grid.chunk_elements())), &decode)?;
            Ok(take(grid, place, chunk))
        };
        let taken: Vec<_> = stored.into_par_iter().zip(places).with_max_len(1).map(decode_and_take).collect();
        let with_error = |(taken, place): (Result<T, S::Fault>, &Vec<usize>)| {
            taken.map_err(|fault| self.source.error(place, fault))
        };
        taken.into_iter().zip(places).map(with_error).collect()
    }

    /// Decodes every chunk that overlaps `region`, and gives `visit` the grid, the chunk's place and its elements.
    /// Chunks are visited in C order.
    pub(super) fn for_each_chunk(
        &mut self,
        region: &[Range<usize>],
        mut visit: impl FnMut(&Grid, &[usize], &[u8]) -> Result<()>,
    ) -> Result<()> {
        for group in self.groups_in(region, self.chunks_at_once) {
            let decoded = self.decode_group(&group, |_, _, chunk| chunk)?;
            for (place, chunk) in group.iter().zip(decoded) {
                visit(&self.grid, place, &chunk)?;
            }
        }
        Ok(())
    }

    /// Fills `out` with the elements of `region`, which must lie within the array.
    pub fn copy_region(&mut self, region: &[Range<usize>], out: &mut [u8]) -> Result<()> {
        // A chunk is dropped as soon as it is pasted, so the groups can be large. The threads then seldom wait for
        // each other.
        let out = Mutex::new(out);
        for group in self.groups_in(region, most_at_once(self.largest_buffer, self.chunk_bytes())) {
            self.decode_group(&group, |grid, place, chunk| {
                grid.paste(&chunk, place, region, &mut locked(&out))
            })?;
        }
        Ok(())
    }

    /// The places of the chunks that overlap `region`, in C order and in groups of `size`.
    fn groups_in(
        &self,
        region: &[Range<usize>],
        size: usize,
    ) -> impl Iterator<Item = Vec<Vec<usize>>> + use<S> {
        let mut places = self.grid.places_in(region);
        std::iter::from_fn(move || {
            let group: Vec<_> = places.by_ref().take(size).collect();
            (!group.is_empty()).then_some(group)
        })
    }

    /// Fills `out` with whole rows, which must lie within the array. The reader decodes ahead and keeps what it has
    /// decoded, so reading a few rows at a time from first to last is cheap.
    pub fn copy_rows(&mut self, mut rows: Range<usize>, mut out: &mut [u8]) -> Result<()> {
        let row_bytes = self.row_bytes();
        while !out.is_empty() {
            if !self.band_rows.contains(&rows.start) {
                self.load_band(rows.start, self.wanted_end.max(rows.end))?;
            }
            let count = rows.end.min(self.band_rows.end) - rows.start;
            let (filled, rest) = out.split_at_mut(count * row_bytes);
            filled.copy_from_slice(
                &self.band[(rows.start - self.band_rows.start) * row_bytes..][..filled.len()],
            );
            out = rest;
            rows.start += count;
        }
        Ok(())
    }

    /// Decodes consecutive rows into `self.band`, starting at row `first`. It reads ahead, but no further
    /// than the end of the chunks that hold row `limit - 1`.
    fn load_band(&mut self, first: usize, limit: usize) -> Result<()> {
        assert!(first < self.grid.shape[0], "a row past the end of a chunked array was asked for");
        let height = self.grid.chunk[0];
        let at_chunk_edge =
            (first / height * height + self.band_height()).min(limit.next_multiple_of(height));
        // If the buffer cannot hold all the rows of these chunks, fewer rows are kept. The next call then
        // decodes the same chunks again for the remaining rows.
        let fitting = (self.largest_buffer / self.row_bytes()).max(1);
        let rows = first..at_chunk_edge.min(self.grid.shape[0]).min(first + fitting);
        let mut band = std::mem::take(&mut self.band);
        self.band_rows = 0..0;
        band.resize(rows.len() * self.row_bytes(), 0);
        self.copy_region(&self.grid.band(rows.clone()), &mut band)?;
        self.band = band;
        self.band_rows = rows;
        Ok(())
    }
}

/// The most chunks that the budget allows to be fetched and decoded together.
fn most_at_once(largest_buffer: usize, chunk_bytes: usize) -> usize {
    (largest_buffer / 4 / chunk_bytes.max(1)).clamp(1, 4096)
}
