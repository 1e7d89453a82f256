//! The summary describes the files: its error and its objective are those of the factors that were written.

use ndarray::{Array1, Array2, Axis, Zip};
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::Sandbox;
use crate::solving::listed::matrix_market;

/// The relative error and the loss of `fitted`, over the values of `data` that are not NaN.
pub fn plain_score(data: &Array2<f64>, fitted: &Array2<f64>, is_kl: bool) -> (f64, f64) {
    let mut squared_error = 0.0;
    let mut squares = 0.0;
    let mut divergence = 0.0;
    for (&value, &prediction) in data.iter().zip(fitted).filter(|(value, _)| !value.is_nan()) {
        squared_error += (value - prediction).powi(2);
        squares += value * value;
        divergence += prediction - value + if value > 0.0 { value * (value / prediction).ln() } else { 0.0 };
    }
    ((squared_error / squares).sqrt(), if is_kl { divergence } else { squared_error })
}

/// Runs a job, and asserts that its summary has the score of its files.
#[track_caller]
fn assert_described(sandbox: &Sandbox, data: &Array2<f64>, job: &str, context: &str) {
    sandbox.succeed(&format!("{job} --out out --overwrite"));
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    let summary = outcome.summary();
    let w = if job.starts_with("transform") {
        Outcome::open(sandbox.path("model")).unwrap().w()
    } else {
        outcome.w()
    };
    let is_kl = summary.loss == nmfstream::Loss::Kl;
    let (error, loss) = plain_score(data, &outcome.h().unwrap().dot(&w.unwrap().t()), is_kl);
    let said = summary.relative_error;
    // A sum in f64 cannot show a squared error below about 1e-15 of the data's.
    assert!(
        (said - error).abs() <= 1e-3 * error || (said * said - error * error).abs() < 1e-14,
        "{context} {job}: the summary has the error {said}, and the files {error}"
    );
    if loss.is_infinite() {
        assert!(summary.warnings.iter().any(|warning| warning.contains("infinite")), "{context} {job}");
        return;
    }
    let observed = data.iter().filter(|value| !value.is_nan());
    let size: f64 = observed.map(|value| if is_kl { *value } else { value * value }).sum();
    assert!(
        (summary.objective - loss).abs() <= 1e-3 * loss + 1e-13 * size,
        "{context} {job}: the summary has the objective {}, and the files {loss}",
        summary.objective
    );
}

/// Draws from a power law whose least value is 1.
fn pareto(seed: u64, count: usize) -> Array1<f64> {
    random(seed, count).mapv(|draw| draw.powf(-1.0 / 1.5))
}

/// Whether each entry is observed. A few rows and columns have most of the entries, and many have almost none.
fn coverage(seed: u64, (rows, columns): (usize, usize), density: f64) -> Array2<bool> {
    let chance = pareto(seed, rows).insert_axis(Axis(1)) * pareto(seed + 1, columns) * density;
    Zip::from(&random(seed + 2, (rows, columns))).and(&chance).map_collect(|draw, chance| draw < chance)
}

fn with_gaps(data: &Array2<f64>, observed: &Array2<bool>, gap: f64) -> Array2<f64> {
    Zip::from(data).and(observed).map_collect(|&value, &is_observed| if is_observed { value } else { gap })
}

#[test]
fn sparse_ratings_are_scored_as_written_and_wild_predictions_name_l2_h() {
    let sandbox = Sandbox::new();
    let ratings = random(1, (300, 40)).mapv(|draw| (5.0 * draw).ceil());
    let data = with_gaps(&ratings, &coverage(2, (300, 40), 0.015), f64::NAN);
    sandbox.write("v.mtx", matrix_market(&data));
    for (penalty, is_wild) in [("", true), ("--l2-h 0.1", false)] {
        let job = format!("fit v.mtx --absent missing --rank 4 {penalty}");
        if penalty.is_empty() {
            assert_described(&sandbox, &data, &job, "");
        }
        let said = sandbox.succeed(&format!("{job} --out out --overwrite")).stderr;
        let largest = product(&Outcome::open(sandbox.path("out")).unwrap()).fold(0.0, |a, &b| b.max(a));
        assert_eq!((largest > 100.0, said.contains("`l2_h`")), (is_wild, is_wild), "{largest}: {said}");
    }
}

#[test]
fn two_huge_samples_under_kl_are_scored_as_written() {
    let sandbox = Sandbox::new();
    for seed in 0..4 {
        let mut data = (2.0 * planted(seed, (300, 40), 4) + random(9, (300, 40))).floor();
        data.slice_mut(ndarray::s![..2, ..]).mapv_inplace(|count| count * f64::from(1 << 23));
        write_npy(&sandbox.path("v.npy"), &data);
        assert_described(&sandbox, &data, "fit v.npy --rank 4 --loss kl --init random --precision f32", "");
    }
}

