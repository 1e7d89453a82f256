//! `summary.json`: what a job found, and the checksums of the files beside it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::seal::{self, damaged};
pub use crate::config::Command;
use crate::config::{Loss, Precision, Scaling, Solver, StopReason, is_url};
use crate::dataset::origin::Origin;
use crate::error::{Error, Result};
use crate::prepare::Preparation;
use crate::prepare::learned::Dropped;
use crate::runtime::{Files, Seal, Step};

pub const SUMMARY: &str = "summary.json";
pub const FORMAT_VERSION: u32 = 1;
/// The JSON key of the summary's own checksum. That is the CRC-32 of the rest of the summary, written as compact JSON.
const CHECKSUM: &str = "checksum";

/// What a job found. It is the content of `summary.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The version of the result folder's layout.
    pub format_version: u32,
    /// The version of nmfstream that wrote the result.
    pub version: String,
    pub(crate) command: Command,
    /// One line that describes the input as it was read: its shape, its type, its labels and what was dropped.
    pub input: String,
    /// The number of samples.
    pub samples: usize,
    /// The number of features.
    pub features: usize,
    /// The lengths of a tensor's axes, in the file's order. Empty for a matrix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shape: Vec<usize>,
    /// The Frobenius norm of V, after preparation.
    pub input_norm: f64,
    /// The number of components.
    pub rank: usize,
    /// The solver that ran.
    pub solver: Solver,
    /// The loss that was minimised.
    pub loss: Loss,
    /// The precision that the arithmetic ran in: f32 or f64.
    pub precision: Precision,
    /// The name of the CPU instruction set that the arithmetic ran on.
    pub kernel: String,
    /// The number of iterations that ran.
    pub iterations: usize,
    /// How much data was visited, start-up included, in multiples of V's size. A pass over a subsample counts as a
    /// fraction.
    pub passes: f64,
    /// The number of passes that read all of V, and not a subsample. It is 0 in older results, which did not record
    /// it.
    #[serde(default)]
    pub reads: usize,
    /// The value being minimised, for the factors that were written.
    #[serde(deserialize_with = "null_is_infinite")]
    pub objective: f64,
    /// The part of `objective` that comes from the penalties `alpha_weights` and `alpha_components`, if they are
    /// set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alpha_penalty: Option<f64>,
    /// Q, the sum of the squared scaled residuals, if the fit had uncertainties. A scaled residual is a value minus its
    /// prediction, divided by its uncertainty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub q: Option<f64>,
    /// The value of `q` that is expected if the uncertainties are right. It is the number of observed values, less the
    /// number of the factors' entries that were fitted. It is `None` if the fit had no uncertainties.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub q_expected: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) residuals: Option<Residuals>,
    /// ‖V − HWᵀ‖ / ‖V‖ for the factors that were written.
    #[serde(deserialize_with = "null_is_infinite")]
    pub relative_error: f64,
    /// Why the run ended.
    pub stop_reason: StopReason,
    /// The time that the job took, in seconds.
    pub seconds: f64,
    /// The most memory that the process had resident. Under MPI, that is the leading process.
    pub peak_memory_bytes: u64,
    /// The warnings that the job gave.
    pub warnings: Vec<String>,
    /// An entry for each component, in the order of the factors' columns.
    pub components: Vec<Component>,
    /// How the starts compared, if there were several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restarts: Option<Restarts>,
    /// With `fixed_w`, the number of components that were held fixed. They are the first columns of W.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) known_components: Option<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) label_effects: Vec<LabelEffect>,
    /// How well the starts agreed, if W is their consensus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consensus: Option<Consensus>,
    /// How each component's magnitude is divided between its columns in the factors, from the `scaling`
    /// setting.
    #[serde(default)]
    pub scaling: Scaling,
    /// What the `rank` job found.
    #[serde(flatten)]
    pub rank_choice: Option<RankChoice>,
    /// What the `compare` job found.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub solvers: Vec<SolverRun>,
    /// How many samples or features each step of preparation dropped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dropped: Vec<Dropped>,
    /// The `normalize`, `scale` and `log1p` that were applied to the values, by this job or by `convert`. Older
    /// results lack this field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) preparation: Option<Preparation>,
    /// What the input was like before it was prepared. Older results lack this field.
    #[serde(default, skip_serializing_if = "Origin::is_unknown")]
    pub(crate) origin: Origin,
    pub(crate) input_fingerprint: String,
    /// Further facts that identify the job's input and starting factors, beyond `input_fingerprint`. `resume`
    /// compares them to tell whether this result is of the same job. Older results lack this field.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) identity: BTreeMap<String, String>,
    /// Whether the `samples` setting in `job.toml` was inferred from the input's format, and not set by the user.
    pub(crate) layout_inferred: bool,
    /// The size and checksum of each file of the result, other than the summary.
    pub(crate) files: BTreeMap<String, Seal>,
}

