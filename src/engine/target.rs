//! What is factorised, and the part that each factor plays in it.

use super::Engine;
use super::pass::{Slots, View};
use super::visitors::unfolded::Unfolding;
use crate::config::{Loss, Settings};
use crate::error::Result;
use crate::kernel::{Kernel, Real};
use crate::random::Stream;
use crate::solver::penalty::terms::Setup;
use crate::solver::schemes::{self, subsample};
use crate::solver::{Entries, Factor, Objective, Penalty, Problem, Score, Side, Weighing};
use crate::store::Sheet;

/// How the user's model maps onto the streamed and the resident factor. The job decides it once.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The factor that holds the components, which are the columns of W. The other factor holds their weights.
    pub components: Side,
    /// The factor whose columns are kept at unit length while a solver runs.
    pub unit: Side,
    /// The input's numbers of samples and of features, which the meaning of some penalties depends on.
    pub input_shape: (usize, usize),
}

impl Layout {
    /// Puts a pair that is ordered (components, weights) in the order (streamed, resident), or the other way round.
    pub fn swap<V>(self, first: V, second: V) -> (V, V) {
        match self.components {
            Side::Streamed => (first, second),
            Side::Resident => (second, first),
        }
    }
}

/// What is factorised: a matrix, or a tensor that is stored as one.
pub struct Target<'a> {
    pub view: View<'a>,
    pub layout: Layout,
    /// The components that every run begins with and keeps, as unit columns.
    pub known: Option<Sheet>,
    /// The number of rows of each resident factor. A matrix has one such factor.
    pub resident_lengths: Vec<usize>,
    /// Says which indices of a tensor each row of the view stands for. It is `None` for a matrix, and for a dense
    /// tensor that is stored with one row for each index of its first axis.
    pub unfolding: Option<Unfolding<'a>>,
    /// A random subset of the rows, if the solver uses one for cheap steps or for its start.
    pub subsample: Option<Box<Subsample>>,
    /// Under least squares, a subsample was drawn and then discarded because its sum of squares was far from its share
    /// of V's. That happens when a few rows outweigh all the rest.
    pub is_uneven: bool,
}

/// A random set of V's rows. The choice depends on V's shape, the rank and the seed, and not on the values.
pub struct Subsample {
    pub target: Target<'static>,
    /// The rows of V that this process drew for the subsample, numbered from this process's first row.
    pub rows: Vec<usize>,
}

impl<'a> Target<'a> {
    pub fn matrix(view: View<'a>, layout: Layout, known: Option<Sheet>) -> Self {
        let resident_lengths = vec![view.columns()];
        Self { view, layout, known, resident_lengths, unfolding: None, subsample: None, is_uneven: false }
    }

