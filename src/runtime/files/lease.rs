//! The lock of a result folder in a bucket. The lock is an object that a run creates by a conditional write, and then
//! renews by rewriting it every few seconds. Its lease is the time for which it lasts without a renewal. If the lock
//! stays unchanged for that long, its run is presumed dead, and another run may take it over. No two machines' clocks
//! are ever compared.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use object_store::{ObjectStoreExt, PutMode, UpdateVersion};
use serde::{Deserialize, Serialize};
use tokio::task::AbortHandle;

use super::network::{Remote, status};
use super::retries::duration_in;
use super::traffic::{POLL, Permit};
use crate::error::{Error, Result};
use crate::runtime::locks::locked;
use crate::runtime::machine::Process;

/// How long a lock lasts without being renewed. `NMFSTREAM_LEASE_SECONDS` changes it.
const LEASE: Duration = Duration::from_secs(20);
/// The number of times that a lock is renewed within the length of its lease.
const RENEWALS: u32 = 8;
/// The most writes in one attempt to take or renew the lock. A write is repeated if its condition failed only because
/// the lock holds an earlier write of this same run.
const CLAIMS: usize = 4;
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

/// A lock that this run has taken.
struct Lease {
    /// The lock's object.
    remote: Remote,
    length: Duration,
    /// The lock's content and version as this run last wrote them.
    written: tokio::sync::Mutex<(Claim, UpdateVersion)>,
}

/// The result of trying to lock a folder in a bucket.
pub enum Locking {
    Held {
        _guard: Held,
    },
    /// The folder is not locked, because the server rejects or ignores conditional writes.
    Unsupported,
    /// The folder is not locked, because the server denied access. A run that may not write cannot harm another run.
    ReadOnly,
}

/// A guard for this run's lock. The lock is renewed in the background while the guard exists, and is released when the
/// guard is dropped.
pub struct Held {
    lease: Arc<Lease>,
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
    mut mode: PutMode,
) -> object_store::Result<Option<UpdateVersion>> {
    for _ in 0..CLAIMS {
        if let Some(version) = write(remote, claim, mode).await? {
            return Ok(Some(version));
        }
        let Some(Found { claim: Some(found), version }) = read(remote).await? else { break };
        if found.owner != claim.owner {
            break;
        }
        if found.renewal == claim.renewal {
            return Ok(Some(version));
        }
        // The lock holds an earlier renewal of this run, whose reply never came. Write again, from that version.
        mode = PutMode::Update(version);
    }
    Ok(None)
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
    *locked(&remote.traffic.reason_for_wait) = Some(format!(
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

/// Locks `folder`. `remote` is the object that serves as its lock. Fails if another run that is alive holds the lock.
pub fn take(remote: Remote, folder: &Path) -> Result<Locking> {
    let length = duration_in("NMFSTREAM_LEASE_SECONDS").unwrap_or(LEASE);
    let owner = format!("{:016x}", RandomState::new().hash_one(std::process::id()));
    let claim = Claim {
        format_version: 1,
        owner: owner.clone(),
        process: Process::this(),
        lease_seconds: length.as_secs_f64(),
        renewal: 0,
    };
    let without_lock = |error: object_store::Error| match status(&error) {
        Some(401 | 403) => Ok(Locking::ReadOnly),
        _ if is_unsupported(&error) => Ok(Locking::Unsupported),
        _ => Err(remote.failure("write", &error)),
    };
    let attempt = |mode: PutMode| {
        let claim = claim.clone();
        ask(&remote, move |remote| {
            let (claim, mode) = (claim.clone(), mode.clone());
            async move { claim_with(&remote, &claim, mode).await }
        })
    };
    let mut sent_at = SystemTime::now();
    let mut claimed = attempt(PutMode::Create)?;
    if let Ok(None) = claimed {
        let expired = outwait(&remote, folder, length)?;
        sent_at = SystemTime::now();
        claimed = attempt(PutMode::Update(expired))?;
    }
    let version = match claimed {
        Ok(version) => version.ok_or_else(|| in_use(folder, None))?,
        Err(error) => return without_lock(error),
    };
    let lease = Arc::new(Lease { remote: remote.clone(), length, written: (claim.clone(), version).into() });
    lease.allow_writes_from(sent_at);
    let renewing = remote.runtime.spawn(lease.clone().keep_renewing()).abort_handle();
    let held = Held { lease: lease.clone(), renewing };

    // Some servers ignore the condition of a write. To detect them, try to create the lock a second time.
    let second = ask(&remote, move |remote| {
        let claim = claim.clone();
        async move { write(&remote, &claim, PutMode::Create).await }
    })?;
    // Some servers can create a lock but cannot renew it, so try one renewal now.
    let renewed = match second {
        Ok(Some(_)) => return Ok(Locking::Unsupported),
        Ok(None) => ask(&remote, move |_| lease.clone().renew())?,
        Err(error) => Err(error),
    };
    match renewed {
        Ok(true) => {}
        Ok(false) => return Err(in_use(folder, None)),
        Err(error) => return without_lock(error),
    }
    // Some servers test a condition and write in two steps, so that two runs can both pass the test. The later write
    // stands, so read the lock to see whose it is.
    let found = ask(&remote, |remote| async move { read(&remote).await })?
        .map_err(|error| remote.failure("read", &error))?;
    match found.and_then(|found| found.claim) {
        Some(found) if found.owner == owner => Ok(Locking::Held { _guard: held }),
        other => {
            *locked(&remote.traffic.permit) = Permit::Lost;
            Err(in_use(folder, other.as_ref()))
        }
    }
}

impl Lease {
    /// Lets the job write until shortly before a lock that was written at the time `sent_at` could be taken over.
    fn allow_writes_from(&self, sent_at: SystemTime) {
        *locked(&self.remote.traffic.permit) = Permit::Until(sent_at + self.length.mul_f64(0.75));
    }

    /// Rewrites the lock, and returns whether it is still this run's.
    async fn renew(self: Arc<Self>) -> object_store::Result<bool> {
        let (claim, version) = &mut *self.written.lock().await;
        let sent_at = SystemTime::now();
        claim.renewal += 1;
        let Some(new) = claim_with(&self.remote, claim, PutMode::Update(version.clone())).await? else {
            *locked(&self.remote.traffic.permit) = Permit::Lost;
            return Ok(false);
        };
        *version = new;
        self.allow_writes_from(sent_at);
        Ok(true)
    }

    async fn keep_renewing(self: Arc<Self>) {
        loop {
            tokio::time::sleep((self.length / RENEWALS).max(POLL)).await;
            // A renewal that fails or times out is tried again on the next round. If the lease nears its end meanwhile,
            // the job's writes wait.
            if let Ok(Ok(false)) = tokio::time::timeout(self.length / 3, self.clone().renew()).await {
                return;
            }
        }
    }

    /// Deletes the lock, unless it is another run's by now.
    async fn release(self: Arc<Self>) -> object_store::Result<()> {
        let is_own = locked(&self.remote.traffic.permit).is_valid();
        if is_own || self.clone().renew().await? {
            self.remote.store.delete(&self.remote.key).await?;
        }
        Ok(())
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.renewing.abort();
        let lease = self.lease.clone();
        let patience = (lease.length / 4).min(Duration::from_secs(3));
        // A lock that cannot be removed now expires by itself.
        let _ = ask(&self.lease.remote, move |_| {
            let release = lease.clone().release();
            async move { tokio::time::timeout(patience, release).await.unwrap_or(Ok(())) }
        });
        *locked(&self.lease.remote.traffic.permit) = Permit::Unneeded;
    }
}
