//! What preparation is to do to each sample, whichever way the matrix is stored.

use std::ops::Range;

use crate::error::Result;
use crate::prepare::Preparation;
use crate::runtime::Context;
use crate::store::{Sheet, Subset};

/// A marker that is used in place of a column's position in the prepared matrix. The column is not kept, but its values
/// are included in their sample's norm.
pub const COUNTED: u32 = u32::MAX - 1;
/// A marker that is used in place of a column's position in the prepared matrix. The column is neither kept nor
/// included in any norm.
pub const DROPPED: u32 = u32::MAX;

/// How a raw sample becomes a prepared one.
#[derive(Clone)]
pub struct Plan {
    pub values: Preparation,
    /// The raw features that are kept.
    pub kept: Subset,
    /// The raw features whose values are included in a sample's norm, when the sample is normalised.
    pub counted: Subset,
    /// For each prepared feature, the number of its raw feature, or NaN if the input lacks it. If this is `None`, the
    /// prepared features are the kept ones, in their raw order.
    pub sources: Option<Sheet>,
    /// What is subtracted from each prepared feature before it is weighted, if anything is.
    pub baselines: Option<Sheet>,
    /// The weight of each prepared feature. If this is `None`, every weight is 1.
    pub weights: Option<Sheet>,
    /// Whether each sample is scaled to unit length after it is weighted, as TF-IDF requires.
    pub ends_at_unit_length: bool,
    /// Whether the prepared matrix is already known to be best stored as sparse tiles. If false, the writer chooses
    /// between dense and sparse.
    pub suits_tiles: bool,
}

impl Plan {
    /// For each feature of the prepared matrix, its index in the raw one, or NaN if the raw matrix lacks it.
    pub fn sources(&self, context: &Context) -> Result<Sheet> {
        let mut kept = self.kept.members().map(|feature| feature as f64);
        let of_kept = || {
            Sheet::build((self.kept.count(), 1), context, &mut |rows| {
                Ok(kept.by_ref().take(rows.len()).collect())
            })
        };
        self.sources.clone().map_or_else(of_kept, Ok)
    }

    pub fn new(values: Preparation, kept: Subset, counted: Subset) -> Self {
        let counted = if values.is_normalised() { counted } else { kept.clone() };
        Self {
            values,
            kept,
            counted,
            sources: None,
            baselines: None,
            weights: None,
            ends_at_unit_length: false,
            suits_tiles: false,
        }
    }

    /// A plan that keeps all the features, and only applies `values` to each sample.
    pub fn of_values(values: Preparation, features: usize) -> Self {
        Self::new(values, Subset::all(features), Subset::all(features))
    }

    /// A plan that only applies this plan's baselines, its weights and its final scaling to unit length. It is for a
    /// matrix to which the other steps have been applied already.
    pub fn weighting_only(self) -> Self {
        let features = self.features();
        let Self { baselines, weights, ends_at_unit_length, suits_tiles, .. } = self;
        Self {
            baselines,
            weights,
            ends_at_unit_length,
            suits_tiles,
            ..Self::of_values(Preparation::NONE, features)
        }
    }

    /// The number of prepared features.
    pub(super) fn features(&self) -> usize {
        self.sources.as_ref().map_or(self.kept.count(), |sources| sources.rows)
    }

    /// For each raw feature, its position among the prepared features. A feature that is not kept gets [`COUNTED`] if
    /// its values still count towards each sample's norm, and [`DROPPED`] otherwise.
    pub(super) fn places(&self) -> Result<Vec<u32>> {
        let place = |feature| match (self.kept.has(feature), self.counted.has(feature)) {
            (true, _) => self.kept.below(feature) as u32,
            (_, true) => COUNTED,
            _ => DROPPED,
        };
        let mut places: Vec<u32> = (0..self.kept.among).map(place).collect();
        if let Some(sources) = &self.sources {
            sources.for_each(|place, source| {
                if !source[0].is_nan() {
                    places[source[0] as usize] = place as u32;
                }
            })?;
        }
        Ok(places)
    }

    /// The weights of a range of the prepared features.
    pub(super) fn weights(&self, features: Range<usize>) -> Result<Vec<f64>> {
        self.weights
            .as_ref()
            .map_or_else(|| Ok(vec![1.0; features.len()]), |weights| weights.read(features.clone()))
    }

    /// The baseline and the weight of each prepared feature in the range `features`.
    pub(super) fn finishes(&self, features: Range<usize>) -> Result<Vec<Finish>> {
        let baselines =
            self.baselines.as_ref().map(|baselines| baselines.read(features.clone())).transpose()?;
        let baselines = baselines.into_iter().flatten().chain(std::iter::repeat(0.0));
        Ok(self
            .weights(features)?
            .into_iter()
            .zip(baselines)
            .map(|(weight, baseline)| Finish { baseline, weight })
            .collect())
    }
}

/// The last steps in preparing one feature's values: subtract `baseline`, raise a negative result to 0, and multiply by
/// `weight`.
#[derive(Clone, Copy)]
pub struct Finish {
    baseline: f64,
    weight: f64,
}

impl Finish {
    pub fn of(self, value: f64) -> f64 {
        // Unlike `max`, `clamp` keeps the NaN of a masked value.
        (value - self.baseline).clamp(0.0, f64::INFINITY) * self.weight
    }
}
