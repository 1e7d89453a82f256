//! Consensus, markers, known components, scaling and groups, against plain arithmetic and planted truth.

use ndarray::{Array1, Array2, Axis, s};
use nmfstream::{Model, Outcome, Source};

use crate::matrices::*;
use crate::program::Sandbox;
use crate::solving::plain::violation;

fn summing_to_one(values: &Array2<f64>, axis: usize) -> Array2<f64> {
    values
        / &values.sum_axis(Axis(axis)).mapv(|sum| if sum > 0.0 { sum } else { 1.0 }).insert_axis(Axis(axis))
}

fn cosine(a: ndarray::ArrayView1<'_, f64>, b: ndarray::ArrayView1<'_, f64>) -> f64 {
    a.dot(&b) / norm(&a) / norm(&b)
}

fn proportions(outcome: &Outcome) -> Array2<f64> {
    summing_to_one(&(outcome.h().unwrap() * outcome.w().unwrap().sum_axis(Axis(0))), 1)
}

pub fn mutation_types() -> Vec<String> {
    let around = |change: &'static str| {
        (0..16).map(move |at| format!("{}[{change}]{}", &"ACGT"[at / 4..][..1], &"ACGT"[at % 4..][..1]))
    };
    ["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"].into_iter().flat_map(around).collect()
}

/// Tab-separated, with its rows in the order of `rows`.
pub fn table(
    names: &[String],
    title: &str,
    values: &Array2<f64>,
    rows: impl Iterator<Item = usize>,
) -> String {
    let header: String = (1..=values.ncols()).map(|number| format!("\t{title}{number}")).collect();
    let line = |row: usize| {
        format!(
            "{}{}\n",
            names[row],
            values.row(row).iter().map(|value| format!("\t{value}")).collect::<String>()
        )
    };
    format!("Type{header}\n{}", rows.map(line).collect::<String>())
}

/// Thirty signatures, and tumours of 5,000 mutations from the first five. Gives both and the exposures.
pub fn tumours(sandbox: &Sandbox, count: usize) -> (Array2<f64>, Array2<f64>) {
    let signatures = summing_to_one(&random(1, (96, 30)).mapv(|value| value.powi(8)), 0);
    let exposures = summing_to_one(&random(2, (count, 5)).mapv(|value| value.powi(3)), 1);
    let (chances, mut counts) =
        (signatures.slice(s![.., ..5]).dot(&exposures.t()), Array2::zeros((96, count)));
    for ((tumour, _), &draw) in random(3, (count, 5000)).indexed_iter() {
        let mut left = draw;
        let drawn = chances.column(tumour).iter().position(|chance| {
            left -= chance;
            left < 0.0
        });
        counts[(drawn.unwrap_or(95), tumour)] += 1.0;
    }
    let types = mutation_types();
    sandbox.write("tumours.tsv", table(&types, "T", &counts, 0..96));
    sandbox.write("catalogue.tsv", table(&types, "SBS", &signatures, (0..96).rev()));
    sandbox.write("four.tsv", table(&types, "SBS", &signatures.slice(s![.., ..4]).to_owned(), (0..96).rev()));
    (signatures, exposures)
}

#[test]
fn exposures_to_a_catalogue_are_found_and_keep_its_names() {
    let sandbox = Sandbox::new();
    let (_, truth) = tumours(&sandbox, 20);
    sandbox.succeed("transform catalogue.tsv tumours.tsv --recipe signatures --out out --output-format csv");
    assert!(sandbox.text("out/H.csv").starts_with("sample,SBS1,SBS2,"));
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    let h = outcome.h().unwrap();
    assert!(h.sum_axis(Axis(1)).iter().all(|total| (total - 5000.0).abs() < 1.0));
    assert!(
        (summing_to_one(&h, 1).slice(s![.., ..5]).to_owned() - &truth).mapv(f64::abs).mean().unwrap() < 0.02
    );
    for (component, share) in outcome.summary().components.iter().zip(truth.mean_axis(Axis(0)).unwrap()) {
        assert!((component.share - share).abs() < 0.02, "{component:?} {share}");
    }

    // Another tool's spelling, in two columns.
    let respell = |line: &str| match line.split_once('\t').unwrap() {
        ("Type", rest) => format!("Change\tContext\t{rest}\n"),
        (name, rest) => format!("{}\t{}{}{}\t{rest}\n", &name[2..5], &name[..1], &name[2..3], &name[6..]),
    };
    sandbox.write("other.tsv", sandbox.text("tumours.tsv").lines().map(respell).collect::<String>());
    sandbox.succeed("transform catalogue.tsv other.tsv --recipe signatures --out other --output-format csv");
    assert_eq!(sandbox.text("other/H.csv"), sandbox.text("out/H.csv"));
}

