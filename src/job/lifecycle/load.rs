//! Reads the input, lays it out for the engine, and refuses one that cannot be factorised.

use indicatif::HumanCount;

use super::capping::Capped;
use super::catalogue::Catalogue;
use super::coverage::Lacking;
use super::given::Known;
use super::open::Job;
use super::resume::{Earlier, Opened};
use crate::config::{Absent, Missing};
use crate::dataset::Dataset;
use crate::engine::runs::identity::Identity;
use crate::error::{Error, Result};
use crate::input::{self, Source};
use crate::prepare::Preparation;
use crate::solver::{Entries, Objective};

/// A job and its input.
pub struct Loaded<'j, 'd> {
    pub job: &'j Job<'j>,
    pub dataset: Dataset<'d>,
    /// The number of samples of all processes.
    pub samples: usize,
    pub known: Option<Known>,
    pub catalogue: Option<Catalogue>,
    /// The copy of the matrix that W is learned from, if `cap_total` scaled any sample down.
    pub capped: Option<Capped>,
    /// The features and samples that have no observed value, if any values are missing.
    pub unobserved: Option<Lacking>,
    pub identity: Identity,
    pub earlier: Earlier,
}

impl<'j> Opened<'j> {
    /// Makes a [`Loaded`] from a dataset that is already read. Fails if the processes differ in its features or its
    /// precision.
    pub fn with_dataset<'d>(self, dataset: Dataset<'d>) -> Result<Loaded<'j, 'd>> {
        let Self { job, identity, earlier } = self;
        let shares = job.context.cluster.gather((dataset.samples(), dataset.features(), dataset.double))?;
        if let Some(odd) = shares.iter().position(|share| (share.1, share.2) != (shares[0].1, shares[0].2)) {
            return Err(Error::data(format!(
                "processes 0 and {odd} read the input differently: {} and {} features.\nGive every process the same files.",
                shares[0].1, shares[odd].1
            )));
        }
        let samples = shares.iter().map(|share| share.0).sum();
        Ok(Loaded {
            job,
            dataset,
            samples,
            known: None,
            catalogue: None,
            capped: None,
            unobserved: None,
            identity,
            earlier,
        })
    }

    /// Reads the input, and leaves it laid out as the reader stored it. An input with zeros is refused if their loss
    /// would be infinite.
    pub fn read<'d>(self, source: &Source<'d>) -> Result<Loaded<'j, 'd>> {
        let Job { settings, context, .. } = self.job;
        context.end_stage();
        let loaded = self.with_dataset(input::load(source, settings, context)?)?;
        context.note(&loaded.dataset.describe(loaded.samples));
        loaded.refuse_zeros()?;
        Ok(loaded)
    }

    /// Reads an input that components are to be learned from, and lays it out for the engine. Also reads the tables of
    /// `fixed_w` and `match_to`.
    pub fn load<'d>(self, source: &Source<'d>) -> Result<Loaded<'j, 'd>> {
        let job = self.job;
        // The tables of `fixed_w` and `match_to` are read first, so that a fault in them is found before the long work
        // of loading the input.
        let table = job.open_components(job.settings.fixed_w.as_deref())?;
        let catalogue = job.open_components(job.settings.output.match_to.as_deref())?;
        let mut loaded = self.read(source)?;
        loaded.arrange()?;
        job.mind_scales(&mut loaded.dataset, loaded.samples)?;
        loaded.known = table.map(|table| job.adopt_known(table, &loaded.dataset)).transpose()?;
        loaded.catalogue = catalogue.map(|table| job.adopt_catalogue(table, &loaded.dataset)).transpose()?;
        loaded.require_values()?;
        loaded.find_unobserved()?;
        if job.task.ranks.as_ref().is_some_and(|ranks| *ranks.end() > loaded.known_count()) {
            loaded.capped = job.capped(&mut loaded.dataset)?;
        }
        if !job.visits_zeros(&loaded.dataset) {
            loaded.dataset.tile(&job.context)?;
        }
        Ok(loaded)
    }

    /// Loads the input, and refuses it if it cannot be factorised at `rank`.
    pub fn load_matrix<'d>(self, source: &Source<'d>, rank: usize) -> Result<Loaded<'j, 'd>> {
        let loaded = self.load(source)?;
        loaded.note_if_long(3);
        loaded.warn_if_unlisted_are_unknown()?;
        let known = loaded.known_count();
        if known == 0 || rank > known {
            require_matrix_rank(rank - known, loaded.samples, loaded.dataset.features())?;
        }
        Ok(loaded)
    }
}

impl Loaded<'_, '_> {
    pub fn known_count(&self) -> usize {
        self.known.as_ref().map_or(0, |known| known.w.columns)
    }

    pub fn arrange(&mut self) -> Result<()> {
        self.job.arrange(&mut self.dataset, &mut self.identity)
    }

