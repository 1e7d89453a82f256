//! Looks, in the course of an ordinary pass, at what the model leaves unexplained.

use std::sync::{Arc, Mutex};

use super::fixed_w::FixedW;
use crate::engine::Engine;
use crate::engine::pass::view::TileBuffer;
use crate::engine::pass::{Buffers, Slots, View, Visit};
use crate::error::Result;
use crate::kernel::{Aligned, Lookahead, Product, Real, Tile};
use crate::random::Stream;
use crate::runtime::locked;
use crate::solver::{CANDIDATES, Line, Probe, Slot, Weights};

pub enum Prober<T: Real> {
    /// The samples with the largest keys so far: (key, place among all samples).
    Draw { seed: u64, power: i32, first: usize, drawn: Mutex<Vec<(f64, usize)>> },
    /// `overlaps` is Wᵀ times the candidates.
    Measure { candidates: Arc<Aligned<T>>, overlaps: Aligned<T> },
}

fn keep_largest(drawn: &mut Vec<(f64, usize)>) {
    drawn.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    drawn.truncate(CANDIDATES);
}

impl<T: Real> Prober<T> {
    pub fn new(probe: &Probe<T>, fixed: &FixedW<T>, first: usize) -> Self {
        match probe {
            &Probe::Draw { seed, seeks_rare } => {
                Self::Draw { seed, power: 1 + i32::from(seeks_rare), first, drawn: Mutex::default() }
            }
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

    /// `buffers` holds the tile's new H and its cross product.
    pub fn visit(
        &self,
        fixed: &FixedW<T>,
        tile: Tile<'_, T>,
        visit: &mut Visit<'_, T>,
        buffers: &mut Buffers<T>,
    ) {
        let (kernel, width) = (fixed.problem.kernel, fixed.problem.width);
        let h = &buffers.h[..visit.rows.len() * width];
        match self {
            Self::Draw { seed, power, first, drawn } => {
                let fitted = fixed.gram.fitted(kernel, h, &mut buffers.spare);
                let least = locked(drawn).get(CANDIDATES - 1).map_or(0.0, |last| last.0);
                let key = |(row, sample): (usize, usize)| {
                    let (values, at) = (&tile.values()[tile.entries(row)], row * width..(row + 1) * width);
                    let explained = 2.0 * kernel.dot(&h[at.clone()], &buffers.cross[at.clone()])
                        - kernel.dot(&h[at.clone()], &fitted[at]);
                    // Dividing by an exponential number draws in proportion to that power of the squared residual.
                    (
                        (kernel.dot(values, values) - explained).max(0.0).powi(*power)
                            / -Stream::Draw.uniform(*seed, sample).ln(),
                        sample,
                    )
                };
                let keys = (first + visit.rows.start..first + visit.rows.end).enumerate().map(key);
                let better: Vec<_> = keys.filter(|&(key, _)| key > 0.0 && key >= least).collect();
                let mut drawn = locked(drawn);
                drawn.extend(better);
                keep_largest(&mut drawn);
            }
            Self::Measure { candidates, overlaps } => {
                let (along, explained) = (
                    buffers.spare.resized(visit.rows.len() * CANDIDATES),
                    buffers.rule.resized(visit.rows.len() * CANDIDATES),
                );
                tile.times(along, candidates, CANDIDATES, &mut Lookahead::idle(h));
                kernel.multiply(explained, Product::plain(h, width, overlaps, CANDIDATES));
                along
                    .iter_mut()
                    .zip(explained)
                    .for_each(|(along, explained)| *along = (*along - *explained).at_least(T::ZERO));
                kernel.add_column_sums(&mut visit.lines[fixed.layout.line(Line::Gains)], along, Some(along));
            }
        }
    }

    /// After a draw, the positive parts of the drawn samples' residuals, as unit columns.
    pub fn candidates(
        &self,
        engine: &Engine,
        view: &View<'_>,
        fixed: &FixedW<T>,
        slots: &Slots,
        stored: Slot,
    ) -> Result<Option<Arc<Aligned<T>>>> {
        let Self::Draw { drawn, .. } = self else { return Ok(None) };
        let mut drawn = engine.context.cluster.gather(locked(drawn).clone())?.concat();
        keep_largest(&mut drawn);
        let (kernel, width) = (engine.kernel, slots.width);
        let mut columns = Aligned::zeros(view.matrix.features * CANDIDATES);
        let (mut stored_tile, mut buffers) = (TileBuffer::default(), Buffers::default());
        for (candidate, &(_, sample)) in drawn.iter().enumerate() {
            let Some(row) = sample.checked_sub(view.first).filter(|&row| row < slots.rows) else { continue };
            let (tile, _) = view.tile::<T>(kernel, row..row + 1, &mut stored_tile)?;
            let h = &*slots.load(
                &Weights::stored(stored, width),
                row..row + 1,
                &mut buffers.h,
                &mut buffers.slots,
            )?;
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
        if engine.context.cluster.share.count > 1 {
            for piece in columns.chunks_mut(1 << 16) {
                let mut wide: Vec<f64> = piece.iter().map(|value| value.wide()).collect();
                engine.context.cluster.sum(&mut wide)?;
                kernel.convert(piece, &wide);
            }
        }
        Ok(Some(Arc::new(columns)))
    }
}
