//! Dense products, cut into strips that suit the registers and the caches.

use std::mem::MaybeUninit;

use super::aligned::Aligned;
use super::instructions::{Kernel, cut, panels, vectorised};
use super::real::Real;
use super::strip::{GROUP, Lookahead, Strip};

/// The most bytes of the right matrix that are used at a time, so that they stay in the L1 cache.
const PANEL_BYTES: usize = 32 << 10;

/// The size in bytes of a band of rows of the left matrix. The band is read again for every few columns of the right
/// matrix, so it should stay in the L2 cache.
const BAND_BYTES: usize = 192 << 10;
/// The size in bytes of the largest tile that stays in the L2 cache. With a larger one, prefetching the next tile would
/// only evict the current one. A larger left matrix that is transposed has its own rows prefetched instead.
const FAR_BYTES: usize = 1 << 20;

#[repr(align(64))]
struct Panel([MaybeUninit<u8>; PANEL_BYTES]);

/// A matrix product: `left` (rows × depth) times `right` (depth × width). A stride is the distance between rows as
/// they are stored.
#[derive(Clone, Copy)]
pub struct Product<'a, T> {
    pub rows: usize,
    pub depth: usize,
    /// The number of columns of `right` and of the output, which must be a whole number of SIMD vectors.
    pub width: usize,
    pub left: &'a [T],
    pub left_stride: usize,
    /// Whether `left` is stored transposed, as depth × rows.
    pub transposed: bool,
    pub right: &'a [T],
    pub right_stride: usize,
    /// Whether `right` comes from [`Kernel::pack`]. `right_stride` is then the depth of the packed matrix.
    pub packed: bool,
    pub out_stride: usize,
    /// Whether to add the product to the output, and not overwrite the output.
    pub add: bool,
}

impl<'a, T> Product<'a, T> {
    /// `left` × `right`, both without gaps between their rows.
    pub fn plain(left: &'a [T], depth: usize, right: &'a [T], width: usize) -> Self {
        let rows = left.len() / depth;
        let left_stride = depth;
        let right_stride = width;
        let out_stride = width;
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

    /// This product with `packed`, the result of [`Kernel::pack`], in place of `right`. If `packed` is empty, the
    /// product is unchanged.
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
    /// Cuts a row of `vectors` SIMD vectors into spans, each as wide as the block of the output that the microkernel
    /// keeps in registers. Yields each span's first vector and its number of vectors.
    fn spans(self, vectors: usize) -> impl Iterator<Item = (usize, usize)> {
        // With 16 registers, spans of two vectors are fastest. If the count is odd, one span has three.
        cut(vectors, if self.has_many_registers() { vectors.div_ceil(4) } else { (vectors / 2).max(1) })
    }

    /// The number of rows of the output that the microkernel keeps in registers, if it keeps `vectors` vectors of each.
    fn block_rows(self, vectors: usize, transposed: bool) -> usize {
        match (vectors, self.has_many_registers(), transposed) {
            (1, _, true) | (2, true, true) => 12,
            (1, ..) | (2 | 3, true, _) => 8,
            (3, false, _) => 3,
            _ => 6,
        }
    }

    /// Plans the prefetching of the bytes that follow `stored`, a tile of `entries` values. The step is chosen so that
    /// prefetching the next tile is spread over this tile's two products, with W and with H.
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

    /// Rearranges the right matrix of a product, so that the columns which the microkernel works on together are
    /// contiguous. That pays if many products share the matrix. The result is empty if the microkernel takes the whole
    /// width at once, since nothing would change.
    pub fn pack<T: Real>(self, right: &[T], width: usize) -> Aligned<T> {
        let lanes = self.lanes::<T>();
        let depth = right.len() / width;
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

        let vectors = width / lanes;
        let mut panel = Panel([MaybeUninit::uninit(); PANEL_BYTES]);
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
        // With many spans, it pays to copy a transposed left matrix so that each register block reads contiguous
        // memory.
        let regroups = transposed && self.spans(vectors).nth(7).is_some();
        let mut grouped = Vec::new();
        for ((from, depth), row) in blocks {
            let rows = band.min(rows - row);
            let left =
                &product.left[if transposed { from * left_stride + row } else { row * left_stride + from }..];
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

    /// Copies a transposed left matrix into `grouped`, so that each `GROUP` of its rows is contiguous and stored as
    /// depth × `GROUP`.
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

    /// Adds `factor`ᵀ`factor` to `gram` (width × width). Only the entries on and below the diagonal are valid
    /// afterwards.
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
