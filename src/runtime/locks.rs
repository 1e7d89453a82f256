//! Locks that ignore poisoning. A lock is poisoned only if another thread has panicked, and that panic will
//! reach the caller anyway.

use std::sync::{LockResult, Mutex, MutexGuard, PoisonError};

pub fn unpoisoned<G>(result: LockResult<G>) -> G {
    result.unwrap_or_else(PoisonError::into_inner)
}

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    unpoisoned(mutex.lock())
}
