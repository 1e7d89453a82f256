//! A result folder in a bucket, where there are no renames. The job works in a local mirror folder,
//! and this module uploads the mirror.
//!
//! The summary is written last and removed first, so a summary in the bucket always describes the objects beside
//! it. A result that replaces another is first uploaded whole under the staging prefix. While it is being copied
//! into place, readers use the staged copy. If the copying is cut short, the next run finishes it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lock::LOCK;
use super::staging::STAGING;
use super::summary::{SUMMARY, Summary};
use crate::config::is_url;
use crate::error::{Error, IoContext, Result};
use crate::runtime::files::{Files, Listing, Locking};

const INTENT: &str = "intent.json";
/// The number of objects that the server is asked to copy at once. The copying costs this process nothing, so the
/// number can be high.
const COPIES: usize = 32;

/// A list of the files that a run is about to write and to replace. It is uploaded before any of them, so that the
/// next run can recognise and clean up what a killed run left.
#[derive(Default, Serialize, Deserialize)]
struct Intent {
    names: Vec<String>,
    replaced: Vec<String>,
}

pub struct Bucket {
    /// The lock on the folder, or the reason that there is none. This field must come before `files`: fields are
    /// dropped in order, and releasing the lock needs the network that `files` keeps running.
    pub locking: Locking,
    pub url: PathBuf,
    files: Files,
    /// The objects that were under `url` when the run began.
    pub listing: Listing,
}

/// The folder to read the result of `folder` from. That is `folder` itself, unless it is in a bucket and a new result
/// is still being copied out of its staging prefix. It is then the staging prefix.
pub fn standing(folder: &Path, files: &Files) -> PathBuf {
    let staged = folder.join(STAGING);
    let is_moving =
        is_url(folder) && !files.exists(&folder.join(SUMMARY)) && files.exists(&staged.join(SUMMARY));
    if is_moving { staged } else { folder.into() }
}

impl Bucket {
    /// Locks the folder, and cleans up what a killed run left.
    pub fn open(url: &Path, files: &Files) -> Result<Self> {
        let locking = files.lock(url, LOCK)?;
        let mut bucket =
            Self { locking, url: url.into(), files: files.clone(), listing: files.listing(url)? };
        if bucket.listing.contains_key(STAGING) {
            bucket.recover()?;
            bucket.listing = bucket.list(url)?;
        }
        Ok(bucket)
    }

    fn list(&self, url: &Path) -> Result<Listing> {
        self.files.forget(url);
        self.files.listing(url)
    }

    /// Creates a file in the local folder `mirror` for each of the objects `names`. Only the `wanted` objects are
    /// downloaded; the other files are empty placeholders.
    pub fn mirror(&self, mirror: &Path, names: impl Iterator<Item = String>, wanted: &[&str]) -> Result<()> {
        for name in names {
            let bytes =
                if wanted.contains(&&*name) { self.files.read(&self.url.join(&name))? } else { Vec::new() };
            std::fs::write(mirror.join(&name), bytes).during("write to", mirror)?;
        }
        Ok(())
    }

    pub fn remove(&self, names: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
        names.into_iter().try_for_each(|name| self.files.delete(&self.url.join(name)))
    }

    /// Writes and removes a small object, so that a lack of permission shows before the long work starts.
    pub fn try_writing(&self) -> Result<()> {
        self.declare(&Intent::default()).and_then(|()| self.remove([Path::new(STAGING).join(INTENT)]))
    }

    fn declare(&self, intent: &Intent) -> Result<()> {
        self.files
            .put(&self.url.join(STAGING).join(INTENT), serde_json::to_vec(intent).map_err(Error::system)?)
    }

    /// The prefix that a new result's files are uploaded to: the staging prefix if it `replaces` an earlier result.
    fn place(&self, replaces: bool) -> PathBuf {
        if replaces { self.url.join(STAGING) } else { self.url.clone() }
    }

    /// Records that other processes will upload the files `names`, and returns the prefix that they should upload
    /// to.
    pub fn expect(&self, names: Vec<String>, replaces: bool) -> Result<PathBuf> {
        self.declare(&Intent { names, ..Intent::default() }).map(|()| self.place(replaces))
    }

