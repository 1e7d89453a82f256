//! Where each run begins.

use std::sync::Arc;

use super::Engine;
use super::pass::Workspace;
use super::run::{Run, Target};
use super::slots::Slots;
use super::stopping::{History, Limits};
use crate::config::{Init, Loss, Settings, Solver};
use crate::error::Result;
use crate::kernel::Real;
use crate::solver::basis::Basis;
use crate::solver::start::{self, Stream};
use crate::solver::weights::Weights;
use crate::solver::{self, Method, Point, Problem};

/// The iterations of `auto` on a sample of the data.
const WARM: Limits = Limits { tolerance: 1e-5, max_iterations: 60, max_seconds: None, target_error: None };
/// The iterations of `auto` that carry another solver of a tensor past the rank-1 plateau.
const LEAD_IN: Limits = Limits { max_iterations: 5, ..WARM };

/// One run of a job.
#[derive(Clone, Copy)]
pub struct Spec {
    pub rank: usize,
    pub solver: Solver,
    pub restart: usize,
}

/// Reads the user's own factors.
pub type Given<'a, T> = Box<dyn Fn(&Engine, &Target<'_>, &Problem, &mut Slots) -> Result<Point<T>> + 'a>;

/// Turns a rehearsal's run into the start of the real one.
type Carry<T> = fn(&Engine, &Target<'_>, &Problem, Run<T>) -> Result<(Point<T>, Slots)>;

pub struct Starts<'a, T: Real> {
    pub settings: &'a Settings,
    /// For the first restart.
    pub given: Option<Given<'a, T>>,
    /// Every solver begins at the same point.
    pub shared: bool,
}

/// Whether a job's start may take a randomised SVD.
pub fn sketches(settings: &Settings) -> bool {
    settings.init_w.is_none() && matches!(settings.init, Init::Auto | Init::Nndsvd)
}

/// The size of a sample to begin on, where samples so outnumber features that a few fix W well.
pub fn warm_samples(samples: usize, features: usize, rank: usize) -> Option<usize> {
    let size = (samples / 16).min((8 * features).max(1 << 16));
    (size >= (2 * features).max(20 * rank).max(500)).then_some(size)
}

