//! A [`Dataset`] is a prepared matrix with its labels and statistics. Loading makes one, and the engine works on
//! it. `block_store` saves one in a file. Nothing here knows which format the data came from.

pub mod axes;
pub mod batches;
pub mod block_store;
pub mod labels;
pub mod mutations;
pub mod origin;
pub mod sizes;
pub mod symbols;
pub mod text;

pub use labels::{LabelWriter, Labels, Pace};

use std::ops::Range;
use std::sync::Arc;

use indicatif::HumanCount;

use self::origin::Origin;
use crate::config::Samples;
use crate::error::{Error, Result};
use crate::prepare::Preparation;
use crate::prepare::learned::{Dropped, Learned};
use crate::runtime::{Context, Draft, Use};
use crate::store::scan::Scan;
use crate::store::{Matrix, Names, Stats, Subset, Tiling, is_very_sparse, scan};

/// An input that is ready for the engine: this process's shard of the samples, prepared.
#[derive(Clone)]
pub struct Dataset<'a> {
    pub matrix: Matrix<'a>,
    pub stats: Stats,
    pub uncertainties: Option<Uncertainties<'a>>,
    /// The input's features that `matrix` still stores, if features with no nonzero value have been dropped from it.
    pub live: Option<Subset>,
    /// The matrix, statistics and checksum as they were loaded, if the matrix has since been replaced: transposed, or
    /// stripped of its empty features or of those that a model lacks.
    pub loaded: Option<Box<(Matrix<'a>, Stats, Option<u32>)>>,
    /// In `transform`, the model's features that the input lacks, which preparation has filled with zeros.
    pub filled_features: Option<Subset>,
    pub feature_names: Option<Names>,
    pub labels: Option<Labels>,
    /// The start of each sample's text, if the samples are documents. Only the report shows it.
    pub excerpts: Option<Names>,
    /// Whether the working precision is f64.
    pub double: bool,
    /// Whether the input was a long table. Such a table lists entries by key, so a feature that it never names is
    /// zero.
    pub long_table: bool,
    pub samples_are: Samples,
    /// The number of passes over V that loading took.
    pub passes: f64,
    /// Notes on how the reader interpreted the input, which are shown in the line that describes it.
    pub remarks: Vec<String>,
    /// A text that identifies the input and is cheap to compute. It is the same in every process.
    pub fingerprint: String,
    /// The CRC-32 of the bytes of the stored values, if it is known.
    pub checksum: Option<u32>,
    /// The `normalize`, `scale` and `log1p` that were applied to the values, by this job or by `convert`.
    pub preparation: Preparation,
    pub origin: Origin,
    /// The features that preparation kept and their weights, if any step needed statistics of all the samples.
    pub learned: Option<Learned>,
    /// The raw values of the same samples, if `markers` needs them and they cannot be recovered from `matrix`. They are
    /// in a file or in the caller's array, so they take none of the memory budget.
    pub counts: Option<Matrix<'a>>,
    /// The settings that chose the samples, as lines of a job file.
    pub sample_steps: Vec<String>,
    pub dropped: Vec<Dropped>,
    /// The names of the labels that were read only because `where`, `batch` or `group_by` needs them. Preparation drops
    /// those that only `where` needs, so they are not written to H.
    pub uncarried: Vec<String>,
    /// The names of the input's columns that were not read as labels but could have been. Messages suggest them.
    pub unread_labels: Vec<String>,
    /// Identifies the input, the settings and the shard that this dataset was decoded for. It is `None` if the input
    /// needed no decoding.
    pub decoding_key: Option<String>,
    /// A complete block store that loading wrote under a temporary name. [`Self::keep`] renames it to
    /// `context.kept_store`.
    pub draft: Option<Arc<Draft>>,
}

/// The uncertainty of each value of a dataset.
#[derive(Clone)]
pub struct Uncertainties<'a> {
    /// The uncertainties, with a row for each sample. The matrix is dense, unless the dataset is sparse and its
    /// unlisted entries are missing values. It is then sparse too, with the same entries.
    pub matrix: Matrix<'a>,
    /// Σ (v / u)² over this process's values v and their uncertainties u. Like `checksum`, it is 0 until loading has
    /// checked the uncertainties.
    pub scaled_squares: f64,
    pub checksum: u32,
}

impl<'a> From<Matrix<'a>> for Uncertainties<'a> {
    fn from(matrix: Matrix<'a>) -> Self {
        Self { matrix, scaled_squares: 0.0, checksum: 0 }
    }
}

impl<'a> Dataset<'a> {
    /// A dataset with only a matrix and its statistics: no names, labels or history.
    pub fn bare(matrix: Matrix<'a>, stats: Stats, double: bool) -> Self {
        Self {
            matrix,
            stats,
            uncertainties: None,
            live: None,
            loaded: None,
            filled_features: None,
            remarks: Vec::new(),
            checksum: None,
            learned: None,
            counts: None,
            sample_steps: Vec::new(),
            dropped: Vec::new(),
            uncarried: Vec::new(),
            unread_labels: Vec::new(),
            feature_names: None,
            labels: None,
            excerpts: None,
            double,
            long_table: false,
            samples_are: Samples::Rows,
            passes: 1.0,
            fingerprint: String::new(),
            preparation: Preparation::NONE,
            origin: Origin::default(),
            decoding_key: None,
            draft: None,
        }
    }

