//! A start from the user's own factors.

use std::path::Path;

use ndarray::{ArrayView1, ArrayView2, Axis};

use crate::catalogue::Property;
use crate::config::{Precision, Settings};
use crate::dataset::Dataset;
use crate::engine::pass::{Slots, batches};
use crate::engine::runs::{GivenStart, Spec};
use crate::error::{Error, Result};
use crate::kernel::Real;
use crate::output::tables::FactorTable;
use crate::random::uniform;
use crate::runtime::Context;
use crate::solver::init::start;
use crate::solver::{Basis, Built, Point, Problem, Slot, Weights};
use crate::store::scan::feature_squares;
use crate::store::{BlockBuffer, Tally};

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

/// The table's row for each feature. They go by name if both have the same names, and else by position.
fn rows_of(table: &FactorTable, path: &Path, dataset: &Dataset<'_>, context: &Context) -> Result<Vec<usize>> {
    let mut rows: Vec<usize> = (0..table.shape().0).collect();
    let (Some(given), Some(names)) = (table.names()?, &dataset.feature_names) else { return Ok(rows) };
    let [given_order, own_order] = [&given, names].map(|names| {
        let mut order = rows.clone();
        order.sort_by_key(|&row| names.value(row));
        order
    });
    if given_order.iter().map(|&row| given.value(row)).eq(own_order.iter().map(|&row| names.value(row))) {
        own_order.into_iter().zip(given_order).for_each(|(feature, row)| rows[feature] = row);
    } else if let Some((given, name)) =
        given.iter().flatten().zip(names.iter().flatten()).find(|(a, b)| a != b)
    {
        context.warn(format!(
            "the rows of {} are matched by position, so {given:?} starts the feature {name:?}",
            path.display()
        ));
    }
    Ok(rows)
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
pub fn reader<'a, T: Real>(
    settings: &'a Settings,
    dataset: &'a Dataset<'a>,
    specs: &[Spec],
) -> Option<GivenStart<'a, T>> {
    let path = settings.init_w.as_deref()?;
    let stuck_at_zero = specs
        .iter()
        .map(|spec| spec.solver)
        .find(|solver| solver.under(settings.loss).has(Property::Multiplicative));
    Some(Box::new(move |engine, target, problem, slots| {
        // The runs' own memory is not yet in use, and covers the readers' least buffers.
        let context = &engine.context.aside(engine.plan.budget.free() + (8 << 20));
        let mends = stuck_at_zero.is_some().then_some(engine.context);
        let built = given_w(path, dataset, problem, context, mends)?;
        let Some(path) = &settings.init_h else {
            return Ok(start::with_random_weights(problem, vec![built], settings.seed));
        };
        let scale = built.norms.iter().map(|norm| norm * target.view.gain).collect();
        slots.open::<T>(Slot(0), engine)?;
        if let (false, Some(solver)) =
            (store_h::<T>(path, problem, scale, slots, context, mends.map(|_| dataset))?, stuck_at_zero)
        {
            return Err(Error::settings(format!(
                "{} is all zeros, and the multiplicative steps of `{solver}` can never leave zero.\nLeave `init_h` out, or give positive values.",
                path.display()
            )));
        }
        Ok(Point { bases: vec![built.basis.into()], weights: Weights::stored(Slot(0), problem.width) })
    }))
}

/// The share of a factor's mean that its mended entries get.
const LIFT: f64 = 0.1;

fn warn_of_mending(path: &Path, what: &str, context: &Context) {
    context.warn(format!(
        "{} is zero for {what}. Multiplicative steps could never leave that, so small values take its place.",
        path.display()
    ));
}

