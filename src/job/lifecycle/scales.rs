//! Detects features whose values dwarf the rest, such as a column of totals among columns of counts.

use super::open::Job;
use crate::config::Precision;
use crate::dataset::Dataset;
use crate::engine::runs::identity::CONTENT;
use crate::error::Result;
use crate::store::scan::feature_squares;

/// If all but a few large features together have less than this fraction of ‖V‖², f32 is too coarse to fit them. A
/// feature counts as large if it has more than 100 times this fraction.
const HIDDEN: f64 = 1e-4;
/// The most features that can be said to dwarf the rest. If more than this many are large, the job neither warns nor
/// switches to f64.
const MOST_DOMINANT: usize = 8;

impl Job<'_> {
    /// Looks for a few features that dwarf the rest, under least squares without uncertainties. If there are such
    /// features, the job goes on in f64 unless the user chose the precision. A job that learns W also warns of them.
    pub fn mind_scales(&self, dataset: &mut Dataset<'_>, samples: usize) -> Result<()> {
        let cluster = self.context.cluster;
        let stats = dataset.stats;
        let mut totals = [stats.sum, stats.sum_of_squares, stats.nonzeros as f64];
        cluster.sum(&mut totals)?;
        let [sum, squares, nonzeros] = totals;
        // `effective` is the number of equal values that would have the same sum and sum of squares. It is small if a
        // few features dominate, so testing it spares most inputs the pass below.
        let effective = sum / squares * sum;
        let is_suspect = effective <= (4 * MOST_DOMINANT * samples) as f64 && 1.5 * effective <= nonzeros;
        if !self.settings.loss.is_least_squares() || dataset.uncertainties.is_some() || !is_suspect {
            return Ok(());
        }
        // Where the features are the stored rows, each process sees only its own.
        let first = if dataset.matrix.is_transposed { cluster.place(dataset.matrix.rows)?.0 } else { 0 };
        let mut large = Vec::new();
        let mut rest = 0.0;
        feature_squares(&dataset.matrix, squares.sqrt(), &self.context)?.for_each(|feature, share| {
            if share[0] > 100.0 * HIDDEN { large.push((first + feature, share[0])) } else { rest += share[0] }
        })?;
        if dataset.matrix.is_transposed {
            large = cluster.gather(large)?.concat();
            rest = cluster.gather(rest)?.iter().sum();
        }
        large.sort_by(|a, b| b.1.total_cmp(&a.1));
        if large.is_empty() || large.len() > MOST_DOMINANT || !(f64::MIN_POSITIVE..HIDDEN).contains(&rest) {
            return Ok(());
        }
        // A checkpoint without a checksum of the data is from a release that never switched to f64 here. A job that
        // resumes one keeps its precision.
        dataset.double |= !self.resumes_without(CONTENT)? && self.settings.precision == Precision::Auto;
        if self.task.learns_components() {
            let names: Vec<_> =
                large.iter().map(|large| format!("feature {}", dataset.show_feature(large.0))).collect();
            self.context.warn(format!(
                "{} of the sum of squares is in {}, so the other features weigh next to nothing{}. Scale it down, or leave it out with --columns or --id-columns.",
                if rest < 1e-6 { "over 99.9999%" } else { "over 99.99%" },
                names.join(" and "),
                if dataset.double { "; the fit is in f64" } else { ", and f32 can hardly see them" }
            ));
        }
        Ok(())
    }
}
