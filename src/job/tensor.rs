//! Nonnegative CP factorisation: a tensor as a sum of outer products of nonnegative vectors.

use indicatif::HumanCount;

use super::lifecycle::factors::place_of_weights;
use super::lifecycle::load::Loaded;
use super::lifecycle::solve::Planned;
use super::lifecycle::{self, Extras, Task, publish, relay, require_matrix_rank, require_rank};
use crate::config::keys::MATRIX_ONLY;
use crate::config::{Init, Missing, PenaltySettings, Settings};
use crate::engine::needs::{Needs, Shape};
use crate::engine::pass::batches;
use crate::engine::plan::Plan;
use crate::engine::visitors::unfolded::Unfolding;
use crate::error::{Error, Result};
use crate::input::tensor::unfolded::Tensor;
use crate::input::{Source, tensor};
use crate::kernel::Real;
use crate::output::Outcome;
use crate::output::folder::Command;
use crate::output::tables::{Factor, TableName, names_as_labels};
use crate::runtime::Observer;
use crate::store::{Names, Region};

/// Factorises a tensor into one factor for each axis, `factor_1` and on, in the source's order.
///
/// The first factor carries each component's magnitude, and under the default `scaling` the other factors have columns
/// of unit length. For a matrix, the two factors are the H and W of [`fit`](crate::fit).
pub fn tensor(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Outcome> {
    let rank = settings.required_rank()?;
    let settings = &settings.with_recipe(Command::Tensor);
    if let Some(setting) = settings.changed(&MATRIX_ONLY).first() {
        return Err(Error::settings(format!("{setting} is for matrices.\nLeave it out, or use `fit`.")));
    }
    lifecycle::run(Task::at_rank(Command::Tensor, rank, settings), settings, source, observer, |opened| {
        let job = opened.job;
        let Tensor { dataset, shape, leading, trailing, keys, axis_names } =
            tensor::load(source, job.settings, &job.context)?;
        let lengths: Vec<String> = shape.iter().map(|&len| HumanCount(len as u64).to_string()).collect();
        let form = if dataset.matrix.sparse.is_some() { "sparse" } else { "dense" };
        job.context.note(&format!("a {} tensor, {form} {}", lengths.join(" × "), dataset.matrix.dtype));
        let mut loaded = opened.with_dataset(dataset)?;
        loaded.require_values()?;
        if shape.len() == 2 {
            loaded.note_if_long(9);
            require_matrix_rank(rank, loaded.dataset.samples(), loaded.dataset.features())?;
            loaded.arrange()?;
            loaded.find_unobserved()?;
        } else {
            require_supported(settings, &shape, rank)?;
        }
        let axes = Axes {
            shape,
            stored: [&leading[..], &trailing].concat(),
            leading: leading.len(),
            names: axis_names,
        };
        axes.identify(&mut loaded, keys.as_ref())?;
        let is_unfolded = axes.lay_out(&mut loaded, keys.is_some(), rank)?;
        let needs = Needs::of_tensor(
            job.shape(&loaded.dataset)?,
            settings,
            rank,
            job.task.restarts,
            &axes.stored_lengths(),
            is_unfolded,
        );
        let unfolding =
            is_unfolded.then(|| Unfolding { leading: axes.stored_lengths()[..axes.leading].to_vec(), keys });
        loaded.solve(needs, |planned| {
            if planned.dataset.double {
                solve::<f64>(planned, &axes, unfolding, rank)
            } else {
                solve::<f32>(planned, &axes, unfolding, rank)
            }
        })
    })
}

fn require_supported(settings: &Settings, shape: &[usize], rank: usize) -> Result<()> {
    let matrix_only = [
        (
            !settings.loss.is_least_squares(),
            &*format!("loss = \"{}\"", settings.loss),
            "Use loss = \"frobenius\"",
        ),
        (settings.penalty != PenaltySettings::default(), "a penalty", "Leave the penalties out"),
        (settings.input.missing == Missing::Mask, "missing = \"mask\"", "Use missing = \"zero\""),
        (settings.init == Init::Nndsvd, "init = \"nndsvd\"", "Use init = \"auto\""),
        (settings.init_w.is_some(), "`init_w`", "Leave it out"),
    ];
    if let Some((_, setting, remedy)) = matrix_only.iter().find(|entry| entry.0) {
        return Err(Error::settings(format!(
            "{setting} is for matrices, and this tensor has {} axes.\n{remedy}.",
            shape.len()
        )));
    }
    // A fibre is a vector along one axis, with the other indices fixed. One component for each fibre along
    // the longest axis always gives an exact fit, so no rank need be higher.
    let mut lengths = shape.to_vec();
    lengths.sort_unstable();
    let fibres = lengths.iter().rev().skip(1).fold(1usize, |count, &len| count.saturating_mul(len));
    require_rank(rank, fibres.min(1 << 20), &format!("a tensor of shape {shape:?}"))
}

/// A tensor's axes, and how they are stored.
struct Axes {
    /// The length of each axis, in the source's order.
    shape: Vec<usize>,
    /// The axes in the order that they are stored, the slowest first.
    stored: Vec<usize>,
    /// The number of axes at the start of `stored` whose indices together name a row of the matrix, as it was loaded.
    leading: usize,
    names: Vec<Option<Names>>,
}

impl Axes {
    fn stored_lengths(&self) -> Vec<usize> {
        self.stored.iter().map(|&axis| self.shape[axis]).collect()
    }

    /// Adds the axes' lengths, their names and the stored rows' `keys` to the input's checksum. A resumed job
    /// compares that checksum to tell whether its input has changed.
    fn identify(&self, loaded: &mut Loaded<'_, '_>, keys: Option<&Region<'_>>) -> Result<()> {
        let mut hasher = crc32fast::Hasher::new_with_initial(loaded.dataset.digest(&loaded.job.context)?);
        hasher.update(format!("{:?} {:?}", self.shape, &self.stored[..self.leading]).as_bytes());
        for names in self.names.iter().flatten() {
            names.for_each(|_, name| hasher.update(format!("{name}\n").as_bytes()))?;
        }
        if let Some(keys) = keys {
            keys.for_each_piece(|bytes| {
                hasher.update(bytes);
                Ok(())
            })?;
        }
        loaded.dataset.checksum = Some(hasher.finalize());
        Ok(())
    }

    /// Reshapes the stored matrix so that each row holds all the entries with one index on the slowest axis, since an
    /// iteration then takes only one pass. Returns true if the tensor stays unfolded as it was loaded instead. That
    /// happens if it is sparse, if its rows are listed by keys, or if such long rows do not fit the budget. A tensor of
    /// two axes is left alone, and the result is false.
    fn lay_out(&self, loaded: &mut Loaded<'_, '_>, has_keys: bool, rank: usize) -> Result<bool> {
        if self.shape.len() == 2 {
            return Ok(false);
        }
        let job = loaded.job;
        let lengths = self.stored_lengths();
        let stored = job.shape(&loaded.dataset)?;
        let slices = Shape { rows: lengths[0], columns: stored.rows / lengths[0] * stored.columns, ..stored };
        // A resumed job keeps the layout that it began with, whatever its threads and its budget.
        let resumed = job.rows_to_resume()?.map(|rows| rows == slices.rows);
        let needs = || Needs::of_tensor(slices, job.settings, rank, job.task.restarts, &lengths, false);
        let fits = || resumed.unwrap_or_else(|| Plan::fits(&needs(), &loaded.dataset, &job.context));
        if stored.is_sparse || has_keys || (self.leading > 1 && !fits()) {
            return Ok(true);
        }
        loaded.dataset.matrix.rows = slices.rows;
        loaded.dataset.matrix.columns = slices.columns;
        Ok(false)
    }
}

fn solve<'d, T: Real>(
    planned: &Planned<'_, 'd>,
    axes: &Axes,
    unfolding: Option<Unfolding<'d>>,
    rank: usize,
) -> Result<Option<Outcome>> {
    let Planned { job, dataset, .. } = planned;
    let lengths = axes.stored_lengths();
    let has_row_labels = unfolding.is_none();
    let mut target = planned.target::<T>(rank)?;
    if lengths.len() > 2 {
        target.resident_lengths = lengths[1..].to_vec();
        target.unfolding = unfolding;
    }
    let target = target.with_subsample(&planned.engine, job.settings, rank)?;
    // A wide matrix is transposed, which swaps its two factors.
    let is_swapped = place_of_weights(&target) == 1;
    let stored_place = |axis: usize| axes.stored.iter().position(|&other| other == axis).unwrap_or(0);
    let place = |axis: usize| stored_place(axis) ^ usize::from(is_swapped);
    let solved = planned.keep_best(&target, planned.complete::<T>(&target, &job.specs(rank))?, place(0))?;

    let factor = |axis: usize| {
        let rows = solved.factors.factor(place(axis));
        let is_first_stored = stored_place(axis) == 0;
        let labels = match &axes.names[axis] {
            Some(names) => Some(names_as_labels("index", names)),
            None if has_row_labels && is_first_stored => {
                relay::labels(job.context.cluster, dataset.labels.as_ref())
            }
            None => None,
        };
        Factor::new(TableName::Axis(axis + 1), (axes.shape[axis], "index"), labels, move |sink| {
            batches(axes.shape[axis], rank).try_for_each(|batch| match is_first_stored {
                true => sink(&rows.read(batch)?),
                false => sink(&dataset.spread(batch, rank, &|batch| rows.read(batch))?),
            })
        })
    };
    let extras = Extras { shape: axes.shape.clone(), ..Extras::default() };
    publish(
        job,
        dataset,
        planned.results(lengths[0], &solved, (0..lengths.len()).map(factor).collect(), extras),
    )
    .map(Some)
}
