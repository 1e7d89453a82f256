//! The user's own factors: a start, and components that are known.

use std::collections::HashSet;
use std::path::Path;

use arrow::array::{Array, StringArray};
use ndarray::{Array2, ArrayView1, ArrayView2, Axis};

use super::open::Job;
use crate::catalogue::Property;
use crate::config::{Precision, Settings};
use crate::dataset::Dataset;
use crate::dataset::text::{listed, match_names};
use crate::engine::pass::{Slots, batches};
use crate::engine::runs::{GivenStart, Spec};
use crate::error::{Error, ErrorKind, Result};
use crate::kernel::Real;
use crate::output::folder::Command;
use crate::output::tables::{Components, FactorTable};
use crate::prepare::learned::Learned;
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
    let mut built = Basis::from_fn(&Problem { fixed: 0, ..*problem }, |feature, k| {
        row_of(feature).map_or(0.0, |row| w[(row, k)] / levels[k])
    });
    built.norms.iter_mut().zip(levels).for_each(|(norm, level)| *norm *= level);
    built
}

/// The table's rows in the order of the features: by name if both have names, and else by position. A
/// start that has other names and the right length is taken by position too, since it is only a start.
fn in_order(
    table: &Components,
    dataset: &Dataset<'_>,
    is_start: bool,
    context: &Context,
) -> Result<Array2<f64>> {
    let (path, features) = (table.path.display(), dataset.feature_names.as_ref());
    table.require_upright(features)?;
    let Some((given, names)) = table.feature_names(features).zip(features) else {
        return Ok(table.w.clone());
    };
    let (rows, mut spare) = match_names(&given, names);
    let dropped: HashSet<_> = dataset.learned.iter().filter_map(Learned::names).flatten().flatten().collect();
    spare.retain(|&row| !dropped.contains(given.value(row)));
    let lacking: Vec<usize> = (0..rows.len()).filter(|&feature| rows[feature].is_none()).collect();
    if lacking.is_empty() && (spare.is_empty() || dataset.long_table) {
        if !spare.is_empty() {
            context.warn(format!(
                "the input lists no value of {}, so those rows of {path} are left out",
                listed(&given, &spare)
            ));
        }
        return Ok(table.w.select(Axis(0), &rows.into_iter().flatten().collect::<Vec<_>>()));
    }
    if let Some((given, name)) = given
        .iter()
        .flatten()
        .zip(names.iter().flatten())
        .find(|(a, b)| a != b)
        .filter(|_| is_start && given.len() == names.len())
    {
        context.warn(format!(
            "the rows of {path} are matched by position, so {given:?} starts the feature {name:?}"
        ));
        return Ok(table.w.clone());
    }
    let side = |whose: &str, names: &StringArray, own: &[usize]| match own {
        [] => String::new(),
        _ => format!(" Only {whose} has {}.", listed(names, own)),
    };
    let kind = if is_start { ErrorKind::Settings } else { ErrorKind::Data };
    Err(Error::new(
        kind,
        format!(
            "the {} rows of {path} are not named as the {} features are.{}{}\nName them alike, or choose the features with `keep_features`.",
            given.len(),
            names.len(),
            side("the table", &given, &spare),
            side("the input", names, &lacking)
        ),
    ))
}

impl Job<'_> {
    /// The count of the known components.
    pub fn fixed(&self) -> usize {
        self.known.get().map_or(0, |known| known.w.ncols())
    }

    /// Reads `fixed_w`, before the long work of loading.
    pub fn open_known(&self) -> Result<Option<Components>> {
        let Some(path) = &self.settings.fixed_w else { return Ok(None) };
        Components::open(path, &self.context.aside(self.context.budget.free()))?
            .with_distinct_names()
            .map(Some)
    }

    pub fn adopt_known(&self, mut table: Components, dataset: &Dataset<'_>) -> Result<()> {
        table.w = in_order(&table, dataset, false, &self.context)?;
        require_shape(&table.path, table.w.dim(), (dataset.matrix.features, table.w.ncols()), "feature")?;
        let least = if self.command == Command::Rank {
            self.settings.ranks.iter().copied().min()
        } else {
            self.settings.rank
        };
        if let Some(rank) = least.filter(|&rank| rank < table.w.ncols()) {
            return Err(Error::settings(format!(
                "rank {rank} is too small: it counts the {1} components of {0} too.\nMake it {1} to learn none, or more.",
                table.path.display(),
                table.w.ncols()
            )));
        }
        for (k, mut column) in table.w.columns_mut().into_iter().enumerate() {
            let largest = column.fold(0.0, |a, &b| f64::max(a, b));
            if largest == 0.0 {
                let name = table.names[k].clone().unwrap_or((k + 1).to_string());
                return Err(Error::data(format!(
                    "component {name} of {} is zero in every feature.\nRemove it.",
                    table.path.display()
                )));
            }
            column /= largest;
            column /= column.fold(0.0, |sum, value| sum + value * value).sqrt();
        }
        self.known.get_or_init(|| table);
        Ok(())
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
        let built = given_w(path, dataset, (problem, engine.known), context, mends)?;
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
    (problem, known): (&Problem, Option<&Array2<f64>>),
    context: &Context,
    mends: Option<&Context>,
) -> Result<Built<T>> {
    let mut w = in_order(&Components::open(path, context)?, dataset, true, context)?;
    // Beside known components, it may have a column for each of the rest alone.
    if w.dim() != (problem.features, problem.rank - problem.fixed) {
        require_shape(path, w.dim(), (problem.features, problem.rank), "feature")?;
    }
    let first = problem.rank - w.ncols();
    if w.iter().all(|&value| value == 0.0) {
        return Err(Error::settings(format!(
            "{} is all zeros, and no solver can move from that.\nLeave `init_w` out.",
            path.display()
        )));
    }
    let is_zero = |line: ArrayView1<'_, f64>| line.iter().all(|&value| value == 0.0);
    if let Some(job) = mends {
        let mut stuck: Vec<usize> = (0..w.nrows()).filter(|&feature| is_zero(w.row(feature))).collect();
        if !stuck.is_empty() {
            let squares = feature_squares(&dataset.matrix, job.cluster.largest(dataset.stats.max)?, job)?;
            stuck.retain(|&feature| squares[feature] > 0.0);
        }
        let (level, means) = (w.mean().unwrap_or(1.0), w.mean_axis(Axis(0)).unwrap_or_default());
        stuck.iter().for_each(|&feature| w.row_mut(feature).assign(&(&means * LIFT)));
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
        for k in (0..w.ncols()).filter(|&k| means[k] == 0.0) {
            w.column_mut(k)
                .indexed_iter_mut()
                .for_each(|(row, value)| *value = LIFT * level * (0.5 + uniform(0, k as u64, row as u64)));
            warn_of_mending(path, &format!("all of component {}", k + 1), context);
        }
    }
    if let Some(known) = known {
        // A column that is replaced keeps its length, which `init_h` goes with.
        let length = |k: usize| {
            if first > 0 { 0.0 } else { w.column(k).fold(0.0, |sum, value| sum + value * value).sqrt() }
        };
        let lengths: Vec<f64> =
            (0..problem.fixed).map(length).map(|length| if length > 0.0 { length } else { 1.0 }).collect();
        w = Array2::from_shape_fn((problem.features, problem.rank), |(feature, k)| {
            lengths.get(k).map_or_else(|| w[(feature, k - first)], |length| length * known[(feature, k)])
        });
    }
    Ok(basis_of::<T>(problem, w.view(), Some))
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
    let (table, rank, mut alive) =
        (FactorTable::of_weights(path, Precision::F64, context)?, problem.rank, false);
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
