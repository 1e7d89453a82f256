//! Labels and names that turn long part of the way through a file are written, and read back, within the budget.

use std::fmt::Write;

use crate::program::Sandbox;

const BUDGET_MIB: u64 = 128;
const SHORT: usize = 100;
/// These many names of a quarter of a megabyte would take most of the budget, and twice it if they were copied.
const LONG: usize = 400;

fn name(index: usize) -> String {
    format!("n{index}{}", "x".repeat(if index < SHORT { 0 } else { 1 << 18 }))
}

/// Writes a table with a row for each name.
fn with_table() -> Sandbox {
    let mut text = "name,a,b,c\n".to_owned();
    for index in 0..SHORT + LONG {
        writeln!(text, "{},{},{},{}", name(index), 1 + index % 3, 1 + index % 5, 1 + index % 7).unwrap();
    }
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", text);
    sandbox
}

fn run_within_budget(sandbox: &Sandbox, job: &str, out: &str) {
    sandbox.succeed(&format!("{job} --max-iterations 2 --memory {BUDGET_MIB}MiB --out {out}"));
    let peak = sandbox.summary(out)["peak_memory_bytes"].as_u64().unwrap() >> 20;
    assert!(peak < BUDGET_MIB, "{job}: {peak} MiB");
}

#[test]
fn long_labels_of_samples_keep_the_budget() {
    let sandbox = with_table();
    for format in ["parquet", "csv", "npy"] {
        run_within_budget(&sandbox, &format!("fit v.csv --rank 2 --output-format {format}"), format);
    }
    let written = sandbox.text("csv/H.csv");
    let labels = written.lines().skip(1).map(|line| line.split_once(',').unwrap().0);
    assert!(labels.eq((0..SHORT + LONG).map(name)));
    run_within_budget(
        &sandbox,
        "fit v.csv --rank 2 --init-w parquet/W.parquet --init-h parquet/H.parquet",
        "again",
    );
}

#[test]
fn long_names_of_features_keep_the_budget() {
    let sandbox = with_table();
    let input = "v.csv --samples columns";
    run_within_budget(&sandbox, &format!("fit {input} --rank 2 --markers --min-samples 1"), "parquet");
    run_within_budget(&sandbox, &format!("fit {input} --rank 2 --output-format npy"), "npy");
    for (model, out) in [("parquet", "a"), ("npy", "b"), ("parquet/W.parquet", "c")] {
        run_within_budget(&sandbox, &format!("transform {model} {input}"), out);
    }
    let names: Vec<String> = serde_json::from_str(&sandbox.text("npy/features.json")).unwrap();
    assert!(names.into_iter().eq((0..SHORT + LONG).map(name)));
}
