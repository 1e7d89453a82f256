//! Reads boxes of an array that is stored as plain bytes. A box is a range of indices along each axis.

use std::ops::Range;

use super::runs::runs_of;
use crate::error::Result;
use crate::input::binary::{Binary, RunBuffers};
use crate::store::{Dtype, steps};

/// The fewest bytes that are worth a read of their own.
const LEAST_READ: usize = 4 << 10;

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

pub fn box_reader(
    array: &Binary<'_>,
    stored_shape: Vec<usize>,
) -> impl FnMut(&[Range<usize>], &mut [u8]) -> Result<()> {
    let mut buffer = RunBuffers::default();
    move |region, mut out| {
        for run in runs_of(&stored_shape, region) {
            for piece in steps(run, 1 << 17) {
                let bytes = array.values(piece, &mut buffer)?.bytes;
                out.split_off_mut(..bytes.len()).unwrap_or_default().copy_from_slice(bytes);
            }
        }
        Ok(())
    }
}
