//! `transform`: H for new samples, with W fixed. `matching` pairs the input's features with the model's, and
//! `components` puts the model's rows in the order of the input's features.

mod components;
mod matching;
mod origins;

use std::path::Path;

use super::lifecycle::conclude::Solved;
use super::lifecycle::deliver::ModelW;
use super::lifecycle::factors::{Components, Factors, Presentation, place_of_weights};
use super::lifecycle::solve::Planned;
use super::lifecycle::{self, Job, Task};
use crate::config::{Join, Precision, Scaling, Settings, Solver, StopReason};
use crate::dataset::Dataset;
use crate::engine::needs::Needs;
use crate::engine::solution::FactorRows;
use crate::engine::visitors::project::Projected;
use crate::error::Result;
use crate::input::Source;
use crate::input::arrange::clear_features;
use crate::input::formats::Parts;
use crate::kernel::Real;
use crate::output::folder::Command;
use crate::output::{Model, Outcome};
use crate::prepare::statistics::ratio;
use crate::runtime::{Context, Files, Observer, Step, machine};
use crate::store::{Matched, Sheet, Subset, steps};

/// Solves for the nonnegative weights of the source's samples on the model's components.
///
/// The model's own preparation, loss and penalties apply, whatever `settings` says of them, unless the model is only a
/// table of components. Features are matched by name where both sides have names, and by position otherwise.
pub fn transform(
    model: &Model,
    settings: &Settings,
    source: &Source<'_>,
    observer: &dyn Observer,
) -> Result<Outcome> {
    let asked = &settings.with_recipe(Command::Transform);
    let mut model = model.under(asked);
    let mut settings = model.settings_for(asked)?;
    // The summary must name a solver, so it names the one that is most like what `transform` does under this loss.
    settings.solver = if settings.loss.is_least_squares() { Solver::Anls } else { Solver::Mu };
    if settings.precision == Precision::Auto && model.settings().precision == Precision::F64 {
        settings.precision = Precision::F64;
    }
    let source = &Source { learned: model.learned.clone(), ..source.clone() };
    let rank = model.shape().1;
    let task = Task {
        ranks: None,
        model: identity_of(&model)?,
        ..Task::at_rank(Command::Transform, rank, &settings)
    };
    lifecycle::run(task, &settings, source, observer, |opened| {
        let job = opened.job;
        let context = &job.context;
        let mut loaded = opened.read(source)?;
        let dataset = &mut loaded.dataset;
        dataset.fingerprint += &job.task.model;
        if let Some(table) = &model.table {
            let features = dataset.feature_names.as_ref();
            table.require_upright(features, context)?;
            if !dataset.omits_zero_features() {
                table.warn_if_matched_by_position(features, context);
            }
            warn_of_unapplied_weighting(asked, context);
            model.to_mut().names = table.feature_names(features, context)?;
        }
        let model = &*model;
        origins::compare(model, dataset, source, job.settings, context)?;
        let format = Parts::find(&job.settings.input, &context.files).ok().map(|parts| parts.format);
        let matched = matching::rows(model, asked, (dataset, format), context)?;
        let mut lacking = components::lacking(model, &matched, dataset)?;
        components::warn_of_lacking(model, &lacking, dataset.omits_zero_features(), job)?;
        let is_intersection = job.settings.input.join == Join::Intersection;
        if !is_intersection || dataset.holds_documents() {
            lacking = Subset::of(lacking.among, |_| false);
        }
        if (is_intersection || dataset.holds_documents()) && matched.unknown.count() > 0 {
            clear_features(dataset, &matched.unknown, context)?;
        }
        warn_of_loss(model, dataset, &matched, job);
        if dataset.holds_documents() && context.cluster.largest(dataset.stats.nonzeros as f64)? == 0.0 {
            context
                .warn("the documents have none of the model's terms, so all their weights are zero.".into());
        }
        loaded.arrange()?;
        job.mind_scales(&mut loaded.dataset, loaded.samples)?;
        let w = components::lined_up(model, &matched, &lacking, &loaded.dataset, job)?;
        let mut needs = Needs::of_projection(job.shape(&loaded.dataset)?, job.settings, rank);
        needs.shared += model.resident();
        loaded.solve(needs, |planned| {
            if planned.dataset.double {
                solve::<f64>(planned, model, w)
            } else {
                solve::<f32>(planned, model, w)
            }
        })
    })
}

/// A checksum of the model, by which a resumed job tells that it is the same one.
fn identity_of(model: &Model) -> Result<String> {
    let mut checksum = crc32fast::Hasher::new();
    for rows in steps(0..model.shape().0, 1 << 10) {
        checksum.update(&model.rows(rows)?.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>());
    }
    model.component_names.iter().flatten().for_each(|name| checksum.update(name.as_bytes()));
    if let (Some(names), Some(_)) = (&model.names, &model.table) {
        names.for_each(|_, name| checksum.update(name.as_bytes()))?;
    }
    Ok(format!(" model:{:08x}", checksum.finalize()))
}

