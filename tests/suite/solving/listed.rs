//! `absent = "missing"`: fits on the listed entries alone.

use ndarray::{Array2, Zip, s};
use nmfstream::{Outcome, Source};

use crate::matrices::*;
use crate::program::Sandbox;
use crate::solving::iterates::least_memory;
use crate::solving::plain;

/// `truth`, with NaN for all but about `share` of its entries.
pub fn partly(truth: &Array2<f64>, share: f64) -> Array2<f64> {
    Zip::from(truth)
        .and(&random(9, truth.dim()))
        .map_collect(|&value, &draw| if draw < share { value } else { f64::NAN })
}

/// A Matrix Market file of the entries that are not NaN, the zeros among them.
pub fn matrix_market(data: &Array2<f64>) -> String {
    let listed = data.indexed_iter().filter(|(_, value)| !value.is_nan());
    let lines: Vec<_> =
        listed.map(|((row, column), value)| format!("{} {} {value}\n", row + 1, column + 1)).collect();
    format!(
        "%%MatrixMarket matrix coordinate real general\n{} {} {}\n{}",
        data.nrows(),
        data.ncols(),
        lines.len(),
        lines.concat()
    )
}

fn fit_listed(data: &Array2<f64>, pairs: &str) -> Outcome {
    let (mut offsets, mut features, mut values) = (vec![0u32], Vec::new(), Vec::new());
    for row in data.rows() {
        for (feature, &value) in row.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
            features.push(feature as u32);
            values.push(value);
        }
        offsets.push(values.len() as u32);
    }
    let source = Source::csr(data.dim(), &offsets, &features, &values);
    nmfstream::fit(&settings(&format!("absent=missing {pairs}")), &source, &())
        .unwrap_or_else(|error| panic!("{pairs}: {error}"))
}

fn loss(data: &Array2<f64>, fitted: &Array2<f64>, is_kl: bool) -> f64 {
    let term = |(&v, &p): (&f64, &f64)| match v {
        _ if !is_kl => (v - p).powi(2),
        0.0 => p,
        _ => v * (v / p).ln() - v + p,
    };
    data.iter().zip(fitted).filter(|(value, _)| !value.is_nan()).map(term).sum()
}

#[test]
fn unlisted_ratings_are_predicted_and_without_the_key_a_warning_names_it() {
    let sandbox = Sandbox::new();
    let pairs = (0..6)
        .flat_map(|user| (0..5).map(move |item| (user, item)))
        .filter(|(user, item)| (user + item) % 3 > 0);
    let lines: String = pairs.map(|(user, item)| format!("u{user},i{item},4\n")).collect();
    sandbox.write("v.csv", format!("user,item,rating\n{lines}"));
    let job = "fit v.csv --triples user,item,rating --rank 1 --out out --overwrite";
    for (flags, warns) in [
        ("--missing mask", true),
        ("", true),
        ("--absent zero", false),
        ("--missing mask --absent missing", false),
    ] {
        let said = sandbox.succeed(&format!("{job} {flags}")).stderr;
        assert_eq!(said.contains("`absent = \"missing\"`"), warns, "{flags}: {said}");
    }
    assert!(
        distance(&product(&Outcome::open(sandbox.path("out")).unwrap()), &Array2::from_elem((6, 5), 4.0))
            < 1e-3
    );
}

#[test]
fn every_solver_lowers_the_loss_over_the_listed_entries_and_reports_it() {
    let mut data = partly(&planted(1, (90, 40), 3).mapv(|value| (4.0 * value).round()), 0.4);
    data.row_mut(5).fill(f64::NAN);
    data.column_mut(7).fill(f64::NAN);
    let solvers = SOLVERS.map(|solver| format!("solver={solver} init=nndsvd"));
    for pairs in
        solvers.into_iter().chain(["auto", "mu", "acc-mu"].map(|solver| format!("solver={solver} loss=kl")))
    {
        let outcome = fit_listed(&data, &format!("rank=3 max_iterations=30 {pairs}"));
        let (fitted, trace) = (product(&outcome), outcome.trace());
        let wanted = loss(&data, &fitted, pairs.contains("kl"));
        assert!((outcome.summary().objective / wanted - 1.0).abs() < 1e-9, "{pairs}");
        assert!(trace.is_sorted_by(|a, b| b.objective <= a.objective * (1.0 + 1e-9)), "{pairs}");
        assert!(wanted < 0.8 * trace[0].objective, "{pairs}");
        assert!(
            fitted
                .row(5)
                .iter()
                .chain(fitted.column(7))
                .all(|&value| value < if pairs.contains("acc-") { 0.05 } else { 1e-9 }),
            "{pairs}"
        );
    }
}

