//! Tracks the preparation that an input's block stores have already had, so that no step is applied twice.

use super::formats::{Parts, stored};
use super::locate::{Location, Part};
use crate::config::keys::{FEATURE_STEPS, SAMPLE_STEPS, VALUE_STEPS};
use crate::config::{Absent, InputFormat, Settings};
use crate::dataset::Dataset;
use crate::dataset::origin::Origin;
use crate::error::{Error, Result};
use crate::prepare::Preparation;
use crate::prepare::learned::Learned;
use crate::runtime::Context;

/// The steps of preparation that were applied to the input's block stores when they were converted.
#[derive(PartialEq)]
pub struct Done {
    values: Preparation,
    learned: Option<Learned>,
    sample_steps: Vec<String>,
    origin: Origin,
}

impl Done {
    /// The steps that the parts have had, or `None` if the parts are not block stores. It fails if they were prepared
    /// differently, or if one was converted with another value of `absent`.
    pub fn of(parts: &Parts, absent: Absent, context: &Context) -> Result<Option<Self>> {
        if parts.format != InputFormat::Store {
            return Ok(None);
        }
        let of = |location: &Location| {
            let store = stored::open(&Part::open(location, &context.files)?)?;
            if (store.directory.stats.listed > 0) != (absent == Absent::Missing) {
                let own = if absent == Absent::Missing { Absent::Zero } else { Absent::Missing };
                return Err(Error::settings(format!(
                    "{} was converted with `absent = \"{own}\"`.\nSet that here too, or convert the original input again.",
                    location.path.display()
                )));
            }
            let values = store.directory.provenance.preparation;
            let learned = store.learned(context)?.filter(Learned::concerns_features);
            Ok::<_, Error>(Self {
                values,
                learned,
                sample_steps: store.directory.sample_steps.clone(),
                origin: store.directory.origin.clone(),
            })
        };
        let mut first = of(&parts.locations[0])?;
        for location in &parts.locations[1..] {
            let other = of(location)?;
            first.sample_steps.retain(|step| other.sample_steps.contains(step));
            first.origin.values = first.origin.values.max(other.origin.values);
            first.origin.had_uncertainties |= other.origin.had_uncertainties;
            if (other.values, &other.learned) != (first.values, &first.learned) {
                return Err(Error::data(format!(
                    "{} and {} were prepared differently.\nConvert them with the same `normalize`, `scale` and `log1p`, or together if features are chosen or weighted.",
                    parts.locations[0].path.display(),
                    location.path.display()
                )));
            }
        }
        Ok(Some(first))
    }

    pub fn has_uncertainties(&self) -> bool {
        self.origin.had_uncertainties
    }

    /// The settings without the steps that are already done. It fails if a step would be applied twice, or after a
    /// step that should follow it.
    pub fn remaining(&self, settings: &Settings, parts: &Parts) -> Result<Settings> {
        let mut left = settings.clone();
        if self.has_uncertainties() {
            settings.check_for_uncertainties()?;
            left.input.brings_uncertainties = true;
        }
        let defaults = Settings::default();
        for step in SAMPLE_STEPS {
            if settings.changed(&[step]).iter().all(|asked| self.sample_steps.contains(asked)) {
                left.adopt(&[step], &defaults);
            }
        }
        if self.values.is_none() && self.learned.is_none() {
            return Ok(left);
        }
        let done = self.learned.as_ref().map_or(&[][..], |learned| &learned.steps.settings);
        let features = settings.with_absolute_paths().changed(&FEATURE_STEPS);
        let values = Preparation::of(&settings.input);
        let model = settings.input.learned.as_ref();
        let agrees = (features.is_empty() || features == done)
            && (values.is_none() || values == self.values)
            && model.is_none_or(|model| self.learned.as_ref().is_some_and(|own| own.checksum == *model));
        if !agrees || left.input.min_features > 0 {
            let all: Vec<_> = done
                .iter()
                .cloned()
                .chain((!self.values.is_none()).then(|| self.values.to_string()))
                .collect();
            return Err(stored::prepared_already(&parts.locations[0].path, all.join(", ")));
        }
        left.adopt(&[&FEATURE_STEPS[..], &VALUE_STEPS].concat(), &defaults);
        left.input.learned = None;
        Ok(left)
    }

    /// Records the preparation that the stores have had in a `dataset` that was read from them.
    pub fn record(self, dataset: &mut Dataset<'_>) {
        // Prepared values no longer show whether they began as counts, so the stores' own record of their origin is
        // used.
        if !self.origin.is_unknown() || !self.values.is_none() || self.learned.is_some() {
            dataset.origin = self.origin;
        }
        if !self.values.is_none() {
            dataset.preparation = self.values;
        }
        dataset.learned = self.learned.or(dataset.learned.take());
        dataset.sample_steps = self.sample_steps;
    }
}
