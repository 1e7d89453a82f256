//! The penalties `l1_h`, `l2_h` and `l1_w`. For a component with the column w in W and h in H, they add up to:
//!
//! l1_h ‖w‖₂ ‖h‖₁ + l2_h ‖w‖₂² ‖h‖₂² + l1_w (‖w‖₁ − ‖w‖₂) ‖h‖₁
//!
//! These penalties grow with the number of samples as the loss does, so a good setting does not depend on that number.

use super::terms::{ColumnSums, PenaltyKind, Setup, Term};
use crate::config::PenaltySettings;

pub struct Norms;

impl PenaltyKind for Norms {
    fn is_set(&self, settings: &PenaltySettings) -> bool {
        settings.l1_w > 0.0 || settings.l1_h > 0.0 || settings.l2_h > 0.0
    }

    fn value(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> f64 {
        let term = self.on_h(setup, w, h);
        term.linear * h.sum + term.quadratic * h.squares
    }

    /// Bounds the penalty from above by bounding ‖w‖₂ on both sides. If w₀ is the current w and n = ‖w₀‖₂, then
    /// w · w₀ / n ≤ ‖w‖₂ ≤ (‖w‖₂² / n + n) / 2.
    fn on_w(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> Term {
        let PenaltySettings { l1_w, l1_h, l2_h, .. } = setup.settings;
        let ridge = l2_h * h.squares;
        let length = w.norm();
        if length > 0.0 {
            let linear = l1_w * h.sum;
            Term { linear, slope: -linear / length, quadratic: l1_h * h.sum / (2.0 * length) + ridge }
        } else if w.is_new || (l1_w + l1_h) * h.sum == 0.0 {
            Term { quadratic: ridge, ..Term::default() }
        } else {
            Term::PROHIBITIVE
        }
    }

    fn on_h(&self, setup: &Setup, w: ColumnSums, _: ColumnSums) -> Term {
        let PenaltySettings { l1_w, l1_h, l2_h, .. } = setup.settings;
        let linear = l1_h * w.norm() + l1_w * (w.sum - w.norm()).max(0.0);
        Term { linear, slope: 0.0, quadratic: l2_h * w.squares }
    }

    fn on_w_reads_w(&self, settings: &PenaltySettings) -> bool {
        settings.l1_w > 0.0 || settings.l1_h > 0.0
    }

    fn on_h_reads_h(&self) -> bool {
        false
    }
}
