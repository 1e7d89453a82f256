//! Reads FROSTT's `.tns` format for sparse tensors. Each line has one entry's indices, counted from 1, and then its
//! value.

use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::{
    Format, Header, Order, Sink, TextFile, error_at, excerpt, last_line_end, line_bounds, parse_number,
};
use crate::runtime::Context;

const MOST_AXES: usize = 1 << 15;
/// The largest index allowed. The factor of an axis has a row for every index up to the largest in the file,
/// so without a limit one typo could ask for billions of rows.
const LONGEST_AXIS: u64 = 1 << 28;

/// A batch of a tensor's entries, stored as parallel lists.
#[derive(Default)]
pub struct Entries {
    /// One list for each axis, with every entry's index along that axis, counted from 0.
    pub indices: Vec<Vec<u64>>,
    pub values: Vec<f64>,
    /// The line number of each entry in the file, counted from 1.
    pub lines: Vec<u64>,
}

pub const FORMAT: Format = Format { read, signatures: &[], extensions: &["tns"], has_columns: false };

/// Reads a `.tns` file that has two axes as a sparse matrix.
pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    sink.begin(part.name(), Header::unsized_text(Order::Any))?;
    for_each_batch(part, settings, context, |entries| match &entries.indices[..] {
        [rows, columns] => sink.entries(rows, columns, entries.values.as_slice().into()),
        axes => Err(Error::data(format!(
            "{} is a tensor of order {}, and a matrix has two axes.\nFactorise it with `tensor`.",
            part.name().display(),
            axes.len()
        ))),
    })
}

/// The tensor's number of axes, which is the number of indices on the file's first entry, or 0 if it has no entry.
pub fn order(part: &Part, settings: &InputSettings, context: &Context) -> Result<usize> {
    let mut file = TextFile::open(&part.bytes, settings, context)?;
    let mut entries = Entries::default();
    file.skip_lines(context, is_filler)?;
    if let Some((text, line)) = file.next_line()? {
        entries.add(&text, line).map_err(|why| error_at(part.name(), line, why))?;
    }
    Ok(entries.indices.len())
}

pub fn for_each_batch(
    part: &Part,
    settings: &InputSettings,
    context: &Context,
    mut take: impl FnMut(&Entries) -> Result<()>,
) -> Result<()> {
    let mut file = TextFile::open(&part.bytes, settings, context)?;
    let mut entries = Entries::default();
    while let Some(chunk) = file.next_chunk(last_line_end)? {
        entries.clear();
        let mut start = 0;
        let mut line = chunk.line_at(0);
        while start < chunk.text.len() {
            let (end, next) = line_bounds(&chunk.text, start);
            if !is_filler(&chunk.text[start..end]) {
                entries.add(&chunk.text[start..end], line).map_err(|why| error_at(part.name(), line, why))?;
            }
            start = next;
            line += 1;
        }
        if !entries.values.is_empty() {
            take(&entries)?;
        }
        file.report_progress(context)?;
    }
    Ok(())
}

fn is_filler(text: &[u8]) -> bool {
    matches!(content(text).first(), None | Some(b'#' | b'%'))
}

/// A line without its surrounding whitespace and byte-order mark. If files were concatenated, any line may
/// start with a byte-order mark.
fn content(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).trim_ascii()
}

impl Entries {
    /// Removes the entries, but keeps one list for each axis, so that later lines are checked against the same number
    /// of axes.
    fn clear(&mut self) {
        self.indices.iter_mut().for_each(Vec::clear);
        self.values.clear();
        self.lines.clear();
    }

    fn add(&mut self, text: &[u8], line: u64) -> Result<(), String> {
        let mut tokens = content(text).split(u8::is_ascii_whitespace).filter(|token| !token.is_empty());
        let value = tokens.next_back().unwrap_or_default();
        let order = tokens.clone().count();
        if order > MOST_AXES {
            return Err(format!("it has {order} indices, and the limit is {MOST_AXES}."));
        }
        if self.indices.is_empty() {
            self.indices.resize(order.max(2), Vec::new());
        }
        if order != self.indices.len() {
            return Err(format!(
                "expected {} indices and a value, found {}.",
                self.indices.len(),
                excerpt(text)
            ));
        }
        for (indices, token) in self.indices.iter_mut().zip(tokens) {
            match str::from_utf8(token).ok().and_then(|digits| digits.parse().ok()) {
                Some(index @ 1..=LONGEST_AXIS) => indices.push(index - 1),
                Some(0) => return Err("an index is 0, and .tns counts from 1.\nAdd 1 to every index.".into()),
                _ => {
                    return Err(format!(
                        "the index {} is not a whole number from 1 to {LONGEST_AXIS}.",
                        excerpt(token)
                    ));
                }
            }
        }
        self.values.push(
            parse_number(value).ok_or_else(|| format!("the value {} is not a number.", excerpt(value)))?,
        );
        self.lines.push(line);
        Ok(())
    }
}
