//! Finds the column of a table that holds documents, and sends its texts to a sink.

use std::path::Path;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;

use super::identifiers::TOP_ROWS;
use super::roles::{self, Kind};
use crate::config::InputSettings;
use crate::dataset::Pace;
use crate::dataset::labels::plain;
use crate::dataset::text::cast_exactly;
use crate::error::{Error, Result};
use crate::input::reader::sink::Sink;
use crate::runtime::Context;

/// A table with more numeric columns than this is taken for a table of counts, even if it also has long texts, unless
/// `text_column` is set.
pub const MOST_NUMBERS: usize = 32;
/// Unless the `text` recipe or a model of documents is in use, a table with more numeric columns than this is not
/// searched for documents.
const FEW_NUMBERS: usize = 8;
/// When several text columns may hold the documents, one is chosen only if its cells have more than this many times the
/// words of any other's, on average.
const CLEAR_LEAD: f64 = 2.0;

/// The columns of one table, and a function that reads the first rows of a column.
#[derive(Clone, Copy)]
pub struct Candidates<'c> {
    pub path: &'c Path,
    pub columns: &'c [(&'c str, Kind)],
    pub top: &'c dyn Fn(usize) -> Result<Vec<ArrayRef>>,
}

/// The position of the column of documents, or `None` if the table is to be read as numbers. It is the column that
/// `text_column` names, or that the earlier parts or a fitted model used.
///
/// Otherwise it looks for text columns with many words in each cell. If `settings.looks_for_documents` is set, the
/// wordiest is chosen, and it is an error if another comes close. If that is not set, such a column causes a warning,
/// or an error if the table has no numeric column.
pub fn find(
    table: Candidates<'_>,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<Option<usize>> {
    if let Some(name) = settings.text_column.clone().or_else(|| sink.known_text_column()) {
        return table.named(&name).map(Some);
    }
    let numbers = table.of_kind(Kind::Number).count();
    let most_numbers = if settings.looks_for_documents { MOST_NUMBERS } else { FEW_NUMBERS };
    let is_decided =
        !settings.columns.is_empty() || !settings.triples.is_empty() || sink.known_columns().is_some();
    if is_decided || numbers > most_numbers || table.of_kind(Kind::Vector).next().is_some() {
        return Ok(None);
    }
    let of_model = settings.expected.tokenisation.as_ref().and_then(|rules| rules.column.as_deref());
    if let Some(column) = table.of_kind(Kind::Text).find(|&at| Some(table.columns[at].0) == of_model) {
        return Ok(Some(column));
    }
    // In a table that has numeric columns, a text of a few words is more likely a label than a document.
    let least_words = match (numbers, settings.looks_for_documents) {
        (0, _) => 2.0,
        (_, true) => 5.0,
        (_, false) => 12.0,
    };
    let wordy = table.wordiest(least_words, &settings.id_columns)?;
    let names: Vec<_> = wordy.iter().map(|&at| format!("{:?}", table.columns[at].0)).collect();
    let path = table.path.display();
    match (&wordy[..], settings.looks_for_documents) {
        ([], _) => Ok(None),
        (&[column], true) => {
            sink.remark(format!("the documents are in the column {}", names[0]));
            Ok(Some(column))
        }
        (_, true) => Err(Error::settings(format!(
            "{path} has several columns that may hold the documents: {}.\nName one with `text_column`.",
            names.join(", ")
        ))),
        (_, false) if numbers == 0 => Err(Error::settings(format!(
            "{path} has no numeric column, and its column {0} seems to hold documents.\nTo factorise their words, set `text_column = {0}`, or use the recipe `text`.",
            names[0]
        ))),
        (_, false) => {
            context.warn(format!(
                "the column {0} seems to hold documents, and is read as a label. To factorise their words, set `text_column = {0}`. `id_columns` silences this.",
                names[0]
            ));
            Ok(None)
        }
    }
}

