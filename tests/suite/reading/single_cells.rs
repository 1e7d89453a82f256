//! Matrices of single cells with their lists, tables of mutations, and values that are not the counts they are taken for.

use crate::program::Sandbox;

const GENE: &str = "Gene Expression";
const CELLS: usize = 24;

/// The count of a gene in a cell. Each gene's counts are a multiple of one profile, so a fit of rank 1 is exact and
/// W shows which gene is which.
fn count(cell: usize, level: usize) -> usize {
    (1 + cell % 5) * level
}

fn matrix_market(levels: &[usize], genes_are_rows: bool) -> String {
    let oriented =
        |gene, cell| if genes_are_rows { format!("{gene} {cell}") } else { format!("{cell} {gene}") };
    let mut text = "%%MatrixMarket matrix coordinate integer general\n".to_owned();
    text += &format!("{} {}\n", oriented(levels.len(), CELLS), levels.len() * CELLS);
    for (gene, &level) in levels.iter().enumerate() {
        for cell in 0..CELLS {
            text += &format!("{} {}\n", oriented(gene + 1, cell + 1), count(cell, level));
        }
    }
    text
}

fn barcodes(line: impl Fn(usize) -> String) -> String {
    (0..CELLS).map(|cell| line(cell) + "\n").collect()
}

/// Each gene is its ID, its symbol, its type and its level.
fn write_tenx(sandbox: &Sandbox, folder: &str, genes: &[(&str, &str, &str, usize)]) {
    let levels: Vec<usize> = genes.iter().map(|gene| gene.3).collect();
    let list: String =
        genes.iter().map(|(id, symbol, kind, _)| format!("{id}\t{symbol}\t{kind}\n")).collect();
    sandbox.write(&format!("{folder}/matrix.mtx"), matrix_market(&levels, true));
    sandbox.write(&format!("{folder}/features.tsv"), list);
    sandbox.write(&format!("{folder}/barcodes.tsv"), barcodes(|cell| format!("c{cell}")));
}

/// Runs a job into `out`, and gives its warnings.
#[track_caller]
fn run(sandbox: &Sandbox, job: &str, out: &str, more: &[&str]) -> String {
    let ran = sandbox
        .command(&format!("{job} --output-format csv --out {out} --overwrite"))
        .args(more)
        .output()
        .unwrap();
    assert!(ran.status.success(), "{job}: {}", String::from_utf8_lossy(&ran.stderr));
    let warnings = sandbox.summary(out)["warnings"].as_array().unwrap().clone();
    warnings.iter().map(|warning| warning.as_str().unwrap()).collect()
}

/// Fits at rank 1, asserts the features' names and their levels beside the first's, and gives the warnings.
#[track_caller]
fn fit(sandbox: &Sandbox, arguments: &str, more: &[&str], expected: &[(&str, usize)]) -> String {
    let warnings = run(sandbox, &format!("fit {arguments} --rank 1"), "out", more);
    let w = sandbox.text("out/W.csv");
    let rows: Vec<(&str, f64)> = w
        .lines()
        .skip(1)
        .map(|line| line.rsplit_once(',').unwrap())
        .map(|(name, w)| (name, w.parse().unwrap()))
        .collect();
    let unit = rows[0].1 / expected[0].1 as f64;
    let levels: Vec<_> =
        rows.iter().map(|&(name, weight)| (name, (weight / unit).round() as usize)).collect();
    assert_eq!(levels, expected, "{arguments}");
    warnings
}

#[track_caller]
fn assert_exact(sandbox: &Sandbox, out: &str, samples: usize) {
    let summary = sandbox.summary(out);
    assert_eq!(summary["samples"], samples);
    assert!(summary["relative_error"].as_f64().unwrap() < 1e-3, "{summary}");
}

const PANEL: [(&str, &str, &str, usize); 4] = [
    ("E1", "CD4", GENE, 1),
    ("N1", "Neg1", "Negative Control Probe", 2),
    ("E2", "MT-CO1", GENE, 3),
    ("P1", "CD4", "Antibody Capture", 4),
];

