//! Uploads, copies and deletes objects in a bucket. Each object appears whole or not at all.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::{ObjectStoreExt, PutPayload};

use super::Files;
use super::network::{Remote, Reply, status};
use super::retries::Access;
use crate::error::{IoContext, Result};

/// The smallest size that S3 accepts for the parts of a multipart upload, other than the last part.
const PART: u64 = 5 << 20;
/// The most parts that an upload is cut into, a little below the limit of S3.
const MOST_PARTS: u64 = 9_000;
/// The most bytes of one multipart upload that are in flight at once. If one part is larger than this, the parts are
/// sent one at a time.
const IN_FLIGHT: u64 = 2 * PART;
/// The largest object that S3 copies in one request.
const MOST_COPIED: u64 = 5_000_000_000;
const RESTARTS: usize = 6;
/// How long to wait for the server to delete the parts of a failed upload.
const CLEARING: Duration = Duration::from_secs(2);

fn piece(file: &File, at: u64, len: u64) -> object_store::Result<PutPayload> {
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, at)
        .map_err(|cause| object_store::Error::Generic { store: "scratch", source: cause.into() })?;
    Ok(bytes.into())
}

async fn put_in_parts(remote: &Remote, file: &File, size: u64) -> object_store::Result<()> {
    let mut upload = remote.store.put_multipart(&remote.key).await?;
    let part = PART.max(size.div_ceil(MOST_PARTS));
    let parts = futures_util::stream::iter((0..size).step_by(part as usize)).map(|at| {
        let len = part.min(size - at);
        let traffic = remote.traffic.clone();
        let sent = piece(file, at, len).map(|payload| upload.put_part(payload));
        async move { sent?.await.inspect(|()| _ = traffic.done.fetch_add(len, Relaxed)) }
    });
    let ended = match parts.buffer_unordered((IN_FLIGHT / part).max(1) as usize).try_collect::<()>().await {
        Ok(()) => upload.complete().await.map(drop),
        failed => failed,
    };
    if ended.is_err() {
        // If the abort fails, the leftover parts are for the bucket's lifecycle rules to delete.
        let _ = tokio::time::timeout(CLEARING, upload.abort()).await;
    }
    ended
}

impl Files {
    fn change(
        &self,
        action: &str,
        url: &Path,
        access: Access,
        request: impl for<'r> Fn(&'r Remote) -> Reply<'r, ()> + Send + Sync + 'static,
    ) -> Result<()> {
        let remote = self.remote(url, access)?;
        self.forget(url);
        remote.traffic.waiting[1].fetch_add(1, Relaxed);
        let reply = remote.call(request);
        remote.traffic.waiting[1].fetch_sub(1, Relaxed);
        reply?.map_err(|error| remote.failure(action, &error))
    }

    pub fn put(&self, url: &Path, bytes: Vec<u8>) -> Result<()> {
        self.put_as(Access::Write, url, bytes)
    }

    fn put_as(&self, access: Access, url: &Path, bytes: Vec<u8>) -> Result<()> {
        let bytes = Bytes::from(bytes);
        self.change("write", url, access, move |remote| {
            let payload = bytes.clone().into();
            Box::pin(async move { remote.store.put(&remote.key, payload).await.map(drop) })
        })
    }

    pub fn upload(&self, local: &Path, url: &Path) -> Result<()> {
        self.upload_as(Access::Write, local, url)
    }

    pub fn upload_as(&self, access: Access, local: &Path, url: &Path) -> Result<()> {
        let file = Arc::new(File::open(local).during("open", local)?);
        let size = file.metadata().during("examine", local)?.len();
        if size <= PART {
            return self.put_as(access, url, std::fs::read(local).during("read", local)?);
        }
        self.traffic().total.fetch_add(size, Relaxed);
        self.change("write", url, access, move |remote| {
            let file = file.clone();
            Box::pin(async move {
                let mut ended = put_in_parts(remote, &file, size).await;
                // A 404 means that the upload was aborted, or that it completed and the reply was lost. The two
                // look alike, so upload again.
                for _ in 0..RESTARTS {
                    if ended.as_ref().is_err_and(|error| status(error) == Some(404)) {
                        ended = put_in_parts(remote, &file, size).await;
                    }
                }
                ended
            })
        })
    }

    /// Copies an object of `size` bytes within one bucket. An object that is too large for the server to copy is
    /// uploaded again, from the file `local` if that exists, and otherwise from a download.
    pub fn copy(&self, from: &Path, to: &Path, size: u64, local: &Path) -> Result<()> {
        if size > MOST_COPIED {
            return if local.is_file() {
                self.upload(local, to)
            } else {
                self.upload(&self.local(from)?.path, to)
            };
        }
        let from = self.remote(from, Access::Write)?.key;
        self.change("write", to, Access::Write, move |remote| {
            let from = from.clone();
            Box::pin(async move { remote.store.copy(&from, &remote.key).await })
        })
    }

    /// Deletes an object. An object that does not exist is not an error.
    pub fn delete(&self, url: &Path) -> Result<()> {
        self.change("remove", url, Access::Write, |remote| {
            Box::pin(async {
                match remote.store.delete(&remote.key).await {
                    Err(object_store::Error::NotFound { .. }) => Ok(()),
                    ended => ended,
                }
            })
        })
    }
}
