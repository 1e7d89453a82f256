//! `usage.csv`: the mean proportions of the components in each group of samples.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};

use super::writer::{defused, distinct_titles, undefused};
use crate::dataset::Labels;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::output::folder::seal::damaged;

/// How one group of samples uses the components: a line of `usage.csv`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// The name of the label that the samples are grouped by, from `group_by`.
    pub label: String,
    /// The label's value in this group. It is empty for the samples that lack the label.
    pub group: String,
    /// The number of samples in the group.
    pub samples: usize,
    /// For each component, its mean proportion in the group's samples.
    pub proportions: Vec<f64>,
}

/// The most groups that a `group_by` label may have. A label with more distinct values is probably an
/// identifier of the samples, and is refused.
const MOST_GROUPS: usize = 10_000;

/// The number of groups that one label has in one process, and the bytes that they take until `usage.csv` is
/// written.
#[derive(Serialize, Deserialize)]
pub struct GroupSizes {
    groups: usize,
    bytes: usize,
}

impl GroupSizes {
    /// Estimates the memory for the groups of all processes, given the sizes in `each` process. A group that
    /// several processes have is counted once for each, so the count is capped to limit the overestimate.
    pub fn memory(each: &[Self]) -> usize {
        let groups: usize = each.iter().map(|own| own.groups).sum();
        let bytes: usize = each.iter().map(|own| own.bytes).sum();
        bytes.div_ceil(groups.max(1)) * groups.min(4 * MOST_GROUPS)
    }

    /// Measures the groups of the label in `column`. Groups are told apart by hash, since their names may be too
    /// long to hold.
    pub fn of(labels: &Labels, column: usize, rank: usize) -> Result<Self> {
        let label = labels.schema().field(column).name().clone();
        let hasher = RandomState::new();
        let mut groups = HashSet::new();
        let mut bytes = 0;
        for batch in labels.batches() {
            let batch = batch?;
            for group in (0..batch.num_rows()).map(label_text(batch.column(column))) {
                if groups.insert(hasher.hash_one(&group)) {
                    // A name is held three times: beside its sums, in the file's text, and in the copy made when
                    // that text grows.
                    bytes += 3 * (label.len() + group.len()) + 40 * rank + 256;
                }
            }
            if groups.len() > MOST_GROUPS {
                return Err(Error::settings(format!(
                    "`group_by` names `{label}`, which has over {MOST_GROUPS} different values.\nChoose a label that many samples share; H has each sample's own weights."
                )));
            }
        }
        Ok(Self { groups: groups.len(), bytes })
    }
}

/// For each value of a label, the number of samples that have it and the sums of their proportions.
type Sums = HashMap<String, (usize, Vec<f64>)>;

/// Sums the samples' proportions by group while the rows of H are written.
#[derive(Serialize, Deserialize)]
pub struct Groups {
    /// For each label in `group_by`: its name, the index of its column, and its groups.
    labels: Vec<(String, usize, Sums)>,
    /// The sum of each column of W.
    sums: Vec<f64>,
}

impl Groups {
    pub fn new(group_by: &[String], schema: &Schema, sums: Vec<f64>) -> Self {
        let firsts = group_by.iter().enumerate().filter(|(at, name)| !group_by[..*at].contains(name));
        let label =
            |(_, name): (usize, &String)| Some((name.clone(), schema.index_of(name).ok()?, HashMap::new()));
        Self { labels: firsts.filter_map(label).collect(), sums }
    }

    pub fn add(&mut self, labels: &[ArrayRef], h: &[f64]) {
        for (_, column, groups) in &mut self.labels {
            let text = label_text(&labels[*column]);
            for (row, h) in h.chunks_exact(self.sums.len()).enumerate() {
                let (samples, sums) = groups.entry(text(row)).or_insert_with(|| (0, vec![0.0; h.len()]));
                let counts = h.iter().zip(&self.sums).map(|(h, sum)| h * sum);
                let total: f64 = counts.clone().sum();
                *samples += 1;
                sums.iter_mut()
                    .zip(counts)
                    .for_each(|(sum, count)| *sum += crate::prepare::statistics::ratio(count, total));
            }
        }
    }

    /// Merges in the groups from another process's rows. A process that had no rows has no labels either, and takes
    /// the other's.
    pub fn absorb(&mut self, other: Self) {
        if self.labels.is_empty() {
            return *self = other;
        }
        for ((_, _, groups), (_, _, more)) in self.labels.iter_mut().zip(other.labels) {
            for (group, (count, more)) in more {
                let (samples, sums) = groups.entry(group).or_insert_with(|| (0, vec![0.0; more.len()]));
                *samples += count;
                sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
            }
        }
    }

    /// Turns the sums into means. Each label's groups are sorted by numeric value if they are numbers, and
    /// otherwise as text.
    pub fn finish(self) -> Vec<Usage> {
        let mut all = Vec::new();
        for (label, _, groups) in self.labels {
            let first = all.len();
            all.extend(groups.into_iter().map(|(group, (samples, sums))| Usage {
                label: label.clone(),
                group,
                samples,
                proportions: sums.iter().map(|sum| sum / samples as f64).collect(),
            }));
            let number = |usage: &Usage| usage.group.parse().unwrap_or(f64::INFINITY);
            all[first..].sort_by(|a, b| f64::total_cmp(&number(a), &number(b)).then(a.group.cmp(&b.group)));
        }
        all
    }
}

pub fn to_csv(usage: &[Usage], columns: &[String]) -> Result<String> {
    let mut out = csv::Writer::from_writer(Vec::new());
    let fixed = ["label", "group", "samples"].map(String::from);
    let header = fixed.iter().cloned().chain(distinct_titles(columns, &fixed, "component_"));
    let lines = usage.iter().map(|Usage { label, group, samples, proportions }| {
        let numbers = proportions.iter().map(|share| format!("{share:?}"));
        [label.clone(), group.clone(), samples.to_string()].into_iter().chain(numbers).collect::<Vec<_>>()
    });
    for cells in [header.collect()].into_iter().chain(lines) {
        out.write_record(cells.into_iter().map(defused)).map_err(Error::system)?;
    }
    String::from_utf8(out.into_inner().map_err(Error::system)?).map_err(Error::system)
}

pub fn read(path: &Path) -> Result<Vec<Usage>> {
    let line = |cells: csv::StringRecord| {
        let proportions = cells.iter().skip(3).map(|cell| cell.parse().ok()).collect::<Option<_>>()?;
        Some(Usage {
            label: undefused(cells.get(0)?).into(),
            group: undefused(cells.get(1)?).into(),
            samples: cells.get(2)?.parse().ok()?,
            proportions,
        })
    };
    let records = csv::Reader::from_path(path).map_err(|cause| damaged(path, cause))?.into_records();
    records
        .map(|cells| cells.ok().and_then(line).ok_or_else(|| damaged(path, "a line cannot be read")))
        .collect()
}
