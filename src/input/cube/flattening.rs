//! Decides which axes of an array index the samples.

use std::fmt::Display;
use std::path::Path;

use crate::config::{AxisRule, InputSettings, Samples};
use crate::dataset::axes::{Axes, shape_text};
use crate::error::{Error, Result};
use crate::input::reader::Sink;

/// Short rows are slow to stream. So more of a tensor's axes go into the columns until its rows have at least this many
/// values, as far as [`LONGEST_ROW`] allows.
const SHORTEST_ROW: usize = 128;
/// No further axis of a tensor goes into the columns if that would make the rows longer than this.
const LONGEST_ROW: usize = 1 << 16;

/// What a format knows about the meaning of an array's axes.
#[derive(Default)]
pub struct Presumed {
    /// The axis that runs over a picture's colour channels or spectral bands, if the file says which that is.
    pub bands: Option<usize>,
    /// Whether the file is always a spectral scene, so that a sample is a pixel unless the user says otherwise.
    pub is_scene: bool,
}

/// Chooses the axes that index the rows of the flattened array. They are the samples, unless `samples = "columns"`.
pub fn choose_axes(
    name: &Path,
    shape: Vec<usize>,
    presumed: &Presumed,
    settings: &InputSettings,
) -> Result<Axes> {
    let count = shape.len();
    if count == 2 {
        refuse_sample_axes(settings, &name.display())?;
        return Ok(Axes::new(shape, vec![0]));
    }
    let described = format!("{} is {}", name.display(), shape_text(&shape));
    if shape.contains(&0) {
        return Err(Error::data(format!("{described}, so it has no values.")));
    }
    let pixels = || (0..count).filter(|&axis| axis != presumed.bands.unwrap_or(count - 1)).collect();
    let mut sample_axes: Vec<usize> = match &settings.axis_rule {
        AxisRule::Tensor => (0..leading_axes(&shape)).collect(),
        _ if !settings.sample_axes.is_empty() => settings.sample_axes.clone(),
        AxisRule::Pixels => pixels(),
        AxisRule::First if presumed.is_scene => pixels(),
        AxisRule::First => vec![0],
        AxisRule::AsModel { feature_axes: 1, .. } if presumed.bands.is_some() => pixels(),
        AxisRule::AsModel { sample_axes, feature_axes } if sample_axes.len() + feature_axes == count => {
            sample_axes.clone()
        }
        AxisRule::AsModel { feature_axes, .. } => (0..count.saturating_sub(*feature_axes).max(1)).collect(),
    };
    sample_axes.sort_unstable();
    let is_distinct = sample_axes.windows(2).all(|pair| pair[0] < pair[1]);
    if !is_distinct || sample_axes.len() >= count || sample_axes.iter().any(|&axis| axis >= count) {
        return Err(Error::settings(format!(
            "`sample_axes` is {:?}, and {described}.\nName some of the axes 0 to {}, each once, and leave at least one for the features.",
            settings.sample_axes,
            count - 1
        )));
    }
    Ok(Axes::new(shape, sample_axes))
}

/// How many of a tensor's first axes index the rows of the matrix that it is streamed as. It is at least one.
pub fn leading_axes(shape: &[usize]) -> usize {
    let length = |first: usize| shape[first..].iter().product::<usize>();
    let mut split = shape.len() - 1;
    while split > 1 && length(split) < SHORTEST_ROW && length(split - 1) <= LONGEST_ROW {
        split -= 1;
    }
    split
}

/// Returns the axes of the samples and of the features, and a phrase that describes them to the user. The `sample_axes`
/// of `of_rows` are the axes that index the matrix's rows. If `samples = "columns"`, those are the features' axes.
pub fn described(of_rows: &Axes, settings: &InputSettings) -> (Axes, String) {
    let axes = if settings.samples == Some(Samples::Columns) { of_rows.swapped() } else { of_rows.clone() };
    let words =
        format!("an array of {}, whose `sample_axes` are {:?}", shape_text(&axes.shape), axes.sample_axes);
    (axes, words)
}

/// Tells the sink how the array `name` is flattened, unless it is a matrix. `of_rows` says which of its axes index the
/// matrix's rows.
pub fn announce(name: &Path, of_rows: &Axes, settings: &InputSettings, sink: &mut dyn Sink) -> Result<()> {
    if of_rows.shape.len() == 2 {
        return Ok(());
    }
    let (axes, words) = described(of_rows, settings);
    sink.axes(name, axes, words)
}

/// Fails unless `sample_axes` is empty or `[0]`, the only values that suit an input of two axes. `input` names that
/// input in the error.
pub fn refuse_sample_axes(settings: &InputSettings, input: &dyn Display) -> Result<()> {
    if matches!(settings.sample_axes[..], [] | [0]) {
        return Ok(());
    }
    Err(Error::settings(format!(
        "`sample_axes` is for an array of three or more axes, and {input} has two.\nLeave it out. If each column is a sample, set `samples = \"columns\"`."
    )))
}
