//! From a solution to the factors that are written, and their score.
//!
//! [`Factors`] can only be made here, and cannot be changed. Every change to a factor comes before its scoring: the
//! order, the scale, the zeroing of what is negligible, and the rounding that the files bring.

use super::coverage::{Lacking, RowSet};
use crate::config::Scaling;
use crate::engine::Engine;
use crate::engine::solution::{ACCURACY, Estimate, FactorRows, Solution};
use crate::engine::target::Target;
use crate::error::{Error, Result};
use crate::kernel::Real;
use crate::output::tables::stored::StoredForm;
use crate::prepare::statistics::ratio;
use crate::solver::init::effort::is_small;
use crate::solver::{Problem, Score, Side};

/// An entry is negligible if it is within this many rounding errors of zero on two scales: the norm of its column, and
/// the largest contribution of any component to its row.
const NEGLIGIBLE: f64 = 16.0;
/// A row's negligible entries are set to zero only if their contributions add up to at most this many rounding errors
/// of the row's largest contribution. That bounds the change in the product of the factors.
const FLUSHED: f64 = 64.0;

/// The factors as they are written, in the user's units. The first is the streamed one, and the rest are resident.
pub struct Factors {
    factors: Vec<FactorRows>,
    /// For each component, in the order of the result's files, the index of its column in the solver's factors.
    order: Vec<usize>,
    dead: usize,
    estimate: Estimate,
}

/// How a solution's factors are ordered and scaled before they are written.
pub struct Presentation<'a> {
    /// The index of the factor that takes each component's magnitude. The streamed factor is 0, and the resident ones
    /// follow.
    pub carrier: usize,
    pub scaling: Scaling,
    pub components: Components<'a>,
}

pub enum Components<'a> {
    Learned {
        /// The components' indices, in the order to write them. It is `None` if they are to be sorted by size.
        order: Option<Vec<usize>>,
        unobserved: Option<&'a Lacking>,
    },
    /// The components are a model's, and are not written. H is scaled to go with a W whose columns have the norms in
    /// `lengths`.
    OfModel { lengths: Vec<f64> },
}

/// The index of H among a matrix's two factors: 0 if H is streamed, and 1 if it is resident.
pub fn place_of_weights(target: &Target<'_>) -> usize {
    usize::from(target.layout.components == Side::Streamed)
}

/// How one component's column in one factor is scaled and cleared of rounding noise before it is written.
#[derive(Clone, Copy)]
struct Column {
    /// The component's column in the solution.
    source: usize,
    /// The number that the column's entries are multiplied by.
    scale: f64,
    /// The product of the component's norms in all the other factors. An entry times this, before `scale` is applied,
    /// is the norm of what the component adds to that row's predictions.
    weight: f64,
    /// Only an entry that is at most this, before `scale` is applied, may be set to zero as rounding noise.
    small: f64,
}

impl Factors {
    pub fn new<T: Real>(
        engine: &Engine,
        target: &Target<'_>,
        problem: &Problem,
        solution: &Solution,
        presentation: Presentation<'_>,
    ) -> Result<Self> {
        let Presentation { carrier, scaling, components } = presentation;
        let context = engine.context;
        let rank = problem.rank;
        let is_plain = problem.objective.is_plain_least_squares();
        let mut factors: Vec<FactorRows> = solution.factors().cloned().collect();
        let mut estimate = solution.estimate;
        let (known, is_learned) = match &components {
            Components::Learned { .. } => (problem.known(), true),
            Components::OfModel { .. } => (rank, false),
        };
        if let Components::Learned { unobserved: Some(Lacking { features, samples }), .. } = &components {
            let weights = place_of_weights(target);
            factors[weights] = blanked(&factors[weights], samples, 0);
            factors[1 - weights] = blanked(&factors[1 - weights], features, known);
            estimate = None;
        }

        let mut norms = Vec::new();
        for factor in &factors {
            // A norm within rounding of 1 is taken as exactly 1, so that normalising does not change the column's bits.
            let exact = |norm: f64| if (norm - 1.0).abs() < 4.0 * T::ROUNDING { 1.0 } else { norm };
            norms.push(
                factor.column_sums(context)?.iter().map(|column| exact(column.norm())).collect::<Vec<_>>(),
            );
        }
        let size = |k: usize| norms.iter().map(|norms| norms[k]).product::<f64>();
        // Under a divergence or with uncertainties, even a tiny component may matter to some entry. So a component must
        // then be far smaller to count as dead.
        let is_absolute = problem.objective.loss.is_least_squares() && problem.objective.weighing.is_none();
        let share = if is_absolute { T::ROUNDING } else { T::ROUNDING.powi(2) };
        let is_dead =
            |k: usize| size(k) <= if is_learned { share * problem.stats.sum_of_squares.sqrt() } else { 0.0 };
        if !is_plain && (0..rank).any(|k| is_dead(k) && size(k) > 0.0) {
            estimate = None;
        }
        let mut order: Vec<usize> = (0..rank).collect();
        match &components {
            Components::Learned { order: Some(given), .. } => {
                order[known..].sort_by_key(|k| given.iter().position(|other| other == k))
            }
            _ => {
                let heaviness = |k: usize| if is_dead(k) { 0.0 } else { size(k) };
                order[known..].sort_by(|&a, &b| heaviness(b).total_cmp(&heaviness(a)));
            }
        }

        // The `carrier`, the factor that takes each component's magnitude, is scaled last. It is multiplied by whatever
        // the other factors are divided by.
        let mut given_up = vec![target.view.gain.recip(); rank];
        for place in (0..factors.len()).filter(|&place| place != carrier).chain([carrier]) {
            let holds_known = place != carrier;
            let column = |&k: &usize| {
                let is_kept_whole = holds_known && k < known;
                let scale = match &components {
                    _ if is_dead(k) && !is_kept_whole => 0.0,
                    _ if place == carrier => given_up[k],
                    Components::OfModel { lengths } => ratio(lengths[k], norms[place][k]),
                    Components::Learned { .. } => ratio(1.0, norms[place][k]),
                };
                let may_flush = is_plain && !is_kept_whole;
                let small = if may_flush { NEGLIGIBLE * T::ROUNDING * norms[place][k] } else { 0.0 };
                Column { source: k, scale, weight: ratio(size(k), norms[place][k]), small }
            };
            let mut columns: Vec<Column> = order.iter().map(column).collect();
            if is_learned && place != carrier && scaling != Scaling::UnitNorm {
                let sums = presented::<T>(&factors[place], columns.clone()).column_sums(context)?;
                columns
                    .iter_mut()
                    .zip(sums)
                    .for_each(|(column, sums)| column.scale = ratio(column.scale, sums.sum));
            }
            for column in &columns {
                given_up[column.source] = ratio(given_up[column.source], column.scale);
            }
            factors[place] = presented::<T>(&factors[place], columns);
        }

        let dead = (0..rank).filter(|&k| is_dead(k)).count();
        let estimate = match estimate {
            Some(estimate) if holds::<T>(&estimate, problem, dead) => estimate,
            _ => {
                let is_double = size_of::<T>() == 8;
                let as_read = |(place, factor): (usize, &FactorRows)| {
                    let form = StoredForm {
                        is_double,
                        has_totals: place == carrier && scaling == Scaling::Proportions,
                    };
                    let is_written = is_learned || place == carrier;
                    let read = factor
                        .map(move |_, values| if is_written { form.read_back(values, rank) } else { values });
                    if place == carrier { read.times(vec![target.view.gain; rank]) } else { read }
                };
                let mut resident: Vec<FactorRows> = factors.iter().enumerate().map(as_read).collect();
                let written = Solution { streamed: resident.remove(0), resident, estimate: None };
                engine.audit(target, problem, &written, T::TINY.wide())?
            }
        };
        if !estimate.score.objective.is_finite() {
            return Err(Error::data(
                "the factors are too large for the precision that they are written in.\nSet `precision = \"f64\"`, or bring the values nearer to 1 with `scale`.",
            ));
        }
        let dead = (known..rank).filter(|&k| is_dead(k)).count();
        Ok(Self { factors, order, dead, estimate })
    }

