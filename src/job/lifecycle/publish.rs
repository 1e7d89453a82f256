//! Turns what a job found into its result: a folder, or factors in memory.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::open::Job;
use crate::config::{
    JOB_OPENING, OutputFormat, Precision, Recipe, Settings, Solver, StopReason, VARIABLES_NOTE, is_url,
};
use crate::dataset::Dataset;
use crate::engine::runs::identity::Identity;
use crate::error::{Error, Result};
use crate::output::delivery::{FactorWriter, Written};
use crate::output::folder::Consensus;
use crate::output::folder::summary::{FORMAT_VERSION, Residuals};
use crate::output::folder::{BATCH_REFERENCE, BATCHES, FEATURE_TABLE, Match, Staging, USAGE};
use crate::output::folder::{
    COMPARE, Command, Component, FEATURES, JOB, RANKS, REPORT, RankChoice, Restarts, SolverRun, Summary,
    TRACE,
};
use crate::output::tables::{
    Digest, Digests, Factor, Grid, TableName, TableShape, compare_csv, ranks_csv, shares, trace_csv,
};
use crate::output::tables::{batches, features, usage};
use crate::output::{Home, Outcome, report, words};
use crate::runtime::{NewFile, Step, peak_memory, write_whole};
use crate::solver::penalty::elastic_net::ElasticNet;
use crate::solver::penalty::terms::{PenaltyKind, Setup};
use crate::solver::{ColumnSums, Entries, Objective};

/// Everything that a job hands to [`publish`].
pub struct Results<'a> {
    pub identity: &'a Identity,
    /// The number of samples of all processes.
    pub samples: usize,
    pub input_norm: f64,
    pub reads: f64,
    pub rank: usize,
    pub solver: Solver,
    /// The last line of the trace, which has the score of `factors`. Publishing adds its own time to the seconds.
    pub end: Step,
    pub stop_reason: StopReason,
    pub trace: Vec<Step>,
    /// The factors, scaled and with their components in order. They are written one after another.
    pub factors: Vec<Factor<'a>>,
    pub extras: Extras<'a>,
}

/// How well a fit with uncertainties explains its data. [`Summary`] describes the fields.
pub struct Misfit {
    pub q: f64,
    pub q_expected: f64,
    pub residuals: Residuals,
}

/// The parts of a result that only some jobs have.
#[derive(Default)]
pub struct Extras<'a> {
    pub restarts: Option<Restarts>,
    /// If W is a consensus: how well the starts agreed in all, and the stability of each component.
    pub consensus: Option<(Consensus, Vec<f64>)>,
    pub markers: Option<Factor<'a>>,
    /// The rows of `samples.parquet`.
    pub samples: Option<Factor<'a>>,
    /// For each component of the result, the most similar component in the table that `match_to` names. The list is
    /// empty if `match_to` is unset.
    pub matches: Vec<Option<Match>>,
    /// If the samples are documents, the opening text of those with the largest weights, keyed by row of H.
    pub excerpts: BTreeMap<usize, String>,
    /// The components' names, from `fixed_w` or from a model. A component has no name if its entry is `None`, or if the
    /// list ends before it.
    pub names: Vec<Option<String>>,
    /// The number of leading components that a fit held fixed.
    pub known_components: Option<usize>,
    pub misfit: Option<Misfit>,
    pub rank_choice: Option<RankChoice>,
    pub solvers: Vec<SolverRun>,
    /// The lengths of a tensor's axes.
    pub shape: Vec<usize>,
}

/// The memory that [`publish`] takes for a factor of this size, when there is a result folder.
pub fn memory_needed(rows: usize, rank: usize, double: bool) -> usize {
    TableShape::of_factor(rows, rank, double).memory()
}

