//! The headline promise: the peak resident size, as the kernel reports it, stays within `memory`.

use crate::program::Sandbox;
use crate::solving::iterates::least_memory;

/// Runs a job and gives its peak in MiB. The summary has it from the kernel's high-water mark.
fn peak(sandbox: &Sandbox, job: &str) -> f64 {
    sandbox.succeed(&format!("{job} --out out --overwrite"));
    sandbox.summary("out")["peak_memory_bytes"].as_f64().unwrap() / f64::from(1 << 20)
}

/// Each input is about as large as the budget, and takes more than the budget if it may.
#[test]
fn every_command_keeps_a_budget_that_its_input_would_break() {
    let sandbox = Sandbox::new();
    for name in ["v.npy", "wide.parquet", "vector.parquet --layout vector"] {
        sandbox.succeed(&format!("generate uniform {name} --samples 150000 --features 100"));
    }
    sandbox
        .succeed("generate sparse long.parquet --samples 200000 --features 500 --density 0.03 --layout long");
    sandbox.succeed("fit v.npy --rank 8 --init random --max-iterations 1 --out model");
    let quick = "--max-iterations 1 --init random";
    for job in [
        format!("fit v.npy --rank 8 {quick}"),
        format!("fit v.npy --rank 8 {quick} --log1p --loss kl"),
        format!("fit wide.parquet --rank 8 {quick} --solver acc-mu --restarts 2"),
        format!("fit vector.parquet --rank 8 {quick} --init-w model/W.parquet --init-h model/H.parquet"),
        format!("fit long.parquet --triples sample,feature,value --rank 8 {quick}"),
        format!("fit long.parquet --triples sample,feature,value --rank 8 {quick} --absent missing"),
        format!(
            "fit vector.parquet --rank 8 {quick} --min-features 1 --variable-features 90 --weighting tfidf"
        ),
        format!("fit v.npy --rank 8 {quick} --recipe single-cell --restarts 2"),
        format!("compare v.npy --rank 8 {quick} --solvers inom,parinom"),
        format!("rank v.npy --ranks 2,3 {quick} --restarts 1"),
        format!("tensor v.npy --rank 8 {quick}"),
        "transform model v.npy".into(),
    ] {
        let [tight, free] =
            ["64MiB", "4GiB"].map(|memory| peak(&sandbox, &format!("{job} --memory {memory}")));
        assert!(tight <= 64.0 && free > 64.0, "{job}: {tight} MiB, and {free} MiB with no limit");
    }
}

#[test]
fn the_least_budget_that_a_refusal_names_is_kept() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.npy --samples 200 --features 20000");
    for variant in ["--solver auto", "--solver acc-parinom", "--solver inom", "--loss kl", "--precision f64"]
    {
        let job = format!("fit v.npy --rank 32 --max-iterations 3 {variant}");
        let least = least_memory(&sandbox, &job);
        let peak = peak(&sandbox, &format!("{job} --memory {least}"));
        assert!(peak <= least.trim_end_matches("MiB").parse().unwrap(), "{job}: {peak} MiB in {least}");
    }
}

/// The budget has room for two copies of W, and a run from the singular vectors holds three.
#[test]
fn a_wide_fit_counts_the_copy_of_its_start() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate planted v.npy --samples 12 --features 1000000 --rank 10 --noise 0.1");
    let peak = peak(&sandbox, "fit v.npy --rank 10 --solver hals --max-iterations 2 --memory 124MiB");
    assert!(peak <= 124.0, "{peak} MiB");
}

#[test]
fn nothing_of_size_nonzeros_by_rank_or_samples_by_samples_is_held() {
    let sandbox = Sandbox::new();
    sandbox.succeed(
        "generate sparse counts.parquet --samples 20000 --features 5000 --density 0.01 --layout long",
    );
    sandbox.succeed("generate uniform tall.npy --samples 500000 --features 4");
    let kl = "fit counts.parquet --triples sample,feature,value --rank 200 --loss kl --init random";
    for job in [kl, "rank tall.npy --ranks 1..2 --restarts 2"] {
        sandbox.succeed(&format!(
            "{job} --max-iterations 1 --memory 256MiB --out out --overwrite --output-format npy"
        ));
        assert!(sandbox.summary("out")["peak_memory_bytes"].as_u64().unwrap() < 256 << 20, "{job}");
    }
}

#[test]
fn high_ranks_on_many_threads_and_the_traces_of_many_restarts_keep_the_budget() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.npy --samples 1200 --features 1000");
    sandbox.succeed("generate uniform tiny.npy --samples 12 --features 6");
    for job in [
        "fit v.npy --rank 400 --threads 16 --max-iterations 2",
        "fit v.npy --rank 300 --threads 64 --solver admm --init random --max-iterations 1",
        "fit tiny.npy --rank 2 --restarts 1000 --solver mu --tolerance 0 --threads 1",
    ] {
        let least = least_memory(&sandbox, job);
        let least: f64 = least.trim_end_matches("MiB").parse().unwrap();
        let memory = least + 8.0;
        let peak = peak(&sandbox, &format!("{job} --memory {memory}MiB"));
        assert!(peak <= memory, "{job}: {peak} MiB in {memory}");
    }
}

#[test]
fn a_budget_that_is_too_small_to_be_kept_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.npy --samples 9 --features 9");
    for job in ["fit v.npy --rank 2 --out out", "convert v.npy v.nmfstore", "inspect v.npy"] {
        sandbox.refuse(&format!("{job} --memory 39MiB"), 2, &["`memory` of at least 40MiB"]);
        sandbox.succeed(&format!("{job} --memory 40MiB"));
    }
}
