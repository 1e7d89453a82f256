//! Public data files, against the shapes and sums that SciPy, anndata, h5py and pandas give.
//!
//! `NMFSTREAM_TEST_DATA=folder cargo test --lib real_files -- --ignored`

use std::path::PathBuf;

use crate::config::Settings;
use crate::input::{Source, load};
use crate::runtime::Context;

/// Samples, features and sum; or words of the refusal.
type Expected = Result<(usize, usize, f64), &'static str>;

/// A `dataset` follows its file's name after a colon.
const FILES: &[(&str, Expected)] = &[
    ("10x/v2", Ok((12, 343, 12.0))),
    ("10x/v3", Ok((1107, 507, 41_549.0))),
    ("10x/h5/filtered_feature_bc_matrix.h5", Ok((1107, 507, 41_549.0))),
    ("10x/h5/filtered_gene_bc_matrices_h5.h5", Ok((12, 343, 12.0))),
    ("10x/h5/multiple_genomes.h5", Err("2 matrices to choose from")),
    ("10x/h5/multiple_genomes.h5:another_genome", Ok((12, 343, 13.0))),
    ("10x/h5/raw_probe_bc_matrix.h5", Ok((4987, 1000, 3372.0))),
    ("golub/ALL_AML_data.txt", Ok((5000, 38, 65_006_387.0))),
    ("golub/labels.tsv", Err("no numeric column")),
    ("h5ad/anndata-0.11.4.h5ad", Err("no matrix")),
    ("h5ad/anndata-0.7.0.h5ad", Ok((30, 20, 285.0))),
    ("h5ad/anndata-0.7.0.h5ad:raw/X", Ok((30, 40, 627.0))),
    ("h5ad/anndata-0.7.8.h5ad", Ok((30, 20, 302.0))),
    ("h5ad/anndata-0.7.8.h5ad:raw/X", Ok((30, 40, 568.0))),
    ("h5ad/nan.h5ad", Err("AAACATACAACCAC-1")),
    ("h5ad/subset_100_100.h5ad", Ok((100, 100, 14.0))),
    ("mtx/LICENSE.txt", Err("ragged")),
    ("mtx/array_symmetric.mtx", Ok((3, 3, 204.0))),
    ("mtx/array_symmetric_general.mtx", Ok((3, 3, 204.0))),
    ("mtx/coordinate_pattern_symmetric_row.mtx", Ok((3, 3, 4.0))),
    ("mtx/coordinate_pattern_symmetric_row_general.mtx", Ok((3, 3, 4.0))),
    ("mtx/coordinate_symmetric_row.mtx", Ok((3, 3, 90.0))),
    ("mtx/coordinate_symmetric_row_general.mtx", Ok((3, 3, 90.0))),
    ("mtx/kepner_gilbert_graph.mtx", Ok((7, 7, 12.0))),
    ("mtx/matrix_array_integer_general.mtx", Ok((3, 2, 72.0))),
    ("mtx/matrix_array_real_general.mtx", Ok((3, 2, 72.0))),
    ("mtx/matrix_coordinate_complex_general.mtx", Err("values are complex")),
    ("mtx/matrix_coordinate_integer_general.mtx", Ok((3, 3, 3.0))),
    ("mtx/matrix_coordinate_pattern_general.mtx", Ok((3, 3, 3.0))),
    ("mtx/matrix_coordinate_pattern_symmetric.mtx", Ok((3, 3, 5.0))),
    ("mtx/matrix_coordinate_real_general.mtx", Ok((3, 3, 3.0))),
    ("mtx/matrix_coordinate_real_skew-symmetric.mtx", Err("negative")),
    ("mtx/matrix_coordinate_real_symmetric.mtx", Ok((3, 3, 90.0))),
    ("mtx/nist_ex1.mtx", Err("negative")),
    ("mtx/nist_ex1_freeformat.mtx", Err("negative")),
    ("mtx/nist_ex1_more_freeformat.mtx", Err("negative")),
    ("mutations/Samples_SBS.txt", Ok((96, 21, 183_916.0))),
    ("mutations/csv_example.csv", Ok((96, 9, 113_144.0))),
    ("news/docs_by_terms.mtx.gz", Ok((18_846, 29_133, 2_946_598.0))),
    ("news/terms.txt", Err("no numeric column")),
    ("pbmc3k/cell_types.txt", Err("no numeric column")),
    ("pbmc3k/pbmc3k.h5ad", Ok((2700, 13_714, 6_386_518.0))),
];

#[test]
#[ignore = "needs the public data files, in the folder that NMFSTREAM_TEST_DATA names"]
fn each_file_loads_or_is_refused_for_its_reason() {
    let folder =
        PathBuf::from(std::env::var_os("NMFSTREAM_TEST_DATA").expect("NMFSTREAM_TEST_DATA is not set"));
    let mut surprises = Vec::new();
    for (name, expected) in FILES {
        let (file, dataset) = name.split_once(':').map_or((*name, None), |(file, inner)| (file, Some(inner)));
        let mut settings = Settings::default();
        (settings.input.path, settings.input.dataset) = (vec![folder.join(file)], dataset.map(Into::into));
        let context = Context::new(256 << 20, std::env::temp_dir(), &());
        let loaded = load(&Source::files(), &settings, &context);
        match (loaded.map(|data| (data.matrix.samples, data.matrix.features, data.stats.sum)), expected) {
            (Ok(found), Ok(expected)) if found == *expected => {}
            (Err(why), Err(words)) if why.to_string().contains(words) => {}
            (found, _) => surprises.push(format!("{name}: {found:?}")),
        }
    }
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));
}
