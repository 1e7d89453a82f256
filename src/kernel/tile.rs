//! A few rows of V in the working precision, and their products with the factors.

use std::ops::Range;

use super::aligned::Aligned;
use super::by_column;
use super::dense::Product;
use super::instructions::{Kernel, vectorised};
use super::real::Real;
use super::strip::Lookahead;
use crate::store::tiles::ColumnIndex;

/// The index of a sparse tile, whose offsets and columns have been checked to be in range. Both arrays are in this
/// process's own memory and never in a mapped file, so they cannot change after the check.
#[derive(Clone, Copy)]
pub(super) struct RowIndex<'a> {
    offsets: &'a [u64],
    pub columns: &'a [u32],
}

impl RowIndex<'_> {
    #[inline(always)]
    pub fn entries(&self, row: usize) -> Range<usize> {
        (self.offsets[row] - self.offsets[0]) as usize..(self.offsets[row + 1] - self.offsets[0]) as usize
    }
}

/// How a tile's values are laid out: densely, or sparsely in the order of the rows or of the columns.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Dense,
    ByRow(RowIndex<'a>),
    ByColumn(ColumnIndex<'a>),
}

#[derive(Clone, Copy)]
pub struct Tile<'a, T> {
    pub(super) kernel: Kernel,
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) values: &'a [T],
    pattern: Pattern<'a>,
    /// The weight of each of `values`, if the entries have uncertainties.
    weights: Option<&'a [T]>,
}

impl<'a, T: Real> Tile<'a, T> {
    pub fn dense(kernel: Kernel, values: &'a [T], columns: usize) -> Self {
        Self { kernel, rows: values.len() / columns, columns, values, pattern: Pattern::Dense, weights: None }
    }

    /// A tile of compressed sparse rows. Returns `None` if the index does not fit the values or the number of
    /// columns.
    pub fn sparse(
        kernel: Kernel,
        values: &'a [T],
        columns: usize,
        offsets: &'a [u64],
        indices: &'a [u32],
    ) -> Option<Self> {
        let rows = offsets.len().checked_sub(1)?;
        let largest = vectorised!(kernel, _ => {
            let mut largest = 0;
            for &index in indices {
                largest = largest.max(index);
            }
            largest
        });
        let fits = offsets.is_sorted()
            && offsets[rows] - offsets[0] == values.len() as u64
            && indices.len() == values.len()
            && (largest as usize) < columns;
        fits.then_some(Self {
            kernel,
            rows,
            columns,
            values,
            pattern: Pattern::ByRow(RowIndex { offsets, columns: indices }),
            weights: None,
        })
    }

    /// A sparse tile whose `values` are grouped by column, in the order in which `index` lists the columns.
    pub fn by_column(
        kernel: Kernel,
        values: &'a [T],
        (rows, columns): (usize, usize),
        index: ColumnIndex<'a>,
    ) -> Self {
        Self { kernel, rows, columns, values, pattern: Pattern::ByColumn(index), weights: None }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn is_sparse(&self) -> bool {
        !matches!(self.pattern, Pattern::Dense)
    }

    /// The stored values. They are one row after another, unless the tile was made by [`Self::by_column`].
    pub fn values(&self) -> &'a [T] {
        self.values
    }

    pub fn with_weights(self, weights: &'a [T]) -> Self {
        assert_eq!(weights.len(), self.values.len());
        Self { weights: Some(weights), ..self }
    }

