//! What release c829c2e stored still opens and resumes. That release wrote the fixtures from [`pattern`], with the
//! settings that each test names, and it gave the objectives that the tests expect.

use std::io::Read;

use ndarray::Array2;
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::{Sandbox, in_repository};

const PREPARATION: &str = "--normalize l1 --log1p --variable-features 12 --weighting unit-variance";

/// Small whole numbers that repeat, so that the fixtures compress well.
fn pattern(shape: (usize, usize)) -> Array2<f64> {
    Array2::from_shape_fn(shape, |(row, column)| {
        let [i, j] = [row % 23, column % 19];
        ((7 * i + 13 * j + i * j % 5) % 17) as f64
    })
}

fn unpack(sandbox: &Sandbox, fixture: &str, to: &str) {
    let file = std::fs::File::open(in_repository(&format!("tests/fixtures/c829c2e/{fixture}.gz"))).unwrap();
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    sandbox.write(to, bytes);
}

fn factors(sandbox: &Sandbox, job: &str) -> [Array2<f64>; 2] {
    sandbox.succeed(&format!("{job} --out out --overwrite"));
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    [outcome.w().unwrap(), outcome.h().unwrap()]
}

/// Each checkpoint is from after the second iteration.
#[test]
fn checkpoints_go_on_as_they_would_have() {
    // The fixtures were written with AVX-512. With vectors of another width `auto` drops its steps on the subsample, so
    // the second objective is the one that the release reaches there.
    for (name, shape, job, objectives) in [
        ("subsample", (40_000, 19), "--rank 3", [6160748.05856739, 6928197.091469027]),
        ("kl", (60, 19), "--rank 3 --loss kl", [798.9462253946785; 2]),
        ("transposed", (6, 70_000), "--rank 2 --solver acc-mu", [4062506.39127462; 2]),
    ] {
        let sandbox = Sandbox::new();
        write_npy(&sandbox.path("v.npy"), &pattern(shape));
        unpack(&sandbox, &format!("checkpoint-{name}.nmf"), "out/checkpoint.nmf");
        let job =
            format!("fit v.npy {job} --init nndsvd --tolerance 0 --max-iterations 4 --resume --out out");
        assert!(sandbox.succeed(&job).stderr.contains("resuming after iteration 2"), "{name}");
        let summary = sandbox.summary("out");
        let reached = summary["objective"].as_f64().unwrap();
        let objective = objectives[usize::from(summary["kernel"] != "avx512")];
        assert!((reached / objective - 1.0).abs() < 1e-8, "{name}: {reached}");
    }
}

#[test]
fn a_prepared_store_and_a_transposed_one_fit_as_their_inputs_do() {
    for (store, shape, preparation) in
        [("prepared.nmfstore", (60, 19), PREPARATION), ("transposed.nmfstore", (6, 70_000), "")]
    {
        let sandbox = Sandbox::new();
        write_npy(&sandbox.path("v.npy"), &pattern(shape));
        unpack(&sandbox, store, store);
        let job = "--rank 3 --solver hals --max-iterations 5 --precision f64";
        let stored = factors(&sandbox, &format!("fit {store} {job}"));
        let fresh = factors(&sandbox, &format!("fit v.npy {job} {preparation}"));
        assert!(stored.iter().zip(&fresh).all(|(a, b)| distance(a, b) < 1e-9), "{store}");
    }
}

#[test]
fn a_prepared_consensus_opens_transforms_and_resumes() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &pattern((60, 19)));
    for entry in std::fs::read_dir(in_repository("tests/fixtures/c829c2e/result")).unwrap() {
        let path = entry.unwrap().path();
        sandbox.write(&format!("old/{}", path.file_name().unwrap().display()), std::fs::read(&path).unwrap());
    }
    let old = Outcome::open(sandbox.path("old")).unwrap();
    assert!(old.w().unwrap().dim() == (12, 3) && old.summary().consensus.is_some());

    sandbox.succeed("transform old v.npy --out weights");
    let weights = Outcome::open(sandbox.path("weights")).unwrap().h().unwrap();
    assert!(distance(&weights, &old.h().unwrap()) < 1e-6);

    let job = format!("fit v.npy {PREPARATION} --rank 3 --restarts 4 --consensus --resume --out old");
    let w = old.w().unwrap();
    assert!(sandbox.succeed(&job).stderr.contains("resuming after iteration 26"));
    assert!(distance(&Outcome::open(sandbox.path("old")).unwrap().w().unwrap(), &w) < 1e-9);
}
