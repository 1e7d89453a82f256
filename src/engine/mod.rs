//! The pass over V, and the loop of passes: stopping, checkpoints and the sum over processes.

pub mod audit;
pub mod checkpoint;
pub mod cluster;
pub mod finish;
mod fixed;
pub mod holdout;
mod least_squares;
#[cfg(feature = "mpi")]
mod mpi;
pub mod pass;
pub mod plan;
mod probe;
pub mod project;
pub mod run;
pub mod schedule;
mod sketch;
pub mod slots;
pub mod starts;
pub mod stopping;
pub mod unfolded;
mod update;
pub mod view;

use std::sync::Mutex;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::kernel::Kernel;
use crate::locks::locked;
use crate::store::context::Context;
use cluster::Cluster;
use plan::Plan;

/// What every pass of a job shares.
pub struct Engine<'a> {
    pub context: &'a Context<'a>,
    pub cluster: Cluster,
    pub kernel: Kernel,
    pub plan: Plan,
    began: Instant,
    /// What was spent before `began`, and the passes since.
    spent: Mutex<Spent>,
}

/// The cost of a job so far.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Spent {
    pub passes: f64,
    pub seconds: f64,
}

impl<'a> Engine<'a> {
    pub fn new(context: &'a Context<'a>, kernel: Kernel, plan: Plan, began: Instant, passes: f64) -> Self {
        let spent = Mutex::new(Spent { passes, seconds: 0.0 });
        Self { context, cluster: Cluster::of(context.share), kernel, plan, began, spent }
    }

    pub fn spent(&self) -> Spent {
        let before = *locked(&self.spent);
        Spent { seconds: before.seconds + self.began.elapsed().as_secs_f64(), ..before }
    }

    fn count_passes(&self, passes: f64) {
        locked(&self.spent).passes += passes;
    }

    /// Counts on from where a checkpoint left off.
    fn carry_on_from(&self, spent: Spent) {
        *locked(&self.spent) = spent;
    }
}
