//! Sparse assignment, capped totals, matches to a catalogue, and the fit of each sample.

use ndarray::{Array2, Axis, s};
use nmfstream::{Model, Outcome, Source};

use crate::matrices::*;
use crate::program::Sandbox;
use crate::running::survival::assert_repeats;
use crate::solving::answers::{mutation_types, table, tumours};
use crate::solving::listed::{matrix_market, partly};

fn result(sandbox: &Sandbox, job: &str) -> Outcome {
    sandbox.succeed(&format!("{job} --out out --overwrite"));
    Outcome::open(sandbox.path("out")).unwrap()
}

fn in_use(weights: ndarray::ArrayView2<'_, f64>) -> usize {
    weights.iter().filter(|&&weight| weight > 0.0).count()
}

#[test]
fn absent_components_get_no_weight_and_exposures_sum_to_the_count() {
    let sandbox = Sandbox::new();
    let (_, truth) = tumours(&sandbox, 40);
    for command in
        ["transform catalogue.tsv tumours.tsv", "fit tumours.tsv --fixed-w catalogue.tsv --rank 30"]
    {
        let job = format!("{command} --recipe signatures");
        let all = result(&sandbox, &format!("{job} --assignment all")).h().unwrap();
        assert!(in_use(all.slice(s![.., 5..])) > 100);
        let sparse = result(&sandbox, &job).h().unwrap();
        assert_eq!(in_use(sparse.slice(s![.., 5..])), 0, "{command}");
        assert!(sparse.sum_axis(Axis(1)).iter().all(|total| (total - 5000.0).abs() < 1.0));
        assert!(truth.indexed_iter().all(|(at, &share)| share < 0.05 || sparse[at] > 0.0));
        let sparser = result(&sandbox, &format!("{job} --assignment-threshold 300")).h().unwrap();
        assert!(in_use(sparser.view()) < in_use(sparse.view()));
    }
    let report = sandbox.text("out/report.html");
    let legend = report.split("<ul class=legend>").nth(1).unwrap().split("</ul>").next().unwrap();
    assert!(legend.contains("SBS1<") && legend.matches("<li>").count() == 5, "{legend}");
}

#[test]
fn a_sample_gets_the_same_row_alone_as_in_a_batch_under_each_loss() {
    let w = random(1, (60, 12)).mapv(|value| value.powi(6));
    let mut h = 100.0 * sparse(2, (70, 12), 0.25);
    h.slice_mut(s![.., 8..]).fill(0.0);
    let counts = poisson(3, &h.dot(&w.t()));
    for loss in ["kl", "frobenius"] {
        let job = settings(&format!("loss={loss} assignment=sparse"));
        let model = Model::new(w.clone(), None, &job).unwrap();
        let weights = |rows: ndarray::ArrayView2<'_, f64>| {
            nmfstream::transform(&model, &job, &Source::array(rows), &()).unwrap().h().unwrap()
        };
        let together = weights(counts.view());
        assert!(in_use(together.slice(s![.., 8..])) <= 3 && distance(&together, &h) < 0.2, "{loss}");
        for row in (0..70).step_by(9).filter(|&row| counts.row(row).sum() > 0.0) {
            let alone = weights(counts.slice(s![row..=row, ..]));
            assert!(distance(&alone, &together.slice(s![row..=row, ..]).to_owned()) < 1e-9, "{loss} {row}");
        }
    }
}

#[test]
fn a_cap_keeps_huge_samples_from_taking_the_components() {
    let w = sparse(2, (40, 3), 0.4);
    let mut data = sparse(1, (200, 3), 0.6).dot(&w.t());
    data.slice_mut(s![..3, ..]).assign(&(300.0 * sparse(5, (3, 40), 0.3)));
    let least_cosine =
        |outcome: &Outcome| closest_cosines(&w, &outcome.w().unwrap()).into_iter().fold(1.0, f64::min);
    assert!(least_cosine(&fit(&data, "rank=3 loss=kl")) < 0.8);
    let capped = fit(&data, "rank=3 loss=kl cap_total=auto");
    assert!(least_cosine(&capped) > 0.97);
    // The weights and the summary are those of the samples as they are.
    let fitted = product(&capped);
    assert!(distance(&fitted.sum_axis(Axis(1)), &data.sum_axis(Axis(1))) < 1e-3);
    assert!((capped.summary().relative_error / distance(&fitted, &data) - 1.0).abs() < 1e-4);
    assert_eq!(fit(&data, "rank=3 cap_total=1e9").w().unwrap(), fit(&data, "rank=3").w().unwrap());
}

