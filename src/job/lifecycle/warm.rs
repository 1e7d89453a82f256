//! Starts a fit from the W of an earlier result: the result that `if_changed = "warm"` replaces, or the one that
//! `init_w` names.

use std::path::Path;

use super::open::Job;
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::output::folder::bucket::standing;
use crate::output::folder::summary::SUMMARY;
use crate::output::{Model, Outcome};
use crate::prepare::learned::Learned;
use crate::store::{Matched, Names, Sheet};

impl Job<'_> {
    /// The result that `init_w` names, or `None` if it is unset or names a table. Fails if that result is damaged or
    /// has no W, or if `init_h` is set too.
    pub fn result_to_start_from(&self) -> Result<Option<Outcome>> {
        let files = &self.context.files;
        let is_result =
            |path: &&Path| files.is_dir(path) && files.exists(&standing(path, files).join(SUMMARY));
        let Some(folder) = self.settings.init_w.as_deref().filter(is_result) else { return Ok(None) };
        let earlier = Outcome::at(folder, files)?;
        let folder = folder.display();
        if self.settings.init_h.is_some() {
            return Err(Error::settings(format!(
                "`init_h` goes with a table in `init_w`, and {folder} is a result folder.\nLeave `init_h` out, or name the W file in that folder."
            )));
        }
        if earlier.summary().files_of("W").next().is_none() {
            return Err(Error::settings(format!(
                "`init_w` is {folder}, which is a result with no W.\nName the result of a `fit`."
            )));
        }
        Ok(Some(earlier))
    }

    /// The W to start from, if that comes from a result. If `replaces_own`, the result in the job's own folder is tried
    /// first, and is used if it shares a feature with the input. Otherwise the result that `init_w` names is used.
    pub fn warm_start(&self, dataset: &Dataset<'_>, replaces_own: bool) -> Result<Option<Sheet>> {
        let context = &self.context;
        if let Some(dir) = self.settings.output.dir.as_ref().filter(|_| replaces_own) {
            let own = Outcome::at(dir, &context.files)?;
            if let Some(w) =
                self.matched_w(&own, dataset, "the input has changed, so the fit starts from the earlier W")?
            {
                return Ok(Some(w));
            }
            context.warn("the input has changed, and none of its features is one of the earlier W's, so the fit starts afresh.".into());
        }
        let Some((earlier, folder)) = self.result_to_start_from()?.zip(self.settings.init_w.as_ref()) else {
            return Ok(None);
        };
        let folder = folder.display();
        let w = self.matched_w(&earlier, dataset, &format!("the fit starts from the W of {folder}"))?;
        w.map(Some).ok_or_else(|| {
            Error::data(format!(
                "none of the input's features is one of those in {folder}.\nLeave `init_w` out, or name a result of the same features."
            ))
        })
    }

    /// The W of `earlier`, with a row for each feature of the current input. A new feature gets zeros. It is `None` if
    /// that W would be all zeros, as when no feature can be matched. Otherwise `note` is shown to the user.
    fn matched_w(&self, earlier: &Outcome, dataset: &Dataset<'_>, note: &str) -> Result<Option<Sheet>> {
        let context = &self.context;
        let model = Model::of_result(earlier, context)?;
        let (known, rank) = model.shape();
        let numbered = |learned: Option<&Learned>| learned.map(|learned| learned.kept.clone());
        let matched = match (
            &model.names,
            &dataset.feature_names,
            numbered(model.learned.as_ref()),
            numbered(dataset.learned.as_ref()),
        ) {
            (Some(known), Some(found), ..) => Matched::by_name(known, found, context)?,
            // Features without names are matched by the numbers of their columns in the input.
            (None, None, Some(known), Some(found)) if known.among == found.among => {
                let numbers = Names::numbers(known.among, context)?;
                Matched::by_name(
                    &numbers.select(&known, context)?,
                    &numbers.select(&found, context)?,
                    context,
                )?
            }
            _ if known == dataset.features() => Matched::in_order(known),
            _ => Matched::by_name(
                &Names::numbers(0, context)?,
                &Names::numbers(dataset.features(), context)?,
                context,
            )?,
        };
        let features = dataset.features();
        let new = matched.unknown.count();
        let w = Sheet::build((features, rank), context, &mut |rows| {
            matched.gather(rows, rank, &|rows| model.rows(rows))
        })?;
        if w.fold(f64::max)?.iter().all(|&largest| largest == 0.0) {
            return Ok(None);
        }
        let more = if new > 0 { format!("; {new} of the features are new") } else { String::new() };
        context.note(&format!("{note}{more}"));
        Ok(Some(w))
    }
}
