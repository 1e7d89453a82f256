//! The element types that a matrix is stored in.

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
