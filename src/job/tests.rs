//! Tests that a wide matrix gives the same results whether or not it is stored transposed. They are here because only
//! code in the crate can turn the transposing off.

use std::fmt::Write;
use std::path::Path;

use ndarray::{Array2, ArrayView2, Axis, s};
use tempfile::TempDir;

use crate::config::InputRole;
use crate::config::Settings;
use crate::input::Source;
use crate::input::reader::NpyHeader;
use crate::output::{Model, Outcome};
use crate::random::uniform;

const SHAPE: (usize, usize) = (24, 90_000);
const RANK: usize = 3;

fn random(seed: u64, shape: (usize, usize)) -> Array2<f64> {
    Array2::from_shape_fn(shape, |(row, column)| uniform(seed, row as u64, column as u64))
}

/// A matrix of three components plus noise, with about `density` of its entries nonzero. At a density of 0.065, a fifth
/// of the features are empty, and the rest are still enough for it to be transposed.
fn data(density: f64) -> Array2<f64> {
    let planted = random(1, (SHAPE.0, RANK)).powi(4).dot(&random(2, (RANK, SHAPE.1)).powi(3));
    (planted + 0.05 * random(3, SHAPE)) * random(4, SHAPE).mapv(|draw| f64::from(draw < density))
}

fn distance(got: &Array2<f64>, wanted: &Array2<f64>) -> f64 {
    ((got - wanted).pow2().sum() / wanted.pow2().sum()).sqrt()
}

/// A folder with three tables: the start `W0` and `H0`, and `known`, the first column of `W0`. `W0` is zero for the
/// empty features.
struct Bench(TempDir);

impl Bench {
    fn new(data: &Array2<f64>) -> Self {
        let (bench, used) =
            (Self(tempfile::tempdir().unwrap()), data.sum_axis(Axis(0)).mapv(|sum| f64::from(sum != 0.0)));
        let w = random(5, (SHAPE.1, RANK)) * used.insert_axis(Axis(1));
        for (name, values) in
            [("W0", w.view()), ("H0", random(6, (SHAPE.0, RANK)).view()), ("known", w.slice(s![.., ..1]))]
        {
            bench.write(name, values);
        }
        bench
    }

    fn write(&self, name: &str, values: ArrayView2<'_, f64>) {
        let mut bytes = NpyHeader::bytes("<f8", values.shape(), false);
        bytes.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        std::fs::write(self.0.path().join(name).with_extension("npy"), bytes).unwrap();
    }

    /// Runs `job` twice with the settings in `pairs`: first as usual, then with transposing turned off. `@` in a value
    /// stands for the folder.
    fn both(&self, pairs: &str, job: impl Fn(&Settings) -> crate::Result<Outcome>) -> [Outcome; 2] {
        [InputRole::Matrix, InputRole::Factor].map(|role| {
            let mut settings = Settings::default();
            for (name, value) in pairs.split_whitespace().filter_map(|pair| pair.split_once('=')) {
                settings.set(name, &value.replace('@', &format!("{}/", self.0.path().display()))).unwrap();
            }
            settings.input.role = role;
            job(&settings).unwrap_or_else(|error| panic!("{pairs}: {error}"))
        })
    }

    fn fits(&self, data: &Array2<f64>, pairs: &str) -> [Outcome; 2] {
        self.both(&format!("rank={RANK} {pairs}"), |settings| crate::fit(settings, &data.view().into(), &()))
    }
}

#[track_caller]
fn assert_alike([transposed, upright]: &[Outcome; 2], within: f64, what: &str) {
    for name in ["W", "H", "markers"].into_iter().filter(|name| upright.factor(name).is_ok()) {
        let off = distance(&transposed.factor(name).unwrap(), &upright.factor(name).unwrap());
        assert!(off < within, "{what}: {name} is off by {off}");
    }
    let [transposed, upright] = [transposed, upright].map(|outcome| outcome.summary().objective);
    assert!((transposed / upright - 1.0).abs() < within, "{what}: {transposed} and {upright}");
}

