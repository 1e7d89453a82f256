//! The one table of settings. A line makes a field, its default, its key in a job file, its flag and its help.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::choices::*;
use super::expected::ExpectedFeatures;
use super::field::{Field, Patterns, Size};

/// What it means for a run that is resumed when a setting has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It would be another job.
    Defining,
    /// The job goes on, to another end.
    Ending,
    /// The numbers are the same either way.
    Neutral,
}

type Visitor<'v> = &'v mut dyn FnMut(&mut dyn Field);

pub struct Key {
    /// The table of the job file, or "" for the top.
    pub table: &'static str,
    pub name: &'static str,
    pub role: Role,
    /// A valid value as TOML, shown where the setting is unset.
    pub example: &'static str,
    pub help: &'static str,
    pub(super) visit: fn(&mut Settings, Visitor<'_>),
}

/// The keys that have been assigned, which a recipe leaves alone even where they hold their defaults.
/// Two jobs that differ only in this are the same.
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

/// One table of the job file. Each line is `name: type = default, role, example, help;`, and fields
/// that are no keys follow in braces.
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
            pub(super) const KEYS: &[Key] = &[$(Key {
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
    recipe: Option<Recipe>, Neutral, r#""text""#, "A named set of defaults; any key that you set wins";
    solver: Solver = Solver::Auto, Defining, r#""hals""#, "The update rule";
    tolerance: f64 = 1e-5, Ending, "1e-4", "Stop when the objective's relative change is at most this; 0 turns it off";
    max_iterations: usize = 500, Ending, "100", "Stop after this many iterations";
    max_seconds: Option<f64>, Ending, "3600", "Stop after this many seconds";
    target_error: Option<f64>, Ending, "0.3", "Stop once ‖V − WH‖ / ‖V‖ is at most this";
    seed: u64, Defining, "7", "Seeds every random choice";
    init: Init = Init::Auto, Defining, r#""nndsvd""#, "How the factors start";
    init_w: Option<PathBuf>, Defining, r#""W.npy""#, "Start from this W, one row a feature";
    init_h: Option<PathBuf>, Defining, r#""H.npy""#, "Start from this H, one row a sample; needs init_w";
    fixed_w: Option<PathBuf>, Defining, r#""signatures.tsv""#, "A table of known components, which are held fixed; `rank` counts them too";
    precision: Precision = Precision::Auto, Defining, r#""f64""#, "The arithmetic; auto is f64 where the input stores f64 or a few features dwarf the rest, else f32";
    loss: Loss = Loss::Frobenius, Defining, r#""kl""#, "What is minimised; kl suits counts";
    restarts: Option<usize>, Defining, "10", "Starts that share each pass; the best is kept. By default 1, and 5 for `rank`";
    consensus: bool, Ending, "true", "With restarts: make W the consensus of all the starts, not the best one";
    markers: bool, Ending, "true", "Write markers.parquet: how far each component raises each feature";
    squarem_floor: f64 = 0.1, Defining, "0.0", "SQUAREM keeps each entry above this share of its second iterate";
    ranks: Vec<usize>, Defining, r#""2..10""#, "The ranks that `rank` tries, such as 2..10 (both ends included) or 4,8,16";
    solvers: Vec<Solver>, Defining, r#"["inom", "hals"]"#, "The solvers that `compare` runs; by default all that suit the job";
    {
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
        #[serde(skip)]
        pub(crate) assigned: Assigned,
    }
}

table! {
    /// The `[input]` table.
    InputSettings, "input", |settings| settings.input;
    path: Vec<PathBuf>, Defining, r#""v.parquet""#, "A file, a folder, a glob or a list of them, on a disk or at a URL; - is stdin";
    anonymous: bool, Neutral, "true", "Sign no request and look for no credentials, for a public bucket";
    format: Option<InputFormat>, Defining, r#""parquet""#, "The input's format; by default from the content, then the extension";
    samples: Option<Samples>, Defining, r#""columns""#, "Whether samples are the file's rows or columns; by default rows, except in 10x, loom, BIOM and h5Seurat data";
    columns: Vec<String>, Defining, r#"["px*"]"#, "Names or globs of the features; by default the one vector column, else all numeric ones";
    id_columns: Vec<String>, Defining, r#"["id"]"#, "Labels to carry to H; by default the text columns and a pandas index";
    triples: Vec<String>, Defining, r#"["doc", "term", "count"]"#, "The columns of a long table: sample, feature, value";
    duplicates: Option<Duplicates>, Defining, r#""mean""#, "What it means when a long table lists a pair twice; by default the values are summed";
    feature_column: Option<String>, Defining, r#""feature_name""#, "The column of AnnData's var, or of a 10x list (id or name), that names the features";
    feature_types: Vec<String>, Defining, r#"["Gene Expression"]"#, "The 10x feature types to keep; by default all";
    feature_names: Option<PathBuf>, Defining, r#""terms.txt""#, "A text file with a feature's name on each line";
    sample_names: Option<PathBuf>, Defining, r#""ids.txt""#, "A text file with a sample's name on each line";
    join: Join = Join::Same, Defining, r#""union""#, "What to do with parts whose features differ";
    source_label: Option<String>, Defining, r#""donor""#, "The name of a new label that says which file each sample came from";
    dataset: Option<String>, Defining, r#""raw/X""#, "The matrix inside an HDF5, Zarr or .npz file";
    shape: Vec<usize>, Defining, "[70000, 784]", "The shape of a headerless binary file";
    dtype: Option<String>, Defining, r#""f32""#, "The element type of a headerless binary file";
    delimiter: Option<String>, Defining, r#"";""#, "What separates the cells of a text table; detected by default";
    decimal: Option<String>, Defining, r#"",""#, "The decimal mark of a text table; detected by default";
    header: Option<bool>, Defining, "true", "Whether a text table has a header; detected by default";
    header_rows: Option<usize>, Defining, "2", "The rows that a text table's header takes; detected by default";
    skip_lines: Option<usize>, Defining, "2", "Lines to skip at the top of a text table; detected by default";
    encoding: Option<String>, Defining, r#""windows-1252""#, "The character encoding of a text table; detected by default";
    negative: Negative = Negative::Error, Defining, r#""clip""#, "What to do with a negative value";
    missing: Missing = Missing::Error, Defining, r#""mask""#, "What to do with a null, a NaN or an empty cell";
    absent: Absent = Absent::Zero, Defining, r#""missing""#, "What a pair means that a long table or a sparse file does not list";
    r#where: Option<String>, Defining, r#""tissue == 'lung'""#, "Keep the samples whose labels pass, as in \"tissue in ('lung', 'blood') and age >= 40\"";
    min_features: usize, Defining, "200", "Keep the samples with at least this many nonzeros";
    keep_features: Vec<String> as Patterns, Defining, r#"["CD*"]"#, "Keep only these features: names, globs, and @FILE for a list";
    drop_features: Vec<String> as Patterns, Defining, r#"["MT-*"]"#, "Drop these features: names, globs, and @FILE for a list";
    stop_words: StopWords = StopWords::None, Defining, r#""english""#, "Drop these words, in any letter case";
    min_samples: usize, Defining, "3", "Keep the features that are nonzero in at least this many samples";
    max_share: f64 = 1.0, Defining, "0.5", "Keep the features that are nonzero in at most this share of the samples";
    normalize: Normalize = Normalize::None, Defining, r#""l1""#, "Scale each sample to unit norm";
    scale: f64 = 1.0, Defining, "10000.0", "Then multiply by this";
    log1p: bool, Defining, "true", "Then take ln(1 + v)";
    variable_features: usize, Defining, "2000", "Then keep this many of the most overdispersed features; 0 is all";
    weighting: Weighting = Weighting::None, Defining, r#""tfidf""#, "Then weight the features";
    image_shape: Vec<usize>, Ending, "[28, 28]", "Height and width, for a report that draws components as pictures";
    {
        /// Those of the model that new samples are read for.
        #[serde(skip)]
        pub(crate) model_features: Option<arrow::array::StringArray>,
        /// How that model, or the input's other parts, named and chose their features.
        #[serde(skip)]
        pub(crate) expected: ExpectedFeatures,
        /// The checksum of what that model learned of them, which comes with the source.
        #[serde(skip)]
        pub(crate) learned: Option<u32>,
        /// `samples` is a recipe's, not the user's, so it yields to an input that shows it to be wrong.
        #[serde(skip)]
        pub(crate) samples_are_presumed: bool,
        /// The matrix is not to be transposed, whatever its shape.
        #[serde(skip)]
        pub(crate) stays_upright: bool,
        /// The labels that `where` and `group_by` need, which are read even if they are not carried.
        #[serde(skip)]
        pub(crate) consulted: Vec<String>,
    }
}

table! {
    /// The `[penalty]` table.
    #[derive(Copy)]
    PenaltySettings, "penalty", |settings| settings.penalty;
    l1_w: f64, Defining, "0.1", "Makes W sparser";
    l1_h: f64, Defining, "0.2", "Makes H sparser";
    l2_h: f64, Defining, "0.3", "Shrinks H";
    alpha_weights: f64, Defining, "0.001", "scikit-learn's alpha_W: an elastic net on H";
    alpha_components: f64, Defining, "0.001", "scikit-learn's alpha_H: an elastic net on W";
    l1_ratio: f64, Defining, "0.5", "The share of those two that is L1";
}

table! {
    /// The `[output]` table. Without `dir`, the library returns the factors in memory.
    OutputSettings, "output", |settings| settings.output;
    dir: Option<PathBuf>, Neutral, r#""out""#, "The result folder, on a disk or in a bucket";
    format: OutputFormat, Ending, r#""npy""#, "The format of the factors";
    scaling: Scaling, Ending, r#""unit-sum""#, "How the scale is shared between W and H";
    order: Order, Ending, r#""given""#, "The order of the components: by weight, or as in init_w";
    group_by: Vec<String>, Ending, r#"["tissue"]"#, "Labels; usage.csv gets the mean proportions of each of their groups";
    split_h: bool, Ending, "true", "Each process writes its own rows of H, as H-00000.parquet and so on";
    if_changed: IfChanged, Neutral, r#""warm""#, "What --resume does where the input has changed";
    overwrite: bool, Neutral, "true", "Replace an earlier result, once the new one is complete";
}

table! {
    /// The `[resources]` table. `memory` is in bytes.
    ResourceSettings, "resources", |settings| settings.resources;
    memory: Option<u64> as Size, Neutral, r#""2GiB""#, "The bound on resident memory, such as 2GiB; by default half of what the machine allows";
    threads: usize, Neutral, "4", "Threads to compute on; 0 is all that the process may use";
    scratch: Option<PathBuf>, Neutral, r#""/fast/disk""#, "Where large temporary files go; by default the result folder";
    checkpoint_seconds: f64 = 60.0, Neutral, "600", "Seconds between checkpoints; 0 is after every iteration";
}
