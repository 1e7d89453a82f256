//! How writing changes a factor's values: rounding, and splitting rows into proportions. The writer and the final
//! score both use this, so the score is that of the written values.

use crate::prepare::statistics::ratio;

#[derive(Clone, Copy)]
pub struct StoredForm {
    /// Whether the values are written as f64. Otherwise they are rounded to f32.
    pub is_double: bool,
    /// Whether each row is written as proportions that sum to 1, beside its total.
    pub has_totals: bool,
}

impl StoredForm {
    fn rounded(self, value: f64) -> f64 {
        if self.is_double { value } else { f64::from(value as f32) }
    }

    /// Splits a row into its total and its proportions.
    pub fn split(row: &[f64]) -> (f64, impl Iterator<Item = f64>) {
        let total: f64 = row.iter().sum();
        (total, row.iter().map(move |&value| ratio(value, total)))
    }

    /// The values that a reader would get back after these rows, of `rank` values each, had been written.
    pub fn read_back(self, mut values: Vec<f64>, rank: usize) -> Vec<f64> {
        if !self.has_totals {
            values.iter_mut().for_each(|value| *value = self.rounded(*value));
            return values;
        }
        let rows = values.chunks_exact(rank).map(Self::split);
        rows.flat_map(|(total, shares)| shares.map(move |share| self.rounded(share) * self.rounded(total)))
            .collect()
    }
}
