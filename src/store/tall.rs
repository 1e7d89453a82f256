//! Storage for bytes that are read and written at any offset, in RAM or in scratch. It holds copies of the streamed
//! factor, sheets, archived traces and the like.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::RwLock;

use crate::error::{IoContext, Result};
use crate::runtime::{Context, fault_point, unpoisoned};

/// The number of bytes that one lock guards. It is small, so that threads working on different rows seldom wait.
const CHUNK: usize = 1 << 18;

/// A block of bytes that many threads read and write at once, each at different offsets.
pub enum Tall {
    Ram(Vec<RwLock<Vec<u8>>>),
    Disk { file: File, folder: PathBuf },
}

impl Tall {
    pub fn new(len: usize, in_ram: bool, context: &Context) -> Result<Self> {
        if in_ram {
            return Ok(Self::Ram(
                pieces(0..len).map(|(_, within, _)| RwLock::new(vec![0; within.len()])).collect(),
            ));
        }
        Ok(Self::Disk { file: context.scratch_file()?, folder: context.scratch.clone() })
    }

    /// Fills `out` with the bytes from offset `start`. They must have been written before.
    pub fn read(&self, start: usize, out: &mut [u8]) -> Result<()> {
        match self {
            Self::Disk { file, folder } => {
                file.read_exact_at(out, start as u64).during("read a scratch file in", folder)
            }
            Self::Ram(chunks) => {
                for (chunk, within, place) in pieces(start..start + out.len()) {
                    let chunk = unpoisoned(chunks[chunk].read());
                    out[place].copy_from_slice(&chunk[within]);
                }
                Ok(())
            }
        }
    }

    pub fn write(&self, start: usize, bytes: &[u8]) -> Result<()> {
        match self {
            Self::Disk { file, folder } => fault_point()
                .and_then(|()| file.write_all_at(bytes, start as u64))
                .during("write a scratch file in", folder),
            Self::Ram(chunks) => {
                for (chunk, within, place) in pieces(start..start + bytes.len()) {
                    let mut chunk = unpoisoned(chunks[chunk].write());
                    chunk[within].copy_from_slice(&bytes[place]);
                }
                Ok(())
            }
        }
    }

    /// Passes the bytes in `range` to `take`, a piece at a time.
    pub fn copy(&self, range: Range<usize>, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; CHUNK.min(range.len())];
        pieces(range.clone()).try_for_each(|(_, within, place)| {
            self.read(range.start + place.start, &mut buffer[..within.len()])?;
            take(&buffer[..within.len()])
        })
    }
}

/// Cuts a range at the edges of the chunks. Yields each chunk's index, the bytes within the chunk, and the same
/// bytes counted from the start of `range`.
fn pieces(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    (range.start / CHUNK..range.end.div_ceil(CHUNK)).map(move |chunk| {
        let start = range.start.max(chunk * CHUNK);
        let end = range.end.min((chunk + 1) * CHUNK);
        (chunk, start - chunk * CHUNK..end - chunk * CHUNK, start - range.start..end - range.start)
    })
}
