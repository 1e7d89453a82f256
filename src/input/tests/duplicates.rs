//! Tests of inputs that list a pair of sample and feature more than once.

use ndarray::array;

use super::*;
use crate::error::ErrorKind::Data;

/// Entries as row, column and value, counted from 1. Two pairs are repeated, and in neither is the last value the
/// largest.
const ENTRIES: [(u32, u32, u32); 7] =
    [(2, 3, 9), (1, 1, 5), (2, 3, 4), (1, 2, 7), (2, 1, 6), (1, 1, 4), (2, 3, 2)];

fn expected() -> [(&'static str, Array2<f64>); 3] {
    [
        ("sum", array![[9., 7., 0.], [6., 0., 15.]]),
        ("mean", array![[4.5, 7., 0.], [6., 0., 5.]]),
        ("last", array![[4., 7., 0.], [6., 0., 2.]]),
    ]
}

fn lines(entries: &[(u32, u32, u32)], separator: &str) -> String {
    entries
        .iter()
        .map(|(row, column, value)| format!("{row}{separator}{column}{separator}{value}\n"))
        .collect()
}

/// Writes the entries in three text formats. Returns each file with the settings that read it, and the words by which
/// an error names its first repeated pair.
fn files(folder: &Folder) -> [(PathBuf, &'static str, &'static str); 3] {
    let banner = "%%MatrixMarket matrix coordinate integer general\n2 3 7\n";
    folder.write("parts/2.csv", format!("u,i,r\n{}", lines(&ENTRIES[..4], ",")));
    folder.write("parts/10.csv", format!("u,i,r\n{}", lines(&ENTRIES[4..], ",")));
    [
        (folder.write("v.mtx", format!("{banner}{}", lines(&ENTRIES, " "))), "", "row 0, column 0"),
        (folder.write("v.tns", lines(&ENTRIES, " ")), "", "row 0, column 0"),
        (folder.path("parts"), "triples = ['u', 'i', 'r']", "u = 1, i = 1"),
    ]
}

fn warnings(path: &Path, input: &str) -> Vec<String> {
    let context = context(AMPLE);
    load(&Source::files(), &settings(path, input), &context).unwrap();
    context.warnings()
}

#[test]
fn every_input_that_lists_pairs_merges_them_as_asked() {
    let folder = Folder::new();
    for (path, input, pair) in files(&folder) {
        for (rule, values) in expected() {
            let input = format!("{input}\nduplicates = '{rule}'");
            assert_eq!(values_of(&open(&path, &input).unwrap().matrix), values, "{path:?} {rule}");
            let transposed = open(&path, &format!("{input}\nsamples = 'columns'")).unwrap();
            assert_eq!(values_of(&transposed.matrix), values.t(), "{path:?} {rule}");
        }
        assert_refused(open(&path, &format!("{input}\nduplicates = 'error'")), Data, &[pair, "`duplicates`"]);
    }
}

#[test]
fn compressed_rows_merge_their_repeats_too() {
    let source =
        Source::csr((2, 3), &[0u32, 3, 7], &[0u32, 1, 0, 2, 2, 0, 2], &[5f32, 7., 4., 9., 4., 6., 2.]);
    let load_with = |rule: &str| {
        let mut settings = Settings::default();
        settings.set("duplicates", rule)?;
        load(&source, &settings, &context(AMPLE))
    };
    for (rule, values) in expected() {
        assert_eq!(values_of(&load_with(rule).unwrap().matrix), values, "{rule}");
    }
    assert_refused(load_with("error"), Data, &["row 0, column 0"]);
}

#[test]
fn the_refusal_names_the_part_and_its_own_row() {
    let folder = Folder::new();
    let banner = "%%MatrixMarket matrix coordinate integer general\n3 2 2\n";
    folder.write("v/a.mtx", format!("{banner}1 1 1\n3 2 1\n"));
    folder.write("v/b.mtx", format!("{banner}3 2 1\n3 2 1\n"));
    assert_refused(open(&folder.path("v"), "duplicates = 'error'"), Data, &["b.mtx", "row 2, column 1"]);
}

#[test]
fn sums_of_ratings_bring_a_warning_until_the_rule_is_set() {
    let folder = Folder::new();
    for (path, input, _) in files(&folder) {
        let given = warnings(&path, &format!("{input}\nabsent = 'missing'"));
        assert!(
            matches!(&given[..], [one] if one.starts_with("2 pairs") && one.contains("`duplicates`")),
            "{given:?}"
        );
        assert!(warnings(&path, &format!("{input}\nabsent = 'missing'\nduplicates = 'sum'")).is_empty());
        assert!(warnings(&path, input).is_empty());
    }
}

#[test]
fn a_dense_input_says_that_the_rule_has_no_effect() {
    let folder = Folder::new();
    let array = folder.npy("v.npy", "<f4", &[2, 2], false, [1f32, 2., 3., 4.].into_iter());
    for path in [array, folder.write("v.csv", "a,b\n1,2\n3,4\n")] {
        let given = warnings(&path, "duplicates = 'mean'");
        assert!(matches!(&given[..], [one] if one.contains("no effect")), "{given:?}");
    }
}

#[test]
fn a_masked_value_has_no_part_in_a_mean() {
    let folder = Folder::new();
    let path = folder.write("v.csv", "u,i,r\n1,1,\n1,1,3\n1,1,4\n1,2,\n1,2,\n1,3,1\n");
    let dataset = open(&path, "triples = ['u', 'i', 'r']\nmissing = 'mask'\nduplicates = 'mean'").unwrap();
    let values = values_of(&dataset.matrix);
    assert!(values[(0, 0)] == 3.5 && values[(0, 1)].is_nan(), "{values}");
}