    pub fn weights(&self) -> Option<&'a [T]> {
        self.weights
    }

    /// The weight of the entry at this index of [`Self::values`]. It is 1 unless the entries have uncertainties.
    pub fn weight(&self, at: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[at].wide())
    }

    /// A tile with the same shape and stored positions as this one, but with other `values`.
    pub fn with_values<'b>(&self, values: &'b [T]) -> Tile<'b, T>
    where
        'a: 'b,
    {
        assert_eq!(values.len(), self.values.len());
        Tile { values, ..*self }
    }

    /// A copy of this tile, held in `buffer`, in which `stand_in` replaces each masked (NaN) value.
    pub fn with_masked_as<'b>(&self, stand_in: T, buffer: &'b mut Aligned<T>) -> Tile<'b, T>
    where
        'a: 'b,
    {
        let filled = buffer.resized(self.values.len());
        vectorised!(self.kernel, _ => for (out, &value) in filled.iter_mut().zip(self.values) {
            *out = if value.is_masked() { stand_in } else { value };
        });
        self.with_values(filled)
    }

    /// A dense copy of this tile without its weights, held in `buffer`. It panics if the values are grouped by column.
    pub fn spelled_out<'b>(&self, buffer: &'b mut Aligned<T>) -> Tile<'b, T> {
        let dense = buffer.resized(self.rows * self.columns);
        dense.fill(T::ZERO);
        for (row, out) in dense.chunks_exact_mut(self.columns).enumerate() {
            self.row(row).for_each(|(_, column, value)| out[column] = value);
        }
        Tile::dense(self.kernel, dense, self.columns)
    }

    /// The index of a sparse tile, or `None` for a dense one. It panics if the tile's values are grouped by column.
    fn row_index(&self) -> Option<RowIndex<'a>> {
        match self.pattern {
            Pattern::Dense => None,
            Pattern::ByRow(index) => Some(index),
            Pattern::ByColumn(_) => {
                unreachable!("a visitor that looks at single rows is given its tiles by row")
            }
        }
    }

    /// The range of [`Self::values`] that holds `row`. It panics if the values are grouped by column.
    pub fn entries(&self, row: usize) -> Range<usize> {
        self.row_index().map_or(row * self.columns..(row + 1) * self.columns, |index| index.entries(row))
    }

    /// The stored entries of `row`, each as its index in [`Self::values`], its column and its value. It panics if the
    /// values are grouped by column.
    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, usize, T)> + use<'a, T> {
        let entries = self.entries(row);
        let index = self.row_index();
        let values = self.values;
        let first = entries.start;
        entries.map(move |at| (at, index.map_or(at - first, |index| index.columns[at] as usize), values[at]))
    }

    /// The sum of the squares of each row's values.
    pub fn row_squares(&self) -> Vec<f64> {
        let Pattern::ByColumn(index) = self.pattern else {
            let rows = (0..self.rows).map(|row| &self.values[self.entries(row)]);
            return rows.map(|values| self.kernel.dot(values, values)).collect();
        };
        let mut squares = vec![0.0; self.rows];
        for (&row, value) in index.rows.iter().zip(self.values) {
            squares[usize::from(row)] += value.wide() * value.wide();
        }
        squares
    }

    /// Writes to `out` the entries of `h` times `w`ᵀ at a sparse tile's stored positions.
    pub(super) fn sparse_predict(&self, out: &mut [T], h: &[T], w: &[T], width: usize) {
        match self.pattern {
            Pattern::Dense => unreachable!("a dense tile is predicted in patches"),
            Pattern::ByRow(index) => self.predict_by_row(index, out, h, w, width),
            Pattern::ByColumn(index) => by_column::predict(self.kernel, index, out, h, w, width),
        }
    }

    /// Writes this tile times `w` (columns × width) to `out` (rows × width).
    pub fn times(&self, out: &mut [T], w: &[T], width: usize, ahead: &mut Lookahead) {
        self.times_packed(out, w, &[], width, ahead);
    }

    /// Like [`Self::times`], but a dense tile uses `packed`, the copy of `w` from [`Kernel::pack`], unless that is
    /// empty.
    pub fn times_packed(&self, out: &mut [T], w: &[T], packed: &[T], width: usize, ahead: &mut Lookahead) {
        match self.pattern {
            Pattern::ByRow(index) => self.times_by_row(index, out, w, width),
            Pattern::ByColumn(index) => {
                by_column::times(self.kernel, index, self.values, &mut out[..self.rows * width], w, width)
            }
            Pattern::Dense => self.kernel.multiply_ahead(
                out,
                Product::plain(self.values, self.columns, w, width).or_packed(packed),
                ahead,
            ),
        }
    }

    /// Adds this tile's transpose times `h` (rows × width) to `out` (columns × width).
    pub fn add_transposed_times(&self, out: &mut [T], h: &[T], width: usize, ahead: &mut Lookahead) {
        match self.pattern {
            Pattern::ByRow(index) => self.add_transposed_times_by_row(index, out, h, width),
            Pattern::ByColumn(index) => {
                by_column::add_transposed_times(self.kernel, index, self.values, out, h, width)
            }
            Pattern::Dense => {
                self.kernel.multiply_ahead(
                    out,
                    Product::transposed(self.values, self.columns, h, width),
                    ahead,
                );
            }
        }
    }
}

/// The most entries in a sparse tile that is read by rows. A single row with more entries is a tile by itself.
pub const SPARSE_TILE: usize = 1 << 16;

/// The number of rows in a tile. It is chosen so that the tile stays in cache between its product with W and its
/// product with H. Unless the rows are very long, it is a whole number of the microkernel's blocks of rows.
pub fn tile_rows(kernel: Kernel, columns: usize, sparse: bool, width: usize, value_bytes: usize) -> usize {
    const BLOCKS: usize = 48;
    let by_h = ((32 << 10) / (width * value_bytes) / BLOCKS).clamp(2, 10) * BLOCKS;
    if sparse {
        return by_h;
    }
    let row_bytes = columns.max(1) * value_bytes;
    // At a high rank, reading W dominates the cost of a tile, so a tile gets more rows to spread that cost over.
    let least = BLOCKS * (width * value_bytes / 256).clamp(1, 2);
    let rows = (kernel.tile_bytes() / row_bytes / BLOCKS * BLOCKS).min(by_h).max(least);
    // A tile of very long rows should at least stay in the last-level cache.
    rows.min(((5 << 19) * least / BLOCKS / row_bytes / 12 * 12).max(if row_bytes < 1 << 19 { 12 } else { 4 }))
}
