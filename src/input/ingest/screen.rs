//! Checks for negative, missing and infinite values. Infinite values are always refused. The others are refused,
//! replaced by 0 or (if missing) masked, as the settings say.

use std::path::Path;

use crate::config::{InputSettings, Missing, Negative};
use crate::error::{Error, Fault};
use crate::store::{Tally, Values};

#[derive(Clone, Copy)]
pub struct Screen {
    negative: Negative,
    missing: Missing,
}

/// A value that the settings refuse, and its index among the values that were checked together.
pub struct Flaw {
    pub entry: usize,
    value: f64,
}

impl Screen {
    pub fn new(settings: &InputSettings) -> Self {
        Self { negative: settings.negative, missing: settings.missing }
    }

    /// The position of the first value that the settings refuse, among the values that `tally` counted.
    pub fn first_refused(self, tally: &Tally) -> Option<usize> {
        let negative = (self.negative == Negative::Error).then_some(tally.negative);
        let missing = (self.missing == Missing::Error).then_some(tally.missing);
        let refused = [Some(tally.infinite), negative, missing].into_iter().flatten();
        refused.filter(|flaws| flaws.count > 0).map(|flaws| flaws.first as usize).min()
    }

    /// Whether the values that `tally` counted can be used unchanged, with nothing to refuse or to replace.
    pub fn accepts(self, tally: &Tally) -> bool {
        tally.flaws() == if self.missing == Missing::Mask { tally.missing.count } else { 0 }
    }

    /// Returns `values` if they can be used unchanged. Otherwise it returns a copy in `buffer`, with 0 for each
    /// negative or missing value that the settings replace. The error is the first value that the settings refuse.
    pub fn pass<'v>(self, values: Values<'v>, buffer: &'v mut Vec<f64>) -> Result<Values<'v>, Flaw> {
        let tally = Tally::in_parallel(values);
        if self.accepts(&tally) {
            return Ok(values);
        }
        if let Some(entry) = self.first_refused(&tally) {
            return Err(Flaw { entry, value: values.slice(entry..entry + 1).widened()[0] });
        }
        let masked = self.missing == Missing::Mask;
        *buffer = values.widened();
        buffer.iter_mut().for_each(|value| {
            *value = if *value > 0.0 || (masked && value.is_nan()) { *value } else { 0.0 };
        });
        Ok(buffer.as_slice().into())
    }
}

impl Flaw {
    /// The error for this refused value. `place` says where the value is in the file `path`.
    pub fn at(&self, path: &Path, place: &str) -> Error {
        // A value that was an f32 is printed as an f32, since widening it adds digits that the file never had.
        let short = self.value as f32;
        let value =
            if f64::from(short) == self.value { format!("{short:?}") } else { format!("{:?}", self.value) };
        let (fault, what, remedy) = if self.value.is_nan() {
            (
                None,
                "a missing value (null, NaN or empty)".into(),
                "Set `missing = \"zero\"` to read such values as 0, or `missing = \"mask\"` to leave them out of the fit.",
            )
        } else if self.value.is_infinite() {
            (
                Some(Fault::InfiniteValue),
                format!("an infinite value, {value},"),
                "Replace it with a number, or with NaN and set `missing`.",
            )
        } else {
            (
                Some(Fault::NegativeValue),
                format!("a negative value, {},", value.trim_end_matches(".0")),
                "NMF needs nonnegative data. Set `negative = \"clip\"` to read negative values as 0.",
            )
        };
        Error::data(format!("{} has {what} at {place}.\n{remedy}", path.display())).with_fault(fault)
    }
}

/// Describes a position in a file for a message, with the names of its row and column if they are known.
pub fn cell(row: (u64, Option<String>), column: (u64, Option<String>)) -> String {
    let [row, column] = [row, column].map(|(at, name)| match name {
        Some(name) => format!("{at} (\"{name}\")"),
        None => at.to_string(),
    });
    format!("row {row}, column {column}, counting from 0")
}