impl<T: Real> Starts<'_, T> {
    /// `largest_rank` is that of the whole job, so that a start does not depend on its company.
    pub fn begin(
        &self,
        engine: &Engine,
        target: &Target<'_>,
        specs: &[Spec],
        largest_rank: usize,
    ) -> Result<Vec<Run<T>>> {
        let Settings { init, loss, seed, .. } = *self.settings;
        let free = init == Init::Auto && self.given.is_none() && !self.shared;
        let auto = specs.iter().all(|spec| spec.solver == Solver::Auto);
        if free && !auto && target.modes.len() > 1 {
            return self.continued(
                engine,
                target,
                specs,
                self.rehearse(engine, target, specs, &LEAD_IN)?,
                lifted,
            );
        }
        let view = &target.view;
        let suits =
            free && auto && loss == Loss::Frobenius && view.stats.masked == 0 && target.modes.len() == 1;
        if let Some(size) = warm_samples(view.samples, view.matrix.features, largest_rank).filter(|_| suits) {
            let share = size as f64 / view.samples as f64;
            let sample = Target::matrix(
                view.select(engine, |sample| Stream::WarmSample.uniform(seed, sample) < share)?,
            );
            if sample.view.stats.nonzeros > 0 {
                return self.continued(
                    engine,
                    target,
                    specs,
                    self.rehearse(engine, &sample, specs, &WARM)?,
                    |_, target, problem, run| {
                        let bases = run.method.result().bases.clone();
                        Ok((Point { bases, weights: Weights::zero(problem.width) }, target.slots(problem)))
                    },
                );
            }
        }
        specs.iter().map(|spec| self.cold(engine, target, spec)).collect()
    }

    fn run(&self, problem: Problem, spec: &Spec, point: Point<T>, slots: Slots) -> Run<T> {
        let seed = start::restart_seed(self.settings.seed, spec.restart);
        Run {
            method: Method::new(&problem, spec.solver, point, self.settings.squarem_floor, seed),
            problem,
            slots,
        }
    }

    fn cold(&self, engine: &Engine, target: &Target<'_>, spec: &Spec) -> Result<Run<T>> {
        let (problem, modes) = (target.problem::<T>(engine, spec.rank, self.settings), &target.modes);
        let (mut slots, seed) =
            (target.slots(&problem), start::restart_seed(self.settings.seed, spec.restart));
        let point = match (&self.given, self.settings.init) {
            (Some(given), _) if spec.restart == 0 => given(engine, target, &problem, &mut slots)?,
            (_, Init::Uniform) => start::uniform(&problem, modes, seed),
            // Later restarts must differ, and the singular vectors would not.
            (_, Init::Auto | Init::Nndsvd) if spec.restart == 0 && modes.len() == 1 => {
                let positive = self.shared || solver::multiplicative(spec.solver, problem.loss);
                let revives = !self.shared && solver::resolved(spec.solver, problem.loss) == Solver::Auto;
                let found = engine.nndsvd(&target.view, &problem, &mut slots, seed, positive, revives)?;
                found.unwrap_or_else(|| start::random(&problem, modes, seed))
            }
            _ => start::random(&problem, modes, seed),
        };
        Ok(self.run(problem, spec, point, slots))
    }

    /// A few iterations of `auto` for each run, all on the same passes.
    fn rehearse(
        &self,
        engine: &Engine,
        target: &Target<'_>,
        specs: &[Spec],
        limits: &Limits,
    ) -> Result<Vec<Run<T>>> {
        let cold = |spec: &Spec| {
            Ok((self.cold(engine, target, &Spec { solver: Solver::Auto, ..*spec })?, History::default()))
        };
        let mut runs: Vec<(Run<T>, History)> = specs.iter().map(cold).collect::<Result<_>>()?;
        let workspace = &mut Workspace::default();
        loop {
            let going = runs.iter_mut().filter(|(_, history)| history.stop_reason(limits).is_none());
            let (mut going, histories): (Vec<_>, Vec<_>) = going.map(|(run, history)| (run, history)).unzip();
            if going.is_empty() {
                break;
            }

            let progress = engine.advance(target, &mut going, workspace)?;
            for ((run, history), progress) in going.iter().zip(histories).zip(&progress) {
                history.record::<T>(target, &run.problem, progress, engine.spent())?;
            }
        }
        Ok(runs.into_iter().map(|(run, _)| run).collect())
    }

    fn continued(
        &self,
        engine: &Engine,
        target: &Target<'_>,
        specs: &[Spec],
        rehearsed: Vec<Run<T>>,
        carry: Carry<T>,
    ) -> Result<Vec<Run<T>>> {
        let each = specs.iter().zip(rehearsed).map(|(spec, run)| {
            let problem = target.problem::<T>(engine, spec.rank, self.settings);
            carry(engine, target, &problem, run).map(|(point, slots)| self.run(problem, spec, point, slots))
        });
        each.collect()
    }
}

/// A run's result with its zeros raised a little, since a multiplicative step could not leave them.
fn lifted<T: Real>(
    engine: &Engine,
    _: &Target<'_>,
    problem: &Problem,
    run: Run<T>,
) -> Result<(Point<T>, Slots)> {
    const SHARE: f64 = 0.02;
    let Point { bases, weights } = run.method.result();
    let floor = engine
        .weight_norms::<T>(&run.slots, weights)?
        .iter()
        .map(|norm| SHARE * norm / (problem.samples as f64).sqrt())
        .collect();
    let lift = |basis: &Arc<Basis<T>>| {
        let part = basis.problem(problem);
        Basis::from_fn(&part, |row, k| {
            basis.w[row * part.width + k].wide().max(SHARE / (part.features as f64).sqrt())
        })
    };
    Ok((
        Point::normalised(bases.iter().map(lift), Weights { floor: Some(floor), ..weights.clone() }),
        run.slots,
    ))
}
