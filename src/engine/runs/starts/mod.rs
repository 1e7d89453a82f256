//! Where each run begins.
//!
//! Several kinds of start begin with a *rehearsal*: a short fit whose only purpose is to find the starting point. It is
//! made on a subsample, on the square roots of V, or on V itself.

pub mod given;
mod lift;
pub mod search;

use std::cell::Cell;

use self::given::Given;
use self::search::Search;
use super::run::{Run, Spec};
use super::schedule::{Begin, Purpose, Schedule};
use super::stopping::Limits;
use crate::config::{Init, Loss, Settings, Solver};
use crate::engine::Engine;
use crate::engine::pass::Slots;
use crate::engine::solution::{FactorRows, Solution};
use crate::engine::target::Target;
use crate::engine::visitors::sketch::Wanted;
use crate::error::Result;
use crate::kernel::Real;
use crate::random::Stream;
use crate::solver::init::{effort, start};
use crate::solver::schemes::abilities;
use crate::solver::schemes::scheme::Options;
use crate::solver::{Point, Problem, Resident, Score, Streamed};
use crate::store::Sheet;

/// The limits of a rehearsal on a subsample.
const ON_SUBSAMPLE: Limits =
    Limits { tolerance: 1e-5, max_iterations: 60, max_seconds: None, target_error: None };
/// The limits of a rehearsal that carries a tensor's run past the plateau near the rank-1 fit.
const PAST_PLATEAU: Limits = Limits { max_iterations: 5, ..ON_SUBSAMPLE };
/// The limits of a rehearsal on the square roots of V.
const ON_ROOTS: Limits = Limits { max_iterations: 15, ..ON_SUBSAMPLE };

/// The limits of a rehearsal on the subsample under a divergence. It continues from a least-squares fit to the square
/// roots of the subsample's values.
const UNDER_DIVERGENCE: Limits = Limits { max_iterations: 20, ..ON_SUBSAMPLE };

/// The limits of the few `hals` iterations that begin a matrix's first restart when the subsample does not represent V.
/// That is so if its sum of squares is far from its share of V's, or if a pass over V rejects the start that it gave.
/// Both happen when a few rows outweigh the rest.
const GENTLY: Limits = Limits { max_iterations: 6, ..ON_SUBSAMPLE };

/// Reads the user's own starting factors.
pub type ReadGiven<'a> = Box<dyn Fn(&Engine, &Target<'_>, &Problem) -> Result<Given> + 'a>;

/// Turns a rehearsal's run into the start of the real one.
type Carry<T> = fn(&Engine, &Target<'_>, &Problem, Run<T>) -> Result<(Point<T>, Slots)>;

pub struct Starts<'a> {
    pub engine: &'a Engine<'a>,
    pub settings: &'a Settings,
    /// The start of the first restart, if the user gave one.
    pub given: Option<ReadGiven<'a>>,
    pub purpose: Purpose,
}

/// `settings` with the loss changed to least squares, for a rehearsal. If the job's loss is a divergence, its penalties
/// are dropped, since they were chosen for that loss.
fn for_least_squares(settings: &Settings) -> Settings {
    let penalty = if settings.loss.is_least_squares() { settings.penalty } else { Default::default() };
    Settings { loss: Loss::Frobenius, penalty, ..settings.clone() }
}

