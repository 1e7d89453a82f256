//! The solvers' iterates: against plain loops, across kernels, and bit for bit across resources.

use ndarray::{Array2, ArrayD, Axis, concatenate, s};
use nmfstream::{Outcome, StopReason};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::matrices::*;
use crate::program::{Ran, Sandbox, in_repository};
use crate::solving::plain;

/// Writes a random start, and returns it with the settings that name it.
pub fn given_start(
    sandbox: &Sandbox,
    (samples, features): (usize, usize),
    rank: usize,
) -> (plain::Factors, String) {
    let start = vec![random(2, (samples, rank)), random(3, (features, rank))];
    let (h, w) = (sandbox.path("H0.npy"), sandbox.path("W0.npy"));
    write_npy(&h, &start[0]);
    write_npy(&w, &start[1]);
    (start, format!("rank={rank} tolerance=0 init_h={} init_w={}", h.display(), w.display()))
}

fn dynamic(matrix: &Array2<f64>) -> ArrayD<f64> {
    matrix.clone().into_dyn()
}

#[test]
fn ten_iterations_match_plain_loops_from_each_kind_of_file() {
    let sandbox = Sandbox::new();
    for data in [random(1, (130, 37)), sparse(1, (130, 90), 0.06)] {
        let (start, _) = given_start(&sandbox, data.dim(), 5);
        write_npy(&sandbox.path("v.npy"), &data);
        write_table(&sandbox.path("v.parquet"), columns(data.view()), 50);
        for solver in &SOLVERS[..7] {
            let wanted = plain::model(&plain::run(solver, &dynamic(&data), start.clone(), 10));
            for file in ["v.npy", "v.parquet"] {
                sandbox.succeed(&format!("fit {file} --rank 5 --solver {solver} --init-w W0.npy --init-h H0.npy --max-iterations 10 --tolerance 0 --out out --overwrite"));
                let outcome = Outcome::open(sandbox.path("out")).unwrap();
                assert!(distance(&dynamic(&product(&outcome)), &wanted) < 1e-9, "{solver} on {file}");
                assert_eq!((outcome.summary().iterations, outcome.trace().len()), (10, 11));
            }
        }
    }
}

#[test]
fn each_half_of_an_anls_step_is_optimal() {
    let (sandbox, data) = (Sandbox::new(), random(1, (90, 40)));
    let (start, pairs) = given_start(&sandbox, data.dim(), 12);
    let outcome = fit(&data, &format!("{pairs} solver=anls max_iterations=1"));
    let (h, w) = (outcome.h().unwrap(), outcome.w().unwrap());
    assert!(plain::violation(&w, &data.t().dot(&h), &h.t().dot(&h)) < 1e-10);

    // H was solved against the starting W, and has since been rescaled and reordered.
    let model = nmfstream::Model::new(start[1].clone(), None, &settings("")).unwrap();
    let exact = nmfstream::transform(&model, &settings(""), &data.view().into(), &()).unwrap().h().unwrap();
    assert!(plain::violation(&exact, &data.dot(&start[1]), &start[1].t().dot(&start[1])) < 1e-10);
    for ours in h.columns() {
        assert!(
            exact
                .columns()
                .into_iter()
                .any(|column| column.dot(&ours) > (1.0 - 1e-10) * norm(&column) * norm(&ours))
        );
    }
}

#[test]
fn every_kernel_gives_the_same_fit() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (300, 70)));
    let mut products = Vec::new();
    for kernel in ["portable", "avx2", "avx512", "neon"] {
        let mut command =
            sandbox.command(&format!("fit v.npy --rank 9 --solver hals --max-iterations 5 --out {kernel}"));
        let ran = Ran::from(command.env("NMFSTREAM_KERNEL", kernel).output().unwrap());
        if kernel == "portable" || !ran.stderr.contains("this CPU can run only") {
            assert_eq!(sandbox.summary(kernel)["kernel"], kernel);
            products.push(product(&Outcome::open(sandbox.path(kernel)).unwrap()));
        }
    }
    assert!(products.iter().all(|product| distance(product, &products[0]) < 1e-8));
}

/// The least `memory` that a job says it needs. It leaves under 1 MiB for H.
pub fn least_memory(sandbox: &Sandbox, job: &str) -> String {
    let refusal = sandbox.run(&format!("{job} --memory 28MiB --out refused"));
    assert_eq!(refusal.code, Some(2), "{}", refusal.stderr);
    refusal.stderr.split("at least ").nth(1).unwrap().split(',').next().unwrap().into()
}

#[test]
fn threads_and_budget_change_no_bit() {
    let sandbox = Sandbox::with_any_memory();
    sandbox.succeed("generate planted dense.npy --samples 30000 --features 24 --rank 9 --noise 0.1");
    sandbox.succeed(
        "generate sparse sparse.parquet --samples 30000 --features 300 --density 0.02 --layout vector",
    );
    let variants = SOLVERS
        .map(|solver| format!("--solver {solver}"))
        .into_iter()
        .chain(["--loss kl".into(), "--restarts 3".into()]);
    for (variant, input) in
        variants.flat_map(|variant| ["dense.npy", "sparse.parquet"].map(|input| (variant.clone(), input)))
    {
        let job =
            format!("fit {input} --rank 7 {variant} --max-iterations 3 --output-format npy --overwrite");
        let least = least_memory(&sandbox, &job);
        let results = ["1", "2", "5", &format!("2 --memory {least}")].map(|resources| {
            sandbox.succeed(&format!("{job} --out out --threads {resources}"));
            [sandbox.bytes("out/W.npy"), sandbox.bytes("out/H.npy")]
        });
        assert!(results.iter().all(|result| *result == results[0]), "{job}");
    }
}

