//! Works out a text table's delimiter, decimal mark, header and column roles, from its first rows and the settings.

use std::collections::HashSet;
use std::path::Path;

use super::cells::Delimiter;
use super::columns::{self, ColumnTally};
use super::conventions::{Convention, Preamble};
use super::header::{self, Top};
use super::number::Decimal;
use super::preview::{Outline, Preview};
use super::subheader::{self, Subheaders};
use crate::config::{InputFormat, InputSettings, Missing};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::identifiers::{self, Content, TOP_ROWS};
use crate::input::reader::{
    Chunk, Kind, Roles, Sink, TextFile, error_at, excerpt, limits, line_bounds, roles,
};
use crate::runtime::Context;

pub struct Dialect {
    pub delimiter: Delimiter,
    pub decimal: Decimal,
    /// The name of each column. Without a header, the names are `column_1`, `column_2` and so on.
    pub names: Vec<String>,
    pub has_header: bool,
    pub tallies: Vec<ColumnTally>,
    pub roles: Roles,
    /// For each column, whether it has no name and is empty in the first rows of data. A trailing delimiter makes such
    /// a column.
    pub blank: Vec<bool>,
    /// False if the header is not valid UTF-8, and so was read as Windows-1252.
    pub is_utf8: bool,
    /// The header's rows after the first, each as a title and one cell for each column.
    pub subheaders: Vec<(String, Vec<String>)>,
    pub convention: Convention,
}

/// The first rows of a table, divided into header rows and data.
#[derive(Clone, Copy)]
struct Layout<'l> {
    header: Option<Outline>,
    subheaders: &'l [Outline],
    /// The row below the header in which pandas names the index columns, if there is one.
    index_row: Option<Outline>,
    data: &'l [Outline],
    convention: Convention,
}

