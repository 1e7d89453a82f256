//! Products with a sparse tile whose entries are grouped by column.
//!
//! A column's row of W is fetched once for all its entries in the tile. Only the tile's own rows of H are touched at
//! random, and they are copied to a buffer that fits the first-level cache. The columns with the most entries come
//! first, so that the processor can predict where each inner loop ends.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::instructions::{Kernel, panels, vectorised};
use super::real::{Real, prefetch, splat};
use crate::store::tiles::{ColumnIndex, TILE_ROWS};

/// A column's row of W, or of the output, is prefetched this many of the tile's columns before it is needed.
const AHEAD: usize = 20;

/// `VECTORS` SIMD vectors of one row of a factor.
type Part<S, T, const VECTORS: usize> = [<T as Real>::Vector<S>; VECTORS];

/// A few columns of a factor, which one walk over the tile works on.
#[derive(Clone, Copy)]
struct Panel {
    /// The first of the factor's columns.
    first: usize,
    /// The distance between the factor's rows.
    width: usize,
}

/// Cuts the factors' columns into [`Panel`]s, and calls `$method` on each. The panel's number of SIMD vectors is passed
/// as a const generic.
macro_rules! each_panel {
    ($kernel:ident, $width:ident, $method:ident($($argument:expr),+)) => {
        let lanes = $kernel.lanes::<T>();
        assert!($width.is_multiple_of(lanes));
        // A panel has at most 128 bytes of each row, so that its part of the tile's rows of H fits in 32 KiB.
        for (first, count) in panels($width / lanes, (128 / (lanes * size_of::<T>())).min(4)) {
            let panel = Panel { first: first * lanes, width: $width };
            match count {
                1 => vectorised!($kernel, simd => panel.$method::<_, T, 1>(simd, $($argument),+)),
                2 => vectorised!($kernel, simd => panel.$method::<_, T, 2>(simd, $($argument),+)),
                3 => vectorised!($kernel, simd => panel.$method::<_, T, 3>(simd, $($argument),+)),
                _ => vectorised!($kernel, simd => panel.$method::<_, T, 4>(simd, $($argument),+)),
            }
        }
    };
}

/// Overwrites `out` with the tile times `w`.
pub fn times<T: Real>(
    kernel: Kernel,
    index: ColumnIndex<'_>,
    values: &[T],
    out: &mut [T],
    w: &[T],
    width: usize,
) {
    each_panel!(kernel, width, scatter(index, values, out, w));
}

/// Adds the tile's transpose times `h` to `out`.
pub fn add_transposed_times<T: Real>(
    kernel: Kernel,
    index: ColumnIndex<'_>,
    values: &[T],
    out: &mut [T],
    h: &[T],
    width: usize,
) {
    each_panel!(kernel, width, gather(index, values, out, h));
}

/// Writes to `out` the entries of `h` times `w`ᵀ at the tile's stored positions.
pub fn predict<T: Real>(
    kernel: Kernel,
    index: ColumnIndex<'_>,
    out: &mut [T],
    h: &[T],
    w: &[T],
    width: usize,
) {
    each_panel!(kernel, width, dots(index, out, h, w));
}

impl Panel {
    #[inline(always)]
    fn load<S: Simd, T: Real, const VECTORS: usize>(
        self,
        simd: S,
        factor: &[T],
        row: usize,
    ) -> Part<S, T, VECTORS> {
        let lanes = T::Vector::<S>::LEN;
        let values = &factor[row * self.width + self.first..][..VECTORS * lanes];
        let mut part = [splat(simd, T::ZERO); VECTORS];
        for (v, vector) in part.iter_mut().enumerate() {
            *vector = T::Vector::<S>::from_slice(simd, &values[v * lanes..][..lanes]);
        }
        part
    }

    #[inline(always)]
    fn store<S: Simd, T: Real, const VECTORS: usize>(
        self,
        part: Part<S, T, VECTORS>,
        factor: &mut [T],
        row: usize,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let values = &mut factor[row * self.width + self.first..][..VECTORS * lanes];
        for (v, vector) in part.into_iter().enumerate() {
            vector.store_slice(&mut values[v * lanes..][..lanes]);
        }
    }

    /// Prefetches the row of `factor` for the column that comes [`AHEAD`] places after the one at `place`.
    #[inline(always)]
    fn look_ahead<S: Simd, T: Real, const VECTORS: usize>(
        self,
        index: ColumnIndex<'_>,
        place: usize,
        factor: &[T],
    ) {
        if let Some(&column) = index.columns.get(place + AHEAD) {
            let row = factor.as_ptr().wrapping_add(column as usize * self.width + self.first);
            let len = VECTORS * T::Vector::<S>::LEN;
            (0..len).step_by(64 / size_of::<T>()).for_each(|at| prefetch(row.wrapping_add(at)));
        }
    }

