//! Settings that take one of a few named values.

use serde::{Deserialize, Serialize};

use crate::catalogue::{self, Family, Property, SchemeKind};

/// Declares an enum with the names that job files, flags and summaries use for it.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$attribute:meta])* $variant:ident = $text:literal, $help:literal;)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$attribute])* #[doc = $help] #[serde(rename = $text)] $variant,)+
        }

        impl $name {
            pub(crate) const NAMES: &[&str] = &[$($text),+];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(Self::NAMES[*self as usize])
            }
        }
    };
}

/// A solver's entry in the catalogue.
struct SolverLine {
    solver: Solver,
    for_least_squares: SchemeKind,
    for_divergences: Option<SchemeKind>,
    properties: &'static [Property],
}

macro_rules! solver_choice {
    ($($variant:ident, $name:literal, $_rule:ident, $scheme:ident, $for_divergences:expr, [$($property:ident),*], $help:literal;)+) => {
        choice! {
            /// The update rule.
            Solver { $($variant = $name, $help;)+ }
        }

        const SOLVER_LINES: &[SolverLine] = {
            use SchemeKind::*;
            &[$(SolverLine {
                solver: Solver::$variant,
                for_least_squares: $scheme,
                for_divergences: $for_divergences,
                properties: &[$(Property::$property),*],
            }),+]
        };
    };
}
catalogue::solvers!(solver_choice);

impl Solver {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        SOLVER_LINES.iter().map(|line| line.solver)
    }

    /// The solver's scheme under `loss`, or `None` if the solver does not support that loss.
    pub(crate) fn scheme(self, loss: Loss) -> Option<SchemeKind> {
        let line = &SOLVER_LINES[self as usize];
        if loss.is_least_squares() { Some(line.for_least_squares) } else { line.for_divergences }
    }

    pub(crate) fn has(self, property: Property) -> bool {
        SOLVER_LINES[self as usize].properties.contains(&property)
    }

    /// Whether the solver's steps under `loss` are multiplicative, and so cannot move an entry off zero.
    pub(crate) fn keeps_zeros(self, loss: Loss) -> bool {
        self.has(Property::Multiplicative) || !loss.is_least_squares()
    }
}

choice! {
    /// How the starting factors are chosen.
    Init {
        Auto = "auto", "Chosen to suit the solver and the data.";
        Uniform = "uniform", "Random values drawn uniformly between 0 and 1.";
        Random = "random", "Random values, scaled to the size of the data.";
        Nndsvd = "nndsvd", "Built from the leading singular vectors of the data.";
        Greedy = "greedy", "A search that adds one component at a time.";
        Anneal = "anneal", "A search by simulated annealing.";
    }
}

choice! {
    /// How H is found for known components.
    Assignment {
        All = "all", "Every component may have a weight in every sample.";
        Sparse = "sparse", "A sample gets only the known components that its data need.";
    }
}

choice! {
    /// The floating-point precision of the arithmetic.
    Precision {
        Auto = "auto", "f64 where the input stores f64, else f32.";
        F32 = "f32", "Single precision.";
        F64 = "f64", "Double precision.";
    }
}

macro_rules! loss_choice {
    ($($variant:ident, $name:literal, $_definition:path, $family:ident, $help:literal;)+) => {
        choice! {
            /// The loss that is minimised.
            Loss { $($variant = $name, $help;)+ }
        }

        const LOSS_FAMILIES: &[Family] = &[$(Family::$family),+];
    };
}
catalogue::losses!(loss_choice);

impl Loss {
    pub(crate) fn is_least_squares(self) -> bool {
        LOSS_FAMILIES[self as usize] == Family::LeastSquares
    }
}

macro_rules! format_choice {
    ($($variant:ident, $name:literal, $_format:path, $help:literal;)+) => {
        choice! {
            /// The format of the input.
            InputFormat { $($variant = $name, $help;)+ }
        }
    };
}
catalogue::formats!(format_choice);

choice! {
    /// Whether the samples are the file's rows or its columns.
    Samples {
        Rows = "rows", "A row of the file is a sample.";
        Columns = "columns", "A column of the file is a sample.";
    }
}

choice! {
    /// What to do with a negative value.
    Negative {
        Error = "error", "Refuse the input.";
        Clip = "clip", "Read a negative value as zero.";
    }
}

choice! {
    /// What to do with a missing value.
    Missing {
        Error = "error", "Refuse the input.";
        Zero = "zero", "Read a missing value as zero.";
        Mask = "mask", "Leave a missing value out of the loss.";
    }
}

