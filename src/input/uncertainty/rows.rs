//! Rewrites the uncertainties so that each lies where its value does, and checks them.

use std::ops::Range;

use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::build::transposer::exact_float;
use crate::store::{BlockBuffer, Dtype, Lines, Matrix, MatrixWriter, Sheet, steps};

/// The most bytes of uncertainties that stay in RAM. It is small because the engine's plan cannot move them to scratch
/// later. If the matrix of raw values takes more RAM than this, it goes to scratch before the uncertainties are loaded.
pub const MOST_IN_RAM: usize = 1 << 20;
pub const REMEDY: &str = "Give every value a positive uncertainty. A large one makes its value count for little, and a value that is left empty under `missing = \"mask\"` needs none.";
/// Roughly the most values that are read at a time.
const RUN: usize = 1 << 15;
/// An uncertainty so large that its value has no weight.
const BOUNDLESS: f64 = f32::MAX as f64;

/// Reads the rows of a matrix in rising order, each with a value for every column.
struct WholeRows<'m> {
    matrix: &'m Matrix<'m>,
    buffer: BlockBuffer,
    /// The range of rows that was read last. The next three fields have those rows' offsets, their columns if the
    /// matrix is sparse, and their values.
    held: Range<usize>,
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
    /// The latest sparse row, expanded to a value for every column. `listed` has the columns that the row stores.
    spelled_out: Vec<f64>,
    listed: Vec<u32>,
}

impl<'m> WholeRows<'m> {
    fn new(matrix: &'m Matrix<'m>) -> Self {
        let (starts, columns, values, listed) = Default::default();
        let spelled_out =
            vec![Self::unlisted(matrix); if matrix.sparse.is_some() { matrix.columns } else { 0 }];
        Self {
            matrix,
            buffer: BlockBuffer::default(),
            held: 0..0,
            starts,
            columns,
            values,
            spelled_out,
            listed,
        }
    }

    fn unlisted(matrix: &Matrix<'_>) -> f64 {
        if matrix.lists() { f64::NAN } else { 0.0 }
    }

    /// A row's value in every column, and the columns that it stores if the matrix is sparse. An entry that is not
    /// stored is NaN if such entries are missing, and otherwise 0.
    fn row(&mut self, row: usize) -> Result<(&[f64], &[u32])> {
        if !self.held.contains(&row) {
            self.held = self.matrix.run_from(row, self.matrix.rows, RUN)?;
            let lines = self.matrix.lines(self.held.clone(), &mut self.buffer)?;
            self.starts = (0..=lines.count).map(|line| lines.start(line)).collect();
            self.columns = lines.index.map(|(_, columns)| columns.into()).unwrap_or_default();
            self.values = lines.values.widened();
        }
        let entries = self.starts[row - self.held.start]..self.starts[row - self.held.start + 1];
        if self.matrix.sparse.is_none() {
            return Ok((&self.values[entries], &[]));
        }
        self.listed
            .drain(..)
            .for_each(|column| self.spelled_out[column as usize] = Self::unlisted(self.matrix));
        self.listed.extend(&self.columns[entries.clone()]);
        self.listed
            .iter()
            .zip(&self.values[entries])
            .for_each(|(&column, &value)| self.spelled_out[column as usize] = value);
        Ok((&self.spelled_out, &self.listed))
    }
}

/// Builds a matrix of uncertainties for `values`. It is dense, unless the entries that `values` does not store are
/// missing. Then it stores the same entries. For each row, `fill` is given the row's number, its values and the columns
/// that need an uncertainty, and must append those uncertainties to its last argument.
fn written(
    values: &Matrix<'_>,
    is_double: bool,
    context: &Context,
    mut fill: impl FnMut(usize, &[f64], &[u32], &mut Vec<f64>) -> Result<()>,
) -> Result<Matrix<'static>> {
    let lists = values.lists();
    let mut writer =
        MatrixWriter::new(values.columns, is_double, MOST_IN_RAM, context)?.with_absent_missing(lists);
    writer.expect(values.rows, None);
    let all: Vec<u32> = (0..if lists { 0 } else { values.columns as u32 }).collect();
    let mut rows = WholeRows::new(values);
    let mut offsets = vec![0];
    let mut columns = Vec::new();
    let mut own = Vec::new();
    for row in 0..values.rows {
        let (whole, listed) = rows.row(row)?;
        fill(row, whole, if lists { listed } else { &all }, &mut own)?;
        columns.extend(if lists { listed } else { &[] });
        offsets.push(own.len() as u64);
        if own.len() + offsets.len() >= RUN || row + 1 == values.rows {
            // The writer may drop a zero or a NaN, which would put the uncertainties out of line with the values. So
            // each is stored as `NOT_GIVEN`, which `check` recognises.
            own.iter_mut().for_each(|own| *own = if own.is_nan() || *own == 0.0 { NOT_GIVEN } else { *own });
            let stored = own.as_slice().into();
            writer.push(if lists {
                Lines::sparse(&offsets, &columns, stored)
            } else {
                Lines::dense(offsets.len() - 1, stored)
            })?;
            offsets.truncate(1);
            columns.clear();
            own.clear();
            context.check_cancelled()?;
        }
    }
    Ok(writer.finish()?.matrix)
}

/// Stands in for an uncertainty that is zero or missing. That is an error only if its value is observed and survives
/// preparation, which [`check`] tests later.
const NOT_GIVEN: f64 = f32::MIN_POSITIVE as f64;

fn is_double(matrix: &Matrix<'_>) -> bool {
    exact_float(matrix.dtype) == Dtype::F64
}

