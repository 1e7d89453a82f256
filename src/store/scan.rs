//! One parallel pass over a matrix's values, which sums them and counts the bad ones.

use std::ops::Range;

use fearless_simd::{Level, dispatch};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::dtype::{Dtype, Native, with_element};
use super::lists::Sheet;
use super::matrix::{BlockBuffer, Matrix, RowForm};
use super::tally::Tally;
use super::values::{Values, steps};
use crate::error::Result;
use crate::runtime::{Context, Use};

/// The bytes that one thread sums at a time. The size is fixed, so that the sums do not depend on the number of
/// threads.
const UNIT: usize = 1 << 17;
/// The bytes of values that are scanned between two reports of progress.
const WAVE: usize = 256 * UNIT;

pub struct Scan {
    pub stats: Stats,
    pub tally: Tally,
    /// The CRC-32 of the values' bytes.
    pub checksum: u32,
}

/// Scans all of a matrix's values. Progress is reported under the name `stage`, or not at all if `stage` is `None`.
pub fn scan(matrix: &Matrix<'_>, stage: Option<&str>, context: &Context) -> Result<Scan> {
    let mut whole = crc32fast::Hasher::new();
    let dtype = matrix.dtype;
    let size = matrix.dtype.size();
    let entries = matrix.entries();
    let mut stats = Stats::default();
    let mut tally = Tally::default();
    for wave in steps(0..entries, WAVE / size) {
        matrix.read_ahead(
            matrix.row_of(wave.end)?..matrix.rows.min(matrix.row_of(wave.end + wave.len())? + 1),
            WAVE,
        );
        let units: Vec<_> = steps(wave.clone(), UNIT / size).collect();
        let readers = (context.budget.share(Use::Buffer) / (matrix.reading_bytes() + 1)).max(1);
        let least = units.len().div_ceil(readers.min(2 * rayon::current_num_threads()));
        let units =
            units.into_par_iter().with_min_len(least).map_init(BlockBuffer::default, |buffer, unit| {
                let values = Values { dtype, bytes: matrix.values_at(unit, buffer)? };
                let mut hasher = crc32fast::Hasher::new();
                hasher.update(values.bytes);
                Ok((Tally::of(values), dispatch!(Level::new(), _ => sums(values)), hasher))
            });
        for (unit, (sum, squares), hasher) in units.collect::<Result<Vec<_>>>()? {
            whole.combine(&hasher);
            tally = tally.then(unit);
            stats.sum += sum;
            stats.sum_of_squares += squares;
        }
        match stage {
            Some(name) => context.advance(name, (wave.end * size) as u64, (entries * size) as u64)?,
            None => context.check_cancelled()?,
        }
    }
    matrix.check()?;
    let stats = Stats {
        max: tally.max,
        nonzeros: tally.positive,
        masked: tally.missing.count,
        listed: if matrix.lists() { entries as u64 } else { 0 },
        ..stats
    };
    Ok(Scan { stats, tally, checksum: whole.finalize() })
}

impl Matrix<'_> {
    /// The checksum of a sparse matrix's column indices, as [`RowForm::Plain`] would store them. It is the same whether
    /// the matrix is plain, packed or tiled.
    pub fn columns_checksum(&self, context: &Context) -> Result<crc32fast::Hasher> {
        if let Some(RowForm::Tiled { entries, columns_checksum }) =
            self.sparse.as_ref().map(|index| index.form)
        {
            return Ok(crc32fast::Hasher::new_with_initial_len(columns_checksum, 4 * entries as u64));
        }
        let piece = |buffer: &mut BlockBuffer, rows: Range<usize>| {
            let mut own = crc32fast::Hasher::new();
            let mut next = rows.start;
            while next < rows.end {
                let run = self.run_from(next, rows.end, 1 << 15)?;
                next = run.end;
                own.update(bytemuck::cast_slice(self.block(run, buffer)?.sparse.unwrap_or_default().1));
            }
            context.check_cancelled().map(|()| own)
        };
        let pieces: Vec<_> = steps(0..self.rows, self.rows.div_ceil(256)).collect();
        let pieces: Vec<_> =
            pieces.into_par_iter().map_init(BlockBuffer::default, piece).collect::<Result<_>>()?;
        let mut whole = crc32fast::Hasher::new();
        pieces.iter().for_each(|piece| whole.combine(piece));
        Ok(whole)
    }
}

/// The tally of some values, and the sum of the finite ones. They are found on all threads, and do not depend on their
/// number.
pub fn tally_and_sum(values: Values<'_>) -> (Tally, f64) {
    let of_unit = |bytes| {
        let values = Values { bytes, ..values };
        let tally = Tally::of(values);
        let sum = match tally.flaws() {
            0 => dispatch!(Level::new(), _ => flawless_sum(values)),
            _ => values.widened().into_iter().filter(|value| value.is_finite()).sum(),
        };
        (tally, sum)
    };
    let units: Vec<_> = values.bytes.par_chunks(UNIT).map(of_unit).collect();
    units.into_iter().fold((Tally::default(), 0.0), |all, unit| (all.0.then(unit.0), all.1 + unit.1))
}

