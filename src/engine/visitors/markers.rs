//! How far each component raises each feature: the least-squares fit of the features' standardised proportions
//! by the samples' proportions of the components. One pass in f64 has all the sums that it needs.

use std::ops::Range;

use nalgebra::DMatrix;

use crate::engine::Engine;
use crate::engine::pass::{Buffers, PassBuffers, View, Visit, Visitor};
use crate::error::Result;
use crate::kernel::{Kernel, Tile};
use crate::prepare::statistics::ratio;

/// The counts, and the weights that explain them.
#[derive(Clone, Copy)]
pub struct Marked<'a> {
    pub view: &'a View<'a>,
    /// The view's features that count.
    pub features: &'a [usize],
    /// The view holds ln(1 + v).
    pub is_logarithmic: bool,
    pub rank: usize,
    /// Some of this process's rows of H, for a W whose columns sum to 1.
    pub weights: &'a (dyn Fn(Range<usize>) -> Result<Vec<f64>> + Sync),
}

/// With P the proportions and a column of ones: XᵀP, then PᵀP; and the sums of X's squares.
struct Sums<'a> {
    marked: &'a Marked<'a>,
    kernel: Kernel,
    counts: Vec<bool>,
}

impl Visitor<f64> for Sums<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        ((self.counts.len() + self.width()) * self.width(), self.counts.len())
    }

    fn width(&self) -> usize {
        self.kernel.width::<f64>(self.marked.rank + 1)
    }

    fn visit(&self, tile: Tile<'_, f64>, visit: Visit<'_, f64>, buffers: &mut Buffers<f64>) -> Result<()> {
        let (Marked { rank, is_logarithmic, weights, .. }, width) = (*self.marked, self.width());
        let (x, p) = (buffers.filled.resized(tile.values().len()), buffers.h.resized(tile.rows() * width));
        for (row, (p, h)) in
            p.chunks_exact_mut(width).zip(weights(visit.rows)?.chunks_exact(rank)).enumerate()
        {
            let total = h.iter().sum();
            p.iter_mut().zip(h).for_each(|(p, &h)| *p = ratio(h, total));
            p[rank] = 1.0;
            for (at, feature, value) in tile.sample(row) {
                // `max` reads a masked value as 0.
                let value = if self.counts[feature] { value.max(0.0) } else { 0.0 };
                x[at] = if is_logarithmic { value.exp_m1() } else { value };
            }
            let share = ratio(1.0, x[tile.entries(row)].iter().sum());
            for (at, feature, _) in tile.sample(row) {
                x[at] *= share;
                visit.lines[feature] += x[at] * x[at];
            }
        }
        let (cross, gram) = visit.blocks.split_at_mut(self.counts.len() * width);
        tile.with_values(x).add_transposed_times(cross, p, width, visit.ahead);
        self.kernel.add_gram(gram, p, rank + 1, width);
        Ok(())
    }
}

impl Engine<'_> {
    /// In standard deviations, with a row of `rank` for each feature that counts.
    pub fn markers(&self, marked: &Marked<'_>) -> Result<Vec<f64>> {
        let (Marked { view, features, rank, .. }, buffers) = (*marked, &mut PassBuffers::default());
        let mut sums = Sums { marked, kernel: self.kernel, counts: vec![false; view.matrix.features] };
        features.iter().for_each(|&feature| sums.counts[feature] = true);
        let (summed, width) = (self.pass(view, &[&sums], buffers)?.swap_remove(0), sums.width());
        let (cross, gram) = summed.blocks.split_at(view.matrix.features * width);

        // Dead or repeated components make PᵀP singular, and then the shortest solution is taken.
        let mut eigen =
            DMatrix::from_fn(rank, rank, |i, j| gram[i.max(j) * width + i.min(j)]).symmetric_eigen();
        let least = 1e-13 * eigen.eigenvalues.iter().copied().fold(0.0, f64::max);
        eigen
            .eigenvalues
            .iter_mut()
            .for_each(|value| *value = if *value > least { value.recip() } else { 0.0 });
        let (vectors, inverses) = (&eigen.eigenvectors, &eigen.eigenvalues);
        let entry = |at: usize| {
            (0..rank).map(|k| vectors[(at / rank, k)] * inverses[k] * vectors[(at % rank, k)]).sum()
        };
        let (inverse, totals): (Vec<f64>, _) =
            ((0..rank * rank).map(entry).collect(), &gram[rank * width..][..rank]);

        let mut markers = Vec::with_capacity(features.len() * rank);
        for &feature in features {
            let cross = &cross[feature * width..];
            let (mean, square) =
                (cross[rank] / view.samples as f64, summed.lines[feature] / view.samples as f64);
            // What is left of a constant feature's square is only rounding.
            let deviation = Some(square - mean * mean)
                .filter(|&variance| variance > 1e-13 * square)
                .map_or(0.0, f64::sqrt);
            let centred: Vec<f64> = cross
                .iter()
                .zip(totals)
                .map(|(cross, total)| ratio(cross - mean * total, deviation))
                .collect();
            markers.extend(inverse.chunks_exact(rank).map(|row| self.kernel.dot(row, &centred)));
        }
        Ok(markers)
    }
}
