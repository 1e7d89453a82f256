//! The ways of showing one component's column of one factor: a picture, a spectrum, a curve or a list of its top rows.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::bars::{Bar, Bars};
use super::chart::{Axis, Chart};
use super::drawing::Drawing;
use super::spectrum;
use crate::config::Recipe;
use crate::error::{Error, Result};
use crate::output::tables::{Digest, Grid, Heavy, Positions, TableName};
use crate::output::words;

const SAMPLES_LISTED: usize = 5;
/// The width in pixels of every panel except a mutational spectrum.
pub const WIDTH: f64 = 260.0;
const CURVE_SIZE: (u32, u32) = (WIDTH as u32, 130);

pub enum Panel {
    /// A PNG file as a `data:` URL, and its height over its width.
    Picture(String, f64),
    Spectrum(Drawing),
    Curve(Drawing),
    List(Bars),
}

impl Panel {
    pub fn html(&self) -> String {
        match self {
            Self::Picture(url, _) => format!("<img alt=\"The component as a picture\" src=\"{url}\">"),
            Self::Spectrum(drawing) => format!("<div class=\"scrolls spectrum\">{}</div>", drawing.svg()),
            Self::Curve(drawing) => drawing.svg(),
            Self::List(bars) => bars.html(),
        }
    }

    pub fn drawing(&self) -> Drawing {
        match self {
            Self::Picture(url, aspect) => {
                let height = WIDTH * aspect.min(1.0);
                let body = format!(
                    r#"<image width="{WIDTH}" height="{height:.0}" style="image-rendering:pixelated" xlink:href="{url}"/>"#
                );
                Drawing { width: WIDTH, height, body }
            }
            Self::Spectrum(drawing) | Self::Curve(drawing) => drawing.clone(),
            Self::List(bars) => bars.drawing(WIDTH),
        }
    }
}

/// The positions on the x axis of a factor's curve, if the rows' labels are ordered numbers or dates. For H only dates
/// count, since a sample's number is more likely to be an identifier.
fn positions(digest: &Digest) -> Option<Positions> {
    digest
        .positions()
        .filter(|positions| digest.name != TableName::H || matches!(positions, Positions::Times(_)))
}

/// Whether a factor's columns are drawn as curves. They are if the rows are not pixels and probably have a meaningful
/// order: they have no labels, their labels give positions, or they are spectral bands or the frames of a movie.
fn has_curve(digest: &Digest, recipe: Option<Recipe>) -> bool {
    let is_ordered = matches!(
        (recipe, digest.name),
        (Some(Recipe::Spectra), TableName::W) | (Some(Recipe::Movie), TableName::H)
    );
    matches!(digest.grid, Grid::Curve { .. }) && (!digest.named || is_ordered || positions(digest).is_some())
}

/// One component's column as a curve. Each point is the mean of `step` rows, and `noun` says what a row is.
fn curve(digest: &Digest, component: usize, step: usize, noun: &str) -> Result<Drawing> {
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
    Chart::of_line(axis, weight, places.into_iter().zip(digest.pooled(component))).drawing(CURVE_SIZE)
}

/// A list with a bar for each of `rows`, which are the factor's rows with the largest values in one column.
fn list(title: String, digest: &Digest, rows: &[Heavy]) -> Bars {
    let line = |heavy: &Heavy| Bar {
        label: if digest.named { heavy.label.clone() } else { format!("row {}", heavy.row) },
        detail: (digest.named && digest.name == TableName::H).then(|| format!("row {}", heavy.row)),
        excerpt: heavy.excerpt.as_ref().map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ")),
        figure: words::figure(heavy.weight),
        size: heavy.weight,
    };
    Bars { title, are_markers: false, lines: rows.iter().map(line).collect() }
}

pub fn of_markers(markers: &Digest, component: usize) -> Option<Panel> {
    let bars = list("Markers".into(), markers, &markers.heaviest[component]);
    (!bars.lines.is_empty()).then_some(Panel::List(Bars { are_markers: true, ..bars }))
}

/// The panels that show one component's column of one factor.
pub fn of_factor(digest: &Digest, component: usize, recipe: Option<Recipe>) -> Result<Vec<Panel>> {
    let noun = match digest.name {
        TableName::W if recipe == Some(Recipe::Spectra) => "band".into(),
        TableName::H if recipe == Some(Recipe::Movie) => "frame".into(),
        TableName::W | TableName::Markers => "feature".into(),
        TableName::H | TableName::Samples => "sample".into(),
        TableName::Axis(axis) => format!("index on axis {axis}"),
    };
    if let (Some(places), Grid::Curve { .. }) = (digest.mutation_types(), digest.grid) {
        return Ok(vec![Panel::Spectrum(spectrum::drawing(&digest.pooled(component), &places))]);
    }
    let drawn = match digest.grid {
        Grid::Picture { height, width, channels, step } => {
            Some(picture(&digest.pooled(component), (width.div_ceil(step), height.div_ceil(step)), channels)?)
        }
        Grid::Curve { step } if has_curve(digest, recipe) => {
            Some(Panel::Curve(curve(digest, component, step, &noun)?))
        }
        Grid::Curve { .. } => None,
    };
    let is_picture = matches!(drawn, Some(Panel::Picture(..)));
    let listed = match digest.name {
        TableName::H if !digest.named && (is_picture || recipe == Some(Recipe::Movie)) => 0,
        TableName::H => SAMPLES_LISTED,
        // Named features are listed even if they also have a curve, since names that are numbers may be only
        // identifiers.
        TableName::W if digest.named && recipe != Some(Recipe::Spectra) && !is_picture => usize::MAX,
        _ if drawn.is_none() => usize::MAX,
        _ => 0,
    };
    let title = match noun.strip_prefix("index ") {
        Some(axis) => format!("Top {axis}"),
        None => format!("Top {noun}s, by weight"),
    };
    let heaviest = &digest.heaviest[component];
    let list =
        (listed > 0).then(|| Panel::List(list(title, digest, &heaviest[..heaviest.len().min(listed)])));
    Ok(drawn.into_iter().chain(list).collect())
}

/// Draws values as an inline PNG image, in which zero is black and the largest value is fully bright.
fn picture(values: &[f64], (width, height): (usize, usize), channels: usize) -> Result<Panel> {
    let largest = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let pixels: Vec<u8> = values.iter().map(|value| (255.0 * (value / largest)).round() as u8).collect();
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, width as u32, height as u32);
    encoder.set_color(if channels == 3 { png::ColorType::Rgb } else { png::ColorType::Grayscale });
    let written = encoder
        .write_header()
        .and_then(|mut writer| writer.write_image_data(&pixels).and_then(|()| writer.finish()));
    written.map_err(|cause| Error::system(format!("cannot draw a component: {cause}")))?;
    Ok(Panel::Picture(
        format!("data:image/png;base64,{}", BASE64_STANDARD.encode(file)),
        height as f64 / width as f64,
    ))
}
