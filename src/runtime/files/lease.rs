//! The lock of a result folder in a bucket. The lock is an object that a run creates by a conditional write, and then
//! renews by rewriting it every few seconds. Its lease is the time for which it lasts without a renewal. If the lock
//! stays unchanged for that long, its run is presumed dead, and another run may take it over. No two machines' clocks
//! are ever compared.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::{ObjectStoreExt, PutMode, UpdateVersion};
use serde::{Deserialize, Serialize};
use tokio::task::AbortHandle;

use super::network::{Remote, status};
use super::retries::duration_in;
use super::traffic::POLL;
use crate::error::{Error, Result};
use crate::runtime::locks::locked;
use crate::runtime::machine::Process;

/// How long a lock lasts without being renewed. `NMFSTREAM_LEASE_SECONDS` changes it.
const LEASE: Duration = Duration::from_secs(20);
/// The number of times that a lock is renewed within the length of its lease.
const RENEWALS: u32 = 8;
/// The pause between two reads of another run's lock, while this run waits for it to expire.
const WATCHING: Duration = Duration::from_millis(250);

/// The content of a lock, as JSON.
#[derive(Clone, Serialize, Deserialize)]
struct Claim {
    format_version: u32,
    /// A random number that identifies the run.
    owner: String,
    process: Process,
    lease_seconds: f64,
    /// The number of renewals that have been tried. It makes each renewal change the object's content, and so its ETag.
    renewal: u64,
}

/// A lock as it was read from the bucket. `claim` is `None` if its content cannot be understood.
struct Found {
    claim: Option<Claim>,
    version: UpdateVersion,
}

struct Hold {
    claim: Claim,
    version: UpdateVersion,
    /// When the latest successful write was sent.
    renewed_at: Instant,
}

/// The state of a lock that this run has taken.
pub struct Lease {
    /// The folder that the lock guards.
    pub folder: PathBuf,
    length: Duration,
    /// The lock's content and version as this run last wrote them. It is `None` once a renewal has found that the lock
    /// is gone or is another run's.
    hold: tokio::sync::Mutex<Option<Hold>>,
}

/// The result of trying to lock a folder in a bucket.
pub enum Locking {
    Held(Held),
    /// The folder is not locked, because the server rejects or ignores conditional writes.
    Unsupported,
    /// The folder is not locked, because the server denied access. A run that may not write cannot harm another run.
    ReadOnly,
}

/// A guard for this run's lock. The lock is renewed in the background while the guard exists, and is released when the
/// guard is dropped.
pub struct Held {
    pub lease: Arc<Lease>,
    remote: Remote,
    renewing: AbortHandle,
}

async fn read(remote: &Remote) -> object_store::Result<Option<Found>> {
    let reply = match remote.store.get(&remote.key).await {
        Err(object_store::Error::NotFound { .. }) => return Ok(None),
        reply => reply?,
    };
    let version = UpdateVersion { e_tag: reply.meta.e_tag.clone(), version: reply.meta.version.clone() };
    let bytes = if reply.meta.size < 1 << 16 { reply.bytes().await? } else { Bytes::new() };
    Ok(Some(Found { claim: serde_json::from_slice(&bytes).ok(), version }))
}

