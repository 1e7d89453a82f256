//! Reads JSON metadata within the budget. Parsed JSON can take a hundred times as much memory as its text, so that
//! memory is estimated before the text is parsed.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use indicatif::HumanBytes;
use serde_json::Value;

use super::bytes::ByteSource;
use crate::error::{Error, IoContext, Result};
use crate::runtime::{Budget, Files, Use};

/// The number of copies of a text that exist while it is parsed.
const COPIES: usize = 3;

/// Estimates the bytes that a JSON text takes once it is parsed into a [`Value`].
pub fn weight(text: &[u8]) -> usize {
    let mut weight = COPIES * text.len();
    let mut is_quoted = false;
    let mut is_escaped = false;
    for &byte in text {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            b'{' => weight += 480,
            b'[' => weight += 320,
            b',' => weight += 160,
            _ => {}
        }
    }
    weight
}

fn room(budget: Budget) -> usize {
    budget.share(Use::Metadata).max(8 << 20)
}

/// Fails if the metadata of the file at `path`, which would take `bytes` in memory, does not fit the budget.
pub fn require_room(path: &Path, bytes: usize, budget: Budget) -> Result<()> {
    if bytes <= room(budget) {
        return Ok(());
    }
    Err(Error::settings(format!(
        "the metadata in {} take {} or more to read, which is too much for the budget.\n\
         Raise `memory` to at least {}MiB, or save the data with less metadata.",
        path.display(),
        HumanBytes(bytes as u64),
        budget.giving(Use::Metadata, bytes)
    )))
}

/// Reads a JSON file's text. Fails if the budget has no room to parse it.
pub fn read(path: &Path, files: &Files) -> Result<Vec<u8>> {
    require_room(path, (files.stat_of(path)?.size as usize).saturating_mul(COPIES), files.budget())?;
    let text = files.read(path)?;
    require_room(path, weight(&text), files.budget()).map(|()| text)
}

/// Parses a JSON file. Returns `Null` if the file is missing or is not JSON.
pub fn read_if_any(path: &Path, files: &Files) -> Result<Value> {
    if !files.is_file(path) {
        return Ok(Value::Null);
    }
    Ok(serde_json::from_slice(&read(path, files)?).unwrap_or_default())
}

/// Calls `take` with each line of a file. Fails at a line that the budget has no room to parse.
pub fn for_each_line(
    bytes: ByteSource,
    budget: Budget,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let path = bytes.name().to_owned();
    let too_long = (room(budget) / COPIES + 1) as u64;
    let mut lines = BufReader::new(bytes);
    let mut line = Vec::new();
    while lines.by_ref().take(too_long).read_until(b'\n', &mut line).during("read", &path)? > 0 {
        require_room(&path, weight(&line), budget)?;
        take(&line)?;
        line.clear();
    }
    Ok(())
}
