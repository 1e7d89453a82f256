//! Files on a web server. Where the server cannot say which version of a file it is sending, the file is fetched
//! in one request, and its checksum stands for its version.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::TryStreamExt;
use object_store::{GetOptions, GetResult, ObjectMeta, ObjectStoreExt};

use super::download::{Download, Stat};
use super::network::{Remote, is_odd_reply, status};
use crate::error::{IoContext, Result};

/// The file's metadata from the headers of a reply. It is `None` if the headers do not identify the file's version, or
/// if they give a size of 0, which may mean that the size is unknown.
fn identified(meta: &ObjectMeta) -> Option<Stat> {
    // `object_store` gives the time 0 if there is no `Last-Modified`.
    let has_version = meta.e_tag.is_some() || meta.last_modified.timestamp() != 0;
    (has_version && meta.size > 0).then(|| meta.into())
}

/// The metadata of a reply. A body of one byte is read first, since a connection with unread bytes cannot be used again.
async fn finished(reply: GetResult) -> ObjectMeta {
    let meta = reply.meta.clone();
    if reply.range == (0..1) {
        let _ = reply.bytes().await;
    }
    meta
}

/// Asks a web server for a file's size and version. Returns `None` if the server does not give both reliably, and the
/// caller must then download the file to learn them. It requests one byte, since a signed URL does not allow HEAD.
pub async fn probe(remote: &Remote) -> object_store::Result<Option<Stat>> {
    let Remote { store, key, .. } = remote;
    let one_byte = || GetOptions::new().with_range(Some(0..1));
    let (first, options) = match store.get_opts(key, one_byte()).await {
        Ok(reply) => (finished(reply).await, one_byte()),
        Err(object_store::Error::NotSupported { .. }) => (store.get(key).await?.meta, GetOptions::new()),
        Err(error) if status(&error) == Some(416) || is_odd_reply(&error) => return Ok(None),
        Err(error) => return Err(error),
    };
    let Some(stat) = identified(&first) else { return Ok(None) };
    let lacks_ranges = options.range.is_none();
    // Ask again with the ETag as a condition, to check that the ETag can be relied on. Mirrors behind one
    // host name may give different ETags, and some servers reject the ETag that they have just sent.
    match store.get_opts(key, options.with_if_match(first.e_tag)).await {
        Ok(again) => {
            Ok((Stat::from(&finished(again).await) == stat).then_some(Stat { lacks_ranges, ..stat }))
        }
        Err(object_store::Error::NotSupported { .. }) => Ok(None),
        Err(error) if status(&error) == Some(412) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Fetches all of a file into `file`, which lies in the folder `scratch`.
pub fn fetch(remote: &Remote, file: File, scratch: &Path) -> Result<(Arc<Download>, Stat)> {
    let target = Arc::new(file.try_clone().during("write a scratch file in", scratch)?);
    remote.traffic.waiting[0].fetch_add(1, Relaxed);
    let reply = remote.call(move |remote| {
        let target = target.clone();
        Box::pin(async move {
            let mut body = remote.store.get(&remote.key).await?.into_stream();
            let mut hasher = crc32fast::Hasher::new();
            let mut size = 0;
            while let Some(bytes) = body.try_next().await? {
                if let Err(cause) = target.write_all_at(&bytes, size) {
                    return Ok(Err(cause));
                }
                hasher.update(&bytes);
                size += bytes.len() as u64;
                remote.traffic.total.fetch_add(bytes.len() as u64, Relaxed);
                remote.traffic.done.fetch_add(bytes.len() as u64, Relaxed);
            }
            Ok(Ok(Stat::of_content(size, hasher.finalize())))
        })
    });
    remote.traffic.waiting[0].fetch_sub(1, Relaxed);
    let written = reply?.map_err(|error| remote.failure("read", &error))?;
    let stat = written.during("write a scratch file in", scratch)?;
    Ok((Download::new(file, stat.size, None, scratch)?, stat))
}
