//! `init = "greedy"` and `"anneal"`.

use std::sync::Mutex;

use ndarray::{Array2, Axis};
use nmfstream::{Event, Observer, Outcome, Source};

use crate::matrices::*;
use crate::program::{Sandbox, in_repository};
use crate::solving::iterates::least_memory;

const SEARCHES: [&str; 2] = ["greedy", "anneal"];

#[test]
fn a_search_finds_the_exact_factors_that_random_starts_miss() {
    let distances = Array2::from_shape_fn((8, 8), |(i, j)| (i as f64 - j as f64).powi(2));
    let error = |pairs: &str| distance(&product(&fit(&distances, &format!("rank=6 {pairs}"))), &distances);
    assert!(error("init=random restarts=5") > 1e-4);
    assert!(SEARCHES.iter().all(|init| error(&format!("init={init}")) < 1e-5));
}

#[test]
fn the_default_leaves_the_basin_of_its_start_on_the_digits() {
    let error = |init: &str| {
        let mut job = settings(&format!("rank=12 init={init}"));
        job.input.path = vec![in_repository("data/digits.parquet")];
        nmfstream::fit(&job, &Source::files(), &()).unwrap().summary().relative_error
    };
    assert!(error("auto") < 0.301 && error("nndsvd") > 0.303);
}

/// The data are exact, so each search soon ends.
#[test]
fn any_job_goes_on_from_a_search() {
    let (sandbox, data) = (Sandbox::new(), planted(1, (5000, 12), 2));
    write_npy(&sandbox.path("v.npy"), &data);
    write_npy(&sandbox.path("known.npy"), &fit(&data, "rank=2").w().unwrap().select(Axis(1), &[0]));
    let cube = ndarray::Array3::from_shape_fn((9, 8, 7), |(i, j, k)| {
        ((i + 1) * (j + 2) * k + (9 - i) * (j % 3) * (k % 2)) as f64
    });
    write_npy(&sandbox.path("cube.npy"), &cube);
    let jobs = [
        "fit v.npy",
        "fit v.npy --solver mu",
        "fit v.npy --solver admm",
        "fit v.npy --fixed-w known.npy --solver mu",
        "compare v.npy --solvers inom,acc-mu",
        "tensor cube.npy",
    ];
    for (job, init) in jobs.iter().flat_map(|job| SEARCHES.map(|init| (job, init))) {
        sandbox.succeed(&format!(
            "{job} --rank 2 --init {init} --precision f32 --max-iterations 10 --out out --overwrite"
        ));
        let error = sandbox.summary("out")["relative_error"].as_f64().unwrap();
        assert!(error < 0.01, "{job} {init}: {error}");
    }
}

#[test]
fn a_search_of_a_sample_reports_its_trials_and_keeps_its_bits() {
    struct Trials(Mutex<Vec<(usize, usize)>>);
    impl Observer for Trials {
        fn notify(&self, event: Event<'_>) {
            if let Event::Search { done, total, .. } = event {
                self.0.lock().unwrap().push((done, total));
            }
        }
    }
    let (sandbox, data, trials) =
        (Sandbox::with_any_memory(), planted(1, (40_000, 10), 3), Trials(Mutex::default()));
    let whole =
        nmfstream::fit(&settings("rank=3 init=greedy precision=f32"), &data.view().into(), &trials).unwrap();
    let trials = trials.0.into_inner().unwrap();
    assert!(trials.is_sorted() && trials.len() > 3 && trials.last().is_some_and(|last| last.0 == last.1));
    assert!(whole.summary().reads < 30 && whole.summary().passes > 50.0, "{:?}", whole.summary());

    write_npy(&sandbox.path("v.npy"), &data);
    let job = "fit v.npy --rank 3 --init greedy --precision f32";
    sandbox.succeed(&format!("{job} --threads 1 --memory {} --out out", least_memory(&sandbox, job)));
    assert_eq!(Outcome::open(sandbox.path("out")).unwrap().w().unwrap(), whole.w().unwrap());
}
