//! Turns the result of a least-squares run into a start for multiplicative steps. Those cannot move an entry off zero,
//! so the zeros are raised.

use std::sync::Arc;

use crate::engine::Engine;
use crate::engine::pass::{Slots, batches};
use crate::engine::runs::run::Run;
use crate::engine::solution::FactorRows;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::Real;
use crate::prepare::statistics::ratio;
use crate::solver::factors::resident::Piece;
use crate::solver::{Buffers, ColumnSums, Factor, Origin, Point, Problem, Resident, Slot, Streamed};

/// The least that each entry of a learned column is raised to, as a fraction of that column's root mean square.
const FLOOR: f64 = 0.02;
/// In a start from a fit to the square roots of V, each entry of a factor is raised by this fraction of its row's mean.
const GAIN: f64 = 0.5;

/// The run's result, with the zeros and other small entries of its learned components raised to a floor.
pub fn with_floor<T: Real>(
    engine: &Engine,
    _: &Target<'_>,
    problem: &Problem,
    run: Run<T>,
) -> Result<(Point<T>, Slots)> {
    let Point { resident, streamed } = run.state.result();
    let floors = |factor: Factor, sums: Vec<ColumnSums>| -> Vec<f64> {
        // In a factor with unit columns, even a column of zeros gets a positive floor.
        let norm = |k: usize| if factor.has_unit_columns { 1.0 } else { sums[k].norm() };
        let floor = |k: usize| FLOOR * norm(k) / (factor.rows as f64).sqrt();
        (0..problem.width)
            .map(|k| if (factor.known..problem.rank).contains(&k) { floor(k) } else { 0.0 })
            .collect()
    };
    let lift = |factor: &Arc<Resident<T>>| {
        let problem = factor.problem(problem);
        let floors = floors(problem.resident, factor.column_sums(problem.rank));
        Resident::from_fn(&problem, |row, k| factor.values[row * problem.width + k].wide().max(floors[k]))
    };
    let sums = run.slots.column_sums::<T>(streamed, engine.context)?;
    let floor = Some(floors(Factor { has_unit_columns: false, ..problem.streamed }, sums));
    Ok((Point::new(resident.iter().map(lift), Streamed { floor, ..streamed.clone() }), run.slots))
}

/// An S that predicts V's mean row sum for every row, with an equal part from each component. `sums` are R's column
/// sums.
pub fn even(problem: &Problem, sums: &[f64]) -> Streamed {
    let mean_total = problem.stats.sum / problem.streamed.rows as f64;
    Streamed::new(
        Origin::Ones,
        sums.iter().map(|&sum| ratio(mean_total, sum * problem.rank as f64)).collect(),
    )
}

/// When components fitted to a subsample start a run on more rows, each learned entry may be raised by this fraction of
/// the mean of the learned entries in its row.
const LIFT_FOR_NEW_ROWS: f64 = 0.02;

/// Raises the entries of `components` a little, except in the first `known` columns. The components were fitted to a
/// subsample, and the other rows of V may need entries that this fit left at zero.
pub fn for_new_rows(components: &FactorRows, known: usize) -> FactorRows {
    let rank = components.rank;
    components.map(move |_, mut values| {
        for row in values.chunks_exact_mut(rank) {
            let raised: Vec<f64> = lifted(&row[known..], LIFT_FOR_NEW_ROWS).collect();
            row[known..].copy_from_slice(&raised);
        }
        values
    })
}

/// The entries of `row`, each raised by `gain` times their mean. A row of zeros gives 1e-6 for each entry.
fn lifted<T: Real>(row: &[T], gain: f64) -> impl Iterator<Item = f64> {
    let mean = row.iter().map(|value| value.wide()).sum::<f64>() / row.len() as f64;
    row.iter().map(move |value| if mean > 0.0 { value.wide() + gain * mean } else { 1e-6 })
}

/// Makes a positive start for a matrix of counts. `run` is a least-squares fit to the square roots of the counts, or of
/// a subsample of them. Square roots of counts have nearly equal variance, so that quick fit gives a good start.
pub fn from_roots<T: Real>(
    engine: &Engine,
    target: &Target<'_>,
    problem: &Problem,
    run: Run<T>,
) -> Result<(Point<T>, Slots)> {
    let &Problem { rank, width, .. } = problem;
    let fitted = run.state.result();
    let built = Resident::build(problem, |Piece { places, rows, .. }| {
        for (out, row) in
            rows.chunks_exact_mut(width).zip(fitted.resident[0].values[places].chunks_exact(width))
        {
            out.iter_mut().zip(lifted(&row[..rank], GAIN)).for_each(|(out, value)| *out = T::of(value));
        }
    });
    // S is scaled so that each row's prediction sums to the mean row total of V. The run's first step then fits each
    // row to its own total.
    let mean_total = problem.stats.sum / problem.streamed.rows as f64;
    let sums = built.factor.sums.clone();
    let resident = vec![built.factor.into()];
    let mut slots = target.slots(problem);
    if run.problem.streamed.rows < problem.streamed.rows {
        return Ok((Point { resident, streamed: even(problem, &sums) }, slots));
    }
    let mut buffers = Buffers::<T>::default();
    let mut values = Vec::new();
    slots.open::<T>(Slot(0), engine)?;
    for batch in batches(slots.rows, rank) {
        let rows =
            run.slots.load(&fitted.streamed, batch.clone(), &mut buffers.streamed, &mut buffers.slots)?;
        for row in rows.chunks_exact_mut(width) {
            values.clear();
            values.extend(lifted(&row[..rank], GAIN).zip(&built.norms).map(|(value, norm)| value * norm));
            let total = values.iter().zip(&sums).map(|(value, sum)| value * sum).sum();
            row.iter_mut()
                .zip(&values)
                .for_each(|(out, &value)| *out = T::of(mean_total * ratio(value, total)));
        }
        slots.store(Slot(0), batch.start, rows, &mut buffers.spare[0])?;
    }
    Ok((Point { resident, streamed: Streamed::stored(Slot(0), width) }, slots))
}
