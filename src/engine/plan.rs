//! How a job spends its memory budget. No choice recorded here changes a bit of the result.

use crate::runtime::Budget;

#[derive(Clone, Copy)]
pub struct Plan {
    /// The number of threads that compute.
    pub workers: usize,
    /// The number of runs that share a pass.
    pub group: usize,
    pub streamed_in_ram: bool,
    /// V's files are read through a mapping, and may all become resident.
    pub mapped: bool,
    /// V is not mapped whole, but each thread may map a window of it where that is faster than reading.
    pub windowed: bool,
    /// Each thread has a second set of sums, so that it need not wait for a slower thread.
    pub has_spare_sums: bool,
    /// The budget after this plan's memory is taken from it. What is still free may hold a subsample of V.
    pub budget: Budget,
}
