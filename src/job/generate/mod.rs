//! `generate`: writes a matrix that `synthetic` defines, a batch of rows at a time.

pub mod synthetic;

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeListArray, Float32Array, Float64Array, Int64Array};
use arrow::datatypes::{DataType, Field, Schema};
use rayon::prelude::*;

use self::synthetic::{Kind, Synthetic};
use crate::config::{OutputFormat, is_url, require_writable};
use crate::error::{Error, IoContext, Result};
use crate::output::tables::{ParquetFile, TableShape, TableWriter};
use crate::random;
use crate::runtime::{Context, Draft, Observer};
use crate::store::steps;

const BATCH_VALUES: usize = 1 << 19;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ParquetLayout {
    /// A column for each feature
    Wide,
    /// One column of vectors
    Vector,
    /// For sparse: sample, feature and value of each nonzero, unsorted
    Long,
}

pub struct Destination<'d> {
    pub path: &'d Path,
    pub layout: Option<ParquetLayout>,
    pub double: bool,
    /// A folder for the true factors, in the format of the matrix.
    pub truth: Option<&'d Path>,
    pub overwrite: bool,
}

pub fn generate(data: &Synthetic, destination: &Destination<'_>, observer: &dyn Observer) -> Result<()> {
    [destination.path].into_iter().chain(destination.truth).try_for_each(|path| match is_url(path) {
        true => Err(Error::settings(format!(
            "{} is a URL, and `generate` writes only to a disk.\nWrite it there, and copy it.",
            path.display()
        ))),
        false => require_writable(path),
    })?;
    let format = destination.format_for(data)?;
    let truth = destination
        .truth
        .iter()
        .flat_map(|folder| ["W", "H"].map(|name| folder.join(format!("{name}.{format}"))));
    let paths: Vec<_> = std::iter::once(destination.path.into()).chain(truth).collect();
    for path in &paths {
        if path.exists() && !destination.overwrite {
            return Err(Error::settings(format!("{} exists.\nReplace it with --overwrite.", path.display())));
        }
        path.parent().map_or(Ok(()), |folder| std::fs::create_dir_all(folder).during("create", folder))?;
    }
    let drafts: Vec<_> = paths.iter().map(|path| Draft::of(path)).collect();
    let writer =
        Writer { data, format, double: destination.double, context: Context::new(0, "".into(), observer) };
    match (destination.layout, data.kind) {
        (Some(ParquetLayout::Long), Kind::Sparse { density }) => {
            writer.long_table(&drafts[0].path, density)?
        }
        (Some(ParquetLayout::Vector), _) => writer.vectors(&drafts[0].path)?,
        _ => writer.wide(&drafts[0].path)?,
    }
    if let [_, w, h] = &drafts[..] {
        writer.factor(&w.path, "feature", data.features, Synthetic::w)?;
        writer.factor(&h.path, "sample", data.samples, Synthetic::h)?;
    }
    drafts.iter().try_for_each(Draft::commit)
}

impl Destination<'_> {
    fn format_for(&self, data: &Synthetic) -> Result<OutputFormat> {
        let extension = self.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let problem = match (extension.as_str(), self.layout) {
            _ if self.truth.is_some() && data.rank == 0 => {
                "--truth is for planted and sources data only.".into()
            }
            (_, Some(ParquetLayout::Long)) if !matches!(data.kind, Kind::Sparse { .. }) => {
                "--layout long is for sparse data only.".into()
            }
            ("parquet" | "pq", _) => return Ok(OutputFormat::Parquet),
            ("npy", None) => return Ok(OutputFormat::Npy),
            ("npy", Some(_)) => "--layout is for Parquet only.".into(),
            _ => format!(
                "cannot tell the format of {}.\nEnd its name with .npy or .parquet.",
                self.path.display()
            ),
        };
        Err(Error::settings(problem))
    }
}

struct Writer<'w> {
    data: &'w Synthetic,
    format: OutputFormat,
    double: bool,
    context: Context<'w>,
}

