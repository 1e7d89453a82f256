//! The part of the report that shows, as stacked bars, how samples are made up of known components.

use indicatif::HumanCount;

use super::drawing::{Anchor, Drawing, Figures, Font};
use super::html::{escaped, section};
use super::titles::Title;
use crate::output::folder::Summary;
use crate::output::tables::Digest;
use crate::output::words;
use crate::prepare::statistics::ratio;

/// Paul Tol's muted colours and three further ones, chosen so that colour-blind readers can tell them apart.
const COLOURS: [&str; 12] = [
    "#332288", "#88ccee", "#117733", "#ddcc77", "#cc6677", "#44aa99", "#882255", "#999933", "#aa4499",
    "#ee7733", "#0077bb", "#000000",
];
const COLOUR_OF_THE_REST: &str = "#d0d0d0";
const WIDTH: f64 = 960.0;
const HEIGHT: f64 = 240.0;
const WIDEST_BAR: f64 = 40.0;

/// One sample's label, and the fraction of the sample's fitted total that each component accounts for.
type Bar<'a> = (&'a str, Vec<f64>);

fn bars<'a>(w: &Digest, h: &'a Digest) -> Vec<Bar<'a>> {
    let bar = |(label, weights): &'a (String, Vec<f64>)| {
        let parts = weights.iter().zip(&w.totals).map(|(weight, total)| weight * total);
        let total = parts.clone().sum();
        (label.as_str(), parts.map(|part| ratio(part, total)).collect())
    };
    h.examples.iter().map(bar).collect()
}

pub fn stacked_bars(
    summary: &Summary,
    digests: &[Digest],
    titles: &[Title],
    figures: &mut Figures,
) -> String {
    let [w, h] = digests else { return String::new() };
    if h.examples.is_empty() || summary.components.iter().all(|component| component.name.is_none()) {
        return String::new();
    }
    let mut bars = bars(w, h);
    let in_all: Vec<f64> = (0..summary.rank).map(|k| bars.iter().map(|bar| bar.1[k]).sum()).collect();
    let mut used: Vec<usize> =
        (0..summary.rank).filter(|&k| in_all[k] >= words::LEAST_SHARE * bars.len() as f64).collect();
    used.sort_by(|&a, &b| in_all[b].total_cmp(&in_all[a]));
    let coloured = &used[..used.len().min(COLOURS.len())];
    // Group the samples by their largest component. Within a group, the sample with the highest fraction of that
    // component comes first.
    let leader = |bar: &Bar<'_>| {
        used.iter().map(|&k| bar.1[k]).enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    };
    bars.sort_by(|a, b| leader(a).0.cmp(&leader(b).0).then(leader(b).1.total_cmp(&leader(a).1)));

    let titles: Vec<String> = titles.iter().map(Title::text).collect();
    let step = (WIDTH / bars.len() as f64).min(WIDEST_BAR);
    let mut drawing = Drawing::new(WIDTH, HEIGHT);
    for (place, (label, shares)) in bars.iter().enumerate() {
        let rest = shares.iter().sum::<f64>() - coloured.iter().map(|&k| shares[k]).sum::<f64>();
        let parts = coloured
            .iter()
            .zip(COLOURS)
            .map(|(&k, colour)| (shares[k], colour))
            .chain([(rest, COLOUR_OF_THE_REST)]);
        let largest = used
            .iter()
            .filter(|&&k| shares[k] >= 0.05)
            .map(|&k| format!(" {} {}", titles[k], words::percent(shares[k])));
        drawing.body +=
            &format!("<g><title>{}</title>", escaped(&format!("{label}:{}", largest.collect::<String>())));
        let mut top = HEIGHT;
        for (share, colour) in parts.filter(|part| part.0 >= 0.002) {
            top -= share * HEIGHT;
            drawing.rectangle((place as f64 * step, top), (0.9 * step, share * HEIGHT), colour);
        }
        drawing.body += "</g>";
    }
    let mut keys: Vec<_> = coloured.iter().map(|&k| titles[k].clone()).zip(COLOURS).collect();
    if used.len() > coloured.len() {
        keys.push((format!("{} others", used.len() - coloured.len()), COLOUR_OF_THE_REST));
    }
    figures.add("exposures", &Drawing::grid(&[drawing.clone(), legend_drawing(&keys)], 1, 8.0));
    let key = |(title, colour): &(String, &str)| {
        format!("<li><i style=\"background:{colour}\"></i>{}</li>", escaped(title))
    };
    let legend: String = keys.iter().map(key).collect();
    let mut note =
        "Each bar is a sample, and its colours are the shares of the components that it uses.".to_owned();
    if bars.len() < summary.samples {
        note += &format!(
            " These are {} evenly spaced samples of the {}.",
            bars.len(),
            HumanCount(summary.samples as u64)
        );
    }
    section("Exposures", &format!("<p class=note>{note}</p>{}<ul class=legend>{legend}</ul>", drawing.svg()))
}

/// Draws the legend for the SVG file of the stacked bars. `keys` has the title and the colour of each entry.
fn legend_drawing(keys: &[(String, &str)]) -> Drawing {
    const ACROSS: usize = 7;
    let width = WIDTH / ACROSS as f64 - 4.0;
    let key = |(title, colour): &(String, &str)| {
        let mut drawing = Drawing::new(width, 14.0);
        drawing.rectangle((0.0, 1.0), (11.0, 11.0), colour);
        drawing.text((16.0, 11.0), Anchor::Start, Font::PLAIN, &Font::PLAIN.fitted(title, width - 16.0));
        drawing
    };
    Drawing::grid(&keys.iter().map(key).collect::<Vec<_>>(), ACROSS, 3.0)
}
