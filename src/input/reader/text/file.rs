//! Reads a text file in chunks of whole lines, undoing any compression and converting the text to UTF-8.

use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::HumanBytes;

use super::compression::{Compression, Stream};
use super::lines::{count_line_ends, error_at, line_bounds};
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::ByteSource;
use crate::input::reader::foreign;
use crate::input::reader::limits::{self, MAX_LINE};
use crate::runtime::{Budget, Context, Use};

/// The usual size of a chunk. It is small enough that a chunk and its parsed values stay in a core's cache.
const CHUNK_BYTES: usize = 128 << 10;

/// Some consecutive whole lines of a file.
pub struct Chunk {
    pub text: Vec<u8>,
    first_line: u64,
}

impl Chunk {
    /// The line number in the file, counted from 1, of byte `at` of this chunk.
    pub fn line_at(&self, at: usize) -> u64 {
        self.first_line + count_line_ends(&self.text[..at])
    }

    /// The chunk as text. If a byte is not valid UTF-8, it fails and names that line. It does not guess another
    /// encoding, since a wrong guess would silently change the words of documents.
    pub fn as_utf8(&self, path: &Path) -> Result<&str> {
        str::from_utf8(&self.text).map_err(|flaw| {
            let message = "the text is not UTF-8.\nMend it, or set `encoding`, as to \"windows-1252\".";
            error_at(path, self.line_at(flaw.valid_up_to()), message)
        })
    }
}

/// The length of the whole lines at the start of `text`, or `None` if there are none. A line ending that begins at the
/// very last byte does not count, since that byte may be the first half of a CRLF.
pub fn last_line_end(text: &[u8]) -> Option<usize> {
    let at = memchr::memrchr2(b'\n', b'\r', &text[..text.len().checked_sub(1)?])?;
    Some(line_bounds(text, at).1)
}

pub struct TextFile {
    path: PathBuf,
    stream: Stream,
    /// Text that has been read from the stream and not yet returned in a chunk.
    pending: Vec<u8>,
    next_line: u64,
    exhausted: bool,
    longest_line: usize,
    budget: Budget,
    bytes_read: Arc<AtomicU64>,
    file_bytes: u64,
    compression: Compression,
}

