//! Which samples of which parts a process reads.

use std::ops::Range;

use crate::runtime::Share;

/// The range of a part that one process reads, from the fraction `from / of` to `to / of`. The fractions are exact,
/// so neighbouring processes agree on their boundary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Portion {
    from: u128,
    to: u128,
    of: u128,
}

impl Portion {
    pub const WHOLE: Self = Self { from: 0, to: 1, of: 1 };

    pub fn of_one(share: Share) -> Self {
        Self { from: share.index as u128, to: share.index as u128 + 1, of: share.count as u128 }
    }

    /// This process's portion of each part, given the parts' `sizes` in bytes. The parts are laid end to end, and the
    /// whole is cut into one equal stretch for each process.
    pub fn of_each(sizes: &[u64], share: Share) -> Vec<Self> {
        let weights = sizes.iter().map(|&size| u128::from(size.max(1)));
        let total = weights.clone().sum::<u128>();
        let mut start = 0;
        let portions = weights.map(|weight| {
            let of = weight * share.count as u128;
            let inside = |index: usize| (index as u128 * total).saturating_sub(start).min(of);
            let portion = Self { from: inside(share.index), to: inside(share.index + 1), of };
            start += of;
            portion
        });
        portions.collect()
    }

    pub fn is_whole(self) -> bool {
        self.to - self.from == self.of
    }

    pub fn is_empty(self) -> bool {
        self.from == self.to
    }

    /// The range of samples that this portion covers in a part with `samples` samples.
    pub fn among(self, samples: usize) -> Range<usize> {
        let at = |point: u128| (point.saturating_mul(samples as u128) / self.of) as usize;
        at(self.from)..at(self.to)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_shares_in_turn_are_every_sample_in_order(
            parts in prop::collection::vec((0..1000u64, 0..20usize), 1..6),
            count in 1..9usize,
        ) {
            let sizes: Vec<_> = parts.iter().map(|part| part.0).collect();
            let mut read = Vec::new();
            for index in 0..count {
                for (part, portion) in Portion::of_each(&sizes, Share { index, count }).into_iter().enumerate() {
                    read.extend(portion.among(parts[part].1).map(|sample| (part, sample)));
                }
            }
            let all = parts.iter().enumerate().flat_map(|(at, part)| (0..part.1).map(move |sample| (at, sample)));
            prop_assert_eq!(read, all.collect::<Vec<_>>());
        }
    }
}