impl Dialect {
    /// Detects the dialect from the top of `source`. Leaves `source` past the header, at the first row of data or at
    /// empty rows just above it.
    pub fn read(
        source: &mut TextFile,
        part: &Part,
        settings: &InputSettings,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<Self> {
        let path = part.name();
        let mut preamble = Preamble::default();
        let mut delimiter = settings.delimiter.as_deref().map(delimiter_named).transpose()?;
        let decimal = settings.decimal.as_deref().map(decimal_named).transpose()?;
        let mut to_skip = settings.skip_lines.unwrap_or(0);
        source.skip_lines(context, |line| {
            if to_skip == 0
                && let Some(stated) = delimiter_stated_by(line)
            {
                delimiter.get_or_insert(stated);
                return true;
            }
            let is_unwanted = to_skip > 0 || line.is_empty() || preamble.skips(line);
            to_skip = to_skip.saturating_sub(1);
            is_unwanted
        })?;
        let head = source.head()?;
        let usual = Delimiter(if settings.format == Some(InputFormat::Tsv) { b'\t' } else { b',' });
        let convention = preamble.convention();
        let has_tabs = convention.is_some() && head.text[..line_bounds(&head.text, 0).0].contains(&b'\t');
        let stated = delimiter
            .or(convention.and_then(|known| known.delimiter))
            .or(has_tabs.then_some(Delimiter(b'\t')));
        let mut preview = match stated {
            Some(delimiter) => Preview::new(&head.text, delimiter),
            None => Preview::detect(&head.text, usual),
        };
        limits::table_width(path, preview.rows.iter().map(|row| row.cells).max().unwrap_or(0), context)?;
        if convention.is_some_and(|known| known.has_closing_line) {
            preview.rows.retain(|row| head.text[row.start] != b'!');
        }
        let layout = Layout::of(&preview, convention, settings, (&head, path, context))?;
        let data = layout.data;
        if matches!(preamble, Preamble::Notes) || (data.is_empty() && layout.convention.has_closing_line) {
            return Err(Error::data(format!(
                "{} is a GEO file with notes and no values.\nFor sequencing studies, the counts are among the series' supplementary files.",
                path.display()
            )));
        }
        let Some(start) = data.first().map(|row| row.start) else {
            return Err(Error::data(format!(
                "{} has no rows of numbers.\nIf they start far down the file, set `skip_lines`.",
                path.display()
            )));
        };
        warn_of_titles(&preview, layout.header.map_or(start, |row| row.start), &head, path, context);

        let mut dialect = Self::of(&preview, &layout, part, (settings, context), sink)?;
        let mut holds_values = vec![false; preview.width];
        dialect.value_columns().iter().for_each(|&column| holds_values[column] = true);
        let wanted = |column: usize| holds_values.get(column) == Some(&true);
        dialect.decimal = decimal.unwrap_or_else(|| columns::decimal_mark(&preview, data, wanted));
        // If missing values are allowed and rows have no labels, a row of nothing but delimiters may be a sample whose
        // values are all missing. The parser skips such rows with a warning. So that it sees any above the first row of
        // numbers, it starts right below the header, unless further header rows or a `#` lie between.
        let minds_bare_rows = settings.missing != Missing::Error && dialect.label_columns().is_empty();
        let start = match layout.header {
            Some(header)
                if minds_bare_rows
                    && layout.subheaders.is_empty()
                    && !head.text[header.end..start].contains(&b'#') =>
            {
                header.end
            }
            _ => start,
        };
        source.put_back(head, start);
        Ok(dialect)
    }

    fn of(
        preview: &Preview,
        layout: &Layout,
        part: &Part,
        (settings, context): (&InputSettings, &Context),
        sink: &mut dyn Sink,
    ) -> Result<Self> {
        let path = part.name();
        let Layout { header, data, convention, .. } = *layout;
        let tallies = columns::tally(preview, data);
        let used = tallies.iter().rposition(|tally| tally.filled > 0).map_or(0, |last| last + 1);
        let mut names: Vec<String> = match header {
            Some(row) => preview.cells(&row).take(row.used).map(|cell| cell.text().into()).collect(),
            None => (1..=used).map(|number| format!("column_{number}")).collect(),
        };
        // R writes no header cell for the column of row names, so its header is one cell short.
        if header.is_some_and(|row| row.cells < preview.width) && names.len() < used {
            names.insert(0, String::new());
            if tallies[0].is_numeric() && tallies[0].quoted == 0 {
                context.warn(format!(
                    "the header of {} is one cell short, so the first column is read as row names.",
                    path.display()
                ));
            }
        }
        names.resize(preview.width, String::new());
        let subheaders = layout.subheaders(preview, &mut names, &tallies);
        if !subheaders.is_empty() && convention.name.is_none() {
            sink.remark(format!("the header has {} rows", 1 + subheaders.len()));
        }
        let settings = &*roles::respelled(settings, names.iter().map(String::as_str));
        let blank: Vec<bool> =
            names.iter().zip(&tallies).map(|(name, tally)| name.is_empty() && tally.filled == 0).collect();

        let first_used = blank.iter().position(|blank| !blank);
        // Unnamed leading columns are labels: the levels of a pandas index, or the attributes that htseq-count writes
        // after each gene's name.
        let unnamed = names.iter().position(|name| !name.is_empty()).unwrap_or(0);
        let has_counters = data.iter().any(|row| preview.is_counter(row));
        if header.is_none()
            && used == 4
            && settings.columns.is_empty()
            && preview.text[data[0].start..].starts_with(b"N_unmapped")
        {
            return Err(Error::data(format!(
                "{} is STAR's table of one sample, counted in three ways.\nChoose with `columns`: column_2 for an unstranded library, column_3 for a forward one, column_4 for a reverse one.",
                path.display()
            )));
        }
        let kind = |column: usize| match &tallies[column] {
            _ if blank[column] => Kind::Other,
            _ if Some(column) == first_used && (names[column].is_empty() || layout.index_row.is_some()) => {
                Kind::Index
            }
            _ if convention.first_alone && (1..convention.described_by).contains(&column) => Kind::Aside,
            _ if column < convention.described_by.max(unnamed) || (column == 0 && has_counters) => {
                Kind::Index
            }
            _ if !names[column].starts_with(convention.value_prefix) => Kind::Aside,
            // A text column in featureCounts' table comes from `--extraAttributes`, and is left out.
            tally if convention.first_alone && !tally.is_numeric() && tally.numbers == 0 => Kind::Other,
            tally if tally.is_numeric() || settings.columns.contains(&names[column]) => Kind::Number,
            _ => Kind::Text,
        };
        let mut kinds: Vec<_> =
            names.iter().enumerate().map(|(column, name)| (name.as_str(), kind(column))).collect();
        let is_whole = |row: &&Outline| {
            row.cells == preview.width && !preview.is_comment(row) && !preview.is_counter(row)
        };
        let top = |column: usize| {
            let cells =
                data.iter().filter(is_whole).take(TOP_ROWS).filter_map(|row| preview.cells(row).nth(column));
            Ok(cells.map(|cell| Decimal::Point.parse(cell.bytes).unwrap_or(0.5)).collect())
        };
        if convention.name.is_none() {
            let content = Content { top: &top, may_be_long: &|column| tallies[column].long_integers > 0 };
            identifiers::set_aside(part.into(), &mut kinds, content, (settings, context), sink)?;
        }
        let mut roles = roles::choose(path, &kinds, settings)?;
        roles::consult(&mut roles, &kinds, settings, sink);
        if let Some(column) =
            (convention.described_by..tallies.len()).find(|&column| tallies[column].is_mixed())
            && [&settings.columns, &settings.id_columns, &settings.triples].iter().all(|list| list.is_empty())
        {
            context.warn(format!(
                "column {:?} of {} mixes text with numbers, and is read as a label. `id_columns` makes that certain.",
                names[column],
                path.display()
            ));
        }
        let delimiter = preview.delimiter;
        let has_header = header.is_some();
        let is_utf8 = header.is_none_or(|row| str::from_utf8(&preview.text[row.start..row.end]).is_ok());
        Ok(Self {
            delimiter,
            decimal: Decimal::Unknown,
            names,
            has_header,
            tallies,
            roles,
            blank,
            is_utf8,
            subheaders,
            convention,
        })
    }

    pub fn value_columns(&self) -> &[usize] {
        match &self.roles {
            Roles::Long { columns, .. } => &columns[columns.len() - 1..],
            other => other.data(),
        }
    }

    /// The columns that hold the keys of a long table, which has one row for each entry. The keys say where the entry
    /// belongs in the matrix or tensor. Other tables have no key columns.
    pub fn key_columns(&self) -> &[usize] {
        match &self.roles {
            Roles::Long { columns, .. } => &columns[..columns.len() - 1],
            _ => &[],
        }
    }

    /// The columns that are parsed as labels: first the [`Self::key_columns`], if any, and then the other label
    /// columns.
    pub fn label_columns(&self) -> Vec<usize> {
        [self.key_columns(), self.roles.labels()].concat()
    }
}

impl<'l> Layout<'l> {
    fn of(
        preview: &'l Preview,
        convention: Option<Convention>,
        settings: &InputSettings,
        (head, path, context): (&Chunk, &Path, &Context),
    ) -> Result<Self> {
        let stated = settings.header.or(settings.header_rows.map(|rows| rows > 0));
        let top = match convention {
            Some(_) if stated != Some(false) => {
                Top { header: preview.rows.first().copied(), first_data: preview.rows.len().min(1) }
            }
            _ => header::find(preview, stated)
                .map_err(|(at, why)| error_at(path, head.line_at(at), &why).with_fault(why.fault()))?,
        };
        let rows = &preview.rows[top.first_data..];
        let count = settings
            .header_rows
            .map(|rows| rows.saturating_sub(1))
            .or(convention.map(|known| known.further_headers));
        let found = match (top.header, count) {
            (Some(header), None) if settings.triples.is_empty() => subheader::find(preview, &header, rows),
            (Some(_), Some(count)) => Subheaders { count: count.min(rows.len()), ..Subheaders::default() },
            _ => Subheaders::default(),
        };
        let mut convention = convention.unwrap_or_default();
        // A GCT table usually starts with the columns Name and Description. If it has only one column more
        // than its declared columns of values, its writer left out Description.
        if convention.declared_columns.is_some_and(|columns| columns + 1 == preview.width as u64) {
            convention.described_by = 1;
        }
        let (subheaders, rest) = rows.split_at(found.count);
        let (index_row, data) = rest.split_at(usize::from(found.has_index_row));
        if found.is_doubtful {
            context.warn(format!(
                "line {} of {} is read as data, though it looks like a further header. Set --header-rows to {} if it is one, or to {}.",
                head.line_at(data[0].start), path.display(), found.count + 2, found.count + 1
            ));
        }
        Ok(Self { header: top.header, subheaders, index_row: index_row.first().copied(), data, convention })
    }

