//! What the engine needs of a scheme.

use crate::error::Result;
use crate::kernel::Real;
use crate::solver::factors::point::Point;
use crate::solver::factors::streamed::Slot;
use crate::solver::problem::{Problem, Progress};
use crate::solver::request::Request;
use crate::solver::rules::Rule;
use crate::solver::sums::{SumLayout, Totals};

/// The state of a solver between two passes. The scheme takes one step at a time, and the engine runs the loop.
///
/// In each round the engine first asks for a [report](Self::report). If there is none, it makes the passes over the
/// subsample that the scheme asks for, and then one pass over all of V.
pub trait Scheme<T: Real> {
    /// The next pass over all of V. It may write only to the `free` slots, so that an abandoned pass loses nothing.
    fn request(&self, problem: &Problem, rule: Rule, free: [Slot; 2]) -> Request<T>;

    /// Advances the scheme with the sums of the pass that [`Self::request`] asked for. If this fails, the scheme is
    /// left as it was.
    fn absorb(&mut self, problem: &Problem, request: &Request<T>, totals: &Totals<'_, T>)
    -> Result<Progress>;

    /// Whether [`Self::absorb`] has taken the sums of at least one pass.
    fn has_begun(&self) -> bool;

    /// The iterate whose score was reported last.
    fn result(&self) -> &Point<T>;

    /// The point that the next pass loads.
    fn next(&self) -> &Point<T>;

    /// Every point that the scheme holds.
    fn points(&mut self) -> Vec<&mut Point<T>>;

    /// Returns an iteration that the scheme has completed but not yet reported, if there is one. It needs no further
    /// pass.
    fn report(&mut self) -> Option<Progress> {
        None
    }

    /// The steps that the scheme wants to take on a subsample of `rows` rows, before the next pass over all of V.
    fn subsample_steps(&self, _problem: &Problem, _rows: usize) -> Option<Box<dyn SubsampleSteps<T>>> {
        None
    }

    /// Receives the point at which the [`Self::subsample_steps`] ended. That point's streamed factor has only the
    /// subsample's rows.
    fn absorb_subsample(&mut self, _end: Point<T>) {}
}

/// A series of passes over the subsample. It begins with the subsample's rows of [`Scheme::result`] in the first slot.
/// Checkpoints do not store its state, since a resumed run can repeat the series.
pub trait SubsampleSteps<T: Real> {
    fn problem(&self) -> &Problem;

    /// The next pass, or `None` once the steps are over.
    fn request(&self) -> Option<Request<T>>;

    /// Takes one step with the sums of the pass that [`Self::request`] asked for. It may change `blocks` in place.
    fn absorb(
        &mut self,
        request: &Request<T>,
        layout: SumLayout,
        blocks: &mut [f64],
        lines: &[f64],
    ) -> Result<()>;

    fn end(self: Box<Self>) -> Point<T>;
}

/// The options that a scheme is created with, when a run begins.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub seed: u64,
    pub squarem_floor: f64,
    /// The number of rows in the subsample, if the run may use one.
    pub subsample_rows: Option<usize>,
    /// Whether the starting point has already been fitted, usually to a subsample.
    pub is_warm: bool,
    /// The objective that the subsample predicts for the starting point on all of V.
    pub expected_objective: Option<f64>,
    /// Whether a few rows or columns of V outweigh the rest, which makes poor local minima common.
    pub is_uneven: bool,
    /// If set, the run neither revives all-zero components nor swaps a component for a better one.
    pub keeps_components: bool,
}

/// The largest numbers of copies of the resident and of the streamed factor that a scheme holds at once.
#[derive(Clone, Copy, Default)]
pub struct Copies {
    pub resident: usize,
    pub streamed: usize,
}
