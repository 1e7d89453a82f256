//! Dense products, cut into strips that suit the registers and the caches.

use std::mem::MaybeUninit;

use super::aligned::Aligned;
use super::instructions::{Kernel, cut, panels, vectorised};
use super::real::Real;
use super::strip::{GROUP, Lookahead, Strip};

/// The part of the right matrix in use stays in the first-level cache.
const PANEL_BYTES: usize = 32 << 10;

/// Each span reads the left matrix again, so that is taken in bands that stay in the second.
const BAND_BYTES: usize = 192 << 10;
/// A larger tile does not stay in that cache, so prefetching the next one would only evict it.
const FAR_BYTES: usize = 1 << 20;

#[repr(align(64))]
struct Panel([MaybeUninit<u8>; PANEL_BYTES]);

/// `left` (rows × depth) times `right` (depth × width). Strides are those of rows as stored.
#[derive(Clone, Copy)]
pub struct Product<'a, T> {
    pub rows: usize,
    pub depth: usize,
    /// A whole number of vectors.
    pub width: usize,
    pub left: &'a [T],
    pub left_stride: usize,
    /// `left` is stored as depth × rows.
    pub transposed: bool,
    pub right: &'a [T],
    pub right_stride: usize,
    /// `right` comes from [`Kernel::pack`], and its stride is the depth that was packed.
    pub packed: bool,
    pub out_stride: usize,
    /// Add to the output rather than replace it.
    pub add: bool,
}

impl<'a, T> Product<'a, T> {
    /// `left` × `right`, both without gaps between their rows.
    pub fn plain(left: &'a [T], depth: usize, right: &'a [T], width: usize) -> Self {
        let (rows, left_stride, right_stride, out_stride) = (left.len() / depth, depth, width, width);
        Self {
            rows,
            depth,
            width,
            left,
            left_stride,
            transposed: false,
            right,
            right_stride,
            packed: false,
            out_stride,
            add: false,
        }
    }

    /// The same with `right` as [`Kernel::pack`] gave it, unless that is empty.
    pub fn or_packed(self, packed: &'a [T]) -> Self {
        if packed.is_empty() {
            self
        } else {
            Self { right: packed, right_stride: packed.len() / self.width, packed: true, ..self }
        }
    }

    /// `left`ᵀ × `right`, added to the output; `left` has `columns` columns.
    pub fn transposed(left: &'a [T], columns: usize, right: &'a [T], width: usize) -> Self {
        let plain = Self::plain(left, columns, right, width);
        Self { rows: columns, depth: plain.rows, transposed: true, add: true, ..plain }
    }
}

impl Kernel {
    /// Cuts a width into the runs of vectors that a register block spans: (first, count).
    fn spans(self, vectors: usize) -> impl Iterator<Item = (usize, usize)> {
        // With 16 registers, pairs are fastest, and an odd vector joins one of them.
        cut(vectors, if self.has_many_registers() { vectors.div_ceil(4) } else { (vectors / 2).max(1) })
    }

    /// The rows in a register block that is `vectors` wide.
    fn block_rows(self, vectors: usize, transposed: bool) -> usize {
        match (vectors, self.has_many_registers(), transposed) {
            (1, _, true) | (2, true, true) => 12,
            (1, ..) | (2 | 3, true, _) => 8,
            (3, false, _) => 3,
            _ => 6,
        }
    }

    /// Paces a walk over the bytes that follow `stored`, a tile of `entries` values, so that it
    /// lasts through the tile's two products.
    pub fn lookahead<T: Real>(self, stored: &[u8], entries: usize, width: usize) -> Lookahead {
        if stored.len() > FAR_BYTES {
            return Lookahead::idle(stored);
        }
        let touches: usize = self
            .spans(width / self.lanes::<T>())
            .flat_map(|(_, vectors)| [false, true].map(|side| entries / (2 * self.block_rows(vectors, side))))
            .sum();
        let step = stored.len().div_ceil(touches.max(1)).min(64);
        Lookahead { address: stored.as_ptr_range().end as usize, step }
    }

    /// A right matrix with each span's columns together, for one that many products will share.
    /// It is empty where there is only one span.
    pub fn pack<T: Real>(self, right: &[T], width: usize) -> Aligned<T> {
        let (lanes, depth) = (self.lanes::<T>(), right.len() / width);
        if self.spans(width / lanes).nth(1).is_none() {
            return Aligned::default();
        }
        let mut packed = Aligned::zeros(right.len());
        for (first, count) in self.spans(width / lanes) {
            let rows = packed[first * lanes * depth..]
                .chunks_exact_mut(count * lanes)
                .zip(right.chunks_exact(width));
            rows.for_each(|(out, row)| out.copy_from_slice(&row[first * lanes..][..count * lanes]));
        }
        packed
    }

    pub fn multiply<T: Real>(self, out: &mut [T], product: Product<'_, T>) {
        let mut idle = Lookahead::idle(out);
        self.multiply_ahead(out, product, &mut idle);
    }

