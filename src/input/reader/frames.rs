//! Reads AnnData's `obs` and `var` tables, and similar lists of labels, from HDF5 or Zarr.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::{cast, nullif, take};
use arrow::datatypes::DataType;

use super::features::{self, FeatureTable, Features};
use super::limits;
use super::sink::{Axis, Header, Sink};
use super::table::numbers::integers;
use super::table::roles::is_named_by;
use super::tree::{List, Tree, inside, numbered_members, read_whole, stored_name};
use crate::config::InputSettings;
use crate::dataset::Pace;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::{Names, NamesWriter};

/// Where the labels of one axis of a matrix are stored.
pub enum Description {
    /// The path of an AnnData table, such as `obs`.
    Frame(String),
    /// The path of a group, and the one-dimensional arrays in it. The first array holds the names.
    Lists(String, Vec<String>),
    /// The path of a group, and the name of a netCDF or xarray coordinate in it. The coordinate may have more labels
    /// than the matrix needs, since variables that share an unlimited netCDF dimension can differ in length.
    Coordinate(String, String),
}

/// The paths in the file that `name`, a value of the `dataset` setting, may mean. An AnnData layer or a MuData modality
/// may be given by its name alone, and old files store `raw/X` as `raw.X`.
pub fn spellings(tree: &dyn Tree, name: &str) -> impl Iterator<Item = String> {
    let shown = [
        name.to_owned(),
        format!("layers/{name}"),
        name.replace("raw/", "raw."),
        format!("mod/{name}/X"),
        format!("{name}/X"),
    ];
    shown.into_iter().map(|name| stored_name(tree, &name))
}

/// The tables that describe the rows and the columns of an AnnData matrix. MuData nests whole AnnData objects, so the
/// tables are looked for relative to the path `matrix`.
pub fn tables_of(tree: &dyn Tree, matrix: &str) -> [Option<Description>; 2] {
    let parts: Vec<&str> = matrix.split('/').collect();
    let (root, rows, columns) = match parts.as_slice() {
        ["mod", _, "X"] => (&parts[..2], "obs", "var"),
        [root @ .., "raw", "X"] => (root, "obs", "raw/var"),
        [root @ .., "raw.X"] => (root, "obs", "raw.var"),
        [root @ .., "obsm", _] => (root, "obs", ""),
        [root @ .., "obsp", _] => (root, "obs", "obs"),
        [root @ .., "varm", _] => (root, "var", ""),
        [root @ .., "varp", _] => (root, "var", "var"),
        [root @ .., "layers", _] | [root @ .., "X"] => (root, "obs", "var"),
        _ => return [None, None],
    };
    let table = |name: &str| {
        Some([root, &[name]].concat().join("/")).filter(|table| !name.is_empty() && tree.has(table))
    };
    [rows, columns].map(|name| table(name).map(Description::Frame))
}

/// One column of labels, in any of the encodings that AnnData's versions have used.
pub struct Column<'t> {
    tree: &'t dyn Tree,
    name: String,
    /// The column's path in the file, for messages.
    place: String,
    rows: usize,
    values: Box<dyn List + 't>,
    /// The categories that the values index, if the column is categorical.
    categories: Option<ArrayRef>,
    /// For a nullable column, an array that is true where a value is missing.
    mask: Option<Box<dyn List + 't>>,
}

impl<'t> Column<'t> {
    /// Opens the column `name` of `table`, which is the path of a group or of an array of records.
    pub fn open(tree: &'t dyn Tree, table: &str, name: &str) -> Result<Self> {
        let place = inside(table, name);
        let inside = |member| tree.list(&format!("{place}/{member}"), None);
        let (values, categories, mask) = if !tree.is_group(table) {
            (tree.list(table, Some(name))?, format!("uns/{name}_categories"), None)
        } else if !tree.is_group(&place) {
            (tree.list(&place, None)?, format!("{table}/__categories/{name}"), None)
        } else if tree.has(&format!("{place}/codes")) {
            (inside("codes")?, format!("{place}/categories"), None)
        } else {
            (inside("values")?, format!("{place}/categories"), Some(inside("mask")?))
        };
        let categories = (values.is_integer() && tree.has(&categories))
            .then(|| read_whole(tree, &categories, "a list of categories"))
            .transpose()?;
        Ok(Self { tree, name: name.into(), place, rows: values.rows(), values, categories, mask })
    }

