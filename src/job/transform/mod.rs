//! `transform`: H for new samples, with W fixed. `matching` lines their features up with the model's, and `components`
//! its rows with theirs.

mod components;
mod matching;
mod origins;

use std::path::Path;

use super::lifecycle::conclude::Kept;
use crate::input::formats::Parts;

use super::lifecycle::{self, Job};
use crate::config::{Loss, Precision, Settings, Solver, StopReason};
use crate::dataset::Dataset;
use crate::engine::needs::Needs;

use crate::engine::runs::Factors;
use crate::engine::visitors::Projected;
use crate::error::Result;
use crate::input::Source;
use crate::kernel::Real;
use crate::output::folder::Command;
use crate::output::{Model, Outcome};
use crate::runtime::{Context, Files, Observer, Step, machine};
use crate::store::{Sheet, steps};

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
    for rows in steps(0..model.shape().0, 1 << 10) {
        checksum.update(&model.rows(rows)?.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>());
    }
    model.component_names.iter().flatten().for_each(|name| checksum.update(name.as_bytes()));
    for names in model.names.iter().filter(|_| model.table.is_some()) {
        names.for_each(|_, name| checksum.update(name.as_bytes()))?;
    }
    let source = &Source { learned: model.learned.clone(), ..source.clone() };
    let identity = format!(" model:{:08x}", checksum.finalize());
    lifecycle::run(Command::Transform, &settings, (source, &identity), observer, |job| {
        let (mut dataset, _) = job.load(source)?;
        dataset.fingerprint += &identity;
        if let Some(table) = &model.table {
            table.require_upright(dataset.feature_names.as_ref(), &job.context)?;
            model.to_mut().names = table.feature_names(dataset.feature_names.as_ref(), &job.context)?;
        }
        let model = &*model;
        origins::compare(model, &dataset, source, job.settings, &job.context)?;
        let format = Parts::find(&job.settings.input, &job.context.files).ok().map(|parts| parts.format);
        let w = components::lined_up(
            model,
            &matching::rows(model, asked, (&dataset, format), &job.context)?,
            &dataset,
            job,
        )?;
        if dataset.double {
            solve::<f64>(job, dataset, model, w)
        } else {
            solve::<f32>(job, dataset, model, w)
        }
    })
}

fn solve<T: Real>(
    job: &Job<'_>,
    mut dataset: Dataset<'_>,
    model: &Model,
    w: Sheet,
) -> Result<Option<Outcome>> {
    let settings = job.settings;
    let needs = Needs::of_projection((&dataset).into(), job.kernel, settings, w.columns);
    let engine = job.engine(Needs { shared: needs.shared + model.resident(), ..needs }, &mut dataset)?;
    let (target, point, Projected { slots, score, unconverged }) =
        components::solve::<T>(&engine, &dataset, (w, &model.lengths), job)?;
    if unconverged > 0 {
        job.context.warn(format!(
            "the weights of {unconverged} samples reached `max_iterations` before they converged"
        ));
    }

    let ((objective, relative_error), spent) = (target.figures(settings.loss, score), engine.spent());
    let trace =
        vec![Step { iteration: 1, passes: spent.passes, seconds: spent.seconds, objective, relative_error }];
    let factors = Factors::unordered(point, slots, &target.view);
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

/// The same for a model on disk, which is read within the budget too.
pub fn transform_with_file(
    model: &Path,
    settings: &Settings,
    source: &Source<'_>,
    observer: &dyn Observer,
) -> Result<Outcome> {
    let scratch = settings
        .resources
        .scratch
        .clone()
        .filter(|folder| folder.is_dir())
        .unwrap_or_else(machine::system_scratch);
    let mut context = Context::new(machine::memory_budget(&settings.resources), scratch, &());
    context.files =
        Files::for_job(&mut Settings { output: Default::default(), ..settings.clone() }, Some(model));
    context.budget.spent += context.files.memory();
    let model = context.files.watched(observer, || Model::streamed(model, &context))?;
    context.files.forget_all();
    context.end_stage();
    transform(&model, settings, source, observer)
}