    /// The number of samples that this process read.
    pub fn samples(&self) -> usize {
        self.as_loaded().0.shape().0
    }

    /// The number of features that `matrix` stores, which is the same in every process. It leaves out those that were
    /// dropped as empty.
    pub fn stored_features(&self) -> usize {
        self.live.as_ref().map_or_else(|| self.features(), Subset::count)
    }

    pub fn features(&self) -> usize {
        self.as_loaded().0.shape().1
    }

    /// Whether the samples are documents, whose terms are the features.
    pub fn holds_documents(&self) -> bool {
        self.origin.tokenisation.is_some()
    }

    /// Whether the input mentions a feature only where it has a value, as long tables and documents do. A feature that
    /// such an input lacks is zero, and not unmeasured.
    pub fn omits_zero_features(&self) -> bool {
        self.long_table || self.holds_documents()
    }

    fn as_loaded(&self) -> (&Matrix<'a>, Stats, Option<u32>) {
        self.loaded
            .as_deref()
            .map_or((&self.matrix, self.stats, self.checksum), |(matrix, stats, checksum)| {
                (matrix, *stats, *checksum)
            })
    }

    /// Returns a row of `columns` values for each of the input's `features`, with zeros for features that were
    /// dropped as empty. `read` gives the rows for a range of the features that `matrix` stores.
    pub fn spread(
        &self,
        features: Range<usize>,
        columns: usize,
        read: &dyn Fn(Range<usize>) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let Some(live) = &self.live else { return read(features) };
        Ok(live.spread(features.clone(), &read(live.places(features))?, columns, 0.0))
    }

    /// The name or number to show in a message for the stored feature at index `place`.
    pub fn show_feature(&self, place: usize) -> String {
        let feature = self.live.as_ref().and_then(|live| live.members().nth(place)).unwrap_or(place);
        self.feature_names.as_ref().map_or(feature.to_string(), |names| format!("{:?}", names.shown(feature)))
    }

    /// The dataset of a range of the samples, which must be the stored rows. Dense values in a file or a borrowed array
    /// stay where they are, and other values are copied.
    pub fn slice(self, samples: Range<usize>, context: &Context) -> Result<Self> {
        if samples.len() == self.samples() {
            return Ok(self);
        }
        let labels = self.labels.as_ref().map(|labels| labels.slice(samples.clone(), context)).transpose()?;
        let own = Subset::of(self.samples(), |sample| samples.contains(&sample));
        let excerpts = self.excerpts.as_ref().map(|excerpts| excerpts.select(&own, context)).transpose()?;
        let row = self.matrix.columns * self.matrix.dtype.size();
        let in_place = self.matrix.values.part(samples.start * row..samples.end * row);
        let in_place = if self.matrix.sparse.is_none() { in_place } else { None };
        let (matrix, stats) = match in_place {
            Some(values) => {
                let matrix = Matrix { rows: samples.len(), values, ..self.matrix };
                let stats = scan(&matrix, Some("checking"), context)?.stats;
                (matrix, stats)
            }
            None => self.matrix.select(
                |sample| samples.contains(&sample),
                context.budget.share(Use::Matrix),
                context,
            )?,
        };
        let counts =
            self.counts.as_ref().map(|counts| counts.select(|sample| samples.contains(&sample), 0, context));
        let counts = counts.transpose()?.map(|(counts, _)| counts);
        let uncertainties = self
            .uncertainties
            .as_ref()
            .map(|all| all.matrix.select(|sample| samples.contains(&sample), 0, context));
        let uncertainties = uncertainties.transpose()?.map(|(own, _)| own.into());
        Ok(Self {
            matrix,
            stats,
            uncertainties,
            labels,
            excerpts,
            counts,
            checksum: None,
            passes: self.passes + 1.0,
            ..self
        })
    }