fn matrix_market(data: &Array2<f64>, path: &Path) {
    let entries: Vec<_> = data.indexed_iter().filter(|entry| *entry.1 > 0.0).collect();
    let mut text =
        format!("%%MatrixMarket matrix coordinate real general\n{} {} {}\n", SHAPE.0, SHAPE.1, entries.len());
    entries
        .iter()
        .for_each(|((row, column), value)| writeln!(text, "{} {} {value}", row + 1, column + 1).unwrap());
    std::fs::write(path, text).unwrap();
}

const THREE_STEPS: &str = "init_w=@W0.npy init_h=@H0.npy max_iterations=3 tolerance=0";
const PENALTIES: &str = "l1_w=0.0002 l1_h=0.05 l2_h=0.01";

#[test]
fn each_plain_rule_takes_the_same_steps_with_penalties_and_known_components() {
    for data in [data(1.0), data(0.065)] {
        let bench = Bench::new(&data);
        for rule in [
            "solver=inom",
            "solver=parinom",
            "solver=mu",
            "solver=hals",
            "solver=anls",
            "solver=admm",
            "solver=mu loss=kl",
        ] {
            let penalties = if rule.ends_with("parinom") { "" } else { PENALTIES };
            for more in [String::new(), format!("{penalties} fixed_w=@known.npy markers=true")] {
                let outcomes = bench.fits(&data, &format!("{THREE_STEPS} {rule} {more}"));
                assert_alike(&outcomes, 1e-8, &format!("{rule} {more}"));
                for (transposed, upright) in outcomes[0].trace().iter().zip(outcomes[1].trace()) {
                    assert!((transposed.objective / upright.objective - 1.0).abs() < 1e-8, "{rule} {more}");
                }
            }
        }
    }
}

#[test]
fn listed_entries_take_the_same_steps() {
    let (data, files) = (data(0.3), |settings: &Settings| crate::fit(settings, &Source::files(), &()));
    let bench = Bench::new(&data);
    matrix_market(&data, &bench.0.path().join("v.mtx"));
    for rule in ["solver=inom", "solver=mu loss=kl", "solver=hals fixed_w=@known.npy"] {
        let pairs =
            format!("input=@v.mtx rank={RANK} absent=missing precision=f64 {THREE_STEPS} {PENALTIES} {rule}");
        assert_alike(&bench.both(&pairs, files), 1e-7, rule);
    }
}

#[test]
fn the_accelerated_solvers_a_mask_and_a_consensus_end_as_low() {
    let (data, holes) = (data(1.0), random(7, SHAPE).mapv(|draw| if draw < 0.05 { f64::NAN } else { 1.0 }));
    let bench = Bench::new(&data);
    for (data, pairs) in [
        (&data, ""),
        (&data, "loss=kl"),
        (&data, &format!("{PENALTIES} fixed_w=@known.npy")),
        (&data, &format!("{PENALTIES} fixed_w=@known.npy loss=kl init=nndsvd")),
        (&data, &format!("{PENALTIES} solver=acc-mu fixed_w=@known.npy")),
        (&data, "solver=acc-parinom init_w=@W0.npy init_h=@H0.npy max_iterations=200"),
        (&data, "restarts=3 consensus=true"),
        (&data, &format!("{PENALTIES} init=greedy solver=mu fixed_w=@known.npy")),
        (&(&data * &holes), "missing=mask"),
    ] {
        let [transposed, upright] = bench.fits(data, &format!("precision=f32 max_iterations=60 {pairs}"));
        let (w, summary) = (transposed.w().unwrap(), transposed.summary());
        assert!(
            summary.objective < 1.03 * upright.summary().objective,
            "{pairs}: {summary:?}\n{:?}",
            upright.summary()
        );
        let known =
            |values: Array2<f64>| values.mapv(|value| if value.is_nan() { 0.0 } else { value }).pow2().sum();
        let error = (known(transposed.h().unwrap().dot(&w.t()) - data) / known(data.clone())).sqrt();
        assert!((summary.relative_error / error - 1.0).abs() < 1e-3, "{pairs}: {error} and {summary:?}");
        assert!(w.pow2().sum_axis(Axis(0)).iter().all(|square| (square - 1.0).abs() < 1e-4), "{pairs}");
        if pairs.contains("fixed_w") {
            assert_eq!(w.column(0), upright.w().unwrap().column(0), "{pairs}");
        }
        summary
            .restarts
            .iter()
            .for_each(|restarts| assert!(restarts.recurrence.iter().all(|&cosine| cosine > 0.98)));
    }
}

