//! Penalties, the KL loss, restarts, `rank` and `compare`.

use ndarray::{Array2, Axis, Zip, concatenate};
use nmfstream::{Outcome, Source};

use crate::matrices::*;
use crate::program::{Sandbox, in_repository};

fn zeros(factor: Array2<f64>) -> f64 {
    factor.iter().filter(|&&value| value == 0.0).count() as f64 / factor.len() as f64
}

fn divergence(data: &Array2<f64>, fitted: &Array2<f64>) -> f64 {
    Zip::from(data)
        .and(fitted)
        .fold(0.0, |sum, &v, &p| sum + p - v + if v > 0.0 { v * (v / p).ln() } else { 0.0 })
}

#[test]
fn the_penalised_objective_is_the_documented_one_and_never_rises() {
    let data = noisy((80, 30), 4);
    let frobenius =
        ["auto", "inom", "mu", "acc-mu", "hals", "anls", "admm"].map(|solver| (solver, "frobenius"));
    for (solver, loss) in frobenius.into_iter().chain([("mu", "kl"), ("auto", "kl")]) {
        let job = format!(
            "rank=4 solver={solver} loss={loss} l1_w=0.05 l1_h=0.1 l2_h=0.03 tolerance=0 init=nndsvd"
        );
        // The objective is worked out from the factors after each number of iterations, and not taken from a trace.
        let objectives = (1..=25).map(|iterations| {
            let outcome = fit(&data, &format!("{job} max_iterations={iterations}"));
            let w = outcome.w().unwrap();
            let h = outcome.h().unwrap();
            let fitted = product(&outcome);
            let penalty = 0.1 * h.sum()
                + 0.03 * norm(&h).powi(2)
                + 0.05 * (w.sum_axis(Axis(0)) - 1.0).dot(&h.sum_axis(Axis(0)));
            let wanted = penalty
                + if loss == "kl" { divergence(&data, &fitted) } else { norm(&(&data - &fitted)).powi(2) };
            assert!((outcome.summary().objective / wanted - 1.0).abs() < 1e-9, "{solver} {loss}");
            wanted
        });
        let objectives: Vec<f64> = objectives.collect();
        assert!(objectives.windows(2).all(|pair| pair[1] <= pair[0] * (1.0 + 1e-10)), "{solver} {loss}");
        assert!(objectives[24] < 0.99 * objectives[0], "{solver} {loss}");
    }
}

#[test]
fn each_l1_penalty_adds_exact_zeros_to_its_factor() {
    let data = noisy((200, 40), 5);
    for solver in ["auto", "hals", "inom"] {
        let in_h = [0.0, 0.5, 1.5]
            .map(|l1| zeros(fit(&data, &format!("rank=5 solver={solver} l1_h={l1}")).h().unwrap()));
        let in_w = [0.0, 0.05, 0.2]
            .map(|l1| zeros(fit(&data, &format!("rank=5 solver={solver} l1_w={l1}")).w().unwrap()));
        assert!(
            [in_h, in_w].iter().all(|shares| shares[0] < shares[1] && shares[1] < shares[2]),
            "{solver}: {in_h:?} {in_w:?}"
        );
    }
}

#[test]
fn h_does_not_grow_to_dodge_a_penalty_on_w() {
    let data = noisy((100, 30), 4);
    let [free, penalised] = [0.0, 0.1]
        .map(|l1| fit(&data, &format!("rank=4 solver=hals l1_w={l1} max_iterations=1000 tolerance=0")));
    assert!(zeros(penalised.w().unwrap()) > zeros(free.w().unwrap()));
    assert!(norm(&penalised.h().unwrap()) < 1.2 * norm(&free.h().unwrap()));
}

#[test]
fn penalties_are_as_strong_on_ten_copies_of_the_data() {
    let data = noisy((60, 25), 3);
    let stacked = concatenate(Axis(0), &[data.view(); 10]).unwrap();
    for solver in ["auto", "hals"] {
        let [once, often] = [&data, &stacked].map(|data| {
            fit(data, &format!("rank=3 solver={solver} l1_w=0.05 l1_h=0.2 l2_h=0.1 tolerance=1e-12"))
                .w()
                .unwrap()
        });
        assert!(distance(&often, &once) < 1e-4, "{solver}");
    }
}