/// With `mends`, the job's own context, a feature that has values and a component each get off zero.
fn given_w<T: Real>(
    path: &Path,
    dataset: &Dataset<'_>,
    problem: &Problem,
    context: &Context,
    mends: Option<&Context>,
) -> Result<Built<T>> {
    let table = FactorTable::open(path, Precision::F64, context)?;
    require_shape(path, table.shape(), (problem.features, problem.rank), "feature")?;
    let rows = rows_of(&table, path, dataset, context)?;
    let mut w = table.all()?;
    if w.iter().all(|&value| value == 0.0) {
        return Err(Error::settings(format!(
            "{} is all zeros, and no solver can move from that.\nLeave `init_w` out.",
            path.display()
        )));
    }
    let is_zero = |line: ArrayView1<'_, f64>| line.iter().all(|&value| value == 0.0);
    if let Some(job) = mends {
        let mut stuck: Vec<usize> =
            (0..rows.len()).filter(|&feature| is_zero(w.row(rows[feature]))).collect();
        if !stuck.is_empty() {
            let squares = feature_squares(&dataset.matrix, job.cluster.largest(dataset.stats.max)?, job)?;
            stuck.retain(|&feature| squares[feature] > 0.0);
        }
        let (level, means) = (w.mean().unwrap_or(1.0), w.mean_axis(Axis(0)).unwrap_or_default());
        stuck.iter().for_each(|&feature| w.row_mut(rows[feature]).assign(&(&means * LIFT)));
        if let Some(&first) = stuck.first() {
            let name = dataset
                .feature_names
                .as_ref()
                .map_or(first.to_string(), |names| format!("{:?}", names.value(first)));
            warn_of_mending(
                path,
                &format!("{} of the features that have values, such as feature {name}", stuck.len()),
                context,
            );
        }
        for k in (0..problem.rank).filter(|&k| means[k] == 0.0) {
            w.column_mut(k)
                .indexed_iter_mut()
                .for_each(|(row, value)| *value = LIFT * level * (0.5 + uniform(0, k as u64, row as u64)));
            warn_of_mending(path, &format!("all of component {}", k + 1), context);
        }
    }
    Ok(basis_of::<T>(problem, w.view(), |feature| Some(rows[feature])))
}

/// Puts this process's rows in the first slot, with each column scaled. Says whether any of all the rows is positive.
/// With `mends`, a sample that has values there gets off zero.
fn store_h<T: Real>(
    path: &Path,
    problem: &Problem,
    scale: Vec<f64>,
    slots: &Slots,
    context: &Context,
    mends: Option<&Dataset<'_>>,
) -> Result<bool> {
    let (table, rank, mut alive) = (FactorTable::open(path, Precision::F64, context)?, problem.rank, false);
    require_shape(path, table.shape(), (problem.samples, rank), "sample")?;
    for rows in batches(problem.samples, rank) {
        context.check_cancelled()?;
        let mut values = table.rows(rows.clone())? * ndarray::aview1(&scale[..rank]);
        alive |= values.iter().any(|&value| value > 0.0);
        let ours = rows.start.max(slots.first)..rows.end.min(slots.first + slots.rows);
        if let Some(Dataset { matrix, .. }) = mends {
            let (level, mut buffer) = (
                LIFT * (problem.stats.sum_of_squares / problem.samples as f64).sqrt(),
                BlockBuffer::default(),
            );
            for sample in ours.clone() {
                let (mut row, own) = (values.row_mut(sample - rows.start), sample - slots.first);
                if row.sum() == 0.0 && Tally::of(matrix.lines(own..own + 1, &mut buffer)?.values).positive > 0
                {
                    row.fill(level);
                    warn_of_mending(path, "some samples that have values", context);
                }
            }
        }
        if !ours.is_empty() {
            let values: Vec<T> = values
                .iter()
                .skip((ours.start - rows.start) * rank)
                .take(ours.len() * rank)
                .map(|&value| T::of(value))
                .collect();
            slots
                .tall(Slot(0))
                .write((ours.start - slots.first) * rank * size_of::<T>(), bytemuck::cast_slice(&values))?;
        }
    }
    Ok(alive)
}
