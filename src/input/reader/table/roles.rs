//! Decides which columns of a table are features, labels or the keys of a long table.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::reader::sink::Sink;

/// The kind of content that a column holds, which decides its default role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    /// A list of numbers in each row.
    Vector,
    /// Text, dates and other single values that are not numbers.
    Text,
    /// Numbers that identify or classify the rows.
    Index,
    /// A key that the table is partitioned by. By default it is a label, even if it holds numbers or `id_columns` omits
    /// it.
    Partition,
    /// A column that is left out unless the user names it, such as a tool's counter of unassigned reads.
    Aside,
    /// Lists of lists of numbers, such as a picture in each row.
    Grid,
    /// Nested data that is neither feature nor label.
    Other,
}

/// The layout of a table, and the positions of the columns that have each role.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Roles {
    /// The table has a column for each feature.
    Wide { features: Vec<usize>, labels: Vec<usize> },
    /// One column holds a vector of all the features in each row.
    Vector { column: usize, labels: Vec<usize> },
    /// The table has a row for each entry. `columns` are those that `triples` names: the keys, and then the value.
    Long { columns: Vec<usize>, labels: Vec<usize> },
    /// One column holds a document in each row.
    Documents { column: usize, labels: Vec<usize> },
}

impl Roles {
    pub fn labels(&self) -> &[usize] {
        match self {
            Self::Wide { labels, .. }
            | Self::Vector { labels, .. }
            | Self::Long { labels, .. }
            | Self::Documents { labels, .. } => labels,
        }
    }

    /// The positions of the columns that hold the matrix: the features, the vectors, the documents, or a long table's
    /// keys and value.
    pub fn data(&self) -> &[usize] {
        match self {
            Self::Wide { features: columns, .. } | Self::Long { columns, .. } => columns,
            Self::Vector { column, .. } | Self::Documents { column, .. } => std::slice::from_ref(column),
        }
    }
}

/// The settings, with each name in `triples`, `columns` and `id_columns` respelled as the one column among `names` that
/// matches it apart from letter case. A name that matches no column in that way, or several, is left unchanged.
pub fn respelled<'s, 'n>(
    settings: &'s InputSettings,
    names: impl Iterator<Item = &'n str> + Clone,
) -> Cow<'s, InputSettings> {
    let exact: HashSet<&str> =
        if selections(settings).next().is_some() { names.clone().collect() } else { HashSet::new() };
    let mut asked = settings.triples.iter().chain(&settings.columns).chain(&settings.id_columns);
    if asked.all(|name| exact.contains(name.as_str())) {
        return Cow::Borrowed(settings);
    }
    let mut by_small_letters = HashMap::<String, Vec<&str>>::new();
    names.for_each(|name| by_small_letters.entry(name.to_lowercase()).or_default().push(name));
    let mut own = settings.clone();
    for name in own.triples.iter_mut().chain(&mut own.columns).chain(&mut own.id_columns) {
        if let Some([only]) = by_small_letters.get(&name.to_lowercase()).map(Vec::as_slice) {
            *name = (*only).into();
        }
    }
    Cow::Owned(own)
}

/// Assigns the columns their roles by `triples`, `columns` and `id_columns`, or by default where those are not set.
pub fn choose(path: &Path, columns: &[(&str, Kind)], settings: &InputSettings) -> Result<Roles> {
    let table = Table { path, columns };
    if !settings.triples.is_empty() {
        return table.long(settings);
    }
    let named_labels = table.matching("id_columns", &settings.id_columns)?;
    let mut features = table.matching("columns", &settings.columns)?;
    let mut taken = vec![false; columns.len()];
    named_labels.iter().for_each(|&at| taken[at] = true);
    // A glob such as `*` selects only the columns that can be features. A plain name selects a column of any kind. A
    // column that `id_columns` names is not selected either way.
    let spelled_out = |at: usize| settings.columns.iter().any(|name| name == columns[at].0);
    let is_list = |at: usize| matches!(columns[at].1, Kind::Vector | Kind::Grid);
    let is_feature = |at: usize, kind| columns[at].1 == kind && !names_an_index(at, columns[at].0);
    features.retain(|&at| {
        !taken[at] && (spelled_out(at) || is_feature(at, Kind::Number) || is_feature(at, Kind::Vector))
    });
    if settings.columns.is_empty() {
        let all = |kind| (0..columns.len()).filter(|&at| !taken[at] && is_feature(at, kind)).collect();
        features = all(Kind::Vector);
        if features.is_empty() {
            let numbers: Vec<_> = all(Kind::Number);
            let grids: Vec<_> = all(Kind::Grid);
            // The table may have both a column of nested lists, such as a picture in each row, and plain
            // numeric columns. Up to three numeric columns are taken to describe the picture, which is then
            // the data. If there are more, the numeric columns are the data.
            features = if numbers.len() <= 3 && !grids.is_empty() { grids } else { numbers };
        }
    }
    features.iter().for_each(|&at| taken[at] = true);
    let is_vector = features.iter().any(|&at| is_list(at));
    let is_label = |at: usize| match columns[at] {
        (_, Kind::Text | Kind::Index | Kind::Partition) => true,
        (name, Kind::Number) => names_an_index(at, name) || (is_vector && settings.columns.is_empty()),
        _ => false,
    };
    let labels = if named_labels.is_empty() {
        (0..columns.len()).filter(|&at| !taken[at] && is_label(at)).collect()
    } else {
        named_labels
            .into_iter()
            .chain((0..columns.len()).filter(|&at| !taken[at] && columns[at].1 == Kind::Partition))
            .collect()
    };
    table.check(&features)?;
    Ok(if is_vector {
        Roles::Vector { column: features[0], labels }
    } else {
        Roles::Wide { features, labels }
    })
}