#[test]
fn a_fifth_signature_is_found_beside_four_that_every_solver_leaves_alone() {
    let sandbox = Sandbox::new();
    let (truth, _) = tumours(&sandbox, 60);
    let jobs = SOLVERS.map(|solver| format!("--solver {solver}")).into_iter();
    let others =
        ["--loss kl", "--loss kl --solver mu", "--recipe signatures", "--init nndsvd", "--l1-w 1 --l1-h 1"];
    for job in jobs.chain(others.map(String::from)) {
        let fit =
            "fit tumours.tsv --samples columns --fixed-w four.tsv --scaling unit-sum --max-iterations 400";
        sandbox.succeed(&format!("{fit} --rank 5 {job} --out out --overwrite"));
        let w = Outcome::open(sandbox.path("out")).unwrap().w().unwrap();
        assert!(
            distance(&w.slice(s![.., ..4]).to_owned(), &truth.slice(s![.., ..4]).to_owned()) < 1e-6,
            "{job}"
        );
        let found = cosine(w.column(4), truth.column(4));
        assert!(
            found > if job.contains("kl") || job.contains("recipe") { 0.98 } else { 0.85 },
            "{job}: {found}"
        );
    }
    // The result's own W has both kinds of column.
    sandbox.succeed("transform out/W.parquet tumours.tsv --samples columns --out again --output-format csv");
    assert!(sandbox.text("again/H.csv").starts_with("sample,SBS1,SBS2,SBS3,SBS4,component_5\n"));
    sandbox.succeed(
        "rank tumours.tsv --recipe signatures --restarts 3 --fixed-w four.tsv --ranks 4..7 --out ranks",
    );
    assert_eq!(sandbox.summary("ranks")["suggested_rank"], 5);
}

#[test]
fn learned_columns_are_exact_for_their_weights_and_unused_known_ones_stay() {
    let (sandbox, data) = (Sandbox::new(), noisy((80, 12), 3));
    let known = sparse(4, (12, 2), 0.6);
    write_npy(&sandbox.path("known.npy"), &known);
    let outcome = fit(
        &data,
        &format!("rank=4 solver=anls max_iterations=3 fixed_w={}", sandbox.path("known.npy").display()),
    );
    let (w, h) = (outcome.w().unwrap(), outcome.h().unwrap());
    let (rest, own) = (&data - &h.slice(s![.., ..2]).dot(&w.slice(s![.., ..2]).t()), h.slice(s![.., 2..]));
    assert!(violation(&w.slice(s![.., 2..]).to_owned(), &rest.t().dot(&own), &own.t().dot(&own)) < 1e-9);

    let (truth, _) = tumours(&sandbox, 3);
    sandbox.succeed(
        "fit tumours.tsv --samples columns --fixed-w catalogue.tsv --rank 30 --scaling unit-sum --out out",
    );
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    assert!(outcome.summary().components.iter().any(|component| component.share == 0.0));
    assert!(distance(&outcome.w().unwrap(), &truth) < 1e-6 && outcome.summary().warnings.is_empty());
}

#[test]
fn the_wavelengths_of_a_library_are_not_a_material() {
    let sandbox = Sandbox::new();
    sandbox.write("library.csv", "Wavelength (nm),tree,water\n400,1,0\n410,1,1\n420,0,2\n");
    write_npy(&sandbox.path("v.npy"), &ndarray::array![[2.0, 2.0, 0.0], [0.0, 1.0, 2.0]]);
    let ran = sandbox.succeed("transform library.csv v.npy --out out");
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    assert!(outcome.summary().rank == 2 && outcome.summary().relative_error < 1e-3);
    assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
}

