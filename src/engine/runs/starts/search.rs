//! The greedy and annealing searches for a start, after Vandaele, Gillis, Glineur and Tuyttens. A search is a series of
//! trials. A trial is a few iterations of `auto` from a point that has some of its components drawn afresh.

use std::cell::Cell;

use crate::config::{Init, Settings, Solver};
use crate::engine::Engine;
use crate::engine::pass::{Slots, batches};
use crate::engine::runs::run::{Run, Spec};
use crate::engine::runs::schedule::{Purpose, Schedule};
use crate::engine::runs::stopping::Limits;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::Real;
use crate::random::{self, Stream};
use crate::runtime::Event;
use crate::solver::init::effort::Effort;
use crate::solver::schemes::scheme::{Copies, Options};
use crate::solver::{Buffers, Point, Problem, Resident, Score, Slot, SolverState, Streamed};

/// The extra copies of the factors that a search holds: its best point and its current point.
pub const COPIES: Copies = Copies { resident: 2, streamed: 2 };

/// Annealing's first and last temperature. A trial that raises the relative error by the temperature is accepted with
/// probability 1/e.
const TEMPERATURES: (f64, f64) = (1e-3, 1e-4);

/// What becomes of a component when a trial begins.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Kept,
    Drawn,
    Absent,
}

/// The run and the score at the end of one trial of a search.
struct Tried<T: Real> {
    run: Run<T>,
    score: Score,
}

pub struct Search<'s> {
    engine: &'s Engine<'s>,
    target: &'s Target<'s>,
    settings: &'s Settings,
    problem: Problem,
    seed: u64,
    /// The number of trials that have been made.
    done: usize,
    effort: Effort,
}

impl<'s> Search<'s> {
    /// Searches from `start`, whose known components are never redrawn. Returns the run of the best trial, after some
    /// more iterations on it.
    pub fn run<T: Real>(
        engine: &'s Engine<'s>,
        target: &'s Target<'s>,
        settings: &'s Settings,
        start: Run<T>,
        seed: u64,
    ) -> Result<Run<T>> {
        let problem = start.problem;
        let effort = if settings.init == Init::Auto { Effort::SHORT } else { Effort::of(&problem) };
        let mut search = Self { engine, target, settings, problem, seed, done: 0, effort };
        let found =
            if settings.init == Init::Greedy { search.greedy(start)? } else { search.anneal(start)? };
        let polished = search.trial(&found.run, &|_| Fate::Kept, effort.polish)?;
        search.report(usize::MAX, polished.score);
        Ok(polished.run)
    }

    /// Adds one component at a time, and keeps the best of several random draws for it. That takes about half of the
    /// trials. Each remaining trial redraws one component, in turn, and is kept if it lowers the objective.
    fn greedy<T: Real>(&mut self, start: Run<T>) -> Result<Tried<T>> {
        let rank = self.problem.rank;
        let known = self.problem.known();
        let growing = self.effort.trials / 2;
        let mut grown = Tried { run: start, score: Score::default() };
        for new in known..rank {
            let fate = |k: usize| {
                if k < new {
                    Fate::Kept
                } else if k == new {
                    Fate::Drawn
                } else {
                    Fate::Absent
                }
            };
            // Later components have more ways to go wrong, so they get more of the trials.
            let place = new - known + 1;
            let count = rank - known;
            let mut best = self.trial(&grown.run, &fate, self.effort.iterations)?;
            for _ in 1..2 * growing * place / (count * (count + 1)) {
                if self.is_exact::<T>(best.score) {
                    break;
                }
                let tried = self.trial(&grown.run, &fate, self.effort.iterations)?;
                best = if tried.score.objective < best.score.objective { tried } else { best };
                self.report(self.done, best.score);
            }
            grown = best;
        }
        while self.done < self.effort.trials && !self.is_exact::<T>(grown.score) {
            let chosen = known + self.done % (rank - known);
            let tried = self.trial(
                &grown.run,
                &|k| if k == chosen { Fate::Drawn } else { Fate::Kept },
                self.effort.iterations,
            )?;
            grown = if tried.score.objective < grown.score.objective { tried } else { grown };
            self.report(self.done, grown.score);
        }
        Ok(grown)
    }

    /// Draws two components afresh in each trial, or one if the same is picked twice. Metropolis's rule accepts or
    /// rejects the result.
    fn anneal<T: Real>(&mut self, start: Run<T>) -> Result<Tried<T>> {
        let rank = self.problem.rank;
        let known = self.problem.known();
        let mut best = self.trial(&start, &|_| Fate::Kept, self.effort.iterations)?;
        drop(start);
        // The current point is `None` while it is also the best one.
        let mut current: Option<Tried<T>> = None;
        let (hot, cold) = TEMPERATURES;
        while self.done < self.effort.trials && !self.is_exact::<T>(best.score) {
            let [first, second, chance] =
                [0, 1, 2].map(|which| Stream::Search.uniform(self.seed, 3 * self.done + which));
            let chosen = [first, second].map(|draw| known + (draw * (rank - known) as f64) as usize);
            let temperature = hot * (cold / hot).powf(self.done as f64 / self.effort.trials as f64);
            let from = current.as_ref().unwrap_or(&best);
            let tried = self.trial(
                &from.run,
                &|k| if chosen.contains(&k) { Fate::Drawn } else { Fate::Kept },
                self.effort.iterations,
            )?;
            let error = |tried: &Tried<T>| (tried.score.objective / self.problem.magnitude()).sqrt();
            if error(&tried) < error(&best) {
                best = tried;
                current = None;
            } else if error(&tried) - error(from) < -temperature * chance.ln() {
                current = Some(tried);
            }
            self.report(self.done, best.score);
        }
        Ok(best)
    }