/// Writes `claim` to the lock's object, if the condition in `mode` holds. Returns the object's new version, or `None`
/// if the condition did not hold.
async fn write(remote: &Remote, claim: &Claim, mode: PutMode) -> object_store::Result<Option<UpdateVersion>> {
    let content = serde_json::to_vec(claim).expect("a claim is plain data");
    match remote.store.put_opts(&remote.key, content.into(), mode.into()).await {
        Ok(written) => Ok(Some(written.into())),
        Err(
            object_store::Error::AlreadyExists { .. }
            | object_store::Error::Precondition { .. }
            | object_store::Error::NotModified { .. },
        ) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Writes `claim` to the lock's object, if the condition in `mode` holds. Returns the object's version if this run then
/// holds the lock. The condition also fails if an earlier attempt succeeded and its reply was lost. So after a failure,
/// the lock is read to see whose it is.
async fn claim_with(
    remote: &Remote,
    claim: &Claim,
    mode: PutMode,
) -> object_store::Result<Option<UpdateVersion>> {
    if let Some(version) = write(remote, claim, mode).await? {
        return Ok(Some(version));
    }
    match read(remote).await? {
        Some(Found { claim: Some(found), version }) if found.owner == claim.owner => {
            match found.renewal == claim.renewal {
                true => Ok(Some(version)),
                // The lock holds an earlier renewal of this run, whose reply never came. Write again, from that
                // version.
                false => write(remote, claim, PutMode::Update(version)).await,
            }
        }
        _ => Ok(None),
    }
}

/// Whether a write's error is taken to mean that conditional writes are not supported. Any 400 or 501 status counts.
fn is_unsupported(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotImplemented { .. }) || matches!(status(error), Some(400 | 501))
}

/// Runs `request` on the lock's object, which is `remote`, and waits for the result. The request may be retried.
fn ask<T: Send + 'static, Reply: Future<Output = object_store::Result<T>> + Send + 'static>(
    remote: &Remote,
    request: impl Fn(Remote) -> Reply + Send + Sync + 'static,
) -> Result<object_store::Result<T>> {
    remote.call(move |remote| Box::pin(request(remote.clone())))
}

fn in_use(folder: &Path, claim: Option<&Claim>) -> Error {
    let by = claim.map_or(String::new(), |claim| format!(", {}", claim.process));
    Error::system(format!(
        "{} is in use by another run{by}.\nWait for that run to end, or choose another folder with --out.",
        folder.display()
    ))
}

/// Waits for another run's lock to expire, and returns the lock's version. It returns at once if that run's process is
/// known to have ended, and fails as soon as the lock is renewed or removed. `own_length` is the time to wait if the
/// lock does not state its own lease.
fn outwait(remote: &Remote, folder: &Path, own_length: Duration) -> Result<UpdateVersion> {
    let look = || {
        ask(remote, |remote| async move { read(&remote).await })?
            .map_err(|error| remote.failure("read", &error))
    };
    let Found { claim, version } = look()?.ok_or_else(|| in_use(folder, None))?;
    if claim.as_ref().is_some_and(|claim| claim.process.has_ended()) {
        return Ok(version);
    }
    let stated = claim.as_ref().and_then(|claim| Duration::try_from_secs_f64(claim.lease_seconds).ok());
    let length = stated.unwrap_or(own_length);
    let mut began = Instant::now();
    *locked(&remote.traffic.outage) = Some(format!(
        "{} is locked; waiting up to {} seconds to see whether that run is alive",
        folder.display(),
        length.as_secs()
    ));
    while began.elapsed() < length {
        std::thread::sleep(WATCHING);
        remote.traffic.check()?;
        let asked_at = Instant::now();
        if look()?.is_none_or(|now| now.version != version) {
            return Err(in_use(folder, claim.as_ref()));
        }
        // A slow reply suggests an outage, in which the other run could not renew its lock either.
        if asked_at.elapsed() > length / 2 {
            began = Instant::now();
        }
    }
    Ok(version)
}

/// Tries to lock `folder`. `remote` is the lock's object. `background` is the same object with a short limit on
/// retries, and is used for the periodic renewals and the release.
pub fn take(remote: &Remote, background: Remote, folder: &Path) -> Result<Locking> {
    let length = duration_in("NMFSTREAM_LEASE_SECONDS").unwrap_or(LEASE);
    let claim = Claim {
        format_version: 1,
        owner: format!("{:016x}", RandomState::new().hash_one(std::process::id())),
        process: Process::this(),
        lease_seconds: length.as_secs_f64(),
        renewal: 0,
    };
    let failure = |error| remote.failure("write", &error);
    let attempt = |mode: PutMode| {
        let claim = claim.clone();
        ask(remote, move |remote| {
            let (claim, mode) = (claim.clone(), mode.clone());
            async move { claim_with(&remote, &claim, mode).await }
        })
    };
    let mut renewed_at = Instant::now();
    let version = match attempt(PutMode::Create)? {
        Ok(Some(version)) => version,
        Ok(None) => {
            let expired = outwait(remote, folder, length)?;
            renewed_at = Instant::now();
            attempt(PutMode::Update(expired))?.map_err(failure)?.ok_or_else(|| in_use(folder, None))?
        }
        Err(error) if matches!(status(&error), Some(401 | 403)) => return Ok(Locking::ReadOnly),
        Err(error) if is_unsupported(&error) => return Ok(Locking::Unsupported),
        Err(error) => return Err(failure(error)),
    };
    let hold = Hold { claim: claim.clone(), version, renewed_at };
    let lease = Arc::new(Lease { folder: folder.into(), length, hold: Some(hold).into() });
    let renewing = background.runtime.spawn(lease.clone().keep_renewing(background.clone())).abort_handle();
    let held = Held { lease, remote: background, renewing };
    // Check that the server honours conditions: creating the lock a second time must fail, and renewing it must
    // succeed.
    let lease = held.lease.clone();
    let works = ask(remote, move |remote| {
        let (claim, lease) = (claim.clone(), lease.clone());
        async move {
            Ok(write(&remote, &claim, PutMode::Create).await?.is_none()
                && lease.renew(&remote, Duration::ZERO).await?)
        }
    })?;
    match works {
        Ok(true) => Ok(Locking::Held(held)),
        Err(error) if !is_unsupported(&error) => Err(failure(error)),
        _ => Ok(Locking::Unsupported),
    }
}

impl Lease {
    /// Rewrites the lock, unless it was renewed less than `age` ago. Returns whether this run still holds the lock.
    async fn renew(&self, remote: &Remote, age: Duration) -> object_store::Result<bool> {
        let mut guard = self.hold.lock().await;
        let Some(hold) = guard.as_mut() else { return Ok(false) };
        if hold.renewed_at.elapsed() < age {
            return Ok(true);
        }
        let sent_at = Instant::now();
        hold.claim.renewal += 1;
        match claim_with(remote, &hold.claim, PutMode::Update(hold.version.clone())).await? {
            Some(version) => (hold.version, hold.renewed_at) = (version, sent_at),
            None => *guard = None,
        }
        Ok(guard.is_some())
    }

    async fn keep_renewing(self: Arc<Self>, remote: Remote) {
        loop {
            tokio::time::sleep((self.length / RENEWALS).max(POLL)).await;
            // A failure is ignored. If the lock grows old, the job's next write renews it first, and reports any error.
            let _ = tokio::time::timeout(self.length / 3, self.renew(&remote, Duration::ZERO)).await;
        }
    }

    /// Fails if this run no longer holds the lock. It first renews the lock if half of its lease has passed, and
    /// otherwise does not ask the server. `remote` is the lock's object.
    pub fn confirm(self: &Arc<Self>, remote: &Remote) -> Result<()> {
        let lease = self.clone();
        let is_held = ask(remote, move |remote| {
            let lease = lease.clone();
            async move { lease.renew(&remote, lease.length / 2).await }
        })?;
        if is_held.map_err(|error| remote.failure("write", &error))? {
            return Ok(());
        }
        Err(Error::system(format!(
            "{} has been taken over by another run, since this one could not renew its lock in time.\nWait for that run to end, or choose another folder with --out.",
            self.folder.display()
        )))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.renewing.abort();
        let lease = self.lease.clone();
        let patience =
            Duration::from_secs(if self.remote.traffic.is_cancelled.load(Relaxed) { 2 } else { 10 });
        // A lock that cannot be removed now expires by itself.
        let _ = ask(&self.remote, move |remote| {
            let lease = lease.clone();
            let release = async move {
                match lease.renew(&remote, lease.length / 2).await? {
                    true => remote.store.delete(&remote.key).await,
                    false => Ok(()),
                }
            };
            async move { tokio::time::timeout(patience, release).await.unwrap_or(Ok(())) }
        });
    }
}