/// One column outweighs the rest, so the squared error is near the rounding of f32.
#[test]
fn a_trace_never_dips_below_the_error_that_it_ends_with() {
    let mut data = noisy((400, 12), 8);
    data.column_mut(0).mapv_inplace(|value| 600.0 * (value + 0.5));
    for solver in ["auto", "hals", "anls"] {
        let outcome = fit(&data, &format!("rank=5 solver={solver} precision=f32"));
        let (error, _) = plain_score(&data, &product(&outcome), false);
        assert!((outcome.summary().relative_error / error - 1.0).abs() < 1e-3, "{solver}");
        assert!(outcome.trace().iter().all(|step| step.relative_error >= 0.999 * error), "{solver}");
    }
}

/// `NMFSTREAM_TEST_ROUNDS` raises the number of inputs, for a longer trial.
#[test]
fn heavy_tailed_inputs_are_scored_as_written() {
    let sandbox = Sandbox::new();
    let rounds: u64 = std::env::var("NMFSTREAM_TEST_ROUNDS").map_or(60, |count| count.parse().unwrap());
    // In round 815, `transform` is all but exact, with a model whose columns sum to 1 only to rounding.
    for round in (0..rounds).chain([815]) {
        let seed = 100 * round;
        let mut draws = random(seed, 30).into_iter();
        let mut below = |count: usize| (draws.next().unwrap() * count as f64) as usize;
        // One input in ten is too large to count as small data, which is always scored a second time.
        let shape = if round % 10 == 9 {
            (9000 + below(9000), 40 + below(40))
        } else {
            (20 + below(200), 8 + below(40))
        };
        let noise = [0.0, 0.01, 1.0][below(3)];
        let mut data = 8.0 * (planted(seed + 1, shape, 3) + noise * random(seed + 3, shape));
        if below(2) == 0 {
            data.mapv_inplace(f64::round);
        }
        for axis in [Axis(0), Axis(1)] {
            let factor = [1.0, 1e3, 1e7, 1e-7][below(4)];
            for _ in 0..2 {
                let line = below(data.len_of(axis));
                data.index_axis_mut(axis, line).mapv_inplace(|value| value * factor);
            }
        }
        data.mapv_inplace(|value| f64::from(value as f32));
        let mut observed = coverage(seed + 4, shape, [0.02, 0.1, 1.0][below(3)]);
        // Some value must be positive, or there is nothing to fit.
        (data[(0, 0)], observed[(0, 0)]) = (1.0, true);

        let gaps = below(4);
        let data = with_gaps(&data, &observed, if gaps < 2 { 0.0 } else { f64::NAN });
        let input = ["v.npy", "v.mtx --absent zero", "v.npy --missing mask", "v.mtx --absent missing"][gaps];
        write_npy(&sandbox.path("v.npy"), &data);
        sandbox.write(
            "v.mtx",
            matrix_market(&data.mapv(|value| if gaps == 1 && value == 0.0 { f64::NAN } else { value })),
        );

        let method = match below(3) {
            0 => format!("--loss kl --solver {}", ["auto", "mu", "acc-mu"][below(3)]),
            _ if gaps >= 2 => format!("--solver {}", ["auto", "hals", "mu", "anls", "inom"][below(5)]),
            _ => format!("--solver {}", SOLVERS[below(SOLVERS.len())]),
        };
        let precision = ["f32", "f64"][below(2)];
        let scaling = ["unit-norm", "unit-sum", "proportions"][below(3)];
        let format = ["parquet", "csv", "npy"][below(3)];
        let starts = ["", "--init random", "--restarts 2", "--restarts 3 --consensus"][below(4)];
        let options = format!("--precision {precision} --scaling {scaling} --output-format {format}");
        let fit = format!("fit {input} --rank {} {method} {starts} {options}", 1 + below(5));
        let context = format!("round {round}:");
        assert_described(&sandbox, &data, &format!("{fit} --max-iterations {}", [3, 40][below(2)]), &context);
        if below(3) == 0 {
            let _ = std::fs::remove_dir_all(sandbox.path("model"));
            std::fs::rename(sandbox.path("out"), sandbox.path("model")).unwrap();
            assert_described(&sandbox, &data, &format!("transform model {input} {options}"), &context);
        }
    }
}

#[test]
fn a_feature_that_is_never_observed_is_zero_in_w_with_a_warning() {
    let mut data = noisy((100, 20), 3);
    data.column_mut(4).fill(f64::NAN);
    data.row_mut(7).fill(f64::NAN);
    for loss in ["frobenius", "kl"] {
        let outcome = fit(&data, &format!("rank=3 missing=mask loss={loss}"));
        assert_eq!((outcome.w().unwrap().row(4).sum(), outcome.h().unwrap().row(7).sum()), (0.0, 0.0));
        let warnings = &outcome.summary().warnings;
        assert_eq!(warnings.iter().filter(|warning| warning.contains("no observed value")).count(), 2);
    }
}
