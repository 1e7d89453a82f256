//! The lock of a result folder in a bucket. It is an object that is created by a conditional write, and then rewritten
//! every few seconds. A lock that stays unchanged for the length of its lease is a dead run's, and may be taken over.
//! No two machines' clocks are ever compared.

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
/// The time between two looks at another run's lock.
const WATCHING: Duration = Duration::from_millis(250);

/// The content of a lock, as JSON.
#[derive(Clone, Serialize, Deserialize)]
struct Claim {
    format_version: u32,
    /// A random number that identifies the run.
    owner: String,
    process: Process,
    lease_seconds: f64,
    /// Counts the writes, so that each one changes the object's ETag.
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
    /// It is `None` once another run has taken the lock.
    hold: tokio::sync::Mutex<Option<Hold>>,
}

/// What came of trying to lock a folder.
pub enum Locking {
    Held(Held),
    /// The server cannot make a write conditional.
    Unsupported,
    /// The credentials do not allow writing, so this run can spoil nothing.
    ReadOnly,
}

/// Renews a lock while it lives, and releases it when it is dropped.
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

/// Writes the lock under a condition. Returns its new version, or `None` if the condition did not hold.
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

/// Writes the lock under a condition, and returns its version if it is then this run's. A condition also fails if an
/// earlier try succeeded and its reply was lost, so the lock is read to tell.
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
                // An earlier renewal arrived after it had been given up.
                false => write(remote, claim, PutMode::Update(version)).await,
            }
        }
        _ => Ok(None),
    }
}

/// Whether a server refused a write because it does not know its condition.
fn is_unsupported(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotImplemented { .. }) || matches!(status(error), Some(400 | 501))
}

/// Makes one request of the lock's object, and waits for the reply.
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

/// Watches another run's lock until its lease is over, and returns its version then. Fails as soon as that run shows
/// itself to be alive, by renewing or releasing the lock.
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

/// Locks `folder`. `remote` is the lock's object, and `background` is the same with little patience.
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
    // Some servers ignore a condition, and so let the lock be created a second time. Others cannot renew it.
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
    /// Rewrites the lock if its last renewal is older than `age`. Returns whether it is still this run's.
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
            // A failure is ignored, since the job's next write renews the lock itself, with more patience.
            let _ = tokio::time::timeout(self.length / 3, self.renew(&remote, Duration::ZERO)).await;
        }
    }

    /// Fails unless the lock is this run's, with at least half of its lease left. `remote` is the lock's object.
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
