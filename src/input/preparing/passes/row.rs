//! Prepares one stored row, which is a sample or, in a transposed matrix, a feature.

use super::plan::COUNTED;
use crate::prepare::Preparation;
use crate::store::{Lines, Native, with_element};

/// The entries of one prepared row. The buffers are reused from row to row.
#[derive(Default)]
pub struct Entries {
    /// The column of each entry in the prepared matrix.
    pub places: Vec<u32>,
    pub values: Vec<f64>,
    /// The values of features that are not kept, but that are included in the sample's norm.
    counted: Vec<f64>,
}

/// What a sample's values are divided by to normalise it: first `largest`, and then `norm`. `largest` is the sample's
/// largest value if its squares might overflow or vanish, and otherwise 1.
#[derive(Clone, Copy)]
pub struct Divisors {
    pub largest: f64,
    pub norm: f64,
}

/// The steps before weighting: dropping columns, `normalize`, `scale` and `log1p`.
pub struct RowSteps {
    pub values: Preparation,
    /// For each raw column, its position in the prepared matrix, or [`COUNTED`] or [`DROPPED`](super::plan::DROPPED).
    pub places: Vec<u32>,
    /// The number of columns of the prepared matrix.
    pub columns: usize,
    /// The divisors of each kept sample, if the matrix is transposed. Otherwise it is `None`, since each row is a whole
    /// sample and its norm is computed from the row.
    pub divisors: Option<Vec<Divisors>>,
    /// Whether stored zeros are kept as entries. That is needed if the matrix treats unlisted entries as missing.
    pub keeps_zeros: bool,
}

impl RowSteps {
    /// Replaces `entries` with the prepared entries of `row`.
    pub fn apply(&self, row: Lines<'_>, entries: &mut Entries) {
        let columns = row.index.map(|(_, columns)| columns);
        with_element!(row.values.dtype, E => self.gather(row.values.typed::<E>(), columns, entries));
        if self.values.is_none() {
            return;
        }
        let Entries { places, values, counted } = entries;
        match &self.divisors {
            Some(divisors) => {
                for (value, &sample) in values.iter_mut().zip(&*places) {
                    let Divisors { largest, norm } = divisors[sample as usize];
                    *value = self.values.apply_to_one(*value / largest, norm);
                }
            }
            None => {
                values.extend(&*counted);
                self.values.apply_to(values, places.len());
                values.truncate(places.len());
            }
        }
    }

    /// Splits a row's raw values between the two lists of `entries`: the values that are kept, and those that are only
    /// included in the sample's norm.
    fn gather<E: Native>(&self, raw: &[E], columns: Option<&[u32]>, entries: &mut Entries) {
        entries.places.resize(raw.len(), 0);
        entries.values.resize(raw.len(), 0.0);
        entries.counted.resize(raw.len(), 0.0);
        let mut kept = 0;
        let mut counted = 0;
        // Writing every value to both lists avoids a branch that cannot be predicted.
        for (at, value) in raw.iter().map(|value| value.as_f64()).enumerate() {
            let place = self.places[columns.map_or(at, |columns| columns[at] as usize)];
            entries.places[kept] = place;
            entries.values[kept] = value;
            entries.counted[counted] = value;
            kept += usize::from((self.keeps_zeros | (value != 0.0)) & (place < COUNTED));
            counted += usize::from((value != 0.0) & (place == COUNTED));
        }
        entries.places.truncate(kept);
        entries.values.truncate(kept);
        entries.counted.truncate(counted);
    }
}

impl Entries {
    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> {
        self.places.iter().map(|&place| place as usize).zip(self.values.iter().copied())
    }

    pub fn sort_by_place(&mut self) {
        let mut entries: Vec<_> = self.iter().collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        for (at, (place, value)) in entries.into_iter().enumerate() {
            self.places[at] = place as u32;
            self.values[at] = value;
        }
    }
}

/// Calls `see` with the column and the value of each raw value of `row` that is not zero.
pub fn for_each_nonzero(row: Lines<'_>, mut see: impl FnMut(usize, f64)) {
    with_element!(row.values.dtype, E => for (column, value) in row.places(0).zip(row.values.typed::<E>()) {
        if value.as_f64() != 0.0 {
            see(column, value.as_f64());
        }
    })
}

/// The number of positive values in `row`.
pub fn count_positive(row: Lines<'_>) -> usize {
    with_element!(row.values.dtype, E => row.values.typed::<E>().iter().filter(|value| value.as_f64() > 0.0).count())
}

/// Adds 1 to the count of each column in which `row` has a positive value.
pub fn add_positive(row: Lines<'_>, counts: &mut [u32]) {
    fn add<E: Native>(values: &[E], columns: Option<&[u32]>, counts: &mut [u32]) {
        let ones = values.iter().map(|value| u32::from(value.as_f64() > 0.0));
        match columns {
            Some(columns) => {
                columns.iter().zip(ones).for_each(|(&column, one)| counts[column as usize] += one)
            }
            None => counts.iter_mut().zip(ones).for_each(|(count, one)| *count += one),
        }
    }
    let columns = row.index.map(|(_, columns)| columns);
    with_element!(row.values.dtype, E => add(row.values.typed::<E>(), columns, counts))
}
