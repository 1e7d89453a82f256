use ndarray::{array, s};
use proptest::prelude::*;

use super::*;
use crate::config::{Precision, Samples};
use crate::error::ErrorKind::{Data, Settings as BadSettings};
use crate::store::{Dtype, Region};

fn from_view(values: &Array2<f64>, input: &str) -> Result<Array2<f64>> {
    let dataset = load(&values.view().into(), &settings(Path::new(""), input), &context(AMPLE))?;
    Ok(values_of(&dataset.matrix))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn every_layout_of_an_npy_file_gives_its_matrix(
        (rows, columns) in (1..70usize, 1..70usize),
        one_in in prop::sample::select(vec![1, 3, 40]),
        (fortran, swapped, by_columns, whole) in any::<(bool, bool, bool, bool)>(),
    ) {
        let values = sample(rows, columns, one_in).mapv(|value| if whole { value.ceil() } else { value });
        let stored = if fortran { values.t() } else { values.view() };
let folder = Folder::new();
let shape = [rows, columns];
let order = if swapped { '>' } else { '<' };
        let path = match whole {
            true => folder.npy("v.npy", &format!("{order}i2"), &shape, fortran, stored.iter().map(|&v| v as i16)),
            false => folder.npy("v.npy", &format!("{order}f8"), &shape, fortran, stored.iter().copied()),
        };
        let dataset = open(&path, if by_columns { "samples = 'columns'" } else { "" }).unwrap();
        prop_assert_eq!(values_of(&dataset.matrix), if by_columns { values.t() } else { values.view() });
        prop_assert_eq!(dataset.stats.sum, values.sum());
        prop_assert_eq!(dataset.stats.sum_of_squares, values.pow2().sum());
        prop_assert_eq!(dataset.double, !whole);
        prop_assert_eq!(dataset.matrix.sparse.is_some(), dataset.stats.nonzeros * 10 < values.len() as u64);
    }
}

#[test]
fn long_fortran_columns_are_gathered_in_several_runs() {
    let values = Array2::from_shape_fn((9000, 300), |(row, column)| ((row * 7 + column * 3) % 251) as f64);
    let folder = Folder::new();
    let dataset =
        open(&folder.npy("v.npy", "<f8", &[9000, 300], true, values.t().iter().copied()), "").unwrap();
    assert_eq!((values_of(&dataset.matrix), dataset.matrix.dtype), (values, Dtype::U8));
}

#[test]
fn a_contiguous_view_is_not_copied_and_a_strided_one_is_read() {
    let values = sample(20, 30, 1);
    let mut settings = Settings::default();
    let borrowed = |dataset: &Dataset| matches!(dataset.matrix.values, Region::Borrowed(_));
    assert!(borrowed(&load(&values.view().into(), &settings, &context(AMPLE)).unwrap()));
    for view in [values.slice(s![..;-2, 1..;3]), values.t()] {
        assert_eq!(values_of(&load(&view.into(), &settings, &context(TIGHT)).unwrap().matrix), view);
    }
    settings.input.samples = Some(Samples::Columns);
    assert!(borrowed(&load(&values.t().into(), &settings, &context(AMPLE)).unwrap()));
}

#[test]
fn headerless_binary_needs_its_true_shape() {
    let folder = Folder::new();
    let path = folder.write("v.bin", [1, 2, 3, 4, 5, 6]);
    assert_eq!(
        values_of(&open(&path, "shape = [3, 1]\ndtype = '>u2'").unwrap().matrix),
        array![[258.], [772.], [1286.]]
    );
    assert_refused(open(&path, "shape = [2, 2]\ndtype = 'u8'"), Data, &["6 bytes", "2 × 2", "`shape`"]);
    assert_refused(open(&path, ""), BadSettings, &["`shape` and `dtype`"]);
}

#[test]
fn empty_and_truncated_arrays_are_refused_and_a_cube_is_flattened() {
    let folder = Folder::new();
    let open = |shape: &[usize], count| {
        open(&folder.npy("v.npy", "<f4", shape, false, (0..count).map(|v| v as f32)), "")
    };
    assert_refused(open(&[2, 3], 5), Data, &["truncated"]);
    assert_refused(open(&[1 << 40, 1 << 40], 5), Data, &["truncated"]);
    assert_refused(open(&[0, 3], 0), Data, &["no rows"]);
    assert_refused(open(&[1 << 50, 0], 0), Data, &["no columns"]);
    assert_eq!(open(&[2, 1, 3], 6).unwrap().matrix.shape(), (2, 3));
}

