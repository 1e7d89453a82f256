//! Runs solvers over a matrix, within the budget. `pass` is one read of V, `visitors` are what a pass can compute, and
//! `runs` is the one loop of passes. [`Engine`] is what they share. Nothing here knows of formats or result folders.
//!
//! As in `solver/`, V ≈ SRᵀ, where S is streamed with the rows of V and R stays in memory.

pub mod needs;
pub mod pass;
pub mod plan;
mod planning;
pub mod runs;
pub mod solution;
pub mod target;
pub mod visitors;

use std::sync::Mutex;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use self::plan::Plan;
use crate::kernel::Kernel;
use crate::runtime::{Context, locked};

pub struct Engine<'a> {
    pub context: &'a Context<'a>,
    pub kernel: Kernel,
    pub plan: Plan,
    began: Instant,
    /// The passes made so far. Its `seconds` holds only the time that the job took before it was resumed.
    spent: Mutex<Spent>,
    /// The bytes that the plan left free, and that no subsample has taken since.
    room: Mutex<usize>,
}

/// The cost of a job so far.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Spent {
    pub passes: f64,
    /// The number of passes that were over all of V.
    #[serde(default)]
    pub reads: f64,
    pub seconds: f64,
}

impl<'a> Engine<'a> {
    pub fn new(context: &'a Context<'a>, kernel: Kernel, plan: Plan, began: Instant, passes: f64) -> Self {
        Self {
            context,
            kernel,
            plan,
            began,
            room: Mutex::new(plan.budget.free()),
            spent: Mutex::new(Spent { passes, reads: passes.floor(), seconds: 0.0 }),
        }
    }

    pub fn spent(&self) -> Spent {
        let before = *locked(&self.spent);
        Spent { seconds: before.seconds + self.began.elapsed().as_secs_f64(), ..before }
    }

    pub fn room(&self) -> usize {
        *locked(&self.room)
    }

    fn take_room(&self, bytes: usize) {
        let mut room = locked(&self.room);
        *room = room.saturating_sub(bytes);
    }

    fn count_passes(&self, passes: f64) {
        locked(&self.spent).passes += passes;
    }

    /// Replaces the job's counts of passes, reads and seconds with those that a checkpoint recorded.
    fn carry_on_from(&self, spent: Spent) {
        *locked(&self.spent) = spent;
    }
}
