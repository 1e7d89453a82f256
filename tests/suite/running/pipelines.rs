//! Inputs that are piped in, and inputs that change between two runs of one command.

use std::io::Write;
use std::process::Stdio;

use ndarray::{Array2, Axis, s};
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::{Ran, Sandbox};

const NIGHTLY: &str = "fit days --rank 6 --out out --resume";

fn write_day(sandbox: &Sandbox, day: usize, data: &Array2<f64>) {
    std::fs::create_dir_all(sandbox.path("days")).unwrap();
    write_table(&sandbox.path(&format!("days/{day}.parquet")), columns(data.view()), usize::MAX);
}

/// A result of the first day, and then a second day with 5% more samples.
fn grown() -> (Sandbox, Array2<f64>) {
    let (sandbox, data) = (Sandbox::new(), noisy((2100, 60), 6));
    write_day(&sandbox, 0, &data.slice(s![..2000, ..]).to_owned());
    sandbox.succeed(NIGHTLY);
    write_day(&sandbox, 1, &data.slice(s![2000.., ..]).to_owned());
    let w = Outcome::open(sandbox.path("out")).unwrap().w().unwrap();
    (sandbox, w)
}

#[test]
fn stdin_gives_the_bits_of_its_file() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate planted v.parquet");
    sandbox.succeed("generate planted v.npy");
    sandbox.write("v.csv", "id,a,b,c\nx,1,2,3\ny,4,5,7\nz,1,0,9\n");
    for name in ["v.parquet", "v.npy", "v.csv"] {
        sandbox.succeed(&format!("fit {name} --rank 2 --out file --overwrite"));
        let mut command = sandbox.command("fit - --rank 2 --out piped --overwrite");
        let mut job = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        job.stdin.take().unwrap().write_all(&sandbox.bytes(name)).unwrap();
        let ran = Ran::from(job.wait_with_output().unwrap());
        assert_eq!(ran.code, Some(0), "{}", ran.stderr);
        assert!(sandbox.bytes("piped/H.parquet") == sandbox.bytes("file/H.parquet"), "{name}");
    }
    sandbox.refuse("fit - - --rank 2 --out twice", 2, &["only once"]);
}

#[test]
fn a_changed_input_is_refused_or_fitted_afresh() {
    let (sandbox, _) = grown();
    sandbox.refuse(NIGHTLY, 3, &["changed"]);
    sandbox.refuse(&format!("{NIGHTLY} --if-changed restart --seed 1"), 2, &["`seed`"]);
    sandbox.succeed(&format!("{NIGHTLY} --if-changed restart"));
    sandbox.succeed("fit days --rank 6 --out fresh");
    assert!(sandbox.bytes("out/H.parquet") == sandbox.bytes("fresh/H.parquet"));
    assert!(sandbox.succeed(&format!("{NIGHTLY} --if-changed restart")).stderr.contains("already finished"));
}

#[test]
fn a_warm_start_is_quick_and_keeps_the_components_in_their_places() {
    let (sandbox, before) = grown();
    sandbox.succeed("fit days --rank 6 --out fresh");
    sandbox.succeed(&format!("{NIGHTLY} --if-changed warm"));
    let [warm, fresh] = ["out", "fresh"].map(|name| Outcome::open(sandbox.path(name)).unwrap());
    let goal = fresh.summary().relative_error * 1.001;
    let passes =
        |outcome: &Outcome| outcome.trace().iter().find(|step| step.relative_error <= goal).unwrap().passes;
    assert!(2.0 * passes(&warm) <= passes(&fresh), "{} against {}", passes(&warm), passes(&fresh));
    assert_eq!(warm.summary().samples, 2100);
    assert!((warm.w().unwrap() * before).sum_axis(Axis(0)).iter().all(|&cosine| cosine > 0.99));
}

#[test]
fn a_warm_start_matches_features_by_name_and_a_failure_leaves_the_result() {
    let (sandbox, data) = (Sandbox::new(), noisy((500, 30), 3));
    let job = "fit v.parquet --rank 3 --out out --resume --if-changed warm";
    write_table(&sandbox.path("v.parquet"), columns(data.slice(s![.., ..29])), usize::MAX);
    sandbox.succeed(job);
    let before = Outcome::open(sandbox.path("out")).unwrap().w().unwrap();
    write_table(&sandbox.path("v.parquet"), columns((-&data).view()), usize::MAX);
    sandbox.refuse(job, 3, &["negative"]);
    assert_eq!(Outcome::open(sandbox.path("out")).unwrap().w().unwrap(), before);
    write_table(&sandbox.path("v.parquet"), columns(data.view()).into_iter().rev(), usize::MAX);
    assert!(sandbox.succeed(job).stderr.contains("1 of the features are new"));
    let after = Outcome::open(sandbox.path("out")).unwrap().w().unwrap();
    assert!((&after.slice(s![1..;-1, ..]) * &before).sum_axis(Axis(0)).iter().all(|&cosine| cosine > 0.9));
}

