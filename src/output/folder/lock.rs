//! The lock of a result folder on a disk.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, IoContext, Result};

/// The name of the lock file in a result folder, on a disk or in a bucket.
pub const LOCK: &str = ".nmfstream-lock";

/// An exclusive lock on a result folder. The system releases it however the process ends, so a leftover lock file
/// does not block the next run.
pub struct Lock {
    pub folder: PathBuf,
    made_folder: bool,
    /// Whether the lock was really taken. Some clusters' file systems have no locks.
    pub is_held: bool,
    _file: File,
}

impl Lock {
    pub fn take(folder: &Path) -> Result<Self> {
        let path = folder.join(LOCK);
        let made_folder = !folder.exists();
        if folder.is_file() {
            let folder = folder.display();
            return Err(Error::settings(format!(
                "{folder} is a file, and a result is a folder.\nChoose another with --out."
            )));
        }
        loop {
            fs::create_dir_all(folder).during("create the result folder", folder)?;
            let file = File::options().append(true).create(true).open(&path).during("write to", folder)?;
            let attempt = file.try_lock();
            if let Err(TryLockError::WouldBlock) = attempt {
                return Err(Error::system(format!(
                    "{} is in use by another run.\nWait for that run to end, or choose another folder with --out.",
                    folder.display()
                )));
            }
            // The previous holder may have deleted the lock file after it was opened here, so check that the path
            // still names it.
            let locked = file.metadata().during("examine", &path)?;
            if path.metadata().is_ok_and(|named| named.ino() == locked.ino()) {
                return Ok(Self {
                    folder: folder.into(),
                    made_folder,
                    is_held: attempt.is_ok(),
                    _file: file,
                });
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.join(LOCK));
        if self.made_folder {
            // Removing the folder succeeds only if it is empty, as it is after a failed run.
            let _ = fs::remove_dir(&self.folder);
        }
    }
}