#[test]
fn types_choose_the_features_and_a_column_names_them() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "t", &PANEL);
    let all = [("CD4", 1), ("Neg1", 2), ("MT-CO1", 3), ("CD4-1", 4)];
    assert!(fit(&sandbox, "t", &[], &all).contains("`feature_types`"));
    assert_eq!(fit(&sandbox, "t", &["--feature-types", GENE], &[("CD4", 1), ("MT-CO1", 3)]), "");
    let two_types = ["--feature-types", "Antibody Capture,Negative Control Probe"];
    assert_eq!(fit(&sandbox, "t", &two_types, &[("Neg1", 2), ("CD4", 4)]), "");
    assert_eq!(
        fit(&sandbox, "t --feature-column id", &["--feature-types", GENE], &[("E1", 1), ("E2", 3)]),
        ""
    );
    assert_exact(&sandbox, "out", CELLS);

    let by_id = [("E1", 1), ("N1", 2), ("E2", 3), ("P1", 4)];
    let warnings = fit(&sandbox, "t --feature-column id --drop-features MT-*", &[], &by_id);
    assert!(warnings.contains("`feature_column = \"name\"`"), "{warnings}");
    sandbox.refuse("inspect t --feature-types Peaks", 2, &["\"Peaks\"", "Antibody Capture, Gene Expression"]);
    sandbox.refuse("inspect t --feature-column symbol", 2, &["\"symbol\"", "name, id"]);
}

#[test]
fn an_input_without_a_table_of_features_refuses_the_settings() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "a,b\n1,2\n3,4\n");
    sandbox.refuse("fit v.csv --feature-column id --rank 1 --out out", 2, &["`feature_column`", "csv input"]);
    sandbox.refuse("inspect v.csv --feature-types Peaks", 2, &["`feature_types`"]);
    write_tenx(&sandbox, "t", &PANEL[..2]);
    sandbox.write("t/features.tsv", "E1\tA\nE2\tB\n");
    sandbox.refuse("inspect t --feature-types Peaks", 2, &["does not give the features' types"]);
}

#[test]
fn new_cells_are_read_as_the_model_s_were() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "t", &PANEL);
    fit(&sandbox, "t --feature-column id", &["--feature-types", GENE], &[("E1", 1), ("E2", 3)]);
    sandbox.write("table.csv", "E2,E1\n3,1\n6,2\n");
    for (input, samples) in [("t", CELLS), ("table.csv", 2)] {
        assert_eq!(run(&sandbox, &format!("transform out {input}"), "new", &[]), "");
        assert_exact(&sandbox, "new", samples);
    }
}

const BOTH: [(&str, &str, &str, usize); 3] =
    [("E0", "A", GENE, 1), ("E1", "TWIN", GENE, 9), ("E2", "TWIN", GENE, 2)];
const LATER: [(&str, &str, &str, usize); 2] = [BOTH[0], BOTH[2]];
const SWAPPED: [(&str, &str, &str, usize); 3] = [BOTH[0], BOTH[2], BOTH[1]];

#[test]
fn genes_that_share_a_symbol_are_joined_by_their_ids() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "both", &BOTH);
    write_tenx(&sandbox, "later", &LATER);
    write_tenx(&sandbox, "swapped", &SWAPPED);
    for parts in ["both later", "later both"] {
        assert_eq!(
            fit(&sandbox, &format!("{parts} --join intersection"), &[], &[("A", 1), ("TWIN-1", 2)]),
            ""
        );
        assert_exact(&sandbox, "out", 2 * CELLS);
    }
    assert_eq!(fit(&sandbox, "both swapped --join union", &[], &[("A", 1), ("TWIN", 9), ("TWIN-1", 2)]), "");
    assert_exact(&sandbox, "out", 2 * CELLS);
}

