//! The default solver where it works on a sample, and under KL.

use ndarray::Array2;
use nmfstream::{ErrorKind, Outcome, Source, StopReason};

use crate::matrices::*;
use crate::program::Sandbox;
use crate::running::survival::CancelAfter;

fn counts(shape: (usize, usize), rank: usize) -> Array2<f64> {
    (planted(1, shape, rank) * random(3, shape) * 3.0).mapv(f64::floor)
}

fn is_falling(outcome: &Outcome) -> bool {
    outcome.trace().is_sorted_by(|a, b| b.objective <= a.objective * (1.0 + 1e-12))
}

#[test]
fn a_few_reads_end_as_low_as_many_and_every_objective_is_exact() {
    let data = noisy((30_000, 30), 7);
    let (sampled, patient) = (fit(&data, "rank=6"), fit(&data, "rank=6 solver=hals tolerance=1e-6"));
    let summary = sampled.summary();
    assert!(summary.reads <= 12 && summary.reads as f64 <= summary.passes, "{summary:?}");
    assert!(
        patient.summary().reads > 3 * summary.reads
            && summary.objective < 1.001 * patient.summary().objective
    );
    assert!(summary.stop_reason == StopReason::Tolerance && is_falling(&sampled));
    for step in sampled.trace().iter().take(4) {
        let cut = fit(&data, &format!("rank=6 max_iterations={}", step.iteration));
        assert!((norm(&(product(&cut) - &data)).powi(2) / step.objective - 1.0).abs() < 1e-9, "{step:?}");
    }
}

/// A few huge samples make most of the objective, so no sample of the rest is like the whole.
#[test]
fn a_sample_that_misleads_costs_reads_and_not_the_result() {
    let mut data = noisy((12_000, 24), 8);
    for (mut row, draw) in data.rows_mut().into_iter().zip(random(4, 12_000)) {
        row *= draw.powf(-0.8);
    }
    let patient = fit(&data, "rank=5 solver=hals tolerance=1e-7").summary().objective;
    for pairs in ["seed=0", "seed=1 init=random", "seed=2 restarts=2"] {
        let outcome = fit(&data, &format!("rank=5 {pairs}"));
        assert!(
            is_falling(&outcome) && outcome.summary().objective < 1.02 * patient,
            "{pairs}: {} and {patient}",
            outcome.summary().objective
        );
    }
}

#[test]
fn a_run_that_stops_after_any_pass_resumes_to_the_same_bits() {
    let (sandbox, data) = (Sandbox::new(), counts((9000, 16), 4));
    for (at, pairs) in ["restarts=2", "loss=kl", "l1_h=0.01"].into_iter().enumerate() {
        let pairs = format!("rank=4 max_iterations=7 tolerance=0 {pairs}");
        let mut job = settings(&format!("{pairs} out={}", sandbox.path(&at.to_string()).display()));
        job.resume = true;
        let mut stops = 0;
        let resumed = loop {
            match nmfstream::fit(&job, &Source::array(data.view()), &CancelAfter(1.into())) {
                Ok(outcome) => break outcome,
                Err(error) => assert_eq!(error.kind(), ErrorKind::Interrupted),
            }
            stops += 1;
        };
        assert!(stops >= 3 && product(&resumed) == product(&fit(&data, &pairs)), "{pairs}: {stops} stops");
    }
}

#[test]
fn under_kl_it_ends_below_the_plain_steps_and_reaches_an_exact_fit() {
    let data = counts((300, 80), 9);
    let ours = fit(&data, "rank=6 loss=kl");
    let passes = ours.summary().passes as usize;
    let plain = fit(&data, &format!("rank=6 loss=kl solver=mu tolerance=0 max_iterations={passes}"));
    assert!(is_falling(&ours) && ours.summary().objective < plain.summary().objective);
    let terms =
        data.iter().zip(product(&ours)).map(|(&v, p)| if v > 0.0 { v * (v / p).ln() - v + p } else { p });
    assert!((terms.sum::<f64>() / ours.summary().objective - 1.0).abs() < 1e-9);
    assert!(fit(&planted(1, (100, 40), 3), "rank=3 loss=kl").summary().relative_error < 1e-4);
}

/// A subsample is likely to lack the few rows that matter most in these.
#[test]
fn rare_features_and_huge_samples_leave_auto_near_hals() {
    for seed in 0..2 {
        let shape = (20_000, 40);
        let smooth = random(seed, (shape.0, 8)).powi(4).dot(&random(seed + 10, (8, 40)).powi(4));
        let base = 5.0 * smooth * (0.9 + 0.2 * random(seed + 20, shape));
        let mut rows = random(seed + 30, 30).into_iter().map(|draw| (draw * shape.0 as f64) as usize);
        let mut rare = base.clone();
        for feature in 0..6 {
            rare.column_mut(feature).fill(0.0);
            rows.by_ref().take(3).for_each(|row| rare[(row, feature)] = 400.0);
        }
        let mut huge = base;
        for (row, values) in rows.zip(random(seed + 40, (4, 40)).powi(4).rows()) {
            huge.row_mut(row).assign(&(6e3 * &values));
        }
        for (data, rank) in [(rare, 12), (huge, 8)] {
            let [auto, hals] = ["auto", "hals"].map(|solver| {
                fit(&data, &format!("rank={rank} solver={solver} precision=f32")).summary().relative_error
            });
            assert!(auto <= 1.05 * hals, "seed {seed}, rank {rank}: {auto} and {hals}");
        }
    }
}
