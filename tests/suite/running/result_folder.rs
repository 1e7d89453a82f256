//! Results appear whole or not at all, and nothing else in the folder is touched.

use std::fs::File;

use nmfstream::{ErrorKind, Model, Outcome};

use crate::program::{Ran, Sandbox, in_repository};

const CARDS: &str = "figure-components.svg";
const CURVES: &str = "figure-convergence.svg";
const FIT: &str = "fit v.npy --rank 3 --max-iterations 4 --out out";

fn with_data() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate planted v.npy --samples 60 --features 12 --rank 3 --noise 0.1");
    sandbox
}

fn results_in(sandbox: &Sandbox) -> Vec<String> {
    sandbox.list("out").into_iter().filter(|name| !name.starts_with("checkpoint")).collect()
}

#[test]
fn the_digits_job_runs_twice_and_its_job_file_gives_the_same_factors() {
    let sandbox = Sandbox::new();
    for name in ["configs/digits.toml", "data/digits.parquet"] {
        sandbox.write(name, std::fs::read(in_repository(name)).unwrap());
    }
    sandbox.succeed("fit configs/digits.toml --max-iterations 5");
    let ran = sandbox.succeed("fit configs/digits.toml --json");
    assert!(ran.stderr.starts_with("1,797 samples × 64 features, dense u8, labels: digit"), "{}", ran.stderr);
    assert!(ran.stderr.contains("Relative error 0.2") && ran.stderr.contains("pixel_"), "{}", ran.stderr);
    assert_eq!(ran.stdout, sandbox.text("out/digits/summary.json"));

    let first = sandbox.bytes("out/digits/H.parquet");
    std::fs::rename(sandbox.path("out/digits"), sandbox.path("moved")).unwrap();
    let ran = sandbox.succeed("fit moved/job.toml --quiet");
    assert_eq!((ran.stdout.as_str(), ran.stderr.as_str()), ("", ""));
    assert!(sandbox.bytes("moved/H.parquet") == first && sandbox.list("out").is_empty());
}

#[test]
fn maps_that_are_in_the_way_are_refused_before_the_input_is_read() {
    let sandbox = Sandbox::new();
    sandbox.write("out/maps.tif", "mine");
    sandbox.write("movie.tif", "not a picture");
    sandbox.refuse("fit movie.tif --recipe movie --rank 2 --out out", 2, &["maps.tif", "in the way"]);
}

#[test]
fn only_overwrite_replaces_a_result_and_only_the_files_that_it_wrote() {
    let sandbox = with_data();
    sandbox.succeed(FIT);
    sandbox.refuse(FIT, 2, &["already holds a result", "--overwrite"]);
    let theirs = ["W.csv", "checkpoint-copy.nmf", "notes.partial"];
    theirs.iter().for_each(|name| sandbox.write(&format!("out/{name}"), "mine"));
    sandbox.refuse(&format!("{FIT} --overwrite --output-format csv"), 2, &["W.csv", "in the way"]);
    sandbox.succeed(&format!("{FIT} --overwrite --output-format npy"));
    let expected = [
        "H.npy",
        "W.csv",
        "W.npy",
        CARDS,
        CURVES,
        "job.toml",
        "notes.partial",
        "report.html",
        "summary.json",
        "trace.csv",
    ];
    assert_eq!(results_in(&sandbox), expected);
    assert!(theirs.iter().all(|name| sandbox.text(&format!("out/{name}")) == "mine"));
}

#[test]
fn a_job_never_replaces_what_it_reads() {
    let sandbox = with_data();
    sandbox.succeed(&format!("{FIT} --output-format npy"));
    for job in [
        "fit out/H.npy --rank 2",
        "fit out/H*.npy --rank 2",
        "fit out --rank 2",
        "fit v.npy --rank 3 --init-w out/W.npy",
    ] {
        sandbox.refuse(&format!("{job} --out ./out --overwrite"), 2, &["the job reads", "--out"]);
    }
    sandbox.refuse("fit v.npy --rank 2 --out v.npy", 2, &["is a file"]);
    sandbox.refuse("fit v.npy --rank 2 --out v.npy/out", 1, &["cannot create the result folder"]);
}

#[test]
fn a_failed_run_leaves_no_folder_and_keeps_an_earlier_result() {
    let sandbox = with_data();
    sandbox.write("bad.npy", &sandbox.bytes("v.npy")[..300]);
    sandbox.refuse("fit bad.npy --rank 3 --out out", 3, &["bad.npy"]);
    assert!(!sandbox.path("out").exists());
    sandbox.succeed(FIT);
    let before = (sandbox.list("out"), sandbox.summary("out"));
    sandbox.refuse("fit bad.npy --rank 3 --out out --overwrite", 3, &["bad.npy"]);
    assert_eq!((sandbox.list("out"), sandbox.summary("out")), before);
}

#[test]
fn a_folder_in_use_is_refused_and_a_stale_lock_is_not() {
    let sandbox = with_data();
    sandbox.write("out/.nmfstream-lock", "");
    let lock = File::open(sandbox.path("out/.nmfstream-lock")).unwrap();
    lock.lock().unwrap();
    sandbox.refuse(FIT, 1, &["in use by another run"]);
    lock.unlock().unwrap();
    sandbox.write("out/.nmfstream-staging/new/W.parquet", "half");
    sandbox.write("out/.nmfstream-decoded-3.partial", "half");
    sandbox.write("out/checkpoint-3.nmf.next", "half");
    sandbox.succeed(FIT);
    let whole = [
        "H.parquet",
        "W.parquet",
        "checkpoint.nmf",
        CARDS,
        CURVES,
        "job.toml",
        "report.html",
        "summary.json",
        "trace.csv",
    ];
    assert_eq!(sandbox.list("out"), whole);
}

