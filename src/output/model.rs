//! A fitted W, with what it takes to apply it to new samples.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use arrow::array::{Array, StringArray};
use ndarray::{Array2, ArrayView2};

use super::outcome::Outcome;
use crate::config::keys::FEATURE_STEPS;
use crate::config::{Absent, Join, Missing, Negative, Scaling, Settings};
use crate::error::{Error, Result};
use crate::output::folder::Summary;
use crate::output::tables::Components;
use crate::prepare::Preparation;
use crate::prepare::learned::Learned;
use crate::runtime::Context;

/// W, the names of its features, and the preparation, loss and penalties that it was fitted with.
#[derive(Clone, Debug)]
pub struct Model {
    w: Array2<f64>,
    pub(crate) names: Option<StringArray>,
    /// That of the values it was fitted to, if known. `settings` lacks one that `convert` applied.
    pub(crate) preparation: Option<Preparation>,
    /// What its preparation learned of the features, if it chose or weighted any.
    pub(crate) learned: Option<Learned>,
    /// Of each component that is known by one.
    pub(crate) component_names: Vec<Option<String>>,
    /// Present if it came from a table, which has no settings of its own.
    pub(crate) table: Option<Box<Components>>,
    settings: Settings,
    folder: Option<PathBuf>,
}

impl Model {
    /// Opens the result folder of a fit, or a table with a row for each feature and a column for each
    /// component. A damaged file or a newer format is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if !path.is_file() {
            return Self::from_outcome(&Outcome::open(path)?);
        }
        let context = Context::new(usize::MAX / 64, std::env::temp_dir(), &());
        let table = context.run(|| Components::open(path, &context))?.with_distinct_names()?;
        let model = Self::new(table.w.clone(), None, &Settings::default())?;
        let (names, component_names) = (table.feature_names(None), table.names.clone());
        Ok(Self { names, component_names, table: Some(table.into()), ..model })
    }

    /// A table takes its loss, its penalties and the preparation of each sample from the job.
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
        let w = outcome.w()?;
        let (names, settings) = (outcome.feature_names()?, outcome.settings()?);
        let preparation = outcome.summary.preparation;
        let learned = outcome.learned()?.filter(Learned::concerns_features);
        let component_names =
            outcome.summary.components.iter().map(|component| component.name.clone()).collect();
        Ok(Self {
            w,
            names,
            preparation,
            learned,
            component_names,
            table: None,
            settings,
            folder: outcome.folder().map(Path::to_path_buf),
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
        let names = feature_names.map(StringArray::from);
        if let Some(count) = names.as_ref().map(Array::len).filter(|&count| count != features) {
            return Err(Error::data(format!(
                "W has {features} rows, one a feature, and there are {count} names."
            )));
        }
        Ok(Self {
            w: w.as_standard_layout().into_owned(),
            names,
            preparation: None,
            learned: None,
            component_names: Vec::new(),
            table: None,
            settings: settings.clone(),
            folder: None,
        })
    }

    /// W, with a row for each feature and a column for each component.
    pub fn w(&self) -> ArrayView2<'_, f64> {
        self.w.view()
    }

    /// The name of each row of W, if the input named its features.
    pub fn feature_names(&self) -> Option<Vec<&str>> {
        Some(self.names.as_ref()?.iter().map(Option::unwrap_or_default).collect())
    }

    /// The settings of the fit.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The settings for new samples: `asked`, with this model's rank, preparation, loss and
    /// penalties, and its way with negative and missing values unless `asked` has one.
    pub(crate) fn settings_for(&self, asked: &Settings) -> Result<Settings> {
        let in_result = self.table.as_ref().and_then(|table| {
            let (path, out) = (table.path.canonicalize().ok()?, asked.output.dir.as_ref()?);
            Summary::read(out).ok()?.files.get(path.file_name()?.to_str()?)?;
            Some(path.parent()?.to_owned())
        });
        if let (Some(home), Some(out)) = (self.folder.as_ref().or(in_result.as_ref()), &asked.output.dir)
            && home.canonicalize().is_ok_and(|home| out.canonicalize().is_ok_and(|out| out == home))
        {
            let out = out.display();
            return Err(Error::settings(format!(
                "{out} holds the model, which the result would replace.\nChoose another folder with --out."
            )));
        }
        let (own, mut settings) = (&self.settings, asked.clone());
        (settings.rank, settings.loss, settings.penalty) = (Some(self.w.ncols()), own.loss, own.penalty);
        if self.learned.is_none() && !own.changed(&FEATURE_STEPS).is_empty() {
            return Err(Error::settings(
                "the model's settings choose or weight features, and it does not hold what they learned.\nOpen it from its result.",
            ));
        }
        if asked.output.scaling == Scaling::default() && !asked.assigned.0.contains(&"scaling") {
            settings.output.scaling = own.output.scaling;
        }
        // Nothing is learned anew.
        settings.adopt(&FEATURE_STEPS, &Settings::default());
        let input = &mut settings.input;
        input.learned = self.learned.as_ref().map(|learned| learned.table.clone());
        input.model_features = self.learned.as_ref().map_or(self.names.as_ref(), Learned::names).cloned();
        if own.input.join == Join::Union
            && !asked.assigned.0.contains(&"join")
            && input.join == Join::Same
            && self.learned.is_some()
        {
            input.join = Join::Union;
        }
        (input.normalize, input.scale, input.log1p) = (own.input.normalize, own.input.scale, own.input.log1p);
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
