//! Makes a run's starting point from given components, whether the streamed or the resident factor holds them.

use crate::engine::Engine;
use crate::engine::pass::Slots;
use crate::engine::solution::FactorRows;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::Real;
use crate::prepare::statistics::ratio;
use crate::random::Stream;
use crate::solver::init::start;
use crate::solver::{Buffers, Point, Problem, Resident, Side, Slot, Streamed};

/// Factors to start from, in the engine's units.
pub struct Given {
    /// The components, with unit columns.
    pub components: FactorRows,
    /// The starting weights. If `None`, they are drawn at random, and scaled so that the product has about the mean of
    /// V.
    pub weights: Option<FactorRows>,
}

impl Engine<'_> {
    /// Copies this process's rows of a factor to the first slot.
    fn store<T: Real>(&self, factor: &FactorRows, slots: &mut Slots) -> Result<Streamed> {
        slots.open::<T>(Slot(0), self)?;
        let mut buffers = Buffers::<T>::default();
        for rows in factor.batches(slots.first..slots.first + slots.rows) {
            self.context.check_cancelled()?;
            let padded = buffers.streamed.resized(rows.len() * slots.width);
            factor.read_padded(rows.clone(), padded, slots.width)?;
            slots.store(Slot(0), rows.start - slots.first, padded, &mut buffers.slots[0])?;
        }
        Ok(Streamed::stored(Slot(0), slots.width))
    }

    pub fn start_from<T: Real>(
        &self,
        target: &Target<'_>,
        problem: &Problem,
        slots: &mut Slots,
        Given { components, weights }: Given,
        seed: u64,
    ) -> Result<Point<T>> {
        let resident = |factor: &FactorRows| -> Result<_> {
            let values = factor.padded::<T>(0..problem.resident.rows, problem.width)?;
            Ok(Resident::build(problem, |piece| piece.rows.copy_from_slice(&values[piece.places])))
        };
        Ok(match (target.layout.components, &weights) {
            (Side::Resident, Some(weights)) => {
                Point::new([resident(&components)?], self.store::<T>(weights, slots)?)
            }
            (Side::Resident, None) => {
                start::with_random_streamed(problem, vec![resident(&components)?], seed)
            }
            (Side::Streamed, Some(weights)) => {
                Point::new([resident(weights)?], self.store::<T>(&components, slots)?)
            }
            (Side::Streamed, None) => {
                let sums = components.column_sums(self.context)?;
                let total = sums.iter().map(|column| column.sum).sum();
                let level = ratio(2.0 * problem.mean() * problem.streamed.rows as f64, total);
                let weights = Resident::from_fn(problem, |row, k| {
                    f64::from(sums[k].sum > 0.0) * level * Stream::H.uniform(seed, row * problem.rank + k)
                });
                Point::new([weights], self.store::<T>(&components, slots)?)
            }
        })
    }
}
