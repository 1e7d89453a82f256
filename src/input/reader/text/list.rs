//! A text file with a name on each line.

use super::file::{TextFile, last_line_end};
use super::lines::{decode, line_bounds};
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::locate::ByteSource;
use crate::runtime::Context;

/// Hands over the lines in batches, without the spaces around them.
pub fn for_each_batch(
    list: &ByteSource,
    settings: &InputSettings,
    context: &Context,
    take: &mut dyn FnMut(Vec<&str>) -> Result<()>,
) -> Result<()> {
    let mut source = TextFile::open(list, settings, context)?;
    while let Some(chunk) = source.next_chunk(last_line_end)? {
        let (text, mut lines, mut start) = (decode(&chunk.text), Vec::new(), 0);
        while start < text.len() {
            let (end, next) = line_bounds(text.as_bytes(), start);
            lines.push(text[start..end].trim());
            start = next;
        }
        take(lines)?;
        context.check_cancelled()?;
    }
    Ok(())
}
