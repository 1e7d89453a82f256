//! Decides which features are kept and how they are weighted. The choices are learned
//! from the samples, or taken from a model.

use std::collections::HashSet;

use super::batches::Batched;
use super::batches::variance::remove_between;
use super::passes::{Passes, Plan};
use super::samples::Chosen;
use crate::config::keys::FEATURE_STEPS;
use crate::config::{Baseline, InputSettings, Join, Settings, StopWords, Weighting};
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::input::reader::patterns::matching;
use crate::prepare::learned::{BASELINE, BY_VARIANCE, Dropped, Learned, Statistic, Steps};
use crate::prepare::statistics::{highest, overdispersion, ratio};
use crate::prepare::{Preparation, stop_words};
use crate::runtime::Context;
use crate::store::tiles::suits_tiles;
use crate::store::{Dtype, Matched, Names, Sheet, Subset, suits_sparse};

/// Records which features remain after each step that drops features.
struct Fates<'f> {
    left: Vec<(&'static str, Subset)>,
    kept: Subset,
    dropped: &'f mut Vec<Dropped>,
}

impl Fates<'_> {
    /// Applies one step, which keeps the features that `stays` accepts. If none is left, it fails with the advice
    /// from `remedy`.
    fn keep(
        &mut self,
        step: &'static str,
        stays: &dyn Fn(usize) -> bool,
        remedy: &dyn Fn() -> String,
    ) -> Result<()> {
        let before = self.kept.count();
        let kept = Subset::of(self.kept.among, |feature| self.kept.has(feature) && stays(feature));
        if kept.count() == 0 {
            return Err(Error::data(format!(
                "`{step}` leaves none of the {before} features that reach it.\n{}",
                remedy()
            )));
        }
        self.dropped.push(Dropped { step: step.into(), samples: 0, features: before - kept.count() });
        self.left.push((step, kept.clone()));
        self.kept = kept;
        Ok(())
    }
}