#[test]
fn one_name_that_may_be_two_genes_is_a_warning() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "first", &BOTH[..2]);
    write_tenx(&sandbox, "later", &LATER);
    for join in ["same", "union"] {
        let warnings = run(&sandbox, &format!("fit first later --join {join} --rank 1"), "out", &[]);
        assert!(warnings.contains("different IDs in the parts, such as \"TWIN\""), "{warnings}");
    }
    write_tenx(&sandbox, "both", &BOTH);
    sandbox.write("both/features.tsv", "A\nTWIN\nTWIN\n");
    sandbox.write("later/features.tsv", "A\nTWIN\n");
    let warnings = run(&sandbox, "fit both later --join intersection --rank 1", "out", &[]);
    assert!(warnings.contains("share a name, such as \"TWIN\""), "{warnings}");
}

#[test]
fn a_model_knows_which_gene_of_a_shared_symbol_is_which() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "both", &BOTH);
    write_tenx(&sandbox, "swapped", &SWAPPED);
    run(&sandbox, "fit both --rank 1", "out", &[]);
    assert_eq!(run(&sandbox, "transform out swapped", "new", &[]), "");
    assert_exact(&sandbox, "new", CELLS);

    write_tenx(&sandbox, "later", &LATER);
    run(&sandbox, "fit later --rank 1 --min-samples 1", "out", &[]);
    assert!(run(&sandbox, "transform out both", "new", &[]).contains("features are called \"TWIN\""));
}

const PLAIN: [(&str, &str, &str, usize); 2] = [("E1", "A", GENE, 1), ("E2", "B", GENE, 3)];

#[test]
fn another_matrix_shares_the_lists_of_its_folder() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "solo", &PLAIN);
    sandbox.write("solo/UniqueAndMult-EM.mtx", matrix_market(&[2, 5], true));
    assert_eq!(fit(&sandbox, "solo", &[], &[("A", 1), ("B", 3)]), "");
    assert_eq!(fit(&sandbox, "solo/UniqueAndMult-EM.mtx --input-format 10x", &[], &[("A", 2), ("B", 5)]), "");
    assert!(
        run(&sandbox, "fit solo/UniqueAndMult-EM.mtx --rank 1", "out", &[]).contains("`--input-format 10x`")
    );

    std::fs::rename(sandbox.path("solo/matrix.mtx"), sandbox.path("solo/spliced.mtx")).unwrap();
    sandbox.refuse("inspect solo", 3, &["2 matrices", "solo/UniqueAndMult-EM.mtx"]);
}

#[test]
fn lists_are_read_as_r_writes_them() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "t", &PLAIN);
    sandbox.write(
        "t/barcodes.tsv",
        "\"x\"\n".to_owned() + &barcodes(|cell| format!("\"{}\" \"c{cell}\"", cell + 1)),
    );
    for list in [
        "\"E1\"\t\"A\"\t\"Gene Expression\"\n\"E2\"\t\"B\"\t\"Gene Expression\"\n",
        "\"E1\" \"A\" \"Gene Expression\"\r\n\"E2\" \"B\" \"Gene Expression\"\r\n",
        "\"\",\"id\",\"symbol\"\n\"1\",\"E1\",\"A\"\n\"2\",\"E2\",\"B\"\n",
        "1\t\"A\"\n2\t\"B\"\n",
    ] {
        sandbox.write("t/features.tsv", list);
        assert_eq!(fit(&sandbox, "t", &[], &[("A", 1), ("B", 3)]), "", "{list}");
        assert!(sandbox.text("out/H.csv").contains("\nc23,"));
    }
    sandbox.write("t/features.tsv", "E1,A\nE2,B\n");
    assert!(run(&sandbox, "fit t --rank 1", "out", &[]).contains("Save it with tabs"));
    sandbox.write("names.txt", "\"x y\"\n\"z\"\n");
    sandbox.write("kept.txt", "\"z\"\n");
    fit(&sandbox, "t --feature-names names.txt", &[], &[("x y", 1), ("z", 3)]);
    fit(&sandbox, "t --feature-names names.txt --keep-features @kept.txt", &[], &[("z", 3)]);
    // Where only some lines have quotes, they are part of the names.
    sandbox.write("names.txt", "\"x\"\nz\n");
    fit(&sandbox, "t --feature-names names.txt", &[], &[("\"\"\"x\"\"\"", 1), ("z", 3)]);
}

