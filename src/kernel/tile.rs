//! A few samples of V in the working precision, and their products with the factors.

use std::ops::Range;

use super::aligned::Aligned;
use super::dense::Product;
use super::instructions::{Kernel, vectorised};
use super::real::Real;
use super::strip::Lookahead;

/// Sparse rows whose offsets and features are known to be in range. They are in this process's own
/// memory, never in a mapped file, so they stay as they were checked.
#[derive(Clone, Copy)]
pub(super) struct Pattern<'a> {
    offsets: &'a [u64],
    pub features: &'a [u32],
}

impl Pattern<'_> {
    #[inline(always)]
    pub fn entries(&self, row: usize) -> Range<usize> {
        (self.offsets[row] - self.offsets[0]) as usize..(self.offsets[row + 1] - self.offsets[0]) as usize
    }
}

#[derive(Clone, Copy)]
pub struct Tile<'a, T> {
    pub(super) kernel: Kernel,
    pub(super) rows: usize,
    pub(super) features: usize,
    pub(super) values: &'a [T],
    pub(super) pattern: Option<Pattern<'a>>,
}

impl<'a, T: Real> Tile<'a, T> {
    pub fn dense(kernel: Kernel, values: &'a [T], features: usize) -> Self {
        Self { kernel, rows: values.len() / features, features, values, pattern: None }
    }

    /// `None` if the index does not fit the values or the number of features.
    pub fn sparse(
        kernel: Kernel,
        values: &'a [T],
        features: usize,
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
            && (largest as usize) < features;
        fits.then_some(Self {
            kernel,
            rows,
            features,
            values,
            pattern: Some(Pattern { offsets, features: indices }),
        })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn is_sparse(&self) -> bool {
        self.pattern.is_some()
    }

    /// The stored values, one sample after another.
    pub fn values(&self) -> &'a [T] {
        self.values
    }

    /// The same positions with other values.
    pub fn with_values<'b>(&self, values: &'b [T]) -> Tile<'b, T>
    where
        'a: 'b,
    {
        assert_eq!(values.len(), self.values.len());
        Tile { values, ..*self }
    }

    /// This tile with `stand_in` for each masked value.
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

    /// Where a sample's values are in [`Self::values`].
    pub fn entries(&self, row: usize) -> Range<usize> {
        self.pattern.map_or(row * self.features..(row + 1) * self.features, |pattern| pattern.entries(row))
    }

    /// A sample's stored values: (place in [`Self::values`], feature, value).
    pub fn sample(&self, row: usize) -> impl Iterator<Item = (usize, usize, T)> + use<'a, T> {
        let (entries, Self { values, pattern, .. }) = (self.entries(row), *self);
        let first = entries.start;
        entries.map(move |at| {
            (at, pattern.map_or(at - first, |pattern| pattern.features[at] as usize), values[at])
        })
    }

    /// `out` (rows × width) ← this tile times `w` (features × width).
    pub fn times(&self, out: &mut [T], w: &[T], width: usize, ahead: &mut Lookahead) {
        self.times_packed(out, w, &[], width, ahead);
    }

    /// The same, with `packed` from [`Kernel::pack`].
    pub fn times_packed(&self, out: &mut [T], w: &[T], packed: &[T], width: usize, ahead: &mut Lookahead) {
        match self.pattern {
            Some(pattern) => self.sparse_times(pattern, out, w, width),
            None => self.kernel.multiply_ahead(
                out,
                Product::plain(self.values, self.features, w, width).or_packed(packed),
                ahead,
            ),
        }
    }

    /// Adds this tile's transpose times `h` (rows × width) to `out` (features × width).
    pub fn add_transposed_times(&self, out: &mut [T], h: &[T], width: usize, ahead: &mut Lookahead) {
        match self.pattern {
            Some(pattern) => self.sparse_add_transposed_times(pattern, out, h, width),
            None => {
                self.kernel.multiply_ahead(
                    out,
                    Product::transposed(self.values, self.features, h, width),
                    ahead,
                );
            }
        }
    }
}

/// The entries in a sparse tile, unless one sample has more.
pub const SPARSE_TILE: usize = 1 << 16;

/// The samples in a tile: whole register blocks that stay in cache between the two products.
pub fn tile_rows(kernel: Kernel, features: usize, sparse: bool, width: usize, value_bytes: usize) -> usize {
    const BLOCKS: usize = 48;
    let by_h = ((32 << 10) / (width * value_bytes) / BLOCKS).clamp(2, 10) * BLOCKS;
    if sparse {
        return by_h;
    }
    let sample = features.max(1) * value_bytes;
    // At high rank it is the reading of W that a tile has to repay.
    let least = BLOCKS * (width * value_bytes / 256).clamp(1, 2);
    let rows = (kernel.tile_bytes() / sample / BLOCKS * BLOCKS).min(by_h).max(least);
    // A tile of long samples should at least stay in the last cache.
    rows.min(((5 << 19) * least / BLOCKS / sample / 12 * 12).max(if sample < 1 << 19 { 12 } else { 4 }))
}
