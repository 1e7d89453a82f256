//! The part of the report that shows each component: as a picture, a spectrum, a curve or a list of its top rows.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::chart::{Axis, Chart, svg};
use super::html::{bars, escaped, section};
use crate::config::Recipe;
use crate::error::{Error, Result};
use crate::output::folder::{Component, Summary};
use crate::output::tables::{DRAWN, Digest, Grid, Heavy, Positions};
use crate::output::words;

const SAMPLES_LISTED: usize = 5;
const CURVE_SIZE: (u32, u32) = (260, 130);

pub fn cards(
    summary: &Summary,
    digests: &[Digest],
    markers: Option<&Digest>,
    recipe: Option<Recipe>,
) -> Result<String> {
    let all = &summary.components;
    let Some(largest) = all.iter().map(|component| component.share).reduce(f64::max) else {
        return Ok(String::new());
    };
    let card = |(index, component): (usize, &Component)| {
        let recurrence = summary.restarts.as_ref().and_then(|restarts| restarts.recurrence.get(index));
        let recurrence = recurrence.map(|cosine| format!("recurs across starts: {cosine:.2}"));
        let stability = component.stability.map(|stability| format!("stability: {stability:.2}"));
        let recurrence = stability.or(recurrence).map(|text| format!("<p class=note>{text}</p>"));
        let marked = markers.filter(|markers| !markers.heaviest[index].is_empty()).map(|markers| {
            let line = |heavy: &Heavy| (escaped(&heavy.label), words::figure(heavy.weight), heavy.weight);
            Ok(format!(
                "<h4>Markers</h4>{}",
                bars(&markers.heaviest[index].iter().map(line).collect::<Vec<_>>())
            ))
        });
        let views = match digests.iter().any(|digest| digest.heaviest[index].is_empty()) {
            true => "<p class=note>Dead: all its weights are zero.</p>".into(),
            false => marked
                .into_iter()
                .chain(digests.iter().map(|digest| view(digest, index, recipe)))
                .collect::<Result<String>>()?,
        };
        let title = component.name.as_deref().map_or(format!("Component {}", index + 1), escaped);
        let title = component
            .closest
            .iter()
            .fold(title, |title, closest| format!("{title}, {}", escaped(&words::closest(closest))));
        let share = words::percent(component.share);
        let bar = 100.0 * component.share / largest.max(f64::MIN_POSITIVE);
        Ok(format!(
            "<article><h3 style=\"--bar:{bar:.0}%\"><span>{title}</span><span>{share}</span></h3>{}\n{views}</article>\n",
            recurrence.unwrap_or_default()
        ))
    };
    // A named component comes from a table of known components, many of which the data may not use. The
    // report leaves out the unused ones.
    let is_used = |&index: &usize| all[index].name.is_none() || all[index].share >= words::LEAST_SHARE;
    let heaviest = summary.heaviest((0..all.len()).filter(is_used), DRAWN);
    let shown: Vec<_> =
        summary.in_order_shown(heaviest).into_iter().map(|index| (index, &all[index])).collect();
    let cards = shown.iter().copied().map(card).collect::<Result<String>>()?;
    let meaning = if !summary.loss.is_least_squares() {
        "its share of the counts"
    } else {
        "its squared norm over the sum of them all"
    };
    let mut note = format!("A component's share is {meaning}. Rows count from 0.");
    if markers.is_some() {
        note += " Markers are the features that it raises most, in standard deviations.";
    }
    if all.len() > shown.len() {
        let rest =
            words::percent((1.0 - shown.iter().map(|(_, component)| component.share).sum::<f64>()).max(0.0));
        note += &format!(
            " These are the heaviest {} of {}; the rest have {rest} between them.",
            shown.len(),
            all.len()
        );
    }
    let has_pictures = digests.iter().any(|digest| matches!(digest.grid, Grid::Picture { .. }));
    let width = match () {
        _ if digests.iter().any(|digest| digest.mutation_types().is_some()) => " whole",
        _ if has_pictures && !digests.iter().any(|digest| has_curve(digest, recipe)) => "",
        _ => " wide",
    };
    Ok(section("Components", &format!("<p class=note>{note}</p><div class=\"cards{width}\">{cards}</div>")))
}

/// The positions at which a factor's rows are drawn, if their labels give any. A number is more likely to identify a
/// sample than to place it, so samples are placed only by dates.
fn positions(digest: &Digest) -> Option<Positions> {
    digest.positions().filter(|positions| digest.name != "H" || matches!(positions, Positions::Times(_)))
}

