//! How well the model fits each sample: its total, its relative error, and its cosine with its prediction.

use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, View, Visit, Visitor};
use crate::engine::solution::FactorRows;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::{Aligned, Predictor, Tile};
use crate::prepare::statistics::ratio;
use crate::solver::{Buffers, Entries, Side};
use crate::store::Sheet;

/// A sample's sums over its stored values v that are not masked, and their predictions p: Σ v, Σ v², Σ v p, and a
/// fourth sum. Where only listed entries are fitted, the fourth is Σ p² over them. Otherwise it is −Σ p² over the
/// masked entries.
type Sums = [f64; SUMS];
const SUMS: usize = 4;
/// The names of the three measures of a sample's fit, in the order that they are stored.
pub const FIGURES: [&str; 3] = ["total", "relative_error", "cosine"];

/// The memory for measuring each sample's fit: the bytes that all threads share, and the bytes for each thread. They do
/// not include R and the Gram matrices, which [`super::audit::bytes`] counts.
pub fn bytes(columns: usize) -> (usize, usize) {
    (2 * columns * size_of::<Sums>(), 2 * columns * size_of::<Sums>())
}

struct SampleFit<'a> {
    view: &'a View<'a>,
    streamed: &'a FactorRows,
    predictor: Predictor<'a, f64>,
    /// The sheet that receives each row's [`Sums`], if V's rows are samples. It is `None` if V is transposed, and the
    /// pass then adds up the sums of each column.
    of_rows: Option<&'a Sheet>,
}

impl Visitor<f64> for SampleFit<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        (0, if self.of_rows.is_some() { 1 } else { SUMS * self.view.columns() })
    }

    fn width(&self) -> usize {
        self.predictor.width
    }

    fn visit(&self, tile: Tile<'_, f64>, visit: Visit<'_, f64>, buffers: &mut Buffers<f64>) -> Result<()> {
        let Self { view, streamed, .. } = *self;
        let rows = buffers.streamed.resized(tile.rows() * self.width());
        streamed.read_padded(
            view.first + visit.rows.start..view.first + visit.rows.end,
            rows,
            self.width(),
        )?;
        let predicted = buffers.values.resized(tile.values().len());
        tile.predictions(rows, self.predictor, &mut buffers.patch, |at, own| {
            predicted[at..][..own.len()].copy_from_slice(own)
        });
        let mut of_rows = vec![0.0; SUMS * tile.rows()];
        let sums =
            if self.of_rows.is_some() { &mut of_rows[..] } else { visit.lines }.as_chunks_mut::<SUMS>().0;
        let is_listed = view.stats.listed > 0;
        for row in 0..tile.rows() {
            for (at, column, value) in tile.row(row) {
                let (v, p) = (value / view.gain, predicted[at]);
                let terms: Sums = match (v.is_nan(), is_listed) {
                    (true, _) => [0.0, 0.0, 0.0, -p * p],
                    (false, true) => [v, v * v, v * p, p * p],
                    (false, false) => [v, v * v, v * p, 0.0],
                };
                let own = &mut sums[if self.of_rows.is_some() { row } else { column }];
                own.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            }
        }
        self.of_rows.iter().try_for_each(|sheet| sheet.write(visit.rows.start, &of_rows))
    }
}

/// A sample's total, relative error and cosine, from its sums. `predicted_squares` is the sum of its squared
/// predictions over all features, or 0 where only listed entries are fitted.
fn figures([total, squares, overlap, part]: Sums, predicted_squares: f64) -> [f64; 3] {
    let predicted_squares = (predicted_squares + part).max(0.0);
    // An empty sample has weights of zero, which fit it exactly.
    if squares == 0.0 {
        return [0.0, 0.0, 1.0];
    }
    let error = ((squares - 2.0 * overlap + predicted_squares).max(0.0) / squares).sqrt();
    [total, error, ratio(overlap, squares.sqrt() * predicted_squares.sqrt()).min(1.0)]
}

impl Engine<'_> {
    /// The total, the relative error and the cosine of every sample of all processes. The two factors are in the user's
    /// units.
    pub fn sample_fits(
        &self,
        target: &Target<'_>,
        streamed: &FactorRows,
        resident: &FactorRows,
    ) -> Result<FactorRows> {
        let Self { kernel, context, .. } = *self;
        let view = &target.view;
        let rank = streamed.rank;
        let width = kernel.width::<f64>(rank);
        let w = &resident.padded::<f64>(0..view.columns(), width)?;
        let transposed =
            &if view.is_sparse() { Aligned::default() } else { kernel.transposed(w, rank, width) };
        let has_sample_rows = target.layout.components == Side::Resident;
        let own = if has_sample_rows { view.own_rows() } else { 0..view.columns() };
        let sums = Sheet::new(own.len(), SUMS, context)?;
        let predictor = Predictor { w, transposed, rank, width };
        let visitor = SampleFit { view, streamed, predictor, of_rows: has_sample_rows.then_some(&sums) };
        let buffers = &mut PassBuffers::default();
        let lines = self.pass(view, &[&visitor], buffers)?[0].lines;
        if !has_sample_rows {
            sums.write(0, lines)?;
        }

        let (components, weights) = target.layout.swap(streamed, resident);
        let gram = components.moments(kernel, context)?.gram;
        let counts_zeros = f64::from(Entries::of(&view.stats) != Entries::Weighted);
        let all = Sheet::new(own.len(), FIGURES.len(), context)?;
        for samples in weights.batches(own.clone()) {
            context.check_cancelled()?;
            let places = samples.start - own.start..samples.end - own.start;
            let own_sums = sums.read(places.clone())?;
            let rows = weights.padded::<f64>(samples, width)?;
            let each =
                own_sums.as_chunks().0.iter().zip(rows.chunks_exact(width)).flat_map(|(&sums, row)| {
                    let terms = gram.chunks_exact(width).zip(row).filter(|(_, weight)| **weight != 0.0);
                    figures(
                        sums,
                        counts_zeros
                            * terms.map(|(overlaps, weight)| weight * kernel.dot(overlaps, row)).sum::<f64>(),
                    )
                });
            all.write(places.start, &each.collect::<Vec<_>>())?;
        }
        if has_sample_rows {
            FactorRows::of_shard(all, own.start, view.rows).gathered(context)
        } else {
            Ok(FactorRows::of_sheet(all))
        }
    }
}
