//! Reads the factors that the user supplies: the start in `init_w` and `init_h`, and the known components in `fixed_w`.

use std::path::Path;

use super::coverage::Lacking;
use super::open::Job;
use crate::config::{Settings, Solver};
use crate::dataset::Dataset;
use crate::engine::runs::Spec;
use crate::engine::runs::starts::ReadGiven;
use crate::engine::runs::starts::given::Given;
use crate::engine::solution::FactorRows;
use crate::engine::target::Target;
use crate::error::{Error, ErrorKind, Result};
use crate::output::tables::{Components, FactorTable};
use crate::random::uniform;
use crate::runtime::Context;
use crate::solver::Problem;
use crate::store::{Matched, Names, Sheet, Subset};

/// Multiplicative steps cannot leave zero, so a row or column of zeros in a starting factor is replaced by this
/// fraction of the factor's typical value.
const LIFT: f64 = 0.1;

/// The components of `fixed_w`.
pub struct Known {
    /// The known components, as columns of unit length with a row for each feature.
    pub w: Sheet,
    pub names: Vec<Option<String>>,
}

/// The table's rows in the order of the features.
fn in_order(table: &Components, dataset: &Dataset<'_>, is_start: bool, context: &Context) -> Result<Sheet> {
    let matched = matched_rows(table, dataset, is_start, context)?;
    let columns = table.w.shape().1;
    Sheet::build((matched.unknown.among, columns), context, &mut |rows| {
        matched.gather(rows, columns, &|rows| table.w.values(rows))
    })
}

/// Matches a table's rows to the features: by name if both have names, and otherwise by position. `is_start` says that
/// the table is a starting W. Such a table is also matched by position if its names differ but it has a row for each
/// feature, since the fit can correct a poor start.
fn matched_rows(
    table: &Components,
    dataset: &Dataset<'_>,
    is_start: bool,
    context: &Context,
) -> Result<Matched> {
    let path = table.path.display();
    let features = dataset.feature_names.as_ref();
    table.require_upright(features, context)?;
    let Some((given, names)) = table.feature_names(features, context)?.zip(features) else {
        if !is_start {
            table.warn_if_matched_by_position(features, context);
        }
        return Ok(Matched::in_order(table.w.shape().0));
    };
    let matched = Matched::by_name(&given, names, context)?;
    let lacking = &matched.unknown;
    let mut spare = matched.unused.clone();
    // A row for a feature that preparation has dropped is not a mismatch, so it is taken out of `spare`.
    if spare.count() > 0
        && let Some(raw) = dataset.learned.as_ref().and_then(|learned| learned.names.as_ref())
    {
        let foreign = Matched::by_name(&given, raw, context)?.unused;
        spare = Subset::of(spare.among, |row| spare.has(row) && foreign.has(row));
    }
    if lacking.count() == 0 && (spare.count() == 0 || dataset.omits_zero_features()) {
        if spare.count() > 0 {
            context.warn(format!(
                "the input lists no value of {}, so those rows of {path} are left out",
                given.listed(&spare)
            ));
        }
        return Ok(matched);
    }
    if is_start
        && given.count() == names.count()
        && let Some(at) = given.first_difference(names)?
    {
        let given = given.shown(at);
        let name = names.shown(at);
        context.warn(format!(
            "the rows of {path} are matched by position, so {given:?} starts the feature {name:?}"
        ));
        return Ok(Matched::in_order(names.count()));
    }
    let side = |whose: &str, names: &Names, own: &Subset| match own.count() {
        0 => String::new(),
        _ => format!(" Only {whose} has {}.", names.listed(own)),
    };
    let kind = if is_start { ErrorKind::Settings } else { ErrorKind::Data };
    Err(Error::new(
        kind,
        format!(
            "the {} rows of {path} are not named as the {} features are.{}{}\nName them alike, or choose the features with `keep_features`.",
            given.count(),
            names.count(),
            side("the table", &given, &spare),
            side("the input", names, lacking)
        ),
    ))
}

