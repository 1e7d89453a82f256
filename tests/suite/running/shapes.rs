//! The budget, the bits and the meaning of a result, on shapes that are drawn at random or very wide.

use ndarray::{Array2, Axis};
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::Sandbox;

/// The peak in MiB that the kernel reports for a job, or the budget that its refusal advises.
fn attempt(sandbox: &Sandbox, job: &str, memory: usize) -> Result<f64, usize> {
    let ran = sandbox.run(&format!("{job} --memory {memory}MiB --overwrite"));
    if ran.code == Some(0) {
        let folder = job.rsplit(' ').next().unwrap();
        return Ok(sandbox.summary(folder)["peak_memory_bytes"].as_f64().unwrap() / f64::from(1 << 20));
    }
    let advice = ran
        .stderr
        .split("`memory` ")
        .nth(1)
        .and_then(|rest| rest.split("MiB").next()?.rsplit(' ').next()?.parse().ok());
    Err(advice.unwrap_or_else(|| panic!("{job}: {}", ran.stderr)))
}

/// The lowest peak, in MiB, that the program under test is held to. With unoptimised dependencies, its code takes 15 to
/// 22 MiB more than a release build's, so it cannot keep the least budget. `cargo test --release` allows nothing extra.
const LEAST_PEAK: f64 = if cfg!(debug_assertions) { 48.0 } else { 0.0 };

