//! The positions of a tile's entries, as the kernels read them.

use std::ops::Range;

/// The most rows in a tile, so that a byte can number them.
pub const TILE_ROWS: usize = 256;

/// The rows and columns of a tile's entries. The entries are grouped in *runs*, one for each column that has any.
#[derive(Clone, Copy)]
pub struct ColumnIndex<'a> {
    /// The column of each run, which is a group of entries that are all in one column.
    pub columns: &'a [u32],
    /// For each of `columns`, the index at which its entries end. They begin where those of the previous one end.
    pub ends: &'a [u32],
    /// The row of each entry, counted from the tile's first row.
    pub rows: &'a [u8],
}

impl ColumnIndex<'_> {
    /// Yields each column that has entries in the tile, with the range of indices of those entries.
    #[inline(always)]
    pub fn runs(self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut start = 0;
        self.columns.iter().zip(self.ends).map(move |(&column, &end)| {
            (column as usize, std::mem::replace(&mut start, end as usize)..end as usize)
        })
    }

    /// Yields the index and the column of each entry in one row of the tile.
    pub fn entries_of_row(self, row: u8) -> impl Iterator<Item = (usize, usize)> {
        let mut run = 0;
        memchr::memchr_iter(row, self.rows).map(move |at| {
            run += self.ends[run..].iter().take_while(|&&end| end as usize <= at).count();
            (at, self.columns[run] as usize)
        })
    }
}
