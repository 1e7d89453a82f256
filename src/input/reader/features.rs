//! Names and chooses features by the table that describes them: AnnData's `var`, a 10x list, loom's row attributes.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;

use super::patterns::count_misses;
use super::selection::Selection;
use super::sink::{Axis, Header, Sink, send_names};
use crate::config::InputSettings;
use crate::dataset::symbols;
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::{Names, NamesWriter, Subset};

/// The titles that writers give to the column of stable IDs, and to that of 10x's feature types.
const ID_TITLES: [&str; 7] =
    ["id", "gene_ids", "gene_id", "feature_id", "ensembl_id", "ensembl_gene_id", "Accession"];
const TYPE_TITLES: [&str; 2] = ["feature_types", "feature_type"];
const GENES: &str = "Gene Expression";
/// A message lists no more types.
const MOST_TYPES: usize = 12;

pub trait FeatureTable {
    /// Where the table is, for messages.
    fn place(&self) -> String;
    /// Its columns. The first names the features by default.
    fn titles(&self) -> Vec<String>;
    /// Whether it is one of 10x's lists, whose repeated symbols are always numbered.
    fn is_tenx(&self) -> bool;
    fn is_text(&self, title: &str) -> bool;
    /// A column as text, with an entry for each feature of the matrix.
    fn read(&self, title: &str) -> Result<Names>;
}

/// The features that are read, with their names.
pub struct Features {
    axis: Axis,
    names: Names,
    ids: Option<Names>,
    /// Present if some are left out.
    kept: Option<Subset>,
    remark: Option<String>,
}

impl Features {
    /// `axis` is the matrix's axis that the table describes.
    pub fn choose(
        table: &dyn FeatureTable,
        axis: Axis,
        settings: &InputSettings,
        context: &Context,
    ) -> Result<Self> {
        let titles = table.titles();
        let kept = of_wanted_types(table, &titles, settings, context)?;
        let read = |title: &str| {
            let all = table.read(title)?;
            kept.as_ref().map_or_else(|| Ok(all.clone()), |kept| all.select(kept, context))
        };
        let usual = &titles[0];
        let title = match &settings.feature_column {
            Some(title) if titles.contains(title) => title,
            Some(title) => {
                return Err(Error::settings(format!(
                    "`feature_column` is {title:?}, and {} has no such column.\nIts columns are {}.",
                    table.place(),
                    titles.join(", ")
                )));
            }
            None => most_like_the_model(table, &titles, settings)?,
        };
        let mut names = read(title)?;
        if title != usual {
            names = filled(&names, &read(usual)?, context)?;
        }
        if table.is_tenx() || title != usual {
            names = symbols::numbered(&names, context)?;
        }
        let ids = match ID_TITLES.into_iter().find(|wanted| titles.iter().any(|title| title == wanted)) {
            Some(id_title) if id_title == title => None,
            // A column that was not asked for need not be readable.
            Some(id_title) => read(id_title).ok(),
            None if title != usual => Some(read(usual)?),
            None => None,
        };
        let known = &settings.expected.names_by_id;
        if let Some(ids) = &ids
            && !known.is_empty()
        {
            names = symbols::renumbered(&names, ids, known, context)?;
        }
        warn_if_patterns_fit_another_column(table, &titles, &names, settings, context)?;
        let is_inferred = title != usual && settings.feature_column.is_none();
        let remark = is_inferred.then(|| format!("features named by {title}, like the model's"));
        Ok(Self { axis, names, ids, kept, remark })
    }

    /// The header of the matrix without the features that are left out.
    pub fn narrow(&self, header: Header) -> Header {
        self.kept.as_ref().map_or(header, |kept| Selection::narrow(header, self.axis, kept))
    }

    /// `title` is that of the label, should the axis be read as the samples.
    pub fn send_names(&self, title: &str, sink: &mut dyn Sink) -> Result<()> {
        send_names(&self.names, title, self.axis, sink)?;
        if let Some(ids) = &self.ids {
            sink.ids(self.axis, ids);
        }
        if let Some(remark) = &self.remark {
            sink.remark(remark.clone());
        }
        Ok(())
    }

    /// Has `stream` send the whole matrix, whose header is `whole`, and passes on the features that are kept.
    pub fn send_values(
        &self,
        place: &dyn Display,
        whole: Header,
        sink: &mut dyn Sink,
        stream: impl FnOnce(&mut dyn Sink) -> Result<()>,
    ) -> Result<()> {
        match &self.kept {
            Some(kept) => stream(&mut Selection::new(place.to_string(), whole, self.axis, kept, sink)),
            None => stream(sink),
        }
    }
}

/// For an input that has no table of its features. The settings would be ignored, which the result would not show.
pub fn refuse_settings(settings: &InputSettings, input: &dyn Display) -> Result<()> {
    if settings.feature_column.is_some() {
        return Err(Error::settings(format!(
            "`feature_column` names a column of AnnData's `var` or of a list like it, and {input} has none.\nLeave it out. `feature_names` names the features of any input, and `id_columns` those that are a table's rows."
        )));
    }
    if !settings.feature_types.is_empty() {
        return Err(no_types(input));
    }
    Ok(())
}

