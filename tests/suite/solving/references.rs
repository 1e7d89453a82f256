//! `transform` and `fit` with a table of known components, as such tables are found.

use ndarray::{Array2, Axis, s};
use nmfstream::{Model, Outcome, Source, StopReason};

use crate::matrices::*;
use crate::program::Sandbox;

/// A CSV table with a row for each gene, `g0` and on, and columns called `title` and a number.
fn gene_table(values: &Array2<f64>, title: &str, has_names: bool) -> String {
    let titles: Vec<String> = (0..values.ncols()).map(|column| format!("{title}{column}")).collect();
    let line = |name: String, cells: Vec<String>| {
        let name = if has_names { name + "," } else { String::new() };
        format!("{name}{}\n", cells.join(","))
    };
    let rows = values.rows().into_iter().enumerate();
    let rows = rows.map(|(gene, row)| line(format!("g{gene}"), row.iter().map(f64::to_string).collect()));
    line("gene".into(), titles) + &rows.collect::<String>()
}

fn weights(sandbox: &Sandbox, folder: &str) -> Array2<f64> {
    Outcome::open(sandbox.path(folder)).unwrap().h().unwrap()
}

/// A sandbox with `w` in `reference.csv`, and the first `genes` genes of its product with `h` in `cells.csv`.
fn reference_and_cells(w: &Array2<f64>, h: &Array2<f64>, genes: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("reference.csv", gene_table(w, "programme", true));
    sandbox.write("cells.csv", gene_table(&w.slice(s![..genes, ..]).dot(&h.t()), "cell", true));
    sandbox
}

const TRANSFORM: &str = "transform reference.csv cells.csv --samples columns --out out --overwrite";

#[test]
fn an_intersection_fits_the_genes_that_were_measured_and_a_union_warns_of_the_rest() {
    let w = random(1, (60, 3));
    let h = random(2, (20, 3));
    let sandbox = reference_and_cells(&w, &h, 25);
    for loss in ["frobenius", "kl"] {
        sandbox.succeed(&format!("{TRANSFORM} --join intersection --loss {loss}"));
        assert!(distance(&weights(&sandbox, "out"), &h) < 1e-4, "{loss}");
    }
    let lacking = (w.slice(s![25.., ..]).sum_axis(Axis(0)) / w.sum_axis(Axis(0))).mean().unwrap();
    let said = sandbox.succeed(&format!("{TRANSFORM} --join union")).stderr;
    for phrase in
        ["lacks 35 of the model's 60", &format!("hold {}", (100.0 * lacking) as usize), "intersection"]
    {
        assert!(said.replace("\n  ", " ").contains(phrase), "no `{phrase}` in {said}");
    }
}

#[test]
fn a_table_with_a_rounding_error_is_clipped_and_one_without_names_is_warned_of() {
    let mut w = random(1, (30, 3));
    let h = random(2, (8, 3));
    w[(11, 2)] = 0.0;
    let sandbox = reference_and_cells(&w, &h, 30);
    w[(11, 2)] = -4e-17;
    sandbox.write("reference.csv", gene_table(&w, "programme", true));
    sandbox.refuse(TRANSFORM, 3, &["negative"]);
    assert!(!sandbox.succeed(&format!("{TRANSFORM} --negative clip")).stderr.contains("by position"));
    assert!(distance(&weights(&sandbox, "out"), &h) < 1e-4);

    sandbox.write("reference.csv", gene_table(&w.abs(), "programme", false));
    assert!(sandbox.succeed(TRANSFORM).stderr.contains("matched by position"));
}

#[test]
fn a_recipe_cannot_weight_the_genes_of_a_bare_table_and_says_so() {
    let sandbox = reference_and_cells(&random(1, (30, 3)), &(20.0 * random(2, (8, 3))), 30);
    let said = sandbox.succeed(&format!("{TRANSFORM} --recipe single-cell")).stderr;
    assert!(said.contains("weighting") && said.contains("result folder"), "{said}");
    assert!(!sandbox.succeed(TRANSFORM).stderr.contains("weighting"));
}

#[test]
fn the_closing_lines_show_the_heaviest_of_many_known_components() {
    let mut h = 0.01 * random(2, (5, 80));
    h.column_mut(75).fill(9.0);
    let sandbox = reference_and_cells(&sparse(1, (200, 80), 0.3), &h, 200);
    let ran = sandbox.succeed(TRANSFORM);
    assert!((ran.stdout + &ran.stderr).contains("programme75"));
}

#[test]
fn a_consensus_of_components_that_are_all_known_gives_their_weights() {
    let h = random(2, (20, 3));
    let sandbox = reference_and_cells(&random(1, (40, 3)), &h, 40);
    let job = "fit cells.csv --samples columns --fixed-w reference.csv --rank 3 --restarts 3 --consensus";
    sandbox.succeed(&format!("{job} --out out"));
    let outcome = Outcome::open(sandbox.path("out")).unwrap();
    assert!(distance(&product(&outcome), &h.dot(&random(1, (40, 3)).t())) < 1e-4);
}

#[test]
fn a_table_that_declares_millions_of_components_is_refused_unread() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (60, 20)));
    sandbox.write("w.mtx", "%%MatrixMarket matrix coordinate real general\n20 49000000 2\n1 1 1\n2 2 1\n");
    sandbox.refuse("fit v.npy --rank 2 --fixed-w w.mtx --memory 128MiB --out out", 3, &["w.mtx", "49000000"]);
}

/// Under KL the optimum has a zero slope in each positive weight, and no falling slope in a zero weight.
#[test]
fn under_kl_the_weights_of_components_that_resemble_each_other_are_optimal() {
    for (samples, features, rank) in [(20, 96, 80), (5, 70_000, 6)] {
        let shared = random(1, (features, 4)).dot(&random(2, (4, rank)));
        let w = shared * (0.7 + 0.6 * random(3, (features, rank)));
        let w = &w / w.sum_axis(Axis(0));
        let expected = 50.0 * features as f64 * random(4, (samples, 3)).dot(&w.slice(s![.., ..3]).t());
        let data = (&expected + expected.sqrt() * 3.0 * (random(5, expected.dim()) - 0.5)).round().abs();

        let model = Model::new(w.clone(), None, &settings("loss=kl")).unwrap();
        let outcome = nmfstream::transform(&model, &settings(""), &Source::array(data.view()), &()).unwrap();
        assert_eq!(outcome.summary().stop_reason, StopReason::Tolerance);
        let h = outcome.h().unwrap();
        let slopes = 1.0 - (&data / h.dot(&w.t())).dot(&w);
        for (weight, slope) in h.iter().zip(slopes) {
            assert!(slope > -1e-6 && (*weight < 1e-3 || slope < 1e-6), "{features}: {weight}, {slope}");
        }
    }
}