#[test]
fn bad_values_are_refused_with_their_place_and_remedy() {
    let mut values = sample(3000, 200, 1);
    values[[2999, 7]] = f64::from(-1e-9f32);
    let phrases = ["-1e-9", "row 2999, column 7", "negative = \"clip\""];
    assert_refused(from_view(&values, ""), Data, &phrases);
    assert_refused(from_view(&values, "samples = 'columns'"), Data, &phrases);
    let gap = array![[1., f64::NAN], [2., -4.]];
    assert_refused(from_view(&gap, "negative = 'clip'"), Data, &["row 0, column 1", "missing = \"mask\""]);
    assert_eq!(from_view(&gap, "negative = 'clip'\nmissing = 'zero'").unwrap(), array![[1., 0.], [2., 0.]]);
    assert!(from_view(&gap, "negative = 'clip'\nmissing = 'mask'").unwrap()[[0, 1]].is_nan());
    assert_refused(
        from_view(&array![[1., f64::NEG_INFINITY]], "negative = 'clip'"),
        Data,
        &["infinite", "column 1"],
    );
    assert_refused(from_view(&array![[1., 1e300]], "scale = 1e300"), Data, &["too large", "`scale`"]);
    let single = Settings { precision: Precision::F32, ..Settings::default() };
    assert_refused(
        load(&array![[1e300]].view().into(), &single, &context(AMPLE)),
        Data,
        &["too large for f32"],
    );
}

#[test]
fn samples_are_normalised_then_scaled_then_logged() {
    let values = array![[3., 4.], [0., 0.], [3e200, 4e200], [3e-200, 4e-200]];
    for (norm, length) in [("l1", 7.0), ("l2", 5.0)] {
        let prepared =
            from_view(&values, &format!("normalize = '{norm}'\nscale = 10.0\nlog1p = true")).unwrap();
        let expected =
            array![[30., 40.], [0., 0.], [30., 40.], [30., 40.]].mapv(|v: f64| (v / length).ln_1p());
        assert!((prepared - expected).iter().all(|error| error.abs() < 1e-14));
    }
}

#[test]
fn the_stored_form_follows_all_the_values_and_not_the_first() {
    let mut values = Array2::from_shape_fn((4000, 200), |(row, column)| f64::from(row > 2000 || column == 0));
    for (last, expected) in [(255.0, "dense u8"), (256.0, "dense u16"), (0.5, "dense f64")] {
        values[[3999, 199]] = last;
        let folder = Folder::new();
        let dataset =
            open(&folder.npy("v.npy", ">f8", &[4000, 200], false, values.iter().copied()), "").unwrap();
        assert_eq!(dataset.describe(4000), format!("4,000 samples × 200 features, {expected}"));
        assert_eq!(values_of(&dataset.matrix), values);
    }
}

#[test]
fn sparse_rows_are_sorted_summed_and_checked() {
    let load = |offsets: &[i32], indices: &[i64], input| {
        let source = Source::csr((3, 4), offsets, indices, &[1u8, 2, 255, 4]);
        load(&source, &settings(Path::new(""), input), &context(TIGHT))
            .map(|dataset| values_of(&dataset.matrix))
    };
    let expected = array![[0., 2., 0., 256.], [0., 0., 0., 0.], [4., 0., 0., 0.]];
    assert_eq!(load(&[0, 3, 3, 4], &[3, 1, 3, 0], "").unwrap(), expected);
    assert_eq!(load(&[0, 3, 3, 4], &[3, 1, 3, 0], "samples = 'columns'").unwrap(), expected.t());
    assert_refused(load(&[0, 3, 3, 4], &[3, 1, 3, 4], ""), Data, &["row 2, column 4", "3 × 4"]);
    assert_refused(load(&[0, 3, 2, 4], &[3, 1, 3, 0], ""), Data, &["offsets"]);
    assert_refused(load(&[0, 3, 3, 4], &[3, -1, 3, 0], ""), Data, &["from 0"]);
}

#[test]
fn a_vast_and_nearly_empty_matrix_stays_small() {
    let folder = Folder::new();
    let path = folder.write("v.tns", "70000 70000 2\n1 69999 1.5\n");
    let dataset = load(&Source::files(), &settings(&path, ""), &context(AMPLE)).unwrap();
    assert_eq!(dataset.describe(dataset.matrix.rows), "70,000 samples × 70,000 features, sparse f32");
    assert_eq!(dataset.matrix.bytes(), 70_001 * 8 + 2 * 8);
}

#[test]
fn selected_samples_are_copied_with_their_sums() {
    for (one_in, buffer) in [(1, 0), (1, AMPLE), (30, 0), (30, AMPLE)] {
        let values = sample(90, 40, one_in);
        let context = context(AMPLE);
        let dataset = load(&values.view().into(), &Settings::default(), &context).unwrap();
        let (copy, stats) = dataset.matrix.select(|sample| sample % 7 > 3, buffer, &context).unwrap();
        let expected = values.select(ndarray::Axis(0), &(0..90).filter(|at| at % 7 > 3).collect::<Vec<_>>());
        assert_eq!((stats.sum, copy.values.on_disk() > 0), (expected.sum(), buffer == 0));
        assert_eq!(values_of(&copy), expected);
    }
}
