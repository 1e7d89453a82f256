//! Index arithmetic for a box (a range of indices along each axis) of an array that is laid out in C order.

use std::ops::Range;

use bytemuck::Pod;

use crate::store::Dtype;
use crate::store::build::transposer::transpose;

/// The number of elements that one step along each axis skips.
fn strides_of(shape: &[usize]) -> Vec<usize> {
    (0..shape.len()).map(|axis| shape[axis + 1..].iter().product()).collect()
}

/// The offset in storage of each element of `region`, listed in C order. A step along axis `i` skips `strides[i]`
/// elements.
fn offsets(region: Vec<Range<usize>>, strides: Vec<usize>) -> impl Iterator<Item = usize> {
    (0..region.iter().map(Range::len).product()).map(move |mut number: usize| {
        let mut offset = 0;
        for (span, stride) in region.iter().zip(&strides).rev() {
            offset += (span.start + number % span.len()) * stride;
            number /= span.len();
        }
        offset
    })
}

/// The runs of consecutive elements that make up `region` in an array of `shape`, in order.
pub fn runs_of(shape: &[usize], region: &[Range<usize>]) -> impl Iterator<Item = Range<usize>> + use<> {
    let strides = strides_of(shape);
    let last_cut = (0..shape.len()).rfind(|&axis| region[axis].len() < shape[axis]).unwrap_or(0);
    let [start, end] = [region[last_cut].start, region[last_cut].end].map(|at| at * strides[last_cut]);
    offsets(region[..last_cut].into(), strides).map(move |offset| offset + start..offset + end)
}

/// Copies an array of the shape `sides` from `from` to `out`, so that axis `order[i]` becomes axis `i`. Both are in C
/// order.
pub fn permute(from: &[u8], sides: &[usize], order: &[usize], dtype: Dtype, out: &mut [u8]) {
    let strides = strides_of(sides);
    // Axes that are neighbours both in `from` and in `out` are merged into one. Each entry of `axes` is a length and a
    // stride in `from`.
    let mut axes: Vec<(usize, usize)> = Vec::new();
    for &axis in order.iter().filter(|&&axis| sides[axis] > 1) {
        match axes.last_mut() {
            Some(last) if last.1 == sides[axis] * strides[axis] => {
                *last = (last.0 * sides[axis], strides[axis])
            }
            _ => axes.push((sides[axis], strides[axis])),
        }
    }
    let starts = |outer: &[(usize, usize)]| {
        offsets(outer.iter().map(|axis| 0..axis.0).collect(), outer.iter().map(|axis| axis.1).collect())
    };
    let size = dtype.size();
    match axes[..] {
        [] => out.copy_from_slice(from),
        [ref outer @ .., (length, 1)] => {
            for (out, start) in out.chunks_exact_mut(length * size).zip(starts(outer)) {
                out.copy_from_slice(&from[start * size..][..length * size]);
            }
        }
        [ref outer @ .., (height, 1), (width, stride)] => {
            for (out, start) in out.chunks_exact_mut(height * width * size).zip(starts(outer)) {
                let column = |at: usize| &from[(start + at * stride) * size..][..height * size];
                transpose(&(0..width).map(column).collect::<Vec<_>>(), dtype, out);
            }
        }
        [ref outer @ .., (length, stride)] => {
            let gather = match size {
                1 => gather::<u8>,
                2 => gather::<u16>,
                4 => gather::<u32>,
                _ => gather::<u64>,
            };
            for (out, start) in out.chunks_exact_mut(length * size).zip(starts(outer)) {
                gather(&from[start * size..], stride, out);
            }
        }
    }
}

/// Fills `out` with every `stride`th element of `from`.
fn gather<E: Pod>(from: &[u8], stride: usize, out: &mut [u8]) {
    let from = bytemuck::cast_slice::<u8, E>(from).iter().step_by(stride);
    bytemuck::cast_slice_mut(out).iter_mut().zip(from).for_each(|(out, value): (&mut E, _)| *out = *value);
}
