//! Sends a dense array to a sink as a matrix. Each index of the first axis gives one line (a row or a column) of the
//! matrix. The other axes are flattened, with the last varying fastest.

use std::ops::Range;

use super::grid::elements_in;
use super::packing::Packing;
use super::reader::{ChunkReader, ChunkSource};
use crate::error::Result;
use crate::input::reader::sink::BLOCK;
use crate::input::reader::{Elements, Encoding, Sink, arrays};
use crate::runtime::Context;
use crate::store::{Lines, Transposer};

/// Passes an array's values to a sink. If the array has a [`Packing`], its stored numbers are first scaled and
/// offset, and those that mean "missing" become NaN.
pub struct DenseSender<'a> {
    pub sink: &'a mut dyn Sink,
    pub packing: Option<&'a Packing>,
    pub context: &'a Context<'a>,
}

impl DenseSender<'_> {
    /// Unpacks the next whole rows or columns, if the array has a packing, and sends them to the sink.
    pub fn lines(&mut self, stored: Lines<'_>) -> Result<()> {
        stored.pieces(BLOCK).try_for_each(|piece| match self.packing {
            Some(packing) => self.sink.dense(packing.unpack(piece.values).as_slice().into()),
            None => self.sink.dense(piece.values),
        })
    }

    /// Sends whole rows or columns, the first of which has the number `first`. They go as a block if the sink wants
    /// blocks, and otherwise as the next lines.
    pub fn band(&mut self, first: usize, stored: Lines<'_>) -> Result<()> {
        if self.sink.wants_blocks() { self.block((first, 0), stored) } else { self.lines(stored) }
    }

    /// Sends a rectangle of the matrix, whose first value is in line `line` at position `column`.
    pub fn block(&mut self, (mut line, column): (usize, usize), stored: Lines<'_>) -> Result<()> {
        let Some(packing) = self.packing else { return self.sink.block((line, column), stored) };
        // Unpacking widens every value to f64, so a large block is unpacked in pieces.
        for piece in stored.pieces(BLOCK) {
            let unpacked = packing.unpack(piece.values);
            self.sink.block((line, column), Lines::dense(piece.count, unpacked.as_slice().into()))?;
            line += piece.count;
        }
        Ok(())
    }

    /// Sends a chunked array of two or more axes, decoding no chunk twice. If the sink keeps only a range of the lines,
    /// chunks wholly outside that range are not decoded.
    pub fn chunks<S: ChunkSource>(&mut self, reader: &mut ChunkReader<S>, encoding: Encoding) -> Result<()> {
        let total_rows = reader.grid.shape[0];
        let chunk_height = reader.grid.chunk[0];
        let kept = self.sink.kept_lines().unwrap_or(0..total_rows);
        if reader.grid.row_elements() == 0 || kept.is_empty() {
            return Ok(());
        }
        let end = kept.end.min(total_rows).next_multiple_of(chunk_height).min(total_rows);
        let region = reader.grid.band(kept.start / chunk_height * chunk_height..end);
        reader.stop_at(end);
        self.sink.skip_lines(region[0].start)?;

        let wants_blocks = self.sink.wants_blocks();
        let [height, width] = block_sides(reader, wants_blocks);
        // The number of values in a line of the matrix that share one index of the array's second axis.
        let columns_per_step = elements_in(&region[2..]);
        let mut buffer =
            Elements::zeroed(encoding.dtype, height.min(region[0].len()) * width * columns_per_step);
        // If the sink wants whole lines and `buffer` holds only some of their columns, the lines are put
        // together in this transposer, which uses scratch if it must.
        let mut assembly = None;
        let mut sent = 0;
        let mut block = region.clone();
        reader.for_each_chunk(&region, |grid, place, chunk| {
            block[0] = step_around(place[0] * grid.chunk[0], height, &region[0]);
            block[1] = step_around(place[1] * grid.chunk[1], width, &region[1]);
            let count = elements_in(&block);
            let bytes = &mut buffer.bytes_mut()[..count * encoding.dtype.size()];
            grid.paste(chunk, place, &block, bytes);
            let completes_block =
                (0..place.len()).all(|axis| (place[axis] + 1) * grid.chunk[axis] >= block[axis].end);
            if !completes_block {
                return Ok(());
            }
            encoding.make_native(bytes);
            let lines = Lines::dense(block[0].len(), buffer.values().slice(0..count));
            let first_column = block[1].start * columns_per_step;
            if wants_blocks {
                self.block((block[0].start, first_column), lines)?;
            } else if block[1] == region[1] {
                self.lines(lines)?;
            } else {
                assembly.get_or_insert_with(|| Transposer::new(self.context)).push_rows(
                    0,
                    first_column,
                    lines,
                )?;
                if block[1].end == region[1].end
                    && let Some(complete) = assembly.take()
                {
                    complete.finish(&mut |lines| self.lines(lines))?;
                }
            }
            sent += count;
            arrays::report_progress(self.context, encoding.dtype, sent as u64, elements_in(&region) as u64)
        })
    }
}

/// Chunks are gathered into blocks before they are sent. This returns a block's length along the first two axes. A
/// block consists of whole chunks, cut off at the array's edge, and covers all of any further axis. So a walk over the
/// chunks in C order completes one block before it starts the next.
fn block_sides<S: ChunkSource>(reader: &ChunkReader<S>, wants_blocks: bool) -> [usize; 2] {
    let grid = &reader.grid;
    let height = grid.chunk[0];
    let band_bytes = height.min(grid.shape[0]).saturating_mul(reader.row_bytes());
    if !wants_blocks && band_bytes <= reader.largest_buffer {
        let chunks_down = BLOCK / height.saturating_mul(grid.row_elements());
        return [height * chunks_down.max(1), grid.shape[1]];
    }
    let chunks_across = BLOCK / (height * grid.chunk[1] * grid.shape[2..].iter().product::<usize>());
    [height, grid.shape[1].min(grid.chunk[1] * chunks_across.max(1))]
}

/// Cuts `span` into steps of `length`, and returns the step that holds `index`.
fn step_around(index: usize, length: usize, span: &Range<usize>) -> Range<usize> {
    let start = index - (index - span.start) % length;
    start..(start + length).min(span.end)
}
