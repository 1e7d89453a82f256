//! Merges the values that an input lists for the same pair of a sample and a feature.

use crate::config::Duplicates;

/// Combines the values that an input gives for the same sample and feature into one: their sum, their mean or the last
/// of them, as `rule` says. The values are added one at a time, in the input's order.
pub struct Listed {
    rule: Duplicates,
    sum: f64,
    count: u64,
}

impl Listed {
    pub fn new(rule: Duplicates, first: f64) -> Self {
        let mut listed = Self { rule, sum: 0.0, count: 0 };
        listed.add(first);
        listed
    }

    /// Adds the next value, and returns the sum, the mean or the last of the values so far. A mean leaves out masked
    /// values.
    pub fn add(&mut self, value: f64) -> f64 {
        if self.rule != Duplicates::Mean || !value.is_nan() {
            self.sum += value;
            self.count += 1;
        }
        match self.rule {
            // With `Duplicates::Error` this value is never used. The caller finds that a pair was repeated,
            // and refuses the input.
            Duplicates::Sum | Duplicates::Error => self.sum,
            Duplicates::Mean => self.sum / self.count as f64,
            Duplicates::Last => value,
        }
    }
}

/// The pairs of a sample and a feature that an input listed more than once.
#[derive(Clone, Copy, Default)]
pub struct Repeats {
    pub pairs: u64,
    /// The row and the column of the first repeated pair.
    pub first: Option<(u64, u32)>,
}

impl Repeats {
    pub fn note(&mut self, row: u64, column: u32) {
        self.pairs += 1;
        self.first.get_or_insert((row, column));
    }

    /// Adds the repeats found in later rows. The row numbers in `later` count from `first_row`.
    pub fn absorb(&mut self, later: Self, first_row: u64) {
        self.pairs += later.pairs;
        self.first = self.first.or(later.first.map(|(row, column)| (first_row + row, column)));
    }
}
