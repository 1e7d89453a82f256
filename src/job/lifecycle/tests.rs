//! Tests that publish made-up factors and read them back.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray, TimestampSecondArray};
use ndarray::Array2;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::open::{Job, Task};
use super::publish::*;
use crate::config::{OutputFormat, Precision, Settings, Solver, StopReason};
use crate::input::{Source, load};
use crate::output::folder::Command;
use crate::output::tables::{Factor, LabelBatches, TableName, names_as_labels};
use crate::output::{Model, Outcome};
use crate::runtime::{Cluster, Share, Step};

const SAMPLES: usize = 10_001;
const RANK: usize = 3;
const NAMES: [&str; 4] = ["=1+1", "a,\"b\"\n", "-5", "é"];

fn factor(rows: usize) -> Array2<f64> {
    Array2::from_shape_fn((rows, RANK), |(row, column)| (row * RANK + column) as f64 / 7.0)
}

fn sample_labels(batch_rows: usize) -> LabelBatches<'static> {
    Box::new((0..SAMPLES).step_by(batch_rows).map(move |first| {
        let rows = first..SAMPLES.min(first + batch_rows);
        let ids = StringArray::from_iter_values(rows.clone().map(|row| format!("@{row}")));
        let times =
            TimestampSecondArray::from_iter_values(rows.map(|row| row as i64)).with_timezone("Asia/Tokyo");
        let columns: [(_, ArrayRef); 2] = [("component_2", Arc::new(ids)), ("time", Arc::new(times))];
        Ok(RecordBatch::try_from_iter(columns).unwrap())
    }))
}

/// Publishes made-up factors, whose rows and labels arrive in pieces of about `piece` rows.
fn published(folder: Option<&Path>, format: OutputFormat, precision: Precision, piece: usize) -> Outcome {
    let mut settings = Settings { precision, ..Settings::default() };
    (settings.output.dir, settings.output.format) = (folder.map(Into::into), format);
    let job = Job::open(
        Task::at_rank(Command::Fit, RANK, &settings),
        &settings,
        Cluster::of(Share::WHOLE),
        Default::default(),
        &(),
    )
    .unwrap();
    let v = Array2::<f32>::ones((2, NAMES.len()));
    let source = Source::array(v.view()).with_feature_names(NAMES);
    let dataset = load(&source, &settings, &job.context).unwrap();
    let (w, h) = (factor(NAMES.len()), factor(SAMPLES));
    let names = dataset.feature_names.as_ref().map(|names| names_as_labels("feature", names));
    let end = Step { iteration: 1, passes: 2.0, seconds: 0.5, objective: 1e-30, relative_error: 0.1 };
    let results = Results {
        identity: &Vec::new(),
        input_norm: 1.0,
        reads: 0.0,
        samples: SAMPLES,
        rank: RANK,
        solver: Solver::Hals,

        end,
        stop_reason: StopReason::Tolerance,
        trace: vec![end],
        factors: vec![
            Factor::new(TableName::W, (NAMES.len(), "feature"), names, |sink| sink(w.as_slice().unwrap())),
            Factor::new(TableName::H, (SAMPLES, "sample"), Some(sample_labels(piece + 1)), |sink| {
                h.as_slice().unwrap().chunks(piece * RANK).try_for_each(sink)
            }),
        ],
        extras: Extras::default(),
    };
    publish(&job, &dataset, results).unwrap()
}

#[test]
fn factors_and_names_come_back_exactly_from_every_format_and_from_memory() {
    let formats = [None, Some(OutputFormat::Parquet), Some(OutputFormat::Npy), Some(OutputFormat::Csv)];
    for (format, precision) in
        formats.into_iter().flat_map(|format| [(format, Precision::F32), (format, Precision::F64)])
    {
        let folder = tempfile::tempdir().unwrap();
        let outcome = published(format.map(|_| folder.path()), format.unwrap_or_default(), precision, 1000);
        let stored = |rows| {
            factor(rows)
                .mapv(|value| if precision == Precision::F32 { f64::from(value as f32) } else { value })
        };
        assert_eq!(outcome.h().unwrap(), stored(SAMPLES), "{format:?}");
        let model = Model::from_outcome(&outcome).unwrap();
        assert_eq!(model.w(), stored(NAMES.len()));
        assert_eq!(model.feature_names().unwrap(), NAMES);
        assert_eq!(outcome.summary().components[0].top_features, ["é", "-5", "a,\"b\" "]);
        if format.is_some() {
            let opened = Outcome::open(folder.path()).unwrap();
            assert_eq!((opened.summary(), opened.trace()), (outcome.summary(), outcome.trace()));
        }
    }
}

#[test]
fn labels_stay_with_their_rows_and_the_bytes_do_not_depend_on_the_pieces() {
    let files = [7, 9000].map(|piece| {
        let folder = tempfile::tempdir().unwrap();
        published(Some(folder.path()), OutputFormat::Parquet, Precision::F32, piece);
        let file = std::fs::File::open(folder.path().join("H.parquet")).unwrap();
        let mut reader =
            ParquetRecordBatchReaderBuilder::try_new(file).unwrap().with_batch_size(SAMPLES).build().unwrap();
        let table = reader.next().unwrap().unwrap();
        let ids = table["label_component_2"].as_string::<i32>().iter().map(|id| id.unwrap().to_owned());
        assert!(ids.eq((0..SAMPLES).map(|row| format!("@{row}"))));
        std::fs::read(folder.path().join("H.parquet")).unwrap()
    });
    assert!(files[0] == files[1]);
}

#[test]
fn csv_holds_no_formula() {
    let folder = tempfile::tempdir().unwrap();
    published(Some(folder.path()), OutputFormat::Csv, Precision::F32, 1000);
    let rows =
        |name| csv::Reader::from_path(folder.path().join(name)).unwrap().into_records().map(Result::unwrap);
    assert_eq!(
        rows("W.csv").map(|row| row[0].to_owned()).collect::<Vec<_>>(),
        ["'=1+1", NAMES[1], "-5", "é"]
    );
    assert_eq!(
        rows("H.csv").nth(7).unwrap(),
        vec!["'@7", "1970-01-01T00:00:07Z", "3.0", "3.142857", "3.2857144"]
    );
}