/// Writes the result. Only the leading process calls this.
pub fn publish(job: &Job<'_>, dataset: &Dataset<'_>, results: Results<'_>) -> Result<Outcome> {
    let began = Instant::now();
    let Job { context, settings, .. } = job;
    context.end_stage();
    let mut summary = outline(job, dataset, &results);
    let Results { factors, trace, extras: Extras { markers, samples, excerpts, .. }, .. } = results;
    let mut resolved = job.resolved(dataset);
    if summary.restarts.as_ref().is_some_and(|restarts| restarts.objectives.len() > job.task.restarts) {
        // The job added starts to the recipe's number. A rerun does so only if `restarts` is unset, so `job.toml` omits
        // it.
        resolved.restarts = None;
    }
    let staging = job.folder.as_ref().map(|folder| folder.stage()).transpose()?;
    let total = factors.iter().chain(&markers).chain(&samples).map(|factor| factor.rows).sum();
    let mut writer = FactorWriter::new(context, settings, staging.as_ref().map(Staging::place), total);
    let others = &mut super::relay::written(context.cluster);
    let mut digests = Vec::new();
    for factor in factors {
        digests.push(writer.deliver(factor, digests.first(), others, &mut summary)?);
    }
    for heavy in digests.iter_mut().skip(1).flat_map(|h| &mut h.heaviest).flatten() {
        heavy.excerpt = excerpts.get(&heavy.row).cloned();
    }
    let markers = markers.map(|markers| writer.deliver(markers, None, others, &mut summary)).transpose()?;
    let samples = samples.map(|samples| writer.deliver(samples, None, others, &mut summary)).transpose()?;
    let FactorWriter { held, usage, labels, .. } = writer;
    let shape = &settings.input.image_shape;
    let has_components = digests.len() > 1 && job.task.learns_components();
    if has_components
        && !shape.is_empty()
        && !digests.iter().any(|digest| matches!(digest.grid, Grid::Picture { .. }))
    {
        let wanted = if summary.shape.is_empty() {
            format!("{} features", summary.features)
        } else {
            "length of an axis".into()
        };
        context.warn(format!(
            "`image_shape` {shape:?} does not come to the {wanted}, so the report has no pictures."
        ));
    }
    describe_components(&mut summary, &digests, markers.as_ref());
    if let ([w, h], true) = (&digests[..], settings.has_elastic_net() && has_components) {
        add_lengths(&mut summary, settings, [w, h]);
    }
    warn_if_split_by_source(job, dataset, &summary);
    summary.warnings = context.warnings();
    summary.seconds += began.elapsed().as_secs_f64();
    summary.peak_memory_bytes = peak_memory();
    let digests = Digests { factors: digests, markers, samples };
    let Some((folder, staging)) = job.folder.as_ref().zip(staging) else {
        let home = Home::Memory {
            factors: held,
            feature_names: dataset.feature_names.clone(),
            learned: dataset.learned.clone().map(Box::new),
            usage,
            settings: resolved.into(),
            labels,
            digests: Arc::new(digests),
        };
        return Ok(Outcome { summary, trace, home, files: context.files.clone() });
    };

    context.end_stage();
    let mut texts = vec![(JOB, job_file(summary.command, &resolved)), (TRACE, trace_csv(&trace))];
    let report::Report { page, figures } = report::build(&summary, &resolved, &trace, &digests, &usage)?;
    texts.push((REPORT, page));
    if !settings.output.group_by.is_empty() {
        texts.push((USAGE, usage::to_csv(&usage, &summary.columns())?));
    }
    texts.extend(summary.rank_choice.iter().map(|choice| (RANKS, ranks_csv(&choice.ranks))));
    if !summary.solvers.is_empty() {
        texts.push((COMPARE, compare_csv(&summary.solvers)));
    }
    if let Some(names) = &dataset.feature_names
        && settings.output.format != OutputFormat::Parquet
        && summary.files_of("W").next().is_some()
    {
        let mut file = NewFile::create(&staging.path(FEATURES))?;
        names.write_json(&mut |bytes| file.put(bytes))?;
        summary.files.insert(FEATURES.into(), file.finish()?);
    }
    if let Some(learned) = &dataset.learned
        && job.task.learns_components()
    {
        summary.files.insert(FEATURE_TABLE.into(), features::write(&staging.path(FEATURE_TABLE), learned)?);
        if let Some(own) = &learned.batches {
            let seals = batches::write(
                [&staging.path(BATCHES), &staging.path(BATCH_REFERENCE)],
                learned,
                own,
                context,
            )?;
            summary.files.extend([BATCHES, BATCH_REFERENCE].map(String::from).into_iter().zip(seals));
        }
    }
    for (name, text) in texts.into_iter().map(|(name, text)| (name.to_owned(), text)).chain(figures) {
        let seal = write_whole(&staging.path(&name), text.as_bytes())?;
        summary.files.insert(name, seal);
    }
    summary.peak_memory_bytes = peak_memory();
    folder.commit(staging, &summary)?;
    Ok(Outcome {
        summary,
        trace,
        home: Home::Folder(settings.output.dir.clone().unwrap_or_default()),
        files: context.files.clone(),
    })
}

