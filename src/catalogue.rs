//! The solvers, the losses and the input formats, a line each. A new one is its own file, a `mod` line beside that
//! file, and its line here.
//!
//! Each table is a macro that hands its lines to another macro. `config/choices.rs` makes a public enum from them,
//! and the folder that holds the files makes its dispatch.

/// The table of solvers. Each line has the variant of `Solver`, its name, the file of its rule in `solver/rules/`, its
/// [`SchemeKind`] under least squares, its scheme under a divergence if it supports those, its [`Property`]s and its
/// description.
macro_rules! solvers {
    ($expand:ident) => {
        $expand! {
            Auto, "auto", hals, Auto, Some(Geometric), [Penalties], "The fewest passes that we know how to take.";
            Inom, "inom", inom, Plain, None, [Penalties], "Projected gradient steps on H, then W.";
            Parinom, "parinom", parinom, Plain, None, [Multiplicative, Simultaneous], "Simultaneous multiplicative steps.";
            AccParinom, "acc-parinom", parinom, Squarem, None, [Multiplicative, Simultaneous], "PARINOM under SQUAREM.";
            Mu, "mu", mu, Plain, Some(Plain), [Penalties, Multiplicative], "Lee and Seung's multiplicative updates.";
            AccMu, "acc-mu", mu, Squarem, Some(Squarem), [Penalties, Multiplicative], "Multiplicative updates under SQUAREM.";
            Hals, "hals", hals, Plain, None, [Penalties], "One exact coordinate sweep over H, then W.";
            Anls, "anls", anls, Plain, None, [Penalties], "Each half solved exactly.";
            Admm, "admm", admm, Plain, None, [Penalties], "Each half by the alternating direction method of multipliers.";
        }
    };
}

/// The table of losses. Each line has the variant of `Loss`, its name, the function in `solver/objective/` that makes
/// the loss from the setting `beta`, its [`Family`] and its description.
macro_rules! losses {
    ($expand:ident) => {
        $expand! {
            Frobenius, "frobenius", frobenius::new, LeastSquares, "The sum of squared errors.";
            Kl, "kl", kl::new, Divergence, "The generalised Kullback–Leibler divergence, for counts.";
            ItakuraSaito, "itakura-saito", beta::itakura_saito, Divergence, "The Itakura–Saito divergence, for power spectra. It is the β-divergence with β = 0.";
            Beta, "beta", beta::new, Divergence, "The β-divergence, with β from the setting `beta`.";
        }
    };
}

/// Each line has the variant of `InputFormat`, its name, its `Format` in `input/formats/` and its description.
macro_rules! formats {
    ($expand:ident) => {
        $expand! {
            Parquet, "parquet", parquet::FORMAT, "Apache Parquet.";
            Arrow, "arrow", ipc::FORMAT, "Arrow IPC or Feather.";
            Npy, "npy", binary::NPY, "A NumPy array.";
            Npz, "npz", npz::FORMAT, "A SciPy sparse matrix.";
            Raw, "raw", binary::RAW, "Headerless binary.";
            Csv, "csv", csv::CSV, "A text table.";
            Tsv, "tsv", csv::TSV, "A text table with tabs.";
            Mtx, "mtx", mtx::FORMAT, "Matrix Market.";
            TenX, "10x", tenx::FORMAT, "A 10x Genomics folder.";
            H5, "h5", hdf5::H5, "HDF5, as 10x Genomics writes it or with a named dataset.";
            H5ad, "h5ad", hdf5::H5AD, "AnnData.";
            Tns, "tns", tns::FORMAT, "A FROSTT sparse tensor.";
            Store, "store", stored::FORMAT, "The block store that `convert` writes.";
            Zarr, "zarr", zarr::FORMAT, "A Zarr array, or AnnData in Zarr.";
            Jsonl, "jsonl", jsonl::FORMAT, "JSON Lines: a table with an object on each line.";
            Documents, "documents", documents::FORMAT, "Text files, each of which is one document.";
            Tiff, "tiff", tiff::FORMAT, "A TIFF stack, or a TIFF with bands.";
            Images, "images", images::FORMAT, "PNG, JPEG or TIFF files, each of which is one sample.";
            Envi, "envi", envi::FORMAT, "An ENVI scene or spectral library.";
            Mat, "mat", mat::FORMAT, "A MATLAB file of version 5 to 7.";
        }
    };
}

pub(crate) use {formats, losses, solvers};

/// The scheme that a solver wraps around its update rule: none (`Plain`), or an accelerator. The schemes are in
/// `solver/schemes/`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SchemeKind {
    Plain,
    Squarem,
    Auto,
    Geometric,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Property {
    /// The solver supports penalties.
    Penalties,
    /// The rule multiplies each entry by a ratio, so an entry that is zero stays zero.
    Multiplicative,
    /// The rule updates both factors from their old values, and not one after the other.
    Simultaneous,
}

/// How a loss is minimised.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    /// The loss is a sum of squares, and each solver applies its own rule.
    LeastSquares,
    /// The loss supplies its own multiplicative update, and the solver decides only whether and how that update is
    /// accelerated.
    Divergence,
}