#[test]
fn a_run_of_space_ranger_is_its_filtered_matrix() {
    let sandbox = Sandbox::new();
    write_tenx(&sandbox, "outs/filtered_feature_bc_matrix", &PLAIN);
    write_tenx(&sandbox, "outs/raw_feature_bc_matrix", &PLAIN);
    sandbox.write("outs/spatial/scalefactors_json.json", "{\"spot_diameter_fullres\": 89.4}");
    sandbox.write("outs/metrics_summary.csv", "Number of Spots\n24\n");
    assert_eq!(fit(&sandbox, "outs", &[], &[("A", 1), ("B", 3)]), "");
    assert_exact(&sandbox, "out", CELLS);

    write_tenx(&sandbox, "hd/binned_outputs/square_008um/filtered_feature_bc_matrix", &PLAIN);
    sandbox.refuse("inspect hd", 3, &["hd/binned_outputs/square_008um"]);
    // A folder of the user's own is read whole, whatever its parts are called.
    write_tenx(&sandbox, "own/filtered", &PLAIN);
    write_tenx(&sandbox, "own/more", &PLAIN);
    run(&sandbox, "fit own --rank 1", "out", &[]);
    assert_exact(&sandbox, "out", 2 * CELLS);
}

#[test]
fn kallisto_s_folder_has_a_row_for_each_cell() {
    let sandbox = Sandbox::new();
    sandbox.write("kb/run_info.json", "{}");
    let write = |ending: &str, text: &str| {
        sandbox.write(&format!("kb/counts_unfiltered/cells_x_genes.{ending}"), text)
    };
    write("mtx", &matrix_market(&[1, 3], false));
    write("barcodes.txt", &barcodes(|cell| format!("c{cell}")));
    write("genes.txt", "E1\nE2\n");
    assert_eq!(fit(&sandbox, "kb", &[], &[("E1", 1), ("E2", 3)]), "");
    assert_exact(&sandbox, "out", CELLS);
    write("genes.names.txt", "A\nB\n");
    sandbox.refuse("fit kb --rank 1 --output-format csv --out out --resume", 3, &["has changed"]);
    fit(&sandbox, "kb/counts_unfiltered", &[], &[("A", 1), ("B", 3)]);
    write("mature.mtx", &matrix_market(&[2, 5], false));
    let mature = "kb/counts_unfiltered/cells_x_genes.mature.mtx --input-format 10x --feature-column id";
    fit(&sandbox, mature, &[], &[("E1", 2), ("E2", 5)]);
}

#[test]
fn parse_s_folder_has_tables_for_lists() {
    let sandbox = Sandbox::new();
    for folder in ["run/all-sample/DGE_filtered", "run/all-sample/DGE_unfiltered", "run/liver/DGE_filtered"] {
        sandbox.write(&format!("{folder}/count_matrix.mtx"), matrix_market(&[1, 3], false));
        sandbox
            .write(&format!("{folder}/all_genes.csv"), "gene_id,gene_name,genome\nE1,\"A\",hg38\nE2,,hg38\n");
        let cells = barcodes(|cell| format!("w{cell},liver,hg38,2"));
        sandbox.write(
            &format!("{folder}/cell_metadata.csv"),
            format!("bc_wells,sample,species,gene_count\n{cells}"),
        );
    }
    assert_eq!(fit(&sandbox, "run", &[], &[("A", 1), ("E2", 3)]), "");
    assert_exact(&sandbox, "out", CELLS);
    assert!(sandbox.text("out/H.csv").starts_with("barcode,sample,species,component_1\nw0,liver,hg38,"));
    sandbox.write("run/liver/DGE_filtered/all_genes.csv", "Gene_ID; Gene_Name\r\nE1; A\r\nE2; B\r\n");
    fit(&sandbox, "run/liver/DGE_filtered", &[], &[("A", 1), ("B", 3)]);
}