/// The sum of at most [`UNIT`] bytes of values that are all finite and nonnegative.
#[inline(always)]
fn flawless_sum(values: Values<'_>) -> f64 {
    // Small integers are much quicker to add as integers, and the sum of `UNIT` bytes of them fits in 32 bits.
    match values.dtype {
        Dtype::U8 | Dtype::I8 => values.bytes.iter().map(|&value| u32::from(value)).sum::<u32>().into(),
        Dtype::U16 | Dtype::I16 => bytemuck::cast_slice::<_, u16>(values.bytes)
            .iter()
            .map(|&value| u32::from(value))
            .sum::<u32>()
            .into(),
        _ => sums(values).0,
    }
}

#[inline(always)]
fn sums(values: Values<'_>) -> (f64, f64) {
    with_element!(values.dtype, E => sums_in_lanes(values.typed::<E>()))
}

/// The sum and the sum of squares of the positive values. A fixed number of partial sums is kept, so that the order of
/// the additions is the same on every instruction set.
#[inline(always)]
fn sums_in_lanes<E: Native>(values: &[E]) -> (f64, f64) {
    const LANES: usize = 32;
    let mut sum = [0.0; LANES];
    let mut squares = [0.0; LANES];
    let (groups, rest) = values.as_chunks::<LANES>();
    let mut last = [E::zeroed(); LANES];
    last[..rest.len()].copy_from_slice(rest);
    for groups in [groups, &[last]] {
        for group in groups {
            for lane in 0..LANES {
                let value = group[lane].as_f64();
                let value = if value > 0.0 { value } else { 0.0 };
                sum[lane] += value;
                squares[lane] += value * value;
            }
        }
    }
    (sum.iter().sum(), squares.iter().sum())
}

/// Sums and counts of a matrix's prepared values. The sums leave out masked values, and do not depend on the number of
/// threads or on the budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub sum: f64,
    pub sum_of_squares: f64,
    pub max: f64,
    pub nonzeros: u64,
    pub masked: u64,
    /// The number of stored entries, if the matrix is sparse and treats unlisted entries as missing. Otherwise it is 0.
    #[serde(default)]
    pub listed: u64,
}

impl Stats {
    /// Whether the matrix has no missing values, either masked or unlisted.
    pub fn is_complete(&self) -> bool {
        self.masked + self.listed == 0
    }
}

/// For each feature that `matrix` stores, the sum of (value / `scale`)² over the samples of all processes. Masked
/// values are left out. If the matrix is transposed, the result has only this process's features.
pub fn feature_squares(matrix: &Matrix<'_>, scale: f64, context: &Context) -> Result<Sheet> {
    let sheet = Sheet::new(matrix.shape().1, 1, context)?;
    let mut squares = vec![0.0; if matrix.is_transposed { 0 } else { matrix.columns }];
    matrix.for_each_run(context, &mut |first, lines| {
        let values = lines.values.widened();
        let square = |value: &f64| (value.max(0.0) / scale).powi(2);
        match lines.index {
            _ if matrix.is_transposed => {
                let sum = |line| values[lines.start(line)..lines.start(line + 1)].iter().map(square).sum();
                sheet.write(first, &(0..lines.count).map(sum).collect::<Vec<_>>())?
            }
            Some((_, places)) => {
                places.iter().zip(&values).for_each(|(&at, value)| squares[at as usize] += square(value))
            }
            None => values
                .chunks(matrix.columns)
                .for_each(|row| squares.iter_mut().zip(row).for_each(|(sum, value)| *sum += square(value))),
        }
        Ok(())
    })?;
    context.cluster.sum(&mut squares)?;
    sheet.write(0, &squares).map(|()| sheet)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_of_the_largest_small_integers_does_not_overflow() {
        let values = vec![u16::MAX; 3 * UNIT + 1];
        let (tally, sum) = tally_and_sum(Values::from(&values[..]));
        assert_eq!((tally.positive, sum), (values.len() as u64, 65535.0 * values.len() as f64));
    }

    #[test]
    fn the_sum_has_the_negative_values_and_leaves_out_those_that_are_not_finite() {
        let mut values = vec![2.0_f32; UNIT];
        values[UNIT - 3..].copy_from_slice(&[-5.0, f32::NAN, f32::INFINITY]);
        let (tally, sum) = tally_and_sum(Values::from(&values[..]));
        assert_eq!((tally.missing.first, sum), (UNIT as u64 - 2, 2.0 * (UNIT - 3) as f64 - 5.0));
        assert_eq!(tally_and_sum(Values::from(&[3_i16, -4, 6][..])).1, 5.0);
    }
}
