//! Settings that take one of a few named values.

use serde::{Deserialize, Serialize};

/// Declares an enum with the names that job files, flags and summaries use for it.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)+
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

choice! {
    /// The update rule.
    Solver {
        /// The fewest passes that we know how to take.
        Auto = "auto",
        /// Projected gradient steps on H, then W.
        Inom = "inom",
        /// Simultaneous multiplicative steps.
        Parinom = "parinom",
        /// PARINOM under SQUAREM.
        AccParinom = "acc-parinom",
        /// Lee and Seung's multiplicative updates.
        Mu = "mu",
        /// Multiplicative updates under SQUAREM.
        AccMu = "acc-mu",
        /// One exact coordinate sweep over H, then W.
        Hals = "hals",
        /// Each half solved exactly.
        Anls = "anls",
    }
}

choice! {
    /// How the factors start.
    Init {
        /// What suits the solver and the data.
        Auto = "auto",
        /// Uniform on \[0, 1\].
        Uniform = "uniform",
        /// Random, scaled to the data.
        Random = "random",
        /// From the leading singular vectors.
        Nndsvd = "nndsvd",
    }
}

choice! {
    /// The arithmetic.
    Precision {
        /// f64 where the input stores f64, else f32.
        Auto = "auto",
        /// Single precision.
        F32 = "f32",
        /// Double precision.
        F64 = "f64",
    }
}

choice! {
    /// What is minimised.
    Loss {
        /// The sum of squared errors.
        Frobenius = "frobenius",
        /// The generalised Kullback–Leibler divergence, for counts.
        Kl = "kl",
    }
}

choice! {
    /// The format of the input.
    InputFormat {
        /// Apache Parquet.
        Parquet = "parquet",
        /// Arrow IPC or Feather.
        Arrow = "arrow",
        /// A NumPy array.
        Npy = "npy",
        /// A SciPy sparse matrix.
        Npz = "npz",
        /// Headerless binary.
        Raw = "raw",
        /// A text table.
        Csv = "csv",
        /// A text table with tabs.
        Tsv = "tsv",
        /// Matrix Market.
        Mtx = "mtx",
        /// A 10x Genomics folder.
        TenX = "10x",
        /// HDF5, as 10x Genomics writes it or with a named dataset.
        H5 = "h5",
        /// AnnData.
        H5ad = "h5ad",
        /// A FROSTT sparse tensor.
        Tns = "tns",
        /// The block store that `convert` writes.
        Store = "store",
    }
}

choice! {
    /// Which way the input is laid out.
    Samples {
        /// A row of the file is a sample.
        Rows = "rows",
        /// A column of the file is a sample.
        Columns = "columns",
    }
}

choice! {
    /// What to do with a negative value.
    Negative {
        /// Refuse the input.
        Error = "error",
        /// Read it as zero.
        Clip = "clip",
    }
}

choice! {
    /// What to do with a missing value.
    Missing {
        /// Refuse the input.
        Error = "error",
        /// Read it as zero.
        Zero = "zero",
        /// Leave it out of the loss.
        Mask = "mask",
    }
}

choice! {
    /// The norm that each sample is scaled to 1 in.
    Normalize {
        /// Leave samples as they are.
        None = "none",
        /// The sum.
        L1 = "l1",
        /// The Euclidean norm.
        L2 = "l2",
    }
}

choice! {
    /// The format of the factors.
    #[derive(Default)]
    OutputFormat {
        /// Parquet, with labels.
        #[default]
        Parquet = "parquet",
        /// NumPy arrays of the numbers alone.
        Npy = "npy",
        /// CSV, with labels.
        Csv = "csv",
    }
}

choice! {
    /// Why a run ended.
    StopReason {
        /// The objective changed by no more than the tolerance.
        Tolerance = "tolerance",
        /// The error reached its target.
        TargetError = "target_error",
        /// The limit on iterations was reached.
        MaxIterations = "max_iterations",
        /// The limit on time was reached.
        MaxSeconds = "max_seconds",
        /// Rounding hides further progress.
        Precision = "precision",
    }
}
