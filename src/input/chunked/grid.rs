//! The geometry of a chunk grid. A region is a range of indices along each axis. The elements of a region are always
//! laid out in C order, in which the last axis varies fastest.

use std::ops::Range;

pub struct Grid {
    /// The array's length along each axis. There is at least one axis.
    pub shape: Vec<usize>,
    /// A chunk's length along each axis, which is never zero. A chunk at the array's edge is stored at full size.
    pub chunk: Vec<usize>,
}

impl Grid {
    /// The number of elements in one chunk.
    pub fn chunk_elements(&self) -> usize {
        self.chunk.iter().product()
    }

    /// The number of elements that share one index along the first axis.
    pub fn row_elements(&self) -> usize {
        self.shape[1..].iter().product()
    }

    /// The region that has `rows` along the first axis and all of every other axis.
    pub fn band(&self, rows: Range<usize>) -> Vec<Range<usize>> {
        std::iter::once(rows).chain(self.shape[1..].iter().map(|&length| 0..length)).collect()
    }

    /// The grid coordinates of every chunk that overlaps `region`, in C order.
    pub fn places_in(&self, region: &[Range<usize>]) -> impl Iterator<Item = Vec<usize>> + use<> {
        let spans =
            region.iter().zip(&self.chunk).map(|(span, side)| span.start / side..span.end.div_ceil(*side));
        let spans: Vec<_> = spans.collect();
        let count = if elements_in(region) == 0 { 0 } else { elements_in(&spans) };
        (0..count).map(move |mut number| {
            let mut place = vec![0; spans.len()];
            for (index, span) in place.iter_mut().zip(&spans).rev() {
                *index = span.start + number % span.len();
                number /= span.len();
            }
            place
        })
    }

    /// Copies the elements that the decoded `chunk` has within `region` into `out`, which holds that whole
    /// region. `place` is the chunk's coordinates in the grid.
    pub fn paste(&self, chunk: &[u8], place: &[usize], region: &[Range<usize>], out: &mut [u8]) {
        paste(&self.chunk, chunk, place, region, out);
    }
}

/// The number of elements in a region.
pub fn elements_in(region: &[Range<usize>]) -> usize {
    region.iter().map(Range::len).product()
}

/// The recursive body of [`Grid::paste`]. `sides` is the chunk's shape. Each call handles the first axis of
/// `sides`, `place` and `region`, and calls itself with the other axes.
fn paste(sides: &[usize], chunk: &[u8], place: &[usize], region: &[Range<usize>], out: &mut [u8]) {
    let chunk_stride = chunk.len() / sides[0];
    let out_stride = out.len() / region[0].len();
    let (in_chunk, in_region) = overlap(place[0], sides[0], &region[0]);
    let chunk = &chunk[in_chunk.start * chunk_stride..in_chunk.end * chunk_stride];
    let out = &mut out[in_region.start * out_stride..in_region.end * out_stride];
    let spans_exactly =
        |axis: usize| region[axis] == (place[axis] * sides[axis]..(place[axis] + 1) * sides[axis]);
    if (1..sides.len()).all(spans_exactly) {
        return out.copy_from_slice(chunk);
    }
    let slices = out.chunks_exact_mut(out_stride).zip(chunk.chunks_exact(chunk_stride));
    if let [_, width] = *sides {
        // When only two axes are left, a loop copies each row. A chunk's rows can be so short that a
        // recursive call for each would be slow.
        let size = chunk_stride / width;
        let (in_chunk, in_region) = overlap(place[1], width, &region[1]);
        for (out, row) in slices {
            out[in_region.start * size..in_region.end * size]
                .copy_from_slice(&row[in_chunk.start * size..in_chunk.end * size]);
        }
        return;
    }
    for (out, slice) in slices {
        paste(&sides[1..], slice, &place[1..], &region[1..], out);
    }
}

/// The indices along one axis that chunk number `index`, of length `side`, shares with `span`. They are returned
/// twice: counted from the start of the chunk, and counted from the start of `span`.
fn overlap(index: usize, side: usize, span: &Range<usize>) -> (Range<usize>, Range<usize>) {
    let origin = index * side;
    let start = origin.max(span.start);
    let end = (origin + side).min(span.end);
    (start - origin..end - origin, start - span.start..end - span.start)
}

/// Rearranges a chunk of the shape `sides` into C order. `order` lists the axes as they are stored, from the one that
/// varies slowest to the one that varies fastest.
pub fn in_c_order(stored: Vec<u8>, sides: &[usize], order: &[usize]) -> Vec<u8> {
    /// Fills `out` in C order from `stored`, in which a step along each axis skips `strides` bytes.
    fn gather(stored: &[u8], sides: &[usize], strides: &[usize], out: &mut [u8]) {
        let slice_bytes = out.len() / sides[0];
        for (index, out) in out.chunks_exact_mut(slice_bytes).enumerate() {
            let stored = &stored[index * strides[0]..];
            if sides.len() == 1 {
                out.copy_from_slice(&stored[..slice_bytes]);
            } else {
                gather(stored, &sides[1..], &strides[1..], out);
            }
        }
    }
    if order.iter().filter(|&&axis| sides[axis] > 1).is_sorted() {
        return stored;
    }
    let mut strides = vec![0; sides.len()];
    let mut stride = stored.len();
    for &axis in order {
        stride /= sides[axis];
        strides[axis] = stride;
    }
    let mut out = vec![0; stored.len()];
    gather(&stored, sides, &strides, &mut out);
    out
}
