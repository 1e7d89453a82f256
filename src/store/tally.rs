//! Counts what a run of values holds: its range, its zeros, and its bad values (NaN, negative or infinite).

use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use super::dtype::{Dtype, F32_ROUNDER, F64_ROUNDER, Native, with_element};
use super::values::Values;

/// The occurrences of one kind of bad value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flaws {
    pub count: u64,
    /// The index of the first bad value of this kind, among all the values tallied. It is 0 if there is none.
    pub first: u64,
}

/// Counts and extremes of some values. Merging tallies is exact, so the result does not depend on how the values
/// were cut up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tally {
    pub count: u64,
    /// The number of finite values above zero.
    pub positive: u64,
    /// The smallest finite value above zero, or infinity if there is none.
    pub least: f64,
    /// The largest finite value, or 0 if none is positive.
    pub max: f64,
    /// The most negative finite value, or 0 if none is negative.
    pub min: f64,
    /// Whether some positive value is not a whole number. The answer is reliable only if `max` fits in 16 bits.
    pub fractional: bool,
    pub missing: Flaws,
    pub negative: Flaws,
    pub infinite: Flaws,
}

impl Default for Tally {
    fn default() -> Self {
        let none = Flaws::default();
        let missing = none;
        let negative = none;
        let infinite = none;
        let least = f64::INFINITY;
        Self {
            count: 0,
            positive: 0,
            least,
            max: 0.0,
            min: 0.0,
            fractional: false,
            missing,
            negative,
            infinite,
        }
    }
}

/// The number of values tallied at a time. It is small enough for 32-bit counts, and to stay in cache if the values
/// must be read twice.
const RUN: usize = 1 << 16;

/// Tallies values quickly, or gives `None` if any is NaN, infinite, negative or −0.0. It compares their bits as
/// integers: nonnegative floats order as their bits do, and integer reductions vectorise where float reductions do not.
macro_rules! flawless {
    ($values:expr, $native:ty, $bits:ty, $first_flaw:expr, $is_fractional:expr) => {{
        let mut top = 0;
        let mut below_least = <$bits>::MAX;
        let mut positive = 0u32;
        let mut fractional = false;
        for &value in $values.typed::<$native>() {
            let bits: $bits = bytemuck::cast(value);
            top = bits.max(top);
            below_least = bits.wrapping_sub(1).min(below_least);
            positive += u32::from(bits != 0);
            fractional |= $is_fractional(value);
        }
        let number = |bits: $bits| bytemuck::cast::<$bits, $native>(bits).as_f64();
        (u128::from(top) < $first_flaw).then(|| Tally {
            count: $values.count() as u64,
            positive: positive.into(),
            least: if positive == 0 { f64::INFINITY } else { number(below_least + 1) },
            max: number(top),
            fractional,
            ..Tally::default()
        })
    }};
}

#[inline(always)]
fn flawless(values: Values<'_>) -> Option<Tally> {
    match values.dtype {
        Dtype::U8 => flawless!(values, u8, u8, 1 << 8, |_| false),
        Dtype::U16 => flawless!(values, u16, u16, 1 << 16, |_| false),
        Dtype::U32 => flawless!(values, u32, u32, 1 << 32, |_| false),
        Dtype::U64 => flawless!(values, u64, u64, 1 << 64, |_| false),
        Dtype::I8 => flawless!(values, i8, u8, 1 << 7, |_| false),
        Dtype::I16 => flawless!(values, i16, u16, 1 << 15, |_| false),
        Dtype::I32 => flawless!(values, i32, u32, 1 << 31, |_| false),
        Dtype::I64 => flawless!(values, i64, u64, 1 << 63, |_| false),
        Dtype::F16 => flawless!(values, half::f16, u16, 0x7c00, |v: half::f16| has_fraction(v.as_f32())),
        Dtype::F32 => flawless!(values, f32, u32, 0xff << 23, has_fraction),
        Dtype::F64 => flawless!(values, f64, u64, 0x7ff << 52, |v| (v + F64_ROUNDER) - F64_ROUNDER != v),
    }
}

#[inline(always)]
fn has_fraction(value: f32) -> bool {
    (value + F32_ROUNDER) - F32_ROUNDER != value
}

