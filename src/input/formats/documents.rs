//! Reads text files, each of which is one document.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use indicatif::HumanBytes;

use crate::config::{InputSettings, absolute};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::locate::location::name_of;
use crate::input::reader::{Axis, Format, Header, Order, Sink, TextFile, limits};
use crate::runtime::Context;

pub const FORMAT: Format = Format { read, signatures: &[], extensions: &[], has_columns: false };

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let Some(content) = TextFile::open(&part.bytes, settings, context)?.rest()? else {
        return Err(Error::settings(format!(
            "{} has more than {}, which is too long for a document in this budget.\nSplit it, or raise `memory`.",
            path.display(),
            HumanBytes(limits::longest_line(context) as u64)
        )));
    };
    if content.text.contains(&0) {
        return Err(Error::data(format!(
            "{} is not text, and every file is read as a document.\nChoose the documents with a glob, such as '*.txt'.",
            path.display()
        )));
    }
    let text = content.as_utf8(path)?;
    sink.begin(path, Header { rows: Some(1), ..Header::unsized_text(Order::Rows) })?;
    if settings.format.is_none() {
        sink.remark("each file is a document".into());
    }
    sink.labels(Axis::Rows, file_labels(part, settings)?)?;
    sink.documents(None, &StringArray::from(vec![text]))
}

/// The labels of a file that is one sample: its name, its folder, and any `key=value` folders above it.
pub fn file_labels(part: &Part, settings: &InputSettings) -> Result<RecordBatch> {
    let own = [
        ("file", Some(name_of(part.name()).into_owned())),
        ("folder", Some(folder_of(part.name(), settings))),
    ];
    let keys = part.partitions.iter().filter(|(key, _)| key != "file" && key != "folder");
    let labels = own.into_iter().chain(keys.map(|(key, value)| (key.as_str(), value.clone())));
    let columns =
        labels.map(|(name, value)| (name, Arc::new(StringArray::from(vec![value])) as ArrayRef, true));
    RecordBatch::try_from_iter_with_nullable(columns).map_err(Error::data)
}

/// The `folder` label of a file: the path of the folders between the input that the user named and the file. If there
/// are none, or the user named more than 64 paths, it is the name of the folder that the file is in.
fn folder_of(file: &Path, settings: &InputSettings) -> String {
    let file = absolute(file);
    let folder = file.parent().unwrap_or(&file);
    let shared = |root: &Path| root.components().zip(folder.components()).take_while(|(a, b)| a == b).count();
    // If the user named many paths, they are most likely the files themselves. They are not searched, since comparing
    // every file with all of them would be slow.
    let named = match &settings.path[..] {
        few if few.len() <= 64 => few.iter().map(|root| shared(&absolute(root))).max(),
        _ => None,
    };
    let between: Vec<_> =
        folder.iter().skip(named.unwrap_or(usize::MAX)).map(|step| step.to_string_lossy()).collect();
    if between.is_empty() { name_of(folder).into_owned() } else { between.join("/") }
}

/// Whether the start of a file looks like prose rather than a table. Prose has more spaces than delimiters, few
/// numbers, no zero byte, and a first line that does not look like a table's header.
pub fn is_prose(opening: &[u8]) -> bool {
    let count = |text: &[u8], wanted: &[u8]| text.iter().filter(|byte| wanted.contains(byte)).count();
    let tokens = || opening.split(|byte| b" \t\r\n,;|".contains(byte)).filter(|token| !token.is_empty());
    let numbers = tokens().filter(|token| token.iter().any(u8::is_ascii_digit)).count();
    let lines: Vec<_> = opening.split(|&byte| byte == b'\n').take(3).map(<[u8]>::trim_ascii).collect();
    let has_header = |delimiter: u8| {
        let cells = || lines[0].split(|&byte| byte == delimiter);
        let is_title =
            |cell: &[u8]| !cell.starts_with(b" ") && !cell.ends_with(b".") && count(cell, b" ") < 3;
        cells().count() > 1
            && cells().all(is_title)
            && lines.get(1).is_some_and(|next| next.contains(&delimiter))
    };
    !opening.contains(&0)
        && count(opening, b" ") > count(opening, b"\t,;|")
        && 4 * numbers < tokens().count()
        && !b"\t,;|".iter().copied().any(has_header)
}

#[cfg(test)]
mod tests {
    use super::is_prose;

    #[test]
    fn prose_is_told_from_tables() {
        assert!(is_prose(b"Rates rise\n\nThe bank, as expected, raised its rate to 4% on Monday."));
        assert!(is_prose(b"From: a@b.org\nSubject: Re: bikes, again\n\nWell, I would not buy it."));
        assert!(!is_prose(b"id\tbody\n1\tThe bank raised its rate on Monday, as all had expected\n"));
        assert!(!is_prose(b"apple 3\npear 5\nplum 1\n"));
        assert!(!is_prose(b"apple,pear,plum\n"));
    }
}
