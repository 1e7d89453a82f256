//! What a job returns.

use std::path::{Path, PathBuf};

use ndarray::{Array2, Axis};

use super::folder::FEATURE_TABLE;
use super::folder::bucket::standing;
use super::folder::seal::damaged;
use super::folder::{FEATURES, JOB, Summary, TRACE};
use super::tables::{Digests, FactorTable, read_trace};
use super::tables::{batches, features};
use crate::config::Negative;
use crate::config::Settings;
use crate::engine::visitors::sample_fit::FIGURES;
use crate::error::{Error, IoContext, Result};
use crate::output::folder::{BATCH_REFERENCE, BATCHES, MARKERS, SAMPLES, USAGE, whole_name};
use crate::output::tables::reader::Reading;
use crate::output::tables::reader::TOTAL;
use crate::output::tables::usage;
use crate::output::tables::usage::Usage;
use crate::output::tables::writer::defused;
use crate::prepare::learned::Learned;
use crate::runtime::{Context, Files, Step};
use crate::store::Names;

/// A finished job. Its factors are in its result folder, or in memory if it had none.
///
/// Factors are tall, with a column for each component, so that `input ≈ h · wᵀ`.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub(crate) summary: Summary,
    pub(crate) trace: Vec<Step>,
    pub(crate) home: Home,
    pub(crate) files: Files,
}

/// Where a finished job's result is kept.
#[derive(Clone, Debug)]
#[cfg_attr(
    not(feature = "python"),
    expect(dead_code, reason = "only Python asks for labels and a report in memory")
)]
pub enum Home {
    Folder(PathBuf),
    Memory {
        factors: Vec<(String, Array2<f64>)>,
        feature_names: Option<Names>,
        learned: Option<Box<Learned>>,
        usage: Vec<Usage>,
        settings: Box<Settings>,
        labels: Vec<arrow::array::RecordBatch>,
        /// The statistics that the report draws.
        digests: std::sync::Arc<Digests>,
    },
}

