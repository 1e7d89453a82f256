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

/// The titles that writers give to the column of stable feature IDs.
const ID_TITLES: [&str; 7] =
    ["id", "gene_ids", "gene_id", "feature_id", "ensembl_id", "ensembl_gene_id", "Accession"];
/// The titles that writers give to the column of 10x's feature types.
const TYPE_TITLES: [&str; 2] = ["feature_types", "feature_type"];
const GENES: &str = "Gene Expression";
/// The most feature types that a message lists.
const MOST_TYPES: usize = 12;

pub trait FeatureTable {
    /// Describes where the table is, for messages.
    fn place(&self) -> String;
    /// The titles of the table's columns. The first column names the features, unless `feature_column` or a fitted
    /// model chooses another.
    fn titles(&self) -> Vec<String>;
    /// Whether the table is a 10x feature list. If several features in such a list have the same name, the
    /// repeats always get a numbered suffix, as in `TBCE-1`.
    fn is_tenx(&self) -> bool;
    fn is_text(&self, title: &str) -> bool;
    /// Reads the column `title` as text, with an entry for each feature of the matrix.
    fn read(&self, title: &str) -> Result<Names>;
}

/// The features of a matrix that `feature_types` keeps, with their names and IDs. If that setting is empty and a model
/// is being applied, the model's `feature_types` is used. If that is empty too, or matches no feature, all are kept.
pub struct Features {
    axis: Axis,
    names: Names,
    ids: Option<Names>,
    /// The features that are kept, or `None` if all are.
    kept: Option<Subset>,
    remark: Option<String>,
}

impl Features {
    /// Chooses and names the features as the settings ask. `axis` is the axis of the matrix that `table` describes.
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
            // The user did not ask for the ID column, so a failure to read it is ignored.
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

    /// Sends the features' names and IDs to the sink. The `samples` setting may make the sink read these features as
    /// its samples. The names then become a label column called `title`.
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

    /// Calls `stream`, which sends the whole matrix, and passes only the kept features on to `sink`. `whole` is the
    /// header of the whole matrix.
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

/// Fails if `feature_column` or `feature_types` is set. This is for an input without a table of features, where those
/// settings would be silently ignored.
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

/// The features whose type, such as "Gene Expression", is named in `feature_types`. If that setting is empty, a model
/// that is being applied supplies the types. `None` means that all features are read. That is the result if all of them
/// match, or if the setting is empty and the table gives no types or none match. It fails if the setting is not empty
/// and matches nothing.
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
    // A mix of assays, such as gene expression and antibody capture, gets a warning. But cell atlases use the
    // `feature_type` column for gene biotypes, such as protein-coding, and a mix of biotypes is normal.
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

/// The title of the column whose entries best match the feature names of the model that is being applied. Only a subset
/// of the model's names is compared, and the search stops at a column that has 90% of that subset. Without a model,
/// this is the first column.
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
        // A column with 90% of the model's names is good enough. A full match cannot be expected: the model's
        // repeated names were given numbered suffixes, as in `TBCE-1`, and no column has those.
        if 10 * best.0 >= 9 * wanted.len() {
            break;
        }
    }
    Ok(best.1)
}

/// The `chosen` names, with each empty name replaced by that feature's `usual` name.
fn filled(chosen: &Names, usual: &Names, context: &Context) -> Result<Names> {
    let mut names = NamesWriter::new(context);
    symbols::for_each_pair(chosen, usual, &mut |name, usual| {
        names.push(if name.is_empty() { usual } else { name })
    })?;
    names.finish()
}

/// Warns if `keep_features` or `drop_features` matches another column better than the features' names. For example,
/// `MT-*` matches nothing if the features are named by their IDs.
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