impl Writer<'_> {
    fn wide(&self, path: &Path) -> Result<()> {
        // A .npy file stores no column names, and there may be millions of columns.
        let named = self.format == OutputFormat::Parquet;
        let columns =
            (0..self.data.features).map(|index| if named { format!("f{index}") } else { String::new() });
        let layout = TableShape { rows: self.data.samples, columns: columns.collect(), double: self.double };
        let mut table = TableWriter::create(path, self.format, &layout, &Schema::empty())?;
        self.for_each_batch(|values| table.push(&[], values))?;
        table.finish().map(drop)
    }

    fn vectors(&self, path: &Path) -> Result<()> {
        let item = Arc::new(Field::new_list_field(self.numbers([]).data_type().clone(), false));
        let width = i32::try_from(self.data.features).map_err(Error::settings)?;
        let schema =
            Schema::new(vec![Field::new("vector", DataType::FixedSizeList(item.clone(), width), false)]);
        let mut file = ParquetFile::create(path, schema, 8 * BATCH_VALUES.div_ceil(self.data.features))?;
        self.for_each_batch(|values| {
            let values = self.numbers(values.iter().copied());
            file.push(vec![Arc::new(FixedSizeListArray::new(item.clone(), width, values, None))])
        })?;
        file.finish().map(drop)
    }

    /// Writes an unsorted long table: each batch takes samples from the whole range, and is shuffled.
    fn long_table(&self, path: &Path, density: f64) -> Result<()> {
        let Synthetic { samples, features, seed, .. } = *self.data;
        let key = |name| Field::new(name, DataType::Int64, false);
        let value = Field::new("value", self.numbers([]).data_type().clone(), false);
        let mut file =
            ParquetFile::create(path, Schema::new(vec![key("sample"), key("feature"), value]), BATCH_VALUES)?;
        let expected = (samples * features) as f64 * density;
        let batches = (expected as usize / BATCH_VALUES + 1).min(samples);
        for batch in 0..batches {
            let row = |sample: usize| {
                let order = move |feature: usize| random::bits(seed, sample as u64, feature as u64);
                self.data
                    .nonzeros(sample, density)
                    .map(move |(feature, value)| (order(feature), sample, feature, value))
            };
            let mut entries: Vec<_> =
                (batch..samples).into_par_iter().step_by(batches).flat_map_iter(row).collect();
            entries.par_sort_unstable_by_key(|&(order, sample, feature, _)| (order, sample, feature));
            file.push(vec![
                Arc::new(Int64Array::from_iter_values(entries.iter().map(|entry| entry.1 as i64))),
                Arc::new(Int64Array::from_iter_values(entries.iter().map(|entry| entry.2 as i64))),
                self.numbers(entries.iter().map(|entry| entry.3)),
            ])?;
            self.advance((batch + 1) as f64 / batches as f64, expected)?;
        }
        file.finish().map(drop)
    }

    fn factor(
        &self,
        path: &Path,
        index: &str,
        rows: usize,
        entry: fn(&Synthetic, usize, usize) -> f64,
    ) -> Result<()> {
        let rank = self.data.rank;
        let labels = Schema::new(vec![Field::new(index, DataType::Int64, false)]);
        let layout = TableShape::of_factor(rows, rank, self.double);
        let mut table = TableWriter::create(path, self.format, &layout, &labels)?;
        for batch in steps(0..rows, layout.batch_rows()) {
            let values =
                (batch.start * rank..batch.end * rank).map(|at| entry(self.data, at / rank, at % rank));
            table.push(
                &[Arc::new(Int64Array::from_iter_values(batch.map(|row| row as i64)))],
                &values.collect::<Vec<_>>(),
            )?;
        }
        table.finish().map(drop)
    }

    fn for_each_batch(&self, mut write: impl FnMut(&[f64]) -> Result<()>) -> Result<()> {
        let Synthetic { samples, features, .. } = *self.data;
        let mut values = Vec::new();
        for batch in steps(0..samples, BATCH_VALUES.div_ceil(features)) {
            values.resize(batch.len() * features, 0.0);
            values
                .par_chunks_mut(features)
                .enumerate()
                .for_each(|(index, row)| self.data.fill(batch.start + index, row));
            write(&values)?;
            self.advance(batch.end as f64 / samples as f64, (samples * features) as f64)?;
        }
        Ok(())
    }

    fn numbers(&self, values: impl IntoIterator<Item = f64>) -> ArrayRef {
        if self.double {
            return Arc::new(Float64Array::from_iter_values(values));
        }
        Arc::new(Float32Array::from_iter_values(values.into_iter().map(|value| value as f32)))
    }

    fn advance(&self, fraction: f64, all_values: f64) -> Result<()> {
        let total = all_values * if self.double { 8.0 } else { 4.0 };
        self.context.advance("generating", (fraction * total) as u64, total as u64)
    }
}
