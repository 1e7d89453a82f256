//! scikit-learn's penalties, `alpha_weights` and `alpha_components`: an elastic net on each factor.
//!
//! Their value depends on how a component's scale is split between its columns w in W and h in H. So w is multiplied by
//! a number, the *stretch*, and h is divided by it. The stretch is chosen to minimise the penalty. For a fixed stretch,
//! the penalty is linear plus quadratic in either column.

use super::terms::{ColumnSums, PenaltyKind, Setup, Term};
use crate::config::PenaltySettings;

pub struct ElasticNet;

/// The penalty `alpha` on the entries of a column that is multiplied by `stretch`.
fn term(setup: &Setup, alpha: f64, stretch: f64) -> Term {
    let strength = setup.loss_ratio * alpha;
    let l1_ratio = setup.settings.l1_ratio;
    Term {
        linear: strength * l1_ratio * stretch,
        slope: 0.0,
        quadratic: strength * (1.0 - l1_ratio) / 2.0 * stretch * stretch,
    }
}

/// The penalties on a component's columns w and h, when w is multiplied by `stretch` and h is divided by it.
fn terms(setup: &Setup, stretch: f64) -> [Term; 2] {
    let PenaltySettings { alpha_weights, alpha_components, .. } = setup.settings;
    [
        term(setup, alpha_components * setup.samples as f64, stretch),
        term(setup, alpha_weights * setup.features as f64, stretch.recip()),
    ]
}

impl ElasticNet {
    /// The number to multiply a component's column w by, and to divide its column h by, so that the penalty is least.
    /// If w has a `held_length`, the number gives w that length instead. It is 0 for a dead component.
    pub fn stretch(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> f64 {
        if w.sum <= 0.0 {
            return 0.0;
        }
        if let Some(length) = w.held_length {
            return length / w.norm();
        }
        if h.sum <= 0.0 {
            return 0.0;
        }
        // The penalty is convex in the logarithm of the stretch, so bisection on its slope finds the least.
        let slope =
            |term: Term, column: ColumnSums| term.linear * column.sum + 2.0 * term.quadratic * column.squares;
        let mut low = -300f64;
        let mut high = 300f64;
        for _ in 0..60 {
            let middle = low.midpoint(high);
            let [on_w, on_h] = terms(setup, middle.exp());
            if slope(on_w, w) > slope(on_h, h) { high = middle } else { low = middle }
        }
        low.exp()
    }
}

impl PenaltyKind for ElasticNet {
    fn is_set(&self, settings: &PenaltySettings) -> bool {
        settings.alpha_weights > 0.0 || settings.alpha_components > 0.0
    }

    fn value(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> f64 {
        let stretch = self.stretch(setup, w, h);
        if stretch == 0.0 {
            return 0.0;
        }
        let [on_w, on_h] = terms(setup, stretch);
        on_w.linear * w.sum + on_w.quadratic * w.squares + on_h.linear * h.sum + on_h.quadratic * h.squares
    }

    fn on_w(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> Term {
        if w.sum <= 0.0 && !w.is_new {
            return Term::PROHIBITIVE;
        }
        terms(setup, self.stretch(setup, w, h))[0]
    }

    fn on_h(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> Term {
        match self.stretch(setup, w, h) {
            // The stretch is not defined until h has a value, so the first update of a new column has no penalty.
            0.0 if h.is_new => Term::default(),
            0.0 => Term::PROHIBITIVE,
            stretch => terms(setup, stretch)[1],
        }
    }

    fn on_w_reads_w(&self, _: &PenaltySettings) -> bool {
        true
    }

    fn on_h_reads_h(&self) -> bool {
        true
    }

    /// A subsample is not allowed. The steps on it correct for its bias in the loss, but not for its bias in how each
    /// component's scale is split between W and H.
    fn allows_subsample(&self) -> bool {
        false
    }
}