#[test]
fn mu_under_kl_matches_plain_loops() {
    let sandbox = Sandbox::new();
    for data in [sparse(1, (70, 230), 0.6), sparse(1, (200, 230), 0.05)] {
        let (mut h, mut w) = (random(2, (data.nrows(), 5)), random(3, (230, 5)));
        let (h_path, w_path) = (sandbox.path("H.npy"), sandbox.path("W.npy"));
        write_npy(&h_path, &h);
        write_npy(&w_path, &w);
        let outcome = fit(
            &data,
            &format!(
                "rank=5 loss=kl solver=mu tolerance=0 max_iterations=10 init_w={} init_h={}",
                w_path.display(),
                h_path.display()
            ),
        );
        let ratio = |h: &Array2<f64>, w: &Array2<f64>| &data / h.dot(&w.t()).mapv(|value| value.max(1e-300));
        for _ in 0..10 {
            h = &h * ratio(&h, &w).dot(&w) / w.sum_axis(Axis(0));
            w = &w * ratio(&h, &w).t().dot(&h) / h.sum_axis(Axis(0));
        }
        assert!(distance(&product(&outcome), &h.dot(&w.t())) < 1e-9);
        assert!((outcome.summary().objective / divergence(&data, &h.dot(&w.t())) - 1.0).abs() < 1e-9);
    }
}

#[test]
fn restarts_share_their_passes_and_keep_the_best() {
    let data = noisy((300, 40), 4);
    let pairs = "rank=4 solver=hals max_iterations=150 tolerance=0";
    let (alone, together) = (fit(&data, pairs), fit(&data, &format!("{pairs} restarts=10")));
    let restarts = together.summary().restarts.clone().unwrap();
    assert_eq!((restarts.objectives.len(), restarts.objectives[0]), (10, alone.summary().objective));
    assert_eq!(
        together.summary().objective,
        restarts.objectives.iter().copied().fold(f64::INFINITY, f64::min)
    );
    assert!(together.summary().passes < 1.05 * alone.summary().passes);
    assert!(restarts.recurrence.iter().all(|&cosine| cosine > 0.95));
    let unstable = fit(&random(1, (100, 60)), "rank=12 restarts=4").summary().restarts.clone().unwrap();
    assert!(unstable.recurrence.iter().all(|&cosine| cosine < 0.95));
}

#[test]
fn rank_suggests_the_planted_one_or_says_that_there_is_none() {
    let sandbox = Sandbox::new();
    let suggested = |data: &str, ranks: &str| {
        sandbox.succeed(&format!("generate {data} --samples 400 --features 60 --overwrite"));
        sandbox.succeed(&format!(
            "rank v.npy --ranks {ranks} --restarts 2 --tolerance 1e-4 --out out --overwrite"
        ));
        sandbox.summary("out")["suggested_rank"].as_u64()
    };
    for rank in [3, 7, 12] {
        assert_eq!(
            suggested(
                &format!("planted v.npy --rank {rank} --noise 0.05"),
                &format!("{}..{}", rank - 2, rank + 2)
            ),
            Some(rank)
        );
    }
    assert_eq!(suggested("planted v.npy --rank 7 --noise 0.05", "2..4"), None);
    assert_eq!(suggested("uniform v.npy", "2..5"), None);
    let table = sandbox.text("out/ranks.csv");
    assert_eq!(
        (table.lines().next().unwrap(), table.lines().count()),
        ("rank,relative_error,holdout_error,stability", 5)
    );
}

