//! Finds a matrix of single cells with the lists that name its genes and cells, as 10x Genomics, kallisto and
//! Parse Biosciences write them, and finds that matrix among all the output of a single-cell pipeline.

use std::path::{Path, PathBuf};

use super::bytes::ByteSource;
use super::location::{entries, name_of};
use crate::config::{InputFormat, InputSettings, is_on_the_web};
use crate::error::{Error, Result};
use crate::runtime::Files;

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// The layout of 10x Genomics. Genes are rows, and each line of their list has an ID, optionally followed by a
    /// symbol and a type.
    TenX,
    /// The layout of kallisto. Cells are rows, and the genes' IDs and symbols are in separate lists.
    Kallisto,
    /// The layout of Parse Biosciences. Cells are rows, and the lists are CSV tables with headers.
    Parse,
}

/// For each layout, the possible endings of the name of its list of features, and the ending for its list of
/// barcodes.
const ENDINGS: [(Layout, &[&str], &str); 3] = [
    (Layout::TenX, &["features.tsv", "genes.tsv"], "barcodes.tsv"),
    (Layout::Kallisto, &["genes.txt"], "barcodes.txt"),
    (Layout::Parse, &["all_genes.csv", "genes.csv"], "cell_metadata.csv"),
];

/// The lists of features and barcodes that lie beside a matrix, as paths or as open files.
#[derive(Clone)]
pub struct Lists<F> {
    pub layout: Layout,
    pub features: F,
    pub barcodes: F,
    /// The list of gene symbols, which only kallisto's layout keeps in a separate file.
    pub symbols: Option<F>,
}

impl Lists<ByteSource> {
    pub fn open(matrix: &Path, files: &Files) -> Result<Self> {
        let Lists { layout, features, barcodes, symbols } = lists(matrix, files)?;
        let open = |path: PathBuf| ByteSource::open(&path, files);
        Ok(Self {
            layout,
            features: open(features)?,
            barcodes: open(barcodes)?,
            symbols: symbols.map(open).transpose()?,
        })
    }
}

/// A file's name without ".gz", or `None` for a hidden file.
fn plain_name(path: &Path) -> Option<&str> {
    let name = path.file_name()?.to_str().filter(|name| !name.starts_with('.'))?;
    Some(name.strip_suffix(".gz").unwrap_or(name))
}

fn is_matrix(path: &Path) -> bool {
    plain_name(path).is_some_and(|name| name.ends_with(".mtx"))
}

/// The text before "matrix.mtx" in a file's name. GEO puts the sample's name there.
fn prefix(matrix: &Path) -> Option<&str> {
    plain_name(matrix)?.strip_suffix("matrix.mtx")
}

/// The files in a folder whose names end in "matrix.mtx", or all its `.mtx` files if there are none of those.
fn matrices(folder: &Path, files: &Files) -> Result<Vec<PathBuf>> {
    let mut found = entries(folder, files)?;
    found.retain(|path| is_matrix(path));
    if found.iter().any(|path| prefix(path).is_some()) {
        found.retain(|path| prefix(path).is_some());
    }
    found.sort();
    // A file and its gzipped copy, such as matrix.mtx and matrix.mtx.gz, count as one matrix.
    found.dedup_by(|later, earlier| plain_name(later) == plain_name(earlier));
    Ok(found)
}

pub fn only_matrix(folder: &Path, files: &Files) -> Result<PathBuf> {
    match matrices(folder, files)?.as_slice() {
        [matrix] => Ok(matrix.clone()),
        [] => Err(Error::data(format!(
            "{} has no matrix.mtx or matrix.mtx.gz.\nGive the folder that holds the matrix.",
            folder.display()
        ))),
        several => Err(Error::data(format!(
            "{} holds {} matrices to choose from.\nGive one of them, such as {}, with `--input-format 10x`.",
            folder.display(),
            several.len(),
            several[0].display()
        ))),
    }
}

fn lists(matrix: &Path, files: &Files) -> Result<Lists<PathBuf>> {
    own_lists(matrix, files).or_else(|absent| shared_lists(matrix, files).ok_or(absent))
}

