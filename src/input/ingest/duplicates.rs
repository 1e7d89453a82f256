//! The errors and warnings for a pair of sample and feature that an input lists more than once.

use std::path::Path;

use indicatif::HumanCount;

use crate::config::{Absent, InputSettings};
use crate::error::Error;
use crate::runtime::Context;

/// The error for a repeated pair under `duplicates = "error"`. `pair` describes the pair for the user.
pub fn refusal(path: &Path, pair: &str) -> Error {
    Error::data(format!(
        "{} lists a pair more than once: {pair}.\nKeep one entry for each pair, or set `duplicates` to \"sum\", \"mean\" or \"last\".",
        path.display()
    ))
}

/// Whether to warn when a pair of sample and feature is listed twice and its values are summed by default. A
/// sum is right for counts. But `absent = "missing"` suggests data such as ratings, for which a sum is seldom
/// right.
pub fn are_doubtful(settings: &InputSettings) -> bool {
    settings.duplicates.is_none() && settings.absent == Absent::Missing
}

pub fn warn_of_sums(pairs: u64, context: &Context) {
    let found = match pairs {
        0 => return,
        1 => "1 pair is listed more than once, and its values are summed".into(),
        _ => format!(
            "{} pairs are listed more than once, and the values of each are summed",
            HumanCount(pairs)
        ),
    };
    context
        .warn(format!("{found}. Set `duplicates` to \"mean\" or \"last\", or to \"sum\" if that is meant."));
}

/// Warns that the `duplicates` setting has no effect, if it is set. Call this only for an input that has one value for
/// each pair of sample and feature.
pub fn warn_if_set(settings: &InputSettings, context: &Context) {
    if settings.duplicates.is_some() {
        context.warn("`duplicates` has no effect, since this input has one value for each pair.".into());
    }
}
