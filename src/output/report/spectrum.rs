//! Draws a mutational signature in the conventional way: 96 bars, with a colour for each of the six substitutions.

use super::drawing::{Anchor, Drawing, Font};
use crate::dataset::mutations::{SUBSTITUTIONS, TYPES, context};

/// The colour of each substitution, as in the COSMIC catalogue's plots.
const COLOURS: [&str; 6] = ["#03bcee", "#010101", "#e32926", "#cac9c9", "#a1ce63", "#ebc6c4"];
const LEFT: f64 = 44.0;
const PITCH: f64 = 10.0;
const TOP: f64 = 34.0;
const BASE: f64 = 154.0;

/// Draws a signature. `places[i]` is the position of `weights[i]` in the usual order of the 96 mutation types.
pub fn drawing(weights: &[f64], places: &[usize]) -> Drawing {
    let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let highest = 100.0 * weights.iter().copied().fold(0.0, f64::max) / total;
    let step =
        [0.5, 1.0, 2.0, 5.0, 10.0, 20.0].into_iter().find(|step| 4.0 * step >= highest).unwrap_or(25.0);
    let ticks = (highest / step).ceil().max(1.0);
    let left_of = |place: usize| LEFT + place as f64 * PITCH;
    let level = |percent: f64| BASE - (BASE - TOP) * percent / (ticks * step);

    let mut drawing = Drawing::new(left_of(TYPES) + 2.0, 184.0);
    for percent in (0..=ticks as usize).map(|tick| tick as f64 * step) {
        drawing.rectangle((LEFT, level(percent) - 0.5), (left_of(TYPES) - LEFT, 1.0), "#e3e7eb");
        drawing.text((LEFT - 5.0, level(percent) + 4.0), Anchor::End, Font::FAINT, &format!("{percent}%"));
    }
    for (group, (name, colour)) in SUBSTITUTIONS.iter().zip(COLOURS).enumerate() {
        drawing.text((left_of(16 * group + 8), 14.0), Anchor::Middle, Font::BOLD, name);
        drawing.rectangle((left_of(16 * group) + 1.0, 19.0), (16.0 * PITCH - 2.0, 8.0), colour);
    }
    for (weight, &place) in weights.iter().zip(places) {
        let top = level(100.0 * weight / total);
        drawing.rectangle((left_of(place) + 2.0, top), (PITCH - 4.0, BASE - top), COLOURS[place / 16]);
        let font = Font { size: 9.0, ..Font::FAINT };
        drawing.text((left_of(place + 1) - 2.0, BASE + 4.0), Anchor::UpwardsToEnd, font, &context(place));
    }
    drawing
}
