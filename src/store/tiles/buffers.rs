//! What a thread keeps between its reads of a tiled matrix.

use std::ops::Range;

use super::decode::{ColumnBuffer, RowBuffer};
use crate::store::values::ValueBuffer;

/// Reusable buffers for reading a tiled matrix. They keep the last tile that was sorted into rows, since callers often
/// ask for a tile's rows a few at a time.
#[derive(Default)]
pub struct TileBuffers {
    pub(super) words: ValueBuffer,
    pub(super) record: ValueBuffer,
    pub(super) by_column: ColumnBuffer,
    pub(super) by_row: RowBuffer,
    pub(super) held: Option<Held>,
    /// The columns and the values of a range of rows that spans several tiles.
    pub(super) joined: (Vec<u32>, ValueBuffer),
}

/// Which tile a [`RowBuffer`] holds.
pub(super) struct Held {
    /// The `Region::identity` of the region that holds the tile's record. It tells one matrix from another.
    pub(super) region: usize,
    pub(super) rows: Range<usize>,
    /// The indices of the tile's entries, counted from the first entry of the whole matrix.
    pub(super) entries: Range<usize>,
}
