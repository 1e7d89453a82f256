//! What a reader should know of features that were read elsewhere: by a model, or from the input's other parts.

use std::collections::BTreeMap;

/// The name of each feature that shares its symbol with another, by the feature's ID.
pub type NamesById = BTreeMap<String, String>;

/// Unlike the user's own settings, none of this is refused by an input that cannot honour it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExpectedFeatures {
    /// The input is read for `transform`.
    pub is_for_model: bool,
    /// Some of the model's names. The column that has most of them names the input's features.
    pub some_names: Vec<String>,
    /// The model's `feature_column`, which is tried first.
    pub column: Option<String>,
    /// The model's `feature_types`.
    pub types: Vec<String>,
    pub names_by_id: NamesById,
}
