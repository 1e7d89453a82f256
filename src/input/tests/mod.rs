//! Tests of loading, which compare each loaded file with the plain matrix that it was written from.

mod arrays;
mod duplicates;
mod fuzz;
mod identifiers;
mod long_labels;
mod public_files;
pub mod recorder;
mod shares;
mod stores;
mod tables;
mod tensors;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, Float32Array, RecordBatch, StringArray};
use arrow::util::display::array_value_to_string;
use ndarray::Array2;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use tempfile::TempDir;

use super::{Source, load};
use crate::config::Settings;
use crate::dataset::Dataset;
use crate::error::{ErrorKind, Result};
use crate::runtime::{BASE_MEMORY, Context};
use crate::store::{BlockBuffer, Matrix, Native};

const AMPLE: usize = 1 << 30;
/// A budget so small that everything goes through scratch.
const TIGHT: usize = BASE_MEMORY + 4096;

fn context(memory: usize) -> Context<'static> {
    Context::new(memory, std::env::temp_dir(), &())
}

/// A matrix of multiples of 0.25 below 250, in which about one value in `one_in` is nonzero.
fn sample(rows: usize, columns: usize, one_in: usize) -> Array2<f64> {
    Array2::from_shape_fn((rows, columns), |(row, column)| {
        let bits =
            crc32fast::hash(format!("{row} {column}").as_bytes()).wrapping_mul(0x9e37_79b9) as usize >> 8;
        if bits.is_multiple_of(one_in) { (bits / one_in % 999 + 1) as f64 / 4.0 } else { 0.0 }
    })
}

fn values_of(matrix: &Matrix<'_>) -> Array2<f64> {
    let mut out = Array2::zeros((matrix.rows, matrix.columns));
    let mut buffer = BlockBuffer::default();
    let lines = matrix.lines(0..matrix.rows, &mut buffer).unwrap();
    if let Some((_, places)) = lines.index {
        assert!(
            (0..lines.count)
                .all(|at| places[lines.start(at)..lines.start(at + 1)].is_sorted_by(|a, b| a < b))
        );
    }
    lines
        .values
        .widened()
        .into_iter()
        .enumerate()
        .for_each(|(entry, value)| out[lines.locate(entry)] = value);
    out
}

/// Each sample's labels, joined by spaces.
fn labels_of(dataset: &Dataset<'_>) -> Vec<String> {
    let batches = dataset.labels.iter().flat_map(|labels| labels.batches()).map(Result::unwrap);
    let row = |batch: &RecordBatch, row| {
        let cells = batch.columns().iter().map(|column| array_value_to_string(column, row).unwrap());
        cells.collect::<Vec<_>>().join(" ")
    };
    batches.flat_map(|batch| (0..batch.num_rows()).map(move |at| row(&batch, at))).collect()
}

fn names_of(dataset: &Dataset<'_>) -> Vec<String> {
    let names = dataset.feature_names.as_ref().map(|names| names.all().unwrap());
    names.iter().flatten().flatten().map(String::from).collect()
}

fn numbered(prefix: &str, numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("{prefix}{number}")).collect()
}

/// The settings that read `path`. `input` is TOML text with any other keys of the `[input]` table.
fn settings(path: &Path, input: &str) -> Settings {
    let mut settings = Settings { input: toml::from_str(input).unwrap(), ..Settings::default() };
    settings.input.path = vec![path.into()];
    settings
}

/// Loads `path` under an ample and a tight budget, and asserts that the results agree.
fn open(path: &Path, input: &str) -> Result<Dataset<'static>> {
    let ample = load(&Source::files(), &settings(path, input), &context(AMPLE))?;
    let tight = load(&Source::files(), &settings(path, input), &context(TIGHT + (1 << 17)))?;
    assert_eq!(values_of(&ample.matrix).mapv(f64::to_bits), values_of(&tight.matrix).mapv(f64::to_bits));
    assert_eq!(
        (ample.stats, ample.describe(0), labels_of(&ample)),
        (tight.stats, tight.describe(0), labels_of(&tight))
    );
    Ok(tight)
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, kind: ErrorKind, phrases: &[&str]) {
    let error = outcome.err().expect("the input was accepted");
    assert_eq!(error.kind(), kind, "{error}");
    assert!(
        phrases.iter().all(|phrase| error.to_string().contains(phrase)),
        "{phrases:?} are not all in: {error}"
    );
}

fn table(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

/// A table of `values`, with the feature columns `f0`, `f1` and so on. Its label column `name` holds "s" and the row's
/// number, counted from `first`.
fn wide(values: &Array2<f64>, first: usize) -> RecordBatch {
    let names = Arc::new(StringArray::from(numbered("s", first..first + values.nrows()))) as ArrayRef;
    let features = values.columns().into_iter().enumerate().map(|(at, column)| {
        (
            format!("f{at}"),
            Arc::new(column.iter().map(|&value| value as f32).collect::<Float32Array>()) as ArrayRef,
        )
    });
    RecordBatch::try_from_iter(features.chain([("name".into(), names)])).unwrap()
}

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    /// Writes a `.npy` file. `values` are in storage order, and their bytes are swapped if `descr` asks for that.
    fn npy<E: Native>(
        &self,
        name: &str,
        descr: &str,
        shape: &[usize],
        fortran: bool,
        values: impl Iterator<Item = E>,
    ) -> PathBuf {
        let mut bytes = crate::input::reader::NpyHeader::bytes(descr, shape, fortran);
        bytes.extend(bytemuck::cast_slice(&values.collect::<Vec<_>>()));
        if descr.starts_with('>') {
            bytes[128..].chunks_mut(size_of::<E>()).for_each(<[u8]>::reverse);
        }
        self.write(name, bytes)
    }

    fn parquet(&self, name: &str, batch: &RecordBatch, group_rows: usize) -> PathBuf {
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows)).build();
        let mut writer =
            ArrowWriter::try_new(File::create(self.path(name)).unwrap(), batch.schema(), Some(properties))
                .unwrap();
        writer.write(batch).unwrap();
        writer.close().unwrap();
        self.path(name)
    }

    /// Writes `batch` as Parquet, as an Arrow file and as a compressed Arrow stream, and returns the three paths.
    fn every_table(&self, batch: &RecordBatch, batch_rows: usize) -> [PathBuf; 3] {
        use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
        let compressed =
            IpcWriteOptions::default().try_with_compression(Some(arrow::ipc::CompressionType::LZ4_FRAME));
        let mut file = FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
        let mut stream =
            StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), compressed.unwrap()).unwrap();
        for rows in crate::store::values::steps(0..batch.num_rows(), batch_rows) {
            file.write(&batch.slice(rows.start, rows.len())).unwrap();
            stream.write(&batch.slice(rows.start, rows.len())).unwrap();
        }
        [
            self.parquet("v.parquet", batch, batch_rows),
            self.write("v.feather", file.into_inner().unwrap()),
            self.write("v.arrows", stream.into_inner().unwrap()),
        ]
    }
}