    /// Describes the input in one line. `total_samples` is the number of samples in all processes.
    pub fn describe(&self, total_samples: usize) -> String {
        let matrix = self.as_loaded().0;
        let features = self.features();
        let count = |count: usize, noun: &str| {
            format!("{} {noun}{}", HumanCount(count as u64), if count == 1 { "" } else { "s" })
        };
        let form = if matrix.sparse.is_some() { "sparse" } else { "dense" };
        let mut line = format!(
            "{} × {}, {form} {}",
            count(total_samples, "sample"),
            count(features, "feature"),
            matrix.dtype
        );
        if self.matrix.lists() {
            line += ", the unlisted missing";
        }
        if self.uncertainties.is_some() {
            line += ", with uncertainties";
        }
        if self.labels.is_some() {
            line += &format!(", labels: {}", self.label_names().join(", "));
        }
        [line]
            .iter()
            .chain(&self.remarks)
            .chain(&Dropped::words(&self.dropped))
            .map(String::as_str)
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// A checksum of the dataset after preparation: its shape, values, uncertainties, feature names and labels, and
    /// which features were dropped as empty.
    pub fn digest(&self, context: &Context) -> Result<u32> {
        let values =
            self.checksum.map_or_else(|| Ok::<_, Error>(scan(&self.matrix, None, context)?.checksum), Ok)?;
        let mut hasher = crc32fast::Hasher::new();
        let Matrix { rows: samples, columns: features, .. } = &self.matrix;
        hasher.update(format!("{samples} {features} {values} {:?}", self.label_names()).as_bytes());
        if let Some(index) = &self.matrix.sparse {
            index.offsets.for_each_piece(|bytes| {
                hasher.update(bytes);
                context.check_cancelled()
            })?;
            hasher.combine(&self.matrix.columns_checksum(context)?);
        }
        if let Some(names) = &self.feature_names {
            names.for_each(|_, name| {
                [name.as_bytes(), &[0xff]].iter().for_each(|bytes| hasher.update(bytes))
            })?;
        }
        self.uncertainties.iter().for_each(|own| hasher.update(&own.checksum.to_le_bytes()));
        self.live.iter().for_each(|live| hasher.update(bytemuck::cast_slice(live.words())));
        self.labels.iter().try_for_each(|labels| labels.digest(&mut hasher))?;
        Ok(hasher.finalize())
    }

    /// The [`Self::digest`] and the sum of the values that the dataset would have in an older release. Releases up to
    /// block store version 3 stored a matrix dense unless it was very sparse. `resume` needs these two numbers to
    /// recognise their results and checkpoints.
    pub fn digest_if_dense(&self, context: &Context) -> Result<(u32, f64)> {
        let Matrix { rows, columns, .. } = self.matrix;
        let entries = self.matrix.entries() as u64;
        if self.matrix.sparse.is_none() || self.matrix.lists() || is_very_sparse(entries, rows, columns) {
            return Ok((self.digest(context)?, self.stats.sum));
        }
        let matrix = self.matrix.densified(context)?;
        let Scan { stats, checksum, .. } = scan(&matrix, None, context)?;
        Ok((Self { matrix, checksum: Some(checksum), ..self.clone() }.digest(context)?, stats.sum))
    }

    /// Tiles the matrix, if that makes passes faster.
    pub fn tile(&mut self, context: &Context) -> Result<()> {
        if self.matrix.wants_tiles() {
            self.matrix = self.matrix.tiled(Tiling::while_loading(context), context)?.matrix;
            context.end_stage();
        }
        Ok(())
    }

    pub fn label_names(&self) -> Vec<String> {
        let schema = self.labels.as_ref().map(Labels::schema);
        schema.iter().flat_map(|schema| schema.fields()).map(|field| field.name().clone()).collect()
    }

    /// The advice for a user who has asked for a `label` that the input does not have.
    pub fn in_place_of_label(&self, label: &str) -> String {
        let own = self.label_names();
        let all: Vec<&str> = own.iter().chain(&self.unread_labels).map(String::as_str).collect();
        let named = self.feature_names.as_ref().and_then(|names| names.such_that(&|name| name == label).ok());
        if named.is_some_and(|named| named.count() > 0) {
            "It is read as a feature. Make it a label with `id_columns`, or leave it out of `columns`.".into()
        } else if all.is_empty() {
            "The input has no labels. `sample_names` and `source_label` give it some.".into()
        } else {
            let nearest = crate::config::nearest(label, all.iter().copied());
            format!("The nearest is `{nearest}`. The labels are {}.", all[..all.len().min(20)].join(", "))
        }
    }

    /// The bytes of RAM that are held by the feature names, the labels, the excerpts, the uncertainties, and the
    /// records of which features were kept.
    pub fn resident_labels(&self) -> usize {
        let names: usize = self.feature_names.iter().chain(&self.excerpts).map(Names::resident).sum();
        let learned = self.learned.as_ref().map_or(0, Learned::resident);
        names
            + learned
            + self.uncertainties.as_ref().map_or(0, |own| own.matrix.resident())
            + self.live.as_ref().map_or(0, Subset::resident)
            + self.labels.as_ref().map_or(0, |labels| labels.stream.resident())
    }

    /// Moves the matrix and the labels from RAM to scratch.
    pub fn spill(&mut self, context: &Context) -> Result<()> {
        context.require_scratch(self.matrix.resident() + self.resident_labels())?;
        self.matrix.spill(context)?;
        self.labels.iter_mut().try_for_each(|labels| labels.stream.spill(context))
    }

    /// Moves the labels, what preparation learned about the features, and any long list of names or excerpts from RAM
    /// to scratch.
    pub fn spill_labels(&mut self, context: &Context) -> Result<()> {
        let learned = self
            .learned
            .as_mut()
            .map(|learned| learned.stream.spill(context).map(|()| &mut learned.names))
            .transpose()?;
        learned
            .into_iter()
            .chain([&mut self.feature_names, &mut self.excerpts])
            .flatten()
            .try_for_each(|names| names.spill(context))?;
        self.labels.iter_mut().try_for_each(|labels| labels.stream.spill(context))
    }
}
