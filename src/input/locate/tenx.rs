//! Finds a single-cell matrix and the feature and barcode files that name its genes and cells, as 10x Genomics,
//! kallisto and Parse Biosciences write them. Also picks that matrix out of the whole output of a pipeline.

use std::path::{Path, PathBuf};

use super::bytes::ByteSource;
use super::location::{entries, name_of};
use crate::config::{InputFormat, InputSettings, is_on_the_web};
use crate::error::{Error, Result};
use crate::runtime::Files;

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// The layout of 10x Genomics. Genes are rows. Each line of the feature file has an ID, optionally followed by a
    /// symbol and a type.
    TenX,
    /// The layout of kallisto. Cells are rows. The genes' IDs are in one file, and their symbols, if any, in another.
    Kallisto,
    /// The layout of Parse Biosciences. Cells are rows, and the feature and barcode files are CSV with headers.
    Parse,
}

/// For each layout, the possible endings of its feature file's name, and the ending of its barcode file's name.
const ENDINGS: [(Layout, &[&str], &str); 3] = [
    (Layout::TenX, &["features.tsv", "genes.tsv"], "barcodes.tsv"),
    (Layout::Kallisto, &["genes.txt"], "barcodes.txt"),
    (Layout::Parse, &["all_genes.csv", "genes.csv"], "cell_metadata.csv"),
];

/// The feature and barcode files that lie beside a single-cell matrix, as paths or as open files.
#[derive(Clone)]
pub struct Lists<F> {
    pub layout: Layout,
    pub features: F,
    pub barcodes: F,
    /// The file of gene symbols, if there is one. Only kallisto's layout keeps them in a file of their own.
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

/// A file's name without ".gz", or `None` if the name starts with a dot or is not UTF-8.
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

/// The files in a folder whose names end in "matrix.mtx", or its `.mtx` files if there are none of those. A further
/// ".gz" is allowed, and hidden files are left out.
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

/// Finds the feature and barcode files of a 10x matrix called `PREFIXmatrix.mtx`. Their names must have the same
/// prefix, as in `PREFIXbarcodes.tsv`.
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

/// Finds the feature and barcode files for a matrix that may share them with other matrices, as STAR's
/// `UniqueAndMult-EM.mtx` and kallisto's `cells_x_genes.mature.mtx` do. It takes the pair with the longest prefix that
/// also starts the matrix's name. The prefix is empty or ends in `_`, `.` or `-`. Nothing is looked for beside a matrix
/// on the web.
fn shared_lists(matrix: &Path, files: &Files) -> Option<Lists<PathBuf>> {
    if !is_matrix(matrix) || is_on_the_web(matrix) {
        return None;
    }
    let name = plain_name(matrix)?;
    let word_ends = name.rmatch_indices(['_', '.', '-']).map(|(at, _)| at + 1);
    for start in word_ends.chain([0]).map(|end| &name[..end]) {
        for (layout, features, barcodes) in ENDINGS {
            // A matrix called `PREFIXmatrix.mtx` takes 10x feature and barcode files only with that same prefix, which
            // `own_lists` has tried. A plain barcodes.tsv beside GSM2_matrix.mtx belongs to another matrix.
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

/// The feature, barcode and gene symbol files that may affect how `part` is read, but that the fingerprint of the
/// part's own files leaves out.
pub fn lists_to_watch(part: &Path, settings: &InputSettings, files: &Files) -> Vec<PathBuf> {
    let found = if files.is_dir(part) {
        // The fingerprint of a folder already covers its .tsv files, and so 10x's feature and barcode files.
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
    // A matrix.mtx with only a feature file or only a barcode file still makes a 10x folder, so that reading it fails
    // with an error that names the missing file.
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

/// If `folder` is the whole output of a single-cell pipeline, returns the one entry in it to read. The other entries
/// hold the same cells again, or no counts. Fails if the counts are split by bin size or by sample, since the user must
/// then choose.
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
        // Names such as `filtered` and `outs` are common, so such a folder is used only if the names in it show that it
        // holds counts. A file is used only if its name has an extension.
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