#[test]
fn tables_that_do_not_fit_are_refused_with_names_from_each_side() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "id,a,b,c\nx,1,2,3\ny,3,1,1\nz,0,1,5\n");
    sandbox.write("other.csv", "gene,k1\na,1\nb,2\nq,3\n");
    sandbox.write("turned.csv", "name,a,b,c\nk1,1,2,3\n");
    sandbox.write("twins.csv", "gene,k,k\na,1,1\nb,2,1\nc,3,1\n");
    sandbox.write("empty.csv", "gene,k1,k2\na,1,0\nb,2,0\nc,3,0\n");
    for job in ["fit v.csv --rank 2 --out out --fixed-w TABLE", "transform TABLE v.csv --out out"] {
        sandbox.refuse(&job.replace("TABLE", "other.csv"), 3, &["\"q\"", "\"c\""]);
        sandbox.refuse(&job.replace("TABLE", "turned.csv"), 3, &["transposed"]);
        sandbox.refuse(&job.replace("TABLE", "twins.csv"), 3, &["\"k\"", "Rename"]);
    }
    sandbox.refuse("fit v.csv --rank 2 --out out --fixed-w empty.csv", 3, &["k2", "zero"]);
    sandbox.refuse("fit v.csv --rank 1 --out out --fixed-w empty.csv", 2, &["counts the 2 components"]);
    sandbox.refuse("fit v.csv --rank 1 --out out --consensus", 2, &["restarts"]);
    sandbox.refuse("fit v.csv --rank 1 --out out --order given", 2, &["init_w"]);
    sandbox.refuse("fit v.csv --rank 1 --out out --group-by idd", 2, &["nearest is `id`"]);
    sandbox.refuse("fit v.csv --rank 1 --out out --group-by a", 2, &["id_columns"]);
}

#[test]
fn a_consensus_finds_planted_components_with_exact_weights_and_the_same_bits() {
    let truth = sparse(2, (4, 40), 0.3);
    let data = sparse(1, (300, 4), 0.5).dot(&truth) + 0.02 * random(3, (300, 40));
    let job = "rank=4 restarts=8 consensus=true";
    let outcome = fit(&data, job);
    let (w, h, summary) = (outcome.w().unwrap(), outcome.h().unwrap(), outcome.summary());
    assert!(
        truth.rows().into_iter().all(|part| w.columns().into_iter().any(|found| cosine(part, found) > 0.99))
    );
    assert!(violation(&h, &data.dot(&w), &w.t().dot(&w)) < 1e-9);
    assert!((distance(&product(&outcome), &data) - summary.relative_error).abs() < 1e-9);
    let consensus = summary.consensus.unwrap();
    assert!(consensus.kept == 1.0 && consensus.stability > 0.9, "{consensus:?}");
    assert!(summary.components.iter().all(|component| component.stability.unwrap() > 0.9));
    assert_eq!(fit(&data, &format!("{job} threads=1 memory=30MiB")).w().unwrap(), w);
    let noise = fit(&random(4, (60, 200)), "rank=12 restarts=6 consensus=true max_iterations=30");
    assert!(noise.summary().consensus.unwrap().stability < 0.5);
}

/// By the normal equations, eliminated in place.
fn plain_markers(counts: &Array2<f64>, proportions: &Array2<f64>) -> Array2<f64> {
    let x = summing_to_one(counts, 1);
    let z = (&x - &x.mean_axis(Axis(0)).unwrap())
        / x.std_axis(Axis(0), 0.0).mapv(|own| if own > 0.0 { own } else { 1.0 });
    let rank = proportions.ncols();
    let mut system =
        ndarray::concatenate![Axis(1), proportions.t().dot(proportions), proportions.t().dot(&z)];
    for k in 0..rank {
        let pivot: Array1<f64> = &system.row(k) / system[(k, k)];
        for mut row in system.rows_mut() {
            row -= &(&pivot * row[k]);
        }
        system.row_mut(k).assign(&pivot);
    }
    system.slice(s![.., rank..]).t().to_owned()
}

