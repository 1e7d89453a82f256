//! Synthetic data.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, Int64Type};
use ndarray::Array2;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::program::Sandbox;

fn table(sandbox: &Sandbox, name: &str) -> RecordBatch {
    let builder = ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(sandbox.path(name)).unwrap());
    builder.unwrap().with_batch_size(1 << 22).build().unwrap().next().unwrap().unwrap()
}

/// The f64 columns of a wide table.
fn matrix(sandbox: &Sandbox, name: &str) -> Array2<f64> {
    let table = table(sandbox, name);
    let columns: Vec<_> =
        table.columns().iter().filter_map(|column| column.as_primitive_opt::<Float64Type>()).collect();
    Array2::from_shape_fn((table.num_rows(), columns.len()), |(row, column)| columns[column].value(row))
}

fn norm(matrix: &Array2<f64>) -> f64 {
    matrix.mapv(|value| value * value).sum().sqrt()
}

#[test]
fn every_layout_holds_the_same_matrix() {
    let sandbox = Sandbox::new();
    for output in ["wide.parquet", "vector.parquet --layout vector", "long.parquet --layout long", "v.npy"] {
        sandbox.succeed(&format!(
            "generate sparse {output} --samples 20000 --features 60 --density 0.5 --dtype f64"
        ));
    }
    let wide = matrix(&sandbox, "wide.parquet");
    let values = wide.as_slice().unwrap();
    assert_eq!(wide.dim(), (20_000, 60));
    assert!(
        wide.columns()
            .into_iter()
            .all(|column| (column.iter().filter(|value| **value > 0.0).count()).abs_diff(10_000) < 400)
    );
    assert!(sandbox.bytes("v.npy")[128..] == *bytemuck::cast_slice::<_, u8>(values));
    let vectors = table(&sandbox, "vector.parquet");
    assert!(
        **vectors["vector"].as_fixed_size_list().values().as_primitive::<Float64Type>().values() == *values
    );

    let (long, mut rebuilt) = (table(&sandbox, "long.parquet"), Array2::<f64>::zeros(wide.dim()));
    let [samples, features] = ["sample", "feature"].map(|key| long[key].as_primitive::<Int64Type>().values());
    for (index, value) in long["value"].as_primitive::<Float64Type>().values().iter().enumerate() {
        rebuilt[[samples[index] as usize, features[index] as usize]] += value;
    }
    assert!(rebuilt == wide && !samples.is_sorted());
}

#[test]
fn the_true_factors_give_the_matrix_up_to_its_noise() {
    let sandbox = Sandbox::new();
    for (kind, error) in [
        ("planted --rank 7", 0.0..1e-14),
        ("planted --noise 0.05", 0.04..0.051),
        ("sources --noise 0.01", 0.0..1e-14),
    ] {
        sandbox.succeed(&format!("generate {kind} v.parquet --dtype f64 --truth truth --overwrite"));
        let [v, w, h] =
            ["v.parquet", "truth/W.parquet", "truth/H.parquet"].map(|name| matrix(&sandbox, name));
        let found = norm(&(&v - h.dot(&w.t()))) / norm(&v);
        assert!(error.contains(&found) && v.iter().all(|value| *value >= 0.0), "{kind}: {found}");
    }
}

#[test]
fn the_seed_decides_the_values_and_a_file_is_not_replaced_unasked() {
    let sandbox = Sandbox::new();
    for arguments in ["a.npy", "b.npy", "c.npy --seed 1"] {
        sandbox.succeed(&format!("generate uniform {arguments}"));
    }
    sandbox.refuse("generate uniform a.npy --seed 2", 2, &["a.npy", "--overwrite"]);
    assert!(
        sandbox.bytes("a.npy") == sandbox.bytes("b.npy") && sandbox.bytes("a.npy") != sandbox.bytes("c.npy")
    );
}

#[test]
fn flags_that_make_no_sense_are_refused() {
    let sandbox = Sandbox::new();
    for (arguments, phrase) in [
        ("uniform v.csv", ".npy or .parquet"),
        ("uniform v.npy --rank 3", "--rank"),
        ("uniform v.npy --samples 0", "--samples"),
        ("uniform v.parquet --layout long", "sparse"),
        ("sparse v.npy --density 0", "--density"),
        ("sparse v.npy --truth truth", "--truth"),
        ("planted v.npy --rank 101", "from 1 to 100"),
        ("sources v.npy --noise -1", "--noise"),
    ] {
        sandbox.refuse(&format!("generate {arguments}"), 2, &[phrase]);
    }
    assert!(sandbox.list(".").is_empty());
}
