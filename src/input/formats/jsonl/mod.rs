//! JSON Lines: a table with an object on each line.
//!
//! Any line may add a key or widen its type, so the file is read twice: once for its columns, and once for their
//! values. Arrow's JSON reader is not used, since its errors name no line and it infers types on one thread.

mod columns;
mod lines;

use arrow::array::RecordBatch;

use self::columns::Columns;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::table::{LazyBatch, Outline};
use crate::input::reader::{
    Chunk, Format, Roles, Sink, Table, TextFile, foreign, last_line_end, limits, text, vectors,
};
use crate::runtime::Context;

pub const FORMAT: Format =
    Format { read, signatures: &[], extensions: &["jsonl", "ndjson"], has_columns: true };

/// Whether a file's first bytes look like JSON Lines: they start with `{`, and a quoted key follows on the same line.
pub fn opens_an_object(opening: &[u8]) -> bool {
    let text = opening.strip_prefix(b"\xef\xbb\xbf").unwrap_or(opening).trim_ascii_start();
    text.strip_prefix(b"{").is_some_and(|rest| rest.iter().find(|&&byte| byte != b' ') == Some(&b'"'))
}

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let open = || TextFile::open(&part.bytes, settings, context);
    let mut columns = Columns::default();
    text::parse_in_order(
        &mut open()?,
        context,
        last_line_end,
        |chunk| Columns::of(chunk, path),
        |more| {
            columns.absorb(more);
            limits::table_width(path, columns.count(), context)
        },
    )?;
    if columns.rows == 0 && settings.path == [path] {
        return Err(Error::data(format!("{} is empty: it has no rows.", path.display())));
    } else if columns.rows == 0 {
        return Ok(());
    }
    if columns.is_one_nested_object() && settings.text_column.is_none() {
        return Err(Error::data(format!(
            "{} is a JSON document, which is not read.\n{}",
            path.display(),
            foreign::LINES
        )));
    }
    if settings.id_columns.is_empty() && !settings.looks_for_documents && settings.text_column.is_none() {
        columns.mixed().take(4).for_each(|name| {
            context.warn(format!(
                "the key {name:?} of {} mixes text with numbers, and is read as a label. `id_columns` makes that certain.",
                path.display()
            ))
        });
    }

    let mut source = open()?;
    let head = source.head()?;
    let first = columns.batch(&head, path, context)?;
    source.put_back(head, 0);
    let top = |column: usize| Ok(vec![first.column(column).clone()]);
    let outline = Outline { schema: first.schema(), rows: columns.rows, top: &top };
    let table = Table::new(part.into(), outline, settings, context, sink)?;
    let width = match table.roles {
        Roles::Vector { column, .. } => vectors::width(first.column(column)).or(columns.first_length(column)),
        _ => None,
    };
    drop(first);
    table.begin(Some(columns.rows), width, sink)?;
    send_rows(&mut source, &columns, &table, width.unwrap_or(0), context, sink)
}

fn send_rows(
    source: &mut TextFile,
    columns: &Columns,
    table: &Table<'_>,
    width: usize,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let path = table.path;
    let wanted = sink.wanted_lines().unwrap_or(0..columns.rows);
    let mut end = 0;
    let consume = |batch: RecordBatch| {
        let start = end;
        end += batch.num_rows();
        let rows = wanted.start.clamp(start, end) - start..wanted.end.clamp(start, end) - start;
        let decode = |columns: &[usize]| batch.project(columns).map_err(Error::data);
        table.send_batch(
            &LazyBatch { start, rows: batch.num_rows(), decode: &decode },
            rows,
            width,
            context,
            sink,
        )
    };
    text::parse_in_order(
        source,
        context,
        last_line_end,
        |chunk: &Chunk| columns.batch(chunk, path, context),
        consume,
    )
}
