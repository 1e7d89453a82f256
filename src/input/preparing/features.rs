//! Steps 2 to 5: which features are kept and how they are weighted, learned from the samples or taken from a model.

use std::collections::HashSet;

use super::passes::{COUNTED, DROPPED, Passes, Plan};
use super::patterns::matching;
use super::samples::Chosen;
use crate::config::keys::FEATURE_STEPS;
use crate::config::{InputSettings, Join, Settings, StopWords, Weighting};
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::prepare::Preparation;
use crate::prepare::learned::{BY_VARIANCE, Dropped, Learned, Steps};
use crate::prepare::statistics::{overdispersion, ranking, ratio};
use crate::runtime::Context;

const ENGLISH: &str = include_str!("../../prepare/english.txt");

/// The step that dropped each feature so far.
struct Fates<'f> {
    dropped_by: Vec<Option<&'static str>>,
    dropped: &'f mut Vec<Dropped>,
}

impl Fates<'_> {
    fn kept(&self) -> Vec<usize> {
        (0..self.dropped_by.len()).filter(|&feature| self.dropped_by[feature].is_none()).collect()
    }

    /// `remedy` is for when nothing is left.
    fn drop(&mut self, step: &'static str, is_dropped: &dyn Fn(usize) -> bool, remedy: &str) -> Result<()> {
        let kept = self.kept();
        let gone: Vec<_> = kept.iter().filter(|&&feature| is_dropped(feature)).collect();
        if gone.len() == kept.len() {
            return Err(Error::data(format!(
                "`{step}` leaves none of the {} features that reach it.\n{remedy}",
                kept.len()
            )));
        }
        self.dropped.push(Dropped { step: step.into(), samples: 0, features: gone.len() });
        gone.into_iter().for_each(|&feature| self.dropped_by[feature] = Some(step));
        Ok(())
    }

    /// A value for each kept feature as one for every feature.
    fn spread(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut all = vec![f64::NAN; self.dropped_by.len()];
        self.kept().into_iter().zip(values).for_each(|(feature, value)| all[feature] = value);
        all
    }
}

/// With weights of 1.
fn plan_of<'d>(dropped_by: impl Iterator<Item = Option<&'d str>>, values: Preparation) -> Plan {
    let mut weights = Vec::new();
    let place = |step| match step {
        None => {
            weights.push(1.0);
            weights.len() as u32 - 1
        }
        Some(BY_VARIANCE) if values.is_normalised() => COUNTED,
        Some(_) => DROPPED,
    };
    Plan { places: dropped_by.map(place).collect(), values, weights, ends_at_unit_length: false }
}

pub fn learn(
    raw: &Dataset<'_>,
    chosen: &Chosen,
    settings: &Settings,
    passes: &mut Passes<'_>,
    dropped: &mut Vec<Dropped>,
) -> Result<(Learned, Plan)> {
    let (input, values, mut statistics) = (&settings.input, Preparation::of(&settings.input), Vec::new());
    let mut fates = Fates { dropped_by: vec![None; raw.matrix.features], dropped };
    by_name(raw, input, &mut fates, passes.context)?;
    by_use(chosen, input, &mut fates)?;
    if input.variable_features > 0 {
        let moments = passes
            .moments("scoring", &plan_of(fates.dropped_by.iter().copied(), Preparation::PER_MILLION))?;
        let (means, variances): (Vec<_>, Vec<_>) =
            moments.into_iter().map(|moments| moments.over(chosen.samples, 0.0)).unzip();
        let (scores, kept) = (overdispersion(&means, &variances), fates.kept());
        let best: HashSet<_> =
            ranking(&scores).into_iter().take(input.variable_features).map(|at| kept[at]).collect();
        statistics.extend(
            [("mean", means), ("variance", variances), ("overdispersion", scores)]
                .map(|(name, own)| (name, fates.spread(own))),
        );
        fates.drop(BY_VARIANCE, &|feature| !best.contains(&feature), "")?;
    }
    let mut plan = plan_of(fates.dropped_by.iter().copied(), values);
    match input.weighting {
        Weighting::None => {}
        Weighting::UnitVariance => {
            let moments = passes.moments("weighting", &plan)?;
            let deviations: Vec<_> =
                moments.into_iter().map(|moments| moments.over(chosen.samples, 1.0).1.sqrt()).collect();
            plan.weights = deviations.iter().map(|&deviation| ratio(1.0, deviation)).collect();
            statistics.push(("standard_deviation", fates.spread(deviations)));
        }
        Weighting::TfIdf => {
            let idf =
                |feature: usize| 1.0 + ((1.0 + chosen.samples as f64) / (1.0 + chosen.used[feature])).ln();
            (plan.weights, plan.ends_at_unit_length) = (fates.kept().into_iter().map(idf).collect(), true);
        }
    }
    statistics.push(("weight", fates.spread(plan.weights.clone())));
    let steps = Steps::new(settings.with_absolute_paths().changed(&FEATURE_STEPS), values, input.weighting);
    Ok((Learned::new(raw.feature_names.as_ref(), &fates.dropped_by, &chosen.used, statistics, steps)?, plan))
}