/// Under `split_h`, writes this process's rows of H to `place`, the staging folder that the leading process made.
pub fn publish_piece(
    job: &Job<'_>,
    dataset: &Dataset<'_>,
    results: Results<'_>,
    place: &Path,
) -> Result<Written> {
    let summary = outline(job, dataset, &results);
    let local = match &job.dir {
        Some(mirror) if is_url(place) => mirror,
        _ => place,
    };
    let mut writer = FactorWriter::new(&job.context, job.settings, Some(local), 0);
    let mut last: Option<Written> = None;
    for mut factor in results.factors {
        factor.is_new = factor.piece.is_some();
        last = Some(writer.write(factor, last.as_ref().map(|w| &w.digest), &summary)?);
    }
    let written = last.ok_or_else(|| Error::system("there is no factor to write."))?;
    if is_url(place) {
        for (name, _) in &written.files {
            job.context.files.upload(&local.join(name), &place.join(name))?;
        }
    }
    Ok(written)
}

/// The summary, without the parts that are known only once the factors have been written.
fn outline(job: &Job<'_>, dataset: &Dataset<'_>, results: &Results<'_>) -> Summary {
    let Extras { restarts, consensus, names, matches, misfit, rank_choice, solvers, shape, .. } =
        &results.extras;
    let component = |k: usize| Component {
        name: names.get(k).cloned().flatten(),
        share: 0.0,
        length: None,
        closest: matches.get(k).cloned().flatten(),
        stability: consensus.as_ref().map(|(_, each)| each[k]),
        markers: Vec::new(),
        top_features: Vec::new(),
    };
    let axes: Vec<_> = shape.iter().map(|&length| indicatif::HumanCount(length as u64).to_string()).collect();
    Summary {
        format_version: FORMAT_VERSION,
        version: env!("CARGO_PKG_VERSION").into(),
        command: job.task.command,
        input: if axes.is_empty() {
            crate::secrets::masked(&dataset.describe(results.samples))
        } else {
            format!("a {} tensor", axes.join(" × "))
        },
        samples: results.samples,
        features: dataset.features(),
        shape: shape.clone(),
        input_norm: results.input_norm,
        rank: results.rank,
        solver: results.solver,
        loss: job.settings.loss,
        precision: if dataset.double { Precision::F64 } else { Precision::F32 },
        kernel: job.kernel.name().into(),
        iterations: results.end.iteration,
        passes: results.end.passes,
        reads: results.reads as usize,
        objective: results.end.objective,
        alpha_penalty: None,
        q: misfit.as_ref().map(|misfit| misfit.q),
        q_expected: misfit.as_ref().map(|misfit| misfit.q_expected),
        residuals: misfit.as_ref().map(|misfit| misfit.residuals.clone()),
        relative_error: results.end.relative_error,
        stop_reason: results.stop_reason,
        seconds: results.end.seconds,
        peak_memory_bytes: 0,
        warnings: Vec::new(),
        components: (0..if results.factors.is_empty() { 0 } else { results.rank }).map(component).collect(),
        consensus: consensus.as_ref().map(|(all, _)| *all),
        known_components: results.extras.known_components,
        label_effects: Vec::new(),
        scaling: job.settings.output.scaling,
        restarts: restarts.clone(),
        rank_choice: rank_choice.clone(),
        solvers: solvers.clone(),
        preparation: (shape.len() <= 2).then_some(dataset.preparation),
        origin: dataset.origin.clone(),
        dropped: dataset.dropped.clone(),
        input_fingerprint: dataset.fingerprint.clone(),
        identity: results.identity.iter().cloned().collect(),
        layout_inferred: job.has_inferred_layout(dataset),
        files: Default::default(),
    }
}

