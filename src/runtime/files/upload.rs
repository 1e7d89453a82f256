//! Changes to a bucket. Each object appears whole or not at all.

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

/// The least part that S3 takes, and about the most parts.
const PART: u64 = 5 << 20;
const MOST_PARTS: u64 = 9_000;
/// The bytes of the parts that are in flight together, unless one is larger.
const IN_FLIGHT: u64 = 2 * PART;
/// S3 copies no larger object in one request.
const MOST_COPIED: u64 = 5_000_000_000;
const RESTARTS: usize = 6;
/// How long a failed upload may take to clear its parts away.
const CLEARING: Duration = Duration::from_secs(2);

fn piece(file: &File, at: u64, len: u64) -> object_store::Result<PutPayload> {
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, at)
        .map_err(|cause| object_store::Error::Generic { store: "scratch", source: cause.into() })?;
    Ok(bytes.into())
}

async fn put_in_parts(remote: &Remote, file: &File, size: u64) -> object_store::Result<()> {
    let (mut upload, part) =
        (remote.store.put_multipart(&remote.key).await?, PART.max(size.div_ceil(MOST_PARTS)));
    let parts = futures_util::stream::iter((0..size).step_by(part as usize)).map(|at| {
        let (len, traffic) = (part.min(size - at), remote.traffic.clone());
        let sent = piece(file, at, len).map(|payload| upload.put_part(payload));
        async move { sent?.await.inspect(|()| _ = traffic.done.fetch_add(len, Relaxed)) }
    });
    let ended = match parts.buffer_unordered((IN_FLIGHT / part).max(1) as usize).try_collect::<()>().await {
        Ok(()) => upload.complete().await.map(drop),
        failed => failed,
    };
    if ended.is_err() {
        // A bucket's own rules clear what this leaves.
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
                // The upload was cleared away, or the reply to its last request was lost. Nothing tells which.
                for _ in 0..RESTARTS {
                    if ended.as_ref().is_err_and(|error| status(error) == Some(404)) {
                        ended = put_in_parts(remote, &file, size).await;
                    }
                }
                ended
            })
        })
    }

    /// Within one bucket. One that is too large for that is sent again, from `local` or else through scratch.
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

    /// It is no failure if the object is not there.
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