/// `benches/run shapes` draws 300 such jobs, larger and in more formats.
#[test]
fn random_shapes_keep_their_budget_or_advise_one_that_does() {
    let sandbox = Sandbox::new();
    let mut kinds = [0; 3];
    for (seed, draws) in random(11, (10, 6)).rows().into_iter().enumerate() {
        let pick = |draw: usize, among: &[&'static str]| among[(draws[draw] * among.len() as f64) as usize];
        let (form, flags) = [
            ("uniform v.npy", "v.npy"),
            ("uniform v.npy", "v.npy --samples columns"),
            ("uniform v.parquet --layout vector", "v.parquet"),
            ("sparse v.parquet --layout long", "v.parquet --triples sample,feature,value"),
        ][seed % 4];
        let cells = if form.starts_with("sparse") { 5e7 } else { 4e6 };
        let samples = (cells / 3e5f64).powf(1.0 - draws[0]) * 3e5f64.powf(draws[0]);
        let features = cells / samples;
        let input = format!("{seed}{flags}");
        sandbox.succeed(&format!(
            "generate {} --samples {samples:.0} --features {features:.0}",
            form.replace(" v.", &format!(" {seed}v."))
        ));
        let options =
            pick(1, &["", "--restarts 2 --consensus", "--normalize l1 --weighting tfidf", "--markers"]);
        let fit =
            format!("fit {input} --rank {} --solver {} {options}", pick(2, &["3", "12"]), pick(3, &SOLVERS));
        let memory = pick(4, &["32", "48", "64"]).parse().unwrap();
        for job in
            [format!("{fit} --max-iterations 2 --out model"), format!("transform model {input} --out out")]
        {
            let (peak, memory) = match attempt(&sandbox, &job, memory) {
                Ok(peak) => (peak, memory),
                Err(advised) => {
                    kinds[0] += 1;
                    (attempt(&sandbox, &job, advised).expect(&job), advised)
                }
            };
            let allowed = (memory as f64).max(LEAST_PEAK);
            assert!(peak <= allowed, "{job}: {peak} MiB in {memory}");
        }
        kinds[1 + usize::from(sandbox.summary("model")["features"].as_u64().unwrap() > 1 << 16)] += 1;
    }
    assert!(kinds.iter().all(|&count| count > 0), "refused, narrow and wide: {kinds:?}");
}

#[test]
fn freed_copies_of_a_large_w_do_not_pile_up() {
    let sandbox = Sandbox::new();
    sandbox
        .succeed("generate sparse v.parquet --samples 5000 --features 20000 --density 0.002 --layout long");
    let job = "fit v.parquet --triples sample,feature,value --rank 100 --loss kl --tolerance 0 --max-iterations 20 --out out";
    let least = attempt(&sandbox, job, 40).unwrap_err() + 30;
    let peak = attempt(&sandbox, job, least).unwrap();
    assert!(peak <= least as f64, "{peak} MiB in {least}");
}

fn factors(sandbox: &Sandbox, job: &str) -> [Vec<u8>; 2] {
    sandbox.succeed(&format!("{job} --out out --overwrite --output-format npy"));
    [sandbox.bytes("out/W.npy"), sandbox.bytes("out/H.npy")]
}

#[test]
fn a_wide_matrix_gives_the_same_bits_by_every_route() {
    let sandbox = Sandbox::new();
    let data = noisy((9, 300_000), 3);
    write_npy(&sandbox.path("v.npy"), &data);
    write_npy(&sandbox.path("t.npy"), &data.t().to_owned());
    write_table(&sandbox.path("t.parquet"), columns(data.t()), 50_000);
    let lines =
        data.columns().into_iter().map(|line| line.mapv(|value| value.to_string()).to_vec().join(",") + "\n");
    sandbox.write("t.csv", lines.collect::<String>());
    std::fs::create_dir(sandbox.path("parts")).unwrap();
    for (part, rows) in data.axis_chunks_iter(Axis(0), 5).enumerate() {
        write_npy(&sandbox.path(&format!("parts/{part}.npy")), &rows.to_owned());
    }
    sandbox.succeed("convert t.parquet v.nmfstore --samples columns");
    for solver in ["auto", "inom"] {
        let fit = format!("--rank 3 --solver {solver} --precision f64 --max-iterations 4");
        let wanted = factors(&sandbox, &format!("fit v.npy {fit}"));
        for route in [
            "v.npy --memory 40MiB --threads 1",
            "v.npy --threads 3 --negative clip",
            "t.npy --samples columns",
            "t.parquet --samples columns --memory 64MiB",
            "t.csv --samples columns --memory 48MiB",
            "parts",
            "v.nmfstore",
        ] {
            assert!(factors(&sandbox, &format!("fit {route} {fit}")) == wanted, "{route} {fit}");
        }
        sandbox.succeed(&format!(
            "fit v.npy {fit} --max-iterations 2 --out out --overwrite --output-format npy"
        ));
        sandbox.succeed(&format!("fit v.npy {fit} --out out --resume --output-format npy --memory 48MiB"));
        assert!([sandbox.bytes("out/W.npy"), sandbox.bytes("out/H.npy")] == wanted, "resumed {fit}");
    }
    let mut spoilt = data;
    spoilt[(7, 299_998)] = -1.0;
    write_npy(&sandbox.path("v.npy"), &spoilt);
    sandbox.refuse("fit v.npy --rank 3 --out bad", 3, &["row 7, column 299998"]);
}

#[test]
fn empty_features_change_nothing_and_come_back_as_zeros_with_their_names() {
    const HASHED: usize = 200_000;
    let (sandbox, data) = (Sandbox::new(), sparse(1, (300, 400), 0.05).mapv(|value| (9.0 * value).ceil()));
    for (name, stride) in [("few.mtx", 1), ("hashed.mtx", HASHED / 400)] {
        let entries: Vec<_> = data
            .indexed_iter()
            .filter(|entry| *entry.1 > 0.0)
            .map(|((row, column), value)| format!("{} {} {value}\n", row + 1, column * stride + 1))
            .collect();
        sandbox.write(
            name,
            format!(
                "%%MatrixMarket matrix coordinate real general\n300 {} {}\n{}",
                400 * stride,
                entries.len(),
                entries.concat()
            ),
        );
    }
    sandbox.write("names.txt", (0..HASHED).map(|feature| format!("term{feature}\n")).collect::<String>());
    sandbox.succeed("fit few.mtx --rank 5 --out few");
    sandbox.succeed("fit hashed.mtx --feature-names names.txt --rank 5 --out hashed --memory 40MiB");
    let [few, hashed] = ["few", "hashed"].map(|folder| Outcome::open(sandbox.path(folder)).unwrap());
    let w = few.w().unwrap();
    let spread =
        Array2::from_shape_fn((HASHED, 5), |(row, k)| if row % 500 == 0 { w[(row / 500, k)] } else { 0.0 });
    assert!(hashed.w().unwrap() == spread && hashed.h().unwrap() == few.h().unwrap());
    let heaviest = (0..400).max_by(|&a, &b| w[(a, 0)].total_cmp(&w[(b, 0)])).unwrap();
    assert_eq!(hashed.summary().components[0].top_features[0], format!("term{}", 500 * heaviest));
    assert_eq!(
        nmfstream::Model::open(sandbox.path("hashed")).unwrap().feature_names().unwrap()[HASHED - 1],
        "term199999"
    );
}