    /// The factor at index `place`. The streamed factor is 0, and the resident ones follow.
    pub fn factor(&self, place: usize) -> &FactorRows {
        &self.factors[place]
    }

    pub fn order(&self) -> &[usize] {
        &self.order
    }

    /// The number of learned components that are zero in every factor.
    pub fn dead(&self) -> usize {
        self.dead
    }

    /// The score of the factors as they are read back from their files, in the engine's units.
    pub fn score(&self) -> Score {
        self.estimate.score
    }

    /// The number of positive entries that are predicted as zero, under a loss that is infinite there.
    pub fn unpredicted(&self) -> u64 {
        self.estimate.unpredicted
    }
}

/// Whether `estimate`, made before the factors were scaled and rounded, is sure to be accurate for the written factors.
fn holds<T: Real>(estimate: &Estimate, problem: &Problem, dead: usize) -> bool {
    let Estimate { score, uncertainty, .. } = *estimate;
    // On a small matrix one more pass is cheap, so the estimate is rejected unless it is right to nine digits.
    if uncertainty * problem.magnitude() > 1e-9 * score.objective
        && problem.order == 2
        && is_small(problem.streamed.rows, problem.resident.rows, problem.rank)
    {
        return false;
    }
    // The product of the factors changes by at most this fraction of its norm. The change comes from zeroing negligible
    // entries, rounding each factor, and zeroing dead components.
    let drift = (problem.order as f64 * (FLUSHED + 2.0) + dead as f64) * T::ROUNDING;
    let objective_holds = (problem.objective.loss.is_least_squares() && problem.objective.weighing.is_none())
        || 8.0 * T::ROUNDING * problem.magnitude() <= ACCURACY * score.objective;
    objective_holds && estimate.is_accurate(problem, drift)
}

/// The factor with zeros in `rows`, except in its first `known` columns.
fn blanked(factor: &FactorRows, rows: &RowSet, known: usize) -> FactorRows {
    let rows = rows.clone();
    let rank = factor.rank;
    factor.map(move |first, mut values| {
        let each = values.chunks_exact_mut(rank).zip(first..);
        each.filter(|(_, number)| rows.has(*number)).for_each(|(row, _)| row[known..].fill(0.0));
        values
    })
}

/// The factor with its `columns` in order and scaled, and with zeros for the entries that are only rounding.
fn presented<T: Real>(factor: &FactorRows, columns: Vec<Column>) -> FactorRows {
    factor.map(move |_, values| {
        let mut out = Vec::with_capacity(values.len());
        for row in values.chunks_exact(columns.len()) {
            let part = |column: &Column| row[column.source] * column.weight;
            let rounding = T::ROUNDING * columns.iter().map(part).fold(0.0, f64::max);
            let is_negligible =
                |column: &Column| row[column.source] <= column.small && part(column) <= NEGLIGIBLE * rounding;
            let flushes = columns.iter().filter(|column| is_negligible(column)).map(part).sum::<f64>()
                <= FLUSHED * rounding;
            let value = |column: &Column| {
                if flushes && is_negligible(column) { 0.0 } else { row[column.source] * column.scale }
            };
            out.extend(columns.iter().map(value));
        }
        out
    })
}
