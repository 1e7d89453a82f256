//! Draws a mutational signature in the conventional way: 96 bars, with a colour for each of the six substitutions.

use crate::dataset::mutations::{SUBSTITUTIONS, TYPES, context};

/// The colour of each substitution, as in the COSMIC catalogue's plots.
const COLOURS: [&str; 6] = ["#03bcee", "#010101", "#e32926", "#cac9c9", "#a1ce63", "#ebc6c4"];
const LEFT: usize = 44;
const PITCH: usize = 10;
const TOP: f64 = 34.0;
const BASE: f64 = 154.0;

/// Draws a signature. `places[i]` is the position of `weights[i]` in the usual order of the 96 mutation types.
pub fn svg(weights: &[f64], places: &[usize]) -> String {
    let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let highest = 100.0 * weights.iter().copied().fold(0.0, f64::max) / total;
    let step =
        [0.5, 1.0, 2.0, 5.0, 10.0, 20.0].into_iter().find(|step| 4.0 * step >= highest).unwrap_or(25.0);
    let ticks = (highest / step).ceil().max(1.0);
    let right = LEFT + TYPES * PITCH;
    let level = |percent: f64| BASE - (BASE - TOP) * percent / (ticks * step);

    let mut out = format!(
        "<svg class=spectrum viewBox=\"0 0 {} 182\" role=img aria-label=\"The share of each type of mutation\">",
        right + 2
    );
    for percent in (0..=ticks as usize).map(|tick| tick as f64 * step) {
        let y = level(percent);
        out += &format!(
            "<path d=\"M{LEFT} {y:.1}H{right}\" /><text class=tick x={} y={:.1}>{percent}%</text>",
            LEFT - 5,
            y + 4.0
        );
    }
    for (group, (name, colour)) in SUBSTITUTIONS.iter().zip(COLOURS).enumerate() {
        let x = LEFT + 16 * group * PITCH;
        let width = 16 * PITCH;
        out += &format!(
            "<text class=title x={} y=14>{}</text><g fill=\"{colour}\"><rect x={} y=19 width={} height=8 />",
            x + width / 2,
            name.replace('>', "&gt;"),
            x + 1,
            width - 2
        );
        for (weight, place) in weights.iter().zip(places).filter(|(_, place)| **place / 16 == group) {
            let y = level(100.0 * weight / total);
            out += &format!(
                "<rect x={} y={y:.1} width={} height={:.1} />",
                LEFT + place * PITCH + 2,
                PITCH - 4,
                BASE - y
            );
        }
        out += "</g>";
    }
    out += "<g class=types transform=\"rotate(-90)\">";
    for place in 0..TYPES {
        out += &format!(
            "<text x=-{} y={}>{}</text>",
            BASE + 4.0,
            LEFT + (place + 1) * PITCH - 2,
            context(place)
        );
    }
    out + "</g></svg>"
}
