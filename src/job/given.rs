//! A start from the user's own factors.

use std::path::Path;

use ndarray::ArrayView2;

use crate::config::{Settings, Solver};
use crate::engine::Engine;
use crate::engine::run::Target;
use crate::engine::slots::Slots;
use crate::engine::starts::Given;
use crate::error::{Error, Result};
use crate::kernel::Real;
use crate::output::reader::{self, FactorReader};
use crate::solver::basis::{Basis, Built};
use crate::solver::weights::{Slot, Weights};
use crate::solver::{self, Point, Problem, start};
use crate::store::context::Context;
use crate::store::dataset::Dataset;

/// A W of any scale as unit columns. `row_of` gives the row of `w` for each of the basis's, if any.
pub fn basis_of<T: Real>(
    problem: &Problem,
    w: ArrayView2<'_, f64>,
    row_of: impl Fn(usize) -> Option<usize> + Sync,
) -> Built<T> {
    let level = |largest: f64| if largest > 0.0 { largest.log2().round().exp2() } else { 1.0 };
    let levels: Vec<f64> =
        w.columns().into_iter().map(|column| level(column.fold(0.0, |a, &b| f64::max(a, b)))).collect();
    let mut built =
        Basis::from_fn(problem, |feature, k| row_of(feature).map_or(0.0, |row| w[(row, k)] / levels[k]));
    built.norms.iter_mut().zip(levels).for_each(|(norm, level)| *norm *= level);
    built
}

/// The rows of `init_w` go by position, which is hardly meant where their names differ.
pub fn compare_names(settings: &Settings, dataset: &Dataset<'_>, context: &Context) {
    let (Some(path), Some(names)) = (&settings.init_w, &dataset.feature_names) else { return };
    // Only Parquet has names, and a file that cannot be read is reported when its values are.
    let Ok(Some(given)) = reader::feature_names(path) else { return };
    if let Some((given, name)) = given.iter().flatten().zip(names.iter().flatten()).find(|(a, b)| a != b) {
        context.warn(format!(
            "the rows of {} are matched by position, so {given:?} starts the feature {name:?}",
            path.display()
        ));
    }
}

fn require_shape(path: &Path, found: (usize, usize), wanted: (usize, usize), row: &str) -> Result<()> {
    if found == wanted {
        return Ok(());
    }
    Err(Error::settings(format!(
        "{} is {} × {}, and this job needs {} × {}: a row for each {row} and a column for each component.",
        path.display(),
        found.0,
        found.1,
        wanted.0,
        wanted.1
    )))
}

/// What reads the starting factors, if the settings name any.
pub fn reader<'a, T: Real>(settings: &'a Settings, solvers: &'a [Solver]) -> Option<Given<'a, T>> {
    let path = settings.init_w.as_deref()?;
    Some(Box::new(move |engine, target, problem, slots| {
        start(path, settings, solvers, engine, target, problem, slots)
    }))
}

fn start<T: Real>(
    path: &Path,
    settings: &Settings,
    solvers: &[Solver],
    engine: &Engine,
    target: &Target<'_>,
    problem: &Problem,
    slots: &mut Slots,
) -> Result<Point<T>> {
    let w = FactorReader::open(path)?.read_all()?;
    require_shape(path, w.dim(), (problem.features, problem.rank), "feature")?;
    let built = basis_of::<T>(problem, w.view(), Some);
    drop(w);
    if built.norms.iter().all(|&norm| norm == 0.0) {
        return Err(Error::settings(format!(
            "{} is all zeros, and no solver can move from that.\nLeave `init_w` out.",
            path.display()
        )));
    }
    let Some(path) = &settings.init_h else {
        return Ok(start::with_random_weights(problem, vec![built], settings.seed));
    };

    let (reader, rank) = (FactorReader::open(path)?, problem.rank);
    let (columns, own) = (reader.rank(), slots.first * rank..(slots.first + slots.rows) * rank);
    let (tall, mut read, mut alive) = (slots.open::<T>(Slot(0), engine)?, 0, false);
    for batch in reader {
        engine.context.check_cancelled()?;
        let batch = batch?;
        let scaled = |at: usize| batch[at - read] * built.norms[at % rank] * target.view.gain;
        alive = alive || (read..read + batch.len()).any(|at| scaled(at) > 0.0);
        let ours = own.start.max(read)..own.end.min(read + batch.len());
        if !ours.is_empty() {
            let values: Vec<T> = ours.clone().map(|at| T::of(scaled(at))).collect();
            tall.write((ours.start - own.start) * size_of::<T>(), bytemuck::cast_slice(&values))?;
        }
        read += batch.len();
    }
    require_shape(path, (read / columns, columns), (problem.samples, rank), "sample")?;
    if let Some(solver) =
        solvers.iter().find(|&&solver| !alive && solver::multiplicative(solver, settings.loss))
    {
        return Err(Error::settings(format!(
            "{} is all zeros, and the multiplicative steps of `{solver}` can never leave zero.\nLeave `init_h` out, or give positive values.",
            path.display()
        )));
    }
    Ok(Point { bases: vec![built.basis.into()], weights: Weights::stored(Slot(0), problem.width) })
}
