//! What each component is called, throughout the report.

use super::html::identifier;
use crate::output::folder::Summary;
use crate::output::tables::{DRAWN, Digest, Grid, TableName};
use crate::output::words;

const FEATURES_IN_A_TITLE: usize = 3;

/// A component's title, in parts that each stay on one line.
pub struct Title(Vec<String>);

impl Title {
    /// The title of each component. A named component is titled by its name. Any other is titled by its number,
    /// followed by the closest component of `match_to` if there is one, or else by its top features if their names are
    /// informative.
    pub fn of_each(summary: &Summary, factors: &[Digest]) -> Vec<Self> {
        // A title lists top features only if the features are not pixels or points on an axis, such as wavelengths.
        let has_telling_names = factors.iter().any(|w| {
            w.name == TableName::W && matches!(w.grid, Grid::Curve { .. }) && w.positions().is_none()
        });
        let titles = summary.components.iter().zip(1..).map(|(component, number)| {
            let top = &component.top_features[..component.top_features.len().min(FEATURES_IN_A_TITLE)];
            match (&component.name, &component.closest, top.split_last()) {
                (Some(name), ..) => vec![name.clone()],
                (_, Some(closest), _) => {
                    vec![
                        format!("{number}: like {}", closest.name),
                        format!("(cosine {:.2})", closest.cosine),
                    ]
                }
                (.., Some((last, others))) if has_telling_names => {
                    let others = others.iter().map(|name| format!("{name},"));
                    [format!("{number}:")].into_iter().chain(others).chain([last.clone()]).collect()
                }
                _ => vec![format!("Component {number}")],
            }
        });
        titles.map(Self).collect()
    }

    pub fn text(&self) -> String {
        self.0.join(" ")
    }

    pub fn html(&self) -> String {
        self.0.iter().map(|part| identifier(part)).collect::<Vec<_>>().join(" ")
    }
}

/// The indices of the components that the report shows, in the order shown. They are the largest ones, at most
/// [`DRAWN`]. A named component that the data hardly use is left out, unless `is_needed` is true for its index.
pub fn shown(summary: &Summary, is_needed: impl Fn(usize) -> bool) -> Vec<usize> {
    let all = &summary.components;
    let is_used = |&k: &usize| all[k].name.is_none() || all[k].share >= words::LEAST_SHARE || is_needed(k);
    summary.in_order_shown(summary.heaviest((0..all.len()).filter(is_used), DRAWN))
}
