//! Works out how a table is written, from its first rows and the settings.

use std::path::Path;

use super::cells::Delimiter;
use super::columns::{self, ColumnTally};
use super::header;
use super::number::Decimal;
use super::preview::{Outline, Preview};
use crate::config::{InputFormat, InputSettings};
use crate::error::{Error, Result};
use crate::input::reader::{Chunk, Kind, Roles, TextFile, error_at, excerpt, limits, line_bounds, roles};
use crate::runtime::Context;

pub struct Dialect {
    pub delimiter: Delimiter,
    pub decimal: Decimal,
    /// `column_1` and so on, where the file gives none.
    pub names: Vec<String>,
    pub has_header: bool,
    pub tallies: Vec<ColumnTally>,
    pub roles: Roles,
    /// Columns with neither a name nor a value, such as a trailing delimiter makes.
    pub blank: Vec<bool>,
    /// False where a name had to be read as Windows-1252.
    pub is_utf8: bool,
}

impl Dialect {
    /// Leaves `source` at the first row of data.
    pub fn read(
        source: &mut TextFile,
        path: &Path,
        settings: &InputSettings,
        context: &Context,
    ) -> Result<Self> {
        let mut delimiter = settings.delimiter.as_deref().map(delimiter_named).transpose()?;
        let decimal = settings.decimal.as_deref().map(decimal_named).transpose()?;
        let mut to_skip = settings.skip_lines.unwrap_or(0);
        source.skip_lines(context, |line| {
            // Excel's way of stating the delimiter.
            if let (0, [b's', b'e', b'p', b'=', stated]) = (to_skip, line)
                && is_delimiter(*stated)
            {
                delimiter.get_or_insert(Delimiter(*stated));
                return true;
            }
            // GenePattern's GCT opens with its version and then its shape.
            if to_skip == 0 && line.trim_ascii_end() == b"#1.2" {
                to_skip = 2;
            }
            let is_unwanted = to_skip > 0 || line.is_empty();
            to_skip = to_skip.saturating_sub(1);
            is_unwanted
        })?;
        let head = source.head()?;
        let usual = Delimiter(if settings.format == Some(InputFormat::Tsv) { b'\t' } else { b',' });
        let preview = match delimiter {
            Some(delimiter) => Preview::new(&head.text, delimiter),
            None => Preview::detect(&head.text, usual),
        };
        limits::table_width(path, preview.rows.iter().map(|row| row.cells).max().unwrap_or(0), context)?;
        let top = header::find(&preview, settings.header)
            .map_err(|(at, why)| error_at(path, head.line_at(at), why))?;
        let data = &preview.rows[top.first_data..];
        let Some(start) = data.first().map(|row| row.start) else {
            return Err(Error::data(format!(
                "{} has no rows of numbers.\nIf they start far down the file, set `skip_lines`.",
                path.display()
            )));
        };
        warn_of_titles(&preview, top.header.map_or(start, |row| row.start), &head, path, context);

        let mut dialect = Self::of(&preview, top.header, data, path, settings, context)?;
        let mut holds_values = vec![false; preview.width];
        dialect.value_columns().iter().for_each(|&column| holds_values[column] = true);
        let wanted = |column: usize| holds_values.get(column) == Some(&true);
        dialect.decimal = decimal.unwrap_or_else(|| columns::decimal_mark(&preview, data, wanted));
        source.put_back(head, start);
        Ok(dialect)
    }

    fn of(
        preview: &Preview,
        header: Option<Outline>,
        data: &[Outline],
        path: &Path,
        settings: &InputSettings,
        context: &Context,
    ) -> Result<Self> {
        let tallies = columns::tally(preview, data);
        let used = tallies.iter().rposition(|tally| tally.filled > 0).map_or(0, |last| last + 1);
        let mut names: Vec<String> = match header {
            Some(row) => preview.cells(&row).take(row.used).map(|cell| cell.text().into()).collect(),
            None => (1..=used).map(|number| format!("column_{number}")).collect(),
        };
        // R gives the column of row names no cell in the header.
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
        let blank: Vec<bool> =
            names.iter().zip(&tallies).map(|(name, tally)| name.is_empty() && tally.filled == 0).collect();

        let first_used = blank.iter().position(|blank| !blank);
        let kind = |column: usize| match &tallies[column] {
            _ if blank[column] => Kind::Other,
            _ if Some(column) == first_used && names[column].is_empty() => Kind::Index,
            tally if tally.is_numeric() || settings.columns.contains(&names[column]) => Kind::Number,
            _ => Kind::Text,
        };
        let kinds: Vec<_> =
            names.iter().enumerate().map(|(column, name)| (name.as_str(), kind(column))).collect();
        let roles = roles::choose(path, &kinds, settings)?;
        if let Some(column) = tallies.iter().position(ColumnTally::is_mixed)
            && [&settings.columns, &settings.id_columns, &settings.triples].iter().all(|list| list.is_empty())
        {
            context.warn(format!(
                "column {:?} of {} mixes text with numbers, and is read as a label. `id_columns` makes that certain.",
                names[column],
                path.display()
            ));
        }
        let (delimiter, has_header) = (preview.delimiter, header.is_some());
        let is_utf8 = header.is_none_or(|row| str::from_utf8(&preview.text[row.start..row.end]).is_ok());
        Ok(Self { delimiter, decimal: Decimal::Unknown, names, has_header, tallies, roles, blank, is_utf8 })
    }

    pub fn value_columns(&self) -> &[usize] {
        match &self.roles {
            Roles::Wide { features, .. } => features,
            Roles::Vector { column, .. } => std::slice::from_ref(column),
            Roles::Long(columns) => &columns[columns.len() - 1..],
        }
    }

    /// The labels of a wide table, or the keys of a long one.
    pub fn label_columns(&self) -> &[usize] {
        match &self.roles {
            Roles::Wide { labels, .. } | Roles::Vector { labels, .. } => labels,
            Roles::Long(columns) => &columns[..columns.len() - 1],
        }
    }
}

/// Comments ask to be skipped, but that other lines are titles is only a guess.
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

fn delimiter_named(name: &str) -> Result<Delimiter> {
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

/// Whether a byte can separate cells without being part of a number.
fn is_delimiter(byte: u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric() && !b"\".+-\r\n".contains(&byte)
}

fn decimal_named(name: &str) -> Result<Decimal> {
    match name.to_ascii_lowercase().as_str() {
        "." | "point" | "dot" => Ok(Decimal::Point),
        "," | "comma" => Ok(Decimal::Comma),
        _ => Err(Error::settings(format!("`decimal` is {name:?}.\nGive \".\" or \",\"."))),
    }
}
