//! One matrix, saved in every format by `tests/fixtures/make_formats.py`.

use std::fs;

use crate::program::{Sandbox, in_repository};

/// A file with the flags that it needs, and whether the format can name rows and columns.
const INPUTS: &[(&str, bool)] = &[
    ("table.parquet", true),
    ("table.feather", true),
    ("transposed.tsv.gz --samples columns", true),
    ("long.csv --triples sample,gene,count", true),
    ("long.parquet --triples sample,gene,count", true),
    ("10x", true),
    ("10x.h5", true),
    ("new.h5ad", true),
    ("new.h5ad --dataset raw/X", true),
    ("new.h5ad --dataset dense", true),
    ("new.h5ad --dataset layers/csc", true),
    ("old.h5ad", true),
    ("plain.h5 --dataset tiled", false),
    ("dense.npy", false),
    ("csr.npz", false),
    ("csc.npz", false),
    ("coo.npz", false),
    ("coordinate.mtx", false),
    ("array.mtx", false),
];

fn with_fixtures() -> Sandbox {
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(in_repository("tests/fixtures/formats"), sandbox.path("in")).unwrap();
    sandbox
}

/// The first and the last cell of each row of a factor: its name and a weight.
fn factor(sandbox: &Sandbox, name: &str) -> (Vec<String>, Vec<f64>) {
    let ends = |row: &str| {
        let (name, weight) = (row.split(',').next().unwrap(), row.rsplit(',').next().unwrap());
        (name.to_owned(), weight.parse::<f64>().unwrap())
    };
    sandbox.text(&format!("out/{name}.csv")).lines().skip(1).map(ends).unzip()
}

/// The relative error, the names of the features and of the samples, and weights of each.
fn fit(sandbox: &Sandbox, input: &str) -> (f64, Vec<String>, Vec<f64>) {
    let flags = "--rank 2 --solver hals --init nndsvd --tolerance 0 --max-iterations 30 --output-format csv";
    sandbox.succeed(&format!("fit {input} {flags} --out out --overwrite"));
    let ((features, w), (samples, h)) = (factor(sandbox, "W"), factor(sandbox, "H"));
    let error = sandbox.summary("out")["relative_error"].as_f64().unwrap();
    (error, [features, samples].concat(), [w, h].concat())
}

#[test]
fn every_format_gives_the_same_fit_and_labels() {
    let sandbox = with_fixtures();
    let (error, names, weights) = fit(&sandbox, "in/table.csv");
    assert_eq!((names.len(), &*names[0], &*names[18]), (19, "ACTB", "cell11"));
    let numbers: Vec<String> = (0..7).chain(0..12).map(|index| index.to_string()).collect();
    for &(input, has_names) in INPUTS {
        let found = fit(&sandbox, &format!("in/{input}"));
        assert!((found.0 - error).abs() < 1e-4, "{input}: {} for {error}", found.0);
        assert_eq!(&found.1, if has_names { &names } else { &numbers }, "{input}");
        assert!(found.2.iter().zip(&weights).all(|(a, b)| (a - b).abs() < 1e-2), "{input}");
    }
}

#[test]
fn text_parts_are_matched_by_column_name() {
    let sandbox = Sandbox::new();
    sandbox.write("whole.csv", "name,x,y,z\na,1,2,0\nb,0,4,7\nc,5,0,1\n");
    sandbox.write("parts/1.csv", "name,x,y,z\na,1,2,0\nb,0,4,7\n");
    sandbox.write("parts/2.csv", "z;name;x;y\n1;c;5;0\n");
    assert_eq!(fit(&sandbox, "parts"), fit(&sandbox, "whole.csv"));
    sandbox.write("parts/3.csv", "d,1,2,3\n");
    sandbox.refuse("fit parts --rank 1 --out other", 3, &["3.csv has no header"]);
}

#[test]
fn settings_that_a_format_cannot_honour_are_refused() {
    let sandbox = with_fixtures();
    sandbox.refuse("fit in/new.h5ad --columns ACTB --rank 1 --out out", 2, &["`columns`", "Leave it out"]);
    sandbox.refuse("fit in/10x --id-columns kind --rank 1 --out out", 2, &["`id_columns`"]);
}

#[test]
fn the_recipes_run() {
    let sandbox = with_fixtures();
    for (recipe, input, feature) in [("pbmc3k", "new.h5ad", "ACTB"), ("text", "coordinate.mtx", "0")] {
        sandbox.write("job.toml", fs::read(in_repository(&format!("configs/{recipe}.toml"))).unwrap());
        sandbox.succeed(&format!(
            "fit job.toml --input in/{input} --rank 2 --min-samples 1 --max-share 1 --out out --output-format csv --overwrite"
        ));
        assert_eq!(factor(&sandbox, "W").0[0], feature);
    }
}
