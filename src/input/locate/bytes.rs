//! The bytes that a reader decodes, wherever they are.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, IoContext, Result};
use crate::runtime::Context;
use crate::store::SteadyFile;

/// A place that any thread can read from by position.
pub trait ReadAt: Send + Sync {
    fn read_at(&self, out: &mut [u8], at: u64) -> io::Result<usize>;
}

impl ReadAt for File {
    fn read_at(&self, out: &mut [u8], at: u64) -> io::Result<usize> {
        FileExt::read_at(self, out, at)
    }
}

/// Each clone is a stream with a position of its own.
#[derive(Clone)]
pub struct ByteSource {
    name: Arc<Path>,
    /// The name is the path of a file that holds the bytes.
    is_local: bool,
    place: Arc<dyn ReadAt>,
    size: u64,
    position: u64,
}

impl ByteSource {
    pub fn new(name: &Path, size: u64, place: impl ReadAt + 'static) -> Self {
        Self { name: name.into(), is_local: false, place: Arc::new(place), size, position: 0 }
    }

    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).during("open", path)?;
        Ok(Self { is_local: true, ..Self::new(path, file.metadata().during("examine", path)?.len(), file) })
    }

    /// For messages.
    pub fn name(&self) -> &Path {
        &self.name
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn starting_at(&self, position: u64) -> Self {
        Self { position, ..self.clone() }
    }

    /// Up to `len` bytes: fewer only where they end.
    pub fn piece(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (len as u64).min(self.size.saturating_sub(at)) as usize];
        self.starting_at(at).read_exact(&mut bytes).during("read", &self.name).map(|()| bytes)
    }

    /// A file with these bytes, for what can read nothing else. A copy lasts until the result is dropped.
    pub fn local_path(&self, context: &Context) -> Result<Box<dyn AsRef<Path>>> {
        if self.is_local {
            return Ok(Box::new(self.name.clone()));
        }
        let mut copy =
            tempfile::NamedTempFile::new_in(&context.scratch).during("write to", &context.scratch)?;
        io::copy(&mut self.starting_at(0), &mut copy).during("copy", &self.name)?;
        Ok(Box::new(copy))
    }

    /// Whether another program holds the lock that HDF5 takes to write a file.
    pub fn is_locked(&self) -> bool {
        let is_held = |file: File| matches!(file.try_lock_shared(), Err(std::fs::TryLockError::WouldBlock));
        self.is_local && File::open(&self.name).is_ok_and(is_held)
    }

    /// The bytes as the engine can read them in place.
    pub fn steady_file(&self, context: &Context) -> Result<Arc<SteadyFile>> {
        SteadyFile::adopt(File::open(&*self.local_path(context)?).during("open", &self.name)?, &self.name)
    }
}

impl Read for ByteSource {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.place.read_at(out, self.position).inspect(|&count| self.position += count as u64)
    }
}

impl Seek for ByteSource {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        position.inspect(|&at| self.position = at).ok_or(io::ErrorKind::InvalidInput.into())
    }
}

/// Runs a library's decoder, which may panic on a damaged file where it should fail.
pub fn guarded<T, E: std::fmt::Display>(
    path: &Path,
    format: &str,
    decode: impl FnOnce() -> Result<T, E>,
) -> Result<T> {
    let why = match std::panic::catch_unwind(std::panic::AssertUnwindSafe(decode)) {
        Ok(Ok(decoded)) => return Ok(decoded),
        Ok(Err(why)) => why.to_string(),
        Err(_) => "its content contradicts itself".into(),
    };
    Err(undecodable(path, format, &why))
}

fn undecodable(path: &Path, format: &str, why: &str) -> Error {
    let signs = [
        "not supported",
        "unsupported",
        "not yet implemented",
        "nyi:",
        "feature is disabled",
        "disabled feature",
    ];
    let is_unread = signs.iter().any(|sign| why.to_lowercase().contains(sign));
    let (path, why) =
        (path.display(), why.rsplit("error: ").next().unwrap_or_default().trim_end_matches('.'));
    Error::data(if is_unread {
        format!(
            "{path} uses a part of {format} that is not read: {why}.\nSave it again without that: unencrypted, with numbers of up to 64 bits, and with zstd or no compression."
        )
    } else {
        format!(
            "{path} is not a readable {format} file: {why}.\nIt is truncated or damaged, or in another format."
        )
    })
}
