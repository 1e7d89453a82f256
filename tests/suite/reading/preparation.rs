//! Choosing samples and features and weighting them, against the same in plain loops.

use ndarray::{Array1, Array2, Axis, s};
use nmfstream::{Model, Outcome, Source};

use crate::matrices::*;
use crate::program::{Sandbox, in_repository};

/// Whole numbers, with features of very different means. `density` scales them all.
fn counts(shape: (usize, usize), density: f64) -> Array2<f64> {
    let levels = random(5, shape.1).mapv(|level| 3.0 * density * level.powi(2));
    let is_present = (random(6, shape) / levels).mapv(|chance| f64::from(chance < 1.0));
    (planted(2, shape, 3) * 9.0 + 3.0 * random(8, shape)).mapv(f64::ceil) * is_present
}

fn ratio(top: f64, bottom: f64) -> f64 {
    if bottom > 0.0 { top / bottom } else { 0.0 }
}

fn rescale_rows(v: &mut Array2<f64>, power: i32) {
    for mut row in v.rows_mut() {
        let norm = row.mapv(|value| value.powi(power)).sum().powf(1.0 / f64::from(power));
        row.mapv_inplace(|value| ratio(value, norm));
    }
}

fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let at = share * (values.len() - 1) as f64;
    values[at as usize] + at.fract() * (values[at.ceil() as usize] - values[at as usize])
}

fn overdispersion(mut v: Array2<f64>) -> Vec<f64> {
    rescale_rows(&mut v, 1);
    v *= 1e6;
    let (mean, variance, all) = (v.mean_axis(Axis(0)).unwrap(), v.var_axis(Axis(0), 0.0), 0..v.ncols());
    let fano: Array1<f64> = all.clone().map(|at| ratio(variance[at], mean[at])).collect();
    let mut by_mean: Vec<usize> = all.clone().collect();
    by_mean.sort_by(|&a, &b| mean[b].total_cmp(&mean[a]));
    let slope =
        by_mean.iter().take(20).map(|&at| ratio(variance[at], mean[at].powi(2))).fold(f64::MAX, f64::min);
    let is_middling =
        |x: &Array1<f64>, at: usize| quantile(x.clone(), 0.1) < x[at] && x[at] < quantile(x.clone(), 0.9);
    let level = quantile(
        all.clone().filter(|&at| is_middling(&mean, at) && is_middling(&fano, at)).map(|at| fano[at]),
        0.5,
    );
    all.map(|at| fano[at] / (slope * mean[at] + level)).collect()
}

fn plainly_prepared(raw: &Array2<f64>, pairs: &str) -> Array2<f64> {
    let input = settings(pairs).input;
    let nonzeros = |v: &Array2<f64>, axis| v.mapv(|value| f64::from(value > 0.0)).sum_axis(Axis(axis));
    let places = |counts: Array1<f64>, keeps: &dyn Fn(f64) -> bool| {
        (0..counts.len()).filter(|&at| keeps(counts[at])).collect::<Vec<_>>()
    };
    let v = raw.select(Axis(0), &places(nonzeros(raw, 1), &|count| count >= input.min_features as f64));
    let samples = v.nrows() as f64;
    let mut v = v.select(
        Axis(1),
        &places(nonzeros(&v, 0), &|count| {
            count >= input.min_samples as f64 && count <= input.max_share * samples
        }),
    );
    let unscaled = v.clone();
    if input.normalize == nmfstream::Normalize::L1 {
        rescale_rows(&mut v, 1);
    }
    v.mapv_inplace(|value| if input.log1p { (input.scale * value).ln_1p() } else { input.scale * value });
    if input.variable_features > 0 {
        let scores = overdispersion(unscaled);
        let higher =
            scores.iter().map(|own| scores.iter().filter(|other| *other > own).count() as f64).collect();
        v = v.select(Axis(1), &places(higher, &|higher| higher < input.variable_features as f64));
    }
    match input.weighting {
        nmfstream::Weighting::UnitVariance => {
            v *= &v.std_axis(Axis(0), 1.0).mapv(|deviation| ratio(1.0, deviation))
        }
        nmfstream::Weighting::TfIdf => {
            v *= &nonzeros(&v, 0).mapv(|count| 1.0 + ((1.0 + samples) / (1.0 + count)).ln());
            rescale_rows(&mut v, 2);
        }
        _ => {}
    }
    v
}

const ALL: &str =
    "min_features=3 min_samples=4 max_share=0.6 normalize=l1 scale=100 log1p=true variable_features=21";

fn flags(pairs: &str) -> String {
    pairs.split(' ').map(|pair| format!("--{pair} ")).collect()
}