/// Under the single-cell recipe, warns if `batch` is not set and a cell's source file explains over a quarter of the
/// variance in any component's proportion.
fn warn_if_split_by_source(job: &Job<'_>, dataset: &Dataset<'_>, summary: &Summary) {
    let settings = job.settings;
    let is_corrected = dataset.learned.as_ref().is_some_and(|learned| learned.batches.is_some());
    if is_corrected || settings.recipe != Some(Recipe::SingleCell) || !job.task.learns_components() {
        return;
    }
    for effect in summary
        .label_effects
        .iter()
        .filter(|effect| Some(&effect.label) == settings.input.source_label.as_ref())
    {
        let count = effect.explained.iter().filter(|&&explained| explained > words::FOLLOWS_A_LABEL).count();
        let label = &effect.label;
        if count > 0 {
            job.context.warn(format!(
                "`{label}` explains over a quarter of {count} of the components. If it is a batch and not a treatment, add --batch {label}."
            ));
        }
    }
}

fn describe_components(summary: &mut Summary, digests: &[Digest], markers: Option<&Digest>) {
    let named_w = digests.iter().find(|digest| digest.name == TableName::W && digest.named);
    for ((k, component), share) in
        summary.components.iter_mut().enumerate().zip(shares(digests, summary.loss))
    {
        let top = |digest: Option<&Digest>| {
            digest.iter().flat_map(|digest| &digest.heaviest[k]).map(|heavy| heavy.label.clone()).collect()
        };
        (component.share, component.top_features, component.markers) = (share, top(named_w), top(markers));
    }
}

/// Records, for each component, the rescaling between W and H that minimises scikit-learn's penalties. Also records the
/// penalties' total after those rescalings.
fn add_lengths(summary: &mut Summary, settings: &Settings, [w, h]: [&Digest; 2]) {
    let loss_ratio =
        Objective::new(settings.loss, settings.beta, Entries::All).function().ratio_to_scikit_learn();
    let setup = Setup {
        settings: settings.penalty,
        samples: summary.samples,
        features: summary.features,
        loss_ratio,
        // The elastic net does not depend on the size of V.
        magnitude: 0.0,
    };
    let penalty = summary.alpha_penalty.insert(0.0);
    for (k, component) in summary.components.iter_mut().enumerate() {
        let [w, h] = [w.moments(k), h.moments(k)].map(|[sum, squares]| ColumnSums::new(sum, squares));
        component.length = Some(ElasticNet.stretch(&setup, w, h));
        *penalty += ElasticNet.value(&setup, w, h);
    }
}

/// The text of `job.toml`. Its `dir` is the folder that it lies in, so that a copy of a result never replaces the
/// original.
fn job_file(command: Command, resolved: &Settings) -> String {
    let mut job = resolved.clone();
    (job.output.dir, job.output.overwrite) = (Some(PathBuf::from(".")), true);
    format!(
        "{JOB_OPENING}, by `nmfstream {command}`. Running it again replaces the result.\n\
         # For another job, copy this file and change `dir` and `overwrite`.\n{VARIABLES_NOTE}\n{}",
        job.to_job_file(false)
    )
}