/// Finds the lists of a 10x matrix, whose names start with the same prefix as the matrix's.
fn own_lists(matrix: &Path, files: &Files) -> Result<Lists<PathBuf>> {
    let find = |endings: &[&str]| {
        prefix(matrix).and_then(|prefix| beside(matrix, prefix, endings, files)).ok_or_else(|| {
            Error::data(format!(
                "{} has no {} beside it.\nRestore that file, or give the matrix file itself to read it without names.",
                matrix.display(),
                endings.join(" or ")
            ))
        })
    };
    let (layout, features, barcodes) = ENDINGS[0];
    Ok(Lists { layout, features: find(features)?, barcodes: find(&[barcodes])?, symbols: None })
}

/// Finds the feature and barcode files for a matrix that may share them with other matrices, as STAR's UniqueAndMult-
/// EM.mtx and kallisto's cells_x_genes.mature.mtx do. It takes the pair with the longest prefix that also starts the
/// matrix's name. The prefix is empty or ends in `_`, `.` or `-`.
fn shared_lists(matrix: &Path, files: &Files) -> Option<Lists<PathBuf>> {
    if !is_matrix(matrix) || is_on_the_web(matrix) {
        return None;
    }
    let name = plain_name(matrix)?;
    let word_ends = name.rmatch_indices(['_', '.', '-']).map(|(at, _)| at + 1);
    for start in word_ends.chain([0]).map(|end| &name[..end]) {
        for (layout, features, barcodes) in ENDINGS {
            // A 10x matrix must use lists with exactly its own prefix. For example, a plain barcodes.tsv
            // beside GSM2_matrix.mtx belongs to some other matrix.
            if layout == Layout::TenX && prefix(matrix).is_some() {
                continue;
            }
            let find = |endings: &[&str]| beside(matrix, start, endings, files);
            if let Some(barcodes) = find(&[barcodes])
                && let Some(features) = find(features)
            {
                let symbols = if layout == Layout::Kallisto { find(&["genes.names.txt"]) } else { None };
                return Some(Lists { layout, features, barcodes, symbols });
            }
        }
    }
    None
}

fn beside(matrix: &Path, prefix: &str, endings: &[&str], files: &Files) -> Option<PathBuf> {
    let names =
        endings.iter().flat_map(|ending| [format!("{prefix}{ending}"), format!("{prefix}{ending}.gz")]);
    names.map(|name| matrix.with_file_name(name)).find(|path| files.is_file(path))
}

/// The lists of genes and barcodes that affect how a part is read, but that the fingerprint of the part's own files
/// leaves out.
pub fn lists_to_watch(part: &Path, settings: &InputSettings, files: &Files) -> Vec<PathBuf> {
    let found = if files.is_dir(part) {
        // The fingerprint of a folder already covers its .tsv files, which are the 10x lists.
        let lists = only_matrix(part, files).and_then(|matrix| lists(&matrix, files));
        lists.ok().filter(|lists| lists.layout != Layout::TenX)
    } else if settings.format == Some(InputFormat::TenX) {
        lists(part, files).ok()
    } else {
        own_lists(part, files).ok()
    };
    found.map_or_else(Vec::new, |lists| {
        [lists.features, lists.barcodes].into_iter().chain(lists.symbols).collect()
    })
}

pub fn is_tenx_folder(path: &Path, files: &Files) -> bool {
    let entries = files.entries(path).unwrap_or_default();
    let names: Vec<_> = entries.iter().map(|entry| name_of(entry).to_lowercase()).collect();
    let has = |ending: &str| names.iter().any(|name| name.trim_end_matches(".gz").ends_with(ending));
    let has_lists =
        ENDINGS.iter().any(|(_, features, barcodes)| has(barcodes) && features.iter().any(|list| has(list)));
    // A matrix.mtx with only one of its two lists still makes a 10x folder, so that reading it fails with an
    // error that names the missing list.
    let has_a_list = has("barcodes.tsv") || has("features.tsv") || has("genes.tsv");
    (has(".mtx") && has_lists) || (has("matrix.mtx") && has_a_list)
}