#[test]
fn markers_are_those_of_the_raw_counts_whatever_was_done_to_them() {
    for density in [0.08, 0.7] {
        let mut counts = (sparse(1, (120, 60), density) * 9.0).mapv(f64::ceil);
        (0..120).for_each(|row| counts[(row, 6 + row % 50)] += 1.0);
        counts.row_mut(7).fill(0.0);
        counts.column_mut(5).fill(0.0);
        let (sandbox, all) = (Sandbox::new(), |len: usize, left_out| {
            (0..len).filter(|&at| Some(at) != left_out).collect::<Vec<_>>()
        });
        write_npy(&sandbox.path("v.npy"), &counts);
        let filtered = counts.select(Axis(0), &all(120, Some(7))).select(Axis(1), &all(60, Some(5)));
        let chosen = "--min-features 1 --min-samples 1";
        let weighted = format!("{chosen} --variable-features 30 --weighting unit-variance --log1p");
        sandbox.succeed(&format!("convert v.npy v.nmfstore {weighted} --markers"));
        for (job, left) in [
            ("v.npy".into(), &counts),
            ("v.npy --normalize l1 --scale 100 --log1p --output-format csv".into(), &counts),
            (format!("v.npy {chosen} --log1p"), &filtered),
            (format!("v.npy {weighted} --scaling proportions"), &filtered),
            ("v.nmfstore".into(), &filtered),
        ] {
            sandbox.succeed(&format!("fit {job} --rank 3 --markers --out out --overwrite"));
            let outcome = Outcome::open(sandbox.path("out")).unwrap();
            let (names, markers) = outcome.markers().unwrap();
            assert!(distance(&markers, &plain_markers(left, &proportions(&outcome))) < 1e-8, "{job}");
            assert_eq!((names.len(), names.last().unwrap().as_str()), (left.ncols(), "59"));
        }
        sandbox.succeed(&format!("convert v.npy v.nmfstore {weighted} --overwrite"));
        sandbox.refuse("fit v.nmfstore --rank 3 --markers --out other", 2, &["--markers=false"]);
    }
}

#[test]
fn every_scaling_gives_the_same_product_in_every_format() {
    let (sandbox, mut data) = (Sandbox::new(), noisy((50, 9), 3));
    data.row_mut(4).fill(0.0);
    write_npy(&sandbox.path("v.npy"), &data);
    let wanted = product(&fit(&data, "rank=3 tolerance=1e-12"));
    for (scaling, format) in ["unit-norm", "unit-sum", "proportions"]
        .into_iter()
        .flat_map(|scaling| ["parquet", "csv", "npy"].map(|format| (scaling, format)))
    {
        let flags =
            format!("--rank 3 --tolerance 1e-12 --scaling {scaling} --output-format {format} --overwrite");
        sandbox.succeed(&format!("fit v.npy {flags} --out out"));
        sandbox.succeed("transform out v.npy --out new --output-format csv --overwrite");
        sandbox.succeed(&format!("tensor v.npy {flags} --out tensor"));
        let [fitted, new, tensor] =
            ["out", "new", "tensor"].map(|name| Outcome::open(sandbox.path(name)).unwrap());
        let w = fitted.w().unwrap();
        assert!(distance(&product(&fitted), &wanted) < 1e-12, "{flags}");
        assert!(distance(&new.h().unwrap().dot(&w.t()), &wanted) < 1e-5, "{flags}");
        assert!(distance(&tensor.factor("factor_1").unwrap().dot(&w.t()), &wanted) < 1e-12, "{flags}");
        assert_eq!(w.sum_axis(Axis(0)).iter().all(|sum| (sum - 1.0).abs() < 1e-12), scaling != "unit-norm");
        assert_eq!(
            sandbox.text("new/H.csv").lines().next().unwrap().ends_with(",total"),
            scaling == "proportions"
        );
    }
    let line: Vec<f64> = sandbox
        .text("new/H.csv")
        .lines()
        .nth(1)
        .unwrap()
        .split(',')
        .map(|cell| cell.parse().unwrap())
        .collect();
    assert!(
        (line[1..4].iter().sum::<f64>() - 1.0).abs() < 1e-12 && (line[4] - wanted.row(0).sum()).abs() < 1e-4
    );
    let held = fit(&data, "rank=3 tolerance=1e-12 scaling=proportions");
    let again = nmfstream::transform(
        &Model::from_outcome(&held).unwrap(),
        &settings(""),
        &Source::array(data.view()),
        &(),
    )
    .unwrap();
    assert!(distance(&again.h().unwrap().dot(&held.w().unwrap().t()), &wanted) < 1e-5);
}

