//! Defines a [`Run`], which is a solver's state with its copies of the streamed factor, and the pass that advances
//! several runs together.

use super::stopping::History;
use crate::config::Solver;
use crate::engine::pass::{PassBuffers, Slots, Summed};
use crate::engine::solution::{Estimate, ROUNDINGS_OF_A_SCORE, Solution};
use crate::engine::target::Target;
use crate::engine::visitors::update::Update;
use crate::engine::{Engine, Spent};
use crate::error::{Error, Result};
use crate::kernel::Real;
use crate::runtime::Step;
use crate::solver::factors::point::Balance;
use crate::solver::schemes::scheme::Options;
use crate::solver::{
    Block, Contraction, Entries, Point, Problem, Progress, Request, Score, Slab, SolverState, Totals,
};

pub struct Run<T: Real> {
    pub problem: Problem,
    pub solver: Solver,
    pub state: SolverState<T>,
    pub slots: Slots,
}

impl<T: Real> Run<T> {
    /// A run at its `start`, whose streamed factor is stored in `slots`.
    pub fn new(problem: Problem, solver: Solver, start: Point<T>, slots: Slots, options: Options) -> Self {
        Self { state: SolverState::new(&problem, solver, start, options), problem, solver, slots }
    }
}

/// The choices that distinguish one run of a job from the others.
#[derive(Clone, Copy)]
pub struct Spec {
    pub rank: usize,
    pub solver: Solver,
    pub restart: usize,
    /// The run first began from a fit to the subsample, and a pass over all of V rejected that start. The run has begun
    /// again, and does not use the subsample.
    pub was_misled: bool,
}

impl Spec {
    pub fn new(rank: usize, solver: Solver, restart: usize) -> Self {
        Self { rank, solver, restart, was_misled: false }
    }
}

