//! scikit-learn's penalties, which act on both factors.

use ndarray::{Array1, Array2};
use nmfstream::{Outcome, Source};

use crate::matrices::*;

const ALPHAS: &str = "alpha_weights=0.002 alpha_components=0.001 l1_ratio=0.3";

/// Twice scikit-learn's objective for [`ALPHAS`], with each component at the length that the summary gives.
fn objective(data: &Array2<f64>, outcome: &Outcome) -> f64 {
    let lengths: Array1<f64> = outcome.summary().components.iter().map(|one| one.length.unwrap()).collect();
    let net = |factor: Array2<f64>, alpha: f64| alpha * (0.6 * factor.sum() + 0.7 * norm(&factor).powi(2));
    norm(&(data - product(outcome))).powi(2)
        + net(outcome.h().unwrap() / &lengths, 0.002 * data.ncols() as f64)
        + net(outcome.w().unwrap() * &lengths, 0.001 * data.nrows() as f64)
}

#[test]
fn the_objective_is_scikit_learns_on_tall_and_wide_inputs_and_for_a_consensus() {
    for shape in [(200, 30), (8, 70_000)] {
        let data = noisy(shape, 3);
        let free = fit(&data, "rank=3 max_iterations=30").summary().objective;
        for variant in ["solver=auto", "solver=hals", "solver=mu", "restarts=3 consensus=true"] {
            let outcome = fit(&data, &format!("rank=3 max_iterations=30 {ALPHAS} {variant}"));
            let reported = outcome.summary().objective;
            assert!((reported / objective(&data, &outcome) - 1.0).abs() < 1e-8, "{shape:?} {variant}");
            assert!(reported > 1.01 * free, "{shape:?} {variant}");
        }
    }
}

#[test]
fn a_wide_input_reaches_the_optimum_of_its_transpose() {
    let data = noisy((8, 70_000), 2);
    let job = "rank=2 solver=hals tolerance=1e-9 l1_ratio=0.3";
    let wide = fit(&data, &format!("{job} alpha_weights=0.002 alpha_components=0.001"));
    let tall = fit(&data.t().to_owned(), &format!("{job} alpha_weights=0.001 alpha_components=0.002"));
    assert!((wide.summary().objective / tall.summary().objective - 1.0).abs() < 1e-5);
}

#[test]
fn the_rank_command_has_flags_for_the_alphas() {
    let sandbox = crate::program::Sandbox::new();
    sandbox.succeed("generate planted v.npy --samples 60 --features 12 --rank 2");
    sandbox.succeed(
        "rank v.npy --ranks 2,3 --alpha-weights 0.25 --alpha-components 0.25 --l1-ratio 1 --out out",
    );
    assert!(sandbox.text("out/job.toml").contains("\nalpha_weights = 0.25\n"));
}

#[test]
fn rank_finds_the_planted_one_under_the_alphas() {
    let data = planted(1, (400, 60), 4) * (0.9 + 0.2 * random(5, (400, 60)));
    let job = settings("ranks=2..6 restarts=2 tolerance=1e-4 alpha_weights=1e-4 alpha_components=1e-4");
    let outcome = nmfstream::rank(&job, &Source::array(data.view()), &()).unwrap();
    assert_eq!(outcome.summary().rank_choice.as_ref().unwrap().suggested_rank, Some(4));
}
