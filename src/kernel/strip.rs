//! The microkernel of the dense product. It broadcasts each element of the left matrix, and multiplies it by a few
//! vectors of the right matrix. The sums for a block of output rows stay in registers.

use fearless_simd::Simd;
use fearless_simd::prelude::*;

use super::real::{Real, load, prefetch, splat, store};

/// A number of rows that is a multiple of the height of every register block.
pub const GROUP: usize = 24;

/// A cursor that prefetches the next tile while the current one is multiplied, so that the memory bus is never
/// idle.
#[derive(Clone, Copy)]
pub struct Lookahead {
    pub(super) address: usize,
    pub(super) step: usize,
}

impl Lookahead {
    /// A cursor that stays at the start of `values` and so prefetches nothing new. It needs a real address, since
    /// prefetching an unmapped one is slow.
    pub fn idle<T>(values: &[T]) -> Self {
        Self { address: values.as_ptr() as usize, step: 0 }
    }

    #[inline(always)]
    fn touch(&mut self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch of any address is harmless.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(self.address as *const i8);
        }
        self.address = self.address.wrapping_add(self.step);
    }
}

/// A part of a matrix product that the microkernel computes in one call: a band of rows, a few vectors of the
/// width, and a part of the depth.
#[derive(Clone, Copy)]
pub struct Strip<T> {
    pub out: *mut T,
    pub out_stride: usize,
    pub left: *const T,
    pub left_stride: usize,
    /// The distance in `left` from one `GROUP` of rows to the next.
    pub group_stride: usize,
    pub right: *const T,
    pub right_stride: usize,
    pub panel: *mut T,
    pub rows: usize,
    pub depth: usize,
    pub add: bool,
    /// Whether this strip prefetches its own left matrix in place of the next tile. That is done for a transposed left
    /// matrix that is too large for the cache.
    pub far: bool,
}

impl<T: Real> Strip<T> {
    /// # Safety
    /// The pointers must cover the strip, and `panel` must hold `depth` × `VECTORS` vectors.
    #[inline(always)]
    pub unsafe fn run<S: Simd, const ROWS: usize, const VECTORS: usize, const TRANSPOSED: bool>(
        mut self,
        simd: S,
        ahead: &mut Lookahead,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let mut cursor = *ahead;
        // SAFETY: every offset stays inside the strip, which the caller vouches for.
        unsafe {
            if self.right_stride != VECTORS * lanes {
                for k in 0..self.depth {
                    for v in 0..VECTORS {
                        let vector = load(simd, self.right.add(k * self.right_stride + v * lanes));
                        store::<S, T>(vector, self.panel.add((k * VECTORS + v) * lanes));
                    }
                }
                self.right = self.panel;
            }
            let mut row = 0;
            while row + ROWS <= self.rows {
                if TRANSPOSED && self.far {
                    // The hardware cannot prefetch this many stored rows of `left` at once. Blocks take turns to
                    // prefetch the odd and the even rows.
                    let start = self.left.wrapping_add(row + row / ROWS % 2 * self.left_stride);
                    cursor = Lookahead {
                        address: start as usize + 256,
                        step: 2 * self.left_stride * size_of::<T>(),
                    };
                }
                self.block::<S, ROWS, VECTORS, TRANSPOSED>(simd, row, &mut cursor);
                row += ROWS;
            }
            while ROWS > 4 && row + 4 <= self.rows {
                self.block::<S, 4, VECTORS, TRANSPOSED>(simd, row, &mut cursor);
                row += 4;
            }
            for row in row..self.rows {
                self.block::<S, 1, VECTORS, TRANSPOSED>(simd, row, &mut cursor);
            }
        }
        if !self.far {
            *ahead = cursor;
        }
    }

    /// # Safety
    /// The pointers must cover the strip, and the `ROWS` rows from `row` on must lie inside it. The rows of `right`
    /// must be `VECTORS` vectors long, with no gaps between them.
    #[inline(always)]
    unsafe fn block<S: Simd, const ROWS: usize, const VECTORS: usize, const TRANSPOSED: bool>(
        &self,
        simd: S,
        row: usize,
        ahead: &mut Lookahead,
    ) {
        let lanes = T::Vector::<S>::LEN;
        let (row_step, depth_step) = if TRANSPOSED { (1, self.left_stride) } else { (self.left_stride, 1) };
        let zero = splat(simd, T::ZERO);
        let mut sums = [[zero; VECTORS]; ROWS];
        // SAFETY: every offset that is read or written stays inside the strip.
        unsafe {
            let mut left = self.left.add(row / GROUP * self.group_stride + row % GROUP * row_step);
            let mut right = self.right;
            if self.out_stride > VECTORS * lanes {
                // Prefetch the output's rows, which lie too far apart for the hardware to prefetch.
                (row..row + ROWS)
                    .for_each(|row| prefetch(self.out.add(row * self.out_stride + VECTORS * lanes - 1)));
            }
            macro_rules! step {
                () => {
                    let mut vectors = [zero; VECTORS];
                    for v in 0..VECTORS {
                        vectors[v] = load(simd, right.add(v * lanes));
                    }
                    for i in 0..ROWS {
                        let element = splat(simd, *left.add(i * row_step));
                        for v in 0..VECTORS {
                            sums[i][v] = element.mul_add(vectors[v], sums[i][v]);
                        }
                    }
                    (left, right) = (left.wrapping_add(depth_step), right.add(VECTORS * lanes));
                };
            }
            if self.depth % 2 == 1 {
                step!();
            }
            for _ in 0..self.depth / 2 {
                ahead.touch();
                step!();
                step!();
            }
            for (i, sums) in sums.iter().enumerate() {
                for (v, &sum) in sums.iter().enumerate() {
                    let out = self.out.add((row + i) * self.out_stride + v * lanes);
                    store::<S, T>(if self.add { sum + load(simd, out) } else { sum }, out);
                }
            }
        }
    }
}
