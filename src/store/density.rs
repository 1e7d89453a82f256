//! Whether a matrix is better stored dense or sparse. The choice depends on the matrix alone, so that results repeat.

use super::dtype::Dtype;
use super::tiles::suits_tiles;

/// The arithmetic of a pass on one entry of a tiled matrix, as a multiple of that on one value of a dense matrix.
const TILED_ENTRY: f64 = 4.0;
/// The time to fetch one byte, in the same unit. It lies between the times from memory and from a disk.
const BYTE: f64 = 0.25;

/// Whether fewer than one value in ten is stored. Passes are then faster on the sparse form even if it is not tiled, by
/// enough to repay copying a dense file that could have been read in place.
pub fn is_very_sparse(entries: u64, rows: usize, columns: usize) -> bool {
    u128::from(entries) * 10 < rows as u128 * columns as u128
}

/// Whether a pass over the sparse form costs less than a pass over the dense form, in arithmetic and bytes together.
pub fn suits_sparse(entries: u64, rows: usize, columns: usize, dtype: Dtype) -> bool {
    let value_bytes = dtype.size() as f64;
    let dense = rows as f64 * columns as f64 * (1.0 + BYTE * value_bytes);
    let tiled = entries as f64 * (TILED_ENTRY + BYTE * (1.0 + value_bytes));
    is_very_sparse(entries, rows, columns) || (suits_tiles(entries as usize, rows, columns) && tiled < dense)
}