fn open(sandbox: &Sandbox, folder: &str) -> Outcome {
    Outcome::open(sandbox.path(folder)).unwrap()
}

#[test]
fn each_step_alone_and_all_together_agree_with_plain_loops() {
    let together = ["unit-variance", "tfidf"].map(|weighting| format!("{ALL} weighting={weighting}"));
    let alone = [
        "min_features=5",
        "min_samples=9",
        "max_share=0.1",
        "variable_features=10",
        "weighting=unit-variance",
        "weighting=tfidf",
    ];
    for (density, pairs) in [0.08, 0.4].into_iter().flat_map(|density| {
        alone.into_iter().chain(together.iter().map(String::as_str)).map(move |pairs| (density, pairs))
    }) {
        let (raw, job) =
            (counts((150, 60), density), "rank=3 solver=hals init=random tolerance=0 max_iterations=3");
        let (ours, plain) = (fit(&raw, &format!("{job} {pairs}")), fit(&plainly_prepared(&raw, pairs), job));
        assert!(distance(&product(&ours), &product(&plain)) < 1e-9, "{density} {pairs}");
    }
}

#[test]
fn threads_budget_and_a_resumption_change_no_bit() {
    let sandbox = Sandbox::new();
    sandbox
        .succeed("generate sparse v.parquet --samples 25000 --features 1200 --density 0.08 --layout vector");
    sandbox.succeed("convert v.parquet v.nmfstore");
    let job = "fit v.nmfstore --rank 2 --solver inom --init random --variable-features 900 --weighting unit-variance --output-format npy";
    sandbox.succeed(&format!("{job} --max-iterations 2 --threads 1 --out whole"));
    sandbox.succeed(&format!("{job} --max-iterations 1 --threads 3 --memory 48MiB --out cut"));
    sandbox.succeed(&format!("{job} --max-iterations 2 --out cut --resume"));
    for file in ["W.npy", "H.npy", "features.parquet"] {
        assert!(sandbox.bytes(&format!("whole/{file}")) == sandbox.bytes(&format!("cut/{file}")), "{file}");
    }
}

#[test]
fn a_model_prepares_raw_samples_in_any_order_also_through_a_store() {
    let (sandbox, raw) = (Sandbox::new(), counts((150, 60), 0.4));
    let mut shuffled = columns(raw.view());
    shuffled.reverse();
    shuffled.push(("unknown".into(), shuffled[0].1.clone()));
    write_table(&sandbox.path("v.parquet"), columns(raw.view()), 50);
    write_table(&sandbox.path("shuffled.parquet"), shuffled, 50);
    write_table(&sandbox.path("short.parquet"), columns(raw.slice(s![.., ..30])), 50);
    let steps = flags(&format!("{} weighting=tfidf", ALL.replace("min_features=3 ", "")));
    sandbox.succeed(&format!("convert v.parquet v.nmfstore {steps}"));
    sandbox.refuse(
        "fit v.nmfstore --rank 2 --min-samples 9 --out x",
        2,
        &["already prepared", "min_samples = 4"],
    );
    for input in [format!("v.parquet {steps}"), "v.nmfstore".into(), format!("v.nmfstore {steps}")] {
        sandbox.succeed(&format!("fit {input} --rank 3 --tolerance 1e-12 --out model --overwrite"));
        let h = open(&sandbox, "model").h().unwrap();
        for new in ["v.parquet", "shuffled.parquet", "v.nmfstore"] {
            let ran = sandbox.succeed(&format!("transform model {new} --out new --overwrite"));
            assert!(
                distance(&open(&sandbox, "new").h().unwrap(), &h) < 1e-4 && !ran.stderr.contains("warning"),
                "{input}; {new}: {ran:?}"
            );
        }
    }
    let model = Model::open(sandbox.path("model")).unwrap();
    let [batch, alone] = [0..150, 7..8].map(|rows| {
        nmfstream::transform(&model, &settings(""), &Source::array(raw.slice(s![rows, ..])), &())
            .unwrap()
            .h()
            .unwrap()
    });
    assert!(distance(&alone.row(0).to_owned(), &batch.row(7).to_owned()) < 1e-12);
    sandbox.refuse("transform model short.parquet --out short", 3, &["missing", "`join = \"union\"`"]);
    sandbox.succeed("transform model short.parquet --join union --out short");
}

/// The cells of a factor's rows that precede its one component.
fn labels(sandbox: &Sandbox, factor: &str) -> Vec<String> {
    sandbox
        .text(&format!("out/{factor}.csv"))
        .lines()
        .map(|line| line.rsplit_once(',').unwrap().0.into())
        .collect()
}

const ONE: &str = "--rank 1 --output-format csv --out out --overwrite";

