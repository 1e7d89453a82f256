//! What an input holds, and what factorising it would take.

use std::fmt::{self, Display};

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::lifecycle::layout::{freedom, shape_under};
use super::lifecycle::{Task, memory_needed, require_matrix_rank};
use crate::config::{Absent, Join, Missing, Settings};
use crate::engine::needs::{Needs, Shape};
use crate::error::Result;
use crate::input::arrange::{Freedom, live_features};
use crate::input::ingest::Measurements;
use crate::input::ingest::Screen;
use crate::input::preparing;
use crate::input::{self, Source};
use crate::kernel::Kernel;
use crate::output::folder::Command;
use crate::prepare::learned::Dropped;
use crate::runtime::{Context, Files, Observer, machine};
use crate::solver::{Entries, Side};
use crate::store::build::sorter::ENTRY;
use crate::store::scan::{Scan, scan};
use crate::store::tiles::suits_tiles;
use crate::store::{Dtype, MANY_FEATURES, Stats, Tally, is_very_sparse, is_wide, suits_sparse};

/// What [`inspect`] found in an input. Usually it describes the values as they are in the files. It describes the
/// loaded and prepared matrix instead if loading may change more than each sample's own values: for example, if parts
/// are joined by name, samples or features are chosen, features are corrected or weighted, repeated entries are merged,
/// or the input is documents. An input with values that the settings refuse is always described as it is in the files.
/// The counts of negative, missing and infinite values are always those of the files. `Display` gives it as a table.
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
    /// The number of finite values that are not zero. A pair of sample and feature that is listed twice may
    /// count twice, unless `duplicates` or `absent` is set.
    pub nonzeros: u64,
    /// The fraction of the matrix's entries that are finite and not zero.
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
    /// The least `memory` that a fit accepts, or `None` if no rank was given.
    pub least_memory_bytes: Option<u64>,
    /// The `memory` with which a fit needs no scratch space, or `None` if no rank was given.
    pub ample_memory_bytes: Option<u64>,
    /// Roughly the most scratch space that a fit takes under the least `memory`, or `None` if no rank was
    /// given.
    pub scratch_bytes: Option<u64>,
    /// What each step of preparation dropped.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dropped: Vec<Dropped>,
}

/// Reads the source once without storing it. Bad values are counted, not refused. Some figures need the source to be
/// loaded too, as a fit would load it. That is so for documents, for settings that join, choose or weight the data or
/// merge repeated entries, and for the costs of a sparse matrix with many features.
pub fn inspect(settings: &Settings, source: &Source<'_>, observer: &dyn Observer) -> Result<Inspection> {
    let mut settings = settings.with_recipe(Command::Fit);
    settings.output.dir = None;
    let files = Files::for_job(&mut settings, None);
    let settings = &settings;
    settings.check()?;
    let context = Context::open(&settings.resources, None, files, observer)?;
    context.require_least_memory()?;
    context.run(|| {
        let survey = Survey::of(source, settings, &context)?;
        let costs = settings.rank.map(|rank| survey.costs(settings, rank)).transpose()?;
        let Survey { found, flaws, dropped, .. } = survey;
        let tally = found.tally;
        let cells = found.samples as f64 * found.features as f64;
        let nonzeros = tally.positive + tally.negative.count;
        let has_zero = (tally.entries() as f64) < cells;
        let for_files = context.files.memory();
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
            negative: flaws.negative.count,
            missing: flaws.missing.count,
            infinite: flaws.infinite.count,
            dropped,
            least_memory_bytes: costs.map(|costs| (costs.least_memory + for_files) as u64),
            ample_memory_bytes: costs.map(|costs| (costs.ample_memory + for_files) as u64),
            scratch_bytes: costs.map(|costs| costs.scratch as u64),
        })
    })
}

/// What reading an input has shown.
struct Survey {
    /// The measurements of the matrix as it is prepared.
    found: Measurements,
    /// The tally of the raw values, which counts the bad ones.
    flaws: Tally,
    /// The number of features before preparation.
    raw_features: usize,
    raw_is_sparse: bool,
    /// The number of features that are not empty. It is `None` if a fit would drop none, or if they were not counted.
    live: Option<usize>,
    dropped: Vec<Dropped>,
}

/// What a fit would take, in bytes.
#[derive(Clone, Copy)]
struct Costs {
    least_memory: usize,
    ample_memory: usize,
    scratch: usize,
}

/// How a fit with these settings may rearrange the matrix.
fn freedom_of_fit(settings: &Settings) -> Freedom {
    let fit = Task::at_rank(Command::Fit, settings.rank.unwrap_or(1), settings);
    freedom(&fit, settings, settings.input.has_uncertainties())
}

