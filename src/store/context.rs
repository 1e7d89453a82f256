//! What a job may use, and who hears from it.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Mutex;

use crate::error::{Error, IoContext, Result};
use crate::locks::locked;
use crate::progress::{Event, Observer};

/// The program's own pages, thread stacks and the allocator's slack.
pub const BASE_MEMORY: usize = 20 << 20;

/// Which part of the samples this process takes, among the processes of a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    pub index: usize,
    pub count: usize,
}

impl Share {
    pub const WHOLE: Self = Self { index: 0, count: 1 };
}

/// Parallel work runs on the current rayon pool, which the job installs.
pub struct Context<'a> {
    /// The bound on peak resident memory, [`BASE_MEMORY`] included.
    pub memory: usize,
    /// An existing folder for temporary files.
    pub scratch: PathBuf,
    /// Where a decoded store may be left for a resumed run to find.
    pub kept_store: Option<PathBuf>,
    pub share: Share,
    pub observer: &'a dyn Observer,
    pub warnings: Mutex<Vec<String>>,
}

impl<'a> Context<'a> {
    pub fn new(memory: usize, scratch: PathBuf, observer: &'a dyn Observer) -> Self {
        let warnings = Mutex::default();
        Self { memory, scratch, kept_store: None, share: Share::WHOLE, observer, warnings }
    }

    /// The bytes that the job may allocate.
    pub fn allowance(&self) -> usize {
        self.memory.saturating_sub(BASE_MEMORY)
    }

    /// The largest decoded matrix that stays in RAM.
    pub fn store_room(&self) -> usize {
        self.allowance() / 4
    }

    /// A temporary file. It has no name, so it goes with the process however that ends.
    pub fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.scratch).during("create a scratch file in", &self.scratch)
    }

    /// Fails before the long work starts if scratch cannot hold `bytes` more.
    pub fn require_scratch(&self, bytes: usize) -> Result<()> {
        let free = fs4::available_space(&self.scratch).during("examine", &self.scratch)?;
        if free >= bytes as u64 {
            return Ok(());
        }
        Err(Error::system(format!(
            "the job needs {} of scratch space, and {} has {} free.\nPoint `scratch` at a larger disk, or raise `memory`.",
            indicatif::HumanBytes(bytes as u64),
            self.scratch.display(),
            indicatif::HumanBytes(free)
        )))
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.observer.cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }

    /// Reports how far a stage has come, and fails if the job has been cancelled.
    pub fn advance(&self, name: &str, done: u64, total: u64) -> Result<()> {
        self.observer.notify(Event::Stage { name, done, total });
        self.check_cancelled()
    }

    pub fn note(&self, line: &str) {
        self.observer.notify(Event::Note(line));
    }

    pub fn warn(&self, warning: String) {
        self.observer.notify(Event::Warning(&warning));
        locked(&self.warnings).push(warning);
    }

    pub fn warnings(&self) -> Vec<String> {
        locked(&self.warnings).clone()
    }
}
