//! Kills, signals, failing disks and damaged files: nothing is lost, and nothing is misread.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nmfstream::{ErrorKind, Event, Observer, Source};

use crate::matrices::*;
use crate::program::{Ran, Sandbox, in_repository};
use crate::solving::iterates::least_memory;

/// The factors, or none where there is no finished result.
fn factors(sandbox: &Sandbox, folder: &str) -> Option<[Vec<u8>; 2]> {
    sandbox
        .path(folder)
        .join("summary.json")
        .exists()
        .then(|| ["W", "H"].map(|name| sandbox.bytes(&format!("{folder}/{name}.parquet"))))
}

/// Asserts that a job writes the same `files` on three threads, on one thread in the least budget, and when it is
/// killed three times and resumed. The unbroken job's result is left in `unbroken`.
#[track_caller]
pub fn assert_repeats(sandbox: &Sandbox, job: &str, files: &[&str]) {
    let began = Instant::now();
    sandbox.succeed(&format!("{job} --threads 3 --out unbroken --overwrite"));
    let took = began.elapsed();
    let mut memory = "28MiB".to_owned();
    // Each stage of a job may refuse the budget in turn.
    loop {
        let ran = sandbox.run(&format!("{job} --threads 1 --memory {memory} --out small --overwrite"));
        if ran.code == Some(0) {
            break;
        }
        let advice =
            ["at least ", "`memory` to "].into_iter().find_map(|words| ran.stderr.split(words).nth(1));
        let advice = advice.unwrap_or_else(|| panic!("{}", ran.stderr));
        let advised = format!("{}MiB", advice.split("MiB").next().unwrap());
        assert_ne!(std::mem::replace(&mut memory, advised.clone()), advised);
    }
    let resumed = format!("{job} --checkpoint-seconds 0 --resume --out broken");
    for share in [0.3, 0.5, 0.6] {
        let mut child = sandbox.command(&resumed).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(took.mul_f64(share));
        child.kill().unwrap();
        child.wait().unwrap();
    }
    sandbox.succeed(&resumed);
    for folder in ["small", "broken"] {
        for file in files {
            let [own, wanted] = [folder, "unbroken"].map(|folder| sandbox.bytes(&format!("{folder}/{file}")));
            assert!(own == wanted, "{job}: {folder}/{file} differs");
        }
        fs::remove_dir_all(sandbox.path(folder)).unwrap();
    }
}

/// `NMFSTREAM_TEST_KILLS` raises the number of kills, for a longer trial.
#[test]
fn a_run_that_is_killed_and_resumed_gives_the_same_bits() {
    let sandbox = Sandbox::with_any_memory();
    sandbox.succeed("generate planted v.parquet --samples 20000 --features 12 --rank 8 --noise 0.1");
    let wanted_kills = std::env::var("NMFSTREAM_TEST_KILLS").map_or(1, |count| count.parse().unwrap());
    let (mut moments, mut kills) = (random(1, 100_000).into_iter(), 0);
    let variants = SOLVERS
        .map(|solver| format!("--solver {solver}"))
        .into_iter()
        .chain(["--loss kl".into(), "--restarts 3".into()]);
    for variant in variants
        .cycle()
        .enumerate()
        .take_while(|(done, _)| *done < 10.max(wanted_kills / 4))
        .map(|(_, variant)| variant)
    {
        let job =
            format!("fit v.parquet --rank 8 {variant} --max-iterations 5 --checkpoint-seconds 0 --quiet");
        let began = Instant::now();
        sandbox.succeed(&format!("{job} --out unbroken --overwrite"));
        let took = began.elapsed();
        for memory in ["1GiB".into(), least_memory(&sandbox, &job)] {
            for attempt in 0.. {
                let mut child = sandbox
                    .command(&format!("{job} --out broken --resume --memory {memory}"))
                    .stderr(Stdio::piped())
                    .spawn()
                    .unwrap();
                if attempt < 3 {
                    std::thread::sleep(took.mul_f64(0.8 * moments.next().unwrap()));
                    child.kill().unwrap();
                }
                let ran = Ran::from(child.wait_with_output().unwrap());
                match ran.code {
                    None => kills += 1,
                    Some(0) => break,
                    _ => panic!("{job}: {}", ran.stderr),
                }
            }
            assert!(factors(&sandbox, "broken") == factors(&sandbox, "unbroken"), "{job} with {memory}");
            assert_eq!(sandbox.list("broken"), sandbox.list("unbroken"));
            fs::remove_dir_all(sandbox.path("broken")).unwrap();
        }
    }
    assert!(kills >= wanted_kills, "only {kills} kills");
    println!("{kills} kills");
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "faults are injected only in debug builds")]
fn a_failure_at_any_write_sync_or_rename_leaves_the_old_result_or_the_new() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate planted v.parquet --samples 60 --features 12 --noise 0.1");
    let job = "fit v.parquet --rank 3 --max-iterations 3 --checkpoint-seconds 0 --threads 1 --overwrite";
    sandbox.succeed(&format!("{job} --out new"));
    for fault in 0.. {
        sandbox.succeed(&format!("{job} --max-iterations 1 --out out"));
        let old = factors(&sandbox, "out");
        let ran = Ran::from(
            sandbox
                .command(&format!("{job} --out out"))
                .env("NMFSTREAM_FAIL_AT", fault.to_string())
                .output()
                .unwrap(),
        );
        if ran.code == Some(0) {
            assert!(fault > 30 && factors(&sandbox, "out") == factors(&sandbox, "new"));
            break;
        }
        assert!(
            ran.code == Some(1) && ran.stderr.contains("injected fault"),
            "fault {fault}: {}",
            ran.stderr
        );
        assert!([old, factors(&sandbox, "new")].contains(&factors(&sandbox, "out")), "fault {fault}");
        sandbox.succeed(&format!("{job} --out out --resume"));
        assert!(factors(&sandbox, "out") == factors(&sandbox, "new"), "fault {fault}");
        assert_eq!(sandbox.list("out"), sandbox.list("new"));
    }
}