impl Survey {
    fn of(source: &Source<'_>, settings: &Settings, context: &Context) -> Result<Self> {
        let input = &settings.input;
        let found = input::survey(source, settings, context)?;
        let is_changed = preparing::is_wanted(settings)
            || input.join != Join::Same
            || input.source_label.is_some()
            || found.need_loading(input);
        let mut survey = Self {
            flaws: found.tally,
            raw_features: found.features,
            raw_is_sparse: suits_sparse(found.tally.entries(), found.samples, found.features, Dtype::F32),
            live: None,
            dropped: Vec::new(),
            found,
        };
        if Screen::new(input).first_refused(&survey.flaws).is_some() {
            if is_changed {
                context.warn("the input has values that the settings refuse, so it is shown as it is, not as prepared.".into());
            }
            return Ok(survey);
        }
        // A fit of a sparse matrix with many features may drop the empty ones, which lowers its costs.
        // Counting them needs the matrix to be loaded.
        let may_shrink =
            settings.rank.is_some() && survey.raw_features > MANY_FEATURES && survey.raw_is_sparse;
        if !is_changed && !may_shrink {
            return Ok(survey);
        }
        let dataset = input::load(source, settings, context)?;
        if is_changed {
            let Scan { stats, tally, .. } = scan(&dataset.matrix, None, context)?;
            let (samples, features) = dataset.matrix.shape();
            survey.found = Measurements {
                samples,
                features,
                tally,
                sum: stats.sum,
                label_names: dataset.label_names(),
                in_place: false,
                prepared: tally.fractional,
                to_transpose: survey.found.to_transpose.max(survey.flaws.count),
                ..survey.found
            };
        }
        survey.live =
            live_features(&dataset.matrix, freedom_of_fit(settings), context)?.map(|live| live.count());
        survey.dropped = dataset.dropped;
        Ok(survey)
    }

    /// The memory and scratch space that a fit would need, given the type and layout that loading would store
    /// the matrix in.
    fn costs(&self, settings: &Settings, rank: usize) -> Result<Costs> {
        let found = &self.found;
        let Measurements { samples, features, .. } = *found;
        if settings.fixed_w.is_none() {
            require_matrix_rank(rank, samples, features)?;
        }
        let is_double = settings.precision.is_double(found.dtype == Some(Dtype::F64));
        let float = if is_double { Dtype::F64 } else { Dtype::F32 };
        let masked = if settings.input.missing == Missing::Mask { found.tally.missing.count } else { 0 };
        let mended = Tally { max: found.tally.max, fractional: found.tally.fractional, ..Tally::default() };
        let dtype = match found.dtype {
            Some(dtype) if found.in_place => dtype,
            _ if found.prepared || masked > 0 => float,
            _ => mended.narrowest(float),
        };
        let stored_entries = found.tally.positive + masked;
        let is_listed = settings.input.absent == Absent::Missing;
        let is_sparse = |features: usize| {
            is_listed
                || (!found.in_place && suits_sparse(stored_entries, samples, features, dtype))
                || is_very_sparse(stored_entries, samples, features)
        };
        let stored = if is_sparse(features) {
            stored_entries as usize * (dtype.size() + 4) + (samples + 1) * 8
        } else {
            samples * features * dtype.size()
        };

        let kernel = Kernel::choose()?;
        let entries = Entries::of(&Stats { masked, listed: u64::from(is_listed), ..Stats::default() });
        let may_transpose = freedom_of_fit(settings).may_transpose;
        let arranged = |features: usize| {
            let (rows, columns, components) = if may_transpose && is_wide(samples, features) {
                (features, samples, Side::Streamed)
            } else {
                (samples, features, Side::Resident)
            };
            Shape {
                kernel,
                rows,
                columns,
                is_sparse: is_sparse(features),
                is_tiled: is_sparse(features) && suits_tiles(stored_entries as usize, rows, columns),
                entries,
                is_double,
                components,
                further_copies: 0,
                decoding_bytes: 0,
                stored_bytes: dtype.size(),
            }
        };
        let has_uncertainties = settings.input.has_uncertainties();
        let shape = shape_under(settings, has_uncertainties, arranged(self.live.unwrap_or(features)));
        // Each entry, zero or not, has an uncertainty, unless the entries that are not listed are missing.
        let uncertainties = match (has_uncertainties, is_listed) {
            (false, _) => 0,
            (true, true) => stored_entries as usize * (float.size() + 4),
            (true, false) => samples * features * float.size(),
        };
        let stored = stored + uncertainties;
        let mut needs = Needs::of(shape, settings, &[settings.solver], rank, settings.restarts.unwrap_or(1));
        needs.writing = memory_needed(samples.max(features), rank, is_double);
        if settings.markers {
            let counts = Shape {
                is_sparse: self.raw_is_sparse,
                stored_bytes: 8,
                ..arranged(self.raw_features.max(features))
            };
            needs = needs.with_markers(counts, rank);
        }
        let least_memory = needs.least().max(machine::least_memory());
        let streamed = needs.runs * needs.streamed;
        if found.in_place && shape.components == Side::Resident && !has_uncertainties {
            return Ok(Costs { least_memory, ample_memory: needs.ample() + stored, scratch: streamed });
        }
        let staged = found.to_sort as usize * ENTRY + found.to_transpose as usize * dtype.size();
        // Loading keeps the matrix in RAM only while it takes at most a quarter of the budget, hence the
        // factor of 4.
        Ok(Costs {
            least_memory,
            ample_memory: needs.ample() + 4 * stored.max(staged),
            scratch: stored + staged.max(streamed),
        })
    }
}

impl Display for Inspection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |name: &str, value: String| writeln!(out, "{name:<10}{value}");
        let samples = HumanCount(self.samples as u64);
        let features = HumanCount(self.features as u64);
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

/// Formats a whole number in full, and any other number to six significant digits.
fn number(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 {
        return value.to_string();
    }
    format!("{:?}", format!("{value:.5e}").parse().unwrap_or(value))
}