#[test]
fn what_is_kept_is_named_and_what_is_dropped_is_counted() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "id,tissue,age,The,MT-1,a[1],cat,dog\ns0,lung,50,1,2,3,4,0\ns1,gut,60,1,2,3,4,5\ns2,lung,9,1,1,1,1,1\ns3,lung,70,0,0,0,1,0\ns4,lung,41,2,1,1,9,0\n");
    sandbox.write("jobs/drop.txt", "a[1]\nabsent\n");
    let job = "[input]\npath = '../v.csv'\nid_columns = ['id']\ncolumns = ['The', 'MT-1', 'a[1]', 'cat', 'dog']\n\
               where = \"tissue == 'lung' and age >= 40\"\nmin_features = 2\ndrop_features = ['MT-*', '@drop.txt']\nstop_words = 'english'\nmin_samples = 1\n";
    sandbox.write("jobs/job.toml", job);
    let ran = sandbox.succeed(&format!("fit jobs/job.toml {ONE}"));
    let dropped = "dropped 2 samples by where, 1 sample by min_features, 2 features by drop_features, 1 feature by stop_words, 1 feature by min_samples";
    assert!(
        ran.stderr.contains(dropped) && ran.stderr.contains("match no feature, such as \"absent\""),
        "{ran:?}"
    );
    assert_eq!(
        [labels(&sandbox, "H"), labels(&sandbox, "W")],
        [&["id", "s0", "s4"][..], &["feature", "cat"]]
    );
    assert_eq!(
        sandbox.summary("out")["dropped"][0],
        serde_json::json!({"step": "where", "samples": 2, "features": 0})
    );
    assert!(sandbox.succeed("inspect jobs/job.toml").stdout.contains(dropped));
    assert!(sandbox.succeed("fit out/job.toml --resume").stderr.contains("already finished"));

    for (change, code, words) in [
        ("--where tisue=='lung'", 2, "The nearest is `tissue`"),
        ("--where tissue=='lugn'", 3, "The nearest is \"lung\""),
        ("--where cat>1", 2, "read as a feature"),
        ("--min-features 9", 3, "leaves no sample"),
        ("--keep-features cot", 3, "\"cat\""),
        ("--min-samples 3", 3, "nonzero in 2 of the 2"),
    ] {
        sandbox.refuse(&format!("fit jobs/job.toml {change} --rank 1 --out x"), code, &[words]);
    }

    write_npy(&sandbox.path("v.npy"), &ndarray::array![[0., 0., 1.], [0., 2., 3.], [0., 4., 1.]]);
    sandbox.succeed(&format!("fit v.npy --min-features 2 --min-samples 1 {ONE}"));
    assert_eq!([labels(&sandbox, "H"), labels(&sandbox, "W")], [["sample", "1", "2"], ["feature", "1", "2"]]);
}

#[test]
fn parts_are_joined_by_their_features_names_whichever_way_they_lie() {
    let sandbox = Sandbox::new();
    sandbox.write("rows/a.csv", "id,x,y\ns0,1,2\n");
    sandbox.write("rows/b.csv", "id,kind,z,y\ns1,k,3,4\ns2,k,5,6\n");
    sandbox.write("columns/a.csv", "gene,s0\nx,1\ny,2\n");
    sandbox.write("columns/b.csv", "gene,s1,s2\nz,3,5\ny,4,6\n");
    sandbox.refuse("fit rows --rank 1 --out x", 3, &["`join`"]);
    let whole = product(&fit(&ndarray::array![[1., 2., 0.], [0., 4., 3.], [0., 6., 5.]], "rank=1"));
    for (input, h) in [
        ("rows", ["id,kind,file", "s0,,a.csv", "s1,k,b.csv", "s2,k,b.csv"]),
        ("columns --samples columns", ["sample,file", "s0,a.csv", "s1,b.csv", "s2,b.csv"]),
    ] {
        sandbox.succeed(&format!("fit {input} --join union --source-label file {ONE}"));
        assert_eq!([labels(&sandbox, "H"), labels(&sandbox, "W")], [h, ["feature", "x", "y", "z"]]);
        assert!(distance(&product(&open(&sandbox, "out")), &whole) < 1e-3, "{input}");
        let ran = sandbox.succeed(&format!(
            "fit {input} --join intersection --source-label file --where file=='b.csv' {ONE}"
        ));
        assert!(
            ran.stderr.contains("2 samples × 1 feature,")
                && sandbox.summary("out")["input_norm"] == 52f64.sqrt(),
            "{ran:?}"
        );
        assert!(
            sandbox
                .succeed(&format!("inspect {input} --join union"))
                .stdout
                .contains("3 samples × 3 features")
        );
    }
}