#[test]
fn a_finished_run_is_left_alone_or_extended_and_another_job_is_refused() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (80, 20)));
    let job = "fit v.npy --rank 3 --init nndsvd --resume --out out";
    sandbox.succeed(&format!("{job} --max-iterations 4"));
    let summary = sandbox.text("out/summary.json");
    assert!(
        sandbox.succeed(&format!("{job} --max-iterations 4 --threads 1")).stderr.contains("already finished")
    );
    assert_eq!(sandbox.text("out/summary.json"), summary);

    for ending in ["--tolerance 1e-3", "--tolerance 1e-7"] {
        assert!(sandbox.succeed(&format!("{job} {ending}")).stderr.contains("resuming after iteration"));
        sandbox.succeed(&format!("fit v.npy --rank 3 --init nndsvd {ending} --out unbroken --overwrite"));
        assert!(factors(&sandbox, "out") == factors(&sandbox, "unbroken"));
    }
    for overwrite in ["", "--overwrite"] {
        sandbox.refuse(
            &format!("{job} --seed 1 {overwrite}"),
            2,
            &["cannot resume", "`seed` was 0 and is now 1"],
        );
    }
    write_npy(&sandbox.path("v.npy"), &random(2, (80, 20)));
    for overwrite in ["", "--overwrite"] {
        sandbox.refuse(&format!("{job} {overwrite}"), 3, &["cannot resume", "the input has changed"]);
    }
}

#[test]
fn a_damaged_or_newer_checkpoint_is_refused() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (80, 20)));
    sandbox.succeed("fit v.npy --rank 3 --max-iterations 2 --out out");
    let (whole, job) = (sandbox.bytes("out/checkpoint.nmf"), "fit v.npy --rank 3 --resume --out out");
    for at in (0..whole.len()).step_by(whole.len() / 12).chain(whole.len() - 13..whole.len()) {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x10;
        for damaged in [&flipped[..], &whole[..at]] {
            sandbox.write("out/checkpoint.nmf", damaged);
            sandbox.refuse(job, 3, &["checkpoint.nmf is damaged"]);
        }
    }
    sandbox.write("out/checkpoint.nmf", [&whole[..8], &[4], &whole[9..]].concat());
    sandbox.refuse(job, 3, &["format version 4", "Upgrade"]);
}

/// A run that will not end by itself, once it has a checkpoint.
fn endless(sandbox: &Sandbox, input: &str) -> Child {
    let job = format!(
        "fit {input} --rank 3 --solver parinom --tolerance 0 --max-iterations 1000000000 --checkpoint-seconds 0 --out out"
    );
    let mut child = sandbox.command(&job).stderr(Stdio::piped()).spawn().unwrap();
    while !sandbox.path("out/checkpoint.nmf").exists() {
        assert!(
            child.try_wait().unwrap().is_none(),
            "{:?}",
            BufReader::new(child.stderr.unwrap()).lines().collect::<Vec<_>>()
        );
        std::thread::sleep(Duration::from_millis(5));
    }
    child
}

