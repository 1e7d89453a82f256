//! Finds the raw counts that an AnnData file keeps beside a matrix that was normalised or scaled.

use super::arrays::Elements;
use super::tree::{Tree, inside, shown_name};
use crate::dataset::origin::{ValueKind, ValueProbe};
use crate::error::Result;

/// About how many values at the start of a matrix are read to judge whether it holds counts.
pub const FIRST_VALUES: usize = 1 << 16;

/// Looks in an AnnData file for a matrix other than `matrix` whose first values are counts. Returns its name as the
/// `dataset` setting would give it. `members` lists a group's members, and `first_values` reads the start of a matrix.
pub fn beside(
    tree: &dyn Tree,
    matrix: &str,
    members: &dyn Fn(&str) -> Vec<String>,
    first_values: &dyn Fn(&str) -> Result<Elements>,
) -> Option<String> {
    let root = match matrix.split('/').collect::<Vec<_>>().as_slice() {
        [root @ .., "raw", "X"] | [root @ .., "layers", _] | [root @ .., "X" | "raw.X"] => root.join("/"),
        _ => return None,
    };
    let layers = inside(&root, "layers");
    let mut others: Vec<String> = members(&layers).iter().map(|layer| inside(&layers, layer)).collect();
    // Matrices whose names contain "count" are moved to the front of the list, since `raw` often holds
    // logarithms and layers such as `spliced` hold only some of the counts.
    others.splice(0..0, ["raw/X", "raw.X", "X"].map(|name| inside(&root, name)));
    others.sort_by_cached_key(|name| !shown_name(tree, name).to_lowercase().contains("count"));
    let holds_counts = |name: &String| {
        let Ok(first) = first_values(name) else { return false };
        let mut probe = ValueProbe::default();
        probe.add(first.values());
        probe.kind() == Some(ValueKind::Counts) && !first.values().widened().iter().any(|&value| value < 0.0)
    };
    let found = others.into_iter().filter(|name| name != matrix && tree.has(name)).find(holds_counts)?;
    Some(shown_name(tree, &found))
}
