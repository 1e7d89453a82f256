//! Products with a sparse tile whose entries are in the order of its rows. Each entry fetches its own row of W.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::instructions::{panels, vectorised};
use super::real::{Real, load, prefetch, splat, store};
use super::tile::{RowIndex, Tile};

/// Cuts the factors' width into panels of up to four vectors, and calls a method for each, with the panel's number
/// of vectors as a constant.
macro_rules! each_panel {
    ($tile:ident . $method:ident ($pattern:ident, $out:ident, $factor:ident, $width:ident)) => {
        let lanes = $tile.kernel.lanes::<T>();
        assert!($width.is_multiple_of(lanes));
        for (first, count) in panels($width / lanes, 4) {
            let out = $out[first * lanes..].as_mut_ptr();
            let factor = $factor[first * lanes..].as_ptr();
            // SAFETY: the caller asserted the sizes, and the pattern's columns were checked when the tile was made.
            vectorised!($tile.kernel, simd => unsafe {
                match count {
                    1 => $tile.$method::<_, 1>(simd, $pattern, out, factor, $width),
                    2 => $tile.$method::<_, 2>(simd, $pattern, out, factor, $width),
                    3 => $tile.$method::<_, 3>(simd, $pattern, out, factor, $width),
                    _ => $tile.$method::<_, 4>(simd, $pattern, out, factor, $width),
                }
            })
        }
    };
}

/// Prefetches the factor's row for a stored entry a fixed distance ahead of the current one. The hardware cannot
/// predict which row that is.
struct Ahead<'a, T> {
    columns: std::slice::Iter<'a, u32>,
    factor: *const T,
    width: usize,
}

impl<'a, T: Real> Ahead<'a, T> {
    #[inline(always)]
    fn new(pattern: RowIndex<'a>, factor: *const T, width: usize) -> Self {
        const DISTANCE: usize = 24;
        Self { columns: pattern.columns.get(DISTANCE..).unwrap_or_default().iter(), factor, width }
    }

    #[inline(always)]
    fn next_row<S: Simd, const VECTORS: usize>(&mut self) {
        if let Some(&column) = self.columns.next() {
            let row = self.factor.wrapping_add(column as usize * self.width);
            let len = VECTORS * T::Vector::<S>::LEN;
            // Prefetch every cache line of the row, since only some processors prefetch the adjacent line
            // automatically.
            (0..len).step_by(64 / size_of::<T>()).for_each(|at| prefetch(row.wrapping_add(at)));
        }
    }
}

