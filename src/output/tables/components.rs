//! Reads a table of components that a user supplies, and works out which feature each of its rows stands for.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, StringArray};

use super::reader::{FactorTable, Reading, TOTAL, number_of};
use crate::config::Negative;
use crate::dataset::mutations;
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::{Matched, Names, NamesWriter};

#[derive(Clone)]
pub struct Components {
    pub path: PathBuf,
    /// The components' values, with a row for each feature in the table's order.
    pub w: Arc<FactorTable>,
    /// The name of each component, or `None` for a component that is only numbered.
    pub names: Vec<Option<String>>,
    /// The lists that could serve as the rows' names: each of the table's text columns, all of those columns joined
    /// into one name for each row, and the first column without leading apostrophes if it has any.
    namings: Vec<Names>,
}

impl Components {
    pub fn open(path: &Path, negative: Negative, context: &Context) -> Result<Self> {
        let table = FactorTable::open(path, Reading::of_users_table(negative), context)?;
        let mut namings = table.text_labels(context)?;
        if namings.len() > 1 {
            let mut joined = NamesWriter::new(context);
            for rows in Names::batch_ranges(&namings.iter().collect::<Vec<_>>(), 0..table.shape().0) {
                let rows = rows?;
                let columns =
                    namings.iter().map(|names| names.slice(rows.clone())).collect::<Result<Vec<_>>>()?;
                (0..rows.len()).try_for_each(|row| {
                    joined.push(&columns.iter().map(|names| names.value(row)).collect::<Vec<_>>().join(":"))
                })?;
            }
            namings.push(joined.finish()?);
        }
        // Our CSV files put an apostrophe before names that a spreadsheet would run as formulas, so try the names
        // without it too.
        if let Some(names) = namings.first()
            && names.such_that(&|name| name.starts_with('\''))?.count() > 0
        {
            let mut plain = NamesWriter::new(context);
            names.try_for_each(&mut |_, name| plain.push(name.strip_prefix('\'').unwrap_or(name)))?;
            namings.push(plain.finish()?);
        }
        let is_name =
            |name: &String| number_of(name).is_none() && name.parse::<f64>().is_err() && !name.is_empty();
        let names = table.titles().into_iter().map(|title| title.filter(is_name)).collect();
        Ok(Self { path: path.into(), w: table.into(), names, namings })
    }

    /// Fails if two components have the same name, or if one is called `total`. The names become the titles
    /// of H's columns, and `total` is reserved for the column of row totals.
    pub fn with_distinct_names(self) -> Result<Self> {
        let mut seen = HashSet::from([TOTAL]);
        match self.names.iter().flatten().find(|name| !seen.insert(name)) {
            Some(name) => Err(Error::data(format!(
                "{} has a component called {name:?}, and that name is taken.\nRename it or remove it.",
                self.path.display()
            ))),
            None => Ok(self),
        }
    }

    /// Chooses the names of the table's rows. The table may have several columns of text, and the one that
    /// has most names in common with the input's `features` is used. Mutation types are respelled as the
    /// input spells them.
    pub fn feature_names(&self, features: Option<&Names>, context: &Context) -> Result<Option<Names>> {
        let types = |names: &Names| {
            let count = names.count();
            // The names of the 96 mutation types are short enough to fit in one batch, so a list that needs
            // more batches is something else.
            let names = names.batches().next()?.ok()?;
            if names.len() != count {
                return None;
            }
            mutations::places(names.iter().map(Option::unwrap_or_default))
        };
        if let Some((features, theirs)) = features.zip(features.and_then(types))
            && let Some(ours) = self.namings.iter().find_map(types)
        {
            let name =
                |place: &usize| theirs.iter().position(|other| other == place).map(|at| features.shown(at));
            return Ok(Some(ours.iter().map(name).collect::<StringArray>().into()));
        }
        let features = if self.namings.len() > 1 { features } else { None };
        let agreement = |names| Ok(((shared(names, features, context)?, types(names).is_some()), names));
        let agreements = self.namings.iter().rev().map(agreement).collect::<Result<Vec<_>>>()?;
        Ok(agreements.into_iter().max_by_key(|each| each.0).map(|each| each.1.clone()))
    }

    /// Warns if the input's `features` have names and the table's rows do not. The rows are then matched by
    /// position, and other tools may order features differently.
    pub fn warn_if_matched_by_position(&self, features: Option<&Names>, context: &Context) {
        if let (Some(features), true) = (features, self.namings.is_empty())
            && features.count() == self.w.shape().0
        {
            context.warn(format!(
                "the rows of {} have no names, so they are matched by position: its first row is taken to be {:?}. Add a column of names if its order may be another.",
                self.path.display(),
                features.shown(0)
            ));
        }
    }

    /// Refuses a table that is transposed, so that its columns, and not its rows, are named after the input's
    /// `features`.
    pub fn require_upright(&self, features: Option<&Names>, context: &Context) -> Result<()> {
        let Some(wanted) = features.filter(|names| names.count() != self.w.shape().0) else { return Ok(()) };
        let titles: HashSet<&str> = self.names.iter().flatten().map(String::as_str).collect();
        if 2 * wanted.such_that(&|name| titles.contains(name))?.count() <= self.names.len() {
            return Ok(());
        }
        for names in &self.namings {
            if shared(names, features, context)? > 0 {
                return Ok(());
            }
        }
        Err(Error::data(format!(
            "the columns of {} are named as the features are.\nSave it transposed, with a row for each feature and a column for each component.",
            self.path.display()
        )))
    }
}

/// The number of `names` that are also among the `features`.
fn shared(names: &Names, features: Option<&Names>, context: &Context) -> Result<usize> {
    features.map_or(Ok(0), |features| {
        Ok(names.count() - Matched::by_name(features, names, context)?.unknown.count())
    })
}