    pub fn multiply_ahead<T: Real>(self, out: &mut [T], product: Product<'_, T>, ahead: &mut Lookahead) {
        let Product { rows, depth, width, left_stride, right_stride, out_stride, transposed, .. } = product;
        if rows == 0 || width == 0 {
            return;
        }
        let lanes = self.lanes::<T>();
        let (stored_rows, stored_columns) = if transposed { (depth, rows) } else { (rows, depth) };
        assert!(depth > 0 && width.is_multiple_of(lanes));
        assert!((stored_rows - 1) * left_stride + stored_columns <= product.left.len());
        let right_len =
            if product.packed { right_stride.max(depth) * width } else { (depth - 1) * right_stride + width };
        assert!(right_len <= product.right.len());
        assert!((rows - 1) * out_stride + width <= out.len());

        let (vectors, mut panel) = (width / lanes, Panel([MaybeUninit::uninit(); PANEL_BYTES]));
        let widest = self.spans(vectors).map(|(_, count)| count).max().unwrap_or(1);
        let far = size_of_val(product.left) > FAR_BYTES;
        let deepest = depth.min(PANEL_BYTES / (widest * lanes * size_of::<T>()));
        let band = if vectors > widest {
            (BAND_BYTES / (deepest * size_of::<T>())).next_multiple_of(GROUP)
        } else {
            rows
        };
        let blocks =
            panels(depth, deepest).flat_map(|part| (0..rows).step_by(band).map(move |row| (part, row)));
        // Many spans repay a copy that puts what a block reads of a transposed matrix in one place.
        let (regroups, mut grouped) = (transposed && self.spans(vectors).nth(7).is_some(), Vec::new());
        for ((from, depth), row) in blocks {
            let (rows, left) = (
                band.min(rows - row),
                &product.left[if transposed { from * left_stride + row } else { row * left_stride + from }..],
            );
            let (left, left_stride, group_stride) = match (regroups, transposed) {
                (true, _) => {
                    (self.regroup(&mut grouped, left, left_stride, rows, depth), GROUP, GROUP * depth)
                }
                (false, true) => (left, left_stride, GROUP),
                (false, false) => (left, left_stride, GROUP * left_stride),
            };
            for (first, count) in self.spans(vectors) {
                let (start, right_stride) = match product.packed {
                    true => (first * lanes * right_stride, count * lanes),
                    false => (first * lanes, right_stride),
                };
                let strip = Strip {
                    out: out[row * out_stride + first * lanes..].as_mut_ptr(),
                    out_stride,
                    left: left.as_ptr(),
                    group_stride,
                    left_stride,
                    right: product.right[start + from * right_stride..].as_ptr(),
                    right_stride,
                    panel: panel.0.as_mut_ptr().cast(),
                    rows,
                    depth,
                    add: product.add || from > 0,
                    far: far && transposed && first == 0 && !regroups,
                };
                macro_rules! shapes {
                    ($(($rows:literal, $vectors:literal, $side:literal, $($many:literal)|+))+) => {
                        match (self.block_rows(count, transposed), count, transposed) {
                            $(($rows, $vectors, $side) => {
                                // SAFETY: the strip lies inside the bounds asserted above, and its
                                // depth was cut so that its part of `right` fits the panel.
                                vectorised!(self, simd, MANY_REGISTERS => if const { $(MANY_REGISTERS == $many)||+ } {
                                    unsafe { strip.run::<_, $rows, $vectors, $side>(simd, ahead) }
                                })
                            })+
                            shape => unreachable!("no microkernel of shape {shape:?}"),
                        }
                    };
                }
                shapes! {
                    (8, 1, false, true | false) (6, 2, false, false) (3, 3, false, false)
                    (12, 1, true, true | false) (6, 2, true, false) (3, 3, true, false)
                    (8, 2, false, true) (8, 3, false, true) (6, 4, false, true)
                    (12, 2, true, true) (8, 3, true, true) (6, 4, true, true)
                }
            }
        }
    }

    /// A transposed left matrix, with each `GROUP` of its rows stored as depth × `GROUP`.
    fn regroup<'g, T: Real>(
        self,
        grouped: &'g mut Vec<T>,
        left: &[T],
        stride: usize,
        rows: usize,
        depth: usize,
    ) -> &'g [T] {
        grouped.resize(rows.next_multiple_of(GROUP) * depth, T::ZERO);
        let groups = grouped.as_chunks_mut::<GROUP>().0;
        vectorised!(self, _ => for k in 0..depth {
            let (whole, rest) = left[k * stride..][..rows].as_chunks::<GROUP>();
            for (group, values) in whole.iter().enumerate() {
                groups[group * depth + k] = *values;
            }
            if !rest.is_empty() {
                groups[whole.len() * depth + k][..rest.len()].copy_from_slice(rest);
            }
        });
        grouped
    }

    /// Adds `factor`ᵀ`factor` to `gram` (width × width). Only the entries on and below the
    /// diagonal are kept complete.
    pub fn add_gram<T: Real>(self, gram: &mut [T], factor: &[T], rank: usize, width: usize) {
        let lanes = self.lanes::<T>();
        let whole = Product::transposed(factor, width, factor, width);
        for (first, count) in self.spans(width / lanes) {
            let at = first * lanes;
            if at < rank && !factor.is_empty() {
                let rest = &factor[at..];
                let part =
                    Product { rows: rank - at, width: count * lanes, left: rest, right: rest, ..whole };
                self.multiply(&mut gram[at * width + at..], part);
            }
        }
    }
}
