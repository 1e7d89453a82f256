//! Loads sparse tensors. An entry's row in the unfolded matrix depends on the lengths of the axes, so the input is read
//! twice: once to find those lengths, and once for the entries.

use std::path::{Path, PathBuf};

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::unfolded::Tensor;
use crate::config::{Duplicates, Settings};
use crate::dataset::Dataset;
use crate::dataset::axes::shape_text;
use crate::error::{Error, Result};
use crate::input::formats::{Parts, tns};
use crate::input::ingest::long::LongBatch;
use crate::input::ingest::{Distinct, Pending, SampleWriter, Screen, duplicates, no_values};
use crate::input::locate::{Location, Part, fingerprint};
use crate::input::reader::{Axis, Header, Sink, Values};
use crate::prepare::Preparation;
use crate::runtime::{Context, Use};
use crate::store::Names;
use crate::store::build::sorter::Merging;
use crate::store::{Dtype, Lines, Spool, scan};

pub fn from_tns(paths: &[Location], settings: &Settings, context: &Context) -> Result<Tensor<'static>> {
    let open = |path| Part::open(path, &context.files);
    let mut shape = vec![0; tns::order(&open(&paths[0])?, &settings.input, context)?];
    let mut count = 0;
    for path in paths {
        tns::for_each_batch(&open(path)?, &settings.input, context, |entries| {
            if entries.indices.len() != shape.len() {
                return Err(Error::data(format!(
                    "{} is not of the first part's order, {}.",
                    path.path.display(),
                    shape.len()
                )));
            }
            for (length, indices) in shape.iter_mut().zip(&entries.indices) {
                *length = indices.iter().fold(*length, |length, &index| length.max(index as usize + 1));
            }
            count += entries.values.len() as u64;
            Ok(())
        })?;
    }
    let mut unfolding = Unfolding::new(shape, count, context)?;
    let screen = Screen::new(&settings.input);
    for path in paths {
        tns::for_each_batch(&open(path)?, &settings.input, context, |entries| {
            let mut mended = Vec::new();
            let values = screen.pass(entries.values.as_slice().into(), &mut mended);
            let values =
                values.map_err(|flaw| flaw.at(&path.path, &format!("line {}", entries.lines[flaw.entry])))?;
            unfolding.push(&entries.indices, values)
        })?;
    }
    let axis_names = vec![None; unfolding.shape.len()];
    unfolding.finish(None, axis_names, settings)
}

pub fn from_table(parts: &Parts, settings: &Settings, context: &Context) -> Result<Tensor<'static>> {
    let visit = |take: &mut dyn FnMut(LongBatch<'_>) -> Result<()>| -> Result<Option<Dtype>> {
        let mut sink = LongRows { take, place: None, dtype: None };
        parts.read_all(&settings.input, context, &mut sink).map(|()| sink.dtype)
    };
    let order = settings.input.triples.len() - 1;
    let mut axes = Vec::new();
    let mut count = 0;
    let dtype =
        visit(&mut |rows| {
            if axes.is_empty() {
                axes.extend((0..order).map(|axis| {
                    Distinct::new(rows.codes(axis, context.budget.share(Use::TensorKeys) / order))
                }));
            }
            count += rows.batch.num_rows() as u64;
            let mut columns = axes.iter_mut().zip(rows.batch.columns());
            columns.try_for_each(|(keys, column)| keys.number(column, rows.first, rows.path).map(drop))
        })?;
    if count == 0 {
        return Err(no_values(&parts.locations[0].path, true));
    }
    let ranked = axes.iter_mut().map(|keys| keys.rank(context)).collect::<Result<Vec<_>>>()?;
    let mut unfolding =
        Unfolding::new(ranked.iter().map(|keys| keys.names.count()).collect(), count, context)?;
    visit(&mut |rows| {
        let indices =
            axes.iter_mut().zip(&ranked).zip(rows.batch.columns()).map(|((keys, ranked), column)| {
                let numbers = keys.number(column, rows.first, rows.path)?;
                Ok(numbers.into_iter().map(|number| ranked.rank_of(number).into()).collect())
            });
        let indices = indices.collect::<Result<Vec<_>>>()?;
        let values = rows.values()?;
        let mut mended = Vec::new();
        let values = Screen::new(&settings.input).pass(values.values(), &mut mended);
        unfolding.push(&indices, values.map_err(|flaw| rows.refuse(&flaw))?)
    })?;
    unfolding.finish(dtype, ranked.into_iter().map(|keys| Some(keys.names)).collect(), settings)
}

/// Collects a sparse tensor's entries, and sorts them into a matrix whose columns are the tensor's last axis.
struct Unfolding<'c> {
    context: &'c Context<'c>,
    shape: Vec<usize>,
    count: u64,
    entries: Pending<'c>,
}

impl<'c> Unfolding<'c> {
    fn new(shape: Vec<usize>, count: u64, context: &'c Context<'c>) -> Result<Self> {
        if shape[..shape.len() - 1]
            .iter()
            .try_fold(1u64, |rows, &length| rows.checked_mul(length as u64))
            .is_none()
        {
            return Err(Error::data(format!(
                "the tensor is {}, and the product of all its lengths but the last must be below 2^64.\nPut the longest axis last.",
                shape_text(&shape)
            )));
        }
        Ok(Self { context, shape, count, entries: Pending::Nothing })
    }

