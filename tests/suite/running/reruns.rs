//! Jobs that are run again, and the places that they run in.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use nmfstream::{ErrorKind, Event, Observer, Source};

use crate::matrices::*;
use crate::program::{Ran, Sandbox, in_repository};

/// Cancels a job after some iterations.
struct StopAfter(AtomicUsize);

impl Observer for StopAfter {
    fn notify(&self, event: Event<'_>) {
        if let Event::Iteration { .. } = event {
            self.0.store(self.0.load(Relaxed).saturating_sub(1), Relaxed);
        }
    }

    fn cancelled(&self) -> bool {
        self.0.load(Relaxed) == 0
    }
}

const JOB: &str = "--rank 2 --solver inom --tolerance 0 --max-iterations 6 --output-format npy";

/// Begins `JOB` in `out`, and gives the error that it is stopped with.
fn interrupted(sandbox: &Sandbox, input: &str, iterations: usize) -> String {
    let mut job =
        settings("rank=2 solver=inom tolerance=0 max_iterations=6 output_format=npy overwrite=true");
    (job.input.path, job.output.dir) = (vec![sandbox.path(input)], Some(sandbox.path("out")));
    let error = nmfstream::fit(&job, &Source::files(), &StopAfter(iterations.into())).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Interrupted);
    error.to_string()
}

#[test]
fn an_input_that_was_touched_or_copied_resumes_and_one_that_was_changed_does_not() {
    for name in ["v.npy", "v.parquet"] {
        let sandbox = Sandbox::new();
        sandbox.succeed(&format!("generate uniform {name} --features 8"));
        sandbox.succeed(&format!("generate uniform other-{name} --features 8 --seed 1"));
        sandbox.succeed(&format!("fit {name} {JOB} --out whole"));
        interrupted(&sandbox, name, 3);
        fs::File::open(sandbox.path(name)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        sandbox.write(&format!("staged/{name}"), sandbox.bytes(name));
        // The first finds a checkpoint, and the second a result.
        for input in [name.to_owned(), format!("staged/{name}")] {
            sandbox.refuse(
                &format!("fit other-{name} {JOB} --out out --resume"),
                2,
                &["cannot resume", "`input`"],
            );
            assert!(
                sandbox
                    .succeed(&format!("fit {input} {JOB} --out out --resume"))
                    .stderr
                    .contains("resuming after")
            );
            assert_eq!(sandbox.bytes("out/H.npy"), sandbox.bytes("whole/H.npy"));
        }
        fs::remove_file(sandbox.path("out/checkpoint.nmf")).unwrap();
        sandbox.write(&format!("staged/{name}"), sandbox.bytes(&format!("other-{name}")));
        sandbox.refuse(&format!("fit staged/{name} {JOB} --out out --resume"), 3, &["the input has changed"]);
    }
}

#[test]
fn a_start_that_has_changed_is_another_job() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (20, 5)));
    write_npy(&sandbox.path("w.npy"), &random(2, (5, 2)));
    let job = format!("fit v.npy {JOB} --init-w w.npy --out out --resume");
    sandbox.succeed(&job);
    write_npy(&sandbox.path("w.npy"), &random(2, (5, 2)));
    assert!(sandbox.succeed(&job).stderr.contains("already finished"));
    write_npy(&sandbox.path("w.npy"), &random(3, (5, 2)));
    sandbox.refuse(&job, 3, &["`init_w`", "has changed"]);
    fs::remove_file(sandbox.path("out/summary.json")).unwrap();
    [
        "W.npy",
        "H.npy",
        "job.toml",
        "trace.csv",
        "report.html",
        "figure-components.svg",
        "figure-convergence.svg",
    ]
    .iter()
    .for_each(|name| fs::remove_file(sandbox.path("out").join(name)).unwrap());
    sandbox.refuse(&job, 3, &["`init_w`", "since the checkpoint"]);
}

#[test]
fn a_square_array_and_its_transpose_are_two_jobs() {
    let (sandbox, data, mut job) = (Sandbox::new(), random(1, (9, 9)), settings("rank=2"));
    (job.output.dir, job.resume) = (Some(sandbox.path("out")), true);
    nmfstream::fit(&job, &Source::array(data.view()), &()).unwrap();
    let error = nmfstream::fit(&job, &Source::array(data.t()), &()).unwrap_err();
    assert!(error.to_string().contains("cannot resume"), "{error}");
}

#[test]
fn a_renamed_partition_and_an_edited_list_are_noticed() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v/site=a/0.parquet --features 4");
    interrupted(&sandbox, "v", 2);
    fs::rename(sandbox.path("v/site=a"), sandbox.path("v/site=b")).unwrap();
    sandbox.refuse(&format!("fit v {JOB} --out out --resume"), 3, &["has changed"]);

    for file in fs::read_dir(in_repository("tests/fixtures/formats/10x")).unwrap().map(Result::unwrap) {
        sandbox.write(&format!("10x/{}", file.file_name().display()), fs::read(file.path()).unwrap());
    }
    let matrix = sandbox.list("10x").into_iter().find(|name| name.starts_with("matrix")).unwrap();
    let job = format!("fit 10x/{matrix} --input-format 10x {JOB} --out cells --resume");
    sandbox.succeed(&job);
    sandbox.write("10x/barcodes.tsv", (0..12).map(|cell| format!("other{cell}\n")).collect::<String>());
    sandbox.refuse(&job, 3, &["has changed"]);
}

