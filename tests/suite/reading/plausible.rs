//! Inputs that would give a wrong answer that looks right.

use ndarray::{Array2, array, s};
use nmfstream::{Outcome, Source};

use crate::matrices::*;
use crate::program::Sandbox;

fn h(sandbox: &Sandbox, folder: &str) -> Array2<f64> {
    Outcome::open(sandbox.path(folder)).unwrap().h().unwrap()
}

#[test]
fn integer_keys_are_the_numbers_of_a_nameless_models_features() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &noisy((40, 6), 2));
    write_npy(&sandbox.path("wide.npy"), &array![[0., 0., 0., 2., 7., 0.], [0., 0., 0., 1., 0., 4.]]);
    sandbox.write("long.csv", "doc,term,count\n0,3,2\n0,4,7\n1,3,1\n1,5,4\n");
    sandbox.succeed("fit v.npy --rank 2 --out model");
    sandbox.succeed("transform model wide.npy --out wide");
    sandbox.succeed("transform model long.csv --triples doc,term,count --precision f64 --out long");
    assert!(distance(&h(&sandbox, "long"), &h(&sandbox, "wide")) < 1e-12);
    for key in ["6", "word"] {
        sandbox.write("long.csv", format!("doc,term,count\n0,{key},2\n"));
        sandbox.refuse("transform model long.csv --triples doc,term,count --out x", 3, &[key, "0 to 5"]);
    }
}

#[test]
fn a_column_that_dwarfs_the_rest_hides_no_component() {
    let mut data = planted(3, (300, 30), 6);
    data.column_mut(7).mapv_inplace(|value| value * 1e4);
    let data = data.mapv(|value| value as f32);
    let summary = fit(&data, "rank=6").summary().clone();
    assert!(summary.components.iter().all(|component| component.share > 0.0), "{:?}", summary.warnings);
    assert_eq!(summary.precision, nmfstream::Precision::F64);
    assert!(summary.warnings[0].contains("is in feature 7,"), "{:?}", summary.warnings);
    assert!(fit(&data, "rank=6 precision=f32").summary().warnings[0].contains("f32 can hardly see"));

    let ranks =
        nmfstream::rank(&settings("ranks=1..8 restarts=1"), &Source::array(data.view()), &()).unwrap();
    let choice = ranks.summary().rank_choice.clone().unwrap();
    assert_eq!(choice.suggested_rank, Some(6), "{choice:?}");
}

#[test]
fn a_start_with_zeros_is_repaired_for_multiplicative_steps() {
    let (sandbox, data) = (Sandbox::new(), noisy((60, 8), 2));
    write_npy(&sandbox.path("v.npy"), &data);
    let (mut w, mut h) = (random(2, (8, 3)), random(3, (60, 3)));
    w.row_mut(5).fill(0.0);
    w.column_mut(2).fill(0.0);
    h.row_mut(9).fill(0.0);
    write_npy(&sandbox.path("w.npy"), &w);
    write_npy(&sandbox.path("h.npy"), &h);
    for variant in ["--loss kl", "--solver mu", "--solver acc-parinom"] {
        let ran = sandbox.succeed(&format!(
            "fit v.npy --rank 3 --init-w w.npy --init-h h.npy {variant} --out out --overwrite"
        ));
        assert!(
            ["feature 5", "component 3", "some samples"].iter().all(|words| ran.stderr.contains(words)),
            "{ran:?}"
        );
        let fitted = product(&Outcome::open(sandbox.path("out")).unwrap());
        assert!(distance(&fitted.column(5).to_owned(), &data.column(5).to_owned()) < 0.3, "{variant}");
        assert!(distance(&fitted.row(9).to_owned(), &data.row(9).to_owned()) < 0.5, "{variant}");
        assert!(!ran.stderr.contains("died"));
    }
    assert!(
        !sandbox
            .succeed("fit v.npy --rank 3 --init-w w.npy --solver hals --out hals")
            .stderr
            .contains("is zero for")
    );
}

#[test]
fn two_spellings_of_one_text_are_both_kept_with_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "doc,term,count\n\u{fc},\u{e9},2\nu\u{308},e\u{301},7\n\u{fc},b,1\n");
    let ran = sandbox.succeed("fit v.csv --triples doc,term,count --rank 1 --out out");
    for words in [
        "2 samples × 3 features",
        r#"features "\u{e9}" and "e\u{301}""#,
        r#"samples "\u{fc}" and "u\u{308}""#,
    ] {
        assert!(ran.stderr.contains(words), "{}", ran.stderr);
    }
}

#[test]
fn what_would_steer_a_terminal_is_shown_escaped() {
    let sandbox = Sandbox::new();
    sandbox.write("a\u{202e}.csv", "name,x,y\u{202e}z\nb\u{1b}J,1,-2\nc,3,4\n");
    let runs = ["", "--negative clip", "--bad\u{202e}"]
        .map(|flag| sandbox.run(&format!("fit a\u{202e}.csv --rank 1 --out out {flag}")));
    assert!(
        runs.iter()
            .all(|ran| ran.stderr.contains("\\u{202e}") && !ran.stderr.contains(['\u{202e}', '\u{1b}'])),
        "{runs:?}"
    );
    assert!(runs[0].stderr.contains("b\\u{1b}J"), "{runs:?}");
}

#[test]
fn the_trace_after_a_warm_start_claims_no_error_of_one() {
    let outcome = fit(&noisy((9000, 10), 3), "rank=3");
    let first = outcome.trace()[0];
    assert!(
        first.iteration == 1 && first.relative_error < 1.1 * outcome.summary().relative_error,
        "{first:?}"
    );
}

#[test]
fn the_advice_of_transform_works_when_it_is_followed() {
    let (sandbox, data) = (Sandbox::new(), noisy((30, 5), 2));
    write_table(&sandbox.path("all.parquet"), columns(data.view()), 50);
    write_table(&sandbox.path("short.parquet"), columns(data.slice(s![.., ..3])), 50);
    write_npy(&sandbox.path("all.npy"), &data);
    sandbox.succeed("fit all.parquet --columns f0,f1,f2,f3 --rank 2 --out model");
    for input in ["short.parquet", "all.npy"] {
        let ran = sandbox.run(&format!("transform model {input} --out out"));
        assert!(ran.code == Some(3) && !ran.stderr.contains("`columns"), "{ran:?}");
    }
    sandbox.refuse("transform model all.parquet --out out", 3, &["`columns = "]);
    sandbox.succeed("transform model all.parquet --columns f0,f1,f2,f3 --out out");
}

#[test]
fn new_samples_follow_the_model_in_what_is_an_identifier() {
    let sandbox = Sandbox::new();
    sandbox.write("many.csv", "user_id,a,b\n1,5,2\n2,3,9\n3,4,4\n");
    sandbox.write("one.csv", "user_id,a,b\n4,1,2\n");
    sandbox.succeed("fit many.csv --rank 1 --out label");
    sandbox.succeed("fit many.csv --rank 1 --columns * --out feature");
    assert!(sandbox.succeed("transform label one.csv --out a").stderr.contains("2 features"));
    assert!(sandbox.succeed("transform feature many.csv --out b").stderr.contains("3 features"));
}