#[test]
fn compare_starts_every_solver_from_one_point() {
    let job = settings(&format!(
        "rank=6 max_iterations=5 input={}",
        in_repository("data/digits.parquet").display()
    ));
    let outcome = nmfstream::compare(&job, &Source::files(), &()).unwrap();
    let runs = &outcome.summary().solvers;
    assert_eq!(runs.len(), 9);
    assert!(runs.iter().all(|run| (run.trace[0].objective / runs[0].trace[0].objective - 1.0).abs() < 1e-6));
    assert_eq!(runs.iter().take(2).map(|run| run.passes).collect::<Vec<_>>(), [5.0, 6.0]);
    assert_eq!(
        outcome.summary().objective,
        runs.iter().map(|run| run.objective).fold(f64::INFINITY, f64::min)
    );
}

#[test]
fn noisy_sources_are_separated() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate sources v.npy --noise 0.01 --truth truth --samples 1000 --features 50");
    let centred = |factor: Array2<f64>| {
        let centred = &factor - factor.mean_axis(Axis(0)).unwrap();
        &centred / centred.map_axis(Axis(0), |column| norm(&column))
    };
    let truth: Vec<f32> = bytemuck::pod_collect_to_vec(&sandbox.bytes("truth/H.npy")[128..]);
    let truth = centred(Array2::from_shape_vec((1000, 5), truth).unwrap().mapv(f64::from));
    for solver in ["inom", "hals", "auto"] {
        sandbox.succeed(&format!(
            "fit v.npy --rank 5 --solver {solver} --max-iterations 1000 --tolerance 1e-8 --out {solver}"
        ));
        let correlations = truth.t().dot(&centred(Outcome::open(sandbox.path(solver)).unwrap().h().unwrap()));
        assert!(
            correlations.rows().into_iter().all(|row| row.iter().any(|&value| value >= 0.98)),
            "{solver}: {correlations:.3}"
        );
    }
}

#[test]
fn one_dominant_feature_kills_no_component_at_the_start() {
    let mut data = noisy((200, 30), 4);
    // At 1e6 the other features would be only rounding in f32.
    for (pairs, level) in
        [("solver=hals", 1e6), ("solver=anls", 1e6), ("loss=kl", 1e6), ("solver=hals precision=f32", 1e4)]
    {
        data.column_mut(0).assign(&(level * (random(3, 200) + 0.5)));
        let w = fit(&data, &format!("rank=5 max_iterations=10 {pairs}")).w().unwrap();
        let alive = w.columns().into_iter().filter(|column| column.sum() > 0.0).count();
        assert!(alive >= 4, "{pairs}: {alive}");
    }
}

#[test]
fn a_target_below_rounding_is_not_reported_as_met() {
    let data = random(1, (200, 3)).dot(&random(2, (3, 20))).mapv(|value| value as f32);
    let outcome = fit(&data, "rank=3 solver=hals target_error=1e-9 tolerance=0 max_iterations=5000");
    assert_eq!(outcome.summary().stop_reason, nmfstream::StopReason::Precision);
}

#[test]
fn a_given_w_is_matched_by_name_or_else_by_position_with_a_warning() {
    let (sandbox, named) = (Sandbox::new(), columns(noisy((50, 6), 2).view()));
    write_table(&sandbox.path("same.parquet"), named.clone(), 50);
    write_table(&sandbox.path("reversed.parquet"), named.into_iter().rev(), 50);
    sandbox.succeed("fit same.parquet --rank 2 --out model");
    let mut renamed = columns(noisy((50, 6), 2).view());
    renamed[0].0 = "other".into();
    write_table(&sandbox.path("renamed.parquet"), renamed, 50);
    let job = "--rank 2 --init-w model/W.parquet --solver hals --max-iterations 1 --precision f64";
    let [same, reversed, renamed] = ["same", "reversed", "renamed"].map(|name| {
        let ran = sandbox.succeed(&format!("fit {name}.parquet {job} --out {name}"));
        (
            sandbox.summary(name)["objective"].as_f64().unwrap(),
            ran.stderr.contains("\"f0\" starts the feature \"other\""),
        )
    });
    assert!((same.0 / reversed.0 - 1.0).abs() < 1e-9 && same.0 == renamed.0);
    assert_eq!([same.1, reversed.1, renamed.1], [false, false, true]);
}
