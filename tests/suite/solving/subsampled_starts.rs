//! Jobs that do most of their work on a subsample: the starts of a large consensus, and the start of a KL fit.

use ndarray::{Array2, s};
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::Sandbox;
use crate::running::survival::assert_repeats;

#[test]
fn a_large_consensus_is_finished_on_all_samples_and_keeps_a_rare_group() {
    let sandbox = Sandbox::with_any_memory();
    let mut w = sparse(2, (30, 4), 0.5);
    w.slice_mut(s![26.., ..]).fill(0.0);
    w.column_mut(3).fill(0.0);
    w.slice_mut(s![26.., 3]).fill(4.0);
    let mut h = sparse(1, (40_000, 4), 0.5);
    h.column_mut(3).fill(0.0);
    h.slice_mut(s![..;800, 3]).fill(1.0);
    write_npy(&sandbox.path("v.npy"), &(h.dot(&w.t()) + 0.05 * random(3, (40_000, 30))));

    assert_repeats(&sandbox, "fit v.npy --rank 4 --consensus --restarts 6", &["W.parquet", "H.parquet"]);
    let outcome = Outcome::open(sandbox.path("unbroken")).unwrap();
    let cosines = closest_cosines(&w, &outcome.w().unwrap());
    assert!(cosines.iter().all(|&cosine| cosine > 0.99), "{cosines:?}");
    assert_eq!(outcome.h().unwrap().nrows(), 40_000);
    let measured_on = sandbox.summary("unbroken")["consensus"]["samples"].as_u64().unwrap();
    assert!((9000..11_000).contains(&measured_on), "{measured_on}");
}

#[test]
fn a_recipe_takes_more_starts_only_while_its_consensus_is_in_doubt() {
    let starts = |data: &Array2<f64>, pairs: &str| {
        let outcome = fit(data, &format!("recipe=single-cell rank=6 min_features=0 {pairs}"));
        outcome.summary().restarts.as_ref().unwrap().objectives.len()
    };
    let clear = poisson(1, &(20.0 * sparse(1, (300, 6), 0.3).dot(&sparse(2, (6, 60), 0.3))));
    let noise = poisson(1, &Array2::from_elem((300, 60), 5.0));
    assert_eq!(starts(&clear, ""), 20);
    assert_eq!(starts(&noise, ""), 80);
    assert_eq!(starts(&noise, "restarts=20"), 20);
}

#[test]
fn a_large_kl_fit_ends_as_low_as_plain_updates_do_in_fewer_reads() {
    let counts = poisson(3, &(planted(1, (40_000, 24), 4) * 6.0));
    let quick = fit(&counts, "rank=4 loss=kl");
    let plain = fit(&counts, "rank=4 loss=kl solver=mu tolerance=0 max_iterations=60");
    let [quick, plain] = [quick.summary(), plain.summary()];
    assert!(quick.objective < 1.001 * plain.objective, "{} {}", quick.objective, plain.objective);
    assert!(quick.reads < 60, "{}", quick.reads);
}
