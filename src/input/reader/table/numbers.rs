//! Arrow columns as the plain numbers that a sink takes. A column keeps its own number type where it can, so that
//! it is not copied.

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::{ArrowNativeType, DataType, Int64Type};
use arrow::error::ArrowError;

use crate::dataset::text::cast_exactly;
use crate::store::{Dtype, Native, Values};

/// A column's values, with NaN for each null.
pub struct Numbers {
    dtype: Dtype,
    buffer: Buffer,
}

/// Arrow's number types, each with its [`Dtype`], in the order of that enum's variants.
static PLAIN: [(DataType, Dtype); 11] = {
    use {DataType::*, Dtype::*};
    [
        (UInt8, U8),
        (UInt16, U16),
        (UInt32, U32),
        (UInt64, U64),
        (Int8, I8),
        (Int16, I16),
        (Int32, I32),
        (Int64, I64),
        (Float16, F16),
        (Float32, F32),
        (Float64, F64),
    ]
};

/// The [`Dtype`] of an Arrow type that is a plain integer or float, or `None` for any other type.
pub fn plain_dtype(data_type: &DataType) -> Option<Dtype> {
    PLAIN.iter().find(|(arrow, _)| arrow == data_type).map(|&(_, dtype)| dtype)
}

pub fn to_arrow(values: Values<'_>) -> Result<ArrayRef, ArrowError> {
    let data = ArrayData::builder(PLAIN[values.dtype as usize].0.clone()).len(values.count());
    data.add_buffer(Buffer::from_slice_ref(values.bytes)).build().map(make_array)
}

/// Whether a column of this type is numeric. A column of only nulls counts as numeric, so that its values are
/// reported as missing instead of being ignored.
pub fn is_number(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_numeric(),
        DataType::RunEndEncoded(_, values) => is_number(values.data_type()),
        other => other.is_numeric() || matches!(other, DataType::Boolean | DataType::Null),
    }
}

impl Numbers {
    /// The values of `column`, or `None` if it is not numeric. Plain numbers without nulls are not copied.
    pub fn of(column: &ArrayRef) -> Option<Self> {
        let nulls = column.logical_nulls().filter(|nulls| nulls.null_count() > 0);
        let plain = match column.data_type() {
            DataType::Boolean => Self::stored(&cast(column, &DataType::UInt8).ok()?)?,
            other if plain_dtype(other).is_none() && is_number(other) => {
                return Self::of(&cast(column, &DataType::Float64).ok()?);
            }
            _ => Self::stored(column)?,
        };
        Some(match nulls {
            None => plain,
            Some(nulls) if plain.dtype == Dtype::F32 => {
                Self::filled(plain.values().typed().to_vec(), &nulls, f32::NAN)
            }
            Some(nulls) => Self::filled(plain.values().widened(), &nulls, f64::NAN),
        })
    }

    /// The buffer of a column of plain numbers, without a copy. The values at the column's nulls are arbitrary.
    fn stored(column: &ArrayRef) -> Option<Self> {
        let data = column.to_data();
        let dtype = plain_dtype(column.data_type())?;
        let buffer = data
            .buffers()
            .first()?
            .slice_with_length(data.offset() * dtype.size(), data.len() * dtype.size());
        Some(Self { dtype, buffer })
    }

    fn from<E: Native + ArrowNativeType>(values: Vec<E>) -> Self {
        Self { dtype: E::DTYPE, buffer: Buffer::from_vec(values) }
    }

    fn filled<E: Native + ArrowNativeType>(mut values: Vec<E>, nulls: &NullBuffer, missing: E) -> Self {
        (!nulls.inner()).set_indices().for_each(|row| values[row] = missing);
        Self::from(values)
    }

    pub fn values(&self) -> Values<'_> {
        Values { dtype: self.dtype, bytes: &self.buffer }
    }
}

/// The values of an integer column as `i64`, or `None` if the column has another type or a value does not fit. The
/// values at the column's nulls are arbitrary.
pub fn integers(column: &ArrayRef) -> Option<Vec<i64>> {
    if !column.data_type().is_integer() {
        return None;
    }
    Some(cast_exactly(column, &DataType::Int64).ok()?.as_primitive::<Int64Type>().values().to_vec())
}
