//! `transform`: H for new samples, with W fixed. `matching` lines their features up with the model's.

mod matching;

use super::lifecycle::conclude::Kept;
use super::lifecycle::given::basis_of;
use super::lifecycle::{self, Job};
use crate::config::{Loss, Precision, Settings, Solver, StopReason};
use crate::dataset::Dataset;
use crate::engine::needs::{Needs, Shape};
use crate::engine::pass::View;
use crate::engine::runs::{Factors, Target};
use crate::engine::visitors::Projected;
use crate::error::Result;
use crate::input::Source;
use crate::kernel::Real;
use crate::output::folder::Command;
use crate::output::{Model, Outcome};
use crate::runtime::{Observer, Step};
use crate::solver::{Origin, Point, Problem, Slot, Weights};

/// The nonnegative weights of the source's samples on the model's components, in one pass.
///
/// The model's own preparation, loss and penalties apply, whatever `settings` says of them, unless it is a bare table.
/// Features are matched by name where both sides have names, and by position otherwise.
pub fn transform(
    model: &Model,
    settings: &Settings,
    source: &Source<'_>,
    observer: &dyn Observer,
) -> Result<Outcome> {
    let asked = &settings.with_recipe(Command::Transform);
    let mut model = model.under(asked);
    let mut settings = model.settings_for(asked)?;
    settings.solver = if settings.loss == Loss::Kl { Solver::Mu } else { Solver::Anls };
    if settings.precision == Precision::Auto && model.settings().precision == Precision::F64 {
        settings.precision = Precision::F64;
    }
    let mut checksum = crc32fast::Hasher::new();
    model.w().iter().for_each(|value| checksum.update(&value.to_le_bytes()));
    model.component_names.iter().flatten().for_each(|name| checksum.update(name.as_bytes()));
    model
        .names
        .iter()
        .flatten()
        .flatten()
        .filter(|_| model.table.is_some())
        .for_each(|name| checksum.update(name.as_bytes()));
    let identity = format!(" model:{:08x}", checksum.finalize());
    lifecycle::run(Command::Transform, &settings, (source, &identity), observer, |job| {
        let (mut dataset, _) = job.load(source)?;
        dataset.fingerprint += &identity;
        if let Some(table) = &model.table {
            table.require_upright(dataset.feature_names.as_ref())?;
            model.to_mut().names = table.feature_names(dataset.feature_names.as_ref());
        }
        let model = &*model;
        let rows = matching::rows(model, asked, &dataset, &job.context)?;
        if dataset.double {
            solve::<f64>(job, dataset, model, &rows)
        } else {
            solve::<f32>(job, dataset, model, &rows)
        }
    })
}

/// `rows` has the model's row for each feature of the input, and then the rows that are left.
fn solve<T: Real>(
    job: &Job<'_>,
    mut dataset: Dataset<'_>,
    model: &Model,
    rows: &[Option<usize>],
) -> Result<Option<Outcome>> {
    let (settings, rank) = (job.settings, model.w().ncols());
    let shape = Shape { features: rows.len(), ..(&dataset).into() };
    let engine = job.engine(Needs::of_projection(shape, job.kernel, settings, rank), &mut dataset)?;
    let target = Target::matrix(View::whole::<T>(&engine, &dataset, rank)?);
    let problem = target.problem::<T>(&engine, rank, settings);
    let built =
        basis_of::<T>(&Problem { features: rows.len(), ..problem }, model.w(), |feature| rows[feature]);
    let scale = built.norms.iter().map(|&norm| if norm > 0.0 { norm.recip() } else { 0.0 }).collect();
    let point =
        Point { bases: vec![built.basis.into()], weights: Weights::new(Origin::Stored(Slot(0)), scale) };
    let Projected { slots, score, unconverged } = engine.project(&target.view, &problem, &point, settings)?;
    if unconverged > 0 {
        job.context.warn(format!(
            "the weights of {unconverged} samples reached `max_iterations` before they converged"
        ));
    }

    let ((objective, relative_error), spent) = (target.figures(settings.loss, score), engine.spent());
    let trace =
        vec![Step { iteration: 1, passes: spent.passes, seconds: spent.seconds, objective, relative_error }];
    let factors = Factors::unordered(point, slots, target.view.gain);
    let kept = Kept {
        factors,
        input_norm: target.view.norm(),
        solver: settings.solver,
        stop_reason: if unconverged > 0 { StopReason::MaxIterations } else { StopReason::Tolerance },
        trace,
        restarts: None,
        consensus: None,
    };
    job.deliver(&engine, &dataset, &kept, Some(model), Vec::new())
}