fn no_types(place: &dyn Display) -> Error {
    Error::settings(format!(
        "`feature_types` is set, and {place} does not give the features' types.\nLeave it out, and choose features by name with `keep_features` or `drop_features`."
    ))
}

/// The features of the types that the user or the model chose, or `None` for all.
fn of_wanted_types(
    table: &dyn FeatureTable,
    titles: &[String],
    settings: &InputSettings,
    context: &Context,
) -> Result<Option<Subset>> {
    let asked = &settings.feature_types;
    let title = TYPE_TITLES.into_iter().find(|wanted| titles.iter().any(|title| title == wanted));
    let types = match title.map(|title| table.read(title)) {
        Some(Ok(types)) => types,
        _ if asked.is_empty() => return Ok(None),
        Some(Err(error)) => return Err(error),
        None => return Err(no_types(&table.place())),
    };
    let mut present = BTreeSet::new();
    types.for_each(|_, name| {
        if present.len() < MOST_TYPES && !name.is_empty() && !present.contains(name) {
            present.insert(name.to_owned());
        }
    })?;
    let listed = present.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
    let wanted = if asked.is_empty() { &settings.expected.types } else { asked };
    let kept = types.such_that(&|name| wanted.iter().any(|wanted| wanted == name))?;
    for name in asked {
        if types.such_that(&|own| own == name)?.count() > 0 {
            continue;
        }
        let finding = format!("`feature_types` names {name:?}, and {} has no such features.", table.place());
        if kept.count() == 0 {
            return Err(Error::settings(format!("{finding}\nIts types are {listed}.")));
        }
        context.warn(format!("{finding} Its types are {listed}."));
    }
    // Atlases use the same title for the biotypes of genes, which belong together.
    let are_assays = table.is_tenx() || present.contains(GENES);
    if kept.count() == 0 && present.len() > 1 && are_assays && !settings.expected.is_for_model {
        let example = present.get(GENES).or(present.first()).map_or(GENES, String::as_str);
        context.warn(format!(
            "{} has features of several types, and all are read: {listed}. Choose among them with `feature_types`, such as [{example:?}].",
            table.place()
        ));
    }
    Ok((1..kept.among).contains(&kept.count()).then_some(kept))
}

/// The column that has most of a model's names. Without a model, it is the usual one.
fn most_like_the_model<'t>(
    table: &dyn FeatureTable,
    titles: &'t [String],
    settings: &InputSettings,
) -> Result<&'t String> {
    let wanted: HashSet<&str> = settings.expected.some_names.iter().map(String::as_str).collect();
    let mut best = (0, &titles[0]);
    if wanted.is_empty() {
        return Ok(best.1);
    }
    let of_model = titles.iter().find(|&title| Some(title) == settings.expected.column.as_ref());
    let others = titles[1..].iter().filter(|title| table.is_text(title));
    for title in of_model.into_iter().chain([&titles[0]]).chain(others) {
        let mut found = HashSet::<&str>::new();
        table.read(title)?.for_each(|_, name| found.extend(wanted.get(name)))?;
        if found.len() > best.0 {
            best = (found.len(), title);
        }
        // Numbered repeats are in no column, so a few names are always missing.
        if 10 * best.0 >= 9 * wanted.len() {
            break;
        }
    }
    Ok(best.1)
}

/// A feature that has no entry in the chosen column keeps its usual name.
fn filled(chosen: &Names, usual: &Names, context: &Context) -> Result<Names> {
    let mut names = NamesWriter::new(context);
    symbols::for_each_pair(chosen, usual, &mut |name, usual| {
        names.push(if name.is_empty() { usual } else { name })
    })?;
    names.finish()
}

/// Patterns such as `MT-*` match nothing where the features are named by their IDs.
fn warn_if_patterns_fit_another_column(
    table: &dyn FeatureTable,
    titles: &[String],
    names: &Names,
    settings: &InputSettings,
    context: &Context,
) -> Result<()> {
    for (setting, patterns) in
        [("keep_features", &settings.keep_features), ("drop_features", &settings.drop_features)]
    {
        if patterns.is_empty() || settings.feature_names.is_some() {
            continue;
        }
        let mut fewest = count_misses(setting, patterns, names, settings, context)?;
        let mut better = None;
        for title in titles {
            if fewest > 0 && table.is_text(title) {
                let misses = count_misses(setting, patterns, &table.read(title)?, settings, context)?;
                if misses < fewest {
                    fewest = misses;
                    better = Some(title);
                }
            }
        }
        if let Some(title) = better {
            context.warn(format!(
                "`{setting}` fits the column {title:?} better than it fits the features' names. To name them by that column, set `feature_column = {title:?}`."
            ));
        }
    }
    Ok(())
}
