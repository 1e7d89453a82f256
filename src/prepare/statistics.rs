//! Means and variances of features that are mostly zero, and the overdispersion that follows from them.

use crate::error::Result;
use crate::runtime::{Cluster, Context};
use crate::store::{Sheet, Subset};

/// The running count, mean and spread of one feature's values, by Welford's method. Zeros may be left out, since
/// [`Self::over`] adds them at the end.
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

    /// Merges the moments of `other` values of the same feature into these, by Chan's formula.
    pub fn merge(&mut self, other: &Self) {
        let count = self.count + other.count;
        let distance = other.mean - self.mean;
        if other.count > 0.0 {
            self.spread += other.spread + distance * distance * (self.count * other.count / count);
            self.mean += distance * (other.count / count);
        }
        (self.count, self.masked) = (count, self.masked + other.masked);
    }

    /// Merges each feature's count, mean and spread over all processes, so that every process has those of all the
    /// samples.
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
            // If all the values are equal, rounding in the pooled mean can still give a tiny spread. Such a spread is
            // set to zero.
            let is_rounding = spread <= all.count * (8.0 * f64::EPSILON * all.mean).powi(2);
            *own = Self { spread: if is_rounding { 0.0 } else { spread }, ..all };
        }
        Ok(())
    }

    /// Declares that any zeros were passed to [`Self::add`] like other values, so that [`Self::over`] adds no more
    /// zeros.
    pub fn lacks_no_zeros(&mut self) {
        self.masked = f64::INFINITY;
    }

    /// The mean and the variance of the feature, given the total number of `samples`. Samples for which no value was
    /// added count as zeros, and masked values are left out. The variance is the sum of squared deviations, divided by
    /// the number of values minus `lost` degrees of freedom.
    pub fn over(mut self, samples: usize, lost: f64) -> (f64, f64) {
        self.merge(&Self { count: (samples as f64 - self.masked - self.count).max(0.0), ..Self::default() });
        (self.mean, ratio(self.spread, self.count - lost))
    }
}

pub fn ratio(top: f64, bottom: f64) -> f64 {
    if bottom > 0.0 { top / bottom } else { 0.0 }
}

/// A sequence of values that can be read many times. Each call hands every value to the given function.
type Source<'s> = &'s dyn Fn(&mut dyn FnMut(f64)) -> Result<()>;

/// An integer that sorts as `value` does, with NaN lowest.
fn key(value: f64) -> u64 {
    let bits = if value.is_nan() { f64::NEG_INFINITY } else { value }.to_bits();
    if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }
}

/// The value at index `below` if the values were sorted in rising order. It is found 16 bits at a time, in four reads,
/// so that the values need not be held in memory.
fn nth(values: Source<'_>, mut below: usize) -> Result<f64> {
    let mut found = 0;
    for shift in [48, 32, 16, 0] {
        let mut counts = vec![0u32; 1 << 16];
        values(&mut |value| {
            let digits = key(value) >> shift;
            counts[digits as u16 as usize] += u32::from(digits >> 16 == found);
        })?;
        let digit = counts
            .iter()
            .position(|&count| below.checked_sub(count as usize).inspect(|&left| below = left).is_none());
        found = found << 16 | digit.unwrap_or(0) as u64;
    }
    Ok(f64::from_bits(if found >> 63 == 1 { found ^ 1 << 63 } else { !found }))
}

/// The `count` rows of `scores` that have the highest values in its first column, or all its rows if it has fewer. Ties
/// go to the earlier row, and NaN is lowest.
pub fn highest(scores: &Sheet, count: usize) -> Result<Subset> {
    let least = key(nth(&|see| scores.for_each(|_, row| see(row[0])), scores.rows.saturating_sub(count))?);
    let mut equals = count;
    scores.for_each(|_, row| equals -= usize::from(key(row[0]) > least))?;
    Subset::build(scores.rows, |add| {
        scores.for_each(|at, row| {
            if key(row[0]) > least || (key(row[0]) == least && equals > 0) {
                equals -= usize::from(key(row[0]) == least);
                add(at);
            }
        })
    })
}

/// The quantile of the values at the fraction `share`, with linear interpolation. It is `None` if there are no values.
fn quantile(values: Source<'_>, share: f64) -> Result<Option<f64>> {
    let mut count = 0usize;
    values(&mut |_| count += 1)?;
    let Some(at) = count.checked_sub(1).map(|last| share * last as f64) else { return Ok(None) };
    let (low, high) = (nth(values, at.floor() as usize)?, nth(values, at.ceil() as usize)?);
    Ok(Some(low + at.fract() * (high - low)))
}

/// Each feature's Fano factor (variance / mean) divided by the Fano factor that is expected at its mean, after Kotliar
/// et al. (eLife, 2019). `moments` has a row for each feature, with its mean and its variance.
pub fn overdispersion(moments: &Sheet, context: &Context) -> Result<Sheet> {
    type Measure = fn(&[f64]) -> f64;
    let (mean, fano): (Measure, Measure) = (|row| row[0], |row| ratio(row[1], row[0]));
    let commonest = highest(moments, 20)?;
    let mut slope = f64::INFINITY;
    moments.for_each(|at, row| {
        if commonest.has(at) {
            slope = slope.min(ratio(row[1], row[0] * row[0]));
        }
    })?;
    let among = |counts: &dyn Fn(&[f64]) -> bool, measure: Measure, share| {
        quantile(
            &|see| {
                moments.for_each(|_, row| {
                    if counts(row) {
                        see(measure(row))
                    }
                })
            },
            share,
        )
    };
    let of_all = |measure, share| among(&|_| true, measure, share).map(Option::unwrap_or_default);
    let ranges =
        [(mean, of_all(mean, 0.1)?, of_all(mean, 0.9)?), (fano, of_all(fano, 0.1)?, of_all(fano, 0.9)?)];
    let is_typical =
        |row: &[f64]| ranges.iter().all(|&(measure, low, high)| low < measure(row) && measure(row) < high);
    let level = among(&is_typical, fano, 0.5)?.map_or_else(|| of_all(fano, 0.5), Ok)?;
    moments.map(context, &|row| fano(row) / (slope * mean(row) + level))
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
