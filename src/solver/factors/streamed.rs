//! A description of the streamed factor S that holds none of its rows. It says where the rows come from, and how to
//! transform them as they are read.
//!
//! Rescaling or extrapolating S therefore needs no extra pass.

use serde::{Deserialize, Serialize};

/// Names one stored copy of the streamed factor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub usize);

/// A description of the streamed factor. Entry x in column k of `source` is read as x × `scale[k]`, or as `floor[k]` if
/// there is a floor and that is larger.
#[derive(Clone, Serialize, Deserialize)]
pub struct Streamed {
    pub source: Origin,
    pub scale: Vec<f64>,
    pub floor: Option<Vec<f64>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Origin {
    Ones,
    /// Each entry is uniform on (0, 1), and depends only on the seed and its position.
    Random {
        seed: u64,
    },
    Stored(Slot),
    /// SQUAREM's extrapolation from three successive iterates.
    #[serde(rename = "Leap")]
    Squarem {
        iterates: Box<[Streamed; 3]>,
        #[serde(rename = "leap")]
        step: SquaremStep,
    },
    /// An extrapolation in the logarithm from two successive iterates. The later iterate comes first.
    #[serde(rename = "Push")]
    Geometric {
        iterates: Box<[Streamed; 2]>,
        #[serde(rename = "push")]
        step: GeometricStep,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct GeometricStep {
    pub beta: f64,
    /// The least that a positive entry may be, as a fraction of the largest entry in its row. Zeros stay zero.
    pub floor: f64,
    /// The number of leading columns that are given and fixed. The floor does not apply to them.
    #[serde(default)]
    pub known: usize,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SquaremStep {
    pub alpha: f64,
    /// The least that an extrapolated entry may be, as a fraction of its value in the last of the three iterates.
    pub floor: f64,
}

impl Streamed {
    pub fn new(source: Origin, scale: Vec<f64>) -> Self {
        Self { source, scale, floor: None }
    }

    pub fn stored(slot: Slot, width: usize) -> Self {
        Self::new(Origin::Stored(slot), vec![1.0; width])
    }

    pub fn zero(width: usize) -> Self {
        Self::new(Origin::Ones, vec![0.0; width])
    }

    /// The same factor with each column multiplied by a nonnegative number.
    pub fn times(mut self, factors: &[f64]) -> Self {
        for values in self.floor.iter_mut().chain([&mut self.scale]) {
            values.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
        }
        self
    }

    /// Resizes the scales and floors to `width` columns, here and in any iterates that this factor is extrapolated
    /// from.
    pub fn repad(&mut self, width: usize) {
        self.floor.iter_mut().chain([&mut self.scale]).for_each(|values| values.resize(width, 0.0));
        let iterates: &mut [Self] = match &mut self.source {
            Origin::Squarem { iterates, .. } => &mut **iterates,
            Origin::Geometric { iterates, .. } => &mut **iterates,
            Origin::Ones | Origin::Random { .. } | Origin::Stored(_) => &mut [],
        };
        iterates.iter_mut().for_each(|iterate| iterate.repad(width));
    }

    /// The stored copies that this description refers to.
    pub fn slots(&self) -> Vec<Slot> {
        match &self.source {
            Origin::Ones | Origin::Random { .. } => Vec::new(),
            Origin::Stored(slot) => vec![*slot],
            Origin::Geometric { iterates, .. } => iterates.iter().flat_map(Self::slots).collect(),
            Origin::Squarem { iterates, .. } => iterates.iter().flat_map(Self::slots).collect(),
        }
    }
}