/// The roles in a table whose `column` holds documents. The labels are the columns that `id_columns` names or, if it is
/// empty, all the other columns of numbers or text. Partition keys are labels either way.
pub fn beside_documents(
    path: &Path,
    columns: &[(&str, Kind)],
    column: usize,
    settings: &InputSettings,
) -> Result<Roles> {
    let mut labels = Table { path, columns }.matching("id_columns", &settings.id_columns)?;
    let is_label = |at: &usize| match columns[*at].1 {
        _ if *at == column || labels.contains(at) => false,
        Kind::Partition => true,
        Kind::Number | Kind::Text | Kind::Index => settings.id_columns.is_empty(),
        Kind::Vector | Kind::Grid | Kind::Aside | Kind::Other => false,
    };
    let others: Vec<_> = (0..columns.len()).filter(is_label).collect();
    labels.extend(others);
    Ok(Roles::Documents { column, labels })
}

/// The error for a `setting` that names a column which the table lacks.
pub fn unknown_column(path: &Path, columns: &[(&str, Kind)], setting: &str, name: &str) -> Error {
    Table { path, columns }.unknown(setting, name)
}

/// Adds to the labels of `roles` any columns that `where`, `batch` or `group_by` needs, so that they are read. It also
/// calls [`Sink::uncarried`] for each column of single values that is not a feature, a key, a long table's value or a
/// label of H. It does nothing if those settings name no column, or if the samples are the columns of a table that is
/// not long.
pub fn consult(roles: &mut Roles, columns: &[(&str, Kind)], settings: &InputSettings, sink: &mut dyn Sink) {
    let (data, labels) = match roles {
        _ if settings.consulted.is_empty() => return,
        Roles::Long { columns, labels } => (columns.iter().copied().collect(), labels),
        _ if settings.samples == Some(Samples::Columns) => return,
        Roles::Wide { features, labels } => (features.iter().copied().collect::<HashSet<_>>(), labels),
        Roles::Vector { column, labels } => ([*column].into(), labels),
        Roles::Documents { labels, .. } => (HashSet::new(), labels),
    };
    for (at, &(name, kind)) in columns.iter().enumerate() {
        if !data.contains(&at)
            && !labels.contains(&at)
            && !matches!(kind, Kind::Vector | Kind::Grid | Kind::Other)
        {
            let is_needed = settings.consulted.iter().any(|needed| needed == name);
            labels.extend(is_needed.then_some(at));
            sink.uncarried(name, is_needed);
        }
    }
}

/// Whether a name is among `patterns`, which are names or globs.
pub fn is_named_by(patterns: &[String], name: &str) -> bool {
    patterns
        .iter()
        .any(|pattern| pattern == name || glob::Pattern::new(pattern).is_ok_and(|glob| glob.matches(name)))
}

/// Whether a column's name alone shows that it is a row index: `id`, or a name that pandas, Dask or R gives to an
/// index.
pub fn names_an_index(position: usize, name: &str) -> bool {
    name.eq_ignore_ascii_case("id")
        || name.starts_with("__index_level_")
        || name == "__null_dask_index__"
        || name == "Unnamed: 0"
        || (position == 0 && name.is_empty())
}

struct Table<'t> {
    path: &'t Path,
    columns: &'t [(&'t str, Kind)],
}