/// Whether a factor's columns are drawn as curves. Rows without labels are likely to be in a meaningful order, such
/// as time or wavelength. So are the bands of a scene and the frames of a movie.
fn has_curve(digest: &Digest, recipe: Option<Recipe>) -> bool {
    let is_ordered =
        matches!((recipe, &*digest.name), (Some(Recipe::Spectra), "W") | (Some(Recipe::Movie), "H"));
    matches!(digest.grid, Grid::Curve { .. }) && (!digest.named || is_ordered || positions(digest).is_some())
}

/// One component's column as a curve. Each point is the mean of `step` rows, and `noun` says what a row is.
fn curve(digest: &Digest, component: usize, step: usize, noun: &str) -> Result<String> {
    let positions = positions(digest);
    let (axis, places) = match &positions {
        Some(Positions::Numbers(numbers, unit)) => {
            (Axis::Linear(if unit.is_empty() { noun } else { unit }), numbers.clone())
        }
        Some(Positions::Times(seconds)) => (Axis::Time, seconds.clone()),
        None => (
            Axis::Count(noun),
            (0..).step_by(step).take(digest.pooled(0).len()).map(|row: usize| row as f64).collect(),
        ),
    };
    let weight = Axis::Amount(if step == 1 { "weight" } else { "mean weight" });
    svg(&[Chart::of_line(axis, weight, places.into_iter().zip(digest.pooled(component)))], CURVE_SIZE)
}

/// The HTML that shows one component's column of one factor.
fn view(digest: &Digest, component: usize, recipe: Option<Recipe>) -> Result<String> {
    let noun = match digest.name.as_str() {
        "W" if recipe == Some(Recipe::Spectra) => "band".into(),
        "H" if recipe == Some(Recipe::Movie) => "frame".into(),
        "W" => "feature".into(),
        "H" => "sample".into(),
        name => name.replace("factor_", "index on axis "),
    };
    if let (Some(places), Grid::Curve { .. }) = (digest.mutation_types(), digest.grid) {
        return Ok(format!(
            "<div class=scrolls>{}</div>",
            super::spectrum::svg(&digest.pooled(component), &places)
        ));
    }
    let drawing = match digest.grid {
        Grid::Picture { height, width, channels, step } => {
            picture(&digest.pooled(component), (width.div_ceil(step), height.div_ceil(step)), channels)?
        }
        Grid::Curve { step } if has_curve(digest, recipe) => curve(digest, component, step, &noun)?,
        Grid::Curve { .. } => String::new(),
    };
    let heaviest = &digest.heaviest[component];
    let listed = match digest.name.as_str() {
        "H" if !digest.named && matches!(digest.grid, Grid::Picture { .. }) => return Ok(drawing),
        // Numbers that name the features may be only identifiers, so the list is kept beside their curve.
        "W" if digest.named
            && recipe != Some(Recipe::Spectra)
            && matches!(digest.grid, Grid::Curve { .. }) =>
        {
            heaviest
        }
        "H" => &heaviest[..heaviest.len().min(SAMPLES_LISTED)],
        _ if drawing.is_empty() => heaviest,
        _ => return Ok(drawing),
    };
    let line = |heavy: &Heavy| {
        let label = match (digest.name.as_str(), digest.named) {
            (_, false) => format!("row {}", heavy.row),
            ("H", true) => format!("{} <small>row {}</small>", escaped(&heavy.label), heavy.row),
            _ => escaped(&heavy.label),
        };
        let excerpt =
            heavy.excerpt.as_ref().map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
        let label = excerpt.iter().fold(label, |label, text| format!("{label}<q>{}</q>", escaped(text)));
        (label, words::figure(heavy.weight), heavy.weight)
    };
    let title = if noun.contains(' ') {
        format!("Top {}", noun.replace("index ", ""))
    } else {
        format!("Top {noun}s")
    };
    Ok(format!("{drawing}<h4>{title}</h4>{}", bars(&listed.iter().map(line).collect::<Vec<_>>())))
}

/// Draws values as an inline PNG image, in which zero is black and the largest value is fully bright.
fn picture(values: &[f64], (width, height): (usize, usize), channels: usize) -> Result<String> {
    let largest = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let pixels: Vec<u8> = values.iter().map(|value| (255.0 * (value / largest)).round() as u8).collect();
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, width as u32, height as u32);
    encoder.set_color(if channels == 3 { png::ColorType::Rgb } else { png::ColorType::Grayscale });
    let written = encoder
        .write_header()
        .and_then(|mut writer| writer.write_image_data(&pixels).and_then(|()| writer.finish()));
    written.map_err(|cause| Error::system(format!("cannot draw a component: {cause}")))?;
    Ok(format!(
        "<img alt=\"The component as a picture\" src=\"data:image/png;base64,{}\">",
        BASE64_STANDARD.encode(file)
    ))
}
