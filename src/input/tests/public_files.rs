//! Files from apache/parquet-testing, in the folder `parquet-testing` under `NMFSTREAM_TEST_DATA`.

use super::*;

/// A file; why it is refused as it is, if it is; and what pyarrow gives as the shape and the sum of
/// its numeric columns but `id`, with negative and missing values as zeros.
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
    ("old_list_structure", "no numeric column", None),
    ("page_v2_empty_compressed", "missing", Some((10, 1, 0.0))),
    ("repeated_primitive_no_list", "ragged", None),
    ("rle-dict-snappy-checksum", "", Some((1000, 1, 0.0))),
    ("single_nan", "missing", Some((1, 1, 0.0))),
    ("sort_columns", "missing", Some((6, 1, 6.0))),
];

#[test]
#[ignore = "needs the files that NMFSTREAM_TEST_DATA names"]
fn the_parquet_test_files_load_as_in_pyarrow_or_are_refused_for_a_true_reason() {
    let folder = PathBuf::from(std::env::var_os("NMFSTREAM_TEST_DATA").unwrap()).join("parquet-testing");
    for (name, reason, expected) in CASES {
        let path = folder.join(format!("{name}.parquet"));
        match reason {
            "" => drop(open(&path, "").unwrap()),
            _ => assert_refused(open(&path, ""), ErrorKind::Data, &[name, reason]),
        }
        let Some((samples, features, sum)) = expected else { continue };
        let Dataset { matrix, stats, .. } = open(&path, "negative = 'clip'\nmissing = 'zero'").unwrap();
        assert_eq!((matrix.samples, matrix.features), (samples, features), "{name}");
        assert!((stats.sum - sum).abs() <= 1e-7 * sum, "{name} sums to {}, not {sum}", stats.sum);
    }
}