#[test]
#[cfg(debug_assertions)]
fn a_fault_at_any_write_leaves_the_old_result_or_the_new() {
    let sandbox = with_data();
    let mut survivors = Vec::new();
    for fault in 0.. {
        if survivors.last() != Some(&3) {
            sandbox.succeed(&format!("{FIT} --overwrite"));
        }
        let mut replacing = sandbox.command(&format!("{FIT} --overwrite --rank 2 --output-format npy"));
        let ran = Ran::from(replacing.env("NMFSTREAM_FAIL_AT", fault.to_string()).output().unwrap());
        let outcome =
            Outcome::open(sandbox.path("out")).unwrap_or_else(|error| panic!("fault {fault}: {error}"));
        let rank = outcome.summary().rank;
        assert_eq!(
            (Model::from_outcome(&outcome).unwrap().w().ncols(), outcome.h().unwrap().ncols()),
            (rank, rank)
        );
        assert_eq!(results_in(&sandbox).len(), 8, "fault {fault}: {:?}", sandbox.list("out"));
        if ran.code == Some(0) {
            break;
        }
        assert!(
            ran.code == Some(1) && ran.stderr.contains("Free some space"),
            "fault {fault}: {}",
            ran.stderr
        );
        survivors.push(rank);
    }
    assert!(survivors.len() > 30 && survivors.contains(&2), "{survivors:?}");
}

#[test]
fn a_run_killed_between_any_two_moves_is_undone_by_the_next() {
    let sandbox = with_data();
    sandbox.succeed(FIT);
    sandbox.succeed("fit v.npy --rank 2 --output-format npy --out other");
    let (names, summary) = (results_in(&sandbox), sandbox.summary("out"));
    let old =
        ["summary.json", "H.parquet", "W.parquet", CARDS, CURVES, "job.toml", "report.html", "trace.csv"];
    let new = ["H.npy", "W.npy", CARDS, CURVES, "job.toml", "report.html", "trace.csv", "summary.json"];
    let staged = |place: &str, name: &str| format!("out/.nmfstream-staging/{place}/{name}");
    let moves = [
        old.map(|name| (format!("out/{name}"), staged("old", name))),
        new.map(|name| (staged("new", name), format!("out/{name}"))),
    ]
    .concat();
    for made in 0..moves.len() {
        new.iter()
            .for_each(|name| sandbox.write(&staged("new", name), sandbox.bytes(&format!("other/{name}"))));
        std::fs::create_dir(sandbox.path(&staged("old", ""))).unwrap();
        moves[..made]
            .iter()
            .for_each(|(from, to)| std::fs::rename(sandbox.path(from), sandbox.path(to)).unwrap());
        sandbox.refuse(FIT, 2, &["already holds a result"]);
        assert_eq!(
            (&results_in(&sandbox), &sandbox.summary("out")),
            (&names, &summary),
            "after {made} moves"
        );
        Model::open(sandbox.path("out")).unwrap();
    }
}

#[test]
fn a_truncated_file_a_flipped_byte_and_a_newer_format_are_detected() {
    let sandbox = with_data();
    sandbox.succeed(FIT);
    let read_all = || {
        Outcome::open(sandbox.path("out")).and_then(|outcome| outcome.h().and(Model::from_outcome(&outcome)))
    };
    for name in ["W.parquet", "H.parquet", "job.toml", "trace.csv", "summary.json"] {
        let path = format!("out/{name}");
        let good = sandbox.bytes(&path);
        let mut flipped = good.clone();
        // The last digit of a number may change and leave it the same.
        flipped[(good.len() / 2..)
            .find(|&at| name != "summary.json" || good[at].is_ascii_lowercase())
            .unwrap()] ^= 1;
        for bad in [&flipped, &good[..good.len() - 9]] {
            sandbox.write(&path, bad);
            let error = read_all().unwrap_err();
            assert!(
                error.kind() == ErrorKind::Data && error.to_string().contains(&format!("{name} is damaged")),
                "{error}"
            );
        }
        sandbox.write(&path, good);
    }
    read_all().unwrap();
    sandbox.write(
        "out/summary.json",
        sandbox.text("out/summary.json").replace("\"format_version\": 1", "\"format_version\": 2"),
    );
    assert!(read_all().unwrap_err().to_string().contains("format version 2"));
}

/// Version 0.1.0 made it, by a fit at rank 2 with `--normalize l1`. It must never be made again.
#[test]
fn a_folder_of_the_first_format_still_opens() {
    let outcome = Outcome::open(in_repository("tests/fixtures/result-v1")).unwrap();
    let model = Model::from_outcome(&outcome).unwrap();
    assert_eq!(model.feature_names().unwrap(), ["a", "b", "c"]);
    assert_eq!(model.settings().input.normalize, nmfstream::Normalize::L1);
    let v = ndarray::array![[0.25, 0.75, 0.0], [0.0, 0.0, 1.0], [0.125, 0.375, 0.5]];
    assert!((outcome.h().unwrap().dot(&model.w().t()) - v).iter().all(|difference| difference.abs() < 1e-3));
}
