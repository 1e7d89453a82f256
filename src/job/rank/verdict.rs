//! Suggests a rank, given the losses of several ranks on held-out rows.

use crate::engine::visitors::holdout::HeldOut;
use crate::prepare::statistics::ratio;

/// The data show no clear rank unless some rank lowers the held-out error of the lowest surveyed one by this fraction.
/// This fraction also helps to set the margin within which ranks are equally good.
const SLIGHT: f64 = 0.005;
/// With a mean silhouette below this, the starts of a consensus do not agree on the components.
const STABLE: f64 = 0.5;

/// The losses from one round of holding rows out. For each surveyed rank there is an entry for each group of held-out
/// rows. All the ranks have the same groups.
pub type Round = Vec<Vec<HeldOut>>;

/// The held-out errors of the surveyed ranks, over some rounds.
pub struct Errors {
    /// For each rank, its loss on each group of held-out rows, from all the rounds.
    groups: Vec<Vec<HeldOut>>,
}

impl Errors {
    pub fn of<'r>(rounds: impl IntoIterator<Item = &'r Round>) -> Self {
        let mut groups: Vec<Vec<HeldOut>> = Vec::new();
        for round in rounds {
            groups.resize(round.len(), Vec::new());
            groups
                .iter_mut()
                .zip(round)
                .for_each(|(all, own)| all.extend(own.iter().filter(|group| group.size > 0.0)));
        }
        Self { groups }
    }

    fn size(&self) -> f64 {
        self.groups[0].iter().map(|group| group.size).sum()
    }

    /// The held-out error of the surveyed rank at index `place`: √(total loss / total [`HeldOut::size`]).
    pub fn error(&self, place: usize) -> f64 {
        ratio(self.groups[place].iter().map(|group| group.loss).sum::<f64>().max(0.0), self.size()).sqrt()
    }

    /// The standard error of the difference between the error at `place` and the mean error of the `others`. All ranks
    /// are scored on the same rows, so how hard those rows are cancels out.
    pub fn uncertainty(&self, place: usize, others: &[usize]) -> f64 {
        let own = &self.groups[place];
        let mean_loss = |at: usize| {
            ratio(others.iter().map(|&other| self.groups[other][at].loss).sum(), others.len() as f64)
        };
        let differences: Vec<f64> =
            own.iter().enumerate().map(|(at, group)| group.loss - mean_loss(at)).collect();
        let mean = differences.iter().sum::<f64>() / self.size();
        let squares: f64 = differences
            .iter()
            .zip(own)
            .map(|(difference, group)| (difference - mean * group.size).powi(2))
            .sum();
        let count = own.len() as f64;
        ratio((squares * ratio(count, count - 1.0)).sqrt(), 2.0 * self.error(place) * self.size())
    }
}

/// The facts, other than the held-out errors, that are needed to suggest a rank.
pub struct Evidence<'a> {
    /// The ranks that were surveyed, in rising order. The first is the baseline: one component, or the known ones
    /// alone.
    pub surveyed: &'a [usize],
    /// The place in `surveyed` of the first rank that the user asked for.
    pub first_asked: usize,
    /// For each surveyed rank, how well its components recurred, if it had several starts.
    pub stabilities: &'a [Option<f64>],
    pub is_consensus: bool,
    pub columns: usize,
    pub known: usize,
}

pub struct Verdict {
    /// The index of the chosen rank among the surveyed ranks.
    pub place: usize,
    pub is_clear: bool,
    /// The ranks that predict about as well as the best.
    pub equally_good: Vec<usize>,
    pub reason: String,
}

impl Evidence<'_> {
    /// The indices in `surveyed` of the requested ranks whose held-out errors are close to the lowest, in rising order.
    fn as_good_as_any(&self, errors: &Errors) -> Vec<usize> {
        let asked = self.first_asked..self.surveyed.len();
        let best = asked.clone().min_by(|&a, &b| errors.error(a).total_cmp(&errors.error(b))).unwrap_or(0);
        let least = errors.error(best);
        let gain = errors.error(0) - least;
        // Where the data are exact, errors near zero differ only by how far each fit converged.
        let margin = (2.0 * SLIGHT * least).min(0.02 * gain).max(0.004 * gain).max(0.0);
        asked
            .filter(|&place| errors.error(place) <= least + margin.max(errors.uncertainty(place, &[best])))
            .collect()
    }

    /// The index in `surveyed` of the lowest requested rank that predicts about as well as any.
    pub fn lowest_good(&self, errors: &Errors) -> usize {
        self.as_good_as_any(errors).first().copied().unwrap_or(self.first_asked)
    }

    fn is_stable(&self, place: usize) -> bool {
        !self.is_consensus || self.stabilities[place].is_none_or(|stability| stability >= STABLE)
    }

    pub fn judge(&self, errors: &Errors) -> Verdict {
        let good = self.as_good_as_any(errors);
        let lowest = self.lowest_good(errors);
        let equally_good: Vec<usize> = good.iter().map(|&place| self.surveyed[place]).collect();
        if let Some(reason) = self.why_unclear(errors, lowest) {
            return Verdict { place: lowest, is_clear: false, equally_good, reason };
        }
        // A rank whose components recur across starts is preferred. Take the lowest such rank among the equally good
        // ones, or else the highest such rank below them.
        let mut candidates = good.iter().copied().chain((self.first_asked..lowest).rev());
        let place = candidates.find(|&place| self.is_stable(place)).unwrap_or(lowest);
        let rank = self.surveyed[place];
        let mut reason =
            format!("Rank {rank} predicts held-out entries with an error of {:.4}", errors.error(place));
        reason += &match place < lowest {
            true => format!(
                ". Rank {} predicts better, but its starts do not agree on the components.",
                self.surveyed[lowest]
            ),
            false => ", and no higher rank does clearly better.".into(),
        };
        if let [earlier @ .., last] = &equally_good[..]
            && !earlier.is_empty()
        {
            let earlier: Vec<String> = earlier.iter().map(usize::to_string).collect();
            reason += &format!(" Ranks {} and {last} are equally good at predicting.", earlier.join(", "));
        }
        if let Some(stability) = self.stabilities[place] {
            let measure = if self.is_consensus { "silhouette" } else { "cosine" };
            reason += &format!(
                " The components of rank {rank} have a stability of {stability:.2}, which is their mean {measure} across restarts."
            );
        }
        if place == self.first_asked && rank > self.surveyed[0] + 1 {
            reason += " It is the lowest that was tried, so a lower one may do as well.";
        }
        Verdict { place, is_clear: true, equally_good, reason }
    }

    /// A sentence that says why the data show no clear rank, or `None` if they show one. `place` is the index in
    /// `surveyed` of the lowest rank that predicts about as well as any.
    fn why_unclear(&self, errors: &Errors, place: usize) -> Option<String> {
        let rank = self.surveyed[place];
        let least = (self.first_asked..self.surveyed.len())
            .map(|place| errors.error(place))
            .fold(f64::INFINITY, f64::min);
        let yardstick_error = errors.error(0);
        if place > 0 && least > (1.0 - SLIGHT) * yardstick_error {
            let yardstick = if self.known > 0 { "the known components alone" } else { "a single component" };
            return Some(format!(
                "The data show no clear rank: none of these predicts held-out entries better than {yardstick} ({yardstick_error:.4})."
            ));
        }
        (place + 1 == self.surveyed.len() && rank < self.columns).then(|| {
            format!(
                "The data show no clear rank in this range: the error on held-out entries is still falling at rank {rank}. Try higher ranks."
            )
        })
    }
}
