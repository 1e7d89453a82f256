//! The names of a result's large tables: the factors, the markers and the samples' fits.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// A table that is written a row at a time, as a factor is. `Display` gives the stem of its file's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TableName {
    W,
    H,
    /// The factor of one axis of a tensor. The axes are numbered from 1.
    Axis(usize),
    Markers,
    /// How well each sample is fitted.
    Samples,
}

impl Display for TableName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::W => out.write_str("W"),
            Self::H => out.write_str("H"),
            Self::Axis(axis) => write!(out, "factor_{axis}"),
            Self::Markers => out.write_str("markers"),
            Self::Samples => out.write_str("samples"),
        }
    }
}