    fn push(&mut self, indices: &[Vec<u64>], values: Values<'_>) -> Result<()> {
        let fits =
            |(indices, &length): (&Vec<u64>, &usize)| indices.iter().all(|&index| index < length as u64);
        let whole = indices.len() == self.shape.len() && indices.iter().zip(&self.shape).all(fits);
        let (last, leading) = match indices.split_last() {
            Some(split) if whole => split,
            _ => return Err(fingerprint::changed()),
        };
        let position = |entry: usize| {
            let axes = leading.iter().zip(&self.shape);
            Some((
                axes.fold(0, |row, (indices, &length)| row * length as u64 + indices[entry]),
                last[entry] as u32,
            ))
        };
        self.entries.sort(values, position, Some(self.count), self.context)
    }

    fn finish(
        mut self,
        dtype: Option<Dtype>,
        axis_names: Vec<Option<Names>>,
        settings: &Settings,
    ) -> Result<Tensor<'static>> {
        let context = self.context;
        let last = self.shape.len() - 1;
        let mut samples_out = SampleWriter::new(Preparation::of(&settings.input), None, context);
        let double = settings.precision.is_double(dtype == Some(Dtype::F64));
        let mut keys = Spool::new(context.budget.share(Use::Labels), context);
        samples_out.double = double;
        let rule = settings.input.duplicates.unwrap_or(Duplicates::Sum);
        self.entries.drain(Merging::of_values(rule), &mut |rows| {
            if rule == Duplicates::Error
                && let Some(place) = rows.repeats.first
            {
                return Err(duplicates::refusal(
                    Path::new("the tensor"),
                    &shown(place, &self.shape, &axis_names),
                ));
            }
            keys.append(bytemuck::cast_slice(&rows.keys))?;
            samples_out.push(
                Lines::sparse(&rows.offsets, &rows.columns, rows.values.as_slice().into()),
                self.shape[last],
            )
        })?;
        let matrix = samples_out.finish(self.shape[last])?.matrix;
        let stats = scan(&matrix, None, context)?.stats;
        let dataset = Dataset { long_table: true, passes: 3.0, ..Dataset::bare(matrix, stats, double) };
        let leading = (0..last).collect();
        let trailing = vec![last];
        let keys = Some(keys.finish()?);
        Ok(Tensor { dataset, shape: self.shape, leading, trailing, keys, axis_names })
    }
}

/// Describes an entry of the unfolded matrix for an error message, by its place along each axis of the tensor. That is
/// a name if the axis has names, and otherwise an index that counts from 1, as in a `.tns` file.
fn shown((mut row, column): (u64, u32), shape: &[usize], axis_names: &[Option<Names>]) -> String {
    let mut indices = vec![column as usize; shape.len()];
    for axis in (0..shape.len() - 1).rev() {
        indices[axis] = (row % shape[axis] as u64) as usize;
        row /= shape[axis] as u64;
    }
    let key = |(&index, names): (&usize, &Option<Names>)| {
        names.as_ref().map_or_else(|| (index + 1).to_string(), |names| names.shown(index))
    };
    format!("the entry ({})", indices.iter().zip(axis_names).map(key).collect::<Vec<_>>().join(", "))
}

/// A sink that passes the rows of a long table, with any number of key columns, to the function `take`.
struct LongRows<'t> {
    take: &'t mut dyn FnMut(LongBatch<'_>) -> Result<()>,
    /// The path of the part that is being read, and the number of its rows seen so far.
    place: Option<(PathBuf, usize)>,
    dtype: Option<Dtype>,
}

fn not_long<T>() -> Result<T> {
    Err(Error::settings("`triples` names the columns of a long table, and the input is not one."))
}

impl Sink for LongRows<'_> {
    fn begin(&mut self, path: &Path, header: Header) -> Result<()> {
        self.place = Some((path.into(), 0));
        self.dtype = self.dtype.or(header.dtype);
        Ok(())
    }

    fn triples(&mut self, batch: &RecordBatch) -> Result<()> {
        let Some((path, rows)) = &mut self.place else { return not_long() };
        *rows += batch.num_rows();
        (self.take)(LongBatch { batch, first: *rows - batch.num_rows(), path })
    }

    fn dense(&mut self, _: Values<'_>) -> Result<()> {
        not_long()
    }

    fn compressed(&mut self, _: &[u64], _: &[u64], _: Values<'_>) -> Result<()> {
        not_long()
    }

    fn entries(&mut self, _: &[u64], _: &[u64], _: Values<'_>) -> Result<()> {
        not_long()
    }

    fn labels(&mut self, _: Axis, _: RecordBatch) -> Result<()> {
        not_long()
    }

    fn remark(&mut self, _: String) {}

    fn column_names(&mut self, _: StringArray, _: Vec<(String, ArrayRef)>) -> Result<()> {
        not_long()
    }
}