#[test]
fn under_kl_a_share_is_of_the_counts() {
    // One component is spread thinly, and the other is all in one feature.
    let data = Array2::from_shape_fn((40, 51), |(sample, feature)| match (sample % 2, feature) {
        (0, 0) => 100.0,
        (1, 1..) => 6.0,
        _ => 0.0,
    });
    let shares: Vec<f64> =
        fit(&data, "rank=2 loss=kl").summary().components.iter().map(|component| component.share).collect();
    assert!((shares[0] - 0.25).abs() < 1e-4 && (shares[1] - 0.75).abs() < 1e-4, "{shares:?}");
}

#[test]
fn the_given_order_is_kept_across_restarts() {
    let (sandbox, truth) = (Sandbox::new(), sparse(2, (30, 3), 0.4));
    let data = (sparse(1, (90, 3), 0.5) * ndarray::array![1.0, 9.0, 3.0]).dot(&truth.t());
    write_npy(&sandbox.path("W.npy"), &(&truth + 0.05));
    for more in ["", "restarts=4", "restarts=4 consensus=true"] {
        let w = fit(&data, &format!("rank=3 order=given init_w={} {more}", sandbox.path("W.npy").display()))
            .w()
            .unwrap();
        assert!((0..3).all(|k| cosine(w.column(k), truth.column(k)) > 0.99), "{more}");
    }
}

#[test]
fn usage_is_each_groups_mean_proportions_and_can_be_added_on_resuming() {
    let (sandbox, data) = (Sandbox::new(), noisy((30, 5), 2));
    let line = |(row, values): (usize, ndarray::ArrayView1<'_, f64>)| {
        format!(
            "{},{}{}\n",
            ["=1+1", "<b>", "b"][row % 3],
            9 + row % 2,
            values.iter().map(|value| format!(",{value}")).collect::<String>()
        )
    };
    sandbox.write(
        "v.csv",
        format!(
            "kind,day,f1,f2,f3,f4,f5\n{}",
            data.rows().into_iter().enumerate().map(line).collect::<String>()
        ),
    );
    let job = "fit v.csv --columns f* --id-columns kind,day --rank 2 --out out --resume";
    sandbox.succeed(job);
    sandbox.succeed(&format!("{job} --group-by day,kind"));
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    let usage = outcome.usage().unwrap();
    assert_eq!(
        usage.iter().map(|line| (&*line.group, line.samples)).collect::<Vec<_>>(),
        [("9", 15), ("10", 15), ("<b>", 10), ("=1+1", 10), ("b", 10)]
    );
    let wanted = proportions(&outcome).slice(s![..;3, ..]).mean_axis(Axis(0)).unwrap();
    assert!(distance(&Array1::from(usage[3].proportions.clone()), &wanted) < 1e-6);
    let (csv, page) = (sandbox.text("out/usage.csv"), sandbox.text("out/report.html"));
    assert!(
        csv.starts_with("label,group,samples,component_1,component_2\n") && csv.contains("kind,'=1+1,10,")
    );
    assert!(page.contains("Use by kind") && page.contains("&lt;b&gt;") && !page.contains("<b>"));
    // A column that is not carried is read for the purpose.
    sandbox.succeed("fit v.csv --columns f* --rank 2 --group-by day --out other");
    assert_eq!(sandbox.text("other/usage.csv").lines().count(), 3);
}

#[test]
fn a_changed_table_of_known_components_is_not_resumed() {
    let sandbox = Sandbox::new();
    tumours(&sandbox, 8);
    let job =
        "fit tumours.tsv --recipe signatures --restarts 3 --fixed-w four.tsv --rank 5 --tolerance 0 --resume";
    sandbox.succeed(&format!("{job} --max-iterations 3 --out out"));
    sandbox.succeed(&format!("{job} --max-iterations 9 --out out"));
    sandbox.succeed(&format!("{job} --max-iterations 9 --out whole"));
    assert_eq!(sandbox.bytes("out/H.parquet"), sandbox.bytes("whole/H.parquet"));
    sandbox.write("four.tsv", sandbox.text("four.tsv").replace("SBS1", "SBS9"));
    let ran = sandbox.run(&format!("{job} --max-iterations 12 --out out"));
    assert!(ran.code != Some(0) && ran.stderr.contains("fixed_w"), "{}", ran.stderr);
}
