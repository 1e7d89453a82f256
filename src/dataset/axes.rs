//! The shape of an input that had more than two axes before it was flattened into samples and features.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Axes {
    /// The array's length along each axis. If the input has several parts, this is the shape of the first.
    pub shape: Vec<usize>,
    /// The axes that index the samples, in rising order. The others index the features.
    pub sample_axes: Vec<usize>,
    /// Whether the input's parts differ in length along an axis other than the one that they are stacked on, so that
    /// they do not make up one array.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_ragged: bool,
}

impl Axes {
    pub fn new(shape: Vec<usize>, sample_axes: Vec<usize>) -> Self {
        Self { shape, sample_axes, is_ragged: false }
    }

    pub fn feature_axes(&self) -> Vec<usize> {
        (0..self.shape.len()).filter(|axis| !self.sample_axes.contains(axis)).collect()
    }

    pub fn sample_shape(&self) -> Vec<usize> {
        self.lengths(&self.sample_axes)
    }

    pub fn feature_shape(&self) -> Vec<usize> {
        self.lengths(&self.feature_axes())
    }

    fn lengths(&self, axes: &[usize]) -> Vec<usize> {
        axes.iter().filter_map(|&axis| self.shape.get(axis).copied()).collect()
    }

    /// The same shape, with the roles of the sample axes and the feature axes exchanged.
    pub fn swapped(&self) -> Self {
        Self { sample_axes: self.feature_axes(), ..self.clone() }
    }
}

/// The lengths of a shape as the user reads them, such as "3 × 4".
pub fn shape_text(shape: &[usize]) -> String {
    let lengths: Vec<_> = shape.iter().map(usize::to_string).collect();
    if lengths.is_empty() { "0-dimensional".into() } else { lengths.join(" × ") }
}
