//! Reads an array one box at a time, and puts each box in the order of the matrix that the array is flattened into. A
//! box is a range of indices along each axis.
//!
//! A box is made of whole pieces that the file reads cheaply, such as chunks, so that nothing is decoded twice. It is
//! as long as the budget allows along the axes that vary fastest in the matrix, so that it fills long runs of the
//! matrix.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::array::Cube;
use super::runs::{permute, runs_of};
use crate::error::{IoContext, Result};
use crate::input::chunked::Grid;
use crate::input::reader::{Values, arrays, limits};
use crate::runtime::{Context, Use};
use crate::store::{Region, SteadyFile, ValueBuffer};

/// The most bytes of the array that are read at a time. The smallest piece that is cheap to read, such as a chunk, is
/// read whole even if it is larger.
const LARGEST_BOX: usize = 16 << 20;

pub struct Walk {
    /// The array's shape, with its axes in the matrix's order. Each chunk of this grid is read at one time. The first
    /// `line_axes` axes index the matrix's lines, and the others run along a line.
    grid: Grid,
    line_axes: usize,
    /// For each axis of `grid`, its place among the stored axes.
    order: Vec<usize>,
}

impl Walk {
    /// Plans how to read `cube` within the budget. `of_lines` are the axes that index the matrix's lines, and `within`
    /// are those that run along a line.
    pub fn new(cube: &Cube<'_>, of_lines: &[usize], within: &[usize], context: &Context) -> Self {
        let room = (limits::largest_buffer(context) / 2).min(LARGEST_BOX);
        Self::with_room(cube, of_lines, within, room / cube.encoding.dtype.size())
    }

    /// Like [`Self::new`], but at most `room` elements are read at a time, unless one `cube.unit` has more.
    pub fn with_room(cube: &Cube<'_>, of_lines: &[usize], within: &[usize], room: usize) -> Self {
        let place = |axis: &usize| cube.stored_axes.iter().position(|stored| stored == axis);
        let order: Vec<usize> = of_lines.iter().chain(within).filter_map(place).collect();
        let shape: Vec<usize> = order.iter().map(|&at| cube.stored_shape[at]).collect();
        let mut sides: Vec<usize> =
            order.iter().map(|&at| cube.unit[at].min(cube.stored_shape[at])).collect();
        for axis in (0..shape.len()).rev() {
            let others = sides.iter().product::<usize>() / sides[axis];
            let most = (room / others).max(sides[axis]);
            sides[axis] = if most >= shape[axis] { shape[axis] } else { most / sides[axis] * sides[axis] };
        }
        Self { grid: Grid { shape, chunk: sides }, line_axes: of_lines.len(), order }
    }

    /// The number of the matrix's lines, and their length.
    pub fn matrix_shape(&self) -> (usize, usize) {
        let (lines, within) = self.grid.shape.split_at(self.line_axes);
        (lines.iter().product(), within.iter().product())
    }

    /// Whether each read of the array (a box) gives consecutive whole lines of the matrix.
    pub fn gives_whole_lines(&self) -> bool {
        let Grid { shape, chunk } = &self.grid;
        let last_cut = (0..shape.len()).rfind(|&axis| chunk[axis] < shape[axis]).unwrap_or(0);
        last_cut < self.line_axes && chunk[..last_cut].iter().all(|&side| side == 1)
    }

    fn boxes(&self) -> impl Iterator<Item = Vec<Range<usize>>> {
        let Grid { shape, chunk } = &self.grid;
        let span =
            |(axis, index): (usize, usize)| index * chunk[axis]..shape[axis].min((index + 1) * chunk[axis]);
        let places = self.grid.places_in(&self.grid.band(0..shape[0]));
        places.map(move |place| place.into_iter().enumerate().map(span).collect())
    }

    /// Reads one `region` of the array, whose axes are given in the matrix's order. Returns its values in that order
    /// and in native byte order.
    fn read<'b>(
        &self,
        cube: &mut Cube<'_>,
        region: &[Range<usize>],
        [stored, ordered]: &'b mut [ValueBuffer; 2],
    ) -> Result<Values<'b>> {
        let mut stored_region = region.to_vec();
        self.order.iter().zip(region).for_each(|(&at, span)| stored_region[at] = span.clone());
        let sides: Vec<usize> = stored_region.iter().map(Range::len).collect();
        let dtype = cube.encoding.dtype;
        let bytes = stored.bytes(sides.iter().product::<usize>() * dtype.size());
        (cube.read)(&stored_region, bytes)?;
        cube.encoding.make_native(bytes);
        if self.order.iter().filter(|&&at| sides[at] > 1).is_sorted() {
            return Ok(Values { dtype, bytes });
        }
        let ordered = ordered.bytes(bytes.len());
        permute(bytes, &sides, &self.order, dtype, ordered);
        Ok(Values { dtype, bytes: ordered })
    }

    /// Reads the array in bands of whole lines, skipping the bands that have none of the `wanted` lines. Calls `take`
    /// with each band's line numbers and values. [`Self::gives_whole_lines`] must be true.
    pub fn for_each_band(
        &self,
        cube: &mut Cube<'_>,
        wanted: &Range<usize>,
        take: &mut dyn FnMut(Range<usize>, Values<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut buffers = Default::default();
        let mut band = 0..0;
        for region in self.boxes() {
            band = band.end..band.end + region[..self.line_axes].iter().map(Range::len).product::<usize>();
            if band.start < wanted.end && wanted.start < band.end {
                take(band.clone(), self.read(cube, &region, &mut buffers)?)?;
            }
        }
        Ok(())
    }

    /// A copy of the whole array in the matrix's order. It goes to scratch unless it is small.
    pub fn copy(&self, cube: &mut Cube<'_>, context: &Context) -> Result<Region<'static>> {
        let dtype = cube.encoding.dtype;
        let count: usize = self.grid.shape.iter().product();
        let len = count * dtype.size();
        let mut words = Vec::new();
        let mut file = None;
        if len <= context.budget.share(Use::Gathering) {
            words = vec![0u64; len.div_ceil(8)];
        } else {
            context.require_scratch(len)?;
            file = Some(context.scratch_file()?);
        }
        let mut buffers = Default::default();
        let mut done = 0;
        for region in self.boxes() {
            let values = self.read(cube, &region, &mut buffers)?;
            let mut rest = values.bytes;
            for run in runs_of(&self.grid.shape, &region) {
                let bytes = rest.split_off(..run.len() * dtype.size()).unwrap_or_default();
                let at = run.start * dtype.size();
                match &file {
                    Some(file) => file.write_all_at(bytes, at as u64).during("write to", &context.scratch)?,
                    None => bytemuck::cast_slice_mut(&mut words)[at..][..bytes.len()].copy_from_slice(bytes),
                }
            }
            done += values.count();
            arrays::report_progress(context, dtype, done as u64, count as u64)?;
        }
        Ok(match file {
            Some(file) => Region::File { file: SteadyFile::adopt(file, &context.scratch)?, start: 0, len },
            None => Region::Ram { words: Arc::new(words), len },
        })
    }
}