    fn is_text(&self) -> bool {
        self.categories.is_some() || self.values.is_text()
    }

    fn held_bytes(&self) -> usize {
        self.values.held_bytes() + self.categories.as_ref().map_or(0, |list| list.get_array_memory_size())
    }

    fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        let mut labels = self.values.read(rows.clone())?;
        let fault = |finding: String| self.tree.fault(&self.place, &finding);
        let damaged = |why| fault(format!("is damaged: {why}."));
        if let Some(categories) = &self.categories {
            let codes = integers(&labels).ok_or_else(|| fault("has codes that are not integers.".into()))?;
            if let Some(code) = codes.iter().find(|&&code| code >= categories.len() as i64) {
                return Err(fault(format!("has the code {code}, and only {} categories.", categories.len())));
            }
            let indices: UInt64Array = codes.iter().map(|&code| u64::try_from(code).ok()).collect();
            labels = take(categories, &indices, None).map_err(damaged)?;
        }
        if let Some(mask) = &mut self.mask {
            let mask = cast(&mask.read(rows)?, &DataType::Boolean).map_err(damaged)?;
            labels = nullif(&labels, &BooleanArray::from(mask.to_data())).map_err(damaged)?;
        }
        Ok(labels)
    }
}

/// A table of labels for one axis of a matrix, such as AnnData's `obs`. By default its first column names the matrix's
/// rows or columns along that axis.
pub struct Table<'t> {
    pub tree: &'t dyn Tree,
    pub group: String,
    /// Each column's title, and the key that it is stored under.
    pub columns: Vec<(String, String)>,
    /// The number of rows or columns that the matrix has along this axis.
    pub length: usize,
    pub is_tenx: bool,
    /// A function that undoes any escaping in the labels' text.
    pub plain: fn(ArrayRef) -> ArrayRef,
    pub context: &'t Context<'t>,
}

impl<'t> Table<'t> {
    fn open(&self, title: &str) -> Result<Column<'t>> {
        let key = self.columns.iter().find(|column| column.0 == title).map_or(title, |column| &column.1);
        Ok(Column { name: title.into(), ..Column::open(self.tree, &self.group, key)? })
    }
}

impl FeatureTable for Table<'_> {
    fn place(&self) -> String {
        let group = if self.group.is_empty() { String::new() } else { format!("`{}` in ", self.group) };
        format!("{group}{}", self.tree.path().display())
    }

    fn titles(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.0.clone()).collect()
    }

    fn is_tenx(&self) -> bool {
        self.is_tenx
    }

    fn is_text(&self, title: &str) -> bool {
        self.open(title).is_ok_and(|column| column.is_text() && column.rows == self.length)
    }

    fn read(&self, title: &str) -> Result<Names> {
        let mut names = NamesWriter::new(self.context);
        in_batches(&self.group, &mut [self.open(title)?], self.length, self.context, &mut |mut arrays| {
            let labels = (self.plain)(arrays.remove(0));
            let text = label_text(&labels);
            (0..labels.len()).try_for_each(|row| names.push(&text(row)))
        })?;
        names.finish()
    }
}

