//! A matrix with what is known about it.

use serde::{Deserialize, Serialize};

/// Sums over the prepared values that are not masked. They are the same bits whatever the thread
/// count and the budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub sum: f64,
    pub sum_of_squares: f64,
    pub max: f64,
    pub nonzeros: u64,
    pub masked: u64,
}
