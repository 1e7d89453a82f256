//! A table of f64 values with any number of rows. It is kept in scratch unless it is small.

use std::ops::Range;
use std::sync::Arc;

use super::subset::Subset;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::tall::Tall;
use crate::store::values::steps;

/// The largest sheet, in bytes, that is kept in RAM. The budget does not count a sheet this small.
const MOST_IN_RAM: usize = 1 << 19;
/// The most values in a band, which is the group of rows that is read or written at a time. A band has at least one
/// row.
const BAND: usize = 1 << 15;

#[derive(Clone)]
pub struct Sheet {
    values: Arc<Tall>,
    pub rows: usize,
    pub columns: usize,
}

impl Sheet {
    /// A sheet of this shape with no values yet. Each row must be written before it is read.
    pub fn new(rows: usize, columns: usize, context: &Context) -> Result<Self> {
        let bytes = rows * columns * 8;
        Ok(Self { values: Tall::new(bytes, bytes <= MOST_IN_RAM, context)?.into(), rows, columns })
    }

    /// Builds a sheet by calling `band` with consecutive ranges of rows. `band` returns their values.
    pub fn build(
        (rows, columns): (usize, usize),
        context: &Context,
        band: &mut dyn FnMut(Range<usize>) -> Result<Vec<f64>>,
    ) -> Result<Self> {
        let sheet = Self::new(rows, columns, context)?;
        for rows in sheet.bands() {
            context.check_cancelled()?;
            sheet.write(rows.start, &band(rows)?)?;
        }
        Ok(sheet)
    }

    pub fn of(values: &[f64], columns: usize, context: &Context) -> Result<Self> {
        let sheet = Self::new(values.len() / columns, columns, context)?;
        sheet.write(0, values).map(|()| sheet)
    }

    pub fn bands(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        steps(0..self.rows, BAND / self.columns.max(1))
    }

    pub fn read(&self, rows: Range<usize>) -> Result<Vec<f64>> {
        let mut values = vec![0.0; rows.len() * self.columns];
        if !values.is_empty() {
            self.values.read(rows.start * self.columns * 8, bytemuck::cast_slice_mut(&mut values))?;
        }
        Ok(values)
    }

    pub fn write(&self, first: usize, values: &[f64]) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        self.values.write(first * self.columns * 8, bytemuck::cast_slice(values))
    }

    /// Calls `see` with the index and the values of each row.
    pub fn for_each(&self, mut see: impl FnMut(usize, &[f64])) -> Result<()> {
        self.update_if(false, |at, row| see(at, row))
    }

    /// Changes each row in place. Clones of the sheet share its storage, so they change too.
    pub fn update(&self, change: impl FnMut(usize, &mut [f64])) -> Result<()> {
        self.update_if(true, change)
    }

    fn update_if(&self, writes: bool, mut change: impl FnMut(usize, &mut [f64])) -> Result<()> {
        for rows in self.bands() {
            let mut values = self.read(rows.clone())?;
            rows.clone().zip(values.chunks_exact_mut(self.columns)).for_each(|(at, row)| change(at, row));
            if writes {
                self.write(rows.start, &values)?;
            }
        }
        Ok(())
    }

    /// A new sheet with one column. Each of its rows holds the result of calling `value` on the same row of this sheet.
    pub fn map(&self, context: &Context, value: &dyn Fn(&[f64]) -> f64) -> Result<Self> {
        Self::build((self.rows, 1), context, &mut |rows| {
            Ok(self.read(rows)?.chunks_exact(self.columns).map(value).collect())
        })
    }

    /// The indices of the rows for which `passes` is true.
    pub fn such_that(&self, passes: &dyn Fn(&[f64]) -> bool) -> Result<Subset> {
        Subset::build(self.rows, |add| {
            self.for_each(|at, row| {
                if passes(row) {
                    add(at)
                }
            })
        })
    }

    pub fn pick(&self, chosen: &Subset, context: &Context) -> Result<Self> {
        let picked = Self::new(chosen.count(), self.columns, context)?;
        for rows in self.bands() {
            picked.write(
                chosen.below(rows.start),
                &chosen.pick(rows.clone(), &self.read(rows)?, self.columns),
            )?;
        }
        Ok(picked)
    }

    /// Folds each column into one value with `step`, starting from 0.
    pub fn fold(&self, step: impl Fn(f64, f64) -> f64) -> Result<Vec<f64>> {
        let mut all = vec![0.0; self.columns];
        self.for_each(|_, row| all.iter_mut().zip(row).for_each(|(all, &value)| *all = step(*all, value)))?;
        Ok(all)
    }

    /// Scales each column to unit Euclidean norm without overflow, and returns the norms that the columns had. The
    /// values must be nonnegative. A column of zeros stays as it is.
    pub fn normalise(&self) -> Result<Vec<f64>> {
        let divide = |by: &[f64]| {
            self.update(|_, row| {
                row.iter_mut().zip(by).for_each(|(value, &by)| *value /= if by > 0.0 { by } else { 1.0 })
            })
        };
        let largest = self.fold(f64::max)?;
        divide(&largest)?;
        let norms: Vec<f64> =
            self.fold(|sum, value| sum + value * value)?.into_iter().map(f64::sqrt).collect();
        divide(&norms)?;
        Ok(largest.iter().zip(norms).map(|(largest, norm)| largest * norm).collect())
    }
}
