use arrow::array::{
    BooleanArray, Decimal128Array, DictionaryArray, FixedSizeListArray, Float64Array, Int8Array, Int32Array,
    Int64Array, ListArray, StructArray, UInt64Array,
};
use arrow::datatypes::{Float64Type, Int32Type};
use ndarray::{array, s};

use super::*;
use crate::error::ErrorKind::{Data, Settings as BadSettings};

fn lists(rows: impl IntoIterator<Item = Option<Vec<f64>>>) -> ArrayRef {
    let rows = rows.into_iter().map(|row| row.map(|row| row.into_iter().map(Some)));
    Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(rows))
}

fn text(cells: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(cells.to_vec()))
}

fn floats(cells: &[f64]) -> ArrayRef {
    Arc::new(Float64Array::from(cells.to_vec()))
}

#[test]
fn a_wide_table_keeps_its_values_names_and_labels() {
    for (one_in, batch_rows) in [(1, 2000), (2, 1000), (30, 77)] {
        let folder = Folder::new();
        let values = sample(1001, 37, one_in);
        for path in folder.every_table(&wide(&values, 0), batch_rows) {
            let dataset = open(&path, "").unwrap();
            assert_eq!(values_of(&dataset.matrix), values);
            assert_eq!(
                (labels_of(&dataset), names_of(&dataset)),
                (numbered("s", 0..1001), numbered("f", 0..37))
            );
            let transposed = open(&path, "samples = 'columns'").unwrap();
            assert_eq!(values_of(&transposed.matrix), values.t());
            assert_eq!(
                (names_of(&transposed), labels_of(&transposed)),
                (numbered("s", 0..1001), numbered("f", 0..37))
            );
        }
    }
}

