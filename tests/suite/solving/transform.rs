//! Weights for new samples.

use ndarray::{Array2, Axis, s};
use nmfstream::{Model, Outcome, Source, StopReason};

use crate::matrices::*;
use crate::program::Sandbox;
use crate::solving::plain;

fn transform(model: &Model, data: &Array2<impl nmfstream::Element>) -> Outcome {
    nmfstream::transform(model, &settings(""), &Source::array(data.view()), &()).unwrap()
}

#[test]
fn transform_does_no_worse_than_the_fit_on_its_own_data() {
    let (dense, sparse) = (noisy((150, 40), 4), sparse(1, (150, 90), 0.07));
    let mut masked = dense.clone();
    masked.slice_mut(s![..;3, ..;4]).fill(f64::NAN);
    let preparations = [
        "",
        "normalize=l1 scale=100 log1p=true",
        "l1_h=0.1 l2_h=0.1 l1_w=0.01",
        "loss=kl",
        "loss=kl l1_h=0.1",
    ];
    let cases = preparations
        .iter()
        .flat_map(|&pairs| [(&dense, pairs), (&sparse, pairs)])
        .chain([(&masked, "missing=mask"), (&masked, "missing=mask loss=kl")]);
    for (data, pairs) in cases {
        let fitted = fit(data, &format!("rank=4 max_iterations=8 {pairs}"));
        let model = Model::from_outcome(&fitted).unwrap();
        for again in [transform(&model, data), transform(&model, &data.mapv(|value| value as f32))] {
            let ratio = again.summary().objective / fitted.summary().objective;
            assert!(ratio > 0.8 && ratio < 1.0 + 1e-5, "{pairs}: {ratio}");
        }
    }
}

#[test]
fn transform_solves_each_sample_over_the_values_that_it_has() {
    let (w, mut data) = (random(1, (30, 6)), random(2, (25, 30)));
    data.slice_mut(s![..;2, 3..20]).fill(f64::NAN);
    let h = transform(&Model::new(w.clone(), None, &settings("missing=mask")).unwrap(), &data).h().unwrap();
    for (row, sample) in data.rows().into_iter().enumerate() {
        let seen: Vec<usize> = (0..30).filter(|&at| !sample[at].is_nan()).collect();
        let (w, values) = (w.select(Axis(0), &seen), sample.select(Axis(0), &seen).insert_axis(Axis(0)));
        assert!(
            plain::violation(&h.slice(s![row..=row, ..]).to_owned(), &values.dot(&w), &w.t().dot(&w)) < 1e-10
        );
    }
}

#[test]
fn transform_matches_features_by_name() {
    let (sandbox, data) = (Sandbox::new(), noisy((50, 6), 2));
    let named = columns(data.view());
    write_table(&sandbox.path("train.parquet"), named.clone(), 50);
    write_table(&sandbox.path("reversed.parquet"), named.iter().rev().cloned(), 50);
    write_table(&sandbox.path("short.parquet"), named[2..].to_vec(), 50);
    write_npy(&sandbox.path("short.npy"), &random(1, (5, 4)));
    sandbox.succeed("fit train.parquet --rank 2 --out model");
    let [same, reversed] = ["train", "reversed"].map(|name| {
        sandbox.succeed(&format!("transform model {name}.parquet --out {name}"));
        Outcome::open(sandbox.path(name)).unwrap().h().unwrap()
    });
    assert!(distance(&reversed, &same) < 1e-12);
    sandbox.refuse("transform model short.parquet --out out", 3, &["missing 2", "\"f0\", \"f1\""]);
    sandbox.refuse("transform model short.npy --out out", 3, &["4 features", "the model has 6"]);

    // A long table leaves out what is zero.
    sandbox.write("long.csv", "doc,term,count\na,f3,2\na,f1,5\nb,f3,1\n");
    sandbox.succeed("transform model long.csv --triples doc,term,count --precision f64 --out long");
    let wide = transform(
        &Model::open(sandbox.path("model")).unwrap(),
        &ndarray::array![[0., 5., 0., 2., 0., 0.], [0., 0., 0., 1., 0., 0.]],
    );
    let long = Outcome::open(sandbox.path("long")).unwrap();
    assert!(distance(&long.h().unwrap(), &wide.h().unwrap()) < 1e-12);
    assert!((long.summary().relative_error - wide.summary().relative_error).abs() < 1e-12);
}

#[test]
fn transform_warns_of_values_that_were_prepared_otherwise_than_the_models() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "a,b\n1,20\n30,4\n5,6\n");
    sandbox.succeed("convert v.csv v.nmfstore --log1p");
    let cases = [
        ("v.nmfstore", "v.csv", "log1p = true, and these have no preparation"),
        ("v.csv", "v.nmfstore", "no preparation, and these have normalize"),
        ("v.nmfstore", "v.nmfstore", ""),
        ("v.nmfstore --log1p", "v.csv", ""),
        ("v.csv --log1p", "v.nmfstore", ""),
    ];
    for (fitted, new, warning) in cases {
        sandbox.succeed(&format!("fit {fitted} --rank 1 --out model --overwrite"));
        let said = sandbox.succeed(&format!("transform model {new} --out new --overwrite --quiet")).stderr;
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "{fitted}, {new}: {said}");
    }
}

#[test]
fn transform_names_the_settings_that_the_models_input_was_read_with() {
    let sandbox = Sandbox::new();
    sandbox.write("long.csv", "doc,term,count\na,x,2\na,y,5\nb,x,1\n");
    sandbox.refuse("fit long.csv --rank 2 --out wide", 2, &["set `triples`"]);
    sandbox.succeed("fit long.csv --triples doc,term,count --rank 1 --out long");
    sandbox.refuse("transform long long.csv --out out", 3, &["`triples = [\"doc\", "]);
    sandbox.refuse("transform long.csv long --out out", 3, &["long.csv is a file"]);

    write_npy(&sandbox.path("square.npy"), &random(1, (6, 6)));
    sandbox.succeed("fit square.npy --samples columns --rank 2 --out turned");
    sandbox.write("job.toml", "[input]\npath = 'square.npy'\nsamples = 'columns'\nlog1p = true\n");
    let warnings =
        |input| sandbox.succeed(&format!("transform turned {input} --out out --overwrite -q")).stderr;
    assert!(warnings("square.npy").contains("`samples = \"columns\"`"));
    assert!(warnings("job.toml").contains("`log1p` is ignored"));
    assert_eq!(warnings("square.npy --samples columns"), "");
}

#[test]
fn a_kl_transform_says_whether_it_converged() {
    let data = noisy((40, 20), 3);
    let model = Model::from_outcome(&fit(&data, "rank=3 loss=kl max_iterations=20")).unwrap();
    for (limit, reason) in [(1, StopReason::MaxIterations), (100_000, StopReason::Tolerance)] {
        let settings = settings(&format!("max_iterations={limit}"));
        let outcome = nmfstream::transform(&model, &settings, &Source::array(data.view()), &()).unwrap();
        assert_eq!(
            (outcome.summary().stop_reason, outcome.summary().warnings.is_empty()),
            (reason, limit > 1)
        );
    }
}
