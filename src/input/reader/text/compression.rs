//! Undoes the compression of a text file.

use std::io::{self, BufReader, Read};

use flate2::bufread::MultiGzDecoder;

use crate::input::reader::limits::MAX_DEFLATE_RATIO;

/// The most that one byte of a zstd stream can expand to. A block of four bytes can stand for 128 KiB.
const MAX_ZSTD_RATIO: u64 = 1 << 15;
/// The size of zstd window, in bytes, that is allowed whatever the budget. Compression levels up to 19 need no more.
const USUAL_WINDOW: usize = 8 << 20;

pub type Stream = Box<dyn Read + Send>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    /// The compression of a file that begins with `start`.
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            // The second form is a skippable frame, which `pzstd` writes first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            _ => Self::None,
        }
    }

    /// A file's name without the extension of its compression.
    pub fn plain_name(name: &str) -> &str {
        [".gz", ".zst", ".zstd"].iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(name)
    }

    pub fn largest_ratio(self) -> u64 {
        match self {
            Self::None => 1,
            Self::Gzip => MAX_DEFLATE_RATIO,
            Self::Zstd => MAX_ZSTD_RATIO,
        }
    }

    /// The decompressed stream. Reading a zstd stream fails if it needs a window larger than both [`USUAL_WINDOW`] and
    /// `room` rounded down to a power of two.
    pub fn undo(self, stream: Stream, room: usize) -> io::Result<Stream> {
        let buffered = |stream| BufReader::with_capacity(64 << 10, stream);
        Ok(match self {
            Self::None => stream,
            Self::Gzip => Box::new(MultiGzDecoder::new(buffered(stream))),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(buffered(stream))?;
                decoder.window_log_max(room.max(USUAL_WINDOW).ilog2().min(31))?;
                Box::new(decoder)
            }
        })
    }

    /// Whether a read failed because the stream's window is larger than [`Self::undo`] allowed.
    pub fn lacks_room(cause: &io::Error) -> bool {
        cause.to_string().contains("requires too much memory")
    }
}