impl Candidates<'_> {
    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(move |&at| self.columns[at].1 == kind)
    }

    fn named(&self, name: &str) -> Result<usize> {
        let position =
            |is_meant: &dyn Fn(&str) -> bool| self.columns.iter().position(|column| is_meant(column.0));
        let found = position(&|own| own == name)
            .or_else(|| position(&|own| own.to_lowercase() == name.to_lowercase()));
        found.ok_or_else(|| roles::unknown_column(self.path, self.columns, "text_column", name))
    }

    /// The text columns whose cells have at least `least_words` words on average, and at least 1 / [`CLEAR_LEAD`] as
    /// many as the wordiest column's. The wordiest comes first. Columns that `labels` names are left out.
    fn wordiest(&self, least_words: f64, labels: &[String]) -> Result<Vec<usize>> {
        let mut means = Vec::new();
        for at in self.of_kind(Kind::Text).filter(|&at| !roles::is_named_by(labels, self.columns[at].0)) {
            means.push((at, mean_words(&(self.top)(at)?)));
        }
        means.sort_by(|a, b| b.1.total_cmp(&a.1));
        let least = means.first().map_or(0.0, |most| most.1 / CLEAR_LEAD).max(least_words);
        Ok(means.iter().filter(|mean| mean.1 >= least).map(|mean| mean.0).collect())
    }
}

/// The mean number of words in a nonempty cell of `pieces`, which hold a column's first rows. Only words with a letter
/// count, so that a date with its time is not taken for a document.
fn mean_words(pieces: &[ArrayRef]) -> f64 {
    let mut counts = Vec::new();
    for piece in pieces.iter().filter(|piece| is_text(piece.data_type())) {
        for row in 0..piece.len().min(TOP_ROWS) {
            let Ok(cell) = cast_exactly(&piece.slice(row, 1), &DataType::Utf8) else { continue };
            let text = cell.as_string::<i32>().iter().next().flatten().unwrap_or_default();
            let words = text.split_whitespace().filter(|word| word.chars().any(char::is_alphabetic)).count();
            counts.extend((!text.is_empty()).then_some(words));
        }
    }
    counts.iter().sum::<usize>() as f64 / counts.len().max(1) as f64
}

fn is_text(data_type: &DataType) -> bool {
    use DataType::{Binary, LargeBinary, LargeUtf8, Null, Utf8};
    matches!(plain(data_type), Utf8 | LargeUtf8 | Binary | LargeBinary | Null)
}

/// Sends the documents in `column`, which is called `name` and starts at row `first` of the file at `path`.
pub fn send(column: &ArrayRef, name: &str, (path, first): (&Path, usize), sink: &mut dyn Sink) -> Result<()> {
    if let Some(texts) = column.as_string_opt::<i32>() {
        return sink.documents(Some(name), texts);
    }
    if !is_text(column.data_type()) {
        return Err(Error::data(format!(
            "the column {name:?} of {} holds {}, and not text.\nName a column of documents with `text_column`.",
            path.display(),
            column.data_type()
        )));
    }
    sink.documents(Some(name), &arrow::array::StringArray::new_null(0))?;
    // A dictionary may expand to far more text than it holds, so a few rows are converted at a time.
    Pace::of(usize::MAX >> 1).cover(column.len(), |rows| {
        let as_text = |start: usize, len: usize| cast_exactly(&column.slice(start, len), &DataType::Utf8);
        let texts = as_text(rows.start, rows.len()).map_err(|_| {
            let row = first + rows.clone().find(|&row| as_text(row, 1).is_err()).unwrap_or(rows.start);
            Error::data(format!(
                "row {row} of the column {name:?} of {} is not UTF-8 text.\nDecode the column, and save it as strings.",
                path.display()
            ))
        })?;
        sink.documents(Some(name), texts.as_string())?;
        Ok(vec![texts])
    })
}
