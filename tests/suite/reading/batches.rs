//! `batch`, on counts with planted kinds of cell and planted gains.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::Float64Type;
use ndarray::{Array2, Axis, s};
use nmfstream::Outcome;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::matrices::*;
use crate::program::Sandbox;
use crate::running::survival::assert_repeats;

const GENES: usize = 120;
const KINDS: usize = 3;
const JOB: &str = "--rank 3 --weighting unit-variance";

/// Each gene's gain in each of three batches, from 0.4 to 2.5.
fn gains() -> Array2<f64> {
    random(4, (3, GENES)).mapv(|draw| 2.5f64.powf(2.0 * draw - 1.0))
}

/// The counts of one batch. Cell `i` is of kind `i % KINDS`.
fn cells(batch: usize, count: usize) -> Array2<f64> {
    let rates = random(1, (KINDS, GENES)).mapv(|draw| 1.0 + 20.0 * draw.powi(4));
    let gains = gains();
    let mean = |(cell, gene): (usize, usize)| rates[(cell % KINDS, gene)] * gains[(batch, gene)];
    poisson(10 + batch as u64, &Array2::from_shape_fn((count, GENES), mean))
}

fn write_cells(sandbox: &Sandbox, path: &str, counts: &Array2<f64>, donors: &[Option<&str>]) {
    let donors = StringArray::from_iter(donors.iter().cycle().take(counts.nrows()).copied());
    let labels = [ids(0..counts.nrows()), ("donor".into(), Arc::new(donors) as ArrayRef)];
    std::fs::create_dir_all(sandbox.path(path).parent().unwrap()).unwrap();
    write_table(&sandbox.path(path), labels.into_iter().chain(columns(counts.view())), usize::MAX);
}

/// Writes a file in `v` for each of the donors `a`, `b` and so on.
pub fn write_donors(sandbox: &Sandbox, sizes: &[usize]) {
    for ((batch, &size), donor) in sizes.iter().enumerate().zip(["a", "b", "c"]) {
        write_cells(sandbox, &format!("v/{donor}.parquet"), &cells(batch, size), &[Some(donor)]);
    }
}

fn result(sandbox: &Sandbox, job: &str, out: &str) -> Outcome {
    sandbox.succeed(&format!("{job} --out {out} --overwrite"));
    Outcome::open(sandbox.path(out)).unwrap()
}

/// The logarithms of the factors in `batches.parquet`, with a row for each batch.
fn log_factors(sandbox: &Sandbox, folder: &str, batches: usize) -> Array2<f64> {
    let file = std::fs::File::open(sandbox.path(&format!("{folder}/batches.parquet"))).unwrap();
    let mut logs = Vec::new();
    for rows in ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap() {
        logs.extend(rows.unwrap()["factor"].as_primitive::<Float64Type>().values().iter().map(|f| f.ln()));
    }
    Array2::from_shape_vec((batches, logs.len() / batches), logs).unwrap()
}

/// The mean proportions of the cells of each kind, among some `rows` of H.
fn kinds(h: &Array2<f64>, rows: std::ops::Range<usize>) -> Array2<f64> {
    let proportions = h / &h.sum_axis(Axis(1)).insert_axis(Axis(1));
    let own = proportions.slice(s![rows, ..]);
    Array2::from_shape_fn((KINDS, h.ncols()), |(kind, k)| own.slice(s![kind..;KINDS, k]).mean().unwrap())
}

#[test]
fn the_factors_undo_planted_gains_and_the_batches_mix() {
    let sandbox = Sandbox::with_any_memory();
    // The second size makes the clusters come from a subsample.
    for size in [300, 3000] {
        write_donors(&sandbox, &[size, size]);
        let job = format!("fit v {JOB} --batch donor --max-iterations 20");
        assert_repeats(&sandbox, &job, &["W.parquet", "H.parquet", "batches.parquet"]);
        let corrected = log_factors(&sandbox, "unbroken", 2) + gains().slice(s![..2, ..]).mapv(f64::ln);
        let left = (&corrected.row(0) - &corrected.row(1)).std(0.0);
        // The planted difference has a standard deviation of 0.75, and counting noise alone leaves about 0.05.
        assert!(left < 0.12, "{size}: {left}");
        let apart = |h: Array2<f64>| distance(&kinds(&h, 0..size), &kinds(&h, size..2 * size));
        let corrected = apart(Outcome::open(sandbox.path("unbroken")).unwrap().h().unwrap());
        let uncorrected = apart(result(&sandbox, &format!("fit v {JOB}"), "plain").h().unwrap());
        assert!(corrected < 0.07 && corrected < 0.5 * uncorrected, "{size}: {corrected} {uncorrected}");
    }
}

#[test]
fn a_tiny_batch_is_shrunk_and_a_gene_that_a_batch_lacks_is_left_alone() {
    let sandbox = Sandbox::new();
    write_donors(&sandbox, &[300, 300, 1]);
    write_cells(&sandbox, "v/b.parquet", &cells(1, 300).slice(s![.., ..GENES - 1]).to_owned(), &[Some("b")]);
    sandbox.succeed(&format!("fit v {JOB} --batch donor --join union --out out"));
    let logs = log_factors(&sandbox, "out", 3);
    assert!(logs.row(2).std(0.0) < 0.4 * gains().row(2).mapv(f64::ln).std(0.0));
    assert!(logs[(1, GENES - 1)].abs() < 0.5 && logs.iter().all(|log| log.is_finite()));
}

