//! What is done to each sample before it is stored: `normalize`, then `scale`, then `log1p`.

use rayon::prelude::*;

use crate::config::{InputSettings, Normalize};
use crate::store::dtype::Dtype;
use crate::store::values::Lines;

#[derive(Clone, Copy)]
pub struct Preparation {
    normalize: Normalize,
    scale: f64,
    log1p: bool,
}

impl Preparation {
    /// `None` if the settings leave the values as they are.
    pub fn new(settings: &InputSettings) -> Option<Self> {
        let InputSettings { normalize, scale, log1p, .. } = *settings;
        (normalize != Normalize::None || scale != 1.0 || log1p).then_some(Self { normalize, scale, log1p })
    }

    /// The settings as a job file has them, or nothing.
    pub fn describe(settings: &InputSettings) -> String {
        Self::new(settings).map_or_else(String::new, |Self { normalize, scale, log1p }| {
            format!("normalize = \"{normalize}\", scale = {scale:?}, log1p = {log1p}")
        })
    }

    /// Puts the prepared values of whole samples in `out`. Zeros and masked values stay as they are.
    pub fn apply(self, samples: Lines<'_>, out: &mut Vec<f64>) {
        out.resize(samples.values.count(), 0.0);
        let mut rest = out.as_mut_slice();
        let pieces = samples.pieces(1 << 13);
        let pieces: Vec<_> =
            pieces.filter_map(|piece| Some((piece, rest.split_off_mut(..piece.values.count())?))).collect();
        pieces.into_par_iter().for_each(|(piece, out)| {
            piece.values.convert_into(Dtype::F64, bytemuck::cast_slice_mut(out));
            (0..piece.count).for_each(|at| self.apply_to(&mut out[piece.start(at)..piece.start(at + 1)]));
        });
    }

    fn apply_to(self, sample: &mut [f64]) {
        // `max` reads a masked value as 0.
        let norm = |sample: &[f64]| match self.normalize {
            Normalize::None => 1.0,
            Normalize::L1 => sample.iter().map(|value| value.max(0.0)).sum(),
            Normalize::L2 => sample.iter().map(|value| value.max(0.0).powi(2)).sum::<f64>().sqrt(),
        };
        let mut divisor = norm(sample);
        // Outside this range, squares may have overflowed or vanished.
        if !(1e-140..1e140).contains(&divisor) {
            let largest = sample.iter().fold(0.0, |largest, value| value.max(largest));
            if largest == 0.0 {
                return;
            }
            sample.iter_mut().for_each(|value| *value /= largest);
            divisor = norm(sample);
        }
        sample.iter_mut().for_each(|value| *value = *value / divisor * self.scale);
        if self.log1p {
            sample.iter_mut().filter(|value| **value > 0.0).for_each(|value| *value = value.ln_1p());
        }
    }
}
