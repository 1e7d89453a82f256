//! H for new samples, with W fixed.

use std::collections::{HashMap, VecDeque};

use arrow::array::{Array, StringArray};

use super::conclude::Kept;
use super::given::basis_of;
use super::lifecycle::{self, Job};
use super::publish::Extras;
use crate::config::{Loss, Precision, Settings, Solver, StopReason};
use crate::engine::finish::Factors;
use crate::engine::plan::{Needs, Shape};
use crate::engine::run::Target;
use crate::engine::view::View;
use crate::error::{Error, Result};
use crate::input::Source;
use crate::kernel::Real;
use crate::output::model::Model;
use crate::output::outcome::Outcome;
use crate::output::summary::Command;
use crate::progress::{Observer, Step};
use crate::solver::weights::{Origin, Slot, Weights};
use crate::solver::{Point, Problem};
use crate::store::context::Context;
use crate::store::dataset::Dataset;

/// The nonnegative weights of the source's samples on the model's components, in one pass.
///
/// The model's own preparation, loss and penalties apply, whatever `settings` says of them.
/// Features are matched by name where both sides have names, and by position otherwise.
pub fn transform(
    model: &Model,
    settings: &Settings,
    source: &Source<'_>,
    observer: &dyn Observer,
) -> Result<Outcome> {
    let mut settings = model.settings_for(settings)?;
    settings.solver = if settings.loss == Loss::Kl { Solver::Mu } else { Solver::Anls };
    if settings.precision == Precision::Auto && model.settings().precision == Precision::F64 {
        settings.precision = Precision::F64;
    }
    let mut checksum = crc32fast::Hasher::new();
    model.w().iter().for_each(|value| checksum.update(&value.to_le_bytes()));
    let identity = format!(" model:{:08x}", checksum.finalize());
    lifecycle::run(Command::Transform, &settings, (source, &identity), observer, |job| {
        let (mut dataset, _) = job.load(source)?;
        dataset.fingerprint += &identity;
        let rows = match_features(model, &dataset, job.context)?;
        compare_preparations(model, &dataset, job.context);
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
    let (slots, score) = engine.project(&target.view, &problem, &point, settings.into())?;

    let ((objective, relative_error), spent) = (target.figures(settings.loss, score), engine.spent());
    let trace =
        vec![Step { iteration: 1, passes: spent.passes, seconds: spent.seconds, objective, relative_error }];
    let factors = Factors::unordered(point, slots, target.view.gain);
    let kept = Kept {
        factors,
        input_norm: target.view.norm(),
        solver: settings.solver,
        stop_reason: StopReason::Tolerance,
        trace,
        restarts: None,
    };
    job.deliver(&engine, &dataset, &kept, false, Extras::default())
}

/// Only a warning, since the values may have been prepared alike by other means.
fn compare_preparations(model: &Model, dataset: &Dataset<'_>, context: &Context) {
    let Some(fitted) = model.preparation.as_ref().filter(|&fitted| *fitted != dataset.preparation) else {
        return;
    };
    let [fitted, given] =
        [fitted, &dataset.preparation].map(|done| if done.is_empty() { "no preparation" } else { done });
    context.warn(format!(
        "the model was fitted to values with {fitted}, and these have {given}; `convert` them with the model's settings, or fit again with those set"
    ));
}

/// A long table lists only what is not zero, so it may lack features, and may name new ones.
fn match_features(model: &Model, dataset: &Dataset<'_>, context: &Context) -> Result<Vec<Option<usize>>> {
    let (known, found) = (model.w().nrows(), dataset.matrix.features);
    let (Some(known_names), Some(found_names)) = (&model.names, &dataset.feature_names) else {
        if found == known || (dataset.long_table && found < known) {
            return Ok((0..known).map(Some).collect());
        }
        return Err(Error::data(format!(
            "the input has {found} features, and the model has {known}.\nChoose the model's features with `columns`, or check `samples`."
        )));
    };
    // A name that is repeated is matched in order.
    let mut unused: HashMap<&str, VecDeque<usize>> = HashMap::new();
    (0..known).for_each(|row| unused.entry(known_names.value(row)).or_default().push_back(row));
    let mut rows: Vec<Option<usize>> =
        (0..found).map(|feature| unused.get_mut(found_names.value(feature))?.pop_front()).collect();
    let mut missing: Vec<usize> = unused.into_values().flatten().collect();
    missing.sort_unstable();
    let extra: Vec<usize> = (0..found).filter(|&feature| rows[feature].is_none()).collect();

    if !missing.is_empty() && (!dataset.long_table || missing.len() == known) {
        return Err(Error::data(format!(
            "the input is missing {} of the model's {known} features: {}.\nAdd them under those names, or fit a model on the features that both have.",
            missing.len(),
            listed(known_names, &missing)
        )));
    }
    if !extra.is_empty() {
        let unknown = format!(
            "the model does not know {} of the input's features: {}",
            extra.len(),
            listed(found_names, &extra)
        );
        if !dataset.long_table {
            return Err(Error::data(format!(
                "{unknown}.\nLeave them out with `columns`, or carry them as labels with `id_columns`."
            )));
        }
        context.warn(format!("{unknown}; they count towards the error, and have no part in the weights"));
    }
    rows.extend(missing.into_iter().map(Some));
    Ok(rows)
}

fn listed(names: &StringArray, chosen: &[usize]) -> String {
    const SHOWN: usize = 20;
    let shown: Vec<String> = chosen
        .iter()
        .take(SHOWN)
        .filter(|&&at| at < names.len())
        .map(|&at| format!("{:?}", names.value(at)))
        .collect();
    shown.join(", ")
        + &if chosen.len() > SHOWN { format!(" and {} more", chosen.len() - SHOWN) } else { String::new() }
}
