//! Synthetic matrices. Any row can be made alone, from the seed and its number.

use std::f64::consts::TAU;

use crate::error::{Error, Result};
use crate::random::{normal, uniform};

/// The number of the random stream for the matrix's values. It is large so that the generator's streams
/// differ from those that a fit with the same seed uses.
const VALUES: u64 = 0x6765_6e00;
const GAPS: u64 = VALUES + 1;
const W: u64 = VALUES + 2;
const H: u64 = VALUES + 3;
const NOISE: u64 = VALUES + 4;

const SOURCES: usize = 5;
const SOURCE_SECONDS: f64 = 10.0;
/// The largest allowed product of the number of features and the rank, where data without factors count as rank 1. The
/// limit is needed because a whole row and the true W are held in memory.
const MOST_HELD_VALUES: usize = 1 << 30;

#[derive(Clone, Copy)]
pub enum Kind {
    Uniform,
    Sparse {
        density: f64,
    },
    /// A product of random factors, plus noise. `noise` is the noise's standard deviation over the clean data's root
    /// mean square.
    Planted {
        rank: usize,
        noise: f64,
    },
    /// The blind source separation experiment of Jyothi, Babu and Bahl: random mixtures of five signals.
    /// Noise of this `variance` is added to the signals before they are mixed.
    Sources {
        variance: f64,
    },
}

pub struct Synthetic {
    pub kind: Kind,
    pub samples: usize,
    pub features: usize,
    pub seed: u64,
    /// The number of true components, or 0 if the data are not made from factors.
    pub rank: usize,
    /// The true W, one component after another.
    components: Vec<f64>,
    /// The standard deviation of the noise on V.
    deviation: f64,
}

impl Synthetic {
    pub fn new(kind: Kind, samples: usize, features: usize, seed: u64) -> Result<Self> {
        let (rank, noise) = match kind {
            Kind::Planted { rank, noise } => (rank, noise),
            Kind::Sources { variance } => (SOURCES, variance),
            Kind::Uniform | Kind::Sparse { .. } => (0, 0.0),
        };
        let smaller = samples.min(features);
        let problem = match kind {
            _ if smaller == 0 => "--samples and --features must be at least 1".into(),
            _ if samples.checked_mul(features).is_none()
                || features.saturating_mul(rank.max(1)) > MOST_HELD_VALUES =>
            {
                format!("{samples} samples × {features} features is too large. Lower --features")
            }
            _ if !(0.0..=1e6).contains(&noise) => format!("--noise is {noise}, and must be from 0 to 1e6"),
            Kind::Sparse { density } if !(density > 0.0 && density <= 1.0) => {
                format!("--density is {density}, and must be above 0 and at most 1")
            }
            Kind::Planted { .. } if !(1..=smaller).contains(&rank) => {
                format!("--rank is {rank}, and must be from 1 to {smaller}")
            }
            _ => String::new(),
        };
        if !problem.is_empty() {
            return Err(Error::settings(problem + "."));
        }
        let mut data = Self { kind, samples, features, seed, rank, components: Vec::new(), deviation: 0.0 };
        data.components =
            (0..rank * features).map(|index| data.w(index % features, index / features)).collect();
        if matches!(kind, Kind::Planted { .. }) && noise > 0.0 {
            data.deviation = noise * data.root_mean_square();
        }
        Ok(data)
    }

    pub fn w(&self, feature: usize, component: usize) -> f64 {
        match self.kind {
            Kind::Sources { .. } => uniform(self.seed, W, (feature * self.rank + component) as u64),
            _ => self.planted(W, feature, component),
        }
    }

    pub fn h(&self, sample: usize, component: usize) -> f64 {
        let Kind::Sources { variance } = self.kind else { return self.planted(H, sample, component) };
        let time = SOURCE_SECONDS * sample as f64 / self.samples as f64;
        let noise = variance.sqrt() * normal(self.seed, NOISE, (sample * SOURCES + component) as u64);
        (source(component, time).max(0.0) + noise).max(0.0)
    }

    /// One entry of a true factor. Many entries are zero, so that the data have only one factorisation, but
    /// no row is all zero.
    fn planted(&self, stream: u64, row: usize, component: usize) -> f64 {
        const DENSITY: f64 = 0.3;
        let draw = uniform(self.seed, stream, (row * self.rank + component) as u64);
        if row % self.rank == component { draw } else { ((draw - 1.0) / DENSITY + 1.0).max(0.0) }
    }

    /// The root mean square of the clean data, estimated from its first rows.
    fn root_mean_square(&self) -> f64 {
        let rows = self.samples.min(1000);
        let mut row = vec![0.0; self.features];
        let mut squares = 0.0;
        for sample in 0..rows {
            self.fill(sample, &mut row);
            squares += row.iter().map(|value| value * value).sum::<f64>();
        }
        (squares / (rows * self.features) as f64).sqrt()
    }

    pub fn fill(&self, sample: usize, row: &mut [f64]) {
        let positions = (sample * self.features) as u64..;
        row.fill(0.0);
        match self.kind {
            Kind::Uniform => {
                row.iter_mut().zip(positions).for_each(|(value, at)| *value = uniform(self.seed, VALUES, at))
            }
            Kind::Sparse { density } => {
                self.nonzeros(sample, density).for_each(|(feature, value)| row[feature] = value)
            }
            Kind::Planted { .. } | Kind::Sources { .. } => {
                for (component, w) in self.components.chunks_exact(self.features).enumerate() {
                    let weight = self.h(sample, component);
                    if weight > 0.0 {
                        row.iter_mut().zip(w).for_each(|(value, w)| *value += weight * w);
                    }
                }
                if self.deviation > 0.0 {
                    for (value, at) in row.iter_mut().zip(positions) {
                        *value = (*value + self.deviation * normal(self.seed, NOISE, at)).max(0.0);
                    }
                }
            }
        }
    }

    /// A sparse row's features and values. The gap to the next nonzero is drawn from a geometric
    /// distribution, so no time is spent on the zeros.
    pub fn nonzeros(&self, sample: usize, density: f64) -> impl Iterator<Item = (usize, f64)> {
        let start = sample * self.features;
        let log_of_zero_share = (-density).ln_1p();
        let mut next = 0;
        std::iter::from_fn(move || {
            let gap = uniform(self.seed, GAPS, (start + next) as u64).ln() / log_of_zero_share;
            let feature =
                Some(next.saturating_add(gap as usize)).filter(|&feature| feature < self.features)?;
            next = feature + 1;
            Some((feature, uniform(self.seed, VALUES, (start + feature) as u64)))
        })
    }
}

/// The value of source signal `index` at `time`, in seconds. The paper by Jyothi, Babu and Bahl gives the
/// sines' frequencies and the chirp, which passes 30 Hz at 5 s. The periods of the two pulse trains are ours.
fn source(index: usize, time: f64) -> f64 {
    let pulses = |hertz: f64, duty: f64| f64::from((hertz * time).fract() < duty);
    match index {
        0 => pulses(1.0, 0.5),
        1 => pulses(0.7, 0.25),
        2 => (TAU * 2.0 * time).sin(),
        3 => (TAU * 20.0 * time).sin(),
        _ => (TAU * 3.0 * time * time).cos(),
    }
}
