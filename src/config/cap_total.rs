//! The setting `cap_total`, which takes a number or a word.

use serde::{Deserialize, Serialize};

use super::field::{Parsed, Scalar};

/// A limit on the sum of a sample's values. While W is learned, a sample with a larger sum is scaled down to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CapTotal {
    /// No sample is scaled down.
    #[default]
    None,
    /// The cap is about the lower quartile of the samples' sums, leaving out sums of zero.
    Auto,
    /// The cap is this number.
    #[serde(untagged)]
    At(f64),
}

impl Scalar for CapTotal {
    fn parse(text: &str) -> Parsed<Self> {
        match text.trim().to_lowercase().as_str() {
            "" | "none" => Ok(Self::None),
            "auto" => Ok(Self::Auto),
            number => f64::parse(number)
                .map(Self::At)
                .map_err(|_| format!("`{text}` is not a number, `auto` or `none`.")),
        }
    }

    fn toml(&self) -> String {
        match self {
            Self::None => r#""none""#.into(),
            Self::Auto => r#""auto""#.into(),
            Self::At(cap) => cap.toml(),
        }
    }
}