impl<'a> Starts<'a> {
    /// Makes a schedule with a run for each of `specs`. No run has begun yet.
    pub fn schedule<T: Real>(self, target: &'a Target<'a>, specs: &[Spec]) -> Schedule<'a, T> {
        let Self { engine, settings, purpose, .. } = self;
        Schedule::new(
            engine,
            target,
            settings,
            specs,
            purpose,
            Box::new(move |specs| self.begin(target, specs)),
        )
    }

    fn problem<T: Real>(&self, target: &Target<'_>, spec: &Spec) -> Problem {
        target.problem::<T>(self.engine.kernel, spec.rank, self.settings)
    }

    fn seed(&self, spec: &Spec) -> u64 {
        start::restart_seed(self.settings.seed, spec.restart)
    }

    fn begin<T: Real>(&self, target: &Target<'_>, specs: &[Spec]) -> Result<Vec<Run<T>>> {
        let Settings { init, loss, .. } = *self.settings;
        let each = |start: &dyn Fn(&Spec) -> Result<Run<T>>| specs.iter().map(start).collect();
        if matches!(init, Init::Greedy | Init::Anneal) {
            return each(&|spec| self.searched(target, spec));
        }
        if init != Init::Auto || self.given.is_some() || self.purpose != Purpose::Fit {
            return each(&|spec| self.cold(target, spec));
        }
        if self.settings.solver != Solver::Auto {
            if target.is_matrix() {
                return each(&|spec| self.cold(target, spec));
            }
            return self.carried(
                target,
                specs,
                self.rehearse(target, specs, PAST_PLATEAU)?,
                lift::with_floor,
            );
        }
        let subsample = target.subsample.as_ref().map(|subsample| &subsample.target);
        if !loss.is_least_squares() {
            if !target.view.stats.is_complete() || target.known.is_some() {
                return each(&|spec| self.cold(target, spec));
            }
            let roots = target.on(subsample.unwrap_or(target).view.rooted());
            let settings = &for_least_squares(self.settings);
            let rehearsed = Starts { settings, given: None, ..*self }.rehearse(&roots, specs, ON_ROOTS)?;
            let Some(subsample) = subsample else {
                return self.carried(target, specs, rehearsed, lift::from_roots);
            };
            let fitted = self.go_on(
                subsample,
                self.carried(subsample, specs, rehearsed, lift::from_roots)?,
                UNDER_DIVERGENCE,
            )?;
            let each = specs.iter().zip(fitted).map(|(spec, (run, _))| {
                self.near(
                    target,
                    spec,
                    &FactorRows::of_resident(run.state.result().resident[0].clone(), spec.rank),
                )
            });
            return each.collect();
        }
        match subsample {
            // A run `was_misled` if a pass over all of V rejected the start that it got from the subsample. If any of
            // `specs` was, none of them starts from the subsample.
            Some(subsample) if !specs.iter().any(|spec| spec.was_misled) => {
                self.warm(target, subsample, specs)
            }
            _ => each(&|spec| {
                if spec.restart == 0 && target.is_matrix() && (spec.was_misled || target.is_uneven) {
                    return self.gentle(target, spec);
                }
                let is_small = effort::is_small(target.view.rows, target.view.columns(), spec.rank);
                let is_worth_a_search = target.is_matrix() && spec.restart == 0 && spec.rank > 1 && is_small;
                if is_worth_a_search { self.searched(target, spec) } else { self.cold(target, spec) }
            }),
        }
    }

    /// Starts with a few plain iterations of `hals`. Where a few rows outweigh the rest, the long first steps of `auto`
    /// often let those rows take more components than they need.
    fn gentle<T: Real>(&self, target: &Target<'_>, spec: &Spec) -> Result<Run<T>> {
        let plain = self.cold(target, &Spec { solver: Solver::Hals, ..*spec })?;
        let (Run { problem, state, slots, .. }, _) = self.go_on(target, vec![plain], GENTLY)?.swap_remove(0);
        Ok(Run::new(problem, spec.solver, state.result().clone(), slots, self.options(target, spec)))
    }

    /// Starts each run from a rehearsal on the subsample. The rehearsal's limit is what about four passes over V would
    /// cost, but always 30 to 60 iterations.
    fn warm<T: Real>(
        &self,
        target: &Target<'_>,
        subsample: &Target<'_>,
        specs: &[Spec],
    ) -> Result<Vec<Run<T>>> {
        let scale = target.view.rows as f64 / subsample.view.rows as f64;
        let affordable = 15 * target.view.rows / (4 * subsample.view.rows);
        let limits =
            Limits { max_iterations: affordable.clamp(30, ON_SUBSAMPLE.max_iterations), ..ON_SUBSAMPLE };
        let each =
            specs.iter().zip(self.rehearse(subsample, specs, limits)?).map(|(spec, (rehearsal, score))| {
                let problem = self.problem::<T>(target, spec);
                let point = rehearsal.state.result().with_streamed(Streamed::zero(problem.width));
                let options = Options {
                    is_warm: true,
                    expected_objective: Some(scale * score.objective),
                    ..self.options(target, spec)
                };
                Run::new(problem, spec.solver, point, target.slots(&problem), options)
            });
        Ok(each.collect())
    }

    /// Adds a run to `schedule` that fits all of `target`, starting from `components` that were fitted to a subsample.
    /// Returns the run's number.
    pub fn finish<T: Real>(
        self,
        schedule: &mut Schedule<'a, T>,
        target: &'a Target<'a>,
        components: FactorRows,
    ) -> Result<usize> {
        let mut checksum = crc32fast::Hasher::new();
        for rows in components.batches(0..components.count) {
            checksum.update(bytemuck::cast_slice(&components.read(rows)?));
        }
        let begin =
            move |specs: &[Spec]| specs.iter().map(|spec| self.near(target, spec, &components)).collect();
        schedule.add_finishing_run(target, checksum.finalize(), Box::new(begin))
    }

    /// Starts a run from `components` that were fitted to a subsample, and so are already near the answer. The target's
    /// components must be its resident factor.
    fn near<T: Real>(&self, target: &Target<'_>, spec: &Spec, components: &FactorRows) -> Result<Run<T>> {
        let problem = self.problem::<T>(target, spec);
        let loss = problem.objective.loss;
        let lifted = spec.solver.keeps_zeros(loss).then(|| lift::for_new_rows(components, problem.known()));
        let values =
            lifted.as_ref().unwrap_or(components).padded::<T>(0..problem.resident.rows, problem.width)?;
        let built = Resident::build(&problem, |piece| piece.rows.copy_from_slice(&values[piece.places]));
        let streamed = match abilities(spec.solver, loss).revives {
            true => Streamed::zero(problem.width),
            false => lift::even(&problem, &built.factor.sums),
        };
        let point = Point { resident: vec![built.factor.into()], streamed };
        let options = Options { is_warm: true, ..self.options(target, spec) };
        Ok(Run::new(problem, spec.solver, point, target.slots(&problem), options))
    }

    /// Starts a run from the best point of a greedy or an annealing search. The search always uses least squares. If
    /// the job's loss is a divergence, the search fits the square roots of V, unless values are missing or components
    /// are known. There is no search if the user gave this run's start, or if all the components are known.
    fn searched<T: Real>(&self, target: &Target<'_>, spec: &Spec) -> Result<Run<T>> {
        let engine = self.engine;
        let problem = self.problem::<T>(target, spec);
        if (self.given.is_some() && spec.restart == 0) || problem.known() == problem.rank {
            return self.cold(target, spec);
        }
        let loss = problem.objective.loss;
        let subsample = self.search_subsample(target, &problem)?;
        let searched = subsample.as_ref().unwrap_or(target);
        let takes_roots = !loss.is_least_squares() && problem.stats.is_complete() && problem.known() == 0;
        let roots = takes_roots.then(|| target.on(searched.view.rooted()));
        let searched = roots.as_ref().unwrap_or(searched);

        let settings = &for_least_squares(self.settings);
        let rehearsals = Starts { settings, given: None, ..*self };
        let rehearsal = &Spec { solver: Solver::Auto, ..*spec };
        let mut found =
            Search::run(engine, searched, settings, rehearsals.cold(searched, rehearsal)?, self.seed(spec))?;
        let is_compared = self.purpose == Purpose::Comparison;
        if subsample.is_some() && !takes_roots {
            let point = found.state.result().with_streamed(Streamed::zero(problem.width));
            let options = Options { seed: self.seed(spec), ..Options::default() };
            found = Run::new(
                rehearsals.problem::<T>(target, spec),
                Solver::Auto,
                point,
                target.slots(&problem),
                options,
            );
            if is_compared || !abilities(spec.solver, loss).revives {
                // The solver cannot start with S at zero, so one pass finds an S for it.
                engine.advance(target, &mut [&mut found], &mut Default::default())?;
            }
        }
        let (point, slots) = if takes_roots {
            lift::from_roots(engine, target, &problem, found)?
        } else if is_compared || spec.solver.keeps_zeros(loss) {
            lift::with_floor(engine, target, &problem, found)?
        } else {
            (found.state.result().clone(), found.slots)
        };
        let options = self.options(target, spec);
        Ok(Run::new(
            problem,
            spec.solver,
            point,
            slots,
            Options { is_warm: options.subsample_rows.is_some(), ..options },
        ))
    }

    /// A random subsample of V for a search to work on. It is `None` if the search is to use all the rows.
    fn search_subsample(&self, target: &Target<'_>, problem: &Problem) -> Result<Option<Target<'static>>> {
        let size = (2 * target.view.columns()).max(200 * problem.rank).max(2000);
        let share = size as f64 / target.view.rows as f64;
        if share > 0.5 || !target.is_matrix() || problem.streamed.has_unit_columns {
            return Ok(None);
        }
        let view = target
            .view
            .select(self.engine, |row| Stream::SearchSample.uniform(self.settings.seed, row) < share)?;
        Ok((view.stats.nonzeros > 0).then(|| target.on(view)))
    }

    fn options(&self, target: &Target<'_>, spec: &Spec) -> Options {
        let subsample = if spec.was_misled { None } else { target.subsample.as_ref() };
        Options {
            seed: self.seed(spec),
            squarem_floor: self.settings.squarem_floor,
            subsample_rows: subsample.map(|subsample| subsample.target.view.rows),
            is_uneven: spec.was_misled || target.is_uneven,
            ..Options::default()
        }
    }

    /// Starts with no rehearsal: from the user's factors, from the singular vectors, or at random.
    fn cold<T: Real>(&self, target: &Target<'_>, spec: &Spec) -> Result<Run<T>> {
        let engine = self.engine;
        let problem = self.problem::<T>(target, spec);
        let lengths = &target.resident_lengths;
        let seed = self.seed(spec);
        let mut slots = target.slots(&problem);
        let point = match (&self.given, &target.known, self.settings.init) {
            (Some(read), ..) if spec.restart == 0 => {
                engine.start_from(target, &problem, &mut slots, read(engine, target, &problem)?, seed)?
            }
            (_, Some(known), _) => {
                let given = Given {
                    components: self.beside_known::<T>(target, &problem, spec, known)?,
                    weights: None,
                };
                engine.start_from(target, &problem, &mut slots, given, seed)?
            }
            (.., Init::Uniform) => start::uniform(&problem, lengths, seed),
            // Only the first restart uses the singular vectors, since they would give every restart the same start.
            (.., Init::Auto | Init::Nndsvd) if spec.restart == 0 && target.is_matrix() => {
                let loss = problem.objective.loss;
                let is_shared = self.purpose == Purpose::Comparison;
                let wanted = Wanted {
                    is_positive: is_shared || spec.solver.keeps_zeros(loss),
                    may_have_dead: !is_shared && abilities(spec.solver, loss).revives,
                };
                let found = engine.nndsvd(target, &problem, &mut slots, seed, wanted)?;
                found.unwrap_or_else(|| start::random(&problem, lengths, seed))
            }
            _ => start::random(&problem, lengths, seed),
        };
        Ok(Run::new(problem, spec.solver, point, slots, self.options(target, spec)))
    }

    /// Starting components: the `known` ones, followed by those to be learned. The latter are random, unless `init` is
    /// `nndsvd` and this is the first restart. Singular vectors are not the default, since they would mostly repeat the
    /// known components.
    fn beside_known<T: Real>(
        &self,
        target: &Target<'_>,
        problem: &Problem,
        spec: &Spec,
        known: &Sheet,
    ) -> Result<FactorRows> {
        let Engine { kernel, context, .. } = *self.engine;
        let seed = self.seed(spec);
        let learned = problem.rank - known.columns;
        let rest = problem.without_known().with_rank(learned, kernel.width::<T>(learned));
        let mut singular = None;
        if self.settings.init == Init::Nndsvd && spec.restart == 0 && learned > 0 {
            let mut slots = target.slots(&rest);
            let wanted = Wanted { is_positive: true, may_have_dead: false };
            if let Some(point) = self.engine.nndsvd::<T>(target, &rest, &mut slots, seed, wanted)? {
                let Solution { streamed, mut resident, .. } =
                    Solution::of_point(&point, &slots, target.view.rows, context)?;
                singular = Some(target.layout.swap(streamed, resident.swap_remove(0)).0.gathered(context)?);
            }
        }
        let shape = if self.settings.init == Init::Uniform { |value| value } else { start::skewed };
        let components = Sheet::build((known.rows, problem.rank), context, &mut |rows| {
            let given = known.read(rows.clone())?;
            let singular = singular.as_ref().map(|vectors| vectors.read(rows.clone())).transpose()?;
            let entry = |row: usize, k: usize| match (k.checked_sub(known.columns), &singular) {
                (None, _) => given[row * known.columns + k],
                (Some(k), Some(singular)) => singular[row * learned + k],
                (Some(k), None) => shape(start::entry(&rest, seed, 0, rows.start + row, k)),
            };
            Ok((0..rows.len() * problem.rank).map(|at| entry(at / problem.rank, at % problem.rank)).collect())
        })?;
        components.normalise()?;
        Ok(FactorRows::of_sheet(components))
    }

    /// For each spec, runs a short fit with `auto` until `limits` stop it, to find a starting point for the real run.
    /// The fits share their passes. Returns each fit with its last score.
    fn rehearse<T: Real>(
        &self,
        target: &Target<'_>,
        specs: &[Spec],
        limits: Limits,
    ) -> Result<Vec<(Run<T>, Score)>> {
        let specs: Vec<Spec> = specs.iter().map(|spec| Spec { solver: Solver::Auto, ..*spec }).collect();
        let begin = Box::new(|specs: &[Spec]| specs.iter().map(|spec| self.cold(target, spec)).collect());
        self.complete(target, &specs, begin, limits)
    }

    /// Continues `runs` as rehearsals until `limits` stop them. Returns each run with its last score.
    fn go_on<T: Real>(
        &self,
        target: &Target<'_>,
        runs: Vec<Run<T>>,
        limits: Limits,
    ) -> Result<Vec<(Run<T>, Score)>> {
        let specs: Vec<Spec> = runs.iter().map(|run| Spec::new(run.problem.rank, run.solver, 0)).collect();
        let runs = Cell::new(runs);
        self.complete(target, &specs, Box::new(|_: &[Spec]| Ok(runs.take())), limits)
    }

    fn complete<'s, T: Real>(
        &'s self,
        target: &'s Target<'s>,
        specs: &[Spec],
        begin: Begin<'s, T>,
        limits: Limits,
    ) -> Result<Vec<(Run<T>, Score)>> {
        let mut schedule =
            Schedule::new(self.engine, target, self.settings, specs, Purpose::Rehearsal, begin);
        schedule.limits = limits;
        schedule.complete()?;
        (0..specs.len())
            .map(|index| Ok((schedule.take_run(index)?, schedule.entries[index].history.score)))
            .collect()
    }

    fn carried<T: Real>(
        &self,
        target: &Target<'_>,
        specs: &[Spec],
        rehearsed: Vec<(Run<T>, Score)>,
        carry: Carry<T>,
    ) -> Result<Vec<Run<T>>> {
        let each = specs.iter().zip(rehearsed).map(|(spec, (rehearsal, _))| {
            let problem = self.problem::<T>(target, spec);
            let (point, slots) = carry(self.engine, target, &problem, rehearsal)?;
            Ok(Run::new(problem, spec.solver, point, slots, self.options(target, spec)))
        });
        each.collect()
    }
}
