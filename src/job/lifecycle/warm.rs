//! `if_changed = "warm"`: a start from the W of the result that is being replaced.

use super::open::Job;
use crate::dataset::Dataset;
use crate::error::Result;
use crate::output::{Model, Outcome};
use crate::prepare::learned::Learned;
use crate::store::{Matched, Names, Sheet};

impl Job<'_> {
    /// The earlier result's W, with a row for each feature of the current input. A new feature gets zeros. It is `None`
    /// if no feature can be matched.
    pub fn warm_start(&self, dataset: &Dataset<'_>) -> Result<Option<Sheet>> {
        let context = &self.context;
        let Some(dir) = &self.settings.output.dir else { return Ok(None) };
        let model = Model::of_result(&Outcome::at(dir, &context.files)?, context)?;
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
            context.warn("the input has changed, and none of its features can be told for one of the earlier W's, so the fit starts afresh.".into());
            return Ok(None);
        }
        let more = if new > 0 { format!("; {new} of the features are new") } else { String::new() };
        context.note(&format!("the input has changed, so the fit starts from the earlier W{more}"));
        Ok(Some(w))
    }
}
