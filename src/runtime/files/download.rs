//! Downloads an object into a scratch file, in ranges. A range is fetched when a reader announces that it will need it,
//! or else when it is read, and is then kept. Each reply is checked against the size and version that the job first
//! saw.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, Weak};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use object_store::GetOptions;

use super::network::{Remote, changed, status};
use super::retries::Retries;
use super::traffic::POLL;
use crate::error::{Error, IoContext, Result};
use crate::runtime::locks::{locked, unpoisoned};

/// A read of bytes that have not been requested yet is widened to multiples of this many bytes, to avoid tiny requests.
const LEAST: u64 = 1 << 16;
/// The most bytes that one range request fetches. A server that does not support ranges sends the whole file instead.
const MOST: u64 = 8 << 20;
/// The number of requests that a prefetched range is cut into. There are fewer if each would be under 1 MiB, and more
/// if each would exceed [`MOST`].
const WAYS: u64 = 16;

/// The metadata of a file or a folder, local or remote.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stat {
    pub is_folder: bool,
    pub size: u64,
    /// A version marker, used to detect that the content has changed: an ETag, a modification time or a checksum.
    pub stamp: Vec<u8>,
    /// Whether `stamp` is an ETag.
    pub is_tagged: bool,
    /// Whether the server ignores range requests and sends only whole files.
    pub lacks_ranges: bool,
    /// Whether `stamp` is a checksum of the content, because the server gives nothing else that identifies the
    /// version.
    pub is_checksummed: bool,
}

impl Stat {
    pub fn of_content(size: u64, crc32: u32) -> Self {
        Self { size, stamp: crc32.to_le_bytes().into(), is_checksummed: true, ..Self::default() }
    }
}

impl From<&object_store::ObjectMeta> for Stat {
    fn from(meta: &object_store::ObjectMeta) -> Self {
        // Azure puts quotes around an ETag in a header but not in a listing, so remove them.
        let tag =
            meta.e_tag.as_ref().map(|tag| tag.trim_matches('"').to_owned()).filter(|tag| !tag.is_empty());
        let is_tagged = tag.is_some();
        let stamp = tag.unwrap_or_else(|| meta.last_modified.timestamp().to_string());
        Self { size: meta.size, stamp: stamp.into(), is_tagged, ..Self::default() }
    }
}

struct Piece {
    /// The offset in the object up to which this piece has arrived.
    reached: u64,
    end: u64,
    is_begun: bool,
}

pub struct Download {
    /// A file as long as the object, with holes where bytes have not arrived.
    pub file: File,
    pub size: u64,
    /// The object to fetch from, and its version. `None` if the file is already complete, as a copy of stdin is.
    source: Option<(Remote, Stat)>,
    scratch: PathBuf,
    /// The ranges that have been requested, keyed by their first offset.
    pieces: Mutex<BTreeMap<u64, Piece>>,
    arrived: Condvar,
}

impl Download {
    pub fn new(file: File, size: u64, source: Option<(Remote, Stat)>, scratch: &Path) -> Result<Arc<Self>> {
        file.set_len(size).during("write a scratch file in", scratch)?;
        Ok(Arc::new(Self {
            file,
            size,
            source,
            scratch: scratch.into(),
            pieces: Mutex::default(),
            arrived: Condvar::new(),
        }))
    }

    /// Starts fetching `range` in the background, because it will be read.
    pub fn announce(self: &Arc<Self>, range: Range<u64>) {
        let step = (range.end.saturating_sub(range.start) / WAYS).clamp(16 * LEAST, MOST);
        for start in self.add_pieces(&mut locked(&self.pieces), range, step) {
            self.spawn(start, true);
        }
    }

    /// Waits until the bytes in `range` are in the file, fetching them if necessary.
    pub fn require(self: &Arc<Self>, range: Range<u64>) -> Result<()> {
        let (Some((remote, _)), range) = (&self.source, range.start..range.end.min(self.size)) else {
            return Ok(());
        };
        let mut pieces = locked(&self.pieces);
        let mut at = range.start;
        while at < range.end {
            let Some((&start, piece)) =
                pieces.range_mut(..=at).next_back().filter(|(_, piece)| piece.end > at)
            else {
                // If these bytes follow a range that was requested earlier, fetch twice that range's length, up to
                // `MOST`. Sequential reads then need few requests.
                let first = at / LEAST * LEAST;
                let before = pieces.range(..=at).next_back().filter(|(_, piece)| piece.end >= first);
                let ahead = before.map_or(0, |(start, piece)| (2 * (piece.end - start)).min(MOST));
                let added = self.add_pieces(
                    &mut pieces,
                    first..range.end.max(first + ahead).next_multiple_of(LEAST),
                    MOST,
                );
                added.into_iter().for_each(|start| self.spawn(start, true));
                continue;
            };
            if piece.reached >= piece.end.min(range.end) {
                at = piece.end;
                continue;
            }
            // A reader is waiting for this piece, so fetch it now, ahead of the pieces that are queued for
            // prefetching.
            if !std::mem::replace(&mut piece.is_begun, true) {
                self.spawn(start, false);
            }
            remote.traffic.check()?;
            remote.traffic.waiting[0].fetch_add(1, Relaxed);
            pieces = unpoisoned(self.arrived.wait_timeout(pieces, POLL)).0;
            remote.traffic.waiting[0].fetch_sub(1, Relaxed);
        }
        Ok(())
    }

