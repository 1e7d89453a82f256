//! Fits of public data, from the folder that `NMFSTREAM_TEST_DATA` names.

use std::path::PathBuf;

use nmfstream::{Model, Settings, Source};

use crate::matrices::settings;
use crate::program::in_repository;

fn data(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("NMFSTREAM_TEST_DATA").expect("NMFSTREAM_TEST_DATA is set")).join(name)
}

#[test]
#[ignore = "needs NMFSTREAM_TEST_DATA"]
fn golub_samples_fall_into_their_classes() {
    let mut job = settings("rank=3 samples=columns loss=kl normalize=l1 restarts=10");
    job.input.path = vec![data("golub/ALL_AML_data.txt")];
    let h = nmfstream::fit(&job, &Source::files(), &()).unwrap().h().unwrap();
    let labels = std::fs::read_to_string(data("golub/labels.tsv")).unwrap();
    let mut counts = [[0; 3]; 3];
    for (line, weights) in labels.lines().skip(1).zip(h.rows()) {
        let class =
            ["ALL-B", "ALL-T", "AML"].iter().position(|class| line.trim_end().ends_with(class)).unwrap();
        counts[(0..3).max_by(|&a, &b| weights[a].total_cmp(&weights[b])).unwrap()][class] += 1;
    }
    assert!(counts.iter().map(|component| component.iter().max().unwrap()).sum::<i32>() >= 35, "{counts:?}");
}

#[test]
#[ignore = "needs NMFSTREAM_TEST_DATA"]
fn the_single_cell_recipe_finds_named_genes() {
    let mut job = Settings::from_file(in_repository("configs/pbmc3k.toml")).unwrap();
    (job.input.path, job.output.dir, job.rank) = (vec![data("pbmc3k/pbmc3k.h5ad")], None, Some(10));
    job.restarts = Some(1);
    let outcome = nmfstream::fit(&job, &Source::files(), &()).unwrap();
    assert_eq!(outcome.summary().features, 2000);
    assert!(Model::from_outcome(&outcome).unwrap().feature_names().unwrap().contains(&"MS4A1"));
}

#[test]
#[ignore = "needs NMFSTREAM_TEST_DATA"]
fn the_text_recipe_leaves_no_stop_word_in_the_topics() {
    let mut job = settings("rank=20 recipe=text max_iterations=10");
    (job.input.path, job.input.feature_names) =
        (vec![data("news/docs_by_terms.mtx.gz")], Some(data("news/terms.txt")));
    let outcome = nmfstream::fit(&job, &Source::files(), &()).unwrap();
    let top: Vec<_> = outcome
        .summary()
        .components
        .iter()
        .flat_map(|topic| &topic.top_features)
        .map(String::as_str)
        .collect();
    assert!(
        top.contains(&"god") && ["the", "of", "you", "is"].iter().all(|word| !top.contains(word)),
        "{top:?}"
    );
}