#[test]
fn no_solver_stops_on_the_rank_one_plateau() {
    let error = |pairs: &str| {
        let job = settings(&format!("{pairs} input={}", in_repository("data/digits.parquet").display()));
        nmfstream::fit(&job, &nmfstream::Source::files(), &()).unwrap().summary().relative_error
    };
    assert!(error("rank=1") > 0.55);
    for solver in SOLVERS {
        let error = error(&format!("rank=10 solver={solver}"));
        assert!(error < if solver == "auto" { 0.328 } else { 0.36 }, "{solver}: {error}");
    }
}

#[test]
fn each_stopping_rule_stops_where_it_says() {
    let data = random(1, (200, 30));
    let outcome = fit(&data, "rank=5 solver=hals tolerance=1e-3");
    let changes: Vec<f64> =
        outcome.trace().windows(2).map(|pair| 1.0 - pair[1].objective / pair[0].objective).collect();
    assert_eq!(changes.iter().position(|&change| change <= 1e-3), Some(changes.len() - 1));
    assert_eq!(outcome.summary().stop_reason, StopReason::Tolerance);

    let outcome =
        fit(&data, &format!("rank=5 solver=hals target_error={}", outcome.trace()[3].relative_error));
    assert_eq!((outcome.summary().stop_reason, outcome.summary().iterations), (StopReason::TargetError, 3));
    let outcome = fit(&data, "rank=5 max_seconds=0");
    assert_eq!(
        (outcome.summary().stop_reason, outcome.summary().warnings.len()),
        (StopReason::MaxSeconds, 1)
    );
    assert_eq!(
        fit(&planted(1, (50, 20), 2), "rank=2 tolerance=0 precision=f32").summary().stop_reason,
        StopReason::Precision
    );
}

#[test]
fn a_rare_group_that_carries_much_of_the_error_gets_its_component() {
    let mut common = planted(1, (20_000, 30), 4) + 0.3 * random(5, (20_000, 30));
    common.slice_mut(s![.., 24..]).fill(0.0);
    let rare = Array2::from_shape_fn((3, 30), |(_, feature)| if feature >= 24 { 25.0 } else { 0.0 });
    let data = concatenate![Axis(0), common, rare];
    for seed in 0..3 {
        let fitted = product(&fit(&data, &format!("rank=5 seed={seed} precision=f32")));
        assert!(distance(&fitted.slice(s![20_000.., ..]).to_owned(), &rare) < 0.05, "seed {seed}");
    }
}

#[test]
fn auto_revives_a_dead_component() {
    let (sandbox, data) = (Sandbox::new(), planted(1, (200, 30), 4));
    let (mut start, pairs) = given_start(&sandbox, data.dim(), 4);
    start[1].column_mut(2).fill(0.0);
    write_npy(&sandbox.path("W0.npy"), &start[1]);
    assert!(
        fit(&data, &format!("{pairs} solver=hals"))
            .summary()
            .warnings
            .iter()
            .any(|warning| warning.contains("1 of 4 components died"))
    );
    assert!(fit(&data, &pairs).summary().relative_error < 1e-3);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_objective_never_rises_and_is_true_of_the_factors(
        seed in 0..1000u64, samples in 8..300usize, features in 8..90usize, rank in 1..8usize, density in prop::sample::select(vec![0.07, 0.5, 1.0]),
    ) {
        let data = sparse(seed, (samples, features), density);
        for solver in SOLVERS {
            let outcome = fit(&data, &format!("rank={rank} solver={solver} init=uniform seed={seed} tolerance=0 max_iterations=12"));
            prop_assert!(solver == "auto" || outcome.trace().windows(2).all(|pair| pair[1].objective <= pair[0].objective * (1.0 + 1e-9) + 1e-12), "{}", solver);
            prop_assert!((outcome.summary().relative_error - distance(&product(&outcome), &data)).abs() < 1e-7, "{}", solver);
        }
    }

    /// The trace of `auto` shows its best iterate so far, which cannot rise. So the factors themselves are measured.
    #[test]
    fn one_more_iteration_of_auto_never_gives_worse_factors(seed in 0..1000u64, rank in 2..8usize) {
        let data = sparse(seed, (60, 30), 0.5);
        let error = |limit| distance(&product(&fit(&data, &format!("rank={rank} init=uniform seed={seed} tolerance=0 max_iterations={limit}"))), &data);
        let errors: Vec<f64> = (1..25).map(error).collect();
        prop_assert!(errors.windows(2).all(|pair| pair[1] <= pair[0] + 1e-12) && errors[23] < 0.999 * errors[0], "{:?}", errors);
    }

    /// Turning the samples round moves every edge of a row group, a unit and a tile.
    #[test]
    fn block_edges_change_nothing(samples in 900..4000usize, turn in 1..899usize, group in 1..700usize, solver in 0..7usize, dense: bool) {
        let (sandbox, data) = (Sandbox::new(), sparse(1, (samples, 90), if dense { 1.0 } else { 0.08 }));
        let turned = |rows: &Array2<f64>| concatenate![Axis(0), rows.slice(s![turn.., ..]), rows.slice(s![..turn, ..])];
        let (start, pairs) = given_start(&sandbox, data.dim(), 3);
        let pairs = format!("{pairs} solver={} max_iterations=4", SOLVERS[solver]);
        let wanted = turned(&product(&fit(&data, &pairs)));
        write_npy(&sandbox.path("H0.npy"), &turned(&start[0]));
        write_table(&sandbox.path("v.parquet"), columns(turned(&data).view()), 40 + group);
        let job = settings(&format!("{pairs} input={}", sandbox.path("v.parquet").display()));
        prop_assert!(distance(&product(&nmfstream::fit(&job, &nmfstream::Source::files(), &()).unwrap()), &wanted) < 1e-9);
    }
}