impl Engine<'_> {
    /// Adds the column sums and the Gram matrix of the whole of S to `request`, where the penalty needs them, since one
    /// tile cannot supply them. If there is a penalty and S is to have unit columns, this also rescales the request's
    /// factors so that it does.
    pub(super) fn with_penalty<T: Real>(
        &self,
        problem: &Problem,
        slots: &Slots,
        mut request: Request<T>,
    ) -> Result<Request<T>> {
        let streamed = &problem.streamed;
        let is_needed =
            streamed.penalty.reads_own_factor() || (streamed.has_unit_columns && problem.is_penalised());
        if !is_needed || request.skips_update {
            return Ok(request);
        }
        request.streamed_sums = slots.column_sums::<T>(&request.point.streamed, self.context)?;
        if streamed.has_unit_columns {
            // An extrapolation or a simultaneous step leaves S off unit length, and some rules' steps depend on that.
            let squares: Vec<f64> = request.streamed_sums.iter().map(|column| column.squares).collect();
            let balance = Balance::new::<T>(problem, &squares);
            request.point = balance.apply(problem, &request.point);
            request
                .streamed_sums
                .iter_mut()
                .zip(balance.streamed)
                .for_each(|(column, by)| *column = column.times(by));
        }
        if streamed.penalty.is_on_w && streamed.penalty.couples_components() {
            request.streamed_gram = slots.gram::<T>(&request.point.streamed, self.context)?;
        }
        Ok(request)
    }

    /// Advances all the runs by one shared pass over V, after any steps that they ask for on the subsample. If any run
    /// can report an iteration without a pass, this returns those reports and makes no pass. After an interruption, the
    /// runs can go on as if this had not been called.
    pub fn advance<T: Real>(
        &self,
        target: &Target<'_>,
        runs: &mut [&mut Run<T>],
        pass_buffers: &mut PassBuffers<T>,
    ) -> Result<Vec<Progress>> {
        let reports: Vec<_> = runs.iter_mut().map(|run| run.state.scheme_mut().report()).collect();
        if reports.iter().any(Option::is_some) {
            return Ok(reports.into_iter().map(Option::unwrap_or_default).collect());
        }
        if let Some(subsample) = &target.subsample {
            self.step_on_subsample(subsample, runs, pass_buffers)?;
        }
        let mut requests = Vec::new();
        for Run { problem, solver, state, slots } in runs.iter_mut().map(|run| &mut **run) {
            let request = self.with_penalty(problem, slots, state.request(problem, *solver))?;
            for slot in request.keep.into_iter().chain([request.store]) {
                slots.open::<T>(slot, self)?;
            }
            requests.push(request);
        }
        let view = &target.view;
        if let Some(unfolding) = &target.unfolding {
            let ([run], [request]) = (runs, &requests[..]) else {
                unreachable!("runs on an unfolded tensor go one at a time")
            };
            let Run { problem, state, slots, .. } = &mut **run;
            let absorb =
                |totals: &Totals<'_, T>| Ok(vec![state.scheme_mut().absorb(problem, request, totals)?]);
            return unfolding.with_totals(self, view, (problem, slots), request, pass_buffers, absorb);
        }

        let each = runs.iter().zip(&requests);
        let updates: Vec<_> = each
            .map(|(run, request)| Update::new(&run.problem, request, &run.slots, view.is_sparse()))
            .collect();
        let sums = self.update_pass(view, &updates, pass_buffers)?;
        let mut found = Vec::new();
        for ((update, run), request) in updates.into_iter().zip(runs.iter()).zip(&requests) {
            found.push(match &update.prober {
                Some(prober) => prober.candidates(self, view, &update.held, &run.slots, request.store)?,
                None => None,
            });
        }
        let mut progress = Vec::new();
        // Each request is dropped once it is absorbed, which frees the R that it holds.
        let mut each = requests.into_iter().zip(found);
        sums.try_for_each(|number, layout, Summed { blocks, lines }| {
            let (request, candidates) = each.next().expect("every run has made a request");
            let run = &mut *runs[number];
            let slab = Slab { kernel: self.kernel, values: &blocks[layout.block(Block::Cross)] };
            let contraction = (run.problem.order > 2).then_some(&slab as &dyn Contraction<T>);
            let totals = Totals { layout, blocks, lines, candidates, contraction };
            run.state.scheme_mut().absorb(&run.problem, &request, &totals).map(|own| progress.push(own))
        })?;
        Ok(progress)
    }

    /// The factors of a run's result, whose score the run reported as `score`.
    pub fn solution<T: Real>(&self, run: &Run<T>, score: Score) -> Result<Solution> {
        let solution =
            Solution::of_point(run.state.result(), &run.slots, run.problem.streamed.rows, self.context)?;
        let estimate = Estimate { score, uncertainty: ROUNDINGS_OF_A_SCORE * T::ROUNDING, unpredicted: 0 };
        // The run's score is dropped in two cases. With missing entries, it is only an upper bound, or its rounding
        // error is unknown. Under a divergence, zeros in known components can make a prediction zero, and only an audit
        // counts such predictions.
        let objective = run.problem.objective;
        let is_sure = objective.entries == Entries::All
            && (objective.loss.is_least_squares() || run.problem.known() == 0);
        Ok(Solution { estimate: is_sure.then_some(estimate), ..solution })
    }
}

impl History {
    /// Adds a line to the trace for each iterate in `progress`. Fails if an iterate's objective is not finite.
    pub fn record<T: Real>(
        &mut self,
        target: &Target<'_>,
        problem: &Problem,
        progress: &Progress,
        spent: Spent,
    ) -> Result<()> {
        for &score in &progress.iterates {
            let iteration = self.lines();
            if !score.objective.is_finite() {
                return Err(Error::data(format!(
                    "the arithmetic overflowed in iteration {iteration}.\nTry `precision = \"f64\"`, or a start and penalties nearer to the scale of the data."
                )));
            }
            let (objective, relative_error) = target.figures(problem, score);
            self.recent.push(Step {
                iteration,
                passes: spent.passes,
                seconds: spent.seconds,
                objective,
                relative_error,
            });
            self.score = score;
            self.exploring = progress.exploring;
            self.noise =
                target.figures(problem, Score { objective: T::ROUNDING * problem.magnitude(), ..score }).0;
        }
        Ok(())
    }
}
