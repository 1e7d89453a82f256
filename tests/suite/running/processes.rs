//! Jobs of several real processes, on this machine. They need `mpiexec`, and either the `mpi`
//! feature or a program that was built with it, named by `NMFSTREAM_TEST_MPI_PROGRAM`.

use std::process::{Command, Stdio};
use std::time::Duration;

use ndarray::{Array2, s};
use nmfstream::{Outcome, Settings};

use crate::matrices::*;
use crate::program::{Ran, Sandbox};

fn program() -> String {
    std::env::var("NMFSTREAM_TEST_MPI_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_nmfstream").into())
}

fn launch(sandbox: &Sandbox, processes: usize, arguments: &str) -> Command {
    let mut command = Command::new("mpiexec");
    command.current_dir(sandbox.path("")).args(["-n", &processes.to_string(), &program()]);
    command.args(arguments.split_whitespace()).args(["--threads", "1"]).stdin(Stdio::null());
    command
}

#[track_caller]
fn succeed(sandbox: &Sandbox, processes: usize, arguments: &str) -> Ran {
    let ran = Ran::from(launch(sandbox, processes, arguments).output().unwrap());
    assert_eq!(ran.code, Some(0), "{processes} × {arguments}\n{}", ran.stderr);
    ran
}

/// Two parts of one row group each, so that two shares are uneven and a third is empty.
fn write_parts(sandbox: &Sandbox, data: &Array2<f64>) {
    std::fs::create_dir_all(sandbox.path("v")).unwrap();
    let cut = data.nrows() * 3 / 5;
    for (part, rows) in [0..cut, cut..data.nrows()].into_iter().enumerate() {
        let table = [ids(rows.clone())].into_iter().chain(columns(data.slice(s![rows, ..])));
        write_table(&sandbox.path(&format!("v/part-{part}.parquet")), table, usize::MAX);
    }
}

