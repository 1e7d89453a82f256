//! The part of the report that shows how well a fit with uncertainties explains each feature.

use super::bars::{Bar, Bars};
use super::chart::{Axis, Chart};
use super::drawing::{Drawing, Figures};
use super::html::{charts, section};
use crate::error::Result;
use crate::output::folder::Summary;
use crate::output::folder::summary::FeatureResiduals;
use crate::output::words;

const FEATURES_LISTED: usize = 20;
const CHART_SIZE: (u32, u32) = (480, 300);

pub fn scaled(summary: &Summary, figures: &mut Figures) -> Result<String> {
    let (Some(residuals), Some(q)) = (&summary.residuals, summary.q) else {
        return Ok(String::new());
    };
    let bins = &residuals.histogram;
    let total = bins.iter().map(|bin| bin.1 as f64).sum::<f64>().max(1.0);
    let width = bins[1].0 - bins[0].0;
    let outline = bins.iter().flat_map(|&(centre, count)| {
        [-0.5, 0.5].map(|side| (centre + side * width, count as f64 / total / width))
    });
    let normal = (-60..=60)
        .map(|tenths| f64::from(tenths) / 10.0)
        .map(|x| (x, (-x * x / 2.0).exp() / std::f64::consts::TAU.sqrt()));
    let lines = vec![("this fit".into(), outline.collect()), ("normal errors".into(), normal.collect())];
    let histogram = Chart {
        x: Axis::Linear("scaled residual, (value − fit) / uncertainty"),
        y: Axis::Amount("density"),
        lines,
    };
    let line = |own: &FeatureResiduals| {
        let observed = own.observed.max(1) as f64;
        let outliers = words::percent(own.outliers as f64 / observed);
        Bar {
            label: own.feature.clone(),
            detail: Some(format!("{:.1} a value; {outliers} beyond ±3", own.q / observed)),
            figure: words::percent(own.q / q.max(f64::MIN_POSITIVE)),
            size: own.q,
            ..Bar::default()
        }
    };
    let lines = residuals.features.iter().take(FEATURES_LISTED).map(line).collect();
    let shares = Bars { title: "Each feature's share of Q".into(), are_markers: false, lines };
    let histogram = histogram.drawing(CHART_SIZE)?;
    let both = charts(&[histogram.svg(), format!("<div>{}</div>", shares.html())]);
    figures.add("residuals", &Drawing::grid(&[histogram, shares.drawing(CHART_SIZE.0.into())], 2, 12.0));
    let note = "If the uncertainties are right, each value adds about 1 to Q, and few residuals lie beyond ±3. The outer bins include all that lie beyond them.";
    Ok(section("Scaled residuals", &format!("<p class=note>{note}</p>{both}")))
}
