//! The trait that each kind of penalty implements, and the types of its arguments and results.

use nalgebra::DMatrix;

use crate::config::PenaltySettings;
use crate::kernel::Real;

/// A kind of penalty. It is a sum over the components of a function of w and h, a component's columns in W and H. It
/// may also have a joint part, which is a function of WᵀW.
///
/// Multiplying w by a number and dividing h by it must not change either function. All values are in the user's units.
pub trait PenaltyKind: Sync {
    fn is_set(&self, settings: &PenaltySettings) -> bool;

    fn value(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> f64;

    /// An upper bound on the penalty as a function of w. Up to a constant, it equals the penalty at the current w.
    fn on_w(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> Term;

    /// An upper bound on the penalty as a function of h. Up to a constant, it equals the penalty at the current h.
    fn on_h(&self, setup: &Setup, w: ColumnSums, h: ColumnSums) -> Term;

    /// Whether [`Self::on_w`] uses its argument `w`. If it does and W is streamed, W must be read once more before each
    /// pass.
    fn on_w_reads_w(&self, settings: &PenaltySettings) -> bool;

    /// Whether [`Self::on_h`] uses its argument `h`.
    fn on_h_reads_h(&self) -> bool;

    /// Whether `auto` may take steps on a subsample under this penalty.
    fn allows_subsample(&self) -> bool {
        true
    }

    /// Whether the penalty has a joint part, which is a function of WᵀW and so couples the components.
    fn couples_components(&self) -> bool {
        false
    }

    /// The value of the part of the penalty that couples the components. `gram` is WᵀW.
    fn joint_value(&self, _setup: &Setup, _gram: &DMatrix<f64>) -> f64 {
        0.0
    }

    /// An upper bound, as a function of W, on the part of the penalty that couples the components. Up to a constant, it
    /// equals that part at the current W. `gram` is the current WᵀW.
    fn joint_on_w(&self, _setup: &Setup, _gram: &DMatrix<f64>) -> Option<Coupling> {
        None
    }
}

/// A penalty on each row x of W, whose old value is x₀: x₀ᵀ `slopes` x + Σₖ `quadratic`ₖ xₖ².
pub struct Coupling {
    pub slopes: DMatrix<f64>,
    pub quadratic: Vec<f64>,
}

/// The settings of the penalties, and the facts about the job that their meaning depends on.
#[derive(Clone, Copy)]
pub struct Setup {
    pub settings: PenaltySettings,
    pub samples: usize,
    pub features: usize,
    /// Our loss divided by scikit-learn's loss of the same name.
    pub loss_ratio: f64,
    /// The loss's measure of the size of V, such as its sum of squares.
    pub magnitude: f64,
}

/// The sum and the sum of squares of one column of a factor. A penalty never sees the column's entries.
#[derive(Clone, Copy, Default)]
pub struct ColumnSums {
    pub sum: f64,
    pub squares: f64,
    /// Whether the column is zero only because it has not been updated yet.
    pub is_new: bool,
    /// If set, the elastic net penalises this column of W as if it had this length. `transform` sets it from the model.
    pub held_length: Option<f64>,
}

impl ColumnSums {
    pub fn new(sum: f64, squares: f64) -> Self {
        Self { sum, squares, ..Self::default() }
    }

    pub fn of_each(sums: &[f64], squares: &[f64]) -> Vec<Self> {
        sums.iter().zip(squares).map(|(&sum, &squares)| Self::new(sum, squares)).collect()
    }

    pub fn norm(self) -> f64 {
        self.squares.sqrt()
    }

    /// The sums of the column once it is multiplied by `factor`.
    pub fn times(self, factor: f64) -> Self {
        Self { sum: self.sum * factor, squares: self.squares * factor * factor, ..self }
    }
}

/// A penalty on each entry x of a column: (linear + slope × the entry's old value) × x + quadratic × x².
#[derive(Clone, Copy, Default)]
pub struct Term {
    pub linear: f64,
    pub slope: f64,
    pub quadratic: f64,
}

impl Term {
    /// The term that holds a column at zero.
    pub const PROHIBITIVE: Self = Self { linear: f64::INFINITY, slope: 0.0, quadratic: 0.0 };
}

/// A [`Term`] for each column of a factor, padded to its width.
#[derive(Clone)]
pub struct Terms {
    pub linear: Vec<f64>,
    pub slope: Vec<f64>,
    pub quadratic: Vec<f64>,
    /// A rank × width matrix, which is empty unless a penalty couples the components. For a row of the factor with the
    /// old values x, each xⱼ times entry (j, k) is added to the linear coefficient of column k.
    pub coupling: Vec<f64>,
}

impl Terms {
    pub fn zero(width: usize) -> Self {
        Self {
            linear: vec![0.0; width],
            slope: vec![0.0; width],
            quadratic: vec![0.0; width],
            coupling: Vec::new(),
        }
    }

    pub fn has_linear_part(&self) -> bool {
        self.linear.iter().any(|&linear| linear > 0.0) || !self.coupling.is_empty()
    }

    pub fn has_quadratic_part(&self) -> bool {
        self.quadratic.iter().any(|&quadratic| quadratic > 0.0)
    }

    /// Sets `out` to the linear coefficient of the penalty on each entry of `rows`, plus `extra`. For an entry in
    /// column k, that is `linear[k] + slope[k] × entry + extra[k]`, and the part from `coupling`.
    pub fn coefficients<T: Real>(&self, out: &mut [T], rows: &[T], extra: &[f64]) {
        let base: Vec<T> =
            self.linear.iter().zip(extra).map(|(linear, extra)| T::of(linear + extra)).collect();
        let slope: Vec<T> = self.slope.iter().map(|&slope| T::of(slope)).collect();
        let coupling: Vec<T> = self.coupling.iter().map(|&slope| T::of(slope)).collect();
        for (out, row) in out.chunks_exact_mut(base.len()).zip(rows.chunks_exact(base.len())) {
            for (((out, &old), &base), &slope) in out.iter_mut().zip(row).zip(&base).zip(&slope) {
                *out = base + slope * old;
            }
            for (slopes, &old) in coupling.chunks_exact(base.len()).zip(row) {
                out.iter_mut().zip(slopes).for_each(|(out, &slope)| *out += slope * old);
            }
        }
    }
}