fn assert_same(sandbox: &Sandbox, job: &str, counts: &[usize]) {
    let job = format!("{job} --output-format csv --overwrite");
    let labels = |folder: &str| {
        sandbox
            .text(&format!("{folder}/H.csv"))
            .lines()
            .map(|line| line.split(',').next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    sandbox.succeed(&format!("{job} --out alone"));
    let alone = Outcome::open(sandbox.path("alone")).unwrap();
    for &processes in counts {
        let ran = succeed(sandbox, processes, &format!("{job} --out shared"));
        assert_eq!(ran.stderr.matches("samples ×").count(), 1, "{}", ran.stderr);
        let shared = Outcome::open(sandbox.path("shared")).unwrap();
        let result =
            |outcome: &Outcome| if job.starts_with("fit") { product(outcome) } else { outcome.h().unwrap() };
        assert!(distance(&result(&shared), &result(&alone)) < 1e-6, "{processes} × {job}");
        assert!((shared.summary().relative_error - alone.summary().relative_error).abs() < 1e-6);
        assert_eq!(labels("shared"), labels("alone"));
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn every_solver_gives_the_result_of_one_process() {
    for data in [random(1, (230, 30)), sparse(1, (230, 80), 0.07)] {
        let sandbox = Sandbox::new();
        write_parts(&sandbox, &data);
        let variants = ["--loss kl", "--init random --restarts 2", "--l1-h 0.1"].map(String::from);
        for variant in SOLVERS.map(|solver| format!("--solver {solver}")).into_iter().chain(variants) {
            assert_same(&sandbox, &format!("fit v --rank 4 --max-iterations 8 {variant}"), &[1, 2, 3]);
        }
        sandbox.succeed("fit v --rank 4 --out model");
        assert_same(&sandbox, "transform model v", &[2, 3]);
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn a_warm_start_and_given_factors_follow_the_samples_and_not_the_shares() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &(planted(1, (9001, 12), 3) + random(5, (9001, 12))));
    write_npy(&sandbox.path("W.npy"), &random(2, (12, 3)));
    write_npy(&sandbox.path("H.npy"), &random(3, (9001, 3)));
    assert_same(&sandbox, "fit v.npy --rank 3 --max-iterations 6", &[2]);
    assert_same(&sandbox, "fit v.npy --rank 3 --max-iterations 4 --loss kl", &[2]);
    sandbox.write(
        "v.mtx",
        crate::solving::listed::matrix_market(&crate::solving::listed::partly(&noisy((200, 30), 3), 0.5)),
    );
    // The default start is a long search, in which differences of rounding grow.
    assert_same(
        &sandbox,
        "fit v.mtx --absent missing --rank 3 --max-iterations 4 --init random --precision f64",
        &[3],
    );
    assert_same(
        &sandbox,
        "fit v.npy --rank 3 --max-iterations 4 --solver mu --init-w W.npy --init-h H.npy",
        &[3],
    );
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn processes_on_one_machine_divide_the_default_budget() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &random(1, (100, 10)));
    let [alone, each] = [1, 2].map(|processes| {
        succeed(&sandbox, processes, "fit v --rank 1 --out out --overwrite");
        Settings::from_file(sandbox.path("out/job.toml")).unwrap().resources.memory.unwrap() >> 20
    });
    assert_eq!(each, alone / 2);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn processes_that_another_librarys_launcher_started_stop() {
    let mut alone = Command::new(program());
    let ran = Ran::from(alone.arg("example").env("OMPI_COMM_WORLD_SIZE", "2").output().unwrap());
    assert!(ran.code == Some(2) && ran.stderr.contains("did not join them"), "{ran:?}");
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn an_error_in_the_last_share_ends_every_process_with_one_message() {
    let (sandbox, mut data) = (Sandbox::new(), random(1, (100, 10)));
    data[(99, 9)] = -1.0;
    write_parts(&sandbox, &data);
    let ran = Ran::from(launch(&sandbox, 2, "fit v --rank 2 --out out").output().unwrap());
    assert!(ran.code == Some(3) && ran.stderr.contains("part-1.parquet"), "{ran:?}");
    assert_eq!(ran.stderr.matches("negative = \"clip\"").count(), 1);
    assert!(sandbox.list("out").is_empty());
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn a_job_goes_on_after_one_process_is_killed_or_signalled() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &random(1, (300, 20)));
    let job = |out: &str, iterations: usize| {
        format!(
            "fit v --rank 4 --solver parinom --tolerance 0 --checkpoint-seconds 0 --resume --max-iterations {iterations} --out {out}"
        )
    };
    for (out, signal) in [("killed", libc::SIGKILL), ("stopped", libc::SIGTERM)] {
        let launcher = launch(&sandbox, 2, &job(out, 1_000_000))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        while !sandbox.path(out).join("checkpoint-1.nmf").exists() {
            std::thread::sleep(Duration::from_millis(5));
        }
        // Down through the launcher's proxies to the last of our own processes.
        let mut process = launcher.id().to_string();
        while let Some(child) = std::fs::read_to_string(format!("/proc/{process}/task/{process}/children"))
            .unwrap()
            .split_whitespace()
            .last()
        {
            process = child.into();
        }
        // SAFETY: it only sends a signal, to a process that this test started.
        unsafe { libc::kill(process.parse().unwrap(), signal) };
        assert!(!launcher.wait_with_output().unwrap().status.success());

        assert!(succeed(&sandbox, 2, &job(out, 1)).stderr.contains("resuming after"));
        let iterations = sandbox.summary(out)["iterations"].as_u64().unwrap() as usize + 3;
        let [resumed, unbroken] = [out.into(), format!("{out}-unbroken")].map(|folder: String| {
            succeed(&sandbox, 2, &job(&folder, iterations));
            sandbox.bytes(&format!("{folder}/H.parquet"))
        });
        assert!(resumed == unbroken);
        sandbox.refuse(&job(out, iterations + 1), 2, &["`processes` was 2 and is now 1"]);
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn each_process_takes_its_share_of_a_list_of_names() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &random(1, (50, 6)));
    sandbox.write("names.txt", (0..50).map(|sample| format!("n{sample}\n")).collect::<String>());
    assert_same(&sandbox, "fit v --rank 2 --max-iterations 3 --sample-names names.txt", &[2, 3]);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_prepare_together() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &sparse(1, (230, 40), 0.3));
    let steps = "--join union --source-label file --where id>'s12' --min-features 10 --min-samples 45 --variable-features 20";
    for weighting in ["unit-variance", "tfidf"] {
        assert_same(
            &sandbox,
            &format!("fit v --rank 3 --max-iterations 5 {steps} --weighting {weighting}"),
            &[2, 3],
        );
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_correct_batches_together() {
    let sandbox = Sandbox::new();
    crate::reading::batches::write_donors(&sandbox, &[200, 150]);
    let job = "fit v --rank 3 --max-iterations 5 --batch donor --variable-features 60 --markers";
    assert_same(&sandbox, job, &[2, 3]);
    sandbox.succeed(&format!("{job} --out model"));
    crate::reading::batches::write_donors(&sandbox, &[200, 150, 100]);
    assert_same(&sandbox, "transform model v", &[2]);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_cap_assign_and_score_samples_as_one_does() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &poisson(1, &(planted(1, (230, 30), 3) * 40.0)));
    write_npy(&sandbox.path("known.npy"), &sparse(2, (3, 30), 0.5).t().slice(s![.., ..2]).to_owned());
    let known = "--fixed-w known.npy --assignment sparse --cap-total 500 --sample-fit";
    assert_same(&sandbox, &format!("fit v --rank 3 --loss kl --max-iterations 8 {known}"), &[3]);
    let [alone, shared] =
        ["alone", "shared"].map(|name| Outcome::open(sandbox.path(name)).unwrap().sample_fit().unwrap());
    assert!(distance(&shared, &alone) < 1e-6);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_answers_are_those_of_one_process() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &(noisy((230, 30), 3) * 5.0).mapv(f64::floor));
    let job = "--recipe single-cell --variable-features 20 --min-features 22";
    sandbox.succeed(&format!("convert v v.nmfstore {job}"));
    for input in ["v --source-label part --group-by part", "v.nmfstore"] {
        assert_same(&sandbox, &format!("fit {input} {job} --rank 3 --restarts 3 --max-iterations 8"), &[3]);
        let [alone, shared] = ["alone", "shared"].map(|name| Outcome::open(sandbox.path(name)).unwrap());
        assert!(distance(&shared.markers().unwrap().1, &alone.markers().unwrap().1) < 1e-5);
        let samples = |outcome: &Outcome| {
            outcome.usage().unwrap().iter().map(|group| group.samples).collect::<Vec<_>>()
        };
        assert_eq!(samples(&shared), samples(&alone));
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn each_process_may_write_its_own_rows() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &noisy((230, 30), 3));
    for format in ["parquet", "npy", "csv"] {
        let job = format!(
            "fit v --rank 3 --max-iterations 5 --source-label part --group-by part --scaling proportions --output-format {format} --overwrite"
        );
        succeed(&sandbox, 3, &format!("{job} --out whole"));
        succeed(&sandbox, 3, &format!("{job} --out split --split-h"));
        let [whole, split] = ["whole", "split"].map(|name| Outcome::open(sandbox.path(name)).unwrap());
        assert_eq!(split.h().unwrap(), whole.h().unwrap());
        let [ours, wanted] = [&split, &whole].map(|outcome| {
            outcome
                .usage()
                .unwrap()
                .into_iter()
                .flat_map(|group| group.proportions)
                .collect::<ndarray::Array1<_>>()
        });
        assert!(distance(&ours, &wanted) < 1e-12);
        assert!((split.summary().components[0].share - whole.summary().components[0].share).abs() < 1e-12);
        let listed = |name: &str| {
            sandbox
                .text(&format!("{name}/report.html"))
                .split("<small>row ")
                .skip(1)
                .map(|rest| rest[..4].to_owned())
                .collect::<Vec<_>>()
        };
        assert!(listed("split") == listed("whole") && !listed("whole").is_empty());
    }
    let lines = |name: &str| sandbox.text(name).lines().skip(1).map(String::from).collect::<Vec<_>>();
    let pieces =
        (0..3).map(|process| format!("split/H-{process:05}.csv")).filter(|name| sandbox.path(name).exists());
    assert_eq!(pieces.flat_map(|name| lines(&name)).collect::<Vec<_>>(), lines("whole/H.csv"));
    assert!(!sandbox.path("split/H.csv").exists());
}

/// Each share has features that no other has, and the repeated pairs lie in different shares.
#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_agree_on_the_live_features_and_the_repeated_pairs() {
    let sandbox = Sandbox::new();
    let entries = (0..90).flat_map(|row| [(row, 0), (row, 1 + 1000 * row)]).chain([(0, 0), (89, 0)]);
    let lines: String =
        entries.map(|(row, column)| format!("{} {} {}\n", row + 1, column + 1, 1 + row % 7)).collect();
    sandbox.write("v.mtx", format!("%%MatrixMarket matrix coordinate real general\n90 100000 182\n{lines}"));
    let job = "fit v.mtx --rank 2 --solver hals --init random --precision f64 --max-iterations 3";
    assert_same(&sandbox, job, &[3]);
    let ran = succeed(&sandbox, 3, &format!("{job} --absent missing --out listed"));
    assert!(ran.stderr.contains("2 pairs are listed"), "{}", ran.stderr);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_choose_a_long_tables_entries_alike() {
    let sandbox = Sandbox::new();
    let line =
        |at: usize| format!("{},{},{},t{},{}\n", at % 31, at % 7, 1 + at % 5, at % 31 % 3, at % 31 + at % 2);
    sandbox.write("v.csv", format!("u,i,n,town,day\n{}", (0..400).map(line).collect::<String>()));
    let job =
        "fit v.csv --triples u,i,n --where day>8 --group-by town --rank 2 --init random --precision f64";
    assert_same(&sandbox, &format!("{job} --solver hals --max-iterations 3"), &[3]);
    assert_eq!(sandbox.summary("shared")["samples"], 23);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_transpose_a_wide_input_between_them() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &noisy((12, 200_000), 3));
    for variant in [
        "--solver hals",
        "--solver mu --loss kl",
        "--solver hals --alpha-weights 1e-4 --alpha-components 1e-4",
    ] {
        // W and its sums would not fit in this budget if they were resident.
        let job = format!("fit v.npy --rank 8 --max-iterations 4 --init random --memory 48MiB {variant}");
        assert_same(&sandbox, &job, &[2, 3]);
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn the_processes_agree_on_the_terms_of_documents() {
    let sandbox = Sandbox::new();
    // The vocabulary is too large to be exchanged in one round.
    let text = |row: usize| {
        (0..80).map(|at| format!("w{} ", (row * 7919 + at * at * (row % 5 + 1)) % 9973)).collect::<String>()
    };
    sandbox.write(
        "v.jsonl",
        (0..300).map(|row| format!("{{\"id\": {row}, \"text\": \"{}\"}}\n", text(row))).collect::<String>(),
    );
    sandbox.write(
        "v.csv",
        (0..300).fold("id,text\n".to_owned(), |all, row| format!("{all}{row},{}\n", text(row))),
    );
    for input in ["v.jsonl --ngrams 2", "v.csv"] {
        let job = format!(
            "fit {input} --recipe text --min-samples 2 --rank 3 --max-iterations 4 --init random --precision f64"
        );
        assert_same(&sandbox, &job, &[3]);
        assert!(sandbox.text("shared/report.html").contains("<q>"));
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs a build with MPI")]
fn each_process_takes_the_uncertainties_of_its_own_samples() {
    let sandbox = Sandbox::new();
    write_parts(&sandbox, &random(1, (230, 30)));
    write_npy(&sandbox.path("u.npy"), &(random(2, (230, 30)) + 0.1));
    let job = "fit v --rank 3 --max-iterations 5 --init random --precision f64";
    for more in ["--uncertainty u.npy --robust 1 --normalize l2", "--loss beta --beta 0.5"] {
        assert_same(&sandbox, &format!("{job} {more}"), &[3]);
    }
}