impl TextFile {
    /// Opens a text file. A byte-order mark overrides the `encoding` setting. With neither, the bytes are left as
    /// they are unless they look like UTF-16.
    pub fn open(bytes: &ByteSource, settings: &InputSettings, context: &Context) -> Result<Self> {
        let path = bytes.name();
        let file = bytes.clone();
        bytes.announce(0..bytes.size());
        let named = settings.encoding.as_deref().map(encoding_named).transpose()?;
        let bytes_read = Arc::<AtomicU64>::default();
        let mut stream: Stream = Box::new(Counted { file, bytes_read: Arc::clone(&bytes_read) });

        let compression = Compression::of(&peek(&mut stream, path)?);
        stream = compression
            .undo(stream, limits::largest_buffer(context))
            .map_err(|cause| read_error(path, &cause))?;
        let start = peek(&mut stream, path)?;
        foreign::refuse_binary(path, &start)?;
        let marked = Encoding::for_bom(&start);
        if let Some((_, length)) = marked {
            stream.read_exact(&mut [0; 3][..length]).map_err(|cause| read_error(path, &cause))?;
        }
        let encoding = marked.map(|(encoding, _)| encoding).or(named).or_else(|| unmarked_utf16(&start));
        if encoding.is_some_and(|encoding| encoding != UTF_8) {
            stream = Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(stream));
        }
        Ok(Self {
            path: path.to_owned(),
            stream,
            budget: context.budget,
            pending: Vec::new(),
            next_line: 1,
            exhausted: false,
            longest_line: limits::longest_line(context),
            bytes_read,
            file_bytes: bytes.size(),
            compression,
        })
    }

    /// An upper bound on the number of ASCII characters in the file, after any compression is undone.
    pub fn most_bytes(&self) -> u64 {
        self.file_bytes.saturating_mul(self.compression.largest_ratio())
    }

    pub fn report_progress(&self, context: &Context) -> Result<()> {
        context.advance("decoding", self.bytes_read.load(Ordering::Relaxed), self.file_bytes)
    }

    /// Reads the next chunk, or `None` at the end of the file. `cut` says where the chunk may end: given some
    /// text, it returns the offset just past the last complete record, or `None` if there is none.
    pub fn next_chunk(&mut self, cut: impl Fn(&[u8]) -> Option<usize>) -> Result<Option<Chunk>> {
        let mut wanted = CHUNK_BYTES;
        let length = loop {
            self.fill(wanted)?;
            if self.exhausted && self.pending.len() <= wanted {
                break self.pending.len();
            }
            match cut(&self.pending[..wanted]) {
                Some(length) => break length,
                None if wanted >= self.longest_line => return Err(self.line_too_long()),
                None => wanted = (2 * wanted).min(self.longest_line),
            }
        };
        if length == 0 {
            return Ok(None);
        }
        let rest = self.pending.split_off(length);
        let chunk = Chunk { text: std::mem::replace(&mut self.pending, rest), first_line: self.next_line };
        self.next_line = chunk.line_at(length);
        Ok(Some(chunk))
    }

    /// Reads all the rest of the file as one chunk. Returns `None` if that text is longer than the limit for one line.
    pub fn rest(&mut self) -> Result<Option<Chunk>> {
        let mut wanted = 1 << 12;
        while !self.exhausted && self.pending.len() <= self.longest_line {
            self.fill(wanted)?;
            wanted = (4 * wanted).min(self.longest_line + 1);
        }
        let chunk = Chunk { text: std::mem::take(&mut self.pending), first_line: self.next_line };
        Ok(self.exhausted.then_some(chunk))
    }

    /// Reads the next chunks and joins them, until they have enough lines to show how a table is laid out.
    pub fn head(&mut self) -> Result<Chunk> {
        let mut head = Chunk { text: Vec::new(), first_line: self.next_line };
        let limits = [(1000, 2 * CHUNK_BYTES), (12, 2 * self.longest_line)];
        let is_short = |lines, bytes| limits.iter().any(|limit| lines < limit.0 && bytes < limit.1);
        while is_short(self.next_line - head.first_line, head.text.len()) {
            let Some(chunk) = self.next_chunk(last_line_end)? else { break };
            head.text.extend(chunk.text);
        }
        Ok(head)
    }

    /// Puts back the latest chunk from byte `start` on, so that the next read returns that text again.
    pub fn put_back(&mut self, mut chunk: Chunk, start: usize) {
        self.next_line = chunk.line_at(start);
        chunk.text.drain(..start);
        chunk.text.append(&mut self.pending);
        self.pending = chunk.text;
    }

    /// Skips lines until it reaches one for which `unwanted` is false.
    pub fn skip_lines(&mut self, context: &Context, mut unwanted: impl FnMut(&[u8]) -> bool) -> Result<()> {
        while let Some(chunk) = self.next_chunk(last_line_end)? {
            let mut start = 0;
            while start < chunk.text.len() {
                let (end, next) = line_bounds(&chunk.text, start);
                if !unwanted(&chunk.text[start..end]) {
                    self.put_back(chunk, start);
                    return Ok(());
                }
                start = next;
            }
            self.report_progress(context)?;
        }
        Ok(())
    }

    /// Reads the next line. Returns its text without the line ending, and its line number.
    pub fn next_line(&mut self) -> Result<Option<(Vec<u8>, u64)>> {
        let Some(chunk) = self.next_chunk(last_line_end)? else { return Ok(None) };
        let (end, next) = line_bounds(&chunk.text, 0);
        let line = (chunk.text[..end].to_vec(), chunk.first_line);
        self.put_back(chunk, next);
        Ok(Some(line))
    }

    fn fill(&mut self, wanted: usize) -> Result<()> {
        let lacking = wanted.saturating_sub(self.pending.len());
        if lacking > 0 && !self.exhausted {
            self.pending.reserve_exact(lacking);
            let read = self.stream.by_ref().take(lacking as u64).read_to_end(&mut self.pending);
            self.exhausted = read.map_err(|cause| read_error(&self.path, &cause))? < lacking;
        }
        Ok(())
    }

    fn line_too_long(&mut self) -> Error {
        // The rest of the line is read and discarded, to learn what budget the line would need.
        let mut rest = 0;
        let mut buffer = [0; 1 << 14];
        while let Ok(count @ 1..) = self.stream.read(&mut buffer)
            && rest < MAX_LINE
        {
            let end = memchr::memchr(b'\n', &buffer[..count]);
            rest += end.unwrap_or(count);
            if end.is_some() {
                break;
            }
        }
        // The `memory` that the error suggests has room for twice this line's length, since later lines may be longer.
        let wanted = (2 * (self.pending.len() + rest)).min(MAX_LINE);
        let remedy = if self.longest_line < MAX_LINE {
            format!(", or raise `memory` to {}MiB", self.budget.giving(Use::Line, wanted))
        } else {
            String::new()
        };
        let limit = HumanBytes(self.longest_line as u64);
        let message = format!(
            "the line is longer than the limit of {limit}.\n\
             Check that the file is text and that every quote is closed{remedy}."
        );
        error_at(&self.path, self.next_line, message)
    }
}

/// A file that counts the raw bytes read from it, before any decompression, for progress reports.
struct Counted {
    file: ByteSource,
    bytes_read: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.bytes_read.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// Returns the first bytes of a stream without consuming them.
fn peek(stream: &mut Stream, path: &Path) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    stream.by_ref().take(512).read_to_end(&mut start).map_err(|cause| read_error(path, &cause))?;
    let rest = std::mem::replace(stream, Box::new(io::empty()));
    *stream = Box::new(Cursor::new(start.clone()).chain(rest));
    Ok(start)
}

/// The error for a failed read. A cause without an OS error code is assumed to come from the decompressor. The file is
/// then reported as damaged, unless its zstd window was too large for the budget.
fn read_error(path: &Path, cause: &io::Error) -> Error {
    if cause.raw_os_error().is_some() {
        return Error::io("read", path, cause);
    }
    if Compression::lacks_room(cause) {
        return Error::settings(format!(
            "{} was compressed with a window that is too large for the budget.\nRaise `memory` to eight times the window, or compress it again without `--long`.",
            path.display()
        ));
    }
    Error::data(format!(
        "{} is truncated or damaged: {cause}.\nCopy or download the file again.",
        path.display()
    ))
}

fn encoding_named(name: &str) -> Result<&'static Encoding> {
    // Python's and Windows's names for encodings are translated to the WHATWG labels that `encoding_rs` knows.
    let label = match name.to_ascii_lowercase().replace(['_', '-'], "").as_str() {
        "utf8sig" => "utf-8",
        "utf16" | "utf16le" => "utf-16le",
        "utf16be" => "utf-16be",
        "latin1" => "latin1",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" => "macintosh",
        _ => name,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Error::settings(format!(
            "`encoding` is {name:?}, which is not a known encoding.\n\
             Use a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"."
        ))
    })
}

/// Detects UTF-16 that has no byte-order mark. Digits and separators in UTF-16 have a zero in every other byte.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |parity| start.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (0, odd) if odd > start.len() / 4 => Some(UTF_16LE),
        (even, 0) if even > start.len() / 4 => Some(UTF_16BE),
        _ => None,
    }
}