    /// Covers the gaps that `pieces` leaves in `range` with new pieces of at most `step` bytes. Returns the
    /// offsets at which the new pieces start.
    fn add_pieces(&self, pieces: &mut BTreeMap<u64, Piece>, range: Range<u64>, step: u64) -> Vec<u64> {
        let Some((remote, stat)) = &self.source else { return Vec::new() };
        let (range, step) = if stat.lacks_ranges {
            (0..self.size, self.size)
        } else {
            (range.start..range.end.min(self.size), step)
        };
        let mut at = range.start;
        let mut added = Vec::new();
        while at < range.end {
            if let Some((_, piece)) = pieces.range(..=at).next_back().filter(|(_, piece)| piece.end > at) {
                at = piece.end;
                continue;
            }
            let end =
                pieces.range(at..).next().map_or(range.end, |(&next, _)| next.min(range.end)).min(at + step);
            pieces.insert(at, Piece { reached: at, end, is_begun: false });
            remote.traffic.total.fetch_add(end - at, Relaxed);
            added.push(std::mem::replace(&mut at, end));
        }
        added
    }

    /// Starts a task that fetches the range of `pieces` that begins at `start`. With `queues`, the task first waits
    /// until the limit on concurrent requests allows it, and does nothing if another task has begun the range by then.
    fn spawn(self: &Arc<Self>, start: u64, queues: bool) {
        let Some((remote, _)) = &self.source else { return };
        let weak = Arc::downgrade(self);
        let traffic = remote.traffic.clone();
        let task: BoxFuture<'static, ()> = Box::pin(async move {
            let _turn = if queues { traffic.turns.acquire().await.ok() } else { None };
            let claim = |own: Arc<Self>| {
                let mut pieces = locked(&own.pieces);
                let piece = pieces.get_mut(&start).filter(|piece| !(queues && piece.is_begun))?;
                piece.is_begun = true;
                Some((own.source.clone()?, start..piece.end))
            };
            if let Some((source, range)) = weak.upgrade().and_then(claim)
                && traffic.check().is_ok()
                && let Err(failure) = fetch(&weak, &source, range).await
            {
                traffic.failure.get_or_init(|| failure);
            }
        });
        remote.runtime.spawn(task);
    }
}

/// Fetches `range` into the download's file. If a reply breaks off, it resumes from the last byte received. It
/// stops early if the download has been dropped.
async fn fetch(download: &Weak<Download>, (remote, stat): &(Remote, Stat), range: Range<u64>) -> Result<()> {
    let mut reached = range.start;
    let mut retries = Retries::new(remote.access);
    let tag =
        Some(String::from_utf8_lossy(&stat.stamp)).filter(|tag| stat.is_tagged && !tag.starts_with("W/"));
    while reached < range.end {
        let options = GetOptions::new()
            .with_if_match(tag.as_ref().map(|tag| format!("\"{tag}\"")))
            .with_range((!stat.lacks_ranges).then_some(reached..range.end));
        let error = match remote.store.get_opts(&remote.key, options).await {
            Err(error) => error,
            Ok(reply) => {
                // Check the version here too, since not every server heeds `If-Match`.
                let now = Stat::from(&reply.meta);
                let is_comparable = now.is_tagged == stat.is_tagged;
                if now.size != stat.size || (is_comparable && now.stamp != stat.stamp) {
                    return Err(changed(&remote.url));
                }
                let mut at = reply.range.start;
                let mut body = reply.into_stream();
                loop {
                    let (bytes, own) = match (body.next().await, download.upgrade()) {
                        (Some(Ok(bytes)), Some(own)) => (bytes, own),
                        (Some(Err(error)), _) => break error,
                        (None, Some(_)) if reached < range.end => {
                            return Err(Error::system(format!(
                                "cannot read {}: the server sent too little.",
                                remote.url.display()
                            )));
                        }
                        _ => return Ok(()),
                    };
                    own.file.write_all_at(&bytes, at).during("write a scratch file in", &own.scratch)?;
                    at += bytes.len() as u64;
                    if at > reached {
                        remote.traffic.done.fetch_add(at - reached, Relaxed);
                        reached = at;
                        retries = Retries::new(remote.access);
                        locked(&own.pieces).entry(range.start).and_modify(|piece| piece.reached = at);
                        own.arrived.notify_all();
                    }
                }
            }
        };
        // The object has vanished or shrunk since the job first saw it.
        if matches!(status(&error), Some(404 | 416)) || error.to_string().contains("was only") {
            return Err(changed(&remote.url));
        }
        if !remote.may_retry(&error, &mut retries).await {
            return Err(remote.failure("read", &error));
        }
    }
    Ok(())
}