/// The summary's entry for one component.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Component {
    /// The component's name, if it came from a table of known components.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The fraction of the model that the component accounts for. Under least squares, it is the component's squared
    /// norm divided by the sum of all the components' squared norms. Under other losses, it is the component's fraction
    /// of the sum of all the fitted values.
    pub share: f64,
    /// In a consensus, the mean silhouette of the component's cluster. It is 1 if every start found the same
    /// component.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stability: Option<f64>,
    /// With `alpha_weights` or `alpha_components`, the rescaling of this component that makes its penalty smallest:
    /// multiply its column of W by this number and divide its column of H by it. The product of the factors is
    /// unchanged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub length: Option<f64>,
    /// With `match_to`, the known component that is closest to this one.
    #[serde(default, rename = "match", skip_serializing_if = "Option::is_none")]
    pub closest: Option<Match>,
    /// With the `markers` setting, the names of the features that the component raises most.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub markers: Vec<String>,
    /// The names of the features with the largest weights in the component. Empty if the features have no names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub top_features: Vec<String>,
}

/// A component of the table in `match_to`, and how close a learned component is to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    /// The title of the known component's column in the `match_to` table.
    pub name: String,
    /// The cosine similarity of the two components, from 0 to 1.
    pub cosine: f64,
}

/// How much of the variation in each component's use is explained by one label of the samples.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LabelEffect {
    pub label: String,
    /// For each component, the fraction of the variance of its proportion across samples that the label explains, from
    /// 0 to 1.
    pub explained: Vec<f64>,
}

/// How well several starts agreed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Consensus {
    /// The fraction of all the starts' components that were kept for clustering, and not dropped as outliers.
    pub kept: f64,
    /// The mean silhouette of the kept components in their clusters, from −1 to 1.
    pub stability: f64,
    /// The number of samples that the starts were fitted to. `stability` was measured on those fits. On large data the
    /// samples are a random subsample. It is `None` in a result from a release that did not record it.
    #[serde(default)]
    pub samples: Option<usize>,
}

/// How several starts at one rank compared.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Restarts {
    /// The final objective of each start. Without `consensus`, the start with the lowest was kept.
    pub objectives: Vec<f64>,
    /// For each component, its mean cosine similarity with its match in each start that was not kept. With `consensus`,
    /// the mean is over all the starts.
    pub recurrence: Vec<f64>,
}

/// The result of the `rank` job: a suggested rank, and the scores that it rests on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RankChoice {
    /// The rank that the job suggests, or `None` if the data show no clear rank.
    pub suggested_rank: Option<usize>,
    /// The reason for the suggestion, or for the lack of one, in words.
    pub reason: String,
    /// The ranks that predict held-out entries about as well as the best rank does. The list includes the best rank.
    #[serde(default)]
    pub equally_good: Vec<usize>,
    /// How many sets of samples were held out in turn. It is `None` in a result from a release that did not record it.
    #[serde(default)]
    pub holdouts: Option<usize>,
    /// The lines of `ranks.csv`.
    pub ranks: Vec<RankScore>,
}