/// The uncertainties `given`, rewritten to line up with the entries of `values`. `sources` has each feature's column in
/// `given`, or is `None` if the columns are in the same order.
pub fn in_order(
    given: &Matrix<'_>,
    sources: Option<&[usize]>,
    values: &Matrix<'_>,
    context: &Context,
) -> Result<Matrix<'static>> {
    let mut rows = WholeRows::new(given);
    written(values, is_double(given), context, |row, _, columns, out| {
        let own = rows.row(row)?.0;
        out.extend(
            columns
                .iter()
                .map(|&column| own[sources.map_or(column as usize, |sources| sources[column as usize])]),
        );
        Ok(())
    })
}

/// The uncertainties of the `prepared` values, from the `raw` values and their uncertainties `given`, which have the
/// same samples. `sources` has each prepared feature's raw column, or NaN if it has none. `weights` has each one's
/// weight.
///
/// Preparation multiplies each value by its feature's weight and by a factor for its sample, so each uncertainty is
/// multiplied by the same two numbers. The sample's factor is its prepared sum divided by its weighted raw sum, or
/// `scale` if that raw sum is zero.
pub fn prepared(
    [raw, given]: [&Matrix<'_>; 2],
    prepared: &Matrix<'_>,
    (sources, weights): (&Sheet, Option<&Sheet>),
    scale: f64,
    context: &Context,
) -> Result<Matrix<'static>> {
    let sources = sources.read(0..sources.rows)?;
    let weights =
        weights.map_or_else(|| Ok(vec![1.0; sources.len()]), |weights| weights.read(0..weights.rows))?;
    let is_double = is_double(given) || is_double(prepared);
    let [mut raw, mut given] = [WholeRows::new(raw), WholeRows::new(given)];
    written(prepared, is_double, context, |row, values, columns, out| {
        let columns = || columns.iter().map(|&column| column as usize);
        let weighted = |row: &[f64], column: usize| {
            (!sources[column].is_nan()).then(|| weights[column] * row[sources[column] as usize])
        };
        let before = raw.row(row)?.0;
        // A masked value is NaN, and `max` makes it zero.
        let sum_before: f64 =
            columns().filter_map(|column| weighted(before, column)).map(|value| value.max(0.0)).sum();
        let sum_after: f64 = columns().map(|column| values[column].max(0.0)).sum();
        let factor = if sum_before > 0.0 { sum_after / sum_before } else { scale };
        let own = given.row(row)?.0;
        out.extend(columns().map(|column| match weighted(own, column) {
            Some(_) if !is_given(own[sources[column] as usize]) => NOT_GIVEN,
            Some(uncertainty) if weights[column] > 0.0 => (uncertainty * factor).min(BOUNDLESS),
            _ => BOUNDLESS,
        }));
        Ok(())
    })
}

fn is_given(uncertainty: f64) -> bool {
    uncertainty > 0.0 && uncertainty != NOT_GIVEN
}

/// Fails unless every observed value of the dataset has a positive uncertainty. Also sets the uncertainties'
/// `scaled_squares` and `checksum`. It does nothing if the dataset has no uncertainties.
pub fn check(dataset: &mut Dataset<'_>, context: &Context) -> Result<()> {
    let Some(own) = &dataset.uncertainties else { return Ok(()) };
    let matrix = &dataset.matrix;
    let first = context.cluster.place(matrix.rows)?.0;
    let mut squares = 0.0;
    let mut checksum = crc32fast::Hasher::new();
    let mut values = WholeRows::new(matrix);
    let mut given = WholeRows::new(&own.matrix);
    let mut check_row = |row: usize| {
        let (values, listed) = values.row(row)?;
        let given = given.row(row)?.0;
        let mut add = |columns: Range<usize>| {
            let pairs = || values[columns.clone()].iter().zip(&given[columns.clone()]);
            if let Some(at) = pairs().position(|(value, &own)| !value.is_nan() && !is_given(own)) {
                return Err(lacks_uncertainty(dataset, (first, row), columns.start + at));
            }
            squares += pairs().map(|(value, own)| (value / own).powi(2).max(0.0)).sum::<f64>();
            checksum.update(bytemuck::cast_slice(&given[columns]));
            Ok(())
        };
        if matrix.lists() {
            listed.iter().try_for_each(|&column| add(column as usize..column as usize + 1))
        } else {
            add(0..values.len())
        }
    };
    let checked = steps(0..matrix.rows, 1 << 10).try_for_each(|mut rows| {
        context.advance("checking", rows.start as u64, matrix.rows as u64)?;
        rows.try_for_each(&mut check_row)
    });
    context.cluster.agree(checked)?;
    dataset.passes += 1.0;
    if let Some(own) = &mut dataset.uncertainties {
        own.scaled_squares = squares;
        own.checksum = checksum.finalize();
    }
    Ok(())
}

/// The error for a value whose uncertainty is zero or missing. `row` counts within this process's shard, which begins
/// at sample `first`.
fn lacks_uncertainty(dataset: &Dataset<'_>, (first, row): (usize, usize), feature: usize) -> Error {
    let name =
        dataset.labels.as_ref().and_then(|labels| labels.name_of(row)).map(|name| format!(" ({name:?})"));
    let unlisted = if dataset.long_table && !dataset.matrix.lists() {
        " If the pairs that the table does not list were not measured, set `absent = \"missing\"`."
    } else {
        ""
    };
    Error::data(format!(
        "the uncertainty of feature {} in sample {}{} is zero or missing.\n{REMEDY}{unlisted}",
        dataset.show_feature(feature),
        first + row,
        name.unwrap_or_default()
    ))
}