/// The path of the group that holds the labels of `description`, and the title and the stored key of each of its
/// columns.
fn columns_of<'d>(tree: &dyn Tree, description: &'d Description) -> Result<(&'d str, Vec<(String, String)>)> {
    // BIOM keeps its columns in the group `metadata`, which is not part of their titles.
    let by_key = |key: &String| (key.strip_prefix("metadata/").unwrap_or(key).to_owned(), key.clone());
    Ok(match description {
        Description::Lists(group, lists) => (group, lists.iter().map(by_key).collect()),
        Description::Coordinate(group, name) => (group, vec![by_key(name)]),
        Description::Frame(table) => match numbered_members(tree, table)? {
            Some(columns) => (table, with_index_first(tree, table, columns)?),
            None => (table, tree.column_names(table)?.iter().map(by_key).collect()),
        },
    })
}

fn with_index_first(
    tree: &dyn Tree,
    table: &str,
    mut columns: Vec<(String, String)>,
) -> Result<Vec<(String, String)>> {
    let place = tree.attribute(table, "df:index").as_f64().map(|place| place as usize);
    let Some(place) = place.filter(|&place| place < columns.len()) else {
        return Err(tree
            .fault(table, &"has no index.\nRead the file with anndata and write it again, which adds one."));
    };
    let (title, key) = columns.remove(place);
    let title = if title.is_empty() { "_index".into() } else { title };
    columns.retain(|column| column.0 != title);
    columns.insert(0, (title, key));
    Ok(columns)
}

/// A matrix's header, and where the labels of its rows and its columns are stored.
pub struct Described<'d> {
    pub header: Header,
    pub descriptions: &'d [Option<Description>; 2],
    /// A function that undoes any escaping in the labels' text.
    pub plain: fn(ArrayRef) -> ArrayRef,
}

/// Sends a matrix's header and labels, and then has `stream` send its values.
pub fn read(
    tree: &dyn Tree,
    matrix: &Described<'_>,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
    stream: impl FnOnce(&mut dyn Sink) -> Result<()>,
) -> Result<()> {
    let Described { header, descriptions, plain } = *matrix;
    let samples = settings.samples.unwrap_or(header.samples);
    let axes = [(Axis::Rows, header.rows), (Axis::Columns, header.columns)];
    let mut features = None;
    let mut others = Vec::new();
    for ((axis, length), description) in axes.into_iter().zip(descriptions) {
        let Some(description) = description else { continue };
        let (group, columns) = columns_of(tree, description)?;
        let length = length.unwrap_or_default();
        let table = Table { tree, group: group.into(), columns, length, is_tenx: false, plain, context };
        let is_coordinate = matches!(description, Description::Coordinate(..));
        if axis == samples || is_coordinate {
            others.push((axis, table, is_coordinate));
        } else {
            features = Some(Features::choose(&table, axis, settings, context)?);
        }
    }
    if features.is_none() {
        features::refuse_settings(settings, &format_args!("the matrix in {}", tree.path().display()))?;
    }
    sink.begin(tree.path(), features.as_ref().map_or(header, |features| features.narrow(header)))?;
    features.iter().try_for_each(|features| features.send_names("feature", sink))?;
    for (axis, table, is_coordinate) in others {
        let mut columns = vec![index(&table, is_coordinate)?];
        if axis == samples {
            add_annotations(&mut columns, &table, settings, sink)?;
        }
        send_labels(&table, axis, columns, sink)?;
    }
    match features {
        Some(features) => features.send_values(&tree.path().display(), header, sink, stream),
        None => stream(sink),
    }
}

fn index<'t>(table: &Table<'t>, is_coordinate: bool) -> Result<Column<'t>> {
    let mut index = table.open(&table.columns[0].0)?;
    if is_coordinate && index.rows > table.length {
        table.context.warn(format!(
            "the variable was written for only the first {} of the {} values of `{}`.",
            table.length, index.rows, index.name
        ));
        index.rows = table.length;
    }
    Ok(index)
}