#[test]
fn each_learned_component_is_named_after_the_closest_in_a_catalogue() {
    let sandbox = Sandbox::with_any_memory();
    let (signatures, _) = tumours(&sandbox, 80);
    let job = "fit tumours.tsv --recipe signatures --rank 5 --restarts 4 --match-to catalogue.tsv";
    assert_repeats(
        &sandbox,
        &format!("{job} --cap-total 4000"),
        &["W.parquet", "H.parquet", "samples.parquet"],
    );
    let closing = sandbox.succeed(&format!("{job} --out out")).stderr;
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    let cosines = closest_cosines(&outcome.w().unwrap(), &signatures);
    let mut names = Vec::new();
    for (component, cosine) in outcome.summary().components.iter().zip(cosines) {
        let closest = component.closest.as_ref().unwrap();
        assert!((closest.cosine - cosine).abs() < 1e-6 && cosine > 0.95);
        assert!(closing.contains(&closest.name) && sandbox.text("out/report.html").contains(&closest.name));
        names.push(closest.name.as_str());
    }
    names.sort_unstable();
    assert_eq!(names, ["SBS1", "SBS2", "SBS3", "SBS4", "SBS5"]);
}

#[test]
fn each_samples_fit_is_that_of_the_written_factors() {
    let sandbox = Sandbox::new();
    let tall = noisy((300, 20), 3);
    let masked = partly(&tall, 0.7);
    let few = sparse(1, (300, 200), 0.05);
    sandbox.write("listed.mtx", matrix_market(&masked));
    sandbox
        .write("sparse.mtx", matrix_market(&few.mapv(|value| if value == 0.0 { f64::NAN } else { value })));
    let wide = noisy((5, 70_000), 2);
    for (name, data) in [("tall", &tall), ("masked", &masked), ("wide", &wide)] {
        write_npy(&sandbox.path(&format!("{name}.npy")), data);
    }
    sandbox.succeed("fit tall.npy --rank 3 --out model");
    for (job, data) in [
        ("fit tall.npy --rank 2 --loss kl", &tall),
        ("fit masked.npy --rank 2 --missing mask", &masked),
        ("fit listed.mtx --rank 2 --absent missing", &masked),
        ("fit sparse.mtx --rank 2", &few),
        ("fit wide.npy --rank 2 --max-iterations 3", &wide),
        ("transform model tall.npy", &tall),
    ] {
        let outcome = result(&sandbox, &format!("{job} --sample-fit"));
        let w = outcome.w().or_else(|_| Outcome::open(sandbox.path("model")).unwrap().w()).unwrap();
        let fitted = outcome.h().unwrap().dot(&w.t());
        let plain = Array2::from_shape_fn((data.nrows(), 3), |(row, figure)| {
            let sum = |term: &dyn Fn(f64, f64) -> f64| -> f64 {
                let pairs = data.row(row).into_iter().zip(fitted.row(row));
                pairs.filter(|pair| !pair.0.is_nan()).map(|(&v, &p)| term(v, p)).sum()
            };
            let squares = sum(&|v, _| v * v);
            let cosine = sum(&|v, p| v * p) / (squares * sum(&|_, p| p * p)).sqrt().max(1e-300);
            [sum(&|v, _| v), (sum(&|v, p| (v - p).powi(2)) / squares).sqrt(), cosine][figure]
        });
        let written = outcome.sample_fit().unwrap();
        assert!(written.iter().zip(&plain).all(|(a, b)| (a - b).abs() < 1e-5 * b.max(1.0)), "{job}");
    }
}

#[test]
fn tumours_that_the_catalogue_cannot_explain_are_counted_in_a_warning() {
    let sandbox = Sandbox::new();
    let (signatures, _) = tumours(&sandbox, 2);
    let counts = poisson(1, &(3000.0 * &signatures.slice(s![.., ..7])));
    sandbox.write("pure.tsv", table(&mutation_types(), "T", &counts, 0..96));
    let outcome = result(&sandbox, "transform four.tsv pure.tsv --recipe signatures");
    let warnings = outcome.summary().warnings.join("\n");
    assert!(warnings.contains("3 of the 7") && warnings.contains("0.9"), "{warnings}");
}
