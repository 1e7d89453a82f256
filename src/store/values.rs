//! Runs of numbers whose type is known only at run time.

use std::ops::Range;

use bytemuck::Pod;
use half::f16;

use super::dtype::{Dtype, with_element};

/// A number type that a matrix may hold.
pub trait Native: Pod + Send + Sync {
    const DTYPE: Dtype;
    fn as_f64(self) -> f64;
    fn as_f32(self) -> f32;
    /// The value in the low 16 bits, if it is a whole number that fits there.
    fn low_bits(self) -> u32;
}

/// Adding these leaves a small number's whole part in the low bits, and unlike a cast it vectorises.
pub const F32_ROUNDER: f32 = (1u32 << 23) as f32;
pub const F64_ROUNDER: f64 = (1u64 << 52) as f64;

macro_rules! native {
    ($($native:ty: $dtype:ident, |$value:ident| $plain:expr, $low_bits:expr;)+) => {$(
        impl Native for $native {
            const DTYPE: Dtype = Dtype::$dtype;
            #[inline(always)]
            fn as_f64(self) -> f64 {
                let $value = self;
                $plain as f64
            }
            #[inline(always)]
            fn as_f32(self) -> f32 {
                let $value = self;
                $plain as f32
            }
            #[inline(always)]
            fn low_bits(self) -> u32 {
                let $value = self;
                $low_bits as u32
            }
        }
    )+};
}

native! {
    u8: U8, |v| v, v;
    u16: U16, |v| v, v;
    u32: U32, |v| v, v;
    u64: U64, |v| v, v;
    i8: I8, |v| v, v;
    i16: I16, |v| v, v;
    i32: I32, |v| v, v;
    i64: I64, |v| v, v;
    f16: F16, |v| v.to_f32_const(), v.to_f32_const();
    f32: F32, |v| v, (v + F32_ROUNDER).to_bits();
    f64: F64, |v| v, (v + F64_ROUNDER).to_bits();
}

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

    /// Writes the values as `dtype`: their own type, a float, or `U8` or `U16` if these hold them.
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

/// Reusable room for values of any type.
#[derive(Default)]
pub struct ValueBuffer(Vec<u64>);

impl ValueBuffer {
    /// `len` aligned bytes, whose content is left over from earlier use.
    pub fn bytes(&mut self, len: usize) -> &mut [u8] {
        if self.0.len() * 8 < len {
            self.0 = Vec::new();
            self.0 = vec![0; len.div_ceil(8)];
            super::spool::prefer_huge_pages(&mut self.0);
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..len]
    }
}

/// Whole rows or columns, one after another.
#[derive(Clone, Copy)]
pub struct Lines<'a> {
    pub count: usize,
    pub values: Values<'a>,
    /// For sparse lines, `count + 1` offsets from any base, and each value's place in its line.
    pub index: Option<(&'a [u64], &'a [u32])>,
}

impl<'a> Lines<'a> {
    pub fn dense(count: usize, values: Values<'a>) -> Self {
        Self { count, values, index: None }
    }

    pub fn sparse(offsets: &'a [u64], places: &'a [u32], values: Values<'a>) -> Self {
        Self { count: offsets.len() - 1, values, index: Some((offsets, places)) }
    }

    /// Where `line` starts among the values.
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

    /// The line of the value at `entry`, and its place there.
    pub fn locate(self, entry: usize) -> (usize, usize) {
        match self.index {
            Some((offsets, places)) => {
                (offsets.partition_point(|&at| at - offsets[0] <= entry as u64) - 1, places[entry] as usize)
            }
            None => (entry / self.start(1), entry % self.start(1)),
        }
    }

    /// Runs of lines with at most `entries` values and lines each, unless one line is longer.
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
