//! Hints for a reader about the features to expect, taken from a model or from the input's other parts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::choices::StopWords;

/// Maps gene ID to feature name, for the genes that have the same gene symbol as another. Their names are
/// numbered to differ, as in `TBCE` and `TBCE-1`.
pub type NamesById = BTreeMap<String, String>;

/// Hints on how to name and choose an input's features. Unlike the user's own settings, a hint that an input cannot
/// follow is ignored.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExpectedFeatures {
    /// Whether the input is being read for `transform`.
    pub is_for_model: bool,
    /// Some of the model's feature names. Of the input's columns of names, the one that holds most of these is
    /// used.
    pub some_names: Vec<String>,
    /// The model's `feature_column` setting, which is the first column of names to try.
    pub column: Option<String>,
    /// The model's `feature_types` setting.
    pub types: Vec<String>,
    pub names_by_id: NamesById,
    /// How the model's documents were turned into counts. New documents are treated alike.
    pub tokenisation: Option<Tokenisation>,
}

/// How documents become counts of terms. A term is a word, or a run of words.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tokenisation {
    /// The column that held the documents, or `None` if each was a file.
    pub column: Option<String>,
    pub ngrams: usize,
    pub stop_words: StopWords,
}

/// How the axes of an array are divided between samples and features when the setting `sample_axes` is not given.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum AxisRule {
    /// The first axis indexes the samples, unless the format says otherwise.
    #[default]
    First,
    /// A sample is a pixel, so the bands are the features.
    Pixels,
    /// The axes are divided as they were in the input that a model was fitted to. There `sample_axes` indexed the
    /// samples, and `feature_axes` is the number of axes that indexed the features.
    AsModel { sample_axes: Vec<usize>, feature_axes: usize },
    /// The array is a tensor. Its axes are divided between stored rows and columns in a way that is quick to stream.
    Tensor,
}
