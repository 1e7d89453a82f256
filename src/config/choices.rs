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

/// What the catalogue says of a solver.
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
    /// How the factors start.
    Init {
        Auto = "auto", "What suits the solver and the data.";
        Uniform = "uniform", "Uniform from 0 to 1.";
        Random = "random", "Random, scaled to the data.";
        Nndsvd = "nndsvd", "From the leading singular vectors.";
        Greedy = "greedy", "A search that adds one component at a time.";
        Anneal = "anneal", "A search by simulated annealing.";
    }
}

choice! {
    /// The arithmetic.
    Precision {
        Auto = "auto", "f64 where the input stores f64, else f32.";
        F32 = "f32", "Single precision.";
        F64 = "f64", "Double precision.";
    }
}

macro_rules! loss_choice {
    ($($variant:ident, $name:literal, $_definition:path, $family:ident, $help:literal;)+) => {
        choice! {
            /// What is minimised.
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
    /// Which way the input is laid out.
    Samples {
        Rows = "rows", "A row of the file is a sample.";
        Columns = "columns", "A column of the file is a sample.";
    }
}

choice! {
    /// What to do with a negative value.
    Negative {
        Error = "error", "Refuse the input.";
        Clip = "clip", "Read it as zero.";
    }
}

choice! {
    /// What to do with a missing value.
    Missing {
        Error = "error", "Refuse the input.";
        Zero = "zero", "Read it as zero.";
        Mask = "mask", "Leave it out of the loss.";
    }
}

choice! {
    /// What a pair means that a long table or a sparse file does not list.
    Absent {
        Zero = "zero", "It is zero.";
        Missing = "missing", "It is left out of the loss.";
    }
}

choice! {
    /// What it means when a long table lists a pair twice.
    Duplicates {
        Sum = "sum", "The values are added.";
        Mean = "mean", "The values are averaged.";
        Last = "last", "The value that is listed last counts.";
        Error = "error", "Refuse the input.";
    }
}

choice! {
    /// The norm that each sample is scaled to 1 in.
    Normalize {
        None = "none", "Leave samples as they are.";
        L1 = "l1", "The sum.";
        L2 = "l2", "The Euclidean norm.";
    }
}

choice! {
    /// The format of the factors.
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
        Fit = "fit", "W and H.";
        Transform = "transform", "H for a model's W.";
        Rank = "rank", "The evidence for a rank.";
        Compare = "compare", "Solvers side by side.";
        Tensor = "tensor", "A factor for each axis.";
    }
}

choice! {
    /// What to do with parts whose features differ.
    Join {
        Same = "same", "Refuse them.";
        Union = "union", "Keep all the features, as zeros where a part lacks one.";
        Intersection = "intersection", "Keep the features that all parts have.";
    }
}

choice! {
    /// A list of words to drop from the features.
    StopWords {
        None = "none", "Drop none.";
        English = "english", "The list that scikit-learn has.";
    }
}

choice! {
    /// How the features are weighted, as the last step of preparation.
    Weighting {
        None = "none", "They are left as they are.";
        UnitVariance = "unit-variance", "Each is divided by its standard deviation.";
        TfIdf = "tfidf", "Each is multiplied by its smoothed inverse document frequency, and each sample scaled to unit length.";
    }
}

choice! {
    /// A named set of defaults.
    Recipe {
        SingleCell = "single-cell", "For the counts of genes in cells.";
        Text = "text", "For the counts of terms in documents.";
        Signatures = "signatures", "For the counts of mutations in tumours.";
    }
}

choice! {
    /// How the scale is shared between the factors that are written.
    #[derive(Default)]
    Scaling {
        #[default]
        UnitNorm = "unit-norm", "W's columns have unit length.";
        UnitSum = "unit-sum", "W's columns sum to 1, and H carries the counts.";
        Proportions = "proportions", "H's rows sum to 1 too, and its column `total` holds what they summed to.";
    }
}

choice! {
    /// The order of the components that are written.
    #[derive(Default)]
    Order {
        #[default]
        Weight = "weight", "The heaviest first.";
        Given = "given", "That of `init_w`.";
    }
}

choice! {
    /// What `resume` does where the input has changed.
    #[derive(Default)]
    IfChanged {
        #[default]
        Error = "error", "Refuse it.";
        Restart = "restart", "Fit it afresh.";
        Warm = "warm", "Start from the earlier W, matched by name, and keep its order.";
    }
}

impl Precision {
    /// Whether the arithmetic is f64, for an input that does or does not store f64.
    pub(crate) fn is_double(self, stores_double: bool) -> bool {
        self == Self::F64 || (self == Self::Auto && stores_double)
    }
}

impl Samples {
    pub(crate) fn other(self) -> Self {
        if self == Self::Rows { Self::Columns } else { Self::Rows }
    }
}
