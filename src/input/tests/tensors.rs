use std::io::Write;

use arrow::array::{Float64Array, Int32Array};
use ndarray::{ArrayD, Dimension, s};

use super::*;
use crate::error::ErrorKind::Data;
use crate::input::tensor;
use crate::input::tensor::unfolded::Tensor;
use crate::store::ValueBuffer;

fn open_tensor(path: &Path, input: &str) -> Result<Tensor<'static>> {
    tensor::load(&Source::files(), &settings(path, input), &context(TIGHT + (1 << 17)))
}

fn folded(tensor: &Tensor<'_>) -> ArrayD<f64> {
    let mut out = ArrayD::zeros(tensor.shape.clone());
    let mut buffer = ValueBuffer::default();
    let keys = tensor
        .keys
        .as_ref()
        .map(|keys| bytemuck::cast_slice::<u8, u64>(keys.read(0..keys.len(), &mut buffer).unwrap()));
    for ((row, column), &value) in values_of(&tensor.dataset.matrix).indexed_iter() {
        let mut index = vec![0; tensor.shape.len()];
        let row = keys.map_or(row, |keys| keys[row] as usize);
        for (axes, mut rest) in [(&tensor.leading, row), (&tensor.trailing, column)] {
            axes.iter().rev().for_each(|&axis| {
                index[axis] = rest % tensor.shape[axis];
                rest /= tensor.shape[axis];
            });
        }
        out[&index[..]] = value;
    }
    out
}

fn block(shape: &[usize], one_in: usize) -> ArrayD<f64> {
    sample(shape.iter().product(), 1, one_in).into_shape_with_order(shape).unwrap()
}

#[test]
fn a_dense_tensor_unfolds_along_its_fastest_axes() {
    let folder = Folder::new();
    let values = block(&[130, 3, 20, 7], 1);
    let by_rows =
        open_tensor(&folder.npy("c.npy", "<f8", values.shape(), false, values.iter().copied()), "").unwrap();
    assert_eq!(
        (&by_rows.leading[..], &by_rows.trailing[..], folded(&by_rows)),
        (&[0, 1][..], &[2, 3][..], values.clone())
    );
    let fortran =
        open_tensor(&folder.npy("f.npy", "<f8", values.shape(), true, values.t().iter().copied()), "")
            .unwrap();
    assert_eq!(
        (&fortran.leading[..], &fortran.trailing[..], folded(&fortran)),
        (&[3, 2, 1][..], &[0][..], values.clone())
    );
    let view = values.slice(s![..;9, .., 1..;2, ..;-1]);
    assert_eq!(
        folded(&tensor::load(&view.into(), &Settings::default(), &context(AMPLE)).unwrap()),
        view.into_dyn()
    );
}

#[test]
fn a_bad_value_is_named_by_its_index_in_the_tensor() {
    let folder = Folder::new();
    let mut values = block(&[4, 5, 6], 1);
    values[[3, 1, 2]] = -1.0;
    let path = folder.npy("f.npy", "<f8", values.shape(), true, values.t().iter().copied());
    assert_refused(open_tensor(&path, ""), Data, &["index [3, 1, 2]", "clip"]);
}

#[test]
fn sparse_tensors_keep_only_the_rows_that_occur() {
    let folder = Folder::new();
    let values = block(&[9, 8, 7], 8);
    let mut entries: Vec<_> = values.indexed_iter().filter(|(_, value)| **value > 0.0).collect();
    entries.reverse();
    let mut text = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    entries.iter().for_each(|(at, value)| {
        write!(text, "# x\n{} {}\t{} {value}\r\n", at[0] + 1, at[1] + 1, at[2] + 1).unwrap()
    });
    let axis = |axis: usize| Arc::new(entries.iter().map(|(at, _)| at[axis] as i32).collect::<Int32Array>());
    let names = entries.iter().map(|(at, _)| Some(format!("k{}", at[1]))).collect::<StringArray>();
    let counts = entries.iter().map(|(_, value)| **value).collect::<Float64Array>();
    let batch = table(vec![("i", axis(0)), ("j", Arc::new(names)), ("k", axis(2)), ("n", Arc::new(counts))]);
    let rows: std::collections::HashSet<_> = entries.iter().map(|(at, _)| &at.slice()[..2]).collect();
    for path in [folder.write("v.tns.gz", text.finish().unwrap()), folder.parquet("v.parquet", &batch, 20)] {
        let tensor = open_tensor(&path, "").unwrap();
        assert_eq!((folded(&tensor), tensor.dataset.matrix.rows), (values.clone(), rows.len()));
    }
    assert_eq!(
        open_tensor(&folder.path("v.parquet"), "").unwrap().axis_names[1]
            .as_ref()
            .map(|names| names.all().unwrap()),
        Some(numbered("k", 0..8).into())
    );
}

#[test]
fn a_matrix_is_a_tensor_of_order_2() {
    let folder = Folder::new();
    let values = block(&[5, 6], 1);
    let path = folder.npy("f.npy", "<f8", values.shape(), true, values.t().iter().copied());
    for input in ["", "samples = 'columns'"] {
        let tensor = open_tensor(&path, input).unwrap();
        assert_eq!(folded(&tensor), values);
        assert_eq!(values_of(&tensor.dataset.matrix), values_of(&open(&path, input).unwrap().matrix));
    }
}

#[test]
fn a_wide_table_is_not_taken_for_a_long_one() {
    let folder = Folder::new();
    let values = sample(5, 3, 1);
    let path = folder.parquet("v.parquet", &wide(&values, 0), 5);
    assert_eq!(folded(&open_tensor(&path, "").unwrap()), values.into_dyn());
}

#[test]
fn a_bad_line_of_a_tns_file_is_named() {
    let folder = Folder::new();
    for (line, why) in [
        ("0 1 1 2", "counts from 1"),
        ("1 1 2", "3 indices"),
        ("1 1 1 x", "not a number"),
        ("1 1 1 -2", "negative"),
        ("1 1.5 1 2", "whole"),
    ] {
        assert_refused(
            open_tensor(&folder.write("v.tns", format!("1 2 3 4\n{line}\n")), ""),
            Data,
            &["line 2", why],
        );
    }
}

#[test]
fn a_tns_file_may_have_any_line_ends_and_encoding() {
    let folder = Folder::new();
    let text = "# made by hand\n1 1 1 5\n2 2 2 3\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.replace('\n', "\r").into(), text.replace('\n', "\r\n").into(), utf16] {
        let tensor = open_tensor(&folder.write("v.tns", bytes), "").unwrap();
        assert_eq!((tensor.shape, tensor.dataset.stats.sum), (vec![2, 2, 2], 8.0));
    }
}
