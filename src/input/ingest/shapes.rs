//! Checks that the parts of an input of three or more axes fit together.

use std::path::{Path, PathBuf};

use crate::dataset::axes::{Axes, shape_text};
use crate::error::{Error, Result};

/// The shape of the first part, which the later parts are checked against.
#[derive(Default)]
pub struct PartShapes {
    first: Option<(PathBuf, Axes)>,
    /// Whether the parts differ in length along an axis other than the one that they are stacked on, so that they do
    /// not make up one array.
    is_ragged: bool,
}

impl PartShapes {
    /// Records a part's shape, and returns whether it is the first part. `adds_features` says that each part adds
    /// features instead of samples. It fails if the shape of a sample differs from the first part's or, with
    /// `adds_features`, if the shape of a feature does.
    pub fn add(&mut self, path: &Path, axes: Axes, adds_features: bool) -> Result<bool> {
        let Some((first_path, first)) = &self.first else {
            self.first = Some((path.into(), axes));
            return Ok(true);
        };
        let [own, earlier] =
            [&axes, first].map(|axes| if adds_features { axes.swapped() } else { axes.clone() });
        if own.feature_shape() != earlier.feature_shape() {
            return Err(Error::data(format!(
                "{} has a size of {}, and {} has {}.\nMake them all one size, or choose those of one size with a glob.",
                path.display(),
                shape_text(&own.feature_shape()),
                first_path.display(),
                shape_text(&earlier.feature_shape())
            )));
        }
        self.is_ragged |= own.sample_shape().get(1..) != earlier.sample_shape().get(1..);
        Ok(false)
    }

    /// The first part's shape, marked as ragged if the parts do not make up one array. It is `None` unless the parts
    /// are arrays of three or more axes.
    pub fn finish(self) -> Option<Axes> {
        self.first.map(|(_, axes)| Axes { is_ragged: self.is_ragged, ..axes })
    }
}