choice! {
    /// How to treat an entry that a long table or a sparse file does not list.
    Absent {
        Zero = "zero", "An unlisted entry is zero.";
        Missing = "missing", "An unlisted entry is missing, and is left out of the loss.";
    }
}

choice! {
    /// What to do when a long table or a sparse file lists the same entry more than once.
    Duplicates {
        Sum = "sum", "The values are added.";
        Mean = "mean", "The values are averaged.";
        Last = "last", "The value that is listed last counts.";
        Error = "error", "Refuse the input.";
    }
}

choice! {
    /// The norm in which each sample is scaled to length 1.
    Normalize {
        None = "none", "Leave samples as they are.";
        L1 = "l1", "Divide each sample by the sum of its values.";
        L2 = "l2", "Divide each sample by its Euclidean norm.";
    }
}

choice! {
    /// The file format that the factors are written in.
    #[derive(Default)]
    OutputFormat {
        #[default]
        Parquet = "parquet", "Parquet, with labels.";
        Npy = "npy", "NumPy arrays of the numbers alone.";
        Csv = "csv", "CSV, with labels.";
    }
}

choice! {
    /// Why a run ended.
    StopReason {
        Tolerance = "tolerance", "The objective changed by no more than the tolerance.";
        TargetError = "target_error", "The error reached its target.";
        MaxIterations = "max_iterations", "The limit on iterations was reached.";
        MaxSeconds = "max_seconds", "The limit on time was reached.";
        Precision = "precision", "Rounding hides further progress.";
    }
}

choice! {
    /// The jobs that write a result folder.
    Command {
        Fit = "fit", "Finds W and H.";
        Transform = "transform", "Finds H for new samples, with a model's W.";
        Rank = "rank", "Tries several ranks, and suggests one.";
        Compare = "compare", "Runs several solvers from one start.";
        Tensor = "tensor", "Finds a factor for each axis of a tensor.";
    }
}

choice! {
    /// What to do when the input's files have different features.
    Join {
        Same = "same", "Refuse the input.";
        Union = "union", "Keep all the features, as zeros where a part lacks one.";
        Intersection = "intersection", "Keep the features that all parts have.";
    }
}

choice! {
    /// A list of words to drop from the features.
    StopWords {
        None = "none", "Drop no words.";
        English = "english", "Drop the words in scikit-learn's list of English stop words.";
    }
}

choice! {
    /// What is subtracted from each feature. A value that falls below zero becomes zero.
    Baseline {
        None = "none", "Nothing is subtracted.";
        Mean = "mean", "The feature's mean over the samples.";
    }
}

choice! {
    /// How the features are weighted, as the last step of preparation.
    Weighting {
        None = "none", "The features are left as they are.";
        UnitVariance = "unit-variance", "Each feature is divided by its standard deviation.";
        TfIdf = "tfidf", "Each feature is multiplied by its smoothed inverse document frequency, and each sample is then scaled to unit length.";
    }
}

choice! {
    /// A named set of defaults.
    Recipe {
        SingleCell = "single-cell", "For the counts of genes in cells.";
        Text = "text", "For the counts of terms in documents.";
        Signatures = "signatures", "For the counts of mutations in tumours.";
        Spectra = "spectra", "For a scene with a spectrum at each pixel.";
        Movie = "movie", "For the frames of a movie.";
    }
}

choice! {
    /// How each component's magnitude is divided between its column of W and its column of H, in the files that are
    /// written.
    #[derive(Default)]
    Scaling {
        #[default]
        UnitNorm = "unit-norm", "W's columns have unit length.";
        UnitSum = "unit-sum", "W's columns sum to 1, and H carries the counts.";
        Proportions = "proportions", "W's columns sum to 1 and so do H's rows. H's column `total` holds each row's original sum.";
    }
}

choice! {
    /// The order of the components that are written.
    #[derive(Default)]
    Order {
        #[default]
        Weight = "weight", "The heaviest component comes first.";
        Given = "given", "The components keep the order that they have in `init_w`.";
    }
}

choice! {
    /// What `resume` does if the input has changed.
    #[derive(Default)]
    IfChanged {
        #[default]
        Error = "error", "Refuse to resume.";
        Restart = "restart", "Fit the changed input from a fresh start.";
        Warm = "warm", "Start from the earlier W, matched by name, and keep its order.";
    }
}

impl Precision {
    /// Whether the arithmetic is done in f64 under this setting. `stores_double` says whether the input stores f64.
    pub(crate) fn is_double(self, stores_double: bool) -> bool {
        self == Self::F64 || (self == Self::Auto && stores_double)
    }
}

impl Samples {
    pub(crate) fn other(self) -> Self {
        if self == Self::Rows { Self::Columns } else { Self::Rows }
    }
}
