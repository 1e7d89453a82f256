//! The part of the report that shows how well a fit with uncertainties explains each feature.

use super::chart::{Axis, Chart, svg};
use super::html::{bars, charts, escaped, section};
use crate::error::Result;
use crate::output::folder::Summary;
use crate::output::folder::summary::FeatureResiduals;
use crate::output::words;

const FEATURES_LISTED: usize = 20;
const CHART_SIZE: (u32, u32) = (480, 300);

pub fn scaled(summary: &Summary) -> Result<String> {
    let (Some(residuals), Some(q), Some(verdict)) = (&summary.residuals, summary.q, words::misfit(summary))
    else {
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
        let label = format!(
            "{} <small>{:.1} a value; {} beyond ±3</small>",
            escaped(&own.feature),
            own.q / observed,
            words::percent(own.outliers as f64 / observed)
        );
        (label, words::percent(own.q / q.max(f64::MIN_POSITIVE)), own.q)
    };
    let listed: Vec<_> = residuals.features.iter().take(FEATURES_LISTED).map(line).collect();
    let shares = format!("<div><h4>Each feature's share of Q</h4>{}</div>", bars(&listed));
    let note = "If the uncertainties are right, each value adds about 1 to Q, and few residuals lie beyond ±3. The outer bins include all that lie beyond them.";
    let content = format!(
        "<p>{verdict}</p><p class=note>{note}</p>{}",
        charts(&[svg(&[histogram], CHART_SIZE)?, shares])
    );
    Ok(section("Scaled residuals", &content))
}
