//! All communication between the processes of a job. In a job with one process, every call here returns at once.
//!
//! Each operation of [`Cluster`] opens with a roll call, in which every process says whether it has failed. A process
//! that has failed gives its error in [`Cluster::agree`], which joins the others' next roll call. So all of them learn
//! of the failure, and none is left waiting.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::locks::locked;
use crate::error::{Error, ErrorKind, Fault, Result};

/// The operations that a job needs from a message-passing library.
pub trait Network: Send + Sync {
    fn share(&self) -> Share;
    /// The number of the job's processes on this machine, including this one.
    fn neighbours(&self) -> usize;
    fn largest(&self, value: f64) -> f64;
    /// Replaces `values` with their elementwise sum over all processes. Every process gets the same bits.
    fn sum(&self, values: &mut [f64]);
    /// Replaces `words` with their bitwise OR over all processes.
    fn union(&self, words: &mut [u64]);
    /// Returns the bytes that each process passed, in the order of the processes.
    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>>;
    /// Sends `outgoing[p]` to each process p, and returns what each process sent to this one.
    fn exchange(&self, outgoing: &[Vec<u8>]) -> Vec<Vec<u8>>;
    fn send(&self, to: usize, bytes: &[u8]);
    fn receive(&self, from: usize) -> Vec<u8>;
}

static NETWORK: OnceLock<Box<dyn Network>> = OnceLock::new();
/// Whether the processes' last check for failures found one. Every process has then received that error, so
/// it need not be sent again.
static SHARED_FAILURE: AtomicBool = AtomicBool::new(false);

/// Installs the network, so that every later job in this process runs together with the other processes.
#[cfg(feature = "mpi")]
pub fn install(network: impl Network + 'static) {
    NETWORK.get_or_init(|| Box::new(network));
}

/// This process's index, and the number of processes in the job.
pub fn share() -> Share {
    NETWORK.get().map_or(Share::WHOLE, |network| network.share())
}

/// The number of the job's processes that share this machine's memory.
pub fn neighbours() -> usize {
    NETWORK.get().map_or(1, |network| network.neighbours())
}

#[derive(Clone, Copy)]
pub struct Cluster {
    pub share: Share,
    network: Option<&'static dyn Network>,
}

const KINDS: [ErrorKind; 5] =
    [ErrorKind::Changed, ErrorKind::Data, ErrorKind::Settings, ErrorKind::System, ErrorKind::Interrupted];

/// One process's error, in the form that is sent to the others.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Failure {
    /// The place of the error's class in [`KINDS`]. The failure with the earliest place is the one reported.
    urgency: Option<usize>,
    fault: Option<Fault>,
    message: String,
}

impl Cluster {
    pub fn of(share: Share) -> Self {
        let network = if share.count > 1 { NETWORK.get().map(Box::as_ref) } else { None };
        Self { share, network }
    }

    /// Whether this is process 0, which prints messages and writes the result.
    pub fn leads(self) -> bool {
        self.share.index == 0
    }

