//! Coordinate descent sweeps. Within a row each coordinate depends on the one before, but rows are independent. So a
//! few rows at a time are transposed, and each SIMD lane works on its own row.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::aligned::Aligned;
use super::instructions::{Kernel, SWEEP_BLOCK, vectorised};
use super::real::{Real, load, splat, store};

const MOST_LANES: usize = 16;

#[derive(Clone, Copy)]
struct Sweep<'a, T> {
    gram: &'a [T],
    rank: usize,
    width: usize,
    count: usize,
}

impl Kernel {
    /// Runs `count` sweeps of coordinate descent on every row f of `factor`. For each k in turn with gramₖₖ > 0, a
    /// sweep sets fₖ ← max(0, (crossₖ − Σⱼ≠ₖ fⱼ gramⱼₖ) / gramₖₖ).
    pub fn sweep<T: Real>(
        self,
        factor: &mut [T],
        cross: &[T],
        gram: &[T],
        rank: usize,
        count: usize,
        buffer: &mut Aligned<T>,
    ) {
        let width = gram.len().isqrt();
        let lanes = self.lanes::<T>();
        assert!(
            width == self.width::<T>(rank)
                && cross.len() == factor.len()
                && factor.len().is_multiple_of(width)
        );
        let sweep = Sweep { gram, rank, width, count };
        let most = if self.has_many_registers() { 4 } else { 2 };
        let buffer = buffer.resized(2 * width * most * lanes);
        for (factor, cross) in factor.chunks_mut(most * lanes * width).zip(cross.chunks(most * lanes * width))
        {
            match factor.len().div_ceil(lanes * width) {
                1 => vectorised!(self, simd => sweep.strip::<_, 1>(simd, factor, cross, buffer)),
                2 => vectorised!(self, simd => sweep.strip::<_, 2>(simd, factor, cross, buffer)),
                _ => {
                    vectorised!(self, simd, MANY_REGISTERS => if MANY_REGISTERS { sweep.strip::<_, 4>(simd, factor, cross, buffer) })
                }
            }
        }
    }
}

impl<T: Real> Sweep<'_, T> {
    #[inline(always)]
    fn strip<S: Simd, const VECTORS: usize>(self, simd: S, factor: &mut [T], cross: &[T], buffer: &mut [T]) {
        let lanes = T::Vector::<S>::LEN;
        let width = self.width;
        let rows = factor.len() / width;
        let across = VECTORS * lanes;
        let (transposed_factor, transposed_cross) = buffer[..2 * width * across].split_at_mut(width * across);
        let transposed_factor = transposed_factor.as_mut_ptr();
        let transposed_cross = transposed_cross.as_mut_ptr();
        // SAFETY: the transposed copies hold width × across values, only `rows` rows of the originals are touched, and
        // the width is a multiple of both `lanes` and `SWEEP_BLOCK`.
        unsafe {
            for (from, to) in [(factor.as_ptr(), transposed_factor), (cross.as_ptr(), transposed_cross)] {
                for row in (0..across).step_by(lanes) {
                    for k in (0..width).step_by(lanes) {
                        let from = (from.wrapping_add(row * width + k), width, rows.saturating_sub(row));
                        transpose(simd, from, (to.add(k * across + row), across, lanes));
                    }
                }
            }
            for _ in 0..self.count {
                for first in (0..self.rank).step_by(SWEEP_BLOCK) {
                    self.block::<S, VECTORS>(simd, first, transposed_factor, transposed_cross);
                }
            }
            for row in (0..rows).step_by(lanes) {
                for k in (0..width).step_by(lanes) {
                    let to = (factor.as_mut_ptr().add(row * width + k), width, rows - row);
                    transpose(simd, (transposed_factor.add(k * across + row), across, lanes), to);
                }
            }
        }
    }

    /// # Safety
    /// `factor` and `cross` must each hold `VECTORS` SIMD vectors for each of `width` coordinates, and
    /// `first + SWEEP_BLOCK` must not exceed the width.
    #[inline(always)]
    #[expect(clippy::needless_range_loop, reason = "the indices also place the vectors in memory")]
    unsafe fn block<S: Simd, const VECTORS: usize>(
        self,
        simd: S,
        first: usize,
        factor: *mut T,
        cross: *const T,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let zero = splat(simd, T::ZERO);
        let gram = self.gram.as_ptr();
        // SAFETY: every coordinate is below the width, and `gram` is width × width.
        unsafe {
            let mut others = [[zero; VECTORS]; SWEEP_BLOCK];
            for outside in [0..first, first + SWEEP_BLOCK..self.rank] {
                for j in outside {
                    let mut values = [zero; VECTORS];
                    for v in 0..VECTORS {
                        values[v] = load(simd, factor.add((j * VECTORS + v) * lanes));
                    }
                    for b in 0..SWEEP_BLOCK {
                        let overlap = splat(simd, *gram.add((first + b) * self.width + j));
                        for v in 0..VECTORS {
                            others[b][v] = overlap.mul_add(values[v], others[b][v]);
                        }
                    }
                }
            }
            macro_rules! update {
                ($($b:literal: $rest:expr;)+) => {$(
                    let k = first + $b;
                    let row = gram.add((first + $b) * self.width);
                    if *row.add(k) > T::ZERO {
                        let inverse = T::ONE / *row.add(k);
                        for v in 0..VECTORS {
                            let mut sum = others[$b][v];
                            for j in $rest {
                                let value = load(simd, factor.add(((first + j) * VECTORS + v) * lanes));
                                sum = value.mul_add(splat(simd, *row.add(first + j)), sum);
                            }
                            let at = (k * VECTORS + v) * lanes;
                            store::<S, T>(((load(simd, cross.add(at)) - sum) * inverse).max(zero), factor.add(at));
                        }
                    }
                )+};
            }
            // Each sum takes the most recently updated coordinate last, which keeps the chain of dependent
            // operations short.
            update! { 0: [1, 2, 3]; 1: [2, 3, 0]; 2: [3, 0, 1]; 3: [0, 1, 2]; }
        }
    }
}

/// Transposes a square block with as many rows as a vector has lanes. `from` and `to` are each a pointer, a row
/// stride and the number of rows that exist there.
///
/// # Safety
/// A vector must be readable, or writable, at each row that exists.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "a constant bound lets the loops unroll into registers")]
unsafe fn transpose<S: Simd, T: Real>(simd: S, from: (*const T, usize, usize), to: (*mut T, usize, usize)) {
    let lanes = T::Vector::<S>::LEN;
    let mut square = [splat(simd, T::ZERO); MOST_LANES];
    for i in 0..lanes {
        if i < from.2 {
            // SAFETY: `from` has this row, and the caller guarantees that a vector is readable there.
            square[i] = unsafe { load(simd, from.0.add(i * from.1)) };
        }
    }
    macro_rules! shuffle_if_wider_than {
        ($($least:literal)+) => {$(
            if lanes > $least {
                let before = square;
                for i in 0..lanes / 2 {
                    (square[2 * i], square[2 * i + 1]) = before[i].interleave(before[i + lanes / 2]);
                }
            }
        )+};
    }
    shuffle_if_wider_than!(1 2 4 8);
    for i in 0..lanes {
        if i < to.2 {
            // SAFETY: `to` has this row, and the caller guarantees that a vector is writable there.
            unsafe { store::<S, T>(square[i], to.0.add(i * to.1)) };
        }
    }
}
