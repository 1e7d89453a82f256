//! Reads boxes of an array that is stored as plain bytes. A box is a range of indices along each axis.

use std::ops::Range;

use rayon::prelude::*;

use super::runs::runs_of;
use crate::error::Result;
use crate::input::binary::Binary;
use crate::store::{Dtype, steps};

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
    mut out: &mut [u8],
) -> Result<()> {
    let size = array.encoding.dtype.size();
    let mut pieces = Vec::new();
    for piece in runs_of(stored_shape, region).flat_map(|run| steps(run, LARGEST_READ / size)) {
        let bytes = out.split_off_mut(..piece.len() * size).unwrap_or_default();
        pieces.push((piece, bytes));
    }
    pieces.into_par_iter().try_for_each(|(piece, bytes)| array.copy_values(piece, bytes))
}