    /// Uploads the result in `mirror`. `replaced` lists the files of the earlier result, if there is one. A file
    /// that the summary lists and `mirror` lacks has already been uploaded by another process.
    pub fn commit(&self, mirror: &Path, summary: &Summary, replaced: Option<&[String]>) -> Result<()> {
        let intent = Intent {
            names: summary.files.keys().cloned().collect(),
            replaced: replaced.unwrap_or_default().into(),
        };
        let place = self.place(replaced.is_some());
        let require_no_rival = |are_whole: bool| {
            if are_whole && self.list(&self.url)?.get(SUMMARY) == self.listing.get(SUMMARY) {
                return Ok(());
            }
            Err(Error::system(format!(
                "{} has been written by another run meanwhile.\nRun one job at a time there, or choose another folder with --out.",
                self.url.display()
            )))
        };
        require_no_rival(true)?;
        self.declare(&intent)?;
        intent
            .names
            .iter()
            .filter(|name| mirror.join(name).exists())
            .try_for_each(|name| self.files.upload(&mirror.join(name), &place.join(name)))?;
        let sent = self.list(&place)?;
        require_no_rival(
            summary
                .files
                .iter()
                .all(|(name, seal)| sent.get(name).is_some_and(|stat| stat.size == seal.bytes)),
        )?;
        self.files.upload(&mirror.join(SUMMARY), &place.join(SUMMARY))?;
        if replaced.is_some() {
            self.move_in(&intent, mirror)?;
        }
        self.clear()
    }

    /// Copies the staged result into place, the summary last, and removes the files of the result that it replaces.
    fn move_in(&self, intent: &Intent, mirror: &Path) -> Result<()> {
        let staged = self.url.join(STAGING);
        let sizes = self.list(&staged)?;
        self.remove([SUMMARY])?;
        self.remove(intent.replaced.iter().filter(|name| !intent.names.contains(name)))?;
        let copy = |name: &str| {
            let size = sizes.get(name).map_or(0, |stat| stat.size);
            let place = self.url.join(name);
            self.files.delete(&place)?;
            self.files.copy(&staged.join(name), &place, size, &mirror.join(name))?;
            // Check that the copy exists with the right size. Azure may finish a copy after it has replied,
            // and S3 may report a failure in the body of a 200 reply.
            for pause in (0..14).map(|tries| Duration::from_millis(50 << tries)) {
                match self.files.stat(&place)? {
                    Some(stat) if stat.size == size => return Ok(()),
                    Some(_) => std::thread::sleep(pause),
                    None => break,
                }
                self.files.forget(&place);
            }
            Err(Error::system(format!(
                "the server has not copied {}.\nRun the same command with --resume to finish.",
                place.display()
            )))
        };
        for names in intent.names.chunks(COPIES) {
            std::thread::scope(|scope| {
                let copies: Vec<_> = names.iter().map(|name| scope.spawn(|| copy(name))).collect();
                copies
                    .into_iter()
                    .try_for_each(|copy| copy.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause)))
            })?;
        }
        copy(SUMMARY)
    }

    /// Finishes or cleans up the upload that a killed run left under the staging prefix.
    fn recover(&self) -> Result<()> {
        let staged = self.url.join(STAGING);
        let names = self.list(&self.url.join(STAGING))?;
        let text = names.contains_key(INTENT).then(|| self.files.read(&staged.join(INTENT))).transpose()?;
        let mut intent: Intent = text.and_then(|text| serde_json::from_slice(&text).ok()).unwrap_or_default();
        // Files with these names will be deleted, so ignore any name that leads out of the folder.
        [&mut intent.names, &mut intent.replaced]
            .into_iter()
            .for_each(|names| names.retain(|name| Path::new(name).file_name() == Some(name.as_ref())));
        if names.contains_key(SUMMARY) && names.contains_key(INTENT) {
            self.move_in(&intent, &staged)?;
        } else if !self.listing.contains_key(SUMMARY) {
            self.remove(&intent.names)?;
        }
        self.clear()
    }

    /// Empties the staging prefix. The staged summary is removed first, so that it never describes missing
    /// files. The [`Intent`] file is removed last, so that the next run can still clean up after a crash.
    fn clear(&self) -> Result<()> {
        let mut names: Vec<String> = self.list(&self.url.join(STAGING))?.into_keys().collect();
        names.sort_by_key(|name| (name != SUMMARY, name == INTENT));
        self.remove(names.iter().map(|name| Path::new(STAGING).join(name)))
    }
}
