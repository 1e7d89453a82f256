//! The attributes by which netCDF, and others after it, pack values and mark the missing ones.

use rust_hdf5::DatatypeMessage;

use super::array::Array;
use crate::error::Result;
use crate::store::{Dtype, Values};

pub struct Packing {
    scale: f64,
    offset: f64,
    missing: Vec<f64>,
    valid: (f64, f64),
    /// What a negative integer lacks, where it stands for an unsigned one.
    wrap: f64,
}

impl Packing {
    /// `None` where the stored values are the values.
    pub fn of(array: &Array<'_>) -> Result<Option<Self>> {
        let (file, name, dtype) = (array.file, array.name.as_str(), array.encoding()?.dtype);
        let is_signed = matches!(dtype, Dtype::I8 | Dtype::I16 | Dtype::I32);
        let is_unsigned =
            file.text_attribute(name, "_Unsigned").is_some_and(|text| text.eq_ignore_ascii_case("true"));
        let wrap = if is_signed && is_unsigned { 256f64.powi(dtype.size() as i32) } else { 0.0 };
        let first = |key: &str| file.numbers(name, key).first().copied();
        let (scale, offset) = (first("scale_factor").unwrap_or(1.0), first("add_offset").unwrap_or(0.0));
        let is_scaled = (scale, offset) != (1.0, 0.0);
        let stored = |value: f64| match dtype {
            Dtype::F32 => f64::from(value as f32),
            _ if value < 0.0 => value + wrap,
            _ => value,
        };
        let is_netcdf = ["_Netcdf4Coordinates", "_Netcdf4Dimid"].iter().any(|key| first(key).is_some())
            || file.text_attribute("", "_NCProperties").is_some();
        let fill = first("_FillValue").or(default_fill(dtype).filter(|_| is_netcdf));
        let missing: Vec<_> = file
            .numbers(name, "missing_value")
            .into_iter()
            .chain(fill)
            .filter(|value| !value.is_nan())
            .map(stored)
            .collect();
        // A range of floats for packed integers is not in their units.
        let bounds = |key: &str| {
            let is_float = |datatype: &DatatypeMessage| datatype.ieee_format().is_some();
            let own = file.attribute(name, key).and_then(|own| own.datatype().ok());
            let is_packed = is_float(&array.datatype) || own.is_some_and(|own| !is_float(&own));
            if is_packed || !is_scaled { file.numbers(name, key) } else { Vec::new() }
        };
        let (range, [least, most]) = (bounds("valid_range"), ["valid_min", "valid_max"].map(bounds));
        let valid = (
            range.first().or(least.first()).map_or(f64::NEG_INFINITY, |&least| stored(least)),
            range.get(1).or(most.first()).map_or(f64::INFINITY, |&most| stored(most)),
        );
        let changes =
            is_scaled || wrap > 0.0 || !missing.is_empty() || valid.0.is_finite() || valid.1.is_finite();
        Ok(changes.then_some(Self { scale, offset, missing, valid, wrap }))
    }

    /// With NaN for each missing value.
    pub fn unpack(&self, stored: Values<'_>) -> Vec<f64> {
        let mut values = stored.widened();
        for value in &mut values {
            let packed = if *value < 0.0 { *value + self.wrap } else { *value };
            let is_missing = self.missing.contains(&packed) || packed < self.valid.0 || packed > self.valid.1;
            *value = if is_missing { f64::NAN } else { packed * self.scale + self.offset };
        }
        values
    }
}

/// What netCDF leaves where nothing was written. Bytes have no value to spare for that.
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
