//! Runs of numbers whose type is known only at run time.

use std::ops::Range;

use bytemuck::Pod;

use super::dtype::{Dtype, Native, with_element};

/// Values of one type, aligned and in this machine's byte order. A missing value is NaN.
#[derive(Clone, Copy)]
pub struct Values<'a> {
    pub dtype: Dtype,
    pub bytes: &'a [u8],
}

impl<'a, E: Native> From<&'a [E]> for Values<'a> {
    fn from(values: &'a [E]) -> Self {
        Self { dtype: E::DTYPE, bytes: bytemuck::cast_slice(values) }
    }
}

impl<'a> Values<'a> {
    pub fn count(self) -> usize {
        self.bytes.len() / self.dtype.size()
    }

    pub fn slice(self, range: Range<usize>) -> Self {
        let size = self.dtype.size();
        Self { dtype: self.dtype, bytes: &self.bytes[range.start * size..range.end * size] }
    }

    pub fn typed<E: Native>(self) -> &'a [E] {
        // An empty slice of bytes need not be aligned.
        if self.bytes.is_empty() { &[] } else { bytemuck::cast_slice(self.bytes) }
    }

    pub fn widened(self) -> Vec<f64> {
        with_element!(self.dtype, E => self.typed::<E>().iter().map(|value| value.as_f64()).collect())
    }

    /// Converts the values to indices. The error is a phrase that says why they cannot be indices.
    pub fn indices(self) -> Result<Vec<u64>, &'static str> {
        if matches!(self.dtype, Dtype::F16 | Dtype::F32 | Dtype::F64) {
            return Err("does not hold integers");
        }
        let indices: Vec<u64> =
            with_element!(self.dtype, E => self.typed::<E>().iter().map(|at| at.as_i64() as u64).collect());
        if indices.iter().fold(0, |bits, at| bits | at) >> 63 == 0 {
            Ok(indices)
        } else {
            Err("holds a negative number")
        }
    }

    /// Converts the values to `dtype` and writes them to `out`. `dtype` must be their own type, a float, or a `U8`
    /// or `U16` that holds them all.
    pub fn convert_into(self, dtype: Dtype, out: &mut [u8]) {
        fn map<E: Copy, T: Pod>(values: &[E], out: &mut [u8], convert: impl Fn(E) -> T) {
            bytemuck::cast_slice_mut(out).iter_mut().zip(values).for_each(|(to, &from)| *to = convert(from));
        }
        if dtype == self.dtype || out.is_empty() {
            return out.copy_from_slice(self.bytes);
        }
        with_element!(self.dtype, E => match dtype {
            Dtype::U8 => map(self.typed::<E>(), out, |value| value.low_bits() as u8),
            Dtype::U16 => map(self.typed::<E>(), out, |value| value.low_bits() as u16),
            Dtype::F32 => map(self.typed::<E>(), out, E::as_f32),
            Dtype::F64 => map(self.typed::<E>(), out, E::as_f64),
            other => unreachable!("nothing is converted to {other}"),
        })
    }
}

/// A reusable buffer that is aligned for values of any type.
#[derive(Default)]
pub struct ValueBuffer(Vec<u64>);

impl ValueBuffer {
    /// Returns `len` aligned bytes. They are not cleared, and may hold data from an earlier use.
    pub fn bytes(&mut self, len: usize) -> &mut [u8] {
        if self.0.len() * 8 < len {
            self.0 = Vec::new();
            self.0 = vec![0; len.div_ceil(8)];
            prefer_huge_pages(&mut self.0);
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..len]
    }
}

/// Whole rows of a matrix, or whole columns, one after another. A *line* is one such row or column.
#[derive(Clone, Copy)]
pub struct Lines<'a> {
    pub count: usize,
    pub values: Values<'a>,
    /// For sparse lines: `count + 1` offsets, which need not start at 0, and the index of each value within its
    /// line.
    pub index: Option<(&'a [u64], &'a [u32])>,
}

impl<'a> Lines<'a> {
    pub fn dense(count: usize, values: Values<'a>) -> Self {
        Self { count, values, index: None }
    }

    pub fn sparse(offsets: &'a [u64], places: &'a [u32], values: Values<'a>) -> Self {
        Self { count: offsets.len() - 1, values, index: Some((offsets, places)) }
    }

    /// The index in `values` at which `line` starts.
    pub fn start(self, line: usize) -> usize {
        match self.index {
            Some((offsets, _)) => (offsets[line] - offsets[0]) as usize,
            None => line * (self.values.count() / self.count.max(1)),
        }
    }

    pub fn slice(self, lines: Range<usize>) -> Self {
        let entries = self.start(lines.start)..self.start(lines.end);
        let index =
            self.index.map(|(offsets, places)| (&offsets[lines.start..=lines.end], &places[entries.clone()]));
        Self { count: lines.len(), values: self.values.slice(entries), index }
    }

    /// For each stored value of `line`, its index within the line.
    pub fn places(self, line: usize) -> impl Iterator<Item = usize> {
        let start = self.start(line);
        (start..self.start(line + 1))
            .map(move |at| self.index.map_or(at - start, |(_, places)| places[at] as usize))
    }

    /// The line that holds the stored value `entry`, and the value's index within that line.
    pub fn locate(self, entry: usize) -> (usize, usize) {
        match self.index {
            Some((offsets, places)) => {
                (offsets.partition_point(|&at| at - offsets[0] <= entry as u64) - 1, places[entry] as usize)
            }
            None => (entry / self.start(1), entry % self.start(1)),
        }
    }

    /// Cuts the lines into pieces of at most `entries` values and at most `entries` lines. A line with more than
    /// `entries` values is a piece of its own.
    pub fn pieces(self, entries: usize) -> impl Iterator<Item = Self> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let first = done;
            let fitting = match self.index {
                Some((offsets, _)) => {
                    offsets[first + 1..].partition_point(|&at| at - offsets[first] <= entries as u64)
                }
                None => entries / self.start(1).max(1),
            };
            done = self.count.min(first + fitting.clamp(1, entries.max(1)));
            (first < done).then(|| self.slice(first..done))
        })
    }
}

/// Cuts `range` into runs of `step`, the last of which may be shorter.
pub fn steps(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    let step = step.max(1);
    range.clone().step_by(step).map(move |start| start..range.end.min(start.saturating_add(step)))
}

pub const HUGE_PAGE: usize = 2 << 20;

/// Asks the system to back a large buffer with huge pages. With small pages, most of the time spent filling it goes
/// to page faults.
pub fn prefer_huge_pages<T>(buffer: &mut [T]) {
    let start = buffer.as_mut_ptr().cast::<u8>();
    let len = size_of_val(buffer);
    // The start of the buffer keeps small pages, so that a buffer that is barely used takes little memory.
    let skipped = (start.addr() + HUGE_PAGE / 8).next_multiple_of(HUGE_PAGE) - start.addr();
    let advised = len.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if advised > 0 {
        #[cfg(target_os = "linux")]
        // SAFETY: the range lies inside `buffer`, and this advice leaves its content as it is.
        unsafe {
            libc::madvise(start.add(skipped).cast(), advised, libc::MADV_HUGEPAGE);
        }
    }
}
