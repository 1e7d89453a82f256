//! Facts about an input before it was prepared. Stores and results record them, so that `transform` can check that new
//! samples are of the same kind.

use serde::{Deserialize, Serialize};

use super::axes::Axes;
use crate::config::{NamesById, Tokenisation};
use crate::error::Result;
use crate::store::{BlockBuffer, Matrix, Values, steps};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Origin {
    /// Whether the values were counts, or `None` if that is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub values: Option<ValueKind>,
    #[serde(skip_serializing_if = "NamesById::is_empty")]
    pub names_by_id: NamesById,
    /// How the terms were counted, if the input was documents.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tokenisation: Option<Tokenisation>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub had_uncertainties: bool,
    /// The input's own shape, if it had more than two axes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub axes: Option<Axes>,
}

impl Origin {
    pub fn is_unknown(&self) -> bool {
        *self == Self::default()
    }
}

/// Whether an input's values are counts. If any part of the input is `Fractions`, the whole input is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ValueKind {
    /// Many of the values are whole numbers. Not all need be, since some sequencing tools divide the count of
    /// one read among several genes.
    Counts,
    /// Few of the values are whole numbers: they are normalised values, logarithms or measurements.
    Fractions,
}

/// The most positive values that are examined in each part of an input, to judge whether it holds counts.
const ENOUGH: usize = 1 << 14;
/// The fewest positive values that are needed to judge whether a part holds counts.
const FEWEST: usize = 32;

/// Tells whether an input holds counts, from the first values of each of its parts.
#[derive(Default)]
pub struct ValueProbe {
    positive: usize,
    whole: usize,
    /// The number of fractional values that are log₂ of a whole number. This detects data stored as log₂(1 +
    /// count). Such data would otherwise be taken for counts, because the commonest count, 1, becomes the
    /// whole number 1.
    binary_logarithms: usize,
    earlier_parts: Option<ValueKind>,
}

impl ValueProbe {
    /// Whether a matrix holds counts, judged by its first values. It is `None` if they do not settle the question.
    pub fn of_matrix(matrix: &Matrix<'_>) -> Result<Option<ValueKind>> {
        let mut probe = Self::default();
        let mut buffer = BlockBuffer::default();
        let start = matrix.values_at(0..matrix.entries().min(4 * ENOUGH), &mut buffer)?;
        probe.add(Values { dtype: matrix.dtype, bytes: start });
        Ok(probe.kind())
    }

    pub fn add(&mut self, values: Values<'_>) {
        for piece in steps(0..values.count(), 1 << 10) {
            if self.positive == ENOUGH {
                return;
            }
            let positive = values.slice(piece).widened().into_iter().filter(|&value| value > 0.0);
            for value in positive.take(ENOUGH - self.positive) {
                self.positive += 1;
                if value.fract() == 0.0 {
                    self.whole += 1;
                } else if (value.exp2() - value.exp2().round()).abs() < 0.01 {
                    self.binary_logarithms += 1;
                }
            }
        }
    }

    pub fn start_part(&mut self) {
        *self = Self { earlier_parts: self.kind(), ..Self::default() };
    }

    pub fn kind(&self) -> Option<ValueKind> {
        self.kind_of_part().max(self.earlier_parts)
    }

    fn kind_of_part(&self) -> Option<ValueKind> {
        let fractions = self.positive - self.whole;
        let whole_share = self.whole as f64 / self.positive as f64;
        let are_logarithms = fractions >= FEWEST && 10 * self.binary_logarithms >= 9 * fractions;
        if self.positive < FEWEST {
            None
        } else if whole_share < 0.15 || are_logarithms {
            Some(ValueKind::Fractions)
        } else {
            (whole_share > 0.3).then_some(ValueKind::Counts)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind_of(change: impl Fn(f64) -> f64) -> Option<ValueKind> {
        let counts = [0.0, 1.0, 1.0, 0.0, 2.0, 1.0, 5.0, 1.0, 40.0, 2.0].repeat(20);
        let mut probe = ValueProbe::default();
        probe.add(counts.into_iter().map(change).collect::<Vec<_>>().as_slice().into());
        probe.kind()
    }

    #[test]
    fn counts_are_told_from_what_is_made_of_them() {
        assert_eq!(kind_of(|count| count), Some(ValueKind::Counts));
        assert_eq!(kind_of(|count| if count > 1.0 { count + 0.37 } else { count }), Some(ValueKind::Counts));
        assert_eq!(kind_of(f64::ln_1p), Some(ValueKind::Fractions));
        assert_eq!(kind_of(|count| (count + 1.0).log2()), Some(ValueKind::Fractions));
        assert_eq!(kind_of(|count| count * 1e6 / 53.0), Some(ValueKind::Fractions));
        assert_eq!(kind_of(|_| 0.0), None);
    }
}