fn run_with(sandbox: &Sandbox, arguments: &str, variables: &[(&str, &str)]) -> Ran {
    sandbox.command(arguments).envs(variables.iter().copied()).output().unwrap().into()
}

#[test]
fn a_result_folder_starts_a_fit_as_a_warm_start_does() {
    let (sandbox, _) = grown();
    let job = "fit days --rank 6 --init-w out --out next --resume";
    assert!(sandbox.succeed(job).stderr.contains("starts from the W of"));
    assert!(sandbox.succeed(job).stderr.contains("already finished"));
    sandbox.refuse("fit days --rank 5 --init-w out --out other", 2, &["60 × 6"]);
    sandbox.refuse("fit days --rank 6 --init-w out --init-h out/H.parquet --out other", 2, &["`init_h`"]);
    sandbox.succeed("compare days --rank 6 --init-w out --solvers hals,inom --out race");
    sandbox.succeed(&format!("{NIGHTLY} --if-changed warm"));
    assert!(sandbox.bytes("next/W.parquet") == sandbox.bytes("out/W.parquet"));
    sandbox.refuse(job, 3, &["`init_w`", "changed"]);
}

#[test]
fn a_job_file_takes_variables_and_its_result_keeps_no_secret() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform hush-hush/${plain}.npy --samples 20 --features 6");
    let job =
        "rank = '${RANK:-2}'\n[input]\npath = '${LAKE_TOKEN}/$${plain}.npy'\n[output]\ndir = 'runs/${NIGHT}'";
    sandbox.write("job.toml", job);
    sandbox.refuse("fit job.toml", 2, &["job.toml, line 3", "LAKE_TOKEN is not set"]);
    let variables = [("LAKE_TOKEN", "hush-hush"), ("NIGHT", "1")];
    for (arguments, code, phrase) in [
        ("fit job.toml", 0, "runs/1"),
        ("fit job.toml --resume", 0, "already finished"),
        ("fit runs/1/job.toml", 0, "Relative error"),
        ("fit job.toml --out bad --input-format parquet", 3, "${LAKE_TOKEN}/${plain}.npy"),
    ] {
        let ran = run_with(&sandbox, arguments, &variables);
        assert!(
            ran.code == Some(code) && ran.stderr.contains(phrase) && !ran.stderr.contains("hush"),
            "{ran:?}"
        );
    }
    for name in sandbox.list("runs/1") {
        assert!(
            !String::from_utf8_lossy(&sandbox.bytes(&format!("runs/1/{name}"))).contains("hush"),
            "{name}"
        );
    }
    sandbox.succeed("transform runs/1 hush-hush/${plain}.npy --out scores");
}

#[test]
fn a_result_s_job_file_from_before_variables_runs_unchanged() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform old/${DAY}.npy --samples 20 --features 6");
    let job = "# The job that made this result, by `nmfstream fit`.\nrank = 2\n[input]\npath = \"${DAY}.npy\"\n[output]\ndir = \".\"\n";
    sandbox.write("old/job.toml", job);
    sandbox.succeed("fit old/job.toml --out new");
}

/// The events of a log in JSON, whose every line must parse.
fn events(stderr: &str) -> Vec<String> {
    let event = |line: &str| {
        let line: serde_json::Value = serde_json::from_str(line).unwrap_or_else(|_| panic!("{line}"));
        assert!(
            line["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok() && line["level"].is_string()
        );
        line["event"].as_str().unwrap().to_owned()
    };
    stderr.lines().map(event).collect()
}

#[test]
fn every_line_of_a_json_log_parses() {
    let sandbox = Sandbox::new();
    let logged = |arguments: &str| events(&sandbox.run(arguments).stderr);
    assert_eq!(
        logged("--log json generate uniform v.npy --samples 3000 --features 300").last().unwrap(),
        "finished"
    );
    let good = logged("fit v.npy --rank 3 --max-iterations 2 --out out --log=json");
    assert!(
        ["note", "progress", "warning", "finished"].iter().all(|event| good.contains(&event.to_string())),
        "{good:?}"
    );
    for mistake in ["v.npy --rank 3 --out out", "absent.npy --rank 3 --out new", "v.npy --rnk 3", ""] {
        assert_eq!(logged(&format!("fit {mistake} --log json")), ["error"]);
    }
    for (out, signals) in
        [("once", "kill $0"), ("twice", "kill $0; kill -STOP $0; sleep 0.2; kill $0; kill -CONT $0")]
    {
        let endless = "fit v.npy --rank 30 --solver mu --tolerance 0 --max-iterations 1e9 --checkpoint-seconds 0 --log json";
        let mut job =
            sandbox.command(&format!("{endless} --out {out}")).stderr(Stdio::piped()).spawn().unwrap();
        while !sandbox.path(out).join("checkpoint.nmf").exists() && job.try_wait().unwrap().is_none() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        std::process::Command::new("sh").args(["-c", signals, &job.id().to_string()]).status().unwrap();
        let ran = Ran::from(job.wait_with_output().unwrap());
        assert_eq!((ran.code, events(&ran.stderr).last().unwrap().as_str()), (Some(143), "interrupted"));
    }
}
