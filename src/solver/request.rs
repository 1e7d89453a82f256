//! What a solver asks of a pass.

use std::sync::Arc;

use super::factors::point::Point;
use super::factors::streamed::{Slot, Streamed};
use super::penalty::terms::ColumnSums;
use super::rules::Rule;
use crate::kernel::{Aligned, Real};

/// A solver's instructions for one pass. For each tile of V, the pass loads the tile's rows of S, updates them, stores
/// them, and adds to the sums for the update of R, such as VᵀS and SᵀS.
pub struct Request<T: Real> {
    pub point: Point<T>,
    pub rule: Rule,
    /// The slot that the updated S goes to.
    pub store: Slot,
    /// If set, the pass also stores S in this slot as it was before the update.
    pub keep: Option<Slot>,
    pub scoring: Scoring,
    /// If set, the pass does not update S. It still stores S and gathers the sums.
    pub skips_update: bool,
    /// If set, this is the iterate of S before the one that the pass loads. The pass then also gathers the sums over
    /// the earlier, the loaded and the updated S that SQUAREM's step length needs.
    pub earlier: Option<Streamed>,
    pub probe: Option<Probe<T>>,
    /// The sum and the sum of squares of each column of S. The engine fills them in if the penalty on S needs them.
    pub streamed_sums: Vec<ColumnSums>,
    /// The Gram matrix of the whole of S, if a penalty needs it. Otherwise it is empty.
    pub streamed_gram: Vec<f64>,
}

/// Whether a pass computes the objective, and if so, whether before or after it updates S. R is the request's in both
/// cases.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scoring {
    None,
    BeforeUpdate,
    AfterUpdate,
}

/// Extra work in a pass that examines the residual V − SRᵀ, to find a component that the model lacks.
#[derive(Clone)]
pub enum Probe<T: Real> {
    /// Draws badly fitted rows of V, and returns their residuals as candidates for a new component.
    /// With `seeks_rare`, the worst fitted rows are favoured more strongly.
    Draw { seed: u64, seeks_rare: bool },
    /// Measures how much of the error each candidate would remove. Each candidate is a column of this matrix.
    Measure(Arc<Aligned<T>>),
}

impl<T: Real> Request<T> {
    pub fn new(point: Point<T>, rule: Rule, store: Slot) -> Self {
        Self {
            point,
            rule,
            store,
            keep: None,
            scoring: Scoring::None,
            skips_update: false,
            earlier: None,
            probe: None,
            streamed_sums: Vec::new(),
            streamed_gram: Vec::new(),
        }
    }
}
