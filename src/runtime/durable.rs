//! Writes, syncs and renames for files that must survive a crash. Each operation calls [`fault_point`], so that tests
//! can make it fail. A file that must appear whole or not at all is written as a [`Draft`].

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{IoContext, Result};

/// A point at which tests can make a write, a sync or a rename fail. In a debug build, `NMFSTREAM_FAIL_AT=n` makes the
/// n-th call, counting from 0, report a full disk. Otherwise it does nothing.
pub fn fault_point() -> io::Result<()> {
    #[cfg(debug_assertions)]
    {
        use std::sync::LazyLock;
        use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
        static COUNT: AtomicU64 = AtomicU64::new(0);
        static FAIL_AT: LazyLock<Option<u64>> =
            LazyLock::new(|| std::env::var("NMFSTREAM_FAIL_AT").ok()?.parse().ok());
        if *FAIL_AT == Some(COUNT.fetch_add(1, Relaxed)) {
            return Err(io::Error::new(io::ErrorKind::StorageFull, "injected fault"));
        }
    }
    Ok(())
}

struct Faulty(File);

impl Write for Faulty {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        fault_point()?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A file's size and checksum when it was written, so that damage shows when it is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub bytes: u64,
    pub crc32: u32,
}

impl Seal {
    pub fn of(reader: impl Read) -> io::Result<Self> {
        let mut reader = flate2::CrcReader::new(reader);
        let bytes = io::copy(&mut BufReader::with_capacity(1 << 18, &mut reader), &mut io::sink())?;
        Ok(Self { bytes, crc32: reader.crc().sum() })
    }
}

/// A buffered new file, whose bytes are on the disk once `finish` returns.
pub struct NewFile {
    writer: BufWriter<Faulty>,
    path: PathBuf,
    hasher: crc32fast::Hasher,
    bytes: u64,
}

impl NewFile {
    pub fn create(path: &Path) -> Result<Self> {
        Self::open(path, File::options().write(true).create(true).truncate(true))
    }

    /// Opens an existing file to write more at its end.
    pub fn append(path: &Path) -> Result<Self> {
        Self::open(path, File::options().append(true))
    }

    fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let file = fault_point().and_then(|()| options.open(path)).during("create", path)?;
        let writer = BufWriter::with_capacity(1 << 18, Faulty(file));
        Ok(Self { writer, path: path.into(), hasher: crc32fast::Hasher::new(), bytes: 0 })
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).during("write", &self.path)
    }

    /// The size and checksum of the bytes written through this `NewFile` so far. After [`Self::append`], they do not
    /// cover what the file held before.
    pub fn seal(&self) -> Seal {
        Seal { bytes: self.bytes, crc32: self.hasher.clone().finalize() }
    }

    pub fn finish(mut self) -> Result<Seal> {
        self.writer.flush().during("write", &self.path)?;
        fault_point().and_then(|()| self.writer.get_ref().0.sync_all()).during("sync", &self.path)?;
        Ok(self.seal())
    }
}

impl Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.writer.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<Seal> {
    let mut file = NewFile::create(path)?;
    file.put(bytes).and_then(|()| file.finish())
}

/// The temporary name that a file is written under until it is complete. Dropping the draft deletes a file that was not
/// committed, unless `is_kept` is set.
pub struct Draft {
    pub path: PathBuf,
    target: PathBuf,
    /// Whether to leave the file in place on drop, because a later run may still need to commit it.
    pub is_kept: bool,
}

impl Draft {
    pub fn of(target: &Path) -> Self {
        Self::with_extension(target, "partial")
    }

    pub fn with_extension(target: &Path, extension: &str) -> Self {
        Self { path: target.with_added_extension(extension), target: target.into(), is_kept: false }
    }

    /// Makes the file durable under its real name.
    pub fn commit(&self) -> Result<()> {
        NewFile::append(&self.path)?.finish()?;
        rename(&self.path, &self.target)?;
        sync_folder(self.target.parent().unwrap_or(Path::new("")))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_kept {
            // Failure is normal here: usually the draft has been renamed, or was never created.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Renames a file. The new name survives a power cut once its folder is synced.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fault_point().and_then(|()| fs::rename(from, to)).during("put in place", to)
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    match fault_point().and_then(|()| File::open(folder)?.sync_all()) {
        // Some network file systems cannot sync a folder. Their servers keep a folder's changes in order anyway.
        Err(cause)
            if matches!(
                cause.raw_os_error(),
                Some(libc::EINVAL | libc::ENOTSUP | libc::ENOSYS | libc::EBADF)
            ) =>
        {
            Ok(())
        }
        synced => synced.during("sync", folder),
    }
}
