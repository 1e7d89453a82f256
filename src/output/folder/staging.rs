//! Replaces a folder's result, whole or not at all.
//!
//! The new files are written to `new/` in the staging folder, with the summary last. The old files then move
//! to `old/`, their summary first, and the new ones move into the result folder, their summary last. So a
//! summary in the result folder always describes the files beside it. As long as the new summary is still in
//! `new/`, every move can be undone.

use std::fs;
use std::path::{Path, PathBuf};

use super::summary::{SUMMARY, Summary};
use crate::error::{IoContext, Result};

use crate::runtime::durable::rename;
use crate::runtime::{Draft, Files, sync_folder, write_whole};

pub const STAGING: &str = ".nmfstream-staging";

/// The staging folder that a new result is written to. Dropping this value undoes whatever was not committed.
pub struct Staging {
    folder: PathBuf,
    new: PathBuf,
    old: PathBuf,
}

impl Staging {
    fn of(folder: &Path) -> Self {
        Self {
            folder: folder.into(),
            new: folder.join(STAGING).join("new"),
            old: folder.join(STAGING).join("old"),
        }
    }

    pub fn begin(folder: &Path) -> Result<Self> {
        let staging = Self::of(folder);
        for path in [&staging.new, &staging.old] {
            fs::create_dir_all(path).during("create", path)?;
        }
        Ok(staging)
    }

    /// Puts back the result that a killed run was replacing, and removes what it had written.
    pub fn recover(folder: &Path) -> Result<()> {
        Self::of(folder).clear()
    }

    /// The folder that the new result's files are written to before they are committed.
    pub fn place(&self) -> &Path {
        &self.new
    }

    /// Where to write the new result's file called `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.new.join(name)
    }

    pub fn commit(self, summary: &Summary, replaced: Option<&[String]>) -> Result<()> {
        let draft = Draft::of(&self.new.join(SUMMARY));
        write_whole(&draft.path, summary.to_json().as_bytes())?;
        sync_folder(&self.new)?;
        draft.commit()?;
        sync_folder(&self.folder.join(STAGING))?;
        if let Some(replaced) = replaced {
            move_files([SUMMARY], &self.folder, &self.old)?;
            move_files(replaced, &self.folder, &self.old)?;
        }
        move_files(summary.files.keys(), &self.new, &self.folder)?;
        move_files([SUMMARY], &self.new, &self.folder)
    }

    /// Removes the staging folder. If a commit was cut short, it first moves the earlier result back.
    fn clear(&self) -> Result<()> {
        let staging = self.folder.join(STAGING);
        let marker = self.new.join(SUMMARY);
        if marker.exists() {
            let moved_in = Summary::read(&self.new, &Files::default())?
                .files
                .into_keys()
                .filter(|name| !self.new.join(name).exists());
            move_files(moved_in, &self.folder, &self.new)?;
            if self.old.join(SUMMARY).exists() {
                let files = Files::default().entries(&self.old)?;
                move_files(
                    files.iter().filter_map(|file| file.file_name()).filter(|&name| name != SUMMARY),
                    &self.old,
                    &self.folder,
                )?;
                move_files([SUMMARY], &self.old, &self.folder)?;
            }
            // Remove the staged summary first. Otherwise, after a crash, a staged file that was deleted would look
            // like one that had been moved into the result folder.
            fs::remove_file(&marker).during("remove", &marker)?;
            sync_folder(&self.new)?;
        }
        if staging.exists() { fs::remove_dir_all(&staging).during("remove", &staging) } else { Ok(()) }
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // If clearing fails, the next run cleans up.
        let _ = self.clear();
    }
}

/// Moves each of the named files that exists from the folder `from` to the folder `to`. It then syncs both folders, so
/// that these moves are on disk before any later move.
fn move_files(names: impl IntoIterator<Item = impl AsRef<Path>>, from: &Path, to: &Path) -> Result<()> {
    for name in names.into_iter().filter(|name| from.join(name).symlink_metadata().is_ok()) {
        rename(&from.join(&name), &to.join(&name))?;
    }
    sync_folder(from)?;
    sync_folder(to)
}
