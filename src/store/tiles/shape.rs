//! The sizes of tiles, and the constants of their records.

use super::index::TILE_ROWS;
use crate::store::dtype::Dtype;

/// The most entries in a tile of several rows. A single row with more entries is a tile of its own.
pub const TILE_ENTRIES: usize = 1 << 18;

/// What a reader must know of a tile before it opens the tile's record.
#[derive(Clone, Copy)]
pub struct TileShape {
    pub rows: usize,
    /// The number of columns of the whole matrix.
    pub columns: usize,
    pub entries: usize,
    pub dtype: Dtype,
}

impl TileShape {
    pub fn has_wide_columns(self) -> bool {
        self.columns > 1 << 16
    }
}

/// How a record stores its values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    /// Each value is stored in the matrix's type.
    Plain,
    /// Each value is a whole number, stored as a byte. Values above 255 are given in full in a separate list of
    /// patches.
    Counts,
    /// Each value is a whole number, stored as in [`Self::Counts`], times a weight that is stored for its column.
    WeightedCounts,
    /// Each value is stored as a byte, which is its index in a dictionary of its row's distinct values.
    Dictionaries,
}

pub const CODINGS: [Coding; 4] =
    [Coding::Plain, Coding::Counts, Coding::WeightedCounts, Coding::Dictionaries];

/// Each section of a record is padded to a multiple of this many bytes, so that it can be read in place.
pub const SECTION: usize = 8;

/// Whether passes over a sparse matrix of this size are faster once it is tiled.
pub fn suits_tiles(entries: usize, rows: usize, columns: usize) -> bool {
    let in_row = entries as f64 / rows as f64;
    let rows_in_tile = (TILE_ENTRIES as f64 / in_row).min(TILE_ROWS as f64);
    let is_large = rows >= 4 * TILE_ROWS && entries >= TILE_ENTRIES;
    // With few columns, all of W is in the first-level cache anyway. With very many, most columns would have at most
    // one entry in a tile, so grouping by column would gain nothing.
    is_large && columns > TILE_ROWS && rows_in_tile >= 64.0 && in_row * rows_in_tile >= columns as f64 / 2.0
}

/// The most entries in any tile of a matrix with this many columns.
pub fn most_entries(columns: usize) -> usize {
    TILE_ENTRIES.max(columns).min(TILE_ROWS * columns)
}

/// An estimate of the peak bytes of the buffers that decode one tile, whether into rows or into columns.
pub fn reading_bytes(columns: usize, value_bytes: usize) -> usize {
    let entries = most_entries(columns);
    entries * (6 + 3 * value_bytes.max(4)) + 16 * entries.min(columns)
}