/// Adds to `columns` the samples' label columns that will be written with H. It also adds those that are read only
/// because a setting such as `where` or `group_by` names them.
fn add_annotations<'t>(
    columns: &mut Vec<Column<'t>>,
    table: &Table<'t>,
    settings: &InputSettings,
    sink: &mut dyn Sink,
) -> Result<()> {
    columns.extend(annotations(table, &settings.id_columns)?);
    if settings.consulted.is_empty() {
        return Ok(());
    }
    for title in table.titles() {
        if columns.iter().all(|column| column.name != title) {
            let is_needed = settings.consulted.contains(&title);
            columns.extend(is_needed.then(|| table.open(&title)).transpose()?);
            sink.uncarried(&title, is_needed);
        }
    }
    Ok(())
}

fn send_labels(
    table: &Table<'_>,
    axis: Axis,
    mut columns: Vec<Column<'_>>,
    sink: &mut dyn Sink,
) -> Result<()> {
    let first = columns[0].name.as_str();
    let is_unnamed = matches!(first, "_index" | "index") || (first == "ids" && table.group == "sample");
    if is_unnamed && !table.columns.iter().any(|column| column.0 == "sample") {
        columns[0].name = "sample".into();
    }
    let titles: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    in_batches(&table.group, &mut columns, table.length, table.context, &mut |arrays| {
        let fields = titles.iter().zip(arrays).map(|(title, array)| (title, (table.plain)(array), true));
        sink.labels(axis, RecordBatch::try_from_iter_with_nullable(fields).map_err(Error::data)?)
    })
}

/// Opens the label columns of `table` that will be written with H, apart from its first column, the index. They are
/// those that `id_columns` names or, if it is empty, the readable text and categorical columns.
fn annotations<'t>(table: &Table<'t>, id_columns: &[String]) -> Result<Vec<Column<'t>>> {
    let context = table.context;
    let names = table.titles();
    let matches = |pattern: &String, name: &String| is_named_by(std::slice::from_ref(pattern), name);
    if let Some(unknown) = id_columns.iter().find(|pattern| !names.iter().any(|name| matches(pattern, name)))
    {
        return Err(Error::settings(format!(
            "`id_columns` names {unknown:?}, and {} has no such column.\nIts columns are {}.",
            table.place(),
            names.join(", ")
        )));
    }
    let mut columns = Vec::new();
    for name in &names[1..] {
        if id_columns.iter().any(|pattern| matches(pattern, name)) {
            columns.push(table.open(name)?);
        } else if id_columns.is_empty() {
            match table.open(name) {
                Ok(column) => columns.extend(column.is_text().then_some(column)),
                Err(why) => context.warn(format!("the label column {name:?} is left out: {why}")),
            }
        }
        // The label columns together may take four times the usual limit for one buffer, since this part's values are
        // not being read yet. A higher limit would be unsafe, since the values of earlier parts may already be in RAM.
        if columns.iter().map(Column::held_bytes).sum::<usize>() > 4 * limits::largest_buffer(context) {
            let all = columns.iter().map(Column::held_bytes).max().unwrap_or(0) * names.len();
            return Err(Error::settings(format!(
                "the label columns of {} do not fit in the budget together.\nChoose fewer with `id_columns`, or raise `memory` to {}MiB.",
                table.place(),
                context.budget.giving(Use::Buffer, all / 4)
            )));
        }
    }
    Ok(columns)
}

pub fn in_batches(
    table: &str,
    columns: &mut [Column<'_>],
    rows: usize,
    context: &Context,
    take: &mut dyn FnMut(Vec<ArrayRef>) -> Result<()>,
) -> Result<()> {
    if let Some(column) = columns.iter().find(|column| column.rows != rows) {
        let finding = format!(
            "has {} labels in {:?}, and the matrix needs {rows}.\nSave the file again.",
            column.rows, column.name
        );
        return Err(column.tree.fault(table, &finding));
    }
    let mut pace = Pace::START;
    pace.cover(rows, |batch| {
        context.check_cancelled()?;
        let labels: Vec<_> =
            columns.iter_mut().map(|column| column.read(batch.clone())).collect::<Result<_>>()?;
        take(labels.clone()).map(|()| labels)
    })
}
