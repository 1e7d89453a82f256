//! What a solver asks of a pass.

use std::sync::Arc;

use super::factors::point::Point;
use super::factors::streamed::{Slot, Streamed};
use super::penalty::terms::ColumnSums;
use super::rules::Rule;
use crate::kernel::{Aligned, Real};

/// For each tile of V, a pass loads those rows of S, updates them, stores them, and adds to VᵀS and SᵀS.
pub struct Request<T: Real> {
    pub point: Point<T>,
    pub rule: Rule,
    /// The slot that the updated S goes to.
    pub store: Slot,
    /// A slot for a copy of S as it was loaded.
    pub keep: Option<Slot>,
    pub scoring: Scoring,
    /// The pass stores S just as it was loaded, and only gathers the sums.
    pub skips_update: bool,
    /// The iterate of S before the one that is loaded. SQUAREM's step length needs sums over both.
    pub earlier: Option<Streamed>,
    pub probe: Option<Probe<T>>,
    /// The sums of the columns of S. The engine fills them in if the penalty on S reads them.
    pub streamed_sums: Vec<ColumnSums>,
}

/// Which value of S the pass scores, together with the request's R.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scoring {
    None,
    BeforeUpdate,
    AfterUpdate,
}

/// A look at what the model leaves unexplained.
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
        }
    }
}
