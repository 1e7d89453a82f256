//! A fitted W, with everything that is needed to apply it to new samples.

use std::borrow::Cow;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::StringArray;
use ndarray::{Array2, ArrayView2, s};

use super::outcome::Outcome;
use crate::config::keys::FEATURE_STEPS;
use crate::config::{
    Absent, AxisRule, ExpectedFeatures, Join, Missing, Negative, Recipe, Samples, Scaling, Settings,
    Tokenisation,
};
use crate::dataset::origin::Origin;
use crate::error::{Error, Result};
use crate::output::folder::Summary;
use crate::output::tables::{Components, FactorTable};
use crate::prepare::Preparation;
use crate::prepare::learned::Learned;
use crate::runtime::{Context, Files};
use crate::store::Names;

/// W, the names of its features, and the preparation, loss and penalties that it was fitted with.
#[derive(Clone)]
pub struct Model {
    w: ModelRows,
    pub(crate) names: Option<Names>,
    /// The `normalize`, `scale` and `log1p` of the values that the model was fitted to, if known. Unlike
    /// `settings`, this includes steps that `convert` applied.
    pub(crate) preparation: Option<Preparation>,
    /// What the model's input was like before it was prepared, as far as that is known.
    pub(crate) origin: Origin,
    /// What preparation learned about the features, if it chose, corrected or weighted any.
    pub(crate) learned: Option<Learned>,
    /// The name of each component, or `None` for a component that is only numbered.
    pub(crate) component_names: Vec<Option<String>>,
    /// The number of components that the fit held fixed, if it held any. They are the first columns of W.
    pub(crate) known_components: Option<usize>,
    /// For each column of W, the number to multiply it by before the `alpha_*` penalties, which follow scikit-learn's,
    /// are evaluated. An empty list means that every number is 1.
    pub(crate) lengths: Vec<f64>,
    /// The table of components that the model was read from, if it did not come from a result. A table has no
    /// settings.
    pub(crate) table: Option<Box<Components>>,
    settings: Settings,
    folder: Option<PathBuf>,
}

#[derive(Clone)]
enum ModelRows {
    Held(Arc<Array2<f64>>),
    /// W is read from its file on demand. A model that a library caller holds is never of this kind.
    Streamed(Arc<FactorTable>),
}

impl ModelRows {
    fn read(&self, rows: Range<usize>) -> Result<Vec<f64>> {
        match self {
            Self::Held(w) => Ok(w.slice(s![rows, ..]).iter().copied().collect()),
            Self::Streamed(table) => table.values(rows),
        }
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Model")
            .field("shape", &self.shape())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

impl Model {
    /// Opens the result folder of a fit, or a table with a row for each feature and a column for each
    /// component. A damaged file or a newer format is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::streamed(path.as_ref(), Negative::Error, &Context::unbounded())?.held()
    }

    /// Like [`Self::open`], but within the memory budget: a large W and a long list of names stay on disk.
    pub(crate) fn streamed(path: &Path, negative: Negative, context: &Context) -> Result<Self> {
        let path = &context.files.adopt(path);
        if !context.files.is_file(path) {
            return Self::of_result(&Outcome::at(path, &context.files)?, context);
        }
        let table = context.run(|| Components::open(path, negative, context))?.with_distinct_names()?;
        let names = table.feature_names(None, context)?;
        let component_names = table.names.clone();
        let model = Self::bare(ModelRows::Streamed(table.w.clone()), names, &Settings::default());
        Ok(Self { component_names, table: Some(table.into()), ..model })
    }

    fn bare(w: ModelRows, names: Option<Names>, settings: &Settings) -> Self {
        Self {
            w,
            names,
            preparation: None,
            origin: Origin::default(),
            learned: None,
            component_names: Vec::new(),
            known_components: None,
            lengths: Vec::new(),
            table: None,
            settings: settings.clone(),
            folder: None,
        }
    }

    /// Reads W and the names into memory.
    fn held(self) -> Result<Self> {
        let w = if let ModelRows::Streamed(table) = &self.w {
            ModelRows::Held(table.all()?.into())
        } else {
            self.w
        };
        Ok(Self { w, names: self.names.map(|names| names.all().map(Names::from)).transpose()?, ..self })
    }

    /// The model to use in a job with the settings `asked`. A model from a table has no settings of its own, so it
    /// takes the job's loss, penalties and per-sample preparation. Any other model is returned as it is.
    pub(crate) fn under(&self, asked: &Settings) -> Cow<'_, Self> {
        if self.table.is_none() {
            return Cow::Borrowed(self);
        }
        let mut settings = asked.clone();
        settings.adopt(&FEATURE_STEPS, &Settings::default());
        Cow::Owned(Self { settings, ..self.clone() })
    }

    /// The model that a fit found.
    pub fn from_outcome(outcome: &Outcome) -> Result<Self> {
        Self::of_result(outcome, &outcome.context())?.held()
    }

