//! The changes that are made to the values between the input and the solver.
//!
//! A [`Preparation`] has the steps that need only one sample at a time: `normalize`, then `scale`, then `log1p`. The
//! other steps need `statistics` of all the samples, and `learned` records their results. Stores, summaries and models
//! record both kinds of step. `input/preparing/` makes the passes over the data.

pub mod batches;
pub mod learned;
pub mod statistics;
pub mod stop_words;

use std::fmt::{self, Display};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::config::{InputSettings, Normalize, Settings};
use crate::error::{Error, Result};
use crate::store::{Dtype, Lines};

/// The steps that need only one sample at a time: `normalize`, `scale` and `log1p`. They are serialised as the text
/// that `Display` gives.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Preparation {
    normalize: Normalize,
    scale: f64,
    log1p: bool,
}

impl Preparation {
    pub const NONE: Self = Self { normalize: Normalize::None, scale: 1.0, log1p: false };

    pub const UNIT_LENGTH: Self = Self { normalize: Normalize::L2, ..Self::NONE };
    /// Counts per million, which are the values that overdispersion is scored on.
    pub const PER_MILLION: Self = Self { normalize: Normalize::L1, scale: 1e6, log1p: false };

    pub fn takes_logarithms(self) -> bool {
        self.log1p
    }

    pub fn is_normalised(self) -> bool {
        self.normalize != Normalize::None
    }

    pub fn of(settings: &InputSettings) -> Self {
        Self { normalize: settings.normalize, scale: settings.scale, log1p: settings.log1p }
    }

    pub fn is_none(self) -> bool {
        self == Self::NONE
    }

    /// Puts the prepared values of whole samples in `out`. Zeros and masked values stay as they are.
    pub fn apply(self, samples: Lines<'_>, out: &mut Vec<f64>) {
        out.resize(samples.values.count(), 0.0);
        let mut rest = out.as_mut_slice();
        let pieces = samples.pieces(1 << 13);
        let pieces: Vec<_> =
            pieces.filter_map(|piece| Some((piece, rest.split_off_mut(..piece.values.count())?))).collect();
        pieces.into_par_iter().for_each(|(piece, out)| {
            piece.values.convert_into(Dtype::F64, bytemuck::cast_slice_mut(out));
            (0..piece.count)
                .for_each(|at| self.apply_to(&mut out[piece.start(at)..piece.start(at + 1)], usize::MAX));
        });
    }

    /// One value's term in the sum from which [`Self::norm`] gives its sample's norm. It is the square for the L2 norm,
    /// and otherwise the value itself. A masked value gives 0.
    pub fn term(self, value: f64) -> f64 {
        if self.normalize == Normalize::L2 { value.max(0.0).powi(2) } else { value.max(0.0) }
    }

    pub fn norm(self, terms: f64) -> f64 {
        if self.normalize == Normalize::L2 { terms.sqrt() } else { terms }
    }

    /// Prepares one value of a sample that has this norm.
    pub fn apply_to_one(self, value: f64, norm: f64) -> f64 {
        let scaled = value / norm * self.scale;
        if self.log1p { scaled.ln_1p() } else { scaled }
    }

    /// Prepares the first `wanted` values of a sample, in place. Any later values are only included in the sample's
    /// norm.
    pub fn apply_to(self, sample: &mut [f64], wanted: usize) {
        // `max` reads a masked value as 0.
        let norm = |sample: &[f64]| match self.normalize {
            Normalize::None => 1.0,
            Normalize::L1 => sample.iter().map(|value| value.max(0.0)).sum(),
            Normalize::L2 => sample.iter().map(|value| value.max(0.0).powi(2)).sum::<f64>().sqrt(),
        };
        let mut divisor = norm(sample);
        // Outside this range, squares may have overflowed or vanished.
        if !(1e-140..1e140).contains(&divisor) {
            let largest = sample.iter().fold(0.0, |largest, value| value.max(largest));
            if largest == 0.0 {
                return;
            }
            sample.iter_mut().for_each(|value| *value /= largest);
            divisor = norm(sample);
        }
        let wanted = wanted.min(sample.len());
        let sample = &mut sample[..wanted];
        if !self.log1p {
            return sample.iter_mut().for_each(|value| *value = *value / divisor * self.scale);
        }
        // Most counts are small and a logarithm is slow, so recent results are cached.
        let mut known = [(f64::NAN, 0.0); 32];
        for value in sample.iter_mut().filter(|value| **value > 0.0) {
            let known = &mut known[(*value as usize).min(31)];
            if known.0 != *value {
                *known = (*value, (*value / divisor * self.scale).ln_1p());
            }
            *value = known.1;
        }
    }
}

/// Writes the settings as a job file has them, on one line. It writes nothing if there is no preparation.
impl Display for Preparation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { normalize, scale, log1p } = self;
        if self.is_none() {
            Ok(())
        } else {
            write!(out, "normalize = \"{normalize}\", scale = {scale:?}, log1p = {log1p}")
        }
    }
}

impl From<Preparation> for String {
    fn from(preparation: Preparation) -> Self {
        preparation.to_string()
    }
}

impl TryFrom<String> for Preparation {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let mut settings = Settings::default();
        let mut pairs = text.split(", ").filter_map(|pair| pair.split_once(" = "));
        pairs.try_for_each(|(name, value)| settings.set(name, value.trim_matches('"')))?;
        Ok(Self::of(&settings.input))
    }
}
