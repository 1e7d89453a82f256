//! Sparse matrices that are large enough to be tiled, against the same values in an array, which is read as it lies.

use ndarray::Array2;
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::Sandbox;
use crate::running::survival::assert_repeats;
use crate::solving::listed::matrix_market;

/// Counts of which about a seventh are not zero, and a few need more than a byte.
pub fn counts() -> Array2<f64> {
    let mut counts = poisson(3, &(planted(1, (2100, 1000), 5) * 0.55));
    counts.iter_mut().step_by(50_021).for_each(|count| *count = 300.0);
    counts
}

fn write_sparse(sandbox: &Sandbox, counts: &Array2<f64>) {
    sandbox.write("v.mtx", matrix_market(&counts.mapv(|count| if count == 0.0 { f64::NAN } else { count })));
}

#[test]
fn a_tiled_store_is_small_and_fits_as_the_array_does() {
    let sandbox = Sandbox::new();
    let counts = counts();
    let nonzeros = counts.iter().filter(|&&count| count > 0.0).count();
    write_sparse(&sandbox, &counts);
    for preparation in ["", "weighting=unit-variance", "normalize=l1 log1p=true"] {
        let flags: String = preparation.split_whitespace().map(|pair| format!(" --{pair}")).collect();
        sandbox.succeed(&format!("convert v.mtx v.nmfstore --overwrite {flags}"));
        let store = sandbox.bytes("v.nmfstore");
        assert!(store.windows(7).any(|bytes| bytes == b"\"tiled\""), "{preparation}");
        assert!(store.len() < 3 * nonzeros, "{preparation}: {} bytes for {nonzeros}", store.len());
        for solving in ["solver=hals", "solver=mu loss=kl", "solver=inom l1_h=0.01"] {
            let pairs = format!("rank=5 init=random max_iterations=3 precision=f64 {solving}");
            let mut job = settings(&pairs);
            job.input.path = vec![sandbox.path("v.nmfstore")];
            let tiled = nmfstream::fit(&job, &nmfstream::Source::files(), &()).unwrap();
            let dense = fit(&counts, &format!("{pairs} {preparation}"));
            assert!(distance(&product(&tiled), &product(&dense)) < 1e-5, "{preparation} {solving}");
        }
    }
}

#[test]
fn restarts_that_share_a_walk_end_as_each_would_alone() {
    let sandbox = Sandbox::new();
    write_sparse(&sandbox, &counts());
    let objectives = |restarts: usize| {
        let job = "fit v.mtx --rank 5 --solver hals --init random --max-iterations 4 --tolerance 0";
        sandbox.succeed(&format!("{job} --restarts {restarts} --out out --overwrite"));
        let outcome = Outcome::open(sandbox.path("out")).unwrap();
        let summary = outcome.summary();
        summary.restarts.as_ref().map_or(vec![summary.objective], |restarts| restarts.objectives.clone())
    };
    let many = objectives(7);
    assert_eq!(objectives(2), many[..2]);
    assert!((objectives(1)[0] / many[0] - 1.0).abs() < 1e-6);
    assert_ne!(many[0], many[1]);
}

#[test]
fn threads_budgets_and_kills_change_no_bit() {
    let sandbox = Sandbox::with_any_memory();
    write_sparse(&sandbox, &counts());
    for variant in ["--restarts 5", "--loss kl"] {
        let job = format!("fit v.mtx --rank 5 --max-iterations 6 {variant}");
        assert_repeats(&sandbox, &job, &["W.parquet", "H.parquet"]);
    }
}
