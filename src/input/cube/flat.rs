//! Reads boxes of an array that is stored as plain bytes. A box is a range of indices along each axis.

use std::ops::Range;

use rayon::prelude::*;

use super::runs::runs_of;
use crate::error::Result;
use crate::input::binary::Binary;
use crate::store::{Dtype, ValueBuffer, steps};

/// The fewest bytes that are worth a read of their own.
const LEAST_READ: usize = 4 << 10;
/// The most bytes in one read. Longer runs are cut up, so that the threads can share them.
const LARGEST_READ: usize = 512 << 10;

/// The length along each axis of the smallest region that is cheap to read from a contiguous array of this `shape`, in
/// C order.
pub fn unit(shape: &[usize], dtype: Dtype) -> Vec<usize> {
    let mut wanted = LEAST_READ / dtype.size();
    let mut unit = vec![1; shape.len()];
    for (side, &length) in unit.iter_mut().zip(shape).rev() {
        *side = wanted.min(length).max(1);
        wanted = wanted.div_ceil(*side);
    }
    unit
}

/// Fills `out` with one `region` of `array`, on all threads. The region's axes are in the order of storage.
pub fn read_box(
    array: &Binary<'_>,
    stored_shape: &[usize],
    region: &[Range<usize>],
    out: &mut [u8],
) -> Result<()> {
    let size = array.encoding.dtype.size();
    let last = stored_shape.len() - 1;
    let length = stored_shape[last];
    if region[last].len() == length || length * size >= LEAST_READ {
        let runs = runs_of(stored_shape, region).flat_map(|run| steps(run, LARGEST_READ / size));
        let pieces = with_their_output(runs, out, |count| count * size);
        return pieces.into_par_iter().try_for_each(|(piece, out)| array.copy_values(piece, out));
    }
    // The region has only part of a short last axis, such as a pixel's colours without its alpha. A read for each
    // pixel would be slow, so whole pixels are read, and the wanted channels are copied from them.
    let wanted = region[last].start * size..region[last].end * size;
    let whole_pixels = [&region[..last], std::slice::from_ref(&(0..length))].concat();
    let runs = runs_of(stored_shape, &whole_pixels)
        .flat_map(|run| steps(run, 16 * LEAST_READ / size / length * length));
    let pieces = with_their_output(runs, out, |count| count / length * wanted.len());
    pieces.into_par_iter().try_for_each_init(ValueBuffer::default, |buffer, (piece, out)| {
        let pixels = array.values(piece, buffer)?.bytes.chunks_exact(length * size);
        for (out, pixel) in out.chunks_exact_mut(wanted.len()).zip(pixels) {
            out.copy_from_slice(&pixel[wanted.clone()]);
        }
        Ok(())
    })
}

/// Pairs each run of elements with the next part of `out`. Given a run's length, `bytes_of` gives that part's length.
fn with_their_output(
    runs: impl Iterator<Item = Range<usize>>,
    mut out: &mut [u8],
    bytes_of: impl Fn(usize) -> usize,
) -> Vec<(Range<usize>, &mut [u8])> {
    runs.map(|run| (run.clone(), out.split_off_mut(..bytes_of(run.len())).unwrap_or_default())).collect()
}
