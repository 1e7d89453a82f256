//! The state that all of a job's transfers share: the limit on concurrent requests, their progress, and whether to
//! stop.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, SystemTime};

use tokio::sync::Semaphore;

use crate::error::{Error, Result};

/// How often a waiting thread checks whether the job has failed or been cancelled.
pub const POLL: Duration = Duration::from_millis(50);
/// The most queued downloads of ranges that may be in flight at once. A range that a reader is waiting for skips the
/// queue, and does not count.
const IN_FLIGHT: usize = 16;

/// Whether the lock on the job's result folder lets it write to the bucket.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Permit {
    /// The job has no lock, and writes freely.
    #[default]
    Unneeded,
    /// The lock is safe until this time. The system's clock is used, since it runs on while a machine is suspended.
    Until(SystemTime),
    /// Another run has taken the lock over.
    Lost,
}

impl Permit {
    pub fn is_valid(self) -> bool {
        self == Self::Unneeded || matches!(self, Self::Until(end) if SystemTime::now() < end)
    }
}

pub struct Traffic {
    pub turns: Semaphore,
    /// The number of bytes that have been scheduled for transfer.
    pub total: AtomicU64,
    /// The number of bytes that have been transferred.
    pub done: AtomicU64,
    /// The number of threads that are waiting for a download or for stdin, and the number that are waiting for a write,
    /// a copy or a deletion.
    pub waiting: [AtomicUsize; 2],
    pub is_cancelled: AtomicBool,
    /// The first failure of a transfer that ends the job. It is kept here because a format's reader sees only
    /// a failed read, and would report it as a damaged file.
    pub failure: OnceLock<Error>,
    /// The hosts that have replied to this job, and so are known to exist.
    pub known_hosts: Mutex<HashSet<String>>,
    /// A line that says what the job is waiting for, such as an outage or a lock. The user has not been shown it yet.
    pub reason_for_wait: Mutex<Option<String>>,
    pub permit: Mutex<Permit>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            turns: Semaphore::new(IN_FLIGHT),
            total: AtomicU64::default(),
            done: AtomicU64::default(),
            waiting: Default::default(),
            is_cancelled: AtomicBool::default(),
            failure: OnceLock::new(),
            known_hosts: Mutex::default(),
            reason_for_wait: Mutex::default(),
            permit: Mutex::default(),
        }
    }
}

impl Traffic {
    pub fn check(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None if self.is_cancelled.load(Relaxed) => Err(Error::interrupted()),
            None => Ok(()),
        }
    }
}
