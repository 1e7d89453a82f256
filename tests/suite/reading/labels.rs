//! Labels on their way through the commands: those of long tables, long ones, and ones whose names collide.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};

use crate::matrices::{columns, noisy, write_table};
use crate::program::Sandbox;

fn first_cells(sandbox: &Sandbox, name: &str, count: usize) -> Vec<String> {
    let cut = |line: &str| line.split(',').take(count).collect::<Vec<_>>().join(",");
    sandbox.text(name).lines().map(cut).collect()
}

#[test]
fn a_long_tables_labels_serve_fit_transform_convert_and_group_by() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "u,i,n,town,day\n3,a,1,x,1\n1,a,2,y,1\n2,b,3,x,1\n1,b,4,y,2\n3,b,5,x,2\n");
    let long = "v.csv --triples u,i,n";
    let grouped = "--group-by town --output-format csv";
    sandbox.succeed(&format!("fit {long} --rank 1 {grouped} --out fitted"));
    sandbox.succeed(&format!("transform fitted {long} {grouped} --out new"));
    sandbox.succeed(&format!("convert {long} v.nmfstore --id-columns town"));
    sandbox.succeed(&format!("fit v.nmfstore --rank 1 {grouped} --out stored"));
    for folder in ["fitted", "new", "stored"] {
        assert_eq!(first_cells(&sandbox, &format!("{folder}/H.csv"), 2), ["u,town", "1,y", "2,x", "3,x"]);
        assert_eq!(first_cells(&sandbox, &format!("{folder}/usage.csv"), 3)[1..], ["town,x,2", "town,y,1"]);
    }
    sandbox.refuse(&format!("fit {long} --rank 1 --group-by day --out no"), 3, &["\"day\"", "varies"]);
}

#[test]
fn inspect_counts_a_repeated_rating_once() {
    let sandbox = Sandbox::new();
    sandbox.write("v.csv", "u,i,r\n1,1,4\n1,1,5\n1,2,3\n2,1,2\n2,2,1\n");
    for more in ["", "--absent missing", "--duplicates last"] {
        let ran = sandbox.succeed(&format!("inspect v.csv --triples u,i,r {more}"));
        assert!(ran.stdout.contains("4 (density 1)"), "{}", ran.stdout);
        assert_eq!(ran.stderr.contains("1 pair is listed"), more == "--absent missing");
    }
}

#[test]
fn a_tensor_merges_its_repeated_entries_as_asked() {
    let sandbox = Sandbox::new();
    sandbox.write("v.tns", "2 1 2 8\n1 2 1 4\n2 1 2 3\n");
    sandbox.succeed("tensor v.tns --rank 1 --duplicates last --out out");
    assert_eq!(sandbox.summary("out")["input_norm"], 5.0);
    sandbox.refuse("tensor v.tns --rank 1 --duplicates error --out no", 3, &["(2, 1, 2)"]);
}

#[test]
fn no_written_table_has_two_columns_of_one_title() {
    let sandbox = Sandbox::new();
    sandbox
        .write("v.csv", "group,label_group,kind,kind,a,b,c\np,q,r,s,1,2,3\nt,u,v,w,3,1,2\nt,u,v,w,2,5,1\n");
    sandbox.write("known.csv", "name,group,samples\na,1,0.5\nb,2,0\nc,0,1\n");
    sandbox.succeed("transform known.csv v.csv --group-by group --output-format csv --out out");
    assert_eq!(
        first_cells(&sandbox, "out/H.csv", 9)[0],
        "label_label_group,label_group,kind,label_kind,group,samples"
    );
    assert_eq!(
        first_cells(&sandbox, "out/usage.csv", 9)[0],
        "label,group,samples,component_group,component_samples"
    );
}

#[test]
fn long_names_of_groups_count_against_the_budget() {
    let sandbox = Sandbox::new();
    let names = StringArray::from_iter_values((0..4000).map(|group| format!("{group:x<5000}")));
    let labels = ("town".to_owned(), Arc::new(names) as ArrayRef);
    write_table(
        &sandbox.path("v.parquet"),
        columns(noisy((4000, 3), 2).view()).into_iter().chain([labels]),
        200,
    );
    sandbox.write("tiny.csv", "a,b\n1,2\n3,4\n");
    let peak = |job: &str| {
        sandbox.succeed(&format!("{job} --rank 1 --max-iterations 1 --out out --overwrite"));
        sandbox.summary("out")["peak_memory_bytes"].as_u64().unwrap() >> 20
    };
    // The budget allows 20 MiB for the program itself, and one that is built for tests is larger.
    let larger_by = peak("fit tiny.csv").saturating_sub(20);
    let job = "fit v.parquet --group-by town";
    let least = crate::solving::iterates::least_memory(&sandbox, &format!("{job} --rank 1"));
    let used = peak(&format!("{job} --memory {least}")) - larger_by;
    assert!(used <= least.trim_end_matches("MiB").parse().unwrap(), "{used} MiB in {least}");
    assert_eq!(sandbox.text("out/usage.csv").lines().count(), 4001);
}
