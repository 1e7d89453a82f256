//! Decides whether a matrix is better stored dense or sparse. The choice depends on the matrix alone, and not on the
//! machine, so that results are reproducible.

use super::dtype::Dtype;
use super::tiles::suits_tiles;

/// The time that a pass spends computing on one entry of a tiled matrix. The unit is the time that it spends computing
/// on one value of a dense matrix.
const TILED_ENTRY: f64 = 4.0;
/// The time to fetch one byte, in the unit of [`TILED_ENTRY`]. It is a compromise between the speeds of RAM and of a
/// disk.
const BYTE: f64 = 0.25;

/// Whether the `entries` fill less than a tenth of a matrix of this shape. Passes are then faster on the sparse form,
/// even if it is not tiled. The gain repays copying a dense file that could have been read in place.
pub fn is_very_sparse(entries: u64, rows: usize, columns: usize) -> bool {
    u128::from(entries) * 10 < rows as u128 * columns as u128
}

/// Whether a matrix is better stored sparse. It is if it is very sparse, or if it suits tiles and a pass over those
/// would cost less than a dense pass, in arithmetic and bytes together.
pub fn suits_sparse(entries: u64, rows: usize, columns: usize, dtype: Dtype) -> bool {
    let value_bytes = dtype.size() as f64;
    let dense = rows as f64 * columns as f64 * (1.0 + BYTE * value_bytes);
    let tiled = entries as f64 * (TILED_ENTRY + BYTE * (1.0 + value_bytes));
    is_very_sparse(entries, rows, columns) || (suits_tiles(entries as usize, rows, columns) && tiled < dense)
}