/// Warns that the recipe's `weighting` is not applied. A fit learns those weights, and a table of components does not
/// hold them.
fn warn_of_unapplied_weighting(asked: &Settings, context: &Context) {
    let by_recipe = asked.with_recipe(Command::Fit).changed(&["weighting"]);
    if let (Some(weighting), true) = (by_recipe.first(), asked.changed(&["weighting"]).is_empty()) {
        context.warn(format!(
            "the recipe's `{weighting}` is not applied, since a table of components does not hold the weights that were learned. If the table comes from a fit with this recipe, give `transform` that fit's result folder instead."
        ));
    }
}

/// Warns if the model was fitted with uncertainties and the new samples have none. It also warns if features that the
/// input lacks should count as zeros, but the loss or the uncertainties force them to be left out of the fit.
fn warn_of_loss(model: &Model, dataset: &Dataset<'_>, matched: &Matched, job: &Job<'_>) {
    if model.origin.had_uncertainties && dataset.uncertainties.is_none() {
        job.context.warn("the model was fitted with uncertainties, and these samples have none, so all their values weigh alike. Give theirs with `uncertainty`.".into());
    }
    let are_zeros = job.settings.input.join != Join::Intersection && !dataset.matrix.lists();
    if are_zeros && matched.unused.count() > 0 && job.visits_zeros(dataset) {
        job.context.warn(format!(
            "the input lacks {} of the model's features. Under this loss they are left out of the fit, and not taken as zeros.",
            matched.unused.count()
        ));
    }
}

/// Solves for H and delivers the result. `w` is the model's W. Its rows for the stored features come first, in their
/// order, and then those for features that are zero in every sample.
fn solve<T: Real>(planned: &Planned<'_, '_>, model: &Model, w: Sheet) -> Result<Option<Outcome>> {
    let Planned { job, engine, .. } = planned;
    let settings = job.settings;
    let rank = w.columns;
    let target = planned.target::<T>(rank)?;
    let problem = target.problem::<T>(job.kernel, rank, settings);
    let norms = w.normalise()?;
    let mut components = FactorRows::of_sheet(w);
    // The elastic net penalties depend on the lengths of W's columns. Use the lengths that the model's fit recorded, or
    // else the columns' own norms.
    components.held_lengths = (0..rank).map(|k| norms[k] * model.lengths.get(k).unwrap_or(&1.0)).collect();
    let Projected { solution, unconverged } =
        engine.project::<T>(&target, &components, model.known_count(), settings)?;
    if unconverged > 0 {
        job.context.warn(format!(
            "the weights of {unconverged} samples reached `max_iterations` before they converged"
        ));
    }

    let read = model.reader();
    let whole = FactorRows::whole(model.shape(), read);
    let scale: Vec<f64> = match settings.output.scaling {
        Scaling::UnitNorm => vec![1.0; rank],
        _ => {
            // A column of W whose sum is 1 within rounding is not rescaled, so that H goes with the W in the model's
            // file.
            let to_unit_sum =
                |sum: f64| if (sum - 1.0).abs() < f32::EPSILON.into() { 1.0 } else { ratio(1.0, sum) };
            whole.column_sums(&job.context)?.iter().map(|column| to_unit_sum(column.sum)).collect()
        }
    };
    let lengths = norms.iter().zip(&scale).map(|(norm, scale)| norm * scale).collect();
    let weights = place_of_weights(&target);
    let presentation = Presentation {
        carrier: weights,
        scaling: settings.output.scaling,
        components: Components::OfModel { lengths },
    };
    let factors = Factors::new::<T>(engine, &target, &problem, &solution, presentation)?;
    planned.warn_of_factors(&target, &problem, &factors)?;
    let (objective, relative_error) = target.figures(&problem, factors.score());
    let spent = engine.spent();
    let solved = Solved {
        factors,
        weights,
        input_norm: target.view.norm(),
        solver: settings.solver,
        stop_reason: if unconverged > 0 { StopReason::MaxIterations } else { StopReason::Tolerance },
        trace: vec![Step {
            iteration: 1,
            passes: spent.passes,
            seconds: spent.seconds,
            objective,
            relative_error,
        }],
        restarts: None,
        consensus: None,
    };
    let model = ModelW {
        rows: whole.times(scale),
        feature_names: model.names.as_ref(),
        component_names: &model.component_names,
    };
    planned.deliver(&solved, Some(model), Vec::new())
}

/// Like [`transform`], for a model on disk. The model is read within the budget too.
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
    let model =
        context.files.watched(observer, || Model::streamed(model, settings.input.negative, &context))?;
    context.files.forget_all();
    context.end_stage();
    transform(&model, settings, source, observer)
}