#[test]
fn a_signal_saves_and_exits_and_the_folder_is_held_until_then() {
    for (signal, code) in [(libc::SIGINT, 130), (libc::SIGTERM, 143)] {
        let sandbox = Sandbox::new();
        sandbox.succeed("generate uniform v.parquet");
        let child = endless(&sandbox, "v.parquet");
        sandbox.refuse("fit v.parquet --rank 2 --out out", 1, &["in use by another run"]);
        // SAFETY: it only sends a signal, to a child that has not been waited for.
        unsafe { libc::kill(child.id() as i32, signal) };
        let ran = Ran::from(child.wait_with_output().unwrap());
        assert!(ran.code == Some(code) && ran.stderr.contains("checkpoint saved"), "{ran:?}");
        let resumed = sandbox
            .succeed("fit v.parquet --rank 3 --solver parinom --max-iterations 2 --out out --resume")
            .stderr;
        assert!(
            resumed.contains("as it was decoded earlier") && resumed.contains("resuming after"),
            "{resumed}"
        );
        assert!(sandbox.list("out").iter().all(|name| !name.starts_with('.')));
    }
}

#[test]
fn an_input_that_shrinks_or_changes_mid_run_is_an_error() {
    for shrinks in [true, false] {
        let sandbox = Sandbox::new();
        sandbox.succeed("generate uniform v.npy --samples 5000");
        let child = endless(&sandbox, "v.npy");
        let file = fs::File::options().write(true).open(sandbox.path("v.npy")).unwrap();
        if shrinks {
            file.set_len(1000)
        } else {
            std::os::unix::fs::FileExt::write_all_at(&file, &[0; 64], 4096)
        }
        .unwrap();
        let ran = Ran::from(child.wait_with_output().unwrap());
        assert!(ran.code == Some(3) && ran.stderr.contains("while it was being read"), "{ran:?}");
        assert!(factors(&sandbox, "out").is_none());
    }
}

/// Cancels in the pass that follows so many iterations.
pub struct CancelAfter(pub AtomicUsize);

impl Observer for CancelAfter {
    fn notify(&self, event: Event<'_>) {
        if matches!(event, Event::Iteration { .. }) {
            self.0.store(self.0.load(Relaxed).saturating_sub(1), Relaxed);
        }
    }

    fn cancelled(&self) -> bool {
        self.0.load(Relaxed) == 0
    }
}

/// The fixtures were left by this very job, cancelled at the same point, in format version 1.
#[test]
fn the_library_cancels_and_stored_checkpoints_still_resume() {
    let (sandbox, data) = (Sandbox::new(), random(1, (12, 6)));
    for solver in ["auto", "acc-mu", "parinom"] {
        let pairs = format!("rank=3 solver={solver} max_iterations=8 tolerance=0");
        // That version began with no search.
        let (unbroken, mut job) = (
            fit(&data, &format!("{pairs} init=nndsvd")),
            settings(&format!("{pairs} out={}", sandbox.path(solver).display())),
        );
        let error = nmfstream::fit(&job, &Source::array(data.view()), &CancelAfter(2.into())).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Interrupted);

        let (fresh, fixture) = (
            sandbox.path(solver).join("checkpoint.nmf"),
            in_repository(&format!("tests/fixtures/checkpoint-v1-{solver}.nmf")),
        );
        assert!(fresh.exists());
        fs::copy(fixture, fresh).unwrap();
        job.resume = true;
        // A run that began again would be cancelled.
        let resumed = nmfstream::fit(&job, &Source::array(data.view()), &CancelAfter(8.into())).unwrap();
        assert!(distance(&product(&resumed), &product(&unbroken)) < 1e-9, "{solver}");
    }
}

#[test]
fn a_checkpoint_resumes_on_a_cpu_with_other_vectors() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (80, 20)));
    let job = "fit v.npy --rank 3 --precision f32 --solver acc-mu --tolerance 0";
    assert!(
        sandbox
            .command(&format!("{job} --max-iterations 2 --out moved"))
            .env("NMFSTREAM_KERNEL", "portable")
            .output()
            .unwrap()
            .status
            .success()
    );
    let [moved, unbroken] = ["moved", "unbroken"].map(|folder| {
        sandbox.succeed(&format!("{job} --max-iterations 4 --resume --out {folder}"));
        product(&nmfstream::Outcome::open(sandbox.path(folder)).unwrap())
    });
    assert!(distance(&moved, &unbroken) < 1e-3);
}