    #[inline(always)]
    fn scatter<S: Simd, T: Real, const VECTORS: usize>(
        self,
        simd: S,
        index: ColumnIndex<'_>,
        values: &[T],
        out: &mut [T],
        w: &[T],
    ) {
        let mut sums = [[splat(simd, T::ZERO); VECTORS]; TILE_ROWS];
        for (place, (column, entries)) in index.runs().enumerate() {
            self.look_ahead::<S, T, VECTORS>(index, place, w);
            let fixed = self.load::<S, T, VECTORS>(simd, w, column);
            macro_rules! add {
                ($row:expr, $value:expr) => {
                    let value = splat(simd, $value);
                    for (sum, fixed) in sums[usize::from($row)].iter_mut().zip(fixed) {
                        *sum = fixed.mul_add(value, *sum);
                    }
                };
            }
            // Four row indices are read before anything is stored. That doubles the speed on CPUs where a load may not
            // overtake a store, as in many virtual machines.
            let (rows, last_rows) = index.rows[entries.clone()].as_chunks::<4>();
            let (values, last_values) = values[entries].as_chunks::<4>();
            for (&[a, b, c, d], values) in rows.iter().zip(values) {
                add!(a, values[0]);
                add!(b, values[1]);
                add!(c, values[2]);
                add!(d, values[3]);
            }
            for (&row, &value) in last_rows.iter().zip(last_values) {
                add!(row, value);
            }
        }
        for (row, &sum) in sums.iter().enumerate().take(out.len() / self.width) {
            self.store::<S, T, VECTORS>(sum, out, row);
        }
    }

    /// Copies this panel's columns of each row of `h` into the contiguous buffer `near`.
    #[inline(always)]
    fn copy_rows<S: Simd, T: Real, const VECTORS: usize>(
        self,
        simd: S,
        h: &[T],
        near: &mut [Part<S, T, VECTORS>],
    ) {
        for (row, near) in near.iter_mut().enumerate().take(h.len() / self.width) {
            *near = self.load::<S, T, VECTORS>(simd, h, row);
        }
    }

    #[inline(always)]
    fn gather<S: Simd, T: Real, const VECTORS: usize>(
        self,
        simd: S,
        index: ColumnIndex<'_>,
        values: &[T],
        out: &mut [T],
        h: &[T],
    ) {
        let zeros = [splat(simd, T::ZERO); VECTORS];
        let mut near = [zeros; TILE_ROWS];
        self.copy_rows::<S, T, VECTORS>(simd, h, &mut near);
        for (place, (column, entries)) in index.runs().enumerate() {
            self.look_ahead::<S, T, VECTORS>(index, place, out);
            // Two independent sums hide the latency of a multiply-add.
            let mut even = zeros;
            let mut odd = zeros;
            macro_rules! add {
                ($sums:ident, $row:expr, $value:expr) => {
                    let value = splat(simd, $value);
                    for (sum, near) in $sums.iter_mut().zip(&near[usize::from($row)]) {
                        *sum = near.mul_add(value, *sum);
                    }
                };
            }
            let (rows, last_rows) = index.rows[entries.clone()].as_chunks::<4>();
            let (values, last_values) = values[entries].as_chunks::<4>();
            for (&[a, b, c, d], values) in rows.iter().zip(values) {
                add!(even, a, values[0]);
                add!(odd, b, values[1]);
                add!(even, c, values[2]);
                add!(odd, d, values[3]);
            }
            for (&row, &value) in last_rows.iter().zip(last_values) {
                add!(even, row, value);
            }
            let mut total = self.load::<S, T, VECTORS>(simd, out, column);
            for v in 0..VECTORS {
                total[v] += even[v] + odd[v];
            }
            self.store::<S, T, VECTORS>(total, out, column);
        }
    }

    #[inline(always)]
    fn dots<S: Simd, T: Real, const VECTORS: usize>(
        self,
        simd: S,
        index: ColumnIndex<'_>,
        out: &mut [T],
        h: &[T],
        w: &[T],
    ) {
        let mut near = [[splat(simd, T::ZERO); VECTORS]; TILE_ROWS];
        self.copy_rows::<S, T, VECTORS>(simd, h, &mut near);
        for (place, (column, entries)) in index.runs().enumerate() {
            self.look_ahead::<S, T, VECTORS>(index, place, w);
            let fixed = self.load::<S, T, VECTORS>(simd, w, column);
            macro_rules! products {
                ($row:expr) => {{
                    let near = &near[usize::from($row)];
                    let mut sum = near[0] * fixed[0];
                    for v in 1..VECTORS {
                        sum = near[v].mul_add(fixed[v], sum);
                    }
                    sum
                }};
            }
            let (rows, last_rows) = index.rows[entries.clone()].as_chunks::<4>();
            let (out, last_out) = out[entries].as_chunks_mut::<4>();
            for (&[a, b, c, d], out) in rows.iter().zip(out) {
                let sums = T::sums_of_four::<S>([products!(a), products!(b), products!(c), products!(d)]);
                if self.first == 0 {
                    *out = sums;
                } else {
                    out.iter_mut().zip(sums).for_each(|(out, sum)| *out += sum);
                }
            }
            for (&row, out) in last_rows.iter().zip(last_out) {
                let sum = products!(row).reduce_sum();
                *out = if self.first > 0 { *out + sum } else { sum };
            }
        }
    }
}
