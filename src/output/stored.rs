//! Files that are checksummed as they are written, so that damage shows when they are read.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, IoContext, Result};
use crate::store::durable::NewFile;

/// What a file was when it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    bytes: u64,
    crc32: u32,
}

impl Seal {
    pub fn verify(self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Err(damaged(path, "it is missing"));
        }
        let mut file = BufReader::with_capacity(1 << 18, File::open(path).during("open", path)?);
        let (mut hasher, mut bytes) = (crc32fast::Hasher::new(), 0);
        while let piece @ [_, ..] = file.fill_buf().during("read", path)? {
            hasher.update(piece);
            let len = piece.len();
            bytes += len as u64;
            file.consume(len);
        }
        if bytes != self.bytes {
            return Err(damaged(path, format!("it has {bytes} bytes, and {} were written", self.bytes)));
        }
        if hasher.finalize() == self.crc32 {
            Ok(())
        } else {
            Err(damaged(path, "its checksum does not match"))
        }
    }
}

pub fn damaged(path: &Path, sign: impl Display) -> Error {
    Error::data(format!(
        "{} is damaged or has been edited: {sign}.\nRestore it from a copy, or run the job again.",
        path.display()
    ))
}

pub struct SealedFile {
    file: NewFile,
    hasher: crc32fast::Hasher,
    bytes: u64,
}

impl SealedFile {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { file: NewFile::create(path)?, hasher: crc32fast::Hasher::new(), bytes: 0 })
    }

    pub fn finish(self) -> Result<Seal> {
        self.file.finish()?;
        Ok(Seal { bytes: self.bytes, crc32: self.hasher.finalize() })
    }
}

impl Write for SealedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<Seal> {
    let mut file = SealedFile::create(path)?;
    file.write_all(bytes).during("write", path)?;
    file.finish()
}
