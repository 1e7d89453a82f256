//! Tests of numeric columns that identify the samples, and of column names given in another letter case.

use arrow::array::{Float64Array, UInt64Array};

use super::*;
use crate::error::ErrorKind;

/// Writes a CSV table of 300 rows. Its first columns are named by `titles`, and `leading` gives their cells for each
/// row. Six columns of counts follow.
fn text_table(folder: &Folder, titles: &str, leading: impl Fn(usize) -> String) -> PathBuf {
    let counts = sample(300, 6, 2);
    let row = |row: usize| {
        let cells: Vec<_> = counts.row(row).iter().map(|count| (*count as usize % 7).to_string()).collect();
        format!("{},{}\n", leading(row), cells.join(","))
    };
    folder.write("v.csv", format!("{titles},g0,g1,g2,g3,g4,g5\n{}", (0..300).map(row).collect::<String>()))
}

#[test]
fn a_group_and_the_number_within_it_are_both_labels() {
    let folder = Folder::new();
    for (titles, group_size) in
        [("fov,cell_ID", 300), ("fov,cell_ID", 20), ("Tile,ObjectId", 50), ("site,spot_id", 50)]
    {
        let path =
            text_table(&folder, titles, |row| format!("{},{}", 1 + row / group_size, 1 + row % group_size));
        let dataset = open(&path, "").unwrap();
        assert_eq!(
            (names_of(&dataset), dataset.label_names().join(",")),
            (numbered("g", 0..6), titles.into())
        );
    }
}

#[test]
fn a_place_before_the_identifier_alone_is_a_warning() {
    let folder = Folder::new();
    let path = text_table(&folder, "dose,cell_ID", |row| format!("{},{row}", row % 3));
    let context = context(AMPLE);
    let dataset = load(&Source::files(), &settings(&path, ""), &context).unwrap();
    assert_eq!(names_of(&dataset)[0], "dose");
    assert!(context.warnings()[0].contains("\"dose\""));
}

#[test]
fn integers_too_long_to_be_counts_are_labels_with_all_their_digits() {
    let folder = Folder::new();
    let number = |row: usize| format!("7{:035}", row * 7919 % 300);
    for title in ["cell", "Entity"] {
        let dataset = open(&text_table(&folder, title, number), "").unwrap();
        assert_eq!(names_of(&dataset), numbered("g", 0..6));
        assert_eq!(labels_of(&dataset), (0..300).map(number).collect::<Vec<_>>());
    }
    let batch = table(vec![
        ("watts", Arc::new(Float64Array::from(vec![3.8e26, 1.1e27]))),
        ("count", Arc::new(UInt64Array::from(vec![3, 4]))),
        ("hash", Arc::new(UInt64Array::from(vec![u64::MAX, 1 << 60]))),
    ]);
    assert_eq!(names_of(&open(&folder.parquet("v.parquet", &batch, 2), "").unwrap()), ["watts", "count"]);
}

#[test]
fn a_name_in_another_case_finds_the_one_column_that_fits() {
    let folder = Folder::new();
    let path = folder.write("v.csv", "USER,ITEM,RATING,AGE,Kind,KIND\n1,1,4,30,a,b\n2,5,3,40,c,d\n");
    let long = open(&path, "triples = ['user', 'item', 'rating']\nid_columns = ['age', 'Kind']").unwrap();
    assert_eq!(
        (long.label_names().join(" "), labels_of(&long)[1].as_str()),
        ("USER AGE Kind".into(), "2 40 c")
    );
    let wide = open(&path, "columns = ['rating', 'item']\nid_columns = ['user']").unwrap();
    assert_eq!(
        (names_of(&wide).join(" "), wide.label_names().join(" ")),
        ("RATING ITEM".into(), "USER".into())
    );
    assert_refused(
        open(&path, "id_columns = ['kind']"),
        ErrorKind::Settings,
        &["\"kind\"", "no such column"],
    );
    let column = || Arc::new(UInt64Array::from(vec![1, 2])) as ArrayRef;
    let batch = table(vec![("DOC", column()), ("TERM", column()), ("N", column())]);
    let path = folder.parquet("v.parquet", &batch, 2);
    assert_eq!(open(&path, "triples = ['doc', 'term', 'n']").unwrap().label_names(), ["DOC"]);
}
