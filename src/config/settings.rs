//! The settings of a job, laid out as the job file is.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::choices::*;

/// Every setting of a job. Start from [`Settings::default`] or a job file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The number of components.
    pub rank: Option<usize>,
    /// The update rule.
    pub solver: Solver,
    /// Stop when the objective's relative change is at most this; 0 turns it off.
    pub tolerance: f64,
    /// Stop after this many iterations.
    pub max_iterations: usize,
    /// Stop after this many seconds.
    pub max_seconds: Option<f64>,
    /// Stop once ‖V − WH‖ / ‖V‖ is at most this.
    pub target_error: Option<f64>,
    /// Seeds every random choice.
    pub seed: u64,
    /// How the factors start.
    pub init: Init,
    /// A file with the starting W, one row a feature.
    pub init_w: Option<PathBuf>,
    /// A file with the starting H, one row a sample.
    pub init_h: Option<PathBuf>,
    /// The arithmetic.
    pub precision: Precision,
    /// What is minimised.
    pub loss: Loss,
    /// Starts that advance together. By default 1, and 5 when choosing a rank.
    pub restarts: Option<usize>,
    /// SQUAREM keeps each entry above this share of its second iterate.
    pub squarem_floor: f64,
    /// The ranks to try when choosing one.
    pub ranks: Vec<usize>,
    /// The solvers to compare; all that suit the job if empty.
    pub solvers: Vec<Solver>,
    /// Continue from the checkpoint in the output folder.
    #[serde(skip_serializing)]
    pub resume: bool,
    /// Where V is and how to read it.
    pub input: InputSettings,
    /// Penalties on the factors.
    pub penalty: PenaltySettings,
    /// Where the result goes.
    pub output: OutputSettings,
    /// What the job may use.
    pub resources: ResourceSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rank: None,
            solver: Solver::Auto,
            tolerance: 1e-5,
            max_iterations: 500,
            max_seconds: None,
            target_error: None,
            seed: 0,
            init: Init::Auto,
            init_w: None,
            init_h: None,
            precision: Precision::Auto,
            loss: Loss::Frobenius,
            restarts: None,
            squarem_floor: 0.1,
            ranks: Vec::new(),
            solvers: Vec::new(),
            resume: false,
            input: InputSettings::default(),
            penalty: PenaltySettings::default(),
            output: OutputSettings::default(),
            resources: ResourceSettings::default(),
        }
    }
}

/// The `[input]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct InputSettings {
    /// Files, folders or globs, read in this order.
    pub path: Vec<PathBuf>,
    /// By default from the content, then the extension.
    pub format: Option<InputFormat>,
    /// By default rows, and columns for 10x data.
    pub samples: Option<Samples>,
    /// Names or globs of the feature columns.
    pub columns: Vec<String>,
    /// Names or globs of the label columns, which are carried to H.
    pub id_columns: Vec<String>,
    /// The columns of a long table: the keys, then the value.
    pub triples: Vec<String>,
    /// The matrix inside an HDF5 file.
    pub dataset: Option<String>,
    /// The shape of a headerless binary file.
    pub shape: Vec<usize>,
    /// The element type of a headerless binary file, such as `f32`.
    pub dtype: Option<String>,
    /// What separates the cells of a text table; detected by default.
    pub delimiter: Option<String>,
    /// The decimal mark of a text table; detected by default.
    pub decimal: Option<String>,
    /// Whether a text table has a header; detected by default.
    pub header: Option<bool>,
    /// Lines to skip at the top of a text table; detected by default.
    pub skip_lines: Option<usize>,
    /// The character encoding of a text table; detected by default.
    pub encoding: Option<String>,
    /// What to do with negative values.
    pub negative: Negative,
    /// What to do with nulls, NaNs and empty cells.
    pub missing: Missing,
    /// Scale each sample to unit norm.
    pub normalize: Normalize,
    /// Then multiply by this.
    pub scale: f64,
    /// Then take ln(1 + v).
    pub log1p: bool,
    /// Height and width, for a report that draws components as pictures.
    pub image_shape: Vec<usize>,
}

impl Default for InputSettings {
    fn default() -> Self {
        Self {
            path: Vec::new(),
            format: None,
            samples: None,
            columns: Vec::new(),
            id_columns: Vec::new(),
            triples: Vec::new(),
            dataset: None,
            shape: Vec::new(),
            dtype: None,
            delimiter: None,
            decimal: None,
            header: None,
            skip_lines: None,
            encoding: None,
            negative: Negative::Error,
            missing: Missing::Error,
            normalize: Normalize::None,
            scale: 1.0,
            log1p: false,
            image_shape: Vec::new(),
        }
    }
}

/// The `[penalty]` table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PenaltySettings {
    /// Makes W sparser.
    pub l1_w: f64,
    /// Makes H sparser.
    pub l1_h: f64,
    /// Shrinks H.
    pub l2_h: f64,
}

/// The `[output]` table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct OutputSettings {
    /// The result folder. Without one, the library returns the factors in memory.
    pub dir: Option<PathBuf>,
    /// The format of the factors.
    pub format: OutputFormat,
    /// Replace an earlier result.
    pub overwrite: bool,
}

/// The `[resources]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ResourceSettings {
    /// The bound on resident memory, in bytes. By default half of what the machine allows.
    pub memory: Option<u64>,
    /// 0 is all that the process may use.
    pub threads: usize,
    /// Where large temporary files go. By default inside the output folder.
    pub scratch: Option<PathBuf>,
    /// Seconds between checkpoints; 0 is after every iteration.
    pub checkpoint_seconds: f64,
}

impl Default for ResourceSettings {
    fn default() -> Self {
        Self { memory: None, threads: 0, scratch: None, checkpoint_seconds: 60.0 }
    }
}