#[test]
fn columns_of_every_numeric_type_are_features_and_an_index_is_not() {
    let batch = table(vec![
        ("id", Arc::new(Int64Array::from(vec![7, 8]))),
        ("flag", Arc::new(BooleanArray::from(vec![true, false]))),
        ("kind", Arc::new(["x", "y"].into_iter().collect::<DictionaryArray<Int32Type>>())),
        ("price", Arc::new(Decimal128Array::from(vec![150, 25]).with_precision_and_scale(5, 2).unwrap())),
        ("day", Arc::new(Int32Array::from(vec![3, 4]))),
        ("count", Arc::new(Int32Array::from(vec![Some(70000), None]))),
    ]);
    let pandas =
        std::collections::HashMap::from([("pandas".to_owned(), r#"{"index_columns": ["day"]}"#.to_owned())]);
    let batch = batch.clone().with_schema(Arc::new((*batch.schema()).clone().with_metadata(pandas))).unwrap();
    let folder = Folder::new();
    for path in folder.every_table(&batch, 2) {
        let dataset = open(&path, "missing = 'zero'").unwrap();
        assert_eq!(values_of(&dataset.matrix), array![[1., 1.5, 70000.], [0., 0.25, 0.]]);
        assert_eq!(labels_of(&dataset), ["7 x 3", "8 y 4"]);
        assert_refused(open(&path, ""), Data, &["missing", "row 1 (\"8\"), column 2 (\"count\")"]);
        assert_eq!(names_of(&open(&path, "columns = ['price', 'f*']").unwrap()), ["price", "flag"]);
        assert_refused(open(&path, "columns = ['prise']"), BadSettings, &["nearest is \"price\""]);
    }
}

#[test]
fn tables_without_numbers_are_refused() {
    let folder = Folder::new();
    for path in folder.every_table(&table(vec![("name", text(&["a"]))]), 1) {
        assert_refused(open(&path, ""), Data, &["no numeric column", "\"name\""]);
    }
    for batch in [table(vec![("a", floats(&[]))]), table(vec![("a", lists([]))])] {
        folder
            .every_table(&batch, 1)
            .iter()
            .for_each(|path| assert_refused(open(path, ""), Data, &["no rows"]));
    }
}

#[test]
fn vector_columns_of_every_kind_give_their_matrix() {
    let folder = Folder::new();
    let values = sample(50, 9, 3);
    let rows = || values.rows().into_iter().map(|row| row.to_vec());
    let fixed = rows().map(|row| Some(row.into_iter().map(Some)));
    let is_dense = |row: usize| row.is_multiple_of(3);
    let places = |row: Vec<f64>| (0..9).filter(move |&at| row[at as usize] > 0.0).map(Some);
    let indices = rows().enumerate().map(|(at, row)| (!is_dense(at)).then(|| places(row)));
    let entries = rows()
        .enumerate()
        .map(|(at, row)| Some(row.into_iter().filter(|&v| is_dense(at) || v > 0.0).collect()));
    let spark = StructArray::from(table(vec![
        ("type", Arc::new((0..50).map(|at| i8::from(is_dense(at))).collect::<Int8Array>())),
        ("size", Arc::new((0..50).map(|at| (!is_dense(at)).then_some(9)).collect::<Int32Array>())),
        ("indices", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(indices))),
        ("values", lists(entries)),
    ]));
    let fixed = FixedSizeListArray::from_iter_primitive::<Float64Type, _, _>(fixed, 9);
    for column in [lists(rows().map(Some)), Arc::new(fixed), Arc::new(spark)] {
        let batch = table(vec![("label", Arc::new((0..50).collect::<Int32Array>())), ("features", column)]);
        for path in folder.every_table(&batch, 7) {
            let dataset = open(&path, "").unwrap();
            assert_eq!(
                (values_of(&dataset.matrix), labels_of(&dataset)),
                (values.clone(), numbered("", 0..50))
            );
            assert_eq!(values_of(&open(&path, "samples = 'columns'").unwrap().matrix), values.t());
        }
    }
}

#[test]
fn a_short_vector_is_refused_and_a_null_one_is_missing() {
    let folder = Folder::new();
    let ragged = lists([Some(vec![1., 2.]), Some(vec![1., 2.]), Some(vec![3.])]);
    for path in folder.every_table(&table(vec![("v", ragged)]), 2) {
        assert_refused(open(&path, ""), Data, &["row 2", "has 1 values", "ragged"]);
    }
    for path in folder.every_table(&table(vec![("v", lists([None, Some(vec![1., 2.])]))]), 1) {
        assert_refused(open(&path, ""), Data, &["missing", "row 0"]);
        assert_eq!(values_of(&open(&path, "missing = 'zero'").unwrap().matrix), array![[0., 0.], [1., 2.]]);
    }
}

#[test]
fn a_shuffled_long_table_is_sorted_and_its_duplicates_are_summed() {
    let folder = Folder::new();
    let values = sample(90, 70, 1);
    let cells = || (0..2 * values.len()).map(|at| at * 4099 % values.len()).map(|at| (at / 70, at % 70));
    let key = |at: usize| (at as i64 - 5) * if at.is_multiple_of(2) || at > 30 { 1 << 40 } else { 1 };
    let mut order: Vec<_> = (0..70).collect();
    order.sort_by_key(|&at| key(at));
    let batch = table(vec![
        ("count", Arc::new(cells().map(|cell| values[cell] / 2.0).collect::<Float64Array>())),
        ("doc", Arc::new(cells().map(|(row, _)| u64::MAX - 89 + row as u64).collect::<UInt64Array>())),
        ("number", Arc::new(cells().map(|(_, column)| key(column)).collect::<Int64Array>())),
        ("term", Arc::new(cells().map(|(_, column)| Some(format!("f{column}"))).collect::<StringArray>())),
    ]);
    for path in folder.every_table(&batch, 5000) {
        let dataset = open(&path, "triples = ['doc', 'term', 'count']").unwrap();
        assert_eq!((values_of(&dataset.matrix), names_of(&dataset)), (values.clone(), numbered("f", 0..70)));
        assert_eq!(labels_of(&dataset)[89], u64::MAX.to_string());
        let dataset = open(&path, "triples = ['doc', 'number', 'count']").unwrap();
        assert_eq!(values_of(&dataset.matrix), values.select(ndarray::Axis(1), &order));
        assert_eq!(names_of(&dataset), order.iter().map(|&at| key(at).to_string()).collect::<Vec<_>>());
    }
}

#[test]
fn text_keys_label_samples_in_the_order_that_they_come() {
    let folder = Folder::new();
    let long = |values| {
        table(vec![("user", text(&["zo", "al", "zo"])), ("item", text(&["b", "a", "a"])), ("n", values)])
    };
    let triples = "triples = ['user', 'item', 'n']";
    let dataset = open(&folder.parquet("v.parquet", &long(floats(&[1., 2., 3.])), 2), triples).unwrap();
    assert_eq!(
        (values_of(&dataset.matrix), labels_of(&dataset)),
        (array![[3., 1.], [2., 0.]], vec!["zo".into(), "al".into()])
    );
    let path = folder.parquet("v.parquet", &long(floats(&[1., 2.5, -3.])), 2);
    assert_refused(open(&path, triples), Data, &["-3", "row 2 (user = zo, item = a)"]);
    assert_refused(open(&path, "triples = ['user', 'n', 'item']"), Data, &["2.5", "value last"]);
}

#[test]
fn text_keys_that_outgrow_the_budget_give_the_same_samples_and_are_counted() {
    let folder = Folder::new();
    let entries = 0..20_000u64;
    let draw = |stream: u64, at: u64, below: u64| crate::random::bits(1, stream, at) % below;
    let user =
        |at: u64| Some(draw(0, at, 4000)).map(|user| format!("{}é{user}", "x".repeat(user as usize % 150)));
    let batch = table(vec![
        ("user", Arc::new(entries.clone().map(user).collect::<StringArray>())),
        ("item", Arc::new(entries.clone().map(|at| draw(1, at, 3)).collect::<UInt64Array>())),
        ("n", Arc::new(entries.clone().map(|at| 0.1 * draw(2, at, 99) as f64).collect::<Float64Array>())),
    ]);
    let path = folder.parquet("v.parquet", &batch, 500);
    let triples = "triples = ['user', 'item', 'n']";
    let mut seen = std::collections::HashSet::new();
    let users: Vec<_> = entries.filter_map(user).filter(|user| seen.insert(user.clone())).collect();
    assert_eq!(labels_of(&open(&path, triples).unwrap()), users);
    let found = crate::input::survey(&Source::files(), &settings(&path, triples), &context(TIGHT)).unwrap();
    assert_eq!((found.samples, found.features), (users.len(), 3));
}

#[test]
fn a_footer_that_outgrows_the_budget_is_read_a_few_row_groups_at_a_time() {
    let folder = Folder::new();
    let values = sample(1200, 40, 1);
    let path = folder.parquet("v.parquet", &wide(&values, 0), 2);
    let bytes = fs::read(&path).unwrap();
    assert!(bytemuck::pod_read_unaligned::<u32>(&bytes[bytes.len() - 8..][..4]) > 3 << 19);
    let dataset = open(&path, "").unwrap();
    assert_eq!((values_of(&dataset.matrix), labels_of(&dataset)), (values, numbered("s", 0..1200)));
}

#[test]
fn parts_are_read_in_natural_order_and_matched_by_name() {
    let folder = Folder::new();
    let values = sample(30, 3, 1);
    let part =
        |rows: std::ops::Range<usize>| wide(&values.slice(s![rows.clone(), ..]).to_owned(), rows.start);
    folder.parquet("v/day=a%2Fb/part-2.parquet", &part(0..10), 4);
    folder.parquet("v/day=a%2Fb/part-3.parquet", &part(10..10), 4);
    folder.parquet("v/day=a%2Fb/part-10.parquet", &part(10..25).project(&[3, 2, 0, 1]).unwrap(), 4);
    folder.parquet("v/day=c/part-0.parquet", &part(25..30), 4);
    folder.write("v/_SUCCESS", "");
    for path in [folder.path("v"), folder.0.path().join("v/*/*.parquet")] {
        let dataset = open(&path, "").unwrap();
        assert_eq!(values_of(&dataset.matrix), values);
        assert_eq!(labels_of(&dataset)[24..26], ["s24 a/b", "s25 c"]);
    }
    assert_eq!(values_of(&open(&folder.path("v"), "samples = 'columns'").unwrap().matrix), values.t());
    let changed = table(vec![
        ("f0", floats(&[1.])),
        ("f1", text(&["1"])),
        ("f2", floats(&[1.])),
        ("name", text(&["x"])),
    ]);
    folder.parquet("v/day=c/part-1.parquet", &changed, 4);
    assert_refused(open(&folder.path("v"), ""), Data, &["part-1.parquet", "\"f1\"", "not numeric"]);
}

#[test]
fn a_truncated_table_is_refused() {
    let folder = Folder::new();
    for path in folder.every_table(&wide(&sample(40, 3, 1), 0), 40) {
        let bytes = fs::read(&path).unwrap();
        for length in [1, 9, bytes.len() / 2, bytes.len() - 20] {
            fs::write(&path, &bytes[..length]).unwrap();
            assert_refused(open(&path, ""), Data, &["truncated"]);
        }
    }
}

#[test]
fn no_changed_byte_brings_a_table_reader_down() {
    let folder = Folder::new();
    for path in folder.every_table(&wide(&sample(5, 2, 1), 0), 3) {
        let bytes = fs::read(&path).unwrap();
        let refused = (0..bytes.len()).step_by(3).filter(|&at| {
            let mut changed = bytes.clone();
            changed[at] ^= 0x80 >> (at % 8);
            fs::write(&path, changed).unwrap();
            load(&Source::files(), &settings(&path, ""), &context(64 << 20)).is_err()
        });
        assert!(refused.count() > 10);
    }
}

#[test]
fn a_glob_reads_each_file_once_and_passes_over_what_a_folder_would() {
    let folder = Folder::new();
    let part = wide(&sample(2, 3, 1), 0);
    for name in ["v/a/p.parquet", "v/b/p.parquet", "v/_temporary/0/p.parquet"] {
        folder.parquet(name, &part, 4);
    }
    for (glob, samples) in [("v", 4), ("v/**/*", 4), ("v/**/*.parquet", 4), ("v/_temp*/*/*.parquet", 2)] {
        assert_eq!(open(&folder.0.path().join(glob), "").unwrap().matrix.rows, samples, "{glob}");
    }
}

#[test]
fn a_later_parts_labels_take_the_first_ones_type_only_if_none_changes() {
    let folder = Folder::new();
    let part = |name, ids| folder.parquet(name, &table(vec![("id", ids), ("x", floats(&[1.]))]), 4);
    part("v/0.parquet", Arc::new(Int64Array::from(vec![1])));
    for ids in [floats(&[2.]), text(&["2"])] {
        part("v/1.parquet", ids);
        assert_eq!(labels_of(&open(&folder.path("v"), "").unwrap()), ["1", "2"]);
    }
    for ids in [floats(&[2.5]), text(&["007"]), text(&["x"])] {
        part("v/1.parquet", ids);
        assert_refused(open(&folder.path("v"), ""), Data, &["1.parquet", "\"id\"", "one type"]);
    }
}

#[test]
fn long_labels_are_kept_in_small_batches() {
    let folder = Folder::new();
    let documents = numbered(&"word ".repeat(1000), 0..1000);
    let values = floats(&[1.; 1000]);
    let batch = table(vec![("text", Arc::new(StringArray::from(documents.clone()))), ("x", values)]);
    for path in folder.every_table(&batch, 1000) {
        let dataset = load(&Source::files(), &settings(&path, ""), &context(AMPLE)).unwrap();
        assert_eq!(labels_of(&dataset), documents);
        assert!(dataset.labels.unwrap().batches().all(|batch| batch.unwrap().num_rows() * 5000 <= 1 << 20));
    }
}

#[test]
fn a_survey_counts_more_integer_keys_than_it_can_hold() {
    let keys = |key: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values((0..9000).map(key))) as ArrayRef;
    let batch =
        table(vec![("s", keys(|at| (at % 4001) << 30)), ("f", keys(|at| at % 5)), ("v", keys(|_| 1))]);
    let folder = Folder::new();
    let settings = settings(&folder.parquet("v.parquet", &batch, 500), "triples = ['s', 'f', 'v']");
    let found = crate::input::survey(&Source::files(), &settings, &context(TIGHT + (1 << 17))).unwrap();
    assert_eq!((found.samples, found.features), (4001, 5));
}
