//! Looks, in the course of an ordinary pass, at what the model leaves unexplained.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::Engine;
use super::fixed::Fixed;
use super::pass::{Room, Sums};
use super::slots::Slots;
use super::view::{TileBuffer, View};
use crate::error::Result;
use crate::kernel::{Aligned, Lookahead, Product, Real, Tile};
use crate::locks::locked;
use crate::solver::request::{CANDIDATES, Line, Probe};
use crate::solver::start::Stream;
use crate::solver::weights::{Slot, Weights};

pub enum Prober<T: Real> {
    /// The samples with the largest keys so far: (key, place among all samples).
    Draw { seed: u64, first: usize, drawn: Mutex<Vec<(f64, usize)>> },
    /// `overlaps` is Wᵀ times the candidates.
    Measure { candidates: Arc<Aligned<T>>, overlaps: Aligned<T> },
}

fn keep_largest(drawn: &mut Vec<(f64, usize)>) {
    drawn.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    drawn.truncate(CANDIDATES);
}

impl<T: Real> Prober<T> {
    pub fn new(probe: &Probe<T>, fixed: &Fixed<T>, first: usize) -> Self {
        match probe {
            &Probe::Draw { seed } => Self::Draw { seed, first, drawn: Mutex::default() },
            Probe::Measure(candidates) => {
                let width = fixed.problem.width;
                let mut overlaps = Aligned::zeros(width * CANDIDATES);
                fixed
                    .problem
                    .kernel
                    .multiply(&mut overlaps, Product::transposed(fixed.w(), width, candidates, CANDIDATES));
                Self::Measure { candidates: candidates.clone(), overlaps }
            }
        }
    }

    /// `room` holds the tile's new H and its cross product.
    pub fn visit(
        &self,
        fixed: &Fixed<T>,
        rows: Range<usize>,
        tile: Tile<'_, T>,
        sums: &mut Sums<'_, T>,
        room: &mut Room<T>,
    ) {
        let (kernel, width) = (fixed.problem.kernel, fixed.problem.width);
        let h = &room.h[..rows.len() * width];
        match self {
            Self::Draw { seed, first, drawn } => {
                let fitted = fixed.gram.fitted(kernel, h, &mut room.spare);
                let least = locked(drawn).get(CANDIDATES - 1).map_or(0.0, |last| last.0);
                let key = |(row, sample): (usize, usize)| {
                    let (values, at) = (&tile.values()[tile.entries(row)], row * width..(row + 1) * width);
                    let explained = 2.0 * kernel.dot(&h[at.clone()], &room.cross[at.clone()])
                        - kernel.dot(&h[at.clone()], &fitted[at]);
                    // Dividing by an exponential number draws in proportion to the squared residual.
                    (
                        (kernel.dot(values, values) - explained) / -Stream::Draw.uniform(*seed, sample).ln(),
                        sample,
                    )
                };
                let keys = (first + rows.start..first + rows.end).enumerate().map(key);
                let better: Vec<_> = keys.filter(|&(key, _)| key > 0.0 && key >= least).collect();
                let mut drawn = locked(drawn);
                drawn.extend(better);
                keep_largest(&mut drawn);
            }
            Self::Measure { candidates, overlaps } => {
                let (along, explained) =
                    (room.spare.room(rows.len() * CANDIDATES), room.rule.room(rows.len() * CANDIDATES));
                tile.times(along, candidates, CANDIDATES, &mut Lookahead::idle(h));
                kernel.multiply(explained, Product::plain(h, width, overlaps, CANDIDATES));
                along
                    .iter_mut()
                    .zip(explained)
                    .for_each(|(along, explained)| *along = (*along - *explained).at_least(T::ZERO));
                kernel.add_column_sums(&mut sums.lines[fixed.layout.line(Line::Gains)], along, Some(along));
            }
        }
    }

    /// After a draw, the positive parts of the drawn samples' residuals, as unit columns.
    pub fn candidates(
        &self,
        engine: &Engine,
        view: &View<'_>,
        fixed: &Fixed<T>,
        slots: &Slots,
        stored: Slot,
    ) -> Result<Option<Arc<Aligned<T>>>> {
        let Self::Draw { drawn, .. } = self else { return Ok(None) };
        let mut drawn = engine.cluster.gather(locked(drawn).clone())?.concat();
        keep_largest(&mut drawn);
        let (kernel, width) = (engine.kernel, slots.width);
        let mut columns = Aligned::zeros(view.matrix.features * CANDIDATES);
        let (mut buffer, mut room) = (TileBuffer::default(), Room::default());
        for (candidate, &(_, sample)) in drawn.iter().enumerate() {
            let Some(row) = sample.checked_sub(view.first).filter(|&row| row < slots.rows) else { continue };
            let (tile, _) = view.tile::<T>(kernel, row..row + 1, &mut buffer)?;
            let h =
                &*slots.load(&Weights::stored(stored, width), row..row + 1, &mut room.h, &mut room.slots)?;
            let residual = |(_, feature, value): (usize, usize, T)| {
                (feature, (value.wide() - kernel.dot(h, &fixed.w()[feature * width..][..width])).max(0.0))
            };
            let residuals: Vec<(usize, f64)> = tile.sample(0).map(residual).collect();
            let norm =
                residuals.iter().map(|(_, value)| value * value).sum::<f64>().sqrt().max(f64::MIN_POSITIVE);
            residuals.iter().for_each(|&(feature, value)| {
                columns[feature * CANDIDATES + candidate] = T::of(value / norm)
            });
        }
        if engine.cluster.share.count > 1 {
            for piece in columns.chunks_mut(1 << 16) {
                let mut wide: Vec<f64> = piece.iter().map(|value| value.wide()).collect();
                engine.cluster.sum(&mut wide)?;
                kernel.convert(piece, &wide);
            }
        }
        Ok(Some(Arc::new(columns)))
    }
}
