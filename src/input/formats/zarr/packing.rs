//! Reads an array's packing (`scale_factor`, `_FillValue` and the like) from the JSON attributes that xarray writes.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::store::Node;
use crate::input::chunked::{Attributes, Packing};
use crate::store::Dtype;

/// The scale, offset and marks of missing values that an array's attributes give, or `None` if its stored numbers need
/// no change. An error is worded to continue a sentence that begins with the array's name.
pub fn packing_of(node: &Node, dtype: Dtype) -> Result<Option<Packing>, String> {
    for key in ["scale_factor", "add_offset", "missing_value", "_FillValue"] {
        let value = &node.attributes[key];
        if !value.is_null() && node.numbers(key).is_empty() {
            return Err(format!(
                "has {value} as its `{key}`, which is not a number.\nCorrect that attribute, or save the array without xarray's `encoding`."
            ));
        }
    }
    Ok(Packing::of(dtype, node))
}

/// The elements of a JSON list, or any other value as a list of one.
fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// A number in JSON. Under Zarr 3, xarray writes a float `_FillValue` as the Base64 of a little-endian f64.
fn number(value: &Value) -> Option<f64> {
    match value {
        Value::String(text) => text.parse().ok().or_else(|| {
            let bytes = BASE64_STANDARD.decode(text).ok()?;
            Some(f64::from_le_bytes(bytes.try_into().ok()?))
        }),
        other => other.as_f64(),
    }
}

impl Attributes for Node {
    fn numbers(&self, key: &str) -> Vec<f64> {
        elements(&self.attributes[key]).iter().map(number).collect::<Option<_>>().unwrap_or_default()
    }

    fn holds_integers(&self, key: &str) -> bool {
        elements(&self.attributes[key]).iter().all(|value| value.is_i64() || value.is_u64())
    }

    fn is_true(&self, key: &str) -> bool {
        let value = &self.attributes[key];
        value == true || value.as_str().is_some_and(|text| text.eq_ignore_ascii_case("true"))
    }

    /// Under Zarr 2, xarray keeps `_FillValue` in the array's own `fill_value`. But zero is Zarr's default
    /// `fill_value`, and may be real data. So zero is taken to mark missing values only if the array has
    /// `scale_factor` or `add_offset`.
    fn implied_fill(&self) -> Option<f64> {
        let is_from_xarray = self.json["zarr_format"] == 2 && !self.attributes["_ARRAY_DIMENSIONS"].is_null();
        let is_scaled = ["scale_factor", "add_offset"].iter().any(|key| !self.attributes[key].is_null());
        let fill = self.json["fill_value"].as_f64()?;
        (is_from_xarray && (fill != 0.0 || is_scaled)).then_some(fill)
    }
}