impl<T: Real> Tile<'_, T> {
    pub(super) fn times_by_row(&self, pattern: RowIndex<'_>, out: &mut [T], w: &[T], width: usize) {
        assert!(out.len() >= self.rows * width && w.len() >= self.columns * width);
        each_panel!(self.gather(pattern, out, w, width));
    }

    pub(super) fn add_transposed_times_by_row(
        &self,
        pattern: RowIndex<'_>,
        out: &mut [T],
        h: &[T],
        width: usize,
    ) {
        assert!(h.len() >= self.rows * width && out.len() >= self.columns * width);
        each_panel!(self.scatter(pattern, out, h, width));
    }

    /// Writes to `out` the entries of `h` times `w`ᵀ at the tile's stored positions.
    pub(super) fn predict_by_row(
        &self,
        pattern: RowIndex<'_>,
        out: &mut [T],
        h: &[T],
        w: &[T],
        width: usize,
    ) {
        assert!(h.len() >= self.rows * width && w.len() >= self.columns * width);
        assert!(out.len() >= self.values.len());
        let lanes = self.kernel.lanes::<T>();
        for (first, count) in panels(width / lanes, 4) {
            let h = h[first * lanes..].as_ptr();
            let w = w[first * lanes..].as_ptr();
            let adds = first > 0;
            // SAFETY: the sizes are asserted above, and the pattern's columns were checked when the tile was made.
            vectorised!(self.kernel, simd => unsafe {
                match count {
                    1 => self.dots::<_, 1>(simd, pattern, out, [h, w], width, adds),
                    2 => self.dots::<_, 2>(simd, pattern, out, [h, w], width, adds),
                    3 => self.dots::<_, 3>(simd, pattern, out, [h, w], width, adds),
                    _ => self.dots::<_, 4>(simd, pattern, out, [h, w], width, adds),
                }
            })
        }
    }

    /// # Safety
    /// `out` must have a row for each row of the tile, and `w` one for each column, with `VECTORS` SIMD vectors in each
    /// row, and the rows `width` values apart.
    #[inline(always)]
    unsafe fn gather<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        pattern: RowIndex<'_>,
        out: *mut T,
        w: *const T,
        width: usize,
    ) {
        /// The number of independent partial sums, which hide the latency of a multiply-add.
        const CHAINS: usize = 2;
        let mut ahead = Ahead::new(pattern, w, width);
        let lanes = T::Vector::<S>::LEN;
        for row in 0..self.rows {
            let entries = pattern.entries(row);
            let columns = &pattern.columns[entries.clone()];
            let values = &self.values[entries];
            let mut sums = [[splat(simd, T::ZERO); VECTORS]; CHAINS];
            macro_rules! add {
                ($chain:expr, $column:expr, $value:expr) => {
                    for (v, sum) in sums[$chain].iter_mut().enumerate() {
                        // SAFETY: the pattern's columns are in range, and `w` has a row for each.
                        let w = unsafe { load(simd, w.add($column as usize * width + v * lanes)) };
                        *sum = w.mul_add(splat(simd, $value), *sum);
                    }
                };
            }
            let (columns, last_column) = columns.as_chunks::<CHAINS>();
            let (values, last_value) = values.as_chunks::<CHAINS>();
            for (columns, values) in columns.iter().zip(values) {
                (0..CHAINS).for_each(|_| ahead.next_row::<S, VECTORS>());
                add!(0, columns[0], values[0]);
                add!(1, columns[1], values[1]);
            }
            if let (&[column], &[value]) = (last_column, last_value) {
                ahead.next_row::<S, VECTORS>();
                add!(0, column, value);
            }
            for (v, (&even, &odd)) in sums[0].iter().zip(&sums[1]).enumerate() {
                // SAFETY: `out` has a row for each row of the tile.
                unsafe { store::<S, T>(even + odd, out.add(row * width + v * lanes)) };
            }
        }
    }

    /// # Safety
    /// `h` must have a row for each row of the tile, and `out` one for each column, with `VECTORS` SIMD vectors in each
    /// row, and the rows `width` values apart.
    #[inline(always)]
    unsafe fn scatter<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        pattern: RowIndex<'_>,
        out: *mut T,
        h: *const T,
        width: usize,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let mut ahead = Ahead::new(pattern, out, width);
        for row in 0..self.rows {
            let mut weights = [splat(simd, T::ZERO); VECTORS];
            for (v, weight) in weights.iter_mut().enumerate() {
                // SAFETY: `h` has a row for each row of the tile.
                *weight = unsafe { load(simd, h.add(row * width + v * lanes)) };
            }
            let entries = pattern.entries(row);
            macro_rules! add {
                ($column:expr, $value:expr) => {
                    for (v, weight) in weights.iter().enumerate() {
                        // SAFETY: the pattern's columns are in range, and `out` has a row for each.
                        unsafe {
                            let out = out.add($column as usize * width + v * lanes);
                            store::<S, T>(weight.mul_add(splat(simd, $value), load(simd, out)), out);
                        }
                    }
                };
            }
            // Read four column indices before storing anything. That doubles the speed on CPUs where a load may not
            // overtake a store, as in many virtual machines.
            let (columns, last_columns) = pattern.columns[entries.clone()].as_chunks::<4>();
            let (values, last_values) = self.values[entries].as_chunks::<4>();
            for (&[a, b, c, d], values) in columns.iter().zip(values) {
                (0..4).for_each(|_| ahead.next_row::<S, VECTORS>());
                add!(a, values[0]);
                add!(b, values[1]);
                add!(c, values[2]);
                add!(d, values[3]);
            }
            for (&column, &value) in last_columns.iter().zip(last_values) {
                ahead.next_row::<S, VECTORS>();
                add!(column, value);
            }
        }
    }

    /// # Safety
    /// `h` must have a row for each row of the tile, and `w` one for each column, with `VECTORS` SIMD vectors in each
    /// row, and the rows `width` values apart.
    #[inline(always)]
    unsafe fn dots<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        pattern: RowIndex<'_>,
        out: &mut [T],
        [h, w]: [*const T; 2],
        width: usize,
        adds: bool,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let mut ahead = Ahead::new(pattern, w, width);
        for row in 0..self.rows {
            let mut weights = [splat(simd, T::ZERO); VECTORS];
            for (v, weight) in weights.iter_mut().enumerate() {
                // SAFETY: `h` has a row for each row of the tile.
                *weight = unsafe { load(simd, h.add(row * width + v * lanes)) };
            }
            let entries = pattern.entries(row);
            for (out, &column) in out[entries.clone()].iter_mut().zip(&pattern.columns[entries]) {
                ahead.next_row::<S, VECTORS>();
                let mut sum = splat(simd, T::ZERO);
                for (v, weight) in weights.iter().enumerate() {
                    // SAFETY: the pattern's columns are in range, and `w` has a row for each.
                    sum = weight
                        .mul_add(unsafe { load(simd, w.add(column as usize * width + v * lanes)) }, sum);
                }
                *out = if adds { *out + sum.reduce_sum() } else { sum.reduce_sum() };
            }
        }
    }
}