    /// Returns the header's rows after the first, each with a title. It may also change the column `names` in two ways.
    /// If a name after the first is blank or repeated, each numeric column's cells in those rows are appended to its
    /// name. If pandas wrote a row with the names of the index columns, those columns take their names from it.
    fn subheaders(
        &self,
        preview: &Preview,
        names: &mut [String],
        tallies: &[ColumnTally],
    ) -> Vec<(String, Vec<String>)> {
        let cells = |row: &Outline| -> Vec<String> {
            preview
                .cells(row)
                .map(|cell| cell.text().into())
                .chain(std::iter::repeat(String::new()))
                .take(preview.width)
                .collect()
        };
        let titled = |(row, number): (&Outline, usize)| match cells(row) {
            cells if cells[0].is_empty() || (tallies[0].is_numeric() && self.convention.name.is_none()) => {
                (format!("header_{number}"), cells)
            }
            cells => (cells[0].clone(), cells),
        };
        let rows: Vec<_> = self.subheaders.iter().zip(2..).map(titled).collect();
        let mut seen = HashSet::new();
        if !rows.is_empty() && !names.iter().skip(1).all(|name| !name.is_empty() && seen.insert(name.clone()))
        {
            for column in (0..names.len())
                .filter(|&column| tallies[column].is_numeric() && (column > 0 || self.index_row.is_none()))
            {
                let levels = [&names[column]].into_iter().chain(rows.iter().map(|row| &row.1[column]));
                names[column] =
                    levels.filter(|level| !level.is_empty()).cloned().collect::<Vec<_>>().join(":");
            }
        }
        let index_names = self.index_row.iter().flat_map(cells);
        names
            .iter_mut()
            .zip(index_names)
            .filter(|(_, own)| !own.is_empty())
            .for_each(|(name, own)| *name = own);
        rows
    }
}

/// Warns if lines above the table are skipped as a title, because that is a guess. Lines that start with `#` are
/// plainly comments, and get no warning.
fn warn_of_titles(preview: &Preview, table_start: usize, head: &Chunk, path: &Path, context: &Context) {
    let mut titles = preview.rows.iter().filter(|row| row.start < table_start && !row.starts_with_hash);
    if let Some(title) = titles.next() {
        context.warn(format!(
            "{}: the lines above line {} are skipped as a title, starting with {}. `skip_lines` makes that certain.",
            path.display(),
            head.line_at(table_start),
            excerpt(&head.text[title.start..line_bounds(&head.text, title.start).0])
        ));
    }
}

pub fn delimiter_named(name: &str) -> Result<Delimiter> {
    Ok(Delimiter(match (name.to_ascii_lowercase().as_str(), name.as_bytes()) {
        ("tab" | "\\t", _) => b'\t',
        ("space" | "spaces" | "whitespace", _) => b' ',
        ("comma", _) => b',',
        ("semicolon", _) => b';',
        (_, &[byte]) if is_delimiter(byte) => byte,
        _ => {
            return Err(Error::settings(format!(
                "`delimiter` is {name:?}.\nGive one punctuation mark such as \",\" or \";\", or \"tab\" or \"space\"."
            )));
        }
    }))
}

/// Whether a byte may be used as a delimiter. Any ASCII byte may, except letters, digits, the double quote, line breaks
/// and the signs `.`, `+` and `-`.
fn is_delimiter(byte: u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric() && !b"\".+-\r\n".contains(&byte)
}

/// The delimiter that a line such as `sep=;` states. Excel reads and writes such a first line.
pub fn delimiter_stated_by(line: &[u8]) -> Option<Delimiter> {
    match *line {
        [b's', b'e', b'p', b'=', stated] if is_delimiter(stated) => Some(Delimiter(stated)),
        _ => None,
    }
}

fn decimal_named(name: &str) -> Result<Decimal> {
    match name.to_ascii_lowercase().as_str() {
        "." | "point" | "dot" => Ok(Decimal::Point),
        "," | "comma" => Ok(Decimal::Comma),
        _ => Err(Error::settings(format!("`decimal` is {name:?}.\nGive \".\" or \",\"."))),
    }
}
