//! Seeded matrices, their files, and fits of them through the library.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch};
use ndarray::{Array, Array2, ArrayBase, ArrayView2, Data, Dimension, ShapeBuilder};
use nmfstream::{Outcome, Settings, Source};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;

pub const SOLVERS: [&str; 9] =
    ["inom", "parinom", "acc-parinom", "mu", "acc-mu", "hals", "admm", "anls", "auto"];

/// Uniform on (0, 1).
pub fn random<Shape: ShapeBuilder>(seed: u64, shape: Shape) -> Array<f64, Shape::Dim> {
    let mut state = seed.wrapping_mul(0x2545_f491_4f6c_dd1d) ^ 0x1234_5678_9abc_def1;
    Array::from_shape_simple_fn(shape, || {
        state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (state ^ (state >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
        (((mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 12) as f64 + 0.5)
            / (1u64 << 52) as f64
    })
}

/// Random, with about `density` of the entries not zero.
pub fn sparse(seed: u64, shape: (usize, usize), density: f64) -> Array2<f64> {
    random(seed, shape).mapv(|value| if value < density { value / density } else { 0.0 })
}

/// An exact product of two half-empty factors.
pub fn planted(seed: u64, (samples, features): (usize, usize), rank: usize) -> Array2<f64> {
    sparse(seed, (samples, rank), 0.5).dot(&sparse(seed + 1, (rank, features), 0.5))
}

/// Planted, with noise.
pub fn noisy(shape: (usize, usize), rank: usize) -> Array2<f64> {
    planted(1, shape, rank) + 0.2 * random(7, shape)
}

/// A Poisson count for each of the `means`, which must be below about 700.
pub fn poisson(seed: u64, means: &Array2<f64>) -> Array2<f64> {
    ndarray::Zip::from(means).and(&random(seed, means.dim())).map_collect(|&mean, &draw| {
        let mut count = 0.0;
        let mut chance = (-mean).exp();
        let mut left = draw - chance;
        while left > 0.0 && chance > 0.0 {
            count += 1.0;
            chance *= mean / count;
            left -= chance;
        }
        count
    })
}

/// The cosine of each column of `wanted` with the closest column of `found`.
pub fn closest_cosines(wanted: &Array2<f64>, found: &Array2<f64>) -> Vec<f64> {
    let closest = |one: ndarray::ArrayView1<'_, f64>| {
        found
            .columns()
            .into_iter()
            .map(|other| one.dot(&other) / norm(&one) / norm(&other))
            .fold(0.0, f64::max)
    };
    wanted.columns().into_iter().map(closest).collect()
}

pub fn norm<D: Dimension>(values: &ArrayBase<impl Data<Elem = f64>, D>) -> f64 {
    values.iter().map(|value| value * value).sum::<f64>().sqrt()
}

/// ‖got − wanted‖ / ‖wanted‖.
pub fn distance<D: Dimension>(got: &Array<f64, D>, wanted: &Array<f64, D>) -> f64 {
    norm(&(got - wanted)) / norm(wanted)
}

/// From `name=value` pairs with spaces between them.
pub fn settings(pairs: &str) -> Settings {
    let mut settings = Settings::default();
    for (name, value) in pairs.split_whitespace().map(|pair| pair.split_once('=').unwrap()) {
        settings.set(name, value).unwrap();
    }
    settings
}

#[track_caller]
pub fn fit(matrix: &Array2<impl nmfstream::Element>, pairs: &str) -> Outcome {
    nmfstream::fit(&settings(pairs), &Source::array(matrix.view()), &())
        .unwrap_or_else(|error| panic!("{pairs}: {error}"))
}

/// H Wᵀ, laid out as the input was.
pub fn product(outcome: &Outcome) -> Array2<f64> {
    outcome.h().unwrap().dot(&outcome.w().unwrap().t())
}

pub fn write_npy<D: Dimension>(path: &Path, values: &Array<f64, D>) {
    let shape: String = values.shape().iter().map(|len| format!("{len}, ")).collect();
    let header =
        format!("{:117}\n", format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({shape}), }}"));
    let mut bytes = [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes()].concat();
    bytes.extend(values.iter().flat_map(|value| value.to_le_bytes()));
    std::fs::write(path, bytes).unwrap();
}

pub fn write_table(path: &Path, columns: impl IntoIterator<Item = (String, ArrayRef)>, group_rows: usize) {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows)).build();
    let mut writer =
        ArrowWriter::try_new(std::fs::File::create(path).unwrap(), batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
}

/// Columns `f0` and on, with NaN as null.
pub fn columns(matrix: ArrayView2<'_, f64>) -> Vec<(String, ArrayRef)> {
    let column = |at: usize| {
        Float64Array::from_iter(matrix.column(at).iter().map(|&value| (!value.is_nan()).then_some(value)))
    };
    (0..matrix.ncols()).map(|at| (format!("f{at}"), Arc::new(column(at)) as ArrayRef)).collect()
}

/// A column of text labels, `s0` and on.
pub fn ids(rows: std::ops::Range<usize>) -> (String, ArrayRef) {
    ("id".into(), Arc::new(arrow::array::StringArray::from_iter_values(rows.map(|row| format!("s{row}")))))
}
