//! What writing does to a factor's values. The writer and the score both go by this, so they cannot disagree.

use crate::prepare::statistics::ratio;

#[derive(Clone, Copy)]
pub struct StoredForm {
    /// The values are written as f64, and otherwise as f32.
    pub is_double: bool,
    /// Each row is written as proportions that sum to 1, beside its total.
    pub has_totals: bool,
}

impl StoredForm {
    fn rounded(self, value: f64) -> f64 {
        if self.is_double { value } else { f64::from(value as f32) }
    }

    /// A row's total, and its proportions.
    pub fn split(row: &[f64]) -> (f64, impl Iterator<Item = f64>) {
        let total: f64 = row.iter().sum();
        (total, row.iter().map(move |&value| ratio(value, total)))
    }

    /// What a reader of the files gets for some rows of `rank` values.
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