fn by_name(raw: &Dataset<'_>, input: &InputSettings, fates: &mut Fates<'_>, context: &Context) -> Result<()> {
    // Features without names go by their numbers.
    let has_lists = !input.keep_features.is_empty() || !input.drop_features.is_empty();
    let count = if raw.feature_names.is_none() && has_lists { raw.matrix.features } else { 0 };
    let numbers: Vec<String> = (0..count).map(|number| number.to_string()).collect();
    let given = raw.feature_names.iter().flatten().map(Option::unwrap_or_default);
    let names: Vec<&str> = given.chain(numbers.iter().map(String::as_str)).collect();
    let some = format!("The features are named as {:?} are.", &names[..names.len().min(4)]);
    for (step, patterns, keeps) in
        [("keep_features", &input.keep_features, true), ("drop_features", &input.drop_features, false)]
    {
        if !patterns.is_empty() {
            let matched = matching(step, patterns, &names, input, context)?;
            let nearest = crate::config::nearest(patterns[0].trim_matches('*'), names.iter().copied());
            let remedy = if keeps {
                format!("{some} The nearest to {:?} is {nearest:?}.", patterns[0])
            } else {
                some.clone()
            };
            fates.drop(step, &|feature| matched[feature] != keeps, &remedy)?;
        }
    }
    match (input.stop_words, &raw.feature_names) {
        (StopWords::None, _) => {}
        (_, None) => context.warn(
            "the features have no names, so `stop_words` drops none. Give them with --feature-names.".into(),
        ),
        (StopWords::English, Some(_)) => {
            let words: HashSet<_> = ENGLISH.lines().skip(1).flat_map(str::split_whitespace).collect();
            fates.drop("stop_words", &|feature| words.contains(&*names[feature].to_lowercase()), &some)?;
        }
    }
    Ok(())
}

fn by_use(Chosen { samples, used, .. }: &Chosen, input: &InputSettings, fates: &mut Fates<'_>) -> Result<()> {
    if input.min_samples > 0 {
        let most = fates.kept().into_iter().map(|feature| used[feature]).fold(0.0, f64::max);
        let remedy = format!(
            "The commonest is nonzero in {most} of the {samples} samples, so lower it to that or less."
        );
        fates.drop("min_samples", &|feature| used[feature] < input.min_samples as f64, &remedy)?;
    }
    if input.max_share < 1.0 {
        let least = fates.kept().into_iter().map(|feature| used[feature]).fold(f64::INFINITY, f64::min);
        let remedy = format!(
            "The rarest is nonzero in {least} of the {samples} samples, so raise it to {} or more.",
            (100.0 * least / *samples as f64).ceil() / 100.0
        );
        fates.drop("max_share", &|feature| used[feature] > input.max_share * *samples as f64, &remedy)?;
    }
    Ok(())
}

/// The model's plan for the features of `raw`, which may come in any order.
pub fn follow(
    raw: &Dataset<'_>,
    learned: &Learned,
    input: &InputSettings,
    context: &Context,
    dropped: &mut Vec<Dropped>,
) -> Result<Plan> {
    let own = plan_of(learned.dropped_by(), learned.steps.values);
    let rows = model_rows(raw, learned)?;
    let places: Vec<u32> = rows.iter().map(|row| row.map_or(DROPPED, |row| own.places[row])).collect();
    let found: HashSet<_> = rows.into_iter().flatten().collect();
    let lacking = |place: &dyn Fn(u32) -> bool| {
        (0..own.places.len())
            .filter(|row| place(own.places[*row]) && !found.contains(row))
            .collect::<Vec<_>>()
    };
    let (kept, counted) = (lacking(&|place| place < COUNTED), lacking(&|place| place == COUNTED));
    let named = |rows: &[usize]| {
        format!(
            "{:?}",
            rows.iter()
                .take(8)
                .map(|&row| learned.names().map_or(row.to_string(), |names| names.value(row).into()))
                .collect::<Vec<_>>()
        )
    };
    let lacks_zeros = raw.long_table || input.join == Join::Union;
    if kept.len() == own.weights.len() || (!kept.is_empty() && !lacks_zeros) {
        let remedy = if kept.len() < own.weights.len() {
            "If it lacks them because they are zero, set `join = \"union\"`"
        } else {
            "Check `samples`, and that the features are named alike"
        };
        return Err(Error::data(format!(
            "the input is missing {} of the model's {} features, such as {}.\n{remedy}.",
            kept.len(),
            own.weights.len(),
            named(&kept)
        )));
    }
    if !counted.is_empty() && !lacks_zeros {
        context.warn(format!("the input lacks {} features that the model's samples were normalised over, such as {}. They are taken as zeros.", counted.len(), named(&counted)));
    }
    dropped.push(Dropped {
        step: "model".into(),
        samples: 0,
        features: places.iter().filter(|&&place| place >= COUNTED).count(),
    });
    Ok(Plan {
        places,
        weights: learned.weights(),
        ends_at_unit_length: learned.steps.weighting == Weighting::TfIdf,
        ..own
    })
}

/// The row of the model's table for each feature of the input. A name that is repeated is matched in order.
fn model_rows(raw: &Dataset<'_>, learned: &Learned) -> Result<Vec<Option<usize>>> {
    let (known, found) = (learned.table.num_rows(), raw.matrix.features);
    match (learned.names(), &raw.feature_names) {
        (Some(known), Some(found)) => Ok(crate::dataset::text::match_names(known, found).0),
        (None, Some(keys)) if raw.long_table => {
            let mut seen = HashSet::new();
            Ok(keys
                .iter()
                .map(|key| key?.parse().ok().filter(|&row: &usize| row < known && seen.insert(row)))
                .collect())
        }
        _ if found == known => Ok((0..known).map(Some).collect()),
        _ => Err(Error::data(format!(
            "the input has {found} features, and the model's had {known} before it was prepared.\nGive it raw, with those features in their order, or name them on both sides with `feature_names`."
        ))),
    }
}
