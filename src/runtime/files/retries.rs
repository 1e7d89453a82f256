//! How long a failing request is tried again, and the pauses between its tries.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::traffic::{POLL, Traffic};
use crate::runtime::locks::locked;

/// How long a request may go on failing. `NMFSTREAM_PATIENCE_SECONDS` changes it.
const PATIENCE: Duration = Duration::from_secs(300);
/// How long a write that the job can do without may go on failing. It is short, because the job waits meanwhile.
const OPTIONAL_PATIENCE: Duration = Duration::from_secs(5);
/// How much longer a request may go on failing once the job has been asked to stop.
const STOPPING_PATIENCE: Duration = Duration::from_secs(2);
/// A read is retried if the server sends nothing for this long. `NMFSTREAM_STALL_SECONDS` changes the time.
const STALL: Duration = Duration::from_secs(20);
/// A write waits for the server this many times as long as a read does, since the server sends nothing while the body
/// is uploaded.
const WRITE_STALLS: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// The user is told that a request is failing once its retries will have lasted longer than this.
const QUIET_WAIT: Duration = Duration::from_secs(5);

/// The purpose of a request, which decides how patiently it is retried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    Read,
    Write,
    /// A write that the job can do without, such as a periodic checkpoint.
    OptionalWrite,
    /// A request for the result folder's lock. Unlike other writes, it does not wait for that lock to be renewed.
    Lock,
}

pub fn duration_in(variable: &str) -> Option<Duration> {
    let seconds: f64 = std::env::var(variable).ok()?.parse().ok()?;
    (0.01..1e6).contains(&seconds).then(|| Duration::from_secs_f64(seconds))
}

impl Access {
    pub fn longest_silence(self) -> Duration {
        let stall = duration_in("NMFSTREAM_STALL_SECONDS").unwrap_or(STALL);
        if self == Self::Read { stall } else { stall * WRITE_STALLS }
    }

    fn patience(self) -> Duration {
        let patience = duration_in("NMFSTREAM_PATIENCE_SECONDS").unwrap_or(PATIENCE);
        if self == Self::OptionalWrite { patience.min(OPTIONAL_PATIENCE) } else { patience }
    }
}

/// The failures of one request so far.
pub struct Retries {
    access: Access,
    pub failures: u32,
    first_failure: Option<Instant>,
    /// The time after which no new attempt begins.
    deadline: Option<Instant>,
}

impl Retries {
    pub fn new(access: Access) -> Self {
        Self { access, failures: 0, first_failure: None, deadline: None }
    }

    /// Counts a failure and waits until the next attempt is due. Returns false if the request should be given up.
    /// `asked` is the server's `Retry-After`, and `cause` describes the failure for the user.
    pub async fn pause(&mut self, asked: Option<Duration>, cause: &str, traffic: &Traffic) -> bool {
        let now = Instant::now();
        let began = *self.first_failure.get_or_insert(now);
        let deadline = self.deadline.get_or_insert(now + self.access.patience());
        let left = deadline.saturating_duration_since(now);
        if left.is_zero() || asked.is_some_and(|asked| asked > left) {
            return false;
        }
        // The pause is shortened by a random factor, so that the processes of a job do not all retry at once.
        let share = 0.5 + (RandomState::new().hash_one(()) % 512) as f64 / 1024.0;
        let own = (FIRST_PAUSE * (1 << self.failures.min(16))).min(LONGEST_PAUSE).mul_f64(share);
        let next_try = now + own.min(left).max(asked.unwrap_or_default());
        self.failures += 1;
        if next_try - began > QUIET_WAIT {
            let line = format!("{cause}; trying again for up to {} more seconds", left.as_secs());
            *locked(&traffic.reason_for_wait) = Some(line);
        }
        while let Some(rest) = next_try.checked_duration_since(Instant::now()) {
            if traffic.is_cancelled.load(Relaxed) {
                *deadline = (*deadline).min(Instant::now() + STOPPING_PATIENCE);
                if next_try > *deadline {
                    return false;
                }
            }
            tokio::time::sleep(rest.min(POLL)).await;
        }
        true
    }
}
