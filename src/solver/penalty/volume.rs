//! The penalty `min_volume`, after Leplat, Ang and Gillis. It grows with the volume that W's columns span:
//!
//! min_volume × magnitude × (ln det(C + δI) − its least value)
//!
//! C holds the cosines between W's columns, and the magnitude is the loss's measure of V, such as ‖V‖². So a good
//! setting depends on neither the scale nor the size of the data.

use nalgebra::DMatrix;

use super::terms::{ColumnSums, Coupling, PenaltyKind, Setup, Term};
use crate::config::PenaltySettings;

/// The δ that is added to the diagonal of the matrix of cosines between W's columns. It keeps the logarithm of the
/// determinant finite when those columns are dependent.
const RIDGE: f64 = 0.1;

pub struct Volume;

/// The lengths of W's columns, and the matrix of their cosines with [`RIDGE`] added to its diagonal. `gram` is WᵀW. A
/// column of zeros is taken to be at right angles to the others, so that losing a component never lowers the penalty.
fn cosines(gram: &DMatrix<f64>) -> (Vec<f64>, DMatrix<f64>) {
    let lengths: Vec<f64> = gram.diagonal().iter().map(|square| square.sqrt()).collect();
    let ridged = gram.map_with_location(|i, j, product| match lengths[i] * lengths[j] {
        _ if i == j => 1.0 + RIDGE,
        0.0 => 0.0,
        both => product / both,
    });
    (lengths, ridged)
}

impl PenaltyKind for Volume {
    fn is_set(&self, settings: &PenaltySettings) -> bool {
        settings.min_volume > 0.0
    }

    fn value(&self, _: &Setup, _: ColumnSums, _: ColumnSums) -> f64 {
        0.0
    }

    fn on_w(&self, _: &Setup, _: ColumnSums, _: ColumnSums) -> Term {
        Term::default()
    }

    fn on_h(&self, _: &Setup, _: ColumnSums, _: ColumnSums) -> Term {
        Term::default()
    }

    fn on_w_reads_w(&self, _: &PenaltySettings) -> bool {
        true
    }

    fn on_h_reads_h(&self) -> bool {
        false
    }

    fn couples_components(&self) -> bool {
        true
    }

    fn joint_value(&self, setup: &Setup, gram: &DMatrix<f64>) -> f64 {
        let rank = gram.nrows() as f64;
        // The determinant is least when all the columns are the same.
        let least = (rank + RIDGE).ln() + (rank - 1.0) * RIDGE.ln();
        let log_determinant = cosines(gram).1.cholesky().map_or(f64::NAN, |factor| factor.ln_determinant());
        setup.settings.min_volume * setup.magnitude * (log_determinant - least)
    }

    /// Let U be W with each column divided by its old length, and let u be a column of U. The penalty's logarithm is
    /// then ln det(UᵀU + δ diag(UᵀU)) − Σ ln ‖u‖². The first part is concave in UᵀU, so its tangent tr(U B Uᵀ) bounds
    /// it, where B is its gradient. B is bounded in turn by the diagonal matrix of the row sums of |B|. The second part
    /// lies below its tangent plus 2 ‖u − u₀‖², where u₀ is the old u, unless a column shrinks to a third in one step.
    fn joint_on_w(&self, setup: &Setup, gram: &DMatrix<f64>) -> Option<Coupling> {
        let strength = setup.settings.min_volume * setup.magnitude;
        let (lengths, ridged) = cosines(gram);
        let mut tangent = ridged.cholesky()?.inverse();
        tangent.set_diagonal(&(tangent.diagonal() * (1.0 + RIDGE)));
        let curvature: Vec<f64> = tangent.row_iter().map(|row| row.abs().sum() + 2.0).collect();
        let per_length = |i: usize, j: usize| match lengths[i] * lengths[j] {
            0.0 => 0.0,
            both => strength / both,
        };
        let slopes = tangent.map_with_location(|i, j, entry| {
            2.0 * per_length(i, j) * (entry - if i == j { 1.0 + curvature[i] } else { 0.0 })
        });
        Some(Coupling {
            slopes,
            quadratic: (0..lengths.len()).map(|k| per_length(k, k) * curvature[k]).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    #[test]
    fn the_terms_bound_the_penalty_and_share_its_slope() {
        let settings = PenaltySettings { min_volume: 0.3, ..PenaltySettings::default() };
        let setup = Setup { settings, samples: 9, features: 7, loss_ratio: 2.0, magnitude: 5.0 };
        let value = |w: &DMatrix<f64>| Volume.joint_value(&setup, &w.tr_mul(w));
        for seed in 0..200 {
            let draw = |seed| {
                DMatrix::from_fn(7, 4, |i, k| Stream::Sketch.uniform(seed, 4 * i + k) * (k + 1) as f64)
            };
            let (old, toward) = (draw(2 * seed), draw(2 * seed + 1));
            let Coupling { slopes, quadratic } = Volume.joint_on_w(&setup, &old.tr_mul(&old)).unwrap();
            let bound = |w: &DMatrix<f64>| {
                let squares = w.column_iter().zip(&quadratic).map(|(column, q)| q * column.norm_squared());
                (&old * &slopes).dot(w) + squares.sum::<f64>()
            };
            let slack = |step: f64| {
                let new = &old + (&toward - &old) * step;
                (bound(&new) - bound(&old)) - (value(&new) - value(&old))
            };
            assert!(slack(0.5) >= 0.0 && slack(0.05) >= 0.0);
            assert!(slack(1e-5).abs() < 1e-7, "{}", slack(1e-5));
            assert!(value(&old) > 0.0 && (value(&(&old * 7.0)) - value(&old)).abs() < 1e-10);
        }
    }
}
