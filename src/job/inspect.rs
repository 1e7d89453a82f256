//! What an input holds, and what factorising it would take.

use std::fmt::{self, Display};

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::lifecycle::{freedom, memory_needed, require_matrix_rank};
use crate::config::{Absent, Join, Missing, Settings};
use crate::engine::needs::{Needs, Shape};
use crate::error::Result;
use crate::input::arrange::live_features;
use crate::input::ingest::Measurements;
use crate::input::ingest::Screen;
use crate::input::preparing;
use crate::input::{self, Source};
use crate::kernel::Kernel;
use crate::output::folder::Command;
use crate::prepare::learned::Dropped;
use crate::runtime::{Context, Files, Observer};
use crate::store::build::sorter::ENTRY;
use crate::store::scan::{Scan, scan};
use crate::store::{Dtype, MANY_FEATURES, Tally, is_wide, suits_sparse};

/// An input as it is in its files. Where the settings join parts, choose samples or features, or weight
/// them, all but the counts of bad values are of the matrix as it is then prepared. `Display` gives it as a table.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The name of the format, or `array`.
    pub format: String,
    /// The number of samples.
    pub samples: usize,
    /// The number of features.
    pub features: usize,
    /// The type that the input stores, or `text`.
    pub dtype: String,
    /// The columns that label the samples.
    pub labels: Vec<String>,
    /// The finite values that are not zero. A pair that is listed twice may count twice, unless `duplicates` or `absent` is set.
    pub nonzeros: u64,
    /// Their share of the whole matrix.
    pub density: f64,
    /// The least finite value.
    pub min: f64,
    /// The greatest finite value, or 0 if none is positive.
    pub max: f64,
    /// The sum of the finite values.
    pub sum: f64,
    /// The number of negative values.
    pub negative: u64,
    /// The number of nulls, NaNs and empty cells.
    pub missing: u64,
    /// The number of infinite values.
    pub infinite: u64,
    /// With a rank: the least `memory` that a fit accepts.
    pub least_memory_bytes: Option<u64>,
    /// With a rank: the `memory` at which nothing goes to scratch.
    pub ample_memory_bytes: Option<u64>,
    /// With a rank: about the most scratch space that a fit takes under the least memory.
    pub scratch_bytes: Option<u64>,
    /// What each step of preparation dropped.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dropped: Vec<Dropped>,
}

