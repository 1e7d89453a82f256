//! `cap_total`: a copy of the matrix to learn W from, in which no sample's total is above a cap.

use super::open::Job;
use crate::config::CapTotal;
use crate::dataset::Dataset;
use crate::error::Result;
use crate::output::words::figure;
use crate::runtime::Context;
use crate::store::{Lines, Matrix, MatrixWriter, Stats, Tiling, scan};

/// `cap_total = "auto"` puts the cap at this quantile of the samples' totals. Most samples then have equal weight in
/// the fit. Those with smaller totals, which are noisy, have less.
const QUANTILE: f64 = 0.25;
/// A total's bin in the histogram is its f64 bit pattern without this many low bits. That gives 16 bins to each power
/// of two.
const DROPPED_BITS: u32 = 48;

/// The capped matrix, with its statistics.
pub type Capped = (Matrix<'static>, Stats);

/// Calls `see` with a few samples at a time: their lines, their values, and each one's total.
fn for_each_total(
    matrix: &Matrix<'_>,
    context: &Context,
    mut see: impl FnMut(Lines<'_>, &mut [f64], &[f64]) -> Result<()>,
) -> Result<()> {
    matrix.for_each_run(context, &mut |_, lines| {
        let mut values = lines.values.widened();
        // A masked value is NaN, which `max` turns into 0.
        let total =
            |line| values[lines.start(line)..lines.start(line + 1)].iter().map(|value| value.max(0.0)).sum();
        let totals: Vec<f64> = (0..lines.count).map(total).collect();
        see(lines, &mut values, &totals)
    })
}

/// The [`QUANTILE`] of the samples' totals, over all processes. Totals of zero are left out. The result is rounded up,
/// by at most a sixteenth.
fn automatic_cap(matrix: &Matrix<'_>, context: &Context) -> Result<f64> {
    let mut counts = vec![0.0; 1 << (63 - DROPPED_BITS)];
    for_each_total(matrix, context, |_, _, totals| {
        totals
            .iter()
            .filter(|&&total| total > 0.0)
            .for_each(|total| counts[(total.to_bits() >> DROPPED_BITS) as usize] += 1.0);
        Ok(())
    })?;
    context.cluster.sum(&mut counts)?;
    let mut left = QUANTILE * counts.iter().sum::<f64>();
    let bin = counts.iter().position(|count| {
        left -= count;
        left <= 0.0
    });
    Ok(f64::from_bits((bin.unwrap_or(0) as u64 + 1) << DROPPED_BITS))
}

impl Job<'_> {
    /// A copy of the matrix, in scratch, in which each sample whose total is above the cap is scaled down to it. It is
    /// `None` if `cap_total` is unset or changes no sample, or if the job resumes a checkpoint from before that setting
    /// existed.
    pub fn capped(&self, dataset: &mut Dataset<'_>) -> Result<Option<Capped>> {
        let context = &self.context;
        let matrix = &dataset.matrix;
        let setting = self.settings.input.cap_total;
        // A job that resumes a checkpoint from a release without `cap_total` scales no sample down.
        if setting == CapTotal::None || self.resumes_without("cap_total")? {
            return Ok(None);
        }
        let cap = if let CapTotal::At(cap) = setting { cap } else { automatic_cap(matrix, context)? };
        let mut writer = MatrixWriter::new(matrix.columns, dataset.double, 0, context)?
            .with_absent_missing(matrix.lists())
            .staying_sparse(matrix.sparse.is_some());
        let mut changed = 0;
        for_each_total(matrix, context, |lines, values, totals| {
            for (line, total) in totals.iter().enumerate().filter(|(_, total)| **total > cap) {
                values[lines.start(line)..lines.start(line + 1)]
                    .iter_mut()
                    .for_each(|value| *value *= cap / total);
                changed += 1;
            }
            writer.push(Lines { values: (&*values).into(), ..lines })
        })?;
        let mut copy = writer.finish()?.matrix;
        dataset.passes += 1.0 + f64::from(setting == CapTotal::Auto);
        let changed: usize = context.cluster.gather(changed)?.iter().sum();
        if changed == 0 {
            return Ok(None);
        }
        context.note(&format!(
            "while W is learned, {changed} of the samples are scaled down to a total of {}",
            figure(cap)
        ));
        let stats = scan(&copy, None, context)?.stats;
        if copy.wants_tiles() {
            copy = copy.tiled(Tiling { ram_limit: 0, ..Tiling::while_loading(context) }, context)?.matrix;
        }
        Ok(Some((copy, stats)))
    }
}