/// The scores of one of the ranks that the `rank` job tried.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RankScore {
    /// The number of components.
    pub rank: usize,
    /// The relative error over the fitted and the held-out samples together. A held-out sample's weights are fitted to
    /// all its entries, with the W that was learned without it.
    pub relative_error: f64,
    /// The relative error on the entries that were held out. Under a divergence, it is the square root of this ratio:
    /// the loss on those entries, divided by the sum of their values, each raised to the power β. For KL, β is 1.
    #[serde(deserialize_with = "null_is_infinite")]
    pub holdout_error: f64,
    /// The standard error of the difference between `holdout_error` and the mean for the neighbouring ranks. It is
    /// `None` in a result from a release that did not record it.
    #[serde(default)]
    pub uncertainty: Option<f64>,
    /// How well the components recur across starts: their mean cosine, from 0 to 1, or with `consensus` their mean
    /// silhouette, from −1 to 1. It is `None` if there was only one start.
    pub stability: Option<f64>,
}

/// The result of one of the solvers that the `compare` job ran.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SolverRun {
    /// The solver that ran.
    pub solver: Solver,
    /// The number of iterations that the solver ran.
    pub iterations: usize,
    /// How much data the solver visited, in multiples of V's size.
    pub passes: f64,
    /// The time that the solver took, in seconds.
    pub seconds: f64,
    /// The solver's final objective.
    #[serde(deserialize_with = "null_is_infinite")]
    pub objective: f64,
    /// The solver's final ‖V − HWᵀ‖ / ‖V‖.
    pub relative_error: f64,
    /// Why the solver stopped.
    pub stop_reason: StopReason,
    /// The objective and the error after each of the solver's iterations.
    pub trace: Vec<Step>,
}

/// Reads `null` as infinity. An objective overflows for very large values, and JSON writes infinity as `null`.
fn null_is_infinite<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or(f64::INFINITY))
}

/// The distribution of the scaled residuals of a fit with uncertainties. A scaled residual is a value minus its
/// prediction, divided by its uncertainty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Residuals {
    /// The centre of each bin of scaled residuals, and its count. The outer bins also count those beyond them.
    pub histogram: Vec<(f64, u64)>,
    /// The features with the largest sums of squared scaled residuals, the largest first.
    pub features: Vec<FeatureResiduals>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeatureResiduals {
    pub feature: String,
    pub q: f64,
    /// The number of the feature's values that were observed.
    pub observed: u64,
    /// The number of the feature's scaled residuals that lie beyond ±3.
    pub outliers: u64,
}

impl Summary {
    /// The text of `summary.json`.
    pub(crate) fn to_json(&self) -> String {
        let mut value = serde_json::to_value(self).expect("a summary's keys are all text");
        value[CHECKSUM] = crc32fast::hash(value.to_string().as_bytes()).into();
        format!("{value:#}\n")
    }

