//! Arrow columns as plain numbers.

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray};
use arrow::buffer::Buffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Float64Type};

use crate::store::dtype::Dtype;
use crate::store::values::Values;

/// A column's values, with NaN for each null.
pub struct Numbers {
    dtype: Dtype,
    buffer: Buffer,
}

/// The type of a column that holds its numbers as they are.
pub fn plain_dtype(data_type: &DataType) -> Option<Dtype> {
    Some(match data_type {
        DataType::UInt8 => Dtype::U8,
        DataType::UInt16 => Dtype::U16,
        DataType::UInt32 => Dtype::U32,
        DataType::UInt64 => Dtype::U64,
        DataType::Int8 => Dtype::I8,
        DataType::Int16 => Dtype::I16,
        DataType::Int32 => Dtype::I32,
        DataType::Int64 => Dtype::I64,
        DataType::Float16 => Dtype::F16,
        DataType::Float32 => Dtype::F32,
        DataType::Float64 => Dtype::F64,
        _ => return None,
    })
}

/// A column of nulls alone counts, so that it is reported as missing and not passed over.
pub fn is_number(data_type: &DataType) -> bool {
    data_type.is_numeric() || matches!(data_type, DataType::Boolean | DataType::Null)
}

impl Numbers {
    /// `None` if the column is not numeric. Plain numbers without nulls are not copied.
    pub fn of(column: &ArrayRef) -> Option<Self> {
        let (data_type, whole) = (column.data_type(), column.logical_null_count() == 0);
        match plain_dtype(data_type) {
            Some(dtype) if whole => {
                let (data, size) = (column.to_data(), dtype.size());
                let buffer =
                    data.buffers().first()?.slice_with_length(data.offset() * size, data.len() * size);
                Some(Self { dtype, buffer })
            }
            Some(Dtype::F32) => filled::<Float32Type>(column, f32::NAN),
            None if whole && *data_type == DataType::Boolean => {
                Self::of(&cast(column, &DataType::UInt8).ok()?)
            }
            _ if is_number(data_type) => filled::<Float64Type>(column, f64::NAN),
            _ => None,
        }
    }

    pub fn values(&self) -> Values<'_> {
        Values { dtype: self.dtype, bytes: &self.buffer }
    }
}

fn filled<T: ArrowPrimitiveType>(column: &ArrayRef, missing: T::Native) -> Option<Numbers> {
    let column = cast(column, &T::DATA_TYPE).ok()?;
    let values: Vec<_> = column.as_primitive::<T>().iter().map(|value| value.unwrap_or(missing)).collect();
    Some(Numbers { dtype: plain_dtype(&T::DATA_TYPE)?, buffer: Buffer::from_vec(values) })
}