impl Job<'_> {
    /// Reads a table of named components, as `fixed_w` and `match_to` give, if there is a `path`.
    pub fn open_components(&self, path: Option<&Path>) -> Result<Option<Components>> {
        let Some(path) = path else { return Ok(None) };
        let context = self.context.aside(self.context.budget.free());
        Components::open(path, self.settings.input.negative, &context)?.with_distinct_names().map(Some)
    }

    /// Matches the rows of `table`, which `fixed_w` names, to the input's features, and scales its columns to unit
    /// length.
    pub fn adopt_known(&self, table: Components, dataset: &Dataset<'_>) -> Result<Known> {
        table.require_upright(dataset.feature_names.as_ref(), &self.context)?;
        let count = table.w.shape().1;
        if let Some(rank) = self.task.ranks.as_ref().map(|ranks| *ranks.start()).filter(|&rank| rank < count)
        {
            return Err(Error::settings(format!(
                "rank {rank} is too small: it counts the {count} components of {} too.\nMake it {count} to learn none, or more.",
                table.path.display()
            )));
        }
        let w = in_order(&table, dataset, false, &self.context)?;
        require_shape(&table.path, (w.rows, count), (dataset.features(), count), "feature")?;
        if let Some(k) = w.normalise()?.iter().position(|&norm| norm == 0.0) {
            let name = table.names[k].clone().unwrap_or((k + 1).to_string());
            return Err(Error::data(format!(
                "component {name} of {} is zero in every feature.\nRemove it.",
                table.path.display()
            )));
        }
        Ok(Known { w, names: table.names })
    }
}

fn require_shape(path: &Path, found: (usize, usize), wanted: (usize, usize), row: &str) -> Result<()> {
    if found == wanted {
        return Ok(());
    }
    Err(Error::settings(format!(
        "{} is {} × {}, and this job needs {} × {}: a row for each {row} and a column for each component.",
        path.display(),
        found.0,
        found.1,
        wanted.0,
        wanted.1
    )))
}

/// A function that reads the starting factors, or `None` if the job has none. If `warm`, an earlier result's W, is
/// given, it replaces `init_w` and `init_h`.
pub fn reader<'a>(
    settings: &'a Settings,
    warm: Option<&'a Sheet>,
    dataset: &'a Dataset<'a>,
    specs: &[Spec],
) -> Option<ReadGiven<'a>> {
    let path = if warm.is_some() { Path::new("the earlier W") } else { settings.init_w.as_deref()? };
    let init_h = if warm.is_some() { None } else { settings.init_h.as_deref() };
    let multiplicative =
        specs.iter().map(|spec| spec.solver).find(|solver| solver.keeps_zeros(settings.loss));
    Some(Box::new(move |engine, target, problem| {
        // The tables are read with the memory that is set aside for the runs, which is not yet in use. Another 8 MiB
        // makes sure that a reader's smallest buffers fit.
        let aside = &engine.context.aside(engine.room() + (8 << 20));
        let start =
            Start { settings, dataset, target, problem, context: engine.context, aside, multiplicative };
        let w = match warm {
            Some(w) => w.pick(&Subset::all(w.rows), aside)?,
            None => in_order(&Components::open(path, settings.input.negative, aside)?, dataset, true, aside)?,
        };
        let w = start.components(w, path)?;
        let norms = w.normalise()?;
        let weights = init_h.map(|path| start.weights(path, &norms)).transpose()?;
        Ok(Given { components: FactorRows::of_sheet(w), weights })
    }))
}

/// What the user's starting factors are checked against.
struct Start<'a> {
    settings: &'a Settings,
    dataset: &'a Dataset<'a>,
    target: &'a Target<'a>,
    problem: &'a Problem,
    context: &'a Context<'a>,
    /// The context for reading the tables, which each process does without the others.
    aside: &'a Context<'a>,
    /// A solver of the job whose steps cannot leave zero, if there is one.
    multiplicative: Option<Solver>,
}