#[test]
fn with_every_entry_listed_the_iterates_are_the_usual_ones() {
    let (sandbox, data) = (Sandbox::new(), sparse(1, (50, 20), 0.7));
    let (_, start) = crate::solving::iterates::given_start(&sandbox, data.dim(), 4);
    let penalised = [
        "solver=hals l1_h=0.1 l2_h=0.2",
        "solver=mu l1_w=0.1 l2_h=0.2",
        "solver=mu loss=kl l1_h=0.1 l2_h=0.2",
    ];
    for variant in
        SOLVERS[..8].iter().map(|solver| format!("solver={solver}")).chain(penalised.map(String::from))
    {
        let pairs = format!("{start} max_iterations=5 {variant}");
        let (listed, usual) = (fit_listed(&data, &pairs), fit(&data, &pairs));
        assert!(distance(&product(&listed), &product(&usual)) < 1e-8, "{variant}");
        assert!((listed.summary().objective / usual.summary().objective - 1.0).abs() < 1e-8, "{variant}");
    }
}

#[test]
fn the_unlisted_entries_of_a_low_rank_matrix_are_recovered() {
    let truth = random(1, (600, 4)).dot(&random(2, (4, 200)));
    for pairs in ["", "loss=kl", "precision=f32 restarts=2 consensus=true"] {
        let fitted = product(&fit_listed(&partly(&truth, 0.15), &format!("rank=4 {pairs}")));
        assert!(distance(&fitted, &truth) < 0.03, "{pairs}: {}", distance(&fitted, &truth));
    }
}

#[test]
fn transform_solves_each_sample_over_its_own_entries() {
    let (sandbox, data) = (Sandbox::new(), partly(&noisy((80, 30), 3), 0.5));
    sandbox.write("v.mtx", matrix_market(&data));
    sandbox.succeed("convert v.mtx v.nmfstore --absent missing --precision f64");
    sandbox.refuse("fit v.nmfstore --rank 3 --out model", 2, &["absent = \"missing\""]);
    sandbox.succeed("fit v.nmfstore --absent missing --rank 3 --out model");
    sandbox.succeed("transform model v.mtx --precision f64 --out out");
    let [model, out] = ["model", "out"].map(|folder| Outcome::open(sandbox.path(folder)).unwrap());
    let (w, h) = (model.w().unwrap(), out.h().unwrap());
    for (at, sample) in data.rows().into_iter().enumerate() {
        let own =
            Array2::from_shape_fn(
                w.dim(),
                |(feature, k)| if sample[feature].is_nan() { 0.0 } else { w[(feature, k)] },
            );
        let cross = sample.mapv(|value| value.max(0.0)).dot(&own).insert_axis(ndarray::Axis(0));
        assert!(plain::violation(&h.slice(s![at..=at, ..]).to_owned(), &cross, &own.t().dot(&own)) < 1e-8);
    }
    assert!((out.summary().objective / loss(&data, &h.dot(&w.t()), false) - 1.0).abs() < 1e-9);
}

#[test]
fn rank_finds_the_planted_rank_and_no_budget_changes_a_bit() {
    let sandbox = Sandbox::with_any_memory();
    sandbox.write(
        "v.mtx",
        matrix_market(&partly(&(planted(1, (1500, 120), 3) * (0.9 + 0.2 * random(4, (1500, 120)))), 0.4)),
    );
    sandbox.succeed("rank v.mtx --absent missing --ranks 1,2,3,4,5 --restarts 1 --out ranks");
    assert_eq!(sandbox.summary("ranks")["suggested_rank"], 3);
    for variant in ["", "--loss kl", "--weighting unit-variance"] {
        let job = format!("fit v.mtx --absent missing --rank 12 --max-iterations 3 --overwrite {variant}");
        let [one, other] =
            ["1".into(), format!("2 --memory {}", least_memory(&sandbox, &job))].map(|resources| {
                sandbox.succeed(&format!("{job} --out out --threads {resources}"));
                sandbox.bytes("out/H.parquet")
            });
        assert!(one == other, "{job}");
    }
}
