//! The accelerators around a rule: none, SQUAREM, or `auto`'s extrapolations. Each implements [`Scheme`].
//!
//! Checkpoints store the names of these types' fields and variants, so pin a name with `serde(rename)` before you
//! change it.

mod auto;
mod geometric;
mod momentum;
mod plain;
mod revive;
pub mod scheme;
mod squarem;
pub mod subsample;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::scheme::{Copies, Options, Scheme};
use super::factors::point::Point;
use super::factors::resident::Resident;
use super::factors::streamed::Slot;
use super::problem::Problem;
use super::request::Request;
use super::rules::Rule;
use crate::catalogue::SchemeKind;
use crate::config::{Loss, Solver};
use crate::kernel::Real;

/// A scheme of any kind, in the form that a checkpoint stores.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub enum SolverState<T: Real> {
    Plain(Box<plain::Plain<T>>),
    Squarem(Box<squarem::Squarem<T>>),
    Auto(Box<auto::Auto<T>>),
    Geometric(Box<geometric::Geometric<T>>),
}

/// The properties of a solver's scheme that are needed before a run exists, to plan the memory and to choose a start.
#[derive(Clone, Copy)]
pub struct Abilities {
    pub copies: Copies,
    /// Whether the scheme takes steps on a subsample of V's rows, if one has been drawn.
    pub steps_on_subsample: bool,
    /// Whether the scheme looks for missing components. If so, a start may have all-zero components, or an S of zeros.
    pub revives: bool,
}

fn kind(solver: Solver, loss: Loss) -> SchemeKind {
    solver.scheme(loss).expect("the settings were checked, so the solver supports the loss")
}

pub fn abilities(solver: Solver, loss: Loss) -> Abilities {
    let kind = kind(solver, loss);
    let copies = match kind {
        SchemeKind::Plain => plain::copies(solver, loss),
        SchemeKind::Squarem => squarem::COPIES,
        SchemeKind::Auto => auto::COPIES,
        SchemeKind::Geometric => geometric::COPIES,
    };
    Abilities { copies, steps_on_subsample: kind == SchemeKind::Auto, revives: kind == SchemeKind::Auto }
}

impl<T: Real> SolverState<T> {
    pub fn new(problem: &Problem, solver: Solver, start: Point<T>, options: Options) -> Self {
        match kind(solver, problem.objective.loss) {
            SchemeKind::Plain => Self::at_rest(start),
            SchemeKind::Squarem => {
                Self::Squarem(Box::new(squarem::Squarem::new(start, options.squarem_floor)))
            }
            SchemeKind::Auto => Self::Auto(Box::new(auto::Auto::new(problem, start, options))),
            SchemeKind::Geometric => {
                Self::Geometric(Box::new(geometric::Geometric::new(start, options.is_warm)))
            }
        }
    }

    /// A state of the plain scheme, with `point` as both its result and its next point.
    pub fn at_rest(point: Point<T>) -> Self {
        Self::Plain(Box::new(plain::Plain::new(point)))
    }

    pub fn scheme(&self) -> &dyn Scheme<T> {
        match self {
            Self::Plain(plain) => &**plain,
            Self::Squarem(squarem) => &**squarem,
            Self::Auto(auto) => &**auto,
            Self::Geometric(geometric) => &**geometric,
        }
    }

    pub fn scheme_mut(&mut self) -> &mut dyn Scheme<T> {
        match self {
            Self::Plain(plain) => &mut **plain,
            Self::Squarem(squarem) => &mut **squarem,
            Self::Auto(auto) => &mut **auto,
            Self::Geometric(geometric) => &mut **geometric,
        }
    }

    pub fn result(&self) -> &Point<T> {
        self.scheme().result()
    }

    /// The scheme's next pass over all of V.
    pub fn request(&self, problem: &Problem, solver: Solver) -> Request<T> {
        let rule = Rule::of(solver, problem);
        let taken = self.slots();
        let mut free = (0..).map(Slot).filter(|slot| !taken.contains(slot));
        let free = [(); 2].map(|()| free.next().unwrap_or(Slot(0)));
        // An iteration first updates the factor whose columns are not kept at unit length. If that is R, the first pass
        // leaves S unchanged, and only gathers the sums for the update of R.
        let waits =
            problem.streamed.has_unit_columns && !self.scheme().has_begun() && !rule.is_simultaneous();
        let skips_update = waits || problem.streamed.known == problem.rank;
        Request { skips_update, ..self.scheme().request(problem, rule, free) }
    }

    /// Adapts a state from a checkpoint to the problem. Equal resident factors are merged into one allocation, as
    /// before the checkpoint, because the memory plan assumes that.
    pub fn restore(&mut self, problem: &Problem) {
        let mut distinct: Vec<Arc<Resident<T>>> = Vec::new();
        for point in self.scheme_mut().points() {
            point.adapt(problem);
            for factor in &mut point.resident {
                match distinct.iter().find(|other| other.is_same(factor)) {
                    Some(same) => *factor = same.clone(),
                    None => distinct.push(factor.clone()),
                }
            }
        }
    }

    /// The sorted slots of S that the scheme's result and its next point refer to.
    pub fn slots(&self) -> Vec<Slot> {
        let mut slots = self.result().streamed.slots();
        slots.extend(self.scheme().next().streamed.slots());
        slots.sort();
        slots.dedup();
        slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::Kernel;
    use crate::solver::init::start;
    use crate::solver::penalty::Penalty;
    use crate::solver::penalty::terms::Setup;
    use crate::solver::problem::{Entries, Factor, Objective};
    use crate::store::Stats;

    #[test]
    fn a_restored_solver_holds_a_shared_resident_factor_once() {
        let kernel = Kernel::choose().unwrap();
        let setup =
            Setup { settings: Default::default(), samples: 5, features: 4, loss_ratio: 2.0, magnitude: 1.0 };
        let [on_w, on_h] = Penalty::on_w_and_h(setup, 1.0, 1.0);
        let problem = Problem {
            kernel,
            rank: 2,
            width: kernel.width::<f32>(2),
            streamed: Factor { rows: 5, known: 0, has_unit_columns: false, penalty: on_h },
            resident: Factor { rows: 4, known: 0, has_unit_columns: true, penalty: on_w },
            order: 2,
            cells: 20.0,
            stats: Stats::default(),
            objective: Objective::new(Loss::Frobenius, None, Entries::All),
        };
        let start = start::uniform(&problem, &[4], 0);
        let solver = SolverState::<f32>::new(&problem, Solver::Hals, start, Options::default());
        let mut stored = Vec::new();
        ciborium::into_writer(&solver, &mut stored).unwrap();
        let mut restored: SolverState<f32> = ciborium::from_reader(&stored[..]).unwrap();
        restored.restore(&problem);
        assert_eq!(
            [&solver, &restored].map(|solver| Arc::strong_count(&solver.result().resident[0])),
            [2, 2]
        );
    }
}
