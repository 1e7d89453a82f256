//! Random numbers that are a function of a seed, a stream and a position, so that no result depends on the order in
//! which threads draw them.

/// The SplitMix64 finaliser.
fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

pub fn bits(seed: u64, stream: u64, position: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let key = mix(mix(seed.wrapping_add(GOLDEN)).wrapping_add(stream.wrapping_mul(GOLDEN)));
    mix(key.wrapping_add(position.wrapping_mul(GOLDEN)))
}

/// A random number that is uniform on (0, 1), with both ends excluded.
pub fn uniform(seed: u64, stream: u64, position: u64) -> f64 {
    ((bits(seed, stream, position) >> 12) as f64 + 0.5) / (1u64 << 52) as f64
}

/// A random number from the standard normal distribution, by the Box–Muller transform.
pub fn normal(seed: u64, stream: u64, position: u64) -> f64 {
    let radius = (-2.0 * uniform(seed, stream, position).ln()).sqrt();
    radius * (std::f64::consts::TAU * uniform(seed, !stream, position)).cos()
}

/// The independent streams of random numbers. Each use of the seed has its own stream, so that no two uses draw the
/// same numbers.
#[derive(Clone, Copy)]
pub enum Stream {
    W = 1,
    H,
    Restart,
    WarmSample,
    Draw,
    Sketch,
    RankSample,
    Holdout,
    Fold,
    Cluster,
    Search,
    Trial,
    SearchSample,
    StartSample,
    BatchSample,
}

impl Stream {
    pub fn uniform(self, seed: u64, position: usize) -> f64 {
        uniform(seed, self as u64, position as u64)
    }
}
