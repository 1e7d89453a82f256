//! Reads CSV and TSV tables that have a column of documents. Such a table has too few numbers for its layout to be
//! guessed from them. So the header is the first row that looks like column titles, and every cell is read as text.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringBuilder, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::cells::{Cell, Delimiter};
use super::dialect::{delimiter_named, delimiter_stated_by};
use super::number::Content;
use crate::config::{InputFormat, InputSettings};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::identifiers::TOP_ROWS;
use crate::input::reader::table::Outline;
use crate::input::reader::table::documents::{self, Candidates, MOST_NUMBERS};
use crate::input::reader::{Chunk, Kind, Projected, Sink, Table, TextFile, error_at, line_bounds, text};
use crate::runtime::Context;

/// The delimiters that are tried. A tie goes to the earlier one.
const DELIMITERS: [u8; 4] = *b"\t,;|";
/// The most lines above the header that may be skipped as the table's title.
const MOST_TITLE_LINES: usize = 12;
const MOST_TITLE_WORDS: usize = 4;
const MOST_COLUMNS: usize = 1 << 10;

/// Where a table of documents starts, how its rows are cut into cells, and what its columns are called.
struct Layout<'l> {
    path: &'l Path,
    delimiter: Delimiter,
    schema: SchemaRef,
    /// The byte offset at which the table starts, within the head (the first lines) of the file.
    top: usize,
    /// The byte offset of the table's first row of data, within the head of the file.
    start: usize,
}

/// The rows of one chunk.
struct Rows {
    batch: RecordBatch,
    /// The number of rows at the end that have only empty cells.
    blank_at_end: usize,
    /// Whether a row that has only empty cells is followed by a row with content in this chunk.
    has_blank_inside: bool,
}

/// Reads the part if it has a column of documents, and returns whether it did.
pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<bool> {
    let is_named = settings.text_column.is_some() || sink.known_text_column().is_some();
    if !is_named
        && (!settings.columns.is_empty() || !settings.triples.is_empty() || sink.known_columns().is_some())
    {
        return Ok(false);
    }
    let mut source = TextFile::open(&part.bytes, settings, context)?;
    let mut delimiter = settings.delimiter.as_deref().map(delimiter_named).transpose()?;
    let mut to_skip = settings.skip_lines.unwrap_or(0);
    source.skip_lines(context, |line| {
        if let (0, Some(stated)) = (to_skip, delimiter_stated_by(line)) {
            delimiter.get_or_insert(stated);
            return true;
        }
        let is_unwanted = to_skip > 0 || line.trim_ascii().is_empty();
        to_skip = to_skip.saturating_sub(1);
        is_unwanted
    })?;
    let head = source.head()?;
    let layout = Layout::find(part.name(), &head.text, delimiter, settings);
    let columns = layout.schema.fields().len();
    if !is_named && columns > 2 * MOST_NUMBERS {
        return Ok(false);
    }
    let (top, is_regular) = layout.first_rows(&head.text);
    if !is_named && !is_regular {
        return Ok(false);
    }
    let kinds: Vec<_> = layout
        .schema
        .fields()
        .iter()
        .zip(&top)
        .map(|(field, cells)| (field.name().as_str(), kind_of(cells)))
        .collect();
    let top = |column: usize| Ok(vec![top[column].clone()]);
    let candidates = Candidates { path: layout.path, columns: &kinds, top: &top };
    let Some(column) = documents::find(candidates, settings, context, sink)? else { return Ok(false) };
    let name = kinds[column].0;
    if settings.header.is_none() && !is_named && name.split_whitespace().count() > MOST_TITLE_WORDS {
        let message =
            "the first row seems to be a document, and not a header.\nSet `header` to false, or to true.";
        return Err(error_at(layout.path, head.line_at(0), message));
    }

    if layout.top > 0 && !head.text.starts_with(b"#") {
        context.warn(format!(
            "{}: the lines above line {} are skipped as a title. `skip_lines` makes that certain.",
            layout.path.display(),
            head.line_at(layout.top)
        ));
    }
    let settings = &InputSettings { text_column: Some(name.into()), ..settings.clone() };
    let outline = Outline { schema: layout.schema.clone(), rows: 0, top: &top };
    let table = Table::new(part.into(), outline, settings, context, sink)?;
    table.begin(None, None, sink)?;
    source.put_back(head, layout.start);
    layout.send_rows(&mut source, &table, context, sink).map(|()| true)
}

fn kind_of(cells: &ArrayRef) -> Kind {
    let contents = || cells.as_string::<i32>().iter().flatten().map(|cell| Content::of(cell.as_bytes()));
    let count = |kind| contents().filter(|content| *content == kind).count();
    if count(Content::Number) > count(Content::Text) { Kind::Number } else { Kind::Text }
}

