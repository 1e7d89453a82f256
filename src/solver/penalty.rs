//! The penalties. Each term is a product of a norm of wₖ and a norm of hₖ, so moving scale between
//! the factors changes nothing, and each grows with the samples as the loss does:
//!
//! Σₖ l1_h ‖wₖ‖₂ ‖hₖ‖₁ + l2_h ‖wₖ‖₂² ‖hₖ‖₂² + l1_w (‖wₖ‖₁ − ‖wₖ‖₂) ‖hₖ‖₁
//!
//! In H this is linear plus quadratic. In W it is majorised by such a form at the current unit
//! columns, so every rule keeps its descent.

use super::factors::basis::Basis;
use super::problem::Penalty;
use crate::config::{Loss, PenaltySettings};
use crate::kernel::Real;

/// For each column, what multiplies an entry and what multiplies its square.
pub struct Terms {
    pub linear: Vec<f64>,
    pub quadratic: Vec<f64>,
}

impl Penalty {
    /// The same penalties for V times `gain`.
    pub fn new(settings: &PenaltySettings, loss: Loss, gain: f64) -> Self {
        let (l1, l2) = match loss {
            Loss::Frobenius => (gain, 1.0),
            Loss::Kl => (1.0, 1.0 / gain),
        };
        Self { l1_w: settings.l1_w * l1, l1_h: settings.l1_h * l1, l2_h: settings.l2_h * l2 }
    }

    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }

    pub fn on_h<T: Real>(&self, basis: &Basis<T>) -> Terms {
        let norms = basis.alive();
        let linear = |(norm, sum): (&f64, &f64)| self.l1_h * norm + self.l1_w * (sum - norm).max(0.0);
        let linear = norms.iter().zip(&basis.sums).map(linear).collect();
        Terms { linear, quadratic: norms.iter().map(|norm| self.l2_h * norm).collect() }
    }

    /// The linear term of an entry of W is the column's times (1 − the entry's old value).
    pub fn on_w(&self, h_sums: &[f64], h_squares: &[f64]) -> Terms {
        let quadratic =
            h_sums.iter().zip(h_squares).map(|(sum, square)| self.l1_h * sum / 2.0 + self.l2_h * square);
        Terms { linear: h_sums.iter().map(|sum| self.l1_w * sum).collect(), quadratic: quadratic.collect() }
    }

    pub fn value<T: Real>(&self, basis: &Basis<T>, h_sums: &[f64], h_squares: &[f64]) -> f64 {
        let Terms { linear, quadratic } = self.on_h(basis);
        (0..linear.len()).map(|k| linear[k] * h_sums[k] + quadratic[k] * h_squares[k]).sum()
    }
}