    /// Asks all processes whether any has failed. `failure` is this process's own error, if it has one. If any has
    /// failed, every process returns the same error. Otherwise this returns the network, or `None` in a job with one
    /// process.
    fn roll_call(self, failure: Option<&Error>) -> Result<Option<&'static dyn Network>> {
        let Some(network) = self.network else { return Ok(None) };
        if network.largest(f64::from(u8::from(failure.is_some()))) == 0.0 {
            return Ok(Some(network));
        }
        let own = failure.map(|error| Failure {
            urgency: KINDS.iter().position(|&kind| kind == error.kind()),
            fault: error.fault(),
            message: error.to_string(),
        });
        let all: Vec<Option<Failure>> = gather_values(network, &own)?;
        let first = all.into_iter().flatten().min_by_key(|failure| failure.urgency).unwrap_or_default();
        SHARED_FAILURE.store(true, Relaxed);
        let kind = first.urgency.map_or(ErrorKind::System, |place| KINDS[place]);
        Err(Error::new(kind, first.message).with_fault(first.fault))
    }

    /// Takes this process's `result` of some work that every process did. If the work failed in any process, all of
    /// them return the same error. Every process must call this.
    pub fn agree<V>(self, result: Result<V>) -> Result<V> {
        if self.network.is_none() || SHARED_FAILURE.swap(false, Relaxed) {
            return result;
        }
        let called = self.roll_call(result.as_ref().err());
        SHARED_FAILURE.store(false, Relaxed);
        called.and(result)
    }

    pub fn sum(self, values: &mut [f64]) -> Result<()> {
        self.roll_call(None).map(|network| network.map_or((), |network| network.sum(values)))
    }

    /// Replaces `words` with their bitwise OR over all processes. Its memory does not grow with the number of
    /// processes.
    pub fn union(self, words: &mut [u64]) -> Result<()> {
        self.roll_call(None).map(|network| network.map_or((), |network| network.union(words)))
    }

    pub fn largest(self, value: f64) -> Result<f64> {
        Ok(self.roll_call(None)?.map_or(value, |network| network.largest(value)))
    }

    pub fn least(self, count: usize) -> Result<usize> {
        Ok(-self.largest(-(count as f64))? as usize)
    }

    /// Numbers items across processes. Given that this process has `count` items, returns the index of its first
    /// item and the total in all processes.
    pub fn place(self, count: usize) -> Result<(usize, usize)> {
        let counts = self.gather(count)?;
        let index = if self.network.is_some() { self.share.index } else { 0 };
        Ok((counts[..index].iter().sum(), counts.iter().sum()))
    }

    /// Sends `outgoing[p]` to each process p, and returns what each process sent to this one. The pieces must be small.
    pub fn exchange(self, outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        Ok(match self.roll_call(None)? {
            Some(network) => network.exchange(&outgoing),
            None => outgoing,
        })
    }

    /// Returns the `value` that each process passed, in the order of the processes.
    pub fn gather<V: Serialize + DeserializeOwned>(self, value: V) -> Result<Vec<V>> {
        match self.roll_call(None)? {
            Some(network) => gather_values(network, &value),
            None => Ok(vec![value]),
        }
    }

    /// Asks `process` for some data, and returns its answer. Only process 0 calls this, and all the others must be in
    /// [`Self::serve`]. There `process` calls its `answer` function with the number `question`.
    pub fn ask(self, process: usize, question: usize) -> Result<Vec<u8>> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = locked(&ONE_AT_A_TIME);
        self.largest((1 + question * self.share.count + process) as f64)?;
        Ok(self.roll_call(None)?.map_or_else(Vec::new, |network| network.receive(process)))
    }

    /// Answers the requests that process 0 makes with [`Self::ask`], until process 0 calls [`Self::dismiss`].
    pub fn serve(self, mut answer: impl FnMut(usize) -> Result<Vec<u8>>) -> Result<()> {
        while let Some(asked) = (self.largest(0.0)? as usize).checked_sub(1) {
            let own = (asked % self.share.count == self.share.index)
                .then(|| answer(asked / self.share.count))
                .transpose()?;
            if let (Some(network), Some(bytes)) = (self.roll_call(None)?, own) {
                network.send(0, &bytes);
            }
        }
        Ok(())
    }

    pub fn dismiss(self) -> Result<()> {
        self.largest(0.0).map(drop)
    }
}

fn gather_values<V: Serialize + DeserializeOwned>(network: &dyn Network, value: &V) -> Result<Vec<V>> {
    network.gather(&encoded(value)?).iter().map(|bytes| decoded(bytes)).collect()
}

pub fn encoded(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).map_err(|_| garbled()).map(|()| bytes)
}

pub fn decoded<V: DeserializeOwned>(bytes: &[u8]) -> Result<V> {
    ciborium::from_reader(bytes).map_err(|_| garbled())
}

fn garbled() -> Error {
    Error::system(
        "the processes do not understand one another.\nRun the same build of nmfstream in all of them.",
    )
}

/// Which shard of the samples this process takes. The job has `count` processes, and this is number `index`, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    pub index: usize,
    pub count: usize,
}

impl Share {
    pub const WHOLE: Self = Self { index: 0, count: 1 };
}