#[test]
fn a_result_inside_the_input_is_passed_over_and_partition_labels_are_kept() {
    let sandbox = Sandbox::new();
    fs::create_dir_all(sandbox.path("parts/site=a")).unwrap();
    write_table(
        &sandbox.path("parts/site=a/0.parquet"),
        [ids(0..9)].into_iter().chain(columns(random(1, (9, 4)).view())),
        9,
    );
    for input in ["parts", "parts", "parts/*"] {
        let ran =
            sandbox.succeed(&format!("fit {input} --id-columns id --rank 2 --out parts/result --overwrite"));
        assert!(ran.stderr.contains("9 samples × 4 features, dense f64, labels: id, site"), "{ran:?}");
    }
}

#[test]
fn overwrite_replaces_a_result_whose_summary_is_cut_short_and_nothing_else() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.npy --features 4");
    for length in [0, 300] {
        sandbox.succeed("fit v.npy --rank 2 --output-format csv --out out --overwrite");
        sandbox.write("out/summary.json", &sandbox.bytes("out/summary.json")[..length]);
        ["notes.txt", "W.npy", "ranks.csv"]
            .iter()
            .for_each(|name| sandbox.write(&format!("out/{name}"), "mine"));
        sandbox.refuse("fit v.npy --rank 3 --out out", 3, &["damaged", "--overwrite"]);
        sandbox.succeed("fit v.npy --rank 3 --out out --overwrite");
        assert_eq!(sandbox.summary("out")["rank"], 3);
        assert!(
            ["notes.txt", "W.npy", "ranks.csv"]
                .iter()
                .all(|name| sandbox.text(&format!("out/{name}")) == "mine")
        );
        assert!(!sandbox.path("out/W.csv").exists());
    }
    sandbox.write("theirs/summary.json", "{\"of another");
    sandbox.refuse("fit v.npy --rank 3 --out theirs --overwrite", 3, &["another folder"]);
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn a_file_system_without_locks_or_a_sync_of_folders_keeps_the_result() {
    const SHIM: &str = "#include <errno.h>\n#include <sys/stat.h>\n\
        int flock(int file, int how) { errno = ENOLCK; return -1; }\n\
        int fsync(int file) { struct stat of; fstat(file, &of); errno = EINVAL; return -S_ISDIR(of.st_mode); }\n";
    let sandbox = Sandbox::new();
    sandbox.write("shim.c", SHIM);
    let mut compiler = std::process::Command::new("cc");
    assert!(
        compiler
            .current_dir(sandbox.path(""))
            .args(["-shared", "-fPIC", "-o", "shim.so", "shim.c"])
            .status()
            .unwrap()
            .success()
    );
    sandbox.succeed("generate uniform v.npy --features 4");
    let ran = Ran::from(
        sandbox
            .command("fit v.npy --rank 2 --out out")
            .env("LD_PRELOAD", sandbox.path("shim.so"))
            .output()
            .unwrap(),
    );
    assert!(ran.code == Some(0) && ran.stderr.contains("has no locks"), "{ran:?}");
    assert_eq!(nmfstream::Outcome::open(sandbox.path("out")).unwrap().w().unwrap().dim(), (4, 2));
}

#[test]
fn an_interruption_says_whether_a_checkpoint_was_saved() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.parquet --features 4");
    assert!(interrupted(&sandbox, "v.parquet", 2).contains("checkpoint saved"));
    // That checkpoint is still there, and is not this run's.
    assert_eq!(interrupted(&sandbox, "v.parquet", 0), "interrupted before this run saved any iteration.");
}

#[test]
fn a_url_or_a_dash_is_not_taken_for_a_folder() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.npy --features 4");
    sandbox.write("job.toml", "rank = 2\n[input]\npath = 'v.npy'\n[output]\ndir = 'ftp://place/x'\n");
    sandbox.refuse("fit v.npy --rank 2 --out -", 2, &["--json"]);
    for job in ["fit job.toml", "convert v.npy ftp://place/v.nmfstore", "generate uniform ftp://place/v.npy"]
    {
        sandbox.refuse(job, 2, &["URL"]);
    }
    assert_eq!(sandbox.list(""), ["job.toml", "v.npy"]);
}

#[test]
fn json_gives_a_failure_with_its_exit_code() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "a,b\n1,-2\n");
    for (job, code, words) in [
        ("fit v.csv --rank 1 --out out", 3, "negative"),
        ("inspect absent.csv", 3, "does not exist"),
        ("fit v.csv --out out", 2, "`rank` is not set"),
        ("fit v.csv --rnak 1", 2, "--rnak"),
        ("fit v.csv --rank 1 --out v.csv/out", 1, "cannot"),
    ] {
        let ran = sandbox.run(&format!("{job} --json"));
        let error = &serde_json::from_str::<serde_json::Value>(&ran.stdout).unwrap()["error"];
        assert!(
            ran.code == Some(code)
                && error["code"] == code
                && error["message"].as_str().unwrap().contains(words),
            "{ran:?}"
        );
    }
}
