//! `feature_names` and `sample_names`.

use crate::matrices::*;
use crate::program::Sandbox;

fn first_cells(sandbox: &Sandbox, file: &str) -> Vec<String> {
    sandbox
        .text(file)
        .lines()
        .map(|line| {
            line.split(",component").next().unwrap().rsplit_once(',').map_or(line, |cells| cells.0).into()
        })
        .skip(1)
        .collect()
}

#[test]
fn lists_name_the_factors_rows_in_every_command() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (3, 2)));
    sandbox.write("terms.txt", "\u{feff}b c\r\né\r\n\r\n");
    sandbox.write("ids.txt", "007\n\nz");
    let names = "--feature-names terms.txt --sample-names ids.txt";
    sandbox.succeed(&format!("convert v.npy v.nmfstore {names}"));
    for job in [format!("fit v.npy {names}"), format!("compare v.npy {names}"), "fit v.nmfstore".into()] {
        sandbox.succeed(&format!("{job} --rank 1 --output-format csv --out out --overwrite"));
        assert_eq!(first_cells(&sandbox, "out/W.csv"), ["b c", "é"], "{job}");
        assert_eq!(first_cells(&sandbox, "out/H.csv"), ["007", "", "z"], "{job}");
    }
    sandbox.write("new.csv", "kind,é,b c\nx,1,2\ny,3,4\nx,5,7\n");
    sandbox.succeed("transform out new.csv --sample-names ids.txt --output-format csv --out new");
    assert_eq!(first_cells(&sandbox, "new/H.csv"), ["007,x", ",y", "z,x"]);
}

#[test]
fn a_wrong_count_is_refused_with_both() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (7, 2)));
    sandbox.write("names.txt", "name\na\nb\n");
    sandbox.refuse(
        "fit v.npy --feature-names names.txt --rank 1 --out out",
        3,
        &["3 names", "2 features", "header"],
    );
    sandbox.refuse("inspect v.npy --sample-names names.txt", 3, &["3 names", "7 samples"]);
    sandbox.refuse("inspect v.npy --sample-names absent.txt", 3, &["absent.txt", "no such file"]);
}
