//! Loads public data files, and compares their shapes and sums with those that SciPy, anndata, h5py, pandas and
//! pyarrow give.

use super::*;

fn public(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("NMFSTREAM_TEST_DATA").expect("NMFSTREAM_TEST_DATA is not set")).join(name)
}

/// The expected numbers of samples and features and the sum of the values, or words that the expected error contains.
type Expected = Result<(usize, usize, f64), &'static str>;

/// Each file with its expected result. A name after a colon is the value of the `dataset` setting.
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
#[ignore = "needs the files that NMFSTREAM_TEST_DATA names"]
fn each_file_loads_or_is_refused_for_its_reason() {
    for (name, expected) in FILES {
        let (file, inner) = name.split_once(':').unwrap_or((name, ""));
        let mut settings = settings(&public(file), "");
        settings.set("dataset", inner).unwrap();
        let loaded = load(&Source::files(), &settings, &context(256 << 20));
        match (loaded.map(|data| (data.matrix.rows, data.matrix.columns, data.stats.sum)), expected) {
            (Ok(found), Ok(expected)) if found == *expected => {}
            (Err(why), Err(words)) if why.to_string().contains(words) => {}
            (found, _) => panic!("{name}: {found:?}"),
        }
    }
}

/// A file's name, the words of its error under default settings if it has one, and its shape and sum by pyarrow. The
/// shape and sum are of the numeric columns other than `id`, with negative and missing values as zeros.
type Case = (&'static str, &'static str, Option<(usize, usize, f64)>);

const CASES: [Case; 38] = [
    ("alltypes_dictionary", "", Some((2, 7, 25.20000002384186))),
    ("alltypes_plain", "", Some((8, 7, 100.80000009536744))),
    ("alltypes_plain.snappy", "", Some((2, 7, 25.20000002384186))),
    ("alltypes_tiny_pages", "", Some((7300, 9, 15515609.999738932))),
    ("alltypes_tiny_pages_plain", "", Some((7300, 9, 15515609.999738932))),
    ("byte_array_decimal", "", Some((24, 1, 300.0))),
    ("byte_stream_split.zstd", "negative", Some((300, 2, 224.26243690031765))),
    ("byte_stream_split_extended.gzip", "", Some((200, 12, 182104414806218.2))),
    ("concatenated_gzip_members", "", Some((513, 1, 131841.0))),
    ("datapage_v1-snappy-compressed-checksum", "negative", Some((5120, 2, 5562066201600.0))),
    ("datapage_v1-uncompressed-checksum", "negative", Some((5120, 2, 5562066201600.0))),
    ("datapage_v2.snappy", "ragged", None),
    ("datapage_v2_empty_datapage.snappy", "missing", Some((1, 1, 0.0))),
    ("delta_binary_packed", "negative", Some((200, 66, 4.0010740898216616e21))),
    ("delta_encoding_optional_column", "missing", Some((100, 9, 579855404.0))),
    ("delta_encoding_required_column", "", Some((100, 9, 588623082.0))),
    ("fixed_length_decimal", "", Some((24, 1, 300.0))),
    ("fixed_length_decimal_legacy", "", Some((24, 1, 300.0))),
    ("float16_nonzeros_and_nans", "missing", Some((8, 1, 3.0))),
    ("float16_zeros_and_nans", "missing", Some((3, 1, 0.0))),
    ("floating_orders_nan_count", "negative", Some((50, 6, 219.0))),
    ("hadoop_lz4_compressed", "", Some((4, 2, 6374419301.525))),
    ("int32_decimal", "", Some((24, 1, 300.0))),
    ("int32_with_null_pages", "negative", Some((1000, 1, 378085110672.0))),
    ("int64_decimal", "", Some((24, 1, 300.0))),
    ("list_columns", "ragged", None),
    ("lz4_raw_compressed", "", Some((4, 2, 6374419301.525))),
    ("nan_in_stats", "missing", Some((2, 1, 1.0))),
    ("non_hadoop_lz4_compressed", "", Some((4, 2, 6374419301.525))),
    ("nonnullable.impala", "negative", Some((1, 1, 0.0))),
    ("nullable.impala", "ragged", None),
    ("nulls.snappy", "no numeric column", None),
    ("old_list_structure", "", Some((1, 4, 10.0))),
    ("page_v2_empty_compressed", "missing", Some((10, 1, 0.0))),
    ("repeated_primitive_no_list", "ragged", None),
    ("rle-dict-snappy-checksum", "", Some((1000, 1, 0.0))),
    ("single_nan", "missing", Some((1, 1, 0.0))),
    ("sort_columns", "missing", Some((6, 1, 6.0))),
];

#[test]
#[ignore = "needs the files that NMFSTREAM_TEST_DATA names"]
fn the_parquet_test_files_load_as_in_pyarrow_or_are_refused_for_a_true_reason() {
    let folder = public("parquet-testing");
    for (name, reason, expected) in CASES {
        let path = folder.join(format!("{name}.parquet"));
        match reason {
            "" => drop(open(&path, "").unwrap()),
            _ => assert_refused(open(&path, ""), ErrorKind::Data, &[name, reason]),
        }
        let Some((samples, features, sum)) = expected else { continue };
        let Dataset { matrix, stats, .. } = open(&path, "negative = 'clip'\nmissing = 'zero'").unwrap();
        assert_eq!((matrix.rows, matrix.columns), (samples, features), "{name}");
        assert!((stats.sum - sum).abs() <= 1e-7 * sum, "{name} sums to {}, not {sum}", stats.sum);
    }
}
