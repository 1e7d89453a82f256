//! Reads a dataset's packing (`scale_factor`, `_FillValue` and the like) from its HDF5 attributes.

use super::array::Array;
use super::file::Hdf5;
use crate::error::Result;
use crate::input::chunked::{Attributes, Packing};
use crate::store::Dtype;

/// The scale, offset and marks of missing values that a dataset's attributes give, or `None` if its stored numbers need
/// no change.
pub fn packing_of(array: &Array<'_>) -> Result<Option<Packing>> {
    let dtype = array.encoding()?.dtype;
    Ok(Packing::of(dtype, &DatasetAttributes { file: array.file, name: &array.name, dtype }))
}

struct DatasetAttributes<'a> {
    file: &'a Hdf5<'a>,
    name: &'a str,
    dtype: Dtype,
}

impl Attributes for DatasetAttributes<'_> {
    fn numbers(&self, key: &str) -> Vec<f64> {
        self.file.numbers(self.name, key)
    }

    fn holds_integers(&self, key: &str) -> bool {
        let datatype = self.file.attribute(self.name, key).and_then(|attribute| attribute.datatype().ok());
        datatype.is_some_and(|datatype| datatype.ieee_format().is_none())
    }

    fn is_true(&self, key: &str) -> bool {
        self.file.text_attribute(self.name, key).is_some_and(|text| text.eq_ignore_ascii_case("true"))
    }

    fn implied_fill(&self) -> Option<f64> {
        let is_netcdf =
            ["_Netcdf4Coordinates", "_Netcdf4Dimid"].iter().any(|key| !self.numbers(key).is_empty())
                || self.file.text_attribute("", "_NCProperties").is_some();
        if is_netcdf { default_fill(self.dtype) } else { None }
    }
}

/// The value that netCDF leaves where nothing was written, which counts as missing. Returns `None` for one-byte types,
/// in which that value may be real data, and for f16, which netCDF lacks.
fn default_fill(dtype: Dtype) -> Option<f64> {
    Some(match dtype {
        Dtype::I16 => -32767.0,
        Dtype::U16 => 65535.0,
        Dtype::I32 => -2147483647.0,
        Dtype::U32 => 4294967295.0,
        Dtype::I64 => i64::MIN as f64,
        Dtype::U64 => u64::MAX as f64,
        Dtype::F32 | Dtype::F64 => 9.969209968386869e36,
        _ => return None,
    })
}