#[test]
fn genes_are_not_chosen_for_differing_between_batches() {
    let sandbox = Sandbox::new();
    for (batch, donor) in ["a", "b"].into_iter().enumerate() {
        let mut counts = cells(batch, 300);
        // The first ten genes are the same in every kind of cell, and far higher in one batch.
        let level = [1.0, 40.0][batch];
        counts.slice_mut(s![.., ..10]).assign(&poisson(batch as u64, &Array2::from_elem((300, 10), level)));
        write_cells(&sandbox, &format!("v/{donor}.parquet"), &counts, &[Some(donor)]);
    }
    let of_the_batch = |flags: &str| {
        let job = format!("fit v {JOB} --variable-features 30 --markers {flags}");
        let outcome = result(&sandbox, &job, "out");
        let model = nmfstream::Model::from_outcome(&outcome).unwrap();
        let chosen = model.feature_names().unwrap().iter().filter(|name| name.len() == 2).count();
        let markers = outcome.markers().unwrap().1;
        let largest = |rows: ndarray::ArrayView2<'_, f64>| rows.iter().copied().fold(0.0, f64::max);
        (chosen, largest(markers.slice(s![..10, ..])) / largest(markers.view()))
    };
    let (chosen, marked) = of_the_batch("");
    assert!(chosen >= 5 && marked > 0.5, "{chosen} {marked}");
    let (chosen, marked) = of_the_batch("--batch donor");
    assert!(chosen == 0 && marked < 0.3, "{chosen} {marked}");
}

#[test]
fn transform_applies_a_known_batchs_factors_and_estimates_a_new_ones() {
    let sandbox = Sandbox::new();
    write_donors(&sandbox, &[300, 300]);
    write_cells(&sandbox, "new.parquet", &cells(2, 300), &[Some("c")]);
    let fitted = result(&sandbox, &format!("fit v {JOB} --batch donor"), "model").h().unwrap();
    let known = result(&sandbox, "transform model v/b.parquet", "known");
    assert!(distance(&known.h().unwrap(), &fitted.slice(s![300.., ..]).to_owned()) < 0.01);
    assert!(known.summary().warnings.is_empty(), "{:?}", known.summary().warnings);

    let new = result(&sandbox, "transform model new.parquet", "new");
    assert!(new.summary().warnings[0].contains("\"c\" is new to the model"));
    let apart = |new: Outcome, fitted: &Array2<f64>| {
        distance(&kinds(&new.h().unwrap(), 0..300), &kinds(fitted, 0..300))
    };
    let corrected = apart(new, &fitted);
    let plain = result(&sandbox, &format!("fit v {JOB}"), "plain").h().unwrap();
    let uncorrected = apart(result(&sandbox, "transform plain new.parquet", "new"), &plain);
    assert!(corrected < 0.07 && corrected < 0.5 * uncorrected, "{corrected} {uncorrected}");
}

#[test]
fn a_converted_store_keeps_the_factors() {
    let sandbox = Sandbox::new();
    write_donors(&sandbox, &[300, 200]);
    sandbox.succeed("convert v v.nmfstore --weighting unit-variance --batch donor");
    sandbox.succeed("fit v.nmfstore --rank 3 --out stored");
    sandbox.succeed(&format!("fit v {JOB} --batch donor --out fresh"));
    assert_eq!(log_factors(&sandbox, "stored", 2), log_factors(&sandbox, "fresh", 2));
    let [stored, fresh] = ["stored", "fresh"]
        .map(|model| result(&sandbox, &format!("transform {model} v"), "out").h().unwrap());
    assert!(distance(&stored, &fresh) < 1e-4);
    sandbox.succeed("rank v --ranks 2..3 --restarts 1 --batch donor --out ranks");
}

#[test]
fn a_missing_label_is_an_error_that_names_the_sample() {
    let sandbox = Sandbox::new();
    write_cells(&sandbox, "v.parquet", &cells(0, 30), &[Some("a"), Some("b"), None]);
    sandbox.refuse("fit v.parquet --rank 2 --batch donor --out out", 3, &["s2", "`donor`"]);
    sandbox.refuse("fit v.parquet --rank 2 --batch doner --out out", 2, &["`doner`", "donor"]);
}

#[test]
fn without_a_correction_the_report_says_how_much_a_label_explains() {
    let sandbox = Sandbox::new();
    write_donors(&sandbox, &[300, 300]);
    let outcome = result(&sandbox, "fit v --rank 5 --group-by donor", "out");
    let counts = outcome.h().unwrap() * outcome.w().unwrap().sum_axis(Axis(0));
    let proportions = &counts / &counts.sum_axis(Axis(1)).insert_axis(Axis(1));
    let effects = &sandbox.summary("out")["label_effects"][0];
    for (k, own) in proportions.columns().into_iter().enumerate() {
        let between = (own.slice(s![..300]).mean().unwrap() - own.mean().unwrap()).powi(2);
        assert!((effects["explained"][k].as_f64().unwrap() - between / own.var(0.0)).abs() < 0.01);
    }
    assert!(sandbox.text("out/report.html").contains("explains"));
}