#[test]
fn a_recipe_yields_to_any_key_that_is_set_and_serves_every_command() {
    let sandbox = Sandbox::new();
    write_table(&sandbox.path("v.parquet"), columns(counts((150, 60), 0.4).view()), 50);
    sandbox.succeed("fit v.parquet --recipe text --min-samples 0 --rank 2 --out out");
    assert!(
        ["min_samples = 0", "max_share = 0.5", "weighting = \"tfidf\""]
            .iter()
            .all(|line| sandbox.text("out/job.toml").contains(line))
    );
    sandbox.succeed("fit v.parquet --recipe signatures --loss frobenius --restarts 1 --rank 2 --out other");
    assert!(sandbox.summary("other")["loss"] == "frobenius" && sandbox.summary("other")["samples"] == 60);
    for job in ["compare v.parquet --rank 2 --solvers mu", "rank v.parquet --ranks 2 --restarts 1"] {
        let ran = sandbox
            .succeed(&format!("{job} --recipe single-cell --variable-features 25 --out out --overwrite"));
        assert!(
            ran.stderr.contains("× 25 features") && sandbox.path("out/features.parquet").exists(),
            "{job}"
        );
    }
}

#[test]
fn the_shipped_notes_fall_into_their_subjects() {
    let sandbox = Sandbox::new();
    let ran = sandbox.succeed(&format!("fit {} --out out", in_repository("configs/notes.toml").display()));
    let subject = |word: &str| ran.stderr.lines().position(|line| line.contains(word));
    let lines: std::collections::HashSet<_> = [
        ["flour", "oven", "dough"],
        ["orbit", "comet", "planet"],
        ["sail", "mast", "tide"],
        ["seed", "soil", "root"],
    ]
    .iter()
    .filter_map(|words| words.iter().find_map(|word| subject(word)))
    .collect();
    assert!(lines.len() == 4 && subject("today").is_none(), "{}", ran.stderr);
}

#[test]
fn inspect_reads_a_table_of_mutations_whichever_way_it_lies() {
    let sandbox = Sandbox::new();
    let types: Vec<_> = (0..6).map(|number| format!("1:Del:C:{number}")).collect();
    let tumours: Vec<_> = (0..9).map(|number| format!("T{number}")).collect();
    let table = |rows: &[String], columns: &[String], cell: &str| {
        let cells = format!(",{cell}").repeat(columns.len());
        let lines: String = rows.iter().map(|row| format!("{row}{cells}\n")).collect();
        format!("name,{}\n{lines}", columns.join(","))
    };
    sandbox.write("by_row.csv", table(&tumours, &types, "2"));
    sandbox.write("by_column.csv", table(&types, &tumours, "2"));
    sandbox.write("negative.csv", table(&tumours, &types, "-2"));
    let entries =
        tumours.iter().flat_map(|tumour| types.iter().map(move |kind| format!("{tumour},{kind},2\n")));
    sandbox.write("long.csv", format!("tumour,kind,count\n{}", entries.collect::<String>()));
    for input in ["by_row.csv", "by_column.csv", "negative.csv", "long.csv --triples tumour,kind,count"] {
        let ran = sandbox.succeed(&format!("inspect {input} --recipe signatures"));
        assert!(ran.stdout.contains("9 samples × 6 features"), "{input}: {ran:?}");
        assert!(!ran.stderr.contains("wrong way round"), "{input}: {ran:?}");
    }
    // The user's own setting is followed, with a warning.
    let ran = sandbox.succeed("inspect by_row.csv --recipe signatures --samples columns");
    assert!(ran.stdout.contains("6 samples × 9 features"), "{ran:?}");
    assert!(ran.stderr.contains("`samples = \"rows\"`"), "{ran:?}");
}

#[test]
fn a_transposed_matrix_is_prepared_as_plain_loops_prepare_it() {
    let raw = counts((12, 66_000), 0.15);
    let mut nonzeros: Vec<_> =
        raw.rows().into_iter().map(|sample| sample.iter().filter(|&&value| value > 0.0).count()).collect();
    nonzeros.sort_unstable();
    // A random start depends on the layout, so both fits run to the one optimum at rank 1.
    let job = "rank=1 solver=hals init=random tolerance=0 max_iterations=40";
    for weighting in ["unit-variance", "tfidf"] {
        let pairs = format!(
            "min_features={} min_samples=4 normalize=l1 scale=100 log1p=true weighting={weighting}",
            nonzeros[3]
        );
        let ours = product(&fit(&raw, &format!("{job} {pairs}")));
        assert!(distance(&ours, &product(&fit(&plainly_prepared(&raw, &pairs), job))) < 1e-7, "{pairs}");
    }
}
