//! The element types that a matrix is stored in.

use bytemuck::Pod;
use half::f16;
use serde::{Deserialize, Serialize};

/// An element type, in this machine's byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dtype {
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F16,
    F32,
    F64,
}

/// Runs `$body` with `$element` naming the Rust type of `$dtype`.
macro_rules! with_element {
    ($dtype:expr, $element:ident => $body:expr) => {
        $crate::store::dtype::with_element!(@each $dtype, $element, $body,
            U8 u8, U16 u16, U32 u32, U64 u64, I8 i8, I16 i16, I32 i32, I64 i64,
            F16 half::f16, F32 f32, F64 f64)
    };
    (@each $dtype:expr, $element:ident, $body:expr, $($variant:ident $native:ty),+) => {
        match $dtype {
            $($crate::store::dtype::Dtype::$variant => {
                type $element = $native;
                $body
            })+
        }
    };
}
pub(crate) use with_element;

impl Dtype {
    pub fn size(self) -> usize {
        with_element!(self, E => size_of::<E>())
    }
}

impl std::fmt::Display for Dtype {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A number type that a matrix may hold.
pub trait Native: Pod + Send + Sync {
    const DTYPE: Dtype;
    fn as_f64(self) -> f64;
    fn as_f32(self) -> f32;
    fn as_i64(self) -> i64;
    /// A word whose low 16 bits hold the value, if the value is a whole number that fits in them.
    fn low_bits(self) -> u32;
}

/// Adding this constant to a small nonnegative f32 leaves the nearest whole number in the low bits of the sum. Unlike a
/// cast, the addition vectorises. `F64_ROUNDER` does the same for f64.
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
            fn as_i64(self) -> i64 {
                let $value = self;
                $plain as i64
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