    /// Finds the samples and the features that have no observed value. Nothing constrains their rows of H and W, so
    /// those will be written as zeros.
    pub fn find_unobserved(&mut self) -> Result<()> {
        let context = &self.job.context;
        let is_masked = context.cluster.largest(self.dataset.stats.masked as f64)? > 0.0;
        if !is_masked && !self.dataset.matrix.lists() {
            return Ok(());
        }
        let unobserved = Lacking::observations(&self.dataset, context)?;
        self.dataset.passes += 1.0;
        let Lacking { features, samples } = &unobserved;
        let examples = [
            ("features", "W", features.total, features.example.map(|place| self.dataset.show_feature(place))),
            ("samples", "H", samples.total, samples.example.map(|number| format!("number {number}"))),
        ];
        for (lines, factor, count, example) in examples {
            if let (true, Some(example)) = (is_masked, example) {
                context.warn(format!(
                    "{count} of the {lines} have no observed value, such as {example}, so their rows of {factor} are zero."
                ));
            }
        }
        self.unobserved = Some(unobserved);
        Ok(())
    }

    /// Tells the user about `triples` if the input is a table of 3 to `most` columns, and no setting chose its columns.
    /// Such a table may well list one entry in each row.
    pub fn note_if_long(&self, most: usize) {
        let dataset = &self.dataset;
        let input = &self.job.settings.input;
        let columns = dataset.features() + dataset.label_names().len();
        let has_chosen =
            dataset.omits_zero_features() || !input.columns.is_empty() || !input.id_columns.is_empty();
        if dataset.feature_names.is_some() && !has_chosen && (3..=most).contains(&columns) {
            self.job
                .context
                .note("each row is read as a sample; if each is one entry with its keys, set `triples`");
        }
    }

    /// Warns that a long table's unlisted pairs are fitted as zeros, if `missing` is "mask" or the values look like
    /// ratings. There an unlisted pair is usually unknown. Setting `absent` silences the warning.
    fn warn_if_unlisted_are_unknown(&self) -> Result<()> {
        let Job { settings, context, .. } = self.job;
        let Dataset { stats, long_table, matrix, .. } = &self.dataset;
        let listed = (stats.nonzeros + stats.masked) as f64;
        // Counts are mostly 1, and ratings lie in the upper half of a short scale.
        let are_ratings = (3.0..=10.0).contains(&stats.max) && 2.0 * stats.sum > stats.max * listed;
        let features = if self.dataset.live.is_some() { self.dataset.features() } else { matrix.shape().1 };
        let is_suspect = *long_table
            && listed < matrix.shape().0 as f64 * features as f64
            && (settings.input.missing == Missing::Mask
                || (are_ratings && Preparation::of(&settings.input).is_none()));
        let is_chosen = settings.input.absent == Absent::Missing || settings.assigned.0.contains(&"absent");
        if context.cluster.gather(is_suspect)?.contains(&true) && !is_chosen {
            context.warn("the pairs that the table does not list are fitted as zeros. Set `absent = \"missing\"` if they are unknown, or `absent = \"zero\"` if they are zeros.".into());
        }
        Ok(())
    }

    /// Refuses an input with zeros, if their loss would be infinite.
    fn refuse_zeros(&self) -> Result<()> {
        let Job { settings, context, .. } = self.job;
        if !Objective::new(settings.loss, settings.beta, Entries::All).function().refuses_zeros() {
            return Ok(());
        }
        let Dataset { matrix, stats, .. } = &self.dataset;
        let covered =
            if matrix.lists() { stats.listed } else { (matrix.rows * matrix.columns) as u64 - stats.masked };
        let zeros: u64 = context.cluster.gather(covered - stats.nonzeros)?.iter().sum();
        if zeros == 0 {
            return Ok(());
        }
        Err(Error::data(format!(
            "{} of the values are zero, and the loss of a zero is infinite where β is 0 or less.\nAdd a small number to every value, or use `loss = \"kl\"` or a `beta` above 0. If the zeros were not measured, mark them as missing and set `missing = \"mask\"` or `absent = \"missing\"`.",
            HumanCount(zeros)
        )))
    }

    /// Refuses an input with nothing to factorise.
    pub fn require_values(&self) -> Result<()> {
        let stats = &self.dataset.stats;
        if self.job.context.cluster.largest(stats.nonzeros as f64)? > 0.0 {
            return Ok(());
        }
        let or_missing = if stats.masked > 0 { " or missing values" } else { "" };
        Err(Error::data(format!(
            "the input is all zeros{or_missing}, so there is nothing to factorise.\nCheck the file, and the settings that choose and prepare its columns."
        )))
    }
}

/// Refuses a rank that is not from 1 to `largest`. `limit` describes the lengths that set that bound.
pub fn require_rank(rank: usize, largest: usize, limit: &str) -> Result<()> {
    if (1..=largest).contains(&rank) {
        return Ok(());
    }
    let size = if rank == 0 { "small" } else { "large" };
    Err(Error::settings(format!(
        "rank {rank} is too {size}: for {limit}, `rank` must be from 1 to {largest}."
    )))
}

pub fn require_matrix_rank(rank: usize, samples: usize, features: usize) -> Result<()> {
    let shape = format!("{} samples × {} features", HumanCount(samples as u64), HumanCount(features as u64));
    require_rank(rank, samples.min(features), &shape)
}
