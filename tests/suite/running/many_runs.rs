//! Jobs of many restarts or many iterations, and warm starts.

use ndarray::{Array2, Axis, array, concatenate};
use nmfstream::Outcome;

use crate::matrices::*;
use crate::program::Sandbox;

#[test]
fn a_warm_result_keeps_its_order_at_every_later_resume() {
    let sandbox = Sandbox::new();
    let truth = sparse(1, (4, 30), 0.4);
    let truth = &truth / truth.map_axis(Axis(1), |row| norm(&row)).insert_axis(Axis(1));
    // The later samples make the lightest component the heaviest.
    let early = random(2, (200, 4)).powi(3) * array![8.0, 4.0, 2.0, 1.0];
    let late = random(3, (400, 4)).powi(3) * array![1.0, 2.0, 8.0, 20.0];
    let order_after = |weights: &Array2<f64>, flags: &str| {
        let data = weights.dot(&truth) + 0.01 * random(4, (weights.nrows(), 30));
        write_table(&sandbox.path("v.parquet"), columns(data.view()), 1000);
        sandbox.succeed(&format!("fit v.parquet --rank 4 --resume --if-changed warm --out out {flags}"));
        let cosines = truth.dot(&Outcome::open(sandbox.path("out")).unwrap().w().unwrap());
        let nearest = |k| (0..4).max_by(|&a, &b| cosines[(a, k)].total_cmp(&cosines[(b, k)])).unwrap();
        [0, 1, 2, 3].map(nearest)
    };
    assert_eq!(order_after(&early, ""), [0, 1, 2, 3]);
    let all = concatenate![Axis(0), early, late];
    for flags in ["", "", "--max-iterations 900", "--tolerance 1e-7", "--markers"] {
        assert_eq!(order_after(&all, flags), [0, 1, 2, 3], "{flags}");
    }
}

/// The budget holds only a few of the runs at once, and no run can converge.
#[test]
fn every_start_of_a_consensus_gets_its_share_of_max_seconds() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (40, 20_000)));
    let job = "fit v.npy --rank 10 --solver mu --init random --restarts 12 --consensus --memory 48MiB";
    let said = sandbox
        .succeed(&format!("{job} --tolerance 0 --max-iterations 1000000 --max-seconds 2 --out out"))
        .stderr;
    assert!(said.contains("12 of the 12 starts had not converged"), "{said}");
    // With no time at all each start still takes one step, so none is clustered as it was drawn.
    sandbox.succeed(&format!("{job} --max-iterations 1 --out least"));
    let [shared, least] = ["out", "least"].map(|folder| {
        Outcome::open(sandbox.path(folder)).unwrap().summary().restarts.clone().unwrap().objectives
    });
    assert!(shared.iter().zip(&least).all(|(shared, least)| shared <= least), "{shared:?} {least:?}");
}

#[test]
fn traces_that_rest_on_disk_come_back_whole_after_a_resume() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &random(1, (12, 6)));
    let job = "fit v.npy --rank 2 --restarts 200 --solver parinom --tolerance 0 --resume --threads 1";
    sandbox.succeed(&format!("{job} --max-iterations 200 --out resumed"));
    assert!(
        sandbox.bytes("resumed/checkpoint.nmf").len() > 1 << 20,
        "the traces are too short to go to disk"
    );
    let [resumed, unbroken] = ["resumed", "unbroken"].map(|folder| {
        sandbox.succeed(&format!("{job} --max-iterations 260 --out {folder}"));
        let outcome = Outcome::open(sandbox.path(folder)).unwrap();
        outcome.trace().iter().map(|step| (step.iteration, step.objective)).collect::<Vec<_>>()
    });
    assert!(resumed == unbroken && resumed.len() == 261, "{}", resumed.len());
}
