use ndarray::array;

use super::*;
use crate::error::ErrorKind::{Data, Settings as BadSettings};
use crate::runtime::Draft;

fn store(folder: &Folder, values: &Array2<f64>, input: &str) -> PathBuf {
    let dataset = open(&folder.parquet("v.parquet", &wide(values, 0), 100), input).unwrap();
    dataset.save(&folder.path("v.nmfstore"), &context(AMPLE)).unwrap();
    folder.path("v.nmfstore")
}

#[test]
fn stores_of_version_1_still_open() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let dense = open(&fixtures.join("dense-v1.nmfstore"), "").unwrap();
    assert_eq!(values_of(&dense.matrix), array![[1., 0.5, 0.], [2., 0., 300.]]);
    assert_eq!((labels_of(&dense), names_of(&dense)), (numbered("s", 0..2), numbered("f", 0..3)));
    let sparse = open(&fixtures.join("sparse-v1.nmfstore"), "").unwrap();
    assert_eq!(values_of(&sparse.matrix), Array2::<f64>::eye(12) * 7.0);
    assert_eq!(
        (sparse.describe(12).as_str(), sparse.stats.sum),
        ("12 samples × 12 features, sparse u8", 84.0)
    );
}

#[test]
fn every_truncation_and_every_changed_byte_is_detected() {
    let folder = Folder::new();
    let path = store(&folder, &sample(6, 20, 20), "");
    let bytes = fs::read(&path).unwrap();
    let assert_damaged = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        assert_refused(open(&path, ""), Data, &["v.nmfstore"]);
    };
    for at in 0..bytes.len() {
        assert_damaged(&bytes[..at]);
        assert_damaged(&[&bytes[..at], &[bytes[at] ^ 1 << (at % 8)], &bytes[at + 1..]].concat());
    }
    fs::write(&path, [&bytes[..8], &[5], &bytes[9..]].concat()).unwrap();
    assert_refused(open(&path, ""), Data, &["newer format version 5"]);
}

/// A sparse matrix of counts that has few distinct values, a long run of zeros in every sample, and an empty sample.
fn counts() -> Array2<f64> {
    let count = |(row, column): (usize, usize)| match crate::random::bits(1, row as u64, column as u64) % 120
    {
        draw @ 0..10 if row != 3 && !(900..1400).contains(&column) => (1 + draw * draw / 20) as f64,
        _ => 0.0,
    };
    Array2::from_shape_fn((12, 6000), count)
}

#[test]
fn sparse_counts_are_packed_whether_prepared_or_not_and_version_2_still_opens() {
    let folder = Folder::new();
    let counts = counts();
    let logarithms = counts.mapv(|count| f64::from(count.ln_1p() as f32));
    let nonzeros = counts.iter().filter(|&&count| count > 0.0).count();
    for (input, wanted) in [("", counts.clone()), ("log1p = true", logarithms.clone())] {
        let matrix = open(&store(&folder, &counts, input), "").unwrap().matrix;
        assert!(matrix.is_compact() && (matrix.bytes() as f64) < 2.2 * nonzeros as f64, "{}", matrix.bytes());
        assert_eq!(values_of(&matrix), wanted);
    }
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/sparse-v2.nmfstore");
    assert_eq!(values_of(&open(&fixture, "").unwrap().matrix), logarithms);
}

#[test]
fn a_store_is_prepared_once() {
    let folder = Folder::new();
    let values = array![[1., 3.], [2., 2.]];
    let expected = array![[0.5, 1.5], [1., 1.]];
    let recipe = "normalize = 'l1'\nscale = 2.0";
    assert_eq!(values_of(&open(&store(&folder, &values, ""), recipe).unwrap().matrix), expected);
    let prepared = store(&folder, &values, recipe);
    assert_eq!(values_of(&open(&prepared, recipe).unwrap().matrix), expected);
    assert_eq!(values_of(&open(&prepared, "").unwrap().matrix), expected);
    assert_refused(open(&prepared, "log1p = true"), BadSettings, &["already prepared"]);
    let masked = store(&folder, &array![[1., f64::NAN]], "missing = 'mask'");
    assert_refused(open(&masked, ""), Data, &["missing", "column 1 (\"f1\")"]);
}

#[test]
fn a_resumed_job_reuses_its_store_only_for_the_same_input_and_settings() {
    for memory in [AMPLE, TIGHT] {
        let folder = Folder::new();
        let values = sample(300, 20, 1);
        let path = folder.parquet("v.parquet", &wide(&values, 0), 100);
        let kept = folder.path("kept");
        let mut context = context(memory);
        context.kept_store = Some(kept.clone());
        let resume =
            |input| load(&Source::files(), &Settings { resume: true, ..settings(&path, input) }, &context);
        drop(resume("").unwrap());
        assert!(!kept.exists() && !Draft::of(&kept).path.exists());

        let mut first = resume("").unwrap();
        first.keep(&context).unwrap();
        first.spill(&context).unwrap();
        first.matrix.check().unwrap();
        let second = resume("").unwrap();
        assert_eq!((first.passes, second.passes), (2.0, 1.0));
        assert_eq!((values_of(&first.matrix), first.stats), (values.clone(), second.stats));
        assert_eq!((values_of(&second.matrix), labels_of(&second)), (values.clone(), numbered("s", 0..300)));

        assert_eq!(values_of(&resume("scale = 2.0").unwrap().matrix), &values * 2.0);
        folder.parquet("v.parquet", &wide(&sample(9, 20, 1), 0), 100);
        let changed = resume("").unwrap();
        assert!(changed.matrix.rows == 9 && changed.fingerprint != first.fingerprint);
    }
}

/// Writes `text` as a CSV file, converts it to a block store with the `input` settings, and returns the store's path.
fn converted(folder: &Folder, name: &str, text: &str, input: &str) -> PathBuf {
    let dataset = open(&folder.write("v.csv", text), input).unwrap();
    dataset.save(&folder.path(name), &context(AMPLE)).unwrap();
    folder.path(name)
}

#[test]
fn stores_that_were_prepared_differently_are_not_joined() {
    let folder = Folder::new();
    converted(&folder, "v/a.nmfstore", "x,y\n1,2\n", "normalize = 'l1'");
    converted(&folder, "v/b.nmfstore", "x,y\n3,4\n", "");
    assert_refused(open(&folder.path("v"), ""), Data, &["b.nmfstore", "prepared differently"]);
}

#[test]
fn parts_that_lie_side_by_side_must_name_the_same_samples() {
    let folder = Folder::new();
    converted(&folder, "v/a.nmfstore", "x,y\n1,2\n", "");
    converted(&folder, "v/b.nmfstore", "x,y\n3,4\n", "");
    let joined = || open(&folder.path("v"), "samples = 'columns'");
    assert_eq!(values_of(&joined().unwrap().matrix), array![[1., 3.], [2., 4.]]);
    converted(&folder, "v/b.nmfstore", "y,x\n4,3\n", "");
    assert_refused(joined(), Data, &["b.nmfstore", "same order"]);
}

#[test]
fn a_store_of_a_long_table_is_still_one_once_prepared() {
    let folder = Folder::new();
    let path = converted(&folder, "v.nmfstore", "d,t,n\na,x,1\nb,y,2\n", "triples = ['d', 't', 'n']");
    assert!(open(&path, "log1p = true").unwrap().long_table);
}