impl<'l> Layout<'l> {
    /// Finds the layout from `head`, the first lines of the file. The table starts at the first line, unless that line
    /// does not look like a header and one of the next [`MOST_TITLE_LINES`] does, with rows of its width below it.
    /// Later lines are not tried if `skip_lines` is set, if the settings say that there is no header, or if the first
    /// line has too many cells for a table of documents. `stated` is the delimiter, if it is known.
    fn find(path: &'l Path, head: &[u8], stated: Option<Delimiter>, settings: &InputSettings) -> Self {
        let first = Self::at(0, path, head, stated, settings);
        if settings.skip_lines.is_some()
            || first.start == 0
            || first.width() > 2 * MOST_NUMBERS
            || first.has_titles(head, settings)
        {
            return first;
        }
        let lines = std::iter::successors(Some(0), |&start| Some(line_bounds(head, start).1)).skip(1);
        let later = lines.take(MOST_TITLE_LINES).map(|top| Self::at(top, path, head, stated, settings));
        later
            .into_iter()
            .find(|layout| layout.has_titles(head, settings) && layout.first_rows(head).1)
            .unwrap_or(first)
    }

    /// Whether the table's first row looks like a header. If `text_column` is set, a column must have that name.
    /// Otherwise the row must have several cells, each of a few words and none a number. The first cell may be empty,
    /// as pandas writes it.
    fn has_titles(&self, head: &[u8], settings: &InputSettings) -> bool {
        let titles: Vec<_> = self.delimiter.row(head, self.top).take(self.width()).collect();
        if let Some(name) = &settings.text_column {
            return self
                .schema
                .fields()
                .iter()
                .any(|field| field.name().to_lowercase() == name.to_lowercase());
        }
        let is_title = |title: &Cell| {
            Content::of(title.bytes) == Content::Text
                && title.text().split_whitespace().count() <= MOST_TITLE_WORDS
        };
        let first = usize::from(titles.first().is_some_and(|title| title.bytes.is_empty()));
        titles.len() > 1 && titles[first..].iter().all(is_title)
    }

    /// The layout of a table that starts at the offset `top` in `head`. Unless a delimiter is `stated`, the one that
    /// cuts the first row into the most cells is chosen, with a preference for those that give rows of equal length.
    fn at(
        top: usize,
        path: &'l Path,
        head: &[u8],
        stated: Option<Delimiter>,
        settings: &InputSettings,
    ) -> Self {
        let is_tsv = settings.format == Some(InputFormat::Tsv) || path.to_string_lossy().contains(".tsv");
        let has_header = settings.header.or(settings.header_rows.map(|rows| rows > 0)) != Some(false);
        let with = |delimiter: Delimiter| {
            let mut row = delimiter.row(head, top);
            // A table with more than `MOST_COLUMNS` columns is not expected to hold documents. Its further titles are
            // dropped, so its rows are refused as ragged if they are read.
            let mut titles: Vec<String> =
                row.by_ref().take(MOST_COLUMNS).map(|cell| cell.text().into()).collect();
            while has_header && titles.len() > 1 && titles.pop_if(|title| title.is_empty()).is_some() {}
            let fields = titles.iter().zip(1..).map(|(title, number)| match title.as_str() {
                "" if has_header && number == 1 && !titles.iter().any(|title| title == "sample") => {
                    "sample".into()
                }
                title
                    if has_header
                        && !title.is_empty()
                        && !titles[..number - 1].iter().any(|earlier| earlier == title) =>
                {
                    title.into()
                }
                _ => format!("column_{number}"),
            });
            let fields: Vec<_> = fields.map(|name: String| Field::new(name, DataType::Utf8, true)).collect();
            Self {
                path,
                delimiter,
                schema: Schema::new(fields).into(),
                top,
                start: if has_header { row.at } else { top },
            }
        };
        if let Some(delimiter) = stated {
            return with(delimiter);
        }
        // Without a header the first row is a document, whose commas may outnumber the true delimiters. So a
        // delimiter under which all the rows are equally long is preferred.
        let tried =
            DELIMITERS.map(|byte| with(Delimiter(byte))).into_iter().filter(|layout| layout.width() > 1);
        let best = tried.rev().max_by_key(|layout| {
            (layout.width() <= 2 * MOST_NUMBERS && layout.first_rows(head).1, layout.width())
        });
        best.unwrap_or_else(|| with(Delimiter(if is_tsv { b'\t' } else { b',' })))
    }

    fn width(&self) -> usize {
        self.schema.fields().len()
    }

