//! The part of the report that shows each component, in the form that suits it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::chart::{Axis, Chart, svg};
use super::html::{bars, escaped, section};
use crate::error::{Error, Result};
use crate::output::folder::{Component, Summary};
use crate::output::tables::{DRAWN, Digest, Grid, Heavy};
use crate::output::words;

const SAMPLES_LISTED: usize = 5;
const CURVE_SIZE: (u32, u32) = (260, 130);

pub fn cards(summary: &Summary, digests: &[Digest]) -> Result<String> {
    let all = &summary.components;
    let Some(largest) = all.iter().map(|component| component.share).reduce(f64::max) else {
        return Ok(String::new());
    };
    let card = |(index, component): (usize, &Component)| {
        let recurrence = summary.restarts.as_ref().and_then(|restarts| restarts.recurrence.get(index));
        let recurrence =
            recurrence.map(|cosine| format!("<p class=note>recurs across starts: {cosine:.2}</p>"));
        let views = match digests.iter().any(|digest| digest.heaviest[index].is_empty()) {
            true => "<p class=note>Dead: all its weights are zero.</p>".into(),
            false => digests.iter().map(|digest| view(digest, index)).collect::<Result<String>>()?,
        };
        let (share, bar) =
            (words::percent(component.share), 100.0 * component.share / largest.max(f64::MIN_POSITIVE));
        Ok(format!(
            "<article><h3 style=\"--bar:{bar:.0}%\"><span>Component {}</span><span>{share}</span></h3>{}\n{views}</article>\n",
            index + 1,
            recurrence.unwrap_or_default()
        ))
    };
    let cards = all.iter().enumerate().take(DRAWN).map(card).collect::<Result<String>>()?;
    let mut note =
        "A component's share is its squared norm over the sum of them all. Rows count from 0.".to_owned();
    if all.len() > DRAWN {
        let rest = words::percent(all[DRAWN..].iter().map(|component| component.share).sum());
        note += &format!(" These are the first {DRAWN} of {}; the rest have {rest} between them.", all.len());
    }
    let has_pictures = digests.iter().any(|digest| matches!(digest.grid, Grid::Picture { .. }));
    let width = if has_pictures && !digests.iter().any(has_curve) { "" } else { " wide" };
    Ok(section("Components", &format!("<p class=note>{note}</p><div class=\"cards{width}\">{cards}</div>")))
}

/// Rows without labels are likely to be in an order that means something, such as time or wavelength.
fn has_curve(digest: &Digest) -> bool {
    !digest.named && matches!(digest.grid, Grid::Curve { .. })
}

/// One component's column of one factor.
fn view(digest: &Digest, component: usize) -> Result<String> {
    let noun = match digest.name.as_str() {
        "W" => "feature".into(),
        "H" => "sample".into(),
        name => name.replace("factor_", "index on axis "),
    };
    let drawing = match digest.grid {
        Grid::Picture { height, width, channels, step } => {
            picture(&digest.pooled(component), (width.div_ceil(step), height.div_ceil(step)), channels)?
        }
        Grid::Curve { step } if has_curve(digest) => {
            let points = (0..).step_by(step).map(|row: usize| row as f64).zip(digest.pooled(component));
            let weight = if step == 1 { "weight" } else { "mean weight" };
            svg(&[Chart::of_line(Axis::Count(&noun), Axis::Amount(weight), points)], CURVE_SIZE)?
        }
        Grid::Curve { .. } => String::new(),
    };
    let heaviest = &digest.heaviest[component];
    let listed = match digest.name.as_str() {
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
        (label, words::figure(heavy.weight), heavy.weight)
    };
    let title = if noun.contains(' ') {
        format!("Top {}", noun.replace("index ", ""))
    } else {
        format!("Top {noun}s")
    };
    Ok(format!("{drawing}<h4>{title}</h4>{}", bars(&listed.iter().map(line).collect::<Vec<_>>())))
}

/// Black is zero, and the largest weight is as bright as can be.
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
