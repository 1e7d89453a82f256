//! Finds the markers, which say how much each component raises each feature. They are the coefficients of a
//! least-squares regression of X on P. X holds each feature's standardised proportion of each sample's total, and P
//! holds each sample's proportions of the components. All sums are in f64.

use std::ops::Range;

use nalgebra::DMatrix;

use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, View, Visit, Visitor};
use crate::engine::solution::FactorRows;
use crate::error::Result;
use crate::kernel::{Kernel, Tile};
use crate::prepare::statistics::ratio;
use crate::solver::projection::FixedMoments;
use crate::solver::{Buffers, Side};
use crate::store::{Sheet, Subset};

/// The inputs for finding markers: a matrix of counts, and the samples' weights on the components.
#[derive(Clone, Copy)]
pub struct Marked<'a> {
    pub view: &'a View<'a>,
    /// Whether the features are the view's rows, which are streamed, or its columns.
    pub feature_side: Side,
    /// The features that get markers. Only these add to a sample's total.
    pub features: &'a Subset,
    /// The view holds ln(1 + v).
    pub is_logarithmic: bool,
    /// H, scaled for a W whose columns each sum to 1. If batch effects were corrected, each row holds the sample's
    /// proportions of the components instead, shifted so that all batches have the same mean.
    pub weights: &'a FactorRows,
}

/// The memory for finding markers: the bytes that all threads share, and the bytes for each thread. `width` must be at
/// least the rank plus one.
pub fn bytes(columns: usize, width: usize) -> (usize, usize) {
    let sums = columns * (width + 1) * 8;
    (2 * sums + columns * 64 + 6 * width * width * 8, 2 * sums)
}

impl Marked<'_> {
    /// Writes the count of each of the tile's entries to `out`, undoing any logarithm. A masked value, or a feature
    /// outside `features`, gives 0.
    fn counts(&self, tile: Tile<'_, f64>, rows: &Range<usize>, out: &mut [f64]) {
        for row in 0..tile.rows() {
            for (at, column, value) in tile.row(row) {
                let feature = if self.feature_side == Side::Streamed {
                    self.view.first + rows.start + row
                } else {
                    column
                };
                let value = if self.features.has(feature) { value.max(0.0) } else { 0.0 };
                out[at] = if self.is_logarithmic { value.exp_m1() } else { value };
            }
        }
    }
}

/// Divides each row of `weights` by its sum, which gives the matrix P, and appends a column of ones.
fn proportions(weights: &FactorRows) -> FactorRows {
    let rank = weights.rank;
    let mut p = weights.map(move |_, values| {
        let row_of_p = |row: &[f64]| {
            let total = row.iter().sum();
            row.iter().map(|&weight| ratio(weight, total)).chain([1.0]).collect::<Vec<_>>()
        };
        values.chunks_exact(rank).flat_map(row_of_p).collect()
    });
    p.rank = rank + 1;
    p
}

/// The least-squares regression that gives each feature's markers. It regresses the feature's standardised values on P,
/// the samples' proportions of the components.
struct Regression {
    kernel: Kernel,
    samples: f64,
    /// The pseudoinverse of PᵀP, where P holds the samples' proportions of the components and has no column of ones.
    inverse: Vec<f64>,
    /// For each component, the sum of its proportions over all samples.
    totals: Vec<f64>,
}

impl Regression {
    fn new(kernel: Kernel, FixedMoments { gram, sums }: &FixedMoments, rank: usize) -> Self {
        // Components that are zero or repeated make PᵀP singular. The pseudoinverse then gives the solution of least
        // norm.
        let mut eigen = DMatrix::from_fn(rank, rank, |i, j| gram[i * sums.len() + j]).symmetric_eigen();
        let least = 1e-13 * eigen.eigenvalues.iter().copied().fold(0.0, f64::max);
        eigen
            .eigenvalues
            .iter_mut()
            .for_each(|value| *value = if *value > least { value.recip() } else { 0.0 });
        let vectors = &eigen.eigenvectors;
        let entry = |at: usize| {
            (0..rank).map(|k| vectors[(at / rank, k)] * eigen.eigenvalues[k] * vectors[(at % rank, k)]).sum()
        };
        Self {
            kernel,
            samples: sums[rank],
            inverse: (0..rank * rank).map(entry).collect(),
            totals: sums[..rank].to_vec(),
        }
    }

    /// Appends a feature's markers to `out`. Let x be the feature's proportion of each sample's total. `cross` has the
    /// dot product of x with each component's proportions, and then the sum of x. `squares` is the sum of x².
    fn add_markers(&self, cross: &[f64], squares: f64, out: &mut Vec<f64>) {
        let rank = self.totals.len();
        let mean = cross[rank] / self.samples;
        let mean_square = squares / self.samples;
        let variance = mean_square - mean * mean;
        // A constant feature's variance comes out as rounding, and is taken as zero.
        let deviation = if variance > 1e-13 * mean_square { variance.sqrt() } else { 0.0 };
        let centre = |(cross, total): (&f64, &f64)| ratio(cross - mean * total, deviation);
        let centred: Vec<f64> = cross.iter().zip(&self.totals).map(centre).collect();
        out.extend(self.inverse.chunks_exact(rank).map(|row| self.kernel.dot(row, &centred)));
    }
}

