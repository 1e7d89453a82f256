//! Undoes the packing of the CF (Climate and Forecast) conventions. netCDF and xarray use it to store values
//! as small integers, with attributes that give a scale, an offset and the marks of missing values.

use crate::store::{Dtype, Values};

/// The attributes of one array, however its format stores them.
pub trait Attributes {
    /// The numbers in the attribute `key`. The list is empty if the attribute is absent or not numeric.
    fn numbers(&self, key: &str) -> Vec<f64>;
    /// Whether the attribute `key` is stored as integers rather than floats.
    fn holds_integers(&self, key: &str) -> bool;
    /// Whether the attribute `key` says "true".
    fn is_true(&self, key: &str) -> bool;
    /// The stored value that marks a missing one when the array has no `_FillValue` attribute.
    fn implied_fill(&self) -> Option<f64>;
}

/// How to turn an array's stored numbers into its values. A number is first made unsigned, if `wrap` says so. If it
/// then means "missing", it becomes NaN. Otherwise it is multiplied by `scale`, and `offset` is added.
pub struct Packing {
    scale: f64,
    offset: f64,
    /// The stored numbers that mean "missing".
    missing: Vec<f64>,
    /// A stored number below `least_valid` or above `most_valid` is missing too.
    least_valid: f64,
    most_valid: f64,
    /// The amount to add to a negative stored integer. It is zero unless `_Unsigned` says that the signed type holds
    /// unsigned numbers.
    wrap: f64,
}

impl Packing {
    /// The packing of an array of `dtype`, or `None` if its stored numbers need no change.
    pub fn of(dtype: Dtype, attributes: &dyn Attributes) -> Option<Self> {
        let is_signed = matches!(dtype, Dtype::I8 | Dtype::I16 | Dtype::I32);
        let wrap =
            if is_signed && attributes.is_true("_Unsigned") { 256f64.powi(dtype.size() as i32) } else { 0.0 };
        let first = |key: &str| attributes.numbers(key).first().copied();
        let scale = first("scale_factor").unwrap_or(1.0);
        let offset = first("add_offset").unwrap_or(0.0);
        let is_scaled = scale != 1.0 || offset != 0.0;
        // Fill values and valid bounds are compared with stored numbers. So they get the same treatment:
        // rounding to f32, or the `wrap` that makes a negative integer unsigned.
        let as_stored = |value: f64| match dtype {
            Dtype::F32 => f64::from(value as f32),
            _ if value < 0.0 => value + wrap,
            _ => value,
        };
        let fill = first("_FillValue").or_else(|| attributes.implied_fill());
        let markers = attributes.numbers("missing_value").into_iter().chain(fill);
        let missing: Vec<_> = markers.filter(|value| !value.is_nan()).map(as_stored).collect();
        // If the array holds scaled integers and its valid range is given in floats, that range describes the
        // unpacked values. It cannot be compared with stored numbers, so it is ignored.
        let is_float = matches!(dtype, Dtype::F16 | Dtype::F32 | Dtype::F64);
        let bounds = |key: &str| {
            if !is_scaled || is_float || attributes.holds_integers(key) {
                attributes.numbers(key)
            } else {
                Vec::new()
            }
        };
        let range = bounds("valid_range");
        let least_valid =
            range.first().or(bounds("valid_min").first()).copied().map_or(f64::NEG_INFINITY, as_stored);
        let most_valid =
            range.get(1).or(bounds("valid_max").first()).copied().map_or(f64::INFINITY, as_stored);
        let changes_values = is_scaled
            || wrap > 0.0
            || !missing.is_empty()
            || least_valid.is_finite()
            || most_valid.is_finite();
        changes_values.then_some(Self { scale, offset, missing, least_valid, most_valid, wrap })
    }

    /// A packing that turns the stored number `missing` into NaN, and leaves every other number as it is.
    pub fn marking(missing: f64, dtype: Dtype) -> Self {
        let missing = vec![if dtype == Dtype::F32 { f64::from(missing as f32) } else { missing }];
        Self {
            scale: 1.0,
            offset: 0.0,
            missing,
            least_valid: f64::NEG_INFINITY,
            most_valid: f64::INFINITY,
            wrap: 0.0,
        }
    }

    /// Turns stored numbers into the values that they stand for, with NaN for each missing value.
    pub fn unpack(&self, stored: Values<'_>) -> Vec<f64> {
        let mut values = stored.widened();
        for value in &mut values {
            let packed = if *value < 0.0 { *value + self.wrap } else { *value };
            let is_missing =
                self.missing.contains(&packed) || packed < self.least_valid || packed > self.most_valid;
            *value = if is_missing { f64::NAN } else { packed * self.scale + self.offset };
        }
        values
    }
}
