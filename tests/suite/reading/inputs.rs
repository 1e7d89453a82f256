//! `inspect` and `convert`.

use serde_json::{Value, json};

use crate::program::Sandbox;

const FLAWED: &str = "name,a,b,c\nx,1,0,2.5\ny,-3,,4\n";

#[test]
fn inspect_counts_bad_values_and_does_not_refuse_them() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", FLAWED);
    let found: Value = serde_json::from_str(&sandbox.succeed("inspect v.csv --json").stdout).unwrap();
    let expected = json!({
        "format": "csv", "samples": 2, "features": 3, "labels": ["name"], "nonzeros": 4,
        "min": -3.0, "max": 4.0, "sum": 4.5, "negative": 1, "missing": 1, "infinite": 0,
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&found[key], value, "{key}"));
    assert!(sandbox.succeed("inspect v.csv --samples columns").stdout.contains("3 samples × 2 features"));
}

#[test]
fn the_least_memory_that_inspect_names_is_the_least_that_fit_accepts() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform v.npy --samples 60 --features 20000");
    sandbox.succeed("generate uniform wide.npy --samples 20 --features 100000");
    for job in [
        "v.npy --rank 50",
        "v.npy --rank 50 --loss beta --beta 1.5",
        "v.npy --rank 50 --uncertainty v.npy",
        "wide.npy --rank 10 --cap-total 1000",
        "wide.npy --rank 10 --uncertainty wide.npy",
    ] {
        let found: Value =
            serde_json::from_str(&sandbox.succeed(&format!("inspect {job} --json")).stdout).unwrap();
        let least = found["least_memory_bytes"].as_u64().unwrap().div_ceil(1 << 20);
        let fit = |memory| format!("fit {job} --max-iterations 1 --out out --overwrite --memory {memory}MiB");
        sandbox.refuse(&fit(least - 1), 2, &[&format!("{least}MiB")]);
        sandbox.succeed(&fit(least));
    }
}

#[test]
fn a_converted_input_gives_the_same_factors() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", FLAWED);
    sandbox.refuse("convert v.csv v.nmfstore", 3, &["-3", "clip"]);
    assert_eq!(sandbox.list("."), ["v.csv"]);
    let mend = "--negative clip --missing zero --log1p";
    sandbox.succeed(&format!("convert v.csv v.nmfstore {mend}"));
    sandbox.succeed("convert v.nmfstore copy.nmfstore");
    sandbox.succeed(&format!("fit v.csv --rank 2 --out direct --output-format csv {mend}"));
    sandbox.succeed(&format!("fit copy.nmfstore --rank 2 --out stored --output-format csv {mend}"));
    for factor in ["W.csv", "H.csv"] {
        assert_eq!(sandbox.text(&format!("direct/{factor}")), sandbox.text(&format!("stored/{factor}")));
    }
}

#[test]
fn convert_replaces_only_a_store_and_only_when_asked() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "a,b\n1,2\n");
    sandbox.write("notes", "mine");
    sandbox.succeed("convert v.csv v.nmfstore");
    sandbox.refuse("convert v.csv v.nmfstore", 2, &["--overwrite"]);
    sandbox.succeed("convert v.csv --overwrite v.nmfstore");
    sandbox.refuse("convert v.csv", 2, &["an input and an output"]);
    sandbox.refuse("convert v.nmfstore v.nmfstore --overwrite", 2, &["is the input"]);
    sandbox.refuse("convert v.csv notes --overwrite", 2, &["not a block store"]);
    sandbox.refuse("convert v.csv v.parquet", 2, &[".nmfstore"]);
    assert_eq!(sandbox.list("."), ["notes", "v.csv", "v.nmfstore"]);
}