fn table(rows: &[String], columns: &[String], value: impl Fn(f64) -> f64) -> String {
    let mut text = format!("name,{}\n", columns.join(","));
    for (at, row) in rows.iter().enumerate() {
        let cells = (1..=columns.len()).map(|level| value(count(at, level) as f64).to_string());
        text += &format!("{row},{}\n", cells.collect::<Vec<_>>().join(","));
    }
    text
}

fn numbered(pattern: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| pattern.replace('#', &number.to_string())).collect()
}

#[test]
fn types_of_mutation_show_which_way_a_table_lies() {
    let sandbox = Sandbox::new();
    let tumours = numbered("T#", 8);
    let substitutions: Vec<_> =
        "ACGT".chars().flat_map(|base| ["C>A", "T>G"].map(|change| format!("{base}[{change}]A"))).collect();
    for types in [substitutions, numbered("1:Del:C:#", 6)] {
        sandbox.write("by_row.csv", table(&tumours, &types, |count| count));
        sandbox.write("by_column.csv", table(&types, &tumours, |count| count));
        let job = "--recipe signatures --restarts 1 --rank 1";
        let warnings = run(&sandbox, &format!("fit by_row.csv {job} --samples columns"), "out", &[]);
        assert!(warnings.contains("`samples = \"rows\"`"), "{warnings}");
        assert!(run(&sandbox, "fit by_column.csv --rank 1", "out", &[]).contains("`samples = \"columns\"`"));
        for (input, layout) in [("by_row.csv", "rows"), ("by_column.csv", "columns")] {
            assert_eq!(run(&sandbox, &format!("fit {input} {job}"), "out", &[]), "");
            assert_exact(&sandbox, "out", tumours.len());
            assert_eq!(sandbox.summary("out")["features"], types.len());
            assert!(sandbox.text("out/job.toml").contains(&format!("\nsamples = \"{layout}\"")));
            let again = sandbox.succeed(&format!("fit {input} {job} --output-format csv --out out --resume"));
            assert!(again.stderr.contains("already finished"), "{}", again.stderr);
            // A table of components has a row for each type, and that is no cause for a warning.
            assert_eq!(
                run(&sandbox, &format!("transform out/W.csv {input} --recipe signatures"), "new", &[]),
                ""
            );
            assert_exact(&sandbox, "new", tumours.len());
        }
    }
}

#[test]
fn values_that_are_not_counts_are_a_warning_where_counts_are_due() {
    let sandbox = Sandbox::new();
    let cells = numbered("c#", CELLS);
    let genes = numbered("g#", 6);
    sandbox.write("counts.csv", table(&cells, &genes, |count| count));
    sandbox.write("logs.csv", table(&cells, &genes, f64::ln_1p));
    sandbox.succeed("convert logs.csv logs.nmfstore");
    sandbox.succeed("convert counts.csv counts.nmfstore --log1p");
    let recipe = "--recipe single-cell --restarts 1 --rank 1";
    for input in ["logs.csv", "logs.nmfstore", "counts.csv logs.csv"] {
        assert!(
            run(&sandbox, &format!("fit {input} {recipe}"), "out", &[]).contains("is for raw counts"),
            "{input}"
        );
    }
    assert_eq!(run(&sandbox, "fit logs.csv --rank 1", "of_logs", &[]), "");
    assert!(run(&sandbox, "transform of_logs counts.csv", "new", &[]).contains("seem to be counts"));
    assert_eq!(run(&sandbox, "transform of_logs logs.csv", "new", &[]), "");

    // The model's own steps make fractions of counts, and it still remembers that they were counts.
    for job in [format!("counts.csv {recipe}"), "counts.csv --normalize l1 --log1p --rank 1".into()] {
        assert_eq!(run(&sandbox, &format!("fit {job}"), "out", &[]), "");
        assert_eq!(run(&sandbox, "transform out counts.csv", "new", &[]), "");
        assert!(
            run(&sandbox, "transform out logs.csv", "new", &[]).contains("was fitted to counts"),
            "{job}"
        );
    }
    run(&sandbox, "fit counts.nmfstore --rank 1", "out", &[]);
    assert_eq!(sandbox.summary("out")["origin"]["values"], "counts");
}
