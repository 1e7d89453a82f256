//! Nonnegative CP factorisation, in one pass an iteration and in two.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array};
use ndarray::{ArrayD, Dimension};
use nmfstream::{Outcome, Source};

use crate::matrices::*;
use crate::program::Sandbox;
use crate::solving::iterates::least_memory;
use crate::solving::plain::{self, Factors};

fn factors(outcome: &Outcome) -> Factors {
    (1..=outcome.summary().shape.len())
        .map(|axis| outcome.factor(&format!("factor_{axis}")).unwrap())
        .collect()
}

fn factorise(data: &ArrayD<f64>, pairs: &str) -> Outcome {
    nmfstream::tensor(&settings(pairs), &Source::array(data.view()), &()).unwrap()
}

/// As a long table, which is stored sparse and unfolded.
fn factorise_entries(data: &ArrayD<f64>, pairs: &str) -> Outcome {
    let (sandbox, entries) = (Sandbox::new(), || data.indexed_iter().filter(|(_, value)| **value > 0.0));
    let index = |axis: usize| {
        (
            format!("i{axis}"),
            Arc::new(Int64Array::from_iter_values(entries().map(|(index, _)| index.slice()[axis] as i64)))
                as ArrayRef,
        )
    };
    let values = (
        "value".into(),
        Arc::new(Float64Array::from_iter_values(entries().map(|(_, &value)| value))) as ArrayRef,
    );
    write_table(&sandbox.path("t.parquet"), (0..data.ndim()).map(index).chain([values]), 1000);
    nmfstream::tensor(
        &settings(&format!("{pairs} input={}", sandbox.path("t.parquet").display())),
        &Source::files(),
        &(),
    )
    .unwrap()
}

#[test]
fn each_solver_matches_plain_loops_and_never_raises_the_objective() {
    for shape in [vec![9, 7, 40], vec![5, 6, 4, 7], vec![4, 3, 5, 3, 4]] {
        let mut data = random(1, shape.clone()).mapv(|value| if value < 0.5 { value } else { 0.0 });
        *data.last_mut().unwrap() = 1.0;
        for (solver, run) in
            SOLVERS[..7].iter().flat_map(|solver| [factorise, factorise_entries].map(|run| (solver, run)))
        {
            let after = |iterations: usize| {
                run(
                    &data,
                    &format!("rank=3 solver={solver} init=random tolerance=0 max_iterations={iterations}"),
                )
            };
            // The order of the components, which a sweep depends on, is lost in the output.
            let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
            let (first, last) = (factors(&after(1)), after(5));
            let ours = plain::model(&factors(&last));
            let from = |order: &[usize; 3]| {
                first.iter().map(|factor| factor.select(ndarray::Axis(1), order)).collect()
            };
            assert!(
                orders
                    .iter()
                    .any(|order| distance(&ours, &plain::model(&plain::run(solver, &data, from(order), 4)))
                        < 1e-8),
                "{solver} on {shape:?}"
            );
            assert!(
                last.trace().windows(2).all(|pair| pair[1].objective <= pair[0].objective),
                "{solver} on {shape:?}"
            );
            assert!((last.summary().relative_error - distance(&ours, &data)).abs() < 1e-9);
        }
        for solver in ["anls", "auto"] {
            let [dense, sparse] = [factorise, factorise_entries]
                .map(|run| run(&data, &format!("rank=3 solver={solver} max_iterations=6")));
            assert!(
                distance(&plain::model(&factors(&sparse)), &plain::model(&factors(&dense))) < 1e-8,
                "{solver} on {shape:?}"
            );
        }
    }
}

#[test]
fn at_order_two_the_factors_are_those_of_fit() {
    let data = random(1, (60, 25));
    for solver in SOLVERS {
        let pairs = format!("rank=4 solver={solver} max_iterations=8");
        let matrix = fit(&data, &pairs);
        assert_eq!(
            factors(&factorise(&data.clone().into_dyn(), &pairs)),
            [matrix.h().unwrap(), matrix.w().unwrap()]
        );
    }
}

#[test]
fn planted_factors_come_back_in_the_order_of_the_axes() {
    for shape in [vec![30, 20, 25], vec![12, 10, 14, 9]] {
        let truth: Factors =
            shape.iter().enumerate().map(|(axis, &len)| sparse(axis as u64, (len, 4), 0.7)).collect();
        let data = plain::model(&truth);
        let fortran = data.t().as_standard_layout().into_owned().reversed_axes();
        for (data, solver) in [(&data, "auto"), (&fortran, "auto"), (&data, "hals"), (&data, "acc-parinom")] {
            let found = factors(&factorise(data, &format!("rank=4 solver={solver} precision=f32")));
            assert!(
                found[1..].iter().all(|factor| factor
                    .columns()
                    .into_iter()
                    .all(|column| (norm(&column) - 1.0).abs() < 1e-5))
            );
            assert!(distance(&plain::model(&found), data) < 0.02);
            let congruence = |k: usize, j: usize| -> f64 {
                truth
                    .iter()
                    .zip(&found)
                    .map(|(a, b)| a.column(k).dot(&b.column(j)) / norm(&a.column(k)) / norm(&b.column(j)))
                    .product()
            };
            assert!((0..4).all(|k| (0..4).any(|j| congruence(k, j) >= 0.99)), "{solver} on {shape:?}");
        }
    }
}

#[test]
fn a_slab_that_does_not_fit_costs_a_second_pass_and_resumes() {
    let sandbox = Sandbox::with_any_memory();
    write_npy(&sandbox.path("t.npy"), &random(1, (4, 300, 300)));
    let job = "tensor t.npy --rank 8 --solver hals --init random --tolerance 0 --resume";
    let least = least_memory(&sandbox, job);
    sandbox.succeed(&format!("{job} --max-iterations 1 --memory {least} --out tight"));
    sandbox.succeed(&format!("{job} --max-iterations 2 --memory {least} --out tight"));
    // The tight job keeps its layout, though the slab would now fit.
    let [roomy, tight] = ["roomy", "tight"].map(|folder| {
        sandbox.succeed(&format!("{job} --max-iterations 3 --memory 1GiB --out {folder}"));
        Outcome::open(sandbox.path(folder)).unwrap()
    });
    assert_eq!(
        [&roomy, &tight].map(|outcome| outcome.trace()[3].passes - outcome.trace()[2].passes),
        [1.0, 2.0]
    );
    assert!(factors(&tight).iter().zip(&factors(&roomy)).all(|(tight, roomy)| distance(tight, roomy) < 1e-9));
    sandbox.refuse("tensor t.npy --rank 2 --loss kl --out kl", 2, &["is for matrices", "frobenius"]);
}