#[test]
fn preparation_learns_the_same_and_transform_follows_it() {
    for data in [data(1.0), data(0.065)] {
        let (bench, names) = (Bench::new(&data), (0..SHAPE.1).map(|feature| format!("f{feature}")));
        let source = Source::from(data.view()).with_feature_names(names.clone());
        let reversed = Source::from(data.slice(s![.., ..;-1])).with_feature_names(names.rev());
        bench.write("W0", random(5, (SHAPE.1, RANK)).view());
        for steps in [
            "normalize=l2 scale=10 log1p=true",
            "drop_features=f1?? weighting=tfidf min_features=5850",
            "min_samples=1 normalize=l1 variable_features=68000 weighting=unit-variance markers=true",
            "min_samples=1 variable_features=500 markers=true",
        ] {
            let pairs = format!("rank={RANK} solver=anls tolerance=1e-12 {steps}");
            let [transposed, upright] = bench
                .both(&format!("{pairs} max_iterations=2"), |settings| crate::fit(settings, &source, &()));
            let [ours, theirs] = [&transposed, &upright].map(|outcome| {
                let summary = outcome.summary();
                let kept = outcome
                    .learned(&crate::runtime::Context::unbounded())
                    .unwrap()
                    .map(|learned| learned.kept);
                (kept, summary.dropped.clone(), summary.samples, summary.input_norm as f32)
            });
            assert!(ours == theirs, "{steps}");
            // Both layouts are transformed with the same model, so a difference in any prepared value would show in H.
            let model = Model::from_outcome(&upright).unwrap();
            for source in [&source, &reversed] {
                assert_alike(
                    &bench.both("", |settings| crate::transform(&model, settings, source, &())),
                    1e-7,
                    steps,
                );
            }
        }
    }
}

#[test]
fn a_model_weighs_on_features_that_new_samples_leave_empty() {
    let w = random(8, (SHAPE.1, RANK)).powi(3);
    for (density, loss, within) in
        [(0.065, "frobenius", 1e-8), (0.01, "frobenius", 1e-8), (0.065, "kl", 1e-3), (0.01, "kl", 1e-3)]
    {
        let (data, mut fitted) = (data(density), Settings::default());
        [("loss", loss), ("l1_w", "1e-5"), ("l2_h", "0.01")]
            .iter()
            .for_each(|(name, value)| fitted.set(name, value).unwrap());
        let model = Model::new(w.clone(), None, &fitted).unwrap();
        let outcomes = Bench::new(&data)
            .both("tolerance=1e-6", |settings| crate::transform(&model, settings, &data.view().into(), &()));
        assert_alike(&outcomes, within, loss);
    }
}

#[test]
fn rank_finds_the_planted_components_and_the_mean_of_the_noise() {
    let data = data(1.0);
    for outcome in Bench::new(&data).both("ranks=3..5 restarts=2 consensus=true precision=f32", |settings| {
        crate::rank(settings, &data.view().into(), &())
    }) {
        assert_eq!((outcome.summary().rank, outcome.summary().samples), (RANK + 1, SHAPE.0));
    }
}
