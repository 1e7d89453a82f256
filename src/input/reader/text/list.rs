//! Reads a list file, which has one name on each line, or a few names with tabs between them.

use std::ops::ControlFlow;

use super::file::{TextFile, last_line_end};
use super::lines::{decode, line_bounds};
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::locate::ByteSource;
use crate::runtime::Context;

/// Gives `take` the lines of a list file in batches, with the spaces around them trimmed. If every nonempty line has a
/// quoted cell, as when R writes a list, the quotes are removed and each line's cells are joined by tabs. If R numbered
/// the rows, the numbers and any header are removed too.
pub fn for_each_batch(
    list: &ByteSource,
    settings: &InputSettings,
    context: &Context,
    take: &mut dyn FnMut(Vec<&str>) -> Result<()>,
) -> Result<()> {
    let Some(Quoted { has_row_numbers, mut has_header }) = Quoted::of(list, settings, context)? else {
        return for_each_raw_batch(list, settings, context, &mut |lines| {
            take(lines).map(ControlFlow::Continue)
        });
    };
    for_each_raw_batch(list, settings, context, &mut |lines| {
        let mut plain = Vec::new();
        for line in lines {
            if line.is_empty() {
                plain.push(String::new());
            } else if !std::mem::take(&mut has_header) {
                let cells = quoted_cells(line).unwrap_or_default();
                plain.push(cells.get(usize::from(has_row_numbers)..).unwrap_or_default().join("\t"));
            }
        }
        take(plain.iter().map(String::as_str).collect()).map(ControlFlow::Continue)
    })
}

/// Gives `take` the lines in batches, trimmed of spaces but otherwise unchanged, until `take` returns `Break`.
pub fn for_each_raw_batch(
    list: &ByteSource,
    settings: &InputSettings,
    context: &Context,
    take: &mut dyn FnMut(Vec<&str>) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let mut source = TextFile::open(list, settings, context)?;
    while let Some(chunk) = source.next_chunk(last_line_end)? {
        let text = decode(&chunk.text);
        let mut lines = Vec::new();
        let mut start = 0;
        while start < text.len() {
            let (end, next) = line_bounds(text.as_bytes(), start);
            lines.push(text[start..end].trim());
            start = next;
        }
        if take(lines)?.is_break() {
            break;
        }
        context.check_cancelled()?;
    }
    Ok(())
}

/// The layout of a list file that has a quoted cell on every nonempty line.
struct Quoted {
    has_row_numbers: bool,
    has_header: bool,
}

impl Quoted {
    fn of(list: &ByteSource, settings: &InputSettings, context: &Context) -> Result<Option<Self>> {
        let mut is_quoted = true;
        let mut count = 0usize;
        // `from_first` says whether the lines start with row numbers that count up from 1. `from_second` says
        // the same of the lines below the first, which is then a header.
        let mut from_first = true;
        let mut from_second = true;
        for_each_raw_batch(list, settings, context, &mut |lines| {
            for line in lines.into_iter().filter(|line| !line.is_empty()) {
                let Some(cells) = quoted_cells(line) else {
                    is_quoted = false;
                    return Ok(ControlFlow::Break(()));
                };
                let is_row = |number: usize| cells.len() > 1 && line.starts_with(&format!("\"{number}\""));
                from_first &= is_row(count + 1);
                from_second &= count == 0 || is_row(count);
                count += 1;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        let has_header = from_second && count > 1;
        Ok(is_quoted.then_some(Self { has_row_numbers: from_first || has_header, has_header }))
    }
}

/// The cells of a line that has a quoted cell. It is `None` if the line has none, if its quotes seem to be part of a
/// name, or if they are malformed. Cells are separated by tabs if the line has any, and otherwise by commas or spaces.
fn quoted_cells(line: &str) -> Option<Vec<String>> {
    let separators: &[char] = if line.contains('\t') { &['\t'] } else { &[',', ' '] };
    let starts_with_a_number = line.split(separators).next()?.parse::<u64>().is_ok();
    // In a name such as `the "best" buy`, the quotes are part of the name.
    let is_quoted = line.starts_with('"') || starts_with_a_number || line.contains('\t');
    if !is_quoted || !line.contains('"') {
        return None;
    }
    cells(line, separators)
}

/// Splits a line into cells. It returns `None` if a quote is not closed, or if more of a cell follows its closing
/// quote.
pub fn cells(line: &str, separators: &[char]) -> Option<Vec<String>> {
    let mut cells = Vec::new();
    let mut letters = line.chars().peekable();
    loop {
        let mut cell = String::new();
        if letters.next_if_eq(&'"').is_some() {
            loop {
                // R's `write.table` escapes a quote with a backslash, and its `write.csv` doubles the quote.
                match letters.next()? {
                    '"' | '\\' if letters.next_if_eq(&'"').is_some() => cell.push('"'),
                    '"' => break,
                    letter => cell.push(letter),
                }
            }
        } else {
            cell.extend(std::iter::from_fn(|| letters.next_if(|letter| !separators.contains(letter))));
        }
        cells.push(cell);
        match letters.next() {
            None => return Some(cells),
            Some(letter) if separators.contains(&letter) => {}
            Some(_) => return None,
        }
    }
}
