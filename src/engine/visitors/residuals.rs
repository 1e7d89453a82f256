//! Measures the scaled residuals of a fit with uncertainties: their sum of squares in each column, and their
//! distribution. An entry's scaled residual is its value minus its prediction, divided by its uncertainty.

use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, View, Visit, Visitor};
use crate::engine::solution::FactorRows;
use crate::error::Result;
use crate::kernel::{Aligned, Predictor, Tile};
use crate::solver::Buffers;

/// A scaled residual whose absolute value exceeds this counts as an outlier, as in EPA PMF.
pub const OUTLYING: f64 = 3.0;
/// The histogram of scaled residuals runs from minus this to plus this. Its end bins also take the residuals beyond.
pub const REACH: f64 = 6.0;
const BINS: usize = 24;

/// One column's scaled residuals: their sum of squares, their number, and the number that are outliers.
#[derive(Clone, Copy)]
pub struct ColumnResiduals {
    pub squares: f64,
    pub observed: f64,
    pub outliers: f64,
}

pub struct ScaledResiduals {
    pub columns: Vec<ColumnResiduals>,
    /// The number of residuals in each of some equal bins, from −[`REACH`] to [`REACH`].
    pub histogram: Vec<f64>,
}

/// The visitor that measures the scaled residuals. Its sums are their histogram, followed by the fields of
/// [`ColumnResiduals`] for each column.
struct Residuals<'a> {
    view: &'a View<'a>,
    streamed: &'a FactorRows,
    predictor: Predictor<'a, f64>,
    /// The scale of a tile's weights. An entry with the uncertainty u has the weight (`scale` / u)².
    scale: f64,
}

impl Visitor<f64> for Residuals<'_> {
    fn sum_counts(&self) -> (usize, usize) {
        (0, BINS + 3 * self.view.columns())
    }

    fn width(&self) -> usize {
        self.predictor.width
    }

    fn visit(&self, tile: Tile<'_, f64>, visit: Visit<'_, f64>, buffers: &mut Buffers<f64>) -> Result<()> {
        let view = self.view;
        let rows = buffers.streamed.resized(tile.rows() * self.width());
        self.streamed.read_padded(
            view.first + visit.rows.start..view.first + visit.rows.end,
            rows,
            self.width(),
        )?;
        let predicted = buffers.values.resized(tile.values().len());
        tile.predictions(rows, self.predictor, &mut buffers.patch, |at, own| {
            predicted[at..][..own.len()].copy_from_slice(own)
        });
        let (histogram, columns) = visit.lines.split_at_mut(BINS);
        let columns = columns.as_chunks_mut::<3>().0;
        let [per_gain, per_scale] = [view.gain, self.scale].map(f64::recip);
        for (at, column, value) in
            (0..tile.rows()).flat_map(|row| tile.row(row)).filter(|entry| !entry.2.is_nan())
        {
            let residual = (value * per_gain - predicted[at]) * tile.weight(at).sqrt() * per_scale;
            histogram[(((residual + REACH) * (BINS as f64 / (2.0 * REACH))) as usize).min(BINS - 1)] += 1.0;
            let [squares, observed, outliers] = &mut columns[column];
            *squares += residual * residual;
            *observed += 1.0;
            *outliers += f64::from(residual.abs() > OUTLYING);
        }
        Ok(())
    }
}

impl Engine<'_> {
    /// Measures the scaled residuals of a fit, or returns `None` if the view has no uncertainties. The factors
    /// `streamed` and `resident` must be in the user's units.
    pub fn scaled_residuals(
        &self,
        view: &View<'_>,
        streamed: &FactorRows,
        resident: &FactorRows,
    ) -> Result<Option<ScaledResiduals>> {
        let Some(scale) = view.weight_scale() else { return Ok(None) };
        let rank = streamed.rank;
        let width = self.kernel.width::<f64>(rank);
        let w = &resident.padded::<f64>(0..view.columns(), width)?;
        let transposed =
            &if view.is_sparse() { Aligned::default() } else { self.kernel.transposed(w, rank, width) };
        let visitor =
            Residuals { view, streamed, predictor: Predictor { w, transposed, rank, width }, scale };
        let buffers = &mut PassBuffers::default();
        let (histogram, columns) = self.pass(view, &[&visitor], buffers)?[0].lines.split_at(BINS);
        let columns = columns.as_chunks().0.iter();
        Ok(Some(ScaledResiduals {
            columns: columns
                .map(|&[squares, observed, outliers]| ColumnResiduals { squares, observed, outliers })
                .collect(),
            histogram: histogram.into(),
        }))
    }
}