    pub(crate) fn of_result(outcome: &Outcome, context: &Context) -> Result<Self> {
        let w = match outcome.folder().zip(outcome.summary.files_of("W").next()) {
            Some((folder, file)) => ModelRows::Streamed(outcome.table(folder, file, context)?.into()),
            None => ModelRows::Held(outcome.w()?.into()),
        };
        context.end_stage();
        Ok(Self {
            preparation: outcome.summary.preparation,
            origin: outcome.summary.origin.clone(),
            learned: outcome.learned(context)?.filter(Learned::concerns_features),
            component_names: outcome
                .summary
                .components
                .iter()
                .map(|component| component.name.clone())
                .collect(),
            known_components: outcome.summary.known_components,
            lengths: outcome.summary.components.iter().filter_map(|component| component.length).collect(),
            folder: outcome.folder().map(Path::to_path_buf),
            ..Self::bare(w, outcome.feature_names(context)?, &outcome.settings()?)
        })
    }

    /// A model from a W with a row for each feature, and the settings that it was fitted with.
    pub fn new(w: Array2<f64>, feature_names: Option<Vec<String>>, settings: &Settings) -> Result<Self> {
        settings.check()?;
        let (features, rank) = w.dim();
        if w.is_empty() {
            return Err(Error::data(format!(
                "W is empty: it has {features} features and {rank} components."
            )));
        }
        if let Some((place, value)) =
            w.indexed_iter().find(|(_, value)| !(0.0..f64::INFINITY).contains(*value))
        {
            return Err(Error::data(format!(
                "W holds {value} at {place:?}, and must be finite and nonnegative."
            )));
        }
        let names = feature_names.map(|names| StringArray::from(names).into());
        if let Some(count) = names.as_ref().map(Names::count).filter(|&count| count != features) {
            return Err(Error::data(format!(
                "W has {features} rows, one a feature, and there are {count} names."
            )));
        }
        Ok(Self::bare(ModelRows::Held(w.as_standard_layout().into_owned().into()), names, settings))
    }

