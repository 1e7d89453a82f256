//! `usage.csv`: the mean proportions of the components in each group of samples.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};

use super::writer::{defused, distinct_titles, undefused};
use crate::config::Settings;
use crate::dataset::Labels;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::output::folder::LabelEffect;
use crate::output::folder::seal::damaged;
use crate::prepare::statistics::ratio;

/// The mean proportions of the components in one group of samples. It is one line of `usage.csv`.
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
                    // A group's name is held three times: beside its sums, in the text of `usage.csv`, and in the copy
                    // made when that text grows.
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

/// The limit on groups × components for a label that `group_by` does not name. If such a label has more groups than
/// this allows, [`Groups::effects`] leaves it out.
const MOST_UNLISTED_SUMS: usize = 1 << 16;

#[derive(Serialize, Deserialize)]
struct Grouping {
    label: String,
    column: usize,
    /// Whether `group_by` names the label, so that `usage.csv` lists its groups.
    is_listed: bool,
    groups: Sums,
}

/// Sums the samples' proportions by group while the rows of H are written.
#[derive(Serialize, Deserialize)]
pub struct Groups {
    labels: Vec<Grouping>,
    /// The sum of each column of W.
    sums: Vec<f64>,
    /// For each component, the sum over the samples of the square of its proportion.
    squares: Vec<f64>,
    samples: usize,
}

impl Groups {
    /// Starts grouping the samples by each label in `group_by`, and by `source_label`, with no samples added yet.
    /// `schema` describes the samples' labels, and `sums` has the sum of each column of W.
    pub fn new(settings: &Settings, schema: &Schema, sums: Vec<f64>) -> Self {
        let group_by = &settings.output.group_by;
        let mut labels: Vec<Grouping> = Vec::new();
        for label in group_by.iter().chain(&settings.input.source_label) {
            if let (Ok(column), false) =
                (schema.index_of(label), labels.iter().any(|own| own.label == *label))
            {
                labels.push(Grouping {
                    label: label.clone(),
                    column,
                    is_listed: group_by.contains(label),
                    groups: Sums::new(),
                });
            }
        }
        Self { labels, squares: vec![0.0; sums.len()], sums, samples: 0 }
    }

    pub fn add(&mut self, labels: &[ArrayRef], h: &[f64]) {
        let rank = self.sums.len();
        if self.labels.is_empty() {
            return;
        }
        let mut proportions = Vec::with_capacity(h.len());
        for row in h.chunks_exact(rank) {
            let counts = row.iter().zip(&self.sums).map(|(h, sum)| h * sum);
            let total: f64 = counts.clone().sum();
            proportions.extend(counts.map(|count| ratio(count, total)));
        }
        proportions.iter().enumerate().for_each(|(at, share)| self.squares[at % rank] += share * share);
        self.samples += h.len() / rank;
        for Grouping { column, is_listed, groups, .. } in &mut self.labels {
            let text = label_text(&labels[*column]);
            for (row, proportions) in proportions.chunks_exact(rank).enumerate() {
                if *is_listed || groups.len() * rank <= MOST_UNLISTED_SUMS {
                    let (samples, sums) = groups.entry(text(row)).or_insert_with(|| (0, vec![0.0; rank]));
                    *samples += 1;
                    sums.iter_mut().zip(proportions).for_each(|(sum, share)| *sum += share);
                }
            }
        }
    }

    /// Merges in the groups from another process's rows. If `self` has no labels, as in a process that had no rows, it
    /// is replaced by `other`.
    pub fn absorb(&mut self, other: Self) {
        if self.labels.is_empty() {
            return *self = other;
        }
        self.samples += other.samples;
        self.squares.iter_mut().zip(other.squares).for_each(|(sum, more)| *sum += more);
        for (own, more) in self.labels.iter_mut().zip(other.labels) {
            for (group, (count, more)) in more.groups {
                let (samples, sums) = own.groups.entry(group).or_insert_with(|| (0, vec![0.0; more.len()]));
                *samples += count;
                sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
            }
        }
    }

    /// For each label, the fraction of the variance of each component's proportion that the label's groups explain. It
    /// is the adjusted R², clamped to lie from 0 to 1, so a label with many groups gets no credit for chance. A label
    /// is left out if it has one group, a group for every sample, or more groups than could be summed.
    pub fn effects(&self) -> Vec<LabelEffect> {
        let samples = self.samples as f64;
        let is_measured = |own: &&Grouping| {
            let counted: usize = own.groups.values().map(|group| group.0).sum();
            counted == self.samples && (2..self.samples).contains(&own.groups.len())
        };
        let effect = |Grouping { label, groups, .. }: &Grouping| {
            let mut groups: Vec<_> = groups.iter().collect();
            groups.sort_by_key(|group| group.0);
            let explained = self.squares.iter().enumerate().map(|(k, squares)| {
                let sum: f64 = groups.iter().map(|(_, group)| group.1[k]).sum();
                let of_means: f64 = groups.iter().map(|(_, group)| group.1[k].powi(2) / group.0 as f64).sum();
                let within = (squares - of_means) / (samples - groups.len() as f64);
                let in_all = (squares - sum * sum / samples) / (samples - 1.0);
                if in_all > 1e-12 { (1.0 - within / in_all).clamp(0.0, 1.0) } else { 0.0 }
            });
            LabelEffect { label: label.clone(), explained: explained.collect() }
        };
        self.labels.iter().filter(is_measured).map(effect).collect()
    }

    /// The mean proportions in each group, for the labels that `group_by` names. Each label's groups are sorted by
    /// numeric value if they are numbers, and otherwise as text.
    pub fn finish(self) -> Vec<Usage> {
        let mut all = Vec::new();
        for Grouping { label, groups, .. } in self.labels.into_iter().filter(|own| own.is_listed) {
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