/// What a pass does with the counts of each tile.
enum Stage<'a> {
    /// The samples are rows. Let x be a feature's proportion of each sample's total. For each feature the pass sums x²,
    /// and x times each column of `p`, which holds the samples' proportions of the components and then a column of
    /// ones.
    SumOverSamples { p: &'a FactorRows },
    /// The samples are columns. The pass sums each sample's total.
    SampleTotals,
    /// The samples are columns, so a row holds all of a feature's values. The pass computes each row's markers, and
    /// writes them to `markers`.
    WriteMarkers { p: &'a [f64], totals: &'a [f64], regression: &'a Regression, markers: &'a Sheet },
}

struct MarkerPass<'a> {
    marked: &'a Marked<'a>,
    width: usize,
    stage: Stage<'a>,
}

impl Visitor<f64> for MarkerPass<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        let columns = self.marked.view.columns();
        match self.stage {
            Stage::SumOverSamples { .. } => (columns * self.width, columns),
            Stage::SampleTotals => (0, columns),
            Stage::WriteMarkers { .. } => (0, 1),
        }
    }

    fn width(&self) -> usize {
        self.width
    }

    fn visit(&self, tile: Tile<'_, f64>, visit: Visit<'_, f64>, buffers: &mut Buffers<f64>) -> Result<()> {
        let Self { marked, width, .. } = *self;
        let first = marked.view.first + visit.rows.start;
        let entries = || (0..tile.rows()).flat_map(|row| tile.row(row));
        let x = buffers.values.resized(tile.values().len());
        marked.counts(tile, &visit.rows, x);
        match self.stage {
            Stage::SumOverSamples { p } => {
                for row in 0..tile.rows() {
                    let own = &mut x[tile.entries(row)];
                    let share = ratio(1.0, own.iter().sum());
                    own.iter_mut().for_each(|value| *value *= share);
                }
                entries().for_each(|(at, feature, _)| visit.lines[feature] += x[at] * x[at]);
                let rows_of_p = buffers.streamed.resized(tile.rows() * width);
                p.read_padded(first..first + tile.rows(), rows_of_p, width)?;
                tile.with_values(x).add_transposed_times(visit.blocks, rows_of_p, width, visit.ahead);
            }
            Stage::SampleTotals => entries().for_each(|(at, sample, _)| visit.lines[sample] += x[at]),
            Stage::WriteMarkers { p, totals, regression, markers } => {
                entries().for_each(|(at, sample, _)| x[at] = ratio(x[at], totals[sample]));
                let cross = buffers.cross.resized(tile.rows() * width);
                tile.with_values(x).times(cross, p, width, visit.ahead);
                let mut values = Vec::new();
                for row in (0..tile.rows()).filter(|row| marked.features.has(first + row)) {
                    let own = &x[tile.entries(row)];
                    regression.add_markers(
                        &cross[row * width..],
                        regression.kernel.dot(own, own),
                        &mut values,
                    );
                }
                markers.write(
                    marked.features.below(first) - marked.features.below(marked.view.first),
                    &values,
                )?;
            }
        }
        Ok(())
    }
}

impl Engine<'_> {
    /// The markers in standard deviations, with a row for each of `marked.features`. Every process gets all the rows.
    pub fn markers(&self, marked: &Marked<'_>) -> Result<FactorRows> {
        let Marked { view, features, weights, .. } = *marked;
        let rank = weights.rank;
        let width = self.kernel.width::<f64>(rank + 1);
        let p = proportions(weights);
        let regression = Regression::new(self.kernel, &p.moments(self.kernel, self.context)?, rank);
        let buffers = &mut PassBuffers::default();
        if marked.feature_side == Side::Resident {
            let visitor = MarkerPass { marked, width, stage: Stage::SumOverSamples { p: &p } };
            let summed = self.pass(view, &[&visitor], buffers)?.swap_remove(0);
            let mut counted = features.members();
            let markers = Sheet::build((features.count(), rank), self.context, &mut |rows| {
                let mut values = Vec::new();
                for feature in counted.by_ref().take(rows.len()) {
                    regression.add_markers(
                        &summed.blocks[feature * width..],
                        summed.lines[feature],
                        &mut values,
                    );
                }
                Ok(values)
            })?;
            return Ok(FactorRows::of_sheet(markers));
        }
        let visitor = MarkerPass { marked, width, stage: Stage::SampleTotals };
        let totals = self.pass(view, &[&visitor], buffers)?[0].lines.to_vec();
        let own = features.places(view.own_rows());
        let markers = Sheet::new(own.len(), rank, self.context)?;
        let p = p.padded(0..p.count, width)?;
        let stage =
            Stage::WriteMarkers { p: &p, totals: &totals, regression: &regression, markers: &markers };
        self.pass(view, &[&MarkerPass { marked, width, stage }], &mut PassBuffers::default())?;
        FactorRows::of_shard(markers, own.start, features.count()).gathered(self.context)
    }
}