impl Outcome {
    /// Opens a result folder, on a disk or at a URL. Each file is checked against its checksum when it is read.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let files = Files::default();
        Self::at(&files.adopt(folder.as_ref()), &files)
    }

    pub(crate) fn at(folder: &Path, files: &Files) -> Result<Self> {
        let folder = standing(folder, files);
        let summary = Summary::read(&folder, files)?;
        let trace = read_trace(&files.local(&summary.verify(&folder, TRACE, files)?)?.path)?;
        Ok(Self { summary, trace, home: Home::Folder(folder), files: files.clone() })
    }

    /// A context with no memory limit, for reading the result's tables whole.
    pub(crate) fn context(&self) -> Context<'static> {
        let mut context = Context::unbounded();
        context.files = self.files.clone();
        context
    }

    /// Checks the file `name` against its checksum, and returns its path.
    fn verified(&self, folder: &Path, name: &str) -> Result<PathBuf> {
        self.summary.verify(folder, name, &self.files)
    }

    /// The job's summary, which is the content of `summary.json`.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The objective and the error after each iteration.
    pub fn trace(&self) -> &[Step] {
        &self.trace
    }

    /// The result folder, if the job had one.
    pub fn folder(&self) -> Option<&Path> {
        match &self.home {
            Home::Folder(folder) => Some(folder),
            Home::Memory { .. } => None,
        }
    }

    /// W, with a row for each feature.
    pub fn w(&self) -> Result<Array2<f64>> {
        self.factor("W")
    }

    /// H, with a row for each sample. All of it is read into memory, whatever the job's budget was. Rows that
    /// were written as proportions are multiplied by their totals, so `h · wᵀ` approximates the input under
    /// every `scaling`.
    pub fn h(&self) -> Result<Array2<f64>> {
        self.factor("H")
    }

    /// The factor whose file is called `name`: `W`, `H`, or `factor_1` and on for a tensor.
    pub fn factor(&self, name: &str) -> Result<Array2<f64>> {
        let absent = || {
            let place = self.folder().map(|folder| format!(" in {}", folder.display())).unwrap_or_default();
            Error::data(format!("the result of `{}`{place} has no factor {name}.", self.summary.command))
        };
        match &self.home {
            Home::Memory { factors, .. } => factors
                .iter()
                .find(|(held, _)| held == name)
                .map(|(_, factor)| factor.clone())
                .ok_or_else(absent),
            Home::Folder(folder) => {
                let whole = |name: &str| {
                    let read = |file| self.table(folder, file, &self.context())?.all();
                    let mut pieces = self.summary.files_of(name).map(read);
                    pieces.next().ok_or_else(absent)?.and_then(|first| {
                        pieces.try_fold(first, |mut all, piece| {
                            all.append(Axis(0), piece?.view())
                                .map_err(|cause| damaged(folder, cause))
                                .map(|()| all)
                        })
                    })
                };
                match self.summary.files_of(name).next() {
                    Some(MARKERS) => features::read_figures(
                        &self.verified(folder, MARKERS)?,
                        self.summary.rank,
                        &self.files,
                    ),
                    Some(SAMPLES) => {
                        features::read_figures(&self.verified(folder, SAMPLES)?, FIGURES.len(), &self.files)
                    }
                    _ if self.summary.has_totals(name) && self.summary.files_of(TOTAL).next().is_some() => {
                        Ok(whole(name)? * whole(TOTAL)?)
                    }
                    _ => whole(name),
                }
            }
        }
    }

    /// Returns the features and how far each component raises each of them, if the job had `markers` set. A feature
    /// is given by its name, or by its number if it has no name.
    pub fn markers(&self) -> Result<(Vec<String>, Array2<f64>)> {
        let markers = self.factor("markers")?;
        let context = &self.context();
        let (names, features): (_, Vec<usize>) = match self.learned(context)? {
            Some(learned) => (learned.names, learned.counted.members().collect()),
            None => (self.feature_names(context)?, (0..markers.nrows()).collect()),
        };
        let names = names.map(|names| names.all()).transpose()?;
        let name =
            |feature: usize| names.as_ref().map_or(feature.to_string(), |names| names.value(feature).into());
        Ok((features.into_iter().map(name).collect(), markers))
    }

    /// How well each sample is fitted, if the job had `sample_fit` set. A row has a sample's total, its relative error,
    /// and the cosine between the sample and its prediction.
    pub fn sample_fit(&self) -> Result<Array2<f64>> {
        self.factor("samples")
    }

    /// The mean proportion of each component in each group of samples, for each label in `group_by`.
    pub fn usage(&self) -> Result<Vec<Usage>> {
        match &self.home {
            Home::Memory { usage, .. } => Ok(usage.clone()),
            Home::Folder(folder) if self.summary.files.contains_key(USAGE) => {
                usage::read(&self.files.local(&self.verified(folder, USAGE)?)?.path)
            }
            Home::Folder(_) => Ok(Vec::new()),
        }
    }

    pub(crate) fn table(&self, folder: &Path, file: &str, context: &Context) -> Result<FactorTable> {
        let path = self.verified(folder, file)?;
        let file = whole_name(file);
        let (name, format) = file.rsplit_once('.').unwrap_or_default();
        let titles =
            self.summary.columns().into_iter().chain(self.summary.has_totals(name).then(|| TOTAL.into()));
        let titles: Vec<_> =
            titles.map(|title| if format == "csv" { defused(title) } else { title }).collect();
        let reading = Reading { precision: self.summary.precision, negative: Negative::Error };
        context.run(|| match format {
            "npy" => FactorTable::open(&path, reading, context),
            _ => FactorTable::of_columns(&path, &titles, reading, context),
        })
    }

    pub(crate) fn settings(&self) -> Result<Settings> {
        match &self.home {
            Home::Memory { settings, .. } => Ok(Settings::clone(settings)),
            Home::Folder(folder) => {
                Settings::of_result(&self.files.local(&self.verified(folder, JOB)?)?.path)
            }
        }
    }

    pub(crate) fn learned(&self, context: &Context) -> Result<Option<Learned>> {
        let path = match &self.home {
            Home::Memory { learned, .. } => return Ok(learned.as_deref().cloned()),
            Home::Folder(folder) if self.summary.files.contains_key(FEATURE_TABLE) => {
                self.verified(folder, FEATURE_TABLE)?
            }
            Home::Folder(_) => return Ok(None),
        };
        let learned = features::read(&path, context)?;
        let Some(folder) = self.folder().filter(|_| learned.steps.has_batches()) else {
            return Ok(Some(learned));
        };
        let paths = [self.verified(folder, BATCHES)?, self.verified(folder, BATCH_REFERENCE)?];
        learned.with_batches(batches::read([&paths[0], &paths[1]], context)?, context).map(Some)
    }

    pub(crate) fn feature_names(&self, context: &Context) -> Result<Option<Names>> {
        let listed = |name| self.summary.files.contains_key(name);
        match &self.home {
            Home::Memory { feature_names, .. } => Ok(feature_names.clone()),
            Home::Folder(folder) if listed(FEATURES) => {
                let path = self.verified(folder, FEATURES)?;
                let names = Names::read_json(
                    &mut std::fs::File::open(&self.files.local(&path)?.path).during("open", &path)?,
                    context,
                )?;
                names.ok_or_else(|| damaged(&path, "it is no list of names")).map(Some)
            }
            Home::Folder(folder) if listed("W.parquet") => {
                Ok(self.table(folder, "W.parquet", context)?.text_labels(context)?.into_iter().next())
            }
            Home::Folder(_) => Ok(None),
        }
    }
}

#[cfg(feature = "python")]
impl Outcome {
    /// The labels of H's rows. The list is empty if H was written as `.npy`, or is in memory and has no labels.
    pub(crate) fn labels(&self) -> Result<Vec<arrow::array::RecordBatch>> {
        use super::tables::labels::{of_csv, of_parquet};
        let folder = match &self.home {
            Home::Memory { labels, .. } => return Ok(labels.clone()),
            Home::Folder(folder) => folder,
        };
        let numbers = self.summary.rank + usize::from(self.summary.has_totals("H"));
        let mut all = Vec::new();
        for file in self.summary.files_of("H").filter(|file| !file.ends_with("npy")) {
            let read = if file.ends_with("csv") { of_csv } else { of_parquet };
            all.extend(read(&self.files.local(&self.verified(folder, file)?)?.path, numbers)?);
        }
        Ok(all)
    }

    /// The page of `report.html`.
    pub(crate) fn report(&self) -> Result<String> {
        match &self.home {
            Home::Memory { digests, usage, settings, .. } => {
                Ok(super::report::build(&self.summary, settings, &self.trace, digests, usage)?.page)
            }
            Home::Folder(folder) => {
                Ok(String::from_utf8_lossy(&self.files.read(&self.verified(folder, super::folder::REPORT)?)?)
                    .into())
            }
        }
    }
}