    pub(crate) fn read(folder: &Path, files: &Files) -> Result<Self> {
        let path = folder.join(SUMMARY);
        if files.is_file(folder) {
            let folder = folder.display();
            return Err(Error::data(format!(
                "{folder} is a file, and a result is a folder.\nName the folder that a run wrote."
            )));
        }
        if files.stat(&path).map_or(!is_url(folder) && !folder.is_dir(), |found| found.is_none()) {
            let folder = folder.display();
            return Err(Error::data(format!(
                "{folder} holds no finished result: it has no {SUMMARY}.\nName the folder that a run wrote, or finish that run with --resume."
            )));
        }
        let bytes = files.read(&path)?;
        let mut value: Value = serde_json::from_slice(&bytes).map_err(|cause| damaged(&path, cause))?;
        if let Some(version) = value["format_version"].as_u64().filter(|&found| found > FORMAT_VERSION.into())
        {
            return Err(Error::data(format!(
                "{} has format version {version}, and this nmfstream reads up to {FORMAT_VERSION}.\nInstall a newer nmfstream.",
                path.display()
            )));
        }
        let checksum = value.as_object_mut().and_then(|object| object.shift_remove(CHECKSUM));
        if checksum != Some(crc32fast::hash(value.to_string().as_bytes()).into()) {
            return Err(damaged(&path, "its checksum does not match"));
        }
        let summary: Self = serde_json::from_value(value).map_err(|cause| damaged(&path, cause))?;
        // Files with these names will be moved and deleted, so refuse any name that leads out of the folder.
        match summary.files.keys().find(|name| Path::new(name).file_name() != Some(name.as_ref())) {
            Some(name) => Err(damaged(&path, format!("it lists `{name}`, which is not a file's name"))),
            None => Ok(summary),
        }
    }

    /// Checks the result's file `name` against its recorded size and checksum, and returns its path.
    pub(crate) fn verify(&self, folder: &Path, name: &str, files: &Files) -> Result<PathBuf> {
        let path = folder.join(name);
        seal::verify(
            &path,
            *self.files.get(name).ok_or_else(|| damaged(&path, "the summary does not list it"))?,
            files,
        )?;
        Ok(path)
    }

    /// The title of each component's column.
    pub(crate) fn columns(&self) -> Vec<String> {
        let known = |index: usize| self.components.get(index)?.name.clone();
        (0..self.rank)
            .map(|index| known(index).unwrap_or_else(|| format!("component_{}", index + 1)))
            .collect()
    }

    /// Of the components in `candidates`, the `most` that account for the largest fractions of the model, in
    /// the factors' order.
    pub(crate) fn heaviest(&self, candidates: impl Iterator<Item = usize>, most: usize) -> Vec<usize> {
        let mut chosen: Vec<usize> = candidates.collect();
        chosen.sort_by(|&a, &b| self.components[b].share.total_cmp(&self.components[a].share));
        chosen.truncate(most);
        chosen.sort_unstable();
        chosen
    }

    /// Orders the components at `indices` for the report. Named components come from a user's table, whose
    /// order says nothing of their importance, so if there are any, the largest components are put first.
    /// Otherwise the order is unchanged.
    pub(crate) fn in_order_shown(&self, mut indices: Vec<usize>) -> Vec<usize> {
        if self.components.iter().any(|component| component.name.is_some()) {
            indices.sort_by(|&a, &b| self.components[b].share.total_cmp(&self.components[a].share));
        }
        indices
    }

    /// Whether the rows of the factor called `name` are written as proportions, with their totals.
    pub(crate) fn has_totals(&self, name: &str) -> bool {
        self.scaling == Scaling::Proportions && matches!(name, "H" | "factor_1")
    }

    /// The files that hold the factor called `name`, in the order of its rows.
    pub(crate) fn files_of(&self, name: &str) -> impl Iterator<Item = &str> {
        let holds = move |file: &&str| Path::new(&whole_name(file)).file_stem() == Some(name.as_ref());
        self.files.keys().map(String::as_str).filter(holds)
    }
}

/// The name of one process's piece of a file: `H.parquet` and process 3 give `H-00003.parquet`.
pub fn piece_name(file: &str, process: usize) -> String {
    file.replacen('.', &format!("-{process:05}."), 1)
}

/// The inverse of [`piece_name`]: `H-00003.parquet` gives `H.parquet`. Any other name is returned unchanged.
pub fn whole_name(file: &str) -> String {
    let parts = file.split_once('-').and_then(|(stem, rest)| Some((stem, rest.split_once('.')?)));
    match parts {
        Some((stem @ ("H" | "total"), (process, format))) if process.parse::<usize>().is_ok() => {
            format!("{stem}.{format}")
        }
        _ => file.into(),
    }
}