/// The features that were chosen, and the evidence for that choice.
pub struct Selection {
    /// The name of each step that ran, and the features that remained after it.
    left: Vec<(&'static str, Subset)>,
    statistics: Vec<Statistic>,
    kept: Subset,
}

/// Chooses the features to keep. Returns the choice, and a plan that drops the other features and applies `normalize`,
/// `scale` and `log1p`. The plan has no baselines or weights yet. `batched` has the raw samples with their batches, if
/// the job corrects for batches.
pub fn choose(
    raw: &Dataset<'_>,
    chosen: &Chosen,
    input: &InputSettings,
    passes: &Passes<'_>,
    batched: Option<Batched<'_>>,
    dropped: &mut Vec<Dropped>,
) -> Result<(Selection, Plan)> {
    let context = passes.context;
    let mut fates = Fates { left: Vec::new(), kept: Subset::all(raw.features()), dropped };
    let mut statistics = Vec::<Statistic>::new();
    by_name(raw, input, &mut fates, context)?;
    by_use(chosen, input, &mut fates)?;
    if input.max_features > 0 {
        let left = fates.kept.clone();
        let largest = highest(&passes.sums(&left)?, input.max_features.min(left.count()))?;
        fates.keep("max_features", &|feature| largest.has(left.below(feature)), &String::new)?;
    }
    let counted = fates.kept.clone();
    if input.variable_features > 0 {
        let plan = Plan::new(Preparation::PER_MILLION, counted.clone(), counted.clone());
        let moments = passes.moments("scoring", &plan, chosen.samples, 0.0)?;
        let unmeasured =
            batched.map(|raw| remove_between(raw, &counted, &chosen.used, &moments)).transpose()?;
        let scores = overdispersion(&moments, context)?;
        // With `join = "union"`, a feature that a part lacks was filled with zeros. No batch factor can correct those
        // zeros, so such a feature gets a score of 0.
        if let Some(unmeasured) = unmeasured.filter(|_| input.join == Join::Union) {
            scores.update(|row, score| score[0] *= f64::from(!unmeasured.has(row)))?;
        }
        let best = highest(&scores, input.variable_features)?;
        let means = moments.map(context, &|row| row[0])?;
        let variances = moments.map(context, &|row| row[1])?;
        statistics.extend(
            [("mean", means), ("variance", variances), ("overdispersion", scores)]
                .map(|(title, own)| (title, counted.clone(), own)),
        );
        fates.keep(BY_VARIANCE, &|feature| best.has(counted.below(feature)), &String::new)?;
    }
    let Fates { left, kept, .. } = fates;
    let entries = chosen.used.pick(&kept, context)?.fold(|sum, used| sum + used)?[0] as u64;
    let suits_tiles = !raw.matrix.is_transposed
        && (input.weighting != Weighting::None || batched.is_some())
        && suits_tiles(entries as usize, chosen.samples, kept.count())
        && suits_sparse(entries, chosen.samples, kept.count(), Dtype::F32);
    let plan = Plan { suits_tiles, ..Plan::new(Preparation::of(input), kept.clone(), counted) };
    Ok((Selection { left, statistics, kept }, plan))
}

impl Selection {
    /// Learns a weight and any baseline for each kept feature, and stores them in `plan`. They are measured on the
    /// matrix of `passes`, as `plan` prepares it. Returns the record of which features were kept and how they are
    /// weighted.
    pub fn weigh(
        self,
        raw: &Dataset<'_>,
        chosen: &Chosen,
        settings: &Settings,
        passes: &Passes<'_>,
        plan: &mut Plan,
    ) -> Result<Learned> {
        let Self { left, mut statistics, kept } = self;
        let input = &settings.input;
        let context = passes.context;
        let is_measured = input.baseline == Baseline::Mean || input.weighting == Weighting::UnitVariance;
        let moments =
            is_measured.then(|| passes.moments("weighting", plan, chosen.samples, 1.0)).transpose()?;
        if let (Baseline::Mean, Some(moments)) = (input.baseline, &moments) {
            let means = plan.baselines.insert(moments.map(context, &|row| row[0])?);
            statistics.push((BASELINE, kept.clone(), means.clone()));
        }
        let weights = match (input.weighting, moments) {
            (Weighting::UnitVariance, Some(moments)) => {
                let deviations = moments.map(context, &|row| row[1].sqrt())?;
                statistics.push(("standard_deviation", kept.clone(), deviations.clone()));
                deviations.map(context, &|deviation| ratio(1.0, deviation[0]))?
            }
            (Weighting::TfIdf, _) => {
                plan.ends_at_unit_length = true;
                let used = chosen.used.pick(&kept, context)?;
                used.map(context, &|used| 1.0 + ((1.0 + chosen.samples as f64) / (1.0 + used[0])).ln())?
            }
            _ => Sheet::build((kept.count(), 1), context, &mut |rows| Ok(vec![1.0; rows.len()]))?,
        };
        statistics.push(("weight", kept, weights.clone()));
        plan.weights = Some(weights);
        let changed = settings.with_absolute_paths().changed(&FEATURE_STEPS);
        let steps = Steps::new(changed, input);
        Learned::new(raw.feature_names.as_ref(), &left, &chosen.used, &statistics, &steps, context)
    }
}

fn by_name(raw: &Dataset<'_>, input: &InputSettings, fates: &mut Fates<'_>, context: &Context) -> Result<()> {
    // If the features have no names, the patterns are matched against their numbers.
    let has_lists = !input.keep_features.is_empty() || !input.drop_features.is_empty();
    let numbers = || Names::numbers(if has_lists { raw.features() } else { 0 }, context);
    let names = raw.feature_names.clone().map_or_else(numbers, Ok)?;
    let some = || {
        format!(
            "The features are named as {:?} are.",
            (0..names.count().min(4)).map(|at| names.shown(at)).collect::<Vec<_>>()
        )
    };
    for (step, patterns, keeps) in
        [("keep_features", &input.keep_features, true), ("drop_features", &input.drop_features, false)]
    {
        if !patterns.is_empty() {
            let matched = matching(step, patterns, &names, input, context)?;
            let remedy = || match keeps {
                true => format!(
                    "{} The nearest to {:?} is {:?}.",
                    some(),
                    patterns[0],
                    names.nearest(patterns[0].trim_matches('*'))
                ),
                false => some(),
            };
            fates.keep(step, &|feature| matched.has(feature) == keeps, &remedy)?;
        }
    }
    match (input.stop_words, &raw.feature_names) {
        (StopWords::None, _) => {}
        (_, None) => context.warn(
            "the features have no names, so `stop_words` drops none. Give them with --feature-names.".into(),
        ),
        (list, Some(_)) => {
            let words: HashSet<_> = stop_words::listed(list).collect();
            let listed = names.such_that(&|name| words.contains(&*name.to_lowercase()))?;
            fates.keep("stop_words", &|feature| !listed.has(feature), &some)?;
        }
    }
    Ok(())
}

fn by_use(Chosen { samples, used, .. }: &Chosen, input: &InputSettings, fates: &mut Fates<'_>) -> Result<()> {
    let range = |kept: &Subset| {
        let mut least = f64::INFINITY;
        let mut most = 0.0f64;
        used.for_each(|feature, used| {
            if kept.has(feature) {
                least = least.min(used[0]);
                most = most.max(used[0]);
            }
        })
        .map(|()| (least, most))
    };
    if input.min_samples > 0 {
        let most = range(&fates.kept)?.1;
        let common = used.such_that(&|used| used[0] >= input.min_samples as f64)?;
        let remedy = || {
            format!(
                "The commonest is nonzero in {most} of the {samples} samples, so lower it to that or less."
            )
        };
        fates.keep("min_samples", &|feature| common.has(feature), &remedy)?;
    }
    if input.max_share < 1.0 {
        let least = range(&fates.kept)?.0;
        let rare = used.such_that(&|used| used[0] <= input.max_share * *samples as f64)?;
        let remedy = || {
            format!(
                "The rarest is nonzero in {least} of the {samples} samples, so raise it to {} or more.",
                (100.0 * least / *samples as f64).ceil() / 100.0
            )
        };
        fates.keep("max_share", &|feature| rare.has(feature), &remedy)?;
    }
    Ok(())
}

/// The plan that prepares `raw` as a model's training data were prepared. If the features are named, `raw` may have
/// them in any order. It fails if `raw` lacks one of the model's kept features, unless `join` or the kind of input
/// allows for absent features. It always fails if `raw` has none of them.
pub fn follow(
    raw: &Dataset<'_>,
    learned: &Learned,
    input: &InputSettings,
    context: &Context,
    dropped: &mut Vec<Dropped>,
) -> Result<Plan> {
    let matched = model_rows(raw, learned, context)?;
    let is_normalised = learned.steps.values.is_normalised();
    let lacking = |counts: &dyn Fn(usize) -> bool| {
        Subset::of(learned.kept.among, |row| matched.unused.has(row) && counts(row))
    };
    let kept = lacking(&|row| learned.kept.has(row));
    let counted = lacking(&|row| is_normalised && learned.counted.has(row) && !learned.kept.has(row));
    let named = |rows: &Subset| {
        let name = |row: usize| learned.names.as_ref().map_or(row.to_string(), |names| names.shown(row));
        format!("{:?}", rows.members().take(8).map(name).collect::<Vec<_>>())
    };
    let lacks_zeros = raw.omits_zero_features() || input.join != Join::Same;
    let wanted = learned.kept.count();
    if kept.count() == wanted || (kept.count() > 0 && !lacks_zeros) {
        let remedy = if kept.count() < wanted {
            "Set `join = \"intersection\"` if they were not measured, or `join = \"union\"` if they are zero"
        } else {
            "Check `samples`, and that the features are named alike"
        };
        return Err(Error::data(format!(
            "the input is missing {} of the model's {wanted} features, such as {}.\n{remedy}.",
            kept.count(),
            named(&kept)
        )));
    }
    if counted.count() > 0 && !lacks_zeros {
        context.warn(format!("the input lacks {} features that the model's samples were normalised over, such as {}. They are taken as zeros.", counted.count(), named(&counted)));
    }
    let sources = Sheet::build((wanted, 1), context, &mut |rows| Ok(vec![f64::NAN; rows.len()]))?;
    let own = |model: &Subset, sources: Option<&Sheet>| {
        Subset::build(raw.features(), |add| {
            matched.try_for_each(&mut |feature, row| {
                if !model.has(row) {
                    return Ok(());
                }
                add(feature);
                sources.iter().try_for_each(|sources| sources.write(model.below(row), &[feature as f64]))
            })
        })
    };
    let plan =
        Plan::new(learned.steps.values, own(&learned.kept, Some(&sources))?, own(&learned.counted, None)?);
    dropped.push(Dropped { step: "model".into(), samples: 0, features: raw.features() - plan.kept.count() });
    Ok(Plan {
        sources: Some(sources),
        baselines: learned.baselines(context)?,
        weights: Some(learned.weights(context)?),
        ends_at_unit_length: learned.steps.weighting == Weighting::TfIdf,
        ..plan
    })
}

/// Matches each feature of `raw` to its row in the model's table of features.
fn model_rows(raw: &Dataset<'_>, learned: &Learned, context: &Context) -> Result<Matched> {
    let known = learned.kept.among;
    let found = raw.features();
    match (&learned.names, &raw.feature_names) {
        (Some(known), Some(found)) => Matched::by_name(known, found, context),
        (None, Some(keys)) if raw.long_table => Matched::by_number(known, keys, context),
        _ if found == known => Ok(Matched::in_order(known)),
        _ => Err(Error::data(format!(
            "the input has {found} features, and the model's had {known} before it was prepared.\nGive it raw, with those features in their order, or name them on both sides with `feature_names`."
        ))),
    }
}