impl Table<'_> {
    /// The positions of the columns that `patterns` match, in the order of the patterns. It fails if a pattern matches
    /// no column, and the error names `setting`.
    fn matching(&self, setting: &str, patterns: &[String]) -> Result<Vec<usize>> {
        let mut by_name = HashMap::<&str, Vec<usize>>::new();
        if !patterns.is_empty() {
            self.columns
                .iter()
                .enumerate()
                .for_each(|(at, (name, _))| by_name.entry(name).or_default().push(at));
        }
        let mut seen = vec![false; self.columns.len()];
        let mut chosen = Vec::new();
        for pattern in patterns {
            let found = by_name.get(pattern.as_str()).cloned().unwrap_or_else(|| {
                let Ok(glob) = glob::Pattern::new(pattern) else { return Vec::new() };
                (0..self.columns.len()).filter(|&at| glob.matches(self.columns[at].0)).collect()
            });
            if found.is_empty() {
                return Err(self.unknown(setting, pattern));
            }
            chosen.extend(found.into_iter().filter(|&at| !std::mem::replace(&mut seen[at], true)));
        }
        Ok(chosen)
    }

    fn long(&self, settings: &InputSettings) -> Result<Roles> {
        let find = |name: &String| {
            self.columns
                .iter()
                .position(|column| column.0 == name)
                .ok_or_else(|| self.unknown("triples", name))
        };
        let found = settings.triples.iter().map(find).collect::<Result<Vec<_>>>()?;
        if found.len() < 3 || (1..found.len()).any(|at| found[..at].contains(&found[at])) {
            return Err(Error::settings("`triples` needs three different columns: sample, feature, value."));
        }
        // If `triples` names more than three columns, the table is a tensor, which has no samples to label.
        let mut labels = Vec::new();
        if found.len() == 3 {
            labels = self.matching("id_columns", &settings.id_columns)?;
            let is_partition = |at: &usize| self.columns[*at].1 == Kind::Partition && !labels.contains(at);
            let partitions: Vec<_> = (0..self.columns.len()).filter(is_partition).collect();
            labels.extend(partitions);
            labels.retain(|at| !found.contains(at) && self.columns[*at].1 != Kind::Other);
        }
        Ok(Roles::Long { columns: found, labels })
    }

    fn check(&self, features: &[usize]) -> Result<()> {
        let path = self.path.display();
        if features.is_empty() {
            return Err(Error::data(format!(
                "{path} has no numeric column to factorise. Its columns are {}.\nName the features with `columns`, a long table's columns with `triples`, or a column of documents with `text_column`.",
                self.list(0..self.columns.len())
            )));
        }
        if let Some(&at) = features.iter().find(|&&at| matches!(self.columns[at].1, Kind::Text | Kind::Other))
        {
            return Err(Error::data(format!(
                "column \"{}\" of {path} is not numeric.\nLeave it out of `columns`.",
                self.columns[at].0
            )));
        }
        if features.len() > 1
            && features.iter().any(|&at| matches!(self.columns[at].1, Kind::Vector | Kind::Grid))
        {
            return Err(Error::data(format!(
                "{path} has more than one matrix to choose from: {}.\nName one vector column with `columns`.",
                self.list(features.iter().copied())
            )));
        }
        Ok(())
    }

    fn unknown(&self, setting: &str, name: &str) -> Error {
        let nearest = self.columns.iter().min_by_key(|column| strsim::levenshtein(column.0, name));
        Error::settings(format!(
            "`{setting}` names \"{name}\", and {} has no such column.\nThe nearest is \"{}\". Its columns are {}.",
            self.path.display(),
            nearest.map_or("", |column| column.0),
            self.list(0..self.columns.len())
        ))
    }

    fn list(&self, positions: impl ExactSizeIterator<Item = usize>) -> String {
        const SHOWN: usize = 8;
        let more = positions.len().saturating_sub(SHOWN);
        let names: Vec<_> = positions.take(SHOWN).map(|at| format!("\"{}\"", self.columns[at].0)).collect();
        if more == 0 { names.join(", ") } else { format!("{} and {more} more", names.join(", ")) }
    }
}

/// The names of those of `columns`, `id_columns`, `triples` and `text_column` that are set.
pub fn selections(settings: &InputSettings) -> impl Iterator<Item = &'static str> {
    let all = [
        ("columns", &settings.columns),
        ("id_columns", &settings.id_columns),
        ("triples", &settings.triples),
    ];
    let lists = all.into_iter().filter(|(_, names)| !names.is_empty()).map(|(key, _)| key);
    lists.chain(settings.text_column.as_ref().map(|_| "text_column"))
}

/// Fails if one of the [`selections`] is set, unless it is listed in `except`. This is for an `input` that
/// is not a table, where those settings would be silently ignored.
pub fn refuse_selections(
    settings: &InputSettings,
    except: &[&str],
    input: &dyn std::fmt::Display,
) -> Result<()> {
    selections(settings).find(|key| !except.contains(key)).map_or(Ok(()), |key| {
        Err(Error::settings(format!(
            "`{key}` chooses among the columns of a table, and {input} is read as a whole matrix.\nLeave it out."
        )))
    })
}