/// Reads the source once without storing it. Bad values are counted, not refused. Steps of preparation
/// that need all the samples take a second reading, which is stored in scratch.
pub fn inspect(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Inspection> {
    let mut settings = settings.with_recipe(Command::Fit);
    settings.output.dir = None;
    let (files, settings) = (Files::for_job(&mut settings, None), &settings);
    settings.check()?;
    let context = Context::open(&settings.resources, None, files, observer)?;
    context.run(|| {
        let (mut found, mut dropped) = (input::survey(source, settings, &context)?, Vec::new());
let raw = (found.features, !suits_sparse(found.tally.entries(), found.samples, found.features));
        let (flaws, input, mut live) = (found.tally, &settings.input, None);
let is_changed = preparing::is_wanted(settings) || input.join != Join::Same || input.source_label.is_some() || found.need_loading(input);
// What a fit takes depends on how many features hold something.
let may_shrink = settings.rank.is_some() && found.features > MANY_FEATURES && !raw.1;
if is_changed || (may_shrink && Screen::new(input).first_refused(&flaws).is_none()) {
    if Screen::new(input).first_refused(&flaws).is_some() {
        context.warn("the input has values that the settings refuse, so it is shown as it is, not as prepared.".into());
    } else {
        let dataset = input::load(source, settings, &context)?;
if is_changed {
let Scan { stats, tally, .. } = scan(&dataset.matrix, None, &context)?;
let ((samples, features), label_names) = (dataset.matrix.shape(), dataset.label_names());
let raw = found.tally.count;
found = Measurements { samples, features, tally, sum: stats.sum, label_names, in_place: false, prepared: tally.fractional, to_transpose: found.to_transpose.max(raw), ..found }; }
live = live_features(&dataset.matrix, freedom(Command::Fit, settings), &context)?.map(|live| live.count());
dropped = dataset.dropped;
    }
}
        let needs = settings.rank.map(|rank| needs(&found, raw, live, settings, rank)).transpose()?;
        let (tally, cells) = (found.tally, found.samples as f64 * found.features as f64);
        let (nonzeros, has_zero) = (tally.positive + tally.negative.count, (tally.entries() as f64) < cells);
        Ok(Inspection {
            format: found.format.map_or("array".into(), |format| format.to_string()),
            samples: found.samples,
            features: found.features,
            dtype: found.dtype.map_or("text".into(), |dtype| dtype.to_string()),
            labels: found.label_names,
            nonzeros,
            density: (nonzeros as f64 / cells.max(1.0)).min(1.0),
            min: if tally.min < 0.0 || has_zero { tally.min } else { tally.least.min(tally.max) },
            max: tally.max,
            sum: found.sum,
            negative: flaws.negative.count, missing: flaws.missing.count, infinite: flaws.infinite.count, dropped,
            least_memory_bytes: needs.map(|[least, ..]| (least + context.files.memory()) as u64),
            ample_memory_bytes: needs.map(|[_, ample, _]| (ample + context.files.memory()) as u64),
            scratch_bytes: needs.map(|[.., scratch]| scratch as u64),
        })
    })
}

/// The least memory, the ample memory and the scratch, from the form that loading would choose.
/// `raw` has the features before preparation, and whether they are dense. `live` counts those that are not dropped as empty.
fn needs(
    found: &Measurements,
    raw: (usize, bool),
    live: Option<usize>,
    settings: &Settings,
    rank: usize,
) -> Result<[usize; 3]> {
    let Measurements { samples, features, .. } = *found;
    if settings.fixed_w.is_none() {
        require_matrix_rank(rank, samples, features)?;
    }
    let double = settings.precision.is_double(found.dtype == Some(Dtype::F64));
    let float = if double { Dtype::F64 } else { Dtype::F32 };
    let masked = if settings.input.missing == Missing::Mask { found.tally.missing.count } else { 0 };
    let mended = Tally { max: found.tally.max, fractional: found.tally.fractional, ..Tally::default() };
    let dtype = match found.dtype {
        Some(dtype) if found.in_place => dtype,
        _ if found.prepared || masked > 0 => float,
        _ => mended.narrowest(float),
    };
    let entries = found.tally.positive + masked;
    let lists = settings.input.absent == Absent::Missing;
    let sparse = lists || suits_sparse(entries, samples, features);
    let stored = if sparse {
        entries as usize * (dtype.size() + 4) + (samples + 1) * 8
    } else {
        samples * features * dtype.size()
    };

    let arranged = |features: usize| {
        let turned = is_wide(samples, features);
        let (samples, features) = if turned { (features, samples) } else { (samples, features) };
        Shape {
            samples,
            features,
            turned,
            sparse,
            lists,
            masked: masked > 0,
            double,
            stored_bytes: dtype.size(),
        }
    };
    let shape = arranged(live.unwrap_or(features));
    let shape = Shape { sparse: lists || suits_sparse(entries, shape.samples, shape.features), ..shape };
    let needs = Needs::of(
        shape,
        Kernel::choose()?,
        settings,
        &[settings.solver],
        rank,
        settings.restarts.unwrap_or(1),
    );
    let needs = Needs { writing: memory_needed(samples.max(features), rank, double), ..needs };
    let counts = Shape { sparse: !raw.1, stored_bytes: 8, ..arranged(raw.0.max(features)) };
    let needs = if settings.markers { needs.with_markers(counts, Kernel::choose()?, rank) } else { needs };
    let (least, ample, h) = (needs.least(), needs.ample(), needs.runs * needs.h);
    if found.in_place && !shape.turned {
        return Ok([least, ample + stored, h]);
    }
    let staged = found.to_sort as usize * ENTRY + found.to_transpose as usize * dtype.size();
    // Loading keeps the store in RAM only while it is a quarter of the budget.
    Ok([least, ample + 4 * stored.max(staged), stored + staged.max(h)])
}

impl Display for Inspection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |name: &str, value: String| writeln!(out, "{name:<10}{value}");
        let (samples, features) = (HumanCount(self.samples as u64), HumanCount(self.features as u64));
        line("format", self.format.clone())?;
        line("shape", format!("{samples} samples × {features} features"))?;
        Dropped::words(&self.dropped).map_or(Ok(()), |words| line("prepared", words))?;
        line("type", self.dtype.clone())?;
        line("labels", if self.labels.is_empty() { "none".into() } else { format!("{:?}", self.labels) })?;
        line("nonzeros", format!("{} (density {})", HumanCount(self.nonzeros), number(self.density)))?;
        line("range", format!("{} to {}", number(self.min), number(self.max)))?;
        line("sum", number(self.sum))?;
        let flaws = [
            ("negative", self.negative, "set `negative = \"clip\"` to read them as 0"),
            ("missing", self.missing, "set `missing` to \"zero\" or \"mask\""),
            ("infinite", self.infinite, "replace them"),
        ];
        for (name, count, remedy) in flaws {
            line(name, if count == 0 { "0".into() } else { format!("{}: {remedy}", HumanCount(count)) })?;
        }
        if let (Some(least), Some(ample), Some(scratch)) =
            (self.least_memory_bytes, self.ample_memory_bytes, self.scratch_bytes)
        {
            let [least, ample] = [least, ample].map(|bytes| bytes.div_ceil(1 << 20));
            line("memory", format!("at least {least}MiB; with {ample}MiB, all stays in memory"))?;
            line("scratch", format!("up to {} with the least memory", HumanBytes(scratch)))?;
        }
        Ok(())
    }
}

/// A whole number in full, and any other to six significant digits.
fn number(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 {
        return value.to_string();
    }
    format!("{:?}", format!("{value:.5e}").parse().unwrap_or(value))
}
