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
/// The key that holds the CRC-32 of the rest of the summary, as compact JSON.
const CHECKSUM: &str = "checksum";

/// What a job found. It is the content of `summary.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The version of the result folder's layout.
    pub format_version: u32,
    /// The version of the program.
    pub version: String,
    pub(crate) command: Command,
    /// How the input was read, in one line.
    pub input: String,
    /// The columns of V.
    pub samples: usize,
    /// The rows of V.
    pub features: usize,
    /// The lengths of a tensor's axes, in the file's order. Empty for a matrix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shape: Vec<usize>,
    /// ‖V‖, as prepared.
    pub input_norm: f64,
    /// The number of components.
    pub rank: usize,
    /// The update rule.
    pub solver: Solver,
    /// What was minimised.
    pub loss: Loss,
    /// The arithmetic that ran: f32 or f64.
    pub precision: Precision,
    /// The instruction set that ran.
    pub kernel: String,
    /// Iterations done.
    pub iterations: usize,
    /// All of V that was visited, start-up included, over V's size.
    pub passes: f64,
    /// How many of those were over all of V, and not over a sample of it. A result that lacks it has 0.
    #[serde(default)]
    pub reads: usize,
    /// The value being minimised, for the factors that were written.
    #[serde(deserialize_with = "null_is_infinite")]
    pub objective: f64,
    /// The part of that which is from `alpha_weights` and `alpha_components`, where a fit has them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alpha_penalty: Option<f64>,
    /// ‖V − WH‖ / ‖V‖ for the factors that were written.
    #[serde(deserialize_with = "null_is_infinite")]
    pub relative_error: f64,
    /// Why the run ended.
    pub stop_reason: StopReason,
    /// The time that the job took.
    pub seconds: f64,
    /// The most memory that the process had resident.
    pub peak_memory_bytes: u64,
    /// What the user should know.
    pub warnings: Vec<String>,
    /// One entry a component, in the factors' order.
    pub components: Vec<Component>,
    /// How the starts compared, where there were several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restarts: Option<Restarts>,
    /// How well the starts agreed, where W is their consensus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consensus: Option<Consensus>,
    /// How the scale is shared between the factors.
    #[serde(default)]
    pub scaling: Scaling,
    /// What the `rank` job found.
    #[serde(flatten)]
    pub rank_choice: Option<RankChoice>,
    /// What the `compare` job found.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub solvers: Vec<SolverRun>,
    /// What each step of preparation dropped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dropped: Vec<Dropped>,
    /// What the values had had done to them, in a block store too. A result may lack it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) preparation: Option<Preparation>,
    /// What the input was like before that. A result may lack it.
    #[serde(default, skip_serializing_if = "Origin::is_unknown")]
    pub(crate) origin: Origin,
    pub(crate) input_fingerprint: String,
    /// What else identifies the input and the start, for `resume`. A result may lack it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) identity: BTreeMap<String, String>,
    /// The `samples` of `job.toml` came from the input's format, not from the user.
    pub(crate) layout_inferred: bool,
    /// The other files of the result.
    pub(crate) files: BTreeMap<String, Seal>,
}

/// One component in brief.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Component {
    /// The name of a known component.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Its squared norm over the sum of all the components' squared norms. Under KL, its share of the counts.
    pub share: f64,
    /// In a consensus, the mean silhouette of its cluster: 1 where every start found the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stability: Option<f64>,
    /// Under `alpha_weights`: its column of W times this, with its weights over this, is where the penalty is least.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub length: Option<f64>,
    /// With `markers`, the features that it raises most.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub markers: Vec<String>,
    /// The features that weigh most in it, where features have names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub top_features: Vec<String>,
}

/// How well several starts agreed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Consensus {
    /// The share of their components that were no outliers.
    pub kept: f64,
    /// The mean silhouette of those, from −1 to 1.
    pub stability: f64,
}

/// Several starts at one rank.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Restarts {
    /// Where each start ended. Without `consensus`, the least was kept.
    pub objectives: Vec<f64>,
    /// For each component that was kept, its mean cosine with its match in the other starts.
    pub recurrence: Vec<f64>,
}

/// The evidence for a rank.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RankChoice {
    /// `None` where the data show no clear rank.
    pub suggested_rank: Option<usize>,
    /// Why, in words.
    pub reason: String,
    /// The lines of `ranks.csv`.
    pub ranks: Vec<RankScore>,
}

/// How one rank did.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RankScore {
    /// The number of components.
    pub rank: usize,
    /// The relative error on the entries that were fitted.
    pub relative_error: f64,
    /// The relative error on the entries that were held out.
    #[serde(deserialize_with = "null_is_infinite")]
    pub holdout_error: f64,
    /// How well the components recur across starts, from 0 to 1; with `consensus`, their mean silhouette.
    /// `None` with one start.
    pub stability: Option<f64>,
}

/// How one solver did.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SolverRun {
    /// The update rule.
    pub solver: Solver,
    /// Iterations done.
    pub iterations: usize,
    /// All of V that it visited, over V's size.
    pub passes: f64,
    /// The time that it took.
    pub seconds: f64,
    /// Where it ended.
    #[serde(deserialize_with = "null_is_infinite")]
    pub objective: f64,
    /// ‖V − WH‖ / ‖V‖ at its end.
    pub relative_error: f64,
    /// Why it ended.
    pub stop_reason: StopReason,
    /// Each of its iterations.
    pub trace: Vec<Step>,
}

/// JSON has no infinity, and the squares of very large values overflow.
fn null_is_infinite<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or(f64::INFINITY))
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
        // These names are moved and removed, so none may lead out of the folder.
        match summary.files.keys().find(|name| Path::new(name).file_name() != Some(name.as_ref())) {
            Some(name) => Err(damaged(&path, format!("it lists `{name}`, which is not a file's name"))),
            None => Ok(summary),
        }
    }

    /// The path of one of the result's files, once it has proved to be as it was written.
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

    /// The `most` components among `candidates` that have the largest shares, in the factors' order.
    pub(crate) fn heaviest(&self, candidates: impl Iterator<Item = usize>, most: usize) -> Vec<usize> {
        let mut chosen: Vec<usize> = candidates.collect();
        chosen.sort_by(|&a, &b| self.components[b].share.total_cmp(&self.components[a].share));
        chosen.truncate(most);
        chosen.sort_unstable();
        chosen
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

/// The name of one process's piece of a file.
pub fn piece_name(file: &str, process: usize) -> String {
    file.replacen('.', &format!("-{process:05}."), 1)
}

/// The name of the file that this is a piece of, or else its own.
pub fn whole_name(file: &str) -> String {
    let parts = file.split_once('-').and_then(|(stem, rest)| Some((stem, rest.split_once('.')?)));
    match parts {
        Some((stem @ ("H" | "total"), (process, format))) if process.parse::<usize>().is_ok() => {
            format!("{stem}.{format}")
        }
        _ => file.into(),
    }
}
