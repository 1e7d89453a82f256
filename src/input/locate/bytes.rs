//! The bytes of a file that a reader decodes, whether the file is local or remote.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, IoContext, Result};
use crate::runtime::files::{Download, Files, Local};
use crate::store::SteadyFile;

#[derive(Clone)]
enum Place {
    Disk(Arc<File>, Arc<Path>),
    Elsewhere(Arc<Download>),
}

/// A readable and seekable file, local or remote. Each clone has a position of its own.
#[derive(Clone)]
pub struct ByteSource {
    name: Arc<Path>,
    place: Place,
    size: u64,
    position: u64,
}

impl ByteSource {
    pub fn open(path: &Path, files: &Files) -> Result<Self> {
        let (size, place) = match files.download(path)? {
            Some(download) => (download.size, Place::Elsewhere(download)),
            None => {
                let file = File::open(path).during("open", path)?;
                (file.metadata().during("examine", path)?.len(), Place::Disk(file.into(), path.into()))
            }
        };
        Ok(Self { name: path.into(), place, size, position: 0 })
    }

    /// The same source, but called `name` in messages.
    pub fn called(self, name: &Path) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Declares that all of `range` will be read, so that a remote file starts to download it.
    pub fn announce(&self, range: Range<u64>) {
        if let Place::Elsewhere(download) = &self.place {
            download.announce(range);
        }
    }

    pub fn is_elsewhere(&self) -> bool {
        matches!(self.place, Place::Elsewhere(_))
    }

    /// The path to name in messages.
    pub fn name(&self) -> &Path {
        &self.name
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn starting_at(&self, position: u64) -> Self {
        Self { position, ..self.clone() }
    }

    /// Reads `len` bytes from offset `at`, or fewer if the file ends first.
    pub fn piece(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (len as u64).min(self.size.saturating_sub(at)) as usize];
        self.starting_at(at).read_exact(&mut bytes).during("read", &self.name).map(|()| bytes)
    }

    /// A local path to these bytes, for a library that can only open paths. A remote file is downloaded whole
    /// first.
    pub fn local(&self) -> Result<Local> {
        match &self.place {
            Place::Disk(_, path) => Ok(Local::at(path)),
            Place::Elsewhere(download) => Local::of(download.clone()),
        }
    }

    /// Whether the file is local and is under an exclusive lock. The HDF5 library holds such a lock while it writes a
    /// file.
    pub fn is_locked(&self) -> bool {
        let is_held = |file: File| matches!(file.try_lock_shared(), Err(std::fs::TryLockError::WouldBlock));
        !self.is_elsewhere() && File::open(&self.name).is_ok_and(is_held)
    }

    /// The source as a [`SteadyFile`], from which the engine can read values in place.
    pub fn steady_file(&self) -> Result<Arc<SteadyFile>> {
        match &self.place {
            Place::Disk(file, _) => {
                SteadyFile::adopt(file.try_clone().during("open", &self.name)?, &self.name)
            }
            Place::Elsewhere(download) => SteadyFile::of_download(download.clone(), &self.name),
        }
    }
}

impl Read for ByteSource {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let file = match &self.place {
            Place::Disk(file, _) => file,
            Place::Elsewhere(download) => {
                download
                    .require(self.position..self.position.saturating_add(out.len() as u64))
                    .map_err(io::Error::other)?;
                &download.file
            }
        };
        file.read_at(out, self.position).inspect(|&count| self.position += count as u64)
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

/// Runs a library's decoder, and turns its errors and panics into an error about the file. Some decoders panic on
/// damaged files.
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
    let path = path.display();
    let why = why.rsplit("error: ").next().unwrap_or_default().trim_end_matches('.');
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
