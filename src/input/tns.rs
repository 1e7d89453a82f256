//! FROSTT's sparse tensors: a line for each entry, with its indices from 1 and then its value.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::Path;

use super::sink::{Header, Order, Sink};
use crate::config::{InputSettings, Samples};
use crate::error::{Error, IoContext, Result};
use crate::store::context::Context;

const LONGEST_LINE: usize = 1 << 16;
const BATCH: usize = 1 << 15;
/// Every index up to the largest gets a row of a factor, so one typo could ask for billions.
const LONGEST_AXIS: u64 = 1 << 28;

/// A run of entries.
#[derive(Default)]
pub struct Entries {
    /// For each axis, counting from 0.
    pub indices: Vec<Vec<u64>>,
    pub values: Vec<f64>,
    /// The line of each, counting from 1.
    pub lines: Vec<usize>,
}

/// Reads a tensor of order 2 as a matrix.
pub fn read(path: &Path, _: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let header = Header {
        rows: None,
        columns: None,
        dtype: None,
        entries: None,
        samples: Samples::Rows,
        order: Order::Any,
    };
    sink.begin(path, header)?;
    for_each_batch(path, context, |entries| match &entries.indices[..] {
        [rows, columns] => sink.entries(rows, columns, entries.values.as_slice().into()),
        axes => Err(Error::data(format!(
            "{} is a tensor of order {}, and a matrix has two axes.\nFactorise it with `tensor`.",
            path.display(),
            axes.len()
        ))),
    })
}

/// The number of indices on the first line that has any.
pub fn order(path: &Path) -> Result<usize> {
    let mut entries = Entries::default();
    Parser::open(path)?.fill(&mut entries, 1)?;
    Ok(entries.indices.len())
}

pub fn for_each_batch(
    path: &Path,
    context: &Context,
    mut take: impl FnMut(&Entries) -> Result<()>,
) -> Result<()> {
    let (mut parser, mut entries) = (Parser::open(path)?, Entries::default());
    let size = parser.file.metadata().during("examine", path)?.len();
    while parser.fill(&mut entries, BATCH)? {
        take(&entries)?;
        context.advance("decoding", parser.file.stream_position().during("read", path)?, size)?;
    }
    Ok(())
}

struct Parser<'p> {
    path: &'p Path,
    /// Shares its position with `text`.
    file: File,
    text: BufReader<Box<dyn Read>>,
    line: usize,
}

impl<'p> Parser<'p> {
    fn open(path: &'p Path) -> Result<Self> {
        let file = File::open(path).during("open", path)?;
        let mut bytes = BufReader::new(file.try_clone().during("open", path)?);
        let gzipped = bytes.fill_buf().during("read", path)?.starts_with(b"\x1f\x8b");
        let text: Box<dyn Read> =
            if gzipped { Box::new(flate2::bufread::MultiGzDecoder::new(bytes)) } else { Box::new(bytes) };
        Ok(Self { path, file, text: BufReader::with_capacity(1 << 16, text), line: 0 })
    }

    /// Replaces the entries with up to `most` more, and says whether there were any.
    fn fill(&mut self, entries: &mut Entries, most: usize) -> Result<bool> {
        entries.indices.iter_mut().for_each(Vec::clear);
        entries.values.clear();
        entries.lines.clear();
        let mut text = Vec::new();
        while entries.values.len() < most {
            text.clear();
            self.line += 1;
            let read = (&mut self.text).take(LONGEST_LINE as u64).read_until(b'\n', &mut text);
            match read.map_err(|why| {
                self.bad(&format!("it cannot be read: {why}.\nThe file is truncated or damaged."))
            })? {
                0 => break,
                LONGEST_LINE => {
                    return Err(self.bad(&format!("it reaches the limit of {LONGEST_LINE} bytes.")));
                }
                _ => {}
            }
            let content = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).trim_ascii();
            if !matches!(content.first(), None | Some(b'#' | b'%')) {
                self.parse(content, entries)?;
            }
        }
        Ok(!entries.values.is_empty())
    }

    fn parse(&self, line: &[u8], entries: &mut Entries) -> Result<()> {
        let mut tokens = line.split(u8::is_ascii_whitespace).filter(|token| !token.is_empty());
        let quoted = |token| format!("\"{:.40}\"", String::from_utf8_lossy(token));
        let (value, order) = (tokens.next_back().unwrap_or_default(), tokens.clone().count());
        if entries.indices.is_empty() {
            entries.indices.resize(order.max(2), Vec::new());
        }
        if order != entries.indices.len() {
            return Err(self.bad(&format!(
                "expected {} indices and a value, found {}.",
                entries.indices.len(),
                quoted(line)
            )));
        }
        for (indices, token) in entries.indices.iter_mut().zip(tokens) {
            match str::from_utf8(token).ok().and_then(|digits| digits.parse().ok()) {
                Some(index @ 1..=LONGEST_AXIS) => indices.push(index - 1),
                Some(0) => {
                    return Err(self.bad("an index is 0, and .tns counts from 1.\nAdd 1 to every index."));
                }
                _ => {
                    return Err(self.bad(&format!(
                        "the index {} is not a whole number from 1 to {LONGEST_AXIS}.",
                        quoted(token)
                    )));
                }
            }
        }
        let value = fast_float2::parse(value)
            .map_err(|_| self.bad(&format!("the value {} is not a number.", quoted(value))))?;
        entries.values.push(value);
        entries.lines.push(self.line);
        Ok(())
    }

    fn bad(&self, why: &str) -> Error {
        Error::data(format!("{}, line {}: {why}", self.path.display(), self.line))
    }
}
