//! A table of components as people get one, and which of its rows is which feature.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use arrow::array::StringArray;
use ndarray::Array2;

use super::reader::{FactorTable, TOTAL, number_of};
use crate::config::Precision;
use crate::error::{Error, Result};
use crate::output::mutations;
use crate::runtime::Context;

#[derive(Clone, Debug)]
pub struct Components {
    pub path: PathBuf,
    /// A row for each feature, in the table's order.
    pub w: Array2<f64>,
    /// For each component, unless it is only numbered.
    pub names: Vec<Option<String>>,
    /// The ways in which the rows may be named: by each column of text, and by all of them together.
    namings: Vec<StringArray>,
}

impl Components {
    pub fn open(path: &Path, context: &Context) -> Result<Self> {
        let table = FactorTable::open(path, Precision::F64, context)?;
        let mut namings = table.text_labels()?;
        let rows = 0..table.shape().0;
        if namings.len() > 1 {
            let joined = |row| namings.iter().map(|names| names.value(row)).collect::<Vec<_>>().join(":");
            namings.push(StringArray::from_iter_values(rows.clone().map(joined)));
        }
        // Our own CSV files guard some names from spreadsheets.
        if let Some(names) =
            namings.first().filter(|names| names.iter().flatten().any(|name| name.starts_with('\'')))
        {
            namings.push(StringArray::from_iter_values(
                rows.map(|row| names.value(row).strip_prefix('\'').unwrap_or(names.value(row))),
            ));
        }
        let is_name =
            |name: &String| number_of(name).is_none() && name.parse::<f64>().is_err() && !name.is_empty();
        let names = table.titles().into_iter().map(|title| title.filter(is_name)).collect();
        Ok(Self { path: path.into(), w: table.all()?, names, namings })
    }

    /// For components that keep their names, which must then tell H's columns apart.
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

    /// The rows' names, by the naming that agrees best with `features`, and spelled as those are.
    pub fn feature_names(&self, features: Option<&StringArray>) -> Option<StringArray> {
        let types = |names: &StringArray| mutations::places(names.iter().map(Option::unwrap_or_default));
        if let Some((features, theirs)) = features.zip(features.and_then(types))
            && let Some(ours) = self.namings.iter().find_map(types)
        {
            let name =
                |place: &usize| theirs.iter().position(|other| other == place).map(|at| features.value(at));
            return Some(ours.iter().map(name).collect());
        }
        let wanted: HashSet<_> = features.into_iter().flatten().collect();
        let agreement = |names: &&StringArray| {
            (names.iter().filter(|name| wanted.contains(name)).count(), types(names).is_some())
        };
        self.namings.iter().rev().max_by_key(agreement).cloned()
    }

    /// Refuses a table whose columns are the features.
    pub fn require_upright(&self, features: Option<&StringArray>) -> Result<()> {
        let wanted: HashSet<_> = features.into_iter().flatten().flatten().collect();
        let count =
            |names: &mut dyn Iterator<Item = &str>| names.filter(|name| wanted.contains(name)).count();
        let across = count(&mut self.names.iter().flatten().map(String::as_str));
        if 2 * across <= self.names.len()
            || self.namings.iter().any(|names| count(&mut names.iter().flatten()) > 0)
            || self.w.nrows() == wanted.len()
        {
            return Ok(());
        }
        Err(Error::data(format!(
            "the columns of {} are named as the features are.\nSave it transposed, with a row for each feature and a column for each component.",
            self.path.display()
        )))
    }
}