impl Start<'_> {
    /// Checks the starting W, which was read from `path`, and makes it ready for the solver. The result has a row for
    /// each stored feature, and any components of `fixed_w` as its first columns.
    fn components(&self, mut w: Sheet, path: &Path) -> Result<Sheet> {
        let rank = self.problem.rank;
        let known_count = self.problem.known();
        // The table may have a column for every component, or only for those that are not known.
        if (w.rows, w.columns) != (self.dataset.features(), rank - known_count) {
            require_shape(path, (w.rows, w.columns), (self.dataset.features(), rank), "feature")?;
        }
        if w.fold(f64::max)?.iter().all(|&largest| largest == 0.0) {
            return Err(Error::settings(format!(
                "{} is all zeros, and no solver can move from that.\nLeave `init_w` out.",
                path.display()
            )));
        }
        if let Some(live) = &self.dataset.live {
            w = w.pick(live, self.aside)?;
        }
        if self.multiplicative.is_some() {
            self.lift_components(&w, path)?;
        }
        let Some(known) = &self.target.known else { return Ok(w) };
        // A known component that replaces a column of the table takes that column's norm, since `init_h` is scaled to
        // go with that norm.
        let first = rank - w.columns;
        let squares = w.fold(|sum, value| sum + value * value)?;
        let length = |k: usize| if first == 0 && squares[k] > 0.0 { squares[k].sqrt() } else { 1.0 };
        Sheet::build((w.rows, rank), self.aside, &mut |rows| {
            let known = known.read(rows.clone())?;
            let own = w.read(rows.clone())?;
            let entry = |row: usize, k: usize| {
                if k < known_count {
                    length(k) * known[row * known_count + k]
                } else {
                    own[row * w.columns + k - first]
                }
            };
            Ok((0..rows.len() * rank).map(|at| entry(at / rank, at % rank)).collect())
        })
    }

    fn warn_of_lifting(&self, path: &Path, what: &str) {
        self.context.warn(format!(
            "{} is zero for {what}. Multiplicative steps could never leave that, so small values take its place.",
            path.display()
        ));
    }

    /// Puts small positive values in each column of `w` that is all zeros. Does the same for each row of zeros whose
    /// feature has a positive value in V.
    fn lift_components(&self, w: &Sheet, path: &Path) -> Result<()> {
        let mut stuck = w.such_that(&|row| row.iter().all(|&value| value == 0.0))?;
        if stuck.count() > 0 {
            let empty = Lacking::positive_values(self.dataset, self.context)?.features;
            let mut words = Subset::of(w.rows, |feature| empty.has(feature)).words().to_vec();
            self.context.cluster.union(&mut words)?;
            let empty = Subset::of_words(words, w.rows);
            stuck = Subset::of(w.rows, |feature| stuck.has(feature) && !empty.has(feature));
        }
        let means: Vec<f64> =
            w.fold(|sum, value| sum + value)?.iter().map(|sum| sum / w.rows as f64).collect();
        let level = means.iter().sum::<f64>() / w.columns as f64;
        w.update(|feature, row| {
            for (k, (value, &mean)) in row.iter_mut().zip(&means).enumerate() {
                if mean == 0.0 {
                    *value = LIFT * level * (0.5 + uniform(0, k as u64, feature as u64));
                } else if stuck.has(feature) {
                    *value = mean * LIFT;
                }
            }
        })?;
        if let Some(first) = stuck.members().next() {
            let example = self.dataset.show_feature(first);
            self.warn_of_lifting(
                path,
                &format!("{} of the features that have values, such as feature {example}", stuck.count()),
            );
        }
        for k in (0..w.columns).filter(|&k| means[k] == 0.0) {
            self.warn_of_lifting(path, &format!("all of component {}", k + 1));
        }
        Ok(())
    }

    /// Reads the starting H, in the engine's units. Its columns are multiplied by `norms`, which W's columns were
    /// divided by. If a solver cannot leave zero, a row of zeros gets positive values, unless its sample is empty.
    fn weights(&self, path: &Path, norms: &[f64]) -> Result<FactorRows> {
        let table = FactorTable::of_weights(path, self.settings.input.negative, self.aside)?;
        let shape @ (samples, rank) = (self.target.layout.input_shape.0, self.problem.rank);
        require_shape(path, table.shape(), shape, "sample")?;
        let scale = norms.iter().map(|norm| norm * self.target.view.gain).collect();
        let weights = FactorRows::whole(shape, move |rows| table.values(rows)).times(scale);
        let Some(solver) = self.multiplicative else { return Ok(weights) };
        let zero_rows = Subset::build(samples, |add| {
            weights.batches(0..samples).try_for_each(|rows| {
                self.context.check_cancelled()?;
                let values = weights.read(rows.clone())?;
                let zeros = rows
                    .zip(values.chunks_exact(rank))
                    .filter(|(_, row)| row.iter().all(|&value| value == 0.0));
                zeros.for_each(|(sample, _)| add(sample));
                Ok(())
            })
        })?;
        if zero_rows.count() == samples {
            return Err(Error::settings(format!(
                "{} is all zeros, and the multiplicative steps of `{solver}` can never leave zero.\nLeave `init_h` out, or give positive values.",
                path.display()
            )));
        }
        if zero_rows.count() == 0 {
            return Ok(weights);
        }
        let empty = Lacking::positive_values(self.dataset, self.context)?.samples;
        let is_stuck = move |sample: usize| zero_rows.has(sample) && !empty.has(sample);
        let own = self.target.layout.swap(self.target.view.own_rows(), 0..samples).1;
        if self.context.cluster.gather(own.into_iter().any(&is_stuck))?.contains(&true) {
            self.warn_of_lifting(path, "some samples that have values");
        }
        let level = LIFT * (self.problem.stats.sum_of_squares / samples as f64).sqrt();
        Ok(weights.map(move |first, mut values| {
            let rows = values.chunks_exact_mut(rank).zip(first..);
            rows.filter(|(_, sample)| is_stuck(*sample)).for_each(|(row, _)| row.fill(level));
            values
        }))
    }
}
