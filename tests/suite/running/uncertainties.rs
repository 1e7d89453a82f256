//! Fits with uncertainties, and fits to documents, under other resources and across a resume.

use ndarray::Axis;
use nmfstream::{Settings, Source};

use crate::matrices::*;
use crate::program::{Sandbox, in_repository};

#[test]
fn resources_a_store_and_a_resume_change_no_bit() {
    let sandbox = Sandbox::new();
    write_npy(&sandbox.path("v.npy"), &(planted(1, (9000, 40), 3) + random(2, (9000, 40))));
    write_npy(&sandbox.path("u.npy"), &(random(3, (9000, 40)) + 0.05));
    sandbox.write("diary.jsonl", std::fs::read(in_repository("data/diary.jsonl")).unwrap());
    let inputs = [
        "v.npy --uncertainty u.npy --scale 3",
        "v.npy --loss itakura-saito",
        "diary.jsonl --recipe text --ngrams 2",
    ];
    for input in inputs {
        let job = format!("fit {input} --rank 3 --init random --tolerance 0");
        sandbox.succeed(&format!("{job} --max-iterations 8 --out whole --overwrite"));
        sandbox
            .succeed(&format!("{job} --max-iterations 3 --out parts --overwrite --threads 1 --memory 48MiB"));
        sandbox.succeed(&format!("{job} --max-iterations 8 --out parts --resume"));
        for factor in ["W", "H"] {
            assert!(
                sandbox.bytes(&format!("whole/{factor}.parquet"))
                    == sandbox.bytes(&format!("parts/{factor}.parquet")),
                "{input}"
            );
        }
    }
    let job = "fit v.npy --uncertainty u.npy --rank 3 --max-iterations 2 --out changed";
    sandbox.succeed(job);
    write_npy(&sandbox.path("u.npy"), &(random(4, (9000, 40)) + 0.05));
    assert!(sandbox.run(&format!("{job} --resume")).stderr.contains("changed"));
}

/// At rank 1 with a fixed component of ones, a sample's weight is the mean of its values, weighted by 1 / u².
#[test]
fn the_library_takes_uncertainties_as_an_array() {
    let values = random(1, (20, 6));
    let uncertainties = random(2, (20, 6)) + 0.1;
    let model = nmfstream::Model::new(ndarray::Array2::ones((6, 1)), None, &Settings::default()).unwrap();
    let source = Source::array(values.view()).with_uncertainty(uncertainties.view());
    let found = nmfstream::transform(&model, &Settings::default(), &source, &()).unwrap().h().unwrap();
    let weights = uncertainties.mapv(|u| u.powi(-2));
    let means = (&values * &weights).sum_axis(Axis(1)) / weights.sum_axis(Axis(1));
    assert!(distance(&found, &means.insert_axis(Axis(1))) < 1e-12);
}