/// The names of the files and folders in which single-cell pipelines put their counts, in order of
/// preference. Most hold only the called cells: the barcodes that the pipeline judged to be real cells.
const CALLED_CELLS: [&str; 16] = [
    // The names that Cell Ranger, Space Ranger and Xenium use.
    "filtered_feature_bc_matrix",
    "filtered_feature_bc_matrix.h5",
    "sample_filtered_feature_bc_matrix",
    "sample_filtered_feature_bc_matrix.h5",
    "filtered_gene_bc_matrices",
    "filtered_gene_bc_matrices_h5.h5",
    "cell_feature_matrix",
    "cell_feature_matrix.h5",
    "outs",
    // The names that kallisto uses.
    "counts_filtered",
    "counts_unfiltered",
    // The names that Parse Biosciences uses.
    "DGE_filtered",
    "DGE_unfiltered",
    "all-sample",
    "all-well",
    // The name that STARsolo uses.
    "filtered",
];

/// Names of files and folders that mark the folder around them as the output of a single-cell pipeline. A
/// folder with none of these, and fewer than two of [`CALLED_CELLS`], is taken to be the user's own
/// collection of parts.
const SIGNS_OF_A_RUN: [&str; 23] = [
    "raw_feature_bc_matrix",
    "raw_feature_bc_matrix.h5",
    "sample_raw_feature_bc_matrix",
    "raw_gene_bc_matrices",
    "web_summary.html",
    "metrics_summary.csv",
    "molecule_info.h5",
    "sample_molecule_info.h5",
    "spatial",
    "analysis",
    "experiment.xenium",
    "_invocation",
    "run_info.json",
    "kb_info.json",
    "report",
    "process",
    "all-sample",
    "all-well",
    "binned_outputs",
    "per_sample_outs",
    "cloupe.cloupe",
    "Features.stats",
    "raw",
];

/// If `folder` is the whole output of a single-cell pipeline, returns the one entry in it to read. The other
/// entries hold the same cells again, or no counts.
pub fn counts_of_run(folder: &Path, files: &Files) -> Result<Option<PathBuf>> {
    if !files.is_dir(folder) {
        return Ok(None);
    }
    let entries = files.entries(folder).unwrap_or_default();
    let has = |name: &&str| entries.iter().any(|entry| name_of(entry) == *name);
    let called: Vec<&PathBuf> = CALLED_CELLS.iter().filter_map(|name| only_entry(&entries, name)).collect();
    if called.len() < 2 && !SIGNS_OF_A_RUN.iter().any(has) {
        return Ok(None);
    }
    for inner in called {
        // Names such as `filtered` and `outs` are common, so a folder with such a name is used only if a
        // matrix is found in it.
        let is_counts = match files.is_dir(inner) {
            true => holds_counts(inner, files),
            false => inner.extension().is_some(),
        };
        if is_counts && !is_tenx_folder(folder, files) {
            return Ok(Some(inner.clone()));
        }
    }
    for (name, holds, example) in [
        ("binned_outputs", "the counts at several sizes of bin", "square_008um"),
        ("per_sample_outs", "the counts of each sample apart", "*/count"),
    ] {
        if has(&name) {
            return Err(Error::data(format!(
                "{} holds {holds}.\nGive those to read, such as '{}'.",
                folder.display(),
                folder.join(name).join(example).display()
            )));
        }
    }
    Ok(None)
}

/// The entry called `name`, if there is exactly one. An .h5 file may have a prefix, since downloads put the
/// sample's name first.
fn only_entry<'e>(entries: &'e [PathBuf], name: &str) -> Option<&'e PathBuf> {
    let is_file = name.ends_with(".h5");
    let mut found =
        entries.iter().filter(|entry| name_of(entry) == name || (is_file && name_of(entry).ends_with(name)));
    let first = found.next();
    if found.next().is_none() { first } else { None }
}

fn holds_counts(folder: &Path, files: &Files) -> bool {
    // Cell Ranger 2 has a folder for each genome.
    let is_of_genomes = name_of(folder) == "filtered_gene_bc_matrices";
    let is_called =
        |entry: &PathBuf| CALLED_CELLS.contains(&&*name_of(entry)) && name_of(entry).contains('_');
    is_of_genomes || is_tenx_folder(folder, files) || files.entries(folder).iter().flatten().any(is_called)
}
