//! The table of all settings. Each line declares a setting's field, its default, its key in a job file, its flag
//! and its help.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::cap_total::CapTotal;
use super::choices::*;
use super::expected::{AxisRule, ExpectedFeatures};
use super::field::{Field, Patterns, Size};

/// What a change to a setting means for a job that is resumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The change makes it a different job, which cannot continue from the checkpoint.
    Defining,
    /// The job can continue from its checkpoint, but it stops at another point or writes another result.
    Ending,
    /// The change does not affect the result.
    Neutral,
}

type Visitor<'v> = &'v mut dyn FnMut(&mut dyn Field);

pub struct Key {
    /// The name of the job file's table that holds the setting, or "" if the setting comes before any table.
    pub table: &'static str,
    pub name: &'static str,
    pub role: Role,
    /// A valid value as TOML. It is shown in the example job file if the setting is unset, and in the error for a value
    /// of the wrong type. If it is a number, the setting's flag is treated as numeric.
    pub example: &'static str,
    pub help: &'static str,
    pub(super) visit: fn(&mut Settings, Visitor<'_>),
}

/// The keys that the user has set. A recipe leaves them alone, even if they were set to their defaults. This list
/// is ignored when settings are compared.
#[derive(Clone, Debug, Default)]
pub(crate) struct Assigned(pub Vec<&'static str>);

impl PartialEq for Assigned {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

const fn without_raw_mark(name: &str) -> &str {
    if let [b'r', b'#', ..] = name.as_bytes() { name.split_at(2).1 } else { name }
}

/// Declares the struct for one table of the job file. Each line is `name: type = default, role, example, help;`.
/// Fields that are not keys of the job file follow in braces.
macro_rules! table {
    ($(#[$attribute:meta])* $name:ident, $table:literal, |$settings:ident| $place:expr;
     $($field:ident: $type:ty $(as $wrapper:ident)? $(= $default:expr)?, $role:ident, $example:literal, $help:literal;)+
     $({ $($(#[$other_attribute:meta])* $visibility:vis $other:ident: $other_type:ty,)+ })?) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $name {
            $(#[doc = concat!($help, ".")] pub $field: $type,)+
            $($($(#[$other_attribute])* $visibility $other: $other_type,)+)?
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: table!(@or_default $($default)?),)+ $($($other: Default::default(),)+)? }
            }
        }

        impl $name {
            pub(crate) const KEYS: &[Key] = &[$(Key {
                table: $table, name: without_raw_mark(stringify!($field)), role: Role::$role, example: $example, help: $help,
                visit: |$settings, visit| visit($(&mut $wrapper)?(&mut $place.$field)),
            }),+];
        }
    };
    (@or_default) => { Default::default() };
    (@or_default $value:expr) => { $value };
}

table! {
    /// Every setting of a job. Start from [`Settings::default`] or a job file.
    Settings, "", |settings| settings;
    rank: Option<usize>, Defining, "16", "The number of components";
    recipe: Option<Recipe>, Neutral, r#""text""#, "A named set of defaults for one kind of data; a setting that you give overrides the recipe's";
    solver: Solver = Solver::Auto, Defining, r#""hals""#, "The update rule";
    tolerance: f64 = 1e-5, Ending, "1e-4", "Stop when the objective's relative change is at most this; 0 turns this test off";
    max_iterations: usize = 500, Ending, "100", "Stop after this many iterations";
    max_seconds: Option<f64>, Ending, "3600", "Stop after this many seconds";
    target_error: Option<f64>, Ending, "0.3", "Stop once ‖V − HWᵀ‖ / ‖V‖ is at most this";
    seed: u64, Defining, "7", "The seed for every random choice";
    init: Init = Init::Auto, Defining, r#""nndsvd""#, "How the starting factors are chosen";
    init_w: Option<PathBuf>, Defining, r#""W.npy""#, "Start from the W of this result folder, or from a table with a row for each feature";
    init_h: Option<PathBuf>, Defining, r#""H.npy""#, "Start from the H in this file, which has a row for each sample; needs init_w";
    fixed_w: Option<PathBuf>, Defining, r#""signatures.tsv""#, "A table of known components to hold fixed; they count towards `rank`";
    assignment: Assignment = Assignment::All, Ending, r#""sparse""#, "How H is found for known components: with all of them, or sparse, with only those that each sample's data need";
    assignment_threshold: f64 = 15.0, Ending, "25", "The evidence that a sparse assignment asks for each component; higher is sparser";
    precision: Precision = Precision::Auto, Defining, r#""f64""#, "The precision of the arithmetic; auto is f64 if the input stores f64 or a few features dwarf the rest, and otherwise f32";
    loss: Loss = Loss::Frobenius, Defining, r#""kl""#, "The loss to minimise; kl suits counts";
    beta: Option<f64>, Defining, "1.5", "The β of the loss `beta`; 2 is squared error, 1 is KL and 0 is Itakura–Saito";
    robust: Option<f64>, Defining, "4", "With `uncertainty`, give less weight to a value that misses its fit by more than this many uncertainties";
    restarts: Option<usize>, Defining, "10", "The number of starts to fit, of which the best is kept; by default 1, or 5 for `rank`";
    consensus: bool, Ending, "true", "Make W the consensus of all the restarts, instead of keeping the best one";
    markers: bool, Ending, "true", "Write markers.parquet, which says how far each component raises each feature";
    squarem_floor: f64 = 0.1, Defining, "0.0", "Keep SQUAREM's extrapolation from taking an entry below this fraction of its value after two plain steps";
    ranks: Vec<usize>, Defining, r#""2..10""#, "The ranks that `rank` tries, such as 2..10 (both ends included) or 4,8,16";
    solvers: Vec<Solver>, Defining, r#"["inom", "hals"]"#, "The solvers that `compare` runs; by default all that suit the job";
    {
        /// Whether to continue from the checkpoint in the result folder.
        #[serde(skip_serializing)]
        pub resume: bool,
        /// Where V is and how to read it.
        pub input: InputSettings,
        /// Penalties on the factors.
        pub penalty: PenaltySettings,
        /// Where the result goes.
        pub output: OutputSettings,
        /// The memory, threads and scratch space that the job may use.
        pub resources: ResourceSettings,
        #[serde(skip)]
        pub(crate) assigned: Assigned,
        /// Whether `restarts` came from a recipe in a `fit` with `consensus`. The job may then run more starts than
        /// `restarts` says.
        #[serde(skip)]
        pub(crate) restarts_may_grow: bool,
    }
}

table! {
    /// The settings for finding, reading and preparing the input: the job file's `[input]` table.
    InputSettings, "input", |settings| settings.input;
    path: Vec<PathBuf>, Defining, r#""v.parquet""#, "The input: a file, a folder, a glob or a list of them, on a disk or at a URL; - is stdin";
    anonymous: bool, Neutral, "true", "Read a public bucket without looking for credentials or signing requests";
    format: Option<InputFormat>, Defining, r#""parquet""#, "The input's format; by default it is detected from the content, or else from the extension";
    samples: Option<Samples>, Defining, r#""columns""#, "Whether samples are the file's rows or columns; by default rows, except in 10x, loom, BIOM and h5Seurat data";
    sample_axes: Vec<usize>, Defining, "[0, 1]", "The axes that index the samples in an array of three or more axes, counted from 0; by default the first, or an ENVI scene's lines and samples";
    columns: Vec<String>, Defining, r#"["px*"]"#, "The columns that hold the features, as names or globs; by default the table's one column of vectors, or else all its numeric columns";
    id_columns: Vec<String>, Defining, r#"["id"]"#, "The columns to copy to H as the samples' labels; by default the text columns and a pandas index";
    triples: Vec<String>, Defining, r#"["doc", "term", "count"]"#, "Read a long table, whose columns for the sample, the feature and the value have these names";
    text_column: Option<String>, Defining, r#""body""#, "The column of a table that holds documents, whose words become the features";
    ngrams: usize = 1, Defining, "2", "The longest run of a document's words that counts as a feature";
    duplicates: Option<Duplicates>, Defining, r#""mean""#, "What to do when a long table or a sparse file lists the same sample and feature twice; by default the values are summed";
    feature_column: Option<String>, Defining, r#""feature_name""#, "The column of AnnData's var, or of a 10x list (id or name), that names the features";
    feature_types: Vec<String>, Defining, r#"["Gene Expression"]"#, "The 10x feature types to keep; by default all";
    feature_names: Option<PathBuf>, Defining, r#""terms.txt""#, "A text file with a feature's name on each line";
    sample_names: Option<PathBuf>, Defining, r#""ids.txt""#, "A text file with a sample's name on each line";
    join: Join = Join::Same, Defining, r#""union""#, "What to do when the input's files have different features";
    source_label: Option<String>, Defining, r#""donor""#, "The name of a new label that says which file each sample came from";
    dataset: Option<String>, Defining, r#""raw/X""#, "The name of the matrix to read from an HDF5, Zarr, MATLAB or .npz file";
    shape: Vec<usize>, Defining, "[70000, 784]", "The shape of a headerless binary file";
    dtype: Option<String>, Defining, r#""f32""#, "The element type of a headerless binary file";
    delimiter: Option<String>, Defining, r#"";""#, "What separates the cells of a text table; detected by default";
    decimal: Option<String>, Defining, r#"",""#, "The decimal mark of a text table; detected by default";
    header: Option<bool>, Defining, "true", "Whether a text table has a header; detected by default";
    header_rows: Option<usize>, Defining, "2", "The number of rows in a text table's header; detected by default";
    skip_lines: Option<usize>, Defining, "2", "The number of lines to skip at the top of a text table; detected by default";
    encoding: Option<String>, Defining, r#""windows-1252""#, "The character encoding of a text table; detected by default";
    uncertainty: Option<PathBuf>, Defining, r#""uncertainties.csv""#, "The uncertainty of each value, by which its error is divided: an input of the same shape, or a column of a long table";
    negative: Negative = Negative::Error, Defining, r#""clip""#, "What to do with a negative value";
    missing: Missing = Missing::Error, Defining, r#""mask""#, "What to do with a null, a NaN or an empty cell";
    absent: Absent = Absent::Zero, Defining, r#""missing""#, "Whether an entry that a long table or a sparse file does not list is zero or missing";
    r#where: Option<String>, Defining, r#""tissue == 'lung'""#, "Keep the samples whose labels meet this condition, such as \"tissue in ('lung', 'blood') and age >= 40\"";
    min_features: usize, Defining, "200", "Keep the samples with at least this many nonzero values";
    keep_features: Vec<String> as Patterns, Defining, r#"["CD*"]"#, "Keep only these features, given as names, globs, or @FILE for a file that lists them";
    drop_features: Vec<String> as Patterns, Defining, r#"["MT-*"]"#, "Drop these features, given as names, globs, or @FILE for a file that lists them";
    stop_words: StopWords = StopWords::None, Defining, r#""english""#, "Drop the features whose names are in this list of stop words, in any letter case";
    min_samples: usize, Defining, "3", "Keep the features that are nonzero in at least this many samples";
    max_share: f64 = 1.0, Defining, "0.5", "Keep the features that are nonzero in at most this share of the samples";
    max_features: usize, Defining, "10000", "Keep this many of the features with the largest sums, after `min_samples` and `max_share`; 0 keeps all";
    normalize: Normalize = Normalize::None, Defining, r#""l1""#, "Scale each sample to length 1 in this norm";
    scale: f64 = 1.0, Defining, "10000.0", "Multiply every value by this, after `normalize`";
    log1p: bool, Defining, "true", "Replace every value v with ln(1 + v), after `normalize` and `scale`";
    variable_features: usize, Defining, "2000", "Keep this many of the most overdispersed features, chosen after `log1p`; 0 keeps all";
    batch: Vec<String>, Defining, r#"["donor"]"#, "Correct for batches, which are the combinations of these labels' values, by rescaling each feature in each batch";
    baseline: Baseline = Baseline::None, Defining, r#""mean""#, "What to subtract from each feature before it is weighted; what falls below zero becomes zero";
    weighting: Weighting = Weighting::None, Defining, r#""tfidf""#, "How to weight the features, as the last step of preparation";
    cap_total: CapTotal, Defining, r#""auto""#, "While W is learned, scale any sample whose values sum to more than this down to it; auto is the lower quartile of the sums";
    image_shape: Vec<usize>, Ending, "[28, 28]", "The height and width of the images in the data, so that the report draws components as pictures; an array or a picture gives its own";
    {
        /// The names of the features to expect, if they are few enough to hold in memory. They help to decide which
        /// columns of a table are features. In `transform` they are the model's. When a table of uncertainties is read,
        /// they are those of the values.
        #[serde(skip)]
        pub(crate) model_features: Option<arrow::array::StringArray>,
        /// Hints on how to name and choose the features, from the model in `transform` or from the input's other
        /// parts.
        #[serde(skip)]
        pub(crate) expected: ExpectedFeatures,
        /// In `transform`, the checksum of the model's table of kept and weighted features. The table itself is passed
        /// to the loader in the `Source`.
        #[serde(skip)]
        pub(crate) learned: Option<u32>,
        /// Whether `samples` was set by a recipe and not by the user. It is then overridden if the input shows it
        /// to be wrong.
        #[serde(skip)]
        pub(crate) samples_are_presumed: bool,
        /// Whether a column or a folder that plainly holds documents is read as documents, though no setting names it.
        /// The `text` recipe sets this, and so does a model of documents.
        #[serde(skip)]
        pub(crate) looks_for_documents: bool,
        #[serde(skip)]
        pub(crate) axis_rule: AxisRule,
        /// Whether uncertainties come from the caller's memory or from a block store, and not from `uncertainty`.
        #[serde(skip)]
        pub(crate) brings_uncertainties: bool,
        #[serde(skip)]
        pub(crate) role: InputRole,
        /// The labels that `where`, `batch` and `group_by` need, which are read even if they are not written to H.
        #[serde(skip)]
        pub(crate) consulted: Vec<String>,
        /// In `transform`, the names of the label columns that defined the model's batches. They are used for the new
        /// samples too, unless `batch` is set.
        #[serde(skip)]
        pub(crate) model_batch: Vec<String>,
    }
}

/// The part that an input plays in a job. A [`Self::Matrix`] differs from the other roles in two ways. It may be
/// transposed when it is wide. And the loader checks that its samples are not named as mutation types, and that it has
/// raw counts if the recipe expects them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum InputRole {
    /// The data of a fit, with samples and features.
    #[default]
    Matrix,
    Tensor,
    /// A given W or H.
    Factor,
    Uncertainties,
}

table! {
    /// The penalties on the factors: the job file's `[penalty]` table.
    #[derive(Copy)]
    PenaltySettings, "penalty", |settings| settings.penalty;
    l1_w: f64, Defining, "0.1", "The weight of an L1 penalty that makes W sparser";
    l1_h: f64, Defining, "0.2", "The weight of an L1 penalty that makes H sparser";
    l2_h: f64, Defining, "0.3", "The weight of an L2 penalty that shrinks H";
    min_volume: f64, Defining, "0.005", "The weight of a penalty that draws the components together, so that they lie close around the data";
    alpha_weights: f64, Defining, "0.001", "The strength of an elastic net penalty on H, the samples' weights; scikit-learn's alpha_W";
    alpha_components: f64, Defining, "0.001", "The strength of an elastic net penalty on W, the components; scikit-learn's alpha_H";
    l1_ratio: f64, Defining, "0.5", "The fraction of the `alpha_weights` and `alpha_components` penalties that is L1; the rest is L2";
}

table! {
    /// The `[output]` table. Without `dir`, the library returns the factors in memory.
    OutputSettings, "output", |settings| settings.output;
    dir: Option<PathBuf>, Neutral, r#""out""#, "The result folder, on a disk or in a bucket";
    format: OutputFormat, Ending, r#""npy""#, "The file format that the factors are written in";
    scaling: Scaling, Ending, r#""unit-sum""#, "How the scale is shared between W and H";
    order: Order, Ending, r#""given""#, "The order of the components: by weight, or as in init_w";
    group_by: Vec<String>, Ending, r#"["tissue"]"#, "Group the samples by each of these labels, and write each group's mean use of the components to usage.csv";
    match_to: Option<PathBuf>, Ending, r#""cosmic.tsv""#, "A table of known components; each learned component is reported with the closest one's name and their cosine";
    sample_fit: bool, Ending, "true", "Write samples.parquet, with each sample's total, relative error and cosine with its fit";
    split_h: bool, Ending, "true", "Have each process write its own rows of H, as H-00000.parquet and so on";
    if_changed: IfChanged, Neutral, r#""warm""#, "What --resume does if the input has changed";
    overwrite: bool, Neutral, "true", "Replace an earlier result, once the new one is complete";
}

table! {
    /// The `[resources]` table. `memory` is in bytes.
    ResourceSettings, "resources", |settings| settings.resources;
    memory: Option<u64> as Size, Neutral, r#""2GiB""#, "The most resident memory to use, such as 2GiB; by default half of what the machine allows";
    threads: usize, Neutral, "4", "The number of threads to compute on; 0 uses every core that the process may use";
    scratch: Option<PathBuf>, Neutral, r#""/fast/disk""#, "The folder for large temporary files; by default the result folder";
    checkpoint_seconds: f64 = 60.0, Neutral, "600", "The time between checkpoints, in seconds; 0 writes one after every iteration";
}

impl InputSettings {
    pub(crate) fn has_uncertainties(&self) -> bool {
        self.uncertainty.is_some() || self.brings_uncertainties
    }

    /// Whether `uncertainty` is plainly the name of a long table's column, and not a path.
    pub(crate) fn names_uncertainty_column(&self) -> bool {
        let is_bare = |name: &PathBuf| name.extension().is_none() && name.iter().count() == 1;
        !self.triples.is_empty() && self.uncertainty.as_ref().is_some_and(is_bare)
    }

    /// The names of the label columns that define the samples' batches. The list is empty if the job does not correct
    /// for batches.
    pub(crate) fn batch_labels(&self) -> &[String] {
        if self.batch.is_empty() && self.learned.is_some() { &self.model_batch } else { &self.batch }
    }
}
