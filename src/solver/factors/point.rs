//! A point of the optimisation: one value for each of the factors.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::gram;
use super::resident::{Built, Resident};
use super::streamed::Streamed;
use crate::kernel::{Aligned, Real};
use crate::solver::problem::Problem;

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Point<T: Real> {
    /// A matrix has one resident factor. A tensor has one for each axis but the first, the slowest axis first.
    #[serde(rename = "bases")]
    pub resident: Vec<Arc<Resident<T>>>,
    #[serde(rename = "weights")]
    pub streamed: Streamed,
}

impl<T: Real> Point<T> {
    /// Makes a point from newly built resident factors and a streamed factor. Each column of the streamed factor is
    /// multiplied by the norms that the resident columns were divided by, so the product is unchanged.
    pub fn new(built: impl IntoIterator<Item = Built<T>>, mut streamed: Streamed) -> Self {
        let mut resident = Vec::new();
        for Built { factor, norms, .. } in built {
            resident.push(Arc::new(factor));
            streamed = streamed.times(&norms);
        }
        Self { resident, streamed }
    }

    /// A copy of this point with `streamed` as its streamed factor.
    pub fn with_streamed(&self, streamed: Streamed) -> Self {
        Self { resident: self.resident.clone(), streamed }
    }

    /// RᵀR. For a tensor, it is the elementwise product of the Gram matrices of the resident factors.
    pub fn gram(&self) -> Vec<f64> {
        let mut product = self.resident[0].gram.to_vec();
        self.resident[1..].iter().for_each(|factor| gram::times(&mut product, &factor.gram));
        product
    }

    /// Adapts a point from a checkpoint to the problem. The checkpoint may come from a CPU with another vector length,
    /// or from a release that kept the columns of S at unit length where this one keeps those of R.
    pub fn adapt(&mut self, problem: &Problem) {
        let &Problem { rank, width, .. } = problem;
        self.streamed.repad(width);
        for factor in self.resident.iter_mut().filter(|factor| factor.width() != width) {
            let old_width = factor.width();
            let old_place = |at: usize| (at % width < rank).then(|| at / width * old_width + at % width);
            let value = |at: usize| old_place(at).map_or(T::ZERO, |at| factor.values[at]);
            let values = Aligned::from_fn(factor.rows() * width, value);
            let overlap = |at: usize| *old_place(at).and_then(|at| factor.gram.get(at)).unwrap_or(&0.0);
            let gram = Aligned::from_fn(width * width, overlap);
            let sums = (0..width).map(|k| old_place(k).map_or(0.0, |k| factor.sums[k])).collect();
            *factor = Arc::new(Resident { values, gram, sums });
        }
        let first = &self.resident[0];
        let is_unit_or_zero = |square: f64| square == 0.0 || (square - 1.0).abs() < 1e-3;
        if problem.resident.has_unit_columns && !gram::diagonal(&first.gram).into_iter().all(is_unit_or_zero)
        {
            let built = Resident::from_fn(problem, |row, k| first.values[row * width + k].wide());
            *self = Self::new([built], self.streamed.clone());
        }
    }
}

/// The column scalings that give the streamed factor unit columns and leave the product as it is.
pub struct Balance {
    pub resident: Vec<f64>,
    pub streamed: Vec<f64>,
}

impl Balance {
    /// Computes the scalings from `squares`, the squared norm of each column of the streamed factor. Known (fixed)
    /// columns are scaled by exactly 1, and columns that are nearly zero by 0.
    pub fn new<T: Real>(problem: &Problem, squares: &[f64]) -> Self {
        let scalings = squares.iter().map(|square| square.sqrt()).enumerate().map(|(k, norm)| {
            if k < problem.streamed.known {
                (1.0, 1.0)
            } else if norm > T::TINY.wide() {
                (norm, norm.recip())
            } else {
                (0.0, 0.0)
            }
        });
        let (mut resident, mut streamed): (Vec<f64>, Vec<f64>) = scalings.unzip();
        resident.resize(problem.width, 0.0);
        streamed.resize(problem.width, 0.0);
        Self { resident, streamed }
    }

    pub fn apply<T: Real>(&self, problem: &Problem, point: &Point<T>) -> Point<T> {
        Point {
            resident: vec![point.resident[0].rescaled(problem.kernel, &self.resident).into()],
            streamed: point.streamed.clone().times(&self.streamed),
        }
    }
}