    /// W, with a row for each feature and a column for each component.
    pub fn w(&self) -> ArrayView2<'_, f64> {
        let ModelRows::Held(w) = &self.w else { unreachable!("a caller's model is in memory") };
        w.view()
    }

    /// The number of features and the number of components.
    pub(crate) fn shape(&self) -> (usize, usize) {
        match &self.w {
            ModelRows::Held(w) => w.dim(),
            ModelRows::Streamed(table) => table.shape(),
        }
    }

    /// The bytes of the model that count against a job's budget. A model that the caller holds in memory counts as
    /// 0.
    pub(crate) fn resident(&self) -> usize {
        let ModelRows::Streamed(table) = &self.w else { return 0 };
        table.resident() + self.names.as_ref().map_or(0, Names::resident)
    }

    /// The values of the given rows of W, in row-major order.
    pub(crate) fn rows(&self, rows: Range<usize>) -> Result<Vec<f64>> {
        self.w.read(rows)
    }

    /// The number of components, counted from the first, that `assignment = "sparse"` may leave out of a sample. They
    /// are those that the fit held fixed, or all the components if it held none.
    pub(crate) fn known_count(&self) -> usize {
        self.known_components.unwrap_or(self.shape().1)
    }

    /// A function like [`Self::rows`] that does not borrow the model.
    pub(crate) fn reader(&self) -> impl Fn(Range<usize>) -> Result<Vec<f64>> + Send + Sync + use<> {
        let w = self.w.clone();
        move |rows| w.read(rows)
    }

    /// The name of each row of W, if the input named its features.
    pub fn feature_names(&self) -> Option<Vec<&str>> {
        let Names::Held(names) = self.names.as_ref()? else { unreachable!("a caller's model is in memory") };
        Some(names.iter().map(Option::unwrap_or_default).collect())
    }

    /// The settings that the model was fitted with, or the defaults if it was opened from a table of components.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The hints that a reader needs to name and choose the features of new samples in the way that the model's
    /// were.
    fn expected_features(&self, asked: &Settings) -> Result<ExpectedFeatures> {
        let mut some_names = Vec::new();
        if let Some(names) = &self.names {
            let step = names.count().div_ceil(1 << 10);
            // Keep about a thousand evenly spaced names, by which a reader can recognise the column of
            // feature names. Very long names are skipped, since a thousand of them could exceed the budget.
            names.for_each(|at, name| {
                if at.is_multiple_of(step) && name.len() <= 1 << 10 {
                    some_names.push(name.into());
                }
            })?;
        }
        // A model that was fitted to a matrix of term counts does not know how its texts were split, so the user's
        // `ngrams` applies.
        let presumed = Tokenisation {
            column: None,
            ngrams: asked.input.ngrams,
            stop_words: self.settings.input.stop_words,
        };
        Ok(ExpectedFeatures {
            tokenisation: Some(self.origin.tokenisation.clone().unwrap_or(presumed)),
            is_for_model: true,
            some_names,
            column: self.settings.input.feature_column.clone(),
            types: self.settings.input.feature_types.clone(),
            names_by_id: self.origin.names_by_id.clone(),
        })
    }

    /// The settings for transforming new samples. They are `asked`, with the model's rank, preparation, loss and
    /// penalties. Negative and missing values are treated as in the model's fit, unless `asked` says otherwise. Fails
    /// if the result would replace the model, or if the model lacks what its steps of preparation learned.
    pub(crate) fn settings_for(&self, asked: &Settings) -> Result<Settings> {
        let in_result = self.table.as_ref().and_then(|table| {
            let path = table.path.canonicalize().ok()?;
            let out = asked.output.dir.as_ref().filter(|dir| dir.is_dir())?;
            Summary::read(out, &Files::default()).ok()?.files.get(path.file_name()?.to_str()?)?;
            Some(path.parent()?.to_owned())
        });
        if let (Some(home), Some(out)) = (self.folder.as_ref().or(in_result.as_ref()), &asked.output.dir)
            && (home == out
                || home.canonicalize().is_ok_and(|home| out.canonicalize().is_ok_and(|out| out == home)))
        {
            let out = out.display();
            return Err(Error::settings(format!(
                "{out} holds the model, which the result would replace.\nChoose another folder with --out."
            )));
        }
        let own = &self.settings;
        let mut settings = asked.clone();
        settings.rank = Some(self.shape().1);
        settings.loss = own.loss;
        settings.beta = own.beta;
        settings.robust = asked.robust.or(own.robust);
        settings.penalty = own.penalty;
        if self.learned.is_none() && !own.changed(&FEATURE_STEPS).is_empty() {
            return Err(Error::settings(
                "the model's settings choose or weight features, and it does not hold what they learned.\nOpen it from its result.",
            ));
        }
        if asked.output.scaling == Scaling::default() && !asked.assigned.0.contains(&"scaling") {
            settings.output.scaling = own.output.scaling;
        }
        // New samples must keep the features and weights that the model learned. So turn off the steps of
        // preparation that would choose and weight features afresh.
        settings.adopt(&FEATURE_STEPS, &Settings::default());
        // If the model was fitted with `fixed_w`, use its `assignment` and `assignment_threshold`, unless the user has
        // set them.
        if own.fixed_w.is_some() {
            let is_left = |name: &&str| !asked.assigned.0.contains(name) && asked.changed(&[name]).is_empty();
            settings.adopt(
                &["assignment", "assignment_threshold"].into_iter().filter(is_left).collect::<Vec<_>>(),
                own,
            );
        }
        let input = &mut settings.input;
        if let Some(batches) = self.learned.as_ref().and_then(|learned| learned.batches.as_ref()) {
            input.batch.clone_from(&asked.input.batch);
            input.model_batch.clone_from(&batches.outline.labels);
            // If the model's batches were defined by its `source_label`, give the new samples that label too. Their
            // batches then also depend on the file that they came from.
            let named_batches =
                own.input.source_label.clone().filter(|label| input.model_batch.contains(label));
            if input.source_label.is_none() && input.batch.is_empty() && !input.path.is_empty() {
                input.source_label = named_batches;
            }
        }
        input.expected = self.expected_features(asked)?;
        input.looks_for_documents |= self.origin.tokenisation.is_some() || own.recipe == Some(Recipe::Text);
        input.axis_rule = match &self.origin.axes {
            Some(axes) => {
                let axes =
                    if input.samples == Some(Samples::Columns) { axes.swapped() } else { axes.clone() };
                AxisRule::AsModel { feature_axes: axes.feature_axes().len(), sample_axes: axes.sample_axes }
            }
            None if own.recipe == Some(Recipe::Spectra) => AxisRule::Pixels,
            None => input.axis_rule.clone(),
        };
        input.learned = self.learned.as_ref().map(|learned| learned.checksum);
        // The model's names decide which columns of a table are features. If the list is too long to hold in
        // memory, the reader decides by its usual rules.
        if let Some(Names::Held(names)) = self.learned.as_ref().map_or(&self.names, |learned| &learned.names)
        {
            input.model_features = Some(names.clone());
        }
        if own.input.join == Join::Union
            && !asked.assigned.0.contains(&"join")
            && input.join == Join::Same
            && self.learned.is_some()
        {
            input.join = Join::Union;
        }
        input.normalize = own.input.normalize;
        input.scale = own.input.scale;
        input.log1p = own.input.log1p;
        if input.negative == Negative::Error {
            input.negative = own.input.negative;
        }
        if input.absent == Absent::Zero && !asked.assigned.0.contains(&"absent") {
            input.absent = own.input.absent;
        }
        if input.missing == Missing::Error {
            input.missing = own.input.missing;
        }
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;

    #[test]
    fn a_w_that_cannot_be_a_model_is_refused() {
        let refusal = |w, names| Model::new(w, names, &Settings::default()).unwrap_err().to_string();
        assert!(refusal(array![[1.0], [f64::NAN]], None).contains("NaN at (1, 0)"));
        assert!(refusal(array![[1.0], [2.0]], Some(vec!["a".into()])).contains("2 rows"));
        assert!(refusal(Array2::zeros((3, 0)), None).contains("empty"));
    }
}