impl Tally {
    pub fn of(values: Values<'_>) -> Self {
        let runs = values.bytes.chunks(RUN * values.dtype.size());
        runs.map(|bytes| Self::of_run(Values { bytes, ..values })).fold(Self::default(), Self::then)
    }

    pub fn in_parallel(values: Values<'_>) -> Self {
        let runs = values.bytes.par_chunks(2 * RUN * values.dtype.size());
        runs.map(|bytes| Self::of(Values { bytes, ..values })).reduce(Self::default, Self::then)
    }

    fn of_run(values: Values<'_>) -> Self {
        dispatch!(Level::new(), _ => flawless(values)).unwrap_or_else(|| Self::one_by_one(values))
    }

    fn one_by_one(values: Values<'_>) -> Self {
        let mut tally = Self::default();
        with_element!(values.dtype, E => values.typed::<E>().iter().for_each(|value| tally.add(value.as_f64())));
        tally
    }

    #[inline]
    fn add(&mut self, value: f64) {
        let this = Flaws { count: 1, first: 0 };
        if value.is_nan() {
            self.missing = self.missing.then(this, self.count);
        } else if value.is_infinite() {
            self.infinite = self.infinite.then(this, self.count);
        } else if value < 0.0 {
            self.negative = self.negative.then(this, self.count);
            self.min = self.min.min(value);
        } else if value > 0.0 {
            self.positive += 1;
            self.least = self.least.min(value);
            self.max = self.max.max(value);
            self.fractional |= (value + F64_ROUNDER) - F64_ROUNDER != value;
        }
        self.count += 1;
    }

    /// The tally of this tally's values followed by the values that `next` counted.
    pub fn then(self, next: Self) -> Self {
        Self {
            count: self.count + next.count,
            positive: self.positive + next.positive,
            least: self.least.min(next.least),
            max: self.max.max(next.max),
            min: self.min.min(next.min),
            fractional: self.fractional || next.fractional,
            missing: self.missing.then(next.missing, self.count),
            negative: self.negative.then(next.negative, self.count),
            infinite: self.infinite.then(next.infinite, self.count),
        }
    }

    pub fn flaws(&self) -> u64 {
        self.missing.count + self.negative.count + self.infinite.count
    }

    /// The number of values that sparse storage would have to keep.
    pub fn entries(&self) -> u64 {
        self.positive + self.flaws()
    }

    /// `U8` or `U16`, whichever is the narrowest that holds every value exactly. If neither does, the result is
    /// `float`.
    pub fn narrowest(&self, float: Dtype) -> Dtype {
        match self.max {
            _ if self.fractional || self.flaws() > 0 => float,
            ..=255.0 => Dtype::U8,
            ..=65535.0 => Dtype::U16,
            _ => float,
        }
    }
}

impl Flaws {
    fn then(self, next: Self, offset: u64) -> Self {
        let first = if self.count == 0 && next.count > 0 { offset + next.first } else { self.first };
        Self { count: self.count + next.count, first }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn agree<E: Native>(values: &[E], cut: usize) {
        let cut = cut.min(values.len());
        let values = Values::from(values);
        let halves = Tally::of(values.slice(0..cut)).then(Tally::of(values.slice(cut..values.count())));
        assert_eq!(halves, Tally::one_by_one(values));
    }

    proptest! {
        #[test]
        fn the_fast_tally_equals_the_plain_one(
            numbers in prop::collection::vec(
                prop_oneof![
                    40 => (0..300).prop_map(f64::from),
                    20 => Just(0.0),
                    2 => 0.0..60000.0,
                    1 => prop::sample::select(vec![-0.0, -3.0, f64::NAN, f64::INFINITY, f64::NEG_INFINITY]),
                ],
                0..150,
            ),
            cut in 0..150usize,
        ) {
            agree(&numbers, cut);
            agree(&numbers.iter().map(|&v| v as f32).collect::<Vec<_>>(), cut);
            agree(&numbers.iter().map(|&v| half::f16::from_f64(v)).collect::<Vec<_>>(), cut);
            agree(&numbers.iter().map(|&v| v as u8).collect::<Vec<_>>(), cut);
            agree(&numbers.iter().map(|&v| v as i16).collect::<Vec<_>>(), cut);
            agree(&numbers.iter().map(|&v| v as i64).collect::<Vec<_>>(), cut);
        }
    }
}
