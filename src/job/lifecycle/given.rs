//! A start from the user's own factors.

use std::path::Path;

use ndarray::ArrayView2;

use crate::catalogue::Property;
use crate::config::{Precision, Settings};
use crate::dataset::Dataset;
use crate::engine::pass::{Slots, batches};
use crate::engine::runs::{GivenStart, Spec};
use crate::error::{Error, Result};
use crate::kernel::Real;
use crate::output::tables::FactorTable;
use crate::runtime::Context;
use crate::solver::init::start;
use crate::solver::{Basis, Built, Point, Problem, Slot, Weights};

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
        let built = given_w(path, dataset, problem, context)?;
        let Some(path) = &settings.init_h else {
            return Ok(start::with_random_weights(problem, vec![built], settings.seed));
        };
        let scale = built.norms.iter().map(|norm| norm * target.view.gain).collect();
        slots.open::<T>(Slot(0), engine)?;
        if let (false, Some(solver)) = (store_h::<T>(path, problem, scale, slots, context)?, stuck_at_zero) {
            return Err(Error::settings(format!(
                "{} is all zeros, and the multiplicative steps of `{solver}` can never leave zero.\nLeave `init_h` out, or give positive values.",
                path.display()
            )));
        }
        Ok(Point { bases: vec![built.basis.into()], weights: Weights::stored(Slot(0), problem.width) })
    }))
}

fn given_w<T: Real>(
    path: &Path,
    dataset: &Dataset<'_>,
    problem: &Problem,
    context: &Context,
) -> Result<Built<T>> {
    let table = FactorTable::open(path, Precision::F64, context)?;
    require_shape(path, table.shape(), (problem.features, problem.rank), "feature")?;
    let rows = rows_of(&table, path, dataset, context)?;
    let built = basis_of::<T>(problem, table.all()?.view(), |feature| Some(rows[feature]));
    if built.norms.iter().all(|&norm| norm == 0.0) {
        return Err(Error::settings(format!(
            "{} is all zeros, and no solver can move from that.\nLeave `init_w` out.",
            path.display()
        )));
    }
    Ok(built)
}

/// Puts this process's rows in the first slot, with each column scaled. Says whether any of all the rows is positive.
fn store_h<T: Real>(
    path: &Path,
    problem: &Problem,
    scale: Vec<f64>,
    slots: &Slots,
    context: &Context,
) -> Result<bool> {
    let (table, rank, mut alive) = (FactorTable::open(path, Precision::F64, context)?, problem.rank, false);
    require_shape(path, table.shape(), (problem.samples, rank), "sample")?;
    for rows in batches(problem.samples, rank) {
        context.check_cancelled()?;
        let values = table.rows(rows.clone())? * ndarray::aview1(&scale[..rank]);
        alive |= values.iter().any(|&value| value > 0.0);
        let ours = rows.start.max(slots.first)..rows.end.min(slots.first + slots.rows);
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
