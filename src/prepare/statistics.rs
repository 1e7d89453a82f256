//! Means and variances of features that are mostly zero, and the overdispersion that follows from them.

use crate::error::Result;
use crate::runtime::Cluster;

/// Of one feature's nonzero values, by Welford's method. Its zeros are added at the end.
#[derive(Clone, Copy, Default)]
pub struct Moments {
    count: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    spread: f64,
    masked: f64,
}

impl Moments {
    #[inline]
    pub fn add(&mut self, value: f64) {
        if value.is_nan() {
            self.masked += 1.0;
            return;
        }
        let distance = value - self.mean;
        self.count += 1.0;
        self.mean += distance / self.count;
        self.spread += distance * (value - self.mean);
    }

    /// Chan's formula.
    pub fn merge(&mut self, other: &Self) {
        let (count, distance) = (self.count + other.count, other.mean - self.mean);
        if other.count > 0.0 {
            self.spread += other.spread + distance * distance * (self.count * other.count / count);
            self.mean += distance * (other.count / count);
        }
        (self.count, self.masked) = (count, self.masked + other.masked);
    }

    /// Makes each process's moments those of all.
    pub fn pool(moments: &mut [Self], cluster: Cluster) -> Result<()> {
        if cluster.share.count == 1 {
            return Ok(());
        }
        let mut sums: Vec<f64> =
            moments.iter().flat_map(|own| [own.count, own.count * own.mean, own.masked]).collect();
        cluster.sum(&mut sums)?;
        let pooled = sums.as_chunks().0.iter().map(|&[count, sum, masked]| Self {
            count,
            mean: ratio(sum, count),
            spread: 0.0,
            masked,
        });
        let mut spreads: Vec<f64> = pooled
            .clone()
            .zip(&*moments)
            .map(|(all, own)| own.spread + own.count * (own.mean - all.mean).powi(2))
            .collect();
        cluster.sum(&mut spreads)?;
        for ((own, all), spread) in moments.iter_mut().zip(pooled).zip(spreads) {
            // The mean of equal values may be off by a rounding here, which must not pass for a spread.
            let is_rounding = spread <= all.count * (8.0 * f64::EPSILON * all.mean).powi(2);
            *own = Self { spread: if is_rounding { 0.0 } else { spread }, ..all };
        }
        Ok(())
    }

    /// Says that every value has been added, the zeros too.
    pub fn lacks_no_zeros(&mut self) {
        self.masked = f64::INFINITY;
    }

    /// The mean and the variance over `samples`, less the masked. The variance's divisor is `lost` less than their count.
    pub fn over(mut self, samples: usize, lost: f64) -> (f64, f64) {
        self.merge(&Self { count: (samples as f64 - self.masked - self.count).max(0.0), ..Self::default() });
        (self.mean, ratio(self.spread, self.count - lost))
    }
}

pub fn ratio(top: f64, bottom: f64) -> f64 {
    if bottom > 0.0 { top / bottom } else { 0.0 }
}

/// The places of `scores` from the highest, ties in order and NaN last.
pub fn ranking(scores: &[f64]) -> Vec<usize> {
    let score = |at: usize| if scores[at].is_nan() { f64::NEG_INFINITY } else { scores[at] };
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| score(b).total_cmp(&score(a)));
    order
}

/// With linear interpolation.
fn quantiles<const N: usize>(values: &[f64], shares: [f64; N]) -> [f64; N] {
    let falling = ranking(values);
    let value = |rank: f64| values[falling[values.len() - 1 - rank as usize]];
    shares
        .map(|share| share * (values.len() - 1) as f64)
        .map(|at| value(at.floor()) + at.fract() * (value(at.ceil()) - value(at.floor())))
}

/// Each feature's Fano factor over the one that is expected at its mean, after Kotliar et al. (eLife, 2019).
pub fn overdispersion(means: &[f64], variances: &[f64]) -> Vec<f64> {
    let fano: Vec<f64> =
        variances.iter().zip(means).map(|(&variance, &mean)| ratio(variance, mean)).collect();
    let highest = ranking(means).into_iter().take(20);
    let slope = highest.map(|at| ratio(variances[at], means[at] * means[at])).fold(f64::INFINITY, f64::min);
    let [mean_range, fano_range] = [means, &fano].map(|values| quantiles(values, [0.1, 0.9]));
    let is_inside = |value: f64, [low, high]: [f64; 2]| low < value && value < high;
    let typical = fano
        .iter()
        .zip(means)
        .filter(|&(&fano, &mean)| is_inside(mean, mean_range) && is_inside(fano, fano_range));
    let typical: Vec<f64> = typical.map(|(&fano, _)| fano).collect();
    let [level] = quantiles(if typical.is_empty() { &fano } else { &typical }, [0.5]);
    fano.iter().zip(means).map(|(fano, mean)| fano / (slope * mean + level)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_spread_about_a_large_mean_is_not_lost() {
        let mut halves = [Moments::default(); 2];
        (0..1000).for_each(|at| halves[at / 500].add(1e9 + (at % 2) as f64));
        let [mut all, second] = halves;
        all.merge(&second);
        all.add(f64::NAN);
        let (mean, variance) = all.over(1001, 0.0);
        assert!((mean - 1e9 - 0.5).abs() < 1e-5 && (variance - 0.25).abs() < 1e-5, "{mean} {variance}");
    }
}
