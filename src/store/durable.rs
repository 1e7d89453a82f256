//! Every write, sync and rename of a stored file, in one place so that tests can fail each.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};

/// In a debug build, `NMFSTREAM_FAIL_AT=n` makes the n-th operation, from 0, find the disk full.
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

/// A buffered new file, whose bytes are on the disk once `finish` returns.
pub struct NewFile {
    writer: BufWriter<Faulty>,
    path: PathBuf,
}

impl NewFile {
    pub fn create(path: &Path) -> Result<Self> {
        let file = fault_point().and_then(|()| File::create(path)).during("create", path)?;
        Ok(Self { writer: BufWriter::with_capacity(1 << 18, Faulty(file)), path: path.into() })
    }

    /// Continues a file that was begun elsewhere.
    pub fn append(path: &Path) -> Result<Self> {
        let file =
            fault_point().and_then(|()| File::options().append(true).open(path)).during("open", path)?;
        Ok(Self { writer: BufWriter::with_capacity(1 << 18, Faulty(file)), path: path.into() })
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).during("write", &self.path)
    }

    pub fn finish(mut self) -> Result<()> {
        self.writer.flush().during("write", &self.path)?;
        fault_point().and_then(|()| self.writer.get_ref().0.sync_all()).during("sync", &self.path)
    }
}

impl Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// Renames a file. The new name survives a power cut once its folder is synced.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fault_point().and_then(|()| fs::rename(from, to)).during("put in place", to)
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    fault_point().and_then(|()| File::open(folder)?.sync_all()).during("sync", folder)
}