    fn is_exact<T: Real>(&self, score: Score) -> bool {
        self.problem.is_exact::<T>(score.objective)
    }

    fn report(&self, done: usize, score: Score) {
        // The final iterations on the best trial count as one more trial.
        let total = self.effort.trials + 1;
        let (_, relative_error) = self.target.figures(&self.problem, score);
        self.engine.context.observer.notify(Event::Search { done: done.min(total), total, relative_error });
    }

    fn trial<T: Real>(
        &mut self,
        from: &Run<T>,
        fate: &(dyn Fn(usize) -> Fate + Sync),
        max_iterations: usize,
    ) -> Result<Tried<T>> {
        let seed = random::bits(self.seed, Stream::Trial as u64, self.done as u64);
        self.done += 1;
        let (point, slots) = self.changed(from, fate, seed)?;
        let options = Options { seed, keeps_components: true, ..Options::default() };
        let run = Cell::new(Some(Run::new(self.problem, Solver::Auto, point, slots, options)));
        let specs = [Spec::new(self.problem.rank, Solver::Auto, 0)];
        let begin = Box::new(|_: &[Spec]| Ok(run.take().into_iter().collect()));
        let mut schedule =
            Schedule::new(self.engine, self.target, self.settings, &specs, Purpose::Rehearsal, begin);
        schedule.limits = Limits { tolerance: 1e-5, max_iterations, max_seconds: None, target_error: None };
        schedule.complete()?;
        let mut run = schedule.take_run(0)?;
        // Several trials are held at once, so each keeps nothing but its result.
        run.state = SolverState::at_rest(run.state.result().clone());
        run.slots.retain(&run.state.slots());
        Ok(Tried { run, score: schedule.entries[0].history.score })
    }

    /// Copies the result of `from`, and keeps, redraws or zeroes each component k as `fate(k)` says. A redrawn
    /// component is sparse to a random degree, and begins with little weight.
    fn changed<T: Real>(
        &self,
        from: &Run<T>,
        fate: &(dyn Fn(usize) -> Fate + Sync),
        seed: u64,
    ) -> Result<(Point<T>, Slots)> {
        let problem @ &Problem { rank, width, .. } = &self.problem;
        let old = from.state.result();
        let drawn = |factor: usize, rows: usize, row: usize, k: usize| {
            let draw = |row: usize| random::uniform(seed, (factor * rank + k) as u64, row as u64);
            let density = (rows as f64).powf(-draw(rows));
            // One entry is always set, so that no column is all zeros.
            let is_sure = row == (draw(rows + 1) * rows as f64) as usize;
            if is_sure { 1.0 } else { (1.0 - draw(row) / density).max(0.0) }
        };
        let built = old.resident.iter().enumerate().map(|(mode, factor)| {
            Resident::from_fn(&factor.problem(problem), |row, k| match fate(k) {
                Fate::Kept => factor.values[row * width + k].wide(),
                Fate::Drawn => drawn(mode + 1, factor.rows(), row, k),
                Fate::Absent => 0.0,
            })
        });
        // If S has unit columns, R is updated first, from S, so a drawn component needs random values in S. Otherwise
        // its column of S begins at zero.
        let draws_streamed = problem.streamed.has_unit_columns;
        let scale: Vec<f64> =
            (0..width).map(|k| f64::from(draws_streamed || fate(k) == Fate::Kept)).collect();
        let point = Point::new(built, Streamed::stored(Slot(0), width).times(&scale));
        let level = 1e-3 * problem.mean();
        let mut slots = self.target.slots(problem);
        let mut buffers = Buffers::<T>::default();
        slots.open::<T>(Slot(0), self.engine)?;
        for batch in batches(slots.rows, rank) {
            let rows =
                from.slots.load(&old.streamed, batch.clone(), &mut buffers.streamed, &mut buffers.slots)?;
            for k in (0..rank).filter(|&k| fate(k) != Fate::Kept) {
                let is_drawn = draws_streamed && fate(k) == Fate::Drawn;
                for (row, value) in (slots.first + batch.start..).zip(rows[k..].iter_mut().step_by(width)) {
                    *value =
                        T::of(if is_drawn { level * drawn(0, problem.streamed.rows, row, k) } else { 0.0 });
                }
            }
            slots.store(Slot(0), batch.start, rows, &mut buffers.spare[0])?;
        }
        Ok((point, slots))
    }
}