    /// Returns the cells of the first rows of data, by column. The flag is true if there is such a row, and all of them
    /// have as many cells as the header. Further empty cells are allowed.
    fn first_rows(&self, head: &[u8]) -> (Vec<ArrayRef>, bool) {
        let mut columns = self.builders();
        let mut start = self.start;
        let mut rows = 0;
        let mut is_regular = true;
        while start < head.len() && rows < TOP_ROWS && is_regular {
            let mut row = self.delimiter.row(head, start);
            let cells: Vec<_> = row.by_ref().collect();
            // An unclosed quote is not an error here, because `head` may end in the middle of a quoted document.
            if row.open_quote {
                break;
            }
            start = row.at;
            if cells.iter().any(|cell| !cell.bytes.is_empty()) {
                is_regular = cells.len() >= self.width()
                    && cells[self.width()..].iter().all(|cell| cell.bytes.is_empty());
                columns.iter_mut().zip(cells).for_each(|(column, cell)| column.append_value(cell.text()));
                rows += 1;
            }
        }
        (finished(columns), is_regular && rows > 0)
    }

    fn builders(&self) -> Vec<StringBuilder> {
        (0..self.width()).map(|_| StringBuilder::with_capacity(0, 0)).collect()
    }

    fn send_rows(
        &self,
        source: &mut TextFile,
        table: &Table<'_>,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let all: Vec<usize> = (0..self.width()).collect();
        let mut first = 0;
        let mut send = |batch: &RecordBatch| {
            first += batch.num_rows();
            table.send(Projected { batch, columns: &all, first: first - batch.num_rows() }, 0, sink)
        };
        // A row of empty cells is an empty document, but such rows at the end of the file are dropped. So `blank`
        // counts them, and they are sent only when a row with content follows.
        let mut blank = 0;
        let consume = |Rows { batch, blank_at_end, has_blank_inside }| {
            let filled = batch.num_rows() - blank_at_end;
            if filled > 0 && self.width() > 1 && (has_blank_inside || blank > 0) {
                context.warn(format!(
                    "{}: rows with nothing but delimiters are read as empty documents.",
                    self.path.display()
                ));
            }
            if filled > 0 {
                let nulls = vec![new_null_array(&DataType::Utf8, std::mem::take(&mut blank)); self.width()];
                send(&RecordBatch::try_new(self.schema.clone(), nulls).map_err(Error::data)?)?;
                send(&batch.slice(0, filled))?;
            }
            blank += blank_at_end;
            Ok(())
        };
        let cut = |text: &[u8]| self.delimiter.last_row_end(text);
        text::parse_in_order(source, context, cut, |chunk| self.parse(chunk), consume)
    }

    fn parse(&self, chunk: &Chunk) -> Result<Rows> {
        let text = chunk.as_utf8(self.path)?.as_bytes();
        let mut columns = self.builders();
        let mut blank_at_end = 0;
        let mut has_blank_inside = false;
        let mut start = 0;
        while start < text.len() {
            let first = text[start..].iter().find(|&&byte| byte != b' ');
            if first.is_none_or(|byte| matches!(byte, b'\n' | b'\r')) && self.width() > 1 {
                start = line_bounds(text, start).1;
                continue;
            }
            let mut row = self.delimiter.row(text, start);
            let mut cells = 0;
            let mut used = 0;
            for cell in row.by_ref() {
                if let Some(column) = columns.get_mut(cells) {
                    column.append_option((!cell.bytes.is_empty()).then(|| cell.text()));
                }
                cells += 1;
                used = if cell.bytes.is_empty() { used } else { cells };
            }
            if row.open_quote || cells < self.width() || used > self.width() {
                return Err(error_at(self.path, chunk.line_at(start), self.fault(cells, row.open_quote)));
            }
            // A row that starts with a quote is not blank, since `""` is how a writer marks an empty document in a
            // table of one column.
            let is_blank = used == 0 && text[start] != b'"';
            has_blank_inside |= !is_blank && blank_at_end > 0;
            blank_at_end = if is_blank { blank_at_end + 1 } else { 0 };
            start = row.at;
        }
        let batch = RecordBatch::try_new(self.schema.clone(), finished(columns)).map_err(Error::data)?;
        Ok(Rows { batch, blank_at_end, has_blank_inside })
    }

    fn fault(&self, cells: usize, has_open_quote: bool) -> String {
        if has_open_quote {
            return format!(
                "the quote that opens cell {} is not closed.\nClose it, and double any quote inside it.",
                cells + 1
            );
        }
        format!(
            "the table is ragged: this row has {cells} cells, and the first has {}.\n\
             Put quotes around a document that has a line break or {:?}, or pass over a title with `skip_lines`, or set `delimiter`.",
            self.width(),
            char::from(self.delimiter.0)
        )
    }
}

fn finished(columns: Vec<StringBuilder>) -> Vec<ArrayRef> {
    columns.into_iter().map(|mut column| Arc::new(column.finish()) as ArrayRef).collect()
}