    /// A matrix target for `view`, with this target's layout and known components.
    pub fn on<'v>(&self, view: View<'v>) -> Target<'v> {
        Target::matrix(view, self.layout, self.known.clone())
    }

    pub fn is_matrix(&self) -> bool {
        self.resident_lengths.len() == 1
    }

    /// The number of rows of the factor that holds the components.
    pub fn component_rows(&self) -> usize {
        self.layout.swap(self.view.rows, self.view.columns()).0
    }

    /// Draws a subsample, if the job's solver has a use for one. `rank` is the largest rank that will be fitted.
    pub fn with_subsample(mut self, engine: &Engine, settings: &Settings, rank: usize) -> Result<Self> {
        let view = &self.view;
        // Under a divergence the subsample serves only the start, which begins with a least-squares fit.
        let is_useful = schemes::abilities(settings.solver, Loss::Frobenius).steps_on_subsample
            && view.stats.is_complete()
            && view.weight_scale().is_none()
            && self.is_matrix()
            && self.layout.unit == Side::Resident
            && self.problem::<f64>(engine.kernel, rank, settings).streamed.penalty.allows_subsample();
        let size = subsample::size(view.rows, view.columns(), rank);
        let (true, Some(size)) = (is_useful, size) else { return Ok(self) };
        let is_drawn = |row| Stream::WarmSample.uniform(settings.seed, row) < size as f64 / view.rows as f64;
        let rows = (0..view.matrix.rows).filter(|row| is_drawn(view.first + row)).collect();
        let drawn = view.select(engine, is_drawn)?;
        let is_like_the_whole = self.is_represented_by(&drawn, settings.loss);
        self.is_uneven = settings.loss.is_least_squares() && !is_like_the_whole;
        if is_like_the_whole {
            self.subsample = Some(Box::new(Subsample { target: self.on(drawn), rows }));
        }
        Ok(self)
    }

    /// Whether some rows that were `drawn` at random can stand for all of V. They must have a nonzero value. Under
    /// least squares, their sum of squares must also be within a factor of two of their share of V's, which fails if a
    /// few rows outweigh the rest.
    pub fn is_represented_by(&self, drawn: &View<'_>, loss: Loss) -> bool {
        const UNEVEN: f64 = 2.0;
        let expected = self.view.stats.sum_of_squares * drawn.rows as f64 / self.view.rows as f64;
        let is_even = (expected / UNEVEN..=expected * UNEVEN).contains(&drawn.stats.sum_of_squares);
        drawn.stats.nonzeros > 0 && (is_even || !loss.is_least_squares())
    }

    pub fn problem<T: Real>(&self, kernel: Kernel, rank: usize, settings: &Settings) -> Problem {
        let Self { view, layout, .. } = self;
        let weighing = view.weight_scale().map(|scale| Weighing {
            scale,
            limit: settings.robust.unwrap_or(f64::INFINITY) * scale * view.gain,
        });
        let entries = if weighing.is_some() { Entries::Weighted } else { Entries::of(&view.stats) };
        let objective = Objective { weighing, ..Objective::new(settings.loss, settings.beta, entries) };
        let (samples, features) = layout.input_shape;
        let loss_ratio = objective.function().ratio_to_scikit_learn();
        // A view of a subsample has only its share of the whole matrix's magnitude.
        let magnitude = objective.function().magnitude(&view.stats)
            / objective.gain(view.gain)
            / view.share.max(f64::MIN_POSITIVE);
        let setup = Setup { settings: settings.penalty, samples, features, loss_ratio, magnitude };
        let [on_components, on_weights] = Penalty::on_w_and_h(setup, view.gain, objective.gain(view.gain));
        let known = self.known.as_ref().map_or(0, |known| known.columns);
        let (streamed, resident) = layout.swap((known, on_components), (0, on_weights));
        let factor = |side: Side, rows: usize, (known, penalty)| Factor {
            rows,
            known,
            has_unit_columns: layout.unit == side,
            penalty,
        };
        // For a tensor, R would be the Khatri–Rao product of the resident factors. An unfolded tensor never forms that
        // product, so its R is given no rows.
        let (streamed_rows, resident_rows) = self
            .unfolding
            .as_ref()
            .map_or((view.rows, view.columns()), |unfolding| (unfolding.leading[0], 0));
        let problem = Problem {
            kernel,
            rank,
            width: kernel.width::<T>(rank),
            streamed: factor(Side::Streamed, streamed_rows, streamed),
            resident: factor(Side::Resident, resident_rows, resident),
            order: self.resident_lengths.len() + 1,
            cells: self.resident_lengths.iter().fold(streamed_rows as f64, |cells, &len| cells * len as f64),
            stats: view.stats,
            objective,
        };
        problem.with_penalties_for_share(view.share)
    }

    /// Empty slots for a run's streamed factor.
    pub fn slots(&self, problem: &Problem) -> Slots {
        if self.unfolding.is_some() {
            Slots::new(problem, 0, problem.streamed.rows)
        } else {
            Slots::beside(problem, &self.view)
        }
    }

    /// Converts `score` from the engine's units. Returns the objective in the user's units, and the relative error.
    pub fn figures(&self, problem: &Problem, score: Score) -> (f64, f64) {
        let View { gain, stats, .. } = self.view;
        let relative_squares =
            if stats.sum_of_squares > 0.0 { score.squared_error / stats.sum_of_squares } else { 0.0 };
        (score.objective / problem.objective.gain(gain), relative_squares.sqrt())
    }
}
